"""Interim decisions, and the verdict of a finished trial."""

import numpy as np
from scipy.special import ndtri

from seqdesign_env.analysis import Analysis, analyse, evidence
from seqdesign_env.arrays import Bools, Ints, take
from seqdesign_env.ledger import ALLOCATED, RESOLVED, Ledger
from seqdesign_env.model.criteria import TRACE, Criterion, score
from seqdesign_env.scenario.protocol import TrialProtocol

REASONS = ("none", "efficacy", "futility", "precision")
NONE, EFFICACY, FUTILITY, PRECISION = range(4)


def review(
    protocol: TrialProtocol, ledger: Ledger, running: Bools, looks: Ints, stop: Ints
) -> Bools:
    """Which running trials stop now. Updates their `looks` taken and their `stop` reason."""
    rule = protocol.stopping
    assert rule is not None
    allocated = ledger.tallies[:, ALLOCATED]
    between_batches = running & (protocol.schedule.known[allocated - 1] == allocated)
    if rule.precision:
        variance = Criterion(TRACE, protocol.contrasts[:1], 1)
        precise = score(variance, ledger.information) <= 2 * np.log(rule.precision)
        stop[between_batches & precise] = PRECISION
    elif rule.boundaries:
        reached = np.searchsorted(rule.looks, ledger.tallies[:, RESOLVED], side="right")
        due = np.flatnonzero(between_batches & (reached > looks))
        if len(due):
            looks[due] = reached[due]
            z = evidence(protocol, analyse(protocol, take(ledger, due)))[:, 0]
            upper, lower = (np.array(side)[looks[due] - 1] for side in rule.boundaries)
            stop[due] = np.select([z >= upper, z < lower], [EFFICACY, FUTILITY], NONE)
    stopping: Bools = running & (stop != NONE)
    return stopping


def rejections(protocol: TrialProtocol, analysis: Analysis, stop: Ints) -> Bools:
    """[B, m] whether each contrast is declared non-zero. Interim looks concern the first."""
    settings, z = protocol.spec.analysis, evidence(protocol, analysis)
    rejected: Bools = z >= -ndtri(settings.alpha / settings.sides)
    if protocol.stopping and protocol.stopping.boundaries:
        final = z[:, 0] >= protocol.stopping.boundaries.efficacy[-1]
        rejected[:, 0] = np.where(stop == NONE, final, stop == EFFICACY)
    return rejected
