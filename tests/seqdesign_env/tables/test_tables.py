import numpy as np
import pandas as pd
import pytest
from helpers import CONTINUOUS, paper
from workbooks import workbook

from seqdesign_env import load_scenario
from seqdesign_env.drafting.template import write_scenario
from seqdesign_env.scenario.records import read_records
from seqdesign_env.tables.table import Reading, as_table

CLEAN = """région,cost,treatment,response
NA,1234.5,control,1
Zürich,0.25,treated,0
None,-3,treated,1
Zürich,40000,control,0
"""
COVARIATES = {
    "région": {"type": "categorical", "levels": ["NA", "None", "Zürich"]},
    "cost": CONTINUOUS,
}
EXPECTED = [[0, 1234.5, 0, 1], [2, 0.25, 1, 0], [1, -3, 1, 1], [2, 40000, 0, 0]]


ROWS = [
    [float(x) if x[-1].isdigit() else x for x in line.split(",")] for line in CLEAN.splitlines()
]
SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308").replace("é", "e\u0301"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped digits": CLEAN.replace(",", ";")
    .replace("1234.5", "1.234,5")
    .replace("0.25", "0,25")
    .replace("40000", "40.000"),
    "quoted groups": CLEAN.replace("40000", '"40,000"'),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Patients, by region\nExported today,,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "full-width digits": CLEAN.replace("40000", "４００００"),
    "spaces": CLEAN.replace(",", " ,\u00a0"),
    "capitals": CLEAN.upper(),
    "yes and no": CLEAN.replace(",1\n", ",Yes\n").replace(",0\n", ",no\n"),
    "true and false": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",False\n"),
    "extra columns": CLEAN.replace("\n", ',"a, b",\n'),
    "xlsx": workbook(ROWS),
    "xlsx with a title and notes": workbook([["Notes"]], [["Patients"], [], *ROWS]),
}


def read(tmp_path, content, **table):
    path = tmp_path / "patients.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    records = read_records(
        paper(covariates=COVARIATES, truth={}, table=table).protocol.spec, path, ""
    )
    return np.column_stack(records[1:4]).tolist()


