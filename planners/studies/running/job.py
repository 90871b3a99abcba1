"""The definition of a study, and the computing of any range of its replicates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from planners.core.play import Running, play
from planners.core.policy import Planner
from planners.core.progress import Report, reporter
from planners.studies.running.curves import Recorder, Trace, replay
from planners.studies.running.measures import (
    against_split,
    as_ended,
    inference,
    measure,
    null_rejections,
    timing,
    with_reasons,
)
from planners.studies.running.private_draws import check_decisions
from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.common.streams import SCORING, Streams
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial import hindsight
from seqdesign_env.trial.draws import Draws, draw_coefficients, draw_trials, with_truth
from seqdesign_env.trial.extra_subjects import Split
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.stress import stressed


class Chunk(NamedTuple):
    """The results of some replicates, for every planner."""

    replicates: range
    trials: pd.DataFrame
    curves: pd.DataFrame | None
    traces: tuple[Trace, ...] = ()  # In place of the curves, if those are deferred


@dataclass(frozen=True)
class Job:
    """Everything that decides a replicate's results. The number of replicates is not part of it."""

    scenario: Scenario
    planners: Mapping[str, Planner]
    seed: int
    bound: bool = False  # Measure efficiency and loss.
    null: Scenario | None = None  # Play every trial again in this scenario, for the type I error.
    curves: int = 0  # Replicates below this keep their curves by sample size.
    held_out: bool = False  # Play trials that no seed gives to a study or an environment.
    extra: bool = False  # Measure the extra subjects.
    stress: bool = False  # Play every trial again under the stress.
    deferred: bool = False  # Return what the curves can be worked out from, in place of them.

    def run(self, replicates: range, report: Report = lambda done: None) -> Chunk:
        """Run every planner on these replicates. `report` hears how many more trials are done."""
        protocol, start = self.scenario.protocol, replicates.start
        streams, draws = self.draw(replicates)
        effects = self.scenario.true_effects(draws.truth)
        bounds = dict[bytes, Floats]()
        splits, stressed_splits = dict[bytes, Split](), dict[bytes, Split]()
        under_stress = stressed(self.scenario, draws, streams) if self.stress else None
        under_null = None
        if self.null:
            under_null = with_truth(self.null, draws, draw_coefficients(self.null, streams))
        runs = 1 + bool(self.null) + self.stress

        def report_run(done: float) -> None:
            report(done / runs)

        watch = reporter(protocol, report_run)
        kept = replicates[: max(self.curves - start, 0)]
        trials, traces = [], []
        for name, planner in self.planners.items():
            recorder = Recorder(protocol, len(kept), report_run)
            columns = self._measure(name, draws, effects, streams, start, recorder)
            columns |= self._against_bound(draws, columns, bounds)
            if self.extra:
                columns |= against_split(protocol, draws, columns, splits)
            arms, selected = (columns.pop(x)[: len(kept)].copy() for x in ("arms", "selected"))
            if kept:
                traces.append(Trace(name, kept, arms, selected, recorder.guesses))
            if under_stress:
                columns |= self._stressed(
                    name, *under_stress, streams, start, watch, stressed_splits
                )
            if under_null:
                ends = play(name, planner, self.start(under_null), streams, start, watch)
                columns |= in_order(
                    [(done.trials, null_rejections(done.simulator)) for done in ends]
                )
            labels = {"planner": name, "replicate": np.arange(start, replicates.stop)}
            trials.append(pd.DataFrame(labels | with_reasons(columns)))
        if self.deferred or not traces:
            return Chunk(replicates, _stack(trials), None, tuple(traces))
        return Chunk(replicates, _stack(trials), _stack(list(map(self.curves_of, traces))))

    def curves_of(self, trace: Trace, report: Report = lambda done: None) -> pd.DataFrame:
        """The rows of `Study.curves` for the trials of this trace."""
        return replay(self.start(self.draw(trace.replicates)[1]), trace, report)

    def draw(self, replicates: range) -> tuple[Streams, Draws]:
        """These replicates' random streams, and the subjects and truth that are drawn from them."""
        streams = Streams.of_replicates(self.seed, replicates.start, replicates.stop)
        if self.held_out:
            streams = streams.child(SCORING)
        return streams, draw_trials(self.scenario, streams)

    def start(self, draws: Draws) -> Simulator:
        """A simulator of these trials, with the initial design enrolled."""
        return Simulator(self.scenario.protocol, draws, self.scenario.truth.selection_bias)

    def _measure(
        self,
        name: str,
        draws: Draws,
        effects: Floats,
        streams: Streams,
        start: int,
        recorder: Recorder,
    ) -> dict[str, Array]:
        """Play one planner, and return its columns with the `arms` and `selected` of each trial.

        A recruiter cannot see a planner's own random numbers. If it drew any, its trials are
        replayed to average the guess rate over them.
        """
        planner = self.planners[name]
        groups = []
        for done in play(name, planner, self.start(draws), streams, start, recorder.watch):
            measures = measure(done, planner, effects[done.trials])
            groups.append((done.trials, measures | done.simulator.decisions()))
        columns = in_order(groups)
        if columns["private_draws"].any():
            again = self.start(draws)
            again.hidden.selected[:] = columns["selected"]
            checks = check_decisions(name, planner, again, columns["arms"], streams, start)
            columns["guess_rate"] -= _by_trial(checks.trials, checks.excess)
            columns["certain_share"] -= _by_trial(checks.trials, checks.doubts)
            recorder.enter(checks)
        return columns

    def _stressed(
        self,
        name: str,
        draws: Draws,
        effects: Floats,
        streams: Streams,
        start: int,
        watch: Callable[[Running], None],
        splits: dict[bytes, Split],
    ) -> dict[str, Array]:
        """Play one planner on the stressed `draws`. Its columns' names start with `stressed_`."""
        groups = []
        planner = self.planners[name]
        for done in play(name, planner, self.start(draws), streams, start, watch):
            simulator = done.simulator
            columns = inference(simulator, effects[done.trials]) | simulator.decisions()
            groups.append((done.trials, columns | timing(simulator)))
        columns = in_order(groups)
        columns |= against_split(self.scenario.protocol, draws, columns, splits)
        kept = ("true_effect", "estimate", "covered", "extra_subjects", "simulated_extra_subjects")
        return {f"stressed_{key}": x for key, x in columns.items() if key.startswith(kept)}

    def _against_bound(
        self, draws: Draws, columns: Mapping[str, Array], known: dict[bytes, Floats]
    ) -> dict[str, Floats]:
        """Efficiency and loss. `known` keeps the bounds, for planners whose trials end alike."""
        protocol = self.scenario.protocol
        sizes = columns["subjects"]
        key, draws = as_ended(protocol, draws, columns)
        if key not in known:
            known[key] = (
                hindsight.log_bound(protocol, draws, hindsight.responders(draws, sizes))
                if self.bound
                else np.full(len(sizes), np.nan)
            )
        efficiency = hindsight.efficiency(protocol, columns["log_psi"], known[key])
        return {"efficiency": efficiency, "loss": sizes * (1 - efficiency)}


def in_order(groups: list[tuple[Ints, dict[str, Array]]]) -> dict[str, Array]:
    """Columns in the order of the replicates, from groups that ended at different times."""
    order = np.argsort(np.concatenate([trials for trials, _ in groups]))
    return {
        key: np.concatenate([columns[key] for _, columns in groups])[order] for key in groups[0][1]
    }


def _by_trial(trials: Ints, values: Floats) -> Floats:
    means: Floats = np.bincount(trials, values) / np.bincount(trials)
    return means


def _stack(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, ignore_index=True)
