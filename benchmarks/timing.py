"""What the benchmarks share."""

import contextlib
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


def medians(*works, rounds=7, clock=time.perf_counter):
    """Each work's median time, warm. They take turns, so that a busy spell slows them alike."""
    times = [[seconds(work, clock) for work in works] for _ in range(rounds + 1)][1:]
    return [sorted(column)[rounds // 2] for column in zip(*times, strict=True)]


@contextlib.contextmanager
def answering(source, script):
    """Start a script on one core, with the release in the folder `source`.

    This gives a function that sends the script a line, and returns the JSON that it prints next.
    """
    one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-u", "-c", script]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=source, env=one_core, **pipes) as process:

        def ask(question):
            print(json.dumps(question), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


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
