"""The true effects: what the planned analysis would estimate in an endless trial.

If the analysis has every term of the truth, a conditional effect is a contrast of the true
coefficients. Otherwise the analysis's model is fitted to the truth itself, over the subjects who
really enrol, with each split between the arms by the planned ratio.
"""

import functools
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints, slices
from seqdesign_env.model.design.information import solve, standardised
from seqdesign_env.model.fitting.wald import contrast
from seqdesign_env.scenario.laws import Cohort
from seqdesign_env.scenario.moments import spread_over
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.truth import Truth

_POINTS = 1 << 14
_POINTS_PER_DRAW = 1 << 10  # For a fit that is made again for each trial's own coefficients
_ROUNDING = 1e-9  # A fitted coefficient that moves no predictor by more than this is zero.


class Population(NamedTuple):
    """The subjects whom a trial really enrols, as weighted points."""

    covariates: Floats  # [S, covariates]
    drifts: Floats  # [S] what `truth.trend` adds to the linear predictor
    weights: Floats  # [S], summing to 1
    subjects: Ints  # [S] each point's place in the trial, where that matters


def true_effects(protocol: TrialProtocol, truth: Truth, beta: Floats) -> Floats:
    """[B, m] the true value of each effect, for B trials with the true coefficients `beta`."""
    if len(beta) > 1 and (beta == beta[0]).all():
        return np.tile(true_effects(protocol, truth, beta[:1]), (len(beta), 1))
    if protocol.analysis.marginal:
        return _marginal(protocol, truth, beta)
    return contrast(protocol.analysis.contrasts, limiting_coefficients(protocol, truth, beta))


def compare_means(estimand: str, means: Floats) -> Floats:
    """[B, arms − 1] each arm's difference from the first, or the log of its ratio to it."""
    if estimand == "ratio":
        means = np.log(np.where(means > 0, means, np.nan))
    return means[:, 1:] - means[:, :1]


def unmodelled(protocol: TrialProtocol, truth: Truth) -> Bools:
    """[Q] which of the truth's columns the analysis's model lacks."""
    own, columns = protocol.analysis.regression.terms.keys, (truth.terms or protocol.model).keys
    lacking: Bools = np.array([key not in own for key in columns]) & ~_absorbed(protocol, truth)
    return lacking


def _absorbed(protocol: TrialProtocol, truth: Truth) -> Bools:
    """[Q] which of the truth's columns are constant within each stratum of the analysis."""
    strata, columns = set(protocol.analysis.strata), (truth.terms or protocol.model).columns
    return np.array([bool(parts) and {x.covariate for x in parts} <= strata for parts in columns])


def limiting_coefficients(protocol: TrialProtocol, truth: Truth, beta: Floats) -> Floats:
    """[B, q] where the analysis's coefficients would settle, for true coefficients [B, Q]."""
    columns = (truth.terms or protocol.model).keys
    limits = beta[:, [columns[key] for key in protocol.analysis.regression.terms.keys]]
    wrong = beta[:, unmodelled(protocol, truth)].any(axis=1) | bool(truth.trend)
    for trial in np.flatnonzero(wrong):
        limits[trial] = _fit_to_truth(protocol, truth, beta[trial].tobytes())
    return limits


@functools.lru_cache(maxsize=16)
def _fit_to_truth(protocol: TrialProtocol, truth: Truth, coefficients: bytes) -> Floats:
    """[q] the analysis's fit of the true means. The coefficients are bytes, so that it is kept."""
    regression, terms = protocol.analysis.regression, truth.terms or protocol.model
    people, features, (rows, means, sizes) = _endless_trial(protocol, truth)
    eta = (features @ (np.frombuffer(coefficients) * terms.coding.codes).T).ravel()
    eta += people.drifts.repeat(len(protocol.arms))
    weights = np.outer(people.weights, protocol.shares).ravel()

    weighted = rows.T * weights
    beta = solve((weighted @ rows)[None], (weighted @ eta)[None, None])[0, 0]
    if regression.family.weights_vary:  # Least squares is then only a start.
        subjects = people.subjects.repeat(len(protocol.arms))
        strata = people.covariates[:, protocol.analysis.strata].repeat(len(protocol.arms), axis=0)
        beta += regression.family.fit_truth(rows, rows @ beta, eta, weights, subjects, strata)
    beta[np.abs(beta) < _ROUNDING * regression.family.unit] = 0.0
    beta /= sizes
    beta[0] -= beta @ means
    return regression.basis.raw_coefficients(beta)


