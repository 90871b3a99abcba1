"""Three ways to analyse responses whose variance is not taken as known."""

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
    rows, counts, means, _ = _fitted_subjects(plan.regression, subjects, fit.beta)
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
    influences, residuals, spare = _influences(plan, subjects, fit.beta)
    robust = np.linalg.norm(influences * (residuals / np.maximum(spare, 0.01))[..., None], axis=1)
    return fit._replace(errors=np.where(fit.separated, fit.errors, np.fmax(fit.errors, robust)))


@np.errstate(divide="ignore", invalid="ignore")
def with_arm_variances(plan: AnalysisPlan, subjects: Subjects, fit: Fitted) -> Fitted:
    """`fit`, with each arm's variance estimated from its own residuals.

    The degrees of freedom are Satterthwaite's, so with no covariate the test is Welch's. The
    estimate keeps the weights that the scenario's σ give it, and is valid if those are wrong.
    """
    influences, residuals, spare = _influences(plan, subjects, fit.beta)
    arms = np.arange(len(plan.regression.terms.coding.codes))
    within = (subjects.arms[:, None] == arms[:, None]) & ~np.isnan(
        subjects.responses[:, None, :, 0]
    )
    freedoms, squares = within @ spare[..., None], within @ residuals[..., None] ** 2
    pulls = within @ influences**2  # [B, arms, m] what each arm's variance is multiplied by
    matters = pulls > 1e-16 * pulls.sum(axis=1, keepdims=True)
    parts = np.where(matters, np.where(freedoms > 1e-6, pulls * squares / freedoms, np.inf), 0.0)
    total = parts.sum(axis=1)
    freedom = 1 / np.sum((parts / total[:, None]) ** 2 / np.maximum(freedoms, 1e-6), axis=1)
    # The known-σ error is far larger than the pulls imply only if the effect cannot be estimated.
    assumed = np.square(plan.regression.family.dispersions) @ pulls
    errors = np.where(fit.errors**2 < 2 * assumed, np.sqrt(np.maximum(total, 1e-300)), np.inf)
    return fit._replace(errors=errors, freedom=np.fmax(freedom, 1.0))


def _influences(plan: AnalysisPlan, subjects: Subjects, beta: Floats) -> tuple[Floats, ...]:
    """[B, T, m] what a unit more of each response adds to each effect.

    Then come the residuals [B, T], and 1 less each subject's leverage.
    """
    regression, family = plan.regression, plan.regression.family
    rows, responses, means, eta = _fitted_subjects(regression, subjects, beta)
    weights = family.weights(eta, arms=subjects.arms)
    slopes = family.score_slopes(eta) * family.arm_weights(subjects.arms)
    directions = solve(summed(rows, weights, weights)[1], rows)
    influences = directions @ regression.basis.vectors(plan.contrasts).T * slopes[..., None]
    return influences, responses - means, 1 - weights * np.sum(directions * rows, axis=2)


def _fitted_subjects(
    regression: Regression, subjects: Subjects, beta: Floats
) -> tuple[Floats, ...]:
    """Each subject's centred row, response and fitted mean, which are 0 with no response; and η."""
    family, responses = regression.family, subjects.responses
    seen = ~np.isnan(responses[..., 0])
    rows = regression.centred_rows(subjects.covariates, subjects.arms) * seen[..., None]
    eta = np.sum(rows * beta[:, None], axis=2)
    if family.exposure:
        exposures = np.where(seen, responses[..., 1], 1.0)
        eta += family.exposure_offsets(exposures, np.arange(seen.shape[1]))
    return rows, np.nan_to_num(responses[..., 0]), family.mean(eta) * seen, eta
