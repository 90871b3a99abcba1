"""Notes on a scenario and its rules. They are made when a study is run, and kept in its manifest.

`wording.py` has each kind's words, and `diagnostics.py` finds the notes on the results.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from planners.core.policy import Planner
from planners.studies.wording import Note, note
from seqdesign_env.scenario.analysis_plan import why_not_marginal
from seqdesign_env.scenario.build_calendar import foresight
from seqdesign_env.scenario.build_criterion import contrast_matrix
from seqdesign_env.scenario.comparisons import contrasts_at_zero
from seqdesign_env.scenario.contrasts import contrast_name, span
from seqdesign_env.scenario.effects import added_variance, describe_arms, lacking_terms, where
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial import stress
from seqdesign_env.trial.enrolment import places_differ

_ENOUGH_PER_PARAMETER = 30  # With fewer counts, glm.nb's test at 0.05 can have a level above 0.06.
_ENOUGH_PER_ARM = 10  # At a look, for a test that estimates each arm's variance
_NEGLIGIBLE = 0.02  # With this share more variance, a test at 0.05 has a level of 0.052.


def about_scenario(scenario: Scenario) -> list[Note]:
    """The true effect, the good outcome, what is tested, and the choices made for the user."""
    parts = _truth, _estimand, _other_effects, _tests, _timing, _missing_terms, _true_sigma, _design
    return [said for part in parts for said in part(scenario)]


def about_rules(protocol: TrialProtocol, planners: Mapping[str, Planner]) -> Iterator[Note]:
    """A warning if a rule allocates by covariates on purpose, and the analysis omits them."""
    if (names := _following_weights(protocol, planners)) and protocol.analysis.omitted:
        family, omitted = protocol.family.name, ", ".join(protocol.analysis.omitted)
        yield note("omitted_covariates", planners=names, family=family, omitted=omitted)


def about_stress(
    protocol: TrialProtocol, planners: Mapping[str, Planner], stressed: bool
) -> Iterator[Note]:
    """What the stress added; or, in a study without it, what rules that trust the model risk."""
    terms = int(stress.lacking(protocol).sum())
    if stressed and terms:
        sigma, assumed = protocol.family.has_scale, assumes_variance(protocol)
        yield note("stress", terms=terms, size=stress.SIZE, sigma=sigma, assumed=assumed)
    elif stressed:
        yield note("idle_stress")
    elif (names := _following_weights(protocol, planners)) and protocol.covariates:
        yield note(
            "trusts_model", planners=names, terms=terms, marginal=bool(protocol.analysis.marginal)
        )


def caveats(protocol: TrialProtocol, planners: Mapping[str, Planner]) -> Iterator[Note]:
    """Where a rule does less under this protocol than its settings, or the scenario, ask."""
    for name, planner in planners.items():
        if caveat := planner.caveat(protocol):
            yield note("caveat", planner=name, caveat=caveat)


def assumes_variance(protocol: TrialProtocol) -> bool:
    """Whether the planned analysis takes the responses' variance from the scenario."""
    plan = protocol.analysis
    return protocol.family.assumes_variance and not (plan.estimates_variance or plan.marginal)


def _following_weights(protocol: TrialProtocol, planners: Mapping[str, Planner]) -> list[str]:
    """The names of the rules that favour arms by weights which depend on the covariates."""
    names = [name for name, planner in planners.items() if planner.follows_weights]
    return names if protocol.family.weights_vary else []


def _truth(scenario: Scenario) -> Iterator[Note]:
    """The difference between the arms, each arm's true mean, and how the arms enter the model."""
    protocol, family = scenario.protocol, scenario.protocol.family
    made_up = _is_placeholder(scenario)
    effects = describe_arms(scenario, "The placeholder effect" if made_up else "The true effect")
    yield note("true_effect", effects=effects, placeholder=made_up)

    what = family.describe_mean(protocol.spec.table.outcome_names(family))
    means, drawn = scenario.true_means(), scenario.truth.spread.any()
    if family.has_scale:  # σ says how many digits matter, however far the means are from 0.
        shown = [f"{round(x, 3 - math.floor(math.log10(family.unit))):z.12g}" for x in means]
    else:
        shown = [f"{float(f'{x:.3g}'):g}" for x in means]
    *rest, last = (f"{x} on {arm}" for arm, x in zip(protocol.arms, shown, strict=True))
    each = f"{', '.join(rest)} and {last}"
    yield note("true_means", what=what, means=means, each=each, drawn=drawn)

    levels, *others = protocol.spec.arms.values()
    numbers = pd.to_numeric(pd.Series(levels), errors="coerce")
    if len(levels) > 2 and not (others or protocol.spec.doses) and np.isfinite(numbers).all():
        yield note("numeric_arms", levels=levels)


