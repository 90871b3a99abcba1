"""The text of the scenario file that a table of patients suggests."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign_env.common.fields import MAX_SUBJECTS, factorial_terms
from seqdesign_env.common.text import for_terminal
from seqdesign_env.drafting.arms import guess_ratio
from seqdesign_env.drafting.choices import Choices, Guesses
from seqdesign_env.drafting.covariates import guess_covariates
from seqdesign_env.drafting.lines import (
    CODING,
    PLANNER,
    TRUTH,
    pair,
    placeholder_lines,
    response_lines,
)
from seqdesign_env.drafting.response import ResponseGuess
from seqdesign_env.drafting.roles import guess_roles, missing_values
from seqdesign_env.scenario.variables import Arms
from seqdesign_env.tables.table import Reading, Table, as_table

MAX_COLUMNS = 1000


def draft(path: Path, folder: Path, reading: Reading, choices: Choices, guesses: Guesses) -> str:
    """The text of a scenario file for a table of patients.

    Args:
        path: The table's file.
        folder: Where the scenario will be saved. The table's path is written relative to it.
        reading: What the user has said about how the table is written.
        choices: What the user has said about its columns.
        guesses: Receives each choice that is made, and each doubt.
    """
    roles = guess_roles(_read(path, reading, choices), choices, guesses)
    table, factors, response = roles.table, roles.factors, roles.response
    seen = bool(factors) and all(len(levels) > 1 for levels in factors.values())
    arms = {"treatment": next(iter(factors.values())) if seen else ["control", "treated"]}
    if seen and len(factors) > 1:
        arms = factors
    given = Arms(arms).read(table, "+".join(factors)) if seen else np.zeros(len(table))
    ratio = guess_ratio(given, len(Arms(arms).names), guesses)
    baseline = guess_covariates(table, choices, list(factors), given, response, guesses)
    reading = reading._replace(
        missing=missing_values(reading.missing, roles, baseline.entries, guesses)
    )
    size = np.count_nonzero(~np.isnan(given)) if roles.idle else len(table)
    answered = given[~np.isnan(given + response.scores)]
    fitted = bool(response.column) and len(set(answered)) > 1
    terms = [name for name in baseline.entries if name not in baseline.strata]
    terms += factorial_terms(list(arms))
    lines = [
        "# A trial to simulate. Check each choice: they were guessed from the table.",
        "format = 1",
        f"subjects = {min(size, MAX_SUBJECTS)}  # the planned size of the trial",
        "initial = 0  # subjects allocated together before the rule starts",
        f"{pair('arms', arms if len(arms) > 1 else arms['treatment'])}  # the control first",
        *([f"{pair('ratio', ratio)}  # of the arms' sizes, as in the table"] if ratio else []),
        CODING,
        PLANNER,
        *([f"{pair('terms', terms)}  # the others only stratify"] if baseline.strata else []),
        '\n[covariates]  # A number that is only a code should be "categorical", with its levels.',
        *(pair(name, entry) for name, entry in baseline.entries.items()),
        *(f"# {' '.join(for_terminal(note).split())}" for note in baseline.left_out),
        *response_lines(response, fitted),
        "\n[table]  # How the cohort, and any table of enrolled subjects, is laid out.",
        *(pair(*item) for item in _layout(reading, choices.where, list(factors), response).items()),
        "\n[cohort]",
        pair("file", _relative(path, folder)),
        'order = "resample"  # or "shuffle", or "replay" for the order of the file',
        TRUTH,
    ]
    if fitted:
        lines.append("fit = true  # the coefficients that fit the cohort's own outcomes")
    else:
        lines += placeholder_lines(arms, response)
        lacking = "no response" if seen else "no column with two or more arms"
        lacking += " on two or more arms" if seen and response.column else ""
        guesses.doubts.append(
            f"{lacking} was found, so the effect is a made-up placeholder, and no power or sample "
            f"size means anything yet; give {'--response' if seen else '--treatment'}, or put the "
            "effect that you expect in truth.coefficients"
        )
    return "\n".join(lines) + "\n"


def _read(path: Path, reading: Reading, choices: Choices) -> Table:
    """The table in the file, which must have subjects, and not too many columns to guess from."""
    named = filter(None, [*choices.treatments, choices.response, *choices.covariates])
    table = as_table(path, "", reading, [*named, *choices.where])
    if not len(table):
        raise ValueError(f"{table.source} has no subjects; add a row for each")
    if len(choices.covariates or table.columns) > MAX_COLUMNS:
        raise ValueError(
            f"{table.source} has {len(table.columns):,} columns, past the limit of "
            f"{MAX_COLUMNS:,} to guess from; name the covariates with --covariate"
        )
    for name in reading.missing.keys() - {"*"}:
        table.cells(name)
    return table


def _layout(
    reading: Reading, where: Mapping[str, Any], factors: Sequence[str], response: ResponseGuess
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
        "where": where,
        **reading._asdict(),
        "missing": missing["*"] if missing.keys() == {"*"} else missing,
    }
    return {key: value for key, value in layout.items() if value}


def _relative(path: Path, folder: Path) -> str:
    """The path from the folder, or the whole path if there is no relative one."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On Windows, they are on different drives.
        return path.resolve().as_posix()
