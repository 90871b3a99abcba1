"""The task suite and its scores."""

import dataclasses
import functools
import json
import runpy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from helpers import ROOT, slow_if
from typer.testing import CliRunner

from planners import Agent, Atkinson, Efron, Myopic, OptimalCoin, SufficientBalance, compare, score
from planners.cli import app
from planners.core.catalogue import parse_planner
from seqdesign_env import TASKS, load_scenario
from seqdesign_env.episodes.tasks import SUITE

SOLVED = [task for task in TASKS if SUITE[task].optimal_cost]
CURRENT = [task for task in TASKS if task != "seqdesign/ThreeArms-v0"]
OPEN = [task for task in TASKS if SUITE[task].reward == "extra_subjects"]
pytestmark = pytest.mark.filterwarnings("ignore:.*ThreeArms-v0 is out of date")


def screens(task):
    return load_scenario(task).protocol.screens


def play(task, count, policy_for):
    """[steps, trials] the rewards of one trial in each of `count` environments."""
    envs = gym.make_vec(task, count)
    policy, obs = policy_for(envs), envs.reset(seed=0)[0]
    running, steps = np.ones(count, bool), []
    while running.any():
        obs, rewards, ended, _, _ = envs.step(policy(obs))
        steps.append(rewards * running)
        running &= ~ended
    return np.array(steps)


@pytest.mark.parametrize("task", TASKS)
def test_a_task_passes_gymnasiums_checks_with_a_fresh_truth_and_a_well_scaled_observation(task):
    env = gym.make(EnvSpec.from_json(gym.spec(task).to_json())).unwrapped
    check_env(env, skip_render_check=True)
    assert env.scenario.truth.spread[env.scenario.true_terms.of_treatment].all()
    envs = gym.make_vec(task, 16)
    envs.reset(seed=0)
    fair = np.full(16, len(env.protocol.arms))
    sizes = np.abs([envs.step(fair)[0] for _ in range(env.protocol.subjects)])
    assert np.mean(sizes < 4.5) > 0.99


@pytest.mark.parametrize("task", slow_if(screens, TASKS))
def test_the_frozen_reference_is_what_its_planner_costs(task):
    row = score(parse_planner(SUITE[task].reference), task, replicates=40).iloc[0]
    assert row.score == pytest.approx(1, abs=3.5 * row.score_se)
    assert row.score_low < row.score < row.score_high
    assert row.score * row.cost == pytest.approx(SUITE[task].reference_cost)


@pytest.mark.parametrize("task", slow_if(screens, CURRENT))
def test_the_reference_reaches_its_cost_through_the_environment(task):
    reference = parse_planner(SUITE[task].reference)
    costs = -play(task, 40, lambda envs: reference.bind(envs, 0)).sum(axis=0)
    assert costs.mean() == pytest.approx(
        SUITE[task].reference_cost, abs=3.5 * costs.std() / 40**0.5
    )


def test_the_first_three_arm_task_cannot_express_its_reference():
    task = SUITE["seqdesign/ThreeArms-v0"]
    rewards = play("seqdesign/ThreeArms-v0", 40, lambda x: parse_planner(task.reference).bind(x, 0))
    assert -rewards.sum(axis=0).mean() > 1.5 * task.reference_cost


@pytest.mark.parametrize("task", OPEN)
def test_the_learner_beats_the_reference_and_the_observation_holds_what_it_needs(task):
    learner = runpy.run_path(ROOT / "examples" / "learner.py")["LEARNERS"][task.split("/")[1]]
    assert score(learner, task, replicates=120).score_low.item() > 1.15
    agreements = []

    def from_observation(envs):
        told = learner.bind(envs, 0)

        def policy(obs):
            left = obs[:, 1] ** -2
            known, unknown, _, adjusted = 2 * np.sinh(obs[:, -4:].T)
            overlap = obs[:, 21] * known / left + unknown + adjusted / 100
            actions = np.where(np.abs(overlap) > learner.patience * left**0.5, overlap < 0, 2)
            agreements.append(actions == told(obs))
            return actions

        return policy

    sizes = np.abs(play(task, 12, from_observation))
    assert np.mean(agreements) > 0.95
    assert 0.1 < sizes[50:].mean() < 2
    assert sizes[:30].max() < 1


def test_a_seed_gives_fresh_trials_and_a_paired_interval():
    def costs(seed):
        return score(Myopic(), "Paper-v0", replicates=100, seed=seed, per_trial=True)

    fixed, fresh = costs(None), costs(0)
    assert fresh.equals(costs(0))
    assert fresh.index.names == ["task", "replicate"]
    assert len({*fixed.cost, *fresh.cost, *costs(1).cost}) > 290
    row = score(Myopic(), "Paper-v0", replicates=100, seed=0).iloc[0]
    assert row.score == pytest.approx(fresh.reference_cost.mean() / fresh.cost.mean())
    resampled = fresh.to_numpy()[np.random.default_rng(0).integers(100, size=(2000, 100))].mean(1)
    assert row.score_se == pytest.approx(np.std(resampled[:, 1] / resampled[:, 0]), rel=0.2)
    own = score(parse_planner(SUITE[TASKS[1]].reference), TASKS[1], replicates=5, seed=3).iloc[0]
    assert [own.score_low, own.score, own.score_high] == pytest.approx([1, 1, 1])


