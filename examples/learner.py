"""A planner of one's own that learns from the responses what to balance, scored on the open tasks.

It also balances the noise in past responses, and nobody has shown that the analysis stays valid
under it. It is a baseline for agents, and not a rule for a real trial.
"""

import argparse
from dataclasses import dataclass

import numpy as np

from planners import Planner, score


@dataclass(frozen=True)
class Learner(Planner):
    """Tosses a fair coin, unless one arm would repair much of the error that it expects.

    With arms t = ±1 and a subject's terms f, the imbalance is D = Σ t f. Terms that the analysis
    adjusts for cost about D'D/n extra subjects. Terms that it omits, with coefficients θ, cost
    about (θ'D)². The planner keeps a normal posterior of θ, with mean m and covariance V, and so
    expects that to be (m'D)² + D'VD. The first part lies along one direction and is quickly
    repaired, so it counts for little until the end is near. The planner assumes standard normal
    covariates, and a response with σ = 1.

    Args:
        curved: True if the analysis omits the covariates' squares and products. False if it omits
            the covariates themselves.
        patience: The higher this is, the more often the planner tosses its coin.
    """

    curved: bool
    patience: float = 0.05

    def terms(self, z):
        """Each subject's adjusted terms and omitted terms, both as [trials, subjects, terms]."""
        ones = np.ones((*z.shape[:2], 1))
        if not self.curved:
            return ones, z
        j, k = np.triu_indices(z.shape[2])
        squared = j == k
        return np.dstack([ones, z]), (z[..., j] * z[..., k] - squared) / np.sqrt(1 + squared)

    def posterior(self, adjusted, omitted, t, y):
        """m and V, from a prior under which the omitted terms together have a variance of 1."""
        count = omitted.shape[2]
        x = np.dstack([omitted, adjusted, t])
        prior = np.where(np.arange(x.shape[2]) < count, count, 0.1)
        covariance = np.linalg.inv(x.mT @ x + np.diag(prior))
        return (covariance @ (x.mT @ y))[:, :count], covariance[:, :count, :count]

    def plan(self, state, streams):
        i, n = state.subject, state.protocol.subjects  # Subject i is the one who is arriving.
        adjusted, omitted = self.terms(state.covariates)
        t, y = 2.0 * state.treatments[..., None] - 1, state.responses[..., None]
        m, v = self.posterior(adjusted[:, :i], omitted[:, :i], t, y)
        overlap = adjusted[:, [i]] @ (adjusted[:, :i].mT @ t) / n
        overlap += omitted[:, [i]] @ (m @ m.mT / (n - i) + v) @ (omitted[:, :i].mT @ t)
        dead_zone = self.patience * np.sqrt(n - i)
        treated = 0.5 - 0.5 * np.sign(overlap) * (np.abs(overlap) > dead_zone)
        return np.column_stack([1 - treated.ravel(), treated.ravel()])


LEARNERS = {"Curved-v0": Learner(curved=True), "Prognosis-v0": Learner(curved=False)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--seed", type=int, help="score on fresh trials")
    args = parser.parse_args()
    for task, learner in LEARNERS.items():
        row = score(learner, task, replicates=args.replicates, seed=args.seed).iloc[0]
        interval = f"{row.score_low:.2f} to {row.score_high:.2f}"
        print(f"{task}: cost {row.cost:.1f}, score {row.score:.2f} ({interval})")
