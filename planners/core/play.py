"""Runs a planner through a batch of trials."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from planners.core.policy import Plan, Planner, consult
from seqdesign_env.common.arrays import Bools, Floats, Ints, across_arms, slices, take
from seqdesign_env.common.streams import COIN, PLANNER, RECRUITER, Streams, WatchedStreams
from seqdesign_env.episodes.actions import toss
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.state import TrialState

_RECRUITERS_DRAWS = 16  # With which a recruiter works out what a planner that draws will do


class PlannerError(RuntimeError):
    """A planner raised an error. The message names it, the replicate and the subject."""


class TrialFailure(Exception):
    """Raised by a planner that knows which trial of the batch its cause belongs to."""

    def __init__(self, trial: int, cause: Exception) -> None:
        super().__init__(trial, cause)
        self.trial, self.cause = trial, cause


class Running(NamedTuple):
    """Some trials of the batch, all of the same size."""

    trials: Ints  # Their places in the batch
    simulator: Simulator
    guesses: Floats  # Σ of the largest arm probability over the decisions so far
    certain: Floats  # The number of those at which it was 1
    latest: Floats  # That probability at the last decision; NaN if private draws went into it
    drew: Bools  # Whether the planner has read its stream, so that `guesses` may be too high


def play(
    name: str,
    planner: Planner,
    simulator: Simulator,
    streams: Streams,
    first_replicate: int = 0,
    watch: Callable[[Running], None] = lambda progress: None,
) -> Iterator[Running]:
    """Yield trials as they end. `watch` sees the running ones at every sample size."""
    size = len(streams)
    now = Running(
        np.arange(size),
        simulator,
        np.zeros(size),
        np.zeros(size),
        np.full(size, np.nan),
        np.zeros(size, np.bool_),
    )
    coins = streams.child(COIN)
    own = streams.child(PLANNER)
    any_over = bool(simulator.ended.any())
    while True:
        watch(now)
        if any_over:
            ended = now.simulator.ended
            if ended.all():
                yield now
                return
            yield take(now, ended)
            now = take(now, ~ended)
            coins, own = coins[~ended], own[~ended]
        state = now.simulator.state
        subject = state.subject
        reads: list[bool] = []
        watched = WatchedStreams(functools.partial(own.child, subject), len(own), reads)
        plan = consult_or_blame(name, planner, state, watched, first_replicate + now.trials)
        if now.simulator.selection_bias:
            expected = plan.probabilities
            if reads:
                fresh = own.child(RECRUITER).child(subject).children(_RECRUITERS_DRAWS)
                numbers = first_replicate + now.trials
                expected = ask_again(name, planner, state, fresh, numbers).mean(axis=1)
            now.simulator.recruit(expected)
        any_over = now.simulator.step(toss(plan.probabilities, coins.uniform(start=subject)))
        largest = across_arms(np.maximum, plan.probabilities)[:, 0]
        if not plan.stated:
            largest = np.full_like(largest, np.nan)
        now = now._replace(
            guesses=now.guesses + largest, certain=now.certain + certainty(largest), latest=largest
        )
        if reads:
            now = now._replace(latest=np.full_like(largest, np.nan), drew=np.ones_like(now.drew))


def consult_or_blame(
    name: str, planner: Planner, state: TrialState, streams: Streams, replicates: Ints
) -> Plan:
    """The planner's plan, or a `PlannerError` that says where it failed."""
    try:
        return consult(planner, state, streams)
    except Exception as error:
        trial, cause = _blame(planner, state, streams, error)
        raise PlannerError(
            f"planner {name!r} failed in replicate {replicates[trial]} at subject "
            f"{state.subject + 1}: {type(cause).__name__}: {cause}"
        ) from cause


def ask_again(
    name: str, planner: Planner, state: TrialState, fresh: Streams, replicates: Ints
) -> Floats:
    """[B, K, arms] the planner's probabilities with each of B × K `fresh` streams."""
    protocol = state.protocol
    copies = np.repeat(np.arange(len(state)), len(fresh) // len(state))
    answers = [
        consult_or_blame(name, planner, state[copies[part]], fresh[part], replicates[copies[part]])
        for part in slices(len(copies), protocol.subjects * len(protocol.terms), 1 << 20)
    ]
    chances = np.concatenate([plan.probabilities for plan in answers])
    return chances.reshape(len(state), -1, len(protocol.arms))


def certainty(largest: Floats) -> Floats:
    """1 where the largest probability leaves no doubt, and otherwise 0. NaN stays NaN."""
    return np.floor(largest + 1e-9)


def per_decision(done: Running, totals: Floats) -> Floats:
    """The mean over each trial's sequential decisions."""
    decisions = done.simulator.state.subject - done.simulator.protocol.initial
    return totals / decisions if decisions else np.full(len(done.trials), np.nan)


def _blame(
    planner: Planner, state: TrialState, streams: Streams, error: Exception
) -> tuple[int, Exception]:
    """The first trial on which the planner fails by itself, or else the first of the batch."""
    if isinstance(error, TrialFailure):
        return error.trial, error.cause
    for trial in range(len(state)):
        try:
            consult(planner, state[trial : trial + 1], streams[trial : trial + 1])
        except Exception as own:
            return trial, own
    return 0, error
