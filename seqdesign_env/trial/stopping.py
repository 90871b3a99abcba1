"""Interim decisions, and the verdict of a finished trial."""

import functools

import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.inference.analysis import evidence
from seqdesign_env.inference.boundaries import Look, Spending, Times
from seqdesign_env.model.design.criteria import TRACE, log_criterion
from seqdesign_env.model.fitting.wald import Analysis
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, RESOLVED, RESPONDED
from seqdesign_env.trial.state import TrialState

REASONS = ("none", "efficacy", "futility", "precision")
NONE, EFFICACY, FUTILITY, PRECISION = range(4)


@functools.lru_cache(maxsize=32)
def spending_of(protocol: TrialProtocol) -> Spending:
    """The boundaries of a protocol with interim looks."""
    rule, analysis = protocol.spec.stopping, protocol.spec.analysis
    assert protocol.stopping is not None
    sizes = protocol.stopping.sizes(protocol.schedule)
    followed = protocol.schedule.expected_due()[sizes]
    passed = np.searchsorted(protocol.stopping.looks, followed, side="right")
    futile = np.diff(np.cumsum(protocol.stopping.futility)[passed - 1], prepend=0) > 0
    planned = tuple(map(Look, (followed / protocol.subjects).tolist(), futile.tolist()))
    # Under a margin only one side counts, at the level of a two-sided interval's end.
    sides = 1 if analysis.margin else analysis.sides
    alpha = analysis.alpha * sides / analysis.sides
    return Spending(alpha, sides, rule.efficacy, rule.futility, rule.power, planned)


def review(state: TrialState, running: Bools, looks: Ints, stop: Ints) -> Bools:
    """Which running trials stop now. Enters the responses seen in `looks`, and why in `stop`."""
    protocol, tallies = state.protocol, state.ledger.tallies
    rule = protocol.stopping
    assert rule is not None
    allocated = tallies[:, ALLOCATED]
    between_batches = running & (protocol.schedule.known[allocated - 1] == allocated)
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
            stop[trials] = _decide(state[trials], looks[trials])
    stopping: Bools = running & (stop != NONE)
    return stopping


def rejections(state: TrialState, analysis: Analysis, looks: Ints, stop: Ints) -> Bools:
    """[B, m] whether each contrast is declared non-zero. Interim looks concern the first."""
    protocol = state.protocol
    settings = protocol.spec.analysis
    z = evidence(protocol, analysis)
    rejected: Bools = z >= -ndtri(settings.alpha / settings.sides)
    if looks.shape[1]:
        ends = state.ledger.tallies[:, RESPONDED] / _planned_responses(protocol)
        for k in np.flatnonzero(rejected[:, 0] & (stop == NONE)):  # No boundary is lower.
            boundary = spending_of(protocol).final(_times(protocol, looks[k]), float(ends[k]))
            rejected[k, 0] = z[k, 0] >= boundary
        rejected[stop != NONE, 0] = stop[stop != NONE] == EFFICACY
    return rejected


def _log_variance(state: TrialState) -> Floats:
    """[B] of the primary contrast, at the estimate; or by its own analysis, if it has one."""
    protocol = state.protocol
    if protocol.has_own_analysis:
        return 2 * np.log(state.analysis().errors[:, 0])
    problem = protocol.problem
    primary = problem.basis.vectors(protocol.contrasts[:1])
    variance = problem.criterion._replace(kind=TRACE, vectors=primary, degree=1)
    return log_criterion(variance, state.informed().information)


def _decide(state: TrialState, looks: Ints) -> Ints:
    """[B] the verdict of the look that each trial has just taken."""
    protocol = state.protocol
    spending = spending_of(protocol)
    z = evidence(protocol, state.analysis())[:, 0]
    distinct, index = np.unique(looks, axis=0, return_inverse=True)
    times = [_times(protocol, seen) for seen in distinct]
    upper = np.array([spending.upper(x) for x in times])[index.ravel()]
    lower = np.array([spending.lower(x) for x in times])[index.ravel()]
    return np.select([z >= upper, z < lower], [EFFICACY, FUTILITY], NONE)


def _planned_responses(protocol: TrialProtocol) -> float:
    return protocol.subjects * (1 - protocol.schedule.dropout)


def _times(protocol: TrialProtocol, seen: Ints) -> Times:
    assert protocol.stopping is not None
    times = seen[seen > 0] / _planned_responses(protocol)
    return tuple(map(Look, times.tolist(), protocol.stopping.futility[seen > 0].tolist()))
