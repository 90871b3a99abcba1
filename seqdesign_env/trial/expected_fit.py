"""The fit that an analysis would make if every response were equal to its true mean.

A subject's score is the slope of its log likelihood in the linear predictor η. The fit makes the
expected scores sum to 0, and the scores' true variances say how far a real fit strays from it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlog1py

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.fitting.newton import maximise, summed
from seqdesign_env.model.response import LARGEST_ETA


class Fit(NamedTuple):
    """The fits of B trials, each with R model rows of q columns."""

    beta: Floats  # [B, q]
    information: Floats  # [B, q, q]
    means: Floats  # [B, R] the true mean response; for a survival time, the chance of an event
    score_slopes: Floats  # [B, R] what one unit more of that response adds to the score
    score_variances: Floats  # [B, R] under the truth, for one subject


class Truth(NamedTuple):
    """How the subjects of R model rows really respond, in each of B trials."""

    family: Family  # The analysis's, or the same with another dispersion
    eta: Floats  # [B, R]
    offsets: Floats  # [B, R] what their exposures add to η, which the analysis knows
    places: Ints  # [R] their indices in the trial, which set their planned follow-up


def fit(
    family: Family, rows: Floats, counts: Floats, truth: Truth, prior: Floats, start: Floats | None
) -> Fit:
    """Fit the model's `rows` to the true means.

    Args:
        family: The response family that the analysis assumes.
        rows: [B, R, q] the model rows.
        counts: [B, R] how many subjects have each row. They may be fractions.
        truth: How those subjects respond.
        prior: [q] the precision of a normal prior, centred on `start`.
        start: [B, q] coefficients near the fit, if any are known.
    """
    if start is None:
        start = np.zeros((len(rows), rows.shape[2]))
        if family.weights_vary:  # Least squares on η is the answer if the model is right.
            start = _least_squares(rows, counts, truth.eta, prior)[0]
    eta = (rows @ start[..., None])[..., 0]
    if not family.weights_vary:
        weights = family.weights(truth.eta)
        step, information = _least_squares(rows, counts * weights, truth.eta - eta, prior)
        return Fit(start + step, information, truth.eta, weights, weights)
    if not family.has_mean:
        weights = family.weights(truth.eta + truth.offsets, truth.places)  # The chance of an event
        found = maximise(_poisson_form, rows, counts * weights, eta - truth.eta, prior)
        variances = _poisson_form_variances(weights, np.exp(np.minimum(found.eta, LARGEST_ETA)))
        return Fit(start + found.beta, found.information, weights, np.ones_like(eta), variances)
    means = family.mean(truth.eta + truth.offsets)
    tallies = np.stack([counts, counts, counts * means], axis=2)  # Enrolled, answered and total
    found = maximise(family.derivatives, rows, tallies, eta + truth.offsets, prior)
    slopes = score_slopes(family, found.eta)
    variances = slopes**2 * truth.family.variance(means)
    return Fit(start + found.beta, found.information, means, slopes, variances)


@np.errstate(divide="ignore", invalid="ignore")
def score_slopes(family: Family, eta: Floats) -> Floats:
    """k at each η, where the score of a response y is k (y − mean).

    With w the family's weight, the mean then has a slope of w/k in η.
    """
    variances = family.variance(family.mean(eta))  # 0 where a risk has rounded to 0 or 1
    return np.where(variances > 0, np.sqrt(family.weights(eta)) / np.sqrt(variances), 1.0)


def _least_squares(
    rows: Floats, weights: Floats, values: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """The weighted least squares coefficients [B, q] of `values`, and their information."""
    weighted = rows * weights[..., None]
    information = weighted.swapaxes(1, 2) @ rows
    return solve(information + np.diag(prior), values[:, None] @ weighted)[:, 0], information


def _poisson_form(rows: Floats, log_ratio: Floats, events: Floats) -> tuple[Floats, Floats]:
    """The expected score and information of survival times.

    A subject's score is its event flag less r times its true cumulative hazard when follow-up
    ends, where r is the fitted hazard over the true one. The flag and that cumulative hazard have
    the same mean, the chance of an event.
    """
    fitted = events * np.exp(np.minimum(log_ratio, LARGEST_ETA))
    return summed(rows, events - fitted, fitted)


def _poisson_form_variances(chance: Floats, ratio: Floats) -> Floats:
    """The variance of that score, given the chance of an event and r. At r = 1 it is the chance."""
    cross = chance + xlog1py(1 - chance, -chance)  # The mean of the flag × the cumulative hazard
    variances: Floats = chance + 2 * cross * ratio * (ratio - 1) - (chance * (1 - ratio)) ** 2
    return np.maximum(variances, 0.0)
