"""Start-up, cores and memory, each measured on the command in a fresh process."""

import os
import subprocess
import sys
from pathlib import Path

from timing import describe_machine, medians, report, seconds

SEQDESIGN = Path(sys.executable).with_name("seqdesign")


def run(*words):
    """The peak memory of a command, in MB."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(list(map(str, words)), **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        raise SystemExit(f"{words} failed")
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def study(planner, replicates, workers=1):
    return run(
        SEQDESIGN, "compare", "paper-static", "-p", planner, "-n", replicates, "--workers", workers
    )


def cores(planner, replicates):
    """In this process, since a command's start-up is not shared between cores."""
    from planners import compare
    from planners.core.catalogue import parse_planners

    rules = parse_planners([planner])
    compare("paper-static", rules, 2)
    works = (lambda k=k: compare("paper-static", rules, replicates, workers=k) for k in (1, 2))
    one, two = medians(*works, rounds=3)
    report(f"speed-up on two cores, {planner}", one / two, 1.7, detail=f"{one:.1f} s / {two:.1f} s")


describe_machine()
usage, small = medians(lambda: run(SEQDESIGN, "--help"), lambda: study("myopic", 100))
report("seqdesign --help, s", usage, 0.5, at_most=True)
report("a warm comparison of 100 trials, s", small, 3, at_most=True)
report("backward N = 8, peak MB", study("backward:horizon=8", 4), 500, at_most=True)

peaks = []
tenth, whole = (
    seconds(lambda n=n: peaks.append(study("myopic", n))) - small for n in (10**5, 10**6)
)
report("a million myopic trials, peak MB", peaks[1], 1000, at_most=True, detail=f"{whole:.0f} s")
report("their time / that of 100,000", whole / tenth)
cores("myopic", 100_000)
cores("rollout:trajectories=10", 2500)
cores("backward:horizon=3", 1000)
