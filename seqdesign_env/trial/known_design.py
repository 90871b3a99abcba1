"""Designs for subjects whose covariates are all known."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, Ints, exp_finite
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.protocol import TrialProtocol

RESTARTS = 8


def exchange(
    protocol: TrialProtocol,
    covariates: Any,
    coefficients: Mapping[str, float] | None = None,
    *,
    restarts: int = 32,
    seed: int | None = None,
) -> tuple[Ints, float]:
    """Allocate all these subjects together by coordinate exchange. Returns their actions and Ψ.

    Args:
        protocol: Gives the arms, terms and criterion.
        covariates: A table, or a mapping of each covariate's name to its values.
        coefficients: Where Ψ is evaluated. A term that is left out is zero.
        restarts: The number of random designs to improve; the best result is kept.
        seed: For those designs.
    """
    if not isinstance(protocol, TrialProtocol):
        raise ValueError("protocol must be a TrialProtocol: use load_scenario(...).protocol")
    subjects = protocol.read_subjects(covariates)
    checks.whole("the number of rows in covariates", len(subjects), 1, 100_000)
    beta = protocol.model.vector(
        "coefficients", checks.numbers_by_name("coefficients", coefficients)
    )
    if not coefficients:
        beta = protocol.neutral
    streams = Streams.draw(checks.generator(seed))
    restarts = checks.whole("restarts", restarts, 1, 1000)
    arms, log_psi = from_scratch(protocol, subjects[None], np.array([beta]), streams, restarts)
    return arms[0], float(exp_finite(log_psi)[0])


def from_scratch(
    protocol: TrialProtocol,
    covariates: Floats,
    beta: Floats,
    streams: Streams,
    restarts: int = RESTARTS,
) -> tuple[Ints, Floats]:
    """Arms [B, T] and log Ψ [B] for `covariates` [B, T, covariates], from random starts."""
    size, q = beta.shape
    starts = np.floor(streams.uniform(restarts, covariates.shape[1]) * len(protocol.arms))
    problem = protocol.problem
    return problem.exchange(np.zeros((size, q, q)), beta, problem.features(covariates), starts, 0)
