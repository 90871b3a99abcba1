import json
import re
import subprocess
import sys

import pytest
import tomlkit
from helpers import patients, run, small
from typer.testing import CliRunner

from planners import Atkinson, BackwardInduction, Myopic, compare
from planners.cli import app
from planners.core.catalogue import catalogue, parse_planner
from seqdesign_env import load_scenario


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.toml").write_text(tomlkit.dumps(small(name="\x1b[2J[red]small")))


def output(command):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_help_imports_no_numerical_library():
    script = "import sys, planners.cli; print({'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_help_cuts_no_commands_summary_short():
    summaries = output("--help").partition("Commands:\n")[2].splitlines()
    assert len(summaries) == len(app.registered_commands)
    assert [line for line in summaries if line.endswith("...")] == []


def test_the_listed_defaults_can_be_typed_back():
    for line in output("planners").splitlines()[::2]:
        if "(required)" not in line:
            name, settings = line.split()[0], re.findall(r"\w+=[^,]+", line)
            text = f"{name}:{','.join(settings)}".rstrip(":")
            assert parse_planner(text) == catalogue()[name]()


def test_compare_prints_the_librarys_results_as_json_or_plain_text():
    command = "compare small.toml -p myopic -p far=backward:horizon=2,coin=paper -n 10 --no-bound"
    printed = json.loads(run(*command.split(), "--json").stdout, parse_constant=pytest.fail)
    study = compare(
        "small.toml", {"myopic": Myopic(), "far": BackwardInduction(2, coin="paper")}, 10
    )
    assert {
        row["planner"]: row["psi"] for row in printed["summary"]
    } == study.summary().psi.to_dict()
    assert printed["summary"][0]["loss"] is None
    text = output(f"{command} --out study")
    assert "\x1b" not in text
    assert "[red]small" in text
    assert "Paired with myopic" in text
    assert "7.39 for response 1" in text
    assert output("report study").split() == ["Wrote", "study/report.html"]


def test_brief_keeps_the_first_table_and_the_true_effect():
    whole, brief = (output(f"compare small.toml -n 10 {x}") for x in ("", "--brief"))
    assert "Which rule?" in brief
    assert "7.39 for response 1" in brief
    assert set(brief.splitlines()) < set(whole.splitlines())
    assert not any(words in brief for words in ("Paired with", "Final analysis", "signed coding"))


def test_a_narrow_terminal_breaks_no_figure(monkeypatch):
    command = "compare small.toml -n 10 --stress --brief"
    figures = set(re.findall(r"\S+ ± \S+", output(command)))
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "50")
    _, *lines = re.sub(r"\x1b\[[\d;]*m", "", output(command)).splitlines()
    assert max(map(len, lines)) <= 50
    assert len(figures & set(re.findall(r"\S+ ± \S+", "\n".join(lines)))) == len(figures) - 1 > 5


def test_an_error_is_one_line_and_a_failing_status():
    done = run("compare", "small.toml", "-p", "myopc")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("error: unknown planner 'myopc'. Did you mean 'myopic'?")
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("backward:horizn=3", "Did you mean 'horizon'"),
        ("backward:horizon=three", "horizon must be a whole number"),
        ("backward:refit=no", "refit must be true or false"),
        ("backward:3", "cannot read the planner"),
        ("myopic:coin=[1]", "coin must be a finite number"),
        ("optimal", "needs a price"),
        ("nonmyopic", "is the planner backward"),
    ],
)
def test_a_bad_planner_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        parse_planner(text)


def test_the_other_simulating_commands(tmp_path):
    assert [line.split()[0] for line in output("planners").splitlines()[::2]] == list(catalogue())
    assert parse_planner(output("calibrate small.toml --guess-rate 0.6 -n 30").strip()).price > 0
    assert json.loads(output("size small.toml -p myopic -n 100 --json"))["sizes"][0]["power"] >= 0.8
    assert "optimal coin" in output("frontier small.toml -n 4")
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_reproduce_shows_that_table_1_needs_the_oracle(tmp_path):
    oracle, equal, second = json.loads(output("reproduce --json --out paper")).values()

    def medians(table, source):
        return [row["median"] for row in table if row["source"] == source]

    assert min(medians(oracle, "ours")) > 1.002 > max(medians(equal, "ours"))
    assert medians(second, "ours") == pytest.approx([1, 1], abs=0.005)
    assert medians(second, "published") == [0.9690018, 1.015745]
    assert len(list((tmp_path / "paper").glob("figure-*.png"))) == 5


