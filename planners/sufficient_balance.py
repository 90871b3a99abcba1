"""Minimal sufficient balance, of Zhao, Hill and Palesch (2015)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, stdtr

from planners.core.coins import Ratio, check_favour, favour, shares
from planners.core.counts import STRATUM, Cuts, Strata, Tally, factors_of
from planners.core.memory import Memory
from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class SufficientBalance(Planner):
    """A plain coin, unless the two arms differ on a covariate by more than chance would allow.

    Each covariate whose Welch t or χ² test between the arms has a p-value below `threshold` votes
    for the arm that would reduce its imbalance. A continuous one votes only if the subject lies
    beyond both arms' means. An arm's value is its number of votes.

    Args:
        probability: The probability of the arm with more votes.
        threshold: The p-value below which a covariate votes.
        burn_in: The number of subjects that a stratum must have before any covariate votes.
        factors: The covariates that vote. True takes them all.
        strata: The covariates whose combinations of levels are the strata. The rule runs separately
            in each stratum. True takes all the covariates, and False means no strata.
        cuts: The values at which to cut each continuous covariate into levels, by its name. The
            default is one cut, at the assumed law's median.
        ratio: The target ratio of the arms' sizes. The default is the scenario's `ratio`.

    Example:
        Both subjects with z = 1 are on arm 0, and another arrives.

        >>> from planners import SufficientBalance
        >>> policy = SufficientBalance(burn_in=4).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, -1, -1, 1]}, [0, 0, 1, 1], [0, 1, 0, 1])
        >>> policy.decide(history).probabilities.round(2)
        array([0.3, 0.7])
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
        checks.whole("burn_in", self.burn_in, 0, 10**9)
        factors_of(protocol, "strata", self.strata, self.cuts)
        if not len(factors_of(protocol, "factors", self.factors, None).columns):
            raise ValueError("sufficient has nothing to balance; give a factor, or use Random")

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        counts, tests = _Totals.of(state, self).update(state)
        votes = np.zeros((len(state), 2))
        for p_value, lean in tests:
            voting = (p_value < self.threshold) & (counts.sum(axis=1) >= self.burn_in)
            votes += voting[:, None] * np.column_stack([lean < 0, lean > 0])
        target = shares(self.ratio, state.protocol)
        return Plan(favour(-votes, self.probability, target), votes)


class _Totals(Memory):
    """Running sums for each trial and stratum, from which each covariate's test is made.

    A continuous covariate has each arm's sum and sum of squares. A factor has `_Levels`.
    """

    by_trial = ("_tally", "_sums", "_levels")

    def __init__(self, state: TrialState, settings: SufficientBalance) -> None:
        protocol = state.protocol
        strata = factors_of(protocol, "strata", settings.strata, settings.cuts)
        self._tally = Tally(protocol, strata, len(state))
        self._continuous, self._sums, self._levels = list[int](), list[Floats](), list[_Levels]()
        for k in factors_of(protocol, "factors", settings.factors, None).columns.tolist():
            if not protocol.covariates[k].levels:
                self._continuous.append(k)
                self._sums.append(np.zeros((len(state), self._tally.slots, 2, 2)))
            elif k not in strata.columns:  # Otherwise it has one level in a stratum, and no vote.
                names = tuple(protocol.covariates[j].name for j in (*strata.columns, k))
                cells = factors_of(protocol, "strata", names, settings.cuts)
                self._levels.append(_Levels(Tally(protocol, cells, len(state)), self._tally))

    def update(self, state: TrialState) -> tuple[Floats, list[tuple[Floats, Floats]]]:
        """The arms' counts [B, 2] in the arriving subject's stratum, and each covariate's test.

        A test is its p-value [B], and its lean [B], which is above 0 if it calls for arm 1.
        """
        start = self._tally.counted
        counts = self._tally.update(state)[:, STRATUM]
        trials, strata = np.arange(len(state)), self._tally.strata
        treatments = state.treatments[:, start:].copy()
        tests = [levels.test(state, strata, treatments, counts) for levels in self._levels]
        for k, sums in zip(self._continuous, self._sums, strict=True):
            values = state.covariates[:, start : state.subject + 1, k]
            values = values - state.protocol.moments.means[k]
            earlier = trials[:, None], strata[:, :-1], treatments
            np.add.at(sums, earlier, values[:, :-1, None] ** [1, 2])
            tests.append(_welch(sums[trials, strata[:, -1]], counts, values[:, -1]))
        return counts, tests


class _Levels(Memory):
    """One factor's χ² test in each stratum, at a cost that does not grow with its levels.

    Of a stratum's N subjects, A are on arm 1; and of the n_l at level l, a_l are. Then
    χ² = (Σ a_l²/n_l − A²/N) N²/(A (N − A)), and a new subject changes one term of the sum.
    """

    by_trial = ("_cells", "_counts", "_sums")

    def __init__(self, cells: Tally, strata: Tally) -> None:
        self._cells = cells  # A cell is one level within one stratum.
        self._counts = np.zeros((len(cells.counts), cells.slots, 2), np.int32)  # n_l and a_l
        self._sums = np.zeros((len(cells.counts), strata.slots, 2))  # Σ a_l²/n_l, and its terms

    @np.errstate(divide="ignore", invalid="ignore")  # A test that cannot be made has a p of NaN.
    def test(
        self, state: TrialState, strata: Ints, treatments: Ints, counts: Floats
    ) -> tuple[Floats, Floats]:
        """Take in the new subjects, and give the p-value and the lean for the arriving one."""
        level = self._cells.update(state)[:, STRATUM]
        _add_to_sums(strata, self._cells.strata, treatments, self._counts, self._sums)
        squares, levels = self._sums[np.arange(len(state)), strata[:, -1]].T
        share = counts[:, 1] / counts.sum(axis=1)
        statistic = np.maximum(squares - share * counts[:, 1], 0.0) / (share * (1 - share))
        return chdtrc(levels - 1, statistic), (share * level.sum(axis=1) - level[:, 1]).round(9)


@kernel
def _add_to_sums(strata: Ints, cells: Ints, treatments: Ints, counts: Array, sums: Floats) -> None:
    """Add each new subject to its cell's `counts`, and bring its stratum's `sums` into line."""
    for trial in range(len(treatments)):
        for i in range(treatments.shape[1]):
            stratum, cell = strata[trial, i], cells[trial, i]
            subjects, treated = counts[trial, cell, 0], counts[trial, cell, 1]
            after = treated + treatments[trial, i]
            sums[trial, stratum, 0] += after**2 / (subjects + 1) - treated**2 / max(subjects, 1)
            sums[trial, stratum, 1] += subjects == 0
            counts[trial, cell, 0], counts[trial, cell, 1] = subjects + 1, after


@np.errstate(divide="ignore", invalid="ignore")  # A test that cannot be made has a p of NaN.
def _welch(totals: Floats, counts: Floats, arriving: Floats) -> tuple[Floats, Floats]:
    """The p-value and lean of Welch's t test, from `totals` [B, arms, (sum, sum of squares)]."""
    means = totals[..., 0] / counts
    errors2 = np.maximum(totals[..., 1] / counts - means**2, 0.0) / (counts - 1)
    shares = errors2 / errors2.sum(axis=1, keepdims=True)
    freedom = 1 / np.sum(shares**2 / (counts - 1), axis=1)
    gap = means[:, 1] - means[:, 0]
    p_value = 2 * stdtr(freedom, -np.abs(gap) / np.sqrt(errors2.sum(axis=1)))
    beyond = 1.0 * (arriving > means.max(axis=1)) - (arriving < means.min(axis=1))
    return p_value, -beyond * gap
