"""Exports in the shapes that real trials give. The right values are from R's lm."""

import re
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drafts import CLEAN, EXPORTS, command, init

from planners import Random, compare, load_study
from seqdesign_env import load_scenario
from seqdesign_env.tables.decoding import TableWarning

pytestmark = pytest.mark.filterwarnings("ignore::seqdesign_env.tables.decoding.TableWarning")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("table", "flags", "effect", "sigma", "said"),
    [
        ("screen_failures.csv", "", -4.709, 4.321, "warning: none of the 30 rows with 'No Treat"),
        ("two_codes.csv", "", -5.260, 7.757, "warning: .*-99 and -95 are each taken"),
        ("two_codes.csv", "--missing -99 --missing -95", -4.647, 4.356, "2 in 'baseline'"),
        ("site_codes.csv", "", -4.723, 4.330, r"categorical \(001, 01, 02, 1\)"),
        ("repeated_header.csv", "", -4.781, 4.306, r"warning: 3 columns are called 'Complete\?'"),
        ("unknown_words.csv", "", -4.394, 4.330, "warning: .*'NASK', 'NI', 'UNK' is read as a"),
        ("visits.csv", "--where redcap_event_name=week_12_arm_1", -4.709, 4.321, "which visit"),
    ],
)
def test_an_export_gives_the_right_fit(table, flags, effect, sigma, said):
    result = init(table, f"--good low {flags}")
    assert (len(result.scenario.protocol.arms), result.scenario.protocol.subjects) == (2, 160)
    assert result.scenario.coefficients["treatment"] == pytest.approx(effect, abs=5e-4)
    assert result.scenario.protocol.sigma == pytest.approx(sigma, abs=5e-4)
    assert re.search(said, result.said)
    assert load_scenario(result.scenario.to_dict()).coefficients == result.scenario.coefficients


def test_the_name_of_a_visit_is_neither_the_response_nor_a_covariate():
    result = init("event_name.csv")
    assert list(result.covariates) == ["age", "sex", "baseline"]
    assert "no response column was recognised" in result.said


def test_a_repeated_name_is_refused_where_it_is_used():
    with pytest.raises(ValueError, match=r"3 columns called 'Complete\?'"):
        init("repeated_header.csv", "--covariate Complete?")
    assert "are called" not in init("repeated_header.csv", "--drop Complete?").said


def test_no_effect_is_fitted_for_an_arm_without_responses():
    table = pd.read_csv(EXPORTS / "screen_failures.csv")

    def fitted(arms, data=table, **given):
        layout = {"treatment": "ARM", "response": "outcome"}
        trial = {"arms": arms, "response": "normal", "coding": "indicator", "table": layout}
        truth = {"fit": True, "coefficients": given}
        return load_scenario(trial | {"cohort": {"data": data}, "truth": truth}).coefficients

    first, last = ["No Treatment", "Drug A", "Drug B"], ["Drug A", "Drug B", "No Treatment"]
    for given in ({}, {"treatment[Drug A]": 1}):
        with pytest.raises(ValueError, match="no response on the arm 'No Treatment', so no effect"):
            fitted(first, **given)
    with pytest.warns(TableWarning, match="so its effect is left at 0"):
        assert fitted(last)["treatment[No Treatment]"] == 0
    with pytest.warns(TableWarning, match="so the fitted effects are meaningless"):
        fitted(first, table.to_dict("list"))  # As an earlier release stored it
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*no response on the arm")
        assert fitted(last, **{"treatment[No Treatment]": 1})["treatment[No Treatment]"] == 1


def test_a_row_of_notes_is_no_subject_with_gaps():
    with pytest.raises(ValueError, match="row 42, column 'age': this does not look like a patient"):
        init(
            pd.concat([CLEAN, pd.DataFrame({"age": ["in years"]})])
            .assign(id=range(41))
            .iloc[:, ::-1]
        )


def test_responses_on_one_arm_give_a_placeholder():
    result = init(CLEAN.assign(response=CLEAN.response.where(CLEAN.arm == "placebo")))
    assert result.scenario.protocol.arms == ("placebo", "drug")
    assert "no response on two or more arms was found" in result.said


@pytest.mark.parametrize(
    ("codes", "named"),
    [
        ([-95], "-95 is"),
        ([-99, -98, -97, -96], "-99 and -98 and -97 and -96 are"),
        ([-9, 990, 999], "-9 and 990 and 999 are"),
        ([95, 97, 99], None),
        ([450], None),
    ],
)
def test_codes_do_not_hide_each_other(codes, named):
    said = init(CLEAN.assign(age=[*codes, *np.linspace(40, 90, 40 - len(codes))])).said
    assert f"'age': {named}" in said if named else "--missing" not in said


def test_codes_with_leading_zeros_stay_apart_under_any_name():
    result = init(CLEAN.assign(unit=["01", "1", "02", "3", "001"] * 8))
    assert result.covariates["unit"] == ("001", "01", "02", "1", "3")
    with pytest.raises(ValueError, match="unknown level '0001'"):
        result.scenario.protocol.read_covariates(CLEAN[:1].assign(unit="0001"))


