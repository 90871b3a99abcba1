"""Which columns are baseline covariates, and of which type."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from seqdesign_env.common.fields import MAX_LEVELS
from seqdesign_env.drafting import leaks, names
from seqdesign_env.drafting.choices import Guesses
from seqdesign_env.drafting.columns import Column
from seqdesign_env.drafting.response import Response
from seqdesign_env.tables.cells import OWN_LEVEL, canonical, tidy
from seqdesign_env.tables.table import Table

_MOST_IN_A_TERM = 30


class Baseline(NamedTuple):
    """The covariates' entries; those of them that only stratify; and notes on the other columns."""

    entries: dict[str, dict[str, Any]]
    strata: list[str]
    left_out: list[str]


def guess_covariates(
    table: Table, asked: Sequence[str], arms: Sequence[str], response: Response, guesses: Guesses
) -> Baseline:
    """The columns that were `asked` for, or else all that look like baseline covariates."""
    outcomes = [column for column in (response.column, response.event) if column]
    parts = [canonical(name) for name in (*arms, *(column.name for column in outcomes))]
    titles = [
        x for x in asked or [title for title, _ in table.columns] if canonical(x) not in parts
    ]
    factors = [Column(table, name, words_missing=True) for name in arms]
    kept: dict[str, tuple[Column, dict[str, Any]]] = {}
    reasons = {}
    for title in titles:
        column = Column(table, title)
        table.cells(title)  # Refuses a formula with no result.
        try:
            entry = _entry(column, bool(asked))
            reason = _against(column, "levels" in entry, factors, outcomes)
        except ValueError as fault:
            if asked:
                raise
            reason = str(fault)
        if reason and not asked:
            reasons[title] = reason
            continue
        if reason:
            guesses.doubts.append(f"column {title!r} is kept as you said, though {reason}")
        kept[title] = column, entry
    if response.column and not asked:
        for title in _parts_of(response.column, [column for column, _ in kept.values()]):
            reasons[title] = "with other columns, it gives away the response"
            del kept[title]

    most = min(_MOST_IN_A_TERM, max(6, len(table) // 5))
    strata = [title for title, (_, entry) in kept.items() if len(entry.get("levels", ())) > most]
    for title, (column, entry) in kept.items():
        guesses.doubts += column.odd_codes()
        if mistake := column.typo():
            guesses.doubts.append(str(mistake))
        guesses.lines.append(f"column {title!r} is a covariate: {_describe(column, entry, strata)}")
    left_out = [f"column {title!r} is left out: {reason}" for title, reason in reasons.items()]
    guesses.lines += left_out
    if titles and not asked:
        guesses.lines.append(
            "Every covariate must be known before the allocation. To choose them, name each with "
            "--covariate."
        )
    return Baseline({title: entry for title, (_, entry) in kept.items()}, strata, left_out)


def refuse_repeats(table: Table, asked: Sequence[str], guesses: Guesses) -> None:
    """Refuse several rows for a subject, or doubt a rare repeat. Each site may count from 1."""
    titles = [title for title, _ in table.columns]
    sites = [table.cells(title) for title in titles if names.SITE.names(title)]
    for title in filter(names.SUBJECT.names, titles):
        labels = list(map(tidy, table.cells(title)))
        if canonical(title) in map(canonical, asked) or len(set(labels)) < 3:
            continue
        repeats = [_first_repeat(labels, within) for within in ([""] * len(labels), *sites)]
        if repeats[0] and all(repeats):
            first, again = repeats[0]
            fault = table.fault(
                title,
                again,
                f"the identifier {labels[again]} repeats row {table.rows[first]}, so the "
                f"{len(table)} rows hold {len(set(labels))} subjects; keep one row for each, such "
                "as the last visit. If it is no identifier, name it with --covariate",
            )
            if len(set(labels)) < 0.95 * len(labels):
                raise fault
            guesses.doubts.append(str(fault))


def _first_repeat(labels: Sequence[str], within: Sequence[Any]) -> tuple[int, int] | None:
    seen: dict[tuple[str, Any], int] = {}
    for index, key in enumerate(zip(labels, within, strict=True)):
        if key[0] and seen.setdefault(key, index) != index:
            return seen[key], index
    return None


def _entry(column: Column, asked: bool) -> dict[str, Any]:
    name, levels, size = column.name, column.levels, len(column.table)
    if len(levels) < 2:
        raise ValueError(f"{name!r} has fewer than two values")
    if not asked and _identifies(column):
        raise ValueError("it looks like an identifier or a row number")
    if not asked and column.gaps > size / 2:
        raise ValueError(f"{column.gaps} of its {size} values are missing")
    coded = names.SITE.names(name) and (column.whole or not column.numeric)
    if column.numeric and len(levels) > 2 and not (coded and len(levels) < MAX_LEVELS):
        return {"type": "continuous"}
    many = len(levels) > _MOST_IN_A_TERM or len(levels) == size > 2
    if len(levels) + bool(column.gaps) > MAX_LEVELS or (many and not (asked or coded)):
        raise ValueError(
            f"{name!r} has {len(levels)} different labels; a category may have up to "
            f"{MAX_LEVELS:,}, and past {_MOST_IN_A_TERM} it must be named with --covariate"
        )
    if column.gaps and OWN_LEVEL not in levels:
        levels = [*levels, OWN_LEVEL]
    binary = len(levels) == 2 and not (coded and column.numeric)
    return {"type": "binary" if binary else "categorical", "levels": levels}


def _identifies(column: Column) -> bool:
    name, size = column.name, len(column.table)
    if names.SUBJECT.names(name) and len(column.levels) > 2:
        return True
    if len(column.levels) <= 0.9 * size or (column.numeric and not column.whole):
        return False
    if names.IDENTIFIER.occurs_in(name):
        return True
    if not column.whole or size < 5 or names.BASELINE.occurs_in(name):
        return False
    consecutive = column.levels[-1] - column.levels[0] == size - 1 == len(column.levels) - 1
    return consecutive or bool(np.all(np.diff(column.values) > 0))


def _against(
    column: Column, labels: bool, factors: Sequence[Column], outcomes: Sequence[Column]
) -> str | None:
    """Why it is no baseline covariate, if it seems not to be."""
    reasons = [leaks.about_the_arms(column, factor.values, labels) for factor in factors]
    if not names.BASELINE.occurs_in(column.name):
        reasons += [leaks.about_the_response(column, x.values, labels) for x in outcomes]
        if names.LATER.occurs_in(column.name) or names.words(column.name) in ("time", "event"):
            reasons.append("its name says that it was measured after the allocation")
        timed = outcomes[1:] and column.numeric and names.TIME.occurs_in(column.name)
        if timed and leaks.within_follow_up(column, outcomes[0].values):
            reasons.append("it holds times within the follow-up")
    return next(filter(None, reasons), None)


def _parts_of(response: Column, columns: Sequence[Column]) -> list[str]:
    """The columns without which the others no longer add up to the response."""
    numbers = [x for x in columns if x.numeric and x.gaps < len(x.table) / 10]
    if not leaks.determines(numbers, response.values):
        return []
    suspects = sorted(numbers, key=lambda x: not names.BASELINE.occurs_in(x.name))[::-1]
    found: list[str] = []
    for column in suspects:
        numbers.remove(column)
        found.append(column.name)
        if not leaks.determines(numbers, response.values):
            break
    kept = [x for x in suspects if x.name in found[:-1]]
    for column in kept:  # Put back those that played no part.
        if not leaks.determines([*numbers, column], response.values):
            numbers.append(column)
            found.remove(column.name)
    return found


def _describe(column: Column, entry: dict[str, Any], strata: Sequence[str]) -> str:
    levels = entry.get("levels")
    text = f"continuous, from {column.levels[0]} to {column.levels[-1]}"
    if levels:
        text = ", ".join(map(str, levels)) if len(levels) <= 4 else f"{len(levels)} levels"
        text = f"{entry['type']} ({text})"
    if column.name in strata:
        text += "; rules may stratify by it, but it has too many levels for a model term"
    if column.gaps:
        rule = "a level of their own" if levels else "the mean"
        text += f"; {column.gaps} missing, filled with {rule}"
    return text + column.about_na()
