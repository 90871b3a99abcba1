"""Intervals for a method that has several training seeds, each played on the same replicates.

Each array is [seeds, replicates], and a planner is a method with one seed. The few seeds' own error
has a t distribution. A bootstrap that resampled three seeds would give far too short an interval.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from planners.studies import statistics
from planners.studies.statistics import UNKNOWN, Estimate
from seqdesign_env.common.arrays import Floats, Ints, slices

_RESAMPLES = 2000


def mean(values: Floats, baseline: Floats | None = None) -> Estimate:
    """The mean over seeds and replicates; or the paired difference from a baseline's."""
    if baseline is None:
        return _widened(statistics.mean(values.mean(axis=0)), values)
    paired = statistics.mean(values.mean(axis=0) - baseline.mean(axis=0))
    return paired if values is baseline else _widened(paired, values, baseline)


def proportion(events: Floats) -> Estimate:
    """The share of trials with an event. One seed, or seeds that agree, have Wilson's interval."""
    if (events == events[0]).all():
        return statistics.proportion(events[0])
    return as_share(mean(events))


def as_share(found: Estimate) -> Estimate:
    """The estimate with its interval cut to lie within 0 and 1."""
    return found._replace(low=max(found.low, 0.0), high=min(found.high, 1.0))


def score(costs: Floats, baseline: Floats) -> Estimate:
    """The baseline's mean cost over the method's. It is unknown unless both are above 0."""
    own, other = costs.mean(axis=0), baseline.mean(axis=0)
    cost, reference = float(own.mean()), float(other.mean())
    if not (cost > 0 and reference > 0):
        return UNKNOWN
    # The delta method for a ratio of means: take out the luck that both rules had.
    paired = statistics.mean(own - cost * (other / reference - 1))
    if costs is not baseline:
        paired = _widened(paired, costs, baseline * (cost / reference))
    value, high = reference / cost, math.inf if paired.low <= 0 else reference / paired.low
    return Estimate(value, value * paired.se / cost, reference / paired.high, high)


def _widened(estimate: Estimate, *methods: Floats) -> Estimate:
    """Add each method's error from its seeds to that from the replicates, in quadrature."""
    for values in methods:
        if len(values) > 1:
            seeds = statistics.mean(values.mean(axis=1))
            half = math.hypot(estimate.high - estimate.value, seeds.high - seeds.value)
            centre, se = estimate.value, math.hypot(estimate.se, seeds.se)
            estimate = Estimate(centre, se, centre - half, centre + half)
    return estimate


def overall(pairs: Sequence[tuple[Floats, Floats]]) -> dict[str, Estimate]:
    """A method's geometric mean score over some trials, and its chance of the lower cost.

    `pairs` has its costs and the baseline's for each trial. The bootstrap draws the same replicates
    for every trial, since trials of one seed share their random numbers.
    """
    rng = np.random.default_rng(0)
    wins = [_wins(*pair) for pair in pairs]
    sides = [[x.mean(axis=0) for x in side] for side in zip(*pairs, strict=True)]
    rows = np.array([*sides, [x.mean(axis=(0, 1)) for x in wins]])  # [3, trials, replicates]
    count = rows.shape[2]

    def figures(picks: Ints) -> Floats:
        """[K, 2] the log score and the chance, for K choices of replicates [K, replicates]."""
        places = picks + count * np.arange(len(picks))[:, None]
        weights = np.bincount(places.ravel(), minlength=picks.size).reshape(picks.shape) / count
        means = rows @ weights.T
        own, other = np.log(np.maximum(means[:2], 1e-300))
        return np.column_stack([(other - own).mean(axis=0), means[2].mean(axis=0)])

    sizes = [len(range(_RESAMPLES)[part]) for part in slices(_RESAMPLES, count, 1 << 20)]
    draws = np.concatenate([figures(rng.integers(count, size=(k, count))) for k in sizes])
    centre = figures(np.arange(count)[None])[0]
    draws = (draws - centre) * math.sqrt(count / (count - 1))
    # From quantiles, since a resample whose mean cost is near 0 has a wild logarithm.
    se = np.diff(np.quantile(draws, ndtr([-1, 1]), axis=0), axis=0)[0] / 2
    draws = centre + draws * stdtrit(count - 1, 0.975) / ndtri(0.975)  # As t is wider than z
    for side in (0, 1):
        # Each seed's effect on the two figures, to first order
        effects = [
            np.array([-pair[side].mean(axis=1) / pair[side].mean(), won.mean(axis=(1 - side, 2))])
            for pair, won in zip(pairs, wins, strict=True)
            if len(pair[side]) > 1 and pair[0] is not pair[1]
        ]
        if effects:
            seeds = effects[0].shape[1]
            error = (np.sum(effects, axis=0) / len(pairs)).std(axis=1, ddof=1) / math.sqrt(seeds)
            draws += rng.standard_t(seeds - 1, (_RESAMPLES, 1)) * error
            se = np.hypot(se, error)
    (log, chance), (logs, chances) = centre, np.quantile(draws, [0.025, 0.975], axis=0).T
    beating = as_share(Estimate(chance, se[1], *chances))
    if (rows[2] == 0).all() or (rows[2] == 1).all():  # No resample differs from the rest.
        beating = statistics.proportion(rows[2, 0])
    value, low, high = np.exp(np.minimum([log, *logs], 700)).tolist()
    return {"score": Estimate(value, value * se[0], low, high), "chance_of_beating": beating}


def _wins(costs: Floats, baseline: Floats) -> Floats:
    """[seeds, baseline's seeds, replicates] 1 for the lower cost, and ½ for a tie."""
    if costs is baseline:
        return np.full((1, 1, costs.shape[1]), 0.5)
    return np.where(np.isclose(costs[:, None], baseline, 1e-9, 0), 0.5, costs[:, None] < baseline)
