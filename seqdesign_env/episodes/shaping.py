"""Estimates of a trial's final loss or extra subjects, whose changes make the dense rewards.

The loss of a small design is huge and noisy, so its own changes make a poor reward. Its estimate
has two parts instead. Both come from expanding log Ψ about the ideal design, which is the best one
for the assumed law of the covariates at the true coefficients.

1. An arm's sensitivity is how fast a subject on it lowers log Ψ. A subject who does not get the
   most sensitive arm wastes the difference, and no later subject can make that up.
2. What remains is the imbalance of the design so far, if the ideal design completed it. Later
   subjects can repair that, so after i of n subjects it is multiplied by (i/n)⁴.

Nothing here depends on a future subject, on a dropout or on the size at which enrolment closes.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.trial.extra_subjects import Split
from seqdesign_env.trial.population import population_of
from seqdesign_env.trial.simulator import Simulator

_URGENCY = 4  # The power of i/n by which an imbalance that can still be repaired is multiplied


class Projection(NamedTuple):
    """The running totals behind that estimate, for B trials."""

    ideal: Floats  # [B, q, q], the information of the ideal design
    log_ideal: Floats  # [B], its log Ψ
    information: Floats  # [B, q, q], of everyone who has been added
    added: Ints  # [B], the number of subjects in these totals
    taken: Floats  # [B] Σ of the sensitivities of their arms
    best: Floats  # [B] Σ of the largest sensitivities


def new_projection(simulator: Simulator) -> Projection:
    """Totals to which no subject has been added yet."""
    protocol, size = simulator.protocol, len(simulator)
    ideal = population_of(protocol).ideal(simulator.draws.coefficients, None)
    ideal = np.broadcast_to(ideal, (size, *ideal.shape[1:])).copy()
    return Projection(
        ideal=ideal,
        log_ideal=protocol.problem.log_psi(ideal),
        information=np.zeros_like(ideal),
        added=np.zeros(size, np.int64),
        taken=np.zeros(size),
        best=np.zeros(size),
    )


def projected_loss(projection: Projection, simulator: Simulator) -> Floats:
    """[B] the estimate of each trial's final loss. It first adds any new subjects to the totals."""
    while (behind := projection.added < simulator.allocated).any():
        _add_subject(projection, simulator, behind)
    protocol = simulator.protocol
    n, degree, sizes = protocol.subjects, protocol.problem.degree, projection.added
    completed = projection.information + (1 - sizes / n)[:, None, None] * projection.ideal
    gap = protocol.problem.log_psi(completed) - projection.log_ideal
    imbalance = gap + projection.taken - degree * sizes / n
    soonest = np.maximum(protocol.schedule.least, sizes)
    urgency = (sizes / soonest) ** _URGENCY * n / soonest
    wasted: Floats = n / degree * (projection.best - projection.taken + urgency * imbalance)
    return wasted


def projected_extra_subjects(simulator: Simulator) -> Floats:
    """[B] an estimate of each trial's final extra subjects.

    It is the extra subjects of the first i subjects, times (i/n)⁴, since later subjects can repair
    an imbalance.
    """
    protocol, sizes = simulator.protocol, simulator.allocated
    # A subject who will drop out must count until that is known.
    draws = simulator.draws._replace(noise=np.where(simulator.counted(), 0.0, np.nan))
    now = Split(protocol, draws, sizes).extra_subjects(**simulator.decisions())[:, 0]
    projected: Floats = now * (sizes / np.maximum(protocol.schedule.least, sizes)) ** _URGENCY
    return projected


def _add_subject(projection: Projection, simulator: Simulator, chosen: Bools) -> None:
    """Add the next subject of each chosen trial to its totals."""
    problem, ledger = simulator.protocol.problem, simulator.state.ledger
    trials = np.flatnonzero(chosen)
    beta = simulator.draws.coefficients[trials]
    arms = ledger.treatments[trials, projection.added[trials]]
    features = problem.features(ledger.covariates[trials, projection.added[trials]])
    sensitivities = problem.outlook(projection.ideal[trials], beta, features).sensitivities
    row = features * problem.terms.coding.codes[arms]
    weighted = problem.family.weights(problem.predictors(row[:, None], beta)) * row
    projection.information[trials] += weighted[:, :, None] * row[:, None, :]
    projection.taken[trials] += sensitivities[np.arange(len(trials)), arms]
    projection.best[trials] += sensitivities.max(axis=1)
    projection.added[trials] += 1
