"""Permuted blocks."""

from dataclasses import dataclass

import numpy as np

from planners.core.coins import Ratio, normalised, shares
from planners.core.counts import STRATUM, Cuts, Strata, arm_counts, factors_of
from planners.core.policy import Plan, Planner
from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.state import TrialState


@dataclass(frozen=True)
class PermutedBlocks(Planner):
    """Each block of `size` subjects holds the arms in the target ratio, in random order.

    An arm's value is its number of places left in the block. Blocks count from subject 1, so an
    arm that the initial design overfilled gets no place until the others have caught up.

    Args:
        size: A multiple of the ratio's total. By default, twice the smallest such block.
        strata: The covariates that define the strata; True for all of them, False for none.
        cuts: Cut points of the continuous ones. The default is the assumed law's median.
        ratio: The target ratio of the arms.
    """

    command = "blocks"

    size: int | None = None
    strata: Strata = False
    cuts: Cuts = None
    ratio: Ratio = None

    def check(self, protocol: TrialProtocol) -> None:
        factors_of(protocol, "strata", self.strata, self.cuts)
        self._places(protocol)

    def plan(self, state: TrialState, streams: Streams) -> Plan:
        places = self._places(state.protocol)
        counts = arm_counts(state, "strata", self.strata, self.cuts)[:, STRATUM]
        blocks = counts.sum(axis=1, keepdims=True) // places.sum() + 1
        left = np.maximum(blocks * places - counts, 0.0)
        return Plan(normalised(left), left)

    def _places(self, protocol: TrialProtocol) -> Floats:
        """Each arm's places in one block."""
        target = shares(self.ratio, protocol)
        sizes = np.arange(1, 201) if self.size is None else [checks.whole("size", self.size, 2)]
        places = np.outer(sizes, target)
        whole = np.all(np.abs(places - np.rint(places)) < 1e-9, axis=1)
        if not whole.any():
            ratio = ":".join(f"{part:g}" for part in self.ratio or [1] * len(target))
            raise ValueError(
                f"a block of size {self.size or 'up to 200'} cannot hold the ratio {ratio}; use "
                "whole numbers, and a size that is a multiple of their sum"
            )
        block: Floats = np.rint(places[whole.argmax()]) * (2 if self.size is None else 1)
        return block
