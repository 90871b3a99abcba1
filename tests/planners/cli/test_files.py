"""No command writes over what it reads, and a write that fails loses nothing."""

import errno
import os
import stat
from pathlib import Path

import pandas as pd
import pytest
from drafts import CLEAN, command, init
from typer.testing import CliRunner

from planners import Random, compare, load_study
from planners.cli import app

QUICK = "-p random -n 2 --no-bound --workers 1"


@pytest.fixture(scope="module")
def _folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Path("data").mkdir()
        CLEAN.to_csv("data/patients.csv", index=False)
        init("data/patients.csv")
        compare("trial.toml", {"r": Random()}, 2, bound=False, curves=0, out="study")
    (folder / "soft.png").symlink_to("data/patients.csv")
    (folder / "hard.csv").hardlink_to(folder / "data" / "patients.csv")
    (folder / "door").symlink_to("data")
    (folder / "empty").mkdir()
    return folder


@pytest.fixture(autouse=True)
def _in_the_folder(_folder, monkeypatch):
    monkeypatch.chdir(_folder)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    "words",
    [
        "compare trial.toml --csv data/patients.csv",
        "compare trial.toml --csv trial.toml",
        "compare data/../trial.toml --csv door/../door/patients.csv",
        "compare trial.toml --csv hard.csv",
        "compare trial.toml --out study --csv study/manifest.json",
        "compare trial.toml --out empty --csv empty/manifest.json",
        "frontier trial.toml --plot soft.png",
        "report study --out study/manifest.json",
        "report study --out study/trials/page.html",
        "report study --out trial.toml",
        "report study --out data/patients.csv",
        "init data/patients.csv --out hard.csv",
    ],
)
def test_what_a_command_reads_is_never_written(words):
    before = contents()
    with pytest.raises(ValueError, match=f"writing {words.split()[-1]} would overwrite"):
        command(words)
    assert contents() == before


@pytest.mark.parametrize("path", ["data", "nowhere/a.csv"])
def test_a_file_that_cannot_be_written_is_refused_before_the_work(path):
    with pytest.raises(ValueError, match=f"cannot write {path}"):
        command(f"compare trial.toml -n 100000000 --csv {path}")


@pytest.fixture
def _full_disk(monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("earlier.csv").write_text("earlier")
    before = contents()
    monkeypatch.setattr(os, "fsync", fail)
    yield
    assert contents() == before


@pytest.mark.usefixtures("_full_disk")
@pytest.mark.parametrize(
    ("words", "printed"),
    [
        (f"compare trial.toml {QUICK} --csv earlier.csv", "Which rule?"),
        (f"compare trial.toml {QUICK} --json --csv earlier.csv", '"summary"'),
        ("init data/patients.csv --out new.toml", "The fitted effect"),
    ],
)
def test_a_failed_write_is_named_after_the_results(words, printed):
    result = CliRunner().invoke(app, words.split())
    assert printed in result.stdout
    assert "Wrote" not in result.stdout
    assert f"cannot write {words.split()[-1]}: No space left" in str(result.exception)


@pytest.mark.usefixtures("_full_disk")
@pytest.mark.parametrize("method", ["to_csv", "report"])
def test_a_study_writes_a_whole_file_or_none(method, monkeypatch):
    monkeypatch.setattr("planners.reporting.page._figures", lambda *_: ())  # They are slow to draw.
    with pytest.raises(OSError, match="No space left on device: 'earlier.csv'"):
        getattr(load_study("study"), method)("earlier.csv")


def test_a_result_follows_its_link_and_keeps_its_permissions_and_format(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link.csv.gz"
    real.touch(0o600)
    link.symlink_to(real)
    command(f"compare trial.toml {QUICK} --csv {link}")
    assert len(pd.read_csv(real, compression="gzip")) == 2
    assert (link.is_symlink(), stat.S_IMODE(real.stat().st_mode)) == (True, 0o600)
