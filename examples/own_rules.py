"""How to write a planner and a criterion of your own, and compare them with the built-in ones."""

from dataclasses import dataclass

import numpy as np

from planners import Myopic, Planner, compare
from seqdesign_env import load_scenario


@dataclass(frozen=True)
class Softmax(Planner):
    """The lower an arm's Ψ, the likelier the arm. A higher temperature gives a fairer coin."""

    temperature: float = 0.002

    def plan(self, state, streams):
        psi = state.psi()  # [trials, arms]
        weights = np.exp((1 - psi / psi.min(axis=1, keepdims=True)) / self.temperature)
        return weights / weights.sum(axis=1, keepdims=True)


def largest_eigenvalue(covariance):
    """The E criterion: the variance of the worst-estimated combination of the coefficients."""
    return np.linalg.eigvalsh(covariance)[-1]


planners = {"softmax": Softmax(), "myopic": Myopic()}
print(compare("paper-static", planners, replicates=200))

scenario = load_scenario("paper-static").replace(criterion=largest_eigenvalue)
print(compare(scenario, planners, replicates=20))
