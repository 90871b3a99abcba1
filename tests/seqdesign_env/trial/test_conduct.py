"""Delays, batches, dropout, stopping and the refit schedule."""

import numpy as np
import oracle
import pytest
from helpers import NORMAL, assert_same_study, episode, paper
from scipy.optimize import brentq

from planners import Caraee, Myopic, PermutedBlocks, Random, compare
from seqdesign_env.inference.boundaries import Look, Spending
from seqdesign_env.scenario.history import LOST, OBSERVED, PENDING, WAITING
from seqdesign_env.trial.stopping import spending_of

TRIAL = oracle.Trial()


def counts(steps, status):
    return [int(np.sum(obs["status"] == status)) for obs, _, _ in steps]


def test_a_pending_subject_is_in_the_information_but_not_the_fit_and_a_dropout_in_neither():
    scenario = paper(subjects=40, delay={"lag": 4}, dropout=0.25)
    steps = episode(scenario)
    assert counts(steps, PENDING) == [4] * 30 + [0]
    obs = steps[20][0]
    rows, status = (
        np.array(TRIAL.rows(obs["covariates"], obs["treatments"][:30])),
        obs["status"][:30],
    )
    beta = oracle.fit(rows[status == OBSERVED], obs["responses"][:30][status == OBSERVED])
    expected = TRIAL.myopic(rows[status != LOST], obs["covariates"][30], beta)
    assert np.any(status == LOST)
    assert Myopic().bind(scenario).decide(obs).values == pytest.approx(expected, rel=1e-7)
    obs, reward, _ = steps[-1]
    rows = np.array(TRIAL.rows(obs["covariates"], obs["treatments"]))
    assert -reward == pytest.approx(TRIAL.psi(rows[obs["status"] == OBSERVED], [0, 1, 1]))


def test_poisson_arrivals_leave_rate_times_follow_up_pending():
    scenario = paper(subjects=3000, delay={"arrival_rate": 3, "follow_up": 2})
    pending = counts(episode(scenario)[20:-1], PENDING)
    assert (np.mean(pending), np.var(pending)) == pytest.approx((6, 6), rel=0.15)


def test_a_batch_is_seen_together_and_responds_after_it():
    steps = episode(paper(subjects=18, batch=3))
    assert counts(steps, WAITING) == [3, 2, 1, 3, 2, 1, 2, 1, 0]
    assert counts(steps, OBSERVED) == [10, 10, 10, 13, 13, 13, 16, 16, 18]


def test_settings_that_are_off_or_apart_change_nothing():
    rules = {"m": Myopic(), "r": Random()}
    off = paper(delay={"lag": 0}, batch=1, dropout=0, stopping={}, refit={"every": 1})
    assert_same_study(compare(off, rules, 10), compare("paper-static", rules, 10))
    plain, late = (
        episode(x)[-1][0] for x in (paper(), paper(delay={"arrival_rate": 1, "follow_up": 9}))
    )
    assert all(np.array_equal(plain[key], late[key]) for key in ("covariates", "responses"))


def test_the_refit_schedule():
    steps = episode(paper(subjects=60, refit={"every": 4, "growth": 0.25}))
    estimates = np.array([obs["estimate"] for obs, _, _ in steps])
    changes = 11 + np.flatnonzero(np.diff(estimates, axis=0).any(axis=1))
    assert changes.tolist() == [14, 18, 23, 29, 37, 47, 59, 60]


@pytest.mark.parametrize(
    ("spending", "expected"),
    [
        ("obrien-fleming", [4.877, 3.357, 2.680, 2.290, 2.031]),
        ("pocock", [2.438, 2.427, 2.410, 2.397, 2.386]),
    ],
)
def test_efficacy_boundaries_match_the_published_lan_demets_ones(spending, expected):
    scenario = paper(stopping={"looks": [0.2, 0.4, 0.6, 0.8], "efficacy": spending})
    design = spending_of(scenario.protocol)
    times = design.planned
    found = [*(design.upper(times[: k + 1]) for k in range(4)), design.final(times, 1)]
    assert found == pytest.approx(expected, abs=5e-4)


