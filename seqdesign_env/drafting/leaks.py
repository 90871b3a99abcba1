"""Signs in the numbers that a column was measured after the allocation."""

import itertools

import numpy as np
from scipy.special import chdtrc

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.drafting.columns import Column

_CHANCE = 1e-4  # Each test's chance of leaving out a true baseline column
_EXPLAINED = 0.93  # The share of the variance of ranks beyond which a column is the response


def about_the_arms(column: Column, arms: Floats, labels: bool) -> str | None:
    """A reason to think that the column was recorded after the allocation, or None.

    `arms` holds each row's arm, and `labels` says whether the column holds categories.
    """
    known = ~np.isnan(arms)
    values, groups = column.values[known], _index(arms[known])
    if known.sum() < 8 or not groups.any():
        return None
    pairs = np.unique(np.column_stack([groups, _index(values)]), axis=0)
    if len(pairs) == groups.max() + 1 and pairs[:, 1].any():
        return "it gives away the arm"
    chance = _chance(values, groups, labels)
    if chance < _CHANCE:
        return f"it differs between the arms far more than randomisation allows (p = {chance:.0e})"
    return None


def about_the_response(column: Column, response: Floats, labels: bool) -> str | None:
    """A reason to think that the column is the response in another form, or None."""
    known = ~np.isnan(response)
    values, y = column.values[known], response[known]
    if len(np.unique(y)) == 2:
        groups = _index(y)
        telling = _chance(values, groups, labels) < _CHANCE and _tells(values, groups == 1, labels)
    else:
        both = ~np.isnan(values)
        varied = both.sum() >= 10 and np.ptp(values[both]) > 0 and np.ptp(y[both]) > 0
        telling = bool(varied) and _ordered_alike(values[both], y[both], labels)
    return "it gives away the response" if telling else None


def within_follow_up(column: Column, times: Floats) -> bool:
    """Whether the column holds the times of other events, which happened during the follow-up.

    Such a time hardly ever exceeds the subject's own survival time, where an unrelated number
    often would. If the values are too small for that to tell, as an early event's are, the column
    must also have many gaps, for the subjects who never had the event.
    """
    both = ~np.isnan(column.values + times)
    values, own = column.values[both], times[both]
    by_chance = np.searchsorted(np.sort(own), values).sum() / max(len(own), 1)
    telling = by_chance >= 8 or (column.gaps >= len(times) / 10 and len(own) >= 30)
    return bool(telling and np.sum(values > own) <= by_chance / 10)


def _index(values: Floats) -> Ints:
    """Each value's index among the distinct values. All the gaps share the last index."""
    return np.unique(values, return_inverse=True)[1]


def _ranks(values: Floats) -> Floats:
    """Each value's rank. Equal values share the mean of their ranks."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks: Floats = (np.cumsum(counts) - counts / 2)[index]
    return ranks


def _explained(scores: Floats, groups: Ints) -> float:
    """The share of the scores' variance that lies between the groups."""
    centred = scores - scores.mean()
    between = np.sum(np.bincount(groups, centred) ** 2 / np.maximum(np.bincount(groups), 1))
    return float(between / max(centred @ centred, 1e-300))


def _chance(values: Floats, groups: Ints, labels: bool) -> float:
    """The p-value of the hypothesis that the values are unrelated to the groups.

    Labels get Pearson's test, with the rare ones pooled. Numbers get Kruskal and Wallis's test,
    and Pearson's on which of them are missing; the smaller p-value is returned.
    """
    gaps = np.isnan(values)
    kinds = _index(values if labels else 1.0 * gaps)
    sizes = np.bincount(groups)
    rare = np.bincount(kinds)[kinds] * sizes.min() < 2 * len(groups)
    kinds = _index(np.where(rare, -1.0, kinds))
    table = np.zeros((kinds.max() + 1, len(sizes)))
    np.add.at(table, (kinds, groups), 1)
    table = table[table.sum(axis=1) * sizes.min() >= 2 * len(groups)]
    table = table[:, table.sum(axis=0) > 0]
    chance = 1.0
    if min(table.shape) > 1:
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
        freedom = (table.shape[0] - 1) * (table.shape[1] - 1)
        chance = chdtrc(freedom, np.sum((table - expected) ** 2 / expected))
    if not labels and (~gaps).sum() > 1:
        statistic = ((~gaps).sum() - 1) * _explained(_ranks(values[~gaps]), groups[~gaps])
        chance = min(chance, chdtrc(len(sizes) - 1, statistic))
    return max(float(chance), 1e-300)


def _tells(values: Floats, positive: Bools, labels: bool) -> bool:
    """Whether the values give away a binary outcome.

    They do if some value, or a gap, nearly always comes with the rarer outcome, or if they rank
    nearly all the subjects with one outcome above those with the other.
    """
    rarer = positive if positive.mean() <= 0.5 else ~positive
    gaps = np.isnan(values)
    for kinds in (_index(values), _index(1.0 * gaps)):
        counts, hits = np.bincount(kinds), np.bincount(kinds, rarer)
        sure = (hits >= 0.98 * counts) & (counts * np.log(rarer.mean()) < np.log(_CHANCE**1.5))
        if hits[sure].sum() >= rarer.sum() / 4:
            return True
    cases = positive[~gaps]
    if labels or cases.all() or not cases.any():
        return False
    ranks = _ranks(values[~gaps])
    return bool(abs(ranks[cases].mean() - ranks[~cases].mean()) / len(ranks) >= 0.47)  # AUC − 1/2


def _ordered_alike(values: Floats, y: Floats, labels: bool) -> bool:
    """Whether the values rank the subjects as the response `y` does, or are bands cut from it."""
    kinds = _index(values)
    if not labels and np.corrcoef(_ranks(values), _ranks(y))[0, 1] ** 2 > _EXPLAINED:
        return True
    if kinds.max() >= min(10, len(y) // 4) or _chance(y, kinds, False) > 10 * _CHANCE:
        return False
    spans = sorted((y[kinds == k].min(), y[kinds == k].max()) for k in range(kinds.max() + 1))
    return all(low[1] < high[0] for low, high in itertools.pairwise(spans))
