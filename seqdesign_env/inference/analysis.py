"""The analysis of a trial: estimates and tests of its effects."""

import numpy as np

from seqdesign_env.common.arrays import Floats, take
from seqdesign_env.inference.marginal import Subjects, standardise
from seqdesign_env.inference.overdispersion import with_dispersion, with_robust_errors
from seqdesign_env.inference.result import Analysis
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.fitting.cox import number_strata
from seqdesign_env.model.fitting.newton import FAINT, maximise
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
    if plan.strata:
        assert subjects is not None
        strata = number_strata(subjects.covariates[:, :used, plan.strata])
        sample = sample._replace(counts=np.concatenate([sample.counts, strata[..., None]], axis=2))
    family = regression.family
    fit = family.fit(regression.basis, sample, plan.contrasts, plan.estimates_variance)
    if plan.estimates_variance and not family.has_scale:  # With a σ, the fit has estimated that.
        assert subjects is not None
        if protocol.spec.analysis.estimate_dispersion:
            fit = with_dispersion(regression, subjects, fit, plan.contrasts)
        elif not plan.marginal:
            fit = with_robust_errors(regression, subjects, fit, plan.contrasts)
    if plan.marginal:
        assert subjects is not None
        return standardise(plan, subjects, fit.beta)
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
    directions = protocol.analysis.directions
    return np.where(directions == 0, np.abs(z), np.where(directions < 0, -z, z))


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
