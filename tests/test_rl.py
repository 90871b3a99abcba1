"""The RL libraries, each for real."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV, NAMED, ROOT, episode, small

from planners import Agent, Myopic, compare

pytestmark = pytest.mark.extras


@pytest.mark.parametrize("name", NAMED)
def test_stable_baselines_checks(name):
    from stable_baselines3.common.env_checker import check_env

    check_env(gym.make(ENV, scenario=name, observation="summary"))
    with pytest.warns(UserWarning, match="covariates has an unconventional shape") as advice:
        check_env(gym.make(ENV, scenario=name))
    assert len(advice) == 1


def test_evaluate_policy_runs_our_policies():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    envs = make_vec_env(ENV, 2, seed=4, env_kwargs={"scenario": "logistic-5"})
    rewards, _ = evaluate_policy(Myopic().bind(envs), envs, 2, return_episode_rewards=True)
    assert rewards == pytest.approx(
        [episode("logistic-5", Myopic(), seed)[-1][1] for seed in (4, 5)], abs=1e-6
    )


def test_compare_gives_an_agent_the_form_that_it_was_trained_on():
    from stable_baselines3 import PPO

    env = gym.make(ENV, scenario=small())
    flat, whole = (
        PPO("MlpPolicy", gym.wrappers.FlattenObservation(env)),
        PPO("MultiInputPolicy", env),
    )
    agents = {"flat": flat, "whole": whole, "sampled": Agent(whole, deterministic=False)}
    rates = compare(small(), agents, 4).summary().guess_rate
    assert rates.tolist() == pytest.approx([np.nan, np.nan, 0.5], abs=0.02, nan_ok=True)
    with pytest.raises(ValueError, match="trained on observations of shape"):
        compare("linear-5", {"flat": flat})


def test_a_short_ppo_run_beats_random_allocation(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["train_ppo.py", "--steps", "20000"])
    runpy.run_path(ROOT / "examples" / "train_ppo.py")
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("PPO  "))
    assert float(row.split()[4]) > 0.97


@pytest.mark.filterwarnings("ignore:`.*` is set to None", "ignore::ResourceWarning")
def test_minari_records_planner_episodes_and_loads_them_back(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(ENV, scenario="logistic-5"), record_infos=True)
    policy = Myopic().bind(env, seed=0)
    for seed in (0, 1):
        (obs, _), terminated = env.reset(seed=seed), False
        while not terminated:
            obs, _, terminated, _, _ = env.step(policy(obs))
    env.create_dataset("trial/myopic-v0", algorithm_name="myopic")
    env.close()
    dataset, (last, reward, _) = (
        minari.load_dataset("trial/myopic-v0"),
        episode("logistic-5", Myopic(), 1)[-1],
    )
    assert (dataset.total_steps, dataset[1].rewards[-1]) == (180, reward)
    assert all(np.array_equal(dataset[1].observations[key][-1], last[key]) for key in last)
    assert dataset.recover_environment().unwrapped.protocol == policy.protocol


def test_a_stored_study_knows_an_unchanged_torch_module(tmp_path):
    import torch

    class Net(torch.nn.Linear):
        def forward(self, obs):
            return int(super().forward(torch.tensor(obs["estimate"]).float()).argmax())

    def study(seed, replicates):
        torch.manual_seed(seed)
        return compare(small(), {"net": Net(3, 2)}, replicates, out=tmp_path)

    study(0, 4)
    assert len(study(0, 8).trials) == 8
    with pytest.raises(ValueError, match="different study"):
        study(1, 12)
