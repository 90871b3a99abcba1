import itertools
import re

import numpy as np
import oracle
import pytest
from helpers import BINARY, CONTINUOUS, NORMAL, SITE, decide, history, paper, reference
from scipy.special import ndtri

from planners import BackwardInduction, Exchange, Myopic, Oracle, Rollout
from planners.lookahead import futures
from planners.lookahead.lattice import count_states, layer
from planners.lookahead.search import Search
from seqdesign_env import load_scenario
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.replay import state_of

EVEN = [(-1, 0.5), (1, 0.5)]
TRIAL = oracle.Trial()


@pytest.mark.parametrize("case", reference("lookahead"), ids=lambda case: len(case["t"]))
def test_backward_induction_matches_biasedcoin(case):
    past = {"z": case["z"]}, (np.array(case["t"]) + 1) // 2, case["y"]
    estimate = load_scenario(case["scenario"]).protocol.observe(*past)["estimate"]
    assert estimate == pytest.approx(case["estimate"], abs=1e-7)
    for horizon, expected in case["values_by_horizon"].items():
        planner = BackwardInduction(int(horizon), case["future"])
        assert decide(planner, case["scenario"], *past).values == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("settings", "refit", "due"),
    [
        ({}, False, None),
        ({}, True, [15, 16]),
        ({"delay": {"lag": 1}}, True, [14, 15]),
        ({"delay": {"lag": 3}}, True, [12, 13]),
        ({"delay": {"arrival_rate": 1, "follow_up": 2}}, True, None),
    ],
)
def test_backward_induction_sees_each_response_only_when_it_is_due(settings, refit, due):
    z, t, y = history(14)
    seen = 14 - settings.get("delay", {}).get("lag", 0)
    x, known = TRIAL.rows(z, t), np.where(np.arange(14) < seen, y, np.nan)
    expected = TRIAL.backward(x, y[:seen], z[-1], oracle.fit(x[:seen], y[:seen]), [EVEN] * 2, due)
    values = decide(BackwardInduction(2, refit=refit), paper(**settings), {"z": z}, t, known).values
    assert values == pytest.approx(expected, rel=1e-7)


def test_backward_induction_knows_its_batch_and_gets_its_responses_after_it():
    z, t, y = history(11)
    x, z = TRIAL.rows(z, t), [*z, 1]
    laws, beta = [[(1, 1.0)], EVEN], oracle.fit(x[:10], y[:10])
    expected = TRIAL.backward(x, y[:10], z[11], beta, laws, [10, 13])
    values = decide(BackwardInduction(2), paper(batch=3), {"z": z}, t, [*y[:10], np.nan]).values
    assert values == pytest.approx(expected, rel=1e-7)


def test_backward_induction_takes_quadrature_nodes_for_a_continuous_covariate():
    z, (_, t, y) = np.random.default_rng(0).normal(size=13), history(12)
    x, law = TRIAL.rows(z, t), [(ndtri((k + 0.5) / 3), 1 / 3) for k in range(3)]
    expected = TRIAL.backward(x, y, z[-1], oracle.fit(x, y), [law] * 2, [13, 14])
    scenario = paper(covariates={"z": CONTINUOUS})
    values = decide(BackwardInduction(2, nodes=3), scenario, {"z": z}, t, y).values
    assert values == pytest.approx(expected, rel=1e-7)


def test_backward_induction_with_three_arms_and_levels_is_cut_at_the_last_subject():
    levels, (_, t, y) = np.arange(13) % 3, history(12, arms=3)
    law = list(enumerate([0.2, 0.3, 0.5]))
    trial = oracle.Trial(lambda z, t: [1, z == 1, z == 2, t == 1, t == 2], np.trace, 3, law)
    site = SITE | {"probabilities": [0.2, 0.3, 0.5]}
    scenario = paper(
        subjects=15,
        covariates={"site": site},
        arms=list("pqr"),
        truth={},
        criterion="A",
        response=NORMAL,
    )
    expected = trial.backward(trial.rows(levels, t), y, levels[-1], None, [law] * 2)
    values = decide(
        BackwardInduction(2), scenario, {"site": np.take(list("abc"), levels)}, t, y
    ).values
    assert values == pytest.approx(expected, rel=1e-9)
    longer = decide(BackwardInduction(50), scenario, {"site": np.take(list("abc"), levels)}, t, y)
    assert np.array_equal(longer.values, values)


