"""The information matrix I = Σ w x x' + ridge·identity, and its inverse.

Information is accumulated in the lower triangle, without the ridge. Inverses are full.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from seqdesign_env.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper
from seqdesign_env.compiled.lanes import LaneArray, Lanes

RIDGE = 1e-5


class Family(NamedTuple):
    """The response: logistic with w = π(1 − π), or normal with w = `precision` = 1/σ²."""

    logistic: bool
    precision: float

    def weights(self, eta: Floats) -> Floats:
        """w at each linear predictor."""
        return expit(eta) * expit(-eta) if self.logistic else np.full_like(eta, self.precision)


@helper
def scalar_weight(family: Family, eta: float) -> float:
    """w for one subject with linear predictor η."""
    if not family.logistic:
        return family.precision
    odds = math.exp(-abs(eta))
    return odds / (1.0 + odds) ** 2


@helper
def logistic(eta: Lanes) -> tuple[Lanes, Lanes]:
    """π and π(1 − π), accurate in both tails."""
    odds = lanes.exp(-abs(eta))
    likelier = 1.0 / (1.0 + odds)
    rarer = odds * likelier
    return lanes.where(eta > 0.0, likelier, rarer), likelier * rarer


@helper
def dot(rows: LaneArray, row: int, beta: LaneArray) -> Lanes:
    """x'β for one of the rows."""
    total = rows[row, 0] * beta[0]
    for j in range(1, len(beta)):
        total += rows[row, j] * beta[j]
    return total


@helper
def weight(family: Family, rows: LaneArray, row: int, beta: LaneArray) -> Lanes:
    """w for one of the rows, at β."""
    return logistic(dot(rows, row, beta))[1] if family.logistic else family.precision


@helper
def add_row(information: LaneArray, rows: LaneArray, row: int, w: Lanes) -> None:
    """I += w x x'."""
    for j in range(len(information)):
        scaled = w * rows[row, j]
        for k in range(j + 1):
            information[j, k] += scaled * rows[row, k]


@helper
def invert(matrix: LaneArray, pivots: LaneArray, column: LaneArray) -> None:
    """Replace a positive definite matrix, given by its lower triangle, with its inverse.

    This is the sweep operator. The pivots' product is the determinant. A pivot lost to rounding,
    as with collinear columns in large units, is raised to the size of that rounding.
    """
    size = len(matrix)
    for k in range(size):
        pivots[k] = 1e-14 * matrix[k, k]
    for k in range(size):
        pivots[k] = lanes.maximum(matrix[k, k], pivots[k])
        reciprocal = 1.0 / pivots[k]
        for j in range(size):
            column[j] = matrix[max(j, k), min(j, k)]
        for j in range(size):
            factor = column[j] * reciprocal
            for i in range(j + 1):
                matrix[j, i] -= factor * column[i]
        for j in range(size):
            matrix[max(j, k), min(j, k)] = column[j] * reciprocal
        matrix[k, k] = -reciprocal
    for j in range(size):
        for k in range(j + 1):
            matrix[j, k] = matrix[k, j] = -matrix[j, k]
