"""Durations and dates mean the same in any container and any unit."""

import datetime

import numpy as np
import pandas as pd
import pyarrow
import pytest

from planners import Atkinson, rerandomisation_test
from seqdesign_env import load_scenario
from seqdesign_env.tables.dates import days_between
from seqdesign_env.tables.table import as_table

HOURS = np.array([168, 336, "NaT"], "m8[h]")
HOLDERS = [np.array, list, tuple, np.ma.array, lambda x: np.array(list(x), object)]


def days(values):
    return np.nan_to_num(as_table({"t": values}, "").numbers("t", missing=True), nan=-1).tolist()


@pytest.mark.parametrize("unit", ["W", "D", "h", "m", "s", "ms", "us", "ns", "10ns"])
def test_a_duration_is_in_days(unit):
    assert [days(hold(HOURS.astype(f"m8[{unit}]"))) for hold in HOLDERS] == [[7, 14, -1]] * 5


def test_other_libraries_durations_are_in_days_too():
    fine = HOURS.astype("m8[ns]")
    assert [days(hold(fine)) for hold in (pd.Series, pd.Index, pyarrow.array)] == [[7, 14, -1]] * 3
    assert days(np.ma.array(fine, mask=[1, 0, 0])) == [-1, 14, -1]
    assert days([fine[0], datetime.timedelta(hours=12), 2]) == [7, 0.5, 2]
    assert days(np.array([864 * 10**14], "m8[ps]")) == [1]


@pytest.mark.parametrize("dtype", ["m8[M]", "m8[Y]"])
def test_a_duration_of_no_fixed_length_is_refused(dtype):
    with pytest.raises(ValueError, match="row 1, column 't': .* no fixed number of days"):
        days(np.array([3]).astype(dtype))


@pytest.mark.parametrize("unit", ["D", "s", "us", "ns"])
def test_a_date_is_no_number(unit):
    start = np.array(["2024-02-01", "2024-02-02"], f"M8[{unit}]")
    for hold in HOLDERS:
        table = as_table({"start": hold(start), "end": hold(start + HOURS[:2])}, "")
        assert days_between(table, "start", "end").tolist() == [7, 14]
        with pytest.raises(ValueError, match="is not a number"):
            table.numbers("start")


def test_a_history_takes_durations_alone_or_in_pairs():
    response = {"family": "survival", "follow_up": 30}
    protocol = load_scenario({"subjects": 9, "response": response}).protocol
    times = HOURS[:2].astype("m8[ns]")
    alone = protocol.observe({}, [0, 1], times, events=[1, 0])
    paired = protocol.observe({}, [0, 1], list(zip(times, [1, 0], strict=True)))
    assert alone["responses"][:2].tolist() == paired["responses"][:2].tolist() == [7, 14]


@pytest.mark.parametrize("hold", HOLDERS)
def test_a_cohort_takes_durations(hold):
    data = {"wait": hold(HOURS[:2].astype("m8[ns]"))}
    trial = {"covariates": {"wait": {"type": "continuous"}}, "cohort": {"data": data}}
    assert load_scenario(trial).setting("cohort")["data"] == {"wait": [7, 14]}


def test_times_of_arrival_may_be_durations():
    trial = {"subjects": 12, "delay": {"arrival_rate": 1, "follow_up": 3}}
    history = trial, Atkinson(), {}, [0, 1] * 6, [0, 1, 1, 1, 0, 1] * 2, 50
    first, second = (
        rerandomisation_test(*history, arrivals=times).null_statistics.tolist()
        for times in (np.arange(12), np.arange(12).astype("m8[D]").astype("m8[ns]"))
    )
    assert first == second
