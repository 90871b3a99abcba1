"""A user's own measures, in a study and in a benchmark."""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ZOO, assert_same_study, small
from scipy import stats

from planners import Myopic, Random, benchmark, compare, grid, load_study
from planners.studies.benchmark import load_benchmark
from planners.studies.measure_table import check_own_names

RULES = {"random": Random(), "myopic": Myopic()}
LIMIT = 1000


def treated(state):
    return (state.treatments == 1).sum(axis=1)


def too_many(state, most=None):
    return np.array([count > (most or LIMIT) for count in treated(state)])


class Above:
    def __init__(self, most):
        self.most = most

    def __call__(self, state):
        return treated(state) > self.most


def quick(measures, scenario=None, replicates=12, **options):
    return compare(scenario or small(), RULES, replicates, measures=measures, **options)


def test_a_measure_is_in_the_records_the_summary_and_the_differences():
    study = quick({"treated": treated, "never": too_many}, replicates=30)
    counts = study.trials.pivot(index="replicate", columns="planner", values="arm_1")
    row = study.summary().loc["random"]
    assert row.treated == pytest.approx(counts.random.mean())
    interval = stats.ttest_1samp(counts.random, 0).confidence_interval()
    assert (row.treated_low, row.treated_high) == pytest.approx(tuple(interval))
    paired = stats.ttest_rel(counts.myopic, counts.random).confidence_interval()
    assert study.ratios().treated_difference_low["myopic"] == pytest.approx(paired.low)
    assert row.never_high == pytest.approx(1.96**2 / (30 + 1.96**2), rel=1e-3)  # Wilson's
    assert "treated" in repr(study).splitlines()[1]
    assert study.command is None
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(study)).summary(), study.summary())


@pytest.mark.parametrize(
    "settings",
    [
        {"stopping": {"looks": [0.5, 0.75], "efficacy": "pocock", "futility": "pocock"}},
        {"shortfall": 0.4},
        {"screened": 60},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_trials_that_end_apart_keep_their_own_numbers(settings):
    def rows(state):
        return np.full(len(state), state.covariates.shape[1])

    trials = quick({"treated": treated, "rows": rows}, small(**settings), null=True).trials
    assert "screened" in settings or trials.subjects.nunique() > 1
    assert trials.treated.tolist() == trials.arm_1.tolist()
    assert trials.rows.tolist() == trials.subjects.tolist()


def test_writing_to_the_state_changes_nothing_else():
    def vandal(state):
        for array in (*state.ledger[:8], *state.ledger.sample):
            array[...] = 0
        return np.zeros(len(state))

    study = quick({"vandal": vandal, "treated": treated}, stress=True)
    assert study.trials.drop(columns="vandal").equals(
        quick({"treated": treated}, stress=True).trials
    )
    assert study.trials.drop(columns=["vandal", "treated"]).equals(quick(None, stress=True).trials)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda state: 1.0, r"gave the shape \(\) for a state of 12 trials"),
        (lambda state: state.treatments, r"gave the shape \(12, \d+\)"),
        (lambda state: None, "gave None; give real numbers"),
        (lambda state: ["1"] * len(state), "gave .*real numbers"),
        (lambda state: [[1], [1, 2]], "gave .*real numbers"),
        (lambda state: treated(state) * 1j, "gave (?s:.*)real numbers"),
        (lambda state: treated(state) + np.inf, "gave an infinite value"),
        (lambda state: 1 / 0, "failed: ZeroDivisionError"),
        (3, "must be a function"),
    ],
)
def test_a_faulty_measure_is_named(function, message):
    with pytest.raises(ValueError, match=f"measure 'mine' {message}"):
        quick({"mine": function})


@pytest.mark.parametrize("name", ["calendar", "three arms", "both limits"])
def test_no_measure_can_take_the_name_of_a_column(name):
    study = quick(None, ZOO[name], 2, null=True, stress=True)
    for column in {*study.trials, *study.summary(), *study.ratios().filter(like="_")}:
        with pytest.raises(ValueError, match=f"measure '{column}' clashes"):
            check_own_names([column])


def test_names_that_would_share_a_heading_are_refused():
    for names in (["guess rate"], ["Ψ"], ["a b", "a_b"], ["x_se", "x"], ["x", "x_difference"]):
        with pytest.raises(ValueError, match="clashes"):
            quick(dict.fromkeys(names, treated))
    with pytest.raises(ValueError, match="measures must map names to functions"):
        quick([treated])
    with pytest.raises(ValueError, match="measure 'initial' clashes"):
        benchmark(RULES, grid(small(), {"initial": [4]}), 2, measures={"initial": treated})


