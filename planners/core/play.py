"""Runs a planner through a batch of trials."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from planners.core.coins import even_shares, ratio_of, shares
from planners.core.policy import Plan, Planner, consult, is_built_in
from planners.core.stopwatch import Stopwatch
from seqdesign_env.common.arrays import Bools, Floats, Ints, across_arms, put, slices, take
from seqdesign_env.common.streams import COIN, PLANNER, RECRUITER, Streams, WatchedStreams
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.state import TrialState
from seqdesign_env.trial.tossing import toss

_RECRUITERS_DRAWS = 16
"""How many times a biased recruiter asks a planner that draws, to work out its probabilities."""


class PlannerError(RuntimeError):
    """A planner raised an error in a study. The message names it, the replicate and the subject.

    Example:
        >>> from planners import PlannerError, compare
        >>> try:
        ...     compare("paper-static", {"broken": lambda obs: 1 / 0}, replicates=1)
        ... except PlannerError as error:
        ...     print(error)
        planner 'broken' failed in replicate 0 at subject 11: ZeroDivisionError: division by zero
    """


class TrialFailure(Exception):
    """An error `cause`, raised by a planner that knows in which `trial` of the batch it arose."""

    def __init__(self, trial: int, cause: Exception) -> None:
        super().__init__(trial, cause)
        self.trial, self.cause = trial, cause


class Running(NamedTuple):
    """Trials of the batch that have all seen as many people, with their guesses so far."""

    trials: Ints  # Their places in the batch, in any order
    simulator: Simulator
    guesses: Floats  # Σ of the largest arm probability over the decisions so far
    certain: Floats  # The number of decisions at which that probability was 1
    latest: Floats  # That probability at the last decision; NaN if private draws went into it
    drew: Bools  # Whether the planner has read its stream, so that `guesses` may be too high
    entered: Bools  # Whether the last person got an arm, and was not declined


def play(
    name: str,
    planner: Planner,
    simulator: Simulator,
    streams: Streams,
    first_replicate: int = 0,
    watch: Callable[[Running], None] = lambda now: None,
    stopwatch: Stopwatch | None = None,
    amend: Callable[[TrialState, Floats], Floats] = lambda state, chances: chances,
) -> Iterator[Running]:
    """Step a simulator by a planner's coins, and yield each group of trials as it ends.

    Args:
        name: The planner's name, for error messages.
        planner: The rule.
        simulator: A batch of trials. It is changed.
        streams: Each trial's random stream, which tosses the coins and feeds the planner's draws.
        first_replicate: The number of the batch's first trial, for error messages.
        watch: It is called before every decision, and after the last, with the trials that were
            still running at the step before.
        stopwatch: It times the planner's decisions, with the fits that they ask for.
        amend: It gives the chances that are tossed, from the trials and the planner's own chances.
    """
    size = len(streams)
    guesses, certain, latest = np.zeros(size), np.zeros(size), np.full(size, np.nan)
    drew = np.zeros(size, np.bool_)
    now = Running(np.arange(size), simulator, guesses, certain, latest, drew, ~drew)
    coins, own, protocol = streams.child(COIN), streams.child(PLANNER), simulator.protocol
    usual = None  # The shares that the rule aims at, from which a recruiter can learn nothing
    if simulator.selection_bias:
        ratio = ratio_of(planner, protocol)
        usual = shares(ratio, protocol) if ratio else even_shares(protocol)
    any_over = bool(simulator.ended.any())
    if stopwatch and is_built_in(planner) and not simulator.ended.all():
        # One untimed decision makes any tables that the planner keeps for all later trials.
        one = np.flatnonzero(~simulator.ended)[:1]
        consult_or_blame(name, planner, simulator.state[one], own[one], first_replicate + one)
    stopwatch = stopwatch or Stopwatch()
    while True:
        watch(now)
        if any_over:
            ended = now.simulator.ended
            if ended.all():
                yield from _by_size(now)
                return
            yield from _by_size(take(now, ended))
            # The first simulator shares its draws with the caller, and a user's memory may count on
            # the trials' order. Only otherwise can they be rearranged in place.
            in_place = now.simulator is not simulator and is_built_in(planner)
            now = _close_gaps(now, ended) if in_place else take(now, ~ended)
            coins, own = streams[now.trials].child(COIN), streams[now.trials].child(PLANNER)
        state = now.simulator.state
        subject = state.arrivals.item(0) if protocol.screens else state.subject
        reads: list[bool] = []
        watched = WatchedStreams(functools.partial(own.child, subject), len(own), reads)
        memory = None
        if usual is not None and (now.drew.any() or not state.memory):
            memory = copy_of(state.memory)  # As it is before this decision
        numbers = first_replicate + now.trials
        plan = stopwatch.time(consult_or_blame, name, planner, state, watched, numbers)
        if usual is not None:
            expected = plan.probabilities
            if reads and memory is not None:
                fresh = own.child(RECRUITER).child(subject).children(_RECRUITERS_DRAWS)
                expected = ask_again(name, planner, state, fresh, numbers, memory).mean(axis=1)
            now.simulator.recruit(expected, usual)
        options = toss(amend(state, plan.probabilities), coins.uniform(start=subject))
        any_over = now.simulator.step(options)
        chances = plan.probabilities
        if protocol.screens:  # A guess is of the arm, given that the person is enrolled.
            now = now._replace(entered=options < len(protocol.arms))
            chances = given_enrolled(chances) * now.entered[:, None]
        largest = across_arms(np.maximum, chances)[:, 0]
        if not plan.stated:
            largest = np.full_like(largest, np.nan)
        now = now._replace(
            guesses=now.guesses + largest, certain=now.certain + certainty(largest), latest=largest
        )
        if reads:
            now = now._replace(latest=np.full_like(largest, np.nan), drew=np.ones_like(now.drew))


def given_enrolled(chances: Floats) -> Floats:
    """[..., arms] from `chances` [..., options] that end with declining; 0 if that is sure."""
    of_arms = chances[..., :-1]
    given: Floats = of_arms / np.maximum(of_arms.sum(axis=-1, keepdims=True), 1e-300)
    return given


def _by_size(done: Running) -> Iterator[Running]:
    """Finished trials, in groups of equal size. Only screening lets sizes differ at one step."""
    sizes = done.simulator.allocated
    if sizes.min() == sizes.max():
        yield done
    else:
        yield from (take(done, sizes == size) for size in np.unique(sizes))


def _close_gaps(now: Running, ended: Bools) -> Running:
    """The trials that go on, with the last of them moved into the places of those that `ended`.

    Under a shortfall some trials end at every step, and to copy all the others would be slow.
    """
    count = np.count_nonzero(~ended)
    order, gaps = np.arange(count), np.flatnonzero(ended[:count])
    order[gaps] = count + np.flatnonzero(~ended[count:])
    memory = now.simulator.state.memory
    kept = {key: x.for_trials(order) for key, x in memory.items() if hasattr(x, "for_trials")}
    memory.clear()
    put(now, gaps, take(now, order[gaps]))
    now = take(now, slice(count))
    now.simulator.state.memory.update(kept)
    return now


def copy_of(memory: dict[Any, Any]) -> dict[Any, Any] | None:
    """A planner's memory, copied so that it can be asked again; None if it cannot be copied."""
    try:
        return {key: copy.deepcopy(value) for key, value in memory.items()}
    except Exception:  # Such as a generator's TypeError
        return None


