"""Contrasts, margins and true effects mean the same however the trial is written."""

import numpy as np
import pytest
from helpers import BINARY, CONTINUOUS
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import nbinom

from planners import Minimisation, Random, compare, load_study
from planners.studies import diagnostics
from planners.studies.notes import about_scenario
from seqdesign_env import load_scenario
from seqdesign_env.trial.enrolment import Rehearsal, population, rehearse

FACTORS = {"a": ["no", "yes"], "b": ["none", "some", "more"]}
LOW, HIGH = "treatment[low]", "treatment[high]"


def scenario(coefficients=None, truth=None, **settings):
    base = {"subjects": 100, "response": "normal", "covariates": {"z": CONTINUOUS}}
    return load_scenario(
        base | settings | {"truth": {"coefficients": coefficients or {}, **(truth or {})}}
    )


def effects(loaded):
    return loaded.true_effects(loaded.truth.coefficients[None])[0]


@pytest.mark.parametrize(
    ("settings", "nulls"),
    [
        ({}, [0.15]),
        ({"coding": "indicator"}, [0.3]),
        ({"analysis": {"contrasts": [{"treatment": 2}]}}, [0.3]),
        ({"analysis": {"contrasts": [{"treatment": -2}]}}, [-0.3]),
        ({"terms": ["z", "treatment", "z:treatment"]}, [0.15, 0]),
        ({"arms": FACTORS}, [0.15, 0.3, 0.3, 0, 0]),
        ({"arms": FACTORS, "coding": "indicator"}, [0.3, 0.3, 0.3, 0, 0]),
        (
            {
                "arms": ["control", "low", "high"],
                "analysis": {"contrasts": [{LOW: 1}, {HIGH: 1}, {HIGH: 1, LOW: -1}]},
            },
            [0.3, 0.3, 0],
        ),
    ],
)
def test_a_margin_is_the_whole_difference_from_the_control(settings, nulls):
    loaded = scenario(**settings | {"analysis": settings.get("analysis", {}) | {"margin": 0.3}})
    assert loaded.protocol.analysis.nulls == pytest.approx(nulls)
    assert effects(loaded.under_null()) == pytest.approx(nulls, abs=1e-7)
    assert "against a difference in means of 0.3 " in " ".join(about_scenario(loaded))


def test_of_null_hypotheses_that_contradict_each_other_the_earlier_ones_hold():
    analysis = {"estimand": "difference", "margin": 0.3}
    three = {"arms": ["control", "low", "high"]}
    assert effects(scenario(**three, analysis=analysis).under_null()) == pytest.approx([0.3, 0.3])
    analysis = {"contrasts": [{HIGH: 1, LOW: -1}, {LOW: 1}, {HIGH: 1}], "margin": 0.3}
    null = scenario(**three, analysis=analysis).under_null()
    assert effects(null) == pytest.approx([0.3, 0.3, 0.6])


@pytest.mark.parametrize("terms", [None, ["z", "a", "b"]])
def test_a_factors_effect_is_averaged_over_the_other_factors(terms):
    truth = {"a": 1, "b[more]": 2, "a:b[some]": 0.3, "a:b[more]": 0.6}
    loaded = scenario(truth, arms=FACTORS, coding="indicator", terms=terms)
    assert effects(loaded)[:3] == pytest.approx([1.3, 0.15, 2.3])


