import itertools

import numpy as np
import oracle
import pytest
from helpers import BINARY, CONTINUOUS, decide, history, paper
from scipy.optimize import linprog

from planners import Atkinson, Myopic, OptimalCoin, Random, compare
from planners.pricing import radial
from planners.pricing.priced import priced_coin
from seqdesign_env import load_scenario


@pytest.mark.parametrize(("price", "cap"), [(0, 1), (0.02, 1), (0.01, 0.8), (5, 0.6)])
@pytest.mark.parametrize(("arms", "left"), [(2, 4), (3, 2)])
def test_the_exact_method_equals_brute_force(price, cap, arms, left):
    z, t, y = history(12, arms=arms)
    law = BINARY | {"probability": {"first": 0.9, "last": 0.2}}
    scenario = paper(subjects=13 + left, covariates={"z": law}, arms=list("pqr")[:arms], truth={})
    average = [(-1, 0.45), (1, 0.55)]
    trial = oracle.Trial(law=average)
    if arms == 3:
        trial = oracle.Trial(
            lambda z, t: [1, z, t == 1, t == 2], lambda c: np.linalg.det(c[2:, 2:]), 3, average
        )
    laws = [[(-1, 1 - p), (1, p)] for p in np.linspace(0.9, 0.2, 13 + left)[13:]]
    x = trial.rows(z, t)
    expected = trial.priced(x, z[-1], oracle.fit(x, y), laws, price, cap)
    assert decide(OptimalCoin(price, cap), scenario, {"z": z}, t, y).values == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.parametrize("arms", [2, 3, 5])
def test_the_priced_coin_solves_its_linear_programme(arms):
    rng = np.random.default_rng(arms)
    for _ in range(40):
        values, price, cap = (
            rng.normal(size=arms).round(1),
            rng.exponential(),
            rng.uniform(1 / arms, 1),
        )
        coin = priced_coin(values[None], price, cap)[0]
        limits = np.column_stack([np.eye(arms), -np.ones(arms)]), np.zeros(arms)
        best = linprog([*values, price], *limits, [[1] * arms + [0]], [1], bounds=(0, cap))
        assert coin @ values + price * coin.max() == pytest.approx(best.fun, abs=1e-8)
        assert coin.max() <= cap
        assert coin.sum() == pytest.approx(1)
        assert all(np.ptp(coin[values == value]) == 0 for value in values)


@pytest.mark.parametrize(
    ("scenario", "cap", "rate", "margin"),
    [("linear-5", 1, 0.64, 1.0), ("paper-dynamic", 0.8, 0.61, 0.3), ("logistic-5", 1, 0.66, 0.1)],
)
@pytest.mark.slow
def test_a_calibrated_coin_beats_atkinsons_rule_on_other_trials(scenario, cap, rate, margin):
    planner = OptimalCoin.calibrate(scenario, rate, cap, seed=1, replicates=100)
    study = compare(scenario, {"atkinson": Atkinson(), "optimal": planner}, 200, seed=1, workers=2)
    paired = study.ratios().loc["optimal"]
    assert rate - 0.03 < study.summary().guess_rate["optimal"] < rate + 0.005
    assert paired.guess_rate_difference < 0
    assert paired.loss_difference < -margin
    guesses = study.curves.query("planner == 'optimal'").groupby("subjects").guess
    assert guesses.max().max() == cap
    assert guesses.mean().loc[81:].mean() > guesses.mean().loc[:30].mean() + 0.05  # Late, that is.


def test_calibration_at_the_ends_of_the_range():
    scenario = paper(subjects=14)
    assert OptimalCoin.calibrate(scenario, 0.9, 0.7, replicates=20).price == 0
    fair = OptimalCoin.calibrate(scenario, 0.5, replicates=20)
    assert compare(scenario, {"fair": fair}, 20).summary().guess_rate["fair"] < 0.51
    with pytest.raises(ValueError, match="guess_rate must be a finite number, at least 0.5"):
        OptimalCoin.calibrate(scenario, 0.4)
    with pytest.raises(ValueError, match="replicates must be a whole number from 2 to 1,000,000"):
        OptimalCoin.calibrate(scenario, 0.6, replicates=10**9)
    with pytest.raises(ValueError, match="max_probability must be at least 1/2"):
        OptimalCoin.calibrate(scenario, 0.6, 0.4)


