"""A difference or a ratio of risks or rates, when events are few."""

import numpy as np
import pytest
from helpers import CONTINUOUS
from scipy.special import logit
from scipy.stats import binom, norm
from statsmodels.stats import proportion, rates

from planners import Random, compare
from seqdesign_env import load_scenario
from seqdesign_env.inference.few_events import ArmTotals, score_test
from seqdesign_env.scenario.estimands import Difference
from seqdesign_env.trial.replay import state_of


def two_arms(control, treated, sizes=(60, 45), family="logistic", **analysis):
    protocol = load_scenario(
        {"subjects": sum(sizes), "response": family, "analysis": analysis}
    ).protocol
    responses = np.concatenate(
        [np.arange(n) < k for n, k in zip(sizes, (control, treated), strict=True)]
    )
    return state_of(
        protocol, protocol.observe({}, np.repeat([0, 1], sizes), 1.0 * responses)
    ).analysis()


@pytest.mark.parametrize(("control", "treated"), [(0, 3), (2, 7), (9, 20), (57, 45)])
def test_the_test_is_miettinen_and_nurminens(control, treated):
    ours = two_arms(control, treated, estimand="ratio", margin=0.2).z().item()
    theirs = proportion.score_test_proportions_2indep(
        treated, 45, control, 60, np.exp(0.2), "ratio"
    )
    assert ours == pytest.approx(theirs.statistic, abs=1e-6)

    risks = np.linspace(0, 0.95, 20_001)[:, None] + [0, 0.05]
    best = risks[binom.logpmf([control, treated], [60, 45], risks).sum(axis=1).argmax()]
    variance = np.sum(best * (1 - best) / [60, 45]) * 105 / 104
    ours = two_arms(control, treated, estimand="difference", margin=0.05).z().item()
    assert ours == pytest.approx((treated / 45 - control / 60 - 0.05) / variance**0.5, abs=1e-3)


def test_counts_get_the_poisson_score_test():
    ours = two_arms(2, 8, family="count", estimand="ratio", margin=0.3).z().item()
    theirs = rates.test_poisson_2indep(8, 45, 2, 60, value=np.exp(0.3), method="score")
    assert ours == pytest.approx(theirs.statistic * np.sqrt(104 / 105))


def test_the_exact_power_and_level_of_a_rare_events_margin():
    family = load_scenario("paper-static").protocol.family
    totals = np.indices((25, 25)).reshape(2, -1).T.astype(float)
    arms = ArmTotals(np.full_like(totals, 100), totals, totals * (1 - totals / 100))
    z = score_test(family, Difference(), arms, totals / 100, np.array([0.05]))[:, 0]
    power, level = (binom.pmf(totals, 100, [0.005, x]).prod(axis=1) for x in (0.005, 0.055))
    assert power @ (z < norm.ppf(0.025)) == pytest.approx(0.727, abs=0.035)
    assert level @ (z < norm.ppf(0.025)) < 0.025


@pytest.mark.parametrize("family", ["logistic", "count"])
@pytest.mark.parametrize("estimand", ["difference", "ratio"])
@pytest.mark.parametrize(
    "stopping", [{}, {"looks": [0.3, 0.6], "efficacy": "pocock"}, {"precision": 0.015}], ids=str
)
def test_a_trial_with_no_event_shows_no_difference_and_goes_on(family, estimand, stopping):
    scenario = {
        "subjects": 60,
        "covariates": {"z": CONTINUOUS},
        "response": {"family": family} | ({"threshold": 0.5} if family == "count" else {}),
        "analysis": {"estimand": estimand},
        "stopping": stopping,
        "truth": {"coefficients": {"intercept": logit(0.015), "z": 0.3}},
    }
    trials = compare(scenario, {"random": Random()}, 60, bound=False, curves=0).trials
    assert (trials.failures == 0).sum() > 10
    assert not trials.rejected[trials.failures < 3].any()
    assert (trials.subjects[trials.failures < 3] == 60).all()
    assert trials.standard_error.min() > 0.015
