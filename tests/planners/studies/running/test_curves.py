"""Curves that are worked out when they are read."""

import pickle

import pytest
from helpers import CONTINUOUS

from planners import Minimisation, Myopic, compare
from seqdesign_env.model.fitting.regression import Regression

TRIAL = {
    "subjects": 30,
    "covariates": {"z": CONTINUOUS},
    "shortfall": 0.3,
    "truth": {"coefficients": {"z": 1, "treatment": 0.5}, "selection_bias": 0.5},
}


def test_no_running_estimate_is_fitted_until_the_curves_are_read(monkeypatch):
    fits, update = [], Regression.update
    monkeypatch.setattr(Regression, "update", lambda *given: fits.append(1) or update(*given))
    study = compare(TRIAL, {"rule": Minimisation()}, 6)
    assert not fits
    assert study.curves is study.curves
    assert fits


def test_they_end_where_the_trials_do_and_are_those_that_are_stored(tmp_path):
    rules = {"minimisation": Minimisation(), "myopic": Myopic()}
    study = pickle.loads(pickle.dumps(compare(TRIAL, rules, 12, curves=9)))
    assert study.curves.equals(compare(TRIAL, rules, 12, curves=9, out=tmp_path).curves)
    ends = study.curves.groupby(["planner", "replicate"], sort=False).last()
    trials = study.trials[study.trials.replicate < 9]
    assert list(ends.subjects) == list(trials.subjects)
    assert list(ends.psi) == pytest.approx(list(trials.psi))
    assert list(ends["estimate:treatment"]) != [0] * len(ends)


def test_they_keep_to_a_criterion_function_as_it_was_during_the_study():
    scale = [1.0]
    scenario = TRIAL | {"criterion": lambda covariance: scale[0] * covariance[-1, -1]}
    study = compare(scenario, {"rule": Minimisation()}, 2)
    scale[0] = 100.0
    assert list(study.curves.groupby("replicate").psi.last()) == pytest.approx(study.trials.psi)
