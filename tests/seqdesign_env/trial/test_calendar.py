"""Survival trials in calendar time."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import BINARY, CONTINUOUS, ENV, PLANNERS, episode
from scipy.stats import kstest, norm

from planners import Atkinson, Random, compare, rerandomisation_test, sample_size
from planners.core.play import play
from seqdesign_env import load_scenario
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.draws import draw_trials
from seqdesign_env.trial.forks import fork
from seqdesign_env.trial.simulator import Simulator

RANDOM = {"random": Random()}
LOOKS = {"looks": [0.5, 0.75], "efficacy": "obrien-fleming"}
RPACT = {
    "subjects": 480,
    "coding": "indicator",
    "response": "survival",
    "calendar": {"accrual": 24, "events": 200, "dropout": {"share": 0.1, "by": 12}},
    "stopping": LOOKS,
    "truth": {"coefficients": {"intercept": np.log(np.log(2) / 24), "treatment": np.log(0.7)}},
}


def small(calendar=None, **settings):
    dropout = {"share": 0.2, "by": 1}
    base = {
        "subjects": 24,
        "covariates": {"z": CONTINUOUS},
        "response": {"family": "survival", "shape": 1.5},
        "calendar": {"accrual": 2, "events": 14, "dropout": dropout} | (calendar or {}),
        "truth": {"coefficients": {"z": 0.5, "treatment": -0.3}},
    }
    return load_scenario(base | settings)


def trials_of(scenario, replicates, **options):
    return compare(scenario, RANDOM, replicates, **{"bound": False, "curves": 0} | options).trials


def test_it_matches_rpact():
    trials = trials_of(RPACT, 1000)
    for ours, theirs in (
        (trials.rejected, 0.704),
        (trials.stop == "efficacy", 0.435),
        (trials.duration, 33.55),
        (trials.subjects, 477.1),
        (trials.events, 172.3),
    ):
        assert ours.mean() == pytest.approx(theirs, abs=3 * ours.sem() + 0.002 * theirs)
    assert set(trials.events) == {100, 150, 200}
    final = trials[trials.events == 200]
    assert final.psi.mean() == pytest.approx((final.standard_error**2).mean(), rel=0.03)


@pytest.mark.parametrize("name", ["atkinson", "backward", "rollout", "posterior coin", "thompson"])
def test_changing_the_future_moves_no_decision(name):
    scenario = small(stopping={"looks": [0.3], "futility": "pocock"}, batch=2)
    protocol, streams = scenario.protocol, Streams.of_replicates(0, 0, 6)

    def run(draws):
        seen = []

        def watch(now):
            if now.simulator.state.subject <= 16:
                seen.append(
                    (now.latest, now.simulator.hidden.stop.copy(), now.simulator.state.history())
                )

        simulator = Simulator(protocol, draws)
        list(play(name, PLANNERS[name], simulator, streams, watch=watch))
        return seen

    draws = draw_trials(scenario, streams)
    present = protocol.calendar.entries[16] - protocol.calendar.entries
    # Whatever the arm, these subjects' events lie beyond the present, and are moved further off.
    hazards = 0.5 * draws.covariates[..., 0] + 0.3 + 1.5 * np.log(np.maximum(present, 1e-99))
    later = draws.noise > hazards
    assert later[:, :16].mean() > 0.3
    exposures = np.where(draws.exposures > present, 3 * draws.exposures, draws.exposures)
    np.testing.assert_equal(
        run(draws._replace(noise=draws.noise + later, exposures=exposures)), run(draws)
    )


def test_an_observation_holds_each_time_so_far():
    scenario = small()
    entries = (np.arange(24) + 0.5) / 12
    steps = episode(scenario, Atkinson())
    last = steps[-1][0]
    assert last["events"].sum() == 14
    for obs, _, _ in steps[1:-1]:
        i = obs["subject"]
        so_far = np.minimum(last["responses"], entries[i] - entries)[:i]
        assert obs["responses"][:i] == pytest.approx(so_far)
        assert np.array_equal(
            obs["events"][:i], (last["events"] * (obs["responses"] == last["responses"]))[:i]
        )
    again = scenario.protocol.observe(
        {"z": obs["covariates"][: i + 1, 0]},
        obs["treatments"][:i],
        so_far,
        events=obs["events"][:i],
    )
    assert again["estimate"] == pytest.approx(obs["estimate"], abs=1e-6)


def test_the_vector_environment_equals_the_single_ones():
    settings = {
        "scenario": small(stopping={"looks": [0.5], "futility": "pocock"}),
        "reward": "loss",
    }
    native, each = (
        gym.make_vec(ENV, 3, mode, dense=True, **settings)
        for mode in ("vector_entry_point", "sync")
    )
    native.reset(seed=0), each.reset(seed=0)
    for k in range(50):
        one, other = (x.step(np.array([k, k // 2, k // 3]) % 2) for x in (native, each))
        assert np.array_equal(one[0]["responses"], other[0]["responses"])
        assert one[1] == pytest.approx(other[1], abs=1e-5)


def test_a_fork_keeps_the_past_and_draws_each_remaining_time_afresh():
    scenario = small({"dropout": None}, covariates={}, truth={})
    old = Simulator(scenario.protocol, draw_trials(scenario, Streams.of_replicates(0, 0, 1)))
    for k in range(10):
        old.step(np.array([k % 2]))
    twins = [fork(scenario, old, Streams.of_replicates(1, k, k + 1)) for k in range(30)]
    so_far, had_event = old.state.responses[0].T
    assert all(np.array_equal(x.state.responses, old.state.responses) for x in twins)
    remaining = np.array([x.hidden.outcomes[0, :10, 0] ** 1.5 - so_far**1.5 for x in twins])
    assert kstest(remaining[:, had_event == 0].ravel(), "expon").pvalue > 0.01


def test_a_trial_closes_at_its_events_or_its_date_whichever_is_first():
    trials = trials_of(small({"closes": 2.4}), 40)
    by_date = trials.duration == 2.4
    assert 0 < by_date.mean() < 1
    assert (trials.events[~by_date] == 14).all()
    assert (trials.events[by_date] < 14).all()
    assert (trials.duration <= 2.4).all()
    assert (trials_of(small({"closes": 1, "events": None}), 3).subjects == 12).all()


def test_a_closing_date_gives_the_trial_of_the_same_follow_up():
    dated = small({"closes": 3, "events": None, "dropout": None})
    follow_up = (3 - dated.protocol.calendar.entries).tolist()
    plain = dated.replace(
        calendar=None, response={"family": "survival", "shape": 1.5, "follow_up": follow_up}
    )
    one, other = (trials_of(x, 8, bound=True) for x in (dated, plain))
    for column in ("estimate", "standard_error", "psi", "loss", "extra_subjects", "failures"):
        assert one[column].to_numpy() == pytest.approx(other[column], rel=1e-4, abs=1e-4)


def test_avoidable_failures_count_the_follow_up_that_subjects_really_had():
    truth = {"coefficients": {"treatment": -0.5}}
    scenario = small({"accrual": 1e-6, "dropout": None}, covariates={}, truth=truth)
    trials = trials_of(scenario, 5)
    control, treated = (np.exp(-np.exp(eta) * trials.duration**1.5) for eta in (0.5, -0.5))
    expected = trials.arm_0 * (treated - control)
    assert trials.avoidable_failures.to_numpy() == pytest.approx(expected, rel=1e-4)


def test_a_trial_that_cannot_reach_its_events_ends_and_says_so():
    study = compare(small({"events": 24}), RANDOM, 10)
    short = study.trials.events < 24
    assert short.any()
    assert np.array_equal(study.trials.stop == "exhausted", short)
    assert np.isfinite(study.trials.duration).all()
    assert "never reach" in " ".join(study.notes())


def test_size_finds_schoenfelds_events():
    truth = {"coefficients": {"intercept": -3, "treatment": np.log(0.55)}}
    scenario = RPACT | {"subjects": 200, "stopping": {}, "truth": truth}
    row = sample_size(scenario, RANDOM, replicates=500).iloc[0]
    assert (
        row.events_low
        <= 4 * (norm.ppf(0.975) + norm.ppf(0.8)) ** 2 / np.log(0.55) ** 2 + 3
        <= row.events_high
    )
    assert row.subjects == 200
    with pytest.raises(ValueError, match="within 50 events.*Raise subjects"):
        sample_size(scenario | {"subjects": 50, "calendar": {"accrual": 24, "events": 20}}, RANDOM)


def test_rerandomisation_replays_the_calendar():
    scenario = small(subjects=40, calendar={"events": 30}, covariates={"z": BINARY})
    obs = episode(scenario, Atkinson())[-1][0]
    trial = {"z": obs["covariates"][:, 0]}, obs["treatments"], obs["responses"]
    planned, given, hurried = (
        rerandomisation_test(scenario, Atkinson(), *trial, 300, events=obs["events"], arrivals=x)
        for x in (None, 7 + np.arange(40) / 20, np.zeros(40))
    )
    assert planned.p_value == pytest.approx(2 * norm.sf(planned.statistic), abs=0.1)
    assert given.null_statistics == pytest.approx(planned.null_statistics)
    assert hurried.null_statistics != pytest.approx(planned.null_statistics)


def test_looks_that_would_see_the_future_get_a_warning():
    base = {"subjects": 40, "stopping": LOOKS, "response": {"family": "survival", "follow_up": 3}}
    with pytest.warns(UserWarning, match=r"\[calendar\]"):
        load_scenario(base)
    load_scenario(base | {"delay": {"arrival_rate": 2, "follow_up": 3}})


@pytest.mark.parametrize(
    ("calendar", "settings", "message"),
    [
        ({"events": 25}, {}, r"calendar.events is 25.*subjects \(24\)"),
        ({"events": None}, {}, "give events, closes or both"),
        ({"events": None, "closes": 3}, {"stopping": LOOKS}, "fractions of calendar.events"),
        ({"closes": 0.01}, {}, "calendar.closes is 0.01"),
        ({"accrual": -1}, {}, "calendar.accrual"),
        ({}, {"response": "normal"}, r'\[calendar\] does not go with.*"survival"'),
        ({}, {"dropout": 0.1}, "use calendar.dropout"),
        ({}, {"delay": {"lag": 1}}, r"\[delay\] does not go with"),
    ],
)
def test_a_faulty_calendar_is_named(calendar, settings, message):
    with pytest.raises(ValueError, match=message):
        small(calendar, **settings)
