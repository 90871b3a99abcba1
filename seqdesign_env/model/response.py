"""The kernels' one switch between the response families: each one's mean and weight."""

import math
from typing import NamedTuple

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper
from seqdesign_env.compiled.lanes import LaneArray, Lanes
from seqdesign_env.model.information import dot
from seqdesign_env.model.sample import ANSWERED, TOTAL

LOGISTIC, NORMAL = range(2)


class Response(NamedTuple):
    """A family as kernels read it."""

    case: int
    parameter: float = 0.0  # For NORMAL, 1/σ²


@helper
def _logistic(eta: Lanes) -> tuple[Lanes, Lanes]:
    """π and π(1 − π), accurate in both tails."""
    odds = lanes.exp(-abs(eta))
    likelier = 1.0 / (1.0 + odds)
    rarer = odds * likelier
    return lanes.where(eta > 0.0, likelier, rarer), likelier * rarer


@helper
def weight_at(response: Response, eta: Lanes) -> Lanes:
    """w at this linear predictor."""
    if response.case == NORMAL:
        return lanes.of(response.parameter)
    return _logistic(eta)[1]


@helper
def weight(response: Response, rows: LaneArray, row: int, beta: LaneArray) -> Lanes:
    """w for one of the rows, at β."""
    return weight_at(response, lanes.of(0.0) if response.case == NORMAL else dot(rows, row, beta))


@helper
def scalar_weight(response: Response, eta: float) -> float:
    """w for one subject with linear predictor η."""
    if response.case == NORMAL:
        return response.parameter
    odds = math.exp(-abs(eta))
    return odds / (1.0 + odds) ** 2


@helper
def likelihood(response: Response, eta: Lanes, counts: LaneArray, row: int) -> tuple[Lanes, Lanes]:
    """The slope in η of one pooled row's log likelihood, and its expected curvature."""
    mean, w = _logistic(eta)
    return counts[row, TOTAL] - counts[row, ANSWERED] * mean, counts[row, ANSWERED] * w


@helper
def respond(response: Response, eta: float, deviate: float, out: Floats) -> None:
    """Write each part of the response of a subject with this η and deviate."""
    if response.case == NORMAL:
        out[0] = eta + deviate
    else:
        out[0] = deviate < 1.0 / (1.0 + math.exp(-eta))
