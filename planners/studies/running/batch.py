"""Some replicates under one truth, which every planner of a study plays."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from planners.core.play import Running, play
from planners.core.policy import Planner
from planners.core.stopwatch import Stopwatch
from planners.studies.measure_table import suffix
from planners.studies.running.measures import DECISIONS, Columns
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial import hindsight
from seqdesign_env.trial.clock import followed_until
from seqdesign_env.trial.draws import Draws
from seqdesign_env.trial.extra_subjects import Split
from seqdesign_env.trial.rewards import Reward
from seqdesign_env.trial.simulator import Simulator


@dataclass(frozen=True)
class Batch:
    """The trials from replicate `first` on, and the ideal designs that they are measured against.

    Those are costly, so planners share them if their trials end at the same sizes and times.
    """

    scenario: Scenario
    first: int
    streams: Streams
    draws: Draws
    _bounds: dict[bytes, Floats] = field(init=False, default_factory=dict)
    _splits: dict[bytes, Split] = field(init=False, default_factory=dict)

    def start(self) -> Simulator:
        """A simulator of these trials, with the initial design enrolled."""
        return Simulator(self.scenario.protocol, self.draws, self.scenario.truth.selection_bias)

    def play(
        self,
        name: str,
        planner: Planner,
        watch: Callable[[Running], None],
        measure: Callable[[Running], Columns],
        stopwatch: Stopwatch | None = None,
    ) -> Columns:
        """Play a planner, and give what `measure` makes of each finished trial, by replicate."""
        ends = play(name, planner, self.start(), self.streams, self.first, watch, stopwatch)
        trials, groups = zip(*((done.trials, measure(done)) for done in ends), strict=True)
        order = np.argsort(np.concatenate(trials))
        return {key: np.concatenate([group[key] for group in groups])[order] for key in groups[0]}

    def against_bound(self, columns: Columns) -> Columns:
        """The efficiency and loss of the trials whose sizes and log Ψ are in `columns`."""
        protocol, bound = self.scenario.protocol, self.log_bound(columns)
        efficiency = hindsight.efficiency(protocol, columns["log_psi"], bound)
        return {"efficiency": efficiency, "loss": columns["subjects"] * (1 - efficiency)}

    def log_bound(self, columns: Columns) -> Floats:
        """The bound on log Ψ for trials with these `subjects`, and any calendar's `duration`."""
        key, draws = self._as_ended(columns)
        if key not in self._bounds:
            counted = hindsight.responders(draws, columns["subjects"])
            self._bounds[key] = hindsight.log_bound(self.scenario.protocol, draws, counted)
        return self._bounds[key]

    def against_split(self, columns: Columns) -> Columns:
        """Each contrast's extra subjects, and those that the first one's simulated error implies.

        `columns` hold the trials' decisions, sizes and estimates.
        """
        key, draws = self._as_ended(columns)
        if key not in self._splits:
            self._splits[key] = Split(self.scenario.protocol, draws, columns["subjects"])
        extra = self._splits[key].extra_subjects(*(columns[name] for name in DECISIONS))
        simulated = self._splits[key].implied_by(columns["estimate"][:, None])[:, 0]
        by_contrast = {f"extra_subjects{suffix(k)}": column for k, column in enumerate(extra.T)}
        return by_contrast | {"simulated_extra_subjects": simulated}

    def cost(self, reward: Reward, columns: Columns) -> Floats:
        """Minus the sum of an environment's rewards, for the trials whose measures are `columns`.

        An arm that an agent gives with no probability is priced as certain, as in the environment.
        """
        protocol, sizes = self.scenario.protocol, columns["subjects"]
        if reward.form == "log":
            draws = self._as_ended(columns)[1]
            even = hindsight.log_even_split(protocol, draws, hindsight.responders(draws, sizes))
            design = (columns["log_psi"] - even) / protocol.problem.degree
        else:
            design = columns[reward.form] * (-1 if reward.form == "efficiency" else 1)
        guessed = np.nan_to_num(columns["guess_rate"], nan=1.0) - 1 / len(protocol.arms)
        costs: Floats = design + reward.guess_price * guessed * (sizes - protocol.initial)
        if reward.failure_price:
            counted = "avoidable_failures" if reward.failures == "avoidable" else "failures"
            costs += reward.failure_price * columns[counted]
        return costs

    def _as_ended(self, columns: Columns) -> tuple[bytes, Draws]:
        """A key that is equal for trials that ended alike, and the draws as followed up by then."""
        protocol, key = self.scenario.protocol, columns["subjects"].tobytes()
        if not protocol.calendar:
            return key, self.draws
        durations = columns["duration"]
        return key + durations.tobytes(), followed_until(protocol, self.draws, durations)
