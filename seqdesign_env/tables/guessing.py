"""Guesses a scenario from a table of patients."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from seqdesign_env.common.fields import MAX_ARMS, MAX_SUBJECTS
from seqdesign_env.common.text import for_terminal
from seqdesign_env.tables.cells import canonical, is_missing, readings, tidy, yes_or_no
from seqdesign_env.tables.table import Reading, Table, as_table

MAX_LEVELS = 30
MAX_COLUMNS = 1000
_TREATMENT = ("treatment", "arm", "rx", "trt", "allocation", "group")
_RESPONSE = ("response", "outcome", "y", "event", "result")
_IDENTIFIER = re.compile(r"(^|[\W_])(id|no|number|rownames?)$|^(patient|subject|index|row)(id)?$")
_CONTROL = re.compile(r"placebo|control|standard|usual|sham")


def draft(
    path: Path,
    folder: Path,
    layout: Reading,
    treatment: str | None,
    response: str | None,
    covariates: Sequence[str],
) -> tuple[str, list[str]]:
    """The text of a scenario file in `folder`, and notes on each choice made."""
    table = as_table(path, "", layout, filter(None, [treatment, response, *covariates]))
    if not len(table):
        raise ValueError(f"{table.source} has no subjects; add a row for each")
    if len(covariates or table.columns) > MAX_COLUMNS:
        raise ValueError(
            f"{table.source} has {len(table.columns):,} columns, past the limit of "
            f"{MAX_COLUMNS:,} to guess from; name the covariates with --covariate"
        )
    treatment = treatment or next(filter(table.has, _TREATMENT), None)
    response = response or next(filter(table.has, _RESPONSE), None)
    notes = [
        f"{role}: column {name!r}"
        if name
        else f"no {role} column was recognised; name it with --{role}"
        for role, name in (("treatment", treatment), ("response", response))
    ]
    if treatment and response:
        _refuse_strays(table, treatment, response)
    arms = _levels(table, treatment) if treatment else []
    if len(arms) > MAX_ARMS:
        raise ValueError(
            f"column {treatment!r} has {len(arms)} values; name the arms' column with --treatment"
        )
    fitted = bool(response and len(arms) > 1)
    arms = (
        sorted(arms, key=lambda arm: not _CONTROL.search(canonical(arm)))
        if len(arms) > 1
        else ["control", "treated"]
    )

    entries = []
    for name in covariates or [title for title, _ in table.columns]:
        if canonical(name) not in (canonical(treatment), canonical(response)):
            try:
                entries.append(_inline(name, _covariate(table, name, bool(covariates))))
            except ValueError as reason:
                if covariates:
                    raise
                notes.append(f"column {name!r} is left out: {reason}")
                entries.append(f"# {for_terminal(notes[-1])}")

    family, outcomes = _response(table, response)
    reading = {"treatment": treatment, "response": response, "outcomes": outcomes}
    reading |= layout._asdict()
    effect = "treatment" if len(arms) == 2 else f"treatment[{arms[-1]}]"
    lines = [
        "# A trial to simulate. Check each choice: they were guessed from the table.",
        "format = 1",
        f"subjects = {min(len(table), MAX_SUBJECTS)}  # the planned size of the trial",
        "initial = 0  # subjects allocated together before the rule starts",
        f"arms = {_toml(arms)}  # the first is the control",
        '\n[covariates]  # A number that is only a code should be "categorical", with its levels.',
        *entries,
        "\n[response]",
        f'family = "{family}"',
        f"good = 0  # 0 if {_toml((outcomes or [0])[0])} is the good outcome, otherwise 1"
        if family == "logistic"
        else 'good = "low"  # or "high"',
        "\n[table]  # How the cohort, and any table of enrolled subjects, is laid out.",
        *(f"{key} = {_toml(value)}" for key, value in reading.items() if value is not None),
        "\n[cohort]",
        f"file = {_toml(_relative(path, folder))}",
        'order = "resample"  # or "shuffle", or "replay" for the order of the file',
        "\n[truth]  # Only simulations use this. No planner sees it.",
        "fit = true  # the coefficients that fit the cohort's own outcomes"
        if fitted
        else f"coefficients = {{ {_toml(effect)} = 0.5 }}  # put in the effect you expect",
    ]
    return "\n".join(lines) + "\n", notes


def _toml(value: Any) -> str:
    return str(tomlkit.item(value).as_string())


def _inline(key: str, values: Mapping[str, Any]) -> str:
    table = tomlkit.inline_table()
    table.update(values)
    return tomlkit.dumps({key: table}).strip()


def _refuse_strays(table: Table, treatment: str, response: str) -> None:
    """A row of totals or units has no arm or response, and would spoil the columns' types."""
    pairs = zip(table.cells(treatment), table.cells(response), strict=True)
    bare = {k for k, (arm, y) in enumerate(pairs) if not tidy(arm) and not tidy(y)}
    for name, cells in table.columns if 0 < len(bare) < len(table) else ():
        others = {cell for k, cell in enumerate(cells) if k not in bare}
        for fits in (tidy, readings):
            misfits = [k for k in sorted(bare) if not fits(cells[k])]
            if (
                misfits
                and all(map(fits, others))
                and canonical(name) not in map(canonical, (treatment, response))
            ):
                raise table.fault(
                    name,
                    misfits[0],
                    "this does not look like a patient; complete or remove the row",
                )


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # Another drive
        return path.resolve().as_posix()


