"""Trials that a planner imagines."""

import copy
import dataclasses
import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import BINARY, CONTINUOUS, ENV, GAMMA, PLANNERS, ZOO, planners_for, small
from scipy import stats
from scipy.special import expit, softmax
from scipy.stats import ks_2samp

from planners import (
    BackwardInduction,
    Minimisation,
    Myopic,
    Planner,
    Random,
    Rationing,
    Rollout,
    compare,
)
from planners.core.catalogue import parse_planner, planner_text
from seqdesign_env import TASKS, load_scenario
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.belief import believed
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.replay import state_of
from seqdesign_env.trial.simulator import Simulator

LAW = {
    "coefficients": {"intercept": -1},
    "spread": {"intercept": 2, "z": 2, "treatment": 1.5, "z:z": 0.4},
}
FAMILIES = {
    "probit": {"response": "probit"},
    "gamma": {"response": GAMMA},
    "unequal variances": {"response": {"family": "normal", "sigma": [0.5, 3]}},
    "normal": {"response": {"family": "normal", "sigma": 3}, "dropout": 0.2},
    "logistic": {"delay": {"lag": 2}},
    "count": {"response": {"family": "count", "dispersion": 0.5}},
    "survival": {"response": {"family": "survival", "shape": 1.5, "follow_up": 1}},
    "calendar": {"response": "survival", "calendar": {"accrual": 2, "closes": 3}},
}


def believing(settings, subjects=60):
    """A scenario whose truth is drawn from its belief."""
    return {
        "subjects": subjects,
        "covariates": {"z": CONTINUOUS},
        "truth": LAW,
        "belief": LAW,
    } | settings


def played(scenario, trials, steps, seed=0):
    """A simulator after so many steps of a fair coin among the allowed options."""
    scenario, random = load_scenario(scenario), np.random.default_rng(seed)
    simulator = Simulator(
        scenario.protocol, draw_trials(scenario, Streams.of_replicates(seed, 0, trials))
    )
    for _ in range(steps):
        chances = random.random((trials, len(scenario.protocol.options)))
        simulator.step((chances * simulator.state.action_mask).argmax(axis=1))
    return simulator


def assert_same(one, other):
    assert one.keys() == other.keys()
    assert all(np.array_equal(one[key], other[key]) for key in one)


@pytest.mark.parametrize("name", ZOO)
def test_copies_have_the_real_past_and_futures_of_their_own_in_every_kind_of_trial(name):
    real = played(ZOO[name], 3, 3).state
    before = real.history()
    imagined = real.imagine(0, copies=4)
    assert_same(imagined.state.history(), {k: np.repeat(x, 4, axis=0) for k, x in before.items()})
    assert len(np.unique(imagined.coefficients, axis=0)) == 12
    imagined.finish(Minimisation() if real.protocol.covariates else Random())
    assert imagined.ended.all()
    assert_same(real.history(), before)
    past = np.repeat(before["treatments"], 4, axis=0)
    assert np.array_equal(np.where(past >= 0, imagined.state.history()["treatments"], -1), past)
    for reward in "psi", "log", "efficiency", "loss", "extra_subjects":
        assert np.isfinite(imagined.value(reward)).all()
    alone = real[1:2].imagine(
        Streams.draw(np.random.default_rng(np.random.SeedSequence(0)), 3)[1:2], 4
    )
    alone.finish(Minimisation() if real.protocol.covariates else Random())
    assert alone.value("psi").tolist() == imagined.value("psi")[4:8].tolist()


@pytest.mark.parametrize("belief", [None, LAW])
def test_the_same_history_is_imagined_alike_whatever_the_truth(belief):
    histories = []
    for truth in {"coefficients": {"z": 2, "z:z": 1}, "trend": 3}, {"covariates": {}}:
        settings = small(
            covariates={"z": CONTINUOUS}, delay={"lag": 16}, truth=truth, belief=belief
        )
        env = gym.make(ENV, scenario=settings, reward="loss", dense=True).unwrapped
        env.reset(seed=0)
        for k in range(5):
            env.step(k % 2)
        imagined, fork = env.trial_state().imagine(1, 3), env.fork(1, truth="imagined")
        imagined.finish(Myopic())
        rewards = [fork.step(k % 2)[1] for k in range(3)]
        again = fork.fork(2)  # It keeps the imagined truth.
        rewards += [again.step(k % 2)[1] for k in range(4)]
        histories.append(
            imagined.state.history() | {"rewards": rewards, "y": again.history()["responses"]}
        )
    assert_same(*histories)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("steps", [5, 55])
