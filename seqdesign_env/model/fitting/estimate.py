"""The estimate under Cauchy priors: the fixed point that R's `arm::bayesglm` converges to.

The priors are those of Tackney, Woods and Shpitser, equation 10. Each is treated as a normal prior
whose variance v is estimated along with β. Let s be the priors' scales, each divided by its
column's spread. Let P be the identity matrix with the column means as its first row. Then β and v
satisfy

    V = (X'WX + P' diag(1/v) P)⁻¹,   X'(y − π) = P' diag(1/v) P β,   v = (β² + diag V + s²)/2.

That is for a binary response; `response.likelihood` gives W and y − π for each family. The kernel
solves for θ = Pβ, the coefficients of the centred columns, because their prior is diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, helper, kernel, routine
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, maximum, minimum, where
from seqdesign_env.model.basis import Basis, raw_basis
from seqdesign_env.model.design.information import add_rows, dot, invert
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.response import (
    ANSWERED,
    ENROLLED,
    TOTAL,
    Response,
    has_exposure,
    likelihood,
    weight,
)

# A fit ends after a step shorter than this many standard errors. The error left is far smaller.
TOLERANCE = 1e-8
MAX_ITERATIONS = 500

# With this many responses the prior matters little, and a fit converges fast and steadily. So it
# can end as soon as its steps imply that an error of `_LEFT` standard errors is left.
_MANY, _LEFT = 128, 1e-10

_MEAN, _SCALE2, _THETA, _PRECISION, _SCORE, _STEP, _PUSH, _TILT, _PIVOTS, _SPARE = range(10)
"""The names of the rows of `Fit.vectors`.

They hold the column means; s²; θ; the prior precisions 1/v; the score; the Newton step; the change
in the score that a new v causes ("push"); the covariance of θ with the intercept β_0 ("tilt"); and
two rows of scratch space for `invert`.
"""


class Prior(NamedTuple):
    """The scales of the Cauchy priors, and whether slopes' scales adapt to their columns."""

    slope_scale: float
    intercept_scale: float
    scaled: bool


FLAT = Prior(1e5, 1e5, True)
"""A prior so wide that the fit equals maximum likelihood to about ten digits.

Unlike maximum likelihood, it stays finite under separation and collinearity.
"""


class Fit(NamedTuple):
    """The data, result and scratch space of one fit in each lane."""

    rows: LaneArray  # [R, q], the first column all ones
    counts: LaneArray  # [R, 2 + parts], as in `Sample.counts`
    beta: LaneArray  # [q], the starting value, which the fit replaces with its result
    covariance: LaneArray  # [q, q], V for θ; it is V for β outside the first row and column
    centred: LaneArray  # [R, q], the rows with their covariates centred
    vectors: LaneArray  # [10, q]
    residuals: LaneArray  # [R], the slope in η of each row's log likelihood
    curvatures: LaneArray  # [R], minus its second derivative


@allocator
def new_fit(rows: int, terms: int, counts: int) -> Fit:
    """Allocate an uninitialised `Fit` for this many distinct rows, terms and columns of counts."""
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
    """Copy the data and β of the trials listed from `trials[first]` on into the fit's lanes.

    Spare lanes repeat the last trial. A trial with fewer rows than the fit has counts of zero in
    the others, so they add nothing.
    """
    lanes.gather(fit.rows, sample.rows, trials, first)
    lanes.gather(fit.counts, sample.counts, trials, first)
    lanes.gather(fit.beta, beta, trials, first)


@routine
def centre_rows(fit: Fit, to_centred: Floats) -> None:
    """Fill `fit.centred` with the rows in the centred coordinates of `model.basis`.

    It does nothing if `to_centred` is empty, since `fit.rows` are then already in them.
    """
    for r in range(len(fit.rows)):
        for j in range(len(to_centred)):
            shift = to_centred[j, 0] if j else 0.0  # The first column is all ones.
            fit.centred[r, j] = shift + to_centred[j, j] * fit.rows[r, j]
    for j in range(len(to_centred)):
        for k in range(1, len(to_centred)):
            if k != j and to_centred[j, k] != 0.0:
                for r in range(len(fit.rows)):
                    fit.centred[r, j] += to_centred[j, k] * fit.rows[r, k]


