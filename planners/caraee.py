"""Covariate-adjusted response-adaptive allocation for efficiency and ethics."""

from dataclasses import dataclass

import numpy as np

from planners.atkinson import sharpened
from planners.core.coins import ModelPlanner, normalised
from planners.core.policy import Plan
from seqdesign_env.common import checks
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Caraee(ModelPlanner):
    """Arm t's probability is proportional to ethics_t × efficiency_t^`gamma`.

    Ethics, which is also the arm's value, is the subject's own chance of the good outcome at the
    estimate. Efficiency is Atkinson's d_t. A normal response is good on the good side of
    `response.threshold`, or else of the subject's mean prediction over the arms.
    """

    command = "caraee"
    shortsighted = True

    gamma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("gamma", self.gamma, 0)

    @property
    def follows_weights(self) -> bool:
        return True

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        ethics = state.protocol.family.chance_of_good(state.predictors())
        efficiency = sharpened(state.outlook().sensitivities, self.gamma)
        return Plan(normalised(np.maximum(ethics, 1e-100) * efficiency), ethics)
