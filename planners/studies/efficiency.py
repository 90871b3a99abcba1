"""Efficiency and loss along a study's trials, against the bound at each size."""

import numpy as np
import pandas as pd

from seqdesign_env.common.arrays import slices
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
    bounds = np.empty((curves["replicate"].max() + 1, len(sizes)))
    for part in slices(len(bounds), protocol.subjects * len(protocol.terms)):
        draws = draw_trials(scenario, Streams.of_replicates(seed, part.start, part.stop))
        for k, size in enumerate(sizes):
            counted = hindsight.responders(draws, np.full(len(draws.noise), size))
            so_far = draws
            if calendar := protocol.calendar:
                now = np.full(len(counted), calendar.entries[min(size, protocol.subjects - 1)])
                so_far = followed_until(protocol, draws, now)
            bounds[part, k] = hindsight.log_bound(protocol, so_far, counted)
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
