"""A user's own response family."""

import pickle

import cloudpickle
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from gymnasium.utils.env_checker import check_env
from helpers import CONTINUOUS, GAMMA
from scipy import stats
from scipy.special import expit

from planners import (
    BackwardInduction,
    Myopic,
    OptimalCoin,
    Random,
    Rationing,
    Rollout,
    analyse,
    compare,
    load_study,
)
from seqdesign_env import CustomFamily, load_scenario

LINKS = sm.families.links


def binary(name, mean):
    return CustomFamily(name, mean, lambda m: m * (1 - m), stats.bernoulli.ppf)


LOGIT = binary("logit", expit)
CLOGLOG = binary("cloglog", lambda eta: -np.expm1(-np.exp(eta)))
CAUCHIT = binary("cauchit", stats.cauchy.cdf)
POISSON = CustomFamily("Poisson", np.exp, lambda m: m, stats.poisson.ppf)
IDENTITY = CustomFamily("line", lambda eta: eta, lambda m: 4, lambda u, m: stats.norm.ppf(u, m, 2))


def trial(family, intercept=-0.3, **settings):
    return {
        "subjects": 80,
        "coding": "indicator",
        "covariates": {"z": CONTINUOUS},
        "response": family,
        "truth": {"coefficients": {"intercept": intercept, "z": 0.5, "treatment": 0.4}},
        **settings,
    }


def played(scenario, seed=0):
    env = gym.make("SequentialTrial-v0", scenario=scenario)
    env.reset(seed=seed)
    for subject in range(load_scenario(scenario).protocol.subjects):
        _, reward, *_ = env.step(subject % 2)
    return env.unwrapped.trial_state(), reward


@pytest.mark.parametrize(
    ("family", "theirs", "scale", "intercept"),
    [
        ("probit", sm.families.Binomial(LINKS.Probit()), 1.0, -0.3),
        ("probit", sm.families.Binomial(LINKS.Probit()), 1.0, -1.5),
        (CLOGLOG, sm.families.Binomial(LINKS.CLogLog()), 1.0, -0.3),
        (CAUCHIT, sm.families.Binomial(LINKS.Cauchy()), 1.0, -0.3),
        (GAMMA, sm.families.Gamma(LINKS.Log()), 0.25, 0.0),
        (GAMMA, sm.families.Gamma(LINKS.Log()), 0.25, 12.0),
        (GAMMA, sm.families.Gamma(LINKS.Log()), 0.25, -12.0),
        (IDENTITY, sm.families.Gaussian(), 4.0, 300.0),
    ],
)
def test_the_fit_and_the_information_are_those_of_statsmodels(family, theirs, scale, intercept):
    state, reward = played(trial(family, intercept))
    rows = np.column_stack([np.ones(80), state.covariates[0], state.treatments[0]])
    model = sm.GLM(state.responses[0], rows, theirs)
    fit, ours = model.fit(tol=1e-13, tol_criterion="params", scale=scale), state.analysis()
    assert ours.effects.item() == pytest.approx(fit.params[2], abs=1e-6)
    assert ours.errors.item() == pytest.approx(fit.bse[2], rel=1e-6)
    information = -model.hessian(np.array([intercept, 0.5, 0.4]), scale, observed=False)
    assert -reward == pytest.approx(np.linalg.inv(information)[2, 2], rel=1e-5)


@pytest.mark.parametrize("analysis", [{}, {"terms": []}, {"estimand": "difference"}])
def test_a_custom_logit_is_the_built_in_one(analysis):
    rules = {
        "myopic": Myopic(posterior=True),
        "backward": BackwardInduction(1),
        "rollout": Rollout(3),
        "coin": OptimalCoin(0.01),
    }
    if analysis:
        rules = {"fair": Random()}
    settings = {"subjects": 40, "analysis": analysis}
    ours, theirs = (
        compare(trial(family, **settings), rules, replicates=8, seed=1).trials.select_dtypes(
            "number"
        )
        for family in (LOGIT, "logistic")
    )
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), rel=1e-6, abs=1e-6, nan_ok=True)


def test_a_separated_trial_is_tested_as_by_the_built_in_logit():
    ours, theirs = (
        compare(trial(family, -3.0, subjects=30), {"fair": Random()}, replicates=40, seed=1).trials
        for family in (LOGIT, "logistic")
    )
    assert 5 < ours["separated"].sum() < 40
    assert ours[["separated", "rejected"]].equals(theirs[["separated", "rejected"]])


