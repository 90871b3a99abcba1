"""`seqdesign score`: how well rules do on the task suite."""

from typing import Annotated

from typer import Option

import planners
from planners.cli.options import DEFAULT_PLANNERS, Json, Planners, Replicates, Workers


def score(
    planner: Planners = None,
    task: Annotated[
        list[str] | None,
        Option("--task", "-t", metavar="ID", help="A task's ID; repeat it.  [default: all]"),
    ] = None,
    replicates: Replicates = 2000,
    workers: Workers = -1,
    json: Json = False,
    seed: Annotated[
        int | None,
        Option(
            help="Play fresh trials, and run each task's reference on them too.  "
            "[default: a fixed set of trials]"
        ),
    ] = None,
) -> None:
    """Score planners on the task suite. Each task's reference planner scores 1."""
    import pandas as pd

    from planners.cli import output
    from planners.core.catalogue import parse_planners
    from planners.reporting import tables

    scores = {
        name: planners.score(rule, task or None, replicates=replicates, seed=seed, workers=workers)
        for name, rule in parse_planners(planner or DEFAULT_PLANNERS).items()
    }
    if json:
        output.show_json(
            {"replicates": replicates, "seed": seed, "scores": pd.concat(scores, names=["planner"])}
        )
        return
    trials = "fixed trials" if seed is None else f"fresh trials (seed {seed})"
    output.say(f"{replicates:,} {trials} of each task. ± is half of a 95% interval.")
    for name, frame in scores.items():
        output.show(tables.formatted(frame, ["cost", "score"]), name)
