"""Permuted blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planners.core.coins import Ratio, normalised, ratio_text, shares, whole_parts
from planners.core.counts import STRATUM, Cuts, Factors, Strata, Tally, arm_counts, factors_of
from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState

MAX_RANDOM_SIZE = 200


@dataclass(frozen=True)
class PermutedBlocks(Planner):
    """Each block of `size` subjects holds the arms in the target ratio, in random order.

    An arm's value is its number of places left in the block. Blocks count from subject 1, so an
    arm that the initial design overfilled gets no place until the others have caught up.

    Args:
        size: A multiple of the ratio's total. By default, twice the smallest such block. With a
            list, each block's size is drawn from it, and hidden: the probabilities are a
            recruiter's, averaged over where the block may end, which gives the same law.
        strata: The covariates that define the strata; True for all of them, False for none.
        cuts: Cut points of the continuous ones. The default is the assumed law's median.
        ratio: The target ratio of the arms.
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
        sizes, target = self._sizes(state.protocol), shares(self.ratio, state.protocol)
        if len(sizes) > 1:
            if self not in state.memory:
                factors = factors_of(state.protocol, "strata", self.strata, self.cuts)
                state.memory[self] = _HiddenEnds(state, factors, sizes, target)
            return Plan(*state.memory[self].update(state))
        places = np.rint(sizes[0] * target)
        counts = arm_counts(state, "strata", self.strata, self.cuts)[:, STRATUM]
        blocks = counts.sum(axis=1, keepdims=True) // places.sum() + 1
        left = np.maximum(blocks * places - counts, 0.0)
        return Plan(normalised(left), left)

    def _sizes(self, protocol: TrialProtocol) -> list[int]:
        if self.size is None:
            return [2 * int(whole_parts(self.ratio, protocol).sum())]
        if not isinstance(self.size, tuple):
            sizes = [checks.whole("size", self.size, 2)]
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


class _HiddenEnds:
    """For each trial and stratum, the posterior of the number of places left in its block."""

    def __init__(
        self, state: TrialState, factors: Factors, sizes: list[int], target: Floats
    ) -> None:
        self._tally = Tally(state.protocol, factors, len(state))
        self._prior = np.bincount(sizes)[1:] / len(sizes)
        self._target = target
        self._left = np.tile(self._prior, (len(state), self._tally.slots, 1))
        self._surplus = np.zeros((len(state), self._tally.slots, len(target)))

    def update(self, state: TrialState) -> tuple[Floats, Floats]:
        """[B, arms] the arriving subject's probabilities, and the places to be expected."""
        treatments = state.treatments[:, self._tally.counted :].copy()
        self._tally.update(state)
        chances, places = np.empty((2, len(state), len(self._target)))
        beliefs = self._left, self._surplus
        _filter(
            self._prior, self._target, self._tally.strata, treatments, *beliefs, chances, places
        )
        return normalised(chances), places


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


@kernel
def _filter(
    prior: Floats,
    target: Floats,
    strata: Ints,
    treatments: Ints,
    beliefs: Floats,
    surpluses: Floats,
    chances: Floats,
    places: Floats,
) -> None:
    """Bayes' rule for each new subject. `beliefs[..., k]` is the chance of k + 1 places left."""
    size = len(prior)
    joint = np.empty(size)
    for trial in range(len(strata)):
        for i in range(treatments.shape[1]):
            arm = treatments[trial, i]
            belief = beliefs[trial, strata[trial, i]]
            surplus = surpluses[trial, strata[trial, i]]
            total = 0.0
            for k in range(size):
                joint[k] = belief[k] * _places(target, surplus, k + 1, arm)[1] if belief[k] else 0.0
                total += joint[k]
            for k in range(size):  # An initial design may do what no block would, and tell nothing.
                joint[k] = joint[k] / total if total else belief[k]
            for k in range(size):
                belief[k] = joint[0] * prior[k] + (joint[k + 1] if k + 1 < size else 0.0)
            for other in range(len(target)):
                surplus[other] += (other == arm) - target[other]

        belief = beliefs[trial, strata[trial, -1]]
        surplus = surpluses[trial, strata[trial, -1]]
        for arm in range(len(target)):
            chances[trial, arm] = places[trial, arm] = 0.0
            for k in range(size):
                count, chance = _places(target, surplus, k + 1, arm)
                chances[trial, arm] += belief[k] * chance
                places[trial, arm] += belief[k] * count
