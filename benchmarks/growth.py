"""How the CPU time of a trial in calendar time grows with its subjects.

python benchmarks/growth.py
"""

import time

from timing import describe_machine, report, seconds

from planners import BalancedCoin, Minimisation, Random, compare
from seqdesign_env import load_scenario

SMALL, LARGE, TRIALS = 10_000, 100_000, 4


def scenario(subjects):
    return load_scenario(
        {
            "subjects": subjects,
            "covariates": {"x": {"type": "continuous"}, "g": {"type": "binary"}},
            "response": "survival",
            "calendar": {"accrual": 24, "closes": 36},
            "truth": {"coefficients": {"intercept": -3, "x": 0.5, "treatment": -0.2}},
        }
    )


def study(planner, subjects):
    def work():
        compare(scenario(subjects), {"rule": planner}, TRIALS, workers=1, bound=False)

    return seconds(work, time.process_time)


describe_machine()
study(BalancedCoin(), 100)
bind = seconds(lambda: BalancedCoin(0.65).bind(scenario(LARGE)), time.process_time)
report(f"binding the balanced coin at {LARGE:,}, s", bind, 5, at_most=True)
for planner in (BalancedCoin(), Minimisation(), Random()):
    study(planner, 100)
    small, large = study(planner, SMALL), study(planner, LARGE)
    what, detail = f"{planner.command}, ten times the subjects", f"{large:.1f} s / {small:.1f} s"
    report(what, large / small, 12, at_most=True, detail=detail)
