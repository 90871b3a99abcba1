"""Atkinson's (1982) optimum biased coin."""

from dataclasses import dataclass

import numpy as np

from planners.core.coins import ModelPlanner, normalised
from planners.core.policy import Plan
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, across_arms
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Atkinson(ModelPlanner):
    """Atkinson's optimum biased coin, which favours an arm by how much it would add to precision.

    Arm t's value is its sensitivity d_t: the rate at which the criterion improves as this subject
    is added on that arm. Its probability is in proportion to d_t to the power `gamma`. For the D_A
    criterion, d_t = w(x_t) x_t' I⁻¹A (A'I⁻¹A)⁻¹ A'I⁻¹ x_t, where x_t is the subject's model row and
    I is the information of the earlier subjects. Other criteria use their own sensitivity.

    Args:
        gamma: 1 is Atkinson's rule, and 0 is a fair coin. A larger power is more predictable.

    Example:
        Of three subjects with z = 1, two are on arm 0. A fourth arrives.

        >>> from planners import Atkinson
        >>> policy = Atkinson().bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1, 1]}, [0, 0, 1], [1, 0, 1])
        >>> policy.decide(history).probabilities.round(2)
        array([0.14, 0.86])
    """

    command = "atkinson"
    shortsighted = True

    gamma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("gamma", self.gamma, 0)

    @property
    def follows_weights(self) -> bool:
        return self.gamma > 0

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        sensitivities = state.outlook().sensitivities
        return Plan(normalised(sharpened(sensitivities, self.gamma)), sensitivities)


def sharpened(sensitivities: Floats, gamma: float) -> Floats:
    """[B, arms] the sensitivities to the power `gamma`, scaled so that each largest one is 1."""
    floored = sensitivities + 1e-300
    powers: Floats = (floored / across_arms(np.maximum, floored)) ** gamma
    return powers
