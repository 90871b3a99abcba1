"""Averaging over the estimate's uncertainty, and Thompson sampling."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import CONTINUOUS, NORMAL, assert_same_study, decide, episode, history, paper

from planners import Myopic, OptimalCoin, Oracle, Random, Thompson, compare
from seqdesign_env.trial.replay import state_of


def test_with_many_subjects_the_posterior_is_the_likelihood():
    age = CONTINUOUS | {"parameters": {"loc": 60, "scale": 10}}
    truth = {"coefficients": {"intercept": -6, "age": 0.1, "treatment": 0.5}}
    scenario = paper(subjects=3000, covariates={"age": age}, truth=truth, refit={"growth": 0.5})
    obs = episode(scenario.replace(initial=2999))[-1][0]
    x = np.column_stack([np.ones(3000), obs["covariates"] - 60, 2 * obs["treatments"] - 1])
    expected = sm.Logit(obs["responses"], x).fit(disp=False)
    posterior = state_of(scenario.protocol, obs).averaged()
    assert posterior.estimate[0, 1:] == pytest.approx(expected.params[1:], rel=0.01)
    assert np.sqrt(np.diag(posterior.covariance[0])) == pytest.approx(expected.bse, rel=0.02)


def test_averaging_wastes_fewer_subjects():
    rules = {"plain": Myopic(), "posterior": Myopic(posterior=True)}
    assert compare("logistic-5", rules, 300).ratios().loss_difference_high["posterior"] < -0.2


def test_it_changes_nothing_if_the_weights_do_not_depend_on_the_estimate_or_it_is_known():
    def study(scenario, wrap, **settings):
        rules = {"m": wrap(Myopic(**settings)), "c": wrap(OptimalCoin(1e-3, **settings))}
        return compare(scenario, rules, 3)

    for case in [
        ("linear-5", lambda rule: rule),
        ("logistic-5", lambda rule: Oracle(rule, {"z1": 1})),
    ]:
        assert_same_study(study(*case, posterior=True), study(*case))


@pytest.mark.parametrize("arms", [2, 4])
@pytest.mark.parametrize("good", ["low", "high"])
def test_thompsons_chances_are_those_of_drawing_from_the_posterior(arms, good):
    rng, (z, t, _) = np.random.default_rng(1), history(30, arms=arms)
    y = 3 * rng.normal(size=30)
    response = NORMAL | {"sigma": 3, "good": good}
    scenario = paper(arms=list(range(arms)), truth={}, response=response)
    x = np.column_stack([z[:30], np.eye(arms)[t]])
    fit = sm.OLS(y, x).fit()
    draws = rng.multivariate_normal(fit.params, 9 * np.linalg.inv(x.T @ x), 200_000)[:, 1:]
    best = draws.argmax(axis=1) if good == "high" else draws.argmin(axis=1)
    chances = decide(Thompson(), scenario, {"z": z}, t, y).probabilities
    assert chances == pytest.approx(np.bincount(best) / len(best), abs=0.004)


def test_thompson_starts_fair_and_then_spares_patients():
    first = decide(Thompson(), paper(initial=0, arms=list("pqr"), truth={}), {"z": [1]}, [])
    assert first.probabilities == pytest.approx([1 / 3] * 3, abs=0.002)
    failures = compare("paper-static", {"t": Thompson(), "r": Random()}, 100).summary().failures
    assert failures["t"] < failures["r"] - 10
