"""A scenario's true effect, in a trialist's words."""

import numpy as np

from seqdesign_env.scenario.scenario import Scenario

_MOST_ARMS = 5


def describe_effects(scenario: Scenario) -> list[str]:
    """The whole difference between the arms, the good outcome, and what is estimated."""
    protocol, truth = scenario.protocol, scenario.truth
    model, family = protocol.model, protocol.family
    rows = protocol.moments.at_means(model) * model.coding.codes
    differences = (rows[1:] - rows[0]) @ truth.coefficients
    control, *others = protocol.arms
    effects = [
        f"{arm} against {control} is {family.describe_effect(difference)}"
        for arm, difference in zip(others[:_MOST_ARMS], differences, strict=False)
    ]
    where = " at the covariates' means" if model.of_treatment[model.of_covariates].any() else ""
    drawn = ", on average over trials," if truth.spread[model.of_treatment].any() else ""
    good = (
        f"The good outcome is {family.describe_good(protocol.spec.table.outcomes)} (response.good)"
    )
    merits = family.good_sign * np.append(0.0, differences)
    if np.count_nonzero(merits == merits.max()) == 1:
        good += (
            f", so {protocol.arms[merits.argmax()]} is the {'best' if others[1:] else 'better'} arm"
        )

    primary = protocol.contrasts[0]
    value = primary @ truth.coefficients
    scale = (
        f"The primary contrast (analysis.contrasts) is {protocol.contrast_names[0]} = {value:.4g}"
    )
    if protocol.spec.analysis.contrasts is None:
        scale += where
    signed = (model.coding.codes < 0).any(axis=0) & (primary != 0)
    if signed.any():
        scale += (
            ". Under signed coding a coefficient is half the difference between two arms, as are "
            'its bias and RMSE; coding = "indicator" makes it the whole'
        )
    return [f"The true effect{where}{drawn} of {'; of '.join(effects)}. {good}.", f"{scale}."]
