"""The task suite and its scores."""

import dataclasses
import functools
import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from typer.testing import CliRunner

from planners import Agent, Atkinson, Efron, Myopic, OptimalCoin, SufficientBalance, compare, score
from planners.cli import app
from planners.core.catalogue import parse_planner
from seqdesign_env import TASKS
from seqdesign_env.episodes.tasks import SUITE

SOLVED = [task for task in TASKS if SUITE[task].optimal_cost]


@pytest.mark.parametrize("task", TASKS)
def test_a_task_passes_gymnasiums_checks_with_a_fresh_truth_and_a_well_scaled_observation(task):
    env = gym.make(EnvSpec.from_json(gym.spec(task).to_json())).unwrapped
    check_env(env, skip_render_check=True)
    assert env.scenario.truth.spread[env.protocol.model.of_treatment].all()
    envs = gym.make_vec(task, 16)
    envs.reset(seed=0)
    fair = np.full(16, envs.single_action_space.n - 1)
    sizes = np.abs([envs.step(fair)[0] for _ in range(env.protocol.subjects)])
    assert np.mean(sizes < 4.5) > 0.99


@pytest.mark.parametrize("task", TASKS)
def test_the_frozen_reference_is_what_its_planner_costs(task):
    row = score(parse_planner(SUITE[task].reference), task, replicates=60).iloc[0]
    assert row.score == pytest.approx(1, abs=3.5 * row.score_se)
    assert row.score_low < row.score < row.score_high
    assert row.score * row.cost == pytest.approx(SUITE[task].reference_cost)


def test_the_myopic_rule_scores_below_seven_tenths_on_five_tasks():
    assert np.sum(score(Myopic(), replicates=100).score_high < 0.7) >= 5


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
def test_the_optimal_cost_is_reached_and_no_rule_beats_it(task):
    optimum, best = solve(task)
    assert len(SOLVED) >= 2
    assert SUITE[task].optimal_cost == pytest.approx(optimum, abs=1e-5)
    row = score(best, task, replicates=300).iloc[0]
    assert row.cost == pytest.approx(optimum, abs=3.5 * row.cost_se)
    reference = parse_planner(SUITE[task].reference)
    halved = dataclasses.replace(reference, price=reference.price / 2)
    for rule in (reference, halved, OptimalCoin(0.01, 0.8), Atkinson(), Efron(0.8, True), Myopic()):
        row = score(rule, task, replicates=300).iloc[0]
        assert row.cost > optimum - 3 * row.cost_se


@pytest.mark.parametrize("task", ["seqdesign/UncertainEnd-v0", "seqdesign/Ethics-v0"])
def test_a_functions_cost_is_minus_its_return_in_the_environment(task):
    def rule(obs):
        return 2 if abs(obs[7]) < 1 else int(obs[7] > 0)

    envs = gym.make_vec(task, 200)
    obs, running, returns = envs.reset(seed=0)[0], np.ones(200, bool), np.zeros(200)
    while running.any():
        obs, rewards, ended, _, _ = envs.step(list(map(rule, obs)))
        returns += rewards * running
        running &= ~ended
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
    with pytest.warns(UserWarning, match="cannot play seqdesign/ThreeArms-v0"):
        assert score(SufficientBalance(), replicates=2).score.isna().sum() == 1
    with pytest.raises(ValueError, match="cannot play seqdesign/ThreeArms-v0"):
        score(SufficientBalance(), "ThreeArms-v0")
    with pytest.raises(ValueError, match="Did you mean 'seqdesign/Balance-v0'"):
        score(Myopic(), ["Balance"])


def test_the_command_prints_the_librarys_scores():
    words = ["score", "-p", "atkinson", "-t", "Small-v0", "-n", "50", "--json"]
    (row,) = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)["scores"]
    assert row["score"] == score(Atkinson(), "Small-v0", replicates=50).score.iloc[0]
