"""The CPU time of a default study of a real-sized trial, against an earlier release's.

The trial is logistic, with 1,000 subjects and four continuous and four binary covariates.
"""

import argparse
from pathlib import Path

from timing import answering, describe_machine, report

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--released", type=Path, help="a folder that holds an earlier release's source")
parser.add_argument("--replicates", type=int, default=1000)
args = parser.parse_args()

STUDY = """
import json, resource, sys, time, warnings
from planners import compare
from planners.core.catalogue import parse_planners
warnings.simplefilter("ignore")
planner, subjects, replicates = json.loads(input())
covariates = {f"c{k}": {"type": "continuous"} for k in range(4)}
covariates |= {f"b{k}": {"type": "binary", "probability": 0.3 + k / 10} for k in range(4)}
slopes = dict(zip(covariates, [0.5, -0.4, 0.3, 0.2, 0.5, -0.3, 0.2, 0.4]))
truth = {"coefficients": slopes | {"intercept": -0.5, "treatment": 0.25}}
trial = {"covariates": covariates, "truth": truth}
compare(trial | {"subjects": 150}, parse_planners([planner]), 1)  # Loads the kernels
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
start, before = time.process_time(), peak()
compare(trial | {"subjects": subjects}, parse_planners([planner]), replicates)
print(json.dumps([time.process_time() - start, peak() - before]))
"""


def study(planner, subjects=1000, replicates=args.replicates, source=Path(__file__).parents[1]):
    """The CPU seconds and the added peak memory of one study, in a process of its own."""
    with answering(source, STUDY) as ask:
        return ask([planner, subjects, replicates])


describe_machine()
if not args.released:
    print("skipped the earlier release: give --released")
times = {}
for planner in ("minimisation", "atkinson", "optimal:price=3e-5"):
    now = times[planner] = study(planner)[0]
    if args.released:
        then = study(planner, source=args.released)[0]
        report(f"speed-up, {planner}", then / now, 1 / 1.2, detail=f"{then:.1f} s / {now:.1f} s")
    else:
        report(f"{planner}, s", now)
report("balanced / minimisation", study("balanced")[0] / times["minimisation"], 2, at_most=True)
for planner in ("minimisation", "atkinson"):
    small, large = (min(study(planner, size, 40) for _ in range(3)) for size in (2000, 20_000))
    for what, k in (("time", 0), ("memory", 1)):
        label = f"{what} per subject, 20,000 / 2,000, {planner}"
        report(label, large[k] / max(small[k], 1e-9) / 10, 1.5, at_most=True)
