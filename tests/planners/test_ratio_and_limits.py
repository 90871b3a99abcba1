"""What every rule does with the scenario's ratio, a far origin, and very large settings."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from helpers import BINARY, NORMAL, decide, paper

import planners
from planners import Caraee, MaximalProcedure, PermutedBlocks, SufficientBalance, Thompson, compare
from planners.core.catalogue import catalogue

WITH_RATIO = [kind for kind in catalogue().values() if "ratio" in kind.__dataclass_fields__]


@pytest.mark.parametrize("kind", WITH_RATIO)
def test_the_scenarios_ratio_is_the_default(kind):
    past = {"z": [1, -1, 1, 1]}, [1, 0, 1]
    planned, even = paper(ratio=[1, 2]), paper()
    by_default = decide(kind(), planned, *past).probabilities
    assert np.array_equal(by_default, decide(kind(ratio=[1, 2]), even, *past).probabilities)
    overruled = decide(kind(ratio=[1, 1]), planned, *past).probabilities
    assert np.array_equal(overruled, decide(kind(), even, *past).probabilities)


def test_the_other_rules_say_that_they_cannot_follow_it():
    others = set(catalogue().values()) - {*WITH_RATIO, planners.BalancedCoin, planners.Oracle}
    for kind in others:
        rule = kind(0.01) if kind is planners.OptimalCoin else kind()
        assert "planned ratio of 1:2" in rule.caveat(paper(ratio=[1, 2]).protocol)
        assert rule.caveat(paper().protocol) is None


@pytest.mark.parametrize("planner", [Thompson(), Caraee()])
@pytest.mark.parametrize("coding", ["signed", "indicator"])
def test_a_normal_responses_origin_changes_no_probability(planner, coding):
    scenario = paper(response=NORMAL | {"sigma": 2}, coding=coding, initial=0)
    z, arms, y = [1, 1, -1, 1, -1, -1], [0, 0, 0, 1, 1], np.array([0.3, -1, 2, 0.5, 1])
    for count in range(1, 6):
        near, far = (
            decide(planner, scenario, {"z": z[: count + 1]}, arms[:count], y[:count] + origin)
            for origin in (0, 20_000)
        )
        assert far.probabilities == pytest.approx(near.probabilities, abs=1e-5)


@pytest.mark.parametrize("planner", [PermutedBlocks([2, 200], True), SufficientBalance(strata="a")])
def test_memory_does_not_grow_with_the_strata_times_the_levels_or_the_block(planner):
    factor = {"type": "categorical", "levels": list(range(1000))}
    covariates = dict.fromkeys("abc", factor)
    protocol = paper(subjects=1000, covariates=covariates, terms=["treatment"], truth={}).protocol
    policy, obs = planner.bind(protocol), protocol.observe(dict.fromkeys("abc", (1, 1)), [0], [1])
    policy(obs)
    tracemalloc.start()
    policy(obs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000  # For one trial, of the thousand in a study's batch


def test_a_bound_that_cannot_bind_draws_from_all_the_balanced_sequences():
    decision = decide(MaximalProcedure(9000), paper(subjects=200), {"z": [1] * 31}, [0] * 30)
    assert decision.probabilities == pytest.approx([70 / 170, 100 / 170])


def test_a_wide_bound_in_a_stratum_leaves_the_ratio_as_it_is():
    decision = decide(MaximalProcedure(100, True, ratio=[1, 2]), paper(), {"z": [1]}, [])
    assert decision.probabilities == pytest.approx([1 / 3, 2 / 3], abs=0.002)


@pytest.mark.parametrize("kind", [kind for kind in catalogue().values() if kind != planners.Oracle])
def test_a_huge_whole_number_runs_or_is_refused_by_name(kind):
    scenario = paper(subjects=6, initial=2, response=NORMAL, covariates={"z": BINARY})
    needed = {"price": 0.01} if kind is planners.OptimalCoin else {}
    for field in dataclasses.fields(kind):
        if "int" in str(field.type):
            try:
                rule = kind(**needed, **{field.name: 10**30})
                outcome = compare(scenario, {"x": rule}, 2, bound=False).trials.guess_rate.min()
            except ValueError as error:
                outcome = str(error)
            assert field.name in outcome if isinstance(outcome, str) else outcome >= 0.5
