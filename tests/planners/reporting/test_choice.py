"""Which rule? The first table, its warnings, and the notes that go with it."""

import dataclasses
import re

import numpy as np
import pytest
from helpers import BINARY, CONTINUOUS, NORMAL, small

from planners import Atkinson, Myopic, PermutedBlocks, Random, compare, plots
from planners.reporting import choice, validity

WRONG_MODEL = {
    "subjects": 300,
    "coding": "indicator",
    "covariates": {"u": BINARY, "v": BINARY},
    "analysis": {"estimand": "difference"},
    "truth": {
        "coefficients": {"intercept": -1, "u": 1, "v": 0.5, "treatment": 1}
        | {"u:v": 0.8, "u:treatment": -0.5}
    },
}
LINEAR = {"subjects": 60, "response": NORMAL, "covariates": {"a": CONTINUOUS}}


def quick(scenario, rules, replicates, **options):
    return compare(scenario, rules, replicates, **{"bound": False, "curves": 0} | options)


def note(study, words):
    (found,) = (x for x in study.notes() if words in x)
    return found


def test_the_rule_with_the_least_loss_is_beaten_and_flagged_when_the_model_is_wrong():
    rules = {"myopic": Myopic(), "blocks": PermutedBlocks(strata=True), "random": Random()}
    study = quick(WRONG_MODEL, rules, 100, bound=True)
    summary, table = study.summary(), choice.which_rule(study)
    published = np.array([613, 0.5, 41])  # From an independent prototype
    assert np.all(abs(summary.extra_subjects - published) < 4 * summary.extra_subjects_se)
    assert summary.loss.idxmin() == "myopic"
    assert list(table.columns[:3]) == ["extra subjects", "loss", "guess rate"]
    assert table[choice.BEATEN].to_dict() == {"random": "", "blocks": "", "myopic": "blocks"}
    assert [text[:10] for text in table[choice.WARNING]] == ["", "", "coverage 0"]
    assert note(study, "--stress").startswith("myopic: ")
    drawn = plots.frontier(study).axes[0].containers[0].lines[0].get_ydata()
    assert drawn.item() == summary.extra_subjects["myopic"]


def test_a_rule_that_is_worse_under_the_stress_beats_nobody():
    study = quick(LINEAR, {"good": Atkinson(), "bad": Random([1, 5])}, 40, stress=True)
    assert choice.beaten(study) == {"bad": "good"}
    assert "under stress" in choice.which_rule(study)
    risky = study.trials.stressed_extra_subjects + 500 * (study.trials.planner == "good")
    changed = dataclasses.replace(study, trials=study.trials.assign(stressed_extra_subjects=risky))
    assert choice.beaten(changed) == {}


def test_an_even_coin_does_not_beat_the_planned_ratio():
    rules = {"even": Random([1, 1]), "planned": Random([1, 2]), "myopic": Myopic()}
    study = quick(LINEAR | {"ratio": [1, 2]}, rules, 100)
    assert study.summary().extra_subjects["even"] < 0
    assert "planned" not in choice.beaten(study)
    assert validity.warnings_of(study) == dict.fromkeys(["even", "myopic"], "misses the ratio")
    assert note(study, "cannot follow").startswith("myopic ")
    assert study.summary().imbalance_overall["myopic"] == pytest.approx(15, abs=1)


def test_a_slight_drift_from_the_planned_ratio_beats_nobody():
    rules = {"drifts": Random([35, 65]), "planned": Random()}
    study = quick(LINEAR | {"subjects": 200, "ratio": [1, 2]}, rules, 200)
    assert study.ratios("planned").extra_subjects_difference_high["drifts"] < 0
    assert validity.warnings_of(study) == choice.beaten(study) == {}


def test_a_type_one_error_is_flagged_only_when_it_is_off():
    biased = LINEAR | {"truth": {"selection_bias": 0.5}}
    study = quick(biased, {"blocks": PermutedBlocks(2), "random": Random()}, 200, null=True)
    warnings = validity.warnings_of(study)
    assert list(warnings) == ["blocks"]
    assert f"type I error {study.summary().type_i_error['blocks']:.2g}" in warnings["blocks"]
    # Half the subjects move by 0.5σ, for a bias of 0.25 in a coefficient whose variance is 1/60.
    assert study.summary().extra_subjects["blocks"] == pytest.approx(60 * 60 * 0.25**2, rel=0.03)


def test_the_familywise_error_counts_any_false_claim_and_holm_holds_it():
    trial = LINEAR | {"arms": ["control", "a", "b", "c"]}
    plain, holm = (
        quick(trial | {"analysis": analysis}, {"r": Random()}, 1000, null=True)
        for analysis in ({}, {"multiplicity": "holm"})
    )
    # For three comparisons with one control, the multivariate normal law gives 0.125.
    assert plain.summary().familywise_error.item() == pytest.approx(0.125, abs=0.03)
    assert "holm" in note(plain, "familywise")
    assert holm.summary().familywise_error_low.item() < 0.05


def test_a_false_hypothesis_has_no_type_one_error():
    low, high = "treatment[low]", "treatment[high]"
    contrasts = [{high: 1, low: -1}, {low: 1}, {high: 2, low: -2}, {high: 1}]
    # The first two stand at the margin. So the third, which has none, is not 0.
    analysis = {"margin": 1.0, "contrasts": contrasts}
    trial = LINEAR | {"arms": ["none", "low", "high"], "analysis": analysis}
    study = quick(trial, {"r": Random()}, 100, null=True)
    assert study.trials.null_rejected_3.mean() > 0.7
    assert study.effects().type_i_error.isna().tolist() == [False, False, True, False]
    assert study.summary().familywise_error.item() < 0.15
    assert validity.warnings_of(study) == {}
    assert note(study, "No type I error")


def test_a_disagreement_with_the_simulated_errors_is_said_only_when_there_is_one():
    study = quick(LINEAR, {"random": Random(), "myopic": Myopic()}, 400)
    assert not any("disagree" in x for x in study.notes())
    worse = study.trials.simulated_extra_subjects + 30 * (study.trials.planner == "myopic")
    changed = dataclasses.replace(study, trials=study.trials.assign(simulated_extra_subjects=worse))
    assert re.search(r"imply [23]\d ± \d+ for myopic, not 0.\d\. ", note(changed, "disagree"))


def test_for_survival_times_the_simulated_errors_are_compared_as_a_ratio():
    trial = LINEAR | {"response": {"family": "survival", "follow_up": 2}}
    study = quick(trial, {"atkinson": Atkinson(), "random": Random()}, 300)
    assert not any("disagree" in x for x in study.notes())
    trials = study.trials
    errors = np.where(trials.planner == "random", 2.0, 1.0)  # Four times the squared error
    changed = dataclasses.replace(study, trials=trials.assign(estimate=trials.true_effect + errors))
    implied = float(re.search(r"imply ([\d.]+)", note(changed, "disagree"))[1])
    assert implied == pytest.approx(
        4 * (60 + study.summary().extra_subjects["atkinson"]) - 60, 0.01
    )


def test_few_events_and_empty_arms_are_said():
    rare = small(subjects=100, initial=0, truth={"coefficients": {"intercept": -4}})
    study = quick(rare, {"random": Random(), "one arm": lambda obs: 0}, 4)
    assert note(study, "few events").startswith("Up to 100% of the trials")
    assert "(4 under one arm)" in note(study, "an arm is empty")
    assert not quick(rare | {"truth": {}}, {"r": Random()}, 20).trials.few_events.any()
