"""The bound by Newton's method, against the first-order one and against SciPy."""

import numpy as np
import pytest
from helpers import CONTINUOUS, SITE
from scipy.optimize import minimize

from planners import Atkinson, compare
from seqdesign_env import load_scenario
from seqdesign_env.model.design import bound
from seqdesign_env.trial.population import population_of

THREE = {"arms": ["a", "b", "c"]}


def kinds_of(settings, subjects, trials=3, unit=1.0):
    covariates = {"z": CONTINUOUS, "site": SITE}
    scenario = load_scenario({"subjects": subjects, "covariates": covariates} | settings)
    problem, random = scenario.protocol.problem, np.random.default_rng(5)
    shape = trials, subjects
    values = np.stack([unit * random.normal(size=shape), random.integers(0, 3, shape)], axis=2)
    weights = random.uniform(0.02, 0.25, (*shape, len(scenario.protocol.arms)))
    counts = random.integers(0, 3, shape).astype(float)
    return problem, problem.neutral(trials), problem.features(values), counts, weights


@pytest.mark.parametrize("unit", [1.0, 1e5])
@pytest.mark.parametrize("settings", [{}, THREE, THREE | {"criterion": {"type": "L"}}])
def test_it_lies_between_the_first_order_bound_and_the_best_split(settings, unit, monkeypatch):
    problem, beta, features, counts, weights = kinds_of(settings, 60, unit=unit)
    slow = problem.relax(beta, features, counts, weights=weights)
    calls, relax = [], bound.relax
    monkeypatch.setattr(
        bound, "relax", lambda *given, **named: calls.append(given[4:]) or relax(*given, **named)
    )
    found = problem.log_bound(beta, features, counts, weights)
    assert calls == [(1,)]  # It never fell back on the first-order method.
    assert (slow.log_bound - 1e-7 < found).all()
    assert (found <= problem.log_psi(slow.information) + 1e-12).all()


def test_it_is_the_least_variance_that_scipy_finds():
    problem, beta, features, counts, weights = kinds_of({}, 40, trials=1)
    rows, amounts = problem.rows(features[0]), counts[0, :, None] * weights[0]

    def log_variance(shares):
        split = amounts * np.column_stack([shares, 1 - shares])
        information = np.einsum("sa,saj,sak->jk", split, rows, rows) + problem.criterion.ridge
        contrast = problem.criterion.vectors[0]
        return np.log(contrast @ np.linalg.solve(information, contrast))

    best = minimize(log_variance, np.full(40, 0.5), bounds=[(0, 1)] * 40, tol=1e-13).fun
    assert problem.log_bound(beta, features, counts, weights)[0] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("criterion", ["DA", "L"])
def test_it_stays_below_a_real_split_when_a_level_is_unseen_and_the_weights_are_large(criterion):
    covariates = {"z": CONTINUOUS, "r": {"type": "binary", "probability": 0.02}}
    terms = {"terms": ["z", "r", "treatment", "r:treatment"], "criterion": {"type": criterion}}
    problem = load_scenario({"subjects": 50, "covariates": covariates} | terms).protocol.problem
    random = np.random.default_rng(0)
    features = problem.features(random.normal(size=(8, 50, 2)) * [1, 0])
    given, weights = (
        (problem.neutral(8), features, np.ones((8, 50))),
        random.gamma(2, 75, (8, 50, 2)),
    )
    best = problem.log_psi(problem.relax(*given, weights=weights).information)
    assert (problem.log_bound(*given, weights) < best + 2e-6).all()


def test_a_replicates_loss_and_fits_do_not_depend_on_its_neighbours():
    trial = {
        "subjects": 140,
        "covariates": {"z": CONTINUOUS},
        "truth": {"coefficients": {"z": 1, "treatment": 0.5}},
    }
    few, many = (compare(trial, {"rule": Atkinson()}, count) for count in (2, 11))
    assert few.trials.equals(many.trials[:2])
    assert few.curves.equals(many.curves[: len(few.curves)])


@pytest.mark.parametrize("criterion", ["DA", "D", "A"])
def test_an_ideal_design_has_the_same_digits_alone_as_in_a_batch(criterion):
    covariates = {f"z{k}": {"type": "continuous"} for k in range(7)}
    scenario = {"subjects": 90, "covariates": covariates, "arms": list("pqr")}
    population = population_of(load_scenario(scenario | {"criterion": criterion}).protocol)
    beta = np.random.default_rng(0).normal(size=(3, 10)) / 2
    together, alone = population.ideal(beta, None), population.ideal(beta[2:], None)
    assert together.log_bound[2] == alone.log_bound[0]
    assert (np.tril(together.information[2]) == np.tril(alone.information[0])).all()
