"""A bound planner plays its environment whatever the observation is, and only for the latest."""

import copy
import inspect
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from helpers import CONTINUOUS, ENV, ROOT, small

from planners import Atkinson, Myopic
from seqdesign_env import load_scenario
from seqdesign_env.env import SequentialTrialEnv
from seqdesign_env.vector import SequentialTrialVectorEnv

SCENARIO = small(covariates={"z": CONTINUOUS}, shortfall=0.3)
NOISE = np.random.default_rng(0)


class Doubled(gym.Wrapper):
    """Changes the observation without saying so in its class or its space."""

    def reset(self, **arguments):
        obs, info = self.env.reset(**arguments)
        return 2 * obs, info

    def step(self, action):
        obs, *rest = self.env.step(action)
        return 2 * obs, *rest


def squared(env):
    """Its observation has the keys and the space of a history, and other covariates."""
    return wrappers.TransformObservation(
        env, lambda obs: obs | {"covariates": obs["covariates"] ** 2}, None
    )


def noisy(env):
    return wrappers.TransformObservation(env, lambda obs: obs + NOISE.normal(size=obs.shape), None)


WRAPPED = {
    "plain": ("balance", lambda env: env),
    "statistics": ("summary", wrappers.RecordEpisodeStatistics),
    "flat": ("history", wrappers.FlattenObservation),
    "filtered": ("history", lambda env: wrappers.FilterObservation(env, ["covariates", "status"])),
    "squared": ("history", squared),
    "normalised": ("balance", wrappers.NormalizeObservation),
    "stacked": ("summary", lambda env: wrappers.FrameStackObservation(env, 3)),
    "noisy": ("balance", noisy),
    "doubled": ("balance", Doubled),
}


def make(name):
    observation, wrap = WRAPPED[name]
    return wrap(gym.make(ENV, scenario=SCENARIO, observation=observation, action="coin"))


def rewards(env, steps=6):
    """What Atkinson's rule earns, with a price that tells a coin from an arm."""
    policy, obs, earned = Atkinson().bind(env, 1), env.reset(seed=2)[0], []
    for _ in range(steps):
        obs, reward, *_ = env.step(policy(obs))
        earned.append(np.ravel(reward).tolist())
    return earned


@pytest.mark.parametrize("name", WRAPPED)
def test_a_policy_decides_as_from_the_history_and_only_for_the_latest_observation(name):
    env, other = make(name), make(name)
    policy, reference = Atkinson().bind(env, 1), Atkinson().bind(SCENARIO, 1)
    obs, foreign = env.reset(seed=2)[0], other.reset(seed=3)[0]
    for _ in range(4):
        history = env.unwrapped.history()
        expected = reference.decide(history).probabilities.tolist()
        assert policy.decide(obs).probabilities.tolist() == expected
        assert policy.decide(history).probabilities.tolist() == expected
        stale, obs = obs, env.step(policy(obs))[0]
        for wrong in (stale, foreign):
            with pytest.raises(ValueError, match="not the observation that the policy's env"):
                policy.predict(wrong)
    policy(obs)
    env.unwrapped.step(0)
    with pytest.raises(ValueError, match="not the observation"):
        policy(obs)


def test_binding_after_the_reset():
    for name in ("plain", "statistics", "flat", "normalised"):
        env = make(name)
        obs = env.reset(seed=0)[0]
        assert Myopic().bind(env)(obs) == Myopic().bind(SCENARIO)(env.unwrapped.history())
        with pytest.raises((ValueError, UserWarning), match="not the observation|cannot confirm"):
            Myopic().bind(env)(obs + 1)
    env = make("noisy")
    obs = env.reset(seed=0)[0]
    with pytest.warns(UserWarning, match="before env.reset"):
        assert Myopic().bind(env)(obs) == Myopic().bind(SCENARIO)(env.unwrapped.history())


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("count", [1, 3])
def test_every_vector_form_plays_the_same_trials(count):
    settings = {"scenario": SCENARIO, "reward": "log", "dense": True}
    expected = rewards(gym.make_vec(ENV, count, **settings), 30)
    settings["observation"] = "balance"
    each = {"wrappers": [wrappers.NormalizeObservation]}
    for envs in (
        gym.make_vec(ENV, count, **settings),
        wrappers.vector.NormalizeObservation(gym.make_vec(ENV, count, **settings)),
        gym.make_vec(ENV, count, "sync", **settings),
        gym.make_vec(ENV, count, "async", **each, **settings),
    ):
        assert rewards(envs, 30) == expected
        with pytest.raises(ValueError, match="not the observation"):
            Myopic().bind(envs)(np.zeros(envs.observation_space.shape))
        envs.close()


