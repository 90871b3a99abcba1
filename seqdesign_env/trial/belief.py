"""What is believed of the true coefficients, given the scenario's prior and a trial's history.

The prior is normal. Write the coefficients as its mean plus its standard deviations times θ, so
that θ is standard normal, with an entry for each term that has a spread. For a normal response the
posterior of θ is then normal too. For any other it is approximated by a normal law.

That posterior is skewed if the prior is wide, and a normal law at its mode would cover the truth
too seldom. So the mean is one Newton step from the mode, on the score averaged over each subject's
η ± its standard deviation. The covariance is the inverse of the curvature halfway between the two.
"""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel
from seqdesign_env.compiled.lanes import WIDTH
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.fitting.newton import maximise, summed
from seqdesign_env.model.fitting.sample import restate
from seqdesign_env.model.response import ANSWERED, TOTAL, Response, likelihood
from seqdesign_env.scenario.history import OBSERVED
from seqdesign_env.trial.state import TrialState


class Believed(NamedTuple):
    """A normal law for the coefficients of each of B trials: `mean` + `root` × standard normals."""

    mean: Floats  # [B, Q], for the model's terms and then any others that the belief names
    root: Floats  # [B, Q, K]


def believed(state: TrialState) -> Believed:
    """The posterior of the coefficients. It depends on the history alone."""
    protocol, belief = state.protocol, state.protocol.belief
    if state.covariance is not None and not state.covariance.any():  # `state.at` has fixed them.
        others = len(belief.coefficients) - len(protocol.terms) if belief else 0
        mean = np.pad(state.estimate, [(0, 0), (0, others)])
        return Believed(mean, np.empty((*mean.shape, 0)))
    if belief is None:
        posterior, raw = state.posterior(), protocol.problem.basis.raw_coefficients
        root = raw(_root(posterior.covariance).swapaxes(1, 2)).swapaxes(1, 2)
        return Believed(raw(posterior.mean), root)

    assert belief.terms is not None
    ledger, family = state.ledger, protocol.family
    # Trials that screen may differ in size, and the padding must not depend on the batch.
    count = protocol.subjects if protocol.screens else state.subject
    rows = belief.terms.rows_taken(ledger.covariates[:, :count], ledger.treatments[:, :count])
    scales = np.diag(belief.spread)[:, belief.spread > 0]
    counts = np.ones((len(state), count, TOTAL + len(family.parts)))
    restate(family.kernel, state.recorded(), count, counts)
    counts[ledger.status[:, :count] != OBSERVED] = 0.0

    offsets = np.sum(rows * belief.coefficients, axis=2)
    theta, root = _fit(family, rows @ scales, counts, offsets)
    return Believed(belief.coefficients + np.sum(theta[:, None] * scales, axis=2), scales @ root)


def _fit(family: Family, rows: Floats, counts: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """The posterior mean [B, K] of θ, and a root [B, K, K] of its covariance."""

    def by_subject(eta: Floats, counts: Floats) -> Floats:
        """[2, B, n] the slope and the curvature of each subject's log likelihood."""
        if not family.weights_vary:
            weights = counts[..., ANSWERED] * family.neutral_weight
            return np.stack([weights * (counts[..., TOTAL] - eta), weights])
        terms, flat = np.empty((eta.size, 2)), counts.reshape(-1, counts.shape[2])
        _by_subject(family.kernel, eta.reshape(-1, 1), flat, terms)
        return terms.T.reshape(2, *eta.shape)

    def derivatives(rows: Floats, eta: Floats, counts: Floats) -> tuple[Floats, Floats]:
        return summed(rows, *by_subject(eta, counts))

    def root_of(information: Floats) -> Floats:
        return np.asarray(np.linalg.inv(_root(information + identity)), np.float64).swapaxes(1, 2)

    identity = np.eye(rows.shape[2])
    mode = maximise(derivatives, rows, counts, offsets, 1.0, damped=family.weights_vary)
    if not family.weights_vary:
        return mode.beta, root_of(mode.information)
    spread = np.linalg.norm(rows @ root_of(mode.information), axis=2)
    around = by_subject(mode.eta + spread, counts) + by_subject(mode.eta - spread, counts)
    score, information = summed(rows, *around / 2)
    step = solve(information + identity, (score - mode.beta)[:, None])
    halfway = mode.eta + np.sum(rows * step, axis=2) / 2
    return mode.beta + step[:, 0], root_of(derivatives(rows, halfway, counts)[1])


def _root(matrices: Floats) -> Floats:
    """[B, q, q] the lower triangles L of matrices LL', even if rounding has made them singular."""
    diagonal = np.eye(matrices.shape[1], dtype=np.bool_)
    raised = np.where(diagonal, matrices * (1 + 1e-13), matrices)
    return np.asarray(np.linalg.cholesky(raised), np.float64)


@kernel
def _by_subject(response: Response, etas: Floats, counts: Floats, out: Floats) -> None:
    """Write to `out` [R, 2] the slope and curvature of each subject's log likelihood."""
    eta, count, terms = lanes.vector(1), lanes.matrix(1, counts.shape[1]), lanes.vector(2)
    for first in range(0, len(out), WIDTH):
        lanes.load(eta, etas, first, 1)
        lanes.load(count, counts, first, 1)
        terms[0], terms[1] = likelihood(response, eta[0] - response.neutral, count, 0)
        lanes.store(out, terms, first)
