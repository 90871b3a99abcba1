"""`init` says when it has guessed, and shows where a wrong guess would matter."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from drafts import CLEAN, EXPORTS, command, init

from seqdesign_env import load_scenario
from seqdesign_env.drafting.arms import guess_ratio
from seqdesign_env.drafting.choices import Guesses
from seqdesign_env.drafting.explained import Explained
from seqdesign_env.drafting.template import write_scenario

pytestmark = pytest.mark.filterwarnings("ignore::seqdesign_env.tables.decoding.TableWarning")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def two_visits(n=200):
    """The later cd8 tells about the response only beside its own baseline."""
    cd4, cd8, shock, noise, age = np.random.default_rng(0).normal(size=(5, n))
    table = pd.DataFrame({"arm": np.arange(n) % 2, "age": age, "cd40": cd4, "cd80": 9 * cd8})
    return table.assign(cd820=9 * cd8 + shock, outcome=cd4 + shock + noise / 2)


def test_the_columns_that_explain_the_response_are_named_with_their_shares():
    table = two_visits()
    said = init(table).said
    shares = dict(re.findall(r"'(\w+)' (\d+)%", re.search("warning: these.*--drop", said)[0]))
    full = smf.ols("outcome ~ arm + age + cd40 + cd80 + cd820", table).fit().scale
    without = smf.ols("outcome ~ arm + age + cd40 + cd80", table).fit().scale
    assert shares.keys() == {"cd40", "cd80", "cd820"}
    assert int(shares["cd820"]) == round(100 * (1 - full / without))


def test_shares_do_not_depend_on_units_and_noise_has_none():
    table = two_visits()

    def notable(scale):
        columns = {x: (table[x].to_numpy() * scale + 1e3 * scale, False) for x in ("age", "cd40")}
        explained = Explained(table.outcome.to_numpy() / scale, 1.0 * table.arm.to_numpy(), columns)
        return explained.notable([*columns])

    assert list(notable(1)) == ["cd40"]
    assert notable(1e-9) == pytest.approx(notable(1e9))


def test_a_later_measurement_is_named_beside_a_survival_time():
    rng = np.random.default_rng(0)
    times = rng.exponential(size=200)
    table = two_visits()[["arm", "age"]].assign(time=times.clip(max=1), status=1 * (times < 1))
    said = init(table.assign(marker=np.log(times) + rng.normal(size=200))).said
    assert re.search(r"warning: these covariates .*: 'marker' \d\d%\. ", said)


def test_in_a_terminal_each_telling_column_is_asked_about():
    two_visits().to_csv("t.csv", index=False)
    asked = []

    def ask(question, options, guess):
        asked.append(question)
        return "no" if "'cd820'" in question else guess

    summary = write_scenario(Path("t.csv"), Path("t.toml"), {}, None, None, [], ask)
    assert load_scenario("t.toml").protocol.terms[1:-1] == ("age", "cd40", "cd80")
    assert not any("'age'" in question for question in asked)
    assert not any(line.startswith("warning") for line in summary)


def test_drop_repeats_and_takes_patterns():
    table = two_visits().rename(columns={"age": "age [y]"})
    assert list(init(table, "--drop 'CD8*' --drop 'age [y]'").covariates) == ["cd40"]
    with pytest.raises(ValueError, match="unknown column in --drop: 'cd9"):
        init(table, "--drop 'cd9*'", "b.toml")
    with pytest.raises(ValueError, match="holds the arms or the response"):
        init(table, "--drop outcome", "b.toml")


def test_a_made_up_effect_is_marked_as_a_placeholder():
    said = init(CLEAN.drop(columns="response")).said
    truth = tomllib.loads(Path("trial.toml").read_text("utf-8"))["truth"]
    assert truth["placeholder"] == truth["coefficients"] == {"treatment": -0.5}
    assert "so drug is the better arm" in said
    assert re.search("warning: no response was found.*placeholder", said)


@pytest.mark.parametrize(
    ("name", "sizes", "family", "ordinal"),
    [
        ("rad_num", [0, 9, 9, 9, 9, 9, 9], "normal", True),
        ("n_rankin", [30, 20, 12, 8, 5, 4, 9], "normal", True),
        ("n_falls", [30, 20, 12, 6, 3, 1], "count", False),
    ],
)
def test_a_scale_is_not_a_count(name, sizes, family, ordinal):
    values = np.repeat(range(len(sizes)), sizes)
    result = init(
        pd.DataFrame({"arm": np.arange(len(values)) % 2, name: values}), f"--response {name}"
    )
    assert result.scenario.protocol.family.name == family
    assert ("no ordinal family" in result.said) == ordinal


def test_each_level_with_stray_marks_gets_a_warning():
    marked = ["**South**", "- South", "<b>South</b>", "North?"]
    site = np.repeat([*marked, *["South", "North"] * 8], 2)
    said = init(CLEAN.assign(site=site, her2=["HER2+"] + ["HER2-"] * 39)).said
    assert sorted(re.findall("'([^']*)' looks like a mistyped", said)) == sorted(marked)


def test_a_column_in_the_responses_order_is_left_out_and_a_strong_predictor_stays():
    rng, n = np.random.default_rng(0), 1000
    risk = rng.normal(size=n)
    frailty = risk + rng.normal(size=n)
    died = frailty > 1
    table = pd.DataFrame({"arm": np.arange(n) % 2, "outcome": 1 * died, "risk": risk}).assign(
        site=rng.integers(150, size=n),
        rare=1 * (np.arange(n) == died.argmax()),
        cut_from=frailty,
        early=1 * (died & (rng.random(n) < 0.45)),
        cause=np.where(died, rng.choice(["heart", "lung"], n), "survivor"),
        measured_if_alive=np.where(died, np.nan, rng.normal(size=n)),
    )
    assert list(init(table).covariates) == ["risk", "site", "rare"]


def test_a_subject_with_no_arm_yet_is_kept_out_of_the_fit_only():
    table = CLEAN.assign(id=[f"P{k:03}" for k in range(40)])[["id", *CLEAN]]
    result = init(pd.concat([table, pd.DataFrame({"id": ["P040"]})]))
    assert result.scenario.coefficients == init(table, out="b.toml").scenario.coefficients
    assert "1 rows lack an arm or a response" in result.said


@pytest.mark.parametrize(
    ("sizes", "ratio"),
    [
        ((44, 56), None),
        ((1000, 1100), None),
        ((36, 64), [1, 2]),
        ((120, 80), [3, 2]),
        ((100, 48, 52), [2, 1, 1]),
        ((1000, 2930), [1, 3]),
        ((200, 3), None),
    ],
)
def test_plainly_unequal_arms_give_a_ratio(sizes, ratio):
    guesses = Guesses()
    assert guess_ratio(1.0 * np.repeat(range(len(sizes)), sizes), len(sizes), guesses) == ratio
    assert ("planned ratio" in "".join(guesses.doubts)) == bool(ratio)


@pytest.mark.parametrize(
    "table",
    [
        CLEAN[["arm", "response"]],
        CLEAN.rename(columns={"age": "patient's age, $y"}).assign(arm=["a", "b", "b", "b"] * 10),
        pd.read_csv(EXPORTS / "surv.csv").drop(columns=["time", "status"]),
    ],
    ids=["no covariates", "a ratio and an odd name", "no response"],
)
def test_the_suggested_command_runs(table):
    result = init(table)
    assert result.scenario.to_dict().get("ratio") == ([1, 3] if "b" in set(table.arm) else None)
    words = re.search("run: seqdesign (.*)", result.said)[1]
    said = command(f"{words} -n 4 --workers 1")
    assert "--stress --brief" in words
    adaptive = "efron" if list(table) == ["arm", "response"] else "minimisation"
    assert all(rule in said for rule in ("balanced", "blocks", adaptive, "random"))


def test_a_response_named_in_another_letter_case_is_not_its_own_start():
    entry = pd.date_range("2021-01-01", periods=len(CLEAN))
    last = entry + pd.to_timedelta(CLEAN.age.to_numpy(), "D")
    table = CLEAN[["arm"]].assign(ENTRY=entry, LAST=last, DEATH=(CLEAN.index % 3 > 0) * 1)
    exact = init(table, "--response LAST", "exact.toml").scenario
    other = init(table, "--response last").scenario
    assert other.setting("table")["start"] == "ENTRY"
    assert other.coefficients == exact.coefficients
