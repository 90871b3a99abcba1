"""A normal response."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import ndtr, ndtri

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.fields import Positive
from seqdesign_env.model.basis import Basis
from seqdesign_env.model.design.information import solve, standardised, symmetric, variances
from seqdesign_env.model.families.base import LARGEST, CohortFit, Family, Holds, Threshold
from seqdesign_env.model.fitting.fixed_point import Prior
from seqdesign_env.model.fitting.least_squares import least_squares
from seqdesign_env.model.fitting.posterior import Posterior
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.fitting.wald import Fitted, contrast
from seqdesign_env.model.response import NORMAL, Response
from seqdesign_env.tables.table import Table

_NO_CHANGE, _NO_INVERSE = np.empty((0, 0)), np.empty((0, 0, 0))


class Normal(Family):
    """y = η + σε, and w = 1/σ². It is fitted by least squares, from the cross-products."""

    name = "normal"
    holds = Holds.MEASUREMENTS
    usual = True
    keys: ClassVar[Mapping[str, Any]] = {
        "sigma": Annotated[
            Positive,
            Field(
                description="For a normal response: its standard deviation, given the model (1)."
            ),
        ],
        "threshold": Threshold,
    }
    limits = ((-LARGEST, LARGEST),)
    weights_vary = False
    has_scale = True
    assumes_variance = True

    def __init__(self, settings: Mapping[str, Any], prior: Prior, subjects: int | None) -> None:
        super().__init__(settings, prior, subjects)
        self._given_sigma: float | None = settings["sigma"]
        self.sigma = self.unit = self._given_sigma or 1.0
        if self.sigma < 1e-100:
            raise ValueError(
                f"response.sigma is {self.sigma:g}, below the limit of 1e-100; rescale it"
            )
        self.threshold = settings["threshold"]
        self.kernel = Response(NORMAL, self.sigma**-2)

    def mean(self, eta: Floats) -> Floats:
        return eta

    def weights(self, eta: Floats, subjects: Ints | None = None) -> Floats:
        return np.full_like(eta, self.kernel.parameter)

    def variance(self, mean: Floats) -> Floats:
        return np.full_like(mean, self.sigma**2)

    def chance_of_good(self, eta: Floats) -> Floats:
        """With no threshold, good means better than the subject's mean over the arms."""
        bar = eta.mean(axis=1, keepdims=True) if self.threshold is None else self.threshold
        chance: Floats = ndtr(self.good_sign * (eta - bar) / self.sigma)
        return chance

    def read(self, table: Table, columns: Sequence[str], labels: Sequence[Any]) -> Floats:
        return table.numbers(columns[0], missing=True)[:, None]

    def deviates(self, uniforms: Floats) -> Floats:
        errors: Floats = self.sigma * ndtri(uniforms)
        return errors

    def update(
        self, basis: Basis, sample: Sample, trials: Ints, beta: Floats, information: Floats
    ) -> None:
        least_squares(basis.ridge, basis.to_centred, sample.gram, trials, beta, _NO_INVERSE)

    def posterior(
        self, basis: Basis, sample: Sample, estimate: Floats, information: Floats, skipped: int = 0
    ) -> Posterior:
        """The exact normal posterior, given σ, with the ridge as the prior's precision."""
        size, q = estimate.shape
        mean, inverse = np.empty((size, q)), np.empty((size, q - skipped, q - skipped))
        least_squares(basis.ridge, _NO_CHANGE, sample.gram, np.arange(size), mean, inverse)
        return Posterior(mean, self.sigma**2 * inverse, information)

    def fit_cohort(self, rows: Floats, responses: Floats) -> CohortFit:
        y = responses[:, 0]
        standard, means, sizes = standardised(rows)
        solution, _, rank, _ = np.linalg.lstsq(standard, y)
        squares = float(np.sum((y - standard @ solution) ** 2))
        beta: Floats = np.divide(solution, sizes)
        beta[0] -= beta @ means
        if self._given_sigma:
            return CohortFit(beta, {}, [])
        if len(y) <= rank or squares <= 1e-28 * np.sum(y**2):
            raise ValueError("the model fits the responses exactly; give response.sigma")
        return CohortFit(beta, {"sigma": float(np.sqrt(squares / (len(y) - rank)))}, [])

    def fit(self, basis: Basis, sample: Sample, contrasts: Floats, estimate_scale: bool) -> Fitted:
        contrasts = basis.vectors(contrasts)
        cross = symmetric(sample.gram[:, :-1, :-1])
        moments = sample.gram[:, -1, :-1]
        beta = solve(cross, moments[:, None, :])[:, 0]
        sigma2 = np.full((len(beta), 1), self.sigma**2)
        freedom = np.full((len(beta), 1), np.inf)
        if estimate_scale:
            rank = np.rint(np.trace(solve(cross, cross), axis1=1, axis2=2))
            spare = (cross[:, 0, 0] - rank)[:, None]  # The intercept's square counts the responses.
            # In this form an error in β matters only by its square, as a large mean needs.
            fitted = np.sum(cross * beta[:, None, :], axis=2)
            squares = sample.gram[:, -1, -1] - np.sum(beta * (2 * moments - fitted), axis=1)
            freedom = np.maximum(spare, 1.0)
            sigma2 = np.where(spare > 0, np.maximum(squares[:, None], 1e-300) / freedom, np.inf)
        errors = np.sqrt(sigma2 * variances(cross, contrasts))
        separated = np.zeros(errors.shape, np.bool_)
        return Fitted(contrast(contrasts, beta), errors, freedom, separated, beta)

    def describe_effect(self, difference: float, outcomes: Sequence[str] = ()) -> str:
        return f"a difference in means of {difference:.4g} (σ = {self.sigma:.4g})"
