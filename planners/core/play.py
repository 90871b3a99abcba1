"""Runs a planner through a batch of trials."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from planners.core.policy import Plan, Planner, consult, toss
from seqdesign_env.common.arrays import Bools, Floats, Ints, across_arms, take
from seqdesign_env.common.streams import COIN, PLANNER, Streams, WatchedStreams
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.state import TrialState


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
        np.arange(size), simulator, np.zeros(size), np.full(size, np.nan), np.zeros(size, np.bool_)
    )
    coins = streams.child(COIN)
    own = streams.child(PLANNER)
    while True:
        watch(now)
        ended = now.simulator.ended
        if ended.all():
            yield now
            return
        if ended.any():
            yield take(now, ended)
            now = take(now, ~ended)
            coins, own = coins[~ended], own[~ended]
        state = now.simulator.state
        subject = state.subject
        reads: list[bool] = []
        watched = WatchedStreams(functools.partial(own.child, subject), len(own), reads)
        plan = consult_or_blame(name, planner, state, watched, first_replicate + now.trials)
        now.simulator.step(toss(plan.probabilities, coins.uniform(start=subject)))
        largest = across_arms(np.maximum, plan.probabilities)[:, 0]
        if not plan.stated:
            largest = np.full_like(largest, np.nan)
        now = now._replace(guesses=now.guesses + largest, latest=largest)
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


def guess_rates(done: Running) -> Floats:
    """The mean largest probability over each trial's decisions, given the planner's draws."""
    decisions = done.simulator.state.subject - done.simulator.protocol.initial
    return done.guesses / decisions if decisions else np.full(len(done.trials), np.nan)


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
