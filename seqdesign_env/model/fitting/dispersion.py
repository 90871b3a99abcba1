"""The negative binomial fit with its dispersion estimated, as R's `MASS::glm.nb` makes it.

A count with mean μ has variance μ + αμ². Newton steps for β and for log α take turns. The two are
nearly independent, so few turns are needed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, zeta

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.fitting.newton import summed
from seqdesign_env.model.response import LARGEST_ETA

DISPERSIONS = 1e-6, 1e3
"""The range of α that is searched. Below it a count is Poisson."""

_ITERATIONS = 60
_TOLERANCE = 1e-9  # Of the change in any subject's log mean or log variance


class NegativeBinomial(NamedTuple):
    """The fits of B trials."""

    beta: Floats  # [B, q] the change from the fit that it started at
    information: Floats  # [B, q, q] of β, at the estimated dispersion
    dispersion: Floats  # [B]


def fit_dispersion(
    rows: Floats, counts: Floats, means: Floats, precision: Floats
) -> NegativeBinomial:
    """Maximise the likelihood in β and α, for each of B trials.

    Args:
        rows: [B, n, q] the subjects' model rows.
        counts: [B, n] their counts.
        means: [B, n] their means under a fit that is near, such as Poisson's. A subject with a mean
            and a count of 0 is left out.
        precision: [q] that of a faint normal prior around that fit, for uninformed columns.
    """
    size, _, q = rows.shape
    fit = NegativeBinomial(np.zeros((size, q)), np.empty((size, q, q)), np.zeros(size))
    moving, expected = np.arange(size), np.empty(counts.shape)
    for _ in range(_ITERATIONS):
        x, y, beta = rows[moving], counts[moving], fit.beta[moving]
        mean = means[moving] * np.exp(np.minimum(np.sum(x * beta[:, None], axis=2), LARGEST_ETA))
        before = fit.dispersion[moving]
        alpha = fit.dispersion[moving] = _improved(before, y, mean)
        shrink = 1 / (1 + alpha[:, None] * mean)
        slopes, weights = (y - mean) * shrink, mean * shrink
        score, observed = summed(x, slopes, weights * (1 + alpha[:, None] * slopes))
        step = solve(observed + np.diag(precision), (score - precision * beta)[:, None])[:, 0]
        changes = np.abs(np.sum(x * step[:, None], axis=2))
        fit.beta[moving] += step / np.maximum(changes.max(axis=1, keepdims=True), 1.0)
        expected[moving] = weights
        changes = (changes + np.abs(alpha - before)[:, None] * mean * shrink) * (mean > 1e-7)
        if not len(moving := moving[changes.max(axis=1) > _TOLERANCE]):
            break
    fit.information[:] = summed(rows, expected, expected)[1] + np.diag(precision)
    return fit


def _improved(alpha: Floats, y: Floats, mean: Floats) -> Floats:
    """[B] α after one Newton step at these means; 0 if the counts vary no more than Poisson's."""
    excess = np.sum((y - mean) ** 2 - y, axis=1)
    by_moments = excess / np.maximum(np.sum(mean**2, axis=1), 1e-300)
    size = 1 / np.clip(np.where(alpha > 0, alpha, by_moments), *DISPERSIONS)[:, None]
    # Counts have few distinct values, so the slow special functions are tabulated where that pays.
    tabulated = y.max() < y.shape[1] and not (y % 1).any()
    values = np.arange(y.max() + 1) if tabulated else y
    first, second = digamma(values + size) - digamma(size), zeta(2, values + size) - zeta(2, size)
    if tabulated:
        first, second = (np.take_along_axis(x, y.astype(int), axis=1) for x in (first, second))
    first = first - np.log1p(mean / size) + (mean - y) / (size + mean)
    second = second + 1 / size - 2 / (size + mean) + (y + size) / (size + mean) ** 2
    slope, curvature = np.sum(first, axis=1), np.sum(second * size + first, axis=1)
    step = np.clip(slope / np.maximum(-curvature, 1e-300 + np.abs(slope)), -1, 1)  # In log size
    improved = np.minimum(np.exp(-step) / size[:, 0], DISPERSIONS[1])
    return np.where((improved > DISPERSIONS[0]) & ((excess > 0) | (alpha > 0)), improved, 0.0)