def test_a_custom_poisson_has_the_built_in_counts():
    ours, theirs = (
        played(trial(family, delay={"lag": 3}, dropout=0.1))[0] for family in (POISSON, "count")
    )
    np.testing.assert_array_equal(ours.responses, theirs.responses)
    assert ours.estimate == pytest.approx(theirs.estimate, abs=1e-6)


@pytest.mark.parametrize("good", ["low", "high"])
@pytest.mark.parametrize("threshold", [None, 2.0])
def test_the_chance_of_a_good_outcome_is_that_of_the_law(good, threshold):
    eta = np.random.default_rng(0).normal(0.5, 1, (50, 2))
    for family, law in (
        (GAMMA, stats.gamma(4, scale=np.exp(eta) / 4)),
        (POISSON, stats.poisson(np.exp(eta))),
    ):
        response = {"family": family, "good": good, "threshold": threshold}
        found = load_scenario(trial(response)).protocol.family.chance_of_good(eta)
        bar = threshold or np.exp(eta).mean(axis=1, keepdims=True)
        assert found == pytest.approx(
            law.cdf(bar) if good == "low" else law.sf(bar - 1e-9), abs=2e-3
        )


@pytest.mark.parametrize("estimand", ["conditional", "ratio"])
def test_the_unit_of_a_gamma_response_changes_no_result(estimand):
    small, large = (
        compare(
            trial(GAMMA, intercept, analysis={"estimand": estimand}),
            {"fair": Random()},
            replicates=20,
            seed=2,
        )
        .trials[["estimate", "standard_error", "rejected", "few_events"]]
        .to_numpy(float)
        for intercept in (-8.0, 8.0)
    )
    assert small == pytest.approx(large, abs=1e-6)


@pytest.mark.parametrize("family", ["probit", GAMMA])
def test_it_plays_in_both_environments_and_can_be_pickled(family):
    scenario = trial(family, subjects=12, batch=3)
    check_env(gym.make("SequentialTrial-v0", scenario=scenario).unwrapped, skip_render_check=True)
    vector = gym.make_vec("SequentialTrial-v0", 3, scenario=scenario)
    vector.reset(seed=[5, 6, 7])
    for subject in range(12):
        _, rewards, *_ = vector.step(np.full(3, subject % 2))
    assert rewards[1] == played(scenario, seed=6)[1]
    assert played(pickle.loads(cloudpickle.dumps(load_scenario(scenario))), seed=6)[1] == rewards[1]


def gamma_with(**changes):
    functions = {
        "mean": np.exp,
        "variance": lambda m: m**2 / 4,
        "quantile": lambda u, m: stats.gamma.ppf(u, 4, scale=m / 4),
    }
    return CustomFamily("odd", **functions | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"variance": lambda m: m**2 / 5}, "η = 0, `quantile` .* variance of 0.25, but .* 0.2;"),
        ({"variance": lambda m: m / 4}, "η = -1, `quantile` .* variance"),
        ({"quantile": lambda u, m: stats.gamma.ppf(u, 4, scale=m)}, "η = 0, .* a mean of 4, "),
        ({"quantile": lambda u, m: np.where(u > 0.9, np.nan, m)}, "η = 0, .* not finite"),
        ({"mean": lambda eta: 2 + eta, "variance": lambda m: m}, "η = -2.0.*variance is negative"),
        ({"mean": lambda eta: np.sqrt(eta + 5)}, "η = -5.0.*mean is NaN"),
        ({"mean": lambda eta: np.exp(-eta)}, "η = 0, the mean does not rise"),
        ({"mean": lambda eta: np.exp(eta + np.maximum(eta - 2, 0))}, "η = 1.9.*has a kink"),
        ({"mean": lambda eta: np.exp(eta / 1000)}, "η = 0, a change of 1 in η"),
        ({"mean": lambda eta: max(eta, 0)}, "`mean` must take NumPy arrays"),
        ({"variance": 0.25}, "`variance` must take NumPy arrays"),
    ],
)
def test_faulty_functions_are_refused_at_load(changes, message):
    with pytest.raises(ValueError, match=message):
        load_scenario({"subjects": 10, "response": gamma_with(**changes)})


