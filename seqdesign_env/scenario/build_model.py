"""From a scenario's sections to its terms and its response family."""

from collections.abc import Callable, Iterable, Sequence

from seqdesign_env.model.basis import build_basis, origin_of
from seqdesign_env.model.families import families
from seqdesign_env.model.families.base import Family, Holds
from seqdesign_env.model.fitting.estimate import Prior
from seqdesign_env.model.fitting.regression import Regression
from seqdesign_env.model.terms import INTERCEPT, Terms, expand, factors_in
from seqdesign_env.scenario.build_calendar import build_calendar
from seqdesign_env.scenario.moments import Moments
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.scenario.variables import Arms, Covariate, check_labels, count_strata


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
    covariates = [Covariate.of(*item) for item in spec.covariates.items()]
    variables = {item.name: item.parts(k) for k, item in enumerate(covariates)}
    return expand(
        term_names(spec) if terms is None else terms,
        variables | arms.parts(spec.coding),
        len(arms.names),
    )


def build_family(spec: ScenarioSpec) -> Family:
    """The response family that `[response]` describes. A key of another family is refused."""
    settings = spec.response.model_dump()
    kind = families()[settings["family"]]
    for key, value in settings.items():
        owners = [name for name, other in families().items() if key in other.keys]
        if owners and value is not None and key not in kind.keys:
            raise _misplaced(f"response.{key}", kind, owners)
    needs: dict[str, tuple[object, Callable[[type[Family]], bool]]] = {
        "analysis.estimate_sigma": (spec.analysis.estimate_sigma, lambda x: x.has_scale),
        "analysis.estimate_dispersion": (spec.analysis.estimate_dispersion, _has_dispersion),
        "truth.dispersion": (spec.truth.dispersion is not None, _has_dispersion),
        "analysis.strata": (spec.analysis.strata, _has_times),
        "[calendar]": (spec.calendar, _has_times),
    }
    for key, (given, suits) in needs.items():
        if given and not suits(kind):
            raise _misplaced(key, kind, [name for name, x in families().items() if suits(x)])
    settings["calendar"] = build_calendar(spec)
    return kind(settings, Prior(**spec.prior.model_dump()), spec.subjects)


def _has_dispersion(kind: type[Family]) -> bool:
    return "dispersion" in kind.keys


def _has_times(kind: type[Family]) -> bool:
    return kind.holds is Holds.TIMES


def _misplaced(field: str, kind: type[Family], owners: list[str]) -> ValueError:
    needed = " or ".join(f'"{name}"' for name in owners)
    return ValueError(
        f"{field} does not go with a {kind.name} response; remove it, or you need "
        f"response.family = {needed}"
    )


def build_regression(
    spec: ScenarioSpec, terms: Terms, family: Family, moments: Moments
) -> Regression:
    """The regression on these terms, with each covariate centred at its assumed mean."""
    assert spec.subjects is not None
    origin = origin_of(terms, moments.means)
    if spec.criterion.function is not None:  # It takes the user's own covariance matrix.
        origin[:] = 0.0
    basis = build_basis(terms, origin, moments.of_features(terms, origin))
    covariates = [Covariate.of(*item) for item in spec.covariates.items()]
    used = {part.covariate for parts in terms.columns for part in parts} - {-1}
    strata = count_strata([covariates[k] for k in used])
    return Regression(terms, family, basis, spec.subjects, strata)
