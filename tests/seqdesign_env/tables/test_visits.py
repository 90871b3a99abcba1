"""Tables with a row for each visit or endpoint, and `table.where`."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drafts import EXPORTS, command, init
from helpers import CONTINUOUS

from planners import Random, compare, load_study
from seqdesign_env import load_scenario
from seqdesign_env.scenario.records import read_records
from seqdesign_env.tables.decoding import TableWarning

WEEK_12 = "--good low --where redcap_event_name=week_12_arm_1"
LONG = pd.read_csv(EXPORTS / "visits.csv")
ROWS = """subject,visit,treatment,weight,response
a,0,control,70,9
b,0,treated,80,9
b,12,,81,2
a,12,,72,1
c,0,treated,90,9
a,24,,75,9
"""


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, where=None, **layout):
    Path("t.csv").write_text(text)
    layout["where"] = where or {"visit": 12}
    trial = {"subjects": 9, "response": "normal", "covariates": {"weight": CONTINUOUS}}
    spec = load_scenario(trial | {"table": layout}).protocol.spec
    return np.nan_to_num(np.column_stack(read_records(spec, "t.csv", "")[1:4]), nan=-1).tolist()


@pytest.mark.parametrize("identifier", ["subject", "study_id", "who"])
def test_the_response_is_the_chosen_rows_and_the_rest_the_first_rows(identifier):
    assert read(ROWS.replace("subject", identifier)) == [[70, 0, 1], [80, 1, 2], [90, 1, -1]]


def test_sites_may_each_count_their_subjects_from_one():
    rows = "site,id,visit,treatment,weight,response\nN,1,0,control,70,\nS,1,0,treated,80,\n"
    assert read(f"{rows}S,1,12,,,2\nN,1,12,,,1") == [[70, 0, 1], [80, 1, 2]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",70,", ",-99,", "row 5, column 'weight': this value comes from a later row"),
        ("b,12,,", "b,12,control,", "row 4, column 'treatment': .* the arm 'treated' in row 3"),
    ],
)
def test_a_value_that_may_be_later_gets_a_warning(old, new, message):
    with pytest.warns(TableWarning, match=message):
        read(ROWS.replace(old, new), missing=[-99])


def test_with_no_identifier_only_the_chosen_rows_are_read():
    with pytest.warns(TableWarning, match="no column is recognised as the subjects' identifier"):
        rows = read(
            "visit,treatment,weight,response\n12,control,1,2\n0,treated,3,4\n12,treated,5,6"
        )
    assert rows == [[1, 0, 2], [5, 1, 6]]


@pytest.mark.parametrize(
    ("text", "where", "message"),
    [
        (ROWS, {"vist": 12}, "unknown column 'vist'. Did you mean 'visit'"),
        (ROWS, {"visit": 13}, "unknown value of visit in table.where: 13.*'0', '12', '24'"),
        (ROWS, {"visit": 24, "subject": "b"}, "no row has visit = 24 and subject = 'b'"),
        (ROWS, {"weight": 70}, "'weight' chooses the rows"),
        (ROWS + "b,12,,,3", None, "row 8, column 'subject': subject b already has row 4"),
        (ROWS + ",12,,,3", None, "row 8, column 'subject': the identifier is missing"),
        (ROWS.replace("72,1", "72,x"), None, "row 5, column 'response': 'x' is not a number"),
    ],
    ids=range(7),
)
def test_a_fault_is_named_by_its_own_row(text, where, message):
    with pytest.raises(ValueError, match=message):
        read(text, where)


@pytest.mark.parametrize("endpoint", ["OS", "PFS"])
def test_an_endpoint_gives_the_fit_of_its_rows_alone(endpoint):
    table = pd.read_csv(EXPORTS / "two_endpoints.csv")
    alone = init(table[endpoint == table.PARAMCD], "--treatment TRTP", "alone.toml").scenario
    chosen = init("two_endpoints.csv", f"--treatment TRTP --where PARAMCD={endpoint}").scenario
    assert (chosen.coefficients, chosen.protocol.subjects) == (alone.coefficients, 160)


def test_a_start_date_may_stand_on_the_first_row():
    table = pd.read_csv(EXPORTS / "surv.csv").assign(id=range(40), start=pd.Timestamp("2020"))
    table["end"] = table.start + pd.to_timedelta(table.pop("time") * 100, "D").dt.ceil("D")
    first, last = table.drop(columns=["end", "status"]), table[["id", "end", "status"]]
    long = pd.concat([first.assign(form="entry"), last.assign(form="exit")])
    expected = init(table, "--response end", "b.toml").scenario.coefficients
    assert init(long, "--response end --where form=exit").scenario.coefficients == expected


def test_init_leaves_out_what_was_measured_only_later():
    later = np.where(LONG.outcome.isna(), np.nan, np.random.default_rng(0).normal(size=320))
    result = init(LONG.assign(pulse=later), WEEK_12)
    assert list(result.covariates) == ["age", "sex", "baseline"]
    assert "'pulse' is left out: its values stand in later rows" in result.said


@pytest.mark.parametrize("flags", ["--where visit", "--where visit=1 --where visit=2"])
def test_a_faulty_flag_is_refused(flags):
    with pytest.raises(ValueError, match="give COLUMN=VALUE"):
        init("visits.csv", flags)


def test_a_scenarios_own_copy_of_its_cohort_loads():
    scenario = init("visits.csv", WEEK_12).scenario
    compare(scenario, {"r": Random()}, 2, bound=False, curves=0, out="study")
    copies = load_study("study").scenario, pickle.loads(pickle.dumps(scenario)).replace(name="a")
    assert [x.coefficients for x in copies] == [scenario.coefficients] * 2
    with pytest.raises(ValueError, match="unknown value"):  # The copy has no other visit.
        scenario.replace(table=scenario.setting("table") | {"where": {"redcap_event_name": "x"}})


@pytest.mark.parametrize(
    "words", ["allocate trial.toml t.csv --seed 1", "rerandomise trial.toml t.csv -p random -n 50"]
)
def test_a_trials_own_table_is_read_in_the_same_way(words):
    init("visits.csv", WEEK_12)
    table = LONG[:41].drop(7)  # Subjects 4 and 21 have no response.
    if "allocate" in words:
        table.loc[40, "group"] = None
    table.to_csv("t.csv", index=False)
    said = command(words)
    table.drop(columns="redcap_event_name").groupby("record_id").first().to_csv("t.csv")
    assert said.replace("(row 41)", "(row 22)") == command(words)
    assert said.startswith(("Subject 21 (row 41)", "p = "))


ADAM = """subject,PARAMCD,visit,treatment,weight,response
a,DBP,12,control,90,9
a,SBP,4,control,150,9
a,SBP,12,control,150,1
b,DBP,12,treated,80,9
b,SBP,12,treated,160,2
c,DBP,12,treated,85,9
c,SBP,12,treated,,3
"""


def test_a_covariate_is_never_another_endpoints():
    with pytest.warns(TableWarning, match="missing values are filled: 1 in"):
        rows = read(ADAM, {"PARAMCD": "SBP", "visit": 12})
    assert rows == [[150, 0, 1], [160, 1, 2], [155, 1, 3]]


def test_a_filter_that_may_be_an_endpoint_gets_a_warning():
    with pytest.warns(TableWarning, match="90 is taken .* row 4, .* has 150.* call it 'endpoint'"):
        read(ADAM.replace("PARAMCD", "what"), {"what": "SBP", "visit": 12})


@pytest.mark.parametrize(
    "rows", ["d,12,control,99,4", "d,24,control,99,9\nd,12,,99,4", "d,12,control,99,4\nd,0,,60,9"]
)
def test_a_subject_who_starts_after_the_baseline_has_a_gap(rows):
    more = "".join(f"{x},0,control,80,9\n{x},12,,81,9\n" for x in "efg")
    with pytest.warns(TableWarning) as said:
        assert read(ROWS + more + rows)[-1] == [80, 0, 4]
    assert "row 14, column 'weight': this column changes between visits" in str(said[0].message)


def test_a_rare_screening_visit_makes_no_gaps():
    more = "".join(f"{x},0,control,80,9\n{x},12,,81,9\n" for x in "efg")
    rows = read(f"{ROWS}{more}d,-1,control,60,9\nd,0,,61,9")
    assert [row[0] for row in rows] == [70, 80, 90, 80, 80, 80, 60]
