"""A table of subjects, read against a scenario: covariates, arms and responses."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.common.text import listed
from seqdesign_env.model.families.base import Holds
from seqdesign_env.scenario.build_model import build_family, build_terms
from seqdesign_env.scenario.limits import DECLINED
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.scenario.variables import Arms, Covariate, covariates_of, read_covariates
from seqdesign_env.tables.cells import OWN_LEVEL, canonical, is_missing, readings
from seqdesign_env.tables.dates import days_between
from seqdesign_env.tables.decoding import warn_of_table
from seqdesign_env.tables.odd_codes import code_warning, far_codes
from seqdesign_env.tables.table import Table, as_table
from seqdesign_env.tables.visits import Visits, after_the_arm, identifiers


class Records(NamedTuple):
    """One entry for each subject of the table. A blank arm or response is NaN."""

    table: Table
    covariates: Floats  # [rows, covariates]
    treatments: Floats  # [rows], each arm's index
    responses: Floats  # [rows, parts]
    lost: Bools  # The response cell says "lost"

    def only(self, kept: Bools) -> "Records":
        """The records without those of the other rows."""
        table, *arrays = self
        return Records._make([table.only(kept), *(np.compress(kept, x, axis=0) for x in arrays)])


def read_records(
    spec: ScenarioSpec, data: Any, source: str, outcomes: bool = True, typical: Floats | None = None
) -> Records:
    """Read a table of subjects, laid out as the scenario's `[table]` says.

    Args:
        spec: The scenario.
        data: A path, a data frame or a mapping of columns.
        source: What messages call the table, unless it is a file.
        outcomes: Whether to read the arms and responses as well as the covariates.
        typical: For a trial's own subjects, some typical ones. Gaps are filled from them, as
            `read_filled` says, and a value that lies far from theirs gets a warning.
    """
    layout = spec.table
    family = build_family(spec)
    columns = layout.response_columns(family)
    table = as_table(data, source, layout.reading, [*spec.covariates, layout.treatment, *columns])
    if not len(table):
        raise ValueError(f"{table.source} has no subjects; add a row for each")
    if layout.where:
        table = _by_subject(spec, table, columns, finished=typical is None)
    declared = covariates_of(spec)
    covariates = read_filled(declared, table, typical)
    if typical is not None:
        subject_names(spec, table)
        _warn_of_far_values(table, declared, covariates, typical)
    _warn_of_labelled_codes(table, [item.name for item in declared if not item.levels])
    if not outcomes:
        blank = np.full((len(table), len(columns)), np.nan)
        if family.exposure:  # A simulated subject takes its row's exposure, even with no counts.
            unanswered = table.with_column(layout.response, [None] * len(table))
            blank = family.read(unanswered, columns, layout.outcomes)
        return Records(table, covariates, blank[:, 0], blank, np.zeros(len(table), np.bool_))
    treatments = _read_options(spec, table, own_trial=typical is not None)
    cells = table.cells(layout.response)
    labels = set(map(canonical, layout.outcomes))
    lost = np.array([canonical(cell) == "lost" and "lost" not in labels for cell in cells])
    kept = [None if gone else cell for cell, gone in zip(cells, lost, strict=True)]
    answered = table.with_column(layout.response, kept)
    # A scenario's own copy of its cohort holds the days, and no dates.
    if layout.start and (
        table.has(layout.start) or not all(is_missing(x) or readings(x) for x in kept)
    ):
        days = days_between(answered, layout.start, layout.response)
        answered = answered.with_column(layout.response, days.tolist())
    if layout.censored and layout.event in columns:
        codes = table.codes(layout.event, [*layout.outcomes, *layout.censored], missing=True)
        events = [None if np.isnan(code) else layout.outcomes[int(code == 1)] for code in codes]
        answered = answered.with_column(layout.event, events)
    responses = family.read(answered, columns, layout.outcomes)
    if family.holds is not Holds.BINARY:
        _warn_of_labelled_codes(answered, [layout.response])
    if spec.truth.fit:
        answered_arms = treatments[~np.isnan(treatments + responses[:, 0])]
        _check_arms(spec, answered_arms, table.source, stored=isinstance(data, dict))
    return Records(table, covariates, treatments, responses, lost)


def subject_names(spec: ScenarioSpec, table: Table) -> list[str] | None:
    """The identifiers in a trial's own table, if it has any. One that repeats is refused."""
    layout = spec.table
    used = [*spec.covariates, *spec.arms, layout.treatment, layout.response, layout.event]
    return identifiers(table, used)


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
        if typical is not None:
            for row in np.flatnonzero(~known):
                above = column[:row][known[:row]]
                column[row] = _usual(item, above if len(above) else typical[:, k])
        elif known.any():
            column[~known] = _usual(item, column[known])
        else:
            problem = "every value is missing; fill it in, or drop the column"
            raise table.fault(item.name, 0, problem)
        if gaps.any():
            first = table.rows_of(item.name)[int(gaps.argmax())]
            filled.append(f"{gaps.sum()} in {item.name!r} (first: row {first}) with {rule}")
    if filled:
        warn_of_table(f"{table.source}: missing values are filled: {'; '.join(filled)}")
    return stored


