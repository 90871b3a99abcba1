"""The true effects: what the planned analysis would estimate from endless trials.

If the analysis has every term of the truth, a conditional effect is a contrast of the true
coefficients. Otherwise it is the analysis's expected fit to the subjects who really enrol, with
each split between the arms by the planned ratio.
"""

import functools
from collections.abc import Iterator

import numpy as np

from seqdesign_env.common.arrays import Floats, slices
from seqdesign_env.model.design.information import solve, standardised
from seqdesign_env.model.fitting.cox import number_strata
from seqdesign_env.model.fitting.expected import Kinds
from seqdesign_env.model.fitting.wald import contrast
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.scenario.truth import unmodelled
from seqdesign_env.trial.enrolment import (
    MOST_EXACT,
    POINTS,
    Enrolled,
    Rehearsal,
    needs_rehearsal,
    population,
    rehearse,
)

_POINTS_PER_DRAW = 1 << 10  # For a fit that is made again for each trial's own coefficients
_ROUNDING = 1e-9  # A fitted coefficient that moves no predictor by more than this is zero.


class EndlessTrial:
    """The analysis of a trial that enrols these `people` without end, in the planned ratio."""

    def __init__(self, scenario: Scenario, people: Enrolled) -> None:
        self._protocol, self._terms, self.people = scenario.protocol, scenario.true_terms, people
        self._real = scenario.truth.family(scenario.protocol.family)
        self._features = self._terms.features(people.covariates)

    def predictors(self, beta: Floats) -> Floats:
        """[..., arms, S] everybody's true η on every arm, for true coefficients [..., Q]."""
        by_arm = beta[..., None, :] * self._terms.coding.codes
        return by_arm @ self._features.T + self.people.drifts

    def means(self, eta: Floats) -> Floats:
        """[...] the mean response under these `predictors` [..., S].

        For a survival time it is the chance of an event during follow-up, and for a count with an
        exposure it is the total count over the total exposure.
        """
        family, (_, places, _, offsets, weights) = self._protocol.family, self.people
        if family.exposure:
            weights = weights / (weights @ np.exp(offsets - family.kernel.neutral))
        means: Floats = np.sum(family.mean(eta + (offsets + family.offsets(places))) * weights, -1)
        return means

    def effects(self, eta: Floats) -> Floats:
        """[B, m] the effects that it estimates, under each of the `predictors` [B, arms, S]."""
        plan = self._protocol.analysis
        if plan.marginal:
            return plan.marginal.effects(self.means(eta))
        return contrast(plan.contrasts, np.array([self.coefficients(x) for x in eta]))

    def coefficients(self, eta: Floats) -> Floats:
        """[q] the coefficients that it estimates, under these `predictors` [arms, S]."""
        plan, family, people = self._protocol.analysis, self._protocol.family, self.people
        rows, means, sizes, shares, projection = self._model
        arms, eta = len(eta), eta.T.ravel()
        offsets, places = people.offsets.repeat(arms)[None], people.places.repeat(arms)
        strata, on_arm = np.zeros((1, len(eta))), np.arange(len(eta))[None] % arms
        if plan.strata:
            strata = number_strata(people.covariates[None, :, plan.strata]).repeat(arms, axis=1)
        kinds = Kinds(rows[None], shares[None], eta[None], offsets, places, on_arm, strata)
        beta = family.limit(self._real, kinds, (eta @ projection)[None])[0]
        beta[np.abs(beta) < _ROUNDING * family.unit] = 0.0
        beta /= sizes
        beta[0] -= beta @ means
        return plan.regression.basis.raw_coefficients(beta)

    @functools.cached_property
    def _model(self) -> tuple[Floats, ...]:
        """The analysis's row for everybody on every arm, with the other results of `standardised`.

        Then come each row's share of the trial, and the matrix that gives weighted least squares.
        """
        regression, arms = self._protocol.analysis.regression, np.arange(len(self._protocol.arms))
        centred = regression.centred_rows(self.people.covariates[:, None], arms)
        rows, means, sizes = standardised(centred.reshape(-1, centred.shape[2]))
        shares = np.outer(self.people.weights, self._protocol.attainable_shares).ravel()
        by_arm = regression.family.arm_weights(np.arange(len(rows)) % len(arms))
        weighted = rows * (shares * by_arm)[:, None]
        return rows, means, sizes, shares, solve((weighted.T @ rows)[None], weighted[None])[0]


