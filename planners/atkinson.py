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
    """Arm t's probability is proportional to d_t^`gamma`, and its value is d_t.

    For D_A, d_t = w(x_t) x_t' I⁻¹A (A'I⁻¹A)⁻¹ A'I⁻¹ x_t, with I over the earlier subjects. Other
    criteria use their own sensitivity. `gamma=1` is Atkinson's rule, and 0 is a fair coin.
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
    """[B, arms] d^gamma, up to a factor that keeps the largest at 1."""
    floored = sensitivities + 1e-300
    powers: Floats = (floored / across_arms(np.maximum, floored)) ** gamma
    return powers
