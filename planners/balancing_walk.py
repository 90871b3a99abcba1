"""The balancing walk of Arbour, Dimmery, Mai and Rao (2022)."""

import math
from dataclasses import dataclass

import numpy as np

from planners.core.coins import Ratio, shares
from planners.core.memory import Memory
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
        >>> policy = BalancingWalk(threshold=8).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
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
        walk = _Walk.of(state, self, 0, len(protocol.arms))
        start = walk.steps
        profiles = unit_profiles(protocol, state.covariates[:, start : state.subject + 1])
        for subject in range(start, state.subject):
            walk.move(profiles[:, subject - start], state.treatments[:, subject])
        chances = np.ones((len(state), len(protocol.arms)))
        walk.divide(profiles[:, -1], chances)
        return Plan(chances, chances.copy())


def unit_profiles(protocol: TrialProtocol, covariates: Floats) -> Floats:
    """The intercept and the standardised covariate columns, scaled to length 1."""
    mean, deviation = protocol.column_moments
    standard = (protocol.problem.features(covariates) * protocol.code_sizes - mean) / deviation
    profiles = standard.take([0, *protocol.model.of_covariates], axis=-1)
    unit: Floats = np.divide(profiles, np.sqrt(np.sum(profiles**2, axis=-1, keepdims=True)))
    return unit


class _Walk(Memory):
    """Decides, in B trials, between the arms from `low` to `middle` and those up to `high`.

    A half that has several arms has a walk of its own. q, w and c are as in `BalancingWalk`.
    """

    by_trial = ("w", "c", "left", "halves")

    def __init__(self, state: TrialState, settings: BalancingWalk, low: int, high: int) -> None:
        protocol, middle = state.protocol, (low + high) // 2
        target = shares(settings.ratio, protocol)
        self.settings, self.steps = settings, 0
        self.low, self.middle, self.high = low, middle, high
        self.q = target[middle:high].sum() / target[low:high].sum()
        self.w = np.zeros((len(state), 1 + len(protocol.model.of_covariates)))
        self.left = np.full(len(state), float(protocol.subjects))
        self.c = self._threshold()
        spans = (low, middle), (middle, high)
        self.halves = [_Walk(state, settings, a, b) for a, b in spans if b - a > 1]

    def divide(self, x: Floats, chances: Floats) -> None:
        """Multiply each arm's entry in `chances` by the chance that the subject takes its half."""
        push = np.sum(x * self.w, axis=1) / self.c
        upper = self.q * (1 - self.settings.phi * np.where(np.abs(push) > _PAST, 0.0, push))
        upper = np.clip(upper, 0.0, 1.0)[:, None]
        chances[:, self.low : self.middle] *= 1 - upper
        chances[:, self.middle : self.high] *= upper
        for half in self.halves:
            half.divide(x, chances)

    def move(self, x: Floats, arms: Ints) -> None:
        """Take in one subject of each trial."""
        here = (self.low <= arms) & (arms < self.high)
        restart = here & (np.abs(np.sum(x * self.w, axis=1)) > _PAST * self.c)
        if restart.any():
            self.w[restart] = 0.0
            self.c[restart] = self._threshold()[restart]
        self.w += (2 * here * ((arms >= self.middle) - self.q))[:, None] * x
        self.left -= here
        self.steps += 1
        for half in self.halves:
            half.move(x, arms)

    def _threshold(self) -> Floats:
        if self.settings.threshold:
            return np.full_like(self.left, self.settings.threshold)
        c: Floats = min(1 / self.q, 9.32) * np.log(2 * self.left / self.settings.delta)
        return c