@pytest.mark.parametrize(
    ("coefficients", "settings", "expected"),
    [
        ({"z:z:treatment": 0.3}, {}, 0.3),
        ({"z:treatment": 0.3}, {"truth": {"covariates": {"z": {"parameters": {"loc": 2}}}}}, 0.6),
        (
            {"z:treatment": 1},
            {"subjects": 4, "cohort": {"data": {"z": [0, 1, 2, 3, 50, 60]}, "order": "replay"}},
            1.5,
        ),
        (  # Trials of two, three and four subjects are equally likely.
            {"z:treatment": 1},
            {
                "shortfall": 0.5,
                "subjects": 4,
                "cohort": {"data": {"z": [0, 1, 2, 3]}, "order": "replay"},
            },
            (0.5 + 1 + 1.5) / 3,
        ),
    ],
)
@pytest.mark.parametrize("estimand", ["conditional", "difference"])
def test_an_omitted_interaction_is_averaged_over_those_who_enrol(
    coefficients, settings, expected, estimand
):
    loaded = scenario(coefficients, **settings, coding="indicator", analysis={"estimand": estimand})
    assert effects(loaded) == pytest.approx([expected], rel=2e-4)
    assert f"a difference in means of {expected:.4g} " in about_scenario(loaded)[0]


def test_an_unadjusted_odds_ratio_is_that_of_the_arms_overall_risks():
    settings = {"response": "logistic", "covariates": {"z": BINARY}, "coding": "indicator"}
    loaded = scenario({"z": 2, "treatment": 1}, **settings, analysis={"terms": []})
    assert effects(loaded) == pytest.approx([logit(expit([-1, 3]).mean())])
    assert effects(loaded.under_null()).tolist() == [0]


def test_a_made_up_effect_is_a_placeholder_until_it_is_edited():
    made_up = {"placeholder": {"treatment": 0.5}}
    for coefficients, words in (
        ({"treatment": 0.5, "z": 1}, "The placeholder effect"),
        ({"treatment": 0.4}, "The true effect"),
    ):
        assert about_scenario(scenario(coefficients, made_up))[0].startswith(words)


def test_a_long_list_of_effects_shows_the_best_arm_and_counts_the_rest():
    said = about_scenario(scenario({"treatment[h]": -1}, arms=list("abcdefghi")))[0]
    assert "h against a is a difference in means of -1" in said
    assert "leaves out 3 more arms" in said
    assert said.count(" against ") == 5


def test_at_the_margin_the_control_keeps_its_risk_under_either_coding():
    analysis = {"estimand": "difference", "margin": 0.05}
    for coding, truth in (
        ("indicator", {"intercept": logit(0.01), "treatment": -1}),
        ("signed", {"intercept": logit(0.01) - 0.5, "treatment": -0.5}),
    ):
        null = scenario(truth, response="logistic", coding=coding, analysis=analysis).under_null()
        risks = expit(null.protocol.model.rows(np.zeros(1)) @ null.truth.coefficients)
        assert risks == pytest.approx([0.01, 0.06])


G = {"covariates": {"g": {"type": "binary"}}, "coding": "indicator"}
DRIFT = {"covariates": {"g": {"probability": {"first": 0.1, "last": 0.9}}}}
EXPOSED = G | {
    "response": {"family": "count", "exposure": "years"},
    "cohort": {"data": {"g": [0, 1], "years": [0.25, 2]}},
}
CALENDAR = {"subjects": 1000, "calendar": {"accrual": 48, "events": 300}, "coding": "indicator"}
RANDOM = {"random": Random()}


def test_a_rate_ratio_weighs_each_subject_by_its_exposure():
    loaded = scenario({"g:treatment": -1}, **EXPOSED)
    assert effects(loaded) == pytest.approx([np.log((0.25 + 2 / np.e) / 2.25)], abs=1e-9)