def true_effects(scenario: Scenario, beta: Floats, rehearsed: Floats | None = None) -> Floats:
    """[B, m] the true value of each effect, for B trials with the true coefficients `beta`.

    With `rehearsed` [Q], the trials end as they would under those coefficients instead.
    """
    plan = scenario.protocol.analysis
    if len(beta) > 1 and (beta == beta[0]).all():
        return np.tile(true_effects(scenario, beta[:1], rehearsed), (len(beta), 1))
    if not plan.marginal:
        return contrast(plan.contrasts, limiting_coefficients(scenario, beta, rehearsed))
    trials = _endless_trials(scenario, beta, rehearsed, to_fit=False)
    return np.concatenate([trial.effects(trial.predictors(part)) for trial, part in trials])


def limiting_coefficients(
    scenario: Scenario, beta: Floats, rehearsed: Floats | None = None
) -> Floats:
    """[B, q] where the analysis's coefficients would settle, for true coefficients [B, Q]."""
    protocol, columns = scenario.protocol, scenario.true_terms.keys
    limits = beta[:, [columns[key] for key in protocol.analysis.regression.terms.keys]]
    lacking = unmodelled(protocol.analysis, scenario.true_terms)
    wrong = beta[:, lacking].any(axis=1) | bool(scenario.truth.trend)
    if wrong.any():
        trials = _endless_trials(scenario, beta[wrong], rehearsed, to_fit=True)
        limits[wrong] = [_fit(trial, x.tobytes()) for trial, part in trials for x in part]
    return limits


def effects_of_first(scenario: Scenario, size: int) -> Floats:
    """[m] the true effects of the first `size` subjects alone, each followed as planned."""
    trial = _trial_of(scenario, Rehearsal(np.array([size]), np.empty(0)), to_fit=True)
    return trial.effects(trial.predictors(scenario.truth.coefficients[None]))[0, :]


def true_means(scenario: Scenario) -> Floats:
    """[arms] each arm's mean response, under `truth.coefficients`."""
    trial = endless_trial(scenario, scenario.truth.coefficients)
    return trial.means(trial.predictors(scenario.truth.coefficients))


def endless_trial(scenario: Scenario, beta: Floats | None, to_fit: bool = False) -> EndlessTrial:
    """That of the subjects who enrol under the coefficients `beta` [Q], or else if none stops.

    A trial that is `to_fit` has fewer points than one that is only averaged over.
    """
    rehearsed = beta.tobytes() if beta is not None and needs_rehearsal(scenario) else None
    return _kept_trial(scenario, rehearsed, to_fit)


@functools.lru_cache(maxsize=4)
def _fit(trial: EndlessTrial, beta: bytes) -> Floats:
    """[q] the trial's fit under these true coefficients, which are bytes so that it is kept."""
    return trial.coefficients(trial.predictors(np.frombuffer(beta)))


def _endless_trials(
    scenario: Scenario, beta: Floats, rehearsed: Floats | None, to_fit: bool
) -> Iterator[tuple[EndlessTrial, Floats]]:
    """The true coefficients `beta` [B, Q] in parts, each after the trial that it would give."""
    if needs_rehearsal(scenario) and rehearsed is None and len(beta) > 1:
        for own, rehearsal in zip(beta, rehearse(scenario, beta), strict=True):
            yield _trial_of(scenario, rehearsal, to_fit), own[None]
        return
    trial = endless_trial(scenario, beta[0] if rehearsed is None else rehearsed, to_fit)
    for part in slices(len(beta), len(trial.people.weights) * len(scenario.protocol.arms), 1 << 21):
        yield trial, beta[part]


@functools.lru_cache(maxsize=8)
def _kept_trial(scenario: Scenario, beta: bytes | None, to_fit: bool) -> EndlessTrial:
    return _trial_of(scenario, _kept_rehearsal(scenario, beta) if beta else None, to_fit)


@functools.lru_cache(maxsize=2)
def _kept_rehearsal(scenario: Scenario, beta: bytes) -> Rehearsal:
    return next(rehearse(scenario, np.frombuffer(beta)[None]))


def _trial_of(scenario: Scenario, rehearsal: Rehearsal | None, to_fit: bool) -> EndlessTrial:
    count = _POINTS_PER_DRAW if to_fit and scenario.truth.spread.any() else POINTS
    most_exact = MOST_EXACT if scenario.protocol.analysis.marginal and not to_fit else POINTS
    return EndlessTrial(scenario, population(scenario, rehearsal, count, most_exact))
