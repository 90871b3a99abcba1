"""Interim decisions, and the verdict of a finished trial."""

import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Bools, Ints
from seqdesign_env.inference.analysis import evidence
from seqdesign_env.inference.boundaries import Boundaries, boundaries
from seqdesign_env.model.criteria import TRACE, Criterion, log_criterion
from seqdesign_env.model.wald import Analysis
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, RESOLVED
from seqdesign_env.trial.state import TrialState

REASONS = ("none", "efficacy", "futility", "precision")
NONE, EFFICACY, FUTILITY, PRECISION = range(4)


def boundaries_of(protocol: TrialProtocol) -> Boundaries | None:
    """The boundaries of the protocol's interim looks, if it has any."""
    if protocol.stopping is None or protocol.stopping.precision:
        return None
    rule, analysis = protocol.spec.stopping, protocol.spec.analysis
    times = (*(protocol.stopping.looks / protocol.subjects).tolist(), 1.0)
    return boundaries(
        times, analysis.alpha, analysis.sides, rule.efficacy, rule.futility, rule.power
    )


def review(state: TrialState, running: Bools, looks: Ints, stop: Ints) -> Bools:
    """Which running trials stop now. Updates their `looks` taken and their `stop` reason."""
    protocol, ledger = state.protocol, state.ledger
    rule = protocol.stopping
    assert rule is not None
    allocated = ledger.tallies[:, ALLOCATED]
    between_batches = running & (protocol.schedule.known[allocated - 1] == allocated)
    if rule.precision:
        variance = Criterion(TRACE, protocol.contrasts[:1], 1)
        precise = log_criterion(variance, ledger.information) <= 2 * np.log(rule.precision)
        stop[between_batches & precise] = PRECISION
    elif limits := boundaries_of(protocol):
        reached = np.searchsorted(rule.looks, ledger.tallies[:, RESOLVED], side="right")
        due = np.flatnonzero(between_batches & (reached > looks))
        if len(due):
            looks[due] = reached[due]
            z = evidence(protocol, state[due].analysis())[:, 0]
            upper, lower = (np.array(side)[looks[due] - 1] for side in limits)
            stop[due] = np.select([z >= upper, z < lower], [EFFICACY, FUTILITY], NONE)
    stopping: Bools = running & (stop != NONE)
    return stopping


def rejections(protocol: TrialProtocol, analysis: Analysis, stop: Ints) -> Bools:
    """[B, m] whether each contrast is declared non-zero. Interim looks concern the first."""
    settings = protocol.spec.analysis
    z = evidence(protocol, analysis)
    rejected: Bools = z >= -ndtri(settings.alpha / settings.sides)
    if limits := boundaries_of(protocol):
        final = z[:, 0] >= limits.efficacy[-1]
        rejected[:, 0] = np.where(stop == NONE, final, stop == EFFICACY)
    return rejected
