"""The information matrix I = Σ w x x' + R, and its inverse.

Without the ridge R, this is the X'WX under equation 4 of Tackney, Woods and Shpitser. Stored
information matrices leave R out, and only their lower triangle is filled in. Inverses are whole,
symmetric matrices.
"""

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, routine
from seqdesign_env.compiled.lanes import LaneArray, Lanes


@helper
def dot(rows: LaneArray, row: int, beta: LaneArray) -> Lanes:
    """The dot product of `rows[row]` and `beta`, in every lane."""
    total = rows[row, 0] * beta[0]
    for j in range(1, len(beta)):
        total += rows[row, j] * beta[j]
    return total


@helper
def add_outer(matrix: Floats, row: Floats, w: float) -> None:
    """Add w x x' to the lower triangle of one ordinary matrix, where x is `row`."""
    for j in range(len(matrix)):
        scaled = w * row[j]
        for k in range(j + 1):
            matrix[j, k] += scaled * row[k]


@helper
def add_row(information: LaneArray, rows: LaneArray, row: int, w: Lanes) -> None:
    """Add w x x' to the lower triangle of the information in every lane, where x is `rows[row]`."""
    for j in range(len(information)):
        scaled = w * rows[row, j]
        for k in range(j + 1):
            information[j, k] += scaled * rows[row, k]


@routine
def add_rows(information: LaneArray, rows: LaneArray, used: int, w: LaneArray) -> None:
    """`add_row` for the first `used` rows. Taking four at a time is twice as fast."""
    whole = used - used % 4
    for r in range(0, whole, 4):
        for j in range(len(information)):
            a, b = w[r] * rows[r, j], w[r + 1] * rows[r + 1, j]
            c, d = w[r + 2] * rows[r + 2, j], w[r + 3] * rows[r + 3, j]
            for k in range(j + 1):
                total = information[j, k] + a * rows[r, k] + b * rows[r + 1, k]
                information[j, k] = total + c * rows[r + 2, k] + d * rows[r + 3, k]
    for r in range(whole, used):
        add_row(information, rows, r, w[r])


@helper
def invert(matrix: LaneArray, pivots: LaneArray, column: LaneArray) -> None:
    """Replace a positive definite matrix, given by its lower triangle, with its whole inverse.

    This is the sweep operator. It writes its `pivots`, whose product is the determinant, and uses
    `column` as scratch space. A pivot that rounding has wiped out, as happens with collinear
    columns in large units, is raised to the size of the rounding error.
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


def symmetric(lower: Floats) -> Floats:
    """[B, q, q] whole matrices from their lower triangles."""
    return np.where(np.tri(lower.shape[1], dtype=np.bool_), lower, lower.swapaxes(1, 2))


def solve(lower: Floats, vectors: Floats) -> Floats:
    """Solve Mx = v for each of `vectors` [B, k, q], given the lower triangle of M [B, q, q].

    The diagonal is raised by a relative 1e-12, so that collinear or empty columns do not fail.
    """
    matrix = symmetric(lower)
    diagonal = np.arange(lower.shape[1])
    size = np.sqrt(matrix[:, diagonal, diagonal])[:, None, :]
    size[size == 0] = 1.0
    matrix /= size * size.swapaxes(1, 2)
    matrix[:, diagonal, diagonal] += 1e-12
    solution = np.linalg.solve(matrix, (vectors / size).swapaxes(1, 2))
    return np.ascontiguousarray(solution.swapaxes(1, 2) / size)


def variances(information: Floats, contrasts: Floats) -> Floats:
    """[B, m] the variance a'I⁻¹a of each of the `contrasts` [m, q], without the design's ridge."""
    forms: Floats = np.sum(solve(information, contrasts[None]) * contrasts, axis=2)
    return np.maximum(forms, 1e-300)


def standardised(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Centre each column of `rows` [n, q] but the intercept, and scale it to lie within ±1.

    Returns the new rows, the means [q] that were subtracted, and the sizes [q] that were divided
    by.
    """
    means = np.where(np.ptp(rows, axis=0) > 0, rows.mean(axis=0), rows[0])
    means[0] = 0.0
    sizes = np.abs(rows - means).max(axis=0)
    sizes[sizes == 0] = 1.0
    return (rows - means) / sizes, means, sizes
