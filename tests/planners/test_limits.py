"""Trials with a limited supply, and trials that screen."""

import copy
import dataclasses
import functools
import itertools
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import BINARY, CONTINUOUS, ENV, SITE, ZOO, episode, log_bounds, planners_for, small
from scipy.optimize import LinearConstraint, minimize
from typer.testing import CliRunner

from planners import (
    Agent,
    BackwardInduction,
    Minimisation,
    Myopic,
    Planner,
    PlannerError,
    Random,
    Rationing,
    Rollout,
    compare,
    rerandomisation_test,
    sample_size,
)
from planners.cli import app
from planners.studies.frontier import _sweep
from planners.studies.notes import about_scenario
from seqdesign_env import exchange, load_scenario
from seqdesign_env.common.streams import Streams
from seqdesign_env.model.design import bound
from seqdesign_env.trial.draws import draw_trials

THREE = ["a", "b", "c"]


def scarce(covariates=None, **settings):
    """A normal response, and an effect that may depend on every covariate."""
    covariates = {"z": CONTINUOUS} if covariates is None else covariates
    terms = [*covariates, "treatment", *(f"{name}:treatment" for name in covariates)]
    return {"covariates": covariates, "terms": terms, "response": "normal"} | settings


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"supply": {"control": 9, "treated": 4}},
            r"9 \+ 4 = 13 subjects, but the trial has 16.*3",
        ),
        ({"supply": {"treatd": 4}}, "Did you mean 'treated'"),
        ({"supply": {"treated": 0}}, "supply.treated is 0"),
        ({"supply": 4}, "name each limited arm"),
        ({"screened": 10}, "screened is 10, which is 6 too few to fill the 16 places"),
        ({"screened": 20, "batch": 2}, "screened does not go with batch"),
        ({"screened": 20, "arms": ["Declined", "b"]}, "rename that arm"),
        ({"screened": 20, "truth": {"selection_bias": 1}}, "truth.selection_bias"),
        (ZOO["arrivals"] | {"screened": 20}, "delay.arrival_rate"),
        (ZOO["survival"] | {"screened": 20}, "follow_up that changes"),
        (ZOO["calendar"] | {"screened": 20}, r"\[calendar\]"),
        (ZOO["shuffled"] | {"screened": 41}, "screened is 41, but the cohort has 40 rows"),
    ],
)
def test_an_impossible_limit_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(small() | settings)


def test_what_cannot_follow_a_limit_says_so():
    with pytest.raises(ValueError, match="does not go with screened"):
        Rollout(future="empirical").bind(ZOO["screened"])
    with pytest.raises(ValueError, match="under supply or screened"):
        sample_size(ZOO["supply"], {"random": Random()})
    with pytest.raises(ValueError, match="does not follow the scenario's supply"):
        exchange(load_scenario(small(supply={"treated": 1})).protocol, {"z": [1, 1, -1, -1]})


@pytest.mark.parametrize("action", ["arm", "coin", "subset", "probabilities"])
def test_no_action_passes_a_limit_and_info_says_which_were_replaced(action):
    settings = scarce(subjects=12, screened=18, arms=THREE, supply={"b": 2, "c": 3}, initial=4)
    env = gym.make(ENV, scenario=settings, action=action).unwrapped
    check_env(env, skip_render_check=True)
    env.action_space.seed(0)
    weighs, replaced = action == "probabilities", 0
    for seed in range(20):
        (obs, info), ended = env.reset(seed=seed), False
        while not ended:
            mask = info["action_mask"]
            assert mask.tolist() == env.action_masks().tolist()
            assert mask[-1] == (obs["declined"] < 6)
            assert mask[1] == (np.sum(obs["treatments"] == 1) < 2)
            chosen, before = env.action_space.sample(), obs
            index = chosen.argmax() if weighs else chosen
            obs, _, ended, _, info = env.step(np.eye(4)[index] if weighs else chosen)
            assert obs in env.observation_space
            assert info["action_replaced"] == (not mask[index])
            if mask[index]:
                assert obs["declined"] - before["declined"] == (index == len(mask) - 1)
            replaced += info["action_replaced"]
        assert np.all(np.bincount(obs["treatments"], minlength=3) <= [12, 2, 3])
        assert info["subjects"] == 12
    assert replaced > 10


def test_an_action_that_is_not_allowed_becomes_a_fair_toss_among_the_others():
    envs = gym.make_vec(
        ENV, 3000, scenario=scarce(subjects=4, screened=6, arms=THREE), supply={"a": 1}
    )
    envs.reset(seed=0)
    envs.step(np.zeros(3000, int))
    obs, *_, info = envs.step(np.zeros(3000, int))
    assert info["action_replaced"].all()
    assert np.bincount(obs["treatments"][:, 1] + 1) / 3000 == pytest.approx(
        [1 / 3, 0, 1 / 3, 1 / 3], abs=0.03
    )


