"""From a table with a row for each visit or endpoint, to one with a row for each subject."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Bools
from seqdesign_env.common.checks import unknown
from seqdesign_env.tables import names
from seqdesign_env.tables.cells import canonical, labels_a_gap, matching, plain, spellings, tidy
from seqdesign_env.tables.decoding import warn_of_table
from seqdesign_env.tables.table import Table


class Visits:
    """Which rows of a table belong to each subject, and which of them holds the response.

    Args:
        table: The table.
        where: The value that each of these columns has on the row that holds a response.
        finished: Whether some row must have those values. In a trial that is still enrolling,
            none may have them yet, and a table with one row for each subject may lack the columns.
    """

    def __init__(self, table: Table, where: Mapping[str, Any], finished: bool = True) -> None:
        self._subjects: list[list[int]] = []  # Each subject's rows. Empty if each row is a subject.
        self._chosen = np.ones(len(table), np.bool_)
        self._endpoint = self._chosen.copy()  # Whether each row is about the chosen endpoint
        self._occasions: list[str] = []  # The other columns of `where`, which say when a row was
        for name, value in where.items():
            if finished or table.has(name):
                holds = _holds(table, name, value, finished)
                self._chosen &= holds
                if names.ENDPOINT.names(name):
                    self._endpoint &= holds
                else:
                    self._occasions.append(name)
        if not where or (finished and self._chosen.all()):  # As in a scenario's copy of its cohort
            return
        self._said = " and ".join(f"{name} = {value!r}" for name, value in where.items())
        if not self._chosen.any():
            problem = f"{table.source}: no row has {self._said} (table.where)"
            if finished:
                raise ValueError(f"{problem}; choose other values")
            warn_of_table(f"{problem}, so no subject has a response")
        self._subjects = self._group(table)
        occasions = [table.cells(name) for name in self._occasions]
        self._visit = [tuple(canonical(plain(x[k])) for x in occasions) for k in range(len(table))]

    def _group(self, table: Table) -> list[list[int]]:
        """The rows of each subject, in the order in which the subjects first appear.

        A subject's rows for the chosen endpoint come before their others.
        """
        chosen = np.flatnonzero(self._chosen).tolist()
        title = _identifier(table, chosen)
        if title is None:
            if len(chosen) < len(table):
                warn_of_table(
                    f"{table.source}: no column is recognised as the subjects' identifier, so only "
                    f"the rows with {self._said} are read; to use the others, call it 'subject'"
                )
            return [[k] for k in chosen]
        labels = list(map(plain, table.cells(title)))
        if not all(labels):
            raise table.fault(title, labels.index(""), "the identifier is missing; fill it in")
        keys = _subject_keys(table, labels, chosen)
        if repeat := _first_repeat(keys, chosen):
            problem = (
                f"subject {labels[repeat[1]]} already has row {table.rows[repeat[0]]} for its "
                f"response, chosen by {self._said}; remove one, or tell them apart by another "
                "column, in --where or table.where"
            )
            raise table.fault(title, repeat[1], problem)
        subjects: dict[Any, list[int]] = {}
        for k, key in enumerate(keys):
            subjects.setdefault(key, []).append(k)
        return [sorted(rows, key=lambda k: not self._endpoint[k]) for rows in subjects.values()]

    def merged(
        self,
        table: Table,
        outcomes: Iterable[str],
        starts: Iterable[str] = (),
        covariates: Iterable[str] = (),
    ) -> Table:
        """The table, or a copy of it with other cells, with one row for each subject.

        The columns in `outcomes` come from the subject's chosen row, and are blank if there is
        none. Those in `starts` come from that row if it has a value. All else comes from the
        subject's first row that has a value, but the `covariates` never from another endpoint's
        measurement, nor from a subject's rows that begin after the baseline visit.
        """
        if not self._subjects:
            return table
        only, rather = set(map(canonical, outcomes)), set(map(canonical, starts))
        baseline = set(map(canonical, covariates))
        chosen = [[k for k in rows if self._chosen[k]] for rows in self._subjects]
        columns, origins = [], dict[str, list[int]]()
        for title, cells in table.columns:
            keys, options = set(map(canonical, spellings(title))), self._subjects
            if keys & rather:
                options = [own + rows for own, rows in zip(chosen, options, strict=True)]
            elif keys & only:
                options = chosen
            elif keys & baseline:
                options, late = self._sources(cells)
                options = [[] if rows and rows[0] in late else rows for rows in options]
            # A word such as NA may be a level, so it is preferred to a blank.
            lack = {cell: labels_a_gap(cell) + (not tidy(cell)) for cell in set(cells)}
            taken = [min(rows, key=lambda k: lack[cells[k]], default=None) for rows in options]
            columns.append((title, [None if k is None else cells[k] for k in taken]))
            pairs = zip(taken, self._subjects, strict=True)
            origin = [table.rows[rows[0] if k is None else k] for k, rows in pairs]
            origins |= dict.fromkeys(keys, origin)
        first_rows = [table.rows[rows[0]] for rows in self._subjects]
        return dataclasses.replace(table, columns=columns, rows=first_rows, origins=origins)

    def _sources(self, cells: Sequence[Any]) -> tuple[list[list[int]], set[int]]:
        """Each subject's rows that may give a covariate, and the first rows that are too late to.

        Any row will do for a column that is the same in all of a subject's rows. Otherwise the
        rows are those of the chosen endpoint. If it changes among these too, a visit is too late
        if it often follows another. A rare screening visit does not make the baseline late.
        """
        value = {cell: _value(cell) for cell in set(cells)}

        def filled(subjects: list[list[int]]) -> list[list[int]]:
            given = ([k for k in rows if value[cells[k]]] for rows in subjects)
            return list(filter(None, given))

        def changes(subjects: list[list[int]]) -> bool:
            return any(len({value[cells[k]] for k in rows}) > 1 for rows in filled(subjects))

        if not changes(self._subjects):
            return self._subjects, set()
        subjects = [[k for k in rows if self._endpoint[k]] for rows in self._subjects]
        if not filled(subjects):  # The column has values only in the other endpoints' rows.
            subjects = [[k for k in rows if not self._endpoint[k]] for rows in self._subjects]
        if not changes(subjects):
            return subjects, set()
        visit, given = self._visit, filled(subjects)
        first = Counter(visit[rows[0]] for rows in given)
        later = Counter(x for rows in given for x in {visit[k] for k in rows} - {visit[rows[0]]})
        starts = {rows[0] for rows in subjects if rows} & {rows[0] for rows in given}
        # The response's own visit needs the least evidence, as it is hardly ever the baseline.
        return subjects, {
            k for k in starts if later[visit[k]] > (0 if self._chosen[k] else first[visit[k]] / 4)
        }

    def warn_of_covariate(self, table: Table, merged: Table, name: str) -> None:
        """Warn of values that were too late to take, and of any that may be another endpoint's."""
        if not self._subjects:
            return
        cells = table.cells(name)
        if late := self._sources(cells)[1]:
            problem = (
                "this column changes between visits, and this subject's first row is not of the "
                f"baseline visit, so the value is read as missing ({len(late)} in all); add the "
                "baseline row, and keep each subject's rows in order of time"
            )
            table.warn(name, min(late), problem)
        unclear = [x for x in self._occasions if not names.OCCASION.occurs_in(x)]
        for index, taken in enumerate(merged.cells(name) if unclear else ()):
            for k in (k for k in self._subjects[index] if self._chosen[k]):
                if _value(taken) and _value(cells[k]) not in ("", _value(taken)):
                    problem = (
                        f"{tidy(taken)} is taken from the subject's first row with a value, though "
                        f"row {table.rows[k]}, with {self._said}, has {tidy(cells[k])}. That is "
                        f"right if the rows are visits. If {unclear[0]!r} tells endpoints apart, "
                        "call it 'endpoint', and the chosen endpoint's own value is taken"
                    )
                    return merged.warn(name, index, problem)

    def warn_of_changes(self, table: Table, name: str) -> None:
        """Warn if a subject's rows differ in this column of arms."""
        cells = table.cells(name)
        for rows in self._subjects:
            given = [k for k in rows if not labels_a_gap(cells[k])]
            for k in (k for k in given if canonical(cells[k]) != canonical(cells[given[0]])):
                problem = (
                    f"this subject has the arm {tidy(cells[given[0]])!r} in row "
                    f"{table.rows[given[0]]}, and the first arm is the one that is used. If they "
                    "are two subjects, give them different identifiers"
                )
                return table.warn(name, k, problem)


