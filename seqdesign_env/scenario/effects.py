"""A scenario's true effect and planned analysis, in a trialist's words."""

import math
from collections.abc import Iterator

import numpy as np

from seqdesign_env.common.text import MOST_LISTED, Detail, listed
from seqdesign_env.scenario.analysis_plan import why_not_marginal
from seqdesign_env.scenario.build_calendar import foresight
from seqdesign_env.scenario.build_criterion import contrast_matrix
from seqdesign_env.scenario.comparisons import contrasts_at_zero
from seqdesign_env.scenario.contrasts import contrast_name, span
from seqdesign_env.scenario.laws import typical_subjects
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.scenario.truth import unmodelled

_ENOUGH_PER_PARAMETER = 30  # With fewer counts, glm.nb's test at 0.05 can have a level above 0.06.
_NEGLIGIBLE = 0.02  # With this share more variance, a test at 0.05 has a level of 0.052.


def describe_effects(scenario: Scenario) -> list[str]:
    """Sentences on the difference between the arms, the good outcome, and what is tested."""
    made_up = _is_placeholder(scenario)
    arms = describe_arms(scenario, "The placeholder effect" if made_up else "The true effect")
    if made_up:
        arms += (
            " That effect was made up when the scenario file was written, and so is any power or "
            "sample size that rests on it. Put the effect that you expect in truth.coefficients."
        )
    return [
        arms,
        _means(scenario),
        *_estimand(scenario),
        *(f"{warning}." for warning in contrasts_at_zero(scenario.protocol)),
        *_design_for_other_effects(scenario),
        *_tests(scenario),
        *_timing(scenario),
        *_missing_terms(scenario),
    ]


def _is_placeholder(scenario: Scenario) -> bool:
    """Whether the arms' coefficients are still just those that `seqdesign init` made up."""
    terms, made_up = scenario.true_terms, scenario.setting("truth").get("placeholder", {})
    if not made_up or not made_up.keys() <= terms.spellings.keys():
        return False
    changed = terms.vector("truth.placeholder", made_up) != scenario.truth.coefficients
    return not changed[terms.of_treatment].any()


def describe_arms(scenario: Scenario, subject: str) -> str:
    """A sentence, beginning with `subject`, on each arm against the control; and which is best."""
    protocol, truth = scenario.protocol, scenario.truth
    family, model = protocol.family, protocol.analysis.regression.terms
    outcomes = protocol.spec.table.outcome_names(family)
    rows = protocol.moments.at_means(model) * model.coding.codes
    beta = scenario.true_fit()
    differences = np.append(0.0, (rows[1:] - rows[0]) @ beta)
    merits = family.good_sign * differences

    best, arms = int(merits.argmax()), protocol.arms
    shown = list(range(1, len(arms)))
    if len(shown) > MOST_LISTED + 1:
        shown = [*shown[: MOST_LISTED - 1], max(best, MOST_LISTED)]
    effects = [
        f"{arms[k]} against {arms[0]} is {family.describe_effect(differences[k], outcomes)}"
        for k in shown
    ]
    drawn = truth.spread[scenario.true_terms.of_treatment].any()
    subject += _where(scenario) + (", on average over trials," if drawn else "")
    sentences = [f"{subject} of {'; of '.join(effects)}."]
    if left_out := len(arms) - 1 - len(shown):
        sentences.append(f"This list leaves out {left_out} more arms.")
    plan, by_default = protocol.analysis, protocol.spec.analysis.contrasts is None
    if len(protocol.factors.factors) > 1 and by_default and not plan.marginal:
        whole = plan.contrasts[0] @ beta / span(plan.contrasts[0], model)
        main = family.describe_effect(whole, outcomes)
        sentences.append(f"The main effect of {plan.names[0]}, which is tested first, is {main}.")
    if family.shrinks_cohort and _arms_are_fitted(scenario):
        sentences.append("It was fitted under a prior, which has shrunk it towards no effect.")
    good = f"The good outcome is {family.describe_good(outcomes)} (response.good)"
    if np.count_nonzero(merits == merits.max()) == 1:
        good += f", so {arms[best]} is the {'best' if len(arms) > 2 else 'better'} arm"
    return " ".join([*sentences, f"{good}."])


def _arms_are_fitted(scenario: Scenario) -> bool:
    """Whether any coefficient of the arms comes from the cohort, and not from the user."""
    settings, terms = scenario.setting("truth"), scenario.true_terms
    given = terms.vector("truth", dict.fromkeys(settings.get("coefficients", ()), 1.0))
    in_model = scenario.protocol.model.of_treatment
    fitted = settings.get("fit") and not settings.get("means")
    return bool(fitted) and not given[: len(in_model)][in_model].all()


