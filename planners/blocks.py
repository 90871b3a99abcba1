"""Permuted blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planners.core.coins import Ratio, normalised, ratio_text, shares, whole_parts
from planners.core.counts import STRATUM, Cuts, Strata, Tally, arm_counts, factors_of
from planners.core.memory import Memory
from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled.jit import helper, kernel, routine
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

MAX_SIZE = 10**9
MAX_RANDOM_SIZE = 200
_FEW = 8


@dataclass(frozen=True)
class PermutedBlocks(Planner):
    """Each block of `size` subjects holds the arms in the target ratio, in random order.

    An arm's value is its number of places left in the block. Blocks count from subject 1, so an
    arm that the initial design overfilled gets no place until the others have caught up.

    Args:
        size: The size of a block, which must hold the ratio exactly. The default is twice the
            smallest such size. Given a list, each block's size is drawn from it and kept hidden.
            The probabilities are then those that a recruiter could work out, by averaging over
            where the block may end. That gives each sequence the same chance as drawing the sizes.
        strata: The covariates whose combinations of levels are the strata. The rule runs separately
            in each stratum. True takes all the covariates, and False means no strata.
        cuts: The values at which to cut each continuous covariate into levels, by its name. The
            default is one cut, at the assumed law's median.
        ratio: The target ratio of the arms' sizes. The default is the scenario's `ratio`.

    Example:
        Two subjects with z = 1 are on arm 0, and a third arrives.

        >>> from planners import PermutedBlocks
        >>> policy = PermutedBlocks(size=6, strata=True).bind("paper-static")
        >>> history = policy.protocol.observe({"z": [1, 1, 1]}, [0, 0], [1, 0])
        >>> policy.decide(history).probabilities.round(2)
        array([0.25, 0.75])
    """

    command = "blocks"

    size: int | Sequence[int] | None = None
    strata: Strata = False
    cuts: Cuts = None
    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        factors_of(protocol, "strata", self.strata, self.cuts)
        self._sizes(protocol)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        sizes = self._sizes(state.protocol)
        if len(sizes) > 1:
            return Plan(*_HiddenEnds.of(state, self).update(state))
        places = np.rint(sizes[0] * shares(self.ratio, state.protocol))
        counts = arm_counts(state, "strata", self.strata, self.cuts)[:, STRATUM]
        blocks = counts.sum(axis=1, keepdims=True) // places.sum() + 1
        left = np.maximum(blocks * places - counts, 0.0)
        return Plan(normalised(left), left)

    def _sizes(self, protocol: TrialProtocol) -> list[int]:
        if self.size is None:
            return [2 * int(whole_parts(self.ratio, protocol).sum())]
        if not isinstance(self.size, tuple):
            sizes = [checks.whole("size", self.size, 2, MAX_SIZE)]
        elif not (sizes := [checks.whole("size", x, 2, MAX_RANDOM_SIZE) for x in self.size]):
            raise ValueError("size is an empty list; give the sizes to draw from, as in [2, 4, 6]")
        target = shares(self.ratio, protocol)
        for size in sizes:
            if np.abs(size * target - np.rint(size * target)).max() >= 1e-9:
                ratio = ratio_text(self.ratio, protocol)
                raise ValueError(
                    f"a block of size {size} cannot hold the ratio {ratio}; use whole numbers, and "
                    "a size that is a multiple of their sum"
                )
        return sizes


class _HiddenEnds(Memory):
    """For each trial and stratum, the posterior of the number of places left in its block.

    A posterior is as long as the largest block, and most strata of a finely cut trial stay tiny.
    So a stratum keeps just its arms until it has `_FEW` subjects, and then gets a row of its own.
    Row 0 is where the posterior of a tiny stratum is worked out when it is needed.
    """

    by_trial = ("_tally", "_strata")

    def __init__(self, state: TrialState, rule: PermutedBlocks) -> None:
        protocol, sizes = state.protocol, rule._sizes(state.protocol)
        factors = factors_of(protocol, "strata", rule.strata, rule.cuts)
        self._tally = Tally(protocol, factors, len(state))
        self._prior = np.bincount(sizes)[1:] / len(sizes)
        self._target = shares(rule.ratio, protocol)
        strata = len(state), self._tally.slots
        rows = len(state), 1 + min(self._tally.slots, protocol.subjects // _FEW)
        self._strata = _Strata(
            early_arms=np.zeros((*strata, _FEW), np.int8),
            seen=np.zeros(strata, np.int8),
            rows=np.zeros(strata, np.int64),
            rows_used=np.zeros(len(state), np.int64),
            beliefs=np.zeros((*rows, len(self._prior))),
            surpluses=np.zeros((*rows, len(self._target))),
        )

    def update(self, state: TrialState) -> tuple[Floats, Floats]:
        """[B, arms] the arriving subject's probabilities, and the places to be expected."""
        treatments = state.treatments[:, self._tally.counted :].copy()
        self._tally.update(state)
        subjects = self._tally.strata, treatments
        chances, places = _filter(self._prior, self._target, subjects, self._strata)
        return normalised(chances), places


