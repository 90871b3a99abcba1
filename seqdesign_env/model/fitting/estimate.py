"""The estimate under Cauchy priors: the fixed point that `arm::bayesglm` converges to.

With s the prior scales, divided by each column's spread, and P the identity with the column means
as its first row, β and v satisfy

    V = (X'WX + P' diag(1/v) P)⁻¹,   X'(y − π) = P' diag(1/v) P β,   v = (β² + diag V + s²)/2.

That is for a binary response; `response.likelihood` gives W and y − π for each family. The kernel
works in θ = Pβ, with centred columns, where the prior is diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, helper, kernel, routine
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, maximum, minimum, where
from seqdesign_env.model.basis import Basis, raw_basis
from seqdesign_env.model.design.information import add_row, dot, invert
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.response import ANSWERED, ENROLLED, TOTAL, Response, likelihood, weight

TOLERANCE = 1e-8  # Of the last step, in standard errors. What remains after it is far smaller.
MAX_ITERATIONS = 500

_MEAN, _SCALE2, _THETA, _PRECISION, _SCORE, _STEP, _PUSH, _TILT, _PIVOTS, _SPARE = range(10)
"""The rows of `Fit.vectors`. Precision is 1/v, push is the score's response to a new v, and tilt
is the covariance of θ with β_0."""


class Prior(NamedTuple):
    """The scales of the Cauchy priors, and whether slopes' scales adapt to their columns."""

    slope_scale: float
    intercept_scale: float
    scaled: bool


FLAT = Prior(1e5, 1e5, True)
"""Maximum likelihood to about ten digits, yet finite under separation and collinearity."""


class Fit(NamedTuple):
    """The data, result and scratch space of one fit in each lane."""

    rows: LaneArray  # [R, q], the first column all ones
    counts: LaneArray  # [R, 2 + parts]
    beta: LaneArray  # [q], the start and then the result
    covariance: LaneArray  # [q, q], V for θ; it is V for β outside the first row and column
    centred: LaneArray  # [R, q]
    vectors: LaneArray  # [10, q]
    residuals: LaneArray  # [R]
    curvatures: LaneArray  # [R]


@allocator
def new_fit(rows: int, terms: int, counts: int) -> Fit:
    """Room for a fit with this many pooled rows."""
    return Fit(
        lanes.matrix(rows, terms),
        lanes.matrix(rows, counts),
        lanes.vector(terms),
        lanes.matrix(terms, terms),
        lanes.matrix(rows, terms),
        lanes.matrix(10, terms),
        lanes.vector(rows),
        lanes.vector(rows),
    )


@routine
def load_trials(fit: Fit, sample: Sample, beta: Floats, trials: Ints, first: int) -> None:
    """Fill the lanes with `trials[first:]`, or the last. A row that one lacks has zero counts."""
    for lane in range(WIDTH):
        trial = trials[min(first + lane, len(trials) - 1)]
        rows, counts = sample.rows[trial], sample.counts[trial]
        for index in range(fit.rows.size):
            lanes.place(fit.rows, index, lane, rows.flat[index])
        for index in range(fit.counts.size):
            lanes.place(fit.counts, index, lane, counts.flat[index])
        for j in range(len(fit.beta)):
            lanes.place(fit.beta, j, lane, beta[trial, j])


@routine
def centre_rows(fit: Fit, to_centred: Floats) -> None:
    """Put the rows in `fit.centred`, in the coordinates of the information, if those differ."""
    if not len(to_centred):
        return
    for r in range(len(fit.rows)):
        for j in range(len(to_centred)):
            centred = lanes.of(0.0)
            for k in range(len(to_centred)):
                if to_centred[j, k] != 0.0:
                    centred += to_centred[j, k] * fit.rows[r, k]
            fit.centred[r, j] = centred


@helper
def add_likelihood(
    response: Response, fit: Fit, rows: LaneArray, used: int, beta: LaneArray, score: LaneArray
) -> None:
    """Add the log likelihood's slope at `beta` to `score`, and its curvature to the covariance."""
    residuals, curvatures = fit.residuals, fit.curvatures
    for r in range(used):  # In a loop of their own, the rows' exponentials overlap.
        residuals[r], curvatures[r] = likelihood(response, dot(rows, r, beta), fit.counts, r)
    for r in range(used):
        for j in range(len(score)):
            score[j] += residuals[r] * rows[r, j]
        add_row(fit.covariance, rows, r, curvatures[r])


