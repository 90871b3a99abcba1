"""The response families as compiled code sees them: one case for each, in each function here.

A family's weight w is what one of its subjects adds to the information. For a binary response it is
π(1 − π), from equations 2 to 4 of Tackney, Woods and Shpitser. `TABULATED` serves every family that
a user brings, from the table that `model.tabulated` makes of it.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, kernel, routine
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes
from seqdesign_env.model.design.information import dot
from seqdesign_env.model.tabulated import (
    BEND,
    CUMULANT,
    GAIN,
    MEAN,
    NATURAL,
    WEIGHT,
    locate,
    value_at,
)

LOGISTIC, NORMAL, COUNT, SURVIVAL, TABULATED = range(5)

ENROLLED, ANSWERED, TOTAL = range(3)
"""The columns of a pooled row's counts: its subjects who count in the information, those who have
a response, and from `TOTAL` on the sum of the `statistic` of each part of those responses."""

LARGEST_ETA = 60.0  # Under a log link, so that a response stays below 1e30
LARGEST_HAZARD = 600.0  # Of its log by the end of follow-up. A steep Weibull shape makes it vast.


class Response(NamedTuple):
    """A response family and its settings, as plain numbers that a kernel can read."""

    case: int
    # NORMAL: 1/σ². COUNT: the dispersion. SURVIVAL: the shape. TABULATED: 1 if it is binary.
    parameter: float = 0.0
    neutral: float = 0.0  # The η at which the intercept's prior is centred
    offsets: Floats = np.empty(0)  # What each subject's own exposure adds to η in the weight
    # NORMAL: each arm's weight over the typical one, if they differ. SURVIVAL: the time at which
    # each subject is censored. TABULATED: its functions of η.
    table: Floats = np.empty(0)


@helper
def offset(response: Response, subject: int) -> float:
    """What this subject's exposure adds to η. Any later subject than the last gets the last's."""
    count = len(response.offsets)
    return response.offsets[min(subject, count - 1)] if count else 0.0


@helper
def _logistic(eta: Lanes) -> tuple[Lanes, Lanes]:
    """π and π(1 − π), accurate in both tails."""
    odds = lanes.exp(-abs(eta))
    likelier = 1.0 / (1.0 + odds)
    rarer = odds * likelier
    return lanes.where(eta > 0.0, likelier, rarer), likelier * rarer


@routine
def _other_weight(response: Response, eta: Lanes) -> Lanes:
    if response.case == TABULATED:
        return lanes.maximum(value_at(response.table, locate(response.table, eta), WEIGHT), 0.0)
    mean = lanes.exp(lanes.minimum(eta - response.neutral, LARGEST_ETA))
    if response.case == COUNT:
        return mean / (1.0 + response.parameter * mean)
    small = mean * (1.0 - mean * (1 / 2 - mean * (1 / 6 - mean / 24)))
    return lanes.where(mean < 1e-3, small, 1.0 - lanes.exp(-mean))


@helper
def arm_weight(response: Response, arm: int) -> float:
    """An arm's weight over the typical one. It is 1 unless the arms' variances differ."""
    unequal = response.case == NORMAL and len(response.table) > 0
    return response.table[arm] if unequal else 1.0


@helper
def weight_at(response: Response, eta: Lanes, subject: int, arm: int) -> Lanes:
    """A subject's weight w in the information, at this linear predictor.

    The arm matters only to a family whose weights do not depend on η. −1 stands for a typical one.
    """
    if response.case == NORMAL:
        return lanes.of(response.parameter * (arm_weight(response, arm) if arm >= 0 else 1.0))
    if response.case == LOGISTIC:
        return _logistic(eta)[1]
    return _other_weight(response, eta + offset(response, subject))


@helper
def weight(response: Response, rows: LaneArray, arm: int, beta: LaneArray, subject: int) -> Lanes:
    """A subject's w at β, given its `rows` [arms, q] on every arm."""
    eta = lanes.of(0.0) if response.case == NORMAL else dot(rows, arm, beta)
    return weight_at(response, eta, subject, arm)


@helper
def scalar_weight(response: Response, eta: float, subject: int, arm: int) -> float:
    """`weight_at`, for a kernel that takes one trial at a time."""
    return float(lanes.pick(weight_at(response, lanes.of(eta), subject, arm), 0))


