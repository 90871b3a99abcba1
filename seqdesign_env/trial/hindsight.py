"""What could have been done with a trial's subjects by someone who knew them, and the truth."""

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.model.relaxation import MAX_ITERATIONS, Relaxed
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.draws import Draws


def log_bound(protocol: TrialProtocol, draws: Draws, sizes: Ints) -> Floats:
    """[B] a proven lower bound on log Ψ for each trial's first `sizes` subjects."""
    return _relax(protocol, draws, sizes, MAX_ITERATIONS).log_bound


def log_even_split(protocol: TrialProtocol, draws: Draws, sizes: Ints) -> Floats:
    """[B] log Ψ if each of those subjects were shared equally between the arms."""
    return protocol.problem.log_psi(_relax(protocol, draws, sizes, 1).information)


def efficiency(protocol: TrialProtocol, log_psi: Floats, bound: Floats) -> Floats:
    """(Ψ_bound / Ψ)^(1/m)."""
    return np.exp(np.minimum(bound - log_psi, 0.0) / protocol.problem.degree)


def _relax(protocol: TrialProtocol, draws: Draws, sizes: Ints, iterations: int) -> Relaxed:
    longest = int(sizes.max())
    covariates = draws.covariates[:, :longest]
    responding = (np.arange(longest) < sizes[:, None]) & ~np.isnan(draws.noise[:, :longest])
    counts = responding.astype(np.float64)
    if protocol.strata < protocol.subjects:
        points, counts = protocol.tally_strata(covariates, responding)
        covariates = np.tile(points, (len(sizes), 1, 1))
    features = protocol.problem.features(covariates)
    return protocol.problem.relax(draws.coefficients, features, counts, iterations)
