"""Coins and probabilities as actions, their price, and the loss as a reward."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ENV, ZOO, episode, paper, small

from planners import Agent, Atkinson, Myopic, Random, compare


def total(steps):
    return sum(reward for _, reward, _ in steps)


@pytest.mark.parametrize("action", ["coin", "probabilities"])
def test_gymnasiums_checks(action):
    env = gym.make(ENV, scenario=small(), action=action, reward="loss", dense=True, guess_price=1)
    check_env(env.unwrapped, skip_render_check=True)
    assert env.action_space.sample() in env.action_space


@pytest.mark.parametrize(
    ("kind", "action", "chances"),
    [
        ("arm", 2, [0, 0, 1]),
        ("coin", 1, [0, 1, 0]),
        ("coin", 3, [1 / 3] * 3),
        ("subset", 3, [1 / 3] * 3),
        ("subset", 5, [0.5, 0, 0.5]),
        ("probabilities", [0.1, 0.3, 0], [0.25, 0.75, 0]),
        ("probabilities", [0, 0, 0], [1 / 3] * 3),
        ("probabilities", [1e-45, 0, 1e-45], [0.5, 0, 0.5]),
    ],
)
def test_an_action_is_tossed_and_priced(kind, action, chances):
    scenario = small(arms=list("pqr"), truth={})
    envs = gym.make_vec(ENV, 3000, scenario=scenario, action=kind, guess_price=2)
    envs.reset(seed=0)
    obs, rewards, *_ = envs.step([action] * 3000)
    assert np.bincount(obs["treatments"][:, 4], minlength=3) / 3000 == pytest.approx(
        chances, abs=0.03
    )
    assert rewards == pytest.approx(-2 * (max(chances) - 1 / 3))


def test_bad_weights_are_named_and_lose_nothing():
    env, envs = gym.make(ENV, action="probabilities"), gym.make_vec(ENV, 2, action="probabilities")
    env.reset(seed=0), envs.reset(seed=0)
    for action, message in [
        ([np.nan, 1], "holds NaN"),
        ([-1, 1], "out of range"),
        (1, "give 2 weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.step(action)
    with pytest.raises(ValueError, match="for environment 1 holds NaN"):
        envs.step([[1, 1], [np.nan, 0]])
    assert env.step([1, 1])[0]["subject"] == envs.step(np.ones((2, 2)))[0]["subject"][1] == 11


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    "name", ["three arms", "lag and dropout", "looks", "shortfall", "biased", "G"]
)
def test_an_episodes_return_is_minus_the_loss_and_prices_that_compare_measures(name, dense):
    prices = {"guess_price": 0.3, "failure_price": 2, "failures": "avoidable"}
    steps = episode(
        ZOO[name], Atkinson(), 4, action="probabilities", reward="loss", dense=dense, **prices
    )
    study = compare(ZOO[name], {"a": Atkinson()}, 1, seed=4)
    trial, fair = study.trials.iloc[0], 1 / len(study.manifest["arms"])
    guessing = 0.3 * (trial.guess_rate - fair) * (len(steps) - 1)
    assert -total(steps) == pytest.approx(
        trial.loss + guessing + 2 * trial.avoidable_failures, rel=1e-5
    )


@pytest.mark.parametrize(
    "name", ["three arms", "lag and dropout", "looks", "wrong model", "survival"]
)
def test_an_episodes_return_is_minus_the_extra_subjects_that_compare_measures(name):
    expected = compare(ZOO[name], {"a": Atkinson()}, 1, seed=4).trials.extra_subjects[0]
    for dense in (False, True):
        settings = {"action": "probabilities", "reward": "extra_subjects", "dense": dense}
        steps = episode(ZOO[name], Atkinson(), 4, **settings)
        assert -total(steps) == pytest.approx(expected, rel=1e-5)


def test_subsets_give_any_probabilities_at_their_own_price():
    scenario = small(arms=list("pqrs"), truth={})
    envs = gym.make_vec(ENV, 4000, scenario=scenario, action="subset", guess_price=1)
    obs, rewards, *_ = envs.step(Random([1, 4, 2, 3]).bind(envs, 0)(envs.reset(seed=0)[0]))
    assert np.bincount(obs["treatments"][:, 4]) / 4000 == pytest.approx(
        [0.1, 0.4, 0.2, 0.3], abs=0.025
    )
    assert -rewards.mean() == pytest.approx(0.4 - 0.25, abs=0.015)


def test_avoidable_failures_are_those_above_the_best_arms():
    rules = {"best": lambda obs: 0, "coin": Random()}
    trials = compare(paper(initial=0), rules, 100, bound=False).trials.groupby("planner")
    failures, avoidable = trials.failures.mean(), trials.avoidable_failures.mean()
    assert avoidable["best"] == 0
    assert avoidable["coin"] == pytest.approx(failures["coin"] - failures["best"], abs=1)


@pytest.mark.parametrize("name", ["linear-5", "logistic-5"])
def test_the_dense_loss_is_well_scaled_from_the_first_subject(name):
    scenario = gym.make(ENV, scenario=name).unwrapped.scenario.replace(initial=0)
    envs = gym.make_vec(ENV, 50, scenario=scenario, action="coin", reward="loss", dense=True)
    envs.reset(seed=0)
    sizes = np.abs([envs.step(np.full(50, 2))[1] for _ in range(100)]).mean(axis=1)
    assert sizes[:-1].max() < 1
    assert sizes[-1] < 4  # The last step also corrects the projection.
    assert sizes[40:].min() > 0.003


def test_a_policy_takes_the_fair_coin_as_often_as_its_probabilities_allow():
    env = gym.make(ENV, action="coin")
    obs, policy = paper().protocol.observe({"z": [1, 1]}, [0], [1]), Myopic(0.8).bind(env, 0)
    actions = np.bincount([policy(obs) for _ in range(500)], minlength=3)
    assert actions / 500 == pytest.approx([0, 0.6, 0.4], abs=0.06)


@pytest.mark.parametrize("kind", ["arm", "coin", "probabilities"])
def test_a_planner_labels_a_vector_environments_data(kind):
    envs = gym.make_vec(ENV, 4, scenario="logistic-5", observation="summary", action=kind)
    obs, _ = envs.reset(seed=0)
    actions, _ = Myopic().bind(envs).predict(envs.history())
    assert actions in envs.action_space
    envs.step(actions)
    assert envs.history()["treatments"][:, 10].tolist() == obs[:, -2:].argmax(axis=1).tolist()


def test_compare_takes_each_kind_of_action():
    rules = {
        "coin": Agent(lambda obs: 2, action="coin"),
        "mixture": Agent(lambda obs: [0.2, 0, 0.8], action="coin"),
        "weights": Agent(lambda obs: [3, 1], action="probabilities"),
    }
    assert compare(small(), rules, 3).summary().guess_rate.tolist() == pytest.approx(
        [0.5, 0.6, 0.75]
    )


def test_a_plain_arm_under_selection_bias_gets_a_warning():
    with pytest.warns(UserWarning, match="foresees every arm"):
        gym.make(ENV, scenario=ZOO["biased"])
