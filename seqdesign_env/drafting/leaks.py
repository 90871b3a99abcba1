"""Signs in the numbers that a column was measured after the allocation."""

import numpy as np
from scipy.special import chdtrc

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.drafting.columns import Column

_CHANCE = 1e-4  # Each test's chance of leaving out a true baseline column
_ALIKE = 0.9  # Somers' D beyond which a column is the response in another form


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
    gaps, kinds = np.isnan(values), _index(values)
    if labels:  # They have no order of their own, so each takes its subjects' mean rank.
        means = np.bincount(kinds, _ranks(y)) / np.bincount(kinds)
        alike = _ordered_alike(means[kinds], y, kinds.max(initial=1))
    else:
        alike = _ordered_alike(values[~gaps], y[~gaps])
    return "it gives away the response" if alike or _ordered_alike(1.0 * gaps, y) else None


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


def _index(values: Floats | Ints) -> Ints:
    """Each value's index among the distinct values. All the gaps share the last index."""
    return np.unique(values, return_inverse=True)[1]


def _ranks(values: Floats) -> Floats:
    """Each value's rank. Equal values share the mean of their ranks."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks: Floats = (np.cumsum(counts) - counts / 2)[index]
    return ranks


def _counts(rows: Ints, columns: Ints) -> Floats:
    """The number of subjects with each pair of indices."""
    counts = np.zeros((rows.max(initial=0) + 1, columns.max(initial=0) + 1))
    np.add.at(counts, (rows, columns), 1)
    return counts


def _chance(values: Floats, groups: Ints, labels: bool) -> float:
    """The p-value of the hypothesis that the values are unrelated to the groups.

    Labels get Pearson's test, with the rare ones pooled. Numbers get Kruskal and Wallis's test,
    and Pearson's on which of them are missing; the smaller p-value is returned.
    """
    gaps = np.isnan(values)
    kinds = _index(values if labels else 1.0 * gaps)
    sizes = np.bincount(groups)
    least = 2 * len(groups) / sizes.min()  # So that every group expects two of each kind
    table = _counts(_index(np.where(np.bincount(kinds)[kinds] < least, -1.0, kinds)), groups)
    table = table[table.sum(axis=1) >= least]
    table = table[:, table.sum(axis=0) > 0]
    chance = 1.0
    if min(table.shape) > 1:
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
        freedom = (table.shape[0] - 1) * (table.shape[1] - 1)
        chance = chdtrc(freedom, np.sum((table - expected) ** 2 / expected))
    if not labels and len(np.unique(values[~gaps])) > 1:
        ranks, groups = _ranks(values[~gaps]) - (~gaps).sum() / 2, _index(groups[~gaps])
        between = np.sum(np.bincount(groups, ranks) ** 2 / np.bincount(groups))
        chance = min(chance, chdtrc(len(sizes) - 1, between / ranks.var(ddof=1)))
    return max(float(chance), 1e-300)


def _ordered_alike(x: Floats, y: Floats, fitted: int = 1) -> bool:
    """Whether x and y put the subjects in the same order, or in the reverse order.

    They do if they agree on nearly all the pairs of subjects that one of them tells apart (Somers'
    D), as when either is cut from the other. They also do if they hardly ever disagree, as with
    deaths by two dates. So that chance cannot do this, about five subjects must stand apart from
    the rest for each value of x that was `fitted` to y.
    """
    table = _counts(*((100 * _ranks(z) // len(z)).astype(int) for z in (x, y)))  # By percentile
    rows, columns = (np.sign(np.subtract.outer(range(k), range(k))) for k in table.shape)
    lead = abs(np.sum(table * (rows @ table @ columns.T)))  # Pairs that agree, less the others
    compared = np.sum(table * (abs(rows) @ table @ abs(columns)))
    fewer, more = sorted(len(y) ** 2 - np.sum(table.sum(axis=k) ** 2) for k in (0, 1))
    enough = 10 * fitted * len(y)  # Each pair is counted twice.
    nested = lead >= 0.99 * compared and lead > max(more / 3, 2 * enough)
    return bool(nested or (fewer > enough and lead >= _ALIKE * fewer))
