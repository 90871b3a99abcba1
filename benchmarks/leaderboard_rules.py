"""The rules of the leaderboard. Each is one rule for every task, or a rule for each of some tasks.

All constants were picked by a short search, on trials that are never scored.
"""

import runpy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from planners import (
    Atkinson,
    BackwardInduction,
    BalancedCoin,
    Minimisation,
    Myopic,
    Planner,
    Random,
    Rollout,
    Thompson,
)
from seqdesign_env import load_scenario
from seqdesign_env.episodes.observations import FORMS
from seqdesign_env.episodes.tasks import SUITE

LEARNERS = runpy.run_path(Path(__file__).parents[1] / "examples" / "learner.py")["LEARNERS"]
TOSS = 2  # The action that tosses a fair coin


@dataclass
class Threshold:
    """Tosses the coin unless the overlap f'D passes a limit that falls as the end comes nearer."""

    task: str
    least: float
    slope: float

    def __post_init__(self):
        form = FORMS[SUITE[f"seqdesign/{self.task}"].observation]
        self.observation_space = form.space(load_scenario(self.task).protocol)

    def predict(self, obs, deterministic):
        overlap = np.sinh(obs[:, 7])
        limit = self.least + self.slope * (1 - obs[:, 2]) ** 0.75
        return np.where(np.abs(overlap) < limit, TOSS, overlap > 0)


@dataclass
class OpenThreshold(Threshold):
    """The same on the "prognosis" observation, with a limit of least + slope × left^power.

    The overlap has three parts. The imbalance that the responses have revealed can be repaired
    later, so it counts little until few subjects are left. The part that is still uncertain has a
    weight that rises from `early` to 1, since the uncertainty will shrink. The last part is the
    imbalance in the analysis's own columns, for a trial of 100 subjects.
    """

    power: float = 0.6
    early: float = 0.2

    def predict(self, obs, deterministic):
        left, prognosis = obs[:, 1] ** -2, obs[:, -12]
        revealed, uncertain, _, adjusted = 2 * np.sinh(obs[:, -8:-4].T)  # Those of arm 0
        weight = self.early + (1 - self.early) * obs[:, 0]
        overlap = prognosis * revealed / left + weight * uncertain + 1.3 * adjusted / 100
        limit = self.least + self.slope * left**self.power
        return np.where(np.abs(overlap) < limit, TOSS, overlap > 0)


@dataclass(frozen=True)
class Blind(Planner):
    """A threshold that knows which terms the analysis omits, and reads no response.

    It tosses the coin unless the overlap f'D passes slope × left^power. In f, the omitted terms
    have a variance of 1 together, and the analysis's own columns are multiplied by `weight`.
    """

    remembers = True

    task: str
    slope: float
    power: float
    weight: float

    def plan(self, state, streams):
        i = state.subject
        adjusted, omitted = LEARNERS[self.task].terms(state.covariates[:, [i]])
        f = np.dstack([self.weight * adjusted, omitted / omitted.shape[2] ** 0.5])[:, 0]
        imbalance, last = state.memory.get("sums", (0 * f, None))
        if i:
            imbalance = imbalance + (2 * state.treatments[:, [-1]] - 1) * last
        state.memory["sums"] = imbalance, f
        overlap = np.sum(f * imbalance, axis=1)
        limit = self.slope * (state.protocol.subjects - i) ** self.power
        treated = 0.5 - 0.5 * np.sign(overlap) * (np.abs(overlap) > limit)
        return np.column_stack([1 - treated, treated])


def by_task(*rules):
    return {rule.task: rule for rule in rules}


RULES = {
    "myopic": Myopic(),
    "backward": BackwardInduction(horizon=1),
    "rollout": Rollout(trajectories=10),
    "with posterior": Myopic(posterior=True),
    "Atkinson": Atkinson(),
    "minimisation": Minimisation(),
    "balanced": BalancedCoin(),
    "Thompson": Thompson(),
    "random": Random(),
    "threshold": by_task(
        Threshold("Balance-v0", 0, 13),
        Threshold("ManyCovariates-v0", 0, 25),
        Threshold("Drift-v0", 0.6, 5),
        Threshold("UncertainEnd-v0", 2, 8),
        Threshold("Small-v0", 0.25, 5),
        OpenThreshold("Curved-v0", 0, 0.016),
        OpenThreshold("Prognosis-v0", 0, 0.023),
    ),
    "blind": by_task(Blind("Curved-v0", 0.018, 0.75, 0.2), Blind("Prognosis-v0", 0.028, 0.7, 0.15)),
    "learner": LEARNERS,
}
