"""Moves survival trials through calendar time, so that nobody sees beyond the present.

The simulator knows each subject's final time. The ledger holds only that time censored at the
trial's clock: a subject who entered at e has, at time s, been followed for s − e at most. The clock
halts at each entry, at each interim look, and at the close.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.draws import Draws
from seqdesign_env.trial.following import Following
from seqdesign_env.trial.ledger import ALLOCATED, FAILURES, RESOLVED
from seqdesign_env.trial.state import TrialState
from seqdesign_env.trial.stopping import EXHAUSTED, NONE, verdicts

SEEN, QUEUED, EVENTS = range(3)
"""The columns of `Clocks.counts`: the subjects who have joined the queue, those who are still in
it, and those who left it by an event."""


class Clocks(NamedTuple):
    """The calendar time of B trials. Without a calendar, every array is [B, 0]."""

    entries: Floats  # [B, n] when each subject enters
    now: Floats  # [B, 1]
    queue: Ints = np.empty((0, 0), np.int64)  # [B, n] a heap of subjects, by their follow-up's end
    counts: Ints = np.empty((0, 0), np.int64)  # [B, 3]


def new_clocks(protocol: TrialProtocol, draws: Draws) -> Clocks:
    """Clocks at time 0. A real trial's subjects enter at their own times, if `draws` has those."""
    size = len(draws.noise)
    if protocol.calendar is None:
        none = np.empty((size, 0))
        return Clocks(none, none, none.astype(np.int64), none.astype(np.int64))
    entries = np.tile(protocol.calendar.entries, (size, 1))
    if draws.gaps.size:
        entries[:] = np.cumsum(draws.gaps, axis=1)[:, protocol.schedule.known[:-1] - 1]
    queue, counts = np.zeros(entries.shape, np.int64), np.zeros((size, 3), np.int64)
    return Clocks(entries, np.zeros((size, 1)), queue, counts)


def followed_until(protocol: TrialProtocol, draws: Draws, now: Floats) -> Draws:
    """The draws, with each subject's exposure cut to the follow-up that it has had by `now` [B]."""
    assert protocol.calendar is not None
    elapsed = np.maximum(now[:, None] - protocol.calendar.entries, 0.0)
    limits = np.minimum(draws.exposures, protocol.family.kernel.table)
    return draws._replace(exposures=np.minimum(elapsed, limits))


def pass_time(
    state: TrialState,
    clocks: Clocks,
    outcomes: Floats,
    running: Bools,
    sizes: Ints,
    looks: Ints,
    stop: Ints,
    finished: bool,
) -> Bools:
    """Run each clock on to the next subject's entry, or to the trial's close if that comes first.

    Args:
        state: The trials. Their ledger gets the times as they then stand.
        clocks: Their clocks, which are moved.
        outcomes: [B, n, 2] the final time and event flag of each subject who has an arm.
        running: [B] the trials that have not closed.
        sizes: [B] the number of subjects after which nobody else enters.
        looks: [B, looks] gets the number of events at each look that is taken.
        stop: [B] gets the reason for any early close.
        finished: Whether the outcomes are those of a real trial, already censored at its close.

    Returns:
        [B] the trials that close now.
    """
    protocol, ledger = state.protocol, state.ledger
    calendar, tallies = protocol.calendar, ledger.tallies
    assert calendar is not None
    never = protocol.subjects + 1
    closes, last = (np.inf, never) if finished else (calendar.closes, calendar.events or never)
    milestones = np.append(protocol.stopping.looks if protocol.stopping else [], last).astype(int)
    allocated = tallies[:, ALLOCATED]
    entries = clocks.entries[np.arange(len(state)), np.minimum(allocated, protocol.subjects - 1)]
    horizons = np.minimum(np.where(allocated < sizes, entries, np.inf), closes)

    def move(trials: Ints, times: Floats) -> Ints:
        """Set these trials' clocks, and return their numbers of events."""
        _move(trials, times, tallies, clocks, outcomes, ledger.following, ledger.responses)
        events: Ints = clocks.counts[trials, EVENTS]
        without = tallies[trials, RESOLVED] - events
        tallies[trials, FAILURES] = events if protocol.family.good_sign < 0 else without
        return events

    def ends(trials: Ints) -> tuple[Floats, Bools]:
        """When each subject's follow-up ends, and whether that is by an event."""
        entered = np.arange(protocol.subjects) < allocated[trials, None]
        times = np.where(entered, clocks.entries[trials] + outcomes[trials, :, 0], -np.inf)
        return times, entered & (outcomes[trials, :, 1] > 0)

    closing = np.zeros(len(state), np.bool_)
    trials = np.flatnonzero(running)
    while len(trials):
        taken = np.count_nonzero(looks[trials] >= 0, axis=1)
        reached = move(trials, horizons[trials]) >= milestones[taken]

        others = trials[~reached]
        closing[others] = horizons[others] >= closes
        if len(spent := others[np.isinf(horizons[others])]):  # Nobody is left to follow.
            clocks.now[spent, 0] = ends(spent)[0].max(axis=1)
            stop[spent] = NONE if finished else EXHAUSTED

        trials, taken = trials[reached], taken[reached]
        if not len(trials):
            break
        times, by_event = ends(trials)
        in_order = np.sort(np.where(by_event, times, np.inf), axis=1)
        events = move(trials, in_order[np.arange(len(trials)), milestones[taken] - 1])
        at_look = taken < looks.shape[1]
        closing[trials[~at_look]] = True
        # Tied events can reach two looks at once, and a real trial's last look is its final one.
        final = outcomes[trials, :, 1].sum(axis=1) if finished else last
        informed = at_look & (events > looks[trials].max(axis=1, initial=0)) & (events < final)
        looks[trials[at_look], taken[at_look]] = np.where(informed, events, 0)[at_look]
        if len(looking := trials[informed]):
            stop[looking] = verdicts(state[looking], looks[looking])
            closing[looking] = stop[looking] != NONE
        trials = trials[~closing[trials]]
    return closing