def test_futility_boundaries_match_those_of_the_r_package_rtsa():
    looks = Look(0.5), Look(0.75)
    design = Spending(0.025, 1, "obrien-fleming", "obrien-fleming", 0.9, looks)
    found = design.lower(looks[:1]), design.lower(looks), design.final(looks, 1)
    assert found == pytest.approx([0.332, 1.292, 2.014], abs=5e-4)


def null_trials(replicates, **settings):
    scenario = paper(initial=0, covariates={}, truth={}, response=NORMAL, **settings)
    return compare(scenario, {"r": PermutedBlocks(2)}, replicates, bound=False, curves=0).trials


@pytest.mark.parametrize(
    ("settings", "size", "seen"),
    [
        ({"delay": {"lag": 12}}, 19, 0.0),  # Neither look happens.
        ({"delay": {"lag": 7}}, 17, 0.5),  # The first alone
        ({"batch": 16}, 16, 0.8),  # Both fall together, and late.
        ({"dropout": 0.4}, 10, 0.5),
        ({"delay": {"arrival_rate": 1, "follow_up": 9}}, None, None),
    ],
    ids=str,
)
def test_alpha_is_spent_by_the_information_really_seen(settings, size, seen):
    stopping = {"looks": [0.5, 0.75], "efficacy": "pocock"}
    trials = null_trials(30_000, subjects=20, stopping=stopping, **settings)
    assert trials.rejected.mean() == pytest.approx(0.05, abs=0.004)
    if size:
        early = np.mean(trials.rejected & (trials.subjects <= size))
        assert early == pytest.approx(0.05 * np.log(1 + (np.e - 1) * seen), abs=0.004)


@pytest.mark.parametrize("early", [True, False])
@pytest.mark.parametrize("sides", [1, 2])
def test_futility_spends_one_minus_the_power_at_the_effect_that_has_that_power(sides, early):
    looks = Look(0.2, early), Look(0.5)
    design = Spending(0.05, sides, "obrien-fleming", "pocock", 0.8, looks)
    times = np.array([0.2, 0.5, 1])
    steps = np.random.default_rng(0).normal(size=(400_000, 3)) * np.sqrt(np.diff(times, prepend=0))
    upper = [design.upper(looks[:1]), design.upper(looks), design.final(looks, 1)]
    lower = [design.lower(looks[:1]), design.lower(looks), upper[2]]

    def spent(drift):
        z = (steps.cumsum(axis=1) + drift * times) / np.sqrt(times)
        z = np.abs(z) if sides == 2 else z
        end = ((z >= upper) | (z < lower)).argmax(axis=1)
        futile = (z < lower)[np.arange(len(z)), end]
        return np.array([np.mean(futile & (end <= k)) for k in range(3)])

    drift = brentq(lambda drift: spent(drift)[2] - 0.2, 2, 5, xtol=1e-3)
    assert spent(drift) == pytest.approx(
        0.2 * np.log(1 + (np.e - 1) * times) * [early, 1, 1], abs=0.002
    )


@pytest.mark.parametrize(("sides", "good"), [(2, "low"), (1, "high")])
def test_interim_looks_spend_alpha(sides, good):
    stopping = {"looks": [0.25, 0.5, 0.75], "efficacy": "pocock"}
    scenario = paper(
        subjects=48, response=NORMAL | {"good": good}, stopping=stopping, analysis={"sides": sides}
    )
    trials = compare(scenario.under_null(), {"r": Random()}, 20_000, bound=False, curves=0).trials
    for size in (12, 24, 36, 48):
        spent = 0.05 * np.log(1 + (np.e - 1) * size / 48)
        assert np.mean(trials.rejected & (trials.subjects <= size)) == pytest.approx(
            spent, abs=0.005
        )
    assert sides == 2 or (trials.estimate[trials.rejected] > 0).all()


