"""`seqdesign score`: how well rules do on the task suite."""

from typing import Annotated

from typer import Option

import planners
from planners.cli.options import (
    DEFAULT_PLANNERS,
    Json,
    Planners,
    Replicates,
    Workers,
)


def score(
    planner: Planners = None,
    task: Annotated[
        list[str] | None, Option("--task", "-t", help="A task's ID; repeat it.  [default: all]")
    ] = None,
    replicates: Replicates = 2000,
    workers: Workers = -1,
    json: Json = False,
) -> None:
    """Score planners on the task suite. 1 is the best built-in planner."""
    import pandas as pd

    from planners.cli import output
    from planners.core.catalogue import parse_planners
    from planners.reporting import tables

    scores = {
        name: planners.score(rule, task or None, replicates=replicates, workers=workers)
        for name, rule in parse_planners(planner or DEFAULT_PLANNERS).items()
    }
    if json:
        output.show_json({"replicates": replicates, "scores": pd.concat(scores, names=["planner"])})
        return
    output.say(f"{replicates:,} fixed trials of each task. ± is half of a 95% interval.")
    for name, frame in scores.items():
        output.show(tables.formatted(frame, ["cost", "score"]), name)