def test_intervals_cover_a_truth_that_is_drawn_from_the_belief(family, steps):
    real = played(believing(FAMILIES[family]), 1200, steps)
    assert coverage(real) == pytest.approx([0.9] * 4, abs=0.04)


def coverage(real, copies=39):
    """How often the truth is among the middle 90% of its own draws and itself."""
    draws = believed(real.state, Streams.of_replicates(1, 0, len(real) * copies))
    below = np.sum(draws < real.draws.truth[:, None], axis=1)
    return np.mean((below >= 2) & (below <= copies - 2), axis=0)


def test_intervals_cover_under_a_prior_so_wide_that_most_trials_have_all_events_or_none():
    wide = {"spread": {"intercept": 10, "z": 2.5, "treatment": 2.5}}
    real = played(believing({"truth": wide, "belief": wide}), 800, 30)
    assert coverage(real) == pytest.approx([0.9] * 3, abs=0.04)


@pytest.mark.parametrize("events", [0, 2])
@pytest.mark.parametrize(
    ("response", "log_chance"),
    [
        ("logistic", lambda y, eta: stats.bernoulli.logpmf(y, expit(eta))),
        ("count", lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
        (
            {"family": "count", "dispersion": 4},
            lambda y, eta: stats.nbinom.logpmf(y, 1 / 4, expit(-eta - np.log(4))),
        ),
        (
            {"family": "survival", "shape": 2, "follow_up": 3},
            lambda y, eta: np.where(y, eta - np.exp(eta), -9 * np.exp(eta)),  # At times 1 and 3
        ),
    ],
)
def test_after_few_events_the_draws_follow_the_exact_posterior(response, log_chance, events):
    belief = {"spread": {"intercept": 10, "treatment": 2.5}}
    protocol = load_scenario({"subjects": 31, "response": response, "belief": belief}).protocol
    arms, y = np.arange(30) % 2, np.zeros(30)
    y[: 2 * events : 2] = 1  # All in the control arm
    timed = {"events": y} if "follow_up" in response else {}
    state = state_of(protocol, protocol.observe({}, arms, 3 - 2 * y if timed else y, **timed))
    streams = Streams.of_replicates(0, 0, 1500)
    many, singles = state.imagine(0, 1500), state[np.zeros(1500, int)].imagine(streams)

    edges = np.linspace(-45, 5, 201), np.linspace(-12.5, 12.5, 101)
    a, b = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in edges), indexing="ij")
    log = (15 - events) * log_chance(0, a - b) + 15 * log_chance(0, a + b)
    log += events * log_chance(1, a - b) if events else 0
    exact = softmax(log - (a / 10) ** 2 / 2 - (b / 2.5) ** 2 / 2)
    for imagined in many, singles:
        for k, draws in enumerate(imagined.coefficients.T):
            shares = np.interp(draws, edges[k], np.r_[0, exact.sum(axis=1 - k).cumsum()])
            assert stats.kstest(shares, "uniform").statistic < 0.06
        assert imagined.coefficients[:, 0].max() < 1


@pytest.mark.parametrize("location", [0, 2000])
def test_with_no_belief_no_copy_has_a_risk_that_the_data_rule_out(location):
    year = CONTINUOUS | {"parameters": {"loc": location, "scale": 5}}
    truth = {"coefficients": {"intercept": -20}}
    real = played({"subjects": 100, "covariates": {"year": year}, "truth": truth}, 1, 60)
    eta = real.state.imagine(0, 1000).coefficients @ [1, location, 0]
    assert eta.max() < -2
    assert eta.mean() == pytest.approx(-11.1, abs=0.7)  # N(0, 10²), cut off near −4.9


def test_a_normal_posterior_is_the_textbook_one_in_any_units():
    belief = {"coefficients": {"intercept": 100, "age": 0.5}, "spread": {"treatment": 4}}
    age = CONTINUOUS | {"parameters": {"loc": 60, "scale": 10}}
    settings = {"covariates": {"age": age}, "response": {"family": "normal", "sigma": 6}}
    protocol = load_scenario(
        settings | {"subjects": 5, "coding": "indicator", "belief": belief}
    ).protocol
    obs = protocol.observe({"age": [50, 70, 60, 55]}, [1, 1, 0], [125 + 3, 135 + 9, 0])
    draws = state_of(protocol, obs).imagine(0, 20_000).coefficients
    precision = 1 / 4**2 + 2 / 6**2
    assert draws.mean(axis=0) == pytest.approx([100, 0.5, (3 + 9) / 6**2 / precision], abs=0.06)
    assert draws.std(axis=0) == pytest.approx([0, 0, precision**-0.5], abs=0.05)


