"""What a simulator must know of a trial's past, read off its history alone."""

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.scenario.history import OBSERVED
from seqdesign_env.trial.ledger import ALLOCATED, RESOLVED
from seqdesign_env.trial.state import TrialState


def present_time(state: TrialState) -> Floats:
    """[B] the time on each trial's clock, as its history shows it."""
    calendar, ledger = state.protocol.calendar, state.ledger
    assert calendar is not None
    allocated = ledger.tallies[:, ALLOCATED]
    ends = np.where(ledger.treatments >= 0, calendar.entries + state.recorded()[..., 0], 0.0)
    running = ledger.arriving[:, 0] > 0
    return np.where(running, calendar.entries.take(allocated, mode="clip"), ends.max(axis=1))


def looks_taken(state: TrialState) -> Ints:
    """[B, looks] the responses or events seen at each interim look, or −1 until it is due.

    Under random arrivals, a look is taken to have come as soon as it had its responses.
    """
    protocol, ledger = state.protocol, state.ledger
    planned = protocol.stopping.looks if protocol.stopping else np.empty(0, np.int64)
    if protocol.calendar:
        return np.where(state.events()[:, None] >= planned, planned, -1)
    if not protocol.schedule.arrival_rate:
        planned = protocol.schedule.due[np.searchsorted(protocol.schedule.due, planned)]
    seen = np.cumsum(ledger.status == OBSERVED, axis=1)[:, planned - 1]
    seen *= np.diff(seen, axis=1, prepend=0) > 0  # A look with nothing new is skipped.
    return np.where(ledger.tallies[:, RESOLVED, None] >= planned, seen, -1)