def _numeric(table: Table, name: str) -> bool:
    """Whether the column is meant to hold numbers, though a cell may be mistyped."""
    cells = Counter(cell for cell in table.cells(name) if not is_missing(cell))
    numbers = sum(count for cell, count in cells.items() if readings(cell))
    return numbers == cells.total() or (numbers > 0.8 * cells.total() and len(cells) > 4)


def _levels(table: Table, name: str, missing_words: bool = False) -> list[Any]:
    """The distinct values, in order, each in its commonest spelling."""
    if _numeric(table, name) and (missing_words or any(map(readings, table.cells(name)))):
        values = np.unique(table.numbers(name, missing=True))
        return [int(x) if x.is_integer() else x for x in values[~np.isnan(values)].tolist()]
    counts = Counter(map(tidy, table.cells(name)))
    labels = [x for x, _ in counts.most_common() if x and not (missing_words and is_missing(x))]
    key = yes_or_no if {yes_or_no(label) for label in labels} == {0, 1} else canonical
    spelling: dict[Any, str] = {key(label): label for label in reversed(labels)}
    return [spelling[item] for item in sorted(spelling)]


def _covariate(table: Table, name: str, asked_for: bool) -> dict[str, Any]:
    levels = _levels(table, name)
    if len(levels) < 2:
        raise ValueError(f"{name!r} has fewer than two values")
    if not asked_for and _IDENTIFIER.search(canonical(name)) and len(levels) > 0.9 * len(table):
        raise ValueError("it looks like an identifier")
    if len(levels) > 2 and not isinstance(levels[0], str):
        table.numbers(name)
        return {"type": "continuous"}
    if len(levels) > MAX_LEVELS or (not asked_for and len(levels) == len(table) > 2):
        raise ValueError(f"{name!r} has {len(levels)} different labels, too many for a category")
    table.codes(name, levels)
    return {"type": "binary" if len(levels) == 2 else "categorical", "levels": levels}


def _response(table: Table, name: str | None) -> tuple[str, list[Any] | None]:
    """The family and, for a binary response, how the table spells 0 and 1."""
    if name is None:
        return "logistic", None
    levels = [
        level for level in _levels(table, name, missing_words=True) if canonical(level) != "lost"
    ]
    if all(yes_or_no(level) is not None for level in levels):
        return "logistic", None
    if len(levels) == 2:
        return "logistic", levels
    if not all(map(readings, levels)):
        raise ValueError(
            f"column {name!r} has the values {levels[:8]}; a response needs two labels, or numbers"
        )
    return "normal", None
