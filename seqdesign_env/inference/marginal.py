"""Marginal effects: each arm's mean response over all subjects, against the control's.

The method is standardisation, with the robust variance of Ye, Bannick, Yi and Shao. With μ_a(z) the
fitted mean on arm a, θ_a is its average over the n subjects with a response, plus that arm's mean
residual, which is 0 under a canonical link. With π_a the arm's share, and a subscript meaning
"within that arm", the covariance of θ is V/n:

    V_ab = Cov_a(y, μ_b) + Cov_b(y, μ_a) − Cov(μ_a, μ_b)
           + [a = b] (Var_a(y) − 2 Cov_a(y, μ_a) + Var(μ_a))/π_a

That variance is far too small when events are few, and `few_events` then gives the test. It is also
too small, or too noisy, with few subjects for each arm or term, or with very strong covariates.
`_small_sample` then gives the standard error, for a t test.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from seqdesign_env.common.arrays import Bools, Floats, Ints, slices, take
from seqdesign_env.inference.few_events import FEW, ArmTotals, score_test
from seqdesign_env.inference.result import Analysis
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.fitting.regression import Regression
from seqdesign_env.scenario.analysis_plan import AnalysisPlan
from seqdesign_env.scenario.estimands import Difference

_TOLERANCES = 0.04, 0.15
"""The large-sample interval stands if its width is within this share of the small-sample one's.

The first is for a small trial: a 95% interval that is so much too narrow misses in 6% of trials. In
a larger one, a slight difference is noise, and the usual analysis should be the one that is made.
"""
_SMALL_ARM, _SMALL_PER_TERM = 30, 15  # A trial is small with fewer responses than either.


class Subjects(NamedTuple):
    """The T subjects who have an arm, in each of B trials."""

    covariates: Floats  # [B, T, covariates]
    arms: Ints  # [B, T]
    responses: Floats  # [B, T, parts], NaN where there is none


@np.errstate(divide="ignore", invalid="ignore")  # An arm with under two responses has no variance.
def standardise(
    plan: AnalysisPlan, estimand: Difference, subjects: Subjects, beta: Floats
) -> Analysis:
    """Estimate and test the marginal effects, given the centred model's fit `beta` [B, q]."""
    family = plan.regression.family
    size, count = subjects.arms.shape
    parts = slices(size, count * plan.regression.terms.coding.codes.size, 1 << 21)
    results = [
        _means(plan.regression, estimand, take(subjects, part), beta[part]) for part in parts
    ]
    means, covariance, hc2, freedom, *totals = map(np.concatenate, zip(*results, strict=True))
    arms = ArmTotals(*totals)

    # So few events in all say nothing about the covariates, so they are not adjusted for.
    above, below = arms.events(family)
    unadjusted = np.minimum(above.sum(axis=1), below.sum(axis=1))[:, None] < FEW
    uniform = np.minimum(above, below) == 0  # Nobody on the arm has an event, or everybody does.
    answered = arms.sizes > 0
    means = np.where((unadjusted | uniform) & answered, arms.totals / arms.sizes, means)
    test = functools.partial(score_test, family, estimand, arms, means)

    # For its standard error, and for a ratio, a uniform arm gets half an event of the other kind.
    half = np.sign(below - above) * family.step / 2
    nudged = means + np.where(uniform & answered, half / arms.sizes, 0)
    empty = (above == 0) & answered & estimand.logarithmic
    gradients = estimand.slopes(nudged)
    variances = _variance_against_control(covariance, gradients)

    # The small-sample t interval replaces the usual one where their widths differ too much.
    few = arms.few(family)
    widths = np.sqrt(np.maximum(variances, 0) / hc2) * ndtri(0.975) / stdtrit(freedom, 0.975)
    small_trial = arms.sizes.sum(axis=1) < _SMALL_PER_TERM * beta.shape[1]
    small_trial |= arms.sizes.min(axis=1) < _SMALL_ARM
    by_t = ~few & (np.abs(widths - 1) > np.where(small_trial, *_TOLERANCES)[:, None])
    variances = np.where(by_t, hc2, variances)
    if few.any():  # With few events, the variance is at least that of the arms' own means.
        plain = gradients**2 * family.variance(nudged) / arms.sizes
        floored = np.fmax(np.where(unadjusted, 0.0, variances), plain[:, 1:] + plain[:, :1])
        variances = np.where(few, floored, variances)
    errors = np.sqrt(np.where(few | ~(uniform[:, 1:] | uniform[:, :1]), variances, np.inf))
    return Analysis(
        effects=estimand.effects(np.where(empty, nudged, means)),
        errors=np.where(errors > 0, errors, np.inf),
        freedom=np.where(by_t, freedom, np.inf),
        separated=empty[:, 1:] | empty[:, :1],
        scores=test(plan.nulls),
        nulls=plan.nulls,
        score_test=test,
    )


