"""The text of the scenario file that a table of patients suggests."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from seqdesign_env.common.fields import MAX_SUBJECTS, factorial_terms
from seqdesign_env.common.text import for_terminal
from seqdesign_env.drafting.arms import guess_arms, guess_ratio
from seqdesign_env.drafting.choices import Choices, Guesses
from seqdesign_env.drafting.covariates import guess_covariates, refuse_repeats
from seqdesign_env.drafting.response import Response, guess_response
from seqdesign_env.model.families.base import Holds
from seqdesign_env.scenario.variables import Arms
from seqdesign_env.tables.cells import is_missing, readings, tidy
from seqdesign_env.tables.table import Reading, Table, as_table

MAX_COLUMNS = 1000
_STRAY = "this does not look like a patient; complete or remove the row"


def draft(path: Path, folder: Path, reading: Reading, choices: Choices, guesses: Guesses) -> str:
    """The text of a scenario file for a table of patients.

    Args:
        path: The table's file.
        folder: Where the scenario will be saved. The table's path is written relative to it.
        reading: What the user has said about how the table is written.
        choices: What the user has said about its columns.
        guesses: Receives each choice that is made, and each doubt.
    """
    named = filter(None, [*choices.treatments, choices.response, *choices.covariates])
    table = as_table(path, "", reading, named)
    if not len(table):
        raise ValueError(f"{table.source} has no subjects; add a row for each")
    if len(choices.covariates or table.columns) > MAX_COLUMNS:
        raise ValueError(
            f"{table.source} has {len(table.columns):,} columns, past the limit of "
            f"{MAX_COLUMNS:,} to guess from; name the covariates with --covariate"
        )
    for name in reading.missing.keys() - {"*"}:
        table.cells(name)
    refuse_repeats(table, choices.covariates, guesses)
    factors = guess_arms(table, choices, guesses)
    response = guess_response(table, choices, list(factors), guesses)
    if factors and response.column:
        _refuse_strays(table, [*factors, response.column.name])

    seen = bool(factors) and all(len(levels) > 1 for levels in factors.values())
    arms = {"treatment": next(iter(factors.values())) if seen else ["control", "treated"]}
    if seen and len(factors) > 1:
        arms = factors
    given = Arms(arms).read(table, "+".join(factors)) if seen else np.zeros(len(table))
    ratio = guess_ratio(given, len(Arms(arms).names), guesses)
    baseline = guess_covariates(table, choices, list(factors), given, response, guesses)
    terms = [name for name in baseline.entries if name not in baseline.strata]
    terms += factorial_terms(list(arms))
    lines = [
        "# A trial to simulate. Check each choice: they were guessed from the table.",
        "format = 1",
        f"subjects = {min(len(table), MAX_SUBJECTS)}  # the planned size of the trial",
        "initial = 0  # subjects allocated together before the rule starts",
        f"{_pair('arms', arms if len(arms) > 1 else arms['treatment'])}  # the control first",
        *([f"{_pair('ratio', ratio)}  # of the arms' sizes, as in the table"] if ratio else []),
        'coding = "indicator"  # an arm\'s coefficient is its whole difference from the control',
        *([f"{_pair('terms', terms)}  # the others only stratify"] if baseline.strata else []),
        '\n[covariates]  # A number that is only a code should be "categorical", with its levels.',
        *(_pair(name, entry) for name, entry in baseline.entries.items()),
        *(f"# {' '.join(for_terminal(note).split())}" for note in baseline.left_out),
        "\n[response]",
        *_response_lines(response, seen),
        "\n[table]  # How the cohort, and any table of enrolled subjects, is laid out.",
        *(_pair(*item) for item in _layout(table, reading, list(factors), response).items()),
        "\n[cohort]",
        _pair("file", _relative(path, folder)),
        'order = "resample"  # or "shuffle", or "replay" for the order of the file',
        "\n[truth]  # Only simulations use this. No planner sees it.",
    ]
    if seen and response.column:
        lines.append("fit = true  # the coefficients that fit the cohort's own outcomes")
    else:
        name, levels = next(iter(arms.items()))
        term = name if len(levels) == 2 else f"{name}[{levels[-1]}]"
        starter = {term: 0.5 if response.good in (1, "high") else -0.5}  # The last arm is better.
        lines += [
            f"{_pair('coefficients', starter)}  # made up: put in the effect that you expect",
            "# Results call the effect a placeholder for as long as it equals this:",
            _pair("placeholder", starter),
        ]
        lacking = "no response" if seen else "no column with two or more arms"
        guesses.doubts.append(
            f"{lacking} was found, so the effect is a made-up placeholder, and no power or sample "
            f"size means anything yet; give {'--response' if seen else '--treatment'}, or put the "
            "effect that you expect in truth.coefficients"
        )
    return "\n".join(lines) + "\n"


def _pair(key: str, value: Any) -> str:
    """One line of TOML."""
    if isinstance(value, Mapping):
        inline = tomlkit.inline_table()
        inline.update(value)
        value = inline
    return tomlkit.dumps({key: value}).strip()


def _response_lines(response: Response, arms_seen: bool) -> list[str]:
    """The lines of [response], and of any [analysis] that the family calls for."""
    other = {
        Holds.BINARY: f"0 if {(response.outcomes or [0])[0]!r} is the good outcome, otherwise 1",
        Holds.TIMES: "0 if it is good to have no event, otherwise 1",
    }.get(response.family.holds, '"low" or "high"')
    lines = [_pair("family", response.family.name), f"{_pair('good', response.good)}  # {other}"]
    if response.exposure:
        lines.append(f"{_pair('exposure', response.exposure)}  # the time that each count covers")
    if not (arms_seen and response.column):
        starter = response.family.starter.items()
        lines += [f"{_pair(key, value)}  # {comment}" for key, (value, comment) in starter]
    if "dispersion" in response.family.keys:
        lines += [
            "\n[analysis]",
            "estimate_dispersion = true  # a negative binomial fit of the counts",
        ]
    return lines


def _layout(
    table: Table, reading: Reading, factors: Sequence[str], response: Response
) -> dict[str, Any]:
    """The keys of [table] that have something to say."""
    treatment = "+".join(factors)  # A factorial's table need not have this column.
    missing = reading.missing
    layout = {
        "treatment": treatment,
        "response": response.column and response.column.name,
        "event": response.event and response.event.name,
        "start": response.start,
        "outcomes": response.outcomes,
        "censored": response.censored,
        **reading._asdict(),
        "missing": missing["*"] if missing.keys() == {"*"} else missing,
    }
    return {key: value for key, value in layout.items() if value}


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


def _relative(path: Path, folder: Path) -> str:
    """The path from the folder, or the whole path if there is no relative one."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On Windows, they are on different drives.
        return path.resolve().as_posix()
