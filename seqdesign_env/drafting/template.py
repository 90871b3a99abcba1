"""Writes the scenario file that is guessed from a table of patients."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from seqdesign_env.drafting.choices import Ask, Choices, Guesses
from seqdesign_env.drafting.draft import draft
from seqdesign_env.scenario.effects import describe_arms
from seqdesign_env.scenario.scenario import Scenario, scenario_from_toml
from seqdesign_env.scenario.spec import parse
from seqdesign_env.tables.cells import readings


class Summary(list[str]):
    """The lines that tell the user what was chosen, with the `scenario` that was written."""

    scenario: Scenario


def write_scenario(
    path: Path,
    out: Path,
    reading: Mapping[str, Any],
    treatment: str | Sequence[str] | None,
    response: str | None,
    covariates: Sequence[str],
    ask: Ask | None = None,
    **choices: Any,
) -> Summary:
    """Write a new scenario file from a table of patients, having checked that it loads.

    Whatever is not given is guessed.

    Args:
        path: The table's file.
        out: The file to write. It must not exist.
        reading: The keys of the scenario's [table] that say how the table is written.
        treatment: The column of arms, or a factorial's columns.
        response: The column of responses.
        covariates: The covariates' columns.
        ask: How to put a question to the user. Without it, each doubt becomes a warning.
        choices: The other fields of `Choices`.

    Returns:
        A line for each choice, then the effect, then the lines that start with "warning: ".
    """
    if out.exists():
        raise ValueError(f"{out} exists and is left as it is; choose another file with --out")
    layout = parse({"table": reading}).table.reading
    treatments = [treatment] if isinstance(treatment, str) else treatment or ()
    guesses = Guesses(ask)
    chosen = Choices(treatments, response, covariates, **choices)
    text = draft(path, out.parent, layout, chosen, guesses)
    scenario = scenario_from_toml(text, out, None)
    with out.open("x", encoding="utf-8") as file:
        file.write(text)
    fitted = scenario.setting("truth").get("fit")
    subject = "The fitted effect" if fitted else "The placeholder effect"
    doubts = [f"warning: {doubt}" for doubt in guesses.doubts]
    summary = Summary([*guesses.lines, describe_arms(scenario, subject), *doubts])
    summary.scenario = scenario
    return summary


def missing_codes(flags: Sequence[str]) -> dict[str, list[Any]]:
    """`table.missing` from flags of the form CODE or COLUMN=CODE."""
    codes: dict[str, list[Any]] = {}
    for flag in flags:
        column, _, code = flag.rpartition("=")
        number = readings(code).get(".")
        label = code if number is None else int(number) if number.is_integer() else number
        codes.setdefault(column or "*", []).append(label)
    return codes
