"""Keeps trials within their limits, and moves the queue of people in those that screen.

The ledger holds only the subjects who enrolled. So a trial that screens is, to its fit, its
analysis and its stopping rule, an ordinary trial of those subjects.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.compiled.jit import helper, kernel, unchecked
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, LEFT, Ledger


class Screened(NamedTuple):
    """All that is known of the people who have come to B trials, of the N who may."""

    covariates: Floats  # [B, N, covariates]; 0 for those who are yet to come
    people: Ints  # [B, n] who has each place. The arriving person stands in the next; later, −1.


def nobody_screened(protocol: TrialProtocol, size: int) -> Screened | None:
    """That record for `size` trials that have not begun; None if they do not screen."""
    if not protocol.screens:
        return None
    covariates = np.zeros((size, protocol.people, len(protocol.covariates)))
    return Screened(covariates, np.full((size, protocol.subjects), -1, np.int64))


class People(NamedTuple):
    """The arrays of `Draws` that go by the person: for all N who may come, or for the n places."""

    covariates: Floats
    shifts: Floats
    exposures: Floats


class Door(NamedTuple):
    """What is needed to call the next person from the `queue` to one of the `places`."""

    queue: People
    places: People
    screened: Screened
    tallies: Ints
    sizes: Ints  # [B] at which enrolment closes


@helper
def _call(door: Door, trial: int, place: int, first: int, person: int) -> None:
    """Let the people from `first` to `person` come, and stand the last of them in the place."""
    queue, places, screened = door.queue, door.places, door.screened
    screened.people[trial, place] = person
    for k in range(places.covariates.shape[2]):
        places.covariates[trial, place, k] = queue.covariates[trial, person, k]
        for i in range(first, person + 1):
            screened.covariates[trial, i, k] = queue.covariates[trial, i, k]
    for arm in range(places.shifts.shape[2]):
        places.shifts[trial, place, arm] = queue.shifts[trial, person, arm]
    if places.exposures.size:
        places.exposures[trial, place] = queue.exposures[trial, person]


@unchecked
@kernel
def screen(door: Door, options: Ints) -> None:
    """Call each running trial's next person, and put −1 in the `options` that decline."""
    tallies = door.tallies
    for trial in range(len(options)):
        place = tallies[trial, ALLOCATED]
        if place < door.sizes[trial]:
            person = door.screened.people[trial, place] + 1
            if LEFT + options[trial] == tallies.shape[1] - 1:
                tallies[trial, -1] -= 1
                options[trial] = -1
                _call(door, trial, place, person, person)
            elif place + 1 < door.sizes[trial]:
                _call(door, trial, place + 1, person, person)


@kernel
def skip(door: Door, people: Ints) -> None:
    """Decline everybody who comes before these `people` [B], in each running trial."""
    for trial in range(len(people)):
        place = door.tallies[trial, ALLOCATED]
        if place < door.sizes[trial]:
            arriving = door.screened.people[trial, place]
            door.tallies[trial, -1] -= people[trial] - arriving
            _call(door, trial, place, arriving, people[trial])


def cut_to_limits(ledger: Ledger, chances: Floats) -> tuple[Floats, Bools]:
    """Keep the `chances` [B, arms or options] of what is allowed, and make them sum to 1 again.

    If none of them is allowed, they become a fair toss among those that are. So chances that have
    no column for declining never decline anybody.

    Returns:
        The probabilities [B, options], and whether each trial's became that toss.
    """
    cut = np.zeros((len(chances), ledger.tallies.shape[1] - LEFT))
    cut[:, : chances.shape[1]] = chances
    replaced = np.zeros(len(cut), np.bool_)
    _cut(ledger.tallies, ledger.arriving, chances.shape[1], cut, replaced)
    return cut, replaced


@unchecked
@kernel
def _cut(tallies: Ints, arriving: Floats, given: int, chances: Floats, replaced: Bools) -> None:
    for trial in range(len(chances)):
        if not arriving[trial, 0]:  # The trial is over.
            continue
        total = allowed = 0.0
        for option in range(given):
            is_open = tallies[trial, LEFT + option] > 0
            chances[trial, option] *= is_open
            total += chances[trial, option]
            allowed += is_open
        replaced[trial] = total == 0.0
        for option in range(given):
            fair = (tallies[trial, LEFT + option] > 0) / allowed
            chances[trial, option] = chances[trial, option] / total if total else fair
