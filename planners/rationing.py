"""Rationing: what is left of a trial's supply and places is priced against the people to come."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from planners.core.coins import ModelPlanner, normalised, smallest, with_declining
from planners.core.counts import OVERALL, arm_counts
from planners.core.policy import Plan
from planners.pricing import rations
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, slices
from seqdesign_env.common.streams import Streams
from seqdesign_env.trial.population import people_to_come
from seqdesign_env.trial.state import TrialState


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
            leanings[part] = rations.leanings(state[part], self.steps)
        shares: Floats = softmax(leanings, axis=1)
        arms = len(protocol.arms)
        counts = arm_counts(state, "strata", False, None)[:, OVERALL]
        so_far = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        excess = so_far - softmax(leanings[:, :arms], axis=1)
        excess[~state.action_mask[:, :arms]] = 2.0
        best = normalised(smallest(excess).astype(np.float64))
        return Plan(with_declining(best, shares[:, arms:] > 0.5), shares)
