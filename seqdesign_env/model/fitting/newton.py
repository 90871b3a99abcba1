"""Newton's method in NumPy, for fits that are made once in a trial, such as its final analysis."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.model.design.information import solve

Derivatives: TypeAlias = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]
"""A function that gives a log likelihood's score [B, q] and information [B, q, q].

Its arguments are the model rows [B, R, q], their linear predictors η [B, R] and their counts.
"""

FAINT = 1e-5
"""The precision of a very weak prior, as a multiple of the design's ridge.

It is too weak to move a finite estimate. It stops an infinite one before rounding errors take over.
"""

_ITERATIONS = 80


class Maximum(NamedTuple):
    """The fitted coefficients of each of B regressions, with the information at them."""

    beta: Floats  # [B, q]
    eta: Floats  # [B, R], each row's linear predictor
    information: Floats  # [B, q, q]
    finite: Bools  # [B], False if the fit did not converge, as when β is heading for infinity


def maximise(
    derivatives: Derivatives,
    rows: Floats,
    counts: Floats,
    offsets: Floats | float = 0.0,
    precision: Floats | float = 0.0,
    damped: bool = True,
) -> Maximum:
    """Maximise B concave log likelihoods by Newton's method, starting from β = 0.

    `offsets` [B, R] are added to the linear predictors. The coefficients have independent normal
    priors with this `precision` [q], and 0 means no prior.

    Steps are damped so that they cannot diverge: one that would move some η by as much as d is
    shortened to move it by log(1 + d). A quadratic log likelihood needs one step that is not
    `damped`.
    """
    size, _, q = rows.shape
    beta, information = np.zeros((size, q)), np.empty((size, q, q))
    eta = np.broadcast_to(offsets, rows.shape[:2]).astype(np.float64)
    moving, prior, has_prior = np.arange(size), precision * np.eye(q), np.any(precision)
    for _ in range(_ITERATIONS):
        own = rows[moving]
        score, information[moving] = derivatives(own, eta[moving], counts[moving])
        score -= precision * beta[moving]
        step = solve(information[moving] + prior, score[:, None])[:, 0]
        change = np.einsum("brq,bq->br", own, step)
        length = np.abs(change).max(axis=1, initial=1e-300)
        share = (np.log1p(length) / length)[:, None] if damped else 1.0
        beta[moving] += share * step
        eta[moving] += share * change
        # Where only a faint prior holds β, the steps are rounding error long before they are short.
        at_rest = has_prior & (np.sum(step * score, axis=1) < 1e-18)
        moving = moving[(length > 1e-9) & ~at_rest & damped]
        if not len(moving):
            break
    return Maximum(beta, eta, information, ~np.isin(np.arange(size), moving))


def summed(rows: Floats, slopes: Floats, curvatures: Floats) -> tuple[Floats, Floats]:
    """Sum the rows into a score [B, q] and an information [B, q, q].

    `slopes` [B, R] is the derivative in η of each row's log likelihood, and `curvatures` [B, R] is
    minus its second derivative.
    """
    information = (rows * curvatures[..., None]).swapaxes(1, 2) @ rows
    return np.sum(rows * slopes[..., None], axis=1), information
