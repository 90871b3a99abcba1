"""Soares and Wu's (1983) big stick."""

from dataclasses import dataclass

import numpy as np

from planners.core.coins import Ratio, normalised, shares
from planners.core.counts import STRATUM, Cuts, Strata, arm_counts, factors_of
from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import across_arms
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class BigStick(Planner):
    """A plain coin among the arms that would not then lead another by more than `bound`.

    An arm's value is its lead over the arm that is furthest behind.

    Args:
        bound: The largest difference between two arms' counts.
        strata: The covariates that define the strata; True for all of them, False for none.
        cuts: Cut points of the continuous ones. The default is the assumed law's median.
        ratio: The target ratio of the arms. Each count is divided by its part, the least being 1.
    """

    command = "bigstick"

    bound: int = 3
    strata: Strata = False
    cuts: Cuts = None
    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        checks.whole("bound", self.bound, 1)
        factors_of(protocol, "strata", self.strata, self.cuts)
        shares(self.ratio, protocol)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        target = shares(self.ratio, state.protocol)
        step = target.min() / target
        levels = arm_counts(state, "strata", self.strata, self.cuts)[:, STRATUM] * step
        leads = levels - across_arms(np.minimum, levels)
        return Plan(normalised((leads + step <= self.bound + 1e-9) * target), leads)