@routine
def _standardise(fit: Fit, used: int, prior: Prior, mean: LaneArray, scale2: LaneArray) -> None:
    """Centre the columns, and find each one's mean and squared prior scale."""
    rows, counts = fit.rows, fit.counts
    total = lanes.of(0.0)
    for r in range(used):
        total += counts[r, ANSWERED]
        fit.centred[r, 0] = 1.0
    mean[0] = 0.0
    scale2[0] = prior.intercept_scale**2
    for j in range(1, len(mean)):
        low = lanes.of(math.inf)
        high = lanes.of(-math.inf)
        centre = lanes.of(0.0)
        for r in range(used):
            present = counts[r, ANSWERED] > 0.0
            low = where(present, minimum(rows[r, j], low), low)
            high = where(present, maximum(rows[r, j], high), high)
            centre += counts[r, ANSWERED] * rows[r, j]
        mean[j] = centre / maximum(total, 1.0) if prior.scaled else 0.0
        squares = lanes.of(0.0)
        between = lanes.of(0.0)
        for r in range(used):
            x = rows[r, j]
            fit.centred[r, j] = x - mean[j]
            squares += counts[r, ANSWERED] * (x - mean[j]) * (x - mean[j])
            between += where((x > low) & (x < high), counts[r, ANSWERED], 0.0)
        spread2 = where(between > 0.0, 4.0 * squares / (total - 1.0), (high - low) * (high - low))
        spread2 = where(high > low, spread2, 1.0) if prior.scaled else 1.0
        scale2[j] = prior.slope_scale**2 / spread2


@routine
def _damping(fit: Fit, used: int, theta: LaneArray, step: LaneArray) -> Lanes:
    """The share of a step that moves no η by more than 1.5 + |η|/2.

    Where the weights have all but vanished, as after a run of zeros, a full step diverges.
    """
    excess = lanes.of(1.0)
    for r in range(used):
        ratio = abs(dot(fit.centred, r, step)) / (1.5 + 0.5 * abs(dot(fit.centred, r, theta)))
        excess = where(fit.counts[r, ANSWERED] > 0.0, maximum(ratio, excess), excess)
    return 1.0 / excess


@routine
def _iterate(response: Response, fit: Fit, used: int, prior: Prior) -> Lanes:
    """Iterate from `fit.beta` to the fixed point, in every lane. Returns the iterations taken."""
    beta = fit.beta
    covariance = fit.covariance
    vectors, terms = fit.vectors, len(fit.beta)
    mean = vectors[_MEAN]
    scale2 = vectors[_SCALE2]
    theta = vectors[_THETA]
    precision = vectors[_PRECISION]
    score = vectors[_SCORE]
    step = vectors[_STEP]
    push = vectors[_PUSH]
    tilt = vectors[_TILT]
    _standardise(fit, used, prior, mean, scale2)
    for j in range(terms):
        theta[j] = beta[j]
        precision[j] = 1.0 / maximum(scale2[j], 0.5 * (beta[j] * beta[j] + scale2[j]))
    theta[0] += dot(vectors, _MEAN, beta)

    moving = theta[0] >= -math.inf  # True in every lane
    effort = lanes.of(0.0)
    for iteration in range(MAX_ITERATIONS):
        effort += where(moving, 1.0, 0.0)

        # A Newton step for θ at the current v.
        lanes.clear(covariance)
        for j in range(terms):
            score[j] = -precision[j] * theta[j]
            covariance[j, j] = precision[j]
        add_likelihood(response, fit, fit.centred, used, theta, score)
        invert(covariance, vectors[_PIVOTS], vectors[_SPARE])
        length2 = lanes.of(0.0)
        for j in range(terms):
            step[j] = dot(covariance, j, score)
            length2 += step[j] * score[j]
        share = lanes.of(1.0)
        if lanes.some(length2 > 1e-3):
            share = where(length2 > 1e-3, _damping(fit, used, theta, step), 1.0)
        for j in range(terms):
            theta[j] += where(moving, share * step[j], 0.0)

        # A Newton step for each v, which also enters its own V_jj. β_0 = θ_0 − mean'θ.
        for j in range(terms):
            tilt[j] = covariance[j, 0] - dot(covariance, j, mean)
        intercept = theta[0] - dot(vectors, _MEAN, theta)
        for j in range(terms):
            value = theta[j] if j else intercept
            variance = covariance[j, j] if j else tilt[0] - dot(vectors, _MEAN, tilt)
            feedback = minimum(abs(precision[j] * (covariance[j, j] if j else tilt[0])), 1.0)
            slope = 0.5 * feedback * feedback
            target = 0.5 * (value * value + variance + scale2[j])
            renewed = (
                precision[j]
                * (1.0 - slope)
                / maximum(target * precision[j] - slope, 0.25 * (1.0 - slope))
            )
            push[j] = (precision[j] - renewed) * theta[j]
            precision[j] = where(moving, renewed, precision[j])

        # The response of θ to the new v, rather than waiting an iteration for it.
        for j in range(terms):
            change = dot(covariance, j, push)
            length2 += change * push[j]
            theta[j] += where(moving & (share >= 1.0), change, 0.0)
        if iteration:
            moving = moving & (length2 > TOLERANCE**2)
        if not lanes.some(moving):
            break

    lanes.copy(beta, theta)
    beta[0] -= dot(vectors, _MEAN, theta)
    return effort


