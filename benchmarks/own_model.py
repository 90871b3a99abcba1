"""What a family or a criterion of your own costs, beside a built-in one, in CPU time."""

import functools
import time

import numpy as np
from scipy import stats
from timing import describe_machine, medians, report

from planners import Myopic, Random, Rollout, compare
from seqdesign_env import CustomFamily, load_scenario

GAMMA = CustomFamily(
    "gamma", np.exp, lambda m: m**2 / 4, lambda u, m: stats.gamma.ppf(u, 4, scale=m / 4)
)
CRITERIA = {
    "one matrix": (lambda covariance: covariance[-1, -1], None),
    "stacked": ({"function": lambda stack: stack[:, -1, -1], "stacked": True}, 15),
    "stacked det": ({"function": np.linalg.det, "stacked": True}, 15),
}


def ratios(scenario, changes, planner, replicates):
    """The time of a study with each of the changes, over the time without."""
    trials = [scenario, *(scenario.replace(**change) for change in changes)]
    works = (functools.partial(compare, x, {"rule": planner}, replicates) for x in trials)
    base, *others = medians(*works, rounds=3, clock=time.process_time)
    return [seconds / base for seconds in others]


def main():
    describe_machine()
    for name in "paper-static", "logistic-5":
        scenario, families = load_scenario(name), {"probit": "probit", "gamma": GAMMA}
        for planner, replicates in (Random(), 1000), (Myopic(), 1000), (Rollout(10), 100):
            found = ratios(
                scenario, [{"response": x} for x in families.values()], planner, replicates
            )
            for family, ratio in zip(families, found, strict=True):
                report(
                    f"{name}, {type(planner).__name__}: {family} / logit", ratio, 3, at_most=True
                )
        changes = [{"criterion": criterion} for criterion, _ in CRITERIA.values()]
        found = ratios(scenario.replace(subjects=40), changes, Rollout(10), 16)
        for (kind, (_, target)), ratio in zip(CRITERIA.items(), found, strict=True):
            report(f"{name}, Rollout: {kind} / built in", ratio, target, at_most=True)


if __name__ == "__main__":
    main()
