"""A scenario's true effect, in a trialist's words."""

import math
from collections.abc import Iterator

import numpy as np

from seqdesign_env.scenario.scenario import Scenario

_MOST_ARMS = 5


def describe_effects(scenario: Scenario) -> list[str]:
    """The whole difference between the arms, the good outcome, and what is estimated."""
    return [describe_arms(scenario, "The true effect"), *_analysis(scenario, _where(scenario))]


def _where(scenario: Scenario) -> str:
    model = scenario.true_terms
    return " at the covariates' means" if model.of_treatment[model.of_covariates].any() else ""


def describe_arms(scenario: Scenario, subject: str) -> str:
    """A sentence about each arm against the control, and one about the good outcome."""
    protocol, truth = scenario.protocol, scenario.truth
    model, family = scenario.true_terms, protocol.family
    rows = protocol.moments.at_means(model) * model.coding.codes
    differences = (rows[1:] - rows[0]) @ truth.coefficients
    control, *others = protocol.arms
    effects = [
        f"{arm} against {control} is {family.describe_effect(difference)}"
        for arm, difference in zip(others[:_MOST_ARMS], differences, strict=False)
    ]
    drawn = ", on average over trials," if truth.spread[model.of_treatment].any() else ""
    good = (
        f"The good outcome is {family.describe_good(protocol.spec.table.outcomes)} (response.good)"
    )
    merits = family.good_sign * np.append(0.0, differences)
    if np.count_nonzero(merits == merits.max()) == 1:
        good += (
            f", so {protocol.arms[merits.argmax()]} is the {'best' if others[1:] else 'better'} arm"
        )
    return f"{subject}{_where(scenario)}{drawn} of {'; of '.join(effects)}. {good}."


def _analysis(scenario: Scenario, where: str) -> Iterator[str]:
    protocol = scenario.protocol
    plan, family, settings = protocol.analysis, protocol.family, protocol.spec.analysis
    value = scenario.true_effects(scenario.truth.coefficients[None])[0, 0]
    codes = plan.regression.terms.coding.codes
    halved = not plan.marginal and np.any((codes < 0).any(axis=0) & (plan.contrasts[0] != 0))
    if plan.marginal:
        yield f"The estimand is marginal, over all subjects: {plan.names[0]} = {value:.4g}."
    else:
        at = where if settings.contrasts is None else ""
        yield f"The primary contrast (analysis.contrasts) is {plan.names[0]} = {value:.4g}{at}."
    if halved:
        yield (
            "Under signed coding a coefficient is half the difference between two arms, as are its "
            'bias and RMSE; coding = "indicator" makes it the whole.'
        )
    if settings.margin:
        null = plan.nulls[0]
        words = {
            "difference": f"a difference of {null:g}",
            "ratio": f"a ratio of {math.exp(min(null, 700)):.3g}",
        }
        bar = words.get(plan.estimand) or family.describe_effect(null * (2 if halved else 1))
        yield (
            f"The test is of non-inferiority, against {bar}, at a one-sided level of "
            f"{settings.alpha / settings.sides:g}."
        )
    if plan.omitted and family.weights_vary and not plan.marginal:
        yield (
            f"The analysis does not adjust for {', '.join(plan.omitted)}. Bias and coverage are "
            "measured against the conditional effect, which an odds or hazard ratio then shrinks."
        )