@pytest.mark.parametrize(
    "settings",
    [
        {"delay": {"arrival_rate": 2, "follow_up": 4}, "dropout": 0.2, "shortfall": 0.5},
        {"stopping": {"looks": [0.25, 0.6], "efficacy": "pocock"}, "batch": 3},
        {"screened": 70, "supply": {"treated": 15}},
        {
            "response": "survival",
            "calendar": {"accrual": 2, "events": 22, "dropout": {"share": 0.4, "by": 1}},
            "stopping": {"looks": [0.2, 0.6], "efficacy": "pocock"},
        },
    ],
)
def test_imagined_trials_go_on_as_real_ones_do_if_the_truth_is_known(settings):
    known = {"coefficients": {"z": 1, "treatment": 0.5}}
    real = played(believing(settings, 40) | {"truth": known, "belief": known}, 1500, 18)
    real = real[~real.ended]
    imagined = real.state.imagine(0)
    simulator = imagined._simulator
    assert np.array_equal(simulator.hidden.looks, real.hidden.looks)
    if not real.protocol.calendar:  # Under one, Ψ rests on dropouts that were never seen.
        assert simulator.known_log_psi() == pytest.approx(real.known_log_psi())
    for step in range(22):
        for trials in real, simulator:
            trials.step(np.where(trials.state.action_mask[:, step % 2], step % 2, 0))
        if step in (1, 21):
            ours, theirs = (x.state.history() for x in (simulator, real))
            for key in "responses", "status", "covariates":
                totals = (x[key].reshape(len(real), -1).sum(axis=1) for x in (ours, theirs))
                assert ks_2samp(*totals, method="asymp").pvalue > 0.005
    assert ks_2samp(simulator.log_psi(), real.log_psi(), method="asymp").pvalue > 0.005


@pytest.mark.parametrize("task", ["Supply-v0", "Screening-v0"])
def test_at_the_end_a_normal_trials_value_is_the_environments_reward(task):
    env = gym.make(f"seqdesign/{task}", dense=False).unwrapped
    policy, (obs, _), ended = Rationing(4).bind(env, 0), env.reset(seed=0), False
    while not ended:
        obs, reward, ended, _, _ = env.step(policy(obs))
    state = state_of(env.protocol, env.history())
    assert state.imagine(0, 20).value("loss").max() == pytest.approx(reward, abs=1e-4)


def test_a_copy_branches_with_the_same_future_and_steps_alone():
    imagined = played("logistic-5", 2, 4).state.imagine(0, 3)
    twins = imagined[[4, 4]], copy.copy(imagined), copy.deepcopy(imagined)
    twins[0].step([0, 1])
    twins[0].finish(Myopic())
    assert np.array_equal(*twins[0].state.covariates)
    assert twins[0].state.treatments[:, 14].tolist() == [0, 1]
    for twin in twins[1:]:
        twin.finish(Random())
    assert twins[1].value("psi").tolist() == twins[2].value("psi").tolist()
    assert imagined.state.subject == 14


def test_the_prices_are_the_environments():
    imagined = played("paper-static", 1, 0).state.imagine(0, 2)
    imagined.step([[0.5, 0.5], [0.2, 0.8]])
    imagined.step(1)
    priced = imagined.value("psi", guess_price=2, failure_price=3)
    assert imagined.value("psi") - priced == pytest.approx([1, 1.6] + 3 * imagined.state.failures)


@pytest.mark.parametrize("name", ["both limits", "screened", "shortfall"])
def test_any_planner_reads_the_state_once_the_copies_have_drifted_apart(name):
    imagined = played(ZOO[name], 2, 2).state.imagine(0, 8)
    random, options = np.random.default_rng(0), len(imagined.state.protocol.options)
    while not imagined.ended.any():
        imagined.step(random.integers(options, size=16))
    running, streams = ~imagined.ended, Streams.of_replicates(0, 0, 16)
    for planner in planners_for(ZOO[name]).values():
        together = planner.consult(imagined.state, streams)[running]
        alone = [
            planner.consult(imagined.state[[k]], streams[[k]])[0] for k in np.flatnonzero(running)
        ]
        assert together == pytest.approx(np.array(alone))


def test_a_response_that_came_out_of_turn_is_counted_once():
    protocol = load_scenario(small(initial=0)).protocol
    obs = protocol.observe({"z": [1, -1, 1, 1]}, [0, 1, 1], [np.nan, 1, 0])
    imagined = state_of(protocol, obs).imagine(0, 50)
    imagined.finish(Random())
    assert np.all(imagined.state.responses[:, 1:3] == [1, 0])
    assert imagined.state.failures.tolist() == imagined.state.responses.sum(axis=1).tolist()


