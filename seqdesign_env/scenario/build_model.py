"""From a scenario's sections to its terms and its response family."""

from seqdesign_env.model.estimate import Prior
from seqdesign_env.model.families import families
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.terms import INTERCEPT, Terms, expand
from seqdesign_env.scenario.spec import ScenarioSpec
from seqdesign_env.scenario.variables import Arms, Covariate, check_labels


def build_terms(spec: ScenarioSpec) -> Terms:
    """The model's columns: by default the covariates' main effects, then the arms' terms."""
    arms = Arms(spec.arms)
    names = [INTERCEPT, *arms.factors, *spec.covariates]
    check_labels("covariates, beside the arm factors and 'intercept'", names, len(names))
    covariates = [Covariate.of(*item) for item in spec.covariates.items()]
    variables = {item.name: item.parts(k) for k, item in enumerate(covariates)}
    terms = [*variables, *arms.terms()] if spec.terms is None else spec.terms
    return expand(terms, variables | arms.parts(spec.coding), len(arms.names))


def build_family(spec: ScenarioSpec) -> Family:
    """The family with its settings. A key of another family is refused."""
    settings = spec.response.model_dump()
    kind = families()[settings["family"]]
    for key, value in settings.items():
        owners = [name for name, other in families().items() if key in other.keys]
        if owners and value is not None and key not in kind.keys:
            raise _misplaced(f"response.{key}", kind, owners)
    if spec.analysis.estimate_sigma and not kind.has_scale:
        owners = [name for name, other in families().items() if other.has_scale]
        raise _misplaced("analysis.estimate_sigma", kind, owners)
    return kind(settings, Prior(**spec.prior.model_dump()))


def _misplaced(field: str, kind: type[Family], owners: list[str]) -> ValueError:
    needed = " or ".join(f'"{name}"' for name in owners)
    return ValueError(
        f"{field} does not go with a {kind.name} response; remove it, or you need "
        f"response.family = {needed}"
    )