@pytest.mark.parametrize("dispersion", [0.0, 1.0])
def test_an_estimated_dispersion_is_the_one_of_greatest_likelihood(dispersion):
    settings = G | {"response": "count", "analysis": {"estimate_dispersion": True}}
    loaded = scenario({"g": 2, "g:treatment": -0.8}, {"dispersion": dispersion}, **settings)
    rows, y = np.array([[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]), np.arange(200)[:, None]

    def law(log_means, alpha):
        return nbinom(1 / alpha, 1 / (1 + alpha * np.exp(log_means)))

    real = law(np.array([0, 0, 2, 1.2]), dispersion or 1e-7).pmf(y)
    best = minimize(
        lambda x: -np.sum(real * law(rows @ x[:3], np.exp(x[3])).logpmf(y)),
        [0, 2, -0.5, -1],
        jac="3-point",
        tol=1e-9,
    )
    assert effects(loaded) == pytest.approx([best.x[2]], abs=1e-5)


@pytest.mark.parametrize(
    ("stopping", "shift", "size"),
    [({"precision": 0.15}, 0, 180), ({"looks": [0.25], "efficacy": "pocock"}, 1, 500)],
)
def test_the_true_effect_is_that_of_those_who_enrol_before_the_stop(stopping, shift, size):
    coefficients = {"g:treatment": 0.6, "treatment": shift}
    loaded = scenario(coefficients, DRIFT, **G, subjects=2000, stopping=stopping)
    share = 0.1 + 0.8 * size / 2 / 2000
    assert effects(loaded) == pytest.approx([shift + 0.6 * share], abs=0.001)
    assert loaded.true_means() == pytest.approx([0, shift + 0.6 * share], abs=0.001)


@pytest.mark.parametrize("follow_up", [24, 24.2])
def test_a_hazard_ratio_is_that_of_the_follow_up_by_the_close(follow_up):
    response = {"family": "survival", "follow_up": follow_up}
    truth = {"intercept": -2, "z": 1, "treatment": -0.7}
    loaded = scenario(truth, **CALENDAR, response=response, analysis={"terms": []})
    assert effects(loaded) == pytest.approx([-0.51], abs=0.006)  # The mean estimate is -0.516.


def test_a_drawn_truths_effect_follows_its_own_stop_whatever_the_batch():
    stopping = {"looks": [0.25], "efficacy": "pocock"}
    loaded = scenario({"g:treatment": 0.6}, DRIFT | {"spread": {"treatment": 1}}, **G)
    loaded = loaded.replace(stopping=stopping, subjects=200)
    beta = np.array([[0, 0, 3, 0.6], [0, 0, -0.2, 0.6]])
    together = loaded.true_effects(beta)
    assert together[:, 0] == pytest.approx([3 + 0.6 * 0.2, -0.2 + 0.6 * 0.5], abs=0.015)
    assert together.tolist() == [loaded.true_effects(x[None])[0].tolist() for x in beta]


def test_the_stress_moves_a_stop_for_precision_and_with_it_the_true_effect():
    drift = {"covariates": {"z": {"parameters": {"loc": {"first": -1, "last": 1}}}}}
    settings = {"stopping": {"precision": 0.12}, "analysis": {"estimate_sigma": True}}
    loaded = scenario({"z:treatment": 0.3}, drift, **settings, subjects=200)
    trials = compare(loaded, RANDOM, 12, bound=False, curves=0, stress=True).trials
    assert (trials.stressed_true_effect - trials.true_effect).max() > 0.01  # After a later stop


def test_the_null_lies_at_the_margin_for_those_who_enrol_under_it():
    settings = G | {"response": "logistic", "stopping": {"precision": 0.4}, "subjects": 300}
    settings["batch"] = 10
    loaded = scenario({"g": -2, "treatment": -1}, DRIFT, **settings)
    null = loaded.replace(analysis={"terms": [], "margin": 0.8}).under_null()
    assert effects(null) == pytest.approx([0.8], rel=1e-3)


def test_a_stop_for_precision_uses_the_estimated_sigma():
    settings = {"stopping": {"precision": 0.25}, "coding": "indicator", "subjects": 400}
    loaded = scenario({"z:z": 1}, **settings, analysis={"estimate_sigma": True})
    trials = compare(loaded, RANDOM, 20, bound=False, curves=0).trials
    assert set(trials.stop) == {"precision"}
    assert trials.standard_error.between(0.22, 0.25).all()


def test_a_survival_trial_stops_when_coxs_error_is_small_enough():
    settings = {"subjects": 300, "covariates": {}, "stopping": {"precision": 0.3}}
    settings |= {"response": {"family": "survival", "follow_up": 50}, "coding": "indicator"}
    with pytest.warns(UserWarning, match="whole follow-up"):
        loaded = scenario({"intercept": -1, "treatment": -2}, **settings)
    trials = compare(loaded, RANDOM, 8, bound=False, curves=0).trials
    assert set(trials.stop) == {"precision"}
    assert trials.standard_error.between(0.25, 0.3).all()


def notes_of(loaded):
    return " ".join(compare(loaded, RANDOM, 20, bound=False, curves=0).notes())


@pytest.mark.parametrize("ending", [{}, {"shortfall": 0.5}, {"stopping": {"precision": 0.5}}])
@pytest.mark.parametrize(("estimand", "effect"), [("difference", 0.4), ("conditional", 0.2)])
def test_with_screening_the_true_effect_is_that_of_all_who_may_come(estimand, effect, ending):
    z = {"type": "continuous", "parameters": {"loc": {"first": -2, "last": 2}}}
    settings = {"subjects": 40, "screened": 160, "terms": ["z", "treatment", "z:treatment"]}
    settings |= {"covariates": {"z": z}, "analysis": {"estimand": estimand}} | ending
    loaded = scenario({"treatment": 0.2, "z:treatment": 0.5}, **settings)
    assert effects(loaded)[0] == pytest.approx(effect, abs=1e-3)
    assert loaded.true_means() == pytest.approx([-0.2, 0.2], abs=1e-3)
    assert loaded.protocol.typical_subjects(1024).mean() == pytest.approx(0, abs=0.01)
    assert "only the first of them" in " ".join(about_scenario(loaded))
    steady = loaded.replace(covariates={"z": CONTINUOUS})
    assert "only the first of them" not in " ".join(about_scenario(steady))


def test_each_trial_counts_equally_however_many_it_enrols():
    loaded = scenario({"g:treatment": 2}, DRIFT, **G, subjects=200, shortfall=0.9)
    own = [2 * np.linspace(0.1, 0.9, 200)[:size].mean() for size in range(20, 201)]
    assert effects(loaded) == pytest.approx([np.mean(own)], abs=0.002)


def test_follow_ups_are_weighed_so_that_each_trial_counts_equally():
    loaded = scenario({}, **CALENDAR, response="survival")
    exposures = np.repeat([[1.0], [4.0]], 1000, axis=1)
    people = population(loaded, Rehearsal(np.array([100, 1000]), exposures))
    offsets = loaded.protocol.family.exposure_offsets(np.full(1, 1.0), people.places)
    assert people.weights @ np.isclose(people.offsets, offsets) == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"shortfall": 0.9}, "an effect of its own"), ({"supply": {"treated": 30}}, "for only 60 ")],
)
def test_a_note_says_when_early_subjects_have_another_effect(settings, words):
    settings = G | settings | {"subjects": 200}
    assert words in notes_of(scenario({"g:treatment": 2}, DRIFT, **settings))
    assert words not in notes_of(scenario({"g:treatment": 0.02}, DRIFT, **settings))
    assert words not in notes_of(scenario({"g:treatment": 2}, **settings))
    settings["terms"] = ["g", "treatment", "g:treatment"]
    assert words not in notes_of(scenario({"g:treatment": 2}, DRIFT, **settings))


