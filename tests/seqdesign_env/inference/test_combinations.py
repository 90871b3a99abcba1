"""The analysis stays valid when settings combine."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import validity
from drawn_scenarios import Drawn, draw
from helpers import CONTINUOUS
from reference_trial import DATA, analysis, trial
from scipy.stats import norm, ttest_ind
from statsmodels.stats.multitest import multipletests

from planners import Random, compare, sample_size
from planners.studies.normal_theory import signals_of
from planners.studies.notes import about_scenario
from seqdesign_env.scenario import analysis_plan
from seqdesign_env.trial import true_effects

RANDOM = {"random": Random()}


def run(scenario, replicates, rule=None):
    return compare(scenario, {"rule": rule or Random()}, replicates, bound=False, curves=0).trials


@pytest.mark.parametrize("seed", [2, 13, 16, 18, 28, 33])  # Some that are quick
def test_a_drawn_scenario_is_valid(seed):
    assert list(validity.faults(seed, 100, large=20_000, sized=seed == 2)) == []


def test_the_sweep_finds_a_margin_that_depends_on_the_coding(monkeypatch):
    monkeypatch.setattr(analysis_plan, "span", lambda contrast, terms: 1.0)
    drawn = next(x for x in map(draw, range(100)) if x.family == "normal")
    analysis = {"estimand": "conditional", "margin": drawn.settings["response"]["sigma"] / 2}
    drawn = drawn.with_settings(arms=["p", "q"], analysis=analysis, ratio=None, subjects=41)
    drawn = Drawn(drawn.settings, {"": np.ones(2)})
    assert "the coding changes a verdict" in validity.invariance(drawn, drawn.load(), 0)


def test_the_sweep_finds_a_true_effect_that_forgets_a_stop(monkeypatch):
    settings = {"subjects": 200, "arms": ["p", "q"], "coding": "indicator", "batch": 10}
    settings["covariates"] = {"s": {"type": "binary", "probability": {"first": 0.1, "last": 0.9}}}
    settings |= {"response": {"family": "normal"}, "stopping": {"precision": 0.22}}
    drawn = Drawn(settings, {"s": np.array([0, 0.8])})
    assert not list(validity.true_effect(drawn, 40_000, 0))
    monkeypatch.setattr(true_effects, "needs_rehearsal", lambda scenario: False)
    assert list(validity.true_effect(drawn, 40_000, 0))


def test_leaving_terms_out_of_a_normal_analysis_estimates_sigma():
    ours = analysis(trial({"family": "normal"}, analysis={"terms": []}), DATA, "time")
    theirs = sm.OLS(DATA.time, sm.add_constant(DATA.a)).fit()
    assert (ours.errors.item(), ours.freedom.item()) == pytest.approx(
        (theirs.bse["a"], theirs.df_resid)
    )


def test_leaving_terms_out_of_a_poisson_analysis_gives_sandwich_errors():
    ours = analysis(trial({"family": "count"}, analysis={"terms": []}), DATA, "count")
    arms = DATA.groupby("a")["count"].agg(["var", "mean", "size"])
    jackknife = arms["var"] / (arms["size"] - 1) / arms["mean"] ** 2
    assert ours.errors.item() == pytest.approx(np.sqrt(jackknife.sum()))


DIFFERENCE = {"estimand": "difference"}


def test_a_small_trials_unadjusted_difference_gets_welchs_test():
    data = DATA.head(16)
    ours = analysis(trial({"family": "normal"}, analysis=DIFFERENCE | {"terms": []}), data, "time")
    theirs = ttest_ind(data.time[data.a == 1], data.time[data.a == 0], equal_var=False)
    assert (ours.freedom.item(), 2 * norm.sf(abs(ours.z().item()))) == pytest.approx(
        (theirs.df, theirs.pvalue)
    )


def test_a_small_trials_adjusted_difference_has_the_sandwich_error_of_statsmodels():
    data = DATA.head(16)
    ours = analysis(trial({"family": "normal"}, analysis=DIFFERENCE), data, "time")
    theirs = sm.OLS(data.time, sm.add_constant(data[["z", "s", "a"]])).fit(cov_type="HC2")
    assert ours.errors.item() == pytest.approx(theirs.bse["a"])


@pytest.mark.parametrize(
    "settings",
    [
        {"subjects": 30, "stopping": {"looks": [0.2, 0.5], "efficacy": "pocock"}},
        {"subjects": 60, "ratio": [1, 6]},
        {"subjects": 40, "response": "count", "analysis": {"estimand": "ratio"}},
    ],
)
def test_a_marginal_effect_keeps_its_level_in_a_small_trial(settings):
    scenario = {
        "response": "normal",
        "covariates": dict.fromkeys("uvw", CONTINUOUS),
        "analysis": DIFFERENCE,
        "truth": {"coefficients": {"intercept": 1, "u": 0.8}},
    }
    assert 0.03 < run(scenario | settings, 1500).rejected.mean() < 0.07


def test_a_one_sided_test_faces_the_good_outcome_whichever_way_its_contrast_is_written():
    def scenario(weight):
        analysis = {"sides": 1, "contrasts": [{"treatment": weight}]}
        truth = {"coefficients": {"treatment": -0.4}}
        return {"subjects": 40, "response": "normal", "analysis": analysis, "truth": truth}

    rejected = run(scenario(-1), 50).rejected
    assert rejected.equals(run(scenario(1), 50).rejected)
    assert rejected.mean() > 0.5
    one, other = (sample_size(scenario(weight), RANDOM, replicates=50) for weight in (1, -1))
    assert one.equals(other)


def test_a_note_says_when_one_sigma_stands_for_arms_that_vary_unequally():
    def notes(term):
        truth = {"coefficients": {term: 2}}
        scenario = trial({"family": "normal"}, analysis={"estimate_sigma": True}, truth=truth)
        return " ".join(about_scenario(scenario))

    assert "lacks z:treatment, so the arms' variances can differ" in notes("z:treatment")
    assert "variances can differ" not in notes("z:z")


def test_a_factorials_note_gives_the_whole_main_effect():
    arms, truth = dict.fromkeys("ab", ("no", "yes")), {"coefficients": {"a": 0.2, "a:b": 0.5}}
    scenario = trial({"family": "normal"}, arms=arms, truth=truth)
    assert "tested first, is a difference in means of 0.45 " in about_scenario(scenario)[0]


FOUR_ARMS = {"subjects": 80, "arms": ["control", "p", "q", "r"], "response": "normal"}


def columns(trials, name):
    return trials[[name, f"{name}_2", f"{name}_3"]].to_numpy()


def test_holms_method_is_that_of_statsmodels(monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # statsmodels collects at every call, slowly.
    truth = {"coefficients": {"treatment[p]": 0.7, "treatment[q]": 0.9}}
    trials = run(FOUR_ARMS | {"analysis": {"multiplicity": "holm"}, "truth": truth}, 100)
    p_values = 2 * norm.sf(np.abs(columns(trials, "estimate") / columns(trials, "standard_error")))
    expected = np.array([multipletests(row, method="holm")[0] for row in p_values])
    assert np.array_equal(columns(trials, "rejected"), expected)
    assert (expected != (p_values < 0.05 / 3)).any()


@pytest.mark.parametrize("multiplicity", ["none", "holm"])
def test_no_contrast_gains_from_the_looks_at_another(multiplicity):
    stopping = {"looks": [0.2, 0.4, 0.6, 0.8], "efficacy": "pocock"}
    settings = {"analysis": {"multiplicity": multiplicity, "alpha": 0.2}, "stopping": stopping}
    rejected = columns(run(FOUR_ARMS | settings, 3000), "rejected")
    rates = rejected.any(axis=1).mean() if multiplicity == "holm" else rejected.mean(axis=0)
    assert 0.1 < np.max(rates) < 0.215


def test_size_respects_holms_method():
    truth = {"coefficients": {"treatment[p]": 1}}
    holm = FOUR_ARMS | {"analysis": {"multiplicity": "holm"}, "truth": truth}
    row = sample_size(holm, RANDOM, replicates=1500).iloc[0]
    assert row.subjects == pytest.approx(
        8 * (norm.isf(0.025 / 3) + norm.ppf(0.8)) ** 2 + 4, rel=0.08
    )


def test_the_interval_of_a_size_allows_for_a_drawn_truth():
    truth = {"coefficients": {"treatment": 0.4}, "spread": {"treatment": 0.17}}
    scenario = {"subjects": 50, "response": "normal", "coding": "indicator", "truth": truth}
    row = sample_size(scenario, RANDOM, replicates=400).iloc[0]

    def power(n):
        return norm.sf((norm.isf(0.025) * 2 / n**0.5 - 0.4) / np.sqrt(4 / n + 0.17**2))

    rise = power(row.subjects_high) - power(row.subjects_low)
    assert rise == pytest.approx(2 * 1.96 * row.power_se, rel=0.2)


def test_size_says_when_rules_cannot_be_told_apart():
    scenario = {"subjects": 50, "response": "normal", "truth": {"coefficients": {"treatment": 0.3}}}
    rules = RANDOM | {"skewed": Random([1, 1.1]), "lopsided": Random([1, 12])}
    note = sample_size(scenario, rules, replicates=100).attrs["notes"][-1]
    assert note.startswith("The sizes of random and skewed cannot be told apart")


def test_a_recruiter_gains_nothing_from_a_ratio():
    plain = {"subjects": 30, "response": "normal"}
    biased = plain | {"truth": {"selection_bias": 1}}
    assert run(biased, 5, Random([1, 2])).estimate.equals(run(plain, 5, Random([1, 2])).estimate)


def test_a_steep_weibull_shape_is_only_another_clock():
    def trials(shape):
        response = {"family": "survival", "shape": shape, "follow_up": 24}
        truth = {"coefficients": {"z": 0.5}}
        scenario = {
            "subjects": 80,
            "covariates": {"z": CONTINUOUS},
            "response": response,
            "truth": truth,
        }
        return compare(scenario, RANDOM, 4, bound=False).curves.query("subjects == 80")

    assert trials(50)["estimate:z"].to_numpy() == pytest.approx(trials(10)["estimate:z"], abs=0.03)


@pytest.mark.filterwarnings("error")
def test_a_trial_with_no_event_gives_size_no_signal():
    calendar = {"accrual": 1, "events": 8, "closes": 2}
    trials = pd.DataFrame({"true_effect": 1.0, "standard_error": 0.5, "events": [0, 4]})
    assert signals_of(trial({"family": "survival"}, calendar=calendar), trials).tolist() == [0, 1]


def test_a_long_tail_is_given_as_the_reason_for_low_coverage():
    def notes(bend):
        truth = {"coefficients": {"intercept": 1, "z:z:treatment": bend}}
        trial = {"subjects": 40, "covariates": {"z": {"type": "continuous"}}, "truth": truth}
        settings = {"response": "count", "coding": "indicator"}
        trial |= settings | {"analysis": {"estimand": "difference", "terms": []}}
        return " ".join(compare(trial, {"random": Random()}, 300, bound=False).notes())

    assert "have a long tail" in notes(0.4)
    assert "have a long tail" not in notes(0.0)
