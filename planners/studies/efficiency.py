"""Efficiency and loss along a study's trials, against the bound at each size."""

import numpy as np
import pandas as pd

from planners.core.progress import progress_bar
from planners.studies.running.job import Job
from seqdesign_env.common.arrays import Floats, Ints, slices
from seqdesign_env.trial import hindsight

_SIZES, _REPLICATES = 12, 100


def efficiency_curves(job: Job, curves: pd.DataFrame, trials: pd.DataFrame) -> pd.DataFrame:
    """The rows of `curves` at twelve sizes of the first hundred replicates, with `efficiency`.

    Under a calendar, a row is as of the next subject's entry. A trial's last row is as of its
    close, so it takes the efficiency that `trials` has.
    """
    protocol = job.scenario.protocol
    every = np.unique(curves["subjects"])
    sizes = np.unique(every[np.linspace(0, len(every) - 1, _SIZES).astype(int)])
    curves = curves[curves["subjects"].isin(sizes) & (curves["replicate"] < _REPLICATES)]
    bounds = _bounds(job, int(curves["replicate"].max()) + 1, sizes)
    bound = bounds[curves["replicate"], np.searchsorted(sizes, curves["subjects"])]
    efficiency = hindsight.efficiency(protocol, curves["log_psi"].to_numpy(), bound)
    keys = ["planner", "replicate", "subjects"]
    ends = curves[keys].merge(trials[[*keys, "efficiency"]], "left", keys, indicator="last")
    if protocol.calendar:
        efficiency = np.where(ends["last"] == "both", ends["efficiency"], efficiency)
    if (ends["efficiency"] - efficiency).abs().max() > 1e-3:
        raise ValueError("this study's Ψ has been corrected since it was stored; run it again")
    return curves.assign(efficiency=efficiency)


def _bounds(job: Job, count: int, sizes: Ints) -> Floats:
    """[count, sizes] the bound on log Ψ for the first subjects of each of the first replicates."""
    protocol = job.scenario.protocol
    bounds = np.empty((count, len(sizes)))
    with progress_bar(bounds.size, unit="bounds") as report:
        for part in slices(count, protocol.subjects * len(protocol.terms)):
            batch = job.batch(range(count)[part])
            each = np.ones(len(batch.streams), np.int64)
            for k, size in enumerate(sizes):
                so_far = {"subjects": size * each}
                if calendar := protocol.calendar:
                    so_far["duration"] = calendar.entries[min(size, protocol.subjects - 1)] * each
                bounds[part, k] = batch.log_bound(so_far)
                report(len(each))
    return bounds
