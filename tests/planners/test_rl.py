"""The RL libraries, each for real."""

import copy
import pickle
import re
import runpy

import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV, NAMED, ROOT, ZOO, assert_same_study, episode, small

from planners import Agent, Myopic, compare, score

pytestmark = pytest.mark.extras
UNKNOWN_SCALE = "does not show whether it was trained through"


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


def run_example(words, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", words.split())
    monkeypatch.syspath_prepend(ROOT / "examples")
    runpy.run_path(str(ROOT / "examples" / words.split()[0]), run_name="__main__")
    return capsys.readouterr().out


def test_a_short_ppo_run_beats_the_myopic_rule_and_is_saved(monkeypatch, capsys, tmp_path):
    from stable_baselines3 import PPO

    monkeypatch.chdir(tmp_path)
    printed = run_example("train_ppo.py --steps 400000 --replicates 200", monkeypatch, capsys)
    ppo, myopic = map(float, re.findall(r"score (\S+)", printed))
    assert ppo > myopic + 0.1
    again = score(Agent(PPO.load("ppo.zip"), normaliser=False), "Balance-v0", replicates=200)
    assert again.score.item() == pytest.approx(ppo, abs=1e-3)


def test_the_order_blind_encoder_ignores_the_order_and_not_the_arms(monkeypatch):
    import torch
    from stable_baselines3 import PPO

    monkeypatch.syspath_prepend(ROOT / "examples")
    encoder = runpy.run_path(str(ROOT / "examples" / "order_blind.py"))["OrderBlind"]
    env = gym.make(ENV, scenario="linear-5")
    policy = PPO(
        "MultiInputPolicy", env, policy_kwargs={"features_extractor_class": encoder}
    ).policy
    obs, order = episode("linear-5")[30][0], np.r_[29:-1:-1, 30:100]

    def features(*keys):
        changed = obs | {key: obs[key][order] for key in keys}
        return policy.extract_features(policy.obs_to_tensor(changed)[0])

    assert torch.allclose(features(), features("covariates", "treatments", "responses"), atol=1e-4)
    assert not torch.allclose(features(), features("treatments"), atol=0.01)


def test_the_transfer_example_runs(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    printed = run_example("transfer.py --steps 1 --replicates 4", monkeypatch, capsys)
    assert len(re.findall(r"^agent +\d", printed, re.MULTILINE)) == 3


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
    for agent in (Agent(model), rules["given"]):
        for _ in range(2):  # A `VecNormalize` itself fails the second time.
            agent = pickle.loads(pickle.dumps(copy.deepcopy(agent)))
        assert compare("logistic-5", {"x": agent}, 1, seed=3).trials.psi[0] == trials.psi[0]


@pytest.mark.parametrize("normalised", [None, "rewards", "observations"])
@pytest.mark.parametrize("name", ["PPO", "A2C", "DQN", "SAC", "TD3"])
def test_each_algorithm_is_scored_fresh_and_reloaded(name, normalised, tmp_path):
    import stable_baselines3
    from stable_baselines3.common.vec_env import VecNormalize

    from seqdesign_env.sb3 import TrialVecEnv

    action = "probabilities" if name in ("SAC", "TD3") else "coin"
    envs = TrialVecEnv("seqdesign/Small-v0", 2, action=action)
    if normalised:
        envs = VecNormalize(envs, norm_obs=normalised == "observations")
    kind = getattr(stable_baselines3, name)
    short = (
        {"n_steps": 7} if name in ("PPO", "A2C") else {"buffer_size": 100, "learning_starts": 24}
    )
    short |= {"batch_size": 14} if name == "PPO" else {}
    model = kind("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": [8]}, **short).learn(28)
    model.save(tmp_path / "model")
    loaded = kind.load(tmp_path / "model")
    expected = score(model, "Small-v0", replicates=4)
    assert score(copy.deepcopy(Agent(model)), "Small-v0", replicates=4).equals(expected)
    plain = envs.venv if normalised else envs
    for blind in (loaded, kind.load(tmp_path / "model", plain, force_reset=False), model.policy):
        with pytest.warns(UserWarning, match=UNKNOWN_SCALE):
            Agent(blind).bind("Small-v0")
        told = Agent(blind, normaliser=envs if normalised else False)
        assert score(told, "Small-v0", replicates=4).equals(expected)
    filled = kind("MlpPolicy", plain, policy_kwargs={"net_arch": [8]}, **short)
    Agent(filled).bind("Small-v0")  # It has learned nothing yet, on any scale.
    filled.set_parameters(str(tmp_path / "model"))
    with pytest.warns(UserWarning, match=UNKNOWN_SCALE):
        Agent(filled).bind("Small-v0")
    renewed = Agent(kind.load(tmp_path / "model", VecNormalize(plain)))
    for agent in (renewed, copy.deepcopy(copy.deepcopy(renewed))):
        with pytest.warns(UserWarning, match="too few observations"):
            agent.bind("Small-v0")
    if normalised == "observations":
        restored = kind.load(tmp_path / "model", envs)
        assert score(restored, "Small-v0", replicates=4).equals(expected)
    model.set_env(plain)
    with pytest.warns(UserWarning, match=UNKNOWN_SCALE):
        copy.deepcopy(Agent(model)).bind("Small-v0")


def test_a_model_whose_scale_is_lost_keeps_a_warning(tmp_path):
    from sb3_contrib import ARS
    from stable_baselines3 import PPO

    env = gym.wrappers.NormalizeObservation(gym.make("seqdesign/Small-v0"))
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=8).learn(8)
    with pytest.warns(UserWarning, match="trained through NormalizeObservation"):
        Agent(model).bind("Small-v0")
    other = ARS("LinearPolicy", gym.make("seqdesign/Small-v0"), n_delta=1).learn(20)
    Agent(other).bind("Small-v0")
    for trained in (model, other):
        trained.save(tmp_path / "model")
        with pytest.warns(UserWarning, match=UNKNOWN_SCALE):
            Agent(type(trained).load(tmp_path / "model")).bind("Small-v0")


