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
    """The big stick: a plain coin among the arms that would not then lead by more than `bound`.

    An arm's value is its lead over the arm that is furthest behind.

    Args:
        bound: The largest difference allowed between two arms' counts.
        strata: The covariates whose combinations of levels are the strata. The rule runs separately
            in each stratum. True takes all the covariates, and False means no strata.
        cuts: The values at which to cut each continuous covariate into levels, by its name. The
            default is one cut, at the assumed law's median.
        ratio: The target ratio of the arms' sizes. The default is the scenario's `ratio`.
            Each arm's count is divided by its part of the ratio, with the smallest part taken as 1.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import BigStick
        >>> policy = BigStick(bound=2).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0., 1.])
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
        bound = min(self.bound, state.protocol.subjects)  # No arm can lead by more.
        return Plan(normalised((leads + step <= bound + 1e-9) * target), leads)
