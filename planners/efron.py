"""Efron's (1971) biased coin."""

from dataclasses import dataclass

from planners.core.coins import Ratio, check_favour, favour, shares
from planners.core.counts import STRATUM, Cuts, Strata, arm_counts, factors_of
from planners.core.policy import Plan, Planner
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Efron(Planner):
    """The arm that is furthest behind its target gets `probability`.

    An arm's value is its count minus its target count.

    Args:
        probability: Of the arm that is behind.
        strata: The covariates that define the strata; True for all of them, False for none.
        cuts: Cut points of the continuous ones. The default is the assumed law's median.
        ratio: The target ratio of the arms.
    """

    command = "efron"

    probability: float = 2 / 3
    strata: Strata = False
    cuts: Cuts = None
    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        factors_of(protocol, "strata", self.strata, self.cuts)
        check_favour("probability", self.probability, shares(self.ratio, protocol))

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        target = shares(self.ratio, state.protocol)
        counts = arm_counts(state, "strata", self.strata, self.cuts)[:, STRATUM]
        surplus = counts - counts.sum(axis=1, keepdims=True) * target
        return Plan(favour(surplus, self.probability, target), surplus)