@pytest.mark.parametrize(
    ("response", "truth", "noted"),
    [
        ("normal", {"coefficients": {"z:z": 0.001}}, False),
        ("normal", {"trend": 0.01}, False),
        ("normal", {"coefficients": {"z:z": 0.2}}, True),
        ("normal", {"spread": {"z:z": 0.2}}, True),
        ("normal", {"trend": 1}, True),
        ({"family": "normal", "sigma": 0.001}, {"coefficients": {"z:z": 0.001}}, True),
        ("count", {"dispersion": 0.001}, False),
        ("count", {"dispersion": 0.001, "coefficients": {"intercept": 6}}, True),
    ],
)
def test_only_a_material_excess_of_variance_is_noted(response, truth, noted):
    said = " ".join(about_scenario(scenario(truth=truth, response=response)))
    assert ("vary more than the analysis assumes" in said) == noted


def test_a_rehearsal_keeps_within_the_supply():
    settings = G | {"stopping": {"precision": 0.3}, "supply": {"treated": 10}, "initial": 4}
    loaded = scenario({}, DRIFT, **settings)  # With 10 on an arm, the error stays above 0.31.
    assert set(next(rehearse(loaded, loaded.truth.coefficients[None])).sizes) == {100}


@pytest.mark.parametrize(
    ("designed", "tested", "differ"),
    [
        ([{LOW: 1}], [{HIGH: 1}], True),
        ([{HIGH: 1}], None, True),
        (None, [{HIGH: 1}], True),
        ([{HIGH: 1}], [{HIGH: -2}], False),
        (None, [{LOW: 1}, {HIGH: 1, LOW: -1}], False),
        (None, None, False),
    ],
)
def test_a_note_says_if_the_design_and_the_test_are_for_different_effects(designed, tested, differ):
    sections = {"criterion": {"contrasts": designed}, "analysis": {"contrasts": tested}}
    said = " ".join(about_scenario(scenario(arms=["control", "low", "high"], **sections)))
    assert ("The design and the test are for different effects" in said) == differ


