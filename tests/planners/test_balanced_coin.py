import re

import numpy as np
import pytest
from helpers import BINARY, CONTINUOUS, NORMAL, SITE, decide

from planners import BalancedCoin, Minimisation, compare
from planners.core.play import per_decision, play
from planners.pricing.imbalance import Surpluses, add_subjects, look_ahead
from planners.pricing.profiles import LOWER_WEIGHT, profiler_of
from seqdesign_env import load_scenario
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.simulator import Simulator

SKEWED = CONTINUOUS | {"distribution": "lognorm", "parameters": {"s": 1}}
THREE = dict.fromkeys("abc", CONTINUOUS)
CENTRES = {"type": "categorical", "levels": list(range(60))}


def trial(covariates, subjects=60, **settings):
    base = {"subjects": subjects, "covariates": covariates, "response": NORMAL}
    return load_scenario(base | {"terms": ["treatment"]} | settings)


def designs(scenario, planner, count=400):
    """The finished trials' covariates and arms, and their mean guess rate."""
    streams = Streams.of_replicates(3, 0, count)
    simulator = Simulator(scenario.protocol, draw_trials(scenario, streams))
    (done,) = play("x", planner, simulator, streams)
    state = done.simulator.state
    return state.covariates, state.treatments, per_decision(done, done.guesses).mean()


def imbalance(feature, arms):
    """The mean squared imbalance of a feature, as a share of what a fair coin leaves."""
    standard = (feature - feature.mean()) / feature.std()
    return np.mean(np.sum((2 * arms - 1) * standard, axis=1) ** 2) / arms.shape[1]


@pytest.mark.parametrize(
    ("scenario", "planner"),
    [
        (trial({"a": SKEWED, "s": SITE}, initial=8), BalancedCoin(0.66, 0.8)),
        (trial(THREE, arms=list("pqr"), ratio=[1, 2, 2]), BalancedCoin(0.5)),
        (trial({"u": BINARY}, shortfall=0.5), BalancedCoin(0.57)),
    ],
    ids=["skewed and capped", "three unequal arms", "an uncertain end"],
)
def test_the_guess_rate_is_just_below_the_one_asked_for(scenario, planner):
    study = compare(scenario, {"x": planner}, 400, seed=3, bound=False, curves=40)
    assert planner.guess_rate - 0.012 < study.trials.guess_rate.mean() < planner.guess_rate + 0.002
    assert study.curves.guess.max() <= planner.max_probability
    assert planner.caveat(scenario.protocol) is None


@pytest.mark.parametrize(
    ("settings", "planner"),
    [
        ({"arms": list("pqrs"), "ratio": [1, 1, 2, 2]}, BalancedCoin(0.6)),
        ({"arms": list("pqr"), "ratio": [1, 2, 2]}, BalancedCoin(0.6)),
        ({"ratio": [4, 1]}, BalancedCoin(0.84)),
        ({}, BalancedCoin(0.7, max_probability=0.6)),
        ({"covariates": {}}, BalancedCoin(0.8)),  # Every other subject meets equal arms.
    ],
)
def test_a_study_says_what_rate_to_expect_when_the_one_asked_for_is_out_of_reach(settings, planner):
    scenario = trial(THREE).replace(**settings)
    study = compare(scenario, {"x": planner}, 100, bound=False, curves=0)
    (expected,) = re.findall(r"does not reach .*? expect about (0\.\d+)", " ".join(study.notes()))
    assert study.trials.guess_rate.mean() == pytest.approx(float(expected), abs=0.01)


def test_a_trial_with_no_decision_left_needs_no_price():
    trials = compare(trial(THREE, 10, initial=10), {"x": BalancedCoin()}, 2, bound=False).trials
    assert (trials.subjects == 10).all()


@pytest.mark.parametrize(
    ("settings", "rate", "released"),
    [({}, 0.8, 0.8029166666666667), ({"ratio": [1, 2]}, 0.7, 0.6933333333333331)],
)
def test_the_search_finds_the_released_rule(settings, rate, released):
    rates = designs(trial(THREE, **settings), BalancedCoin(rate), 20)[2]
    assert rates == pytest.approx(released, abs=1e-12)


def test_it_balances_main_effects_bends_and_products_better_than_minimisation():
    scenario, found = trial(THREE), []
    for planner in (BalancedCoin(0.65), Minimisation()):
        z, arms, rate = designs(scenario, planner)
        a, b, c = z.transpose(2, 0, 1)
        found.append([rate, *(imbalance(feature, arms) for feature in (a, b**2, a * c))])
    assert np.all(np.less(*found))
    assert max(found[0][1:]) < 0.35


