"""The fit that an analysis would make if every response were equal to its true mean.

A subject's score is the slope of its log likelihood in the linear predictor η. The fit makes the
expected scores sum to 0, and the scores' true variances say how far a real fit strays from it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.special import xlog1py

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.model.design.information import solve
from seqdesign_env.model.families.base import Family
from seqdesign_env.model.fitting.cox import from_own_stratum
from seqdesign_env.model.fitting.dispersion import DISPERSIONS
from seqdesign_env.model.fitting.newton import Maximum, maximise, summed
from seqdesign_env.model.response import LARGEST_ETA

_DISPERSION_ROUNDS = 3  # Of fitting the coefficients and the dispersion in turn
_PERIODS = 48  # Into which time is cut, each with a baseline hazard of its own, for Cox's limit
_STEP = 0.4  # Of the trapezoid rule in the log of a variable, whose error is then near 1e-11


class ExpectedFit(NamedTuple):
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
) -> ExpectedFit:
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
        return ExpectedFit(start + step, information, rows, truth.eta, weights, weights)
    if not family.has_mean:
        weights = family.weights(truth.eta + truth.offsets, truth.places)  # The chance of an event
        tallies = np.stack([counts * weights, strata], axis=2)
        rows = from_own_stratum(rows, strata)
        found = maximise(_poisson_form, rows, tallies, eta - truth.eta, prior)
        rows, ratios = _within_strata(rows, found.eta, tallies)
        variances = _poisson_form_variances(weights, ratios)
        beta, slopes = start + found.beta, np.ones_like(eta)
        return ExpectedFit(beta, found.information, rows, weights, slopes, variances)
    means, eta = family.mean(truth.eta + truth.offsets), eta + truth.offsets
    variances = truth.family.variance(means)
    if estimate_dispersion:
        found, slopes = _negative_binomial(family, rows, counts, means, variances, eta, prior)
    else:
        tallies = np.stack([counts, counts, counts * means], axis=2)  # Enrolled, answered and total
        found = maximise(family.derivatives, rows, tallies, eta, prior)
        slopes = score_slopes(family, found.eta)
    return ExpectedFit(
        start + found.beta, found.information, rows, means, slopes, slopes**2 * variances
    )


def limit(
    family: Family,
    rows: Floats,
    counts: Floats,
    truth: TrueResponses,
    start: Floats,
    strata: Floats,
    estimate_dispersion: bool,
) -> Floats:
    """[q] the coefficients that the analysis reaches with endless responses, for one trial.

    The arguments are those of `fit`, but `rows`, `counts` and `start` have no axis of trials. It is
    slower than `fit`, which approximates Cox's baseline hazard and an estimated dispersion.
    """
    rows, eta = rows[None], (rows @ start)[None]
    if not family.has_mean:
        events = counts[:, None] * _events_by_period(family, truth)
        tallies, ridge = np.dstack([events, strata]), 1e-13 * events.sum()
        rows = from_own_stratum(rows, strata)
        return start + maximise(_poisson_form, rows, tallies, eta - truth.eta, ridge).beta[0, :]
    means, eta = family.mean(truth.eta + truth.offsets), eta + truth.offsets
    tallies = np.stack([counts, counts, counts * means[0]], axis=1)[None]

    def fitted(dispersion: float | None) -> Maximum:
        return maximise(family.with_dispersion(dispersion).observed, rows, tallies, eta)

    dispersion = None
    if estimate_dispersion:
        dispersion = _likeliest_dispersion(
            truth.family, counts, means[0], lambda alpha: family.mean(fitted(alpha).eta[0])
        )
    return start + fitted(dispersion).beta[0, :]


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


def _likeliest_dispersion(
    real: Family, counts: Floats, means: Floats, fitted: Callable[[float], Floats]
) -> float:
    """The α that maximum likelihood reaches, given the means [R] that are `fitted` under any α.

    With k = 1/α, the score in k holds the mean of ψ(y + k) − ψ(k) over the `real` counts y. That is
    the integral over t > 0 of e^(−kt) (1 − E e^(−ty)) / (1 − e^(−t)).
    """
    from scipy.optimize import brentq

    t = np.exp(np.arange(-45, 11, _STEP))
    true_alpha = max(float(real.variance(np.ones(1))[0]) - 1, 1e-100)
    log_transforms = -np.log1p(np.outer(means, -true_alpha * np.expm1(-t))) / true_alpha
    terms = _STEP * t * (counts @ np.expm1(log_transforms)) / np.expm1(-t)

    def score(log_alpha: float) -> float:
        k, mean = np.exp(-log_alpha), fitted(np.exp(log_alpha))
        rest = np.log1p(mean / k) - (mean - means) / (k + mean)
        return float(k * (terms @ np.exp(-k * t) - counts @ rest))

    low, high = np.log([1e-4 / max(float(counts @ means), 1.0), DISPERSIONS[1]])
    if score(low) >= 0:  # The counts vary no more than Poisson's.
        return 0.0
    return float(np.exp(brentq(score, low, high, xtol=1e-10) if score(high) > 0 else high))


def _events_by_period(family: Family, truth: TrueResponses) -> Floats:
    """[1, R, periods] each row's chance of an event in each period of its follow-up.

    Time is the log of the cumulative hazard at the neutral η, so it adds to η. The periods are
    even in that, over the times at which the rows leave the risk set.
    """
    ends = truth.offsets + family.offsets(truth.places)
    soon, late = np.quantile(np.minimum(family.kernel.neutral - truth.eta, ends), [0.01, 0.99])
    edges = np.linspace(soon - np.log(20), min(late + np.log(30), ends.max()), _PERIODS)
    had_event = family.weights(truth.eta[..., None] + np.minimum(edges, ends[..., None]))
    return np.diff(had_event, prepend=0.0)


def _poisson_form(rows: Floats, log_ratio: Floats, tallies: Floats) -> tuple[Floats, Floats]:
    """The expected score and information of survival times.

    `tallies` [B, R, P + 1] holds each row's expected events in P periods, and its stratum. A
    subject's score is its event flag less r times its true cumulative hazard when follow-up ends,
    where r is the fitted hazard over the true one. The flag and that cumulative hazard have the
    same mean, the chance of an event.
    """
    centred, ratios = _within_strata(rows, log_ratio, tallies)
    events = tallies[..., :-1].sum(axis=2)
    information = (rows * (events * ratios)[..., None]).swapaxes(1, 2) @ centred
    diagonal = np.einsum("bqq->bq", information)
    diagonal.clip(min=0.0, out=diagonal)  # Rounding can take an information of 0 below 0.
    return np.sum(rows * (events * (1 - ratios))[..., None], axis=1), information


def _within_strata(rows: Floats, log_ratio: Floats, tallies: Floats) -> tuple[Floats, Floats]:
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


def _poisson_form_variances(chance: Floats, ratio: Floats) -> Floats:
    """The variance of that score, given the chance of an event and r. At r = 1 it is the chance."""
    cross = chance + xlog1py(1 - chance, -chance)  # The mean of the flag × the cumulative hazard
    variances: Floats = chance + 2 * cross * ratio * (ratio - 1) - (chance * (1 - ratio)) ** 2
    return np.maximum(variances, 0.0)
