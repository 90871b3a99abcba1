"""A table of subjects, read against a scenario: covariates, arms and responses."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from seqdesign_env.arrays import Bools, Floats
from seqdesign_env.scenario.cells import fold
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.scenario.table import Table, as_table
from seqdesign_env.scenario.variables import Arms, Covariate, read_covariates


class Records(NamedTuple):
    """One entry for each row of the table. A blank arm or response is NaN."""

    table: Table
    covariates: Floats
    treatments: Floats
    responses: Floats
    lost: Bools  # The response cell says "lost"


def read_records(spec: ScenarioSpec, data: Any, source: str, outcomes: bool = True) -> Records:
    """Read a path, data frame or mapping; its arms and responses only if `outcomes` is set."""
    layout = spec.table
    table = as_table(data, source, layout, [*spec.covariates, layout.treatment, layout.response])
    if not len(table):
        raise ValueError(f"{table.source} has no subjects; add a row for each")
    covariates = read_covariates([Covariate.of(*item) for item in spec.covariates.items()], table)
    if not outcomes:
        blank = np.full(len(table), np.nan)
        return Records(table, covariates, blank, blank, np.zeros(len(table), np.bool_))
    treatments = Arms(spec.arms).read(table, layout.treatment)
    cells, labels = table.cells(layout.response), set(map(fold, layout.outcomes))
    lost = np.array([fold(cell) == "lost" and "lost" not in labels for cell in cells])
    kept = [None if gone else cell for cell, gone in zip(cells, lost, strict=True)]
    column = dataclasses.replace(
        table, columns=[(layout.response, kept), *table.others(layout.response)]
    )
    if spec.response.family == "logistic":
        responses = column.codes(layout.response, layout.outcomes, missing=True)
    else:
        responses = column.numbers(layout.response, missing=True)
    return Records(table, covariates, treatments, responses, lost)


def as_columns(spec: ScenarioSpec, records: Records, outcomes: bool) -> dict[str, list[Any]]:
    """Clean columns that `read_records` reads back to the same records."""
    columns = {
        name: Covariate.of(name, item).spell(records.covariates[:, k])
        for k, (name, item) in enumerate(spec.covariates.items())
    }
    if outcomes:
        labels = spec.table.outcomes if spec.response.family == "logistic" else None
        columns[spec.table.treatment] = _spell(records.treatments, Arms(spec.arms).names)
        columns[spec.table.response] = _spell(records.responses, labels)
    return columns


def _spell(values: Floats, labels: Any) -> list[Any]:
    return [None if np.isnan(x) else labels[int(x)] if labels else x for x in values.tolist()]