class _Strata(NamedTuple):
    """What `_HiddenEnds` knows of the S strata of B trials."""

    early_arms: Array  # [B, S, _FEW] the arms of each stratum's first subjects
    seen: Array  # [B, S] how many of those there are
    rows: Ints  # [B, S] each stratum's row in the last two arrays, or 0 if it has none yet
    rows_used: Ints  # [B]
    beliefs: Floats  # [B, rows, largest size]; entry k is the chance that k + 1 places are left
    surpluses: Floats  # [B, rows, arms] each arm's count, less its share of the stratum


@helper
def _places(target: Floats, surplus: Floats, left: int, arm: int) -> tuple[float, float]:
    """An arm's places in a block with `left` subjects to go, and its chance of being next."""
    total = own = 0.0
    for other in range(len(target)):
        places = max(np.rint(left * target[other] - surplus[other]), 0.0)
        total += places
        if other == arm:
            own = places
    return own, own / max(total, 1.0)


@routine
def _learn(prior: Floats, target: Floats, belief: Floats, surplus: Floats, arm: int) -> None:
    """Bayes' rule for one more subject of a stratum, who got this arm."""
    size, total = len(prior), 0.0
    for k in range(size):
        if belief[k]:
            total += belief[k] * _places(target, surplus, k + 1, arm)[1]
    for k in range(size):
        if total and belief[k]:  # An initial design may do what no block would, and tell nothing.
            belief[k] = belief[k] * _places(target, surplus, k + 1, arm)[1] / total
    ended = belief[0]
    for k in range(size):
        belief[k] = ended * prior[k] + (belief[k + 1] if k + 1 < size else 0.0)
    for other in range(len(target)):
        surplus[other] += (other == arm) - target[other]


@routine
def _replay(prior: Floats, target: Floats, belief: Floats, surplus: Floats, arms: Array) -> None:
    """Work out a stratum's posterior from the start, from the `arms` of all its subjects."""
    for k in range(len(prior)):
        belief[k] = prior[k]
    for arm in range(len(target)):
        surplus[arm] = 0.0
    for i in range(len(arms)):
        _learn(prior, target, belief, surplus, int(arms[i]))


@kernel
def _filter(
    prior: Floats, target: Floats, subjects: tuple[Ints, Ints], strata: _Strata
) -> tuple[Floats, Floats]:
    """Take in the `subjects`' strata and arms. Returns the next one's chances and places."""
    (slots, treatments), (early_arms, seen, rows, rows_used, beliefs, surpluses) = subjects, strata
    chances, places = np.empty((len(slots), len(target))), np.empty((len(slots), len(target)))
    for trial in range(len(slots)):
        for i in range(treatments.shape[1]):
            slot, arm = slots[trial, i], treatments[trial, i]
            row = rows[trial, slot]
            if row:
                _learn(prior, target, beliefs[trial, row], surpluses[trial, row], arm)
                continue
            early_arms[trial, slot, seen[trial, slot]] = arm
            seen[trial, slot] += 1
            if seen[trial, slot] == _FEW:
                rows_used[trial] += 1
                new = rows[trial, slot] = rows_used[trial]
                arms = early_arms[trial, slot]
                _replay(prior, target, beliefs[trial, new], surpluses[trial, new], arms)

        slot = slots[trial, -1]
        belief, surplus = beliefs[trial, rows[trial, slot]], surpluses[trial, rows[trial, slot]]
        if not rows[trial, slot]:
            _replay(prior, target, belief, surplus, early_arms[trial, slot, : seen[trial, slot]])
        for arm in range(len(target)):
            chances[trial, arm] = places[trial, arm] = 0.0
            for k in range(len(prior)):
                if belief[k]:
                    count, chance = _places(target, surplus, k + 1, arm)
                    chances[trial, arm] += belief[k] * chance
                    places[trial, arm] += belief[k] * count
    return chances, places