@helper
def add_likelihood(
    response: Response, fit: Fit, rows: LaneArray, used: int, beta: LaneArray, score: LaneArray
) -> None:
    """Add the log likelihood's gradient at `beta` to `score`, over the first `used` rows.

    Its information is added to `fit.covariance`, which the caller then inverts in place.
    """
    residuals, curvatures = fit.residuals, fit.curvatures
    # With a loop to themselves, the processor can work on several rows' exponentials at once.
    for r in range(used):
        residuals[r], curvatures[r] = likelihood(response, dot(rows, r, beta), fit.counts, r)
    for r in range(used):
        for j in range(len(score)):
            score[j] += residuals[r] * rows[r, j]
    add_rows(fit.covariance, rows, used, curvatures)


@routine
def _standardise(fit: Fit, used: int, prior: Prior) -> Lanes:
    """Centre the columns, set their means and squared prior scales, and count the responses.

    A slope's scale is divided by its column's spread. That is the range if the column has two
    distinct values, twice the standard deviation if it has more, and 1 if it is constant.
    """
    rows, counts, vectors = fit.rows, fit.counts, fit.vectors
    mean, scale2 = vectors[_MEAN], vectors[_SCALE2]
    # These rows of `vectors` are free until the iterations begin.
    lows, highs, squares, betweens = vectors[_SCORE], vectors[_STEP], vectors[_PUSH], vectors[_TILT]
    lanes.clear(vectors)
    for j in range(len(mean)):
        lows[j], highs[j] = math.inf, -math.inf
    total = lanes.of(0.0)
    for r in range(used):
        count = counts[r, ANSWERED]
        total += count
        for j in range(1, len(mean)):
            x = rows[r, j]
            lows[j] = where(count > 0.0, minimum(x, lows[j]), lows[j])
            highs[j] = where(count > 0.0, maximum(x, highs[j]), highs[j])
            mean[j] += count * x
    for j in range(len(mean)):
        mean[j] = mean[j] / maximum(total, 1.0) if prior.scaled else 0.0
    for r in range(used):
        count = counts[r, ANSWERED]
        for j in range(len(mean)):
            x = rows[r, j]
            centred = fit.centred[r, j] = x - mean[j] if j else lanes.of(1.0)
            squares[j] += count * centred * centred
            betweens[j] += where((x > lows[j]) & (x < highs[j]), count, 0.0)
    scale2[0] = prior.intercept_scale**2
    for j in range(1, len(mean)):
        width = highs[j] - lows[j]
        spread2 = where(betweens[j] > 0.0, 4.0 * squares[j] / (total - 1.0), width * width)
        spread2 = where(highs[j] > lows[j], spread2, 1.0) if prior.scaled else 1.0
        scale2[j] = prior.slope_scale**2 / spread2
    return total


@routine
def _damping(fit: Fit, used: int, theta: LaneArray, step: LaneArray) -> Lanes:
    """The share of the Newton step to take, so that no η moves by more than 1.5 + |η|/2.

    Where the weights have all but vanished, as after a run of zero responses, a full step diverges.
    """
    excess = lanes.of(1.0)
    for r in range(used):
        move = abs(dot(fit.centred, r, step))
        if lanes.some(move > 1.5):
            ratio = move / (1.5 + 0.5 * abs(dot(fit.centred, r, theta)))
            excess = where(fit.counts[r, ANSWERED] > 0.0, maximum(ratio, excess), excess)
    return 1.0 / excess


@routine
def _head_start(response: Response, to_centred: Floats, fit: Fit, newest: Fit, many: Lanes) -> None:
    """Guess the next fixed point from the last one, without reading the rows, to save an iteration.

    The guess is a Newton step for the `newest` row alone, whose `covariance` holds the information
    at the last fit. V's diagonal goes to `fit.vectors[_TILT]`. A poor guess does no harm.
    """
    covariance, vectors, terms = newest.covariance, newest.vectors, len(fit.beta)
    slope = likelihood(response, dot(newest.rows, 0, fit.beta), newest.counts, 0)[0]
    warm = many & (covariance[0, 0] > 0.0) & (newest.counts[0, ANSWERED] < 2.0)
    for j in range(terms):
        covariance[j, j] += 2.0 / (fit.beta[j] * fit.beta[j] + fit.vectors[_SCALE2, j])
    invert(covariance, vectors[_PIVOTS], vectors[_SPARE])
    centre_rows(newest, to_centred)
    row, step = (newest.centred if len(to_centred) else newest.rows), vectors[_STEP]
    for j in range(terms):
        step[j] = slope * dot(row, 0, covariance[j])
    warm = warm & (abs(dot(row, 0, step)) < 0.5)  # A long step needs damping.
    for j in range(terms):
        change = lanes.of(0.0) if len(to_centred) else step[j]
        for k in range(len(to_centred)):
            change += to_centred[k, j] * step[k]
        fit.beta[j] += where(warm, change, 0.0)
        fit.vectors[_TILT, j] = where(warm, covariance[j, j], 0.0)


