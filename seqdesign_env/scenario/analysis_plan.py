"""What a trial's final analysis estimates and tests, and with which model."""

from dataclasses import dataclass

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.checks import one_of
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.fitting.regression import Regression
from seqdesign_env.model.terms import factors_in
from seqdesign_env.scenario.build_criterion import contrast_matrix
from seqdesign_env.scenario.build_model import build_regression, build_terms, extended, term_names
from seqdesign_env.scenario.contrasts import contrast_name, default_contrasts, side_of_control, span
from seqdesign_env.scenario.estimands import ESTIMANDS, Conditional, Difference
from seqdesign_env.scenario.moments import Moments
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.scenario.variables import Arms, covariates_in


@dataclass(frozen=True, eq=False)
class AnalysisPlan:
    """The m effects that the final analysis reports, and the regression that it fits.

    Attributes:
        regression: The analysis's model. It is the design's own unless `analysis.terms` is given.
        estimand: What kind of effect it reports.
        contrasts: [m, q] weights of the coefficients. For a difference or a ratio, they compare the
            same arms at the covariates' means.
        names: Each effect's name.
        nulls: [m] the value that each test tries to rule out: 0, or the margin on the bad side.
        directions: [m] for a one-sided test, the sign of the effects that count against its null
            value, which are those towards the good outcome. It is 0 for a two-sided test.
        omitted: The covariates of the design's model that the analysis does not adjust for.
        estimates_variance: Whether the responses' variance is taken from the residuals, and not
            from the scenario. Terms that the analysis leaves out add to that variance.
        strata: The indices of the covariates within whose strata Cox's model compares the arms.
    """

    regression: Regression
    estimand: Conditional | Difference
    contrasts: Floats
    names: list[str]
    nulls: Floats
    directions: Floats
    omitted: list[str]
    estimates_variance: bool
    strata: list[int]

    @property
    def marginal(self) -> Difference | None:
        """The estimand, if it compares the arms' mean responses and not coefficients."""
        return self.estimand if isinstance(self.estimand, Difference) else None


def analysis_terms(spec: ScenarioSpec) -> list[str]:
    """The names of the analysis's terms: `analysis.terms` and the arms', or else the model's."""
    terms = term_names(spec)
    if spec.analysis.terms is None:
        return terms
    known = [*spec.covariates, *spec.arms]
    of_arms = [term for term in terms if set(factors_in(term, known)) <= set(spec.arms)]
    # Stratifying adjusts for a covariate too. Keeping its term tells the true effect of that.
    stratified = [term for term in terms if term in spec.analysis.strata]
    return extended(spec, spec.analysis.terms, [*stratified, *(of_arms or Arms(spec.arms).terms())])


def build_plan(spec: ScenarioSpec, design: Regression, moments: Moments) -> AnalysisPlan:
    """The plan that `[analysis]` describes, for a trial whose design has this regression."""
    settings, family, arms = spec.analysis, design.family, Arms(spec.arms)
    regression = design
    if settings.terms is not None:
        try:
            terms = build_terms(spec, analysis_terms(spec))
        except ValueError as error:
            raise ValueError(f"analysis.{error}") from None
        regression = build_regression(spec, terms, family, moments)
    terms, estimand = regression.terms, ESTIMANDS[settings.estimand]
    if isinstance(estimand, Difference):
        if reason := why_not_marginal(spec, family):
            raise ValueError(f'analysis.estimand = "{settings.estimand}" {reason}')
        rows = moments.at_means(terms) * terms.coding.codes
        control, *others = arms.names
        contrasts, names = rows[1:] - rows[0], [estimand.pattern.format(x, control) for x in others]
    elif settings.contrasts is None:
        contrasts, names = default_contrasts(terms, moments.at_means(terms))
    else:
        contrasts = contrast_matrix("analysis.contrasts", settings.contrasts, terms)
        names = [contrast_name(row, terms) for row in contrasts]
    if family.has_baseline and contrasts[:, 0].any():
        raise ValueError("analysis.contrasts: Cox's analysis has no intercept; leave it out")

    sides = np.array([side_of_control(row, terms, arms) for row in contrasts])
    if spec.doses:  # A coefficient's weights can be tiny, and a square's have no one side.
        sides = np.sign(contrasts @ (terms.coding.codes[-1] - terms.coding.codes[0]))
        if settings.margin:
            raise ValueError(
                "analysis.margin is a difference between two arms, and does not go with doses; "
                "remove it, or list the doses in arms"
            )
    better = family.good_sign * np.where(sides < 0, -1.0, 1.0)
    nulls = np.zeros(len(names))
    if settings.margin:
        # A margin is a whole difference between arms. It applies to each comparison with the
        # control, and to the primary contrast whatever that compares.
        spans = [1 if isinstance(estimand, Difference) else span(row, terms) for row in contrasts]
        applies = (sides != 0) | (np.arange(len(names)) == 0)
        nulls -= better * settings.margin * spans * applies
    strata = _strata(spec)
    omitted = covariates_in(design.terms) - covariates_in(terms) - set(strata)
    leaves_terms_out = bool(design.terms.keys.keys() - terms.keys.keys())
    asked = settings.estimate_sigma or settings.estimate_dispersion
    return AnalysisPlan(
        regression,
        estimand,
        contrasts,
        names,
        nulls,
        directions=np.where((nulls != 0) | (settings.sides == 1), better, 0.0),
        omitted=[name for k, name in enumerate(spec.covariates) if k in omitted],
        estimates_variance=asked or (leaves_terms_out and family.assumes_variance),
        strata=strata,
    )


def _strata(spec: ScenarioSpec) -> list[int]:
    names = list(spec.covariates)
    for name in spec.analysis.strata:
        one_of("covariate in analysis.strata:", name, names)
        if spec.covariates[name].type == "continuous":
            raise ValueError(
                f"analysis.strata has {name!r}, which is continuous; list binary or categorical "
                "covariates, and adjust for the others in analysis.terms"
            )
    return [names.index(name) for name in spec.analysis.strata]


def why_not_marginal(spec: ScenarioSpec, family: Family) -> str | None:
    """Why this trial cannot have a difference or a ratio of means as its estimand, if it cannot."""
    if not family.has_mean:
        return f'compares means, which {family.name} times lack; use "conditional"'
    if family.exposure:
        return 'does not allow for response.exposure; use "conditional", a rate ratio'
    if spec.analysis.contrasts is not None:
        return "compares each arm with the first; remove analysis.contrasts"
    return None
