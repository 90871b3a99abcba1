"""Rationing: what is left of a trial's supply and places is priced against the people to come."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from planners.core.coins import ModelPlanner, normalised, smallest, with_declining
from planners.core.counts import OVERALL, arm_counts
from planners.core.policy import Plan
from planners.lookahead.endings import endings, expected_size
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, slices
from seqdesign_env.common.streams import Streams
from seqdesign_env.model.design.prices import within
from seqdesign_env.trial.population import people_to_come
from seqdesign_env.trial.state import TrialState

_CURIOSITY = 0.5  # The share of a person's weight that is added for each unit of `_to_learn`


@dataclass(frozen=True)
class Rationing(ModelPlanner):
    """Spend a limited supply, or a trial's few places, on the people who tell the most.

    At each arrival it plans the rest of the trial. It takes this person and a typical sample of the
    people to come, and shares each of them between the options so as to minimise the final
    criterion Ψ within the limits. Each limit then has a price, and a person gets a scarce option
    only if that adds more precision than it costs. An option's value is this person's share of it
    in the plan. The person is declined if that share is over a half. Otherwise they get the arm
    whose share most exceeds its share of the subjects so far. So among people who are all alike,
    a scarce arm is spread evenly through the trial.

    It also plays a trial with no limits, where it allows for a population that changes.

    Args:
        steps: The number of steps in the search for each plan. The time is in proportion to it.
        posterior: Average each person's weight in the information over the estimate's uncertainty.
            Early in a trial that screens, also favour people whose risk is in doubt. A normal
            response is not affected.

    Example:
        The effect may depend on z, so the few who are treated should be far from the mean of z.

        >>> from planners import Rationing
        >>> policy = Rationing().bind("seqdesign/Supply-v0")
        >>> for z in 0.3, 2.0:
        ...     print(policy.decide(policy.protocol.observe({"z": [z]}, [], [])).probabilities)
        [1. 0.]
        [0. 1.]
    """

    command = "rationing"
    follows_weights = True

    steps: int = 16
    posterior: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("steps", self.steps, 1, 1000)
        checks.flag("posterior", self.posterior)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        protocol = state.protocol
        if self.posterior and protocol.family.weights_vary:
            state = state.averaged()
        state.informed()
        leanings = np.empty((len(state), len(protocol.options)))
        for part in slices(len(state), people_to_come(protocol, 0)[0].size):
            leanings[part] = self._leanings(state[part])
        shares: Floats = softmax(leanings, axis=1)
        arms = len(protocol.arms)
        counts = arm_counts(state, "strata", False, None)[:, OVERALL]
        so_far = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        excess = so_far - softmax(leanings[:, :arms], axis=1)
        excess[~state.action_mask[:, :arms]] = 2.0
        best = normalised(smallest(excess).astype(np.float64))
        return Plan(with_declining(best, shares[:, arms:] > 0.5), shares)

    def _leanings(self, state: TrialState) -> Floats:
        """[B, options] the logarithm of the arriving person's shares, up to a constant."""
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
        if weights is not None and protocol.screens:
            weights *= 1 + _CURIOSITY * _to_learn(state, features, counts)[..., None]
        protocol.problem.relax(state.estimate, features, counts, self.steps, weights, None, limited)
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
