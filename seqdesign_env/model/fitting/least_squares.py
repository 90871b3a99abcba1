"""The estimate for a normal response, from the cross-products of the rows and responses."""

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel, unchecked
from seqdesign_env.compiled.lanes import WIDTH
from seqdesign_env.model.design.information import sweep


@unchecked
@kernel
def least_squares(
    ridge: Floats, to_centred: Floats, grams: Floats, trials: Ints, beta: Floats, inverse: Floats
) -> None:
    """Overwrite `beta` [B, q] with (X'X + R)⁻¹X'y for the listed `trials`, where R is the `ridge`.

    `grams` [B, q + 1, q + 1] is [X y]'[X y] for the centred rows. Unless `to_centred` is empty, β
    is turned back into the user's coordinates. The last k rows and columns of (X'X + R)⁻¹ go to
    `inverse` [listed trials, k, k], and the smaller k is, the less work it takes.
    """
    q, size = len(ridge), inverse.shape[1]
    skipped = q - size
    gram, corner = lanes.matrix(q + 1, q + 1), lanes.matrix(size, size)
    pivots, spare = lanes.vector(q), lanes.vector(q + 1)
    for first in range(0, len(trials), WIDTH):
        lanes.gather(gram, grams, trials, first)
        for j in range(q):
            for k in range(j + 1):
                gram[j, k] += ridge[j, k]
        sweep(gram, pivots, spare, skipped, q)
        for j in range(q - 1, 0, -1):  # Back substitution turns the last row into β.
            for k in range(min(j, skipped)):
                gram[q, k] -= gram[j, k] * gram[q, j]
        for j in range(size):
            for k in range(j + 1):
                corner[j, k] = corner[k, j] = -gram[skipped + j, skipped + k]
        lanes.store(inverse, corner, first)
        for j in range(q):
            coefficient = lanes.of(0.0) if len(to_centred) else gram[q, j]
            for k in range(len(to_centred)):
                coefficient += to_centred[k, j] * gram[q, k]
            for lane in range(min(WIDTH, len(trials) - first)):
                beta[trials[first + lane], j] = lanes.pick(coefficient, lane)
