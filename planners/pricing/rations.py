"""Rationing's plan, which shares people between the options at the prices of the limits."""

import numpy as np

from planners.pricing.endings import endings, expected_size
from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.design.prices import within
from seqdesign_env.trial.population import people_to_come
from seqdesign_env.trial.state import TrialState

_CURIOSITY = 0.5  # The share of a person's weight that is added for each unit of `_to_learn`


def leanings(state: TrialState, steps: int) -> Floats:
    """[B, options] the logarithm of the arriving person's shares, up to a constant.

    The plan is searched for in so many `steps`.
    """
    protocol, left = state.protocol, state.left
    # Enrolment may close early, and the limits should be used up by then.
    sizes, index = np.unique(protocol.subjects - state.places + 1, return_inverse=True)
    places = np.array([expected_size(endings(protocol, 0.0), k) - k + 1 for k in sizes])[index]
    others = places - 1 + left[:, len(protocol.arms) :].sum(axis=1)

    firsts, index = np.unique(state.arrivals + 1, return_inverse=True)
    kinds = zip(*(people_to_come(protocol, first) for first in firsts.tolist()), strict=True)
    features, shares = (np.stack(x)[index] for x in kinds)
    features = np.concatenate([state.features[:, None], features], axis=1)
    counts = np.column_stack([np.ones(len(state)), others[:, None] * shares])
    limited, weights = within(left, state.information), state.weights(features, typical=True)
    if weights is not None and protocol.screens and protocol.family.weights_vary:
        weights *= 1 + _CURIOSITY * _to_learn(state, features, counts)[..., None]
    protocol.problem.relax(state.estimate, features, counts, steps, weights, None, limited)
    return limited.leanings


def _to_learn(state: TrialState, features: Floats, counts: Floats) -> Floats:
    """[B, S] how much each kind of person would teach about whom to enrol later.

    It is the posterior variance of the kind's lead in η over the average person, times the share of
    the places that are left to profit by it.
    """
    assert state.covariance is not None
    protocol = state.protocol
    average = counts[:, None] @ features / counts.sum(axis=1)[:, None, None]
    leads = (features - average) * protocol.model.coding.codes.mean(axis=0)
    variances: Floats = np.einsum("bsq,bsq->bs", leads @ state.covariance, leads)
    return variances * (state.places / protocol.subjects)[:, None]
