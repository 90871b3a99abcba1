"""The analysis of a trial: Wald tests of its contrasts, at the maximum likelihood estimate."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr

from seqdesign_env.arrays import Bools, Floats
from seqdesign_env.ledger import RESPONDED, Ledger
from seqdesign_env.model.estimate import ANSWERED, ENROLLED, FLAT, refit
from seqdesign_env.scenario.protocol import TrialProtocol

_SEPARATED = 1e3  # A variance this many times that under the Cauchy prior marks separation.


class Analysis(NamedTuple):
    """For B trials and m contrasts."""

    effects: Floats  # [B, m]
    errors: Floats  # [B, m]
    freedom: Floats  # [B, 1] degrees of freedom; infinite unless σ is estimated
    separated: Bools  # [B, m] no maximum likelihood estimate exists, so the Cauchy fit stands in

    def z(self, null: Floats | float = 0.0) -> Floats:
        """[B, m] standard normal statistics against these values."""
        ratio: Floats = (self.effects - null) / self.errors
        if np.isinf(self.freedom).all():
            return ratio
        z: Floats = np.copysign(ndtri(stdtr(self.freedom, -np.abs(ratio))), ratio)
        return z


def analyse(protocol: TrialProtocol, ledger: Ledger) -> Analysis:
    """Analyse the responses that are in."""
    return (_logistic if protocol.family.logistic else _normal)(protocol, ledger)


def evidence(protocol: TrialProtocol, analysis: Analysis) -> Floats:
    """[B, m] z, large when it counts against the null: |z|, or one-sided towards the good."""
    z = analysis.z()
    return np.abs(z) if protocol.spec.analysis.sides == 2 else protocol.good_sign * z


def _logistic(protocol: TrialProtocol, ledger: Ledger) -> Analysis:
    counts = ledger.counts.copy()
    counts[..., ENROLLED] = counts[..., ANSWERED]
    beta, information = ledger.estimate.copy(), np.zeros_like(ledger.information)
    fits = []
    for prior in (protocol.prior, FLAT):
        refit(np.arange(len(beta)), ledger.rows, counts, ledger.cells, prior, beta, information)
        fits.append((contrast(protocol, beta), _variances(protocol, information)))
    separated = fits[1][1] > _SEPARATED * fits[0][1]
    effects, variances = np.where(separated, fits[0], fits[1])
    return Analysis(effects, np.sqrt(variances), np.full((len(beta), 1), np.inf), separated)


def _normal(protocol: TrialProtocol, ledger: Ledger) -> Analysis:
    cross, moments = ledger.gram[:, :-1, :-1], ledger.gram[:, -1, :-1]
    beta = _solve(cross, moments[:, None, :])[:, 0]
    sigma2, freedom = np.full((len(beta), 1), protocol.sigma**2), np.full((len(beta), 1), np.inf)
    if protocol.spec.analysis.estimate_sigma:
        rank = np.rint(np.trace(_solve(cross, _symmetric(cross)), axis1=1, axis2=2))
        spare = (ledger.tallies[:, RESPONDED] - rank)[:, None]
        squares = (ledger.gram[:, -1, -1] - np.sum(beta * moments, axis=1))[:, None]
        freedom = np.maximum(spare, 1.0)
        sigma2 = np.where(spare > 0, np.maximum(squares, 1e-300) / freedom, np.inf)
    errors = np.sqrt(sigma2 * _variances(protocol, cross))
    return Analysis(contrast(protocol, beta), errors, freedom, np.zeros(errors.shape, np.bool_))


def contrast(protocol: TrialProtocol, beta: Floats) -> Floats:
    """[B, m] the contrasts of `beta` [B, q]."""
    values: Floats = np.sum(beta[:, None, :] * protocol.contrasts, axis=2)
    return values


def _variances(protocol: TrialProtocol, information: Floats) -> Floats:
    contrasts = protocol.contrasts
    variances: Floats = np.sum(_solve(information, contrasts[None]) * contrasts, axis=2)
    return np.maximum(variances, 1e-300)


def _symmetric(lower: Floats) -> Floats:
    return lower + np.tril(lower, -1).swapaxes(1, 2)


def _solve(lower: Floats, vectors: Floats) -> Floats:
    """M⁻¹v for `vectors` [B, k, q]. A relative ridge of 1e-12 admits collinear or empty columns."""
    matrix, diagonal = _symmetric(lower), np.arange(lower.shape[1])
    size = np.sqrt(matrix[:, diagonal, diagonal])[:, None, :]
    size[size == 0] = 1.0
    matrix /= size * size.swapaxes(1, 2)
    matrix[:, diagonal, diagonal] += 1e-12
    solution = np.linalg.solve(matrix, (vectors / size).swapaxes(1, 2))
    return np.ascontiguousarray(solution.swapaxes(1, 2) / size)
