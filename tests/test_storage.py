import json
import resource
import shutil
import signal
import subprocess
import time

import pandas as pd
import pytest
from helpers import COMMAND, ROOT, ZOO, assert_same_study, run, small

from planners import Atkinson, Myopic, Rollout, compare, load_study
from planners.studies.job import Job

RULES = {"myopic": Myopic(), "atkinson": Atkinson()}
SLOW = "compare", "paper-static", "-p", "rollout:trajectories=10", "-n", 320, "--workers", 1


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def chunks(folder):
    return sorted(folder.glob("trials/*.parquet"))


@pytest.fixture
def computed(monkeypatch):
    """The replicates that are computed from here on."""
    done, original = [], Job.run

    def record(job, span, report):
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


def test_the_format_1_fixture_opens_and_its_trials_can_be_repeated(tmp_path):
    study = load_study(ROOT / "tests" / "stored" / "format-1")
    again = compare(ROOT / "tests" / "stored" / "format-1.toml", RULES, 4, seed=7, null=True)
    assert study.scenario.protocol == again.scenario.protocol
    for name in ("trials", "curves"):
        stored = getattr(study, name)
        pd.testing.assert_frame_equal(
            stored, getattr(again, name)[stored.columns], atol=1e-5, check_dtype=False
        )
    assert "atkinson" in study.report(tmp_path / "report.html").read_text("utf-8")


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
    assert len(load_study(tmp_path, partial=True).trials) == 32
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
