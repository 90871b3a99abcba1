"""Long work shows a bar in a terminal, which moves as the work goes on and ends full."""

import sys

import pytest
from rich.progress import Progress

from planners import Atkinson, Minimisation, OptimalCoin, compare, rerandomisation_test, sample_size

RULES = {"atkinson": Atkinson(), "minimisation": Minimisation()}
FINISHED = {}, [0, 1] * 10, range(20)


@pytest.fixture
def in_terminal(monkeypatch):
    """Run a function as if in a terminal. Gives each bar's title, and its share after each move."""

    def run(work):
        bars = {}

        def advance(self, task, done):
            task = self.tasks[task]
            shares = bars.setdefault(self, (task.description, [0.0]))[1]
            shares.append(shares[-1] + done / task.total)

        with monkeypatch.context() as patch:
            patch.setattr(sys.stderr, "isatty", lambda: True)
            patch.setattr(Progress, "advance", advance)
            work()
        return list(bars.values())

    return run


@pytest.mark.parametrize(
    ("work", "title"),
    [
        (lambda: OptimalCoin.calibrate("linear-5", 0.65, replicates=8), "8 trials at a price of"),
        (lambda: compare("linear-5", RULES, 3, null=True), "6 trials"),
        (lambda: compare("linear-5", RULES, 3).curves, "6 curves"),
        (lambda: compare("linear-5", RULES, 3).efficiency_curves(), "36 bounds"),
        (
            lambda: rerandomisation_test(
                {"subjects": 20, "response": "normal"}, Atkinson(), *FINISHED, 5
            ),
            "5 trials",
        ),
    ],
)
def test_a_bar_moves_in_small_steps_to_its_end(in_terminal, work, title):
    shown, shares = in_terminal(work)[-1]
    assert shown.startswith(title)
    assert shares[1] < 0.1
    assert shares[-1] == pytest.approx(1)


def test_the_search_for_a_size_reports_before_its_trials_end(in_terminal):
    bars = in_terminal(lambda: sample_size("linear-5", {"atkinson": Atkinson()}, replicates=20))
    assert 0 < bars[0][1][1] < 0.5


def test_a_study_without_a_bar_has_none_for_its_curves(in_terminal):
    assert in_terminal(lambda: compare("linear-5", RULES, 3, progress=False).curves) == []


def test_curves_that_are_shared_between_cores_keep_their_order():
    alone, shared = (compare("paper-static", RULES, 40, workers=k).curves for k in (1, 2))
    assert alone.equals(shared)


@pytest.mark.parametrize("progress", [None, True])
def test_a_study_runs_with_no_standard_error_stream(progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert len(compare("linear-5", RULES, 2, progress=progress).curves)