@kernel
def typical_weights(response: Response, etas: Floats) -> None:
    """Replace each of the `etas` [R, 1] with the weight there."""
    eta = lanes.vector(1)
    for first in range(0, len(etas), WIDTH):
        lanes.load(eta, etas, first, 1)
        eta[0] = weight_at(response, eta[0], 0, -1)
        lanes.store(etas, eta, first)


@helper
def statistic(response: Response, part: int, value: float) -> float:
    """One part of a response, as a fit sums it.

    A survival time becomes its cumulative hazard at the neutral η, and an exposure its ratio to the
    mean exposure.
    """
    if response.case == SURVIVAL and part == 0:
        return math.exp(response.neutral + response.parameter * math.log(value))
    if response.case == COUNT and part == 1:
        return value * math.exp(response.neutral)
    return value


@helper
def outcome(response: Response, y: Floats) -> float:
    """The part of a response that is good or bad. For a survival time it is the event flag."""
    return float(y[1] if response.case == SURVIVAL else y[0])


@helper
def exposed(response: Response, eta: float, exposure: float) -> float:
    """A count's η over this exposure, in place of the mean one. Any other η stays as it is."""
    return eta + math.log(exposure) + response.neutral if response.case == COUNT else eta


@helper
def has_exposure(response: Response, counts: LaneArray) -> bool:
    """Whether each row of `counts` is one subject, with a count and its relative exposure."""
    return response.case == COUNT and counts.shape[1] > TOTAL + 1


@helper
def curvature_is_weight(response: Response) -> bool:
    """Whether the curvature that `likelihood` gives is also the row's weight in the information."""
    return response.case in (LOGISTIC, COUNT, TABULATED) and not len(response.offsets)


@helper
def curvature_varies(response: Response) -> bool:
    """Whether the actual curvature can differ from the one that `likelihood` gives."""
    return response.case == TABULATED or (response.case == COUNT and response.parameter > 0.0)


@helper
def extra_curvature(
    response: Response, eta: Lanes, slope: Lanes, curvature: Lanes, answered: Lanes
) -> Lanes:
    """What a row's actual curvature adds to the expected one, given the results of `likelihood`.

    A twentieth of the expected one is always left, so that a Newton step goes uphill.
    """
    if response.case == COUNT:
        return curvature * (response.parameter * slope / lanes.maximum(answered, 1.0))
    bend = value_at(response.table, locate(response.table, eta), BEND)
    return lanes.maximum(-slope * bend, -0.95 * curvature)


@routine
def _tabulated_likelihood(
    table: Floats, eta: Lanes, total: Lanes, answered: Lanes
) -> tuple[Lanes, Lanes]:
    place = locate(table, eta)
    slope = (total - answered * value_at(table, place, MEAN)) * value_at(table, place, GAIN)
    return slope, answered * lanes.maximum(value_at(table, place, WEIGHT), 0.0)


@helper
def likelihood(response: Response, eta: Lanes, counts: LaneArray, row: int) -> tuple[Lanes, Lanes]:
    """The slope of a pooled row's log likelihood, and its curvature: see `curvature_varies`.

    `eta` is the linear predictor less `response.neutral`, which is 0 for a binary response.
    """
    if response.case == LOGISTIC:
        mean, w = _logistic(eta)
        return counts[row, TOTAL] - counts[row, ANSWERED] * mean, counts[row, ANSWERED] * w
    if response.case == TABULATED:
        return _tabulated_likelihood(response.table, eta, counts[row, TOTAL], counts[row, ANSWERED])
    mean = lanes.exp(lanes.minimum(eta, LARGEST_ETA if response.case == COUNT else LARGEST_HAZARD))
    if response.case == SURVIVAL:
        expected = counts[row, TOTAL] * mean
        return counts[row, TOTAL + 1] - expected, expected
    if response.case == COUNT:
        if has_exposure(response, counts):
            mean *= counts[row, TOTAL + 1]
        expected, shrink = counts[row, ANSWERED] * mean, 1.0 / (1.0 + response.parameter * mean)
        return (counts[row, TOTAL] - expected) * shrink, expected * shrink
    return lanes.of(math.nan), lanes.of(math.nan)  # A normal response is fitted by least squares.


