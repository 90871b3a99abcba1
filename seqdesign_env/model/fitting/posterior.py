"""A normal approximation to the posterior of β, and the information to be expected under it.

The prior is normal. The slopes' precision is Σ/τ², with Σ the covariance of the model's columns, so
τ is the typical effect on η of one standard deviation, in any units. It is learnt from the data by
MacKay's update, from a first guess that counts as one slope:

    τ² ← (τ₀² + β'Σβ) / (1 + γ),   γ = slopes − trace(ΣV)/τ²

Weak effects are then shrunk hard and strong ones little, which no fixed prior does. The mean is the
mode, and V is the inverse curvature there. A weight is averaged over three values of η that hold
40% of its variance. The whole of it flattens the weights of strong covariates too much, since the
real posterior is skewed away from 0.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes
from seqdesign_env.model.basis import RIDGE, Basis
from seqdesign_env.model.design.information import add_row, dot, invert
from seqdesign_env.model.fitting.estimate import add_likelihood, centre_rows, load_trials, new_fit
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.response import ENROLLED, Response, weight_at

NODES, NODE_WEIGHTS = (0.0, -1.1, 1.1), (2 / 3, 1 / 6, 1 / 6)  # In standard deviations
_FIRST_GUESS = 0.6  # τ₀
_INTERCEPT_SCALE = 10.0  # Of η at the means
_ITERATIONS = 3  # From the running estimate, which is near


class Posterior(NamedTuple):
    """Of B trials, for the centred model."""

    mean: Floats  # [B, q]
    covariance: Floats  # [B, q, q]
    information: Floats  # [B, q, q], Σ E(w) x x' over the enrolled subjects


def laplace(response: Response, basis: Basis, sample: Sample, estimate: Floats) -> Posterior:
    """The posterior of a generalised linear model, given its running estimate [B, q]."""
    size, q = estimate.shape
    moments = basis.ridge / RIDGE
    at_means = np.outer(moments[0], moments[0])
    start = np.array(basis.coefficients(estimate))
    out = Posterior(np.empty((size, q)), np.empty((size, q, q)), np.empty((size, q, q)))
    priors = moments - at_means, at_means / _INTERCEPT_SCALE**2
    _laplace(response, basis.to_centred, *priors, sample, start, out)
    return out


@helper
def _form(matrix: LaneArray, rows: LaneArray, row: int) -> Lanes:
    """x'Vx for one of the rows."""
    total = lanes.of(0.0)
    for j in range(len(matrix)):
        total += rows[row, j] * dot(rows, row, matrix[j])
    return total


@kernel
def _laplace(
    response: Response,
    to_centred: Floats,
    spread: Floats,
    level: Floats,
    sample: Sample,
    start: Floats,
    out: Posterior,
) -> None:
    """`spread` is Σ, and `level` is the prior precision of η at the means."""
    size, q = start.shape
    trials = np.arange(size)
    used = 0
    for trial in trials:
        used = max(used, sample.cells[trial])
    fit = new_fit(used, q, sample.counts.shape[2])
    beta, covariance = fit.beta, fit.covariance
    score, pivots, spare = lanes.vector(q), lanes.vector(q), lanes.vector(q)
    information = lanes.matrix(q, q)
    for first in range(0, size, WIDTH):
        load_trials(fit, sample, start, trials, first)
        centre_rows(fit, to_centred)
        rows = fit.centred if len(to_centred) else fit.rows
        beta[0] -= response.neutral
        tau2 = lanes.of(1.0)
        for _ in range(_ITERATIONS):
            for j in range(q):
                for k in range(q):
                    covariance[j, k] = spread[j, k] / tau2 + level[j, k]
                score[j] = -dot(covariance, j, beta)
            add_likelihood(response, fit, rows, used, beta, score)
            invert(covariance, pivots, spare)
            length2 = lanes.of(0.0)
            for j in range(q):
                spare[j] = dot(covariance, j, score)
                length2 += spare[j] * score[j]
            share = 1.0 / math.sqrt(lanes.maximum(length2 / q, 1.0))  # Damps a step from afar.
            for j in range(q):
                beta[j] += share * spare[j]
            squares, determined = lanes.of(_FIRST_GUESS**2), lanes.of(q)
            for j in range(q):
                for k in range(q):
                    squares += spread[j, k] * beta[j] * beta[k]
                    determined -= spread[j, k] * covariance[j, k] / tau2
            tau2 = squares / determined

        beta[0] += response.neutral
        lanes.clear(information)
        for r in range(used):
            eta = dot(rows, r, beta)
            deviation = math.sqrt(lanes.maximum(_form(covariance, rows, r), 0.0))
            w = lanes.of(0.0)
            for k in range(len(NODES)):
                w += NODE_WEIGHTS[k] * weight_at(response, eta + NODES[k] * deviation, r)
            add_row(information, rows, r, fit.counts[r, ENROLLED] * w)
        lanes.store(out.mean, beta, first)
        lanes.store(out.covariance, covariance, first)
        lanes.store(out.information, information, first)
