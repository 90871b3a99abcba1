"""Properties that hold for every planner on every kind of scenario."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import PLANNERS, ZOO, episode, log_bounds, paper, planners_for, slow_if, small

from planners import Minimisation, Myopic, Oracle, Planner, SufficientBalance, compare
from planners.core.catalogue import catalogue, parse_planner, planner_text
from seqdesign_env import load_scenario
from seqdesign_env.trial.replay import state_of

QUICK = "binary", "normal", "count", "survival", "three arms", "doses", "batches", "both limits"


@pytest.mark.parametrize("name", slow_if(lambda name: name not in QUICK, ZOO))
def test_results_are_finite_and_do_not_depend_on_the_batch(name):
    rules = planners_for(ZOO[name])
    many, one = (compare(ZOO[name], rules, count, seed=5).trials for count in (11, 1))
    measures = many[["psi", "efficiency", "loss", "guess_rate", "estimate"]]
    assert np.isfinite(measures.to_numpy()).all()
    by_arm = name in ("wrong model", "unequal variances")  # An arm with one response has no error.
    assert np.isfinite(many.standard_error).mean() >= (0.9 if by_arm else 1)
    for _, trials in many.groupby("planner"):
        assert np.all(log_bounds(ZOO[name], 11, 5, trials.subjects) <= trials.log_psi + 1e-9)
    pd.testing.assert_frame_equal(
        many.query("replicate == 0").reset_index(drop=True), one, check_exact=True
    )


@dataclasses.dataclass(frozen=True)
class Rechecked(Planner):
    """Plans twice: from the simulator's state, and from the observation alone."""

    planner: Planner

    def plan(self, state, streams):
        plan = self.planner.plan(state, streams)
        rebuilt = state_of(state.protocol, state.history())
        assert self.planner.plan(rebuilt, streams).values == pytest.approx(
            plan.values, rel=1e-5, abs=1e-7
        )
        return plan


@pytest.mark.parametrize(
    "name", ["three arms", "lag and dropout", "batches", "looks", "refit schedule"]
)
def test_a_decision_depends_on_the_observation_alone(name):
    study = compare(ZOO[name], {key: Rechecked(rule) for key, rule in PLANNERS.items()}, 3)
    assert len(study.trials) == 3 * len(PLANNERS)


@pytest.mark.parametrize("name", PLANNERS)
def test_no_planner_can_tell_the_truth_before_it_shows_in_responses(name):
    truths = {"z": 2, "treatment": -1}, {"intercept": -2}
    scenarios = [small(delay={"lag": 16}, truth={"coefficients": truth}) for truth in truths]
    first, second = (episode(scenario, PLANNERS[name])[-1][0] for scenario in scenarios)
    assert np.array_equal(first["treatments"], second["treatments"])
    assert not np.array_equal(first["responses"], second["responses"])


def test_a_protocol_holds_neither_the_truth_nor_the_order_of_a_cohort():
    scenario = load_scenario(ZOO["replayed"])
    backwards = {key: values[::-1] for key, values in scenario.to_dict()["cohort"]["data"].items()}
    other = scenario.replace(truth={}, cohort={"data": backwards, "order": "replay"})
    assert other.protocol == scenario.protocol
    assert np.array_equal(other.protocol.law.rows, scenario.protocol.law.rows)
    stored = pickle.dumps(paper(truth={"coefficients": {"z": 0.123}}).protocol)
    assert np.array(0.123, ">f8").tobytes() not in stored
    assert np.array(0.123, "<f8").tobytes() not in stored


def test_settings_are_frozen_hashable_picklable_and_have_a_text():
    odd = Minimisation(
        weights={"a b": 2, "True": 1}, cuts={"âge": [1e-3, -2]}, factors=["true", "x"]
    )
    rules = [*PLANNERS.values(), odd, SufficientBalance(), Oracle(Myopic(0.9), {"z": 1})]
    assert {type(rule) for rule in rules} == set(catalogue().values())
    for rule in rules:
        assert {rule} == {pickle.loads(pickle.dumps(rule)), parse_planner(planner_text(rule))}
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(rule, (*vars(rule), "label")[0], 1)


def test_a_policy_draws_by_its_probabilities_and_its_seed():
    protocol = paper().protocol
    obs = protocol.observe({"z": [1, 1]}, [0], [1])
    first, second = (Myopic(0.8).bind(protocol, 7) for _ in range(2))
    actions = [first(obs) for _ in range(400)]
    assert actions == [second(obs) for _ in range(400)]
    assert np.mean(actions) == pytest.approx(0.8, abs=0.07)


def test_predict_takes_a_batch_of_trials_at_different_subjects():
    observations = [obs for obs, _, _ in episode("logistic-5")[::30]]
    policy = Myopic().bind(load_scenario("logistic-5"))
    batch = {key: np.stack([obs[key] for obs in observations]) for key in observations[0]}
    assert policy.predict(batch)[0].tolist() == [*map(policy, observations[:-1]), 0]
    assert policy.predict(observations[1])[0].shape == ()
    with pytest.raises(ValueError, match="the trial is over"):
        policy(observations[-1])
    with pytest.raises(ValueError, match="needs the history observation"):
        policy(np.zeros(16))
    with pytest.raises(ValueError, match="has shape"):
        Myopic().bind(paper())(observations[0])
