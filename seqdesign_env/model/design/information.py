"""The information matrix I = Σ w x x' + R, and its inverse.

Information is accumulated in the lower triangle, without the ridge R. Inverses are full.
"""

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper
from seqdesign_env.compiled.lanes import LaneArray, Lanes


@helper
def dot(rows: LaneArray, row: int, beta: LaneArray) -> Lanes:
    """x'β for one of the rows."""
    total = rows[row, 0] * beta[0]
    for j in range(1, len(beta)):
        total += rows[row, j] * beta[j]
    return total


@helper
def add_outer(matrix: Floats, row: Floats, w: float) -> None:
    """I += w x x', for one trial."""
    for j in range(len(matrix)):
        scaled = w * row[j]
        for k in range(j + 1):
            matrix[j, k] += scaled * row[k]


@helper
def add_row(information: LaneArray, rows: LaneArray, row: int, w: Lanes) -> None:
    """I += w x x', in every lane."""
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


def symmetric(lower: Floats) -> Floats:
    """[B, q, q] whole matrices from their lower triangles."""
    return np.where(np.tri(lower.shape[1], dtype=np.bool_), lower, lower.swapaxes(1, 2))


def solve(lower: Floats, vectors: Floats) -> Floats:
    """M⁻¹v for `vectors` [B, k, q]. A relative ridge of 1e-12 admits collinear or empty columns."""
    matrix = symmetric(lower)
    diagonal = np.arange(lower.shape[1])
    size = np.sqrt(matrix[:, diagonal, diagonal])[:, None, :]
    size[size == 0] = 1.0
    matrix /= size * size.swapaxes(1, 2)
    matrix[:, diagonal, diagonal] += 1e-12
    solution = np.linalg.solve(matrix, (vectors / size).swapaxes(1, 2))
    return np.ascontiguousarray(solution.swapaxes(1, 2) / size)


def variances(information: Floats, contrasts: Floats) -> Floats:
    """[B, m] a'I⁻¹a for each of the `contrasts` [m, q], without the design's ridge."""
    forms: Floats = np.sum(solve(information, contrasts[None]) * contrasts, axis=2)
    return np.maximum(forms, 1e-300)


def standardised(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """`rows` [n, q] with all but the intercept centred and within ±1; then the means and sizes."""
    means = np.where(np.ptp(rows, axis=0) > 0, rows.mean(axis=0), rows[0])
    means[0] = 0.0
    sizes = np.abs(rows - means).max(axis=0)
    sizes[sizes == 0] = 1.0
    return (rows - means) / sizes, means, sizes
