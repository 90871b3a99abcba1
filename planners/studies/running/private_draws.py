"""The guess rate of a planner that draws random numbers of its own, which no recruiter sees.

With p_t the probability of arm t, the recruiter's chance is max_t E p_t, where the mean is over the
planner's draws. It is estimated by asking the planner again with K fresh streams. The largest mean
of the K answers is too high. Choosing the arm on three quarters of them and scoring it on the rest
is too low. A blend of the two is off by at most 0.14/√K with two arms.

A planner without memory is asked again at a few of each trial's decisions. One that keeps something
in `state.memory` is asked again at every decision at which it draws, from a copy of the memory that
it had then. So the recruiter is taken to know that memory. The rate is right if the history gives
the memory away, as it does for blocks of a fixed size, and is otherwise too high. A planner
that does not repeat itself has some memory that was not copied, so its draws get no credit.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from planners.core.play import (
    Running,
    ask_again,
    certainty,
    consult_or_blame,
    copy_of,
    given_enrolled,
)
from planners.core.policy import Planner, is_built_in
from planners.studies.running.batch import Batch
from planners.studies.running.measures import Columns
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import PLANNER, REDRAWS, WatchedStreams
from seqdesign_env.trial.state import TrialState

_OPTIMISM = 0.3  # The weight in the blend that makes the largest bias least
_WITH_MEMORY = 64  # K, for a planner with memory
_GOLDEN = (5**0.5 - 1) / 2  # Steps of this spread the replicates' checks evenly over the trial.


class Checks(NamedTuple):
    """One entry for each decision that was checked."""

    trials: Ints
    subjects: Ints
    chances: Floats  # The recruiter's chance of calling the arm
    excess: Floats  # What the largest probability overstates that by; 0 if the draws do nothing
    doubts: Floats  # How much likelier it seemed that the arm was certain than it was

    def by_trial(self, values: Floats) -> Floats:
        """[B] the mean of one of those fields over each trial's checks."""
        return np.divide(np.bincount(self.trials, values), np.bincount(self.trials))