def test_no_note_advises_an_estimand_that_would_be_refused():
    for contrasts in (None, [{"treatment": 1}]):
        analysis = {"estimate_sigma": True, "contrasts": contrasts}
        said = " ".join(about_scenario(scenario({"z:treatment": 1}, analysis=analysis)))
        assert "variances can differ" in said
        assert ("analysis.estimand" in said) == (contrasts is None)


@pytest.mark.parametrize("response", ["logistic", {"family": "survival", "follow_up": 2}])
@pytest.mark.parametrize("bend", [0, 0.3])
def test_a_note_on_coverage_gives_only_a_cause_and_a_remedy_that_apply(response, bend):
    rules = RANDOM | {"minimisation": Minimisation()}
    loaded = scenario({"z:z": bend}, response=response)
    study = compare(loaded, rules, 2, bound=False, curves=0)
    many = study.trials.loc[study.trials.index.repeat(200)].assign(few_events=False)

    def said(trials):
        return " ".join(diagnostics.about_measures(study.manifest, trials))

    wide = many.assign(covered=True)
    assert "more often than" in said(wide)
    assert ("lacks z:z" in said(wide)) == bool(bend)
    assert "lacks" not in said(wide[wide.planner == "random"])
    tailed = said(many.assign(covered=False, estimate=np.arange(800) % 40 == 0))
    assert "long tail" in tailed
    assert ("analysis.estimand" in tailed) == (response == "logistic")


AGE = {"age": {"type": "continuous", "parameters": {"loc": 60, "scale": 10}}}


