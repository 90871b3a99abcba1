"""The balanced coin's plan, and the trials that set its price.

Those trials are only covariates from the assumed law and tosses, with no responses or limits. Their
random numbers are fixed, so one protocol and one setting always give the same rule.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from planners.pricing.calibration import find_price
from planners.pricing.endings import STOP_CHANCE, endings
from planners.pricing.imbalance import Surpluses, add_subjects, look_ahead
from planners.pricing.length_table import (
    LengthTable,
    Steps,
    subjects_until,
    tabulate,
    uniform_steps,
    value_at,
)
from planners.pricing.priced import priced_coin
from planners.pricing.profiles import Profiles, profiler_of
from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.compiled.jit import allocator, kernel
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.tossing import arm_for

UNPLANNED_END = 0.02
"""The chance to allow for that the trial stops at a size that nobody planned. It also keeps a long
trial from leaving all its repairs to the last subjects."""

_STEP_SAMPLES = 96
_NEAR = 150  # The table has a row for each of this many subjects before the end or a look,
_FAR = 200  # and about this many rows for all the others.
_DECISIONS = 80_000  # Simulated for each price that is tried
_MARGIN, _TOLERANCE = 0.004, 0.001  # The search aims this far below the rate, and comes this near.

_People = tuple[Profiles, Ints, Floats]
"""The law's sample; and [n, trials] each subject's row of it, and the uniform for its toss."""


class BalancePlan(NamedTuple):
    """The priced plan for the length of the imbalance, at one price, in subjects wasted."""

    table: LengthTable
    price: float
    cap: float
    shares: Floats
    push: float  # Under a ratio, the most by which a probability leans from its share; else NaN

    @staticmethod
    def at(protocol: TrialProtocol, price: float, cap: float) -> "BalancePlan":
        shares, push, strongest = protocol.shares, math.nan, cap
        if protocol.ratio is not None:
            # The table is that of equal arms, with a coin that is as strong beside its own noise.
            least, fair = shares.min(), 1 / len(shares)
            push = max(min(least, cap - shares.max()), 0.0)
            strongest = fair + (1 - fair) * min(push / math.sqrt(least * (1 - least)), 1.0)
        table = tabulate(_steps(protocol), *_stages(protocol), price, strongest)
        return BalancePlan(table, price, cap, shares, push)

    def predictability(self, chances: Floats) -> Floats:
        """[T] the guess rate to set the price by, of the coins `chances` [T, trials, arms].

        If the largest arm is ahead by more than the coin can lean, leaning hardly moves the guess
        rate, and would seem to be free. A lean then counts as at least half of the way from the
        plain coin to certainty, which is what it comes to at a ratio of 1:2.
        """
        rates = _guesses(chances)
        second, plain = np.sort(self.shares)[-2:]
        if self.push > 0 and plain - second > self.push + 1e-9:
            leans = np.abs(chances - self.shares).sum(axis=2).mean(axis=1) / (2 * self.push)
            least = plain + (1 - plain) * leans / 2
            return max(rates, least, key=np.sum)
        return rates


@kernel
def coin(plan: BalancePlan, mean: Floats, leads: Floats, subject: int) -> tuple[Floats, Floats]:
    """[B, arms] this subject's probabilities and values, from what `look_ahead` gives.

    Under a ratio, the coin departs from the planned shares by exactly as much for an imbalance
    as it does, the other way, for the opposite one. A coin that pushed harder one way would
    give some kinds of subject the wrong share in the long run, and so bias the estimate.
    """
    values = _values(plan.table, mean, leads, 1.0, subject)
    if math.isnan(plan.push):
        return priced_coin(values, plan.price, plan.cap), values
    chances = priced_coin(values, plan.price, 1.0)
    against = priced_coin(_values(plan.table, mean, leads, -1.0, subject), plan.price, 1.0)
    for trial in range(len(leads)):
        for arm in range(len(plan.shares)):
            lean = chances[trial, arm] - against[trial, arm]
            chances[trial, arm] = plan.shares[arm] + plan.push * lean
    return chances, values


@allocator
def _values(table: LengthTable, mean: Floats, leads: Floats, sign: float, subject: int) -> Floats:
    """Look up each arm's value, for the imbalance or, with a `sign` of −1, for its opposite."""
    n, values = len(table.rows), np.empty(leads.shape)
    for trial in range(len(leads)):
        for arm in range(leads.shape[1]):
            squared = max(mean[trial] + sign * leads[trial, arm], 0.0) / n
            values[trial, arm] = value_at(table, max(n - subject - 1, 0), squared)
    return values


