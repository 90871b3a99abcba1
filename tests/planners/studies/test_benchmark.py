import json
import time

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from planners import (
    Atkinson,
    Efron,
    Myopic,
    Planner,
    PlannerError,
    Random,
    SufficientBalance,
    benchmark,
    compare,
    grid,
    load_study,
    score,
)
from planners.cli import app
from planners.core import stopwatch
from planners.studies import across_seeds
from planners.studies.benchmark import load_benchmark
from seqdesign_env import load_scenario

SMALL = load_scenario("linear-5").replace(subjects=16)
TWO = {"random": Random(), "myopic": Myopic()}
SIZES = grid(SMALL, {"subjects": [12, 16]})


def figures(result):
    return result.table.drop(columns="seconds_per_decision")


def test_a_grid_changes_only_its_keys():
    trials = grid("paper-static", {"subjects": np.array([20, 50]), "truth.coefficients.z": [0, 2]})
    last = trials["subjects=50, truth.coefficients.z=2"]
    assert (len(trials), last.protocol.subjects, last.protocol.initial) == (4, 50, 10)
    assert last.coefficients == {"intercept": 0, "z": 2, "treatment": 1}
    dotted = {"subjects": 9, "covariates": {"a.b": {"type": "continuous"}}}
    (trial,) = grid(dotted, {'truth.coefficients."a.b"': [3]}).values()
    assert trial.coefficients["a.b"] == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: grid(SMALL, {"subjects": 20}), "'subjects' needs a list"),
        (lambda: grid(SMALL, {"subjects": [20, 20]}), "different values"),
        (lambda: grid(SMALL, {"subject": [20]}), "subject=20: .*subjects"),
        (lambda: grid(SMALL, {"subjects.n": [20]}), "not a section"),
        (lambda: grid(SMALL, dict.fromkeys("abc", range(99))), "number of trials"),
        (lambda: benchmark(TWO, []), "trials must be"),
        (lambda: benchmark(TWO, {"x": "nowhere"}), "trial 'x'"),
        (lambda: benchmark({"a": []}, SMALL), "one rule or more"),
        (lambda: benchmark({"a": {"other": Random()}}, SIZES), "trial of planner 'a'"),
        (lambda: benchmark({"a": Myopic}, SMALL), "is a class"),
        (lambda: benchmark({"a": [Random()] * 2, "a [1]": Myopic()}, SMALL), "rename"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_table_has_the_figures_of_compare_in_the_order_given():
    table = benchmark(TWO, SIZES, 20, seed=3, null=True).table
    assert table[["subjects", "planner"]].to_numpy().tolist() == [
        [n, name] for n in (12, 16) for name in TWO
    ]
    study = compare(SMALL, TWO, 20, seed=3, null=True)
    summary, own = study.summary(), table[2:].set_index("planner")
    shared = ["efficiency", "efficiency_low", "guess_rate", "power_high", "type_i_error_low"]
    pd.testing.assert_frame_equal(own[shared], summary[shared])
    assert own.cost.tolist() == summary.loss.tolist()
    assert own.score.tolist() == pytest.approx(summary.loss["random"] / summary.loss)
    paired = study.ratios().loss_difference_high["myopic"]
    assert own.efficiency_difference_low["myopic"] == pytest.approx(-paired / 16)


def test_a_task_has_the_score_that_score_gives():
    row = benchmark({"x": Atkinson()}, ["Small-v0"], 20, seed=1).table.iloc[0]
    expected = score(Atkinson(), "Small-v0", replicates=20, seed=1).iloc[0].drop("reference_cost")
    assert row[expected.index].tolist() == expected.tolist()


def test_score_keeps_the_results_of_release_0_3():
    table = score(Atkinson(), ["Ethics-v0", "UncertainEnd-v0", "Curved-v0"], replicates=20, seed=3)
    assert table.score_low.tolist() == pytest.approx([0.86204307, 0.43619772, 0.23881939])


@pytest.mark.parametrize(
    "settings",
    [
        {"reward": "psi", "guess_price": 0.01},
        {"reward": "log", "failure_price": 0.1, "dense": True},
        {"reward": "efficiency", "failure_price": 0.1, "failures": "avoidable"},
        {"reward": "extra_subjects", "guess_price": 0.3},
        {"reward": "loss", "guess_price": 0.3, "screened": 30},
    ],
    ids=lambda settings: settings["reward"],
)
def test_a_cost_is_minus_the_environments_return(settings):
    """The cohort fixes the subjects and the truth is extreme, so every trial is the same."""
    rows = {"z": np.random.default_rng(0).normal(size=30).tolist()}
    scenario = {
        "subjects": 16,
        "covariates": {"z": {"type": "continuous"}},
        "response": {"family": "normal", "threshold": 0.1, "sigma": 1e-3},
        "cohort": {"data": rows, "order": "replay"},
        "truth": {"coefficients": {"z": 1, "treatment": 0.5}},
    }
    env = gym.make("SequentialTrial-v0", scenario=scenario, action="coin", **settings)

    def rule(obs):
        return int(obs["subject"] % 3 == 0)

    (obs, _), total, ended = env.reset(seed=0), 0, False
    while not ended:
        obs, reward, ended, *_ = env.step(rule(obs))
        total += reward
    assert compare(env, {"rule": rule}, 2).summary().cost.item() == pytest.approx(-total, 1e-5)
    assert benchmark({"rule": rule}, env, 2).table.score.item() == 1


def test_score_takes_an_environment():
    def scored(task):
        return score(Myopic(), task, replicates=10)

    assert scored(gym.make_vec("seqdesign/Small-v0", 2)).equals(scored("Small-v0"))
    dearer = scored(gym.make("seqdesign/Small-v0", guess_price=1.3))
    guessed = benchmark({"x": Myopic()}, grid("Small-v0", {"guess_price": [0, 1]}), 10).table
    assert guessed.cost[1] - guessed.cost[0] == pytest.approx(20 * (guessed.guess_rate[0] - 0.5))
    assert dearer.index.tolist() == ["seqdesign/Small-v0 (changed)"]
    assert dearer.reference_cost.item() > 2 * scored("Small-v0").reference_cost.item()
    with pytest.warns(UserWarning, match="has no score"):
        plain = scored(gym.make("SequentialTrial-v0", subjects=20))
    assert plain.cost.item() > 0
    assert plain.score.isna().all()


def test_a_refusal_leaves_a_gap_and_a_failure_names_its_trial():
    trials = {"two": SMALL, "three": {"subjects": 12, "arms": list("abc"), "response": "normal"}}
    result = benchmark({"random": Random(), "picky": SufficientBalance()}, trials, 5)
    assert result.table.score.isna().tolist() == [False, False, False, True]
    assert result.summary().trials.tolist() == [2, 1]
    assert f"picky has no score on three: {result.table.reason[3]}" in repr(result)
    unscored = benchmark({"picky": SufficientBalance(), "random": Random()}, trials, 5).table
    assert unscored.cost[3] > 0
    assert unscored.reason[3] == "the baseline, picky, did not play"
    with pytest.raises(PlannerError, match="two: planner 'x' failed"):
        benchmark({"x": lambda obs: 1 / 0}, trials, 2)


def test_training_seeds_are_averaged_and_widen_the_intervals():
    rules = {"random": Random(), "a": Efron(0.6), "b": Myopic(), "same": Random()}
    result = benchmark(rules | {"both": [rules["a"], rules["b"]]}, SIZES, 30)
    table, summary = result.table.set_index(["planner", "subjects"]), result.summary()
    assert table.cost["both"].tolist() == pytest.approx((table.cost["a"] + table.cost["b"]) / 2)
    assert (table.cost_se["both"] > (table.cost["a"] - table.cost["b"]) / 2).all()
    assert summary.score["b"] == pytest.approx(np.sqrt(table.score["b"].prod()))
    assert summary.score_low["both"] < 1 < summary.score_low["b"]
    losses = [x.trials.set_index(["planner", "replicate"]).loss for x in result.studies.values()]
    wins = np.mean([x["b"] < x["random"] for x in losses])
    assert summary.chance_of_beating["b"] == pytest.approx(wins)
    assert summary.loc["same", ["score_low", "chance_of_beating_high"]].tolist() == pytest.approx(
        [1, 0.5]
    )


def test_the_time_is_of_the_real_decisions_alone_and_not_of_compiling(monkeypatch):
    """The clock moves only when this planner moves it."""
    from numba.core.compiler_lock import global_compiler_lock

    now = [0.0]
    for clock in ("process_time", "thread_time"):
        monkeypatch.setattr(time, clock, lambda: now[0])
    monkeypatch.setattr(stopwatch._COMPILING, "seconds", 0.0)

    class Drawing(Planner):
        def plan(self, state, streams):
            now[0] += 2 * len(state)
            with global_compiler_lock, global_compiler_lock:
                now[0] += 1000
            return np.eye(2)[(streams.uniform() < 0.5).astype(int)]

    trial = SMALL.replace(shortfall=0.5, initial=4)
    table = benchmark({"x": Drawing()}, trial, 6, null=True).table
    assert table.seconds_per_decision.item() == 2


def test_a_stored_benchmark_resumes_extends_and_refuses_another(tmp_path):
    first = benchmark(TWO, SIZES, 8, out=tmp_path)
    assert benchmark(TWO, SIZES, 8, out=tmp_path).table.equals(first.table)  # Times too
    assert load_benchmark(tmp_path).table.equals(first.table)
    next((tmp_path / "trial-2" / "trials").iterdir()).unlink()
    with pytest.raises(ValueError, match="lacks 8 of its 8.*same benchmark again"):
        load_benchmark(tmp_path)
    more = benchmark(TWO, SIZES, 16, out=tmp_path, workers=2)
    assert figures(more).equals(figures(benchmark(TWO, SIZES, 16)))
    stored = (tmp_path / "benchmark.json").read_bytes()
    for rules, seed in ((TWO, 1), ({"random": Random()}, 0), (TWO | {"myopic": Efron()}, 0)):
        with pytest.raises(ValueError, match="holds a different"):
            benchmark(rules, SIZES, 16, seed, out=tmp_path)
    assert (tmp_path / "benchmark.json").read_bytes() == stored


def test_a_stored_study_keeps_to_its_prices(tmp_path):
    compare("Small-v0", TWO, 4, out=tmp_path)
    assert "cost" in load_study(tmp_path).summary()
    with pytest.raises(ValueError, match="differs in reward"):
        compare(gym.make("seqdesign/Small-v0", guess_price=1), TWO, 8, out=tmp_path)


def test_the_command_stores_a_benchmark_that_report_shows(tmp_path, monkeypatch):
    def output(words):
        return CliRunner().invoke(app, words.split(), catch_exceptions=False).stdout

    monkeypatch.chdir(tmp_path)
    words = "benchmark linear-5 --vary subjects=12,16 -p <b>=random -p myopic -n 8 --out b"
    rows = json.loads(output(f"{words} --json"))["table"]
    assert [row["score"] for row in rows] == benchmark(TWO, SIZES, 8).table.score.tolist()
    output("report b")
    page = (tmp_path / "b" / "report.html").read_text("utf-8")
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    for name in ("benchmark.json", "trial-1/manifest.json"):
        with pytest.raises(ValueError, match="would overwrite"):
            output(f"report b --out b/{name}")


def test_the_plot_has_a_panel_for_each_setting_and_trial():
    result = benchmark(TWO, SIZES, 5)
    along, _, timed = result.plot("efficiency").axes
    myopic = result.table[result.table.planner == "myopic"]
    assert along.containers[1][0].get_xydata().tolist() == [
        list(x) for x in zip(myopic.subjects, myopic.efficiency, strict=True)
    ]
    assert timed.containers[1][0].get_xdata().tolist() == [myopic.seconds_per_decision[3]]


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "spread"), [(1, 0), (3, 0), (3, 0.2), (10, 0.05)])
def test_the_intervals_cover_the_truth(seeds, spread):
    """Costs are skewed, and three trials share each replicate's luck and each seed's skill."""
    rng = np.random.default_rng(seeds)

    def costs(seeds, count):
        luck = rng.gamma(4, 1 / 4, count)
        noise = rng.gamma(2, 1 / 2, (2, count)) * rng.gamma(8, 1 / 8, (3, 2, count))
        skill = np.exp(spread * rng.normal(size=(seeds, 1)) - spread**2 / 2)
        own = rng.gamma(8, 1 / 8, (3, seeds, count))
        return [
            (0.8 * luck * skill * x[0] * y, luck * x[1:]) for x, y in zip(noise, own, strict=True)
        ]

    chance = np.mean([np.mean(a < b) for _ in range(2000) for a, b in costs(20, 100)])
    covered = []
    for _ in range(1500):
        pairs = costs(seeds, 200)
        found = [*across_seeds.overall(pairs).values(), across_seeds.score(*pairs[0])]
        truths = 1.25, chance, 1.25
        covered.append([x.low < truth < x.high for x, truth in zip(found, truths, strict=True)])
    rates = np.mean(covered, axis=0)
    print(rates)
    assert ((rates > 0.93) & (rates < 0.995)).all()


