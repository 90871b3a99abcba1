"""One planner's trials at several sizes, simulated for their tests alone."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from planners.core.policy import Planner
from planners.core.progress import Report, progress_bar, reporter
from planners.studies.running.execution import checked_workers, cut, execute
from planners.studies.running.job import Chunk, Job
from planners.studies.running.measures import measure_analysis, with_reasons
from seqdesign_env.common.arrays import Ints
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.scenario.spec import THINNING


@dataclass(frozen=True)
class _Tests(Job):
    """A job that only tests each trial. Its first arms are known: `begun` [replicates, k]."""

    begun: Ints = dataclasses.field(kw_only=True)

    def run(self, replicates: range, report: Report = lambda done: None) -> Chunk:
        ((name, planner),) = self.planners.items()
        batch = self.batch(replicates)
        if self.begun.shape[1]:
            draws = batch.draws._replace(initial=self.begun[replicates.start : replicates.stop])
            batch = dataclasses.replace(batch, draws=draws)
        effects = self.scenario.true_effects(batch.draws.truth)
        watch = reporter(self.scenario.protocol, report)
        columns = batch.play(name, planner, watch, lambda done: measure_analysis(done, effects))
        del columns["selected"], columns["people"]
        arms = list(columns.pop("arms").astype(np.int8))
        trials = pd.DataFrame(with_reasons(columns)).assign(planner=name, arms=arms)
        return Chunk(replicates, trials, None)


class Trials:
    """Simulates one planner's trials at any size. They are those of `compare` with this seed.

    If a short trial is simply the start of a longer one, its arms are not worked out twice.
    """

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        planner: Planner,
        seed: int,
        workers: int,
        progress: bool | None,
    ) -> None:
        self.job = Job(scenario, {name: planner}, seed)
        self._workers, self._progress = checked_workers(workers), progress
        self._nested = vars(type(planner)).get("shortsighted", False) and _nested(scenario)
        self._arms = np.empty((0, 0), np.int64)

    def __call__(self, size: int, replicates: int) -> pd.DataFrame:
        """A row for each trial of this size, which counts what `size_unit` names."""
        scenario = resized(self.job.scenario, size)
        subjects = scenario.protocol.subjects
        known = self._arms.shape[1] if replicates <= len(self._arms) else 0
        if known < subjects and scenario.protocol.thins_refits:
            # The schedule of later fits depends on the earlier ones.
            known = min(known, THINNING[0])
        begun = self._arms[:replicates, : min(known, subjects)]
        job = _Tests(scenario, self.job.planners, self.job.seed, begun=begun)
        batches = cut([range(replicates)], scenario.protocol, self._workers)
        with progress_bar(replicates, self._progress) as report:
            chunks = list(execute(job, batches, self._workers, None, report))
        chunks.sort(key=lambda chunk: chunk.replicates.start)
        trials = pd.concat([chunk.trials for chunk in chunks], ignore_index=True)
        arms = trials.pop("arms")
        if self._nested and known < subjects:
            self._arms = np.stack(arms.tolist()).astype(np.int64)
        return trials


def size_unit(scenario: Scenario) -> str:
    """What sets the power: "events" if the calendar closes the trial by those, else "subjects"."""
    calendar = scenario.protocol.calendar
    return "events" if calendar and calendar.events else "subjects"


def resized(scenario: Scenario, size: int) -> Scenario:
    """The scenario with this many subjects, or events if those are its `size_unit`."""
    if size_unit(scenario) == "events":
        return scenario.again(calendar=scenario.setting("calendar") | {"events": size})
    return scenario.again(subjects=size)


def _nested(scenario: Scenario) -> bool:
    """Whether nothing about a trial's first subjects depends on its planned size."""
    protocol, truth = scenario.protocol, scenario.truth
    static = protocol.law.static and truth.law.static and not protocol.family.by_subject
    scheduled = (
        protocol.stopping
        or protocol.calendar
        or protocol.spec.shortfall
        or protocol.spec.refit.given
    )
    return static and not (scheduled or truth.trend or truth.selection_bias)
