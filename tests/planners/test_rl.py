"""The RL libraries, each for real."""

import re
import runpy

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV, NAMED, ROOT, ZOO, assert_same_study, episode, small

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


def test_a_short_ppo_run_beats_the_myopic_rule(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["train_ppo.py", "--steps", "400000", "--replicates", "200"])
    runpy.run_path(ROOT / "examples" / "train_ppo.py")
    ppo, myopic = map(float, re.findall(r"score (\S+)", capsys.readouterr().out))
    assert ppo > myopic + 0.1


def trial_of(model, env, normalise=lambda obs: obs):
    """Ψ in the library's own loop, on the trial that is replicate 0 of seed 3."""
    obs, _ = env.reset(seed=3)
    state, terminated = None, False
    while not terminated:
        starts = np.array([state is None])
        action, state = model.predict(normalise(obs), state, starts, deterministic=True)
        obs, _, terminated, _, info = env.step(action)
    return info["psi"]


@pytest.mark.parametrize("action", ["arm", "coin", "probabilities"])
@pytest.mark.parametrize("observation", ["summary", "balance"])
def test_compare_applies_vecnormalize_and_takes_each_action(observation, action, tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    settings = {"scenario": "logistic-5", "observation": observation, "action": action}
    envs = VecNormalize(make_vec_env(ENV, 2, env_kwargs=settings))
    model = PPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0).learn(128)
    expected = trial_of(model, gym.make(ENV, **settings), envs.normalize_obs)
    assert expected != trial_of(model, gym.make(ENV, **settings))
    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    rules = {
        "own": model,
        "given": Agent(loaded, normaliser=envs),
        "law": Agent(model, deterministic=False),
    }
    trials = compare("logistic-5", rules, 1, seed=3).trials
    assert trials.psi[:2].tolist() == pytest.approx([expected] * 2)
    assert 0.5 <= trials.guess_rate[2] < 0.6
    with pytest.raises(ValueError, match="trained on normalised observations"):
        compare("logistic-5", {"bare": loaded})


def test_a_recurrent_model_plays_as_in_its_own_loop():
    from sb3_contrib import RecurrentPPO

    scenario = small(subjects=40, shortfall=0.5, covariates={"z": {"type": "continuous"}})
    env = gym.make(ENV, scenario=scenario, observation="summary")
    model = RecurrentPPO("MlpLstmPolicy", env, seed=1)
    rules = {"own": model, "law": Agent(model, deterministic=False)}
    many, one = (compare(scenario, rules, count, seed=3).trials for count in (9, 1))
    assert many.psi[0] == pytest.approx(trial_of(model, env))
    assert many.guess_rate[9] == pytest.approx(one.guess_rate[1])


def test_tensors_and_batches_of_probabilities_are_answers():
    import torch

    class Batched:
        observation_space = gym.make(ENV, observation="summary").observation_space

        def predict(self, obs, deterministic):
            return torch.tensor([[0.3, 0.7]], requires_grad=True).repeat(len(obs), 1), None

    rules = {
        "batch": Batched(),
        "row": lambda obs: torch.tensor([[0.2, 0.8]]),
        "arm": lambda obs: torch.tensor(1),
    }
    rates = compare(small(), rules, 3).summary().guess_rate.tolist()
    assert rates == pytest.approx([0.7, 0.8, np.nan], nan_ok=True)


def test_a_model_that_holds_processes_runs_on_two_workers():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

    settings = {"scenario": small(), "observation": "summary"}
    envs = VecNormalize(make_vec_env(ENV, 2, env_kwargs=settings, vec_env_cls=SubprocVecEnv))
    try:
        rules = {"ppo": PPO("MlpPolicy", envs, n_steps=32, n_epochs=1).learn(64)}
        assert_same_study(compare(small(), rules, 20, workers=2), compare(small(), rules, 20))
    finally:
        envs.close()


@pytest.mark.filterwarnings("ignore:`.*` is set to None", "ignore::ResourceWarning")
def test_minaris_arrow_format_takes_a_trial_with_no_covariates(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(ENV, scenario=ZOO["no covariates"]), data_format="arrow")
    assert env.reset(seed=0)[0]["covariates"].shape == (16, 0)
    while not env.step(0)[2]:
        pass
    assert env.create_dataset("trial/plain-v0")[0].observations["subject"][-1] == 16
    env.close()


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
