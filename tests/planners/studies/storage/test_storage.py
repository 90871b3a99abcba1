import functools
import inspect
import json
import resource
import shutil
import signal
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
from helpers import COMMAND, ROOT, ZOO, assert_same_study, run, small

from planners import Atkinson, Myopic, Planner, Rollout, compare, load_study
from planners.studies.running.job import Job
from seqdesign_env import load_scenario

RULES = {"myopic": Myopic(), "atkinson": Atkinson()}
SLOW = "compare", "paper-static", "-p", "rollout:trajectories=10", "-n", 320, "--workers", 1


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def chunks(folder):
    return sorted(folder.glob("trials/*.parquet"))


@pytest.fixture
def computed(monkeypatch):
    """The replicates that are computed from here on, other than to check the stored ones."""
    done, original = [], Job.run

    def record(job, span, report=lambda done: None):
        if not any(frame.function == "changed_planners" for frame in inspect.stack(0)):
            done.extend(span)
        return original(job, span, report)

    monkeypatch.setattr(Job, "run", record)
    return done


def test_a_stored_study_reads_back_whole_and_in_open_formats(tmp_path):
    study = compare(ZOO["resampled"], RULES, 30, out=tmp_path, curves=10, null=True)
    loaded = load_study(tmp_path)
    assert_same_study(loaded, study)
    assert_same_study(loaded, compare(loaded.scenario, RULES, 30, curves=10, null=True))
    assert len(pd.read_parquet(tmp_path / "trials")) == 60
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest == study.manifest == loaded.manifest
    assert (manifest["format"], manifest["versions"]["pandas"]) == (1, pd.__version__)


def test_the_format_1_fixture_opens_with_its_stored_numbers(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "format-1", tmp_path / "study")
    study = load_study(folder)
    assert study.trials.psi[0] == 3.2104093723213563
    assert study.scenario.protocol == load_scenario(ROOT / "tests/stored/format-1.toml").protocol
    assert "run by seqdesign 0.1.0" in study.report(tmp_path / "report.html").read_text("utf-8")

    arguments = {"scenario": study.scenario, "planners": RULES, "seed": 7, "null": True}
    with pytest.warns(UserWarning, match="corrected since seqdesign 0.1.0.*the stored numbers"):
        assert_same_study(compare(**arguments, replicates=4, out=folder), study)
    before = contents(folder)
    with pytest.raises(ValueError, match="corrected since seqdesign 0.1.0.*left as it is"):
        compare(**arguments, replicates=8, out=folder)
    assert contents(folder) == before


def test_a_released_study_whose_results_stand_can_be_extended(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "linear-0.1", tmp_path / "study")
    compare("linear-5", RULES, 6, curves=1, out=folder)
    study, fresh = load_study(folder), compare("linear-5", RULES, 6)
    assert study.trials.psi.to_numpy() == pytest.approx(fresh.trials.psi, rel=1e-12)
    assert study.summary().loss.tolist() == pytest.approx(fresh.summary().loss.tolist())
    assert "atkinson" in study.report(tmp_path / "report.html").read_text("utf-8")


BIAS = 0.5


def biased(obs, bias=None, *, extra=0.0):
    chance = (bias or BIAS) + extra
    return [chance, 1 - chance]


class Plain(Planner):
    def plan(self, state, streams):
        return np.tile(self.chances(), (len(state), 1))

    def chances(self):
        return [0.5, 0.5]


@pytest.mark.parametrize("replicates", [10, 20])
@pytest.mark.parametrize("edit", ["helper", "global", "keyword default", "partial"])
def test_an_edited_rule_is_not_mixed_with_its_stored_trials(
    edit, replicates, tmp_path, monkeypatch
):
    rules = {"class": Plain(), "function": biased, "partial": functools.partial(biased, bias=0.6)}
    compare(small(), rules, 9, out=tmp_path)
    compare(small(), rules, 10, out=tmp_path)
    before = contents(tmp_path)
    if edit == "helper":
        monkeypatch.setattr(Plain, "chances", lambda self: [0.51, 0.49])
    elif edit == "global":
        monkeypatch.setitem(globals(), "BIAS", 0.51)
    elif edit == "keyword default":
        monkeypatch.setitem(biased.__kwdefaults__, "extra", 0.01)
    else:
        rules["partial"] = functools.partial(biased, bias=0.61)
    with pytest.raises(ValueError, match="its replicates differ for '.*has been edited"):
        compare(small(), rules, replicates, out=tmp_path)
    assert contents(tmp_path) == before


