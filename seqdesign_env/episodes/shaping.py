"""The dense form of the loss: an estimate of the final loss, known from the first subject on.

Expand log Ψ about the ideal design for the assumed law at the truth. To first order, each subject
wastes the gap between the sensitivity of the best arm and that of the arm taken, for good. The
rest is the imbalance of the design so far, completed by the ideal. Later subjects can repair that,
so it counts (i/n)⁴ times. Nothing here depends on a future subject, a dropout or the closing size.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.trial.population import population_of
from seqdesign_env.trial.simulator import Simulator


class Projection(NamedTuple):
    """Of B trials."""

    ideal: Floats  # [B, q, q]
    log_ideal: Floats  # [B]
    information: Floats  # [B, q, q], of everyone who has been added
    added: Ints  # [B]
    taken: Floats  # [B] Σ of the sensitivities of their arms
    best: Floats  # [B] Σ of the largest sensitivities


def new_projection(simulator: Simulator) -> Projection:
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
    """[B] subjects wasted, once the projection has caught up with the simulator."""
    while (behind := projection.added < simulator.allocated).any():
        _add_subject(projection, simulator, behind)
    protocol = simulator.protocol
    n, degree, sizes = protocol.subjects, protocol.problem.degree, projection.added
    completed = projection.information + (1 - sizes / n)[:, None, None] * projection.ideal
    gap = protocol.problem.log_psi(completed) - projection.log_ideal
    imbalance = gap + projection.taken - degree * sizes / n
    soonest = np.maximum(protocol.schedule.least, sizes)
    urgency = (sizes / soonest) ** 4 * n / soonest
    wasted: Floats = n / degree * (projection.best - projection.taken + urgency * imbalance)
    return wasted


def _add_subject(projection: Projection, simulator: Simulator, chosen: Bools) -> None:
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
