"""Survival trials in calendar time, beside the values of the R package rpact.

    python benchmarks/calendar_time.py

Those are from rpact 3.3.4: the large-sample formula of `getPowerSurvival`, and 20,000 trials of
`getSimulationSurvival`. Each design has two equal arms. In rpact each was one-sided, at 0.025.
"""

import math

import pandas as pd

from planners import PermutedBlocks, compare

REPLICATES = 10_000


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


CASES = {  # The scenario; then power, early stops, duration, subjects and events, twice
    "O'Brien–Fleming": (
        scenario(
            480,
            {"accrual": 24, "events": 200, "dropout": {"share": 0.1, "by": 12}},
            {"looks": [0.5, 0.75], "efficacy": "obrien-fleming"},
            math.log(math.log(2) / 24),
            0.7,
        ),
        (0.704, 0.435, 33.55, 477.1, 172.3),
        (0.702, 0.431, 33.58, 476.8, 172.5),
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
        (0.759, 0.497, 9.124, 257.3, 131.6),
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
        (0.674, 0.235, 32.42, 537.4, 264.8),
    ),
    "few events": (
        scenario(
            480,
            {"accrual": 24, "events": 60},
            {"looks": [0.5], "efficacy": "obrien-fleming"},
            math.log(math.log(2) / 24),
            0.6,
        ),
        (0.506, 0.059, 16.93, 338.6, 58.2),
        (0.497, 0.045, 16.98, 339.0, 58.7),
    ),
}


def main():
    rows = {}
    for name, (settings, formula, simulated) in CASES.items():
        rules = {"blocks": PermutedBlocks()}
        trials = compare(settings, rules, REPLICATES, bound=False, curves=0).trials
        measures = trials.assign(power=trials.rejected, early=trials.stop != "none")
        ours = measures[["power", "early", "duration", "subjects", "events"]].astype(float)
        rows |= {(name, "ours"): ours.mean(), (name, "±"): 1.96 * ours.sem()}
        rows[name, "rpact, formula"] = pd.Series(formula, ours.columns)
        rows[name, "rpact, simulated"] = pd.Series(simulated, ours.columns)
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
