"""A note is a string with a kind and figures."""

import json
import pickle
import re

import pytest
from helpers import ROOT, small

import planners
from planners import Random, compare, load_study
from planners.studies.notes import about_scenario
from planners.studies.wording import WORDS, note
from seqdesign_env import load_scenario


def test_a_note_is_a_string_that_keeps_its_kind_when_stored_or_pickled(tmp_path):
    notes = compare(small(supply={"treated": 8}), {"r": Random()}, 3, out=tmp_path).notes()
    assert json.loads(json.dumps(notes)) == notes
    assert {x.kind: x.figures for x in notes}["supply"] == {"supply": {"treated": 8}}
    for again in (load_study(tmp_path).notes(), pickle.loads(pickle.dumps(notes))):
        assert [(x, vars(x)) for x in again] == [(x, vars(x)) for x in notes]


def test_the_words_and_the_code_have_the_same_kinds():
    source = "".join(x.read_text("utf-8") for x in (ROOT / "planners" / "studies").rglob("*.py"))
    assert set(re.findall(r'\bnote\(\s*"(\w+)"', source)) == WORDS.keys()


def test_braces_in_a_name_are_only_text():
    said = note("margin", against="{level}", level=0.025, exempt=["{a}", "b:?"])
    assert said.endswith(
        "{level}, at a one-sided level of 0.025. The margin does not apply to {a}, b:?."
    )


@pytest.mark.parametrize(
    ("arms", "noted"),
    [
        ([0, 1, 2, 4, 8], True),
        ({"mg": ["0", "0.5", "2"]}, True),
        ([0, 1], False),
        ([-1, 1], False),
        (["placebo", 1, 2], False),
        ({"a": [0, 1, 2], "b": [0, 1]}, False),
    ],
)
def test_arms_that_are_numbers_are_said_to_be_labels(arms, noted):
    notes = about_scenario(load_scenario({"subjects": 30, "arms": arms}))
    assert ["doses = [...]" in x for x in notes if x.kind == "numeric_arms"] == [True] * noted


def test_the_notes_of_a_benchmark_and_of_a_finished_trial_have_kinds():
    result = planners.benchmark({"fair": planners.Random()}, ["linear-5"], replicates=4)
    assert [note.kind for note in result.notes()] == ["score", "time"]
    table = {"treatment": ["control", "treated"] * 3, "response": [1, 2, 4, 3, 2, None]}
    scenario = {"subjects": 6, "response": "normal", "planner": "random"}
    scenario["analysis"] = {"estimate_sigma": True}
    notes = planners.analyse(scenario, table, rerandomise=True, replicates=50).notes
    assert {note.kind: note.figures for note in notes}["left_out"]["count"] == 1
