"""A study's curves: Ψ, the guess rate and the estimates of its first trials, at every sample size.

The estimates take a fit at every size, which many rules never need. So a run keeps only the arms
and the guesses, and the trials are replayed from those when the curves are wanted.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from planners.core.play import Running
from planners.core.progress import Report, reporter
from planners.studies.running.measures import Columns
from planners.studies.running.private_draws import Checks
from seqdesign_env.common.arrays import Floats, exp_finite
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.simulator import Simulator


class Trace(NamedTuple):
    """What a planner did in K consecutive replicates."""

    planner: str
    replicates: range
    decisions: Columns  # As `Simulator.decisions` gives them
    guesses: Floats  # [K, n − n0 + 1] the chance of calling the last arm, at each size from n0 on


def curve_measures(terms: Iterable[str]) -> list[str]:
    """The columns of `Study.curves` after the planner, replicate and subjects."""
    return ["psi", "log_psi", "guess", *(f"estimate:{term}" for term in terms)]


class Recorder:
    """Watches a batch: reports progress, and keeps the `guesses` of its first `kept` trials."""

    def __init__(self, protocol: TrialProtocol, kept: int, report: Report) -> None:
        self._initial, self._report = protocol.initial, reporter(protocol, report)
        self.guesses = np.full((kept, protocol.subjects - protocol.initial + 1), np.nan)

    def watch(self, now: Running) -> None:
        """Report one step's progress, and keep the guess at the decision that was just made."""
        self._report(now)
        if len(self.guesses):
            kept = (now.trials < len(self.guesses)) & now.entered
            steps = now.simulator.allocated[kept] - self._initial
            self.guesses[now.trials[kept], steps] = now.latest[kept]

    def enter(self, checks: Checks) -> None:
        """For a planner with private draws, fill in the guesses at the checked decisions."""
        kept = checks.trials < len(self.guesses)
        place = checks.trials[kept], checks.subjects[kept] + 1 - self._initial
        known = self.guesses[place]
        self.guesses[place] = np.where(np.isnan(known), checks.chances[kept], known)


def replay(simulator: Simulator, trace: Trace, report: Report) -> pd.DataFrame:
    """Step the trace's trials from their start, and return their rows of `Study.curves`."""
    protocol = simulator.protocol
    names = curve_measures(protocol.terms)
    values = np.full((len(names), *trace.guesses.shape), np.nan)
    reached = np.zeros(trace.guesses.shape, np.bool_)
    for step, size in enumerate(simulator.repeat(**trace.decisions)):
        reached[:, step] = simulator.allocated == size  # A trial that has ended stays as it is.
        values[1, :, step], values[3:, :, step] = simulator.log_psi(), simulator.state.estimate.T
        report(len(trace.replicates) / trace.guesses.shape[1])
    values[0], values[2] = exp_finite(values[1]), trace.guesses
    replicate, steps = np.nonzero(reached)
    labels = {"replicate": replicate + trace.replicates.start, "subjects": steps + protocol.initial}
    columns = {name: column[reached] for name, column in zip(names, values, strict=True)}
    return pd.DataFrame({"planner": trace.planner, **labels, **columns}, copy=False)