@functools.lru_cache(maxsize=32)
def plan_for(protocol: TrialProtocol, guess_rate: float, cap: float) -> tuple[BalancePlan, float]:
    """The plan whose guess rate is just below `guess_rate`, or nearest to it; and its own rate."""
    plan = functools.cache(lambda log_price: BalancePlan.at(protocol, math.exp(log_price), cap))
    coins = functools.lru_cache(1)(lambda log_price: _simulated_coins(protocol, plan(log_price)))
    plain = protocol.shares.max()
    above = max(guess_rate - _MARGIN, (guess_rate + plain) / 2) - plain + 0.01
    start = math.log(_steps(protocol).squared.mean()) - 2
    if protocol.initial == protocol.subjects:  # No decision is left, so any price will do.
        return plan(start), guess_rate

    def excess(log_price: float) -> float:
        """How far the rate is above the target, on a scale that is nearly linear in log price."""
        rate = _per_decision(protocol, plan(log_price).predictability(coins(log_price)))
        return math.log((rate - plain + 0.01) / above)

    found, _ = find_price([(excess, _TOLERANCE / above)], start, -0.25, 14)
    return plan(found), _per_decision(protocol, _guesses(coins(found)))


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


def _guesses(chances: Floats) -> Floats:
    """[T] the mean largest probability of the coins `chances` [T, trials, arms]."""
    rates: Floats = chances.max(axis=2).mean(axis=1)
    return rates


def _per_decision(protocol: TrialProtocol, rates: Floats) -> float:
    """The mean of each decision's rate, over the decisions that come before the trial's end."""
    means = np.cumsum(rates) / np.arange(1, len(rates) + 1)
    ends = endings(protocol, STOP_CHANCE)[protocol.initial + 1 :]
    return float(means @ (ends * np.cumprod([1.0, *(1 - ends[:-1])])))


def _simulated_coins(protocol: TrialProtocol, plan: BalancePlan) -> Floats:
    """[T, trials, arms] the plan's coins in simulated trials, after the initial design."""
    n, sample = protocol.subjects, _sample(protocol)
    work = _DECISIONS * min(1.0, 400 / (sample.values.shape[1] * len(protocol.arms)))
    trials = min(math.ceil(work / n), 4000)
    places, uniforms = np.random.default_rng(0).random((2, n, trials))
    if not protocol.law.static:  # The sample is in the trial's order, so draw from the right part.
        places = (np.arange(n)[:, None] * 16 // n + places) / 16
    people = sample, (places * len(sample.values)).astype(np.int64), uniforms
    chances = np.tile(protocol.shares, (n, trials, 1))
    _play(plan, Surpluses.at_start(protocol, trials), people, protocol.initial, chances)
    return chances[protocol.initial :]


@kernel
def _play(
    plan: BalancePlan, sums: Surpluses, people: _People, initial: int, chances: Floats
) -> None:
    """Play the trials, and write each coin over the plain one in `chances` [n, trials, arms].

    The first `initial` stay plain, since an initial design need not balance what this coin does.
    A `Simulator` would cost a call from Python for every subject, and a price is found at `bind`.
    """
    (_, trials, count), (profiles, who, uniforms) = chances.shape, people
    rows, arms = np.empty((trials, 1), np.int64), np.empty((trials, 1), np.int64)
    for subject in range(len(who)):
        coins = chances[subject]
        if subject >= initial:
            mean, leads = look_ahead(sums, plan.shares, profiles, who[subject])
            coins = coin(plan, mean, leads, subject)[0]
        for trial in range(trials):
            for arm in range(count):
                chances[subject, trial, arm] = coins[trial, arm]
            rows[trial, 0] = who[subject, trial]
            arms[trial, 0] = arm_for(coins[trial], uniforms[subject, trial])
        add_subjects(sums, plan.shares, profiles, rows, arms)
