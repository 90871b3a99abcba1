"""What the benchmarks share."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path


def seconds(work, clock=time.perf_counter):
    start = clock()
    work()
    return clock() - start


def medians(*works, rounds=7):
    """Each work's median time, warm. They take turns, so that a busy spell slows them alike."""
    times = [[seconds(work) for work in works] for _ in range(rounds + 1)][1:]
    return [sorted(column)[rounds // 2] for column in zip(*times, strict=True)]


def run_in(source, script, argument):
    """The JSON that a script prints, run on one core with the release in the folder `source`."""
    one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", script, argument]
    return json.loads(subprocess.check_output(command, cwd=source, env=one_core))


def report(what, measured, target=None, *, at_most=False, detail=""):
    verdict = ""
    if target is not None:
        met = measured <= target if at_most else measured >= target
        verdict = f"{'≤' if at_most else '≥'} {target:,g} {'met' if met else 'MISSED'}"
    shown = f"{measured:,.0f}" if measured >= 100 else f"{measured:.3g}"
    print(f"{what:52} {shown:>8}  {verdict:18} {detail}", flush=True)


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    print(f"{name}, Python {platform.python_version()}")
