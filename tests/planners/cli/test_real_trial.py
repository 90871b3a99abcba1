"""A real trial's commands: the scenario's rule, the replay of the history, and faulty tables."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drafts import EXPORTS, command
from helpers import CONTINUOUS, SITE

from planners import compare
from planners.core.catalogue import parse_planner
from planners.core.recorded import Rule, history_at, read_trial, replay
from seqdesign_env import load_scenario

AGE = CONTINUOUS | {"parameters": {"loc": 60, "scale": 10}}
TRIAL = {"subjects": 24, "response": "normal", "covariates": {"site": SITE, "age": AGE}}
TOML = """subjects = 24
response = "normal"
[covariates]
site = { type = "categorical", levels = ["a", "b", "c"] }
age = { type = "continuous", parameters = { loc = 60, scale = 10 } }
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(settings, planner, late=0, seed=0):
    """The table of a trial that is allocated row by row, with responses and losses `late`."""
    protocol, rng = load_scenario(settings).protocol, np.random.default_rng(seed)
    n, policy = protocol.people, planner.bind(protocol, seed)
    table = pd.DataFrame({"site": rng.choice([*"abc"], n), "age": rng.normal(60, 10, n).round()})
    table = table.assign(
        treatment=protocol.arms[0], response=rng.integers(2, size=n), event=1, years=2
    )
    records = read_trial(protocol, table)
    records.lost[:] = (rng.random(n) < 0.2) & (late > 0)
    records.responses[records.lost] = np.nan
    for k in range(n):
        hidden = np.arange(n) >= k - late
        known = np.where(hidden[:, None], np.nan, records.responses)
        seen = records._replace(responses=known, lost=records.lost & ~hidden)
        seen = seen.only(np.arange(n) <= k)
        records.treatments[k] = policy(history_at(protocol, seen, k))
        if records.treatments[k] == len(protocol.arms):
            records.responses[k], records.lost[k] = np.nan, False
        if np.sum(records.treatments[: k + 1] < len(protocol.arms)) == protocol.subjects:
            return protocol, records.only(np.arange(n) <= k)
    raise AssertionError("the trial did not fill")


def saved(text, planner=None, **changes):
    """Write trial.toml, and the table of a trial that the rule with this text allocated."""
    _, records = run(TRIAL, parse_planner(text))
    table = pd.DataFrame(dict(records.table.columns))[["site", "age", "response"]]
    table.insert(0, "id", [f"P{k}" for k in range(len(table))])
    table["treatment"] = np.take(["control", "treated"], records.treatments.astype(int))
    table.to_csv("done.csv", index=False)
    table.loc[23, ["treatment", "response", *changes]] = [None, None, *changes.values()]
    table.to_csv("enrolled.csv", index=False)
    Path("trial.toml").write_text((f'planner = "{planner}"\n' if planner else "") + TOML)
    return table


SETTINGS = {
    "late": ({"response": "logistic"}, 3),
    "lag": ({"response": "logistic", "delay": {"lag": 30}}, 0),
    "lost": ({"stopping": {"precision": 5}}, 2),
    "batches": ({"batch": 4, "initial": 4, "delay": {"arrival_rate": 1, "follow_up": 3}}, 0),
    "scarce": (
        {"screened": 40, "supply": {"treated": 8}, "terms": ["age", "treatment", "age:treatment"]},
        0,
    ),
    "exposure": ({"response": {"family": "count", "exposure": "years"}}, 30),
    "calendar": (
        {"response": "survival", "calendar": {"accrual": 9, "events": 8}}
        | {"stopping": {"looks": [0.5], "futility": "pocock"}},
        2,
    ),
}
QUICK = ["myopic"]
OTHERS = ["blocks:strata=true"]
OTHERS += ["balanced", "rationing", "backward:horizon=1", "rollout", "bigstick", "maximal"]
OTHERS += ["optimal:price=0.001", "blocks:size=[2,4]", "exchange", "thompson", "walk", "sufficient"]


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize(
    "text", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in OTHERS)]
)
def test_a_rules_own_history_raises_no_alarm(text, setting):
    settings, late = SETTINGS[setting]
    protocol, records = run(TRIAL | settings, planner := parse_planner(text), late)
    replayed = replay(protocol, Rule(text, planner), records)
    assert replayed.impossible_row is None
    assert ("cannot be replayed exactly" in replayed.note) != replayed.exact
    if text.startswith(("blocks", "balanced", "bigstick", "maximal")):
        assert replayed.exact
    if text == "myopic":
        assert replayed.exact == (setting in ("batches", "scarce"))


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_changed_arm_is_found_whatever_the_timing_or_the_stopping_rule(setting):
    settings, late = SETTINGS[setting]
    protocol, records = run(TRIAL | settings, planner := parse_planner("blocks:size=2"), late)
    row = 13 if setting == "scarce" else 21
    records.treatments[row] = 1 - records.treatments[row]
    records = records.only(np.arange(len(records.table)) <= row)
    with pytest.warns(UserWarning, match=f"row {row + 1}: blocks could not have given"):
        replay(protocol, Rule("blocks", planner), records)


