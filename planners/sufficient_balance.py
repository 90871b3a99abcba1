"""Minimal sufficient balance, of Zhao, Hill and Palesch (2015)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, stdtr

from planners.core.coins import Ratio, check_favour, favour, shares
from planners.core.counts import STRATUM, Cuts, Strata, Tally, factors_of
from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class SufficientBalance(Planner):
    """A plain coin, unless the arms differ on a covariate by more than chance would allow.

    Each covariate whose Welch t or χ² test between the two arms has p below `threshold` votes for
    the arm that would reduce its imbalance. A continuous one votes only if the subject lies beyond
    both arms' means. An arm's value is its number of votes.

    Args:
        probability: Of the arm with more votes.
        threshold: The p-value below which a covariate votes.
        burn_in: The number of subjects in the stratum before any vote.
        factors: The covariates that vote; True for all of them.
        strata: The covariates within whose strata the arms are compared; False for none.
        cuts: Cut points of the continuous ones among `strata`.
        ratio: The target ratio of the two arms.
    """

    command = "sufficient"

    probability: float = 0.7
    threshold: float = 0.3
    burn_in: int = 20
    factors: Strata = True
    strata: Strata = False
    cuts: Cuts = None
    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        if len(protocol.arms) != 2:
            raise ValueError(
                f"sufficient balance is defined for two arms, not {len(protocol.arms)}; use "
                "Minimisation"
            )
        check_favour("probability", self.probability, shares(self.ratio, protocol))
        checks.number("threshold", self.threshold, 0, 1)
        checks.whole("burn_in", self.burn_in, 0)
        factors_of(protocol, "strata", self.strata, self.cuts)
        if not len(factors_of(protocol, "factors", self.factors, None).columns):
            raise ValueError("sufficient has nothing to balance; give a factor, or use Random")

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        if self not in state.memory:
            state.memory[self] = _Totals(self, state)
        totals: _Totals = state.memory[self]
        counts, tests = totals.update(state)
        votes = np.zeros((len(state), 2))
        for p_value, lean in tests:
            voting = (p_value < self.threshold) & (counts.sum(axis=1) >= self.burn_in)
            votes += voting[:, None] * np.column_stack([lean < 0, lean > 0])
        target = shares(self.ratio, state.protocol)
        return Plan(favour(-votes, self.probability, target), votes)


class _Totals:
    """By trial, stratum and arm: a factor's counts of each level, or its sum and sum of squares."""

    def __init__(self, settings: SufficientBalance, state: TrialState) -> None:
        protocol = state.protocol
        strata = factors_of(protocol, "strata", settings.strata, settings.cuts)
        self._tally = Tally(protocol, strata, len(state))
        self._totals = {
            k: np.zeros((len(state), self._tally.slots, 2, len(protocol.covariates[k].levels) or 2))
            for k in factors_of(protocol, "factors", settings.factors, None).columns.tolist()
        }

    def update(self, state: TrialState) -> tuple[Floats, list[tuple[Floats, Floats]]]:
        """The stratum's counts [B, 2]; and each factor's p-value and lean towards arm 1, [B]."""
        protocol, start = state.protocol, self._tally.counted
        counts = self._tally.update(state)[:, STRATUM]
        trials = np.arange(len(state))
        earlier = trials[:, None], self._tally.strata[:, :-1], state.treatments[:, start:]
        tests = []
        for k, totals in self._totals.items():
            covariate = protocol.covariates[k]
            values = state.covariates[:, start : state.subject + 1, k]
            if covariate.levels:
                levels = covariate.level_of(values)
                np.add.at(totals, (*earlier, levels[:, :-1]), 1.0)
                tests.append(_chi_squared(totals[trials, self._tally.strata[:, -1]], levels[:, -1]))
            else:
                values = values - protocol.moments.means[k]
                np.add.at(totals, earlier, values[:, :-1, None] ** [1, 2])
                tests.append(
                    _welch(totals[trials, self._tally.strata[:, -1]], counts, values[:, -1])
                )
        return counts, tests


@np.errstate(divide="ignore", invalid="ignore")  # A test that cannot be made has a p of NaN.
def _welch(totals: Floats, counts: Floats, arriving: Floats) -> tuple[Floats, Floats]:
    means = totals[..., 0] / counts
    errors2 = np.maximum(totals[..., 1] / counts - means**2, 0.0) / (counts - 1)
    shares = errors2 / errors2.sum(axis=1, keepdims=True)
    freedom = 1 / np.sum(shares**2 / (counts - 1), axis=1)
    gap = means[:, 1] - means[:, 0]
    p_value = 2 * stdtr(freedom, -np.abs(gap) / np.sqrt(errors2.sum(axis=1)))
    beyond = 1.0 * (arriving > means.max(axis=1)) - (arriving < means.min(axis=1))
    return p_value, -beyond * gap


@np.errstate(divide="ignore", invalid="ignore")
def _chi_squared(table: Floats, arriving: Ints) -> tuple[Floats, Floats]:
    by_level = table.sum(axis=1, keepdims=True)
    expected = table.sum(axis=2, keepdims=True) * by_level / by_level.sum(axis=2, keepdims=True)
    statistic = np.nansum((table - expected) ** 2 / expected, axis=(1, 2))
    p_value = chdtrc(np.count_nonzero(by_level, axis=(1, 2)) - 1, statistic)
    return p_value, (expected - table)[np.arange(len(table)), 1, arriving].round(9)
