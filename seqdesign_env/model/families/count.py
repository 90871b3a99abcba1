"""A count: Poisson, or negative binomial."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import betainc, gammaincinv, ndtri, pdtr

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.fields import MAX_VALUE, Number, Positive
from seqdesign_env.common.streams import Streams
from seqdesign_env.model.design.information import standardised
from seqdesign_env.model.families.base import (
    LARGEST,
    CohortFit,
    Family,
    Holds,
    Threshold,
    describe_ratio,
    regress,
)
from seqdesign_env.model.fitting.dispersion import DISPERSIONS, fit_dispersion
from seqdesign_env.model.fitting.expected import Kinds
from seqdesign_env.model.fitting.expected_dispersion import likeliest_dispersion, negative_binomial
from seqdesign_env.model.fitting.fixed_point import Prior
from seqdesign_env.model.fitting.newton import FAINT, Maximum, summed
from seqdesign_env.model.response import ANSWERED, COUNT, LARGEST_ETA, Response
from seqdesign_env.tables.table import Table


class Count(Family):
    """The mean is μ = e^η and the variance μ + αμ², with α the `dispersion`. w = μ/(1 + αμ).

    With an exposure t, the mean is t e^η. Planners take each subject's to be the mean exposure, and
    the prior is centred on a count of 1 in that time, so the unit of time changes nothing.

    A count is Poisson, given a gamma frailty with mean 1 and variance α.
    """

    name = "count"
    ratio_name = "rate ratio"
    holds = Holds.COUNTS
    usual = True
    variance_setting = "estimate_dispersion"
    case = COUNT
    keys: ClassVar[Mapping[str, Any]] = {
        "dispersion": Annotated[
            Number,
            Field(
                ge=0,
                le=DISPERSIONS[1],
                description="For a count with mean μ: α in its variance, μ + αμ². 0 is Poisson.",
            ),
        ],
        "threshold": Threshold,
        "exposure": Annotated[
            str,
            Field(
                min_length=1,
                description="For a count: the table's column of follow-up times. Each enters the "
                "model as an offset, so the coefficients are those of a rate per unit of time.",
            ),
        ],
        "mean_exposure": Annotated[
            Positive,
            Field(
                description="For a count: the mean follow-up time of simulated subjects. It is a "
                "cohort's own by default, and otherwise 1."
            ),
        ],
    }
    limits: tuple[tuple[float, float], ...] = ((0.0, LARGEST),)
    assumes_variance = True

    def __init__(self, settings: Mapping[str, Any], prior: Prior, subjects: int | None) -> None:
        super().__init__(settings, prior, subjects)
        self.dispersion: float = settings["dispersion"] or 0.0
        self.dispersions = [self.dispersion]
        self.threshold = settings["threshold"]
        self.kernel = Response(
            COUNT, self.dispersion, 0.0 - math.log(settings["mean_exposure"] or 1)
        )
        self.exposure = settings["exposure"]
        if self.exposure:
            self.parts, self.pools = ("responses", "exposures"), False
            self.limits = ((0.0, LARGEST), (0.0, MAX_VALUE))

    def with_dispersions(self, dispersions: Sequence[float]) -> Family:
        known = {"dispersion": dispersions[0], "estimate_dispersion": False}
        return type(self)({**self._settings, **known}, self.prior, None)

    def exposure_offsets(self, exposures: Floats, subjects: Ints) -> Floats:
        offsets: Floats = np.log(exposures) + self.kernel.neutral
        return offsets

    def mean(self, eta: Floats) -> Floats:
        """The expected count over the mean exposure."""
        return np.exp(np.minimum(eta - self.kernel.neutral, LARGEST_ETA))

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 + self.dispersion * mean)

    def chance_of_good(self, eta: Floats) -> Floats:
        """With no threshold, good means no worse than the subject's mean over the arms."""
        mean = self.mean(eta)
        bar = mean.mean(axis=1, keepdims=True) if self.threshold is None else self.threshold
        most = np.floor(bar) if self.good_sign < 0 else np.ceil(bar) - 1
        if self.dispersion < DISPERSIONS[0]:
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
        if len(columns) == 1:
            return counts[:, None]
        exposures, answered = table.numbers(columns[1], missing=True), ~np.isnan(counts)
        faulty = (exposures < 0) | (answered & (exposures == 0))
        table.refuse(columns[1], faulty, "is no exposure; give a time above 0, or no count")
        table.refuse(
            columns[0], answered & np.isnan(exposures), f"has no {columns[1]!r}; fill that in"
        )
        return np.column_stack([counts, np.where(exposures > 0, exposures, np.nan)])

    def deviates(self, uniforms: Floats) -> Floats:
        scores: Floats = ndtri(uniforms)
        return scores

    def frailties(self, streams: Streams, subjects: int) -> Floats:
        if self.dispersion < DISPERSIONS[0]:
            return super().frailties(streams, subjects)
        frailty = self.dispersion * gammaincinv(1 / self.dispersion, streams.uniform(subjects))
        logarithm: Floats = np.log(np.maximum(frailty, 1e-300))
        return logarithm

    def observed(self, rows: Floats, eta: Floats, counts: Floats) -> tuple[Floats, Floats]:
        slopes, curvatures = self.by_row(eta, counts)
        extra = self.dispersion * slopes / np.where(curvatures > 0, counts[..., ANSWERED], 1.0)
        return summed(rows, slopes, curvatures * (1 + extra))

    def _fit_means(
        self, kinds: Kinds, means: Floats, variances: Floats, eta: Floats, prior: Floats
    ) -> tuple[Maximum, Floats]:
        if not self._settings.get("estimate_dispersion"):
            return super()._fit_means(kinds, means, variances, eta, prior)
        return negative_binomial(self.mean, kinds.rows, kinds.counts, means, variances, eta, prior)

    def limit(self, real: Family, kinds: Kinds, start: Floats) -> Floats:
        if not self._settings.get("estimate_dispersion"):
            return super().limit(real, kinds, start)

        def fit(dispersion: float) -> Floats:
            return self.with_dispersions([dispersion]).limit(real, kinds, start)

        def fitted(dispersion: float) -> Floats:
            return self.mean(kinds.rows[0] @ fit(dispersion)[0] + kinds.offsets[0])

        means = self.mean(kinds.eta + kinds.offsets)[0]
        return fit(likeliest_dispersion(real.dispersions[0], kinds.counts[0], means, fitted))

    def fit_cohort(self, rows: Floats, responses: Floats) -> CohortFit:
        """Fit a cohort by maximum likelihood. The dispersion is fitted too, unless it is given."""
        y = responses[:, 0]
        if not y.any():
            raise ValueError("every count is 0; give truth.coefficients instead")
        mean_exposure = self._settings["mean_exposure"] or 1.0
        exposures = responses[:, 1] if self.exposure else np.full(len(y), mean_exposure)
        counts = np.column_stack([np.ones((len(y), 2)), y, exposures / exposures.mean()])

        def fit(dispersion: float) -> tuple[Floats, list[int]]:
            family = self.with_dispersions([dispersion])
            beta, separated = regress(family.observed, rows, counts, self.kernel.neutral)
            beta[0] -= math.log(exposures.mean())
            return beta, separated

        dispersion = self._settings["dispersion"]
        if dispersion is None:
            standard = standardised(rows)[0]
            poisson = exposures * np.exp(rows @ fit(0.0)[0])
            faint = np.full(rows.shape[1], FAINT**2)
            found = fit_dispersion(standard[None], y[None], poisson[None], faint)
            dispersion = found.dispersion.item()
        beta, separated = fit(dispersion)
        return CohortFit(beta, {"dispersion": dispersion}, separated)

    def describe_effect(self, difference: float, outcomes: Sequence[str] = ()) -> str:
        return describe_ratio("a rate ratio", difference, outcomes)

    def describe_mean(self, outcomes: Sequence[str] = ()) -> str:
        return "rate per unit of exposure" if self.exposure else "mean count"

    def describe_good(self, outcomes: Sequence[str] = ()) -> str:
        return "a high count" if self.good_sign > 0 else "a low count"