def test_nobody_is_enrolled_after_a_stop_and_pending_responses_come_in():
    stopping = {"looks": [0.3], "efficacy": "pocock", "futility": "pocock"}
    scenario = paper(response=NORMAL, stopping=stopping, delay={"lag": 3}, batch=4)
    obs, _, info = episode(scenario)[-1]
    assert (info["subjects"], info["stop"]) == (34, 1)
    assert obs["status"].tolist() == [OBSERVED] * 34 + [0] * 66
    assert not obs["covariates"][34:].any()
    futile = compare(scenario.under_null(), {"r": Random()}, 100).trials.query("stop == 'futility'")
    assert set(futile.subjects) == {34}
    assert not futile.rejected.any()


def test_a_trial_stops_as_soon_as_it_has_the_target_precision():
    steps = episode(paper(stopping={"precision": 0.4}), Myopic())
    errors = [
        np.sqrt(
            TRIAL.psi(
                TRIAL.rows(obs["covariates"], obs["treatments"][: obs["subject"]]), obs["estimate"]
            )
        )
        for obs, _, _ in steps[1:]
    ]
    assert errors[-1] <= 0.4 < min(errors[:-1])


@pytest.mark.parametrize(
    "response", [{"good": 0}, {"good": 1}, NORMAL | {"good": "high", "threshold": 0}]
)
def test_ethics_trades_efficiency_for_fewer_failures(response):
    rules = {"ethics": Caraee(0), "both": Caraee(1), "myopic": Myopic()}
    summary = compare(paper(response=response), rules, 100).summary()
    assert summary.failures.is_monotonic_increasing
    assert summary.efficiency.is_monotonic_increasing


def test_a_trial_closes_at_a_uniform_size_that_a_batch_does_not_give_away():
    scenario = paper(subjects=20, initial=0, shortfall=0.25, batch=4, response=NORMAL)
    sizes = compare(scenario, {"r": Random()}, 3000, bound=False, curves=0).trials.subjects
    assert np.bincount(sizes)[15:] / 3000 == pytest.approx([1 / 6] * 6, abs=0.025)
    assert sizes.min() == 15
    for seed in range(6):
        steps = episode(scenario, seed=seed)
        assert counts(steps, WAITING) == [*([4, 3, 2, 1] * 5)[: len(steps) - 1], 0]
        assert not steps[-1][0]["covariates"][len(steps) - 1 :].any()
    with pytest.raises(ValueError, match="close at 5 subjects, within its initial design"):
        paper(shortfall=0.95)


@pytest.mark.parametrize(("good", "sign"), [("high", 1), ("low", -1)])
def test_selection_bias_is_blackwell_and_hodgess(good, sign):
    # The difference is biased by 4b × (guess rate − ½), towards the experimental arm.
    settings = {"initial": 0, "covariates": {}, "coding": "indicator"}
    scenario = paper(**settings, response=NORMAL | {"good": good}, truth={"selection_bias": 0.5})
    rules = {"coin": Random(), "2": PermutedBlocks(2), "4": PermutedBlocks(4)}
    summary = compare(scenario, rules, 1000, bound=False, curves=0).summary()
    assert summary.bias.tolist() == pytest.approx([0, sign / 2, sign * 5 / 12], abs=0.025)
    assert summary.power["2"] > 0.5 > 0.07 > summary.power["coin"]


def test_a_trend_runs_from_the_first_subject_to_the_last():
    scenario = paper(subjects=5, initial=0, response=NORMAL)
    flat, drifting = (episode(scenario.replace(truth={"trend": x}))[-1][0] for x in (0, 2))
    assert drifting["responses"] - flat["responses"] == pytest.approx([0, 0.5, 1, 1.5, 2])