@pytest.mark.parametrize(
    ("settings", "endings"),
    [
        ({"shortfall": 0.19}, {13: 1 / 4, 14: 1 / 3, 15: 1 / 2}),
        ({"stopping": {"looks": [0.75], "efficacy": "pocock"}, "delay": {"lag": 2}}, {14: 0.4}),
        ({"stopping": {"looks": [15 / 16], "efficacy": "pocock"}, "shortfall": 0.07}, {15: 0.7}),
    ],
)
def test_the_exact_method_equals_brute_force_when_the_end_is_uncertain(settings, endings):
    z, t, y = history(12)
    trial = oracle.Trial()
    x, laws = trial.rows(z, t), [[(-1, 0.5), (1, 0.5)]] * 3
    expected = trial.priced(x, z[-1], oracle.fit(x, y), laws, 0.01, 0.9, endings)
    planner = OptimalCoin(0.01, 0.9, stop_chance=0.4)
    values = decide(planner, paper(subjects=16, **settings), {"z": z}, t, y).values
    assert values == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "settings",
    [
        {"shortfall": 0.5},
        {
            "stopping": {"looks": [0.4, 0.7], "efficacy": "pocock"},
            "truth": {"coefficients": {"treatment": 0.25}},
        },
    ],
    ids=["shortfall", "looks"],
)
def test_the_coin_halves_atkinsons_loss_in_trials_that_end_early(settings):
    scenario = load_scenario("linear-5").replace(**settings)
    planner = OptimalCoin.calibrate(scenario, 0.68, replicates=100)
    summary = compare(scenario, {"atkinson": Atkinson(), "coin": planner}, 300).summary()
    assert summary.subjects.max() < 85
    assert summary.guess_rate["coin"] < summary.guess_rate["atkinson"] + 0.005
    assert summary.loss["coin"] < summary.loss["atkinson"] / 2


@pytest.mark.parametrize("family", ["logistic", "count"])
def test_at_a_price_of_zero_an_arm_that_is_far_behind_catches_up_despite_skew(family):
    skewed = {"type": "continuous", "distribution": "lognorm", "parameters": {"s": 1}}
    covariates = dict.fromkeys("ab", skewed)
    scenario = {"subjects": 700, "covariates": covariates, "response": {"family": family}}
    rng = np.random.default_rng(0)
    z, ahead = rng.lognormal(size=(2, 160)), rng.random(160) < 0.85
    y = rng.random(160) < 0.6 / (1 + z[0] / 4)
    for leader in (0, 1):
        arms = np.where(ahead, leader, 1 - leader)
        for k in range(150, 160):
            past = dict(zip("ab", z[:, : k + 1], strict=True)), arms[:k], 1 * y[:k]
            assert decide(OptimalCoin(0), scenario, *past).probabilities[leader] == 0


def interacting(criterion, covariate=BINARY, **settings):
    """Thirty subjects and three covariates, each of which interacts with the arm."""
    terms = [*"abc", "treatment", *(f"{name}:treatment" for name in "abc")]
    base = {"subjects": 30, "response": "normal", "coding": "indicator", "terms": terms}
    base |= {"covariates": dict.fromkeys("abc", covariate), "criterion": criterion}
    return load_scenario(base | settings)


CORNERS = np.array(
    [[1, *z, t, *np.multiply(t, z)] for z in itertools.product([-1, 1], repeat=3) for t in (0, 1)]
)


def largest_variance(covariance):
    return np.sum(CORNERS @ covariance * CORNERS, axis=1).max()


@pytest.mark.parametrize(
    ("scenario", "rival"),
    [
        (interacting("G"), Myopic()),
        (interacting("G", CONTINUOUS, subjects=45, arms=list("pqr")), Myopic()),
        (interacting("G", subjects=60, response="logistic"), Random()),
        (interacting({"function": largest_variance}), Random()),
    ],
    ids=["G", "three arms", "logistic", "a user's maximum"],
)
def test_a_criterion_with_corners_does_not_mislead_the_free_coin(scenario, rival):
    rules = {"coin": OptimalCoin(0, max_states=0), "rival": rival}
    trials = compare(scenario, rules, 32, bound=False, curves=0).trials
    coin, other = (np.log(trials.psi[trials.planner == name]).to_numpy() for name in rules)
    assert np.mean(other - coin) > 2 * np.std(other - coin) / np.sqrt(32)


@pytest.mark.parametrize(
    ("function", "covariate", "expected"),
    [
        (np.trace, BINARY, False),
        (np.linalg.det, CONTINUOUS | {"parameters": {"loc": 50, "scale": 10}}, False),
        (largest_variance, CONTINUOUS, True),
        (lambda covariance: np.linalg.eigvalsh(covariance)[-1], BINARY, True),
    ],
)
def test_only_a_function_with_corners_is_taken_to_have_them(function, covariate, expected):
    assert radial._has_corners(interacting({"function": function}, covariate).protocol) is expected


def test_a_guess_rate_in_place_of_a_price_says_what_to_write():
    with pytest.raises(TypeError, match=r"OptimalCoin.calibrate\(scenario, guess_rate=0.65\)"):
        OptimalCoin(guess_rate=0.65)
