import numpy as np
import oracle
import pytest
from helpers import BINARY, decide, history, paper
from scipy.optimize import linprog

from planners import Atkinson, OptimalCoin, compare
from planners.lookahead.priced import priced_coin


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
