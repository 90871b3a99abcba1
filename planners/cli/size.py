"""`seqdesign size`: how many subjects a trial needs."""

from typing import Annotated

from typer import Option

import planners
from planners.cli import options


def size(
    scenario: options.Scenario,
    planner: options.Planners = None,
    power: Annotated[float, Option(help="The power to reach.")] = 0.8,
    max_subjects: Annotated[int, Option(help="The largest trial to try.")] = 5000,
    replicates: options.Replicates = 1000,
    seed: options.Seed = 0,
    workers: options.Workers = -1,
    json: options.Json = False,
) -> None:
    """Find how many subjects, or events, give a required power."""
    from planners.cli import output
    from planners.cli.calibrating import Calibrator
    from planners.core.catalogue import parse_planners
    from planners.studies.sample_size import rough_size
    from seqdesign_env import load_scenario

    loaded = load_scenario(scenario)
    # A price means another guess rate at another size, so calibrate near the answer.
    calibrator = Calibrator(lambda: loaded.again(subjects=rough_size(loaded, power, max_subjects)))
    rules = parse_planners(planner or options.DEFAULT_PLANNERS, calibrator)
    sizes = planners.sample_size(
        loaded, rules, power, replicates, seed, workers, max_subjects=max_subjects
    )
    notes = calibrator.notes + sizes.attrs["notes"]
    if json:
        settings = {"power": power, "replicates": replicates, "seed": seed}
        output.show_json(settings | {"sizes": sizes, "notes": notes})
        return
    unit = "events" if "events" in sizes else "subjects"
    names = {f"{unit}_low": "low", f"{unit}_high": "high", "power_se": "its se"}
    means = {str(x): sizes[x].map("{:.1f}".format) for x in sizes.filter(regex="expected|duration")}
    shown = sizes.assign(**means).rename(columns=lambda x: names.get(x, x.replace("_", " ")))
    output.show(shown, f"{unit.title()} for power {power:g}, with a 95% Monte Carlo interval")
    output.tell(notes)