def test_a_declined_person_leaves_no_trace_and_the_next_one_comes():
    settings = small(initial=0, covariates={"z": CONTINUOUS}, screened=40)
    people = draw_trials(load_scenario(settings), Streams.of_replicates(3, 0, 1)).covariates[0]
    env = gym.make(ENV, scenario=settings)
    env.reset(seed=3)
    for action in [2, 0, 2, 2, 1, 2]:
        obs = env.step(action)[0]
    assert obs["covariates"][:4, 0].tolist() == [*people[[1, 4, 6], 0], 0]
    assert obs["screened"][:8, 0].tolist() == [*people[:7, 0], 0]
    assert obs["people"][:4].tolist() == [1, 4, 6, -1]
    assert (obs["status"][:4].tolist(), obs["declined"]) == ([3, 3, 1, 0], 4)
    labels = ["declined", "control", "declined", "declined", "treated", "declined"]
    responses = np.where(
        np.array(labels) == "declined", np.nan, obs["responses"][[0, 0, 0, 0, 1, 1]]
    )
    rebuilt = env.unwrapped.protocol.observe({"z": people[:7, 0]}, labels, responses)
    assert all(rebuilt[key] == pytest.approx(obs[key]) for key in obs)
    for twin in copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env.unwrapped.fork(0):
        assert all(twin.unwrapped.history()[key] == pytest.approx(obs[key]) for key in obs)
        assert twin.step(2)[0]["declined"] == 5


def test_a_history_that_passes_a_limit_is_refused():
    protocol = load_scenario(small(supply={"treated": 1}, screened=17)).protocol
    for arms, message in ([1, 0, 1], "person 3 is the first.*supply"), ([2, 2, 0], "screened"):
        with pytest.raises(ValueError, match=message):
            protocol.observe({"z": [1] * 4}, arms, [np.nan] * 3)
    with pytest.raises(ValueError, match="person 2 was declined but has a response"):
        protocol.observe({"z": [1] * 3}, [0, 2], [1, 1])


@pytest.mark.parametrize("name", ["supply", "both limits"])
def test_every_planner_keeps_within_the_limits_and_only_those_that_plan_decline(name):
    trials = compare(ZOO[name], planners_for(ZOO[name]), 4, bound=False, curves=0).trials
    assert (trials.arm_1 <= max(ZOO[name]["supply"].values())).all()
    if name == "both limits":
        declining = trials.query("screened > subjects").planner.unique()
        assert set(declining) == {"backward", "rollout", "rationing"}


def test_myopic_takes_the_best_arm_that_is_left():
    protocol = load_scenario(scarce({}, subjects=9, arms=THREE, supply={"c": 1})).protocol
    obs = protocol.observe({}, [0, 0, 0, 1, 1, 2], np.zeros(6))
    assert Myopic().bind(protocol).decide(obs).probabilities.tolist() == [0, 1, 0]
    assert Random().bind(protocol).decide(obs).probabilities.tolist() == [0.5, 0.5, 0]


@dataclasses.dataclass(frozen=True)
class Picky(Planner):
    """Declines those near the mean, and leaves the arms of the others to minimisation."""

    def plan(self, state, streams):
        chances = Minimisation(0.9).consult(state, streams)
        near = np.abs(state.covariates[:, state.subject, 0]) < 0.7
        return np.where((near & state.action_mask[:, 2])[:, None], [0, 0, 1], chances)


def test_a_planner_that_declines_gets_the_same_trial_in_a_study_and_in_the_environment():
    settings = scarce(subjects=14, screened=30, truth={"coefficients": {"z:z": 1}})
    trials = compare(settings, {"picky": Picky()}, 9, seed=4).trials
    for reward in "loss", "extra_subjects":
        steps = episode(settings, Picky(), 4, action="probabilities", reward=reward, dense=True)
        assert -sum(step[1] for step in steps) == pytest.approx(trials[reward][0])
    assert trials.screened[0] == len(steps) - 1 > 14
    assert 0.6 < trials.guess_rate.mean() < 0.9  # Among the enrolled, it is minimisation's.
    with pytest.raises(PlannerError, match="cannot keep its memory"):
        compare(settings, {"x": type("Keeps", (Picky,), {"remembers": True})()}, 9)


