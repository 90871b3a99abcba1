"""A normal approximation to the posterior of β, and the information to be expected under it.

The prior is normal. The slopes' precision is Σ/τ², where Σ is the covariance of the model's
columns. So τ is the typical effect on η of one standard deviation of a column, in any units. It is
learnt from the data by MacKay's update, from a first guess τ₀ that counts as much as one slope:

    τ² ← (τ₀² + β'Σβ) / (1 + γ),   γ = number of slopes − trace(ΣV)/τ²

Weak effects are then shrunk hard and strong ones little, which no fixed prior does. The
approximation is centred on the posterior's mode, and its covariance V is the inverse of the
curvature there.

A subject's weight is averaged over three values of η, whose spread has only 40% of η's posterior
variance. Using all of that variance would flatten the weights of strong covariates too much,
because the real posterior is skewed away from 0.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, kernel, unchecked
from seqdesign_env.compiled.lanes import WIDTH, Lanes
from seqdesign_env.model.basis import RIDGE, Basis
from seqdesign_env.model.design.information import add_rows, dot, dots, invert, quadratic_form
from seqdesign_env.model.fitting.lane_fit import add_likelihood, centre_rows, load_trials, new_fit
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.response import ENROLLED, Response, weight_at

# The three values of η, in standard deviations from its mean, and their shares in the average
NODES, NODE_WEIGHTS = (0.0, -1.1, 1.1), (2 / 3, 1 / 6, 1 / 6)
_FIRST_GUESS = 0.6  # τ₀
_INTERCEPT_SCALE = 10.0  # The prior standard deviation of η for an average subject
_ITERATIONS = 3  # Few are needed, since they start from the running estimate.


class Posterior(NamedTuple):
    """The approximate posterior of the centred model's β, in each of B trials."""

    mean: Floats  # [B, q]
    covariance: (
        Floats  # [B, q, q], or its last rows and columns if those are all that was asked for
    )
    information: Floats  # [B, q, q], Σ E(w) x x' over the enrolled subjects


def laplace(response: Response, basis: Basis, sample: Sample, estimate: Floats) -> Posterior:
    """The posterior of a generalised linear model, given its running estimate [B, q]."""
    size, q = estimate.shape
    out = Posterior(np.empty((size, q)), np.empty((size, q, q)), np.empty((size, q, q)))
    _laplace(response, basis, sample, np.ascontiguousarray(estimate), out)
    return out


def learnt_precision(basis: Basis, posterior: Posterior) -> Floats:
    """[B, q, q] the precision of the prior behind a `posterior`, at the fixed point of τ."""
    at_means = np.outer(basis.ridge[0], basis.ridge[0]) / RIDGE**2
    spread, beta = basis.ridge / RIDGE - at_means, posterior.mean
    moments = beta[:, :, None] * beta[:, None] + posterior.covariance
    squares = _FIRST_GUESS**2 + np.sum(spread * moments, axis=2).sum(axis=1)
    precision: Floats = spread * (len(spread) / squares)[:, None, None]
    return np.asarray(precision + at_means / _INTERCEPT_SCALE**2)


@helper
def expected_weight(
    response: Response, eta: Lanes, deviation: Lanes, subject: int, arm: int
) -> Lanes:
    """A subject's weight, averaged over an η with this posterior mean and standard deviation."""
    total = lanes.of(0.0)
    for k in range(len(NODES)):
        total += NODE_WEIGHTS[k] * weight_at(response, eta + NODES[k] * deviation, subject, arm)
    return total


@unchecked
@kernel
def _laplace(
    response: Response, basis: Basis, sample: Sample, start: Floats, out: Posterior
) -> None:
    """The compiled loop of `laplace`. Each lane is one trial.

    The prior's precision is `spread`/τ² + `level`. `spread` is Σ, which covers the slopes, and
    `level` covers η for an average subject.
    """
    size, q = start.shape
    trials = np.arange(size)
    used = 0
    for trial in trials:
        used = max(used, sample.cells[trial])
    fit = new_fit(used, q, sample.counts.shape[2])
    beta, covariance = fit.beta, fit.covariance
    score, pivots, spare = lanes.vector(q), lanes.vector(q), lanes.vector(q)
    information, spread, level = lanes.matrix(q, q), lanes.matrix(q, q), lanes.matrix(q, q)
    for j in range(q):
        for k in range(q):
            at_means = basis.ridge[0, j] / RIDGE * (basis.ridge[0, k] / RIDGE)
            spread[j, k] = basis.ridge[j, k] / RIDGE - at_means
            level[j, k] = at_means / _INTERCEPT_SCALE**2
    for first in range(0, size, WIDTH):
        load_trials(fit, sample, start, trials, first)
        centre_rows(fit.centred, fit.rows, basis.to_centred)
        rows = fit.centred if len(basis.to_centred) else fit.rows
        lanes.copy(spare, beta)
        for j in range(len(basis.to_raw)):
            beta[j] = 0.0
            for k in range(q):
                beta[j] += basis.to_raw[k, j] * spare[k]
        beta[0] -= response.neutral
        precision = lanes.of(1.0)  # 1/τ²
        for _ in range(_ITERATIONS):
            for j in range(q):
                for k in range(q):
                    covariance[j, k] = spread[j, k] * precision + level[j, k]
                score[j] = -dot(covariance, j, beta)
            add_likelihood(response, fit, rows, used, beta, score)
            invert(covariance, pivots, spare, 0)
            length2 = lanes.of(0.0)
            for j in range(q):
                spare[j] = dot(covariance, j, score)
                length2 += spare[j] * score[j]
            share = 1.0 / math.sqrt(lanes.maximum(length2 / q, 1.0))  # Shortens a long step.
            for j in range(q):
                beta[j] += share * spare[j]
            squares, determined = lanes.of(_FIRST_GUESS**2), lanes.of(q)
            for j in range(q):
                for k in range(q):
                    squares += spread[j, k] * beta[j] * beta[k]
                    determined -= spread[j, k] * covariance[j, k] * precision
            precision = determined / squares

        beta[0] += response.neutral
        etas, weights = fit.residuals, fit.curvatures
        dots(etas, rows, used, beta)
        for r in range(used):
            weights[r] = quadratic_form(covariance, rows, r)
        for r in range(used):
            mean = expected_weight(response, etas[r], math.sqrt(weights[r]), r, -1)
            weights[r] = fit.counts[r, ENROLLED] * mean
        lanes.clear(information)
        add_rows(information, rows, used, weights)
        lanes.store(out.mean, beta, first)
        lanes.store(out.covariance, covariance, first)
        lanes.store(out.information, information, first)
