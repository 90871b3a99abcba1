"""How much of the response the covariates explain, by least squares beside the arms.

A measurement made after the allocation often explains much of the response. Kept as a covariate,
it makes the trial look smaller than it needs to be. No test can tell it from a good baseline
measurement, so the user is shown the columns for which the difference matters.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import fdtrc

from seqdesign_env.common.arrays import Floats

_MOST_ROWS = 20_000  # A longer table is thinned to this many
_ALL = 0.998  # A share of the variance beyond which the columns add up to the response
_NOTABLE = 0.05, 0.01  # The least share worth showing, and the largest p-value that it may have


class Explained:
    """Regressions of a response on the arms and any set of columns.

    Args:
        response: [rows] with NaN for a gap. Those rows are not used.
        arms: [rows] each arm's index, or NaN.
        columns: By name, the values [rows] and whether they are indices of labels.
    """

    def __init__(
        self, response: Floats, arms: Floats, columns: Mapping[str, tuple[Floats, bool]]
    ) -> None:
        rows = np.flatnonzero(~np.isnan(response + arms))
        rows = rows[:: 1 + len(rows) // _MOST_ROWS]
        blocks = [_block(x[rows], labels) for x, labels in (*columns.values(), (arms, True))]
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
        *places, self._arms = map(range, ends[:-1], ends[1:])
        self._places = dict(zip(columns, places, strict=True))
        data = np.column_stack([*blocks, _block(response[rows], False)])
        self._cross, self._rows = data.T @ data, len(rows)

    def _residual(self, names: Sequence[str]) -> tuple[float, int]:
        """The residual sum of squares with these columns, and its degrees of freedom."""
        used = [*self._arms, *(k for name in names for k in self._places[name])]
        moments = self._cross[used, -1]
        beta, _, rank, _ = np.linalg.lstsq(self._cross[np.ix_(used, used)], moments, 1e-10)
        return max(self._cross[-1, -1] - moments @ beta, 1e-12), self._rows - 1 - int(rank)

    def share(self, names: Sequence[str], given: Sequence[str] = ()) -> float:
        """The share of the variance left by the `given` columns that these explain: adjusted R².

        It is 0 if chance could account for it, or if there are too few rows to tell.
        """
        (before, had), (after, has) = self._residual(given), self._residual([*given, *names])
        if has < 5 or has >= had:
            return 0.0
        chance = fdtrc(had - has, has, (before - after) / (had - has) / (after / has))
        return 1 - (after / has) / (before / had) if chance < _NOTABLE[1] else 0.0

    def completing(self, names: Sequence[str]) -> list[str]:
        """The columns that, with those before them, add up to the response.

        A change from baseline is such a response, and the final measurement is such a column.
        """
        found: list[str] = []
        if self.share(names) > _ALL:
            for k, name in enumerate(names):
                if self.share([x for x in names[: k + 1] if x not in found]) > _ALL:
                    found.append(name)
        return found

    def notable(self, names: Sequence[str]) -> dict[str, float]:
        """The columns that explain much of the response, with their shares, the largest first.

        A column's share is the larger of what it explains alone and what it explains after all
        the others. The first shows each of two near copies. The second shows a later measurement
        that tells only when its own baseline is beside it.
        """
        shares = {
            name: max(self.share([name]), self.share([name], [x for x in names if x != name]))
            for name in names
        }
        ranked = sorted(shares.items(), key=lambda item: -item[1])
        return {name: share for name, share in ranked if share >= _NOTABLE[0]}


def excess_events(times: Floats, events: Floats) -> Floats:
    """Each subject's event, less the events expected by their time: the log-rank test's scores.

    This makes censored times into one number for each subject, which least squares can explain.
    """
    known = ~np.isnan(times + events)
    _, index, counts = np.unique(times[known], return_inverse=True, return_counts=True)
    at_risk = np.cumsum(counts[::-1])[::-1]
    excess = np.full(len(times), np.nan)
    excess[known] = events[known] - np.cumsum(np.bincount(index, events[known]) / at_risk)[index]
    return excess


def _block(values: Floats, labels: bool) -> Floats:
    """[rows, k] centred and scaled columns: the number, or an indicator of each label but one."""
    if labels:
        block = np.equal.outer(codes := np.nan_to_num(values, nan=-1), np.unique(codes)[1:]) * 1.0
    else:
        block = values[:, None]
    if np.isnan(block).all():
        return np.zeros_like(block)
    block = np.nan_to_num(block - np.nanmean(block, axis=0))
    scaled: Floats = block / np.maximum(block.std(axis=0), 1e-300)
    return scaled
