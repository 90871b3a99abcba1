"""The estimate for a normal response, from the cross-products of the rows and responses."""

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.compiled.lanes import WIDTH
from seqdesign_env.model.basis import Basis
from seqdesign_env.model.design.information import dot, invert


@kernel
def least_squares(basis: Basis, gram: Floats, trials: Ints, beta: Floats) -> None:
    """Overwrite `beta` [B, q] with (X'X + R)⁻¹X'y for the listed `trials`, where R is the ridge.

    `gram` [B, q + 1, q + 1] is [X y]'[X y] for the centred rows. The result is turned back into the
    user's coordinates.
    """
    q = beta.shape[1]
    inverse = lanes.matrix(q, q)
    moments = lanes.vector(q)
    centred = lanes.vector(q)
    pivots = lanes.vector(q)
    for first in range(0, len(trials), WIDTH):
        for lane in range(WIDTH):
            trial = trials[min(first + lane, len(trials) - 1)]
            for j in range(q):
                lanes.place(moments, j, lane, gram[trial, q, j])
                for k in range(j + 1):
                    lanes.place(inverse, j * q + k, lane, gram[trial, j, k] + basis.ridge[j, k])
        invert(inverse, pivots, centred)
        for j in range(q):
            centred[j] = dot(inverse, j, moments)
        for j in range(q):
            coefficient = lanes.of(0.0) if len(basis.to_centred) else centred[j]
            for k in range(len(basis.to_centred)):
                coefficient += basis.to_centred[k, j] * centred[k]
            for lane in range(min(WIDTH, len(trials) - first)):
                beta[trials[first + lane], j] = lanes.pick(coefficient, lane)


@kernel
def covariances(ridge: Floats, gram: Floats, variance: float, out: Floats) -> None:
    """Overwrite `out` [B, q, q] with σ²(X'X + R)⁻¹ of the centred rows, given the `variance` σ²."""
    q = len(ridge)
    inverse, pivots, spare = lanes.matrix(q, q), lanes.vector(q), lanes.vector(q)
    for first in range(0, len(gram), WIDTH):
        for lane in range(WIDTH):
            trial = min(first + lane, len(gram) - 1)
            for j in range(q):
                for k in range(j + 1):
                    precision = (gram[trial, j, k] + ridge[j, k]) / variance
                    lanes.place(inverse, j * q + k, lane, precision)
        invert(inverse, pivots, spare)
        lanes.store(out, inverse, first)
