import copy
import pickle

import gymnasium as gym
import numpy as np
import oracle
import pytest
import scipy.stats
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import ENV, NAMED, ROOT, ZOO, episode, paper, small

from planners import Agent, Atkinson, Myopic, compare
from seqdesign_env import load_scenario

TRIAL = oracle.Trial()


def finish(env, action=0):
    steps = [env.step(action)]
    while not steps[-1][2]:
        steps.append(env.step(action))
    return steps


@pytest.mark.parametrize("observation", ["history", "summary"])
@pytest.mark.parametrize("name", NAMED)
def test_gymnasiums_checks(name, observation):
    env = gym.make(ENV, scenario=name, observation=observation)
    check_env(env.unwrapped, skip_render_check=observation == "summary")
    assert env.spec.kwargs["scenario"] == name


@pytest.mark.parametrize("observation", ["history", "summary", "balance"])
@pytest.mark.parametrize("name", ZOO)
def test_observations_and_info_keep_their_contract(name, observation):
    space = gym.make(
        ENV, scenario=ZOO[name], observation=observation, action="coin"
    ).observation_space
    steps = episode(ZOO[name], observation=observation, reward="log", dense=True)
    arrays = [
        x for obs, _, _ in steps for x in (obs.values() if observation == "history" else [obs])
    ]
    assert all(obs in space and np.isfinite(reward) for obs, reward, _ in steps)
    assert not any(np.shares_memory(a, b) for k, a in enumerate(arrays) for b in arrays[:k])
    assert (
        len({tuple((key, type(value)) for key, value in info.items()) for _, _, info in steps}) == 1
    )


def test_the_reward_is_minus_psi_at_the_truth_on_the_last_step_alone():
    steps = episode("paper-static", Myopic())
    first, (last, reward, info) = steps[0][0], steps[-1]
    assert (first["subject"], len(steps)) == (10, 91)
    assert [reward for _, reward, _ in steps[:-1]] == [0] * 90
    expected = TRIAL.psi(TRIAL.rows(last["covariates"], last["treatments"]), [0, 1, 1])
    assert -reward == info["psi"] == pytest.approx(expected, rel=1e-12)
    initial = TRIAL.psi(TRIAL.rows(first["covariates"], first["treatments"][:10]), [0, 0, 0])
    assert initial == pytest.approx(TRIAL.best_design(first["covariates"][:10], [0, 0, 0]))


def test_responses_follow_the_model():
    env = gym.make_vec(ENV, 200, scenario="paper-dynamic")
    env.reset(seed=0)
    for step in range(90):
        obs = env.step((np.arange(200) + step) % 2)[0]
    z, t = obs["covariates"][..., 0], 2 * obs["treatments"] - 1
    for eta in (-2, 0, 2):
        assert obs["responses"][z + t == eta].mean() == pytest.approx(oracle.expit(eta), abs=0.02)
    assert (z > 0).reshape(200, 4, 25).mean(axis=(0, 2)) == pytest.approx(
        [0.13, 0.38, 0.63, 0.88], abs=0.025
    )


@pytest.mark.parametrize("form", ["psi", "log", "efficiency"])
def test_dense_rewards_sum_to_the_terminal_one_up_to_a_term_that_no_action_affects(form):
    def total(planner, **settings):
        return sum(
            step[1]
            for step in episode(small(), planner, reward=form, failure_price=0.1, **settings)
        )

    rules = Myopic(), Atkinson(0)
    assert total(rules[0]) != total(rules[1])
    assert np.ptp([total(rule, dense=True) - total(rule) for rule in rules]) < 1e-9


def test_the_other_rewards():
    obs, reward, info = episode("linear-5", reward="efficiency")[-1]
    assert reward == pytest.approx(0.01 / info["psi"], rel=1e-5)
    assert episode("linear-5", reward="log")[-1][1] == pytest.approx(np.log(reward), rel=1e-4)
    obs, reward, info = episode(paper(response={"good": 1}), failure_price=2)[-1]
    assert reward == pytest.approx(-info["psi"] - 2 * np.sum(obs["responses"] == 0))
    with pytest.raises(ValueError, match="needs response.threshold"):
        gym.make(ENV, scenario="linear-5", failure_price=1)


@pytest.mark.parametrize("observation", ["history", "summary", "balance"])
def test_nothing_before_the_end_reveals_the_truth_or_a_future_draw(observation):
    runs = []
    for effect, last in [(3, 1), (-3, -1)]:
        cohort = {"data": {"z": [1, -1] * 7 + [1, last]}, "order": "replay"}
        scenario = small(delay={"lag": 16}, cohort=cohort, truth={"coefficients": {"z": effect}})
        runs.append(episode(scenario, observation=observation))
    assert data_equivalence(runs[0][:-2], runs[1][:-2], exact=True)
    assert not data_equivalence(runs[0][-2], runs[1][-2])


