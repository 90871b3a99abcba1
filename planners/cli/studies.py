"""The commands that run a study or show one: compare, frontier, calibrate, report, reproduce."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import planners
from planners.cli import options


def compare(
    scenario: options.Scenario,
    planner: options.Planners = None,
    replicates: options.Replicates = 1000,
    seed: options.Seed = 0,
    baseline: Annotated[
        str | None,
        Option(help="The planner that the others are compared with.  [default: the first]"),
    ] = None,
    bound: Annotated[bool, Option(help="Compute efficiency and loss.")] = True,
    null: options.Null = False,
    workers: options.Workers = -1,
    scheduler: options.Scheduler = None,
    worker_wait: options.WorkerWait = 20,
    out: options.Store = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a row for each trial.")] = None,
    json: options.Json = False,
    stress: Annotated[
        bool, Option("--stress", help="Also run with true terms that the analysis lacks.")
    ] = False,
    brief: Annotated[
        bool, Option("--brief", help='Print only the "Which rule?" table and its notes.')
    ] = False,
) -> None:
    """Run planners on the same simulated trials. Under limits, rationing joins the default ones."""
    from planners.cli.calibrating import Calibrator
    from planners.cli.files import Outputs
    from planners.core.catalogue import parse_planners
    from seqdesign_env import load_scenario
    from seqdesign_env.common.checks import one_of
    from seqdesign_env.scenario.sources import environment_settings

    outputs = Outputs(csv, scenario=scenario, study=out)
    loaded = load_scenario(scenario)
    calibrator = Calibrator(lambda: loaded)
    default = options.DEFAULT_PLANNERS + (("rationing",) if loaded.protocol.limits else ())
    rules = parse_planners(planner or default, calibrator)
    baseline = next(iter(rules)) if baseline is None else baseline
    one_of("baseline", baseline, rules)
    study = planners.compare(
        scenario if environment_settings(scenario) else loaded,  # A task brings its costs.
        rules,
        replicates,
        seed,
        workers,
        bound,
        null=null,
        stress=stress,
        out=out,
        scheduler=scheduler,
        worker_wait=worker_wait,
    )
    with outputs.saving(study.to_csv):
        _show_comparison(study, baseline, calibrator.notes, json, brief)


def _show_comparison(
    study: "planners.Study", baseline: str, calibrations: list[str], json: bool, brief: bool
) -> None:
    """Print what `compare` found. `calibrations` has a note on each planner that was calibrated."""
    from planners.cli import output
    from planners.reporting import choice, tables, validity
    from planners.studies.measure_table import In, names

    summary, effects = study.summary(), study.effects()
    if json:
        settings = {
            "scenario": study.manifest["name"],
            "replicates": study.manifest["replicates"],
            "seed": study.manifest["seed"],
            "baseline": baseline,
            "notes": calibrations + study.notes(brief),
            "beaten": choice.beaten(study),
            "warnings": validity.warnings_of(study),
        }
        results = {"summary": summary, "ratios": study.ratios(baseline), "effects": effects}
        output.show_json(settings | results)
        return
    output.say(tables.heading(study))
    answer = choice.which_rule(study)
    output.show(answer, "Which rule?")
    advice = choice.advice(study, answer)
    if brief:
        output.tell(advice + calibrations + study.notes(brief=True))
        return
    output.tell(advice)
    output.show(tables.formatted(summary, names(In.DESIGN)), "Design")
    output.show(tables.paired(study, baseline), f"Paired with {baseline}")
    analyses = tables.by_contrast(effects, names(In.ESTIMATES) + names(In.TESTS))
    for contrast, rows in analyses.groupby("contrast", sort=False):
        output.show(rows.droplevel("contrast"), f"Final analysis of {contrast}")
    output.show(tables.familywise(summary, study.manifest), "A false claim about any contrast")
    output.show(tables.formatted(summary, names(In.SIZES)), "Subjects")
    output.show(tables.formatted(summary, names(In.BALANCE)), "Balance")
    output.tell(calibrations + study.notes())


def frontier(
    scenario: options.Scenario,
    plot: Annotated[Path, Option(metavar="FILE", help="A PNG, SVG or PDF.")] = Path("frontier.png"),
    replicates: options.Replicates = 500,
    seed: options.Seed = 0,
    workers: options.Workers = -1,
    scheduler: options.Scheduler = None,
    worker_wait: options.WorkerWait = 20,
    out: options.Store = None,
    json: options.Json = False,
) -> None:
    """Plot how each rule trades precision against predictability.

    The plot shows extra subjects and loss against the guess rate, for many settings of each rule.
    """
    from planners.cli import output
    from planners.cli.files import Outputs
    from planners.reporting import tables
    from planners.studies.measure_table import In, names
    from seqdesign_env.common.checks import one_of

    one_of("plot format", plot.suffix.lower(), [".png", ".svg", ".pdf"])
    outputs = Outputs(plot, scenario=scenario, study=out)
    study = planners.frontier(
        scenario,
        replicates,
        seed,
        workers=workers,
        out=out,
        scheduler=scheduler,
        worker_wait=worker_wait,
    )
    with outputs.saving(partial(planners.plots.frontier(study).savefig, dpi=130)):
        if json:
            output.show_json({"plot": str(plot), "summary": study.summary()})
            return
        output.say(tables.heading(study))
        measures = [x for x in names(In.EXTRA) + names(In.PRINTED) if x != "psi"]
        output.show(tables.formatted(study.summary(), measures), "Rule (setting)")
        output.tell(study.notes())
    output.say(f"\nWrote {plot}")


def calibrate(
    scenario: options.Scenario,
    guess_rate: Annotated[float, Option(help="The highest guess rate to accept.")],
    max_probability: Annotated[float, Option(help="A cap on any arm's probability.")] = 1.0,
    replicates: options.Replicates = 1000,
    seed: options.Seed = 0,
    posterior: Annotated[
        bool, Option("--posterior", help="Allow for the uncertainty of the estimated coefficients.")
    ] = False,
) -> None:
    """Find the optimal coin for a guess rate. It is printed as a value for --planner."""
    from planners.core.catalogue import planner_text

    settings = guess_rate, max_probability, seed, replicates, posterior
    print(planner_text(planners.OptimalCoin.calibrate(scenario, *settings)))


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that --out wrote.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The page to write.  [default: DIR/report.html]")
    ] = None,
) -> None:
    """Write one self-contained HTML page about a study or benchmark."""
    from planners.cli import output
    from planners.cli.files import Outputs
    from planners.studies.benchmark import load_benchmark
    from planners.studies.storage.benchmarks import INDEX

    study = load_benchmark(folder) if (folder / INDEX).exists() else planners.load_study(folder)
    page = out or folder / "report.html"
    with Outputs(page, study=folder).saving(study.report):
        pass  # The page is the only result.
    output.say(f"Wrote {page}")


def reproduce(
    replicates: options.Replicates = 20,
    seed: options.Seed = 0,
    coin: Annotated[
        str, Option(help="greedy takes the best arm; paper tosses the coin of equation 9.")
    ] = "greedy",
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for the figures and tables.")
    ] = Path("results/paper"),
    workers: options.Workers = -1,
    json: options.Json = False,
) -> None:
    """Run the paper's two studies. Draw its five figures, and print its tables beside ours."""
    from planners.cli import output
    from planners.cli.files import Outputs
    from planners.studies import paper

    out.mkdir(parents=True, exist_ok=True)
    results = paper.reproduce(replicates, seed, coin, workers=workers)
    figures = {out / f"{name}.png": partial(x.savefig, dpi=110) for name, x in results.figures()}
    tables = results.tables()
    files = figures | {out / f"{paper.FILES[title]}.csv": x.to_csv for title, x in tables.items()}
    with Outputs(*files).saving(*files.values()):
        if json:
            output.show_json(tables)
            return
        output.say(
            f"Ψ(design)/Ψ(myopic) at n = 100, {replicates:,} replicates. Above 1, myopic is better."
        )
        for title, table in tables.items():
            output.show(table, title)
    output.say(f"\nWrote five figures and three tables to {out}")
