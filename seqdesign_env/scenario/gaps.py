"""Fills missing baseline values, by rules that use no arm and no response."""

from collections.abc import Sequence

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.warn import warn
from seqdesign_env.scenario.variables import Covariate, read_covariates
from seqdesign_env.tables.cells import OWN_LEVEL
from seqdesign_env.tables.decoding import TableWarning
from seqdesign_env.tables.table import Table


def read_filled(covariates: Sequence[Covariate], table: Table, typical: Floats | None) -> Floats:
    """[rows, covariates] the covariates' values, with the gaps filled and counted in a warning.

    A gap takes the level "(missing)" if the covariate has it. Otherwise it takes the mean, or the
    commonest level.

    Args:
        covariates: The columns to read.
        table: The subjects.
        typical: None for a cohort, whose gaps are filled from the whole column. For a trial's own
            subjects, [rows, covariates] typical subjects. A gap is then filled from the rows above
            it, so that a later subject never changes an earlier one, and from the typical subjects
            if no row above has a value.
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
            first = table.rows_of(item.name)[int(gaps.argmax())]
            filled.append(f"{gaps.sum()} in {item.name!r} (first: row {first}) with {rule}")
    if filled:
        message = f"{table.source}: missing values are filled: {'; '.join(filled)}"
        warn(message, TableWarning)
    return stored


def _usual(covariate: Covariate, values: Floats) -> float:
    """The mean of a continuous covariate's values, or the commonest of any other's."""
    if not covariate.levels:
        return float(values.mean())
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])