def _is_placeholder(scenario: Scenario) -> bool:
    """Whether the arms' coefficients are still just those that `seqdesign init` made up."""
    terms, made_up = scenario.true_terms, scenario.setting("truth").get("placeholder", {})
    if not made_up or not made_up.keys() <= terms.spellings.keys():
        return False
    changed = terms.vector("truth.placeholder", made_up) != scenario.truth.coefficients
    return not changed[terms.of_treatment].any()


def _estimand(scenario: Scenario) -> Iterator[Note]:
    protocol = scenario.protocol
    plan, settings = protocol.analysis, protocol.spec.analysis
    name, value = plan.names[0], scenario.true_effects(scenario.truth.coefficients[None])[0, 0]
    if plan.marginal:
        yield note("marginal_estimand", name=name, value=value)
        return
    terms, usual = plan.regression.terms, settings.contrasts is None
    at, factorial = where(scenario) if usual else "", usual and len(protocol.factors.factors) > 1
    yield note("primary_contrast", True, name=name, value=value, where=at, factorial=factorial)
    signed = np.any((terms.coding.codes < 0).any(axis=0) & (plan.contrasts[0] != 0))
    if signed and not protocol.spec.doses and span(plan.contrasts[0], terms) != 1:
        yield note("signed_coding", detail=True, precision=protocol.spec.stopping.precision)


def _other_effects(scenario: Scenario) -> Iterator[Note]:
    """Contrasts that are taken at 0, and a criterion that is for other effects than the test."""
    protocol, terms = scenario.protocol, scenario.true_terms
    yield from (note("contrast_at_zero", warning=x) for x in contrasts_at_zero(protocol))
    criterion, plan = protocol.spec.criterion, protocol.analysis
    given = [x is not None for x in (criterion.contrasts, protocol.spec.analysis.contrasts)]
    for_contrasts = given[0] or (criterion.type in ("DA", "L") and not criterion.function)
    if not (any(given) and for_contrasts):
        return
    designed = contrast_matrix("criterion.contrasts", criterion.contrasts, protocol.model)
    rows = np.zeros((len(designed) + len(plan.names), len(terms.names)))
    rows[: len(designed), : len(protocol.terms)] = designed
    rows[len(designed) :, [terms.keys[key] for key in plan.regression.terms.keys]] = plan.contrasts
    rows /= np.maximum(np.abs(rows).max(axis=0), 1e-300)  # So that no covariate's unit matters
    design, test, with_primary, both = map(
        np.linalg.matrix_rank, (*np.split(rows, [len(designed)]), rows[: len(designed) + 1], rows)
    )
    if not design == test == both:
        names = [contrast_name(row, protocol.model) for row in designed]
        detail = not (all(given) or with_primary > design)
        yield note("other_effects", detail, designed=names, tested=list(plan.names))


def _tests(scenario: Scenario) -> Iterator[Note]:
    protocol = scenario.protocol
    plan, family, settings = protocol.analysis, protocol.family, protocol.spec.analysis
    if margin := settings.margin:
        outcomes = protocol.spec.table.outcome_names(family)
        bar = plan.estimand.describe(family, -family.good_sign * margin, outcomes)
        exempt = [name for name, null in zip(plan.names, plan.nulls, strict=True) if not null]
        level = settings.alpha / settings.sides
        yield note("margin", margin=margin, against=bar, level=level, exempt=exempt)
    if settings.multiplicity == "holm" and len(plan.names) > 1:
        yield note("holm", contrasts=len(plan.names))
    if settings.strata:
        yield note("strata", strata=list(settings.strata))
    asked = settings.estimate_sigma or settings.estimate_dispersion
    if plan.estimates_variance and not (asked or plan.marginal):
        yield note("estimated_variance", detail=True, sigma=family.has_scale)
    first_look = min(protocol.spec.stopping.looks, default=math.inf)
    least = first_look * protocol.subjects * float(protocol.attainable_shares.min())
    if family.by_arm and plan.estimates_variance and least < _ENOUGH_PER_ARM:
        yield note("small_arm_at_a_look", subjects=least)
    counts, terms = protocol.subjects * (1 - protocol.spec.dropout), plan.regression.terms.names
    few = counts < _ENOUGH_PER_PARAMETER * (len(terms) + 1)
    if settings.estimate_dispersion and few and not plan.marginal:
        yield note("few_counts", counts=counts, terms=len(terms), margin=margin)


