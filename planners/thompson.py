"""Thompson's (1933) sampling."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from planners.core.coins import ModelPlanner, normalised
from planners.core.policy import Plan
from planners.core.predictions import predictors
from seqdesign_env.common.arrays import Floats, slices
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.state import TrialState

_POINTS = 256


@dataclass(frozen=True)
class Thompson(ModelPlanner):
    """Thompson sampling: an arm's probability is its chance of being the best for this subject.

    That chance comes from a normal approximation to the posterior of the coefficients. It is the
    same as drawing the coefficients and taking the best arm, but it is computed rather than drawn,
    so the stated probabilities are exact. An arm's value is the posterior mean of the subject's
    linear predictor η. The rule has no settings.

    Example:
        A response of 1 is the bad outcome here, and arm 1 has had both of those so far.

        >>> from planners import Thompson
        >>> policy = Thompson().bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1] * 5}, [0, 1, 0, 1], [0, 1, 0, 1])
        >>> policy.decide(history).probabilities.round(2)
        array([0.92, 0.08])
    """

    command = "thompson"
    shortsighted = True
    follows_weights = True

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        posterior = state.averaged()
        assert posterior.covariance is not None
        eta, rows = predictors(posterior), state.rows()
        merits = state.protocol.family.good_sign * eta / state.protocol.family.unit
        covariance = posterior.covariance / state.protocol.family.unit**2
        chances = np.empty(eta.shape)
        for arm in range(eta.shape[1]):
            leads = np.delete(rows[:, arm, None] - rows, arm, axis=1)
            means = np.delete(merits[:, arm, None] - merits, arm, axis=1)
            spreads = leads @ covariance @ leads.swapaxes(1, 2)
            for part in slices(len(state), _POINTS * eta.shape[1]):
                chances[part, arm] = _all_positive(means[part], spreads[part])
        return Plan(normalised(chances), eta)


def _all_positive(means: Floats, covariances: Floats) -> Floats:
    """[B] the chance that every entry of a normal vector is above 0.

    This is Genz's method: each entry is conditioned on the earlier ones, at a fixed set of points.
    """
    size = means.shape[1]
    floor = 1e-10 * np.einsum("bjj->b", covariances) + 1e-18  # The leads may be linearly dependent.
    root = np.linalg.cholesky(covariances + floor[:, None, None] * np.eye(size))
    uniforms = _lattice(size - 1)
    limits = np.repeat(means[:, None], len(uniforms), axis=1)
    chance = np.ones(limits.shape[:2])
    for k in range(size):
        within = ndtr(limits[..., k] / root[:, None, k, k])
        chance *= within
        if k < size - 1:
            deviate = ndtri(np.maximum(uniforms[:, k] * within, 1e-300))
            limits[..., k + 1 :] -= deviate[..., None] * root[:, None, k + 1 :, k]
    mean: Floats = chance.mean(axis=1)
    return mean


@functools.cache
def _lattice(dimensions: int) -> Floats:
    """[points, dimensions] evenly spread uniforms. Two arms need no integral."""
    if not dimensions:
        return np.empty((1, 0))
    from scipy.stats import qmc

    points: Floats = qmc.Sobol(dimensions, scramble=False).random(_POINTS) + 0.5 / _POINTS
    return points
