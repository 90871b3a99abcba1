"""Means over replicates, with their Monte Carlo errors and 95% intervals."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from seqdesign_env.common.arrays import Array, Floats

QUANTILES = {"q10": 0.1, "q40": 0.4, "median": 0.5, "q60": 0.6, "q90": 0.9}


class Estimate(NamedTuple):
    """A figure, its Monte Carlo standard error, and the ends of its 95% interval."""

    value: float
    se: float
    low: float
    high: float


UNKNOWN = Estimate(math.nan, math.nan, math.nan, math.nan)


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
    """A proportion with Wilson's interval. SciPy's own takes a second to import."""
    count, z = len(events), float(ndtri(0.975))
    share, prior = int(np.count_nonzero(events)) / count, z * z / count
    error = math.sqrt(share * (1 - share) / count)
    middle, half = share + prior / 2, math.hypot(z * error, prior / 2)
    low, high = (middle - half) / (1 + prior), (middle + half) / (1 + prior)
    return Estimate(share, error, low if share else 0.0, high if share < 1 else 1.0)


def root_mean_square(errors: Floats) -> Estimate:
    """The square root of the mean squared error, and of each end of its interval."""
    squares = mean(errors**2)
    value, low, high = np.sqrt(np.maximum([squares.value, squares.low, squares.high], 0)).tolist()
    return Estimate(value, squares.se / (2 * value) if value else squares.se, low, high)


def paired(log_ratios: Floats, gaps: Mapping[str, Floats]) -> dict[str, Estimate | float]:
    """The geometric mean and quantiles of Ψ/Ψ_baseline, and the mean of each paired difference."""
    log_ratios = np.clip(log_ratios, -700, 700)
    log = mean(log_ratios)
    ratio, low, high = np.exp(np.minimum([log.value, log.low, log.high], 700)).tolist()
    return {
        "psi_ratio": Estimate(ratio, ratio * log.se, low, high),
        **{f"{name}_difference": mean(gap) for name, gap in gaps.items()},
        **{name: float(np.quantile(np.exp(log_ratios), q)) for name, q in QUANTILES.items()},
    }


def as_row(measures: Mapping[str, Estimate | float]) -> dict[str, float]:
    """A table's row: all the values, and then each estimate's `_se`, `_low` and `_high`."""
    row = {name: x.value if isinstance(x, Estimate) else x for name, x in measures.items()}
    for name, x in measures.items():
        if isinstance(x, Estimate):
            row |= {f"{name}_se": x.se, f"{name}_low": x.low, f"{name}_high": x.high}
    return row