def test_times_come_from_whole_batches_whether_or_not_they_are_stored(tmp_path):
    rules, trials = {"myopic": Myopic()}, grid("linear-5", {"subjects": [10]})
    first, extended = (benchmark(rules, trials, n, out=tmp_path / "b") for n in (40, 41))
    assert "a batch of 40 trials" in repr(first)
    assert extended.entries[0].batch == 40
    assert extended.entries[0].seconds == first.entries[0].seconds


def test_the_summary_of_one_trial_agrees_with_its_row_under_two_seeds():
    rules = {"myopic": Myopic(), "trained": [Atkinson(), Random()]}
    result = benchmark(rules, grid("linear-5", {"subjects": [20]}), 100, 1)
    row, summary = result.table.iloc[1], result.summary().loc["trained"]
    assert summary.score_se == pytest.approx(row.score_se, rel=0.15)
    assert summary.chance_of_beating_se < 0.5
    assert 0 <= row.guess_rate_low < row.guess_rate_high <= 1


def test_a_planner_that_never_wins_has_wilsons_interval():
    found = across_seeds.overall([(np.full((1, 20), 2.0), np.ones((1, 20)))])["chance_of_beating"]
    assert (found.value, found.low, found.high) == pytest.approx((0, 0, 0.1611), abs=1e-4)
