"""Marginal effects by standardisation, with the robust variance of Ye, Bannick, Yi and Shao.

With μ_a(z) the fitted mean on arm a, θ_a is its average over the n subjects with a response, plus
that arm's mean residual, which is 0 under a canonical link. With π_a the arm's share, and a
subscript meaning "within that arm", the covariance of θ is V/n:

    V_ab = Cov_a(y, μ_b) + Cov_b(y, μ_a) − Cov(μ_a, μ_b)
           + [a = b] (Var_a(y) − 2 Cov_a(y, μ_a) + Var(μ_a))/π_a
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints, slices, take
from seqdesign_env.model.fitting.wald import Analysis
from seqdesign_env.scenario.analysis_plan import AnalysisPlan
from seqdesign_env.scenario.true_effects import compare_means


class Subjects(NamedTuple):
    """Those with an arm, in B trials."""

    covariates: Floats  # [B, T, covariates]
    arms: Ints  # [B, T]
    responses: Floats  # [B, T, parts], NaN where there is none


@np.errstate(divide="ignore", invalid="ignore")  # An arm with under two responses has no variance.
def standardise(plan: AnalysisPlan, subjects: Subjects, beta: Floats) -> Analysis:
    """The marginal effects, from the centred model's `beta` [B, q]."""
    size, count = subjects.arms.shape
    parts = slices(size, count * plan.regression.terms.coding.codes.size, 1 << 21)
    results = [_means(plan, take(subjects, part), beta[part]) for part in parts]
    means, covariance, sizes, empty = map(np.concatenate, zip(*results, strict=True))

    def variance(first: Floats, other: Floats) -> Floats:
        """Of other × θ_a − first × θ_0."""
        own = np.einsum("baa->ba", covariance)
        total: Floats = (
            first**2 * own[:, :1] + other**2 * own[:, 1:] - 2 * first * other * covariance[:, 0, 1:]
        )
        return np.where(total > 0, total, np.inf)

    ones = np.ones((size, 1))
    separated = np.zeros((size, len(plan.nulls)), np.bool_)
    scores = np.full(separated.shape, np.nan)
    squared_errors = variance(ones, ones)
    if plan.estimand == "ratio":
        # An arm with no event is given half of one. Fieller's test, which needs none, stands in.
        separated = empty[:, 1:] | empty[:, :1]
        bar = np.exp(plan.nulls) * ones
        scores = (means[:, 1:] - bar * means[:, :1]) / np.sqrt(variance(bar, ones))
        means = np.where(empty, 0.5 / sizes, means)
        covariance += np.where(empty, means / sizes, 0.0)[:, None] * np.eye(means.shape[1])
        squared_errors = variance(1 / means[:, :1], 1 / means[:, 1:])
    effects = compare_means(plan.estimand, means)
    return Analysis(effects, np.sqrt(squared_errors), np.inf * ones, separated, scores, plan.nulls)


def _means(plan: AnalysisPlan, subjects: Subjects, beta: Floats) -> tuple[Floats, ...]:
    """θ [B, arms] and its covariance; each arm's size, and whether its responses are all 0."""
    regression = plan.regression
    terms = regression.terms
    features = terms.features(subjects.covariates, regression.basis.origin)
    fitted = regression.family.mean(
        np.einsum("btq,aq->bat", features * beta[:, None], terms.coding.codes)
    )
    seen = ~np.isnan(subjects.responses[:, None, :, 0])
    y = np.where(seen, subjects.responses[:, None, :, 0], 0.0)
    within = seen & (subjects.arms[:, None] == np.arange(fitted.shape[1])[:, None])  # [B, arms, T]
    n, sizes = seen.sum(axis=2), within.sum(axis=2)

    average = np.sum(fitted * seen, axis=2) / n
    residuals = np.nan_to_num(np.sum((y - fitted) * within, axis=2) / sizes)
    spread = (fitted - average[..., None]) * seen
    deviations = (y - np.nan_to_num(np.sum(y * within, axis=2) / sizes)[..., None]) * within
    among_fitted = spread @ spread.swapaxes(1, 2) / (n[..., None] - 1)
    with_response = deviations @ spread.swapaxes(1, 2) / (sizes[..., None] - 1)
    own = np.sum(deviations**2, axis=2) / (sizes - 1)
    own += np.einsum("baa->ba", among_fitted - 2 * with_response)
    covariance = (with_response + with_response.swapaxes(1, 2) - among_fitted) / n[..., None]
    covariance += np.where(np.eye(sizes.shape[1], dtype=np.bool_), (own / sizes)[:, None], 0.0)
    return average + residuals, covariance, sizes, ~np.any(y * within, axis=2) & (sizes > 0)
