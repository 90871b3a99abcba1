"""A scenario's true effect in a trialist's words, and what its planned analysis lacks."""

import numpy as np

from seqdesign_env.common.text import MOST_LISTED
from seqdesign_env.scenario.contrasts import span
from seqdesign_env.scenario.laws import typical_subjects
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.scenario.truth import unmodelled


def describe_arms(scenario: Scenario, subject: str) -> str:
    """A sentence, beginning with `subject`, on each arm against the control; and which is best."""
    protocol, truth = scenario.protocol, scenario.truth
    family, model = protocol.family, protocol.analysis.regression.terms
    outcomes = protocol.spec.table.outcome_names(family)
    rows = protocol.moments.at_means(model) * model.coding.codes
    beta = scenario.true_fit()
    differences = np.append(0.0, (rows[1:] - rows[0]) @ beta)
    missed = unmodelled(protocol.analysis, scenario.true_terms) * truth.coefficients
    if protocol.spec.doses and np.delete(missed, scenario.true_terms.of_covariates).any():
        # The curve that the analysis fits is not the true one.
        rows = protocol.moments.at_means(scenario.true_terms) * scenario.true_terms.coding.codes
        differences = (rows - rows[0]) @ truth.coefficients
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
    subject += where(scenario) + (", on average over trials," if drawn else "")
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


def where(scenario: Scenario) -> str:
    """For which subjects the stated effect holds, if it differs between subjects."""
    model, terms = scenario.protocol.analysis.regression.terms, scenario.true_terms
    if model.of_treatment[model.of_covariates].any():
        differs = scenario.setting("truth").get("covariates")
        return f" at the covariates' {'assumed ' if differs else ''}means"
    varies = terms.of_treatment[terms.of_covariates].any()
    return " for the subjects as a whole" if varies else ""


def lacking_terms(scenario: Scenario) -> list[str]:
    """The names of the terms that act in the truth and that the analysis lacks, with any trend."""
    truth, terms = scenario.truth, scenario.true_terms
    acts = (truth.coefficients != 0) | (truth.spread != 0)
    lacking = unmodelled(scenario.protocol.analysis, terms) & acts
    return [*np.array(terms.names)[lacking].tolist(), *["the trend"] * bool(truth.trend)]


def added_variance(scenario: Scenario) -> float:
    """Roughly what all that the analysis lacks adds to the variance, as a share of that assumed."""
    protocol, truth, terms = scenario.protocol, scenario.truth, scenario.true_terms
    features = terms.features(typical_subjects(truth.law, protocol.people, 4096))
    lacking = unmodelled(protocol.analysis, terms)
    rows = (features[:, None, lacking] * terms.coding.codes[:, lacking]).reshape(
        len(features) * len(protocol.arms), -1
    )
    drawn = rows.var(axis=0) @ truth.spread[lacking] ** 2
    in_eta = float(np.var(rows @ truth.coefficients[lacking]) + drawn + truth.trend**2 / 12)
    in_eta += max((truth.dispersion or 0.0) - (protocol.spec.response.dispersion or 0.0), 0.0)
    by_arm = protocol.moments.at_means(terms) * terms.coding.codes @ truth.coefficients
    return in_eta * float(protocol.family.weights(by_arm).max())
