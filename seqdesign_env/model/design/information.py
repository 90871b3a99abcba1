"""The information matrix I = Σ w x x' + R, and its inverse.

Without the ridge R, this is the X'WX under equation 4 of Tackney, Woods and Shpitser. Stored
information matrices leave R out, and only their lower triangle is filled in. Inverses are whole,
symmetric matrices.
"""

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, routine
from seqdesign_env.compiled.lanes import LaneArray, Lanes, maximum


@helper
def dot(rows: LaneArray, row: int, beta: LaneArray) -> Lanes:
    """The dot product of `rows[row]` and `beta`, in every lane."""
    total = rows[row, 0] * beta[0]
    for j in range(1, len(beta)):
        total += rows[row, j] * beta[j]
    return total


@routine
def quadratic_form(matrix: LaneArray, rows: LaneArray, row: int) -> Lanes:
    """x'Mx for a symmetric `matrix` M, where x is as much of the end of `rows[row]` as M covers."""
    total, x = lanes.of(0.0), rows[row, rows.shape[1] - len(matrix) :]
    for j in range(len(matrix)):
        half = 0.5 * matrix[j, j] * x[j]
        for k in range(j):
            half += matrix[j, k] * x[k]
        total += half * x[j]
    return maximum(2.0 * total, 0.0)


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


# The next three take four rows at a time, which is twice as fast as one.


@routine
def dots(out: LaneArray, rows: LaneArray, used: int, beta: LaneArray) -> None:
    """Set `out[r]` to `dot(rows, r, beta)`, for the first `used` rows."""
    whole = used - used % 4
    for r in range(0, whole, 4):
        a = b = c = d = lanes.of(0.0)
        for j in range(len(beta)):
            a, b = a + rows[r, j] * beta[j], b + rows[r + 1, j] * beta[j]
            c, d = c + rows[r + 2, j] * beta[j], d + rows[r + 3, j] * beta[j]
        out[r], out[r + 1], out[r + 2], out[r + 3] = a, b, c, d
    for r in range(whole, used):
        out[r] = 0.0
        for j in range(len(beta)):
            out[r] += rows[r, j] * beta[j]


@routine
def add_multiples(total: LaneArray, rows: LaneArray, used: int, w: LaneArray) -> None:
    """Add `w[r]` × `rows[r]` to `total`, for the first `used` rows."""
    whole = used - used % 4
    for r in range(0, whole, 4):
        a, b, c, d = w[r], w[r + 1], w[r + 2], w[r + 3]
        for j in range(len(total)):
            half = total[j] + a * rows[r, j] + b * rows[r + 1, j]
            total[j] = half + c * rows[r + 2, j] + d * rows[r + 3, j]
    for r in range(whole, used):
        for j in range(len(total)):
            total[j] += w[r] * rows[r, j]


@routine
def add_rows(information: LaneArray, rows: LaneArray, used: int, w: LaneArray) -> None:
    """`add_row` for the first `used` rows."""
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
def sweep(matrix: LaneArray, pivots: LaneArray, column: LaneArray, skipped: int, stop: int) -> None:
    """Apply the sweep operator to the first `stop` columns of a positive definite matrix M.

    Only M's lower triangle is used. Sweeping every column leaves −M⁻¹ there. The first
    `skipped` columns are only eliminated, which is a third of the work: their own part of the
    inverse is not made, and they are left holding L of the factorisation M = LDL'. Rows from `stop`
    on are left holding what the swept columns do not explain, the Schur complement.

    It writes the `pivots` D, whose product is the determinant, and uses `column` as scratch space.
    A pivot that rounding has wiped out, as happens with collinear columns in large units, is raised
    to the size of the rounding error.
    """
    size = len(matrix)
    for k in range(stop):
        pivots[k] = 1e-14 * matrix[k, k]
    for k in range(stop):
        low = max(min(k, skipped), 0)
        pivots[k] = maximum(matrix[k, k], pivots[k])
        reciprocal = 1.0 / pivots[k]
        for j in range(low, size):
            column[j] = matrix[max(j, k), min(j, k)]
        for j in range(low, size):
            factor = column[j] * reciprocal
            for i in range(low, j + 1):
                matrix[j, i] -= factor * column[i]
        for j in range(low, size):
            matrix[max(j, k), min(j, k)] = column[j] * reciprocal
        matrix[k, k] = -reciprocal


@helper
def invert(matrix: LaneArray, pivots: LaneArray, column: LaneArray, skipped: int) -> None:
    """Replace a positive definite matrix, given by its lower triangle, with its whole inverse.

    The first `skipped` rows and columns of the result are not valid; see `sweep`.
    """
    sweep(matrix, pivots, column, skipped, len(matrix))
    for j in range(max(skipped, 0), len(matrix)):
        for k in range(max(skipped, 0), j + 1):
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
