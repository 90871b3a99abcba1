"""The error of the planned analysis, and the stress."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import BINARY, CONTINUOUS, NORMAL, SITE, ZOO
from scipy.special import expit

from planners import Minimisation, Random, compare
from seqdesign_env import load_scenario
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.extra_subjects import MOST, extra_subjects
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.stress import lacking, stressed

COEFFICIENTS = {"intercept": -0.3, "a": 0.7, "b": 0.5, "treatment": 0.6, "a:b": 0.4}
TRIAL = {
    "subjects": 80,
    "coding": "indicator",
    "covariates": {"a": CONTINUOUS, "b": BINARY},
    "truth": {"coefficients": COEFFICIENTS},
}


def drawn(settings, replicates):
    scenario, streams = load_scenario(settings), Streams.of_replicates(1, 0, replicates)
    return scenario, draw_trials(scenario, streams), streams


def finished(settings, replicates=3, arms=None):
    """Trials whose arms are a fair coin's, and the same for any settings of one size."""
    scenario, draws, _ = drawn(settings, replicates)
    if arms is None:
        arms = np.random.default_rng(0).integers(
            len(scenario.protocol.arms), size=draws.noise.shape
        )
    return Simulator(scenario.protocol, draws._replace(initial=arms))


def test_a_risk_difference_with_dropout_and_a_ratio_matches_statsmodels():
    settings = TRIAL | {"analysis": {"estimand": "difference"}, "dropout": 0.2, "ratio": [1, 2]}
    simulator = finished(settings, 1)
    seen = ~np.isnan(simulator.draws.noise[0])
    (a, b), arms = simulator.draws.covariates[0, seen].T, simulator.state.treatments[0, seen]
    rows = [np.column_stack([a * 0 + 1, a, b, a * 0 + t]) for t in (0, 1)]
    risks = np.concatenate([expit(x @ [-0.3, 0.7, 0.5, 0.6] + 0.4 * a * b) for x in rows])

    def analysed(weights):
        x, kept = np.vstack(rows), weights > 0
        model = sm.GLM(risks[kept], x[kept], sm.families.Binomial(), var_weights=weights[kept])
        fit = model.fit(tol=1e-12)

        def effect(beta):
            return np.mean(expit(rows[1] @ beta) - expit(rows[0] @ beta))

        direction = fit.cov_params() @ sm.tools.numdiff.approx_fprime(fit.params, effect)
        return effect(fit.params), np.sum(weights * risks * (1 - risks) * (x @ direction) ** 2)

    target, reference = analysed(np.repeat([1 / 3, 2 / 3], len(a)))
    estimate, variance = analysed(1.0 * np.concatenate([arms == 0, arms == 1]))
    expected = 80 * (((estimate - target) ** 2 + variance) / reference - 1)
    assert extra_subjects(simulator).item() == pytest.approx(expected, rel=1e-4)


def test_for_a_right_linear_model_it_follows_from_the_efficiency():
    trials = compare("linear-5", {"random": Random()}, 10).trials
    assert trials.extra_subjects.to_numpy() == pytest.approx(100 / trials.efficiency - 100, 1e-3)


