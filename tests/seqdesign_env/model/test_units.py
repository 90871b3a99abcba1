"""No result depends on the units or the origin of a covariate, or on the units of the response."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from helpers import CONTINUOUS, ENV, NORMAL, PLANNERS, SITE, decide, episode, history, log_bounds

from planners import Atkinson, Oracle, Random, SufficientBalance, compare, rerandomisation_test
from seqdesign_env import load_scenario

UNITS = {
    "costs": (1e4, (0, 1), (0, 1)),
    "mol/L": (1e-5, (0, 1e-6), (3e-9, 1e-9)),
    "year and pH": (1, (2020, 2), (7.4, 0.05)),
    "timestamp": (30, (1.7e9, 1e6), (-40, 0.5)),
}
"""The response's unit, and each covariate's origin and unit."""
STANDARD = 1, (0, 1), (0, 1)
MODELS = {
    "main effects": {},
    "interaction": {"terms": ["a", "b", "treatment", "a:treatment"], "coding": "indicator"},
    "curve": {"terms": ["a", "a:a", "b", "treatment"], "analysis": {"estimate_sigma": True}},
    "looks": {"stopping": {"looks": [0.5], "efficacy": "pocock"}, "dropout": 0.1, "initial": 5},
    "precision": {"stopping": {"precision": 0.25}, "batch": 3},
    "discrete": {"discrete": True},
}


def coefficients(units):
    """Those of η = 0.3 + 0.8 a − 0.5 b + 0.4 t in standard units."""
    unit, (a0, a1), (b0, b1) = units
    beta = {"intercept": 0.3 - 0.8 * a0 / a1 + 0.5 * b0 / b1, "a": 0.8 / a1, "b": -0.5 / b1}
    return {term: unit * x for term, x in (beta | {"treatment": 0.4}).items()}


def in_units(units, discrete=False, **settings):
    unit, (a0, a1), (b0, b1) = units
    a = CONTINUOUS | {"parameters": {"loc": a0, "scale": a1}}
    b = CONTINUOUS | {"distribution": "uniform", "parameters": {"loc": b0, "scale": b1}}
    if discrete:
        a = {"type": "binary", "levels": [a0, a0 + a1], "probability": {"first": 0.2, "last": 0.7}}
        b = {"type": "binary", "levels": [b0 - b1, b0 + b1]}
    if "precision" in settings.get("stopping", {}):
        settings["stopping"] = {"precision": settings["stopping"]["precision"] * unit}
    response = NORMAL | {"sigma": unit, "threshold": 0.2 * unit}
    return load_scenario(
        {
            "subjects": 24,
            "covariates": {"a": a, "b": b},
            "response": response,
            "truth": {"coefficients": coefficients(units)},
        }
        | settings
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_a_normal_study_is_the_same_in_any_units(model):
    def run(units):
        scenario = in_units(units, **MODELS[model])
        trials = compare(
            scenario, PLANNERS | {"msb": SufficientBalance(burn_in=6)}, 6, seed=2, curves=0
        ).trials
        bound = log_bounds(scenario, 6) - 2 * scenario.protocol.problem.degree * np.log(units[0])
        if model == "interaction":
            bound += 2 * np.log(units[1][1])
        return trials.assign(z=trials.estimate / trials.standard_error), bound

    expected, expected_bound = run(STANDARD)
    for units in UNITS.values():
        trials, bound = run(units)
        for column in ("subjects", "stop", "rejected", "failures", "arm_0", "imbalance_stratum"):
            assert trials[column].tolist() == expected[column].tolist()
        for column in ("loss", "guess_rate", "z"):
            assert trials[column].to_numpy() == pytest.approx(expected[column], abs=1e-4)
        assert bound == pytest.approx(expected_bound, abs=1e-5)


@pytest.mark.parametrize("model", ["main effects", "interaction", "curve", "discrete"])
@pytest.mark.parametrize("name", UNITS)
def test_so_are_the_summary_the_rewards_and_the_running_estimate(name, model):
    def run(units):
        scenario = in_units(units, **MODELS[model])
        steps = episode(scenario, Atkinson(), observation="summary", reward="log", dense=True)
        priced = episode(scenario, Atkinson(), observation="balance", reward="loss", dense=True)
        fitted = []
        for obs, _, _ in episode(scenario, Atkinson()):
            rows = scenario.protocol.model.rows(obs["covariates"][0])
            fitted.append(rows @ obs["estimate"] / units[0])
        return [
            *(np.array([x[k] for x in run]) for run in (steps, priced) for k in (0, 1)),
            np.array(fitted),
        ]

    for ours, expected in zip(run(UNITS[name]), run(STANDARD), strict=True):
        assert ours == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", UNITS)
def test_so_is_a_logistic_study_at_given_coefficients(name):
    def run(units):
        units = 1, *units[1:]
        scenario = in_units(units, response={}, subjects=60)
        frozen = (key for key in PLANNERS if key != "backward")  # That one refits as it imagines.
        rules = {key: Oracle(PLANNERS[key], coefficients(units)) for key in frozen}
        trials = compare(scenario, rules, 3, curves=0).trials
        return trials[["loss", "guess_rate", "log_psi", "estimate", "standard_error"]].to_numpy()

    assert run(UNITS[name]) == pytest.approx(run(STANDARD), abs=1e-4)


@pytest.mark.parametrize("name", UNITS)
def test_so_are_a_fitted_cohort_and_its_p_value(name):
    def run(unit, *covariates):
        rng = np.random.default_rng(0)
        table = {
            key: x0 + x1 * rng.normal(size=30)
            for key, (x0, x1) in zip("ab", covariates, strict=True)
        }
        t, y = rng.integers(2, size=30), unit * rng.normal(size=30)
        table |= {"site": rng.choice(SITE["levels"], 30), "treatment": t, "response": y}
        scenario = load_scenario(
            {
                "arms": [0, 1],
                "covariates": {"a": CONTINUOUS, "b": CONTINUOUS, "site": SITE},
                "response": NORMAL,
                "cohort": {"data": table},
                "truth": {"fit": True},
            }
        )
        loss = compare(scenario, {"a": Atkinson()}, 5).trials.loss
        test = rerandomisation_test(scenario, Atkinson(), table, t, y, 100)
        return [*loss, test.p_value, test.statistic, scenario.coefficients["treatment"] / unit]

    assert run(*UNITS[name]) == pytest.approx(run(*STANDARD), abs=1e-5)


def test_textbook_losses_and_sizes_hold_in_large_units():
    costs = load_scenario("linear-5").replace(response=NORMAL | {"sigma": 1e4})
    # A fair coin wastes about one subject for each column that it fails to balance.
    assert compare(costs, {"r": Random()}, 500).summary().loss["r"] == pytest.approx(6, abs=0.5)
    precise = costs.replace(subjects=200, stopping={"precision": 1e3})
    assert compare(precise, {"a": Atkinson()}, 50).trials.subjects.mean() == pytest.approx(
        102, abs=1
    )


def test_an_estimated_sigma_survives_a_large_mean():
    def errors(intercept):
        truth = {"coefficients": {"intercept": intercept}}
        scenario = in_units(STANDARD, truth=truth, analysis={"estimate_sigma": True})
        return compare(scenario, {"r": Random()}, 5).trials.standard_error.to_numpy()

    assert errors(1e5) == pytest.approx(errors(0), rel=1e-4)


def test_a_law_with_no_variance_does_not_swamp_the_data():
    law = CONTINUOUS | {"distribution": scipy.stats.pareto(0.7)}
    scenario = in_units(STANDARD, covariates={"a": law}, truth={}, subjects=60)
    obs, reward, _ = episode(scenario)[-1]
    x = np.column_stack([np.ones(60), obs["covariates"], 2 * obs["treatments"] - 1])
    assert -reward == pytest.approx(np.linalg.inv(x.T @ x)[2, 2], rel=1e-3)


def test_subjects_far_from_the_assumed_law_get_a_warning():
    years = {"parameters": {"loc": 2020, "scale": 2}}
    with pytest.warns(UserWarning, match="'a' has mean 2020 and SD 2, but its assumed law has 0"):
        gym.make(ENV, scenario=in_units(STANDARD, truth={"covariates": {"a": years}}))
    z, t, y = history(12)
    with pytest.warns(UserWarning, match="state the law in covariates.a"):
        decide(Atkinson(), in_units(STANDARD), {"a": 1e-6 * z, "b": z / 2}, t, y)
