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


class EndlessTrial:
    """The analysis of a trial that enrols these `people` without end, in the planned ratio."""

    def __init__(self, protocol: TrialProtocol, truth: Truth, people: Population) -> None:
        self._protocol, self._terms, self.people = protocol, truth.terms or protocol.model, people
        self._features = self._terms.features(people.covariates)

    def predictors(self, beta: Floats) -> Floats:
        """[..., arms, S] everybody's true η on every arm, for true coefficients [..., Q]."""
        by_arm = beta[..., None, :] * self._terms.coding.codes
        return by_arm @ self._features.T + self.people.drifts

    def effects(self, eta: Floats) -> Floats:
        """[B, m] the effects that it estimates, under each of the `predictors` [B, arms, S]."""
        plan = self._protocol.analysis
        if plan.marginal:
            means = np.sum(self._protocol.family.mean(eta) * self.people.weights, axis=2)
            return compare_means(plan.estimand, means)
        return contrast(plan.contrasts, np.array([self.coefficients(x) for x in eta]))

    def coefficients(self, eta: Floats) -> Floats:
        """[q] the coefficients that it estimates, under these `predictors` [arms, S]."""
        plan, family = self._protocol.analysis, self._protocol.family
        rows, means, sizes, shares, projection = self._model
        arms, eta = len(eta), eta.T.ravel()
        beta = (shares * eta) @ projection
        if family.weights_vary:  # Least squares is then only a start.
            subjects = self.people.subjects.repeat(arms)
            strata = self.people.covariates[:, plan.strata].repeat(arms, axis=0)
            beta += family.fit_truth(rows, rows @ beta, eta, shares, subjects, strata)
        beta[np.abs(beta) < _ROUNDING * family.unit] = 0.0
        beta /= sizes
        beta[0] -= beta @ means
        return plan.regression.basis.raw_coefficients(beta)

    @functools.cached_property
    def _model(self) -> tuple[Floats, ...]:
        """The analysis's row for everybody on every arm, with the other results of `standardised`.

        Then come each row's share of the trial, and the matrix that gives least squares.
        """
        regression, arms = self._protocol.analysis.regression, np.arange(len(self._protocol.arms))
        centred = regression.centred_rows(self.people.covariates[:, None], arms)
        rows, means, sizes = standardised(centred.reshape(-1, centred.shape[2]))
        shares = np.outer(self.people.weights, self._protocol.attainable_shares).ravel()
        return rows, means, sizes, shares, solve((rows.T * shares @ rows)[None], rows[None])[0]


def true_effects(protocol: TrialProtocol, truth: Truth, beta: Floats) -> Floats:
    """[B, m] the true value of each effect, for B trials with the true coefficients `beta`."""
    if len(beta) > 1 and (beta == beta[0]).all():
        return np.tile(true_effects(protocol, truth, beta[:1]), (len(beta), 1))
    if not protocol.analysis.marginal:
        return contrast(protocol.analysis.contrasts, limiting_coefficients(protocol, truth, beta))
    trial = EndlessTrial(protocol, truth, population(protocol, truth))
    parts = slices(len(beta), len(trial.people.weights) * len(protocol.arms), 1 << 21)
    return np.concatenate([trial.effects(trial.predictors(beta[part])) for part in parts])


def compare_means(estimand: str, means: Floats) -> Floats:
    """[B, arms − 1] each arm's difference from the first, or the log of its ratio to it."""
    if estimand == "ratio":
        means = np.log(np.where(means > 0, means, np.nan))
    return means[:, 1:] - means[:, :1]


def unmodelled(protocol: TrialProtocol, truth: Truth) -> Bools:
    """[Q] which of the truth's columns the analysis's model lacks."""
    plan, terms = protocol.analysis, truth.terms or protocol.model
    strata, own = set(plan.strata), plan.regression.terms.keys
    # A column that is constant within each stratum is taken in by the strata's own baselines.
    absorbed = [{part.covariate for part in parts} <= strata for parts in terms.columns]
    lacking: Bools = ~(np.array([key in own for key in terms.keys]) | absorbed)
    return lacking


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
    trial = _trial_to_fit(protocol, truth)
    return trial.coefficients(trial.predictors(np.frombuffer(coefficients)))


@functools.lru_cache(maxsize=4)
def _trial_to_fit(protocol: TrialProtocol, truth: Truth) -> EndlessTrial:
    count = _POINTS_PER_DRAW if truth.spread.any() else _POINTS
    return EndlessTrial(protocol, truth, population(protocol, truth, count, _POINTS))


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
    drifts = np.linspace(0, truth.trend, protocol.people)[subjects]
    return Population(covariates, drifts, weights, subjects)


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

        found = least_squares(misses, np.zeros(len(free)), xtol=1e-9, ftol=1e-14, gtol=1e-14)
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
