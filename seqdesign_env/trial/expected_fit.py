"""The fit that an analysis would make if every response were equal to its true mean.

A subject's score is the slope of its log likelihood in the linear predictor η. The fit makes the
expected scores sum to 0, and the scores' true variances say how far a real fit strays from it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import xlog1py

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.fitting.newton import Maximum, maximise, summed
from seqdesign_env.model.response import LARGEST_ETA

_DISPERSION_ROUNDS = 3  # Of fitting the coefficients and the dispersion in turn


class Fit(NamedTuple):
    """The fits of B trials, each with R model rows of q columns."""

    beta: Floats  # [B, q]
    information: Floats  # [B, q, q]
    rows: Floats  # [B, R, q] what each row's score multiplies: the row, less its stratum's mean
    means: Floats  # [B, R] the true mean response; for a survival time, the chance of an event
    score_slopes: Floats  # [B, R] what one unit more of that response adds to the score
    score_variances: Floats  # [B, R] under the truth, for one subject


class TrueResponses(NamedTuple):
    """How the subjects of R model rows really respond, in each of B trials."""

    family: Family  # The analysis's, or the same with another dispersion
    eta: Floats  # [B, R]
    offsets: Floats  # [B, R] what their exposures add to η, which the analysis knows
    places: Ints  # [R] their indices in the trial, which set their planned follow-up


def fit(
    family: Family,
    rows: Floats,
    counts: Floats,
    truth: TrueResponses,
    prior: Floats,
    start: Floats | None,
    strata: Floats,
    estimate_dispersion: bool,
) -> Fit:
    """Fit the model's `rows` to the true means.

    Args:
        family: The response family that the analysis assumes.
        rows: [B, R, q] the model rows.
        counts: [B, R] how many subjects have each row. They may be fractions.
        truth: How those subjects respond.
        prior: [q] the precision of a normal prior, centred on `start`.
        start: [B, q] coefficients near the fit, if any are known.
        strata: [B, R] for a survival time, the number of each row's stratum within its trial.
        estimate_dispersion: For a count, whether the analysis fits the dispersion too.
    """
    if start is None:
        start = np.zeros((len(rows), rows.shape[2]))
        if family.weights_vary:  # Least squares on η is the answer if the model is right.
            start = _least_squares(rows, counts, truth.eta, prior)[0]
        else:  # The prior must not pull the intercept towards a far origin.
            start[:, 0] = np.sum(counts * truth.eta, axis=1) / np.maximum(counts.sum(axis=1), 1)
    eta = (rows @ start[..., None])[..., 0]
    if not family.weights_vary:
        weights = family.weights(truth.eta)
        step, information = _least_squares(rows, counts * weights, truth.eta - eta, prior)
        return Fit(start + step, information, rows, truth.eta, weights, weights)
    if not family.has_mean:
        weights = family.weights(truth.eta + truth.offsets, truth.places)  # The chance of an event
        tallies = np.stack([counts * weights, strata], axis=2)
        found = maximise(_poisson_form, rows, tallies, eta - truth.eta, prior)
        rows, ratios = _within_strata(rows, found.eta, tallies)
        variances = _poisson_form_variances(weights, ratios)
        beta, slopes = start + found.beta, np.ones_like(eta)
        return Fit(beta, found.information, rows, weights, slopes, variances)
    means, eta = family.mean(truth.eta + truth.offsets), eta + truth.offsets
    variances = truth.family.variance(means)
    if estimate_dispersion:
        found, slopes = _negative_binomial(family, rows, counts, means, variances, eta, prior)
    else:
        tallies = np.stack([counts, counts, counts * means], axis=2)  # Enrolled, answered and total
        found = maximise(family.derivatives, rows, tallies, eta, prior)
        slopes = score_slopes(family, found.eta)
    return Fit(start + found.beta, found.information, rows, means, slopes, slopes**2 * variances)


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


def _negative_binomial(
    family: Family,
    rows: Floats,
    counts: Floats,
    means: Floats,
    variances: Floats,
    eta: Floats,
    prior: Floats,
) -> tuple[Maximum, Floats]:
    """The fit, from `eta`, that also finds each trial's dispersion α; and its `score_slopes`.

    Terms that the model lacks add to α, which then evens out the subjects' weights. It is found by
    matching m + αm² to the expected squared residuals, where m is the fitted mean.
    """

    def derivatives(rows: Floats, eta: Floats, tallies: Floats) -> tuple[Floats, Floats]:
        (counts, means, alpha), fitted = np.moveaxis(tallies, 2, 0), family.mean(eta)
        slopes = 1 / (1 + alpha * fitted)
        curvatures = slopes**2 * fitted * (1 + alpha * means)
        return summed(rows, counts * slopes * (means - fitted), counts * curvatures)

    beta, alpha = np.zeros(1), np.ones((len(rows), 1))
    for _ in range(_DISPERSION_ROUNDS):
        tallies = np.stack(np.broadcast_arrays(counts, means, alpha), axis=2)
        found = maximise(derivatives, rows, tallies, eta, prior)
        beta, eta, fitted = beta + found.beta, found.eta, family.mean(found.eta)
        slopes = 1 / (1 + alpha * fitted)
        excess = np.sum(counts * slopes**2 * ((means - fitted) ** 2 + variances - fitted), axis=1)
        alpha = np.fmax(excess / np.sum(counts * (slopes * fitted) ** 2, axis=1), 0.0)[:, None]
    return found._replace(beta=beta), slopes


def _poisson_form(rows: Floats, log_ratio: Floats, tallies: Floats) -> tuple[Floats, Floats]:
    """The expected score and information of survival times.

    `tallies` [B, R, 2] holds each row's expected events and its stratum. A subject's score is its
    event flag less r times its true cumulative hazard when follow-up ends, where r is the fitted
    hazard over the true one. The flag and that cumulative hazard have the same mean, the chance of
    an event.
    """
    (rows, ratios), events = _within_strata(rows, log_ratio, tallies), tallies[..., 0]
    return summed(rows, events * (1 - ratios), events * ratios)


def _within_strata(rows: Floats, log_ratio: Floats, tallies: Floats) -> tuple[Floats, Floats]:
    """The rows less their strata's means, and r once each stratum has a baseline of its own.

    That baseline makes the stratum's fitted events add up to its expected events.
    """
    events, (size, count, q) = tallies[..., 0], rows.shape
    groups = tallies[..., 1].astype(np.int64) + count * np.arange(size)[:, None]

    def totals(values: Floats) -> Floats:
        sums: Floats = np.bincount(groups.ravel(), values.ravel())[groups]
        return sums

    ratios = np.exp(np.clip(log_ratio, -LARGEST_ETA, LARGEST_ETA))
    shares = ratios / np.maximum(totals(events * ratios), 1e-300) * (events > 0)
    members = csr_array(((events * shares).ravel(), (groups.ravel(), np.arange(groups.size))))
    return rows - (members @ rows.reshape(-1, q))[groups], shares * totals(events)


def _poisson_form_variances(chance: Floats, ratio: Floats) -> Floats:
    """The variance of that score, given the chance of an event and r. At r = 1 it is the chance."""
    cross = chance + xlog1py(1 - chance, -chance)  # The mean of the flag × the cumulative hazard
    variances: Floats = chance + 2 * cross * ratio * (ratio - 1) - (chance * (1 - ratio)) ** 2
    return np.maximum(variances, 0.0)