def _usual(covariate: Covariate, values: Floats) -> float:
    """The mean of a continuous covariate's values, or the commonest of any other's."""
    if not covariate.levels:
        return float(values.mean())
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _warn_of_far_values(
    table: Table, covariates: Sequence[Covariate], values: Floats, typical: Floats
) -> None:
    """Point out the last value of each continuous covariate that its assumed law hardly allows.

    It lies over five SDs from the mean of the `typical` subjects, and also beyond their range by a
    quarter of its width, which spares the tail of a skewed law.
    """
    low, high, mean = typical.min(axis=0), typical.max(axis=0), typical.mean(axis=0)
    far = np.maximum(low - values, values - high) > (high - low) / 4 + 1e-9 * np.abs(mean)
    far &= np.abs(values - mean) > 5 * typical.std(axis=0)
    for k, item in enumerate(covariates):
        if not item.levels and len(rows := np.flatnonzero(far[:, k])):
            more = f", as are {len(rows) - 1} more above it" if len(rows) > 1 else ""
            problem = (
                f"{values[rows[-1], k]:g} is far outside the assumed law, whose values run from "
                f"about {low[k]:.3g} to {high[k]:.3g}{more}. Such a value can force an arm, and "
                f"sway the analysis; check it and its unit, or the law in covariates.{item.name}"
            )
            table.warn(item.name, rows[-1], problem)


def _read_options(spec: ScenarioSpec, table: Table, own_trial: bool) -> Floats:
    """Each row's arm. A declined person has the last option, or in a cohort simply no arm."""
    arms, declined = Arms(spec.arms), np.zeros(len(table), np.bool_)
    for name in filter(table.has, [spec.table.treatment, *spec.arms] if spec.screened else []):
        cells = [None if canonical(cell) == DECLINED else cell for cell in table.cells(name)]
        declined |= [canonical(cell) == DECLINED for cell in table.cells(name)]
        table = table.with_column(name, cells)
    option = len(arms.names) if own_trial else np.nan
    return np.where(declined, option, arms.read(table, spec.table.treatment))


def _by_subject(spec: ScenarioSpec, table: Table, outcomes: list[str], finished: bool) -> Table:
    """One row for each subject, as `table.where` says. It warns of values that may be later."""
    layout = spec.table
    if both := set(map(canonical, layout.where)) & set(map(canonical, spec.covariates)):
        raise ValueError(f"{min(both)!r} chooses the rows (table.where), so it is no covariate")
    visits = Visits(table, layout.where, finished)
    merged = visits.merged(table, outcomes, filter(None, [layout.start]), spec.covariates)
    for name in spec.covariates:
        visits.warn_of_covariate(table, merged, name)
    for arm in [x for x in (layout.treatment, *spec.arms) if table.has(x)][:1]:
        visits.warn_of_changes(table, arm)
        for name in spec.covariates:
            if (later := after_the_arm(merged, name, arm)).any():
                problem = (
                    f"this value comes from a later row than the subject's arm ({later.sum()} in "
                    "all); if it was measured after the allocation, remove it"
                )
                merged.warn(name, int(later.argmax()), problem)
    return merged


def _check_arms(spec: ScenarioSpec, answered: Floats, source: str, stored: bool) -> None:
    """Keep `truth.fit` from making up an effect, given the arms of those who have a response.

    An effect that the responses cannot tell from another is refused, unless the scenario states
    it. That is only a warning if the cohort is in the form in which it is `stored`, since a stored
    study must open. An effect that no response bears on stays at 0, with a warning.
    """
    seen, terms = np.unique(answered).astype(int), build_terms(spec)
    idle = [name for k, name in enumerate(Arms(spec.arms).names) if k not in seen]
    if not (idle and len(seen)):
        return
    # Terms with the same codes by arm, such as treatment and age:treatment, count as one effect.
    codes, effect = np.unique(terms.coding.codes, axis=1, return_inverse=True)
    stated = [0, *(terms.spellings.get(name, 0) for name in spec.truth.coefficients)]
    # The diagonal of this projection is 1 for an estimable effect, and 0 for an untouched one.
    known = np.delete(np.diag(np.linalg.pinv(codes[seen]) @ codes[seen]), effect.ravel()[stated])
    problem = f"truth.fit: {source} has no response on the arm {listed(list(map(repr, idle)))}"
    fix = "give the effects in truth.coefficients, or take it out of arms"
    confounded = np.any((known > 1e-9) & (known < 1 - 1e-9))
    if confounded and not stored:
        raise ValueError(f"{problem}, so no effect can be fitted; {fix}")
    if np.any(known < 1 - 1e-9):
        result = "the fitted effects are meaningless" if confounded else "its effect is left at 0"
        warn_of_table(f"{problem}, so {result}; {fix}")


def _warn_of_labelled_codes(table: Table, names: Iterable[str]) -> None:
    """In these columns of numbers, point out any far-off code with a label such as "Refused"."""
    for name in names:
        if labels := table.value_labels(name):
            for code in sorted(far_codes(table, name, labels) & labels.keys()):
                warn_of_table(code_warning(table, name, [code]))


def as_columns(spec: ScenarioSpec, records: Records, outcomes: bool) -> dict[str, list[Any]]:
    """Clean columns that `read_records` reads back to the same records."""
    pairs = zip(covariates_of(spec), records.covariates.T, strict=True)
    columns = {item.name: item.spell(stored) for item, stored in pairs}
    family = build_family(spec)
    if family.exposure:
        columns[family.exposure] = family.spell(records.responses, ())[1]
    if outcomes:
        layout = spec.table
        names = Arms(spec.arms).names
        columns[layout.treatment] = [
            None if np.isnan(x) else names[int(x)] for x in records.treatments
        ]
        cells = family.spell(records.responses, layout.outcomes)
        columns |= dict(zip(layout.response_columns(family), cells, strict=True))
    return {name: [x] * len(records.table) for name, x in spec.table.where.items()} | columns
