"""Value labels, durations, dates and other typed cells, from the file to the fitted effect."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from drafts import CLEAN, EXPORTS, command, init
from workbooks import workbook

from seqdesign_env import load_scenario
from seqdesign_env.tables.decoding import TableWarning
from seqdesign_env.tables.table import as_table

pytestmark = pytest.mark.filterwarnings("ignore::seqdesign_env.tables.decoding.TableWarning")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


ARMS = {0: "placebo", 1: "drug"}
CODED = CLEAN.drop(columns="smoker").assign(arm=1 * (CLEAN.arm == "drug"))
TIMES = pd.read_csv(EXPORTS / "surv.csv")[["arm", "time", "status"]]
TIMES["time"] = np.ceil(TIMES.time * 24) / 24  # Whole hours, in days
both = pytest.mark.parametrize("name", ["t.sav", "t.dta"])


def saved(table, name="t.sav", **labels):
    write = pyreadstat.write_sav if name.endswith("sav") else pyreadstat.write_dta
    write(table, name, variable_value_labels=labels)
    return name


def edit(old, new):
    text = Path("trial.toml").read_text("utf-8")
    assert old in text
    Path("trial.toml").write_text(text.replace(old, new), "utf-8")


def same_truth(result, table, flags=""):
    expected = init(table, flags, "plain.toml").scenario.truth.coefficients
    return result.scenario.truth.coefficients == pytest.approx(expected)


@both
def test_numbers_stay_numbers_when_some_have_labels(name):
    table = CODED.assign(pain=np.arange(40) % 11, response=np.arange(40) ** 2 % 7 // 2)
    labels = {"response": {0: "None"}, "pain": {0: "none", 10: "worst"}}
    result = init(saved(table, name, arm=ARMS, **labels), "--family count")
    assert same_truth(result, table, "--family count")
    assert "taken as a real" not in result.said


@pytest.mark.parametrize(
    ("name", "code"), [("t.sav", "-9"), ("t.dta", "age=-9"), ("t.sav", "Refused")]
)
def test_a_missing_code_is_matched_under_its_label(name, code):
    table = CODED.assign(age=CODED.age.where(CODED.index > 2, -9))
    saved(table, name, arm=ARMS, age={-9: "Refused"})
    assert same_truth(init(name, f"--missing={code}"), table.replace(-9, np.nan))


def test_a_far_off_labelled_code_gets_a_warning_whenever_it_is_read():
    table = CODED.assign(age=[555, 556, *CODED.age[2:]])
    init(saved(table, age={555: "Refused", 556: "Not asked"}))
    with pytest.warns(TableWarning, match=r"55[56] \('.*'\) is taken as a real value") as caught:
        load_scenario("trial.toml")
    assert len(caught) == 2


def test_a_labelled_code_beside_the_real_values_gets_one_warning_that_names_its_column():
    table = CODED.assign(children=np.arange(40) % 10, age=[999, *CODED.age[1:]])
    said = init(saved(table, children={9: "Unknown"}, age={999: "Refused"})).said
    assert said.count("--missing children=9,") == said.count("--missing age=999,") == 1


@both
def test_codes_that_share_a_label_stay_apart_unless_the_scenario_joins_them(name):
    table = CODED.assign(arm=np.arange(40) % 3)
    result = init(saved(table, name, arm=ARMS | {2: "drug"}))
    assert result.scenario.protocol.arms == ("placebo", "drug (1)", "drug (2)")
    theirs = smf.ols("response ~ age + C(arm)", table).fit().params
    assert result.scenario.truth.coefficients[-2:] == pytest.approx(theirs.filter(like="arm"))
    edit('"drug (1)", "drug (2)"', '"drug"')
    with pytest.warns(TableWarning, match="several codes have the label 'drug'"):
        assert load_scenario("trial.toml").protocol.arms == ("placebo", "drug")


def test_an_encoding_reaches_statas_names_and_labels_and_their_old_spellings_load():
    def garbled(text):
        return text.encode("cp1251").decode("latin-1")

    labels = {"arm": {0: garbled("плацебо"), 1: garbled("препарат")}}
    CODED.to_stata("t.dta", write_index=False, version=114, value_labels=labels)
    Path("t.dta").write_bytes(Path("t.dta").read_bytes().replace(b"age", "лет".encode("cp1251")))
    result = init("t.dta", "--encoding cp1251")
    assert result.scenario.protocol.arms == ("плацебо", "препарат")
    assert list(result.covariates) == ["лет"]
    edit("плацебо", garbled("плацебо"))
    edit("лет", garbled("лет"))
    assert load_scenario("trial.toml").truth.coefficients == pytest.approx(
        result.scenario.truth.coefficients
    )
    assert "name its encoding" in init("t.dta", out="guessed.toml").said


@pytest.mark.parametrize(
    ("censored", "event", "doubted"),
    [
        ((0, "Alive"), (1, "Dead"), False),
        ((0, "not healed"), (1, "healed"), False),
        ((0, ""), (1, "Relapsed"), False),
        ((1, "Alive"), (0, "Dead"), True),
        ((2, "No"), (1, "Yes"), True),
        ((0, "Still in hospital"), (1, "Discharged alive"), True),
    ],
)
def test_the_event_is_found_and_doubted_unless_labels_and_codes_agree(censored, event, doubted):
    table = TIMES.assign(status=np.where(TIMES.status, event[0], censored[0]))
    result = init(saved(table, status=dict(x for x in (censored, event) if x[1])))
    assert same_truth(result, TIMES)
    assert ("which value of 'status' is the event" in result.said) == doubted


def test_a_labelled_scale_is_a_response_but_yes_no_and_unknown_is_not():
    table = CODED.assign(response=1 + np.arange(40) ** 2 % 7 % 3)
    scale = init(saved(table, response={1: "worse", 2: "same", 3: "better"}))
    assert same_truth(scale, table)
    assert "no ordinal family" in scale.said
    assert "taken as a real" not in scale.said
    with pytest.raises(ValueError, match="needs two labels"):
        init(saved(table, response={1: "yes", 2: "no", 3: "unknown"}), out="b.toml")


@pytest.mark.parametrize("name", ["t.sav", "t.parquet", "t.xlsx"])
def test_a_duration_is_a_number_of_days(name):
    assert TIMES.time.max() > 1  # Longer than a time of day
    spans = TIMES.assign(time=pd.to_timedelta(TIMES.time, "D").dt.round("s"))
    seconds = TIMES.assign(time=np.rint(TIMES.time * 86400))
    pyreadstat.write_sav(seconds, "t.sav", variable_format={"time": "TIME8"})
    spans.to_parquet("t.parquet")
    Path("t.xlsx").write_bytes(workbook([list(spans), *spans.to_numpy().tolist()]))
    result = init(name)
    assert same_truth(result, TIMES)
    assert "read in days" in result.said


def test_a_duration_that_could_be_read_as_a_date_is_not():
    seconds = TIMES.assign(time=[3900, *np.rint(TIMES.time[1:] * 86400)])  # 01:05:00
    pyreadstat.write_sav(seconds, "t.sav", variable_format={"time": "TIME8"})
    assert same_truth(init("t.sav"), seconds.assign(time=seconds.time / 86400))


def dated(layout):
    entered = pd.date_range("2020-01-01", periods=40, freq="5D")
    seen = entered + pd.to_timedelta(np.ceil(TIMES.time * 10), "D")
    dates = {"entered": entered.strftime(layout), "seen": pd.DatetimeIndex(seen).strftime(layout)}
    return TIMES.drop(columns="time").assign(**dates)


@pytest.mark.parametrize("layout", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y %H:%M", "%d%b%Y"])
def test_a_survival_time_may_be_two_dates(layout):
    result = init(dated(layout), "--response seen")
    assert same_truth(result, TIMES.assign(time=np.ceil(TIMES.time * 10)))
    assert load_scenario(result.scenario.to_dict()).coefficients == result.scenario.coefficients


def test_dates_with_named_months_may_differ_in_layout_and_a_guessed_start_is_doubted():
    table = dated("%d%b%Y").assign(seen=dated("%d-%b-%y").seen)
    said = init(table, "--response seen").said
    assert "cannot tell on which date the times start, so 'entered' is assumed" in said
    assert "'entered' is left out: it holds dates" in init(table, out="b.toml").said


def test_dates_that_a_spreadsheet_left_as_numbers_need_their_start():
    table = TIMES.assign(entered=44000 + TIMES.index, time=44000 + TIMES.index + TIMES.time)
    with pytest.raises(ValueError, match="look like a spreadsheet's numbers for dates"):
        init(table)
    assert same_truth(init(table, "--start entered"), TIMES)


def test_several_codes_may_be_labelled_as_missing():
    table = CODED.assign(age=[8, 9, *CODED.age[2:]])
    result = init(saved(table, age={8: "NA", 9: "NA"}))
    assert same_truth(result, table.assign(age=table.age[2:]))


def test_allocate_reads_dates():
    table = dated("%Y-%m-%d")
    init(table, "--response seen --start entered")
    table.loc[39, ["arm", "seen", "status"]] = None
    table.to_csv("enrolled.csv", index=False)
    assert "Subject 40" in command("allocate trial.toml enrolled.csv -p random")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"entered": "01/02/2020", "seen": "03/04/2020"}, "the day or the month first"),
        ({"entered": "2030-01-01"}, "row 2, column 'seen': .* is earlier than"),
        ({"entered": ["2020-01-01"] * 39 + ["soon"]}, "row 41, .*soon is not a date"),
        ({"seen": lambda x: x.seen.where(x.status == 1)}, "no censored subject has a value"),
    ],
)
def test_dates_that_give_no_sure_time_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        init(dated("%Y-%m-%d").assign(**changes), "--response seen --start entered")


def test_parquets_binary_strings_are_text_and_its_short_floats_are_as_typed():
    columns = {
        "arm": ["plac\u00e9bo".encode()],
        "arrow": pd.array([0.1], "float[pyarrow]"),
        "half": np.array([2.3], "float16"),
        "day": [datetime.date(2020, 1, 31)],
    }
    pd.DataFrame(columns).to_parquet("t.parquet")
    cells = [cells[0] for _, cells in as_table("t.parquet", "").columns]
    assert cells == ["plac\u00e9bo", 0.1, 2.3, "2020-01-31"]


@pytest.mark.parametrize("column", ["age", "smoker", "response", "arm"])
def test_a_spreadsheets_error_is_a_gap_with_a_warning(column):
    table = CLEAN.astype(object)
    table.loc[[3, 5], column] = ["#DIV/0!", "#NAME?" if column == "arm" else "#####"]
    Path("t.xlsx").write_bytes(workbook([list(table), *table.to_numpy().tolist()]))
    result = init("t.xlsx")
    assert f"row 5, column {column!r}: #DIV/0! is a spreadsheet's error" in result.said
    table.loc[[3, 5], column] = None
    assert same_truth(result, table)
