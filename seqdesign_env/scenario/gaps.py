"""Fills missing baseline values, by rules that use no arm and no response."""

import warnings
from collections.abc import Sequence

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.scenario.variables import Covariate, read_covariates
from seqdesign_env.tables.cells import OWN_LEVEL
from seqdesign_env.tables.decoding import TableWarning
from seqdesign_env.tables.table import Table


def read_filled(covariates: Sequence[Covariate], table: Table, typical: Floats | None) -> Floats:
    """[rows, covariates] stored values, with a warning that counts those that were filled.

    A gap takes the level "(missing)" if there is one, and otherwise the mean or the commonest
    level. In a cohort those are the whole column's. For a trial's own subjects, give `typical`
    ones: they are then of the rows above, so that a later row changes no earlier one, and of the
    typical subjects if there is no value above.
    """
    stored = read_covariates(covariates, table, gaps=True)
    filled = []
    for k, item in enumerate(covariates):
        column = stored[:, k]
        known = ~np.isnan(column)
        if OWN_LEVEL in item.levels:
            gaps = np.isnan(table.codes(item.name, item.levels, missing=True))
            rule = f"the level {OWN_LEVEL!r}"
        else:
            gaps = ~known
            rule = "the commonest level" if item.levels else "the mean"
            rule += "" if typical is None else " of the rows above"
        if typical is None and not known.any():
            raise table.fault(
                item.name, 0, "every value is missing; fill it in, or drop the column"
            )
        if typical is None:
            column[~known] = _usual(item, column[known])
        else:
            for row in np.flatnonzero(~known):
                above = column[:row][known[:row]]
                column[row] = _usual(item, above if len(above) else typical[:, k])
        if gaps.any():
            first = table.rows[int(gaps.argmax())]
            filled.append(f"{gaps.sum()} in {item.name!r} (first: row {first}) with {rule}")
    if filled:
        message = f"{table.source}: missing values are filled: {'; '.join(filled)}"
        warnings.warn(message, TableWarning, stacklevel=2)
    return stored


def _usual(covariate: Covariate, values: Floats) -> float:
    if not covariate.levels:
        return float(values.mean())
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])
