"""Each purpose has its own stream, and nobody learns a private draw or a future."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTINUOUS, ENV, NORMAL, episode, paper, small

from planners import Myopic, Oracle, PermutedBlocks, Planner, Random, Rollout, compare, score
from seqdesign_env.common.streams import DROPOUT, Streams


def test_a_policy_with_the_environments_seed_tosses_its_own_coin():
    env = gym.make(ENV, scenario="linear-5")
    agreements = []
    for seed in range(300):
        obs, _ = env.reset(seed=seed)
        agreements.append(Random().bind(env, seed)(obs) == (obs["covariates"][0, 0] > 0))
    assert np.mean(agreements) == pytest.approx(0.5, abs=0.1)


def test_no_decision_shares_a_stream_with_a_trial_of_the_same_key():
    key = Streams.of_replicates(0, 0, 1)
    streams = [*map(key.child, range(DROPOUT + 1)), *map(key.for_decision, range(30))]
    assert len({x.keys.tobytes() for x in streams}) == len(streams)


def test_a_fork_with_the_environments_seed_has_another_future():
    env = gym.make(ENV, scenario="linear-5").unwrapped
    env.reset(seed=3)
    fork = env.fork(3)
    assert not np.isin(fork.step(0)[0]["covariates"][1], env.step(0)[0]["covariates"]).any()


def test_reset_and_compare_give_the_same_trial_for_equal_seeds():
    first = compare("logistic-5", {"m": Myopic()}, 1, seed=9).trials.psi[0]
    assert episode("logistic-5", Myopic(), 9)[-1][2]["psi"] == pytest.approx(first)


@pytest.mark.parametrize("form", ["psi", "log", "efficiency", "loss", "extra_subjects"])
def test_a_dense_reward_tells_of_no_dropout_before_it_is_due(form):
    def rewards(dropout):
        scenario = small(dropout=dropout, delay={"lag": 16}, covariates={"z": CONTINUOUS})
        return [reward for _, reward, _ in episode(scenario, reward=form, dense=True)]

    some, none = rewards(0.4), rewards(0)
    assert some[:-1] == pytest.approx(none[:-1])
    assert some[-1] != pytest.approx(none[-1])


@dataclasses.dataclass(frozen=True)
class SelfTossed(Planner):
    """Tosses its own coin, and shows only the result."""

    chances: tuple

    def plan(self, state, streams):
        arms = np.searchsorted(np.cumsum(self.chances), streams.uniform())
        return np.eye(len(self.chances))[arms]


@pytest.mark.parametrize("chances", [(0.5, 0.5), (0.4, 0.6), (0.9, 0.1), (0.2, 0.5, 0.3)])
def test_the_recruiter_does_not_see_a_planners_private_draws(chances):
    stopping = {"looks": [0.3], "efficacy": "pocock"}
    truth = {"spread": {"intercept": 1}}
    scenario = paper(
        subjects=40, arms=list(range(len(chances))), truth=truth, response=NORMAL, stopping=stopping
    )
    study = compare(scenario, {"own": SelfTossed(chances)}, 400, bound=False)
    assert study.summary().guess_rate["own"] == pytest.approx(max(chances), abs=0.02)
    assert study.curves.guess.mean() == pytest.approx(max(chances), abs=0.02)
    assert "guess rate of own is averaged over private draws" in study.notes()[-1]


@dataclasses.dataclass(frozen=True)
class RememberedPairs(Planner):
    """Blocks of two, with the second arm of each kept in its memory."""

    def plan(self, state, streams):
        drawn = (streams.uniform() < 0.5).astype(int)
        if "next" in state.memory:
            return np.eye(2)[state.memory.pop("next")]
        state.memory["next"] = 1 - drawn
        return np.eye(2)[drawn]


@dataclasses.dataclass(frozen=True)
class DrawsOnce(Planner):
    """Draws its first arm, and is myopic from then on."""

    def plan(self, state, streams):
        if state.memory.get("begun"):
            return Myopic().plan(state, streams)
        state.memory["begun"] = True
        return np.eye(2)[(streams.uniform() < 0.5).astype(int)]


def test_a_planner_is_asked_again_with_the_memory_that_it_had():
    scenario = paper(subjects=20, initial=0, response=NORMAL)
    row = compare(scenario, {"pairs": RememberedPairs()}, 50, bound=False).summary().iloc[0]
    assert (row.guess_rate, row.certain_share) == pytest.approx((0.75, 0.5), abs=0.015)
    once, myopic = (score(x, "Small-v0", replicates=200).iloc[0] for x in (DrawsOnce(), Myopic()))
    assert once.cost == pytest.approx(myopic.cost, abs=4 * myopic.cost_se)


def test_a_recruiter_foresees_what_a_planner_remembers():
    scenario = paper(subjects=20, initial=0, response=NORMAL, truth={"selection_bias": 1})
    rules = {"own": RememberedPairs(), "built in": PermutedBlocks(2)}
    summary = compare(scenario, rules, 200, bound=False).summary()
    assert abs(summary.bias["built in"]) > 10 * summary.bias_se["built in"]
    assert summary.bias["own"] == pytest.approx(
        summary.bias["built in"], abs=5 * summary.bias_se["own"]
    )


@pytest.mark.parametrize("ratio", [None, [3, 1]])
def test_a_recruiter_gains_nothing_from_a_ratio(ratio):
    rules = {
        "own ratio": Random([1, 2]),
        "the scenario's": Random(),
        "told": Oracle(Random([1, 2]), {}),
    }
    biased, fair = (
        compare(
            paper(subjects=20, ratio=ratio, truth={"selection_bias": x}), rules, 20, bound=False
        )
        for x in (1, 0)
    )
    assert biased.trials.estimate.tolist() == fair.trials.estimate.tolist()


@pytest.mark.slow
def test_the_guess_rate_of_rollout():
    # Asking 1,000 times at every decision of 40 trials gives 0.59.
    summary = compare("linear-5", {"r": Rollout(1)}, 600, bound=False, curves=0).summary()
    assert summary.guess_rate["r"] == pytest.approx(0.595, abs=0.025)


def test_a_recruiter_cannot_use_a_private_draw():
    scenario = paper(subjects=20, initial=0, response=NORMAL, truth={"selection_bias": 1})
    row = compare(scenario, {"own": SelfTossed((0.5, 0.5))}, 200, bound=False).summary().iloc[0]
    assert row.bias == pytest.approx(0, abs=4 * row.bias_se)
    assert row.certain_share == 0
