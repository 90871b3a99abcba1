"""The times of the subjects who are still being followed, in a trial that has a calendar.

Those times all grow at every step, and to write them each time would make a trial's cost grow with
the square of its size. So the ledger notes when they began, and a reader has them written.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.scenario.protocol import TrialProtocol


class Following(NamedTuple):
    """Who is being followed in B trials. Without a calendar, both arrays are [B, 0]."""

    since: Floats = np.empty((0, 0))  # [B, n] the entry of each such subject; NaN for any other
    until: Floats = np.empty((0, 0))  # [B, 1] the present time

    def write_times(self, responses: Floats) -> None:
        """Bring their times in `responses` [B, n, 2] up to the present."""
        if self.since.size:
            _write_times(self, responses)


def new_following(protocol: TrialProtocol, size: int) -> Following:
    """That of `size` trials in which nobody is being followed."""
    if protocol.calendar is None:
        return Following(np.empty((size, 0)), np.empty((size, 0)))
    return Following(np.full((size, protocol.subjects), np.nan), np.zeros((size, 1)))


@kernel
def _write_times(following: Following, responses: Floats) -> None:
    for trial in range(len(responses)):
        for i in range(responses.shape[1]):
            entry = following.since[trial, i]
            if not math.isnan(entry):
                responses[trial, i, 0] = max(following.until[trial, 0] - entry, 0.0)