@routine
def _information_at_estimate(
    response: Response, to_centred: Floats, fit: Fit, used: int, information: LaneArray
) -> None:
    """Σ w c c' at `fit.beta` over the enrolled subjects, the pending ones included."""
    lanes.clear(information)
    centre_rows(fit, to_centred)
    rows = fit.centred if len(to_centred) else fit.rows
    for r in range(used):
        w = weight(response, fit.rows, r, fit.beta, r)
        add_row(information, rows, r, fit.counts[r, ENROLLED] * w)


@kernel
def refit(
    response: Response,
    prior: Prior,
    basis: Basis,
    sample: Sample,
    trials: Ints,
    beta: Floats,
    information: Floats,
) -> None:
    """Fit the listed trials from their current `beta` [B, q], and renew their `information`."""
    terms = beta.shape[1]
    most = 0
    for trial in trials:
        most = max(most, sample.cells[trial])
    fit = new_fit(most, terms, sample.counts.shape[2])
    renewed = lanes.matrix(terms, terms)
    for first in range(0, len(trials), WIDTH):
        load_trials(fit, sample, beta, trials, first)
        fit.beta[0] -= response.neutral
        effort = _iterate(response, fit, most, prior)
        fit.beta[0] += response.neutral
        _information_at_estimate(response, basis.to_centred, fit, most, renewed)
        for lane in range(min(WIDTH, len(trials) - first)):
            trial = trials[first + lane]
            sample.efforts[trial] = lanes.pick(effort, lane)
            for j in range(terms):
                beta[trial, j] = lanes.pick(fit.beta[j], lane)
                for k in range(j + 1):
                    information[trial, j, k] = lanes.pick(renewed[j, k], lane)


def fit_rows(response: Response, prior: Prior, rows: Floats, events: Floats) -> Floats:
    """β [q] for `rows` [n, q] with the intercept first, and their responses `events` [n]."""
    distinct, cell = np.unique(rows, axis=0, return_inverse=True)
    counts = np.empty((1, len(distinct), 3))
    counts[0, :, ENROLLED] = counts[0, :, ANSWERED] = np.bincount(cell.ravel())
    counts[0, :, TOTAL] = np.bincount(cell.ravel(), events)
    table = np.ascontiguousarray(distinct[None], np.float64)
    cells = np.array([len(distinct)], np.int64)
    sample = Sample(cells, table, counts, np.empty((1, 0, 0)), np.zeros(1, np.int16))
    q = rows.shape[1]
    beta = np.zeros((1, q))
    refit(response, prior, raw_basis(q), sample, np.zeros(1, np.int64), beta, np.zeros((1, q, q)))
    return beta.ravel()
