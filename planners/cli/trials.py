"""The commands for a trialist's own files."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from planners.cli.options import Json, Scenario


def init(
    table: Annotated[Path, Argument(metavar="TABLE", help="Patients, as CSV, TSV or xlsx.")],
    out: Annotated[Path, Option(metavar="FILE", help="The scenario file to write.")] = Path(
        "trial.toml"
    ),
    treatment: Annotated[str | None, Option(help="The column of arms.")] = None,
    response: Annotated[str | None, Option(help="The column of responses.")] = None,
    covariate: Annotated[
        list[str] | None, Option(help="A covariate's column; repeat it.  [default: all others]")
    ] = None,
    encoding: Annotated[str | None, Option(help="The text encoding, such as cp1250.")] = None,
    decimal: Annotated[
        str | None, Option(help="The decimal mark, if the table leaves it open.")
    ] = None,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
) -> None:
    """Write a commented scenario file from a table of patients."""
    from planners.cli import output
    from seqdesign_env.scenario.template import write_scenario

    reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    for note in write_scenario(table, out, reading, treatment, response, covariate or ()):
        output.say(note)
    output.say(f"Wrote {out}. Check it, then run: seqdesign compare {out}")


def allocate(
    scenario: Scenario,
    enrolled: Annotated[
        Path,
        Argument(
            metavar="ENROLLED", help="The subjects in order, the new one last with a blank arm."
        ),
    ],
    planner: Annotated[str, Option("--planner", "-p", help="NAME[:key=value,...]")] = "atkinson",
    seed: Annotated[
        int | None, Option(help="It is never printed.  [default: a fresh one, which is]")
    ] = None,
    json: Json = False,
) -> None:
    """Give the next subject's arm. Research software: not a validated randomisation system."""
    import pandas as pd

    from planners.cli import output
    from planners.cli.calibrating import Calibrator
    from planners.core import allocation
    from planners.core.catalogue import parse_planner
    from seqdesign_env import load_scenario

    loaded = load_scenario(scenario)
    protocol = loaded.protocol
    calibrator = Calibrator(lambda: loaded)
    rule = parse_planner(planner, calibrator)
    for note in calibrator.notes:
        print(note, file=sys.stderr)
    *facts, decision = allocation.allocate(protocol, enrolled, rule, seed)
    subject, row, pending, drawn = facts
    audit = {} if seed is not None else {"seed": drawn}  # A given seed tells all later arms.
    columns = {"probability": decision.probabilities, "value": decision.values}
    arms = pd.DataFrame(columns, pd.Index(protocol.arms, name="arm"))
    arm = protocol.arms[decision.action]
    if json:
        answer = {
            "arm": arm,
            "action": decision.action,
            "subject": subject,
            "row": row,
            "pending": pending,
        }
        lists = {
            "probabilities": decision.probabilities.tolist(),
            "values": decision.values.tolist(),
        }
        output.show_json(
            answer | {"planner": planner, **audit, "arms": list(protocol.arms), **lists}
        )
        return
    output.say(f"Subject {subject} (row {row}): {arm}")
    shown = arms.assign(value=[f"{value:.8g}" for value in decision.values])
    source = f"seed {drawn}" if audit else "your seed"
    output.show(shown, f"planner {planner}, {source}, {pending} responses pending")


def planners() -> None:
    """List the planners and their settings."""
    from planners.core.catalogue import catalogue
    from seqdesign_env.common.text import for_terminal

    for name, kind in catalogue().items():
        planner: Any = kind
        settings = [
            field.name if field.default is dataclasses.MISSING else f"{field.name}={field.default}"
            for field in dataclasses.fields(planner)
        ]
        print(f"{name} ({kind.__name__}): {', '.join(settings)}")
        print(for_terminal(f"    {(kind.__doc__ or '').splitlines()[0]}"))
