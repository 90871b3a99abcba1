"""When a trial may end, as far as a planner can know."""

import functools

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.scenario.protocol import TrialProtocol

STOP_CHANCE = 0.3
"""The chance to plan for, unless told otherwise, that an interim look ends the trial."""


@functools.lru_cache(maxsize=32)
def endings(protocol: TrialProtocol, stop_chance: float) -> Floats:
    """[n + 1] h_k: the chance that the trial ends at k subjects, given that it got there.

    Enrolment closes at any size that the `shortfall` allows with equal chance, and each interim
    look stops the trial with `stop_chance`. Nobody enters after a calendar's closing date. When a
    number of events will be reached is not known, so looks and closes by events are left out.
    """
    n, least = protocol.subjects, protocol.schedule.least
    chances = np.zeros(n + 1)
    chances[least:] = 1 / np.arange(n - least + 1, 0, -1)
    if protocol.stopping is not None:
        looks = protocol.stopping.sizes(protocol.schedule)
        chances[looks] += (1 - chances[looks]) * stop_chance
    if protocol.calendar:
        chances[np.searchsorted(protocol.calendar.entries, protocol.calendar.closes) :] = 1.0
    return chances


def expected_size(chances: Floats, subjects: int) -> float:
    """The expected final size of a trial that has this many subjects. `chances` are `endings`."""
    return subjects + float(np.cumprod(1 - chances[subjects:]).sum())
