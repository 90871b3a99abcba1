"""The balanced coin's plan, and the search for the price that gives it a guess rate.

The search simulates trials from the assumed law of the covariates. It needs no responses, and its
random numbers are fixed, so one protocol and one setting always give the same rule.
"""

import functools
import math

import numpy as np

from planners.core.roots import falling_root
from planners.lookahead.endings import STOP_CHANCE, endings
from planners.lookahead.imbalance import Imbalance
from planners.lookahead.length_table import Steps, subjects_until, tabulate, uniform_steps
from planners.lookahead.priced import priced_coin
from planners.lookahead.profiles import Profiles, profiler_of
from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.episodes.actions import toss
from seqdesign_env.scenario.protocol import TrialProtocol

UNPLANNED_END = 0.02
"""The chance to allow for that the trial stops at a size that nobody planned. It also keeps a long
trial from leaving all its repairs to the last subjects."""

_STEP_SAMPLES = 96
_NEAR = 150  # The table has a row for each of this many subjects before the end or a look,
_FAR = 200  # and about this many rows for all the others.
_DECISIONS = 80_000  # Simulated for each price that is tried
_MARGIN, _TOLERANCE = 0.004, 0.001  # The search aims this far below the rate, and comes this near.


class BalancePlan:
    """The priced plan for the length of the imbalance, at one price, in subjects wasted."""

    def __init__(self, protocol: TrialProtocol, price: float, cap: float) -> None:
        self.price, self._cap = price, cap
        self._subjects, self._shares = protocol.subjects, protocol.shares
        self._push = None
        if protocol.ratio is not None:
            # The table is that of equal arms, with a coin that is as strong beside its own noise.
            least, fair = self._shares.min(), 1 / len(self._shares)
            self._push = max(min(least, cap - self._shares.max()), 0.0)
            cap = fair + (1 - fair) * min(self._push / math.sqrt(least * (1 - least)), 1.0)
        ends, solved = _stages(protocol)
        self._table = tabulate(_steps(protocol), ends, solved, price, cap)

    def coin(self, mean: Floats, leads: Floats, subject: int) -> tuple[Floats, Floats]:
        """[B, arms] this subject's probabilities and values, from what `Imbalance.ahead` gives.

        Under a ratio, the coin departs from the planned shares by exactly as much for an imbalance
        as it does, the other way, for the opposite one. A coin that pushed harder one way would
        give some kinds of subject the wrong share in the long run, and so bias the estimate.
        """
        left = np.full(len(mean), self._subjects - subject - 1)
        values = self._table.at(left, np.maximum(mean + leads, 0.0) / self._subjects)
        if self._push is None:
            return priced_coin(values, self.price, self._cap), values
        opposite = self._table.at(left, np.maximum(mean - leads, 0.0) / self._subjects)
        lean = priced_coin(values, self.price, 1.0) - priced_coin(opposite, self.price, 1.0)
        return self._shares + self._push * lean, values

    def predictability(self, chances: Floats) -> Floats:
        """[T] the guess rate to set the price by, of the coins `chances` [T, trials, arms].

        If the largest arm is ahead by more than the coin can lean, leaning hardly moves the guess
        rate, and would seem to be free. A lean then counts as at least half of the way from the
        plain coin to certainty, which is what it comes to at a ratio of 1:2.
        """
        rates: Floats = chances.max(axis=2).mean(axis=1)
        second, plain = np.sort(self._shares)[-2:]
        if self._push and plain - second > self._push + 1e-9:
            leans = np.abs(chances - self._shares).sum(axis=2).mean(axis=1) / (2 * self._push)
            least = plain + (1 - plain) * leans / 2
            return max(rates, least, key=np.sum)
        return rates


