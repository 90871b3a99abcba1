import dataclasses
import runpy

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import ENV, ROOT, ZOO, assert_same_study, episode, paper, small

from planners import (
    Agent,
    Atkinson,
    Myopic,
    OptimalCoin,
    Planner,
    PlannerError,
    Random,
    Rollout,
    compare,
    sample_size,
)
from planners.studies.running.power import Trials
from seqdesign_env import load_scenario

RULES = {"myopic": Myopic(), "atkinson": Atkinson(), "random": Random()}


@pytest.mark.parametrize(
    ("scenario", "measure", "expected", "rates"),
    [
        ("paper-static", "efficiency", [0.993, 0.985, 0.943], [1, 0.61, 0.5]),
        ("linear-5", "loss", [0.15, 1.28, 5.9], [1, 0.66, 0.5]),
        ("linear-30", "loss", [6.8, 10.0, 30.7], [1, 0.81, 0.5]),
    ],
)
def test_the_known_figures(scenario, measure, expected, rates):
    summary = compare(scenario, RULES, 400).summary()
    assert np.all(abs(summary[measure] - expected) < 4 * summary[f"{measure}_se"] + 5e-4)
    assert summary.guess_rate.to_numpy() == pytest.approx(rates, abs=0.01)


def test_summaries_and_paired_ratios_match_scipy():
    study = compare("paper-static", RULES, 50)
    psi = study.trials.pivot(index="replicate", columns="planner", values="psi")
    row, ratios = study.summary().loc["random"], study.ratios("atkinson").loc["random"]
    interval = scipy.stats.ttest_1samp(psi["random"], 0).confidence_interval()
    assert (row.psi, row.psi_low, row.psi_high) == pytest.approx((psi["random"].mean(), *interval))
    paired = scipy.stats.ttest_rel(
        np.log(psi["random"]), np.log(psi.atkinson)
    ).confidence_interval()
    assert (ratios.psi_ratio_low, ratios.psi_ratio_high) == pytest.approx(np.exp(paired))
    assert ratios["median"] == pytest.approx(np.median(psi["random"] / psi.atkinson))
    wilson = scipy.stats.binomtest(round(row.coverage * 50), 50).proportion_ci(method="wilson")
    assert (row.coverage_low, row.coverage_high) == pytest.approx(wilson)


def test_curves_cover_every_size_of_the_kept_replicates_and_end_at_the_result():
    study = compare(ZOO["looks"], RULES, 30, curves=12)
    curves, trials = (
        study.curves.groupby(["planner", "replicate"], sort=False),
        study.trials.query("replicate < 12"),
    )
    assert trials.subjects.nunique() > 1
    assert curves.size().tolist() == (trials.subjects - 3).tolist()
    assert curves.psi.last().tolist() == trials.psi.tolist()
    assert curves.guess.mean().to_numpy() == pytest.approx(trials.guess_rate)
    assert curves.psi.is_monotonic_decreasing.all()
    assert compare(small(), RULES, 2, curves=0).curves.empty


def test_results_do_not_depend_on_workers_or_on_the_other_planners():
    rules = RULES | {"rollout": Rollout(3), "optimal": OptimalCoin(0.01)}
    alone = compare(ZOO["looks"], rules, 70, null=True)
    assert_same_study(compare(ZOO["looks"], rules, 70, null=True, workers=3), alone)
    rollout = compare(ZOO["looks"], {"rollout": Rollout(3)}, 70).trials
    assert rollout.psi.tolist() == alone.trials.query("planner == 'rollout'").psi.tolist()


@pytest.mark.slow
def test_python_agents_run_in_other_processes_with_the_same_results():
    rules = {"alternate": lambda obs: obs["subject"] % 2, "myopic": Myopic()}
    assert_same_study(compare(small(), rules, 20, workers=2), compare(small(), rules, 20))


def test_studies_with_different_seeds_share_no_trials():
    psi = [
        compare("linear-5", {"r": Random()}, 100, seed, bound=False).trials.psi
        for seed in (0, 1, 2**64)
    ]
    assert len(set(np.concatenate(psi))) == 300


class Predictor:
    def predict(self, observation, deterministic):
        return np.array(observation["subject"] % 2), None


def test_an_agent_has_a_guess_rate_only_if_it_gives_probabilities():
    agents = {
        "actions": lambda obs: int(obs["subject"] % 2),
        "predict": Predictor(),
        "chances": Agent(lambda flat: [0.5, 0.5], "flat"),
        "bound": Random().bind(paper()),
    }
    summary = compare(small(), agents, 5).summary()
    assert summary.guess_rate.tolist() == pytest.approx([np.nan, np.nan, 0.5, 0.5], nan_ok=True)
    assert (summary.psi["actions"], summary.psi["chances"]) == (
        summary.psi["predict"],
        summary.psi["bound"],
    )


