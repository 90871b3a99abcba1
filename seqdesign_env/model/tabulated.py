"""A family's functions of η as a table of cubics, which is how kernels read a user's family.

With mean μ(η) and variance V(μ), a response y has the score (y − μ) k, where the gain k is μ′/V,
and the weight w = k²V. Its log likelihood is y ∫k − ∫μk. Only μ′ is found numerically.

The knots are even in η/(32 + |η|). So they are 1/64 apart near 0, and still reach ±`REACH`.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper
from seqdesign_env.compiled.lanes import Lanes

Function: TypeAlias = Callable[[Floats], Floats]

WEIGHT, MEAN, GAIN, BEND, NATURAL, CUMULANT = range(6)
"""The table's functions: w, μ, k, k′/k, ∫k and ∫μk. A cell has its knot, and then their cubics."""

_HALF, _SCALE = 2047, 32.0  # The cells on each side of 0, and the η at which half of them end
_ROW = 25
REACH = _SCALE * _HALF
CHECKED = 30.0
"""A family's functions must be valid for every η up to this size."""

_STEP = 2.0**-10  # Of the differences that give μ′
_LARGEST = 1e30  # Of a mean, so that a response fits in float32


def knots(per_cell: int = 1) -> Floats:
    """The values of η at the cells' ends, or at this many even places in each cell."""
    places = np.arange(-_HALF * per_cell, _HALF * per_cell + 1) / (per_cell * (_HALF + 1))
    return np.asarray(_SCALE * places / (1 - np.abs(places)))


@np.errstate(all="ignore")
def tabulate(mean: Function, variance: Function) -> tuple[Floats, tuple[float, float]]:
    """The table, and the least and the greatest η at which the functions can be used.

    It raises a ValueError, which gives the value of η, if they cannot make a family.
    """
    from scipy.interpolate import CubicSpline

    eta = knots(2)
    means = mean(eta)
    variances, near = variance(means), np.abs(eta) <= CHECKED
    _refuse(eta, near & np.isnan(means), "the mean is NaN")
    _refuse(eta, near & np.isfinite(means) & np.isnan(variances), "the variance is NaN")
    _refuse(eta, near & (variances < 0), "the variance is negative")
    _refuse(
        eta,
        (eta == 0) & ~(np.isfinite(means + variances) & (variances > 0)),
        "the mean or the variance is infinite, or the variance is 0",
    )
    usable = _around_zero((np.abs(means) <= _LARGEST) & np.isfinite(variances) & (variances >= 0))
    means, variances = means[usable], variances[usable]

    def slope(step: float) -> Floats:
        one, two = (mean(eta + k * step) - mean(eta - k * step) for k in (1, 2))
        return ((8 * one - two) / (12 * step))[usable]

    slopes = slope(_STEP)
    weights = np.nan_to_num(slopes**2 / variances, posinf=0.0)
    typical = weights[len(eta) // 2]
    falls = near & (slopes <= 0) & ((eta == 0) | (weights > 1e-6 * typical))
    _refuse(eta, falls, "the mean does not rise with η; if it falls, change the sign of η in it")
    _refuse(eta, (eta == 0) & (weights < 1e-3), _TOO_FLAT)
    # Far out, rounding swamps μ′. The weight is all but 0 there, so the gain just goes straight on.
    resolved = (np.abs(slopes - slope(2 * _STEP)) < 1e-5 * slopes) & (variances > 1e-60)
    last, gains = _around_zero(resolved), slopes / variances
    before = last - 32 * np.sign(np.arange(len(eta)) - last)
    rise = np.nan_to_num((gains[last] - gains[before]) / np.abs(eta[last] - eta[before]))
    gains = gains[last] + rise.clip(min=0.0) * np.abs(eta[usable] - eta[last])

    ends, half = eta[::2], len(eta) // 2
    gain = CubicSpline(ends, gains[::2])
    bends = gain(eta, 1) / gains
    values = np.column_stack([gains**2 * variances, means, gains, bends])[::2]
    # Each integral runs outwards from 0, so that a vast tail cannot swamp it.
    integrands = CubicSpline(eta, np.column_stack([gains, means * gains])).c
    powers = np.arange(4, 0, -1)[:, None, None]
    areas = np.sum(integrands * np.diff(eta)[:, None] ** powers / powers, axis=0)
    below, above = -areas[half - 1 :: -1].cumsum(axis=0)[::-1], areas[half:].cumsum(axis=0)
    spline = CubicSpline(ends, np.hstack([values, np.vstack([below, [0, 0], above])[::2]]))
    inside = near & (eta == eta[usable])
    error = np.abs(spline(eta)[:, WEIGHT] - weights)
    _refuse(eta, inside & ~(error <= 1e-5 * (weights + typical)), _TOO_ROUGH)
    cubics = spline.c.transpose(1, 2, 0).reshape(len(ends) - 1, -1)
    table = np.column_stack([ends[:-1], cubics]).ravel()
    return table, (eta[usable[0]], eta[usable[-1]])


_TOO_FLAT = (
    "a change of 1 in η moves the mean by under 0.03 of a response's standard deviation, so the "
    "priors would swamp the data; multiply η by a constant in the mean"
)
_TOO_ROUGH = (
    "the mean or the variance has a kink, or changes too quickly; make it smooth, or divide η by a "
    "constant in the mean"
)


def _around_zero(good: Bools) -> Ints:
    """The index of each point, or else of the last one before the first that is not `good`."""
    half, bad = len(good) // 2, np.flatnonzero(~good)
    low, high = bad[bad < half].max(initial=-1) + 1, bad[bad > half].min(initial=len(good)) - 1
    return np.arange(len(good)).clip(low, high)


def _refuse(eta: Floats, faulty: Bools, problem: str) -> None:
    """Raise an error about the faulty point that is nearest to 0, if there is one."""
    if faulty.any():
        raise ValueError(f"at η = {min(eta[faulty], key=abs):.4g}, {problem}")


@helper
def locate(table: Floats, eta: Lanes) -> tuple[Lanes, Lanes]:
    """The cell that holds each η, and how far η lies beyond that cell's knot."""
    eta = lanes.minimum(lanes.maximum(eta, -REACH), REACH)
    cells = _HALF + (_HALF + 1) * eta / (_SCALE + abs(eta))
    cells = lanes.minimum(lanes.maximum(cells, 0.0), 2 * _HALF - 1)
    return cells, eta - lanes.look_up(table, cells, _ROW, 0)


@helper
def value_at(table: Floats, place: tuple[Lanes, Lanes], function: int) -> Lanes:
    """One of the table's functions, at a `place` that `locate` has found."""
    (cells, beyond), first = place, 1 + 4 * function
    value = lanes.look_up(table, cells, _ROW, first) * beyond
    value = (value + lanes.look_up(table, cells, _ROW, first + 1)) * beyond
    value = (value + lanes.look_up(table, cells, _ROW, first + 2)) * beyond
    return value + lanes.look_up(table, cells, _ROW, first + 3)


def values(table: Floats, eta: Floats, function: int) -> Floats:
    """`value_at`, for NumPy."""
    cells, eta = table.reshape(-1, _ROW), eta.clip(-REACH, REACH)
    rows = cells[np.searchsorted(cells[1:, 0], eta, side="right")]
    cubic = np.moveaxis(rows[..., 1 + 4 * function : 5 + 4 * function], -1, 0)
    return np.asarray(np.polyval(cubic, eta - rows[..., 0]))