def test_a_function_is_played_and_priced_as_in_the_environment():
    settings = scarce(subjects=12, screened=20, supply={"treated": 3})

    def rule(obs):
        return [3, 1, 2][int(abs(obs[2]) * 7) % 3]

    env = gym.make(
        ENV, scenario=settings, observation="summary", action="coin", reward="loss", guess_price=1
    )
    trial = compare(env, {"rule": rule}, 1, seed=2).trials.iloc[0]
    (obs, _), ended, cost = env.reset(seed=2), False, 0.0
    while not ended:
        obs, reward, ended, _, _ = env.step(rule(obs))
        cost -= reward
    assert cost == pytest.approx(trial.loss + 12 * (trial.guess_rate - 0.5))


def test_a_model_that_takes_masks_is_given_them():
    class Last:
        def predict(self, obs, deterministic, action_masks=None):
            return np.flatnonzero(action_masks)[-1]

    trials = compare(small(supply={"treated": 5}, screened=20), {"last": Last()}, 3).trials
    assert (trials.screened.tolist(), trials.arm_1.tolist()) == ([20] * 3, [5] * 3)
    with pytest.warns(UserWarning, match="masks of your own"):
        compare(small(), {"last": Last()}, 1)
    own = Agent(Last(), mask=lambda obs: [True, False])
    assert compare(small(initial=0), {"last": own}, 2).trials.arm_1.tolist() == [0, 0]


def log_psi(protocol, rows, weights):
    ridge, contrasts = protocol.problem.criterion.ridge, protocol.problem.criterion.vectors
    covariance = np.linalg.inv(rows.T * weights @ rows + ridge)
    return np.linalg.slogdet(contrasts @ covariance @ contrasts.T)[1]


@pytest.mark.parametrize(
    "settings",
    [
        scarce(subjects=34, supply={"treated": 7}),
        scarce(subjects=12, screened=36),
        scarce(subjects=14, screened=34, supply={"control": 4}, response="logistic")
        | {"truth": {"coefficients": {"intercept": -1, "z": 1.5, "treatment": 0.5}}},
        scarce(subjects=12, screened=16, arms=THREE, supply={"a": 6, "b": 2, "c": 4}),
    ],
)
def test_the_bound_is_what_a_general_optimiser_finds(settings, monkeypatch):
    scenario = load_scenario(settings)
    protocol, draws = scenario.protocol, draw_trials(scenario, Streams.of_replicates(0, 0, 1))
    people, arms = protocol.people, len(protocol.arms)
    rows = protocol.problem.rows(protocol.problem.features(draws.covariates[0])).reshape(
        people * arms, -1
    )
    weights = protocol.family.weights(rows @ draws.coefficients[0])
    supply = [settings.get("supply", {}).get(arm, people) for arm in protocol.arms]
    limits = [
        LinearConstraint(np.kron(np.eye(people), np.ones(arms)), ub=1),
        LinearConstraint(np.tile(np.eye(arms), people), ub=supply),
        LinearConstraint(np.ones(people * arms), ub=protocol.subjects),
    ]
    best = minimize(
        lambda shares: log_psi(protocol, rows, shares * weights),
        np.full(len(rows), 0.1),
        bounds=[(0, 1)] * len(rows),
        constraints=limits,
        options={"ftol": 1e-11, "maxiter": 500},
    ).fun
    assert best - 2e-5 < log_bounds(scenario, 1).item() < best + 1e-8
    monkeypatch.setattr(bound, "_FEW_CONTRASTS", 0)  # The method for every other criterion
    assert best - 1e-4 < log_bounds(scenario, 1).item() < best + 1e-8


