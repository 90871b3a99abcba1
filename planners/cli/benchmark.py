"""`seqdesign benchmark`: many planners on many trials."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import planners
from planners.cli import options


def benchmark(
    trial: Annotated[
        list[str],
        Argument(metavar="SCENARIO...", help="TOML files, tasks' IDs or named scenarios."),
    ],
    planner: options.Planners = None,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUES",
            help="Values to try, as in subjects=20,50. Repeat it for every combination of several.",
        ),
    ] = None,
    replicates: options.Replicates = 1000,
    seed: options.Seed = 0,
    null: options.Null = False,
    workers: options.Workers = -1,
    scheduler: options.Scheduler = None,
    worker_wait: options.WorkerWait = 20,
    out: options.Store = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw a PNG, SVG or PDF.")] = None,
    json: options.Json = False,
) -> None:
    """Score and time planners on several trials."""
    from planners.cli import output
    from planners.cli.files import Outputs
    from planners.core.catalogue import parse_planners
    from seqdesign_env.common.checks import one_of

    if plot:
        one_of("plot format", plot.suffix.lower(), [".png", ".svg", ".pdf"])
    if vary and len(trial) > 1:
        raise ValueError(f"--vary takes one scenario, not {len(trial)}; run each by itself")
    outputs, *_ = [Outputs(plot, scenario=scenario, study=out) for scenario in trial]
    result = planners.benchmark(
        parse_planners(planner or options.DEFAULT_PLANNERS),
        planners.grid(trial[0], _settings(vary)) if vary else trial,
        replicates,
        seed,
        null=null,
        workers=workers,
        out=out,
        scheduler=scheduler,
        worker_wait=worker_wait,
    )
    with outputs.saving(lambda path: result.plot().savefig(path, dpi=130)):
        if json:
            results = {"table": result.table.set_index("trial"), "summary": result.summary()}
            output.show_json({"replicates": replicates, "seed": seed} | results)
            return
        output.say(result.heading())
        for title, table in result.as_text().items():
            output.show(table, title)
        output.tell(result.notes())


def _settings(texts: list[str]) -> dict[str, Any]:
    from planners.core.catalogue import parse_value

    settings = {}
    for text in texts:
        key, _, values = text.partition("=")
        if key in settings:
            raise ValueError(f"--vary has {key} twice; give all its values at once")
        try:
            settings[key] = parse_value(f"[{values}]")
        except ValueError:
            raise ValueError(f"cannot read --vary {text!r:.80}; write subjects=20,50") from None
    return settings
