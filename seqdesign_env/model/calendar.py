"""The calendar of a survival trial: when its subjects enter, and when it closes."""

import math
from dataclasses import dataclass

import numpy as np

from seqdesign_env.common.arrays import Floats

_ASSUMED_LENGTH = 1.5  # Of a trial that closes by its events, in multiples of its accrual time


@dataclass(frozen=True, eq=False)
class Calendar:
    """The plan of a trial that runs in calendar time. It holds nothing of the truth.

    Attributes:
        accrual: The time over which the subjects enter.
        entries: [n] the time at which each subject enters.
        events: The number of events at which the trial closes, or None.
        closes: The time at which it closes if it has not done so before; it may be infinite.
        dropout_rate: The constant hazard with which subjects are lost to follow-up.
        expected_size: The mean number of subjects who enrol, if nothing stops the trial.
    """

    accrual: float
    entries: Floats
    events: int | None
    closes: float
    dropout_rate: float
    expected_size: float

    def assumed_follow_up(self) -> Floats:
        """[n] how long planners expect each subject to be followed.

        The time at which the events will be reached depends on the truth, so it is a fixed guess.
        """
        close = min(self.closes, _ASSUMED_LENGTH * self.accrual if self.events else math.inf)
        return np.maximum(close - self.entries, 1e-6 * close)