def test_the_bound_for_a_difference_of_means_is_the_textbook_variance():
    settings = scarce({}, subjects=50, screened=70, supply={"treated": 10}, coding="indicator")
    assert np.exp(log_bounds(settings, 1)) == pytest.approx(1 / 10 + 1 / 40, rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"supply": {"treated": 3}},
        {"screened": 10},
        {"screened": 9, "supply": {"control": 3}, "response": "logistic"},
        {"screened": 9, "covariates": {"z": BINARY | {"probability": {"first": 0.9, "last": 0.1}}}},
    ],
)
def test_backward_induction_to_the_end_equals_brute_force(settings):
    lopsided = {"z": BINARY | {"probability": 0.3}}
    protocol = load_scenario(scarce(lopsided, subjects=7) | settings).protocol
    supply = [settings.get("supply", {}).get(arm, 7) for arm in protocol.arms]
    chances = protocol.law.support(np.arange(protocol.people), 2).probabilities
    logistic = protocol.family.weights_vary

    @functools.cache
    def estimate(subjects):
        z, arms, y = zip(*subjects, strict=True)
        plain = load_scenario(scarce(lopsided, subjects=7, response="logistic")).protocol
        return plain.observe({"z": z}, arms, y)["estimate"]

    def value(subjects, z, arm, person):
        beta = estimate(subjects) if logistic else np.zeros(4)
        everybody = np.array([*subjects, (z, arm, 0)])
        covariates, arms = everybody[:, :1] * 1.0, everybody[:, 1]
        eta = protocol.model.rows_taken(covariates, arms) @ beta
        if len(everybody) == 7:
            rows = protocol.regression.centred_rows(covariates, arms)
            return np.exp(log_psi(protocol, rows, protocol.family.weights(eta)))
        one = protocol.family.mean(eta[-1]) if logistic else 0
        outcomes = [(0, 1 - one), (1, one)][: 1 + logistic]
        return sum(
            p * ahead(tuple(sorted([*subjects, (z, arm, y)])), person + 1) for y, p in outcomes
        )

    def options(subjects, z, person):
        room = [sum(x[1] == arm for x in subjects) < supply[arm] for arm in range(2)]
        values = [value(subjects, z, arm, person) if room[arm] else np.inf for arm in range(2)]
        spare = protocol.people - person > 7 - len(subjects)
        return values + [ahead(subjects, person + 1) if spare else np.inf] * protocol.screens

    @functools.cache
    def ahead(subjects, person):
        return chances[person] @ [min(options(subjects, z, person)) for z in (-1, 1)]

    past = (-1, 0, 0), (-1, 1, 1), (1, 0, 1), (1, 1, 0)
    z, arms, y = zip(*past, strict=True)
    for arriving in -1, 1:
        obs = protocol.observe({"z": [*z, arriving]}, arms, y)
        values = BackwardInduction(9).bind(protocol).decide(obs).values
        assert values == pytest.approx(options(past, arriving, 4), rel=1e-6)


def test_rollout_of_a_known_future_gives_each_options_final_criterion():
    same = {"z": BINARY | {"probability": 1.0}}  # Everybody to come has z = 1.
    settings = {"covariates": same, "response": "normal", "supply": {"treated": 2}}
    protocol = load_scenario(settings | {"subjects": 6, "screened": 8}).protocol
    obs = protocol.observe({"z": [1, -1, 1, -1]}, [0, 0, 1], [0, 0, 0])
    ends = [([-1, 1, 1], [0, 1, 0]), ([-1, 1, 1], [1, 0, 0]), ([1, 1, 1], [1, 0, 0])]
    rows = (
        protocol.regression.centred_rows(
            np.array([1.0, -1, 1, *z])[:, None], np.array([0, 0, 1, *t])
        )
        for z, t in ends
    )
    expected = np.exp([log_psi(protocol, x, np.ones(6)) for x in rows])
    assert Rollout(2).bind(protocol).decide(obs).values == pytest.approx(expected)


@pytest.mark.parametrize(
    ("settings", "least"),
    [
        (scarce(subjects=60, arms=THREE, supply={"b": 8, "c": 14}), 0.975),
        (
            scarce({"site": SITE | {"probabilities": [0.7, 0.2, 0.1]}}, subjects=36, screened=130),
            0.97,
        ),
        (
            scarce(
                {"z": CONTINUOUS, "s": BINARY}, subjects=40, screened=100, supply={"treated": 12}
            ),
            0.955,
        ),
    ],
)
def test_rationing_is_near_the_bound_away_from_the_tasks(settings, least):
    efficiency = (
        compare(settings, {"r": Rationing(), "m": Myopic()}, 24, curves=0).summary().efficiency
    )
    assert efficiency["r"] > least > efficiency["m"] + 0.05


def test_rationing_does_not_depend_on_units_or_coding():
    plain = scarce(subjects=20, screened=50, supply={"treated": 7})
    days = {"z": CONTINUOUS | {"parameters": {"loc": 2e4, "scale": 3e3}}}
    other = plain | {
        "covariates": days,
        "coding": "indicator",
        "response": {"family": "normal", "sigma": 40},
    }
    first, second = (compare(x, {"r": Rationing()}, 8, curves=0).trials for x in (plain, other))
    assert first.screened.tolist() == second.screened.tolist()
    assert first.efficiency.to_numpy() == pytest.approx(second.efficiency, abs=1e-5)


def test_the_curves_follow_the_people_who_enrolled():
    study = compare("Screening-v0", {"rationing": Rationing(4), "rollout": Rollout(1)}, 2)
    ends = study.efficiency_curves().query("subjects == 60")
    assert ends.psi.to_numpy() == pytest.approx(study.trials.psi)
    assert ends.efficiency.to_numpy() == pytest.approx(study.trials.efficiency)


