"""Pocock and Simon's (1975) minimisation, and Hu and Hu's (2012) generalisation of it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from planners.core.coins import Ratio, check_favour, favour, shares
from planners.core.counts import OVERALL, STRATUM, Cuts, Strata, arm_counts, factors_of
from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class Minimisation(Planner):
    """Favour the arm that leaves the least imbalance among the subjects who are like this one.

    For each factor, take the earlier subjects who share the arriving subject's level: its margin.
    An arm's value is the weighted sum, over those margins, of the arms' imbalance if the subject
    took that arm. Under a ratio, each count is first divided by its arm's part (the smallest part
    being 1), so arms that are on target tie.

    Args:
        probability: The probability of the best arm.
        weights: The weight of each factor, by its name. One that is left out has weight 1.
        measure: How imbalance is measured: the "range" or the "variance" of the arms' counts.
        factors: The covariates to balance. True takes them all.
        cuts: The values at which to cut each continuous covariate into levels, by its name. The
            default is one cut, at the assumed law's median.
        ratio: The target ratio of the arms' sizes. The default is the scenario's `ratio`.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import Minimisation
        >>> policy = Minimisation().bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0.2, 0.8])
    """

    command = "minimisation"

    probability: float = 0.8
    weights: Mapping[str, float] | None = None
    measure: str = "range"
    factors: Strata = True
    cuts: Cuts = None
    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        checks.one_of("measure", self.measure, ["range", "variance"])
        check_favour("probability", self.probability, shares(self.ratio, protocol))
        if not self._group_weights(protocol).any():
            raise ValueError(
                f"{self.command} has nothing to balance; give a factor a weight, or use Efron"
            )

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        weights, largest, target, scale = _constants(self, state.protocol)
        counts = arm_counts(state, "factors", self.factors, self.cuts, weights[STRATUM] > 0)
        imbalance = _imbalance(counts, weights, scale, self.measure == "range")
        return Plan(favour(imbalance / largest, self.probability, target), imbalance)

    def _group_weights(self, protocol: TrialProtocol) -> Floats:
        """The weights of the whole trial, the stratum and each margin."""
        columns = factors_of(protocol, "factors", self.factors, self.cuts).columns
        names = [protocol.covariates[k].name for k in columns]
        given = checks.numbers_by_name("weights", self.weights, 0)
        for name in given:
            checks.one_of("factor in weights:", name, names)
        return np.array([0.0, 0.0, *(given.get(name, 1.0) for name in names)])


@dataclass(frozen=True)
class HuHu(Minimisation):
    """Minimisation that also weighs the imbalance of the whole trial and of the subject's stratum.

    Args:
        probability: The probability of the best arm.
        weights: The weight of each factor, by its name. One that is left out has weight 1.
        measure: How imbalance is measured: the "range" or the "variance" of the arms' counts.
        factors: The covariates to balance. True takes them all.
        cuts: The values at which to cut each continuous covariate into levels, by its name. The
            default is one cut, at the assumed law's median.
        ratio: The target ratio of the arms' sizes. The default is the scenario's `ratio`.
        overall: The weight of the imbalance among all the subjects.
        stratum: The weight of the imbalance among those who share all of this subject's levels.
        margins: The weight that the factors' margins share, in proportion to their `weights`.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import HuHu
        >>> policy = HuHu().bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0.15, 0.85])
    """

    command = "huhu"

    probability: float = 0.85
    measure: str = "variance"
    overall: float = 0.2
    stratum: float = 0.3
    margins: float = 0.5

    def _group_weights(self, protocol: TrialProtocol) -> Floats:
        weights = super()._group_weights(protocol)
        weights *= checks.number("margins", self.margins, 0) / (weights.sum() or 1.0)
        weights[OVERALL] = checks.number("overall", self.overall, 0)
        weights[STRATUM] = checks.number("stratum", self.stratum, 0)
        return weights


@functools.lru_cache(maxsize=64)
def _constants(
    planner: Minimisation, protocol: TrialProtocol
) -> tuple[Floats, float, Floats, Floats]:
    """The groups' weights and the largest of them; the arms' shares, and their counts' scale."""
    weights, target = planner._group_weights(protocol), shares(planner.ratio, protocol)
    return weights, float(weights.max()), target, target.min() / target


@helper
def _spread(counts: Floats, scale: Floats, chosen: int, use_range: bool) -> float:
    """The range or variance of one group's scaled counts, with one more on the chosen arm."""
    origin = counts[0] * scale[0]  # Keeps the squares small and exact.
    low = high = first = (origin + (chosen == 0)) - origin
    second = first * first
    for arm in range(1, len(counts)):
        x = (counts[arm] * scale[arm] + (arm == chosen)) - origin
        low, high = min(low, x), max(high, x)
        first, second = first + x, second + x * x
    arms = len(counts)
    spread: float = high - low if use_range else (second - first * first / arms) / (arms - 1)
    return spread


@kernel
def _imbalance(counts: Floats, weights: Floats, scale: Floats, use_range: bool) -> Floats:
    """[B, arms] each arm's value, from the groups' `counts` [B, groups, arms]."""
    trials, groups, arms = counts.shape
    totals = np.empty((trials, arms))
    for trial in range(trials):
        for chosen in range(arms):
            total = 0.0
            for group in range(groups):
                if weights[group]:
                    spread = _spread(counts[trial, group], scale, chosen, use_range)
                    total += weights[group] * spread
            totals[trial, chosen] = total
    return totals
