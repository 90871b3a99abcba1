"""The text of the scenario file that a table of patients suggests."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit

from seqdesign_env.common.fields import MAX_SUBJECTS, factorial_terms
from seqdesign_env.common.text import for_terminal
from seqdesign_env.drafting.arms import guess_arms
from seqdesign_env.drafting.choices import Choices, Guesses
from seqdesign_env.drafting.covariates import guess_covariates, refuse_repeats
from seqdesign_env.drafting.response import Response, guess_response
from seqdesign_env.model.families.base import Holds
from seqdesign_env.tables.cells import canonical, readings, tidy
from seqdesign_env.tables.table import Reading, Table, as_table

MAX_COLUMNS = 1000
_STRAY = "this does not look like a patient; complete or remove the row"


def draft(path: Path, folder: Path, reading: Reading, choices: Choices, guesses: Guesses) -> str:
    """For a file in `folder`. Each choice that is made goes into `guesses`."""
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
    baseline = guess_covariates(table, choices.covariates, list(factors), response, guesses)

    seen = bool(factors) and all(len(levels) > 1 for levels in factors.values())
    arms = {"treatment": next(iter(factors.values())) if seen else ["control", "treated"]}
    if seen and len(factors) > 1:
        arms = factors
    terms = [name for name in baseline.entries if name not in baseline.strata]
    terms += factorial_terms(list(arms))
    lines = [
        "# A trial to simulate. Check each choice: they were guessed from the table.",
        "format = 1",
        f"subjects = {min(len(table), MAX_SUBJECTS)}  # the planned size of the trial",
        "initial = 0  # subjects allocated together before the rule starts",
        f"{_pair('arms', arms if len(arms) > 1 else arms['treatment'])}  # the control first",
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
        "fit = true  # the coefficients that fit the cohort's own outcomes"
        if seen and response.column
        else f"{_pair('coefficients', _starter(arms))}  # put in the effect you expect",
    ]
    return "\n".join(lines) + "\n"


def _pair(key: str, value: Any) -> str:
    if isinstance(value, Mapping):
        inline = tomlkit.inline_table()
        inline.update(value)
        value = inline
    return tomlkit.dumps({key: value}).strip()


def _starter(arms: Mapping[str, Sequence[Any]]) -> dict[str, float]:
    name, levels = next(iter(arms.items()))
    return {name if len(levels) == 2 else f"{name}[{levels[-1]}]": 0.5}


def _response_lines(response: Response, arms_seen: bool) -> list[str]:
    other = {
        Holds.BINARY: f"0 if {(response.outcomes or [0])[0]!r} is the good outcome, otherwise 1",
        Holds.TIMES: "0 if it is good to have no event, otherwise 1",
    }.get(response.family.holds, '"low" or "high"')
    lines = [_pair("family", response.family.name), f"{_pair('good', response.good)}  # {other}"]
    if not (arms_seen and response.column):
        starter = response.family.starter.items()
        lines += [f"{_pair(key, value)}  # {comment}" for key, (value, comment) in starter]
    return lines


def _layout(
    table: Table, reading: Reading, factors: Sequence[str], response: Response
) -> dict[str, Any]:
    treatment = "+".join(factors)  # A factorial's table need not have this column.
    missing = reading.missing
    layout = {
        "treatment": treatment,
        "response": response.column and response.column.name,
        "event": response.event and response.event.name,
        "outcomes": response.outcomes,
        "censored": response.censored,
        **reading._asdict(),
        "missing": missing["*"] if missing.keys() == {"*"} else missing,
    }
    return {key: value for key, value in layout.items() if value}


def _refuse_strays(table: Table, roles: Sequence[str]) -> None:
    """A row of notes or sums has no arm or response, and lacks what every patient has."""
    if len(table.columns) > 2:
        for k in range(len(table)):
            if not any(tidy(cells[k]) for _, cells in table.columns[1:]):
                raise table.fault(table.columns[0][0], k, _STRAY)
    cells_by_row = zip(*map(table.cells, roles), strict=True)
    bare = {k for k, cells in enumerate(cells_by_row) if not any(map(tidy, cells))}
    if not 0 < len(bare) < len(table):
        return
    for name, cells in table.columns:
        if canonical(name) in map(canonical, roles):
            continue
        others = {cell for k, cell in enumerate(cells) if k not in bare}
        for fits in (tidy, readings):  # Every patient has a value; or has a number
            misfits = [k for k in sorted(bare) if not fits(cells[k])]
            if misfits and all(map(fits, others)):
                raise table.fault(name, misfits[0], _STRAY)


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # Another drive
        return path.resolve().as_posix()
