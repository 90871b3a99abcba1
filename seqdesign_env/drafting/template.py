"""Writes the scenario file that is guessed from a table of patients."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from seqdesign_env.common.files import replacing
from seqdesign_env.drafting.choices import Ask, Choices, Guesses
from seqdesign_env.drafting.draft import draft, starter
from seqdesign_env.model.families.base import Holds
from seqdesign_env.scenario.effects import describe_arms
from seqdesign_env.scenario.scenario import Scenario, scenario_from_toml
from seqdesign_env.scenario.spec import parse
from seqdesign_env.tables.cells import readings


class Summary(list[str]):
    """The lines that tell the user what was chosen, with the `scenario` and its file's `text`."""

    scenario: Scenario
    text: str

    def write(self, path: Path) -> None:
        """Write the scenario's file."""
        path.write_text(self.text, "utf-8")


def draft_scenario(
    path: Path | None,
    out: Path,
    reading: Mapping[str, Any],
    treatment: str | Sequence[str] | None,
    response: str | None,
    covariates: Sequence[str],
    ask: Ask | None = None,
    **choices: Any,
) -> Summary:
    """Draft a new scenario file from a table of patients, and check that it loads.

    Whatever is not given is guessed.

    Args:
        path: The table's file. With None, the scenario is a short one to edit.
        out: Where the scenario will be written. It must not exist.
        reading: The keys of the scenario's [table] that say how the table is written.
        treatment: The column of arms, or a factorial's columns.
        response: The column of responses.
        covariates: The covariates' columns.
        ask: How to put a question to the user. Without it, each doubt becomes a warning.
        choices: The other fields of `Choices`.

    Returns:
        A line for each choice, then the effect, then the lines that start with "warning: ".
    """
    _refuse_existing(out)
    layout = parse({"table": reading}).table.reading
    treatments = [treatment] if isinstance(treatment, str) else treatment or ()
    chosen = Choices(treatments, response, covariates, **choices)
    guesses = Guesses(chosen, ask)
    if path:
        text = draft(path, out.parent, layout, guesses)
    elif any(layout) or any(chosen._replace(family=None, good=None)):
        raise ValueError("with no table, init takes only --family, --good and --out; name a table")
    else:
        text = starter(chosen)
    scenario = scenario_from_toml(text, out, None)
    _refuse_existing(out)  # Again, since the questions may have taken a while.
    fitted = scenario.setting("truth").get("fit")
    effect = [describe_arms(scenario, "The fitted effect" if fitted else "The placeholder effect")]
    if fitted and scenario.protocol.family.holds is Holds.TIMES:
        effect.append(
            "The hazard ratio is fitted by a Weibull model, from which the trials are simulated. "
            "Cox's model can give another value on the same table."
        )
    summary = Summary([*guesses.lines, *effect, *(f"warning: {x}" for x in guesses.doubts)])
    summary.scenario, summary.text = scenario, text
    return summary


def write_scenario(path: Path | None, out: Path, *settings: Any, **choices: Any) -> Summary:
    """Do as `draft_scenario` does, and write the file."""
    summary = draft_scenario(path, out, *settings, **choices)
    with replacing(out) as partial:
        summary.write(partial)
    return summary


def _refuse_existing(out: Path) -> None:
    if os.path.lexists(out):
        raise ValueError(f"{out} exists and is left as it is; choose another file with --out")


def missing_codes(flags: Sequence[str]) -> dict[str, list[Any]]:
    """`table.missing` from flags of the form CODE or COLUMN=CODE."""
    codes: dict[str, list[Any]] = {}
    for column, code in map(_split, flags):
        number = readings(code).get(".")
        label = code if number is None else int(number) if number.is_integer() else number
        codes.setdefault(column or "*", []).append(label)
    return codes


def row_values(flags: Sequence[str]) -> dict[str, str]:
    """`table.where` from flags of the form COLUMN=VALUE."""
    values = dict(map(_split, flags))
    if len(values) < len(flags) or not all(values):
        raise ValueError(
            f"--where {' --where '.join(flags)}: give COLUMN=VALUE, as in PARAMCD=OS, with one "
            "value for each column"
        )
    return values


def _split(flag: str) -> tuple[str, str]:
    """The column, or "", and the value in COLUMN=VALUE. The sign in <=33 is a part of the value."""
    parts = re.fullmatch(r"(.*)(?<![<>])=(.*)", flag, re.DOTALL)
    return (parts[1], parts[2]) if parts else ("", flag)