@functools.lru_cache(maxsize=4)
def _endless_trial(
    protocol: TrialProtocol, truth: Truth
) -> tuple[Population, Floats, tuple[Floats, Floats, Floats]]:
    """The population, its features in the truth, and its standardised rows in the analysis."""
    regression = protocol.analysis.regression
    count = _POINTS_PER_DRAW if truth.spread.any() else _POINTS
    people = population(protocol, truth, count, _POINTS)
    centred = regression.terms.features(people.covariates, regression.basis.origin)
    rows = (centred[:, None] * regression.terms.coding.codes).reshape(-1, centred.shape[1])
    return people, (truth.terms or protocol.model).features(people.covariates), standardised(rows)


def _marginal(protocol: TrialProtocol, truth: Truth, beta: Floats) -> Floats:
    terms = truth.terms or protocol.model
    people = population(protocol, truth)
    features = terms.features(people.covariates)
    means = np.empty((len(beta), len(protocol.arms)))
    for part in slices(len(beta), len(features) * len(protocol.arms), 1 << 21):
        eta = (beta[part, None, :] * terms.coding.codes) @ features.T + people.drifts
        means[part] = np.sum(protocol.family.mean(eta) * people.weights, axis=2)
    return compare_means(protocol.analysis.estimand, means)


@functools.lru_cache(maxsize=8)
def population(
    protocol: TrialProtocol, truth: Truth, count: int = _POINTS, most_exact: int = 64 * _POINTS
) -> Population:
    """The true law over the whole trial. A late subject counts by the chance of being enrolled.

    It is exact for a replayed cohort, and for a discrete law of up to `most_exact` points. Any
    other law is stood for by `count` evenly spread points.
    """
    n, law = protocol.subjects, truth.law
    varies = truth.trend or protocol.family.by_subject or not law.static
    periods = spread_over(n) if varies else np.zeros(1, np.int64)
    if isinstance(law, Cohort) and law.order == "replay":
        covariates, subjects, weights = law.rows[:n], np.arange(n), np.full(n, 1 / n)
    elif support := law.support(periods, most_exact // len(periods)):
        covariates = np.tile(support.points, (len(periods), 1))
        subjects = np.repeat(periods, len(support.points))
        weights = support.probabilities.ravel() / len(periods)
    else:
        from scipy.stats import qmc  # It is slow to import.

        uniforms = qmc.Sobol(law.width + 1, scramble=False).random(count) + 0.5 / count
        subjects = (uniforms[:, 0] * n).astype(np.int64) * bool(varies)
        covariates = law.transform(uniforms[:, 1:], subjects)
        weights = np.full(count, 1 / count)
    if protocol.schedule.least < n:
        weights = weights * np.minimum((n - subjects) / (n - protocol.schedule.least + 1), 1.0)
        weights /= weights.sum()
    return Population(covariates, np.linspace(0, truth.trend, n)[subjects], weights, subjects)


def at_the_margin(protocol: TrialProtocol, truth: Truth) -> Floats:
    """[Q] the coefficients of a truth with equal arms, changed so that the null hypotheses hold.

    Where the hypotheses contradict each other, the earlier ones hold.
    """
    from scipy.optimize import least_squares

    plan, terms = protocol.analysis, truth.terms or protocol.model
    if plan.marginal and truth.spread.any():
        raise ValueError(
            "no one truth lies at a marginal estimand's margin while truth.spread draws the "
            "coefficients; remove it to measure the type I error"
        )
    free = np.setdiff1d(np.flatnonzero(terms.of_treatment), terms.of_covariates)

    def coefficients(shifts: Floats) -> Floats:
        beta = truth.coefficients.copy()
        beta[free] = shifts * protocol.family.unit
        beta[0] -= beta[free] @ terms.coding.codes[0, free]  # The control stays as it is.
        return beta

    def meeting(tested: list[int]) -> Floats | None:
        def misses(shifts: Floats) -> Floats:
            effects = true_effects(protocol, truth, coefficients(shifts)[None])[0]
            relative: Floats = np.nan_to_num((effects - plan.nulls) / plan.nulls[0], nan=1e6)
            return relative[tested]

        found = least_squares(misses, np.zeros(len(free)), xtol=1e-14, ftol=1e-14, gtol=1e-14)
        return coefficients(found.x) if np.abs(found.fun).max() <= 1e-7 else None

    if (beta := meeting(list(range(len(plan.nulls))))) is not None:
        return beta
    if (beta := meeting(held := [0])) is None:
        raise ValueError(
            f"no effect of the arms reaches analysis.margin = {protocol.spec.analysis.margin:g}; "
            "lower it"
        )
    for effect in range(1, len(plan.nulls)):
        if (with_this := meeting([*held, effect])) is not None:
            beta, held = with_this, [*held, effect]
    return beta
