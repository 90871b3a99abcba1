"""The expected fit of a count's analysis, when that estimates the dispersion too."""

from collections.abc import Callable

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.fitting.dispersion import DISPERSIONS
from seqdesign_env.model.fitting.newton import Maximum, maximise, summed

_DISPERSION_ROUNDS = 3  # Of fitting the coefficients and the dispersion in turn
_STEP = 0.4  # Of the trapezoid rule in the log of a variable, whose error is then near 1e-11


def negative_binomial(
    mean: Callable[[Floats], Floats],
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
        (counts, means, alpha), fitted = np.moveaxis(tallies, 2, 0), mean(eta)
        slopes = 1 / (1 + alpha * fitted)
        curvatures = slopes**2 * fitted * (1 + alpha * means)
        return summed(rows, counts * slopes * (means - fitted), counts * curvatures)

    beta, alpha = np.zeros(1), np.ones((len(rows), 1))
    for _ in range(_DISPERSION_ROUNDS):
        tallies = np.stack(np.broadcast_arrays(counts, means, alpha), axis=2)
        found = maximise(derivatives, rows, tallies, eta, prior)
        beta, eta, fitted = beta + found.beta, found.eta, mean(found.eta)
        slopes = 1 / (1 + alpha * fitted)
        excess = np.sum(counts * slopes**2 * ((means - fitted) ** 2 + variances - fitted), axis=1)
        alpha = np.fmax(excess / np.sum(counts * (slopes * fitted) ** 2, axis=1), 0.0)[:, None]
    return found._replace(beta=beta), slopes


def likeliest_dispersion(
    true_alpha: float, counts: Floats, means: Floats, fitted: Callable[[float], Floats]
) -> float:
    """The α that maximum likelihood reaches, given the means [R] that are `fitted` under any α.

    With k = 1/α, the score in k holds the mean of ψ(y + k) − ψ(k) over the true counts y. That is
    the integral over t > 0 of e^(−kt) (1 − E e^(−ty)) / (1 − e^(−t)).
    """
    from scipy.optimize import brentq

    t = np.exp(np.arange(-45, 11, _STEP))
    true_alpha = max(true_alpha, 1e-100)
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
