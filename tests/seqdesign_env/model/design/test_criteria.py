import itertools

import numpy as np
import oracle
import pytest
from helpers import CONTINUOUS, NORMAL, decide, episode, history, log_bounds, paper
from scipy.optimize import minimize

from planners import BackwardInduction, Myopic, Rollout, compare
from seqdesign_env import exchange, load_scenario


def row(z, arm):
    return [1, z, arm == 1, arm == 2, z * (arm == 1), z * (arm == 2)]


CANDIDATES = np.array([row(z, arm) for z in (-1, 1) for arm in range(3)], float)
CONTRASTS = [{"treatment[q]": 1, "treatment[r]": -1}, {"treatment[r]:z": 2}]
A = np.array([[0, 0, 1, -1, 0, 0], [0, 0, 0, 0, 0, 2]])
CRITERIA = {
    "D": ("D", np.linalg.det, 6),
    "DA": ("DA", lambda c: np.linalg.det(c[2:, 2:]), 4),
    "contrasts": ({"contrasts": CONTRASTS}, lambda c: np.linalg.det(A @ c @ A.T), 2),
    "A": ("A", np.trace, 1),
    "L": (
        {"type": "L", "contrasts": CONTRASTS, "weights": [1, 3]},
        lambda c: np.diag(A @ c @ A.T) @ [1, 3],
        1,
    ),
    "G": ("G", lambda c: np.diag(CANDIDATES @ c @ CANDIDATES.T).max(), 1),
}
TRUTH = np.array([0.2, 1, 0.5, -1, 0, 0.3])


def three_arms(criterion, **settings):
    terms = ["z", "treatment", "z:treatment"]
    scenario = paper(arms=["p", "q", "r"], terms=terms, criterion=criterion, truth={}, **settings)
    coefficients = dict(zip(scenario.protocol.terms, TRUTH, strict=True))
    return scenario.replace(truth={"coefficients": coefficients})


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("count", [2, 30])
def test_myopic_values_match_the_oracle(name, count):
    setting, function, _ = CRITERIA[name]
    z, t, y = history(count, arms=3)
    trial = oracle.Trial(row, function, 3)
    expected = trial.myopic(trial.rows(z, t), z[-1], oracle.fit(trial.rows(z, t), y))
    for criterion in (setting, function):
        values = decide(Myopic(), three_arms(criterion), {"z": z}, t, y).values
        assert values == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", CRITERIA)
def test_the_bound_is_the_optimum_of_the_relaxation(name):
    setting, function, degree = CRITERIA[name]
    z = np.array([1] * 20 + [-1] * 10)
    scenario = three_arms(setting, subjects=30, cohort={"data": {"z": z}, "order": "replay"})
    trial = compare(scenario, {"m": Myopic()}, 1).trials.iloc[0]

    ridge = oracle.Trial(row, arms=3).ridge

    def log_psi(logits):
        shares = np.exp(logits.reshape(2, 3))
        counts = (shares / shares.sum(axis=1, keepdims=True) * [[10], [20]]).ravel()
        information = CANDIDATES.T * (counts * oracle.weights(CANDIDATES, TRUTH)) @ CANDIDATES
        return np.log(function(np.linalg.inv(information + ridge)))

    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 4000, "adaptive": True}
    optimum = minimize(log_psi, np.full(6, 0.5), method="Nelder-Mead", options=options).fun
    bound = log_bounds(scenario, 1)[0]
    assert trial.efficiency == pytest.approx(np.exp((bound - trial.log_psi) / degree))
    assert optimum - (1e-3 if name == "G" else 1e-5) * degree < bound <= optimum + 1e-12


def test_the_bound_of_a_two_arm_linear_model_is_sigma_squared_over_n():
    scenario = load_scenario("linear-5").replace(response=NORMAL | {"sigma": 2})
    trials = compare(scenario, {"m": Myopic()}, 5).trials
    assert (trials.psi * trials.efficiency).to_numpy() == pytest.approx(4 / 100, rel=1e-6)


def test_the_loss_is_the_number_of_subjects_that_a_balanced_trial_would_not_need():
    # 30 and 10 subjects give the variance that 15 and 15 do: 1/30 + 1/10 = 2/15.
    scenario = paper(subjects=40, initial=0, covariates={}, truth={}, response=NORMAL)
    trials = compare(scenario, {"uneven": lambda obs: int(obs["subject"] < 10)}, 1).trials
    assert trials.loss[0] == pytest.approx(10, abs=1e-4)


