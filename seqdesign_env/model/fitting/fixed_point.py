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

from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import routine
from seqdesign_env.compiled.lanes import LaneArray, Lanes, maximum, minimum, where
from seqdesign_env.model.design.information import add_rows, dot, invert
from seqdesign_env.model.fitting.lane_fit import Fit, add_likelihood
from seqdesign_env.model.response import ANSWERED, Response, curvature_varies, extra_curvature

# A fit ends after a step shorter than this many standard errors. The error left is far smaller.
TOLERANCE = 1e-8
MAX_ITERATIONS = 500

# With this many responses the prior matters little, and a fit converges fast and steadily. So it
# can end as soon as its steps imply that an error of `_LEFT` standard errors is left.
MANY, _LEFT = 128, 1e-10

MEAN, SCALE2, THETA, PRECISION, SCORE, STEP, PUSH, TILT, PIVOTS, SPARE = range(10)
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
    by_size: bool = False  # Whether a constant column's spread is its size, as a dose's must be


@routine
def standardise(fit: Fit, used: int, prior: Prior) -> Lanes:
    """Centre the columns, set their means and squared prior scales, and count the responses.

    A slope's scale is divided by its column's spread. That is the range if the column has two
    distinct values, twice the standard deviation if it has more, and 1 if it is constant.
    """
    rows, counts, vectors = fit.rows, fit.counts, fit.vectors
    lanes.clear(vectors)
    total = lanes.of(0.0)
    for r in range(used):
        total += counts[r, ANSWERED]
        fit.centred[r, 0] = 1.0
    vectors[SCALE2, 0] = prior.intercept_scale**2
    for j in range(1, rows.shape[1]):
        low, high = lanes.of(math.inf), lanes.of(-math.inf)
        mean = squares = between = lanes.of(0.0)
        for r in range(used if prior.scaled else 0):
            count, x = counts[r, ANSWERED], rows[r, j]
            low = where(count > 0.0, minimum(x, low), low)
            high = where(count > 0.0, maximum(x, high), high)
            mean += count * x
        mean = vectors[MEAN, j] = mean / maximum(total, 1.0)
        for r in range(used):
            count, x = counts[r, ANSWERED], rows[r, j]
            centred = fit.centred[r, j] = x - mean
            squares += count * centred * centred
            between += where((x > low) & (x < high), count, 0.0)
        spread2 = where(between > 0.0, 4.0 * squares / (total - 1.0), (high - low) * (high - low))
        size2 = where(mean * mean > 0.0, mean * mean, 1.0) if prior.by_size else lanes.of(1.0)
        vectors[SCALE2, j] = prior.slope_scale**2 / where(high > low, spread2, size2)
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
def _set_observed(response: Response, fit: Fit, used: int, theta: LaneArray) -> None:
    """Set `fit.observed`, from what `add_likelihood` has just left in the fit.

    Under a link that is not the canonical one, responses can be far from their means. Steps by the
    expected curvature, which V is defined by, would then overshoot and might never settle.
    """
    for r in range(used):
        eta, answered = dot(fit.centred, r, theta), fit.counts[r, ANSWERED]
        fit.curvatures[r] = extra_curvature(
            response, eta, fit.residuals[r], fit.curvatures[r], answered
        )
    lanes.copy(fit.observed, fit.covariance)
    add_rows(fit.observed, fit.centred, used, fit.curvatures)
    invert(fit.observed, fit.vectors[PIVOTS], fit.vectors[SPARE], 0)


@routine
def iterate(response: Response, fit: Fit, used: int, many: Lanes) -> tuple[Lanes, Lanes]:
    """Iterate from `fit.beta` to the fixed point, in every lane.

    Returns the iterations taken, and the last step's squared length in standard errors.
    """
    beta = fit.beta
    covariance = fit.covariance
    newton = fit.observed if curvature_varies(response) else covariance
    vectors, terms = fit.vectors, len(fit.beta)
    mean = vectors[MEAN]
    scale2 = vectors[SCALE2]
    theta = vectors[THETA]
    precision = vectors[PRECISION]
    score = vectors[SCORE]
    step = vectors[STEP]
    push = vectors[PUSH]
    tilt = vectors[TILT]
    for j in range(terms):
        theta[j] = beta[j]
        guess = 0.5 * (beta[j] * beta[j] + scale2[j])
        precision[j] = 1.0 / where(many, guess + 0.5 * tilt[j], maximum(scale2[j], guess))
    theta[0] += dot(vectors, MEAN, beta)

    moving = theta[0] >= -math.inf  # True in every lane
    effort = last = lanes.of(0.0)
    for iteration in range(MAX_ITERATIONS):
        effort += where(moving, 1.0, 0.0)

        # A Newton step for θ at the current v.
        lanes.clear(covariance)
        for j in range(terms):
            score[j] = -precision[j] * theta[j]
            covariance[j, j] = precision[j]
        add_likelihood(response, fit, fit.centred, used, theta, score)
        for j in range(terms if lanes.some(many) else 0):
            for k in range(j + 1):
                found = covariance[j, k] - precision[j] if j == k else covariance[j, k]
                fit.summed[j, k] = where(moving, found, fit.summed[j, k])
        if curvature_varies(response):
            _set_observed(response, fit, used, theta)
        invert(covariance, vectors[PIVOTS], vectors[SPARE], 0)
        length2 = lanes.of(0.0)
        for j in range(terms):
            step[j] = dot(newton, j, score)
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
        intercept = theta[0] - dot(vectors, MEAN, theta)
        for j in range(terms):
            value = theta[j] if j else intercept
            variance = covariance[j, j] if j else tilt[0] - dot(vectors, MEAN, tilt)
            feedback = minimum(abs(precision[j] * (covariance[j, j] if j else tilt[0])), 1.0)
            slope = 0.5 * feedback * feedback
            # Near the fixed point, allow for the way that β_j does too. Above 1/2, that could
            # make correlated columns overshoot together.
            through_beta = where(length2 < 0.1, feedback * precision[j] * value * theta[j], 0.0)
            slope = maximum(slope, minimum(slope + through_beta, 0.4))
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
            change = dot(newton, j, push)
            length2 += change * push[j]
            theta[j] += where(moving & (share >= 1.0), change, 0.0)
        enough = where(many, _LEFT**2 * last / maximum(length2, 1e-300), 0.0)
        last = where(moving, length2, last)
        if iteration:
            moving = moving & (length2 > maximum(enough, TOLERANCE**2))
        if not lanes.some(moving):
            break

    lanes.copy(beta, theta)
    beta[0] -= dot(vectors, MEAN, theta)
    return effort, last
