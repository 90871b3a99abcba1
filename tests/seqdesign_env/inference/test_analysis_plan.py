"""The analysis apart from the design: its terms, its estimand and its margin."""

import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from helpers import BINARY, CONTINUOUS, NORMAL, episode
from reference_trial import DATA, R, analysis, trial
from scipy.special import expit

from planners import Atkinson, Minimisation, Myopic, Random, compare
from seqdesign_env import load_scenario


def study(rule=Random(), replicates=2000, **settings):  # noqa: B008
    base = {"subjects": 200, "coding": "indicator", "covariates": {"z": CONTINUOUS}}
    return compare(base | settings, {"rule": rule}, replicates, curves=0, bound=False)


@pytest.mark.parametrize(
    ("estimand", "name"), [("difference", "risk_difference"), ("ratio", "log_risk_ratio")]
)
def test_marginal_effects_match_robincar(estimand, name):
    ours = analysis(trial({}, analysis={"estimand": estimand}), DATA, "y")
    assert ours.effects[0, 0] == pytest.approx(R[name]["estimate"], abs=1e-6)
    assert ours.errors[0, 0] == pytest.approx(R[name]["standard_error"], abs=1e-6)


@pytest.mark.parametrize("terms", [[], ["s"]])
def test_the_analysis_adjusts_for_its_own_terms_alone(terms):
    ours = analysis(trial({}, analysis={"terms": terms}), DATA, "y")
    theirs = sm.Logit(DATA.y, sm.add_constant(DATA[[*terms, "a"]])).fit(disp=False)
    assert ours.effects[0, 0] == pytest.approx(theirs.params["a"], abs=1e-6)
    assert ours.errors[0, 0] == pytest.approx(theirs.bse["a"], abs=1e-6)


def test_an_unadjusted_difference_is_that_of_the_means_with_welchs_error():
    settings = {"terms": [], "estimand": "difference"}
    ours = analysis(trial(NORMAL, analysis=settings), DATA, "time")
    treated, control = DATA.time[DATA.a == 1], DATA.time[DATA.a == 0]
    assert ours.effects[0, 0] == pytest.approx(treated.mean() - control.mean())
    welch = scipy.stats.ttest_ind(treated, control, equal_var=False).statistic
    assert ours.z()[0, 0] == pytest.approx(welch, rel=0.01)


def _risk(arm):
    return scipy.stats.norm.expect(lambda z: expit(-1 + z + 0.8 * z * z + arm * (0.7 - z)))


@pytest.mark.parametrize(
    ("response", "estimand", "truth", "expected"),
    [
        (
            {},
            "difference",
            {"intercept": -1, "z": 1, "z:z": 0.8, "treatment": 0.7, "z:treatment": -1},
            _risk(1) - _risk(0),
        ),
        (NORMAL, "difference", {"z:z": 1, "treatment": 0.3, "z:z:treatment": 0.5}, 0.8),
        (
            {"family": "count", "dispersion": 0.3},
            "ratio",
            {"z": 0.2, "treatment": -0.3, "z:treatment": 0.4},
            -0.3 + (0.6**2 - 0.2**2) / 2,
        ),
    ],
)
def test_a_marginal_effect_is_right_when_the_model_is_wrong(response, estimand, truth, expected):
    trials = study(
        response=response, truth={"coefficients": truth}, analysis={"estimand": estimand}
    ).trials
    assert trials.true_effect.to_numpy() == pytest.approx(expected, abs=2e-3)
    assert trials.estimate.mean() == pytest.approx(expected, abs=4 * trials.estimate.sem() + 0.005)
    assert trials.covered.mean() == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    ("response", "settings", "null"),
    [
        (NORMAL | {"good": "high"}, {"margin": 0.3}, -0.3),
        (NORMAL | {"good": "low"}, {"margin": 0.3}, 0.3),
        ({"good": 0}, {"margin": 0.15, "estimand": "difference"}, 0.15),
        ({"family": "survival", "follow_up": 2}, {"margin": 0.4}, 0.4),
    ],
)
def test_the_null_of_a_non_inferiority_trial_is_at_the_margin(response, settings, null):
    settings |= {"sides": 1, "alpha": 0.025}
    base = {"subjects": 200, "coding": "indicator", "covariates": {"z": CONTINUOUS}}
    truth = {"coefficients": {"z": 0.5}}
    scenario = load_scenario(base | {"response": response, "analysis": settings, "truth": truth})
    equal, worse = (
        compare(x, {"random": Random()}, count, curves=0, bound=False).trials
        for x, count in ((scenario, 200), (scenario.under_null(), 2000))
    )
    assert worse.true_effect.to_numpy() == pytest.approx(null, abs=1e-6)
    assert worse.rejected.mean() == pytest.approx(0.025, abs=0.011)
    assert equal.rejected.mean() > 0.45


def test_futility_can_apply_at_some_looks_only():
    stopping = {"looks": [0.25, 0.5, 0.75], "efficacy": "pocock", "futility": "pocock"}
    trials = study(response=NORMAL, stopping=stopping | {"futility_looks": [0.5]}).trials
    sizes = trials.groupby("stop").subjects.unique().map(sorted)
    assert sizes["futility"] == [100]
    assert sizes["efficacy"] == [50, 100, 150]


def test_an_unadjusted_analysis_warns_under_rules_that_follow_the_weights():
    settings = {
        "covariates": {"z": BINARY},
        "truth": {"coefficients": {"intercept": -1, "z": 1.5, "treatment": 2}},
        "analysis": {"terms": [], "estimand": "difference"},
        "replicates": 300,
    }
    bias = {}
    for rule in Myopic(), Atkinson():
        with pytest.warns(UserWarning, match="analysis.terms"):
            bias[rule] = study(rule, **settings).trials.eval("estimate - true_effect")
    assert abs(bias[Myopic()].mean()) > 6 * bias[Myopic()].sem()
    fair = study(Minimisation(), **settings).trials.eval("estimate - true_effect")
    assert abs(fair.mean()) < 3 * fair.sem()
    linear = study(Myopic(), **settings, response=NORMAL).trials.eval("estimate - true_effect")
    assert abs(linear.mean()) < 3 * linear.sem()


def test_a_term_that_only_the_truth_has_shapes_the_responses_and_not_the_model():
    scenario = load_scenario(
        {
            "subjects": 400,
            "covariates": {"z": CONTINUOUS},
            "response": NORMAL | {"sigma": 1e-3},
            "truth": {"coefficients": {"z:z": 2, "z:treatment": 1}},
        }
    )
    obs = episode(scenario, Random())[-1][0]
    z, t = obs["covariates"][:, 0], 2 * obs["treatments"] - 1
    assert scenario.protocol.terms == load_scenario(scenario.replace(truth={})).protocol.terms
    assert np.abs(obs["responses"] - 2 * z * z - z * t).max() < 0.01


def test_trials_with_no_standard_error_are_said():
    lopsided = study(Random([1, 30]), 50, subjects=20, analysis={"estimand": "difference"})
    assert any("too few responses" in note for note in lopsided.notes())
