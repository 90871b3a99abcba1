"""From a scenario's sections to its terms and its response family."""

from collections.abc import Iterable, Sequence

import numpy as np

from seqdesign_env.common.text import listed
from seqdesign_env.model.basis import build_basis, origin_of
from seqdesign_env.model.families import families
from seqdesign_env.model.families.base import Family, Holds
from seqdesign_env.model.fitting.fixed_point import Prior
from seqdesign_env.model.fitting.regression import Regression
from seqdesign_env.model.terms import INTERCEPT, Part, Terms, expand, factors_in
from seqdesign_env.scenario.build_calendar import build_calendar
from seqdesign_env.scenario.moments import Moments
from seqdesign_env.scenario.spec import DOSE, ScenarioSpec
from seqdesign_env.scenario.variables import (
    Arms,
    check_labels,
    count_strata,
    covariates_in,
    covariates_of,
)


def term_names(spec: ScenarioSpec) -> list[str]:
    """The model's terms: by default the covariates' main effects, then the arms' terms."""
    return [*spec.covariates, *Arms(spec.arms).terms()] if spec.terms is None else spec.terms


def extended(spec: ScenarioSpec, terms: Sequence[str], others: Iterable[str]) -> list[str]:
    """`terms`, followed by any of the `others` that are new. "a:b" and "b:a" are one term."""
    known = [*spec.covariates, *spec.arms]
    found: dict[tuple[str, ...], str] = {}
    for term in (*terms, *others):
        found.setdefault(tuple(sorted(factors_in(term, known))), term)
    return list(found.values())


def build_terms(spec: ScenarioSpec, terms: Sequence[str] | None = None) -> Terms:
    """Expand term names into the columns of a model; by default, the design's model."""
    arms = Arms(spec.arms)
    names = [INTERCEPT, *arms.factors, *spec.covariates]
    check_labels("covariates, beside the arm factors and 'intercept'", names, len(names))
    variables = {item.name: item.parts(k) for k, item in enumerate(covariates_of(spec))}
    variables |= arms.parts(spec.coding)
    terms = term_names(spec) if terms is None else terms
    if spec.doses:
        variables[DOSE] = [Part(DOSE, codes=tuple(map(float, spec.doses)))]
        for term in terms:
            if (power := factors_in(term, variables).count(DOSE)) >= len(spec.doses):
                raise ValueError(
                    f"terms: {term!r} needs {power + 1} or more doses, and there are "
                    f"{len(spec.doses)}; drop that term, or add doses"
                )
    return expand(terms, variables, len(arms.names))


def build_family(spec: ScenarioSpec) -> Family:
    """The response family that `[response]` describes. A key of another family is refused."""
    settings, analysis, kinds = spec.response.model_dump(), spec.analysis, families().values()
    family, arms = settings["family"], Arms(spec.arms).names
    name, kind = (
        (family, families()[family]) if isinstance(family, str) else (family.name, family.kind)
    )
    owners = {key: [x for x in kinds if key in x.keys] for key in settings}
    timed = [x for x in kinds if x.holds is Holds.TIMES]
    # For each key that not every family has: whether it is given, and the families that have it
    needs: dict[str, tuple[object, list[type[Family]]]] = {
        **{f"response.{key}": (settings[key] is not None, x) for key, x in owners.items() if x},
        "analysis.estimate_sigma": (analysis.estimate_sigma, [x for x in kinds if x.has_scale]),
        "truth.sigma": (spec.truth.sigma is not None, owners["sigma"]),
        "analysis.estimate_dispersion": (analysis.estimate_dispersion, owners["dispersion"]),
        "truth.dispersion": (spec.truth.dispersion is not None, owners["dispersion"]),
        "analysis.strata": (analysis.strata, timed),
        "[calendar]": (spec.calendar, timed),
    }
    for field, (given, suited) in needs.items():
        if given and kind not in suited and field.removeprefix("response.") not in kind.keys:
            needed = " or ".join(f'"{x.name}"' for x in suited)
            raise ValueError(
                f"{field} does not go with a {name} response; remove it, or you need "
                f"response.family = {needed}"
            )
    for field, sigma in (("response.sigma", settings["sigma"]), ("truth.sigma", spec.truth.sigma)):
        if isinstance(sigma, list) and len(sigma) != len(arms):
            raise ValueError(
                f"{field} lists {len(sigma)} numbers; give {len(arms)}, one for each arm, in the "
                f"order {', '.join(arms)}; or give one number for them all"
            )
    settings |= {"calendar": build_calendar(spec), "arms": len(arms)}
    settings["estimate_dispersion"] = analysis.estimate_dispersion
    return kind(settings, Prior(**spec.prior.model_dump(), by_size=bool(spec.doses)), spec.subjects)


def build_regression(
    spec: ScenarioSpec, terms: Terms, family: Family, moments: Moments
) -> Regression:
    """The regression on these terms, with each covariate centred at its assumed mean."""
    assert spec.subjects is not None
    if spec.doses:
        _check_powers(spec.doses, terms)
    origin = origin_of(terms, moments.means)
    if spec.criterion.function is not None:  # It takes the user's own covariance matrix.
        origin[:] = 0.0
    basis = build_basis(terms, origin, moments.of_features(terms, origin))
    used = covariates_in(terms)
    strata = count_strata([item for k, item in enumerate(covariates_of(spec)) if k in used])
    return Regression(terms, family, basis, spec.subjects, strata)


def _check_powers(doses: Sequence[float], terms: Terms) -> None:
    """Refuse a polynomial in the dose whose columns are so alike that its fit would lose digits."""
    powers = np.unique(terms.coding.codes / np.abs(terms.coding.codes).max(axis=0), axis=1)
    if np.linalg.svd(powers / np.linalg.norm(powers, axis=0), compute_uv=False)[-1] < 3e-4:
        raise ValueError(
            f"terms: on the doses {listed([f'{x:g}' for x in doses])}, the powers of the dose are "
            "too nearly alike to be fitted accurately. Drop the highest power, subtract a middle "
            "dose from them all, or give their logarithms"
        )