def _means(scenario: Scenario) -> str:
    """A sentence that gives each arm's true mean response."""
    protocol, family = scenario.protocol, scenario.protocol.family
    what = family.describe_mean(protocol.spec.table.outcome_names(family))
    means = scenario.true_means()
    if family.has_scale:  # σ says how many digits matter, however far the means are from 0.
        shown = [f"{round(x, 3 - math.floor(math.log10(family.unit))):z.12g}" for x in means]
    else:
        shown = [f"{float(f'{x:.3g}'):g}" for x in means]
    each = [f"{x} on {arm}" for arm, x in zip(protocol.arms, shown, strict=True)]
    at = ", at the mean of the drawn coefficients," * bool(scenario.truth.spread.any())
    return f"The true {what}{at} is {', '.join(each[:-1])} and {each[-1]}."


def _design_for_other_effects(scenario: Scenario) -> Iterator[str]:
    """A note if the criterion's contrasts and the analysis's do not cover the same effects."""
    protocol, terms = scenario.protocol, scenario.true_terms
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
        yield (str if all(given) or with_primary > design else Detail)(
            f"The design and the test are for different effects: Ψ is for {listed(names)} "
            f"(criterion.contrasts), and the analysis tests {listed(plan.names)} "
            "(analysis.contrasts). So a rule with a smaller loss need not have more power."
        )


def _where(scenario: Scenario) -> str:
    """For which subjects the stated effect holds, if it differs between subjects."""
    model, terms = scenario.protocol.analysis.regression.terms, scenario.true_terms
    if model.of_treatment[model.of_covariates].any():
        differs = scenario.setting("truth").get("covariates")
        return f" at the covariates' {'assumed ' if differs else ''}means"
    varies = terms.of_treatment[terms.of_covariates].any()
    return " for the subjects as a whole" if varies else ""


def _estimand(scenario: Scenario) -> Iterator[str]:
    protocol = scenario.protocol
    plan, settings = protocol.analysis, protocol.spec.analysis
    value = scenario.true_effects(scenario.truth.coefficients[None])[0, 0]
    if plan.marginal:
        yield f"The estimand is marginal, over all subjects: {plan.names[0]} = {value:.4g}."
        return
    terms = plan.regression.terms
    where = ""
    if settings.contrasts is None:
        where = _where(scenario)
        if len(protocol.factors.factors) > 1:
            where += ", averaged over the levels of the other factors"
    primary = f"{plan.names[0]} = {value:.4g}{where}"
    yield Detail(f"The primary contrast (analysis.contrasts) is {primary}.")
    signed = np.any((terms.coding.codes < 0).any(axis=0) & (plan.contrasts[0] != 0))
    if signed and span(plan.contrasts[0], terms) != 1:
        also = ", RMSE and stopping.precision" if protocol.spec.stopping.precision else " and RMSE"
        yield Detail(
            "Under signed coding a coefficient is half the difference between two arms, as are its "
            f'bias{also}; coding = "indicator" makes it the whole.'
        )


def _tests(scenario: Scenario) -> Iterator[str]:
    protocol = scenario.protocol
    plan, family, settings = protocol.analysis, protocol.family, protocol.spec.analysis
    if settings.margin:
        worse = -family.good_sign * settings.margin
        words = {
            "difference": f"a difference of {worse:g}",
            "ratio": f"a ratio of {math.exp(min(worse, 700)):.3g}",
        }
        outcomes = protocol.spec.table.outcome_names(family)
        bar = words.get(plan.estimand) or family.describe_effect(worse, outcomes)
        plain = [name for name, null in zip(plan.names, plan.nulls, strict=True) if not null]
        yield (
            f"The test is of non-inferiority, against {bar}, at a one-sided level of "
            f"{settings.alpha / settings.sides:g}."
        ) + (f" The margin does not apply to {listed(plain)}." if plain else "")
    if settings.multiplicity == "holm" and len(plan.names) > 1:
        yield (
            f"The {len(plan.names)} contrasts are tested together by Holm's method, and power is "
            "for that test. The intervals are not adjusted."
        )
    if settings.strata:
        yield f"Cox's analysis is stratified by {listed(settings.strata)}."
    asked = settings.estimate_sigma or settings.estimate_dispersion
    if plan.estimates_variance and not (asked or plan.marginal):
        how = "estimates σ" if family.has_scale else "uses robust (sandwich) standard errors"
        yield Detail(f"Terms that the analysis leaves out can add to the variance, so it {how}.")
    counts, terms = protocol.subjects * (1 - protocol.spec.dropout), plan.regression.terms.names
    few = counts < _ENOUGH_PER_PARAMETER * (len(terms) + 1)
    if settings.estimate_dispersion and few and not plan.marginal:
        yield (
            f"From {counts:.0f} counts and {len(terms)} terms, the dispersion is estimated too low "
            "on average, as it is by R's glm.nb. Under any rule the test can then exceed its "
            "level, which also raises the power. Measure that with --null (null=True). Fewer terms "
            f"help{'' if settings.margin else ', and a re-randomisation test keeps its level'}."
        )


