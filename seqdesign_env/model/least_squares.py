"""The estimate for a normal response, from the cross-products of the rows and responses."""

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.compiled.lanes import WIDTH
from seqdesign_env.model.information import dot, invert


@kernel
def least_squares(trials: Ints, gram: Floats, ridge: float, beta: Floats) -> None:
    """β = (X'X + ridge)⁻¹X'y for the listed trials, from `gram` = [X y]'[X y]."""
    q = beta.shape[1]
    inverse = lanes.matrix(q, q)
    moments = lanes.vector(q)
    pivots = lanes.vector(q)
    spare = lanes.vector(q)
    for first in range(0, len(trials), WIDTH):
        for lane in range(WIDTH):
            trial = trials[min(first + lane, len(trials) - 1)]
            for j in range(q):
                lanes.place(moments, j, lane, gram[trial, q, j])
                for k in range(j + 1):
                    lanes.place(inverse, j * q + k, lane, gram[trial, j, k] + ridge * (j == k))
        invert(inverse, pivots, spare)
        for j in range(q):
            coefficient = dot(inverse, j, moments)
            for lane in range(min(WIDTH, len(trials) - first)):
                beta[trials[first + lane], j] = lanes.pick(coefficient, lane)
