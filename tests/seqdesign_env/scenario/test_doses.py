"""Arms with a numeric dose."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from planners import (
    BackwardInduction,
    BalancingWalk,
    Myopic,
    Oracle,
    Random,
    Rollout,
    analyse,
    compare,
)
from seqdesign_env import load_scenario

POWERS = [":".join(["dose"] * k) for k in range(1, 5)]
AGE = {"age": {"type": "continuous", "parameters": {"loc": 60, "scale": 10}}}


def shares(scenario, rule):
    trials = compare(scenario, {"rule": rule}, replicates=8, seed=0).trials
    return trials.filter(regex=r"^arm_\d").mean().to_numpy() / scenario["subjects"]


def test_a_quadratic_has_a_third_at_each_end_and_in_the_middle():
    scenario = {"subjects": 90, "doses": [0, 1, 2, 4, 8], "terms": ["dose", "dose:dose"]}
    found = shares(scenario | {"response": "normal", "criterion": "D"}, Myopic())
    assert found == pytest.approx([1 / 3, 0, 0, 1 / 3, 1 / 3], abs=0.012)


def test_a_logistic_line_has_half_at_each_of_two_risks():
    truth = {"coefficients": {"intercept": -3.0868, "dose": 0.7717}}  # ±1.5434 at doses 2 and 6
    scenario = {"subjects": 200, "doses": list(range(9)), "criterion": "D", "truth": truth}
    assert shares(scenario, Oracle(Myopic(), truth["coefficients"]))[[2, 6]] == pytest.approx(
        0.5, abs=0.03
    )


@pytest.mark.parametrize("family", ["normal", "logistic"])
def test_the_unit_of_a_dose_changes_no_decision(family):
    def study(unit):
        scenario = {
            "subjects": 40,
            "doses": [x * unit for x in (0, 1, 2, 4, 8)],
            "covariates": AGE,
            "terms": ["age", "dose", "dose:dose", "age:dose"],
            "response": family,
            "analysis": {"sides": 1},
            "truth": {"means": [0.3, 0.4, 0.5, 0.55, 0.6]},
        }
        rules = {"myopic": Myopic(), "backward": BackwardInduction(1), "rollout": Rollout(2)}
        rules["walk"] = BalancingWalk()
        trials = compare(scenario, rules, replicates=8, seed=3).trials
        return trials.filter(regex="^(arm_|efficiency|rejected|covered|extra)").to_numpy(float)

    assert study(1e-6) == pytest.approx(study(1), rel=1e-4, abs=1e-4)
    assert study(1e6) == pytest.approx(study(1), rel=1e-4, abs=1e-4)


def test_the_analysis_gives_the_regression_on_the_dose():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"age": random.normal(60, 10, 50), "dose": random.choice([0, 0.5, 2], 50)})
    data["response"] = data["dose"] + random.normal(size=50)
    scenario = {
        "subjects": 50,
        "doses": [0, 0.5, 2],
        "covariates": AGE,
        "terms": ["age", "dose", "dose:dose"],
        "response": "normal",
        "analysis": {"estimate_sigma": True},
    }
    ours = analyse(scenario, data, Random()).effects
    theirs = smf.ols("response ~ age + dose + I(dose**2)", data).fit()
    assert ours["estimate"].to_numpy() == pytest.approx(theirs.params.iloc[2:].to_numpy())
    assert ours["p"].to_numpy() == pytest.approx(theirs.pvalues.iloc[2:].to_numpy())


def test_a_scenario_with_doses_is_read_back_and_can_be_changed():
    scenario = load_scenario({"subjects": 9, "doses": np.array([0, 1, 2])})
    assert scenario.to_dict() == {"format": 1, "subjects": 9, "doses": [0, 1, 2]}
    assert scenario.replace(doses=[0, 2.5]).protocol.arms == ("0", "2.5")
    assert scenario.protocol.terms == ("intercept", "dose")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"doses": [0, 2, 1]}, "doses must increase"),
        ({"doses": [0, "high"]}, r"doses\[1\] must be a finite number"),
        ({"doses": 3}, "doses must list two or more"),
        ({"doses": [0, 1], "arms": ["a", "b"]}, "either doses or arms"),
        ({"doses": [0, 5], "terms": ["dose", "dose:dose"]}, "needs 3 or more doses"),
        ({"doses": [0, 1], "terms": ["dose", "dose:dose"]}, "needs 3 or more doses"),
        ({"doses": [1000, 1001, 1002], "terms": ["dose", "dose:dose"]}, "too nearly alike"),
        ({"doses": [0, 0.1, 1, 10, 100], "terms": POWERS}, "too nearly alike"),
        ({"doses": [0, 5], "analysis": {"margin": 1}}, "does not go with doses"),
    ],
)
def test_faulty_doses_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        load_scenario({"subjects": 9, **settings})


def test_the_unit_of_a_dose_changes_no_observation():
    def observed(unit):
        doses = {"doses": [0, unit, 4 * unit], "terms": ["age", "dose", "age:dose"]}
        scenario = {"subjects": 30, "covariates": AGE, **doses}
        env = gym.make("SequentialTrial-v0", scenario=scenario, observation="summary")
        env.reset(seed=0)
        return np.array([env.step(k % 3)[0] for k in range(12)])

    assert observed(1000) == pytest.approx(observed(1), abs=1e-4)


def test_a_quartic_through_five_doses_is_fitted_accurately_with_a_dose_unused_or_not():
    doses = np.tile([0, 1, 2, 4, 8, 3], 5)
    data = pd.DataFrame({"dose": doses, "response": np.random.default_rng(0).normal(size=30)})
    scenario = {
        "subjects": 30,
        "doses": [0, 1, 2, 3, 4, 6, 8],
        "terms": POWERS,
        "response": "normal",
    }
    ours = analyse(scenario, data).effects["estimate"].to_numpy()
    assert ours == pytest.approx(np.polyfit(doses, data["response"], 4)[-2::-1], rel=1e-5)


def test_the_notes_and_the_extra_subjects_of_a_marginal_estimand():
    scenario = {
        "subjects": 40,
        "doses": [0, 1, 8],
        "response": "normal",
        "truth": {"means": [0, 1, 2]},
    }
    study = compare(scenario | {"analysis": {"estimand": "difference"}}, {"ends": Myopic()}, 8)
    assert "1 against 0 is a difference in means of 1 " in study.notes()[0]
    assert (study.trials["extra_subjects"] == 100 * 40).all()  # The middle dose has no subject.


def test_an_unused_dose_does_not_count_as_few_events():
    study = compare({"subjects": 200, "doses": [0, 1, 2]}, {"ends": Myopic()}, 8)
    assert not study.trials["few_events"].any()
