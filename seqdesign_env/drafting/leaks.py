"""Signs in the numbers that a column was measured after the allocation."""

import itertools

import numpy as np
from scipy.special import chdtrc

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.drafting.columns import Column

_CHANCE = 1e-4  # Of leaving out a true baseline column, for each test
_EXPLAINED = 0.93  # The share of the variance of ranks beyond which a column is the response


def about_the_arms(column: Column, arms: Floats, labels: bool) -> str | None:
    """Why this column cannot have been known before the arms were, if so."""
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
    """Why this column seems to hold the response, or a part of it, if so."""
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
    """Whether it holds times of other events: far fewer pass the subject's own than by chance.

    An early event's times seldom could. Those are known by the many subjects who never have it.
    """
    both = ~np.isnan(column.values + times)
    values, own = column.values[both], times[both]
    by_chance = np.searchsorted(np.sort(own), values).sum() / max(len(own), 1)
    telling = by_chance >= 8 or (column.gaps >= len(times) / 10 and len(own) >= 30)
    return bool(telling and np.sum(values > own) <= by_chance / 10)


def determines(columns: list[Column], response: Floats) -> bool:
    """Whether the response is a linear function of these, as a change is of its two ends."""
    data = np.column_stack([response, *(column.values for column in columns)])
    data = data[~np.isnan(data).any(axis=1)]
    if len(data) < 2 * data.shape[1] + 5 or not columns or not np.ptp(data[:, 0]):
        return False
    data = (data - data.mean(axis=0)) / np.maximum(data.std(axis=0), 1e-300)
    residuals = data[:, 0] - data[:, 1:] @ np.linalg.lstsq(data[:, 1:], data[:, 0])[0]
    return bool(np.mean(residuals**2) < 0.002)


def _index(values: Floats) -> Ints:
    """Each value's place among the distinct ones. The gaps are one more."""
    return np.unique(values, return_inverse=True)[1]


def _ranks(values: Floats) -> Floats:
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks: Floats = (np.cumsum(counts) - counts / 2)[index]
    return ranks


def _explained(scores: Floats, groups: Ints) -> float:
    """The share of the scores' variance that lies between the groups."""
    centred = scores - scores.mean()
    between = np.sum(np.bincount(groups, centred) ** 2 / np.maximum(np.bincount(groups), 1))
    return float(between / max(centred @ centred, 1e-300))


def _chance(values: Floats, groups: Ints, labels: bool) -> float:
    """Of so strong an association: Pearson's test for labels and gaps, or Kruskal and Wallis's."""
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
    """Whether it sorts the subjects almost perfectly, or some value means the rarer outcome."""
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
    """Whether its ranks are the response's, or its few values are bands of the response."""
    kinds = _index(values)
    if not labels and np.corrcoef(_ranks(values), _ranks(y))[0, 1] ** 2 > _EXPLAINED:
        return True
    if kinds.max() >= min(10, len(y) // 4) or _chance(y, kinds, False) > 10 * _CHANCE:
        return False
    spans = sorted((y[kinds == k].min(), y[kinds == k].max()) for k in range(kinds.max() + 1))
    return all(low[1] < high[0] for low, high in itertools.pairwise(spans))