def consult_or_blame(
    name: str, planner: Planner, state: TrialState, streams: Streams, replicates: Ints
) -> Plan:
    """The planner's plan, or a `PlannerError` that says where it failed."""
    try:
        return consult(planner, state, streams)
    except Exception as error:
        trial, cause = _blame(planner, state, streams, error)
        raise PlannerError(
            f"planner {name!r} failed in replicate {replicates[trial]} at "
            f"{'person' if state.protocol.screens else 'subject'} {state.arrivals[trial] + 1}: "
            f"{type(cause).__name__}: {cause}"
        ) from cause


def ask_again(
    name: str,
    planner: Planner,
    state: TrialState,
    fresh: Streams,
    replicates: Ints,
    memory: dict[Any, Any] | None = None,
) -> Floats:
    """[B, K, options] the planner's probabilities with each of B × K `fresh` streams.

    Every time, it starts from a copy of `memory`, which is what it held before this decision.
    """
    protocol, count = state.protocol, len(fresh) // len(state)
    if memory:  # It has a layout of the planner's own, so the batch must keep its shape.
        states = (dataclasses.replace(state, memory=copy_of(memory) or {}) for _ in range(count))
        plans = [
            consult_or_blame(name, planner, again, Streams(fresh.keys[k::count].copy()), replicates)
            for k, again in enumerate(states)
        ]
        return np.stack([plan.probabilities for plan in plans], axis=1)
    state = dataclasses.replace(state, memory={})
    copies = np.repeat(np.arange(len(state)), count)
    answers = [
        consult_or_blame(name, planner, state[copies[part]], fresh[part], replicates[copies[part]])
        for part in slices(len(copies), protocol.subjects * len(protocol.terms), 1 << 20)
    ]
    chances = np.concatenate([plan.probabilities for plan in answers])
    return chances.reshape(len(state), -1, len(protocol.options))


def certainty(largest: Floats) -> Floats:
    """1 where the largest probability leaves no doubt, and otherwise 0. NaN stays NaN."""
    return np.floor(largest + 1e-9)


def per_decision(done: Running, totals: Floats) -> Floats:
    """[B] `totals` over the number of decisions, which leaves out the initial design."""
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