def test_a_name_that_only_resembles_ours_changes_no_note():
    similar = "separated_too", "covered_by", "few_events_seen", "efficiency_x", "guess", "last"
    study = quick(dict.fromkeys(similar, treated))
    assert study.notes() == quick(None).notes()
    assert study.efficiency_curves().equals(quick(None).efficiency_curves())


def test_nan_is_never_averaged_away():
    def patchy(state):
        return np.ma.masked_where(treated(state) % 2 == 1, treated(state))

    study = quick({"patchy": patchy})
    odd = (study.trials.arm_1 % 2).groupby(study.trials.planner).sum()
    (note,) = (x for x in study.notes(brief=True) if x.kind == "unknown_measure")
    assert note.figures == {"name": "patchy", "counts": odd[odd > 0].to_dict()}
    assert study.summary().patchy.isna().to_dict() == (odd > 0).to_dict()
    result = benchmark(RULES, [small()], 12, measures={"patchy": patchy})
    assert result.notes()[-1].endswith(note)


def test_a_name_is_shown_as_plain_text(tmp_path):
    name = "=<b>$x^$\x1b[31m"
    result = benchmark(RULES, [small()], 4, measures={name: treated})
    for shown in (quick({name: treated}), result):
        page = shown.report(tmp_path / "page.html").read_text("utf-8")
        assert "=&lt;b&gt;" in page
        assert "<b>" not in page
        assert "\\x1b[31m" in repr(shown)
    result.plot(name).savefig(tmp_path / "plot.svg")
    (study,) = result.studies.values()
    assert "<b>" not in study._repr_html_()
    study.to_csv(tmp_path / "trials.csv")
    assert f"'{name}" in pd.read_csv(tmp_path / "trials.csv")


def test_a_stored_study_opens_without_the_function_and_goes_on_with_it(tmp_path):
    measures = {"treated": treated, "never": too_many}
    quick(measures, out=tmp_path)
    quick(dict(reversed(measures.items())), replicates=20, out=tmp_path)
    assert_same_study(load_study(tmp_path), quick(measures, replicates=20))


@pytest.mark.parametrize(
    ("first", "then", "how"),
    [
        (too_many, None, "is not given"),
        (None, too_many, "is new"),
        (too_many, too_many, "has changed"),  # Its global does.
        (lambda state: too_many(state), ..., "has changed"),  # Its helper's global does.
        (functools.cache(too_many), ..., "has changed"),
        (Above(900), Above(901), "has changed"),
        (Above(np.int64(900)).__call__, Above(np.int64(901)).__call__, "has changed"),
        (*(functools.partial(too_many, most=x) for x in (900, 901)), "has changed"),
    ],
)
def test_another_function_is_refused_even_if_the_stored_trials_agree(
    first, then, how, tmp_path, monkeypatch
):
    for replicates in (2, 3):
        quick(first and {"m": first}, None, replicates, out=tmp_path)
    if then in (first, ...):
        monkeypatch.setitem(globals(), "LIMIT", 999)
    with pytest.raises(ValueError, match=f"differs in the measure 'm', which {how}"):
        quick(then and {"m": first if then is ... else then}, None, 4, out=tmp_path)


def test_a_change_that_no_hash_sees_is_found_by_running_again(tmp_path):
    setting = tmp_path / "setting.json"
    measures = {"m": lambda state: treated(state) * json.loads(setting.read_text())}
    setting.write_text("1")
    quick(measures, out=tmp_path / "study")
    setting.write_text("2")
    with pytest.raises(ValueError, match="its replicates differ in the measure 'm'"):
        quick(measures, replicates=20, out=tmp_path / "study")


def test_a_benchmark_has_the_measure_and_its_difference(tmp_path):
    rules = RULES | {"seeds": [Random([1, 2]), Random([1, 3])]}
    benchmark(rules, {"one": small()}, 12, out=tmp_path, measures={"treated": treated})
    table = load_benchmark(tmp_path).table.set_index("planner")
    study = quick({"treated": treated})
    for frame, column in (study.summary(), "treated_low"), (study.ratios(), "treated_difference"):
        assert table[column][list(RULES)].tolist() == pytest.approx(frame[column].tolist())
    assert table.treated["seeds"] > table.treated["random"]
    with pytest.raises(ValueError, match="one: measure 'bad' failed"):
        benchmark(RULES, {"one": small()}, 2, measures={"bad": lambda state: 1 / 0})


@pytest.mark.slow
def test_workers_give_the_same_numbers_and_errors():
    measures = {"slope": lambda state: state.estimate[:, -1]}
    assert_same_study(quick(measures, None, 40, workers=2), quick(measures, None, 40))
    with pytest.raises(ValueError, match="measure 'bad' failed"):
        quick({"bad": lambda state: 1 / 0}, None, 40, workers=2)
