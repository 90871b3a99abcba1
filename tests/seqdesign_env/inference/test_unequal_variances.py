"""A normal response whose standard deviation depends on the arm."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import CONTINUOUS
from scipy import stats

from planners import (
    BackwardInduction,
    Exchange,
    Myopic,
    OptimalCoin,
    Random,
    Rationing,
    Rollout,
    analyse,
    compare,
)
from seqdesign_env import load_scenario


def trial(sigma, **settings):
    response = {"family": "normal", "sigma": sigma}
    return {"subjects": 40, "coding": "indicator", "response": response, **settings}


def table(count=40):
    random = np.random.default_rng(0)
    arms = np.arange(count) % 4 == 0
    return pd.DataFrame(
        {
            "z": random.normal(size=count),
            "treatment": np.where(arms, "treated", "control"),
            "response": random.normal(arms, 1 + 2 * arms),
        }
    )


@pytest.mark.parametrize(
    "rule", [Myopic(), BackwardInduction(2), Rollout(2), Exchange(), Rationing(), OptimalCoin(0)]
)
def test_the_criterion_leads_to_neymans_allocation(rule):
    trials = compare(trial([1, 3]), {"rule": rule}, replicates=8, seed=0).trials
    assert trials["arm_1"].mean() == pytest.approx(30, abs=1)
    assert trials["psi"].mean() == pytest.approx(1 / 10 + 9 / 30, rel=5e-3)
    assert trials["efficiency"].min() > 0.99


@pytest.mark.parametrize("assumed", [[1, 1], [1, 3], [20, 0.1]])
def test_with_no_covariate_the_test_is_welchs(assumed):
    data = table().drop(columns="z")
    ours = analyse(trial(assumed, analysis={"estimate_sigma": True}), data, Random()).effects
    control, treated = (x["response"] for _, x in data.groupby("treatment"))
    welch = stats.ttest_ind(treated, control, equal_var=False)
    assert ours["p"].item() == pytest.approx(welch.pvalue, rel=1e-7)
    assert [ours["low"].item(), ours["high"].item()] == pytest.approx(welch.confidence_interval())


def test_with_known_variances_the_fit_is_weighted_least_squares():
    data = table()
    ours = analyse(trial([1, 3], covariates={"z": CONTINUOUS}), data, Random()).effects
    weights = np.where(data["treatment"] == "treated", 1 / 9, 1)
    theirs = smf.wls("response ~ z + treatment", data, weights=weights).fit()
    assert ours["estimate"].item() == pytest.approx(theirs.params.iloc[1])
    assert ours["standard_error"].item() ** 2 == pytest.approx(
        theirs.normalized_cov_params.iloc[1, 1]
    )


@pytest.mark.parametrize(("assumed", "low", "high"), [([1, 1], 0.04, 0.06), (1, 0.18, 0.3)])
def test_only_a_variance_for_each_arm_keeps_the_level(assumed, low, high):
    settings = {"analysis": {"estimate_sigma": True}, "truth": {"sigma": [1, 3]}, "ratio": [3, 1]}
    scenario = trial(assumed, covariates={"z": CONTINUOUS}, **settings)
    trials = compare(scenario, {"fair": Random()}, replicates=6000, seed=1, bound=False).trials
    assert low < trials["rejected"].mean() < high


def test_the_extra_subjects_are_at_the_true_variances():
    scenario = trial([1, 3], truth={"sigma": [3, 1]})
    trials = compare(scenario, {"myopic": Myopic()}, replicates=2000, seed=1).trials
    real, even = 9 / 10 + 1 / 30, 9 / 20 + 1 / 20
    assert trials["extra_subjects"].mean() == pytest.approx(40 * (real / even - 1), rel=1e-4)
    assert trials["estimate"].var() == pytest.approx(real, rel=0.1)


def test_the_true_effect_is_the_weighted_fits_when_an_interaction_is_left_out():
    covariates = {"g": {"type": "binary", "probability": {"first": 0.1, "last": 0.9}}}
    truth = {"coefficients": {"g:treatment": 2}}
    scenario = trial([1, 3], subjects=400, covariates=covariates, truth=truth)
    trials = compare(scenario, {"fair": Random()}, replicates=1000, seed=1, bound=False).trials
    assert trials["estimate"].mean() == pytest.approx(trials["true_effect"].mean(), abs=0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (trial([1, 2, 3]), "response.sigma lists 3 numbers; give 2"),
        (trial(1, truth={"sigma": [2]}), "truth.sigma lists 1 numbers; give 2"),
        (trial([1, 0]), "response.sigma: should be greater than 0"),
        (trial([1, 1e5]), "response.sigma: .* over 10,000 times"),
        ({"subjects": 9, "truth": {"sigma": 2}}, "truth.sigma does not go with a logistic"),
    ],
)
def test_faulty_standard_deviations_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(settings)


@pytest.mark.parametrize(
    ("assumed", "estimated", "known", "pooled"),
    [(1, False, True, False), (1, True, False, True), ([1, 1], True, False, False)],
)
def test_a_note_says_what_follows_from_a_wrong_sigma(assumed, estimated, known, pooled):
    scenario = trial(assumed, truth={"sigma": [1, 3]}, analysis={"estimate_sigma": estimated})
    notes = compare(scenario, {"fair": Random()}, replicates=8).notes()
    (figures,) = (note.figures for note in notes if note.kind == "true_sigma")
    assert (figures["real"], figures["known"], figures["pooled"]) == (["1", "3"], known, pooled)


def test_a_stop_waits_for_each_arms_variance_or_a_note_warns():
    scenario = trial([1, 3], subjects=200, ratio=[3, 1], analysis={"estimate_sigma": True})
    precise = compare(scenario | {"stopping": {"precision": 1.0}}, {"fair": Random()}, 50)
    assert precise.trials["arm_1"].min() == 11
    early = {"looks": [0.1], "efficacy": "pocock"}
    notes = compare(scenario | {"stopping": early}, {"fair": Random()}, 4).notes()
    assert [x.figures for x in notes if x.kind == "small_arm_at_a_look"] == [{"subjects": 5}]
