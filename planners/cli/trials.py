"""The commands for a real trial (allocate, rerandomise), and the listings (planners, schema)."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from planners.cli.options import Json, Scenario


def allocate(
    scenario: Scenario,
    enrolled: Annotated[
        Path,
        Argument(
            metavar="ENROLLED", help="The subjects in order, the new one last with a blank arm."
        ),
    ],
    planner: Annotated[
        str, Option("--planner", "-p", help="The rule, as NAME[:key=value,...].")
    ] = "atkinson",
    seed: Annotated[
        int | None,
        Option(
            help="The seed of the coin. One that you give is never printed, since it would reveal "
            "later arms.  [default: a fresh seed, which is printed]"
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Give the next subject's arm. Research software: not a validated randomisation system."""
    import pandas as pd

    from planners.cli import output
    from planners.core import allocation
    from planners.studies.notes import about_rules

    protocol, rule = _rule(scenario, planner)
    for note in about_rules(protocol, {planner: rule}):
        output.say(f"warning: {note}", sys.stderr)
    subject, row, pending, drawn, decision = allocation.allocate(protocol, enrolled, rule, seed)
    arm = protocol.options[decision.action]
    if json:
        output.show_json(
            {"arm": arm, "action": decision.action, "subject": subject, "row": row}
            | {"pending": pending, "planner": planner}
            | ({"seed": drawn} if seed is None else {})  # A given seed tells all later arms.
            | {"arms": list(protocol.options), "probabilities": decision.probabilities.tolist()}
            | {"values": decision.values.tolist()}
        )
        return
    output.say(f"{'Person' if protocol.screens else 'Subject'} {subject} (row {row}): {arm}")
    values = [f"{value:.8g}" for value in decision.values]
    columns = {"probability": decision.probabilities, "value": values}
    source = f"seed {drawn}" if seed is None else "your seed"
    title = f"planner {planner}, {source}, {pending} responses pending"
    output.show(pd.DataFrame(columns, pd.Index(protocol.options, name="arm")), title)


def rerandomise(
    scenario: Scenario,
    table: Annotated[
        Path,
        Argument(metavar="TABLE", help="The finished trial's subjects, in order of enrolment."),
    ],
    planner: Annotated[str, Option("--planner", "-p", help="The rule that allocated them.")],
    replicates: Annotated[
        int, Option("--replicates", "-n", help="How many times to allocate them again.")
    ] = 2000,
    seed: Annotated[int, Option(help="The same seed gives the same allocations.")] = 0,
    arrivals: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The times of entry, under Poisson arrivals or a calendar."),
    ] = None,
    initial: Annotated[
        str, Option(help="fixed keeps the initial design's arms; exchange makes that design again.")
    ] = "fixed",
    json: Json = False,
) -> None:
    """Test a finished trial by allocating its subjects again."""
    from planners.cli import output
    from planners.studies.rerandomisation import rerandomise_table

    protocol, rule = _rule(scenario, planner)
    settings = {"replicates": replicates, "seed": seed, "initial": initial}
    test = rerandomise_table(protocol, rule, table, arrivals, **settings)
    if json:
        result = {key: getattr(test, key) for key in ("p_value", "p_value_se", "statistic")}
        output.show_json(result | {"planner": planner, **settings})
        return
    sides = "one" if protocol.spec.analysis.sides == 1 else "two"
    output.say(
        f"p = {test.p_value:.4g} ({sides}-sided, Monte Carlo error {test.p_value_se:.2g}) for "
        f"{protocol.analysis.names[0]}, whose statistic is {test.statistic:.3f}, from "
        f"{replicates:,} re-randomisations by {planner}"
    )


def _rule(scenario: str, planner: str) -> tuple[Any, Any]:
    """The scenario's protocol, and the planner that this text names."""
    from planners.cli.calibrating import Calibrator
    from planners.core.catalogue import parse_planner
    from seqdesign_env import load_scenario

    loaded = load_scenario(scenario)
    calibrator = Calibrator(lambda: loaded)
    rule = parse_planner(planner, calibrator)
    for note in calibrator.notes:
        print(note, file=sys.stderr)
    return loaded.protocol, rule


def planners() -> None:
    """List the planners and their settings."""
    from planners.core.catalogue import catalogue
    from seqdesign_env.common.text import for_terminal

    for name, kind in catalogue().items():
        planner: Any = kind
        settings = ", ".join(map(_setting, dataclasses.fields(planner))) or "no settings"
        print(f"{name} ({kind.__name__}): {settings}")
        print(for_terminal(f"    {(kind.__doc__ or '').splitlines()[0]}"))


def _setting(field: dataclasses.Field[Any]) -> str:
    """A planner's setting, with its default if that can be typed after --planner."""
    if field.default is dataclasses.MISSING:
        return f"{field.name} (required)"
    return f"{field.name} (optional)" if field.default is None else f"{field.name}={field.default}"


def schema() -> None:
    """Print the JSON Schema of scenario files. With it, an editor can check and complete them."""
    from planners.cli import output
    from seqdesign_env.scenario.spec import json_schema

    output.show_json(json_schema())
