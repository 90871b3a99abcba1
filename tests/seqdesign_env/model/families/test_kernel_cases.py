"""Each family's Python side agrees with its case in the kernels."""

import numpy as np
import pytest
from helpers import CONTINUOUS

from seqdesign_env import load_scenario
from seqdesign_env.model.families import families
from seqdesign_env.model.families.logistic import Logistic
from seqdesign_env.model.response import CASES, Response, scalar_weight

SETTINGS = {"dispersion": 0.4, "sigma": 3, "follow_up": 2, "shape": 1.5}


@pytest.mark.parametrize("name", families())
def test_a_weight_is_the_same_in_numpy_and_in_both_kinds_of_kernel(name):
    own = {key: x for key, x in SETTINGS.items() if key in families()[name].keys}
    settings = {"subjects": 9, "covariates": {"z": CONTINUOUS}, "response": {"family": name, **own}}
    protocol = load_scenario(settings).protocol
    family, problem = protocol.family, protocol.problem
    for eta in (-9.0, -0.5, 2.0):
        w = family.weights(np.array([eta])).item()
        assert scalar_weight(family.kernel, eta, 0) == pytest.approx(w, rel=1e-12)
        subject = problem.features(np.zeros((1, 1)))
        outlook = problem.outlook(np.eye(3)[None], np.array([[eta, 0, 0]]), subject)
        assert outlook.sensitivities == pytest.approx(w, rel=1e-4)


def test_a_family_with_no_case_is_refused(monkeypatch):
    monkeypatch.setattr(Logistic, "kernel", Response(len(CASES)))
    with pytest.raises(ValueError, match="logistic family has no case in the kernels"):
        load_scenario({"subjects": 9})
    assert np.isnan(scalar_weight(Logistic.kernel, 0.0, 0))
