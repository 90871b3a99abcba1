"""Writes the scenario file that is guessed from a table of patients."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from seqdesign_env.scenario.scenario import scenario_from_toml
from seqdesign_env.scenario.spec import parse
from seqdesign_env.tables.guessing import draft


def write_scenario(
    path: Path,
    out: Path,
    reading: Mapping[str, str | None],
    treatment: str | None,
    response: str | None,
    covariates: Sequence[str],
) -> list[str]:
    """Write a new scenario file that is known to load, and return notes on each choice made.

    Columns that are not named are recognised by their usual names, or left out with a note.
    `reading` holds the table's encoding, decimal mark and sheet, or None for each.
    """
    if out.exists():
        raise ValueError(f"{out} exists and is left as it is; choose another file with --out")
    layout = parse({"table": reading}).table.reading
    text, notes = draft(path, out.parent, layout, treatment, response, covariates)
    scenario_from_toml(text, out, None)
    with out.open("x", encoding="utf-8") as file:
        file.write(text)
    return notes
