"""Means over replicates, with their Monte Carlo errors and 95% intervals."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from planners.reporting import validity
from planners.reporting.tables import COUNTS, EXTRA, GUESSES, MEANS, TIMING
from seqdesign_env.common.arrays import Array, Floats

QUANTILES = {"q10": 0.1, "q40": 0.4, "median": 0.5, "q60": 0.6, "q90": 0.9}


class Estimate(NamedTuple):
    """A figure, its Monte Carlo standard error, and the ends of its 95% interval."""

    value: float
    se: float
    low: float
    high: float


_UNKNOWN = Estimate(math.nan, math.nan, math.nan, math.nan)


def mean(values: Array) -> Estimate:
    """A mean with its t interval. One replicate gives no interval."""
    scale = float(np.abs(values).max()) or 1.0  # The square of a determinant can overflow.
    centre = float(np.mean(values / scale) * scale if scale > 1e100 else np.mean(values))
    if len(values) < 2:
        return Estimate(centre, math.nan, math.nan, math.nan)
    se = float(np.std(values / scale, ddof=1)) * scale / math.sqrt(len(values))
    half = se * float(stdtrit(len(values) - 1, 0.975))
    return Estimate(centre, se, centre - half, centre + half)


def proportion(events: Array) -> Estimate:
    """A proportion with Wilson's interval."""
    from scipy.stats import binomtest  # Slow to import, and a study that is only run needs none.

    test = binomtest(int(np.count_nonzero(events)), len(events))
    share = float(test.statistic)
    low, high = map(float, test.proportion_ci(method="wilson"))
    return Estimate(share, math.sqrt(share * (1 - share) / len(events)), low, high)


def root_mean_square(errors: Floats) -> Estimate:
    """The square root of the mean squared error, and of each end of its interval."""
    squares = mean(errors**2)
    value, low, high = np.sqrt(np.maximum([squares.value, squares.low, squares.high], 0)).tolist()
    return Estimate(value, squares.se / (2 * value) if value else squares.se, low, high)


def design_measures(trials: pd.DataFrame) -> dict[str, Estimate]:
    """The mean of each measure of one planner's designs; NaN if a stored study lacks it."""
    absent = {GUESSES[0], *TIMING} - set(trials.columns)  # These apply to some scenarios only.
    columns = trials.reindex(columns=[x for x in (*MEANS, *COUNTS, *TIMING) if x not in absent])
    return {str(name): mean(column.to_numpy()) for name, column in columns.items()}


def inference_measures(
    manifest: Mapping[str, Any], trials: pd.DataFrame, contrast: int = 0
) -> dict[str, Estimate]:
    """The measures of one planner's final analyses, for the contrast with this index."""
    suffix = validity.suffix(contrast)
    errors = (trials[f"estimate{suffix}"] - trials[f"true_effect{suffix}"]).to_numpy()
    rates = {
        "coverage": "covered",
        "power": "rejected",
        "type_i_error": "null_rejected",
        "separation": "separated",
        "stressed_coverage": "stressed_covered",
    }
    measures = {name: mean(trials[name + suffix].to_numpy()) for name in EXTRA if name in trials}
    measures |= {"bias": mean(errors), "rmse": root_mean_square(errors)}
    for name, column in rates.items():
        if column in trials:
            measures[name] = proportion(trials[column + suffix].to_numpy())
    if manifest["null"] and validity.null_levels(manifest)[contrast] is None:
        measures["type_i_error"] = _UNKNOWN  # To reject a false hypothesis is no error.
    return measures


def false_claims(manifest: Mapping[str, Any], trials: pd.DataFrame) -> pd.Series | None:
    """Whether each null trial rejected any true hypothesis; None if the study cannot tell."""
    margin = manifest["scenario"].get("analysis", {}).get("margin")
    if not manifest["null"] or (margin and "null_levels" not in manifest):
        return None  # Release 0.2 did not record which hypotheses held at its margins.
    true = [k for k, level in enumerate(validity.null_levels(manifest)) if level]
    return trials[[f"null_rejected{validity.suffix(k)}" for k in true]].any(axis=1)


def summary_measures(manifest: Mapping[str, Any], trials: pd.DataFrame) -> dict[str, Estimate]:
    """One planner's row of `Study.summary`."""
    measures = design_measures(trials) | inference_measures(manifest, trials)
    if (claims := false_claims(manifest, trials)) is not None:
        measures["familywise_error"] = proportion(claims.to_numpy())
    return measures


def paired_measures(trials: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, Estimate | float]:
    """The geometric mean and quantiles of Ψ/Ψ_baseline, and paired differences."""

    def difference(column: str) -> Floats:
        return np.subtract(trials[column].to_numpy(), baseline[column].to_numpy(), dtype=np.float64)

    compared = ["loss", *(name for name in trials.columns if name.startswith((*GUESSES, *EXTRA)))]
    log_ratios = np.clip(difference("log_psi"), -700, 700)
    log_mean = mean(log_ratios)
    ratio, low, high = np.exp(
        np.minimum([log_mean.value, log_mean.low, log_mean.high], 700)
    ).tolist()
    return {
        "psi_ratio": Estimate(ratio, ratio * log_mean.se, low, high),
        **{f"{name}_difference": mean(difference(name)) for name in compared},
        **{name: float(np.quantile(np.exp(log_ratios), q)) for name, q in QUANTILES.items()},
    }


def as_row(measures: Mapping[str, Estimate | float]) -> dict[str, float]:
    """A table's row: all the values, and then each estimate's `_se`, `_low` and `_high`."""
    row = {name: x.value if isinstance(x, Estimate) else x for name, x in measures.items()}
    for name, x in measures.items():
        if isinstance(x, Estimate):
            row |= {f"{name}_se": x.se, f"{name}_low": x.low, f"{name}_high": x.high}
    return row