@routine
def _iterate(response: Response, fit: Fit, used: int, many: Lanes) -> Lanes:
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
    for j in range(terms):
        theta[j] = beta[j]
        guess = 0.5 * (beta[j] * beta[j] + scale2[j])
        precision[j] = 1.0 / where(many, guess + 0.5 * tilt[j], maximum(scale2[j], guess))
    theta[0] += dot(vectors, _MEAN, beta)

    moving = theta[0] >= -math.inf  # True in every lane
    effort = before = lanes.of(0.0)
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

        # A Newton step for each v_j, allowing for the way that V_jj itself depends on v_j. The
        # intercept's v is updated from β_0 = θ_0 − mean'θ, and not from θ_0.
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

        # Move θ at once by the first-order effect of the new v, which saves iterations.
        for j in range(terms):
            change = dot(covariance, j, push)
            length2 += change * push[j]
            theta[j] += where(moving & (share >= 1.0), change, 0.0)
        if iteration:
            enough = where(many, _LEFT**2 * before / maximum(length2, 1e-300), 0.0)
            moving = moving & (length2 > maximum(enough, TOLERANCE**2))
        before = length2
        if not lanes.some(moving):
            break

    lanes.copy(beta, theta)
    beta[0] -= dot(vectors, _MEAN, theta)
    return effort


@routine
def _information_at_estimate(
    response: Response, to_centred: Floats, fit: Fit, used: int, information: LaneArray
) -> None:
    """Set `information` to Σ w x x' over the centred rows, with the weights at `fit.beta`.

    It counts every enrolled subject, including those whose responses are still pending.
    """
    lanes.clear(information)
    centre_rows(fit, to_centred)
    rows = fit.centred if len(to_centred) else fit.rows
    for r in range(used):
        w = weight(response, fit.rows, r, fit.beta, r)
        total = fit.counts[r, ENROLLED] * w
        if has_exposure(response, fit.counts):  # Once it is known, it replaces the mean one.
            eta = dot(fit.rows, r, fit.beta) - response.neutral
            total += likelihood(response, eta, fit.counts, r)[1] - fit.counts[r, ANSWERED] * w
        fit.curvatures[r] = total
    add_rows(information, rows, used, fit.curvatures)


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
    """Refit the listed `trials`, and overwrite their `beta` [B, q] and `information` [B, q, q].

    Each fit starts from the trial's current `beta`. This is the step "refit the model" of Tackney,
    Woods and Shpitser, Algorithm 1.
    """
    terms = beta.shape[1]
    most = 0
    for trial in trials:
        most = max(most, sample.cells[trial])
    fit = new_fit(most, terms, sample.counts.shape[2])
    newest = new_fit(1, terms, sample.counts.shape[2])
    renewed = lanes.matrix(terms, terms)
    for first in range(0, len(trials), WIDTH):
        load_trials(fit, sample, beta, trials, first)
        fit.beta[0] -= response.neutral
        many = _standardise(fit, most, prior) >= _MANY
        if lanes.some(many):
            lanes.gather(newest.covariance, information, trials, first)
            for lane in range(WIDTH):
                row = max(sample.cells[trials[min(first + lane, len(trials) - 1)]] - 1, 0)
                for j in range(terms):
                    lanes.place(newest.rows, j, lane, lanes.pick(fit.rows[row, j], lane))
                for j in range(fit.counts.shape[1]):
                    lanes.place(newest.counts, j, lane, lanes.pick(fit.counts[row, j], lane))
            _head_start(response, basis.to_centred, fit, newest, many)
        effort = _iterate(response, fit, most, many)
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
    """Fit one data set, and return β [q].

    `rows` [n, q] has the intercept's column first, and `events` [n] holds the responses.
    """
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
