"""Efficiency and loss along a study's trials, against the bound at each size."""

import numpy as np
import pandas as pd

from planners.core.progress import Report, progress_bar
from seqdesign_env.common.arrays import Floats, Ints, slices
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial import hindsight
from seqdesign_env.trial.clock import followed_until
from seqdesign_env.trial.draws import draw_trials

_SIZES, _REPLICATES = 12, 100


def efficiency_curves(
    scenario: Scenario, seed: int, curves: pd.DataFrame, trials: pd.DataFrame
) -> pd.DataFrame:
    """The rows of `curves` at twelve sizes of the first hundred replicates, with `efficiency`.

    Under a calendar, a row is as of the next subject's entry. A trial's last row is as of its
    close, so it takes the efficiency that `trials` has.
    """
    protocol = scenario.protocol
    every = np.unique(curves["subjects"])
    sizes = np.unique(every[np.linspace(0, len(every) - 1, _SIZES).astype(int)])
    curves = curves[curves["subjects"].isin(sizes) & (curves["replicate"] < _REPLICATES)]
    count = int(curves["replicate"].max()) + 1
    with progress_bar(count * len(sizes), unit="bounds") as report:
        bounds = _bounds(scenario, seed, count, sizes, report)
    bound = bounds[curves["replicate"], np.searchsorted(sizes, curves["subjects"])]
    log_psi = np.log(curves["psi"].to_numpy())
    log_psi[np.abs(log_psi) > 699.9] = np.nan  # It was clipped.
    if "log_psi" in curves:  # Release 0.1 did not keep it.
        log_psi = np.where(curves["log_psi"].isna(), log_psi, curves["log_psi"])
    efficiency = hindsight.efficiency(protocol, log_psi, bound)
    if protocol.calendar:
        keys = ["planner", "replicate", "subjects"]
        ends = curves[keys].merge(trials, "left", keys)
        efficiency = np.where(ends["duration"].isna(), efficiency, ends["efficiency"])
    return curves.assign(efficiency=efficiency)


def _bounds(scenario: Scenario, seed: int, count: int, sizes: Ints, report: Report) -> Floats:
    """[count, sizes] the bound on log Ψ for the first subjects of each of the first replicates."""
    protocol = scenario.protocol
    bounds = np.empty((count, len(sizes)))
    for part in slices(len(bounds), protocol.subjects * len(protocol.terms)):
        draws = draw_trials(scenario, Streams.of_replicates(seed, part.start, part.stop))
        for k, size in enumerate(sizes):
            counted = hindsight.responders(draws, np.full(len(draws.noise), size))
            so_far = draws
            if calendar := protocol.calendar:
                now = np.full(len(counted), calendar.entries[min(size, protocol.subjects - 1)])
                so_far = followed_until(protocol, draws, now)
            bounds[part, k] = hindsight.log_bound(protocol, so_far, counted)
            report(len(counted))
    return bounds