@pytest.mark.parametrize("coding", ["signed", "indicator"])
@pytest.mark.parametrize(
    ("response", "arms", "means"),
    [
        ("logistic", ["control", "treated"], [0.3, 0.2]),
        ("logistic", ["control", "low", "high"], [0.002, 0.001, 0.9]),
        ({"family": "count", "dispersion": 1}, ["control", "treated"], [2, 1.5]),
        ({"family": "normal", "sigma": 0.5}, dict.fromkeys("ab", ("no", "yes")), [1e6, 2, -3, 5]),
    ],
)
def test_stated_means_are_those_of_the_population(response, arms, means, coding):
    factor = "a" if isinstance(arms, dict) else "treatment"
    slopes = {"age": 0.06} | ({f"age:{factor}": -0.01} if len(means) != 3 else {})
    terms = ["age", *arms] if isinstance(arms, dict) else None
    settings = {"response": response, "arms": arms, "coding": coding, "terms": terms}
    loaded = scenario(slopes, {"means": means}, covariates=AGE, **settings)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def integrated(trial):
        eta = trial.true_terms.rows(60 + 10 * nodes[:, None]) @ trial.truth.coefficients
        return weights @ trial.protocol.family.mean(eta) / weights.sum()

    assert integrated(loaded) == pytest.approx(means, rel=2e-4)
    assert integrated(loaded.under_null()) == pytest.approx([means[0]] * len(means), rel=2e-4)
    assert loaded.coefficients["age"] == 0.06
    assert load_scenario(loaded.to_dict()).coefficients == loaded.coefficients


def test_a_stated_rate_is_the_total_count_over_the_total_exposure():
    loaded = scenario({"g": 1}, {"means": [2, 1]}, **EXPOSED)
    rate = np.exp(loaded.coefficients["intercept"]) * (0.25 + 2 * np.e) / 2.25
    assert (rate, *effects(loaded)) == pytest.approx((2, np.log(0.5)))
    assert "unit of exposure is 2 on control and 1 on treated" in about_scenario(loaded)[1]


def test_stated_means_hold_for_those_who_enrol_before_a_stop():
    settings = G | {"response": "logistic", "stopping": {"precision": 0.5}, "subjects": 400}
    loaded = scenario({"g": 2}, DRIFT | {"means": [0.3, 0.2]}, **settings)
    assert loaded.true_means() == pytest.approx([0.3, 0.2], rel=1e-3)


def test_stated_means_go_with_a_fitted_or_drawn_truth_and_are_stored(tmp_path):
    data = {"z": [0, 1, 2, 3] * 2, "treatment": [0] * 4 + [1] * 4, "response": [1, 3, 5, 7] * 2}
    settings = {"cohort": {"data": data}, "arms": [0, 1], "coding": "indicator"}
    truth = {"fit": True, "means": [10, 12], "spread": {"treatment": 1}}
    loaded = scenario({}, truth, **settings, response={"family": "normal", "sigma": 1})
    assert loaded.coefficients == pytest.approx({"intercept": 7, "z": 2, "treatment": 2})
    compare(loaded, RANDOM, 2, out=tmp_path)
    stored = load_study(tmp_path)
    assert stored.scenario.coefficients == loaded.coefficients
    assert "of the drawn coefficients, is 10 on 0 and 12 on 1." in " ".join(stored.notes())


@pytest.mark.parametrize(
    ("coefficients", "means", "response", "message"),
    [
        ({"intercept": 1}, [0.3, 0.2], "logistic", "gives 'intercept' too; remove one"),
        ({"treatment": 0}, [0.3, 0.2], "logistic", "gives 'treatment' too; remove one"),
        ({}, [30, 20], "logistic", "gives control a mean of 30, .* between 0 and 1"),
        ({}, [1, 0], "count", "gives treated a mean of 0"),
        ({}, [1e29, 1], "count", "no coefficients give 1e.29"),
        ({}, [], "normal", "lists 0 numbers; give 2"),
        ({}, [0.3, 0.2], {"family": "survival", "follow_up": 1}, "does not go with survival"),
    ],
)
def test_means_that_cannot_be_met_are_refused(coefficients, means, response, message):
    with pytest.raises(ValueError, match=message):
        scenario(coefficients, {"means": means}, response=response)


def test_a_mean_exposure_that_the_stated_means_would_cancel_is_refused():
    counts = {"response": {"family": "count", "mean_exposure": 10}, "truth": {"means": [2, 1]}}
    with pytest.raises(ValueError, match="mean_exposure would have no effect"):
        load_scenario(counts | {"subjects": 40})
