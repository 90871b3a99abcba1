"""The analysis of a trial: estimates and tests of its effects."""

import numpy as np

from seqdesign_env.common.arrays import Floats, slices, take
from seqdesign_env.inference.marginal import Subjects, standardise
from seqdesign_env.inference.result import Analysis
from seqdesign_env.inference.variances import (
    with_arm_variances,
    with_dispersion,
    with_robust_errors,
)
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
    regression, family = plan.regression, protocol.family
    assert subjects or not protocol.has_own_analysis
    if subjects and regression is not protocol.regression:
        sample = regression.sample_of(*subjects)
    used = int(sample.cells.max())
    counts = sample.counts[:, :used].copy()
    if subjects and plan.strata:
        counts = np.dstack([counts, number_strata(subjects.covariates[:, :used, plan.strata])])
    sample = sample._replace(rows=sample.rows[:, :used].copy(), counts=counts)
    fit = family.fit(regression.basis, sample, plan.contrasts, plan.estimates_variance)
    if subjects and protocol.spec.analysis.estimate_dispersion:
        fit = with_dispersion(plan, subjects, fit)
    elif subjects and plan.estimates_variance and not plan.marginal:
        if family.by_arm:
            fit = with_arm_variances(plan, subjects, fit)
        elif not family.has_scale:  # With one σ, the fit has estimated that.
            fit = with_robust_errors(plan, subjects, fit)
    if subjects and plan.marginal:
        return standardise(plan, plan.marginal, subjects, fit.beta)

    scores = np.full(fit.effects.shape, np.nan)
    separated = np.argwhere(fit.separated)
    for part in slices(len(separated), sample.rows[0].size):
        trials, effects = separated[part].T
        scores[trials, effects] = _score_tests(
            regression, take(sample, trials), plan.contrasts[effects], plan.nulls[effects]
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


def _score_tests(
    regression: Regression, sample: Sample, contrasts: Floats, nulls: Floats
) -> Floats:
    """[B] Rao's score test of a'β = null: z = a'I⁻¹U / √(a'I⁻¹a), at the best such fit.

    Each of the B samples has its own contrast a, in `contrasts` [B, q], and its own null value.
    """
    basis, family = regression.basis, regression.family
    rows, vectors = basis.vectors(sample.rows), basis.vectors(contrasts)
    # Under the hypothesis, the coefficient of one column, the pivot, follows from the others.
    each, pivots = np.arange(len(rows)), np.argmax(vectors**2 / np.diag(basis.ridge), axis=1)
    along = rows[each, :, pivots] / vectors[each, pivots, None]
    constrained = rows - along[..., None] * vectors[:, None]
    constrained[each, :, pivots] = 0.0
    faint = FAINT * np.diag(basis.ridge)
    eta = maximise(family.observed, constrained, sample.counts, nulls[:, None] * along, faint).eta
    score, information = family.derivatives(rows, eta, sample.counts)
    # With no information on the effect, the faint prior makes z zero where rounding would not.
    direction = solve(information + np.diag(faint), vectors[:, None])[:, 0]
    variance = np.sum(direction * vectors, axis=1)
    z: Floats = np.sum(direction * score, axis=1) / np.sqrt(
        np.where(variance > 0, variance, np.inf)
    )
    return z
