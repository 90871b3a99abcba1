"""What the extra subjects add to a study's CPU time, and how they compare with simulated errors."""

import argparse
import dataclasses
import functools
import time

from timing import describe_machine, report, seconds

from planners import Atkinson, Minimisation, Myopic, Random, compare
from planners.reporting.tables import with_error
from planners.studies.running.job import Job
from seqdesign_env import load_scenario

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=2000)
replicates = parser.parse_args().replicates

TRUTH = {"intercept": -1, "a": 1, "b": 0.5, "c": 0.5, "treatment": 0.8, "a:a": 0.5, "b:c": 0.7}
CURVED = {
    "name": "curved, unadjusted",
    "subjects": 200,
    "coding": "indicator",
    "covariates": {name: {"type": "continuous"} for name in "abc"},
    "analysis": {"estimand": "difference", "terms": []},
    "truth": {"coefficients": TRUTH},
}

describe_machine()
default = {"myopic": Myopic(), "atkinson": Atkinson(), "random": Random()}
for scenario in map(load_scenario, ("paper-static", "linear-5", "logistic-5", CURVED)):
    without = Job(scenario, default, seed=0, bound=True, curves=200)
    jobs = without, dataclasses.replace(without, extra=True)
    works = [functools.partial(job.run, range(200)) for job in jobs]
    rounds = [[seconds(work, time.process_time) for work in works] for _ in range(4)]
    before, after = map(min, zip(*rounds, strict=True))
    report(f"{scenario.name}: time with / without", after / before)

rules = {"random": Random(), "minimisation": Minimisation(), "myopic": Myopic()}
study = compare(CURVED, rules, replicates, bound=False, curves=0)
for name, trials in study.trials.groupby("planner", sort=False):
    columns = trials.extra_subjects, trials.simulated_extra_subjects
    formula, simulated = (with_error(x.mean(), 1.96 * x.sem()) for x in columns)
    print(f"{name:14} formula {formula:12} simulated {simulated}")
print(*(note for note in study.notes() if "disagree" in note))
