"""What is believed of the true coefficients, given the scenario's prior and a trial's history.

The prior is normal. Write the coefficients as its mean plus its standard deviations times θ, so
that θ is standard normal, with an entry for each term that has a spread. For a normal response the
posterior of θ is then normal too. For any other, draws start from a normal approximation, and
`slicing` moves them towards the exact posterior.

That posterior is skewed if the prior is wide. So the approximation's mean is one Newton step from
the mode, on the score averaged over each subject's η ± its standard deviation. Its covariance is
the inverse of the curvature halfway between the two.

In every family, a change of d in η changes a subject's curvature by a factor of at most e^d. So the
approximation is good once every subject's η is well known, and the number of slice steps follows
the largest variance of any η.
"""

import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Floats
from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled.lanes import WIDTH
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.fitting.newton import maximise, summed
from seqdesign_env.model.fitting.posterior import learnt_precision
from seqdesign_env.model.fitting.sample import restate
from seqdesign_env.model.response import ANSWERED, TOTAL
from seqdesign_env.scenario.history import OBSERVED
from seqdesign_env.trial.slicing import Approximation, correct
from seqdesign_env.trial.state import TrialState

_STEPS_PER_VARIANCE, _MOST_STEPS = 4, 100


def believed(state: TrialState, streams: Streams) -> Floats:
    """[B, copies, Q] draws of the coefficients, given the history alone. Each has its own stream.

    They are for the model's terms, and then any others that the belief names.
    """
    protocol, belief, ledger = state.protocol, state.protocol.belief, state.ledger
    family, basis, copies = protocol.family, protocol.problem.basis, len(streams) // len(state)
    if state.covariance is not None and not state.covariance.any():  # `state.at` has fixed them.
        others = len(belief.coefficients) - len(protocol.terms) if belief else 0
        return np.pad(state.estimate, [(0, 0), (0, others)])[:, None].repeat(copies, axis=1)

    def normals(count: int) -> Floats:
        return np.asarray(ndtri(streams.uniform(count))).reshape(len(state), copies, count)

    def raw(root: Floats) -> Floats:
        return basis.raw_coefficients(root.swapaxes(1, 2)).swapaxes(1, 2)

    if belief:
        assert belief.terms is not None
        terms, centre = belief.terms, belief.coefficients
        scales = np.diag(belief.spread)[:, belief.spread > 0]
    elif family.weights_vary:
        terms, centre = protocol.problem.terms, family.kernel.neutral * np.eye(len(basis.ridge))[0]
        scales = raw(_inverse_root(learnt_precision(basis, state.posterior())))
    else:
        mean, covariance, _ = state.posterior()
        return _placed(basis.raw_coefficients(mean), raw(_root(covariance)), normals(mean.shape[1]))

    # Trials that screen may differ in size, and the padding must not depend on the batch.
    count = protocol.subjects if protocol.screens else state.subject
    rows = terms.rows_taken(ledger.covariates[:, :count], ledger.treatments[:, :count])
    counts = np.ones((len(state), count, TOTAL + len(family.parts)))
    restate(family.kernel, state.recorded(), count, counts)
    counts[ledger.status[:, :count] != OBSERVED] = 0.0
    counts *= family.arm_weights(ledger.treatments[:, :count, None])

    rows, offsets = rows @ scales, np.sum(rows * centre, axis=2)
    theta, root = _fit(family, rows, counts, offsets)
    draws = normals(theta.shape[1])
    if family.weights_vary:
        eta = offsets + np.sum(rows * theta[:, None], axis=2) - family.kernel.neutral
        law = Approximation(theta, root.copy(), *map(_padded, (eta, rows @ root, counts)))
        variances = np.sum(law.rows**2, axis=2) * law.counts[..., ANSWERED]
        steps = np.minimum(_STEPS_PER_VARIANCE * variances.max(axis=1, initial=0), _MOST_STEPS)
        correct(family.kernel, law, steps.astype(np.int64), streams.child(0).keys, draws)
    return _placed(centre + np.sum(theta[:, None] * scales, axis=2), scales @ root, draws)


def _placed(mean: Floats, root: Floats, draws: Floats) -> Floats:
    """[B, copies, Q] `mean` [B, Q] + `root` [B, Q, K] × `draws` [B, copies, K]."""
    shifts: Floats = np.einsum("bck,bqk->bcq", draws, np.ascontiguousarray(root))
    return mean[:, None] + shifts


def _padded(values: Floats) -> Floats:
    """`values` [B, n, ...], with zeros for as many more subjects as fill the lanes."""
    size, count, *rest = values.shape
    padded = np.zeros((size, count + -count % WIDTH, *rest))
    padded[:, :count] = values
    return padded


def _fit(family: Family, rows: Floats, counts: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """The posterior mean [B, K] of θ, and a root [B, K, K] of its covariance."""

    def derivatives(rows: Floats, eta: Floats, counts: Floats) -> tuple[Floats, Floats]:
        return summed(rows, *family.by_row(eta, counts))

    def root_of(information: Floats) -> Floats:
        return _inverse_root(information + identity)

    identity = np.eye(rows.shape[2])
    mode = maximise(derivatives, rows, counts, offsets, 1.0, damped=family.weights_vary)
    if not family.weights_vary:
        return mode.beta, root_of(mode.information)
    spread = np.linalg.norm(rows @ root_of(mode.information), axis=2)
    around = family.by_row(mode.eta + spread, counts) + family.by_row(mode.eta - spread, counts)
    score, information = summed(rows, *around / 2)
    step = solve(information + identity, (score - mode.beta)[:, None])
    halfway = mode.eta + np.sum(rows * step, axis=2) / 2
    return mode.beta + step[:, 0], root_of(derivatives(rows, halfway, counts)[1])


def _inverse_root(precision: Floats) -> Floats:
    """[B, q, q] a root R of the covariance RR' that has this precision."""
    return np.asarray(np.linalg.inv(_root(precision)), np.float64).swapaxes(1, 2)


def _root(matrices: Floats) -> Floats:
    """[B, q, q] the lower triangles L of matrices LL', even if rounding has made them singular."""
    diagonal = np.eye(matrices.shape[1], dtype=np.bool_)
    raised = np.where(diagonal, matrices * (1 + 1e-13), matrices)
    return np.asarray(np.linalg.cholesky(raised), np.float64)