@helper
def log_likelihood(response: Response, eta: Lanes, counts: LaneArray, row: int) -> Lanes:
    """The log likelihood whose slope `likelihood` gives, less a constant."""
    total, answered = counts[row, TOTAL], counts[row, ANSWERED]
    if response.case == LOGISTIC:
        log_sum = lanes.maximum(eta, 0.0) + lanes.log(1.0 + lanes.exp(-abs(eta)))
        return total * eta - answered * log_sum
    if response.case == TABULATED:
        table, place = response.table, locate(response.table, eta)
        return total * value_at(table, place, NATURAL) - answered * value_at(table, place, CUMULANT)
    eta = lanes.minimum(eta, LARGEST_ETA if response.case == COUNT else LARGEST_HAZARD)
    mean = lanes.exp(eta)
    if response.case == SURVIVAL:
        return counts[row, TOTAL + 1] * eta - total * mean
    if response.case == COUNT:
        if has_exposure(response, counts):
            mean *= counts[row, TOTAL + 1]
        if response.parameter:  # The mean becomes log(1 + α × mean)/α.
            extra = response.parameter * mean
            mean *= lanes.where(extra < 1e-5, 1.0 - extra / 2, lanes.log(1.0 + extra) / extra)
        return total * eta - (answered + response.parameter * total) * mean
    return lanes.of(math.nan)


@kernel
def likelihoods(response: Response, etas: Floats, counts: Floats, out: Floats) -> None:
    """Write to `out` [R, 2] the results of `likelihood` for each row, at `etas` [R, 1]."""
    eta, count, terms = lanes.vector(1), lanes.matrix(1, counts.shape[1]), lanes.vector(2)
    for first in range(0, len(out), WIDTH):
        lanes.load(eta, etas, first, 1)
        lanes.load(count, counts, first, 1)
        terms[0], terms[1] = likelihood(response, eta[0] - response.neutral, count, 0)
        lanes.store(out, terms, first)


@helper
def deviate_on(response: Response, deviate: float, dispersion: Floats, arm: int) -> float:
    """A subject's deviate on its arm, given the true `Family.dispersions` or an empty array."""
    by_arm = response.case == NORMAL and len(dispersion) > 0
    return deviate * dispersion[arm] * math.sqrt(response.parameter) if by_arm else deviate


@helper
def respond(
    response: Response, eta: float, deviate: float, subject: int, exposure: float, out: Floats
) -> None:
    """Write each part of the response of a subject with this η and deviate.

    A count reports the `exposure`, which η must already allow for. A survival time is
    censored at it. A binary response is 1 if the deviate is below π (Tackney, Woods and Shpitser,
    equation 17, which prints the inequality the other way round). Any other tabulated response is
    left as its η, for `Family.draw` to finish.
    """
    if response.case == NORMAL:
        out[0] = eta + deviate
    elif response.case == LOGISTIC:
        out[0] = deviate < 1.0 / (1.0 + math.exp(-eta))
    elif response.case == COUNT:
        out[0] = _poisson(math.exp(min(eta - response.neutral, LARGEST_ETA)), deviate)
        if len(out) > 1:
            out[1] = exposure
    elif response.case == SURVIVAL:
        time = math.exp(max((deviate - eta) / response.parameter, -700.0))
        end = min(response.table[subject], exposure)
        out[0], out[1] = min(time, end), time <= end
    elif response.parameter:
        place = locate(response.table, lanes.of(eta))
        out[0] = deviate < lanes.pick(value_at(response.table, place, MEAN), 0)
    else:
        out[0] = eta


@routine
def _poisson(mean: float, z: float) -> float:
    """The Poisson count at the same quantile as the standard normal value z."""
    if mean > 1e7:
        return float(np.rint(mean + z * math.sqrt(mean) + (z * z - 1) / 6))
    k = max(np.floor(mean - 10 * math.sqrt(mean)), 0.0)  # No probability lies below this.
    chance = math.exp(k * math.log(mean) - mean - math.lgamma(k + 1)) if k else math.exp(-mean)
    left = 0.5 * math.erfc(-z / math.sqrt(2.0)) - chance
    while left > 0.0 and (k < mean or chance > 1e-17):
        k += 1.0
        chance *= mean / k
        left -= chance
    return float(k)
