"""The recruiter who guesses the arm that is behind at their own site."""

import numpy as np
import pytest
from helpers import CONTINUOUS, SITE, reference

from planners import Minimisation, PermutedBlocks, Planner, Random, compare
from planners.reporting import choice
from seqdesign_env import load_scenario

TRIAL = {"subjects": 30, "response": "normal", "covariates": {"z": CONTINUOUS, "site": SITE}}
TRIAL |= {"recruiter": {"sees": "site"}}


def study(rules, replicates, **settings):
    return compare(TRIAL | settings, rules, replicates, bound=False, curves=0)


def test_at_one_site_it_is_the_exact_rate_of_blocks():
    covariates = {"site": SITE | {"probabilities": [0, 1, 0]}}
    row = (
        study({"b": PermutedBlocks(6)}, 2000, subjects=12, covariates=covariates).summary().iloc[0]
    )
    exact = reference("outcomes")["guess_rate_of_12"]["blocks_of_6"]
    assert row.site_guess_rate == pytest.approx(exact, abs=3 * row.site_guess_rate_se)


class Behind(Planner):
    """Gives the arm that is furthest behind at the site, and the larger arm in a tie."""

    def plan(self, state, streams):
        sites = state.covariates[..., 1]
        same = sites[:, : state.subject] == sites[:, state.subject, None]
        counts = np.stack([np.sum(same & (state.treatments == k), axis=1) for k in range(3)], 1)
        behind = counts.sum(axis=1, keepdims=True) * np.array([1, 2, 4]) - 7 * counts
        return np.eye(3)[2 - behind[:, ::-1].argmax(axis=1)]


@pytest.mark.parametrize(
    "settings", [{"initial": 5}, {"shortfall": 0.3}, {"batch": 4}, {"screened": 40}]
)
def test_a_rule_that_does_just_what_is_guessed_is_always_guessed(settings):
    found = study({"b": Behind()}, 6, arms=[*"pqr"], ratio=[1, 2, 4], **settings)
    assert found.trials.site_guess_rate.tolist() == [1] * 6


def test_it_ranks_the_rules():
    sites = {"site": {"type": "categorical", "levels": list(range(10))}, "z": CONTINUOUS}
    rules = {"by site": PermutedBlocks(4, ["site"]), "overall": PermutedBlocks(2)}
    found = study(rules | {"random": Random()}, 60, subjects=80, covariates=sites)
    summary = found.summary()
    assert summary.guess_rate.idxmax() == "overall"
    assert summary.site_guess_rate.idxmax() == "by site"
    assert choice.beaten(found) == {}
    assert list(choice.which_rule(found).index) == ["random", "overall", "by site"]
    assert "same site" in choice.advice(found, choice.which_rule(found))[0]
    assert "site_guess_rate" not in study({"m": Minimisation()}, 2, recruiter=None).summary()


@pytest.mark.parametrize(("name", "message"), [("z", "continuous"), ("sight", "mean 'site'")])
def test_the_recruiter_sees_a_discrete_covariate(name, message):
    with pytest.raises(ValueError, match=f"recruiter.sees.*{message}"):
        load_scenario(TRIAL | {"recruiter": {"sees": name}})
