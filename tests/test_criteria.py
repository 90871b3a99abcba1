import numpy as np
import oracle
import pytest
from helpers import CONTINUOUS, NORMAL, decide, history, paper
from scipy.optimize import minimize

from planners import Atkinson, BackwardInduction, Myopic, OptimalCoin, Rollout, compare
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

    def log_psi(logits):
        shares = np.exp(logits.reshape(2, 3))
        counts = (shares / shares.sum(axis=1, keepdims=True) * [[10], [20]]).ravel()
        information = CANDIDATES.T * (counts * oracle.weights(CANDIDATES, TRUTH)) @ CANDIDATES
        return np.log(function(np.linalg.inv(information + oracle.RIDGE * np.eye(6))))

    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 4000, "adaptive": True}
    optimum = minimize(log_psi, np.full(6, 0.5), method="Nelder-Mead", options=options).fun
    bound = trial.log_psi + degree * np.log(trial.efficiency)
    assert optimum - (1e-3 if name == "G" else 1e-5) * degree < bound <= optimum + 1e-12


def test_the_bound_of_a_two_arm_linear_model_is_sigma_squared_over_n():
    scenario = load_scenario("linear-5").replace(response=NORMAL | {"sigma": 2})
    trials = compare(scenario, {"m": Myopic()}, 5).trials
    assert (trials.psi * trials.efficiency).to_numpy() == pytest.approx(4 / 100, rel=1e-6)
    assert trials.loss.to_numpy() == pytest.approx(100 * (1 - trials.efficiency))


@pytest.mark.parametrize("seed", range(3))
def test_exchange_finds_the_best_design(seed):
    z, trial = np.random.default_rng(seed).normal(size=9), oracle.Trial()
    protocol = paper(covariates={"z": CONTINUOUS}).protocol
    arms, psi = exchange(protocol, {"z": z}, {"z": 1, "treatment": 0.5}, restarts=200, seed=0)
    assert psi == pytest.approx(trial.psi(trial.rows(z, arms), [0, 1, 0.5]))
    assert psi == pytest.approx(trial.best_design(z, [0, 1, 0.5]))


@pytest.mark.parametrize("family", ["logistic", "normal"])
def test_raw_units_give_the_decisions_of_standardised_ones(family):
    rng = np.random.default_rng(1)
    standard, (_, t, y) = rng.normal(size=(2, 61)), history(60)
    flat = {"intercept_scale": 1e4}  # The intercept's prior is the part that depends on units.
    for planner in (Myopic(), Atkinson(), Rollout(5), BackwardInduction(1), OptimalCoin(1e-3)):
        values = []
        for loc, scale in [((0, 0), (1, 1)), ((50, 5e4), (10, 2e4))]:
            laws = [
                CONTINUOUS | {"parameters": {"loc": a, "scale": b}}
                for a, b in zip(loc, scale, strict=True)
            ]
            covariates = dict(zip(["age", "cost"], laws, strict=True))
            scenario = paper(
                covariates=covariates, truth={}, prior=flat, response={"family": family}
            )
            raw = dict(zip(covariates, (standard.T * scale + loc).T, strict=True))
            values.append(decide(planner, scenario, raw, t, y).values)
        assert values[1] == pytest.approx(values[0], rel=1e-4)
        assert np.diff(values[1]) == pytest.approx(np.diff(values[0]), rel=1e-2)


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
