"""The text of the scenario file that `init` writes, with or without a table of patients."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from seqdesign_env.common.fields import MAX_SUBJECTS, factorial_terms
from seqdesign_env.common.text import for_terminal
from seqdesign_env.drafting.arms import guess_ratio
from seqdesign_env.drafting.choices import Choices, Guesses
from seqdesign_env.drafting.covariates import guess_covariates
from seqdesign_env.drafting.response import ResponseGuess, family_asked, unseen
from seqdesign_env.drafting.roles import guess_roles, missing_values
from seqdesign_env.model.families import usual_family
from seqdesign_env.model.families.base import Holds
from seqdesign_env.scenario.variables import Arms
from seqdesign_env.tables.table import Reading, Table, as_table

MAX_COLUMNS = 1000

_DEFAULTS = """\
coding = "indicator"  # an arm's coefficient is its whole difference from the control
# planner = "balanced"  # once it is chosen: the rule for allocate, rerandomise and analyse"""
_TRUTH = "\n[truth]  # Only simulations use this. No planner sees it."


def draft(path: Path, folder: Path, reading: Reading, guesses: Guesses) -> str:
    """The text of a scenario file for a table of patients.

    Args:
        path: The table's file.
        folder: Where the scenario will be saved. The table's path is written relative to it.
        reading: What the user has said about how the table is written.
        guesses: What the user has said about its columns. It receives each choice and each doubt.
    """
    roles = guess_roles(_read(path, reading, guesses.given), guesses)
    table, factors, response = roles.table, roles.factors, roles.response
    seen = bool(factors) and all(len(levels) > 1 for levels in factors.values())
    arms = {"treatment": next(iter(factors.values())) if seen else ["control", "treated"]}
    if seen and len(factors) > 1:
        arms = factors
    given = Arms(arms).read(table, "+".join(factors)) if seen else np.zeros(len(table))
    ratio = guess_ratio(given, len(Arms(arms).names), guesses)
    baseline = guess_covariates(table, list(factors), given, response, guesses)
    missing = missing_values(reading.missing, roles, baseline.entries, guesses)
    layout = {
        "treatment": "+".join(factors),  # A factorial's table need not have this column.
        "response": response.column and response.column.name,
        "event": response.event and response.event.name,
        "start": response.start,
        "outcomes": response.outcomes,
        "censored": response.censored,
        "where": guesses.given.where,
        **reading._asdict(),
        "missing": missing["*"] if missing.keys() == {"*"} else missing,
    }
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
        f"{_pair('arms', arms if len(arms) > 1 else arms['treatment'])}  # the control first",
        *([f"{_pair('ratio', ratio)}  # of the arms' sizes, as in the table"] if ratio else []),
        _DEFAULTS,
        *([f"{_pair('terms', terms)}  # the others only stratify"] if baseline.strata else []),
        '\n[covariates]  # A number that is only a code should be "categorical", with its levels.',
        *(_pair(name, entry) for name, entry in baseline.entries.items()),
        *(f"# {' '.join(for_terminal(note).split())}" for note in baseline.left_out),
        *_response_lines(response, fitted),
        "\n[table]  # How the cohort, and any table of enrolled subjects, is laid out.",
        *(_pair(key, value) for key, value in layout.items() if value),
        "\n[cohort]",
        _pair("file", _relative(path, folder)),
        'order = "resample"  # or "shuffle", or "replay" for the order of the file',
        _TRUTH,
    ]
    if fitted:
        lines.append("fit = true  # the coefficients that fit the cohort's own outcomes")
    else:
        lines += _placeholder_lines(arms, response)
        lacking = "no response" if seen else "no column with two or more arms"
        lacking += " on two or more arms" if seen and response.column else ""
        guesses.doubts.append(
            f"{lacking} was found, so the effect is a made-up placeholder, and no power or sample "
            f"size means anything yet; give {'--response' if seen else '--treatment'}, or put the "
            "effect that you expect in truth.coefficients"
        )
    return "\n".join(lines) + "\n"


def starter(choices: Choices) -> str:
    """The text of a short scenario to edit, for a user who has no table."""
    response = unseen(family_asked(choices) or usual_family(Holds.BINARY), choices.good)
    arms = ["control", "treated"]
    lines = [
        "# A trial to simulate. Every value is made up, so edit each one to match your protocol.",
        "format = 1",
        "subjects = 200  # the planned size of the trial",
        f"{_pair('arms', arms)}  # the control first",
        _DEFAULTS,
        "\n[covariates]  # What is known of a subject before the allocation, and how it varies.",
        'sex = { type = "binary", levels = ["female", "male"], probabilities = [0.5, 0.5] }',
        'age = { type = "continuous", parameters = { loc = 60, scale = 10 } }  # mean and SD',
        *_response_lines(response, fitted=False),
        _TRUTH,
        "# A term that is left out, such as intercept or age, has a coefficient of 0.",
        *_placeholder_lines({"treatment": arms}, response),
    ]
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


def _relative(path: Path, folder: Path) -> str:
    """The path from the folder, or the whole path if there is no relative one."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On Windows, they are on different drives.
        return path.resolve().as_posix()


def _pair(key: str, value: Any) -> str:
    """One line of TOML."""
    if isinstance(value, Mapping):
        inline = tomlkit.inline_table()
        inline.update(value)
        value = inline
    return tomlkit.dumps({key: value}).strip()


def _response_lines(response: ResponseGuess, fitted: bool) -> list[str]:
    """[response], and any [analysis] that the family calls for. The truth may be `fitted`."""
    family = response.family
    other = {
        Holds.BINARY: f"0 if {(response.outcomes or [0])[0]!r} is the good outcome, otherwise 1",
        Holds.TIMES: "0 if it is good to have no event, otherwise 1",
    }.get(family.holds, '"low" or "high"')
    lines = ["\n[response]", _pair("family", family.name)]
    lines.append(f"{_pair('good', response.good)}  # {other}")
    if response.exposure:
        lines.append(f"{_pair('exposure', response.exposure)}  # the time that each count covers")
    if not fitted:
        lines += [f"{_pair(key, x)}  # {comment}" for key, (x, comment) in family.starter.items()]
    if family.has_scale:
        lines += [] if fitted else ["sigma = 1.0  # the SD of the responses about their means"]
        lines += ["\n[analysis]", "estimate_sigma = true  # a t test, with the residuals' SD"]
    elif "dispersion" in family.keys:
        lines += ["\n[analysis]", "estimate_dispersion = true  # a negative binomial fit"]
    return lines


def _placeholder_lines(arms: Mapping[str, Sequence[Any]], response: ResponseGuess) -> list[str]:
    """The keys of [truth] for a made-up effect, in favour of the first factor's last level."""
    name, levels = next(iter(arms.items()))
    term = name if len(levels) == 2 else f"{name}[{levels[-1]}]"
    effect = {term: 0.5 if response.good in (1, "high") else -0.5}
    binary = response.family.holds is Holds.BINARY
    example = "[0.3, 0.2] for risks of 30% and 20%" if binary else "[3.0, 2.5]"
    means = [
        "# The easiest way to state the effect is each arm's mean response, the control first:",
        f"# write means = {example}, and delete coefficients and placeholder.",
    ]
    return [
        *([] if response.family.holds is Holds.TIMES else means),
        f"{_pair('coefficients', effect)}  # made up: put in the effect that you expect",
        "# Results call the effect a placeholder for as long as it equals this:",
        _pair("placeholder", effect),
    ]