@pytest.mark.parametrize("name", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(name, tmp_path):
    assert read(tmp_path, SAVED[name]) == EXPECTED


def drafted(folder, content, **reading):
    path = folder / "patients.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    summary = write_scenario(path, folder / "trial.toml", reading, None, None, [])
    return summary.scenario.truth.coefficients.tolist()


@pytest.fixture(scope="module")
def clean_truth(tmp_path_factory):
    return drafted(tmp_path_factory.mktemp("clean"), CLEAN)


@pytest.mark.filterwarnings("ignore:.* is separated in")
@pytest.mark.parametrize("name", [k for k in SAVED if k != "extra columns"])
def test_init_gives_the_same_scenario_however_the_table_was_saved(name, tmp_path, clean_truth):
    assert len(clean_truth) == 5
    assert (
        drafted(tmp_path, SAVED[name], sheet="Sheet2" if "notes" in name else None) == clean_truth
    )


def test_a_windows_code_page_is_read_with_a_notice_or_by_name(tmp_path):
    with pytest.warns(UserWarning, match="row 1, column 1: .* Windows-1252, which gives 'région'"):
        assert read(tmp_path, CLEAN.encode("cp1252")) == EXPECTED
    assert read(tmp_path, CLEAN.encode("cp850"), encoding="cp850") == EXPECTED


AMBIGUOUS = "région;cost;treatment;response\nNA;1.234;control;1\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (AMBIGUOUS, "row 2, column 'cost': cannot tell which decimal mark '1.234' uses"),
        (
            CLEAN.replace("0.25", '"0,25"').replace("-3", "1.250"),
            "row 4, column 'cost': cannot tell",
        ),
        (CLEAN.replace("0.25", "0,25"), "row 3: there are 5 cells under 4 column names"),
        (CLEAN.replace("0.25", "1e999"), "row 3, column 'cost': 1e999 passes the limit"),
        (CLEAN.replace("-3", "<3"), "row 4, column 'cost': '<3' is not a number"),
        (
            CLEAN.replace("None", "Zurich"),
            "row 4, column 'région': unknown level 'Zurich'. Did you",
        ),
        (CLEAN.replace("control,1", "control,maybe"), "row 2, column 'response'"),
        (CLEAN.replace("\n", ",x\n").replace("1,x", '1,"x', 1), "row 2: .*quotes"),
        (CLEAN.replace("treatment", "Cost").replace("cost", "COST"), "2 columns called 'cost'"),
        (CLEAN + "Total,7,,\n", "row 6, column 'région'"),
        (workbook(ROWS, ROWS), "choose one with table.sheet"),
        (workbook(ROWS)[:200], "cannot read patients.csv as xlsx"),
        (CLEAN.replace("é", "e").replace("Zürich", "Казань").encode("cp1251"), "row 3, column 1"),
        (CLEAN.encode().replace(b"None", b"N\xf6ne"), "row 4, column 1: .*not valid utf-8"),
        ("", "is empty"),
        ('"sep=;"\n', "is empty"),
        (CLEAN.splitlines()[0], "has no subjects"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "xlsx",
)
def test_what_cannot_be_read_for_certain_is_named(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("row", ["Notes,see below,,", ",EUR,,"])
def test_init_refuses_a_row_that_is_no_patient(row, tmp_path):
    (tmp_path / "p.csv").write_text(CLEAN + row + "\n```", "utf-8")
    with pytest.raises(ValueError, match="row [67].* not look like a patient"):
        write_scenario(tmp_path / "p.csv", tmp_path / "p.toml", {}, None, None, [])


def test_init_does_not_take_numbers_with_a_typing_error_for_labels(tmp_path):
    (tmp_path / "p.csv").write_text("risk\n" + "1\n2\n3\n4\n" * 5 + "4o\n")
    notes = write_scenario(tmp_path / "p.csv", tmp_path / "p.toml", {}, None, None, [])
    assert "row 22, column 'risk': '4o' is not a number" in "".join(notes)


def test_the_decimal_mark_can_be_given(tmp_path):
    assert [read(tmp_path, AMBIGUOUS, decimal=mark)[0][1] for mark in ".,"] == [1.234, 1234]


def test_a_given_decimal_mark_holds_for_text_in_any_kind_of_table(tmp_path):
    frame = pd.DataFrame({"cost": ["1,234", "2,5"], "dose": [0.5, 1.234]})
    frame.to_parquet(tmp_path / "p.parquet")
    frame.to_stata(tmp_path / "p.dta")
    for data in (frame, tmp_path / "p.parquet", tmp_path / "p.dta"):
        table = as_table(data, "", Reading(decimal=","))
        assert [table.numbers(name).tolist() for name in frame] == [[1.234, 2.5], [0.5, 1.234]]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(ValueError, match="passes the limit of 200 MB"):
        paper().protocol.read_covariates(tmp_path / "huge.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_file_saved_on_windows_opens(encoding, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "p.csv").write_text(CLEAN, "utf-8")
    text = "arms = ['contrôle', 'traité']\r\n[covariates.cost]\r\ntype = 'continuous'\r\n"
    (tmp_path / "trial.toml").write_bytes(
        (text + "[cohort]\r\nfile = 'data\\p.csv'").encode(encoding)
    )
    protocol = load_scenario(tmp_path / "trial.toml").protocol
    assert (protocol.arms, protocol.subjects) == (("contrôle", "traité"), 4)


def test_init_refuses_to_guess_among_thousands_of_columns(tmp_path):
    names = [f"gene{k}" for k in range(2000)]
    (tmp_path / "p.csv").write_text(
        "\n".join(",".join(row) for row in (names, "1" * 2000, "2" * 2000))
    )
    with pytest.raises(ValueError, match="2,000 columns, past the limit of 1,000.*--covariate"):
        write_scenario(tmp_path / "p.csv", tmp_path / "p.toml", {}, None, None, [])
    write_scenario(tmp_path / "p.csv", tmp_path / "p.toml", {}, None, None, ["gene7"])
    assert load_scenario(tmp_path / "p.toml").protocol.terms[1] == "gene7"
