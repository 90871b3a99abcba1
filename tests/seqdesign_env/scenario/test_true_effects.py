"""Contrasts, margins and true effects mean the same however the trial is written."""

import numpy as np
import pytest
from helpers import BINARY, CONTINUOUS
from scipy.special import expit, logit

from seqdesign_env import load_scenario
from seqdesign_env.scenario.effects import describe_effects

FACTORS = {"a": ["no", "yes"], "b": ["none", "some", "more"]}
LOW, HIGH = "treatment[low]", "treatment[high]"


def scenario(coefficients=None, truth=None, **settings):
    base = {"subjects": 100, "response": "normal", "covariates": {"z": CONTINUOUS}}
    return load_scenario(
        base | settings | {"truth": {"coefficients": coefficients or {}, **(truth or {})}}
    )


def effects(loaded):
    return loaded.true_effects(loaded.truth.coefficients[None])[0]


@pytest.mark.parametrize(
    ("settings", "nulls"),
    [
        ({}, [0.15]),
        ({"coding": "indicator"}, [0.3]),
        ({"analysis": {"contrasts": [{"treatment": 2}]}}, [0.3]),
        ({"analysis": {"contrasts": [{"treatment": -2}]}}, [-0.3]),
        ({"terms": ["z", "treatment", "z:treatment"]}, [0.15, 0]),
        ({"arms": FACTORS}, [0.15, 0.3, 0.3, 0, 0]),
        ({"arms": FACTORS, "coding": "indicator"}, [0.3, 0.3, 0.3, 0, 0]),
        (
            {
                "arms": ["control", "low", "high"],
                "analysis": {"contrasts": [{LOW: 1}, {HIGH: 1}, {HIGH: 1, LOW: -1}]},
            },
            [0.3, 0.3, 0],
        ),
    ],
)
def test_a_margin_is_the_whole_difference_from_the_control(settings, nulls):
    loaded = scenario(**settings | {"analysis": settings.get("analysis", {}) | {"margin": 0.3}})
    assert loaded.protocol.analysis.nulls == pytest.approx(nulls)
    assert effects(loaded.under_null()) == pytest.approx(nulls, abs=1e-7)
    assert "against a difference in means of 0.3 " in " ".join(describe_effects(loaded))


def test_of_null_hypotheses_that_contradict_each_other_the_earlier_ones_hold():
    analysis = {"estimand": "difference", "margin": 0.3}
    three = {"arms": ["control", "low", "high"]}
    assert effects(scenario(**three, analysis=analysis).under_null()) == pytest.approx([0.3, 0.3])
    analysis = {"contrasts": [{HIGH: 1, LOW: -1}, {LOW: 1}, {HIGH: 1}], "margin": 0.3}
    null = scenario(**three, analysis=analysis).under_null()
    assert effects(null) == pytest.approx([0.3, 0.3, 0.6])


@pytest.mark.parametrize("terms", [None, ["z", "a", "b"]])
def test_a_factors_effect_is_averaged_over_the_other_factors(terms):
    truth = {"a": 1, "b[more]": 2, "a:b[some]": 0.3, "a:b[more]": 0.6}
    loaded = scenario(truth, arms=FACTORS, coding="indicator", terms=terms)
    assert effects(loaded)[:3] == pytest.approx([1.3, 0.15, 2.3])


@pytest.mark.parametrize(
    ("coefficients", "settings", "expected"),
    [
        ({"z:z:treatment": 0.3}, {}, 0.3),
        ({"z:treatment": 0.3}, {"truth": {"covariates": {"z": {"parameters": {"loc": 2}}}}}, 0.6),
        (
            {"z:treatment": 1},
            {"subjects": 4, "cohort": {"data": {"z": [0, 1, 2, 3, 50, 60]}, "order": "replay"}},
            1.5,
        ),
        (  # The last of four subjects is enrolled in a third of trials; the third in two thirds.
            {"z:treatment": 1},
            {
                "shortfall": 0.5,
                "subjects": 4,
                "cohort": {"data": {"z": [0, 1, 2, 3]}, "order": "replay"},
            },
            (1 + 2 * 2 / 3 + 3 / 3) / 3,
        ),
    ],
)
@pytest.mark.parametrize("estimand", ["conditional", "difference"])
def test_an_omitted_interaction_is_averaged_over_those_who_enrol(
    coefficients, settings, expected, estimand
):
    loaded = scenario(coefficients, **settings, coding="indicator", analysis={"estimand": estimand})
    assert effects(loaded) == pytest.approx([expected], rel=2e-4)
    assert f"a difference in means of {expected:.4g} " in describe_effects(loaded)[0]


def test_an_unadjusted_odds_ratio_is_that_of_the_arms_overall_risks():
    settings = {"response": "logistic", "covariates": {"z": BINARY}, "coding": "indicator"}
    loaded = scenario({"z": 2, "treatment": 1}, **settings, analysis={"terms": []})
    assert effects(loaded) == pytest.approx([logit(expit([-1, 3]).mean())])
    assert effects(loaded.under_null()).tolist() == [0]


def test_a_made_up_effect_is_a_placeholder_until_it_is_edited():
    made_up = {"placeholder": {"treatment": 0.5}}
    for coefficients, words in (
        ({"treatment": 0.5, "z": 1}, "The placeholder effect"),
        ({"treatment": 0.4}, "The true effect"),
    ):
        assert describe_effects(scenario(coefficients, made_up))[0].startswith(words)


def test_a_long_list_of_effects_shows_the_best_arm_and_counts_the_rest():
    said = describe_effects(scenario({"treatment[h]": -1}, arms=list("abcdefghi")))[0]
    assert "h against a is a difference in means of -1" in said
    assert "leaves out 3 more arms" in said
    assert said.count(" against ") == 5


def test_at_the_margin_the_control_keeps_its_risk_under_either_coding():
    analysis = {"estimand": "difference", "margin": 0.05}
    for coding, truth in (
        ("indicator", {"intercept": logit(0.01), "treatment": -1}),
        ("signed", {"intercept": logit(0.01) - 0.5, "treatment": -0.5}),
    ):
        null = scenario(truth, response="logistic", coding=coding, analysis=analysis).under_null()
        risks = expit(null.protocol.model.rows(np.zeros(1)) @ null.truth.coefficients)
        assert risks == pytest.approx([0.01, 0.06])
