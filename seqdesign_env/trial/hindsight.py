"""What could have been done with a trial's subjects by someone who knew them, and the truth."""

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.draws import Draws, enrolled, exposure_offsets, true_predictors


def responders(draws: Draws, sizes: Ints) -> Bools:
    """[B, n] those of each trial's first `sizes` subjects who do not drop out."""
    chosen: Bools = (np.arange(draws.noise.shape[1]) < sizes[:, None]) & ~np.isnan(draws.noise)
    return chosen


def log_bound(protocol: TrialProtocol, draws: Draws, counted: Bools) -> Floats:
    """[B] a proven lower bound on log Ψ for the subjects who are `counted` [B, n].

    It respects the limits. If the trials screen, `draws` are those of everybody who may come, and
    the bound is for any choice of as many subjects from the people who could have come by then.
    """
    problem, beta = protocol.problem, draws.coefficients
    if protocol.limits is None:
        return problem.log_bound(beta, *_kinds(protocol, draws, counted))
    uses, places = np.tile(protocol.limits.uses * 1.0, (len(counted), 1)), counted.sum(axis=1)
    if spare := protocol.people - protocol.subjects:
        last = np.max(counted * np.arange(1, protocol.subjects + 1), axis=1)
        counted = np.arange(protocol.people) < (last + spare)[:, None]
        uses[:, -1] = counted.sum(axis=1) - places
    else:
        uses = uses[:, : len(protocol.arms)].copy()
    return problem.log_bound(beta, *_kinds(protocol, draws, counted), uses)


def log_even_split(protocol: TrialProtocol, draws: Draws, counted: Bools) -> Floats:
    """[B] log Ψ if each `counted` subject could be shared equally between the arms.

    If the trials screen, those subjects are the first people who come.
    """
    features, counts, weights = _kinds(protocol, enrolled(draws), counted)
    even = protocol.problem.relax(draws.coefficients, features, counts, 1, weights, first=0).even
    return protocol.problem.log_psi(even)


def efficiency(protocol: TrialProtocol, log_psi: Floats, bound: Floats) -> Floats:
    """(Ψ_bound / Ψ)^(1/m), at most 1: equation 18 of Tackney, Woods and Shpitser, at the bound."""
    return np.exp(np.minimum(bound - log_psi, 0.0) / protocol.problem.degree)


def _kinds(
    protocol: TrialProtocol, draws: Draws, counted: Bools
) -> tuple[Floats, Floats, Floats | None]:
    """The features and counts of the kinds of subject; and their weights, if not those at β."""
    longest = int(np.flatnonzero(counted.any(axis=0)).max(initial=-1)) + 1
    covariates = draws.covariates[:, :longest]
    counts = counted[:, :longest].astype(np.float64)
    problem, family = protocol.problem, protocol.family
    shifted = family.weights_vary and draws.shifts.size + draws.exposures.size > 0
    if protocol.strata < protocol.subjects and not (shifted or family.by_subject):
        points, counts = protocol.tally_strata(covariates, counted[:, :longest])
        covariates = np.tile(points, (len(counted), 1, 1))
    features = problem.features(covariates)
    weights = None
    if shifted:
        eta = true_predictors(protocol, draws, features)
        eta += exposure_offsets(protocol, draws)[:, :longest, None]
        weights = np.ascontiguousarray(family.weights(eta, np.arange(longest)[:, None]))
    return features, counts, weights