def test_the_summary_has_a_fixed_length_and_holds_the_myopic_rule():
    spaces = [
        gym.make(ENV, scenario=paper(subjects=n), observation="summary").observation_space
        for n in (20, 9999)
    ]
    assert spaces[0] == spaces[1]
    rules = {"myopic": Myopic(), "read": Agent(lambda x: np.argmax(x[-2:]), "summary")}
    trials = compare("logistic-5", rules, 5, bound=False).trials
    assert trials.psi[:5].tolist() == trials.psi[5:].tolist()
    sizes = np.abs(
        [
            x[0]
            for seed in range(4)
            for x in episode(
                ZOO["raw units"] | {"subjects": 200}, None, seed, observation="summary"
            )
        ]
    )
    assert np.mean(sizes[:, :-2] < 5) > 0.99  # A fair coin leaves large advantages.


@pytest.mark.parametrize("name", ["drawn truth", "lag and dropout", "looks"])
def test_copies_keep_the_episode_and_its_future(name):
    env = gym.make(ENV, scenario=ZOO[name], dense=True)
    env.reset(seed=0)
    env.step(1)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = finish(env), env.reset()
    assert all(
        data_equivalence((finish(twin), twin.reset()), expected, exact=True) for twin in copies
    )


@pytest.mark.parametrize("name", ["binary", "lag and dropout", "arrivals", "batches", "shortfall"])
def test_a_fork_keeps_the_past_and_draws_a_fresh_future(name):
    env = gym.make(ENV, scenario=ZOO[name], dense=True).unwrapped
    env.reset(seed=0)
    for action in (1, 0, 1):
        obs = env.step(action)[0]
    forks = [env.fork(seed) for seed in (1, 1, 2)]
    assert all(data_equivalence(fork.history(), obs, exact=True) for fork in forks)
    ends = [finish(twin)[-1][0]["covariates"].tobytes() for twin in (*forks, env)]
    assert ends[0] == ends[1]
    assert len(set(ends)) == 3


def test_a_forks_dense_loss_follows_its_own_future():
    env = gym.make("seqdesign/Logistic-v0").unwrapped
    env.reset(seed=0)
    env.step(0)
    fork = env.fork(1)
    fork.step(0)  # The subject who was already waiting
    twin = fork.fork(2)
    assert twin.step(1)[1] == pytest.approx(fork.step(1)[1])


@pytest.mark.parametrize(
    "scenario",
    [
        "linear-5",
        ROOT / "examples" / "drawn_truth.toml",
        load_scenario(ZOO["shuffled"]),
        small() | {"covariates": {"z": {"type": "continuous", "distribution": scipy.stats.t(3)}}},
    ],
    ids=["name", "path", "object", "mapping"],
)
def test_the_spec_round_trips_through_json(scenario):
    env = gym.make(ENV, scenario=scenario, observation="summary")
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.spec == env.spec
    assert data_equivalence(again.reset(seed=1), env.reset(seed=1), exact=True)


def test_numpy_actions_and_64_bit_seeds():
    env = gym.make(ENV)
    first = env.reset(seed=2**64 - 1)[0]
    assert data_equivalence(env.unwrapped.reset(seed=np.uint64(2**64 - 1))[0], first)
    assert not data_equivalence(env.reset(seed=2**32 - 1)[0], first)
    assert [
        env.step(x)[0]["treatments"][10 + k] for k, x in enumerate([np.array(1), np.int8(0)])
    ] == [1, 0]


def test_misuse_is_named_and_loses_nothing():
    env = gym.make(ENV).unwrapped
    with pytest.raises(gym.error.ResetNeeded, match="before reset"):
        env.step(0)
    obs, _ = env.reset(seed=0)
    for action in (2, -1, 0.5, float("nan"), "treated", None, [0, 1], 2**70):
        with pytest.raises(ValueError, match="out of range.*0 \\('control'\\), 1"):
            env.step(action)
    assert data_equivalence(env.history(), obs)
    finish(env)
    with pytest.raises(gym.error.ResetNeeded, match="after the trial has ended"):
        env.step(0)
    with pytest.raises(ValueError, match="Did you mean 'observation'"):
        gym.make(ENV, observations="summary")
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(ENV, frameskip=1)
    with pytest.raises(ValueError, match="unknown option of reset: 'subjects'"):
        env.reset(options={"subjects": 5})
    with pytest.raises(ValueError, match="leaves no step"):
        gym.make(ENV, scenario=paper(initial=100))


def test_rendering_shows_the_allocation_and_psi():
    scenario = small(arms=["\x1b[31m$a", "$b^$"])
    text, image = (
        gym.make(ENV, scenario=scenario, render_mode=mode) for mode in ("ansi", "rgb_array")
    )
    text.reset(seed=0), image.reset(seed=0)
    before, obs = image.render(), text.step(1)[0]
    psi = TRIAL.psi(TRIAL.rows(obs["covariates"], obs["treatments"][:5]), obs["estimate"])
    assert f"Ψ = {psi:.4g}" in text.render()
    assert text.render().endswith("".join("AB"[t] for t in obs["treatments"][:5]) + "\n")
    assert "\x1b" not in text.render()
    image.step(1)
    assert image.render().shape == before.shape == (400, 640, 3)
    assert not np.array_equal(image.render(), before)


def test_gymnasiums_wrappers():
    env = gym.wrappers.RecordEpisodeStatistics(gym.wrappers.FlattenObservation(gym.make(ENV)))
    env.reset(seed=0)
    obs, reward, _, _, info = finish(env)[-1]
    assert obs in env.observation_space
    assert (info["episode"]["r"], info["episode"]["l"]) == (reward, 90)