def test_it_plans_for_a_closing_date_that_cuts_enrolment_short():
    cut = trial(THREE, 120, response="survival", calendar={"accrual": 2, "closes": 1})
    z, arms, _ = designs(cut, BalancedCoin(0.65), 100)
    assert (arms[:, 60:] < 0).all()
    assert imbalance(z[:, :60, 0], arms[:, :60]) < 0.15


def test_it_balances_a_site_with_many_levels_that_the_model_lacks():
    z, arms, _ = designs(trial({"site": CENTRES, "a": CONTINUOUS}, 180), BalancedCoin(0.7), 60)
    assert np.mean([imbalance(z[..., 0] == site, arms) for site in range(60)]) < 0.4
    assert imbalance(z[..., 1], arms) < 0.2


@pytest.mark.filterwarnings("ignore:.*aims at a guess rate")
def test_under_a_ratio_every_kind_of_subject_gets_it():
    scenario = trial({"a": SKEWED, "u": BINARY | {"probability": 0.15}}, 100, ratio=[1, 2])
    z, arms, rate = designs(scenario, BalancedCoin(), 1500)
    for kind in (z[..., 0] > 5, z[..., 0] < 0.3, z[..., 1] > 0, z[..., 1] < 0):
        assert arms[kind].mean() == pytest.approx(2 / 3, abs=0.012)
    assert np.var(arms.sum(axis=1)) < 0.15 * 100 * 2 / 9
    assert rate == pytest.approx(0.73, abs=0.01)
    assert "aims at a guess rate of at most 0.73" in BalancedCoin().caveat(scenario.protocol)


def test_under_a_very_unequal_ratio_most_tosses_are_still_plain():
    study = compare(trial(THREE, ratio=[4, 1]), {"x": BalancedCoin(0.84)}, 50, bound=False)
    assert np.isclose(study.curves.guess.dropna(), 0.8).mean() == pytest.approx(0.62, abs=0.06)


def test_units_coding_family_and_responses_change_no_arm():
    plain = trial({"a": SKEWED, "u": BINARY}, 30)
    moved = {"a": SKEWED | {"parameters": {"s": 1, "loc": 2000, "scale": 1e-3}}}
    other = trial(
        moved | {"u": {"type": "binary", "levels": ["no", "yes"]}},
        30,
        coding="indicator",
        response={"family": "logistic"},
        truth={"coefficients": {"treatment": 2}},
    )
    one, two = (designs(scenario, BalancedCoin(), 50)[1] for scenario in (plain, other))
    assert np.array_equal(one, two)


def test_the_last_subject_gets_the_arm_that_is_behind_among_its_kind():
    scenario, past = trial({"u": BINARY}, 6), [0, 0, 1, 1, 0]
    for level, expected in [(1, [0, 1]), (-1, [1, 0])]:
        decision = decide(BalancedCoin(0.7), scenario, {"u": [1, 1, -1, -1, 1, level]}, past)
        assert decision.probabilities.tolist() == expected


def test_normal_covariates_give_the_textbook_features():
    profiler = profiler_of(trial(THREE, 1000).protocol)
    z = np.random.default_rng(0).normal(size=(50, 3)).clip(-2.5, 2.5)
    values, inner, squares = profiler(z).values, z @ z.T, np.sum(z**2, axis=1)
    second_order = (inner**2 - squares - squares[:, None] + 3) / 2  # Of Hermite polynomials
    expected = 1 + inner + LOWER_WEIGHT * second_order
    assert np.std(values @ values.T - expected) < 0.1 * np.std(expected)


def test_the_running_length_is_that_of_the_sum():
    protocol = trial({"site": CENTRES, "a": SKEWED}).protocol
    profiler, rng = profiler_of(protocol), np.random.default_rng(0)
    profiles, arms = profiler(profiler.sample[:41]), rng.integers(2, size=40)
    whole = np.zeros((41, profiler.width))
    whole[:, : profiles.values.shape[1] - 1] = profiles.values[:, :-1]
    whole[np.arange(41), profiles.places[:, 0]] = profiles.values[:, -1]
    running = Surpluses.at_start(protocol, 1), protocol.shares, profiles
    add_subjects(*running, np.arange(40)[None], arms[None])
    expected = [np.sum(((2 * np.append(arms, last) - 1) @ whole) ** 2) for last in (0, 1)]
    assert np.add(*look_ahead(*running, np.array([40])))[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("planner", "ratio", "message"),
    [
        (BalancedCoin(0.4), None, "guess_rate is 0.4, .* 1:1 even a plain coin gives one arm 0.5"),
        (BalancedCoin(0.65), [1, 2], "guess_rate is 0.65, .* 1:2 .* 0.667"),
        (BalancedCoin(0.8, 0.7), [1, 3], "max_probability is 0.7, .* 0.75"),
    ],
)
def test_a_setting_that_no_coin_could_meet_is_refused(planner, ratio, message):
    with pytest.raises(ValueError, match=message):
        planner.bind(trial({}, ratio=ratio))