def test_each_contrast_of_three_arms_has_the_textbook_variance():
    scenario = {"subjects": 60, "arms": ["p", "q", "r"], "response": NORMAL, "ratio": [2, 1, 1]}
    trials = compare(scenario, {"random": Random([1, 1, 1])}, 5, bound=False).trials
    for column, arm in (("extra_subjects", "arm_1"), ("extra_subjects_2", "arm_2")):
        ratio = (1 / trials.arm_0 + 1 / trials[arm]) / (1 / 30 + 1 / 15)
        assert trials[column].to_numpy() == pytest.approx(60 * (ratio - 1), abs=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"analysis": {"terms": []}},
        {"response": NORMAL, "analysis": {"terms": ["b"]}, "shortfall": 0.3},
        {"response": {"family": "count", "dispersion": 0.5}, "dropout": 0.2}
        | {"analysis": {"estimand": "ratio", "terms": ["b"]}},
        {"response": "count", "analysis": {"estimate_dispersion": True, "terms": ["b"]}}
        | {"truth": {"coefficients": {"intercept": 1, "a": 0.5, "b": 2, "treatment": 0.3}}},
    ],
    ids=["logistic", "normal", "count", "estimated dispersion"],
)
def test_it_is_the_mean_squared_error_of_simulated_trials(settings):
    scenario = TRIAL | {"subjects": 150} | settings
    trials = compare(scenario, {"r": Random()}, 1500, bound=False, curves=0).trials
    gap = trials.simulated_extra_subjects - trials.extra_subjects
    assert abs(gap.mean()) < 3 * gap.sem() < trials.extra_subjects.mean()


def test_for_survival_it_gives_the_ratio_of_two_rules_variances():
    response = {"family": "survival", "follow_up": {"first": 3, "last": 1}}
    scenario = TRIAL | {"response": response, "analysis": {"terms": []}}
    rules = {"random": Random(), "minimisation": Minimisation()}
    groups = compare(scenario, rules, 600, bound=False, curves=0).trials.groupby("planner")
    needed, variances = 80 + groups.extra_subjects.mean(), groups.estimate.var()
    assert needed["random"] / needed["minimisation"] > 1.2
    assert (needed / variances).pct_change().iloc[1] == pytest.approx(0, abs=0.15)


def test_a_stratified_analysis_is_one_with_a_term_for_each_stratum():
    trial = TRIAL | {"response": {"family": "survival", "follow_up": 2}}
    trial |= {"covariates": {"a": CONTINUOUS, "b": BINARY, "c": BINARY}}
    trial |= {"truth": {"coefficients": COEFFICIENTS | {"b:c": 2}}}
    stratified = trial | {"terms": ["a", "treatment"], "analysis": {"strata": ["b", "c"]}}
    adjusted = trial | {"terms": ["a", "b", "c", "b:c", "treatment"]}
    one, two = finished(stratified), finished(adjusted)
    assert extra_subjects(one) == pytest.approx(extra_subjects(two), rel=1e-5)
    assert (lacking(one.protocol) == lacking(two.protocol)).all()


@pytest.mark.parametrize("estimand", ["conditional", "difference"])
def test_units_origin_and_coding_change_nothing(estimand):
    plain = TRIAL | {"response": NORMAL, "analysis": {"estimand": estimand}}
    sigma, scale, origin = 1e-6, 1e4, 2e6
    coefficients = {
        "intercept": 1e5 - 0.7 * origin / scale,
        "a": 0.7 / scale,
        "b": 0.5 - 0.4 * origin / scale,
        "treatment": 0.3,
        "a:b": 0.4 / scale,
    }
    other = plain | {
        "coding": "signed",
        "response": NORMAL | {"sigma": sigma},
        "covariates": {
            "a": CONTINUOUS | {"parameters": {"loc": origin, "scale": scale}},
            "b": BINARY,
        },
        "truth": {"coefficients": {term: sigma * x for term, x in coefficients.items()}},
    }
    one, two = (compare(x, {"r": Random()}, 4, stress=True).trials for x in (plain, other))
    for column in ("extra_subjects", "stressed_extra_subjects"):
        assert two[column].to_numpy() == pytest.approx(one[column].to_numpy(), rel=1e-4)


def test_pooling_equal_subjects_changes_nothing():
    settings = TRIAL | {"covariates": {"a": BINARY, "b": BINARY}, "analysis": {"terms": ["a"]}}
    truth = {"coefficients": {"a": 1, "b": 1, "treatment": 1}}
    pooled, apart = (finished(settings | {"truth": truth | {"trend": x}}) for x in (0, 1e-12))
    assert extra_subjects(pooled) == pytest.approx(extra_subjects(apart), rel=1e-8)


