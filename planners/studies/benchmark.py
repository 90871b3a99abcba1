"""Runs many planners on many trials, as one study for each trial."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from planners.core.catalogue import parse_planner
from planners.core.play import PlannerError
from planners.core.policy import Planner
from planners.core.progress import Report, progress_bar
from planners.studies import notes
from planners.studies.compare import (
    MAX_TRIALS,
    Runner,
    check_names,
    checked_job,
    checked_rule,
    reward_of,
)
from planners.studies.measure_table import check_own_names
from planners.studies.running.job import Job
from planners.studies.running.measures import MeasureError
from planners.studies.standings import Benchmark, Entry
from planners.studies.storage import benchmarks as storage
from planners.studies.storage.manifest import versions
from planners.studies.study import Study, load_study
from seqdesign_env.common import checks
from seqdesign_env.common.warn import warn
from seqdesign_env.episodes.tasks import SUITE
from seqdesign_env.scenario.scenario import Scenario, ScenarioLike, load_scenario
from seqdesign_env.scenario.sources import environment_settings
from seqdesign_env.trial.rewards import Reward


class Match(NamedTuple):
    """One trial of a benchmark, checked and ready to be played."""

    entry: Entry
    job: Job

    def play(self, runner: Runner, replicates: int, out: Path | None, report: Report) -> Study:
        """The trial's study. The times of the decisions go into the entry."""
        try:
            study = runner.study(self.job, replicates, out, report, timed=True)
        except (PlannerError, MeasureError) as error:
            raise type(error)(f"{self.entry.label}: {error}") from error.__cause__
        if study.timed_batch >= self.entry.batch:  # A few more replicates give no fair time.
            self.entry.seconds, self.entry.batch = study.seconds_per_decision, study.timed_batch
        return study


