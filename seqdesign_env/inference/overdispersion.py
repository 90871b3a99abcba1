"""Two ways to analyse counts whose variance is not taken as known."""

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.inference.marginal import Subjects
from seqdesign_env.model.design.information import solve, variances
from seqdesign_env.model.fitting.dispersion import fit_dispersion
from seqdesign_env.model.fitting.newton import FAINT, summed
from seqdesign_env.model.fitting.regression import Regression
from seqdesign_env.model.fitting.wald import Fitted, contrast
from seqdesign_env.scenario.analysis_plan import AnalysisPlan


def with_dispersion(plan: AnalysisPlan, subjects: Subjects, fit: Fitted) -> Fitted:
    """`fit`, made again with the dispersion estimated. A separated effect is kept as it is."""
    basis = plan.regression.basis
    rows, counts, means = _fitted_subjects(plan.regression, subjects, fit.beta)
    found = fit_dispersion(rows, counts, means, FAINT * np.diag(basis.ridge))
    beta, centred = fit.beta + found.beta, basis.vectors(plan.contrasts)
    effects, errors = contrast(centred, beta), np.sqrt(variances(found.information, centred))
    return fit._replace(
        effects=np.where(fit.separated, fit.effects, effects),
        errors=np.where(fit.separated, fit.errors, errors),
        beta=beta,
    )


def with_robust_errors(plan: AnalysisPlan, subjects: Subjects, fit: Fitted) -> Fitted:
    """`fit`, with each standard error raised to the sandwich one (HC3) if that is larger."""
    regression = plan.regression
    rows, counts, means = _fitted_subjects(regression, subjects, fit.beta)
    shrink = means / np.maximum(regression.family.variance(means), 1e-300)
    slopes, weights = (counts - means) * shrink, means * shrink
    directions = solve(summed(rows, slopes, weights)[1], rows)
    leverages = weights * np.sum(directions * rows, axis=2)
    pulls = slopes / np.maximum(1 - leverages, 0.01)
    influences = directions @ regression.basis.vectors(plan.contrasts).T * pulls[..., None]
    robust = np.sqrt(np.sum(influences**2, axis=1))
    return fit._replace(errors=np.where(fit.separated, fit.errors, np.fmax(fit.errors, robust)))


def _fitted_subjects(
    regression: Regression, subjects: Subjects, beta: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each subject's centred row, count and fitted mean. All are 0 if there is no response."""
    family, responses = regression.family, subjects.responses
    seen = ~np.isnan(responses[..., 0])
    rows = regression.centred_rows(subjects.covariates, subjects.arms) * seen[..., None]
    eta = np.sum(rows * beta[:, None], axis=2)
    if family.exposure:
        exposures = np.where(seen, responses[..., 1], 1.0)
        eta += family.exposure_offsets(exposures, np.arange(seen.shape[1]))
    return rows, np.nan_to_num(responses[..., 0]), family.mean(eta) * seen
