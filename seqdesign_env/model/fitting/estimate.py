"""The running estimate: each trial's refit from its last one, and its information at the result.

`fixed_point` says what the estimate is.
"""

import math

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, kernel, routine
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, where
from seqdesign_env.model.design.information import add_rows, dot, dots, invert
from seqdesign_env.model.fitting.fixed_point import (
    MANY,
    MEAN,
    PIVOTS,
    SCALE2,
    SPARE,
    STEP,
    TILT,
    Prior,
    iterate,
    standardise,
)
from seqdesign_env.model.fitting.lane_fit import Fit, centre_rows, load_trials, new_fit
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.response import (
    ANSWERED,
    ENROLLED,
    TOTAL,
    Response,
    curvature_is_weight,
    has_exposure,
    likelihood,
    weight_at,
)

# A last step of fewer standard errors than this leaves the weights as they were, to about 7 digits.
_STILL = 1e-7

FLAT = Prior(1e5, 1e5, True)
"""A prior so wide that the fit equals maximum likelihood to about ten digits.

Unlike maximum likelihood, it stays finite under separation and collinearity.
"""


@helper
def _take_newest(newest: Fit, fit: Fit, cells: Ints, trials: Ints) -> Lanes:
    """Copy each lane's last row and counts from `fit` to `newest`. Returns the numbers of rows."""
    used = lanes.of(0.0)
    for lane in range(WIDTH):
        row = max(cells[trials[min(lane, len(trials) - 1)]] - 1, 0)
        used = lanes.put(used, lane, row + 1)
        for j in range(fit.rows.shape[1]):
            lanes.place(newest.rows, j, lane, lanes.pick(fit.rows[row, j], lane))
        for j in range(fit.counts.shape[1]):
            lanes.place(newest.counts, j, lane, lanes.pick(fit.counts[row, j], lane))
    return used


@routine
def _head_start(response: Response, to_centred: Floats, fit: Fit, newest: Fit, many: Lanes) -> None:
    """Guess the next fixed point from the last one, without reading the rows, to save an iteration.

    The guess is a Newton step for the `newest` row alone, whose `covariance` holds the information
    at the last fit. V's diagonal goes to `fit.vectors[TILT]`. A poor guess does no harm.
    """
    covariance, vectors, terms = newest.covariance, newest.vectors, len(fit.beta)
    slope = likelihood(response, dot(newest.rows, 0, fit.beta), newest.counts, 0)[0]
    warm = many & (covariance[0, 0] > 0.0) & (newest.counts[0, ANSWERED] < 2.0)
    for j in range(terms):
        covariance[j, j] += 2.0 / (fit.beta[j] * fit.beta[j] + fit.vectors[SCALE2, j])
    invert(covariance, vectors[PIVOTS], vectors[SPARE], 0)
    centre_rows(newest.centred, newest.rows, to_centred)
    row, step = (newest.centred if len(to_centred) else newest.rows), vectors[STEP]
    for j in range(terms):
        step[j] = slope * dot(row, 0, covariance[j])
    warm = warm & (abs(dot(row, 0, step)) < 0.5)  # A long step needs damping.
    for j in range(terms):
        change = lanes.of(0.0) if len(to_centred) else step[j]
        for k in range(len(to_centred)):
            change += to_centred[k, j] * step[k]
        fit.beta[j] += where(warm, change, 0.0)
        fit.vectors[TILT, j] = where(warm, covariance[j, j], 0.0)


@routine
def _only_shifts(to_centred: Floats) -> bool:
    """Whether centring just adds a number to each column, as it does if none is a product."""
    for j in range(len(to_centred)):
        for k in range(1, len(to_centred)):
            if to_centred[j, k] != (j == k):
                return False
    return True


@routine
def _information_at_estimate(
    response: Response, to_centred: Floats, fit: Fit, reused: Lanes, information: LaneArray
) -> None:
    """Set `information` to Σ w x x' over the centred rows, with the weights at `fit.beta`.

    It counts every enrolled subject, including those whose responses are still pending. In the
    lanes where `fit.summed` can be `reused`, only the pending subjects' rows need to be read.
    """
    counts, summed, shift = fit.counts, fit.summed, fit.vectors[MEAN]
    for j in range(1, len(to_centred)):
        shift[j] += to_centred[j, 0]
    for j in range(len(information)):
        for k in range(j + 1):
            moved = shift[j] * (summed[k, 0] + shift[k] * summed[0, 0]) + shift[k] * summed[j, 0]
            information[j, k] = where(reused, summed[j, k] + moved, 0.0)
    start = 0
    while start < len(counts) and not lanes.some(~reused):
        if lanes.some(counts[start, ENROLLED] > counts[start, ANSWERED]):
            break
        start += 1
    rows, counts = fit.rows[start:], counts[start:]
    centre_rows(fit.centred, rows, to_centred)
    dots(fit.residuals, rows, len(rows), fit.beta)
    for r in range(len(rows)):
        w = weight_at(response, fit.residuals[r], start + r, -1)
        pending = (counts[r, ENROLLED] - counts[r, ANSWERED]) * w
        total = counts[r, ENROLLED] * w
        if has_exposure(response, counts):  # Once it is known, it replaces the mean one.
            eta = fit.residuals[r] - response.neutral
            total = pending + likelihood(response, eta, counts, r)[1]
        fit.curvatures[r] = where(reused, pending, total)
    add_rows(information, fit.centred if len(to_centred) else rows, len(rows), fit.curvatures)


@kernel
def refit(
    response: Response,
    prior: Prior,
    to_centred: Floats,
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
    renewed = lanes.matrix(terms, terms)
    reusable = prior.scaled and curvature_is_weight(response) and _only_shifts(to_centred)
    for first in range(0, len(trials), WIDTH):
        load_trials(fit, sample, beta, trials, first)
        fit.beta[0] -= response.neutral
        many = standardise(fit, most, prior) >= MANY
        cells = lanes.of(0.0)  # Their number in a trial that has been fitted before, or else 0
        if lanes.some(many):
            newest = new_fit(1, terms, sample.counts.shape[2])
            lanes.gather(newest.covariance, information, trials, first)
            cells = _take_newest(newest, fit, sample.cells, trials[first:])
            cells = where(many & (newest.covariance[0, 0] > 0.0), cells, 0.0)
            _head_start(response, to_centred, fit, newest, many)
        effort, last = iterate(response, fit, most, many)
        fit.beta[0] += response.neutral
        # A few cells can make the arms tie exactly, and then the information needs every digit.
        reused = (cells >= (MANY if reusable else math.inf)) & (last < _STILL**2)
        _information_at_estimate(response, to_centred, fit, reused, renewed)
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
    refit(
        response, prior, np.empty((0, 0)), sample, np.zeros(1, np.int64), beta, np.zeros((1, q, q))
    )
    return beta.ravel()