def check_decisions(name: str, planner: Planner, batch: Batch, played: Columns) -> Checks:
    """Go through trials that a planner has played, to find how well its arms could be guessed.

    Args:
        name: The planner's name, for error messages.
        planner: The rule.
        batch: The trials.
        played: What the planner did in them, as `Simulator.decisions` gives it.
    """
    arms = played["arms"]
    # No built-in planner both draws and keeps a memory.
    if not is_built_in(planner) and _keeps_memory(name, planner, batch):
        return _check_every_decision(name, planner, batch, played)
    simulator = batch.start()
    initial = simulator.protocol.initial
    decisions = np.count_nonzero(arms >= 0, axis=1) - initial
    # Checks add about a quarter to a built-in planner's time, and double that of any other.
    budget = decisions // 5 if planner.command else decisions
    redraws = np.clip(budget // 4 * 4, *((16, 64) if planner.command else (96, 256)))
    counts = np.maximum(budget // redraws, 1)
    replicates = batch.first + np.arange(len(arms))
    trials = np.repeat(np.arange(len(arms)), counts)
    places = np.concatenate([np.arange(count) for count in counts])
    places = (places + (0.5 + _GOLDEN * replicates[trials]) % 1) / counts[trials]
    subjects = initial + (places * decisions[trials]).astype(np.int64)

    chances, excess, doubts = np.empty((3, len(trials)))
    own = batch.streams.child(REDRAWS)
    for subject in itertools.islice(simulator.repeat(**played), subjects.max() + 1 - initial):
        due = np.flatnonzero(subjects == subject)
        for count in np.unique(redraws[trials[due]]).tolist():
            group = due[redraws[trials[due]] == count]
            chosen = trials[group]
            state = simulator.state[chosen]
            fresh = own[chosen].child(subject).children(count)
            answers = ask_again(name, planner, state, fresh, replicates[chosen])
            chances[group], excess[group], doubts[group] = _judge(answers, state)
    return Checks(trials, subjects, chances, excess, doubts)


def _keeps_memory(name: str, planner: Planner, batch: Batch) -> bool:
    """Whether the planner puts anything in `state.memory` as it plays these trials."""
    kept = set[bool]()
    batch.play(name, planner, lambda now: kept.add(bool(now.simulator.state.memory)), lambda _: {})
    return True in kept


def _check_every_decision(name: str, planner: Planner, batch: Batch, played: Columns) -> Checks:
    """Play the trials again, so that the planner has its real memory at every decision."""
    found, repeated = [], []

    def watch(now: Running) -> None:
        running, state = ~now.simulator.ended, now.simulator.state
        trials = now.trials[running]
        if not len(trials):
            return
        state = state if running.all() else state[running]
        person, numbers, streams = (
            state.arrivals.item(0),
            batch.first + trials,
            batch.streams[trials],
        )
        subjects, enrolled = now.simulator.allocated[running], np.ones(len(trials), np.bool_)
        if played["people"].size:
            enrolled = played["people"][trials, subjects] == person
        judged = np.full(len(trials), np.nan), np.zeros(len(trials)), np.zeros(len(trials))
        reads: list[bool] = []

        def ask() -> Floats:
            own = functools.partial(streams.child(PLANNER).child, person)
            again = dataclasses.replace(state, memory=copy_of(state.memory) or {})
            watched = WatchedStreams(own, len(trials), reads)
            return consult_or_blame(name, planner, again, watched, numbers).probabilities

        # If the memory cannot be copied, the draws get no credit.
        before = None if copy_of(state.memory) is None else ask()
        if before is not None and reads:
            fresh = streams.child(REDRAWS).child(person).children(_WITH_MEMORY)
            judged = _judge(ask_again(name, planner, state, fresh, numbers, state.memory), state)
            repeated.append(np.allclose(before, ask()))
        found.append([column[enrolled] for column in (trials, subjects, *judged)])

    again = batch.play(name, planner, watch, lambda done: done.simulator.decisions())
    checks = Checks(*map(np.concatenate, zip(*found, strict=True)))
    if all(repeated) and np.array_equal(again["arms"], played["arms"]):
        return checks
    nothing = np.zeros(len(checks.trials))
    return checks._replace(chances=nothing + np.nan, excess=nothing, doubts=nothing)


def _judge(answers: Floats, state: TrialState) -> tuple[Floats, Floats, Floats]:
    """The last three fields of `Checks`, from the probabilities [B, K, options] that it gave."""
    if state.protocol.screens:
        answers = _if_enrolled(answers)
    seemed = certainty(answers.max(axis=2)).mean(axis=1)
    return *_recruiters_chance(answers), seemed - certainty(answers.mean(axis=1).max(axis=1))


def _if_enrolled(answers: Floats) -> Floats:
    """[B, K, arms] answers that are drawn evenly from those that enrol the person.

    Each is taken in proportion to its chance of that. If none has any, they are all a fair coin.
    """
    count, arms = answers.shape[1], answers.shape[2] - 1
    totals = np.cumsum(answers[..., :-1].sum(axis=2), axis=1)
    levels = (np.arange(count) + 0.5) / count * totals[:, -1:]
    drawn = np.count_nonzero(totals[:, None, :] < levels[..., None], axis=2)
    chosen = given_enrolled(np.take_along_axis(answers, drawn[..., None], axis=1))
    return np.where(totals[:, -1:, None] > 0, chosen, 1 / arms)


def _recruiters_chance(answers: Floats) -> tuple[Floats, Floats]:
    """Estimate how often a recruiter would call the arm, without seeing the planner's draws.

    `answers` [B, K, arms] are the planner's probabilities from each of K independent sets of draws.
    Returns the recruiter's chance [B], and how much higher that would be if the draws were seen.
    """
    count = answers.shape[1]
    held = count // 4
    running = np.cumsum(np.concatenate([answers, answers[:, :held]], axis=1), axis=1)
    windows = running[:, held:] - running[:, :-held]
    totals = running[:, count - 1]
    leaders = (totals[:, None] - windows).round(9).argmax(axis=2)
    scored = np.take_along_axis(windows, leaders[..., None], axis=2)[..., 0].mean(axis=1) / held
    blend = _OPTIMISM * totals.max(axis=1) / count + (1 - _OPTIMISM) * scored
    seen = answers.max(axis=2).mean(axis=1)
    excess = np.where(np.ptp(answers, axis=1).any(axis=1), seen - blend, 0.0)
    return seen - excess, excess