@pytest.fixture
def enrolled(tmp_path):
    table = patients().assign(id=range(40), note=["", "x"] * 20)
    table.to_csv("patients.csv", index=False)
    assert "column 'id' is left out" in output("init patients.csv")
    table = table[:21].astype(str)
    table.loc[18:, "response"] = ["lost", "", ""]
    table.loc[20, "treatment"] = ""
    table.to_csv("enrolled.csv", index=False)
    return tmp_path / "enrolled.csv"


def test_init_writes_a_scenario_that_runs_and_never_overwrites(enrolled):
    assert load_scenario("trial.toml").protocol.terms == (
        "intercept",
        "site[b]",
        "site[c]",
        "age",
        "treatment",
    )
    assert "myopic" in output("compare trial.toml -n 3")
    with pytest.raises(ValueError, match="exists and is left as it is"):
        output("init patients.csv")
    with pytest.raises(ValueError, match="row 2, column 'note'|fewer than two"):
        output("init patients.csv --out other.toml --covariate note")


def test_allocate_is_repeatable_and_has_no_default_seed(enrolled):
    before, command = enrolled.read_bytes(), "allocate trial.toml enrolled.csv --json"
    first, second = (json.loads(output(command)) for _ in range(2))
    assert first["seed"] != second["seed"]
    again = json.loads(output(f"{command} --seed {first['seed']}"))
    assert "seed" not in again  # One that is given is a secret.
    assert again | {"seed": first["seed"]} == first
    assert str(first["seed"]) not in output(
        f"allocate trial.toml enrolled.csv --seed {first['seed']}"
    )
    assert (first["subject"], first["row"], first["pending"]) == (21, 22, 1)
    table, protocol = patients()[:21], load_scenario("trial.toml").protocol
    responses, lost = [*table.response[:18], None, None], [False] * 18 + [True, False]
    obs = protocol.observe(table, table.treatment[:20] == "treated", responses, lost=lost)
    decision = Atkinson().bind(protocol, first["seed"]).decide(obs)
    assert (decision.action, decision.probabilities.tolist()) == (
        first["action"],
        first["probabilities"],
    )
    assert (
        first["arm"]
        in output(f"allocate trial.toml enrolled.csv --seed {first['seed']}").splitlines()[0]
    )
    assert enrolled.read_bytes() == before


def test_one_seed_can_serve_every_subject(enrolled):
    lines, arms = enrolled.read_text().splitlines(), set()
    for count in range(1, 12):
        enrolled.write_text("\n".join([*lines[:count], lines[-1]]))
        arms.add(
            json.loads(output("allocate trial.toml enrolled.csv -p random --seed 1 --json"))["arm"]
        )
    assert len(arms) == 2


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,old,,,99,", "row 23, column 'age': 'old' is not a number"),
        ("d,50,,,99,", "row 23, column 'site': unknown level 'd'"),
        ("a,50,control,,99,", "row 22, column 'treatment': no arm, but row 23 has one"),
        ("a,50,,1,99,", "row 23, column 'response': a response without an arm"),
    ],
)
def test_allocate_refuses_a_faulty_table(enrolled, row, message):
    enrolled.write_text(enrolled.read_text() + row)
    with pytest.raises(ValueError, match=message):
        output("allocate trial.toml enrolled.csv")


def test_a_guess_rate_is_calibrated_and_its_price_is_said():
    printed = json.loads(
        output("compare small.toml -p optimal:guess_rate=0.7,posterior=true -n 300 --json")
    )
    assert printed["summary"][0]["guess_rate"] == pytest.approx(0.69, abs=0.025)
    found = parse_planner(printed["notes"][0].split("calibration found ")[1])
    assert found.posterior
    assert found.price > 0
    with pytest.raises(ValueError, match="both a price and a guess_rate"):
        output("compare small.toml -p optimal:guess_rate=0.7,price=1")
