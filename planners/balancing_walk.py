"""The balancing walk of Arbour, Dimmery, Mai and Rao (2022)."""

import math
from dataclasses import dataclass

import numpy as np

from planners.core.coins import Ratio, shares
from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

_PAST = 1 + 1e-9  # Discrete covariates land exactly on c, and rounding must not decide.


@dataclass(frozen=True)
class BalancingWalk(Planner):
    """The balancing walk: a coin that leans against the imbalance, the more so the larger that is.

    The second of two arms, whose target share is q, gets the probability `q (1 − phi x'w/c)`. Here
    x is the subject's standardised features, scaled to length 1, and the imbalance w sums
    `2 (t − q) x` over the earlier subjects, whose arms t are 0 or 1. The walk restarts from w = 0
    when `|x'w|` passes the threshold c. With more arms, one walk decides between the two halves of
    the arms, and so on down. The values are the probabilities.

    Args:
        phi: How hard the coin leans, from 0 (a plain coin) to 1.
        delta: The chance of a restart that the default threshold allows for. That threshold is
            `c = min(1/q, 9.32) ln(2n/delta)`.
        threshold: A fixed c in place of the default. A smaller one balances harder.
        ratio: The target ratio of the arms' sizes. The default is the scenario's `ratio`.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import BalancingWalk
        >>> from seqdesign_env import load_scenario
        >>> protocol = load_scenario("paper-static").protocol
        >>> history = protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy = BalancingWalk(threshold=8).bind(protocol, seed=0)
        >>> policy.decide(history).probabilities.round(2)
        array([0.38, 0.62])
    """

    command = "walk"

    phi: float = 1.0
    delta: float = 0.05
    threshold: float | None = None
    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        checks.number("phi", self.phi, 0, 1)
        checks.number("delta", self.delta, 0, 1, strict=True)
        if self.threshold is not None:
            checks.number("threshold", self.threshold, 0, math.inf, strict=True)
        shares(self.ratio, protocol)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        protocol = state.protocol
        start, walks = state.memory.get(self) or (0, self._walks(state, 0, len(protocol.arms)))
        profiles = unit_profiles(protocol, state.covariates[:, start : state.subject + 1])
        for subject in range(start, state.subject):
            for walk in walks:
                walk.move(profiles[:, subject - start], state.treatments[:, subject])
        state.memory[self] = state.subject, walks
        chances = np.ones((len(state), len(protocol.arms)))
        for walk in walks:
            upper = walk.chance(profiles[:, -1])[:, None]
            chances[:, walk.low : walk.middle] *= 1 - upper
            chances[:, walk.middle : walk.high] *= upper
        return Plan(chances, chances.copy())

    def _walks(self, state: TrialState, low: int, high: int) -> list["_Walk"]:
        if high - low < 2:
            return []
        walk = _Walk(self, state, low, high)
        return [walk, *self._walks(state, low, walk.middle), *self._walks(state, walk.middle, high)]


def unit_profiles(protocol: TrialProtocol, covariates: Floats) -> Floats:
    """The intercept and the standardised covariate columns, scaled to length 1."""
    mean, deviation = protocol.column_moments
    standard = (protocol.problem.features(covariates) - mean) / deviation
    profiles = standard.take([0, *protocol.model.of_covariates], axis=-1)
    unit: Floats = np.divide(profiles, np.sqrt(np.sum(profiles**2, axis=-1, keepdims=True)))
    return unit


class _Walk:
    """Decides, in B trials, between the arms from `low` to `middle` and those up to `high`."""

    def __init__(self, settings: BalancingWalk, state: TrialState, low: int, high: int) -> None:
        protocol = state.protocol
        target = shares(settings.ratio, state.protocol)
        self.settings = settings
        self.low = low
        self.middle = (low + high) // 2
        self.high = high
        self.q = target[self.middle : high].sum() / target[low:high].sum()
        self.w = np.zeros((len(state), 1 + len(protocol.model.of_covariates)))
        self.left = np.full(len(state), float(protocol.subjects))
        self.c = self._threshold()

    def chance(self, x: Floats) -> Floats:
        """The probability that a subject goes to the upper half of this walk's arms."""
        push = np.sum(x * self.w, axis=1) / self.c
        upper: Floats = self.q * (1 - self.settings.phi * np.where(np.abs(push) > _PAST, 0.0, push))
        return np.clip(upper, 0.0, 1.0)

    def move(self, x: Floats, arms: Ints) -> None:
        """Take in one subject of each trial."""
        here = (self.low <= arms) & (arms < self.high)
        restart = here & (np.abs(np.sum(x * self.w, axis=1)) > _PAST * self.c)
        if restart.any():
            self.w[restart] = 0.0
            self.c[restart] = self._threshold()[restart]
        self.w += (2 * here * ((arms >= self.middle) - self.q))[:, None] * x
        self.left -= here

    def _threshold(self) -> Floats:
        if self.settings.threshold:
            return np.full_like(self.left, self.settings.threshold)
        c: Floats = min(1 / self.q, 9.32) * np.log(2 * self.left / self.settings.delta)
        return c
