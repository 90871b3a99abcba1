"""Compares two arms' risks or rates when events are too few for a standard error to be trusted.

The score test works out the variance at the best fit that obeys the hypothesis, so an arm with no
event does not make it zero. For a binary response it is the test of Miettinen and Nurminen (1985).
Its interval is the set of values that it does not reject.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.model.families.base import Family
from seqdesign_env.scenario.estimands import Difference

FEW = 10
"""An arm with fewer events than this, or fewer subjects without one, has few."""

_HALVINGS = 60


class ArmTotals(NamedTuple):
    """The responses on each arm of B trials. Every field is [B, arms]."""

    sizes: Floats  # The number of responses
    totals: Floats  # Their sum
    squares: Floats  # Their sum of squares about the arm's own mean

    def events(self, family: Family) -> tuple[Floats, Floats]:
        """By how many events each total is above the least possible one, and below the greatest."""
        low, high = family.limits[0]
        above, below = self.totals - self.sizes * low, self.sizes * high - self.totals
        return np.round(above / family.step, 9), np.round(below / family.step, 9)

    def few(self, family: Family) -> Bools:
        """[B, arms − 1] whether this arm or the control has few events, and both have responses."""
        scarce = np.minimum(*self.events(family)) < FEW
        seen = self.sizes > 1
        few: Bools = (scarce[:, 1:] | scarce[:, :1]) & seen[:, 1:] & seen[:, :1]
        return few


@np.errstate(divide="ignore", invalid="ignore")  # At a risk of 0, the variance is 0.
def score_test(
    family: Family, estimand: Difference, arms: ArmTotals, means: Floats, values: Floats
) -> Floats:
    """[B, arms − 1] z for each arm against the control, or NaN where events are not few.

    Args:
        family: Gives the variance of a response with a given mean.
        estimand: How the arms' means are compared.
        arms: The responses on each arm.
        means: [B, arms] the estimate of each arm's mean response.
        values: The difference, or the log of the ratio, under each hypothesis.
    """
    few = arms.few(family)
    z = np.full(few.shape, np.nan)
    if not few.any():
        return z
    trials, others = np.nonzero(few)
    pair = trials[:, None], np.column_stack([0 * others, others + 1])
    sizes, seen = arms.sizes[pair], means[pair]

    # The hypothesis says that the other arm's mean is slope × the control's + shift.
    slope, shift = estimand.hypothesis(np.broadcast_to(values, few.shape)[few])
    slopes = np.column_stack([1 + 0 * slope, slope])
    shifts = np.column_stack([0 * shift, shift])
    least, greatest = family.limits[0]
    low = np.max((least - shifts) / slopes, axis=1)
    high = np.min((greatest - shifts) / slopes, axis=1)
    high = np.minimum(high, np.maximum(((seen - shifts) / slopes).max(axis=1), low))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        fitted = slopes * middle[:, None] + shifts
        rising = np.sum(slopes * sizes * (seen - fitted) / family.variance(fitted), axis=1) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)

    total = sizes.sum(axis=1)
    variance = np.sum(slopes[:, ::-1] ** 2 * family.variance(fitted) / sizes, axis=1)
    expected_squares = np.sum(sizes * family.variance(arms.totals[pair] / sizes), axis=1)
    spread = np.fmax(arms.squares[pair].sum(axis=1) / expected_squares, 1.0)  # Of counts alone
    distance = seen[:, 1] - slope * seen[:, 0] - shift
    z[few] = distance / np.sqrt(np.maximum(variance * spread * total / (total - 1), 1e-24))
    return z