def test_rerandomisation_keeps_within_the_supply():
    trial, y = scarce({}, subjects=5, supply={"treated": 1}), [0.0, 0.1, 0.2, 0.3, 9.0]
    test = rerandomisation_test(trial, Random(), {}, [0, 0, 0, 0, 1], y, 4000)
    assert test.p_value == pytest.approx(0.5**5, abs=0.008)  # A coin gives the last the one dose.
    screened = rerandomisation_test(
        trial | {"screened": 8}, Random(), {}, [0, 2, 0, 0, 0, 1], np.insert(y, 1, np.nan), 4000
    )
    assert screened.p_value == pytest.approx(0.5**5, abs=0.008)


def test_a_bound_policy_declines_by_the_last_action_in_a_vector():
    for action, seed in zip(["arm", "coin", "subset", "probabilities"], itertools.count()):
        settings = scarce(subjects=10, screened=30, arms=THREE, supply={"c": 2})
        envs = gym.make_vec(ENV, 5, scenario=settings, action=action, observation="summary")
        policy, (obs, _) = Rationing(4).bind(envs, seed), envs.reset(seed=seed)
        for _ in range(12):
            obs, *_, info = envs.step(policy(obs))
            assert not info["action_replaced"].any()
        assert envs.unwrapped.history()["declined"].sum() > 20


@pytest.mark.filterwarnings("ignore:.*could not have given")
def test_allocate_follows_the_limits(tmp_path):
    (tmp_path / "trial.toml").write_text(
        'subjects = 5\nscreened = 17\nresponse = "normal"\nsupply = { treated = 2 }\n'
        'terms = ["z", "treatment", "z:treatment"]\n[covariates.z]\ntype = "continuous"\n'
    )

    def allocate(rule, *rows):
        (tmp_path / "people.csv").write_text("\n".join(["z,treatment,response", *rows]))
        words = ["allocate", *(str(tmp_path / x) for x in ("trial.toml", "people.csv"))]
        result = CliRunner().invoke(app, [*words, "-p", rule, "--json"], catch_exceptions=False)
        return json.loads(result.stdout)

    so_far = "0.1,Declined,", "2,treated,1.5", "-2,treated,0", "-2,control,"
    assert allocate("random", *so_far, "0,,")["probabilities"] == [1, 0, 0]
    answer = allocate("rationing", *so_far, "-0.5,,")
    assert (answer["arm"], answer["pending"]) == ("declined", 1)
    assert allocate("rationing", *so_far, *["0,declined,"] * 11, "-0.5,,")["arm"] == "control"


def test_rationing_spreads_a_scarce_arm_over_people_who_are_alike():
    trial = {"subjects": 100, "response": "normal", "supply": {"treated": 20}}
    env = gym.make(ENV, scenario=trial).unwrapped
    policy, (obs, _) = Rationing().bind(env), env.reset(seed=0)
    for _ in range(100):
        obs, *_ = env.step(policy(obs))
    by_quarter = env.history()["treatments"].reshape(4, 25).sum(axis=1)
    assert by_quarter.sum() == 20
    assert np.abs(by_quarter - 5).max() <= 1


def test_a_trial_that_ends_early_is_judged_by_the_ratio_that_its_supply_allowed():
    trial = {"subjects": 100, "response": "normal", "supply": {"treated": 20}, "shortfall": 0.8}
    trials = compare(trial, {"myopic": Myopic()}, 12, workers=1, bound=False).trials
    assert trials.subjects.min() < 40 < trials.subjects.max()
    assert trials.extra_subjects.abs().max() < 0.05  # An odd size cannot be split exactly.


def test_the_usual_comparisons_of_a_scarce_trial_include_rationing(tmp_path):
    path = tmp_path / "trial.toml"
    path.write_text('subjects = 8\nresponse = "normal"\nsupply.treated = 2\n')
    result = CliRunner().invoke(app, ["compare", str(path), "-n", "2", "--workers", "1"])
    assert "rationing" in result.stdout
    assert _sweep(load_scenario(path).protocol)["rationing"] == Rationing()


@pytest.mark.parametrize("dropout", [0, 0.3])
def test_a_study_says_when_the_bound_knows_who_drops_out(dropout):
    trial = load_scenario(scarce(subjects=20, supply={"treated": 5}, dropout=dropout))
    assert ("who will drop out" in " ".join(about_scenario(trial))) == bool(dropout)
