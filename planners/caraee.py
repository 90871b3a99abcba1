"""Covariate-adjusted response-adaptive allocation for efficiency and ethics."""

from dataclasses import dataclass

import numpy as np

from planners.atkinson import sharpened
from planners.core.coins import ModelPlanner, normalised
from planners.core.policy import Plan
from planners.core.predictions import predictors
from seqdesign_env.common import checks
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Caraee(ModelPlanner):
    """A coin that weighs the subject's own prospects (ethics) against the trial's precision.

    Arm t's probability is in proportion to ethics × efficiency to the power `gamma`. Ethics, which
    is also the arm's value, is the subject's chance of the good outcome at the current estimate.
    Efficiency is the sensitivity d_t of `Atkinson`. A normal response counts as good on the good
    side of `response.threshold`, or else of the subject's mean prediction over the arms.

    Args:
        gamma: The weight of efficiency. At 0, only the subject's own prospects count.

    Example:
        A response of 1 is the bad outcome here, and arm 1 has had both of those so far.

        >>> from planners import Caraee
        >>> policy = Caraee(gamma=0).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1] * 5}, [0, 1, 0, 1], [0, 1, 0, 1])
        >>> policy.decide(history).probabilities.round(2)
        array([0.85, 0.15])
    """

    command = "caraee"
    shortsighted = True
    follows_weights = True

    gamma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("gamma", self.gamma, 0)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        ethics = state.protocol.family.chance_of_good(predictors(state))
        efficiency = sharpened(state.outlook().sensitivities, self.gamma)
        return Plan(normalised(np.maximum(ethics, 1e-100) * efficiency), ethics)