def test_weights_follow_a_wrapper_that_rescales_them():
    env = gym.make(ENV, scenario=SCENARIO, action="probabilities", guess_price=1)
    rescaled = wrappers.RescaleAction(copy.deepcopy(env), np.float32(-1), np.float32(1))
    assert np.ravel(rewards(rescaled)) == pytest.approx(np.ravel(rewards(env)), abs=1e-6)


def test_pickles_of_a_policy_and_of_its_environment_stand_alone():
    env = make("statistics")
    policy, obs = Myopic().bind(env), env.reset(seed=0)[0]
    loaded, twin = pickle.loads(pickle.dumps(policy)), pickle.loads(pickle.dumps(env))
    assert b"planners" not in pickle.dumps(env)
    assert b"Simulator" not in pickle.dumps(policy)
    with pytest.raises(ValueError, match="bind the planner to the environment"):
        loaded(obs)
    twin.step(0), copy.deepcopy(env).step(0)
    assert policy(obs) == loaded(env.unwrapped.history())


def test_bind_takes_every_form_of_scenario():
    path, task = ROOT / "examples" / "drawn_truth.toml", "seqdesign/Small-v0"
    for source in ("linear-5", task, path, SCENARIO):
        scenario = load_scenario(source)
        for form in (source, scenario, scenario.protocol):
            assert Myopic().bind(form).protocol == scenario.protocol
    assert Myopic().bind(task).action_kind == "coin"
    with pytest.raises(ValueError, match="or a trial environment, not"):
        Myopic().bind(gym.make("CartPole-v1"))
    with pytest.raises(TypeError, match=r"policy = Myopic\(...\).bind\(env\)"):
        Myopic()({})


def test_a_scenarios_keys_are_arguments_and_the_others_can_be_completed():
    env = gym.make(ENV, subjects=50, response={"family": "normal"})
    assert (
        env.unwrapped.protocol == gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.protocol
    )
    assert gym.make_vec(ENV, 2, subjects=50).reset()[0]["status"].shape == (2, 50)
    single, vector = map(inspect.signature, (SequentialTrialEnv, SequentialTrialVectorEnv))
    assert {key: x.default for key, x in single.parameters.items()}.items() <= {
        key: x.default for key, x in vector.parameters.items()
    }.items()
    assert {"observation", "action", "reward", "guess_price"} < single.parameters.keys()


@pytest.mark.parametrize("observation", ["history", "balance"])
def test_the_whole_result_of_reset_is_named(observation):
    env = gym.make(ENV, observation=observation)
    with pytest.raises(ValueError, match=r"write obs, info = env.reset\(\)"):
        Myopic().bind(env)(env.reset(seed=0))


def test_an_action_may_come_in_a_batch_of_one():
    env, envs = gym.make(ENV), gym.make_vec(ENV, 2)
    env.reset(seed=0), envs.reset(seed=0)
    assert env.step(np.array([1]))[0]["treatments"][10] == 1
    assert envs.step(np.array([[1], [0]]))[0]["treatments"][:, 10].tolist() == [1, 0]


@pytest.mark.parametrize("observation", ["history", "balance"])
@pytest.mark.parametrize("action", ["arm", "probabilities"])
def test_a_policy_plays_on_under_autoreset(observation, action):
    env = gym.make(ENV, scenario=small(), observation=observation, action=action)
    env, finished = wrappers.Autoreset(env), 0
    policy, obs = Atkinson().bind(env, seed=0), env.reset(seed=0)[0]
    for _ in range(2 * policy.protocol.subjects + 2):
        obs, _, ended, _, _ = env.step(policy(obs))
        finished += ended
    assert finished == 2
