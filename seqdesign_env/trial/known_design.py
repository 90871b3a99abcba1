"""Designs for subjects whose covariates are all known."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqdesign_env.common import checks
from seqdesign_env.common.arrays import Floats, Ints, exp_finite
from seqdesign_env.common.fields import MAX_SUBJECTS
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
    """Allocate a group of subjects together, when all their covariates are known in advance.

    The method is coordinate exchange: from a random design, move one subject at a time to the arm
    that lowers the criterion Ψ most, until no move helps. It gives the initial design in
    Algorithm 1 of Tackney, Woods and Shpitser.

    Args:
        protocol: The trial's protocol, which gives the arms, the terms and the criterion.
        covariates: A table, or a mapping of each covariate's name to its values.
        coefficients: Those at which Ψ is evaluated, by term. One that is left out is zero.
        restarts: The number of random designs to improve; the best result is kept.
        seed: The seed of those random designs.

    Returns:
        Each subject's action, which is the index of its arm; and Ψ for that design.

    Example:
        >>> from seqdesign_env import exchange, load_scenario
        >>> protocol = load_scenario("paper-static").protocol
        >>> actions, psi = exchange(protocol, {"z": [1, 1, -1, -1]}, seed=0)
        >>> int(actions[:2].sum()), int(actions[2:].sum()), round(psi, 3)
        (1, 1, 1.0)
    """
    if not isinstance(protocol, TrialProtocol):
        raise ValueError("protocol must be a TrialProtocol: use load_scenario(...).protocol")
    subjects = protocol.read_subjects(covariates)
    checks.whole("the number of rows in covariates", len(subjects), 1, MAX_SUBJECTS)
    beta = protocol.model.vector(
        "coefficients", checks.numbers_by_name("coefficients", coefficients)
    )
    if not coefficients:
        beta = protocol.neutral
    streams = Streams.draw(checks.generator(seed))
    restarts = checks.whole("restarts", restarts, 1, 1000)
    arms, log_psi = from_scratch(protocol, subjects[None], np.array([beta]), streams, restarts)
    if protocol.limits and (protocol.limits.fit_in(arms) != arms).any():
        raise ValueError(
            "exchange does not follow the scenario's supply, and its best design passes it; remove "
            "supply, or allocate the subjects in turn with the planner Rationing"
        )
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
