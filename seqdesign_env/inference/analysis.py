"""The analysis of a trial: estimates and tests of its effects."""

import numpy as np

from seqdesign_env.common.arrays import Floats, take
from seqdesign_env.inference.marginal import Subjects, standardise
from seqdesign_env.inference.result import Analysis
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.fitting.newton import FAINT, maximise, summed
from seqdesign_env.model.fitting.regression import Regression
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.scenario.protocol import TrialProtocol


def analyse(protocol: TrialProtocol, sample: Sample, subjects: Subjects | None) -> Analysis:
    """Estimate and test the planned effects in B trials, from the responses that are in.

    Args:
        protocol: The trials' protocol.
        sample: Their responses, as the design's model pools them.
        subjects: Their subjects one by one, if `protocol.has_own_analysis`.
    """
    plan = protocol.analysis
    regression = plan.regression
    if regression is not protocol.regression:
        assert subjects is not None
        sample = regression.sample_of(*subjects)
    used = int(sample.cells.max())
    sample = sample._replace(
        rows=sample.rows[:, :used].copy(), counts=sample.counts[:, :used].copy()
    )
    family = regression.family
    fit = family.fit(regression.basis, sample, plan.contrasts, plan.estimates_variance)
    if plan.marginal:
        assert subjects is not None
        return standardise(plan, subjects, fit.beta)
    if plan.estimates_variance and not family.has_scale:  # With a σ, the fit has estimated that.
        assert subjects is not None
        robust = _robust_errors(regression, subjects, fit.beta, plan.contrasts)
        fit = fit._replace(errors=np.where(fit.separated, fit.errors, np.fmax(fit.errors, robust)))
    scores = np.full(fit.effects.shape, np.nan)
    for k in np.flatnonzero(fit.separated.any(axis=0)):
        trials = fit.separated[:, k]
        scores[trials, k] = _score_test(
            regression, take(sample, trials), plan.contrasts[k], plan.nulls[k]
        )
    return Analysis(fit.effects, fit.errors, fit.freedom, fit.separated, scores, plan.nulls)


def evidence(protocol: TrialProtocol, analysis: Analysis) -> Floats:
    """[B, m] each test's statistic, turned so that a large value counts against the null.

    That is |z| for a two-sided test, and z towards the good outcome for a one-sided test. A margin
    makes a test one-sided. An effect that cannot be estimated gives no evidence.
    """
    z = np.nan_to_num(analysis.z(), nan=0.0, posinf=np.inf, neginf=-np.inf)
    plain = protocol.family.good_sign * z if protocol.spec.analysis.sides == 1 else np.abs(z)
    return np.where(analysis.nulls == 0, plain, -np.sign(analysis.nulls) * z)


def _robust_errors(
    regression: Regression, subjects: Subjects, beta: Floats, contrasts: Floats
) -> Floats:
    """[B, m] sandwich standard errors (HC3), which hold whatever the responses' variance is."""
    family = regression.family
    seen = ~np.isnan(subjects.responses[..., 0])
    rows = regression.centred_rows(subjects.covariates, subjects.arms) * seen[..., None]
    eta = np.sum(rows * beta[:, None], axis=2)
    mean, weights = family.mean(eta), family.weights(eta)
    residuals = np.where(seen, subjects.responses[..., 0] - mean, 0.0)
    slopes = residuals * np.sqrt(weights / np.maximum(family.variance(mean), 1e-300))
    directions = solve(summed(rows, slopes, weights)[1], rows)
    leverages = weights * np.sum(directions * rows, axis=2)
    pulls = slopes / np.maximum(1 - leverages, 0.01)
    influences = directions @ regression.basis.vectors(contrasts).T * pulls[..., None]
    errors: Floats = np.sqrt(np.sum(influences**2, axis=1))
    return errors


def _score_test(regression: Regression, sample: Sample, contrast: Floats, null: float) -> Floats:
    """[B] Rao's score test of a'β = `null`: z = a'I⁻¹U / √(a'I⁻¹a), at the best such fit."""
    basis, derivatives = regression.basis, regression.family.derivatives
    rows, vector = basis.vectors(sample.rows), basis.vectors(contrast)
    pivot = np.argmax(vector**2 / np.diag(basis.ridge))  # Its coefficient follows from the others'.
    along = rows[..., pivot] / vector[pivot]
    constrained = rows - along[..., None] * vector
    constrained[..., pivot] = 0.0
    faint = FAINT * np.diag(basis.ridge)
    eta = maximise(derivatives, constrained, sample.counts, null * along, faint).eta
    score, information = derivatives(rows, eta, sample.counts)
    # With no information on the effect, the faint prior makes z zero where rounding would not.
    direction = solve(information + np.diag(faint), vector[None, None])[:, 0]
    variance = np.sum(direction * vector, axis=1)
    z: Floats = np.sum(direction * score, axis=1) / np.sqrt(
        np.where(variance > 0, variance, np.inf)
    )
    return z
