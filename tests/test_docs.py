"""The code in the README, the docs and the short examples runs, and prints what they show."""

import functools
import importlib
import re
import runpy
import shlex
from pathlib import Path

import pytest
import reference_pages
from helpers import ROOT, patients
from typer.testing import CliRunner

from planners.cli import app
from seqdesign_env import load_scenario
from seqdesign_env.episodes.tasks import SUITE

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
SIMULATING = {"compare": 4, "frontier": 2, "calibrate": 20, "reproduce": 1, "size": 20}
SIMULATING |= {"score": 4, "benchmark": 4, "rerandomise": 20}
FENCE = re.compile(r"^```(\S+)\n(.*?)^```\n(?:\s*```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE)


def blocks(page):
    """Each block's language and code, and the output that is shown straight after it, or ""."""
    return FENCE.findall(page.read_text("utf-8"))


def shows(shown, printed):
    """Whether `shown` is all of `printed`, apart from spacing and what each "…" stands for."""

    def words(text):
        return " ".join(re.sub("([─━-])\\1{2,}", r"\1", text).split())

    parts = [words(part) for part in shown.split("…")]
    pattern = ".*".join(map(re.escape, parts))
    return any(parts) and re.fullmatch(pattern, words(printed)) is not None


def run_commands(code, in_full):
    """What the block's `seqdesign` commands print. Unless `in_full`, they use few replicates."""
    printed = ""
    for line in re.findall(r"^seqdesign (.*)", code.replace("\\\n", " "), re.MULTILINE):
        words = shlex.split(line, comments=True)
        if words[0] in SIMULATING and not in_full:
            words += ["-n", str(SIMULATING[words[0]])]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        printed += result.output
    return printed


@pytest.mark.parametrize(
    ("shown", "matches"),
    [
        ("rule loss\n───\nmyopic   0.81\nrandom 4.2", True),
        ("rule loss\n…\nrandom 4.2", True),
        ("… myopic 0.8… random …", True),
        ("rule loss\n…\nrandom 4.3", False),
        ("rule loss\n…\nrandom 4", False),
        ("myopic 0.81", False),
        ("… random … myopic …", False),
        ("…", False),
    ],
)
def test_shown_output_must_be_what_was_printed(shown, matches):
    assert shows(shown, "rule    loss\n────────────\nmyopic  0.81\nrandom  4.2\n") == matches


def runs():
    """Each page without the blocks that need the `rl` extra, and again whole if it has any."""
    for page in PAGES:
        whole = blocks(page)
        plain = [block for block in whole if "from stable_baselines3" not in block[1]]
        if plain:
            long = page.name in ("own-data.md", "paper.md", "studies.md")
            yield pytest.param(plain, id=page.name, marks=[pytest.mark.slow] * long)
        if plain != whole:
            yield pytest.param(whole, id=f"{page.name}-whole", marks=pytest.mark.extras)


@pytest.mark.parametrize("run", list(runs()))
@pytest.mark.filterwarnings("ignore::seqdesign_env.tables.decoding.TableWarning")
def test_a_pages_code_runs_and_prints_what_it_shows(run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    table = patients().assign(
        response=lambda rows: (rows.treatment == "treated") ^ (rows.index < 6)
    )
    table.to_csv("patients.csv", index=False)
    Path("enrolled.csv").write_text(table[:9].to_csv(index=False) + "a,50,,\n")
    namespace = {"__name__": __name__}
    for language, code, shown in run:
        assert language in ("python", "toml", "sh"), "output goes straight after its code"
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            Path(name := code.split()[1]).write_text(code, "utf-8")
            assert load_scenario(name).name == Path(name).stem
        printed = capsys.readouterr().out + run_commands(code, in_full=bool(shown))
        assert not shown or shows(shown, printed), f"{code}\nprints\n\n{printed}"


def links(page):
    """The file and the heading that each of the page's own links and pictures names."""
    text = FENCE.sub("", page.read_text("utf-8"))
    for name, anchor in re.findall(r'(?:\]\(|src=")(?!http)([\w./-]*)#?([\w-]*)', text):
        yield (page.parent / name).resolve() if name else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_the_functions_that_stand_for_the_papers_equations_exist():
    text = (ROOT / "docs" / "paper.md").read_text("utf-8")
    links = re.findall(r"\[`([\w.]+)`\]\(\.\./([\w/]+)\.py\)", text)
    assert len(links) == text.count(".py)") > 0
    for name, path in links:
        module = importlib.import_module(path.replace("/", "."))
        assert functools.reduce(getattr, name.split("."), module).__module__ == module.__name__


def test_every_page_and_picture_is_within_two_links_of_the_readme():
    near = {target for target, _ in links(ROOT / "README.md")}
    near |= {target for page in near & set(PAGES) for target, _ in links(page)}
    files = [*(ROOT / "docs").glob("*.*"), *(ROOT / "docs" / "reference").iterdir()]
    assert [file.name for file in files if file.resolve() not in near] == []


def test_the_reference_pages_are_current():
    pages = reference_pages.current()
    stale = [page.name for page, text in pages.items() if page.read_text("utf-8") != text]
    assert stale == [], "run python docs/site/reference_pages.py"


def test_the_tables_of_tasks_are_the_suites():
    text = (ROOT / "docs" / "rl.md").read_text("utf-8")
    for name, task in SUITE.items():
        second_cells = re.findall(rf"`{name.removeprefix('seqdesign/')}`[^|\n]*\| (.*?) \|", text)
        assert {task.ability, f"{task.reference_cost:.3f}"} <= set(second_cells)


@pytest.fixture
def leaderboard(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("leaderboard")


def test_the_tables_of_scores_are_the_leaderboards(leaderboard):
    board, shown = leaderboard.read(), set()
    for page in PAGES:
        text = page.read_text("utf-8")
        assert leaderboard.filled(text, leaderboard.cells(board)) == text, "use --tables-only"
        for table in leaderboard.TABLE.findall(text):
            shown |= set(table.splitlines()[0].strip("| ").split(" | "))
    assert shown - {"score on", "frozen cost"} == set(board.rule)


@pytest.mark.slow
def test_the_leaderboard_rewrites_a_row_as_it_was_and_keeps_the_rest(
    leaderboard, tmp_path, monkeypatch
):
    board = leaderboard.read()
    row = board.query("task == 'Small-v0' and rule == 'threshold'")
    board.drop(row.index).to_csv(file := tmp_path / "board.csv", index=False)
    (page := tmp_path / "page.md").write_text("| score on | threshold |\n|-|\n| `Small-v0` | 9 |\n")
    monkeypatch.setattr(leaderboard, "FILE", file)
    monkeypatch.setattr(leaderboard, "PAGES", [page])
    monkeypatch.setattr("sys.argv", ["", "--task", "Small-v0", "--rule", "threshold"])
    leaderboard.main()
    again = leaderboard.read()
    assert again.drop(row.index).equals(board.drop(row.index))
    assert again.score[row.index].item() == pytest.approx(row.score.item(), abs=0.002)
    shown = float(page.read_text("utf-8").split("`")[2].split()[1])
    assert shown == pytest.approx(row.score.item(), abs=0.005)


def test_an_example_without_its_data_says_what_to_run(tmp_path):
    (tmp_path / "trial.toml").write_bytes((ROOT / "examples" / "indomethacin.toml").read_bytes())
    with pytest.raises(ValueError, match="is not there.*python examples/indomethacin.py"):
        load_scenario(tmp_path / "trial.toml")


@pytest.mark.filterwarnings("ignore:.*missing values are filled")
@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ("step_loop", "100 of 100"),
        ("demo --replicates 2", "Screening-v0"),
        pytest.param("colon --replicates 8", "hazard ratio", marks=pytest.mark.slow),
    ],
)
def test_an_example_runs(words, shown, capsys, monkeypatch):
    name = words.split()[0]
    monkeypatch.setattr("sys.argv", words.split())
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    assert shown in capsys.readouterr().out
