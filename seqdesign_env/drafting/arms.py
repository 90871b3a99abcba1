"""Which columns hold the arms, which arm is the control, and the ratio of the arms."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc

from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.fields import MAX_ARMS
from seqdesign_env.drafting import names
from seqdesign_env.drafting.choices import GIVEN, Guesses, pick
from seqdesign_env.drafting.columns import Column, categorical
from seqdesign_env.tables.cells import canonical, same, yes_or_no
from seqdesign_env.tables.names import words
from seqdesign_env.tables.table import Table

_FEW = 8  # The most arms that a column is guessed to hold
_RARE = 10  # An arm so many times smaller than another is more likely a mistake than a plan.


def guess_arms(
    table: Table, found: Sequence[str], why: str, guesses: Guesses
) -> dict[str, list[Any]]:
    """The levels, the control first, of each column that `find_arms` has `found`, and said `why`.

    Several columns make a factorial.
    """
    if not found:
        guesses.lines.append("no treatment column was recognised; name it with --treatment")
    columns = [categorical(table, name) for name in found]
    if math.prod(len(column.levels) for column in columns) > MAX_ARMS:
        raise ValueError(
            f"column {found[0]!r} has {len(columns[0].levels)} values; name the arms' column with "
            "--treatment"
        )
    controls = _given_controls(guesses.given.controls, columns)
    factors = {}
    for column in columns:
        column.refuse_mistypings()
        guesses.doubts += column.doubts()
        part = "a factor of the treatment" if found[1:] else "the treatment"
        gaps = f"; {column.gaps} missing" if column.gaps else ""
        guesses.lines.append(f"column {column.name!r} is {part}: {why}{gaps}{column.how_read()}")
        levels = column.levels
        sizes = np.unique(column.values, return_counts=True)[1][: len(levels)]
        if len(levels) > 2 and sizes.min() * _RARE <= sizes.max():
            guesses.doubts.append(
                f"arm {levels[sizes.argmin()]!r} has only {sizes.min()} of the {len(table)} rows; "
                "if it is a mistake, correct it, or declare it with --missing"
            )
        if len(levels) > 1:
            control, reason = controls.get(column.name) or _control(column, guesses)
            levels = [control, *(level for level in levels if level != control)]
            others = ", ".join(map(repr, levels[1:]))
            guesses.lines.append(f"  the control is {control!r}, against {others}: {reason}")
        factors[column.name] = levels
    return factors


def idle_arms(
    table: Table, factors: Sequence[str], responses: Floats, guesses: Guesses
) -> dict[str, list[Any]]:
    """By column, the labels that are no arms, since no subject who has one has a response.

    A column keeps all its labels unless two or more have responses.
    """
    idle = {}
    for column in (categorical(table, name) for name in factors):
        labels = [x for x in column.levels if np.isnan(responses[column.has(x)]).all()]
        if labels and len(column.levels) - len(labels) > 1:
            idle[column.name] = labels
            guesses.doubts += [
                f"none of the {column.has(label).sum()} rows with {label!r} in {column.name!r} has "
                "a response, so it is taken to mean no arm, as after a failed screening. If it is "
                "an arm, move it from table.missing to arms, and give its effect in "
                "truth.coefficients"
                for label in labels
            ]
    return idle


def guess_ratio(arms: Floats, count: int, guesses: Guesses) -> list[int] | None:
    """The simplest ratio that fits the arms' sizes, or None unless they are plainly unequal.

    `arms` holds each row's index among the `count` arms, or NaN.
    """
    sizes = np.bincount(arms[~np.isnan(arms)].astype(int), minlength=count)
    if sizes.min() * _RARE <= sizes.max():
        return None

    def misfit(parts: Floats) -> float:
        """Pearson's χ², with n capped: a large trial's exclusions would fail every ratio."""
        shares = parts / parts.sum()
        return float(min(sizes.sum(), 500) * np.sum((sizes / sizes.sum() - shares) ** 2 / shares))

    if chdtrc(count - 1, misfit(np.ones(count))) > 0.01:
        return None
    candidates = [np.rint(smallest * sizes / sizes.min()) for smallest in range(1, 5)]
    ratio = min(candidates, key=lambda parts: misfit(parts) + 3 * parts.min()).astype(int).tolist()
    guesses.doubts.append(
        f"the arms have {', '.join(map(str, sizes))} subjects, so the planned ratio is taken to be "
        f"{':'.join(map(str, ratio))}; for equal arms, remove `ratio` from the scenario"
    )
    return list(ratio)


def find_arms(table: Table, guesses: Guesses) -> tuple[list[str], str]:
    """The columns that seem to hold the arms, if any, and the reason."""
    given = guesses.given
    if given.treatments:
        return list(given.treatments), GIVEN
    titles = given.candidates(table, given.response, *given.covariates)
    usual = [x for name in names.USUAL_ARMS for x in titles if canonical(x) == name]
    if usual and canonical(usual[0]) != "group":  # A "group" may be an age group.
        return usual[:1], "by its name"
    columns = [categorical(table, title) for title in titles]
    few = [x for x in columns if x.has_levels(2, _FEW) and x.gaps < len(table) / 2]
    fresh = [column for column in few if not names.BASELINE.occurs_in(column.name)]
    allocated = [column for column in fresh if names.ALLOCATED.occurs_in(column.name)]
    if usual and not allocated:
        return usual[:1], "by its name"
    allocated = [column for column in allocated if not names.LATER.occurs_in(column.name)]
    if 1 < len(allocated) <= 3 and _crossed(allocated):
        return [column.name for column in allocated], "by the names, and as they are crossed"
    labelled = [x for x in fresh if any(map(names.CONTROL.names, set(x.levels) - {"None", "none"}))]
    named = [column for column in fresh if names.ARM.names(column.name)]
    likely = [column.name for column in allocated or labelled or named]
    if len(likely) == 1:
        by_label = labelled and not allocated
        return likely, "one of its labels is a control's" if by_label else "by its name"
    others = [column.name for column in few]
    name = guesses.column("which column holds the arms", "--treatment", likely, others)
    return [name] if name else [], GIVEN


def _crossed(columns: Sequence[Column]) -> bool:
    """Whether every combination of their levels occurs about equally often, as in a factorial."""
    values = np.column_stack([column.values for column in columns])
    values = values[~np.isnan(values).any(axis=1)]
    _, counts = np.unique(values, axis=0, return_counts=True)
    complete = len(counts) == math.prod(len(column.levels) for column in columns)
    return complete and bool(counts.min() >= counts.max() / 3)


def _given_controls(given: Sequence[str], columns: Sequence[Column]) -> Mapping[str, Any]:
    """By column, the control that --control names. A value goes to the first column that has it."""
    controls = {}
    for value in given:
        free = [column for column in columns if column.name not in controls]
        if not free:
            raise ValueError(
                f"--control {value} has no column of arms to go with; give --treatment"
            )
        column = next((x for x in free if any(same(value, level) for level in x.levels)), free[0])
        controls[column.name] = pick("--control", value, column.levels), GIVEN
    return controls


def _control(column: Column, guesses: Guesses) -> tuple[Any, str]:
    """The level that seems to be the control, and the reason. The surest signs are tried first."""
    levels = column.levels
    for test in (
        names.CONTROL.names,
        lambda label: yes_or_no(label) == 0 and column.answers,
        lambda label: names.CONTROL.occurs_in(label) or names.NEGATED.occurs_in(label),
        lambda label: words(label) in ("0", "0 mg"),
    ):
        found = list(filter(test, levels))
        if len(found) == 1:
            return found[0], "by its label (--control)"
    initials = [x for x in levels if canonical(x) in list("pn" if levels[2:] else "pnc")]
    doubt = f"which arm in {column.name!r} is the control"
    return guesses.settle(doubt, "--control", levels, [*found, *initials, *levels][0])