def test_functions_are_also_checked_at_the_truth():
    family = gamma_with(variance=lambda m: m**2 / 4 * (1 + m / 1e4))
    with pytest.raises(ValueError, match="at η = 9.6, `quantile`"):
        load_scenario(trial(family, 9.2))


def test_a_response_that_the_family_cannot_give_is_refused():
    protocol = load_scenario(trial(GAMMA)).protocol
    with pytest.raises(ValueError, match="not a possible gamma response"):
        protocol.observe({"z": [0, 1, 2]}, [0, 1], [2.5, -99])


def test_a_stored_study_opens_without_the_functions_and_takes_no_other_family(tmp_path):
    scenario, rules = trial(GAMMA, subjects=20), {"myopic": Myopic()}
    study = compare(scenario, rules, replicates=8, out=tmp_path / "study")
    stored = load_study(tmp_path / "study")
    assert stored.trials.equals(study.trials)
    assert stored.notes() == study.notes()
    assert stored.command is None
    with pytest.raises(ValueError, match="response family was written in Python"):
        stored.efficiency_curves()
    longer = compare(scenario, rules, replicates=12, out=tmp_path / "study")
    assert longer.trials.equals(compare(scenario, rules, replicates=12).trials)
    other = CustomFamily("gamma", np.exp, np.square, lambda u, m: -m * np.log1p(-u))
    with pytest.raises(ValueError, match="different study"):
        compare(scenario | {"response": other}, rules, replicates=16, out=tmp_path / "study")


@pytest.mark.slow
def test_workers_give_the_same_numbers_and_the_page_is_written(tmp_path):
    scenario, rules = trial(GAMMA, subjects=20), {"rollout": Rollout(2)}
    study = compare(scenario, rules, replicates=32, workers=2, out=tmp_path / "study")
    assert study.trials.equals(compare(scenario, rules, replicates=32).trials)
    load_study(tmp_path / "study").report(tmp_path / "page.html")
    assert "gamma" in (tmp_path / "page.html").read_text("utf-8")


def test_a_finished_trial_that_contradicts_the_variance_gets_a_warning():
    responses = np.random.default_rng(0).gamma(1, size=200)  # Twice the stated spread
    table = pd.DataFrame({"treatment": ["control", "treated"] * 100, "response": responses})
    with pytest.warns(UserWarning, match=r"error (1\.[89]|2\.).* correct the family's variance"):
        analyse({"subjects": 200, "response": GAMMA}, table)


@pytest.mark.parametrize("estimand", ["difference", "ratio"])
def test_few_events_are_handled_alike_as_a_count_and_as_a_proportion(estimand):
    def results(unit):
        family = CustomFamily(
            "of ten",
            lambda eta: 10 * unit * expit(eta),
            lambda m: m * (unit - m / 10),
            lambda u, m: unit * stats.binom.ppf(u, 10, m / (10 * unit)),
        )
        scenario = trial(family, -4.5, subjects=30, analysis={"estimand": estimand})
        trials = compare(scenario, {"fair": Random()}, replicates=60).trials
        assert trials["few_events"].all()
        return trials[["rejected", "covered", "separated"]]

    assert results(1).equals(results(0.1))


def test_functions_that_have_changed_are_noticed_when_the_curves_are_worked_out():
    shape = [4]
    family = CustomFamily(
        "gamma",
        np.exp,
        lambda m: m**2 / shape[0],
        lambda u, m: stats.gamma.ppf(u, shape[0], scale=m / shape[0]),
    )
    study = compare(trial(family, subjects=10), {"fair": Random()}, replicates=2)
    shape[0] = 9
    with pytest.raises(ValueError, match="no longer give what they first gave"):
        _ = study.curves


@pytest.mark.parametrize("response", ["probit", GAMMA, {"family": "normal", "sigma": [1, 2]}])
def test_it_is_not_taken_for_a_survival_time_and_can_be_rationed(response):
    looks = {"looks": [0.5], "efficacy": "pocock"}
    scenario = trial(response, subjects=12, screened=20, stopping=looks)
    study = compare(scenario, {"rationing": Rationing(4)}, replicates=2)
    assert "foresight" not in [note.kind for note in study.notes()]
    assert (study.trials["screened"] > study.trials["subjects"]).any()
