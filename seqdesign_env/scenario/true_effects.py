"""The true value of what the analysis estimates."""

import functools

import numpy as np

from seqdesign_env.common.arrays import Floats, slices
from seqdesign_env.model.fitting.wald import contrast
from seqdesign_env.model.terms import Terms, key_of
from seqdesign_env.scenario.moments import spread_over
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.truth import Truth

_POINTS = 1 << 14


def true_effects(protocol: TrialProtocol, truth: Truth, beta: Floats) -> Floats:
    """[B, m] for each trial's true coefficients [B, Q]."""
    if not protocol.analysis.marginal:
        return contrast(_true_contrasts(protocol, truth.terms or protocol.model), beta)
    if (beta == beta[0]).all():
        return np.tile(_marginal(protocol, truth, beta[:1]), (len(beta), 1))
    return _marginal(protocol, truth, beta)


def compare_means(estimand: str, means: Floats) -> Floats:
    """[B, arms − 1] each arm's difference from the first, or the log of its ratio to it."""
    if estimand == "ratio":
        means = np.log(np.where(means > 0, means, np.nan))
    return means[:, 1:] - means[:, :1]


@functools.lru_cache(maxsize=32)
def _true_contrasts(protocol: TrialProtocol, terms: Terms) -> Floats:
    """The analysis's contrasts. An interaction that it lacks counts at the covariates' means."""
    plan = protocol.analysis
    own = plan.regression.terms.keys
    at_means = protocol.moments.at_means(terms)
    contrasts = np.zeros((len(plan.contrasts), len(terms.names)))
    for key, column in terms.keys.items():
        of_arms = key_of(part for part in terms.columns[column] if part.codes)
        if key in own:
            contrasts[:, column] = plan.contrasts[:, own[key]]
        elif of_arms and of_arms in own:
            contrasts[:, column] = plan.contrasts[:, own[of_arms]] * at_means[column]
    return contrasts


def _marginal(protocol: TrialProtocol, truth: Truth, beta: Floats) -> Floats:
    terms = truth.terms or protocol.model
    covariates, drift, weights = _population(protocol, truth)
    features = terms.features(covariates)
    means = np.empty((len(beta), len(protocol.arms)))
    for part in slices(len(beta), len(features) * len(protocol.arms), 1 << 21):
        eta = (beta[part, None, :] * terms.coding.codes) @ features.T + drift
        means[part] = np.sum(protocol.family.mean(eta) * weights, axis=2)
    return compare_means(protocol.analysis.estimand, means)


@functools.lru_cache(maxsize=8)
def _population(protocol: TrialProtocol, truth: Truth) -> tuple[Floats, Floats, Floats]:
    """Points of the true law over the trial, with their drifts and weights."""
    from scipy.stats import qmc

    n, law = protocol.subjects, truth.law
    periods = spread_over(n) if truth.trend or not law.static else np.zeros(1, np.int64)
    if support := law.support(periods, 64 * _POINTS // len(periods)):
        covariates = np.tile(support.points, (len(periods), 1))
        subjects = np.repeat(periods, len(support.points))
        weights = support.probabilities.ravel() / len(periods)
    else:
        uniforms = qmc.Sobol(law.width + 1, scramble=False).random(_POINTS) + 0.5 / _POINTS
        subjects = (uniforms[:, 0] * n).astype(np.int64)
        covariates = law.transform(uniforms[:, 1:], subjects)
        weights = np.full(_POINTS, 1 / _POINTS)
    return covariates, np.linspace(0, truth.trend, n)[subjects], weights


def at_the_margin(protocol: TrialProtocol, truth: Truth) -> Floats:
    """[Q] these coefficients, with the arms' own changed so that the effects are the nulls."""
    from scipy.optimize import least_squares

    plan, terms = protocol.analysis, truth.terms or protocol.model
    if plan.marginal and truth.spread.any():
        raise ValueError(
            "no one truth lies at a marginal estimand's margin while truth.spread draws the "
            "coefficients; remove it to measure the type I error"
        )
    free = np.setdiff1d(np.flatnonzero(terms.of_treatment), terms.of_covariates)
    tested = np.flatnonzero(plan.nulls)

    def coefficients(shifts: Floats) -> Floats:
        beta = truth.coefficients.copy()
        beta[free] = shifts * protocol.family.unit
        return beta

    def misses(shifts: Floats) -> Floats:
        effects = true_effects(protocol, truth, coefficients(shifts)[None])[0]
        relative: Floats = np.nan_to_num(effects[tested] / plan.nulls[tested] - 1, nan=1e6)
        return relative

    found = least_squares(misses, np.zeros(len(free)), xtol=1e-14, ftol=1e-14, gtol=1e-14)
    if np.abs(found.fun).max() > 1e-7:
        raise ValueError(
            f"no effect of the arms reaches analysis.margin = {abs(plan.nulls[0]):g}; lower it"
        )
    return coefficients(found.x)
