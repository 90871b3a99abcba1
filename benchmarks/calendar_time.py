"""Survival trials in calendar time, beside the large-sample values of the R package rpact.

    python benchmarks/calendar_time.py

The values are from rpact 3.3.4's `getPowerSurvival`. Each design has two equal arms.
"""

import math

import pandas as pd

from planners import PermutedBlocks, compare

REPLICATES = 4000


def scenario(subjects, calendar, stopping, log_hazard, ratio, shape=1, sides=2):
    return {
        "subjects": subjects,
        "coding": "indicator",
        "response": {"family": "survival", "shape": shape},
        "calendar": calendar,
        "stopping": stopping,
        "analysis": {"sides": sides, "alpha": 0.025 * sides},
        "truth": {"coefficients": {"intercept": log_hazard, "treatment": math.log(ratio)}},
    }


CASES = {  # The scenario, then rpact's power, early stops, duration, subjects and events
    "O'Brien–Fleming": (
        scenario(
            480,
            {"accrual": 24, "events": 200, "dropout": {"share": 0.1, "by": 12}},
            {"looks": [0.5, 0.75], "efficacy": "obrien-fleming"},
            math.log(math.log(2) / 24),
            0.7,
        ),
        (0.704, 0.435, 33.55, 477.1, 172.3),
    ),
    "Weibull, Pocock": (
        scenario(
            300,
            {"accrual": 10, "events": 180},
            {"looks": [0.3, 0.6], "efficacy": "pocock"},
            1.5 * math.log(0.2),
            0.65,
            shape=1.5,
            sides=1,
        ),
        (0.762, 0.500, 9.123, 257.5, 131.5),
    ),
    "futility": (
        scenario(
            600,
            {"accrual": 36, "events": 300, "dropout": {"share": 0.2, "by": 12}},
            {"looks": [0.5], "efficacy": "obrien-fleming", "futility": "obrien-fleming"},
            math.log(math.log(2) / 10),
            0.75,
            sides=1,
        ),
        (0.679, 0.230, 32.48, 541.3, 265.6),
    ),
}


def main():
    rows = {}
    for name, (settings, theirs) in CASES.items():
        rules = {"blocks": PermutedBlocks()}
        trials = compare(settings, rules, REPLICATES, bound=False, curves=0).trials
        measures = trials.assign(power=trials.rejected, early=trials.stop != "none")
        ours = measures[["power", "early", "duration", "subjects", "events"]].astype(float)
        rows |= {(name, "ours"): ours.mean(), (name, "±"): 1.96 * ours.sem()}
        rows[name, "rpact"] = pd.Series(theirs, ours.columns)
    print(pd.DataFrame(rows).T.round(3))


if __name__ == "__main__":
    main()