def test_bad_requests_are_refused():
    state = played("linear-5", 2, 1).state
    for request, message in [
        (lambda: state.imagine(0, 10**9), "imagined trials would need about .* GB"),
        (lambda: state.imagine(0, 0), "copies must be"),
        (lambda: state.imagine(0, 2).step([0, 1]), "must be 4 whole numbers from 0 to 1"),
        (lambda: state.imagine(0).step(2), "from 0 to 1"),
        (lambda: state.imagine(0).finish(Myopic), "finish takes a planner"),
        (lambda: state.imagine(0).value("lose"), "Did you mean 'loss'"),
        (lambda: Rollout(base="myopic"), "base must be a Planner"),
        (
            lambda: load_scenario(small(belief={"spread": {"y": 1}})),
            "belief.spread: unknown term 'y'",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            request()


def test_each_task_believes_its_truths_law_and_can_still_be_remodelled():
    for scenario in map(load_scenario, TASKS):
        assert scenario.protocol.belief.spread.tolist() == scenario.truth.spread.tolist()
        assert (
            scenario.protocol.belief.coefficients.tolist() == scenario.truth.coefficients.tolist()
        )
    other = gym.make("seqdesign/Balance-v0", covariates={"age": CONTINUOUS}, truth={})
    assert other.unwrapped.protocol.belief is None


@pytest.mark.parametrize(
    "change",
    [
        {"truth": {"coefficients": {"intercept": -3}}},
        {"response": "normal"},
        {"terms": ["z", "treatment", "z:treatment"]},
        {"covariates": {"z": CONTINUOUS}},
        {"arms": ["placebo", "drug"]},
        {"coding": "indicator"},
    ],
)
def test_a_belief_does_not_outlive_what_it_was_written_for(change):
    with warnings.catch_warnings(action="error"):
        assert gym.make("seqdesign/Paper-v0", **change).unwrapped.protocol.belief is None
        own = load_scenario("seqdesign/Paper-v0").replace(belief=LAW | {"spread": {"z": 2}})
        assert own.replace(belief=None, **change).protocol.belief is None
        for kept in own.replace(subjects=50), own.under_null():
            assert kept.setting("belief") == own.setting("belief")
        assert own.replace(belief=own.setting("belief"), **change).protocol.belief is not None
    with pytest.warns(UserWarning, match=f"belief is dropped.* new {next(iter(change))};"):
        assert own.replace(**change).protocol.belief is None


@dataclasses.dataclass(frozen=True)
class OneAhead(Planner):
    """Backward induction with a horizon of 1, from public names, with sampled expectations."""

    def plan(self, state, streams):
        imagined = state.at(state.estimate).imagine(streams, 4000)
        values = []
        for arm in range(2):
            branch = imagined.copy()
            branch.step(arm)
            values.append(branch.state.psi().min(axis=1).mean())
        self.values.extend(values)
        return [[0.5, 0.5]]

    values: list = dataclasses.field(default_factory=list)


def test_the_papers_planners_follow_from_imagined_trials():
    scenario = small(covariates={"z": BINARY | {"probability": 0.3}}, subjects=14)
    protocol = load_scenario(scenario).protocol
    obs = protocol.observe(
        {"z": [1, -1, 1, 1, -1, -1, -1, 1, -1]}, [0, 1, 1, 0, 0, 1, 1, 1], [0, 1, 1, 1, 0, 0, 1, 1]
    )
    (mine := OneAhead()).bind(protocol, 0)(obs)
    assert mine.values == pytest.approx(
        BackwardInduction(1).bind(protocol).decide(obs).values, rel=0.01
    )
    fast, general = (
        Rollout(3000, base=x).bind(protocol, 0).decide(obs).values for x in (None, Myopic())
    )
    assert general == pytest.approx(fast, rel=0.01)


def test_rollout_with_a_base_and_responses_plays_studies_and_has_a_text():
    rules = {
        "base": Rollout(2, base=Rationing(3)),
        "responses": Rollout(2, base=PLANNERS["huhu"], responses=True),
    }
    for rule in rules.values():
        assert parse_planner(planner_text(rule)) == rule
    settings = ZOO["both limits"] | {
        "subjects": 8,
        "screened": 11,
        "stopping": {},
        "supply": {"treated": 3},
    }
    many, one = (compare(settings, rules, count, curves=0).trials for count in (3, 1))
    assert many.query("replicate == 0").psi.tolist() == one.psi.tolist()
    assert (many.arm_1 <= 3).all()