def _timing(scenario: Scenario) -> Iterator[str]:
    """How long subjects are followed, where the scenario leaves room for doubt."""
    protocol, spec = scenario.protocol, scenario.protocol.spec
    if warning := foresight(spec, protocol.family):
        yield warning
    if (calendar := protocol.calendar) and calendar.closes < calendar.entries[-1]:
        yield (
            f"The trial closes at {calendar.closes:g}, before its accrual ends, so at most "
            f"{np.sum(calendar.entries < calendar.closes):,} of its subjects enter."
        )
    if protocol.family.exposure and scenario.truth.exposures is None:
        yield (
            f"There is no cohort to take exposures from, so every subject's is "
            f"{spec.response.mean_exposure or 1:g} (response.mean_exposure)."
        )


def lacking_terms(scenario: Scenario) -> list[str]:
    """The names of the terms that act in the truth and that the analysis lacks, with any trend."""
    truth, terms = scenario.truth, scenario.true_terms
    acts = (truth.coefficients != 0) | (truth.spread != 0)
    lacking = unmodelled(scenario.protocol.analysis, terms) & acts
    return [*np.array(terms.names)[lacking].tolist(), *["the trend"] * bool(truth.trend)]


def _added_variance(scenario: Scenario) -> float:
    """Roughly what all that the analysis lacks adds to the variance, as a share of that assumed."""
    protocol, truth, terms = scenario.protocol, scenario.truth, scenario.true_terms
    features = terms.features(typical_subjects(truth.law, protocol.people, 4096))
    lacking = unmodelled(protocol.analysis, terms)
    rows = (features[:, None, lacking] * terms.coding.codes[:, lacking]).reshape(
        len(features) * len(protocol.arms), -1
    )
    drawn = rows.var(axis=0) @ truth.spread[lacking] ** 2
    in_eta = float(np.var(rows @ truth.coefficients[lacking]) + drawn + truth.trend**2 / 12)
    if protocol.family.has_scale:
        return in_eta / protocol.sigma**2
    response = protocol.spec.response  # A count with mean μ has the variance μ + dispersion × μ².
    assumed = response.dispersion or 0.0
    mean = float(scenario.true_means().max()) * (response.mean_exposure or 1.0)
    return (in_eta + max((truth.dispersion or 0.0) - assumed, 0.0)) * mean / (1 + assumed * mean)


def _missing_terms(scenario: Scenario) -> Iterator[str]:
    """What follows if the truth has terms, a trend or a dispersion that the analysis lacks."""
    protocol, truth = scenario.protocol, scenario.truth
    plan, family, terms = protocol.analysis, protocol.family, scenario.true_terms
    if plan.marginal:
        return
    names = lacking_terms(scenario)
    if names and family.weights_vary:
        yield Detail(
            f"The analysis does not adjust for {listed(names)}. The true effect here is what it "
            "estimates all the same, which need not be the effect in truth.coefficients."
        )
    if names and protocol.spec.analysis.estimate_dispersion:
        yield (
            f"The estimated dispersion has to stand in for {listed(names)}. If the counts then "
            "have a longer tail than a negative binomial's, the test exceeds its level and the "
            "interval covers too seldom, however large the trial is. Measure that with --null "
            "(null=True), or adjust for more terms."
        )
    if (truth.dispersion or 0.0) > (protocol.spec.response.dispersion or 0.0):
        names.append(f"the true dispersion of {truth.dispersion:g}")
    assumed = family.assumes_variance and not plan.estimates_variance
    if names and assumed and _added_variance(scenario) > _NEGLIGIBLE:
        fix = "estimate_sigma = true" if family.has_scale else "estimate_dispersion = true"
        yield (
            "The responses can vary more than the analysis assumes, since it lacks "
            f"{listed(names)}. That can raise the type I error and lower the coverage; "
            f"analysis.{fix} does not assume the variance."
        )
    by_arm = [terms.names[k] for k in terms.of_covariates if terms.of_treatment[k]]
    by_arm = [name for name in by_arm if name in names]
    if family.has_scale and plan.estimates_variance and by_arm:
        fix = '; analysis.estimand = "difference" gives each arm its own variance'
        yield (
            f"The analysis lacks {listed(by_arm)}, so the arms' variances can differ, while it "
            "estimates one σ for all. Unless there are two arms of equal size, the type I error "
            "and the coverage can then be off"
            f"{'' if why_not_marginal(protocol.spec, family) else fix}."
        )