@functools.lru_cache(maxsize=32)
def plan_for(protocol: TrialProtocol, guess_rate: float, cap: float) -> BalancePlan:
    """The plan whose guess rate is just below `guess_rate`, or as near to it as it can be."""
    plan = functools.cache(lambda log_price: BalancePlan(protocol, math.exp(log_price), cap))
    plain = protocol.shares.max()
    target = max(guess_rate - _MARGIN, (guess_rate + plain) / 2)
    start = math.log(_steps(protocol).squared.mean()) - 2

    def excess(log_price: float) -> float:
        """How far the rate is above the target, on a scale that is nearly linear in log price."""
        return math.log((_guess_rate(protocol, plan(log_price)) - plain + 0.01) / above)

    above = target - plain + 0.01
    return plan(falling_root(excess, start, -0.25, _TOLERANCE / above, (start - 14, start + 14))[0])


@functools.lru_cache(maxsize=16)
def _sample(protocol: TrialProtocol) -> Profiles:
    profiler = profiler_of(protocol)
    return profiler(profiler.sample)


@functools.lru_cache(maxsize=16)
def _steps(protocol: TrialProtocol) -> Steps:
    """Steps as long as the profiles are, in as many dimensions as those effectively fill."""
    values, places = _sample(protocol)
    arms, shared = len(protocol.arms), values.shape[1] - places.shape[1]
    lengths = np.sum(values**2, axis=1)
    squared = np.quantile(lengths, (np.arange(_STEP_SAMPLES) + 0.5) / _STEP_SAMPLES)
    moments = values[:, :shared].T @ values[:, :shared] / len(values)
    by_level = np.bincount(places.ravel(), values[:, shared:].ravel() ** 2) / len(values)
    width = lengths.mean() ** 2 / (np.sum(moments**2) + np.sum(by_level**2))
    return uniform_steps((arms - 1) * squared[:, None] / protocol.subjects, arms, round(width))


@functools.lru_cache(maxsize=16)
def _stages(protocol: TrialProtocol) -> tuple[Floats, Bools]:
    """The chance of ending at each size, and the sizes that get a row of the table."""
    n = protocol.subjects
    planned = endings(protocol, STOP_CHANCE)
    stride = math.ceil(n / _FAR)
    solved = (subjects_until(planned >= 0.1) <= _NEAR) | (np.arange(n + 1) % stride == 0)
    return planned + (1 - planned) * UNPLANNED_END / n, solved


def _guess_rate(protocol: TrialProtocol, plan: BalancePlan) -> float:
    """The mean largest probability, over simulated trials' decisions after the initial design."""
    n, initial, profiles = protocol.subjects, protocol.initial, _sample(protocol)
    who, uniforms = _simulated_subjects(protocol)
    imbalance = Imbalance(who.shape[1], protocol.shares, profiler_of(protocol).width)
    chances = np.empty((*who.shape, len(protocol.arms)))
    for subject in range(n):
        if subject < initial:  # An initial design need not balance all that this coin does.
            chances[subject] = protocol.shares
        else:
            chances[subject] = plan.coin(*imbalance.ahead(profiles, who[subject]), subject)[0]
        arms = toss(chances[subject], uniforms[subject])
        imbalance.add(profiles, who[subject].reshape(-1, 1), arms.reshape(-1, 1))
    rates = np.cumsum(plan.predictability(chances[initial:])) / np.arange(1, n - initial + 1)
    ends = endings(protocol, STOP_CHANCE)[initial + 1 :]
    return float(rates @ (ends * np.cumprod([1.0, *(1 - ends[:-1])])))


def _simulated_subjects(protocol: TrialProtocol) -> tuple[Ints, Floats]:
    """[n, trials] rows of the law's sample, and a uniform number for each one's toss."""
    n, (size, width) = protocol.subjects, _sample(protocol).values.shape
    work = _DECISIONS * min(1.0, 400 / (width * len(protocol.arms)))
    places, uniforms = np.random.default_rng(0).random((2, n, min(math.ceil(work / n), 4000)))
    if not protocol.law.static:  # The sample is in the trial's order, so draw from the right part.
        places = (np.arange(n)[:, None] * 16 // n + places) / 16
    return (places * size).astype(np.int64), uniforms