@pytest.mark.parametrize("estimand", ["conditional", "difference", "ratio"])
def test_an_empty_arm_gets_the_limit(estimand):
    simulator = finished(TRIAL | {"analysis": {"estimand": estimand}}, 2, np.zeros((2, 80), int))
    assert extra_subjects(simulator).tolist() == [80 * MOST] * 2


@pytest.mark.parametrize("name", ZOO)
def test_it_is_finite_in_any_small_trial_and_the_same_in_any_batch(name):
    simulator = finished(ZOO[name], 4)
    together = extra_subjects(simulator)
    assert np.isfinite(together).all()
    assert extra_subjects(simulator[np.array([2])]).item() == together[2]


def test_the_stress_has_its_size_and_only_what_the_analysis_lacks():
    skewed = CONTINUOUS | {"distribution": "gamma", "parameters": {"a": 4, "loc": 100}}
    many = {"type": "categorical", "levels": list(range(300))}
    covariates = {"a": skewed, "b": BINARY, "site": SITE, "centre": many}
    settings = {"subjects": 200, "response": NORMAL | {"sigma": 3}, "terms": ["a", "treatment"]}
    scenario, draws, streams = drawn(settings | {"covariates": covariates}, 300)
    shifts = stressed(scenario, draws, streams)[0].shifts
    assert (shifts[..., 0] == shifts[..., 1]).all()
    assert (shifts.mean(), shifts.std()) == pytest.approx((0, 1.5), abs=0.1)
    assert shifts.mean(axis=1).std() == pytest.approx(1.5 / 200**0.5, rel=0.2)  # Each is centred.

    terms = ["a", "b", "a:a", "b:a", "treatment"]
    scenario, draws, streams = drawn(TRIAL | {"terms": terms}, 2)
    assert not stressed(scenario, draws, streams)[0].shifts.any()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"analysis": {"estimand": "difference"}},
        {"response": {"family": "survival", "follow_up": 2}},
    ],
    ids=["odds ratio", "risk difference", "hazard ratio"],
)
def test_the_stressed_true_effect_is_that_of_the_same_truth_written_out(settings):
    base = TRIAL | settings | {"covariates": {"a": CONTINUOUS}}
    coefficients = {"intercept": -1, "a": 1, "treatment": 1}
    scenario, draws, streams = drawn(base | {"truth": {"coefficients": coefficients}}, 3)
    draws, effects = stressed(scenario, draws, streams)
    plain = scenario.true_effects(draws.truth)
    k = np.abs(effects - plain).argmax()
    square, _, constant = np.polyfit(draws.covariates[k, :, 0], draws.shifts[k, :, 0], 2)
    coefficients |= {"a:a": square, "intercept": constant - 1}
    written = load_scenario(base | {"truth": {"coefficients": coefficients}})
    expected = written.true_effects(written.truth.coefficients[None]).item()
    assert (effects - plain)[k, 0] == pytest.approx(expected - plain[k, 0], rel=0.15)


def test_under_strata_the_stressed_true_effect_does_not_depend_on_the_strata_own_hazards():
    trial = TRIAL | {"terms": ["a", "treatment"], "analysis": {"strata": ["b"]}}
    trial |= {"response": {"family": "survival", "follow_up": 1e4}}  # Everyone has an event.
    alike, apart = (
        stressed(*drawn(trial | {"truth": {"coefficients": {"b": b, "treatment": 1}}}, 3))[1]
        for b in (0, 3)
    )
    assert alike.min() < 0.95
    assert apart == pytest.approx(alike, abs=0.01)


def test_the_stress_disturbs_no_other_number_and_has_no_limit_of_columns():
    plain, both = (compare("linear-30", {"r": Random()}, 4, stress=x).trials for x in (False, True))
    pd.testing.assert_frame_equal(both[plain.columns], plain, check_exact=True)
    assert (both.stressed_estimate != both.estimate).all()
