"""The definition of a study, and the computing of any range of its replicates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from planners.core.policy import Planner
from planners.core.progress import Report, reporter
from planners.core.stopwatch import Stopwatch
from planners.studies.running.batch import Batch
from planners.studies.running.curves import Recorder, Trace, replay
from planners.studies.running.measures import (
    DECISIONS,
    Own,
    measure,
    measure_analysis,
    measure_null,
    with_reasons,
)
from planners.studies.running.private_draws import check_decisions
from seqdesign_env.common.streams import SCORING, Streams
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial.draws import draw_coefficients, draw_trials, with_truth
from seqdesign_env.trial.rewards import Reward
from seqdesign_env.trial.stress import stressed

_STRESSED = ("true_effect", "estimate", "covered", "extra_subjects", "simulated_extra_subjects")
"""The columns that are kept of the trials under the stress, with `stressed_` before their names."""


class Chunk(NamedTuple):
    """The results of some replicates, for every planner."""

    replicates: range
    trials: pd.DataFrame
    curves: pd.DataFrame | None
    traces: tuple[Trace, ...] = ()  # In place of the curves, if those are deferred
    times: Mapping[str, Stopwatch] | None = None  # By planner. They vary, so they are never stored.


@dataclass(frozen=True)
class Job:
    """Everything that decides a replicate's results. The number of replicates is not part of it."""

    scenario: Scenario
    planners: Mapping[str, Planner]
    seed: int | None  # None is for the fixed scoring trials.
    bound: bool = False  # Measure efficiency and loss.
    null: Scenario | None = None  # Play every trial again in this scenario, for the type I error.
    curves: int = 0  # Replicates below this keep their curves by sample size.
    held_out: bool = False  # Play trials that no seed gives to a study or an environment.
    extra: bool = False  # Measure the extra subjects.
    stress: bool = False  # Play every trial again under the stress.
    deferred: bool = False  # Return what the curves can be worked out from, in place of them.
    reward: Reward | None = None  # Measure the cost, which is minus the sum of these rewards.
    measures: Own = field(default_factory=dict)  # The user's own

    def run(self, replicates: range, report: Report = lambda done: None) -> Chunk:
        """Run every planner on these replicates. `report` hears how many more trials are done."""
        batch = self.batch(replicates)
        protocol, streams, draws = self.scenario.protocol, batch.streams, batch.draws
        effects = self.scenario.true_effects(draws.truth)
        if self.stress:
            stressed_draws, stressed_effects = stressed(self.scenario, draws, streams)
            under_stress = replace(batch, draws=stressed_draws)
        if self.null:
            null_draws = with_truth(self.null, draws, draw_coefficients(self.null, streams))
            under_null = replace(batch, draws=null_draws)

        def report_run(done: float) -> None:
            report(done / (1 + bool(self.null) + self.stress))

        watch = reporter(protocol, report_run)
        kept = replicates[: max(self.curves - replicates.start, 0)]
        frames, traces, times = [], [], {name: Stopwatch() for name in self.planners}
        for name, planner in self.planners.items():
            recorder = Recorder(protocol, len(kept), report_run)
            at_end = partial(measure, planner=planner, effects=effects, own=self.measures)
            columns = batch.play(name, planner, recorder.watch, at_end, times[name])
            decisions = {key: columns[key] for key in DECISIONS}
            if columns["private_draws"].any():  # They are hidden from a recruiter.
                checks = check_decisions(name, planner, batch, decisions)
                columns["guess_rate"] -= checks.by_trial(checks.excess)
                columns["certain_share"] -= checks.by_trial(checks.doubts)
                recorder.enter(checks)
            if self.bound:
                columns |= batch.against_bound(columns)
            if self.extra:
                columns |= batch.against_split(columns)
            if self.reward:
                columns["cost"] = batch.cost(self.reward, columns)
            decisions = {key: columns.pop(key)[: len(kept)].copy() for key in decisions}
            if kept:
                traces.append(Trace(name, kept, decisions, recorder.guesses))
            if self.stress:
                at_end = partial(measure_analysis, effects=stressed_effects)
                found = under_stress.play(name, planner, watch, at_end)
                found |= under_stress.against_split(found)
                columns |= {f"stressed_{x}": found[x] for x in found if x.startswith(_STRESSED)}
            if self.null:
                columns |= under_null.play(name, planner, watch, measure_null)
            labels = {"planner": name, "replicate": np.arange(replicates.start, replicates.stop)}
            frames.append(pd.DataFrame(labels | with_reasons(columns)))
        trials = pd.concat(frames, ignore_index=True)
        if self.deferred or not traces:
            return Chunk(replicates, trials, None, tuple(traces), times)
        curves = pd.concat(map(self.curves_of, traces), ignore_index=True)
        return Chunk(replicates, trials, curves, (), times)

    def curves_of(self, trace: Trace, report: Report = lambda done: None) -> pd.DataFrame:
        """The rows of `Study.curves` for the trials of this trace."""
        return replay(self.batch(trace.replicates).start(), trace, report)

    def batch(self, replicates: range) -> Batch:
        """These replicates' random streams, and the subjects and truth that are drawn from them."""
        # No seed gives the fixed trials.
        key = 0 if self.seed is None else self.seed + self.held_out
        streams = Streams.of_replicates(key, replicates.start, replicates.stop)
        if self.held_out:
            streams = streams.child(SCORING)
        return Batch(self.scenario, replicates.start, streams, draw_trials(self.scenario, streams))
