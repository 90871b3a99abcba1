"""The analysis of a trial: estimates and tests of its effects."""

import numpy as np

from seqdesign_env.common.arrays import Floats, take
from seqdesign_env.inference.marginal import Subjects, standardise
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.fitting.newton import FAINT, maximise
from seqdesign_env.model.fitting.regression import Regression
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.fitting.wald import Analysis
from seqdesign_env.scenario.protocol import TrialProtocol


def analyse(protocol: TrialProtocol, sample: Sample, subjects: Subjects | None) -> Analysis:
    """Analyse the responses that are in.

    `sample` is that of the design's model. Any other analysis needs the `subjects`.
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
    estimate_scale = protocol.spec.analysis.estimate_sigma
    fit = regression.family.fit(regression.basis, sample, plan.contrasts, estimate_scale)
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
    """[B, m] z, large when it counts against the null: |z|, or towards the good outcome.

    A margin makes a test one-sided. An effect that cannot be estimated gives no evidence.
    """
    z = np.nan_to_num(analysis.z(), nan=0.0, posinf=np.inf, neginf=-np.inf)
    one_sided = (protocol.spec.analysis.sides == 1) | (analysis.nulls != 0)
    return np.where(one_sided, protocol.family.good_sign * z, np.abs(z))


def _score_test(regression: Regression, sample: Sample, contrast: Floats, null: float) -> Floats:
    """[B] Rao's z = a'I⁻¹U / √(a'I⁻¹a), at the best fit with a'β = `null`."""
    basis, derivatives = regression.basis, regression.family.derivatives
    rows, vector = basis.vectors(sample.rows), basis.vectors(contrast)
    pivot = np.argmax(vector**2 / np.diag(basis.ridge))  # Its coefficient follows from the others'.
    along = rows[..., pivot] / vector[pivot]
    constrained = rows - along[..., None] * vector
    constrained[..., pivot] = 0.0
    faint = FAINT * np.diag(basis.ridge)
    eta = maximise(derivatives, constrained, sample.counts, null * along, faint).eta
    score, information = derivatives(rows, eta, sample.counts)
    direction = solve(information, vector[None, None])[:, 0]
    variance = np.maximum(np.sum(direction * vector, axis=1), 1e-300)
    z: Floats = np.sum(direction * score, axis=1) / np.sqrt(variance)
    return z