def _timing(scenario: Scenario) -> Iterator[Note]:
    """How long subjects are followed, where the scenario leaves room for doubt."""
    protocol, spec = scenario.protocol, scenario.protocol.spec
    if warning := foresight(spec, protocol.family):
        yield note("foresight", warning=warning)
    if (calendar := protocol.calendar) and calendar.closes < calendar.entries[-1]:
        entering = np.sum(calendar.entries < calendar.closes)
        yield note("early_close", closes=calendar.closes, entering=entering)
    if protocol.family.exposure and scenario.truth.exposures is None:
        yield note("same_exposure", exposure=spec.response.mean_exposure or 1)


def _missing_terms(scenario: Scenario) -> Iterator[Note]:
    """What follows if the truth has terms, a trend or a dispersion that the analysis lacks."""
    protocol, truth = scenario.protocol, scenario.truth
    plan, family, terms = protocol.analysis, protocol.family, scenario.true_terms
    if plan.marginal:
        return
    names = lacking_terms(scenario)
    if names and family.weights_vary:
        yield note("unadjusted", detail=True, lacking=names)
    if names and protocol.spec.analysis.estimate_dispersion:
        yield note("dispersion_stands_in", lacking=names)
    if (truth.dispersion or 0.0) > (protocol.spec.response.dispersion or 0.0):
        names = [*names, f"the true dispersion of {truth.dispersion:g}"]
    if names and assumes_variance(protocol) and added_variance(scenario) > _NEGLIGIBLE:
        yield note("added_variance", lacking=names, setting=family.variance_setting)
    by_arm = [terms.names[k] for k in terms.of_covariates if terms.of_treatment[k]]
    by_arm = [name for name in by_arm if name in names]
    if family.has_scale and plan.estimates_variance and by_arm and not family.by_arm:
        remedy = not why_not_marginal(protocol.spec, family)
        yield note("unequal_variances", lacking=by_arm, remedy=remedy)


def _true_sigma(scenario: Scenario) -> Iterator[Note]:
    """What follows if a normal response's σ is not the assumed one."""
    protocol, family, plan = scenario.protocol, scenario.protocol.family, scenario.protocol.analysis
    real = scenario.truth.family(family).dispersions
    if scenario.truth.sigma is not None and list(real) != list(family.dispersions):
        pooled = plan.estimates_variance and not (family.by_arm or plan.marginal)
        shown = {"real": real, "assumed": family.dispersions}
        sigmas: dict[str, Any] = {key: [f"{x:.4g}" for x in own] for key, own in shown.items()}
        known, pooled = assumes_variance(protocol), pooled and len(set(real)) > 1
        yield note("true_sigma", known=known, pooled=pooled, **sigmas)


def _design(scenario: Scenario) -> Iterator[Note]:
    """The initial design, the limits, and the points over which the G criterion is taken."""
    protocol, spec = scenario.protocol, scenario.protocol.spec
    if protocol.initial:
        yield note("initial_design", subjects=protocol.initial)
    if spec.supply:
        yield note("supply", supply=dict(spec.supply))
    if protocol.screens:
        changing = protocol.people > protocol.subjects and places_differ(scenario)
        yield note("screening", people=protocol.people, places=protocol.subjects, changing=changing)
    if protocol.limits and (protocol.schedule.dropout or spec.response.exposure):
        yield note("unreachable_bound")
    if spec.criterion.type == "G" and spec.criterion.candidates is None:
        yield note("g_candidates", detail=True)
