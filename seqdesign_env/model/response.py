"""The kernels' one switch between the response families: each one's mean and weight."""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, routine
from seqdesign_env.compiled.lanes import LaneArray, Lanes
from seqdesign_env.model.design.information import dot

LOGISTIC, NORMAL, COUNT, SURVIVAL = range(4)

ENROLLED, ANSWERED, TOTAL = range(3)
"""A row's counts: subjects in the information, subjects in the fit, and then the sum of the
`statistic` of each part of their responses."""

LARGEST_ETA = 60.0  # Under a log link, so that a response stays below 1e30


class Response(NamedTuple):
    """A family as kernels read it."""

    case: int
    parameter: float = 0.0  # NORMAL: 1/σ². COUNT: the dispersion. SURVIVAL: the shape
    neutral: float = 0.0  # The η at which the intercept's prior is centred
    offsets: Floats = np.empty(0)  # What each subject's own exposure adds to η in the weight
    follow_up: Floats = np.empty(0)  # Each subject's


@helper
def offset(response: Response, subject: int) -> float:
    """Past the last subject, it stays as it is."""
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
    small = mean * (1.0 - mean * (1 / 2 - mean * (1 / 6 - mean / 24)))
    return lanes.where(mean < 1e-3, small, 1.0 - lanes.exp(-mean))


@helper
def weight_at(response: Response, eta: Lanes, subject: int) -> Lanes:
    """A subject's w at this linear predictor."""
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
    """The same for one trial."""
    if response.case == NORMAL:
        return response.parameter
    if response.case == LOGISTIC:
        odds = math.exp(-abs(eta))
        return odds / (1.0 + odds) ** 2
    mean = math.exp(min(eta + offset(response, subject) - response.neutral, LARGEST_ETA))
    return (
        mean / (1.0 + response.parameter * mean) if response.case == COUNT else -math.expm1(-mean)
    )


@helper
def statistic(response: Response, part: int, value: float) -> float:
    """What a fit sums. A time becomes its cumulative hazard at the neutral η."""
    if response.case == SURVIVAL and part == 0:
        return math.exp(response.neutral + response.parameter * math.log(value))
    return value


@helper
def likelihood(response: Response, eta: Lanes, counts: LaneArray, row: int) -> tuple[Lanes, Lanes]:
    """The slope of a pooled row's log likelihood, and its curvature, at this η above neutral."""
    if response.case == LOGISTIC:
        mean, w = _logistic(eta)
        return counts[row, TOTAL] - counts[row, ANSWERED] * mean, counts[row, ANSWERED] * w
    mean = lanes.exp(lanes.minimum(eta, LARGEST_ETA))
    if response.case == SURVIVAL:
        return counts[row, TOTAL + 1] - counts[row, TOTAL] * mean, counts[row, TOTAL] * mean
    expected, shrink = counts[row, ANSWERED] * mean, 1.0 / (1.0 + response.parameter * mean)
    return (counts[row, TOTAL] - expected) * shrink, expected * shrink


@helper
def respond(response: Response, eta: float, deviate: float, subject: int, out: Floats) -> None:
    """Write each part of the response of a subject with this η and deviate."""
    if response.case == NORMAL:
        out[0] = eta + deviate
    elif response.case == LOGISTIC:
        out[0] = deviate < 1.0 / (1.0 + math.exp(-eta))
    elif response.case == COUNT:
        out[0] = _poisson(math.exp(min(eta, LARGEST_ETA)), deviate)
    else:
        time = math.exp(max((deviate - eta) / response.parameter, -700.0))
        out[0] = min(time, response.follow_up[subject])
        out[1] = time <= response.follow_up[subject]


@routine
def _poisson(mean: float, z: float) -> float:
    """The quantile at the normal score z. The sum starts where no probability lies below."""
    if mean > 1e7:
        return float(np.rint(mean + z * math.sqrt(mean) + (z * z - 1) / 6))
    k = max(np.floor(mean - 10 * math.sqrt(mean)), 0.0)
    chance = math.exp(k * math.log(mean) - mean - math.lgamma(k + 1)) if k else math.exp(-mean)
    left = 0.5 * math.erfc(-z / math.sqrt(2.0)) - chance
    while left > 0.0 and (k < mean or chance > 1e-17):
        k += 1.0
        chance *= mean / k
        left -= chance
    return float(k)
