"""The response families as compiled code sees them: one case for each, in each function here.

A family's weight w is what one of its subjects adds to the information. For a binary response it is
π(1 − π), from equations 2 to 4 of Tackney, Woods and Shpitser. A function that has no case for a
family gives NaN, and `check_case` refuses that family before any trial is run.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, routine
from seqdesign_env.compiled.lanes import LaneArray, Lanes
from seqdesign_env.model.design.information import dot

LOGISTIC, NORMAL, COUNT, SURVIVAL = CASES = range(4)

ENROLLED, ANSWERED, TOTAL = range(3)
"""The columns of a pooled row's counts: its subjects who count in the information, those who have
a response, and from `TOTAL` on the sum of the `statistic` of each part of those responses."""

LARGEST_ETA = 60.0  # Under a log link, so that a response stays below 1e30
LARGEST_HAZARD = 600.0  # Of its log by the end of follow-up. A steep Weibull shape makes it vast.


class Response(NamedTuple):
    """A response family and its settings, as plain numbers that a kernel can read."""

    case: int
    parameter: float = 0.0  # NORMAL: 1/σ². COUNT: the dispersion. SURVIVAL: the shape
    neutral: float = 0.0  # The η at which the intercept's prior is centred
    offsets: Floats = np.empty(0)  # What each subject's own exposure adds to η in the weight
    follow_up: Floats = np.empty(0)  # SURVIVAL: the time at which each subject is censored


def check_case(family: str, response: Response) -> None:
    """Refuse a family that the kernels have no case for."""
    if response.case not in CASES:
        raise ValueError(
            f"the {family} family has no case in the kernels; add one to CASES and to each "
            "function of seqdesign_env/model/response.py"
        )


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
def _log_link_weight(response: Response, eta: Lanes) -> Lanes:
    mean = lanes.exp(lanes.minimum(eta - response.neutral, LARGEST_ETA))
    if response.case == COUNT:
        return mean / (1.0 + response.parameter * mean)
    if response.case == SURVIVAL:
        small = mean * (1.0 - mean * (1 / 2 - mean * (1 / 6 - mean / 24)))
        return lanes.where(mean < 1e-3, small, 1.0 - lanes.exp(-mean))
    return lanes.of(math.nan)


@helper
def weight_at(response: Response, eta: Lanes, subject: int) -> Lanes:
    """A subject's weight w in the information, at this linear predictor."""
    if response.case == NORMAL:
        return lanes.of(response.parameter)
    if response.case == LOGISTIC:
        return _logistic(eta)[1]
    return _log_link_weight(response, eta + offset(response, subject))


@helper
def weight(response: Response, rows: LaneArray, row: int, beta: LaneArray, subject: int) -> Lanes:
    """A subject's w with one of the rows, at β."""
    eta = lanes.of(0.0) if response.case == NORMAL else dot(rows, row, beta)
    return weight_at(response, eta, subject)


@helper
def scalar_weight(response: Response, eta: float, subject: int) -> float:
    """A subject's w at this linear predictor, for a kernel that takes one trial at a time."""
    if response.case == NORMAL:
        return response.parameter
    if response.case == LOGISTIC:
        odds = math.exp(-abs(eta))
        return odds / (1.0 + odds) ** 2
    mean = math.exp(min(eta + offset(response, subject) - response.neutral, LARGEST_ETA))
    if response.case == COUNT:
        return mean / (1.0 + response.parameter * mean)
    return -math.expm1(-mean) if response.case == SURVIVAL else math.nan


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
    return response.case in (LOGISTIC, COUNT) and not len(response.offsets)


@helper
def overdispersion(response: Response) -> float:
    """α, if one response's actual curvature is that of `likelihood` times 1 + α × its slope."""
    return response.parameter if response.case == COUNT else 0.0


@helper
def likelihood(response: Response, eta: Lanes, counts: LaneArray, row: int) -> tuple[Lanes, Lanes]:
    """The slope of a pooled row's log likelihood, and its curvature: for a count, the expected one.

    `eta` is the linear predictor less `response.neutral`, which is 0 for a binary response.
    """
    if response.case == LOGISTIC:
        mean, w = _logistic(eta)
        return counts[row, TOTAL] - counts[row, ANSWERED] * mean, counts[row, ANSWERED] * w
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


@helper
def respond(
    response: Response, eta: float, deviate: float, subject: int, exposure: float, out: Floats
) -> None:
    """Write each part of the response of a subject with this η and deviate.

    A count reports the `exposure`, which η must already allow for. A survival time is
    censored at it. A binary response is 1 if the deviate is below π (Tackney, Woods and Shpitser,
    equation 17, which prints the inequality the other way round).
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
        end = min(response.follow_up[subject], exposure)
        out[0], out[1] = min(time, end), time <= end
    else:
        out[0] = math.nan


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