def test_a_task_hands_a_function_its_own_observation_and_action():
    env, seen = gym.make("seqdesign/Small-v0"), []
    for source in ("seqdesign/Small-v0", env):
        study = compare(source, {"fair": lambda obs: seen.append(obs) or 2}, 2)
        assert study.trials.guess_rate.tolist() == [0.5, 0.5]
    assert all(obs in env.observation_space for obs in seen)


@dataclasses.dataclass(frozen=True)
class Fussy(Planner):
    """Fails on one value of the first covariate."""

    hated: float

    def plan(self, state, streams):
        if np.any(state.covariates[:, -1, 0] == self.hated):
            raise KeyError("not that one")
        return np.full((len(state), 2), 0.5)


def test_a_planner_that_raises_is_reported_with_its_name_replicate_and_subject():
    seen = []
    compare(ZOO["collinear"], {"spy": lambda obs: seen.append(obs) or 0}, 30)
    hated = seen[5 * 30 + 17]["covariates"][9, 0]

    def agent(obs):
        return {True: 0}[obs["covariates"][obs["subject"], 0] != hated]

    for rule, workers in [(Fussy(hated), 1), (agent, 2)]:
        with pytest.raises(
            PlannerError, match="'mine' failed in replicate 17 at subject 10: KeyError"
        ):
            compare(ZOO["collinear"], {"mine": rule}, 30, workers=workers)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda obs: 2, "action 2 is out of range"),
        (lambda obs: [0.5, 0.6], "probabilities that sum to 1"),
    ],
)
def test_a_bad_answer_is_named(rule, message):
    with pytest.raises(PlannerError, match=message):
        compare(small(), {"mine": rule}, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"planners": [Myopic()]}, "must map names to planners"),
        ({"planners": {"m": Myopic}}, "call it, as in Myopic"),
        ({"planners": {"m": "myopic"}}, "is not a planner"),
        ({"replicates": 0}, "replicates must be a whole number from 1"),
        ({"replicates": 10**12}, "replicates must be a whole number from 1"),
        ({"seed": -1}, "seed must be"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        compare(**{"scenario": "paper-static", "planners": RULES} | arguments)


@pytest.mark.slow
def test_fitted_q_iteration_beats_random_allocation(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["fitted_q.py", "--trials", "128", "--iterations", "1"])
    runpy.run_path(ROOT / "examples" / "fitted_q.py")
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("fitted Q"))
    assert float(row.split()[5]) > 0.97


class Counter:
    """Recurrent: its state counts the trial's decisions, and its arm shows the count."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        first = np.reshape(observation["covariates"], (len(episode_start), -1))[:, 0]
        assert episode_start.tolist() == [state is None] * len(episode_start)
        count, own = (0, first) if state is None else state
        return np.where(own == first, count % 3 == 0, -1), (count + 1, own)


class BatchCounter(Counter):
    observation_space = gym.spaces.Dict(covariates=gym.spaces.Box(-9, 9, (16, 1)))

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        actions, state = super().predict(observation, state, episode_start)
        return np.maximum(actions, 0), state  # A finished trial is shown another's observation.


@pytest.mark.parametrize("kind", [Counter, BatchCounter])
def test_a_recurrent_agent_keeps_each_trials_memory_while_others_end(kind):
    scenario = small(shortfall=0.5, covariates={"z": {"type": "continuous"}})
    scripted = lambda obs: int((obs["subject"] - 4) % 3 == 0)  # noqa: E731
    assert_same_study(*(compare(scenario, {"x": rule}, 20) for rule in (kind(), scripted)))
    for seed in (0, 1):
        arms = episode(scenario, Agent(kind()), seed)[-1][0]["treatments"]
        assert arms[4:9].tolist() == [1, 0, 0, 1, 0]


@pytest.mark.parametrize("name", ["raw units", "lag and dropout", "continuous batches", "looks"])
def test_trials_that_are_reused_for_other_sizes_are_those_of_compare(name):
    scenario, rules = load_scenario(ZOO[name]), {"atkinson": Atkinson()}
    simulate = Trials(scenario, "atkinson", Atkinson(), 3, 1, False)
    for subjects in (30, 41, 20):
        ours = simulate(subjects, 12)
        theirs = compare(scenario.replace(subjects=subjects), rules, 12, 3, bound=False).trials
        pd.testing.assert_frame_equal(ours, theirs[ours.columns], check_exact=False, rtol=1e-6)


def test_a_size_gives_a_function_the_environments_observation_and_action():
    def toss(obs):
        assert obs.ndim == 1  # Not the history
        return 2

    trial = small(response="normal", truth={"coefficients": {"treatment": 0.6}})
    env = gym.make(ENV, scenario=trial, observation="balance", action="coin")
    sizes = sample_size(env, {"toss": toss, "random": Random()}, replicates=8)
    assert sizes.loc["toss"].equals(sizes.loc["random"])