@kernel
def _move(
    trials: Ints,
    times: Floats,
    tallies: Ints,
    clocks: Clocks,
    outcomes: Floats,
    following: Following,
    known: Floats,
) -> None:
    """Set the clocks, and write to `known` the outcome of each subject whose follow-up has ended.

    A clock that goes back, to the event that brings a look or the close, starts its queue again.
    """
    for k, trial in enumerate(trials):
        now, queue, counts = times[k], clocks.queue[trial], clocks.counts[trial]
        entries, own = clocks.entries[trial], outcomes[trial]
        if now < clocks.now[trial, 0]:
            counts[SEEN] = counts[QUEUED] = counts[EVENTS] = 0
        clocks.now[trial, 0] = following.until[trial, 0] = now
        for i in range(counts[SEEN], tallies[trial, RESOLVED]):
            following.since[trial, i], known[trial, i, 1] = entries[i], 0.0
            _rise(queue, counts[QUEUED], i, entries, own)
            counts[SEEN] += 1
            counts[QUEUED] += 1
        while counts[QUEUED] and _end(queue[0], entries, own) <= now:
            i = queue[0]
            following.since[trial, i] = np.nan
            known[trial, i, 0], known[trial, i, 1] = own[i, 0], own[i, 1]
            counts[EVENTS] += own[i, 1] > 0
            counts[QUEUED] -= 1
            _drop_first(queue, counts[QUEUED], entries, own)


@helper
def _end(subject: int, entries: Floats, outcomes: Floats) -> float:
    end: float = entries[subject] + outcomes[subject, 0]
    return end


@helper
def _rise(queue: Ints, gap: int, subject: int, entries: Floats, outcomes: Floats) -> None:
    """Put a subject into the heap, at the free place `gap` or as far above it as it belongs."""
    end = _end(subject, entries, outcomes)
    while gap and _end(queue[(gap - 1) // 2], entries, outcomes) > end:
        queue[gap], gap = queue[(gap - 1) // 2], (gap - 1) // 2
    queue[gap] = subject


@helper
def _drop_first(queue: Ints, left: int, entries: Floats, outcomes: Floats) -> None:
    """Take the first subject out of the heap, in which `left` then remain."""
    gap = 0
    while 2 * gap + 2 <= left:  # The free place sinks to the bottom, by the earlier of two ends.
        one, other = 2 * gap + 1, min(2 * gap + 2, left - 1)
        earlier = _end(queue[one], entries, outcomes) <= _end(queue[other], entries, outcomes)
        child = one if earlier else other
        queue[gap], gap = queue[child], child
    _rise(queue, gap, queue[left], entries, outcomes)