def test_a_rule_that_reads_responses_is_followed_as_far_as_the_scenarios_timing_allows():
    protocol, records = run(TRIAL | {"response": "logistic"}, planner := parse_planner("myopic"))
    assert "row" not in replay(protocol, Rule("myopic", planner), records).note
    records.treatments[17] = 1 - records.treatments[17]
    assert replay(protocol, Rule("myopic", planner), records).note.endswith("only above row 18.")


def test_a_table_that_blocks_could_not_give():
    said = command(f"rerandomise {EXPORTS}/allocate.toml {EXPORTS}/not_blocks.csv -p blocks -n 9")
    assert "not_blocks.csv, row 4: blocks could not have given 'active'" in said


@pytest.mark.slow
def test_a_scenario_that_was_made_from_the_finished_table_is_pointed_out():
    saved("balanced", "balanced")
    assert "Each recorded arm is one" in command("rerandomise trial.toml done.csv -n 9")
    command("init done.csv --family normal --out after.toml")
    assert "this very table" in command("rerandomise after.toml done.csv -p balanced -n 9")


@pytest.mark.slow
def test_the_replay_catches_a_balanced_coin_that_was_rebuilt_from_the_finished_table():
    planner, trial = parse_planner("balanced"), TRIAL | {"subjects": 80}
    _, records = run(trial, planner)
    cohort = {"data": dict(records.table.columns)}
    rebuilt = trial | {"covariates": {"site": SITE, "age": CONTINUOUS}, "cohort": cohort}
    with pytest.warns(UserWarning, match="balanced could not have given"):
        replay(load_scenario(rebuilt).protocol, Rule("balanced", planner), records)


def test_the_commands_use_the_scenarios_planner_and_warn_of_another():
    saved("blocks", "blocks:strata=false")
    found = json.loads(command("allocate trial.toml enrolled.csv --json"))
    assert (found["planner"], found["identifier"]) == ("blocks:strata=false", "P23")
    assert max(found["probabilities"]) == 1
    assert command("--version") == f"seqdesign {found['version']}\n"
    for words in (
        "allocate trial.toml enrolled.csv",
        "rerandomise trial.toml done.csv -n 9",
        "analyse trial.toml done.csv",
    ):
        assert "in its place" not in command(f"{words} -p blocks")
        assert "planner is blocks:strata=false, but efron was given" in command(f"{words} -p efron")


def test_with_no_planner_allocate_says_what_it_used_and_a_faulty_one_is_named():
    saved("blocks")
    assert "No rule is named, so atkinson is used" in command("allocate trial.toml enrolled.csv")
    with pytest.raises(ValueError, match="needs the rule that allocated"):
        command("rerandomise trial.toml done.csv")
    saved("blocks", "bloks")
    with pytest.raises(ValueError, match="scenario's planner, 'bloks'.*Did you mean 'blocks'"):
        command("allocate trial.toml enrolled.csv")


def test_the_planner_and_the_recruiter_change_no_seeded_result():
    rules = {name: parse_planner(name) for name in ("minimisation", "balanced", "walk")}
    plain = compare(TRIAL, rules, 4).trials
    keyed = compare(TRIAL | {"planner": "balanced", "recruiter": {"sees": "site"}}, rules, 4).trials
    assert keyed.drop(columns="site_guess_rate").equals(plain)


def test_a_repeated_identifier_is_refused_with_both_rows():
    with pytest.raises(ValueError, match="row 4, column 'id': subject 2 is already in row 3"):
        command(f"allocate {EXPORTS}/allocate.toml {EXPORTS}/enrolled_twice.csv -p minimisation")


@pytest.mark.parametrize(
    ("title", "names", "refused"),
    [
        ("USUBJID", ["p1", "p2", "p3", "P2 "], True),  # At another site
        ("study_id", [5, 6, 7, 7], True),
        ("MRN", ["5", "6", "7", "7.0"], True),
        ("id", ["1.1", "1.2", "1.3", "1.30"], False),
        ("subject", [1, 2, 1, 2], False),  # Each site counts from 1.
        ("subject", [1, 2, None, None], False),
        ("site_id", [1, 2, 3, 3], False),
    ],
)
def test_which_repeats_are_the_same_subject(title, names, refused):
    table = {title: names, "site": [*"aabb"], "age": [60] * 4}
    table |= {"treatment": ["control"] * 4, "response": [0] * 4}
    protocol = load_scenario(TRIAL).protocol
    if refused:
        with pytest.raises(ValueError, match="row 4.* is already in row"):
            read_trial(protocol, table)
    else:
        assert len(read_trial(protocol, table).table) == 4


def test_one_repeat_is_little_evidence_that_sites_count_for_themselves():
    table = {"id": ["P101", "P102", "P101"], "site": [*"aab"], "age": [60] * 3}
    table |= {"treatment": ["control"] * 3, "response": [0] * 3}
    with pytest.warns(UserWarning, match="row 3.* P101 is also in row 1, at another site"):
        read_trial(load_scenario(TRIAL).protocol, table)


@pytest.mark.parametrize(("age", "far"), [(620, True), (6.2, True), (99, False), (22, False)])
def test_a_value_far_outside_the_assumed_law_gets_a_warning(age, far):
    saved("blocks", "blocks", age=age)
    said = command("allocate trial.toml enrolled.csv")
    assert (f"row 25, column 'age': {age} is far outside the assumed law" in said) == far
