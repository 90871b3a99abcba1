"""The arriving subject's predicted response, for the rules that favour the better arm."""

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.trial.state import TrialState


def predictors(state: TrialState) -> Floats:
    """[B, arms] the subject's η on each arm, wherever the response's scale has its origin.

    A linear model's estimate is pulled slightly towards β = 0 by its ridge R. Responses near
    10,000σ would then make an untried arm look thousands of σ worse, or better, than a tried one.
    So the pull is moved to the mean response ȳ with no effects, which adds ȳ (X'X + R)⁻¹R e to β,
    where e picks the intercept. Other families have no arbitrary origin.
    """
    family = state.protocol.family
    if not family.has_scale:
        return state.predictors()
    covariance, gram = state.averaged().covariance, state.sample.gram
    assert covariance is not None
    mean = gram[:, -1, :1] / np.maximum(gram[:, 0, :1], 1e-300)
    pull = np.sum(covariance * state.protocol.problem.basis.ridge[0], axis=2) / family.unit**2
    eta: Floats = state.predictors() + mean * np.sum(state.rows() * pull[:, None], axis=2)
    return eta
