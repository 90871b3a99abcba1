"""A trial's bound is the same whichever other trials share its batch."""

import numpy as np
from helpers import CONTINUOUS

from planners import Random, compare


def test_a_short_trial_has_the_same_loss_beside_long_ones():
    trial = {
        "subjects": 40,
        "shortfall": 0.5,
        "covariates": {"z": CONTINUOUS},
        "truth": {"coefficients": {"z": 1, "treatment": 0.5}},
    }
    sizes = []
    for seed in range(6):
        alone, among = (compare(trial, {"rule": Random()}, count, seed).trials for count in (1, 12))
        assert alone.equals(among[:1])
        sizes.append((alone.subjects[0], among.subjects.max()))
    assert any(own <= 32 < most for own, most in np.array(sizes))  # The method changes at 32.