def test_default_g_looks_at_the_corners_of_a_bounded_law():
    uniform = CONTINUOUS | {"distribution": "uniform"}
    laws = dict.fromkeys("abcd", uniform)
    scenario = paper(covariates=laws, truth={}, criterion="G", response=NORMAL, initial=0)
    obs, reward, _ = episode(scenario)[-1]
    x = np.column_stack([np.ones(100), obs["covariates"], 2 * obs["treatments"] - 1])
    corners = np.array(list(itertools.product([1], *[[0, 1]] * 4, [-1, 1])))
    largest = np.diag(corners @ np.linalg.inv(x.T @ x) @ corners.T).max()
    assert -reward == pytest.approx(largest, rel=1e-5)


def test_default_g_takes_every_row_of_a_cohort_and_the_inside_of_a_curve():
    z = np.random.default_rng(0).lognormal(size=400)
    settings = {"truth": {}, "criterion": "G", "response": NORMAL}
    cohort = paper(covariates={"z": CONTINUOUS}, cohort={"data": {"z": z}}, **settings)
    assert len(cohort.protocol.problem.criterion.vectors) == 800
    uniform = {"z": CONTINUOUS | {"distribution": "uniform"}}
    curve = paper(covariates=uniform, terms=["z", "z:z", "treatment"], **settings)
    assert 0 in curve.protocol.problem.criterion.vectors[:, 1].round(9)  # The centre
    with pytest.warns(UserWarning, match="G is taken over the 5,000 most extreme"):
        paper(covariates={f"z{k}": uniform["z"] for k in range(20)}, **settings)


@pytest.mark.parametrize("seed", range(3))
def test_exchange_finds_the_best_design(seed):
    z, trial = np.random.default_rng(seed).normal(size=9), oracle.Trial()
    protocol = paper(covariates={"z": CONTINUOUS}).protocol
    arms, psi = exchange(protocol, {"z": z}, {"z": 1, "treatment": 0.5}, restarts=200, seed=0)
    assert psi == pytest.approx(trial.psi(trial.rows(z, arms), [0, 1, 0.5]))
    assert psi == pytest.approx(trial.best_design(z, [0, 1, 0.5]))


def test_a_determinant_outside_the_doubles_still_ranks_the_arms():
    covariates = {f"z{k}": CONTINUOUS for k in range(198)}
    scenario = paper(covariates=covariates, truth={}, criterion="D", response=NORMAL, initial=0)
    decision = decide(Myopic(), scenario, {name: [1.0, 1.0] for name in covariates}, [0])
    assert np.isfinite(decision.values).all()
    assert decision.probabilities.tolist() == [0, 1]


def test_a_criterion_function_works_with_every_kernel_and_its_faults_are_reported():
    rules = {"b": BackwardInduction(1), "r": Rollout(2), "m": Myopic()}
    own, built_in = (
        compare(paper(subjects=14, criterion=criterion), rules, 2).trials
        for criterion in (oracle.last_variance, "DA")
    )
    assert own.psi.to_numpy() == pytest.approx(built_in.psi.to_numpy())
    assert own.efficiency.isna().all()
    with pytest.raises(ValueError, match="criterion.function failed.*positive"):
        paper(criterion=lambda covariance: -1.0)
    with pytest.raises(ValueError, match="criterion function failed: ZeroDivisionError"):
        compare(paper(criterion=lambda c: 1 / int(c[0, 0] in (1, 2))), {"m": Myopic()}, 1)


@pytest.mark.parametrize(
    "settings", [{}, {"screened": 20, "supply": {"treated": 5}}, {"response": "count", "batch": 3}]
)
def test_a_function_of_a_stack_plans_as_the_built_in_criterion_does(settings):
    rules = {"r": Rollout(3, coin="paper"), "m": Myopic(), "b": BackwardInduction(1)}
    stacked = {"function": lambda stack: stack[:, -1, -1], "stacked": True}
    own, built_in = (
        compare(paper(subjects=14, initial=4, criterion=criterion, **settings), rules, 3).trials
        for criterion in (stacked, "DA")
    )
    columns = ["psi", "guess_rate"]
    assert own[columns].to_numpy() == pytest.approx(built_in[columns].to_numpy())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (np.trace, "given 5 matrices, it must return as many numbers"),
        (lambda stack: stack[:, 0, 0] / stack[:, 0, 0].mean(), "one value alone and another"),
        (lambda stack: 2 - stack[:, 0, 0], "positive, finite number, not 0.0"),
    ],
)
def test_a_faulty_function_of_a_stack_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        paper(criterion={"function": function, "stacked": True})