def after_the_arm(table: Table, name: str, arm: str) -> Bools:
    """Whether each subject's cell in this column came from a later row than their arm did."""
    allocated = [not labels_a_gap(cell) for cell in table.cells(arm)]
    later: Bools = np.greater(table.rows_of(name), table.rows_of(arm)) & allocated
    return later & [not labels_a_gap(cell) for cell in table.cells(name)]


def _subject_keys(table: Table, labels: Sequence[str], rows: Sequence[int]) -> Sequence[Any]:
    """What tells the subjects apart in these rows, given each row's identifier in `labels`.

    If the identifiers repeat only between sites, as each site may count from 1, the site is added.
    """
    sites = (map(tidy, table.cells(x)) for x in table.distinct_titles if names.SITE.names(x))
    options = [labels, *(list(zip(labels, site, strict=True)) for site in sites)]
    return next((keys for keys in options if not _first_repeat(keys, rows)), labels)


def repeated_subject(
    table: Table, title: str, labels: Sequence[str], strict: bool = False
) -> tuple[int, int] | None:
    """The first two rows that are the same subject's, or None.

    `labels` are the identifiers in the column `title`, with "" for none. One that repeats only
    between sites is no repeat; but if `strict`, two of the sites must also start from the same one.
    Where sites count for themselves, nearly every identifier outside the largest site is a repeat.
    If far fewer are, there is a warning.
    """
    rows = [k for k, label in enumerate(labels) if label]
    keys = _subject_keys(table, labels, rows)
    repeat = _first_repeat(labels, rows)
    if keys is labels:
        return repeat
    starts = {keys[k][1]: labels[k] for k in reversed(rows)}
    if strict and len(set(starts.values())) == len(starts):
        return repeat
    repeats = len(rows) - len({labels[k] for k in rows})
    outside = len(rows) - max(Counter(keys[k][1] for k in rows).values())
    if repeats < max(2, 0.8 * outside) and (repeat := _first_repeat(labels, rows[::-1])):
        problem = (
            f"the identifier {tidy(table.cells(title)[repeat[0]])} is also in row "
            f"{table.rows[repeat[1]]}, at another site (repeats in all: {repeats}). Each site is "
            "taken to number its own subjects, so these count as two; if they are one, remove a row"
        )
        table.warn(title, repeat[0], problem)
    return None


