"""Interim decisions, and the verdict of a finished trial."""

import functools

import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.inference.analysis import evidence
from seqdesign_env.inference.boundaries import Look, Spending, Times
from seqdesign_env.inference.result import Analysis
from seqdesign_env.model.design.criteria import TRACE, log_criterion
from seqdesign_env.scenario.history import OBSERVED
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, RESOLVED, RESPONDED
from seqdesign_env.trial.state import TrialState

REASONS = ("none", "efficacy", "futility", "precision", "exhausted")
"""Why a trial ended early. An "exhausted" one ran out of subjects before it reached its events."""
NONE, EFFICACY, FUTILITY, PRECISION, EXHAUSTED = range(5)

_SPARE_RESPONSES = 10  # Beyond the number of terms, before residuals may end a trial for precision


@functools.lru_cache(maxsize=32)
def spending_of(protocol: TrialProtocol, tests: int | None = None) -> Spending:
    """The boundaries of a protocol with interim looks, with alpha divided among so many `tests`.

    By default they are the boundaries that stop the trial, which are those of Holm's first step.
    """
    rule, analysis = protocol.spec.stopping, protocol.spec.analysis
    assert protocol.stopping is not None
    followed = protocol.schedule.expected_due()[protocol.stopping.sizes(protocol.schedule)]
    size = protocol.subjects
    if protocol.stopping.by_events:
        followed, size = protocol.stopping.looks, round(_planned_responses(protocol))
    passed = np.searchsorted(protocol.stopping.looks, followed, side="right")
    futile = np.diff(np.cumsum(protocol.stopping.futility)[passed - 1], prepend=0) > 0
    planned = tuple(map(Look, (followed / size).tolist(), futile.tolist()))
    # Under a margin only one side counts, at the level of a two-sided interval's end.
    sides = 1 if analysis.margin else analysis.sides
    alpha = analysis.alpha * sides / analysis.sides / (tests or _holm_steps(protocol)[0])
    return Spending(alpha, sides, rule.efficacy, rule.futility, rule.power, planned)


def review(state: TrialState, running: Bools, looks: Ints, stop: Ints) -> Bools:
    """[B] which of the `running` trials stop now.

    It writes the number of responses at any look that it takes to `looks` [B, looks], and the
    reason for any stop to `stop` [B].
    """
    protocol, tallies = state.protocol, state.ledger.tallies
    rule = protocol.stopping
    assert rule is not None
    allocated = tallies[:, ALLOCATED]
    between_batches: Bools = running & (protocol.schedule.known[allocated - 1] == allocated)
    if not between_batches.any():
        return between_batches
    if rule.precision:
        stop[between_batches & (_log_variance(state) <= 2 * np.log(rule.precision))] = PRECISION
    else:
        newly_due = (
            between_batches[:, None] & (looks < 0) & (rule.looks <= tallies[:, RESOLVED, None])
        )
        informed = tallies[:, RESPONDED] > np.maximum(looks.max(axis=1), 0)
        trials = np.flatnonzero(newly_due.any(axis=1) & informed)
        looks[newly_due] = 0
        if len(trials):
            taken = (newly_due[trials] * (1 + rule.futility)).argmax(axis=1)  # Of those together
            looks[trials, taken] = tallies[trials, RESPONDED]
            stop[trials] = verdicts(state[trials], looks[trials])
    stopping: Bools = running & (stop != NONE)
    return stopping


def rejections(state: TrialState, analysis: Analysis, looks: Ints, stop: Ints) -> Bools:
    """[B, m] whether each effect of these finished trials is declared significant.

    The primary effect alone can stop a trial at a look, and that verdict stands. The others share
    its data, so they must pass the same boundary, that of the analysis at which the trial ended.
    """
    protocol = state.protocol
    settings = protocol.spec.analysis
    z = evidence(protocol, analysis)
    if looks.shape[1]:
        z[stop == EFFICACY, 0] = np.inf
        z[stop == FUTILITY, 0] = -np.inf
    seen = state.events() if protocol.calendar else state.ledger.tallies[:, RESPONDED]
    ends, at_look = seen / _planned_responses(protocol), np.isin(stop, [EFFICACY, FUTILITY])
    rejected = np.zeros(z.shape, np.bool_)
    for step, tests in enumerate(_holm_steps(protocol)):
        boundaries = np.full(len(z), -ndtri(settings.alpha / settings.sides / tests))
        hopeful = (rejected.sum(axis=1) >= step) & (z >= boundaries[:, None]).any(axis=1)
        for k in np.flatnonzero(hopeful) if looks.shape[1] else ():  # Looks only raise a boundary.
            spending, times = spending_of(protocol, tests), _times(protocol, looks[k])
            boundaries[k] = spending.upper(times) if at_look[k] else spending.final(times, ends[k])
        rejected |= hopeful[:, None] & (z >= boundaries[:, None])
    return rejected


def _holm_steps(protocol: TrialProtocol) -> range:
    """The number of tests that share alpha at each step of Holm's method; one step without it."""
    holm = protocol.spec.analysis.multiplicity == "holm"
    return range(len(protocol.analysis.names) if holm else 1, 0, -1)


def _log_variance(state: TrialState) -> Floats:
    """[B] the log of the primary effect's variance, as far as each trial can tell so far."""
    protocol, plan = state.protocol, state.protocol.analysis
    # The design's information would be for a known baseline hazard.
    if protocol.has_own_analysis or plan.estimates_variance or protocol.family.has_baseline:
        spare = state.ledger.tallies[:, RESPONDED] - len(plan.regression.terms.names)
        if protocol.family.by_arm:  # Then each arm's own variance could be small by luck.
            seen, arms = state.ledger.status == OBSERVED, range(len(protocol.arms))
            own = np.array([np.sum(seen & (state.ledger.treatments == x), axis=1) for x in arms])
            spare = np.minimum(spare, np.where(own, own - 1, spare).min(axis=0))
        by_luck = bool(plan.marginal or plan.estimates_variance) & (spare < _SPARE_RESPONSES)
        return np.where(by_luck, np.inf, 2 * np.log(state.analysis().errors[:, 0]))
    problem = protocol.problem
    primary = problem.basis.vectors(protocol.contrasts[:1])
    variance = problem.criterion._replace(kind=TRACE, vectors=primary, degree=1)
    return log_criterion(variance, state.informed().information)


def verdicts(state: TrialState, looks: Ints) -> Ints:
    """[B] the verdict of the look that each trial has just taken, as an index into `REASONS`."""
    protocol = state.protocol
    spending = spending_of(protocol)
    z = evidence(protocol, state.analysis())[:, 0]
    distinct, index = np.unique(looks, axis=0, return_inverse=True)
    times = [_times(protocol, seen) for seen in distinct]
    upper = np.array([spending.upper(x) for x in times])[index.ravel()]
    lower = np.array([spending.lower(x) for x in times])[index.ravel()]
    return np.select([z >= upper, z < lower], [EFFICACY, FUTILITY], NONE)


def _planned_responses(protocol: TrialProtocol) -> float:
    """The responses, or under a calendar the events, that count as all the information."""
    if protocol.calendar and protocol.calendar.events:
        return protocol.calendar.events
    return protocol.subjects * (1 - protocol.schedule.dropout)


def _times(protocol: TrialProtocol, seen: Ints) -> Times:
    assert protocol.stopping is not None
    times = seen[seen > 0] / _planned_responses(protocol)
    return tuple(map(Look, times.tolist(), protocol.stopping.futility[seen > 0].tolist()))
