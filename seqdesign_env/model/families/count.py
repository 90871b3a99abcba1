"""A count: Poisson, or negative binomial."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import betainc, digamma, gammaincinv, ndtri, pdtr

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.fields import Number
from seqdesign_env.common.streams import Streams
from seqdesign_env.model.families.base import (
    LARGEST,
    CohortFit,
    Family,
    Holds,
    Threshold,
    describe_ratio,
    regress,
)
from seqdesign_env.model.fitting.estimate import Prior
from seqdesign_env.model.fitting.newton import summed
from seqdesign_env.model.response import ANSWERED, COUNT, LARGEST_ETA, TOTAL, Response
from seqdesign_env.tables.table import Table

_DISPERSIONS = 1e-6, 1e3  # The range that a fit searches. Below it the count is Poisson.


class Count(Family):
    """The mean is μ = e^η and the variance μ + αμ², with α the `dispersion`. w = μ/(1 + αμ).

    A count is Poisson, given a gamma frailty with mean 1 and variance α.
    """

    name = "count"
    holds = Holds.COUNTS
    usual = True
    keys: ClassVar[Mapping[str, Any]] = {
        "dispersion": Annotated[
            Number,
            Field(
                ge=0,
                le=_DISPERSIONS[1],
                description="For a count with mean μ: α in its variance, μ + αμ². 0 is Poisson.",
            ),
        ],
        "threshold": Threshold,
    }
    limits = ((0.0, LARGEST),)
    assumes_variance = True

    def __init__(self, settings: Mapping[str, Any], prior: Prior, subjects: int | None) -> None:
        super().__init__(settings, prior, subjects)
        self._settings = settings
        self.dispersion: float = settings["dispersion"] or 0.0
        self.threshold = settings["threshold"]
        self.kernel = Response(COUNT, self.dispersion)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, LARGEST_ETA))

    def weights(self, eta: Floats, subjects: Ints | None = None) -> Floats:
        mean = self.mean(eta)
        return mean / (1 + self.dispersion * mean)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 + self.dispersion * mean)

    def chance_of_good(self, eta: Floats) -> Floats:
        """With no threshold, good means no worse than the subject's mean over the arms."""
        mean = self.mean(eta)
        bar = mean.mean(axis=1, keepdims=True) if self.threshold is None else self.threshold
        most = np.floor(bar) if self.good_sign < 0 else np.ceil(bar) - 1
        if self.dispersion < _DISPERSIONS[0]:
            low = pdtr(np.maximum(most, 0), mean)
        else:
            low = betainc(
                1 / self.dispersion, np.maximum(most, 0) + 1, 1 / (1 + self.dispersion * mean)
            )
        low = np.where(most < 0, 0.0, low)
        return low if self.good_sign < 0 else 1 - low

    def read(self, table: Table, columns: Sequence[str], labels: Sequence[Any]) -> Floats:
        counts = table.numbers(columns[0], missing=True)
        faulty = (counts < 0) | (counts % 1 > 0)
        table.refuse(columns[0], faulty, "is no count; give a whole number of at least 0")
        return counts[:, None]

    def deviates(self, uniforms: Floats) -> Floats:
        scores: Floats = ndtri(uniforms)
        return scores

    def frailties(self, streams: Streams, subjects: int) -> Floats:
        if self.dispersion < _DISPERSIONS[0]:
            return super().frailties(streams, subjects)
        frailty = self.dispersion * gammaincinv(1 / self.dispersion, streams.uniform(subjects))
        logarithm: Floats = np.log(np.maximum(frailty, 1e-300))
        return logarithm

    def derivatives(self, rows: Floats, eta: Floats, counts: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(eta)
        slopes = (counts[..., TOTAL] - counts[..., ANSWERED] * mean) / (1 + self.dispersion * mean)
        return summed(rows, slopes, counts[..., ANSWERED] * self.weights(eta))

    def fit_cohort(self, rows: Floats, responses: Floats) -> CohortFit:
        """Fit a cohort by maximum likelihood. The dispersion is fitted too, unless it is given."""
        from scipy.optimize import brentq

        y = responses[:, 0]
        if not y.any():
            raise ValueError("every count is 0; give truth.coefficients instead")
        counts = np.column_stack([np.ones((len(y), 2)), y])

        def fit(dispersion: float) -> tuple[Floats, list[int]]:
            family = Count({**self._settings, "dispersion": dispersion}, self.prior, None)
            return regress(family.derivatives, rows, counts)

        def slope(log_dispersion: float) -> float:
            """The derivative in 1/α of the log likelihood, with β at its best for this α."""
            size = math.exp(-log_dispersion)
            mean = self.mean(rows @ fit(1 / size)[0])
            terms = digamma(y + size) - digamma(size) - np.log1p(mean / size)
            return float(np.sum(terms + (mean - y) / (size + mean)))

        dispersion = self._settings["dispersion"]
        if dispersion is None:
            low, high = map(math.log, _DISPERSIONS)
            if slope(low) >= 0:
                dispersion = 0.0
            else:
                dispersion = math.exp(
                    high if slope(high) <= 0 else brentq(slope, low, high, xtol=1e-10)
                )
        beta, separated = fit(dispersion)
        return CohortFit(beta, {"dispersion": dispersion}, separated)

    def describe_effect(self, difference: float, outcomes: Sequence[str] = ()) -> str:
        return describe_ratio("a rate ratio", difference, outcomes)

    def describe_good(self, outcomes: Sequence[str] = ()) -> str:
        return "a high count" if self.good_sign > 0 else "a low count"