def test_any_word_among_numbers_is_a_gap_however_common_and_in_the_response_too():
    table = pd.read_csv(EXPORTS / "site_codes.csv").drop(columns="site")
    table.loc[:60, "baseline"] = table.loc[100:102, "outcome"] = np.nan
    words = table.astype(object).fillna({"baseline": "nicht erhoben", "outcome": "?"})
    assert init(words).scenario.coefficients == init(table, out="b.toml").scenario.coefficients


@pytest.mark.parametrize("cell", ["<33", "<=33"])
def test_a_limit_among_numbers_gets_a_warning_whose_remedy_works(cell):
    table = CLEAN.assign(age=[*CLEAN.age[:3], cell, *CLEAN.age[4:]])
    pattern = f"warning: .*row 5, column 'age': '{cell}' .*put a number.* (--missing '.*'), or"
    remedy = re.search(pattern, init(table).said)[1]
    assert "1 in 'age' (first: row 5)" in init(table, remedy, "b.toml").said


@pytest.mark.parametrize("drop", [False, True])
def test_parquet_may_hold_a_column_as_its_index(drop):
    CLEAN.assign(id=range(100, 140)).set_index("id", drop=drop).sample(frac=1).to_parquet("t.pq")
    expected = init(CLEAN, out="b.toml").scenario.coefficients
    assert init("t.pq").scenario.coefficients == pytest.approx(expected)


def test_a_control_character_in_a_label_is_written_as_toml_1_0():
    assert "\x1by" in init(CLEAN.replace("yes", "\x1by")).covariates["smoker"]


def test_the_analysis_estimates_sigma_and_the_hazard_ratio_is_said_to_be_weibulls():
    assert init(CLEAN).scenario.setting("analysis") == {"estimate_sigma": True}
    assert "Weibull" in init("surv.csv", out="b.toml").said


@pytest.mark.parametrize("family", ["logistic", "normal", "count", "survival"])
def test_with_no_table_a_short_scenario_is_written(family):
    said = command("init" if family == "logistic" else f"init --family {family}")
    text = Path("trial.toml").read_text("utf-8")
    assert load_scenario("trial.toml").protocol.family.name == family
    assert "cohort" not in tomllib.loads(text)
    assert len(text.splitlines()) < 30
    assert "The placeholder effect" in said
    with pytest.raises(ValueError, match="with no table"):
        command("init --out b.toml --response died")


@pytest.mark.parametrize(
    ("name", "cells", "levels", "warned"),
    [
        ("site", "1.1 1.10 1.2 2.1", ["1.1", "1.10", "1.2", "2.1"], True),
        ("unit", "1.1 1.10 2.1", ["1.1", "1.10", "2.1"], True),
        ("site", "1 1.0 2 3", [1, 2, 3], False),
        ("size", "1 2.5 2.50 3", None, True),
        ("size", "2.5 2.50 " + " ".join(f"{k}.3" for k in range(40)), None, False),
    ],
    ids=range(5),
)
def test_trailing_zeros_tell_codes_apart_but_not_measurements(name, cells, levels, warned):
    table = pd.read_csv(EXPORTS / "site_codes.csv").drop(columns="site")
    table[name] = np.random.default_rng(0).permutation(np.resize(cells.split(), len(table)))
    result = init(table, f"--good low --covariate {name}")
    assert result.scenario.setting("covariates")[name].get("levels") == levels
    assert (f"warning: column {name!r} has" in result.said) == warned


def test_init_keeps_the_chosen_endpoints_baseline_whichever_comes_first():
    own = pd.read_csv(EXPORTS / "site_codes.csv").drop(columns="site")
    own = own.assign(USUBJID=range(len(own)), PARAMCD="SBP")
    other = own.assign(PARAMCD="DBP", baseline=own.baseline.to_numpy()[::-1])
    alone = init(own, "--good low", "alone.toml").scenario
    result = init(pd.concat([other, own]), "--good low --where PARAMCD=SBP")
    assert result.scenario.coefficients == alone.coefficients
    assert "later row" not in result.said


def test_the_way_to_state_means_that_the_template_gives_works():
    command("init --out t.toml")
    text = Path("t.toml").read_text("utf-8")
    means = re.search(r"means = \[.*?\]", text)[0]
    Path("t.toml").write_text(
        re.sub(r"(?m)^(coefficients|placeholder) .*", "", text) + means, "utf-8"
    )
    assert load_scenario("t.toml").true_means() == pytest.approx([0.3, 0.2], abs=1e-3)


@pytest.mark.parametrize("writer", ["to_csv", "report"])
def test_a_study_never_writes_over_its_scenario_or_cohort(writer, monkeypatch):
    scenario = init(pd.read_csv(EXPORTS / "site_codes.csv"), "--good low").scenario
    files = [Path(name).absolute() for name in ("trial.toml", "trial.toml.csv")]
    before = [file.read_bytes() for file in files]
    compare(scenario, {"r": Random()}, 2, bound=False, curves=0, out="study")
    changed = compare(scenario.replace(subjects=40), {"r": Random()}, 2, bound=False, curves=0)
    for study in (load_study("study"), changed):
        for file in files:
            with pytest.raises(ValueError, match="would overwrite"):
                getattr(study, writer)(file)
        monkeypatch.chdir("study" if study is not changed else "..")
    assert [file.read_bytes() for file in files] == before
