"""Each family's methods agree with its case in the kernels."""

import numpy as np
import pytest
from helpers import CONTINUOUS
from scipy.special import ndtr

from seqdesign_env import load_scenario
from seqdesign_env.model.families import families
from seqdesign_env.model.families.logistic import Logistic
from seqdesign_env.model.response import Response

SETTINGS = {"dispersion": 0.4, "sigma": 3, "follow_up": 2, "shape": 1.5}


@pytest.mark.parametrize("name", families())
def test_a_weight_is_the_squared_slope_of_the_mean_over_the_variance(name):
    own = {key: x for key, x in SETTINGS.items() if key in families()[name].keys}
    settings = {"subjects": 9, "covariates": {"z": CONTINUOUS}, "response": {"family": name, **own}}
    protocol = load_scenario(settings).protocol
    family, problem = protocol.family, protocol.problem
    for eta in (-4.0, -0.5, 2.0):
        low, mean, high = family.mean(eta + np.array([-1e-5, 0, 1e-5]))
        w = 1 - np.exp(-np.exp(eta) * 2**1.5)  # For a survival time, the chance of an event
        if family.has_mean:
            w = ((high - low) / 2e-5) ** 2 / family.variance(np.array([mean])).item()
        assert family.weights(np.array([eta])).item() == pytest.approx(w, rel=1e-6)
        subject = problem.features(np.zeros((1, 1)))
        outlook = problem.outlook(np.eye(3)[None], np.array([[eta, 0, 0]]), subject)
        assert outlook.sensitivities == pytest.approx(w, rel=1e-4)


def test_a_family_with_no_case_is_refused(monkeypatch):
    monkeypatch.setattr(Logistic, "kernel", Response(99))
    with pytest.raises(ValueError, match="logistic family has no case in the kernels"):
        load_scenario({"subjects": 9})


@pytest.mark.parametrize("method", ["mean", "weights", "variance"])
def test_a_subclass_that_disagrees_with_its_kernel_is_refused(monkeypatch, method):
    subclass = type("Other", (Logistic,), {method: lambda self, eta: ndtr(eta)})
    monkeypatch.setitem(families(), "logistic", subclass)
    with pytest.raises(ValueError, match=f"`{method}` disagrees with .* Logistic, at η = -2;"):
        load_scenario({"subjects": 9})
