"""A real trial's commands (allocate, rerandomise, analyse), and the listings (planners, schema)."""

import dataclasses
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from planners.cli.options import Json, Scenario

if TYPE_CHECKING:
    from planners.core.recorded import Rule
    from seqdesign_env.scenario import scenario as scenarios

Finished = Annotated[
    Path, Argument(metavar="TABLE", help="The finished trial's subjects, in order of enrolment.")
]
RuleText = Annotated[
    str | None,
    Option(
        "--planner",
        "-p",
        help="The trial's rule, as NAME[:key=value,...].  [default: the scenario's planner]",
    ),
]
Again = Annotated[int, Option("--replicates", "-n", help="How many times to allocate them again.")]
Seed = Annotated[int, Option(help="The same seed gives the same allocations.")]
Arrivals = Annotated[
    str | None,
    Option(metavar="COLUMN", help="The times of entry, under Poisson arrivals or a calendar."),
]
Initial = Annotated[
    str, Option(help="fixed keeps the initial design's arms; exchange makes that design again.")
]


def allocate(
    scenario: Scenario,
    enrolled: Annotated[
        Path,
        Argument(
            metavar="ENROLLED", help="The subjects in order, the new one last with a blank arm."
        ),
    ],
    planner: RuleText = None,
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

    from planners.atkinson import Atkinson
    from planners.cli import output
    from planners.core import allocation
    from planners.core.recorded import Rule, warnings_given
    from planners.studies.notes import about_rules

    with warnings_given() as said:
        loaded, named = _load(scenario, planner)
        protocol, rule = loaded.protocol, named or Rule("atkinson", Atkinson())
        found = allocation.allocate(protocol, enrolled, rule, seed)
    for note in about_rules(protocol, {rule.name: rule.planner}):
        output.say(f"warning: {note}", sys.stderr)
        said.append(note)
    unnamed = "No rule is named, so atkinson is used. Name one in the scenario's planner."
    notes = [] if named else [unnamed]
    subject, row, identifier, pending, drawn, decision, replayed = found
    arm = protocol.options[decision.action]
    if json:
        output.show_json(
            {"arm": arm, "action": decision.action, "subject": subject, "row": row}
            | {"identifier": identifier, "pending": pending}
            | ({"seed": drawn} if seed is None else {})  # A given seed tells all later arms.
            | {"arms": list(protocol.options), "probabilities": decision.probabilities.tolist()}
            | {"values": decision.values.tolist(), "notes": notes + said}
            | _audit(rule.name, replayed)
        )
        return
    who = f"{'Person' if protocol.screens else 'Subject'} {subject} (row {row})"
    output.say(f"{who}{f', identifier {identifier}' if identifier else ''}: {arm}")
    values = [f"{value:.8g}" for value in decision.values]
    columns = {"probability": decision.probabilities, "value": values}
    source = f"seed {drawn}" if seed is None else "your seed"
    title = f"planner {rule.name}, {source}, {pending} responses pending"
    output.show(pd.DataFrame(columns, pd.Index(protocol.options, name="arm")), title)
    output.tell(notes + replayed.notes)


def rerandomise(
    scenario: Scenario,
    table: Finished,
    planner: RuleText = None,
    replicates: Again = 2000,
    seed: Seed = 0,
    arrivals: Arrivals = None,
    initial: Initial = "fixed",
    json: Json = False,
) -> None:
    """Test a finished trial by allocating its subjects again."""
    from planners.cli import output
    from planners.core.recorded import NO_RULE
    from planners.reporting.findings import retest_line
    from planners.studies.rerandomisation import rerandomise_table

    loaded, rule = _load(scenario, planner)
    if rule is None:
        raise ValueError(NO_RULE)
    settings = {"replicates": replicates, "seed": seed, "initial": initial}
    test, replayed = rerandomise_table(loaded.protocol, rule, table, arrivals, **settings)
    if json:
        output.show_json(_fields(test) | settings | _audit(rule.name, replayed))
        return
    output.say(retest_line(loaded.protocol, test, rule.name, replicates))
    output.tell(test.notes + replayed.notes)


def analyse(
    scenario: Scenario,
    table: Finished,
    planner: RuleText = None,
    rerandomise: Annotated[
        bool, Option("--rerandomise", help="Add the re-randomisation test, and any interval.")
    ] = False,
    replicates: Again = 2000,
    seed: Seed = 0,
    arrivals: Arrivals = None,
    initial: Initial = "fixed",
    json: Json = False,
) -> None:
    """Run the scenario's planned analysis on a finished trial."""
    from planners.cli import output
    from planners.core.recorded import warnings_given
    from planners.reporting import findings
    from planners.studies.finished import analyse_by

    settings = {"replicates": replicates, "seed": seed, "initial": initial}
    with warnings_given() as said:
        loaded, rule = _load(scenario, planner)
        result = analyse_by(loaded, table, rule, rerandomise, arrivals, **settings)
    test, replayed = result.rerandomisation, result.replay
    if json:
        output.show_json(
            {"effects": result.effects, "alpha": loaded.protocol.spec.analysis.alpha}
            | {"arms": result.arms, "left_out": result.left_out}
            | {"rerandomisation": test and _fields(test) | settings}
            | {"notes": result.notes, "warnings": said}
            | _audit(rule and rule.name, replayed)
        )
        return
    output.show(findings.arms_table(result.arms), "Arms")
    output.show(*findings.effects_table(loaded.protocol, result.effects))
    if test and rule:
        output.say(f"\n{findings.retest_line(loaded.protocol, test, rule.name, replicates)}")
    output.tell(result.notes)


def _load(scenario: str, planner: str | None) -> "tuple[scenarios.Scenario, Rule | None]":
    """The scenario, and the rule that this text names or else the scenario does."""
    from planners.cli.calibrating import Calibrator
    from planners.core.recorded import trial_rule
    from seqdesign_env import load_scenario

    loaded = load_scenario(scenario)
    calibrator = Calibrator(lambda: loaded)
    rule = trial_rule(loaded, planner, calibrator)
    for note in calibrator.notes:
        print(note, file=sys.stderr)
    return loaded, rule


def _fields(record: Any) -> Any:
    """A named tuple's fields, if there is one, less the long array of re-randomised statistics."""
    return record and {key: x for key, x in record._asdict().items() if key != "null_statistics"}


def _audit(planner: str | None, replayed: Any) -> dict[str, Any]:
    """What every JSON answer about a real trial says of how it was reached."""
    from importlib.metadata import version

    return {"planner": planner, "replay": _fields(replayed), "version": version("seqdesign")}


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
