"""Maximises a concave log likelihood in NumPy, for the fits that are made once."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.model.design.information import solve

Derivatives: TypeAlias = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]
"""From rows [B, R, q], their η [B, R] and their counts, to the score [B, q] and information."""

FAINT = 1e-5
"""Of the ridge: a precision that moves no finite estimate, and halts another short of rounding."""

_ITERATIONS = 80


class Maximum(NamedTuple):
    """Of B problems."""

    beta: Floats  # [B, q]
    eta: Floats  # [B, R]
    information: Floats  # [B, q, q]
    finite: Bools  # [B]. Otherwise β was still on its way to infinity.


def maximise(
    derivatives: Derivatives,
    rows: Floats,
    counts: Floats,
    offsets: Floats | float = 0.0,
    precision: Floats | float = 0.0,
) -> Maximum:
    """By Newton's method from 0, with independent normal priors of this `precision` [q].

    A step that would move some η by d moves it by log(1 + d), which cannot diverge.
    """
    size, _, q = rows.shape
    beta, information = np.zeros((size, q)), np.empty((size, q, q))
    eta = np.broadcast_to(offsets, rows.shape[:2]).astype(np.float64)
    moving = np.arange(size)
    for _ in range(_ITERATIONS):
        own = rows[moving]
        score, information[moving] = derivatives(own, eta[moving], counts[moving])
        score -= precision * beta[moving]
        step = solve(information[moving] + precision * np.eye(q), score[:, None])[:, 0]
        change = np.sum(own * step[:, None], axis=2)
        length = np.abs(change).max(axis=1, initial=1e-300)
        share = (np.log1p(length) / length)[:, None]
        beta[moving] += share * step
        eta[moving] += share * change
        moving = moving[length > 1e-9]
        if not len(moving):
            break
    return Maximum(beta, eta, information, ~np.isin(np.arange(size), moving))


def summed(rows: Floats, slopes: Floats, curvatures: Floats) -> tuple[Floats, Floats]:
    """The score and information, from each row's slope and curvature in η."""
    information = (rows * curvatures[..., None]).swapaxes(1, 2) @ rows
    return np.sum(rows * slopes[..., None], axis=1), information
