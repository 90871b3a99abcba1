"""Keeps trials within their limits, and moves the queue of people in those that screen.

The ledger holds only the subjects who enrolled. So a trial that screens is, to its fit, its
analysis and its stopping rule, an ordinary trial of those subjects.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.compiled.jit import helper, kernel, unchecked
from seqdesign_env.trial.ledger import ALLOCATED, LEFT, Ledger


class Queue(NamedTuple):
    """The N people who may come to each of B trials. The first three arrays are as in `Draws`."""

    covariates: Floats  # [B, N, covariates]
    shifts: Floats  # [B, N, arms] or [B, 0, 0]
    exposures: Floats  # [B, N] or [B, 0]
    people: Ints  # [B, n] who has each place, up to the arriving person, who stands in the next


Places = tuple[Floats, Floats, Floats]
"""The same three arrays for the n places of the trials, which the queue writes to."""


def screen(queue: Queue, places: Places, tallies: Ints, sizes: Ints, options: Ints) -> Ints:
    """Call each running trial's next person. Returns the arms, with −1 for one who is declined."""
    arms = np.empty(len(sizes), np.int64)
    _screen(queue, places, tallies, sizes, np.require(options, requirements="W"), arms)
    return arms


@helper
def _call(queue: Queue, places: Places, trial: int, place: int, person: int) -> None:
    covariates, shifts, exposures = places
    queue.people[trial, place] = person
    for k in range(covariates.shape[2]):
        covariates[trial, place, k] = queue.covariates[trial, person, k]
    for arm in range(shifts.shape[2]):
        shifts[trial, place, arm] = queue.shifts[trial, person, arm]
    if exposures.size:
        exposures[trial, place] = queue.exposures[trial, person]


@unchecked
@kernel
def _screen(
    queue: Queue, places: Places, tallies: Ints, sizes: Ints, options: Ints, arms: Ints
) -> None:
    decline = tallies.shape[1] - LEFT - 1
    for trial in range(len(sizes)):
        place, arms[trial] = tallies[trial, ALLOCATED], options[trial]
        if place == sizes[trial]:
            continue
        person = queue.people[trial, place] + 1
        if options[trial] == decline:
            tallies[trial, -1] -= 1
            arms[trial] = -1
            _call(queue, places, trial, place, person)
        elif place + 1 < sizes[trial]:
            _call(queue, places, trial, place + 1, person)


@kernel
def skip(queue: Queue, places: Places, tallies: Ints, sizes: Ints, people: Ints) -> None:
    """Decline everybody who comes before these `people` [B], in each running trial."""
    for trial in range(len(sizes)):
        place = tallies[trial, ALLOCATED]
        if place < sizes[trial]:
            tallies[trial, -1] -= people[trial] - queue.people[trial, place]
            _call(queue, places, trial, place, people[trial])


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