def test_a_function_is_scored_from_the_history_on_every_task():
    table = score(lambda obs: obs["subject"] % 2, observation="history", replicates=2)
    assert table.score.gt(0).all()


def test_the_myopic_rule_scores_below_seven_tenths_on_five_tasks():
    assert np.sum(score(Myopic(), TASKS[:10], replicates=60).score_high < 0.7) >= 5


def solve(task):
    """The least expected cost, and a planner's table, by backward induction over two strata.

    With a normal response, the loss is Σ D²/n over the strata, where D is the arms' difference.
    """
    env = gym.make(task).unwrapped
    n, price = env.protocol.subjects, SUITE[task].guess_price
    second = env.protocol.law.support(np.arange(n), 2).probabilities[:, 1]

    @functools.cache
    def value(sizes, gaps):
        if sum(sizes) == n:
            return sum(gap**2 / size for gap, size in zip(gaps, sizes, strict=True) if size)
        chance = second[sum(sizes)]
        return (1 - chance) * min(costs(sizes, gaps, 0)) + chance * min(costs(sizes, gaps, 1))

    def costs(sizes, gaps, stratum):
        def plus(pair, step):
            return tuple(x + step * (k == stratum) for k, x in enumerate(pair))

        arms = [value(plus(sizes, 1), plus(gaps, step)) for step in (-1, 1)]
        return [arms[0] + price / 2, arms[1] + price / 2, sum(arms) / 2]

    def best_action(obs):
        i = obs["subject"]
        strata, signs = (obs["covariates"][: i + 1, 0] > 0) * 1, 2 * obs["treatments"][:i] - 1
        sizes, gaps = (
            tuple(np.bincount(strata[:i], x, 2).astype(int).tolist()) for x in (None, signs)
        )
        return np.argmin(costs(sizes, gaps, strata[i]))

    return value((0, 0), (0, 0)), Agent(best_action, "history")


@pytest.mark.parametrize("task", SOLVED)
@pytest.mark.slow
def test_the_optimal_cost_is_reached_and_no_rule_beats_it(task):
    optimum, best = solve(task)
    assert len(SOLVED) >= 2
    assert SUITE[task].optimal_cost == pytest.approx(optimum, abs=1e-5)
    row = score(best, task, replicates=150).iloc[0]
    assert row.cost == pytest.approx(optimum, abs=3.5 * row.cost_se)
    reference = parse_planner(SUITE[task].reference)
    halved = dataclasses.replace(reference, price=reference.price / 2)
    for rule in (reference, halved, OptimalCoin(0.01, 0.8), Atkinson(), Efron(0.8, True), Myopic()):
        row = score(rule, task, replicates=150).iloc[0]
        assert row.cost > optimum - 3 * row.cost_se


@pytest.mark.parametrize("task", ["seqdesign/UncertainEnd-v0", "seqdesign/Ethics-v0"])
def test_a_functions_cost_is_minus_its_return_in_the_environment(task):
    def rule(obs):
        return 2 if abs(obs[7]) < 1 else int(obs[7] > 0)

    returns = play(task, 200, lambda envs: lambda obs: list(map(rule, obs))).sum(axis=0)
    row = score(rule, task, replicates=200).iloc[0]
    assert -returns.mean() == pytest.approx(row.cost, abs=5 * row.cost_se)


def test_the_scoring_trials_are_fixed_and_are_not_those_of_a_seed():
    def first_subjects(run):
        seen = []
        run(Agent(lambda obs: seen.append(obs["covariates"][0, 0]) or 0, "history"))
        return set(seen)

    scenario = gym.make(TASKS[1]).unwrapped.scenario
    scored, again = (first_subjects(lambda x: score(x, TASKS[1], replicates=5)) for _ in range(2))
    assert scored == again
    assert not scored & first_subjects(lambda x: compare(scenario, {"x": x}, 20))


def test_a_rule_that_cannot_play_a_task_is_named():
    with pytest.warns(UserWarning, match="cannot play seqdesign/ThreeArms-v[01]"):
        assert score(SufficientBalance(), replicates=2).score.isna().sum() == 2
    with pytest.raises(ValueError, match="cannot play seqdesign/ThreeArms-v0"):
        score(SufficientBalance(), "ThreeArms-v0")
    with pytest.raises(ValueError, match="Did you mean 'seqdesign/Balance-v0'"):
        score(Myopic(), ["Balance"])


def test_the_command_prints_the_librarys_scores():
    words = ["score", "-p", "atkinson", "-t", "Small-v0", "-n", "50", "--json", "--seed", "2"]
    (row,) = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)["scores"]
    assert row["score"] == score(Atkinson(), "Small-v0", replicates=50, seed=2).score.iloc[0]


@pytest.mark.parametrize(
    ("task", "observed", "paid"),
    [
        ("seqdesign/Delay-v0", 157.11041, 0.02844),
        ("seqdesign/Drift-v0", 121.90949, 0.75664),
        ("seqdesign/ThreeArms-v0", 237.50987, 0.40015),
    ],
)
def test_observations_and_dense_rewards_are_those_of_release_0_2(task, observed, paid):
    env = gym.make(task)
    env.reset(seed=0)
    observations, rewards = zip(*(env.step(k % 3)[:2] for k in range(15)), strict=True)
    assert np.abs(observations).sum() == pytest.approx(observed, rel=1e-6)
    assert np.abs(rewards).sum() == pytest.approx(paid, abs=1e-5)
