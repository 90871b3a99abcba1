"""The observation and the dense reward of the open tasks, whose analysis omits some terms."""

import gymnasium as gym
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import BINARY, CONTINUOUS, ENV, NORMAL, SITE, episode, small

from planners import Random
from seqdesign_env import load_scenario
from seqdesign_env.episodes.extra_so_far import projected_extra_subjects

CURVED = {
    "subjects": 27,
    "response": NORMAL | {"sigma": 2},
    "covariates": {"z": CONTINUOUS, "site": SITE},
    "truth": {"coefficients": {"z": 1, "z:z": 2}},
}


def test_the_prognosis_observation_has_no_units_and_learns_the_omitted_terms():
    def observations(scale, origin, **settings):
        covariates = {"z": CONTINUOUS | {"parameters": {"scale": scale}}, "site": SITE}
        truth = {"coefficients": {"intercept": origin, "z:z": 2 / scale}}
        scenario = small(covariates=covariates, truth=truth, response=NORMAL | {"sigma": scale})
        steps = episode(scenario | settings, observation="prognosis")
        return np.array([obs for obs, _, _ in steps])

    assert observations(1000, 5e4) == pytest.approx(observations(1, 0), abs=2e-3)
    assert observations(1, 1e9)[:, 21:] == pytest.approx(observations(1, 0)[:, 21:], abs=1e-4)
    assert observations(1, 0, subjects=100)[-1, 23] == pytest.approx(2 * 2**0.5, abs=0.5)  # |m|
    assert not observations(1, 0, delay={"lag": 16}, dropout=0.3)[:-1, 23].any()
    with pytest.raises(ValueError, match="needs a normal response"):
        gym.make(ENV, observation="prognosis")


def test_a_term_that_the_analysis_covers_is_not_taken_for_an_omitted_one():
    def learnt(covariate, terms, coefficients):
        scenario = CURVED | {"subjects": 90, "covariates": {"z": covariate}, "terms": terms}
        steps = episode(
            scenario | {"truth": {"coefficients": coefficients}}, observation="prognosis"
        )
        return steps[-1][0][21:25]

    crossed = CONTINUOUS, ["z", "treatment", "treatment:z"]
    assert learnt(*crossed, {"treatment:z": 6}) == pytest.approx(learnt(*crossed, {}), abs=0.005)
    for covariate in BINARY | {"probability": 0.3}, SITE:  # Their squares add nothing.
        assert not learnt(covariate, ["z", "treatment"], {}).any()


def test_the_prognosis_observation_is_a_ridge_regression_on_the_omitted_terms():
    scenario = CURVED | {"arms": list("pqr"), "ratio": [2, 1, 1], "dropout": 0.2}
    scenario |= {"covariates": {"z": CONTINUOUS, "u": CONTINUOUS, "v": BINARY}}
    scenario |= {"analysis": {"terms": ["u", "treatment"]}, "delay": {"lag": 3}}
    env = gym.make(ENV, scenario=scenario, observation="prognosis")
    env.reset(seed=0)
    for i in range(21):
        obs = env.step(i * i % 5 % 3)[0]
    seen = env.unwrapped.history()
    typical = load_scenario(scenario).protocol.typical_subjects(4096)
    z, u, v = ((seen["covariates"][:22] - typical.mean(axis=0)) / typical.std(axis=0)).T
    own, omitted = np.column_stack([np.ones(22), u]), np.column_stack([z, v])
    arms = (seen["treatments"][:22, None] == np.arange(3)) - np.array([0.5, 0.25, 0.25])
    answered, pending = seen["status"][:22] == 3, seen["status"][:22] == 2
    assert pending.any()
    assert (answered | pending).sum() < 21

    rows = np.column_stack([omitted, own, arms[:, 1:]])[answered]
    prior = np.diag(np.sqrt([2, 2, 0, 0.1, 0.1, 0.1]))  # As made-up responses of 0
    y = np.append(seen["responses"][:22][answered] / 2, np.zeros(6))
    fit = sm.OLS(y, np.vstack([rows, prior])).fit()
    m, covariance, h = fit.params[:2], fit.normalized_cov_params[:2, :2], omitted[21]
    expected = [m @ h, (h @ covariance @ h) ** 0.5, (m @ m) ** 0.5, covariance.trace() ** 0.5]
    for excess in arms.T * (answered | pending):
        d = excess @ omitted
        each = m @ d, h @ covariance @ d, (d @ covariance @ d) ** 0.5, excess @ own @ own[21]
        expected.extend(np.arcsinh(each))
    assert obs[-16:] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"dropout": 0.3, "delay": {"lag": 4}, "batch": 3, "shortfall": 0.3},
        {"arms": list("pqr"), "ratio": [2, 1, 1], "truth": {"selection_bias": 1, "trend": 2}},
        {"coding": "indicator", "initial": 5, "analysis": {"terms": ["site", "treatment"]}},
        {"terms": ["z", "site", "treatment", "z:treatment"]},
    ],
)
def test_running_totals_give_the_extra_subjects_that_reading_everybody_gives(settings):
    reward = {"reward": "extra_subjects", "dense": True, "action": "probabilities"}
    envs = gym.make_vec(ENV, 9, scenario=CURVED | settings, **reward)
    envs.reset(seed=0)
    episodes, rng = envs.unwrapped._episodes, np.random.default_rng(0)
    for _ in range(40):
        envs.step(rng.random(envs.action_space.shape))
        assert episodes.projection is not None
        quick = projected_extra_subjects(episodes.projection, episodes.simulator)
        assert quick == pytest.approx(projected_extra_subjects(None, episodes.simulator), abs=1e-4)


@pytest.mark.parametrize("estimand", ["conditional", "difference"])
def test_extra_subjects_do_not_depend_on_the_origin_of_the_response(estimand):
    def rewards(origin):
        truth = {"coefficients": {"intercept": origin, "z:z": 2}}
        scenario = CURVED | {"truth": truth, "analysis": {"estimand": estimand}}
        steps = episode(scenario, Random(), reward="extra_subjects", dense=True)
        return [reward for _, reward, _ in steps]

    assert rewards(1e8) == pytest.approx(rewards(0), abs=1e-4)
