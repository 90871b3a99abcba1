"""The code in the README, the docs and the short examples runs."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, patients
from typer.testing import CliRunner

from planners.cli import app
from seqdesign_env import load_scenario
from seqdesign_env.episodes.tasks import SUITE

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SIMULATING = {"compare": 4, "frontier": 2, "calibrate": 20, "reproduce": 1, "size": 20}
SIMULATING |= {"score": 4, "rerandomise": 20}
NEED_EXTRAS = ("walkthrough-agent.md",)


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.extras] * (page.name in NEED_EXTRAS))
        for page in PAGES
        if blocks(page)
    ],
)
@pytest.mark.filterwarnings("ignore::seqdesign_env.tables.decoding.TableWarning")
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    """Commands run on few replicates."""
    monkeypatch.chdir(tmp_path)
    table = patients().assign(
        response=lambda rows: (rows.treatment == "treated") ^ (rows.index < 6)
    )
    table.to_csv("patients.csv", index=False)
    Path("enrolled.csv").write_text(table[:9].to_csv(index=False) + "a,50,,\n")
    namespace = {"__name__": __name__}
    for language, code in blocks(page):
        assert language in ("python", "toml", "sh")
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            Path(name := code.split()[1]).write_text(code, "utf-8")
            assert load_scenario(name).name == Path(name).stem
        for line in re.findall(r"^seqdesign (.*)", code, re.MULTILINE):
            words = shlex.split(line, comments=True)
            few = ["-n", str(SIMULATING[words[0]])] if words[0] in SIMULATING else []
            assert CliRunner().invoke(app, words + few, catch_exceptions=False).exit_code == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    for name, anchor in re.findall(r'(?:\]\(|src=")(?!http)([\w./-]+)#?([\w-]*)', text):
        target = page.parent / name
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [x.lower().replace(",", "").replace(" ", "-") for x in headings]


def test_the_tables_of_tasks_are_the_suites():
    text = (ROOT / "docs" / "rl.md").read_text("utf-8")
    for name, task in SUITE.items():
        row = f"| `{name.removeprefix('seqdesign/').removesuffix('-v0')}` |"
        assert f"{row} {task.ability} |" in text
        assert f"{row} {task.reference_cost:.3f} |" in text


def test_an_example_without_its_data_says_what_to_run(tmp_path):
    (tmp_path / "trial.toml").write_bytes((ROOT / "examples" / "indomethacin.toml").read_bytes())
    with pytest.raises(ValueError, match="is not there.*python examples/indomethacin.py"):
        load_scenario(tmp_path / "trial.toml")


@pytest.mark.filterwarnings("ignore:.*missing values are filled")
@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ("step_loop", "100 of 100"),
        ("own_rules", "softmax"),
        ("colon --replicates 8", "hazard ratio"),
    ],
)
def test_an_example_runs(words, shown, capsys, monkeypatch):
    name = words.split()[0]
    monkeypatch.setattr("sys.argv", words.split())
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    assert shown in capsys.readouterr().out