def _first_repeat(keys: Sequence[Any], rows: Iterable[int]) -> tuple[int, int] | None:
    """The first two of these rows that have the same key, or None."""
    first: dict[Any, int] = {}
    return next(((first[keys[k]], k) for k in rows if first.setdefault(keys[k], k) != k), None)


def identifiers(table: Table, used: Iterable[str]) -> list[str] | None:
    """Each subject's identifier, or None if no column is recognised as that. A repeat is refused.

    The column has a name such as USUBJID. Failing that it is the first, with a name such as
    study_id and mostly distinct cells. It is none of the columns that the scenario has `used`.
    """
    taken = set(map(canonical, used))
    titles = [x for x in table.distinct_titles if canonical(x) not in taken]
    named = list(filter(names.SUBJECT.names, titles)) or [
        x
        for x in titles
        if x == table.titles[0] and names.IDENTIFIER.occurs_in(x) and not names.SITE.names(x)
        if len(set(table.cells(x))) > len(table) / 2
    ]
    for title in named:
        labels = list(map(_value, table.cells(title)))
        if repeat := repeated_subject(table, title, labels, strict=True):
            problem = (
                f"subject {tidy(table.cells(title)[repeat[1]])} is already in row "
                f"{table.rows[repeat[0]]}; remove one of the two rows, or correct the identifier. "
                "If the table has a row for each visit, set table.where"
            )
            raise table.fault(title, repeat[1], problem)
    return list(map(tidy, table.cells(named[0]))) if named else None


def _identifier(table: Table, chosen: Sequence[int]) -> str | None:
    """The column that identifies the subjects, or None.

    It has a name such as USUBJID. Failing that, it is the first column or has a name such as
    study_id, and it recurs in the table but never among the `chosen` rows.
    """
    titles = table.distinct_titles
    if named := list(filter(names.SUBJECT.names, titles)):
        # "record_id" may number the rows beside a "patient", so the one that recurs comes first.
        return min(named, key=lambda title: len(set(table.cells(title))) == len(table))
    for title in [*filter(names.IDENTIFIER.occurs_in, titles), *titles[:1]]:
        labels = list(map(tidy, table.cells(title)))
        if all(labels) and len(set(labels)) < len(table) and not _first_repeat(labels, chosen):
            return title
    return None


def _value(cell: Any) -> str:
    """The form in which a subject's cells are compared, which is "" for a gap."""
    return "" if labels_a_gap(cell) else canonical(plain(cell))


def _holds(table: Table, name: str, value: Any, required: bool) -> Bools:
    """Whether each row has this value in the column."""
    cells = table.cells(name)
    distinct = list(dict.fromkeys(cells))
    found = set(matching(value, distinct))
    if required and not found:
        fault = unknown(f"value of {name} in table.where:", value, map(tidy, distinct))
        raise ValueError(f"{table.source}: {fault}")
    return np.array([cell in found for cell in cells], np.bool_)
