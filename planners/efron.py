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
    """Efron's biased coin, which favours the arm that is furthest behind its target.

    An arm's value is its count, less its target count, in the arriving subject's stratum.

    Args:
        probability: The probability of the arm that is behind.
        strata: The covariates whose combinations of levels are the strata. The rule runs separately
            in each stratum. True takes all the covariates, and False means no strata.
        cuts: The values at which to cut each continuous covariate into levels, by its name. The
            default is one cut, at the assumed law's median.
        ratio: The target ratio of the arms' sizes. The default is the scenario's `ratio`.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import Efron
        >>> policy = Efron().bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0.33, 0.67])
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
