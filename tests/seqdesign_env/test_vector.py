import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from helpers import ENV, ZOO, small


def assert_equal_runs(native, other, steps=40):
    assert native.observation_space == other.observation_space
    assert data_equivalence(native.reset(seed=3), other.reset(seed=3), exact=True)
    native.action_space.seed(0)
    ends = 0
    for _ in range(steps):
        actions = native.action_space.sample()
        result = native.step(actions)
        assert data_equivalence(result, other.step(actions), exact=True)
        done = result[2] | result[3]
        ends += done.sum()
        if native.autoreset_mode == AutoresetMode.DISABLED and done.any():
            resets = [env.reset(options={"reset_mask": done}) for env in (native, other)]
            assert data_equivalence(*resets, exact=True)
    assert ends >= 2 * native.num_envs


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("drawn truth", {}),
        ("looks", {"observation": "summary", "reward": "efficiency", "dense": True}),
        ("precision", {"failure_price": 1}),
        ("continuous batches", {"observation": "summary"}),
        (
            "shortfall",
            {"observation": "balance", "action": "coin", "reward": "loss", "dense": True},
        ),
        (
            "biased",
            {
                "action": "probabilities",
                "guess_price": 1,
                "failure_price": 1,
                "failures": "avoidable",
            },
        ),
        ("normal", {"reward": "extra_subjects", "dense": True, "shortfall": 0.4}),
        ("normal", {"observation": "prognosis", "shortfall": 0.6, "batch": 3}),
        ("supply", {"action": "subset", "observation": "balance", "reward": "loss", "dense": True}),
        ("screened", {"action": "probabilities", "reward": "extra_subjects", "dense": True}),
        ("both limits", {"guess_price": 1, "max_episode_steps": 14, "reward": "log"}),
        ("no covariates", {"max_episode_steps": 5}),
        ("looks", {"max_episode_steps": 8, "reward": "log", "dense": True}),
    ],
)
def test_the_native_vector_equals_a_synchronous_one(name, settings, mode):
    native = gym.make_vec(ENV, 9, scenario=ZOO[name], autoreset_mode=mode, **settings)
    sync = gym.make_vec(ENV, 9, "sync", {"autoreset_mode": mode}, scenario=ZOO[name], **settings)
    assert type(native).__name__ == "SequentialTrialVectorEnv"
    assert_equal_runs(native, sync)


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.slow
def test_it_equals_an_asynchronous_one(context):
    native = gym.make_vec(ENV, 2, scenario=small())
    native.reset(seed=0)  # The kernels have run before the fork.
    workers = gym.make_vec(ENV, 2, "async", {"context": context}, scenario=small())
    try:
        assert_equal_runs(native, workers)
    finally:
        workers.close()


def test_misuse_is_named():
    env = gym.make_vec(ENV, 3)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(3, int))
    env.reset(seed=7)
    assert env.np_random_seed == 7
    with pytest.raises(ValueError, match="Did you mean 'reset_mask'"):
        env.reset(options={"resetmask": np.ones(3, bool)})
    env.reset(seed=[1, 2, None])
    with pytest.raises(ValueError, match="action -1 for environment 2"):
        env.step(np.array([0, 1, -1]))
    with pytest.raises(ValueError, match="must be 3 whole numbers"):
        env.step(np.zeros(3))
    assert env.step([0, 0, 0])[0]["subject"].tolist() == [11] * 3
