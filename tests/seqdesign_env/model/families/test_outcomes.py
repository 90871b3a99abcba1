"""Counts and survival times, against R, statsmodels and the textbook."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import PLANNERS, episode
from reference_trial import DATA, R, analysis, trial
from scipy.optimize import minimize
from scipy.stats import nbinom, norm

from planners import (
    Atkinson,
    BackwardInduction,
    Myopic,
    Oracle,
    Random,
    compare,
    rerandomisation_test,
)

COUNT = {"family": "count"}
SURVIVAL = {"family": "survival", "follow_up": 1}


def fitted(response, column, data=DATA):
    table = {"treatment": "a", "response": column}
    return trial(response, arms=[0, 1], cohort={"data": data}, table=table, truth={"fit": True})


@pytest.mark.parametrize(
    ("name", "response", "column", "events"),
    [
        ("poisson", COUNT, "count", {}),
        (
            "negative_binomial",
            COUNT | {"dispersion": R["negative_binomial"]["dispersion"]},
            "count",
            {},
        ),
        ("cox_efron", SURVIVAL, "time", {"events": DATA.event}),
    ],
)
def test_the_analysis_matches_r(name, response, column, events):
    contrasts = [{"z": 1}, {"s": 1}, {"treatment": 1}]
    ours = analysis(trial(response, analysis={"contrasts": contrasts}), DATA, column, **events)
    for values, key in ((ours.effects, "coefficients"), (ours.errors, "standard_errors")):
        assert values[0] == pytest.approx([R[name][key][term] for term in "zsa"], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "response", "column", "key"),
    [
        ("poisson", COUNT | {"dispersion": 0}, "count", None),
        ("negative_binomial", COUNT, "count", "dispersion"),
        ("weibull_proportional_hazards", {"family": "survival"}, "time", "shape"),
    ],
)
def test_the_fitted_truth_matches_r(name, response, column, key):
    scenario = fitted(response, column)
    expected = list(R[name]["coefficients"].values())
    assert list(scenario.coefficients.values()) == pytest.approx(expected, abs=1e-6)
    if key:
        assert getattr(scenario.protocol.family, key) == pytest.approx(R[name][key], abs=1e-6)


@pytest.mark.parametrize("seed", [0, 11, 18, 30, 57])
def test_widely_overdispersed_counts_get_the_maximum_that_scipy_finds(seed):
    rng, data = np.random.default_rng(seed), DATA[:30].copy()
    rows = sm.add_constant(data[["z", "s", "a"]]).to_numpy()
    data["count"] = rng.poisson(np.exp(rows @ [1, 0.7, 1, 0.3]) * rng.gamma(1 / 8, 8, 30))

    def misfit(beta, log_dispersion):
        size = np.exp(-log_dispersion)
        return -nbinom.logpmf(data["count"], size, size / (size + np.exp(rows @ beta))).sum()

    given = minimize(misfit, np.zeros(4), np.log(8), jac="3-point", tol=1e-8).x
    both = minimize(lambda x: misfit(x[:4], x[4]), [*given, 2], jac="3-point", tol=1e-8).x
    response = COUNT | {"dispersion": 8}
    for estimated, best in ((False, given), (True, both)):
        scenario = trial(response, subjects=30, analysis={"estimate_dispersion": estimated})
        assert analysis(scenario, data, "count").effects[0, 0] == pytest.approx(best[3], abs=1e-4)
    truth = fitted(response, "count", data).coefficients
    assert list(truth.values()) == pytest.approx(given, abs=1e-4)


def test_the_fitted_censoring_gives_the_cohorts_share_of_events():
    scenario = fitted({"family": "survival"}, "time")
    shares = [episode(scenario, Random(), seed)[-1][0]["events"].mean() for seed in range(12)]
    assert np.mean(shares) == pytest.approx(DATA.event.mean(), abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_cox_matches_statsmodels_with_heavy_ties_and_dropouts(seed):
    rng = np.random.default_rng(seed)
    data = DATA.assign(a=rng.integers(2, size=len(DATA)), time=np.ceil(DATA.time * (2 + seed)))
    data.loc[::7, ["time", "event"]] = np.nan
    ours = analysis(trial(SURVIVAL), data, "time", events=data.event)
    kept = data.dropna()
    theirs = sm.PHReg(kept.time, kept[["z", "s", "a"]], kept.event, ties="efron").fit()
    assert ours.effects[0, 0] == pytest.approx(theirs.params[2], abs=1e-6)
    assert ours.errors[0, 0] == pytest.approx(theirs.bse[2], abs=1e-6)


def _events(rate):
    return 1 - np.exp(-rate)


@pytest.mark.parametrize(
    ("response", "variance"),
    [
        (COUNT, 1 + np.exp(0.4)),
        (COUNT | {"dispersion": 0.8}, 1 + np.exp(0.4) + 2 * 0.8),  # Zhu and Lakkis
        (SURVIVAL | {"shape": 2}, 4 / (_events(1) + _events(np.exp(-0.4)))),  # Schoenfeld
    ],
)
def test_power_agrees_with_the_textbook(response, variance):
    settings = {"subjects": 240, "coding": "indicator", "response": response}
    scenario = settings | {"truth": {"coefficients": {"treatment": -0.4}}}
    trials = compare(scenario, {"random": Random()}, 2000, curves=0, bound=False).trials
    expected = norm.cdf(0.4 / np.sqrt(variance / 120) - 1.96)
    assert trials.rejected.mean() == pytest.approx(expected, abs=0.035)
    assert trials.estimate.mean() == pytest.approx(-0.4, abs=0.02)


def test_the_unit_of_time_changes_nothing():
    def run(unit):
        follow_up = {"first": 3 * unit, "last": unit}
        truth = {"intercept": -1 - 1.5 * np.log(unit), "z": 0.7, "treatment": -0.5}
        response = SURVIVAL | {"shape": 1.5, "follow_up": follow_up}
        scenario = trial(response, subjects=24, truth={"coefficients": truth})
        trials = compare(scenario, PLANNERS, 3, curves=0).trials
        summaries = [x[0] for x in episode(scenario, Atkinson(), observation="summary")]
        return trials[["arm_0", "loss", "efficiency", "estimate", "standard_error"]], summaries

    for ours, expected in zip(run(3e7), run(1), strict=True):
        assert np.array(ours) == pytest.approx(np.array(expected), abs=1e-4)


@pytest.mark.parametrize("response", [COUNT, SURVIVAL])
@pytest.mark.parametrize("truth", [{"intercept": -40}, {"intercept": 1, "treatment": -40}])
def test_estimates_stay_finite_with_no_events_or_none_on_one_arm(response, truth):
    scenario = trial(response, subjects=40, truth={"coefficients": truth})
    estimates = np.array([obs["estimate"] for obs, _, _ in episode(scenario, Atkinson())])
    assert np.abs(estimates).max() < 15
    trials = compare(scenario, {"random": Random()}, 20, curves=0, bound=False).trials
    assert np.isfinite(trials[["estimate", "standard_error"]].to_numpy()).all()
    assert trials.rejected.mean() == ("treatment" in truth)


def test_a_closing_date_censors_each_subject_at_their_own_follow_up():
    scenario = trial(SURVIVAL | {"follow_up": {"first": 36, "last": 12}}, subjects=25)
    obs = episode(scenario.replace(truth={"coefficients": {"intercept": -4}}), Myopic())[-1][0]
    limits, censored = np.linspace(36, 12, 25), obs["events"] == 0
    assert 0 < censored.sum() < 25
    assert obs["responses"][censored] == pytest.approx(limits[censored])
    assert np.all(obs["responses"][~censored] < limits[~censored])


def test_rerandomisation_of_survival_times_is_near_the_cox_test():
    data = DATA.assign(a=np.random.default_rng(3).integers(2, size=len(DATA)))
    scenario = trial(SURVIVAL)
    z = analysis(scenario, data, "time", events=data.event).z()[0, 0]
    test = rerandomisation_test(scenario, Random(), data, data.a, data.time, 500, events=data.event)
    assert test.p_value == pytest.approx(2 * norm.sf(abs(z)), abs=0.08)


@pytest.mark.parametrize(
    ("response", "column", "change", "message"),
    [
        (COUNT, "count", {"count": -1}, "row 6.*count.*-1.*no count"),
        (COUNT, "count", {"count": 2.5}, "row 6.*count.*2.5.*no count"),
        (SURVIVAL, "time", {"time": -1}, "row 6.*time.*at least 0"),
        (SURVIVAL, "time", {"event": 2}, "row 6.*event.*2"),
        (COUNT | {"shape": 2}, "count", {}, "response.shape"),
        (SURVIVAL | {"dispersion": 1}, "time", {}, "response.dispersion"),
        (SURVIVAL | {"sigma": 1}, "time", {}, "response.sigma"),
        (SURVIVAL | {"follow_up": {"first": 1, "last": 0}}, "time", {}, "follow_up.*above 0"),
    ],
)
def test_bad_outcomes_and_keys_are_named(response, column, change, message):
    data = DATA.astype({"count": float})
    for key, value in change.items():
        data.loc[5, key] = value
    with pytest.raises(ValueError, match=message):
        fitted(response, column, data)


def test_a_covariate_that_separates_leaves_the_cox_estimate_of_the_arm_alone():
    data = DATA.assign(s=(DATA.event == 0) & (DATA.index % 2 == 0)).astype({"s": int})
    ours = analysis(trial(SURVIVAL), data, "time", events=data.event)
    rest = data[data.s == 0]
    theirs = sm.PHReg(rest.time, rest[["z", "a"]], rest.event, ties="efron").fit()
    assert not ours.separated.any()
    assert (ours.effects[0, 0], ours.errors[0, 0]) == pytest.approx(
        (theirs.params[1], theirs.bse[1])
    )


def test_a_study_says_that_backward_induction_freezes_the_estimate():
    rules = {"ahead": BackwardInduction(1), "frozen": BackwardInduction(1, refit=False)}
    rules["told"] = Oracle(rules["ahead"], {})
    notes = compare(trial(COUNT, subjects=12), rules, 2).notes()
    assert [note.split()[0] for note in notes if "freezes" in note] == ["ahead", "told"]
