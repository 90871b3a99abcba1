"""The derivatives of Cox's partial likelihood, with Efron's approximation for ties."""

import math

import numpy as np

from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.model.design.information import add_outer, symmetric


def number_strata(covariates: Floats) -> Floats:
    """[B, T] a number for each subject's stratum within its trial, from [B, T, k] covariates."""
    order = np.lexsort(np.moveaxis(covariates, 2, 0))
    ranked = np.take_along_axis(covariates, order[..., None], axis=1)
    changes = np.diff(ranked, axis=1, prepend=ranked[:, :1]).any(axis=2)
    numbers = np.empty(order.shape)
    np.put_along_axis(numbers, order, np.cumsum(changes, axis=1), axis=1)
    return numbers


def from_own_stratum(rows: Floats, strata: Array) -> Floats:
    """`rows` [B, n, q] less one row of their stratum, which `strata` [B, n] numbers from 0.

    A column that is constant within strata is then exactly 0, and has no information.
    """
    trials, members = np.arange(len(rows))[:, None], np.zeros(strata.shape, np.int64)
    members[trials, strata.astype(np.int64)] = np.arange(strata.shape[1])
    measured: Floats = rows - rows[trials, members[trials, strata.astype(np.int64)]]
    return measured


def cox_derivatives(
    rows: Floats, eta: Floats, times: Floats, events: Floats, strata: Ints | None = None
) -> tuple[Floats, Floats]:
    """The score [B, q] and information [B, q, q] of B trials, at the linear predictors `eta`.

    `rows` is [B, n, q], and the other arrays are [B, n]. `events` is 1 for an event and 0 for a
    censored time. A subject whose time is negative is left out. `strata` numbers each subject's
    stratum from 0 to n − 1, and each stratum has a baseline hazard of its own.
    """
    size, _, q = rows.shape
    score, information = np.zeros((size, q)), np.zeros((size, q, q))
    if strata is None:
        strata, order = np.zeros(times.shape, np.int64), np.argsort(-times, axis=1, kind="stable")
    else:
        order = np.lexsort((-times, strata, times < 0))
        rows = from_own_stratum(rows, strata)
    order, strata = np.ascontiguousarray(order), np.ascontiguousarray(strata)
    rows, eta, times, events = (np.ascontiguousarray(x) for x in (rows, eta, times, events))
    _accumulate(order, strata, rows, eta, times, events, score, information)
    # The baseline hazard absorbs the intercept, so the partial likelihood says nothing about it.
    score[:, 0] = information[:, 0] = information[:, :, 0] = 0.0
    diagonal = np.einsum("bqq->bq", information)
    diagonal.clip(min=0.0, out=diagonal)  # Rounding can take an information of 0 below 0.
    return score, symmetric(information)


@helper
def _apart(values: Array, order: Ints, trial: int, one: int, other: int) -> bool:
    """Whether the subjects at two places of a trial's order have different values."""
    return bool(values[trial, order[trial, one]] != values[trial, order[trial, other]])


@kernel
def _accumulate(
    order: Ints,
    strata: Ints,
    rows: Floats,
    eta: Floats,
    times: Floats,
    events: Floats,
    score: Floats,
    information: Floats,
) -> None:
    """Add up the score and information, in each stratum from the longest time to the shortest.

    In that order the risk set only grows. Under Efron's approximation, the k-th of d tied events
    (from 0) has a risk set from which the share k/d of each tied event has been removed.
    """
    size, n, q = rows.shape
    at_risk, tied, mean = np.empty(q), np.empty(q), np.empty(q)
    risks = np.empty(n)
    # The jump in the baseline hazard at each subject's time, and how much of that jump the subject
    # is exposed to, which is less than all of it for one of several tied events.
    steps, own_steps = np.empty(n), np.empty(n)
    for trial in range(size):
        top = -math.inf
        for i in range(n):
            top = max(top, eta[trial, i]) if times[trial, i] >= 0.0 else top
        total = 0.0
        start = 0
        while start < n and times[trial, order[trial, start]] >= 0.0:
            if not start or _apart(strata, order, trial, start - 1, start):
                total = 0.0
                for j in range(q):
                    at_risk[j] = 0.0
            stop, deaths, tied_total = start, 0, 0.0
            for j in range(q):
                tied[j] = 0.0
            while (
                stop < n
                and not _apart(times, order, trial, start, stop)
                and not _apart(strata, order, trial, start, stop)
            ):
                i = order[trial, stop]
                risk = risks[stop] = math.exp(max(eta[trial, i] - top, -500.0))
                total += risk
                deaths += int(events[trial, i])
                tied_total += events[trial, i] * risk
                for j in range(q):
                    at_risk[j] += risk * rows[trial, i, j]
                    tied[j] += events[trial, i] * risk * rows[trial, i, j]
                stop += 1

            hazard = own_hazard = 0.0
            for k in range(deaths):
                left = total - k / deaths * tied_total
                hazard += 1.0 / left
                own_hazard += (1.0 - k / deaths) / left
                for j in range(q):
                    mean[j] = (at_risk[j] - k / deaths * tied[j]) / left
                add_outer(information[trial], mean, -1.0)
            for place in range(start, stop):
                steps[place] = hazard
                own_steps[place] = own_hazard if events[trial, order[trial, place]] else hazard
            start = stop

        earlier = 0.0  # The cumulative hazard before a subject's own time
        passed = 0.0
        for place in range(start - 1, -1, -1):
            i = order[trial, place]
            if place == start - 1 or _apart(strata, order, trial, place, place + 1):
                earlier, passed = 0.0, steps[place]
            elif _apart(times, order, trial, place, place + 1):
                earlier += passed
                passed = steps[place]
            mass = risks[place] * (earlier + own_steps[place])
            add_outer(information[trial], rows[trial, i], mass)
            for j in range(q):
                score[trial, j] += (events[trial, i] - mass) * rows[trial, i, j]