def test_the_action_distribution_of_sac_is_the_one_that_it_samples_from():
    from stable_baselines3 import DQN, SAC

    env = gym.make(ENV, scenario=small(), observation="balance", action="probabilities")
    model, obs = SAC("MlpPolicy", env, seed=0, buffer_size=10), env.reset(seed=0)[0]
    model.actor.mu.bias.data[0] = 1.5
    weights = model.predict(np.tile(obs, (4000, 1)))[0]
    decision = Agent(model, deterministic=False).bind(env).decide(obs)
    sampled = np.mean(weights / weights.sum(axis=1, keepdims=True), axis=0)
    assert decision.probabilities == pytest.approx(sampled, abs=0.015)
    assert sampled[0] > 0.6
    with pytest.raises(ValueError, match="needs a policy with an action distribution"):
        Agent(DQN("MlpPolicy", "seqdesign/Small-v0", buffer_size=10), None, False).bind("Small-v0")


@pytest.mark.parametrize("settings", [{}, {"observation": "balance", "max_episode_steps": 9}])
def test_our_vecenv_equals_the_librarys_and_planners_play_both(settings):
    from gymnasium.utils.env_checker import data_equivalence
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    from seqdesign_env.sb3 import TrialVecEnv

    def run(envs):
        envs.seed(5)
        keys = None if settings else ["covariates", "estimate"]
        envs = VecNormalize(envs, norm_obs_keys=keys, norm_reward=False)
        policy, obs, steps = Myopic(0.8).bind(envs, 0), envs.reset(), []
        for _ in range(30):
            stale, (obs, rewards, done, infos) = obs, envs.step(policy.predict(obs)[0])
            for info in infos:
                info.get("episode", {}).pop("t", None)
                info.get("episode", {}).update({"r": round(info.get("episode", {}).get("r", 0), 4)})
            steps.append((dict(obs) if keys else obs, rewards, done, infos))
        with pytest.raises(ValueError, match="not the observation"):
            policy(stale)
        return steps

    arguments = settings | {"scenario": small(shortfall=0.4)}
    ours, theirs = TrialVecEnv(ENV, 3, **arguments), make_vec_env(ENV, 3, env_kwargs=arguments)
    assert data_equivalence(run(ours), run(theirs))


def test_evaluate_policy_runs_a_policy_that_is_bound_to_one_task():
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    def returns(**settings):
        env = Monitor(gym.make("seqdesign/Small-v0", **settings))
        env.reset(seed=0)
        return evaluate_policy(Myopic().bind(env, 0), env, 3, return_episode_rewards=True)[0]

    assert returns() == returns(observation="history")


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


def test_a_maskable_model_gets_its_masks_in_training_and_in_a_study():
    from sb3_contrib import MaskablePPO

    from seqdesign_env.sb3 import TrialVecEnv

    task = "seqdesign/Supply-v0"
    envs = TrialVecEnv(task, 4, action="arm")
    model = MaskablePPO("MlpPolicy", envs, n_steps=128, n_epochs=1, seed=0)
    model.learn(512)
    model.policy.action_net.bias.data[1] = 50.0  # It would treat everybody.
    env = gym.make(task, action="arm").unwrapped
    policy, (obs, _), ended = Agent(model).bind(env), env.reset(seed=0), False
    while not ended:
        masked, _ = model.predict(obs, action_masks=env.action_masks(), deterministic=True)
        assert policy(obs) == masked
        obs, _, ended, _, info = env.step(int(masked))
        assert not info["action_replaced"]
    assert env.history()["treatments"].sum() == 20
