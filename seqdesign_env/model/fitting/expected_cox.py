"""The expected fit of Cox's model, as that of a Poisson model with a baseline in each period."""

import numpy as np
from scipy.sparse import csc_array
from scipy.special import xlog1py

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.response import LARGEST_ETA


def poisson_form(rows: Floats, log_ratio: Floats, tallies: Floats) -> tuple[Floats, Floats]:
    """The expected score and information of survival times.

    `tallies` [B, R, P + 1] holds each row's expected events in P periods, and its stratum. A
    subject's score is its event flag less r times its true cumulative hazard when follow-up ends,
    where r is the fitted hazard over the true one. The flag and that cumulative hazard have the
    same mean, the chance of an event.
    """
    centred, ratios = within_strata(rows, log_ratio, tallies)
    events = tallies[..., :-1].sum(axis=2)
    information = (rows * (events * ratios)[..., None]).swapaxes(1, 2) @ centred
    diagonal = np.einsum("bqq->bq", information)
    diagonal.clip(min=0.0, out=diagonal)  # Rounding can take an information of 0 below 0.
    return np.sum(rows * (events * (1 - ratios))[..., None], axis=1), information


def within_strata(rows: Floats, log_ratio: Floats, tallies: Floats) -> tuple[Floats, Floats]:
    """The rows less their strata's means, and r once each stratum has a baseline of its own.

    In each period, that baseline makes the stratum's fitted events add up to its expected events.
    A row's results are averages over its periods.
    """
    events, strata, (size, count, q) = tallies[..., :-1], tallies[..., -1], rows.shape
    periods, groups = events.shape[2], strata + (strata.max() + 1) * np.arange(size)[:, None]
    cells = groups.astype(np.int64)[..., None] * periods + np.arange(periods)
    # Each row's expected events in each cell, which is one period of one stratum of one trial
    members = csc_array((events.ravel(), cells.ravel(), np.arange(size * count + 1) * periods))
    ratios = np.exp(np.clip(log_ratio, -LARGEST_ETA, LARGEST_ETA))[..., None]
    totals = members @ np.dstack([np.ones_like(ratios), ratios, ratios * rows]).reshape(-1, q + 2)
    at_risk = np.maximum(totals[:, 1:2], 1e-300)
    baselines, means = totals[:, :1] / at_risk, totals[:, 2:] / at_risk
    # For each row, the sums over its cells of 1, the baseline and the baseline × the mean row
    own = members.T @ np.hstack([np.ones_like(baselines), baselines, baselines * means])
    expected, fitted, sums = np.split(own.reshape(size, count, q + 2), [1, 2], axis=2)
    ratios *= fitted / np.maximum(expected, 1e-300)
    return rows - sums / np.maximum(fitted, 1e-300), ratios[..., 0]


def poisson_form_variances(chance: Floats, ratio: Floats) -> Floats:
    """The variance of that score, given the chance of an event and r. At r = 1 it is the chance."""
    cross = chance + xlog1py(1 - chance, -chance)  # The mean of the flag × the cumulative hazard
    variances: Floats = chance + 2 * cross * ratio * (ratio - 1) - (chance * (1 - ratio)) ** 2
    return np.maximum(variances, 0.0)