def _variance_against_control(covariance: Floats, gradients: Floats) -> Floats:
    """[B, arms − 1] the variance of g_a θ_a − g_0 θ_0 for each other arm a, by the delta method."""
    own = np.einsum("baa->ba", covariance)
    first, other = gradients[:, :1], gradients[:, 1:]
    variances: Floats = (
        first**2 * own[:, :1] + other**2 * own[:, 1:] - 2 * first * other * covariance[:, 0, 1:]
    )
    return variances


def _means(
    regression: Regression, estimand: Difference, subjects: Subjects, beta: Floats
) -> tuple[Floats, ...]:
    """θ [B, arms], its covariance, the results of `_small_sample` and the fields of `ArmTotals`."""
    terms = regression.terms
    features = terms.features(subjects.covariates, regression.basis.origin)
    eta = np.einsum("btq,aq->bat", features * beta[:, None], terms.coding.codes)
    fitted = regression.family.mean(eta)
    seen = ~np.isnan(subjects.responses[:, None, :, 0])
    y = np.where(seen, subjects.responses[:, None, :, 0], 0.0)
    within = seen & (subjects.arms[:, None] == np.arange(fitted.shape[1])[:, None])  # [B, arms, T]
    n, sizes, totals = seen.sum(axis=2), within.sum(axis=2), np.sum(y * within, axis=2)

    average = np.sum(fitted * seen, axis=2) / n
    residuals = np.nan_to_num(np.sum((y - fitted) * within, axis=2) / sizes)
    spread = (fitted - average[..., None]) * seen
    deviations = (y - np.nan_to_num(totals / sizes)[..., None]) * within
    squares = np.sum(deviations**2, axis=2)
    among_fitted = spread @ spread.swapaxes(1, 2) / (n[..., None] - 1)
    with_response = deviations @ spread.swapaxes(1, 2) / (sizes[..., None] - 1)
    own = squares / (sizes - 1) + np.einsum("baa->ba", among_fitted - 2 * with_response)
    covariance = (with_response + with_response.swapaxes(1, 2) - among_fitted) / n[..., None]
    covariance += np.where(np.eye(sizes.shape[1], dtype=np.bool_), (own / sizes)[:, None], 0.0)
    means = average + residuals
    for_t = _small_sample(
        regression, features, eta, y - fitted, within, spread, estimand.slopes(means)
    )
    return means, covariance, *for_t, sizes.astype(np.float64), totals, squares


def _small_sample(
    regression: Regression,
    features: Floats,
    eta: Floats,
    residuals: Floats,
    within: Bools,
    spread: Floats,
    gradients: Floats,
) -> tuple[Floats, Floats]:
    """[B, arms − 1] each effect's sandwich variance (HC2), and Welch's degrees of freedom for it.

    A subject moves θ_a through its arm's mean residual, through the fitted coefficients, and
    through its own covariates. With no covariates, a difference gets Welch's t test.

    Args:
        regression: The analysis's model.
        features: [B, T, q] the covariates' part of each subject's model row.
        eta: [B, arms, T] each subject's fitted linear predictor, were it on each arm.
        residuals: [B, arms, T] its response less each of those fitted means.
        within: [B, arms, T] whether it is on that arm and has a response.
        spread: [B, arms, T] each fitted mean less its average over the subjects.
        gradients: [B, arms] the slope of the estimand's scale at each θ_a.
    """
    family, codes = regression.family, regression.terms.coding.codes
    weights, variances = family.weights(eta), np.maximum(family.variance(family.mean(eta)), 1e-300)
    slopes = np.sqrt(weights * variances)  # Of the mean, in the linear predictor
    by_arm = family.arm_weights(np.arange(len(codes))[:, None])
    weights, variances = weights * by_arm, variances / by_arm

    def own(values: Floats) -> Floats:
        """[B, T] each subject's value on its own arm."""
        picked: Floats = np.sum(values, axis=1, where=within)
        return picked

    rows = features * (within.swapaxes(1, 2) @ codes)
    weighted = rows * own(weights)[..., None]
    identity = np.broadcast_to(np.eye(codes.shape[1]), (len(rows), codes.shape[1], codes.shape[1]))
    directions = rows @ solve(weighted.swapaxes(1, 2) @ rows, identity)
    spare = np.maximum(1 - np.einsum("btq,btq->bt", directions, weighted), 1e-6)  # 1 − leverage

    seen = within.any(axis=1, keepdims=True)
    n, in_arm = seen.sum(axis=2, keepdims=True), within / within.sum(axis=2, keepdims=True)
    imbalance = (slopes * (seen / n - in_arm)) @ features * codes
    pulls = in_arm + imbalance @ directions.swapaxes(1, 2) * own(slopes / variances)[:, None]
    influences = pulls * (own(residuals) / np.sqrt(spare))[:, None] + spread / n
    influences *= gradients[..., None]
    parts = (influences[:, 1:] - influences[:, :1]) ** 2 @ within.swapaxes(1, 2)
    total = parts.sum(axis=2)
    freedoms = np.maximum(np.sum(spare[:, None] * within, axis=2), 1e-6)[:, None]
    return total, np.fmax(1 / np.sum((parts / total[..., None]) ** 2 / freedoms, axis=2), 1.0)
