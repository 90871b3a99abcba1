"""What a trial's final analysis estimates and tests, and with which model."""

from dataclasses import dataclass

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.fitting.regression import Regression
from seqdesign_env.model.terms import Part, Terms, factors_in
from seqdesign_env.scenario.build_criterion import contrast_matrix
from seqdesign_env.scenario.build_model import build_regression, build_terms, extended, term_names
from seqdesign_env.scenario.moments import Moments
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.scenario.variables import Arms


@dataclass(frozen=True, eq=False)
class AnalysisPlan:
    """m effects: contrasts of the regression's coefficients, or each arm against the first."""

    regression: Regression
    estimand: str
    contrasts: Floats  # [m, q]; for a marginal estimand, those of the arms at the means
    names: list[str]
    nulls: Floats  # [m] the values that are tested: 0, or the margin on the bad side
    omitted: list[str]  # The covariates of the design's model that it does not adjust for

    @property
    def marginal(self) -> bool:
        return self.estimand != "conditional"


def analysis_terms(spec: ScenarioSpec) -> list[str]:
    """Those of `analysis.terms` with the model's own terms of the arms, or else the model's."""
    terms = term_names(spec)
    if spec.analysis.terms is None:
        return terms
    known = [*spec.covariates, *spec.arms]
    of_arms = [term for term in terms if set(factors_in(term, known)) <= set(spec.arms)]
    return extended(spec, spec.analysis.terms, of_arms or Arms(spec.arms).terms())


def build_plan(spec: ScenarioSpec, design: Regression, moments: Moments) -> AnalysisPlan:
    settings, family = spec.analysis, design.family
    regression = design
    if settings.terms is not None:
        try:
            terms = build_terms(spec, analysis_terms(spec))
        except ValueError as error:
            raise ValueError(f"analysis.{error}") from None
        regression = build_regression(spec, terms, family, moments)
    terms = regression.terms
    if settings.estimand != "conditional":
        _check_marginal(spec, design)
        rows = moments.at_means(terms) * terms.coding.codes
        control, *others = Arms(spec.arms).names
        pattern = "{} − {}" if settings.estimand == "difference" else "log({} / {})"
        contrasts, names = rows[1:] - rows[0], [pattern.format(arm, control) for arm in others]
        with_margin = np.ones(len(names))
    elif settings.contrasts is None:
        contrasts, names = default_contrasts(terms, moments.at_means(terms))
        with_margin = np.array([len(terms.columns[terms.spellings[name]]) == 1 for name in names])
    else:
        contrasts = contrast_matrix("analysis.contrasts", settings.contrasts, terms)
        names = [contrast_name(row, terms) for row in contrasts]
        with_margin = np.zeros(len(names))
    with_margin[0] = True
    if not family.has_mean and contrasts[:, 0].any():
        raise ValueError("analysis.contrasts: Cox's analysis has no intercept; leave it out")
    nulls = -family.good_sign * (settings.margin or 0.0) * with_margin + 0.0  # Not −0.0
    omitted = _covariates(design.terms) - _covariates(terms)
    names_omitted = [name for k, name in enumerate(spec.covariates) if k in omitted]
    return AnalysisPlan(regression, settings.estimand, contrasts, names, nulls, names_omitted)


def _covariates(terms: Terms) -> set[int]:
    return {part.covariate for parts in terms.columns for part in parts}


def _check_marginal(spec: ScenarioSpec, design: Regression) -> None:
    field = f'analysis.estimand = "{spec.analysis.estimand}"'
    if not design.family.has_mean:
        raise ValueError(
            f'{field} compares means, which {design.family.name} times lack; use "conditional"'
        )
    if spec.analysis.contrasts is not None:
        raise ValueError(f"{field} compares each arm with the first; remove analysis.contrasts")


def default_contrasts(terms: Terms, at_means: Floats) -> tuple[Floats, list[str]]:
    """One for each treatment term, with its name: the arms' own effects, then the interactions.

    An arm's effect is taken at the covariates' means, wherever their origin lies.
    """

    def arm_parts(column: int) -> set[Part]:
        return {part for part in terms.columns[column] if part.codes}

    def complexity(column: int) -> tuple[bool, int]:
        return column in terms.of_covariates, len(arm_parts(column))

    columns = sorted(np.flatnonzero(terms.of_treatment).tolist(), key=complexity)
    matrix = np.eye(len(terms.names))[columns]
    for row, own in zip(matrix, columns, strict=True):
        if own not in terms.of_covariates:
            for other in terms.of_covariates:
                if arm_parts(other) == arm_parts(own):
                    row[other] = at_means[other]
    return matrix, [terms.names[column] for column in columns]


def contrast_name(weights: Floats, terms: Terms) -> str:
    """Such as "treatment[high] − 0.5 treatment[low]"."""
    parts = []
    for weight, term in zip(weights, terms.names, strict=True):
        if weight:
            size = "" if abs(weight) == 1 else f"{abs(weight):g} "
            parts.append(f"{'+' if weight > 0 else '−'} {size}{term}")
    return " ".join(parts).removeprefix("+ ")
