"""Studies that were stored before the extra subjects, or with the margins of release 0.2."""

import shutil

import pytest
from helpers import ROOT, small

from planners import PermutedBlocks, Random, compare, load_study
from planners.core.catalogue import parse_planner
from planners.reporting import choice
from planners.studies.storage import earlier
from seqdesign_env import load_scenario

STORED = ROOT / "tests" / "stored"


def extend(name, folder):
    shutil.copytree(STORED / name, folder)
    study = load_study(folder)
    settings = {key: study.manifest[key] for key in ("seed", "bound", "null", "curves")}
    rules = {x["name"]: parse_planner(x["text"]) for x in study.manifest["planners"]}
    return compare(study.scenario, rules, 9, out=folder, **settings)


def test_an_older_study_is_ranked_by_loss_and_goes_on_without_the_measure(tmp_path):
    extended = extend("linear-0.2", tmp_path / "study")
    for study in (extended, load_study(tmp_path / "study")):
        assert study.trials.replicate.nunique() == 9
        assert study.trials.filter(regex="extra_subjects|few_events").columns.empty
        assert choice.which_rule(study).columns[0] == "loss"


def test_the_stress_makes_another_study(tmp_path):
    rules = {"blocks": PermutedBlocks(), "random": Random()}
    compare(small(), rules, 3, out=tmp_path, stress=True)
    assert load_study(tmp_path).command.endswith("--stress")
    with pytest.raises(ValueError, match="it differs in stress"):
        compare(small(), rules, 6, out=tmp_path)


def test_an_old_margin_is_stated_as_it_was_and_is_not_mixed_with_the_new(tmp_path):
    notes = " ".join(load_study(STORED / "margin-0.2").notes())
    assert "against a rate ratio of 1.82 (log 0.6)" in notes
    assert "would give other numbers today" in notes
    with pytest.raises(ValueError, match="corrected since seqdesign 0.2.0"):
        extend("margin-0.2", tmp_path / "study")


@pytest.mark.parametrize(
    ("settings", "differences"),
    [
        ({"arms": {"a": ["no", "yes"], "b": ["x", "y", "z"]}}, ["0.6", "0.3", "0.3"]),
        ({"analysis": {"margin": 0.3, "contrasts": [{"treatment": 2}, {"treatment": 1}]}}, ["0.3"]),
        ({"coding": "indicator"}, ["0.3"]),
    ],
)
def test_each_contrasts_old_margin_is_given_as_a_whole_difference(settings, differences):
    trial = {"subjects": 30, "response": "normal", "analysis": {"margin": 0.3}} | settings
    note = earlier.old_margin(load_scenario(trial).protocol)
    assert [x.split()[0] for x in note.split("a difference in means of ")[1:]] == differences
    assert ("other numbers today" in note) == ("coding" not in settings)
