"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Scenario = Annotated[
    str,
    Argument(
        metavar="SCENARIO",
        help="A TOML file; a task's ID, such as Balance-v0; or paper-static, paper-dynamic, "
        "drift-interaction, logistic-5, linear-5 or linear-30.",
    ),
]
Planners = Annotated[
    list[str] | None,
    Option(
        "--planner",
        "-p",
        metavar="PLANNER",
        help="[LABEL=]NAME[:key=value,...], as in backward:horizon=3. Repeat it for each planner. "
        "See 'seqdesign planners'.  [default: myopic, atkinson, random]",
    ),
]
DEFAULT_PLANNERS = ("myopic", "atkinson", "random")
Replicates = Annotated[int, Option("--replicates", "-n", help="Simulated trials for each planner.")]
Seed = Annotated[int, Option(help="The same seed gives the same trials.")]
Workers = Annotated[int, Option(help="Cores to use; -1 for all.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
WorkerWait = Annotated[
    float, Option(metavar="SECONDS", help="How long the scheduler may have no worker.")
]
Store = Annotated[
    Path | None,
    Option(metavar="DIR", help="Store the study here. The same command resumes or extends it."),
]
Null = Annotated[bool, Option("--null", help="Also run with no effect, for the type I error.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