def test_more_replicates_extend_a_study_and_fewer_leave_it(tmp_path, computed):
    compare(small(), RULES, 20, out=tmp_path)
    more, fewer = (compare(small(), RULES, count, out=tmp_path, workers=2) for count in (50, 13))
    assert sorted(computed) == list(range(50))
    assert_same_study(more, compare(small(), RULES, 50))
    assert_same_study(fewer, compare(small(), RULES, 13))
    assert_same_study(load_study(tmp_path), more)


@pytest.mark.parametrize("kind", ["trials", "curves"])
def test_a_damaged_chunk_is_named_and_computed_again(kind, tmp_path, computed):
    whole = compare(small(), RULES, 24, out=tmp_path)
    victim = sorted((tmp_path / kind).iterdir())[1]
    content = bytearray(victim.read_bytes())
    content[len(content) // 2] ^= 1
    victim.write_bytes(content)
    with pytest.raises(ValueError, match=f"lacks 8 of its 24 replicates.*{victim.name} is damaged"):
        load_study(tmp_path)
    sound = load_study(tmp_path, partial=True)
    assert len(sound.trials) == 32
    assert ": 16 replicates" in repr(sound)
    with pytest.warns(UserWarning, match=victim.name):
        assert_same_study(compare(small(), RULES, 24, out=tmp_path), whole)
    assert computed[24:] == list(range(8, 16))
    assert_same_study(load_study(tmp_path), whole)


def test_a_chunk_of_another_study_counts_as_damaged(tmp_path):
    for seed in (0, 1):
        compare(small(), RULES, 8, seed, out=tmp_path / str(seed))
    chunks(tmp_path / "0")[0].unlink()
    shutil.copy(chunks(tmp_path / "1")[0], tmp_path / "0" / "trials")
    with pytest.raises(ValueError, match="is damaged"):
        load_study(tmp_path / "0")


def constant(arm):
    return lambda obs: arm


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"scenario": small(initial=5)},
        {"planners": {"mine": constant(1)}},
        {"bound": False},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_folder_with_a_different_study_is_refused_and_left_as_it_was(change, tmp_path):
    arguments = {
        "scenario": small(),
        "planners": {"mine": constant(0)},
        "replicates": 2,
        "out": tmp_path,
    }
    compare(**arguments)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"different study .it differs in {next(iter(change))}"):
        compare(**arguments | change)
    assert contents(tmp_path) == before


def test_other_files_and_newer_formats_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not an empty folder"):
        compare(small(), RULES, 2, out=tmp_path)
    assert len(contents(tmp_path)) == 1
    for text, message in [
        ('{"format": 99}', "upgrade seqdesign"),
        ("{", "is damaged"),
        ("[]", "is damaged"),
    ]:
        (tmp_path / "manifest.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            load_study(tmp_path)


@pytest.mark.parametrize("death", [signal.SIGKILL, signal.SIGINT], ids=lambda death: death.name)
@pytest.mark.slow
def test_a_run_locks_its_folder_and_survives_its_death(death, tmp_path, computed):
    arguments = "paper-static", {SLOW[3]: Rollout(10)}, SLOW[5]
    words = [*COMMAND, *map(str, SLOW), "--out", tmp_path]
    with subprocess.Popen(
        words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        while not chunks(tmp_path) and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(ValueError, match="another run is writing"):
                compare(*arguments, out=tmp_path)
        finally:
            process.send_signal(death)
            process.send_signal(signal.SIGCONT)
        assert "Traceback" not in process.communicate()[1]
    kept = len(chunks(tmp_path))
    assert process.returncode != 0
    assert 0 < kept < 16
    resumed = compare(*arguments, out=tmp_path)
    assert len(computed) == 320 - 20 * kept
    assert_same_study(resumed, compare(*arguments))


@pytest.mark.slow
def test_a_write_that_finds_no_room_keeps_the_finished_chunks(tmp_path):
    words = "compare", "paper-static", "-p", "myopic", "--out", tmp_path
    compare("paper-static", {"myopic": Myopic()}, 16, out=tmp_path)
    before = chunks(tmp_path)
    full = run(
        *words,
        "-n",
        100,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)),
    )
    assert full.returncode == 1
    assert "finished chunks are kept" in full.stderr
    assert full.stderr.count("\n") == 1
    assert chunks(tmp_path) == before
    assert run(*words, "-n", 100).returncode == 0
    assert_same_study(load_study(tmp_path), compare("paper-static", {"myopic": Myopic()}, 100))


def test_a_stored_study_has_the_same_notes_in_brief(tmp_path):
    study = compare(small(), RULES, 4, out=tmp_path)
    brief = load_study(tmp_path).notes(brief=True)
    assert brief == study.notes(brief=True)
    assert any("signed coding" in note for note in set(study.notes()) - set(brief))
