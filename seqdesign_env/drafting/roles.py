"""From an export to a table of subjects, with its arms and its response."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqdesign_env.common.text import listed
from seqdesign_env.drafting.arms import find_arms, guess_arms, idle_arms
from seqdesign_env.drafting.choices import Guesses
from seqdesign_env.drafting.columns import Column
from seqdesign_env.drafting.response import ResponseGuess, guess_response
from seqdesign_env.tables.cells import canonical, is_missing, plain, readings, tidy
from seqdesign_env.tables.dates import holds_dates
from seqdesign_env.tables.names import SUBJECT
from seqdesign_env.tables.table import Table
from seqdesign_env.tables.visits import Visits, repeated_subject

_STRAY = "this does not look like a patient; complete or remove the row"


class Roles(NamedTuple):
    """A table's arms and response, and what had to be read as missing to find them."""

    table: Table  # With one row for each subject, and with blanks for the cells below
    factors: dict[str, list[Any]]  # Each treatment column's levels
    response: ResponseGuess
    idle: dict[str, list[Any]]  # By column, the labels that turned out to be no arms
    words: dict[str, list[str]]  # By column, the words among its numbers


def guess_roles(export: Table, guesses: Guesses) -> Roles:
    """Guess the arms and the response."""
    choices = guesses.given
    visits = Visits(export, choices.where)
    table = visits.merged(export, ())
    _refuse_repeats(table, guesses)
    found, why = find_arms(table, guesses)
    about_arms = Guesses(choices, guesses.ask)  # Kept apart, since the responses may change it.
    factors = guess_arms(table, found, why, about_arms)

    others = [x for x in export.distinct_titles if canonical(x) not in map(canonical, found)]
    words = {title: own for title in others if (own := Column(export, title).stray_words)}
    export = export.blanked(words)
    dates = [title for title, cells in export.columns if choices.where and holds_dates(cells)]
    chosen_rows = visits.merged(export, others, dates)  # Any of the others may be the response.
    response = guess_response(chosen_rows, found, guesses)

    idle = {}
    if factors and response.column:
        _refuse_strays(table, [*factors, response.column.name])
        idle = idle_arms(table, found, response.scores, guesses)
    outcomes = [column.name for column in response.columns]
    table = visits.merged(export.blanked(idle), outcomes, covariates=others)
    if idle:
        about_arms = Guesses(choices, guesses.ask)
        factors = guess_arms(table, found, why, about_arms)
    guesses.lines[:0], guesses.doubts[:0] = about_arms.lines, about_arms.doubts
    return Roles(table, factors, response, idle, words)


def missing_values(
    given: Mapping[str, Sequence[Any]], roles: Roles, covariates: Iterable[str], guesses: Guesses
) -> dict[str, list[Any]]:
    """`table.missing`: the `given` codes, and those that were found in the columns in use."""
    response = roles.response
    parts = [column.name for column in response.columns]
    used = set(map(canonical, [*covariates, *parts, response.exposure, response.start]))
    words = {title: own for title, own in roles.words.items() if canonical(title) in used}
    guesses.doubts += [
        f"column {title!r} holds numbers, so any cell with {listed(list(map(repr, own)))} is read "
        "as a missing value (table.missing); if a word stands for a value, put that in its place"
        for title, own in words.items()
    ]
    found = roles.idle | words
    return {key: [*given.get(key, ()), *found.get(key, ())] for key in [*given, *found]}


def _refuse_repeats(table: Table, guesses: Guesses) -> None:
    """Refuse a table that has several rows for each subject, and warn of a rare repeat."""
    for title in filter(SUBJECT.names, table.distinct_titles):
        labels = list(map(plain, table.cells(title)))
        if canonical(title) in map(canonical, guesses.given.covariates) or len(set(labels)) < 3:
            continue
        if repeat := repeated_subject(table, title, labels):
            problem = (
                f"the identifier {labels[repeat[1]]} repeats row {table.rows[repeat[0]]}, so the "
                f"{len(table)} rows hold {len(set(labels))} subjects; choose the row with each "
                "one's response by --where COLUMN=VALUE, or keep one row for each. If it is no "
                "identifier, name it with --covariate"
            )
            fault = table.fault(title, repeat[1], problem)
            if len(set(labels)) < 0.95 * len(labels):
                raise fault
            guesses.doubts.append(str(fault))


def _refuse_strays(table: Table, roles: Sequence[str]) -> None:
    """Refuse a row of notes or sums, while keeping a patient who has no arm and no response.

    A row is no patient if its only filled cell is the first, and no other row has one like it. A
    row with no arm and no response is also none if it lacks the first cell, which every patient
    has, or if it has words where every patient has a number.
    """
    (first, heads), *others = table.columns
    lone = {k for k in range(len(table)) if not any(tidy(cells[k]) for _, cells in others)}
    patterns = {_pattern(cell) for k, cell in enumerate(heads) if k not in lone}
    for k in sorted(lone):
        if len(others) > 1 and _pattern(heads[k]) not in patterns:
            raise table.fault(first, k, _STRAY)
    cells_by_row = zip(*map(table.cells, roles), strict=True)
    bare = [k for k, cells in enumerate(cells_by_row) if not any(map(tidy, cells))]
    for name, cells in table.columns if 0 < len(bare) < len(table) else ():
        usual = set(np.delete(np.array(cells, object), bare))
        numbers, named = all(map(readings, usual)), name == first and all(map(tidy, usual))
        for k in bare:
            words = not (is_missing(cells[k]) or readings(cells[k]))
            if (numbers and words) or (named and not tidy(cells[k])):
                raise table.fault(name, k, _STRAY)


def _pattern(cell: Any) -> str:
    """The cell with each number as 0, so that the identifiers P017 and P018 are alike."""
    return re.sub(r"\d+", "0", tidy(cell))