def test_equal_states_are_merged():
    _, steps = Search(5, refit=True).steps(paper().protocol, 20, 1)
    sizes = [len(layer(steps[:k]).nodes) for k in range(1, len(steps))]
    assert (
        sizes[-1] == 792 - 56
    )  # Multisets of 5 from 8 kinds, less those without the first stratum
    assert sum(sizes) <= count_states(steps)


@pytest.mark.parametrize("horizon", [30, 10**9])
def test_a_search_past_the_budget_is_refused_with_the_largest_horizon_that_fits(horizon):
    protocol = paper(subjects=100_000).protocol
    with pytest.raises(ValueError, match="largest horizon that fits") as refusal:
        BackwardInduction(horizon).bind(protocol)
    fits = int(re.search(r"fits is (\d+)", str(refusal.value))[1])
    assert fits >= 8
    BackwardInduction(fits).bind(protocol)
    with pytest.raises(ValueError, match=f"fits is {fits}"):
        BackwardInduction(fits + 1).bind(protocol)


@pytest.mark.parametrize("future", ["assumed", "empirical"])
@pytest.mark.parametrize(("law", "count"), [(BINARY, 12), (CONTINUOUS, 12), (CONTINUOUS, 1)])
def test_rollout_matches_the_oracle_on_the_same_draws(future, law, count):
    protocol = paper(subjects=25, initial=0, covariates={"z": law}).protocol
    z, t, y = history(count)
    z = z if law == BINARY else np.random.default_rng(0).normal(size=count + 1)
    state, streams = (
        state_of(protocol, protocol.observe({"z": z}, t, y)),
        Streams.of_replicates(0, 0, 1),
    )
    known = state.protocol, state.covariates, state.subject
    draws = futures.trajectories(*known, future, streams, slice(0, 5))[0, :, 1:, 0]
    x = TRIAL.rows(z, t)
    expected = np.mean([TRIAL.rollout(x, z[-1], oracle.fit(x, y), draw) for draw in draws], axis=0)
    assert Rollout(5, future).plan(state, streams).values[0] == pytest.approx(expected, rel=1e-7)
    assert np.isin(draws, z).all() == (law == BINARY or future == "empirical")


def test_rollout_converges_to_exhaustive_enumeration_near_the_end():
    z, t, y = history(96)
    x = TRIAL.rows(z, t)
    paths = list(itertools.product([-1, 1], repeat=3))
    chances = [
        np.prod(np.where(np.array(path) > 0, [0.98, 0.99, 1], [0.02, 0.01, 0])) for path in paths
    ]
    finals = np.array([TRIAL.rollout(x, z[-1], oracle.fit(x, y), path) for path in paths])
    expected = chances @ finals
    error = np.sqrt(chances @ (finals - expected) ** 2 / 200_000)
    values = decide(Rollout(200_000), "paper-dynamic", {"z": z}, t, y).values
    assert np.all(np.abs(values - expected) < 4 * error)


def test_exchange_allocates_a_batch_jointly():
    z, (_, t, y) = np.random.default_rng(2).normal(size=16), history(10)
    x = TRIAL.rows(z, t)
    expected = [
        TRIAL.best_design(z[11:], oracle.fit(x, y), [*x, TRIAL.row(z[10], arm)]) for arm in (0, 1)
    ]
    values = decide(Exchange(), paper(batch=6, covariates={"z": CONTINUOUS}), {"z": z}, t, y).values
    assert values == pytest.approx(expected, rel=1e-7)


def test_an_oracle_decides_at_the_coefficients_it_is_given():
    z, t, y = history(20)
    values = decide(
        Oracle(Myopic(), {"z": 2, "treatment": -1}), "paper-static", {"z": z}, t, y
    ).values
    assert values == pytest.approx(TRIAL.myopic(TRIAL.rows(z, t), z[-1], [0, 2, -1]))


def test_coins():
    z, t, y = history(20, arms=3)
    scenario = paper(arms=list("pqr"), truth={})
    greedy, soft, biased = (
        decide(Myopic(c), scenario, {"z": z}, t, y) for c in ("greedy", "paper", 0.7)
    )
    best = greedy.values == greedy.values.min()
    assert greedy.probabilities == pytest.approx(best * 1.0)
    assert soft.probabilities == pytest.approx(1 / soft.values / np.sum(1 / soft.values))
    assert biased.probabilities == pytest.approx(np.where(best, 0.7, 0.15))
    tied = decide(Myopic(), scenario.replace(response=NORMAL), {"z": [1] * 5}, [0, 1, 2, 0])
    assert tied.probabilities.tolist() == [0, 0.5, 0.5]
    with pytest.raises(ValueError, match="would favour a worse one"):
        Myopic(0.3).bind(scenario)