def benchmark(
    planners: Mapping[str, Any],
    trials: Mapping[str, ScenarioLike] | Iterable[ScenarioLike] | ScenarioLike,
    replicates: int = 1000,
    seed: int = 0,
    *,
    workers: int = 1,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    worker_wait: float = 20,
    progress: bool | None = None,
    **options: Any,
) -> Benchmark:
    """Run each planner on each trial, and measure how well it does and how long it takes.

    A scenario costs its loss, and has the replicates that `compare` gives it. A task or an
    environment costs minus the sum of its rewards, and has the replicates that `score` gives it,
    which no agent can have trained on. The score is a baseline's mean cost over the planner's. The
    baseline is a task's reference planner, and otherwise the first planner.

    Args:
        planners: The rules by name, as for `compare`. A list of rules is one method, trained with
            several seeds. A mapping gives a rule, or such a list, for each trial's label. A planner
            that refuses a trial leaves a gap there, with the reason.
        trials: Scenarios, tasks' IDs or environments: a list, or a mapping by label such as `grid`
            makes.
        replicates: The number of times that each rule plays each trial.
        seed: The same seed gives the same replicates, and different seeds share none.
        workers: The number of cores to use; −1 for all.
        out: A folder to store the benchmark in as it runs. The same call resumes or extends it.
        scheduler: The address of a Dask scheduler to run on.
        worker_wait: The seconds for which that scheduler may have no worker.
        progress: Whether to show a progress bar. By default there is one in a terminal.
        **options: What else to measure, as for `compare`. `null=True` adds `power` and
            `type_i_error` to the table, and `measures` adds your own.

    Returns:
        A result with a `table` of each trial and planner, a `summary()` of each planner, a `plot()`
        and a `report(path)`. Its `studies` has each trial's `Study`, by label.

    Example:
        >>> from planners import Myopic, Random, benchmark, grid
        >>> trials = grid("linear-5", {"subjects": [20, 50]})
        >>> result = benchmark({"random": Random(), "myopic": Myopic()}, trials, replicates=20)
        >>> result.table.query("score_low > 1")[["subjects", "planner"]]
           subjects planner
        1        20  myopic
        3        50  myopic
    """
    check_names(planners)
    seed = checks.whole("seed", seed, 0)
    runner = Runner.checked(workers, scheduler, worker_wait)
    sources = labelled(trials)
    for name, given in planners.items():
        _check_seeds(name, given, sources)
    matches = [new_match(label, x, planners, seed, **options) for label, x in sources.items()]
    entries, most = [x.entry for x in matches], max(len(x.job.planners) for x in matches)
    if all(entry.gaps.keys() >= planners.keys() for entry in entries):
        name = next(iter(planners))
        raise ValueError(
            f"planner {name!r} cannot play {entries[0].label}: {entries[0].gaps[name]}"
        )
    replicates = checks.whole("replicates", replicates, 2, MAX_TRIALS // most)
    for entry, job in matches:
        for note in notes.about_rules(job.scenario.protocol, job.planners):
            warn(f"{entry.label}: {note}")

    def index() -> dict[str, Any]:
        played = list(map(dataclasses.asdict, entries))
        return {"planners": list(planners), "seed": seed, "versions": versions(), "trials": played}

    folder = None if out is None else Path(out)
    if folder:
        for entry, times in zip(entries, storage.stored_times(folder, index()), strict=True):
            entry.seconds, entry.batch = times
    studies = {}
    with progress_bar(replicates * sum(len(x.job.planners) for x in matches), progress) as report:
        for place, match in enumerate(matches):
            if match.job.planners:
                own = folder and storage.study_folder(folder, place)
                studies[match.entry.label] = study = match.play(runner, replicates, own, report)
                if folder and study.seconds_per_decision:
                    storage.write_index(folder, index())
    return Benchmark(list(planners), entries, studies)


def load_benchmark(folder: Path) -> Benchmark:
    """Read the benchmark that was stored in a folder. An unfinished one is refused."""
    index = storage.read_index(folder)
    entries = [Entry(**trial) for trial in index["trials"]]
    again = "to complete it, run the same benchmark again with the same folder"
    try:
        studies = {
            entry.label: load_study(storage.study_folder(folder, place))
            for place, entry in enumerate(entries)
            if entry.rules
        }
    except ValueError as error:
        raise ValueError(f"{str(error).partition(';')[0]}; {again}") from None
    if len({study.manifest["replicates"] for study in studies.values()}) > 1:
        raise ValueError(f"the trials in {folder} differ in their replicates; {again}")
    return Benchmark(index["planners"], entries, studies)


def labelled(trials: Any) -> dict[str, Any]:
    """The trials by label. One that comes with none has its scenario's name."""
    if isinstance(trials, Mapping):
        found = dict(trials)
    else:
        found, one = {}, isinstance(trials, str) or not isinstance(trials, Iterable)
        for given in [trials] if one else trials:
            source = given if environment_settings(given) else load_scenario(given)
            label = name = load_scenario(source).name
            if name in SUITE and not is_task(source):
                label = name = f"{name} (changed)"
            for count in range(2, len(found) + 2):
                label = f"{name} ({count})" if label in found else label
            found[label] = source
    if not (found and all(isinstance(label, str) for label in found)):
        raise ValueError("trials must be a list of scenarios or tasks, or map names to them")
    return found


def is_task(source: ScenarioLike) -> bool:
    """Whether it is a task's ID, or an environment with just a task's scenario and costs."""
    scenario = load_scenario(source)
    return (
        scenario.name in SUITE
        and reward_of(source) == reward_of(scenario.name)
        and scenario.to_dict() == load_scenario(scenario.name).to_dict()
    )


def new_match(
    label: str,
    source: ScenarioLike,
    planners: Mapping[str, Any],
    seed: int | None,
    observation: str | None = None,
    **options: Any,
) -> Match:
    """Check each planner against a trial. With no seed, a task's reference is not played."""
    try:
        scenario, reward = load_scenario(source), reward_of(source)
    except ValueError as error:
        raise ValueError(f"trial {label!r}: {error}") from None
    entry = Entry(str(label), getattr(label, "settings", {}), {}, {}, next(iter(planners)))
    if reward and scenario.name in SUITE and (seed is not None or not is_task(source)):
        entry.baseline = "the task's reference"
        planners = {**planners, entry.baseline: parse_planner(SUITE[scenario.name].reference)}
    rules: dict[str, Planner] = {}
    for name, given in planners.items():
        try:
            seeds = _seeds(given, label, scenario, source, observation)
        except ValueError as error:
            entry.gaps[name] = str(error)
            continue
        names = [name] if len(seeds) == 1 else [f"{name} [{k + 1}]" for k in range(len(seeds))]
        if name == entry.baseline and (same := [x for x in rules if seeds == [rules[x]]]):
            entry.rules[name] = same[:1]  # The reference is among the planners, and plays once.
        elif rules.keys() & names:
            raise ValueError(f"planner {name!r} clashes with the name of another's seed; rename it")
        else:
            entry.rules[name] = names
            rules |= zip(names, seeds, strict=True)
    plain = Reward("loss" if scenario.protocol.problem.convex else "psi", False, 0, "all", 0)
    job = checked_job(scenario, rules, seed, reward or plain, curves=0, **options)
    check_own_names(job.measures, entry.settings)
    return Match(entry, dataclasses.replace(job, held_out=reward is not None))


def _seeds(
    given: Any, label: str, scenario: Scenario, source: ScenarioLike, observation: str | None
) -> list[Planner]:
    """A method's rule for each training seed on this trial, or a ValueError with the reason."""
    if isinstance(given, Mapping):
        if label not in given:
            raise ValueError("no rule was given for this trial")
        given = given[label]
    return [checked_rule(x, scenario.protocol, source, observation) for x in _listed(given)]


def _listed(given: Any) -> list[Any]:
    return list(given) if type(given) in (list, tuple) else [given]  # A model may subclass one.


def _check_seeds(name: str, given: Any, labels: Iterable[str]) -> None:
    """Refuse a method with a rule for an unknown trial, or with unequal numbers of seeds."""
    for label in given if isinstance(given, Mapping) else ():
        checks.one_of(f"trial of planner {name!r}:", label, labels)
    counts = {len(_listed(x)) for x in (given.values() if isinstance(given, Mapping) else [given])}
    if len(counts) != 1 or 0 in counts:
        raise ValueError(f"planner {name!r} needs one rule or more, and as many for each trial")
