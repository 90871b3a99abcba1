"""A normal response."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import ndtr, ndtri

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.fields import Sigma
from seqdesign_env.common.text import listed
from seqdesign_env.model.basis import Basis
from seqdesign_env.model.design.information import solve, standardised, symmetric, variances
from seqdesign_env.model.families.base import LARGEST, CohortFit, Family, Holds, Threshold
from seqdesign_env.model.fitting import expected
from seqdesign_env.model.fitting.expected import ExpectedFit, Kinds
from seqdesign_env.model.fitting.fixed_point import Prior
from seqdesign_env.model.fitting.least_squares import least_squares
from seqdesign_env.model.fitting.posterior import Posterior
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.fitting.wald import Fitted, contrast
from seqdesign_env.model.response import ANSWERED, NORMAL, TOTAL, Response

_NO_CHANGE, _NO_INVERSE = np.empty((0, 0)), np.empty((0, 0, 0))


class Normal(Family):
    """y = η + σε, and w = 1/σ². It is fitted by least squares, from the cross-products.

    If each arm has its own σ, the squares are weighted by it, and `unit` is their root mean square.
    """

    name = "normal"
    holds = Holds.MEASUREMENTS
    usual = True
    keys: ClassVar[Mapping[str, Any]] = {
        "sigma": Annotated[
            Sigma,
            Field(
                description="For a normal response: its standard deviation, given the model (1). "
                "A list gives each arm its own, the control first."
            ),
        ],
        "threshold": Threshold,
    }
    limits = ((-LARGEST, LARGEST),)
    weights_vary = False
    has_scale = True
    variance_setting = "estimate_sigma"
    case = NORMAL
    assumes_variance = True

    def __init__(self, settings: Mapping[str, Any], prior: Prior, subjects: int | None) -> None:
        super().__init__(settings, prior, subjects)
        sigma: Any = settings["sigma"] or 1.0
        self.by_arm = isinstance(sigma, list)
        self.dispersions = sigma if self.by_arm else [sigma] * settings.get("arms", 1)
        sigmas = np.array(self.dispersions)
        self.unit = float(np.sqrt(np.mean(sigmas**2))) if self.by_arm else sigma
        self.threshold = settings["threshold"]
        relative = (self.unit / sigmas) ** 2 if self.by_arm else np.empty(0)
        self.kernel = Response(NORMAL, self.unit**-2, table=relative)

    def with_dispersions(self, dispersions: Sequence[float]) -> Family:
        sigma = list(dispersions) if len(dispersions) > 1 else dispersions[0]
        return type(self)({**self._settings, "sigma": sigma}, self.prior, None)

    def mean(self, eta: Floats) -> Floats:
        return eta

    def weights(
        self, eta: Floats, subjects: Ints | None = None, arms: Ints | None = None
    ) -> Floats:
        typical = np.full_like(eta, self.kernel.parameter)
        return typical if arms is None else typical * self.arm_weights(arms)

    def variance(self, mean: Floats) -> Floats:
        return np.full_like(mean, self.unit**2)

    def chance_of_good(self, eta: Floats) -> Floats:
        """With no threshold, good means better than the subject's mean over the arms."""
        bar = eta.mean(axis=1, keepdims=True) if self.threshold is None else self.threshold
        chance: Floats = ndtr(self.good_sign * (eta - bar) / np.array(self.dispersions))
        return chance

    def deviates(self, uniforms: Floats) -> Floats:
        errors: Floats = self.unit * ndtri(uniforms)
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
        return Posterior(mean, self.unit**2 * inverse, information)

    def fit_cohort(self, rows: Floats, responses: Floats) -> CohortFit:
        y = responses[:, 0]
        standard, means, sizes = standardised(rows)
        solution, _, rank, _ = np.linalg.lstsq(standard, y)
        squares = float(np.sum((y - standard @ solution) ** 2))
        beta: Floats = np.divide(solution, sizes)
        beta[0] -= beta @ means
        if self._settings["sigma"]:
            return CohortFit(beta, {}, [])
        if len(y) <= rank or squares <= 1e-28 * np.sum(y**2):
            raise ValueError("the model fits the responses exactly; give response.sigma")
        return CohortFit(beta, {"sigma": float(np.sqrt(squares / (len(y) - rank)))}, [])

    def fit(self, basis: Basis, sample: Sample, contrasts: Floats, estimate_scale: bool) -> Fitted:
        contrasts = basis.vectors(contrasts)
        cross = symmetric(sample.gram[:, :-1, :-1])
        moments = sample.gram[:, -1, :-1]
        beta = solve(cross, moments[:, None, :])[:, 0]
        sigma2 = np.full((len(beta), 1), self.unit**2)
        freedom = np.full((len(beta), 1), np.inf)
        if estimate_scale and not self.by_arm:  # `inference.variances` estimates each arm's.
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

    def by_row(self, eta: Floats, counts: Floats) -> Floats:
        weights = counts[..., ANSWERED] * self.kernel.parameter
        return np.stack([counts[..., TOTAL] * self.kernel.parameter - weights * eta, weights])

    def expected_fit(
        self, real: Family, kinds: Kinds, prior: Floats, start: Floats | None
    ) -> ExpectedFit:
        rows, counts = kinds.rows, kinds.counts
        if start is None:  # The prior must not pull the intercept towards a far origin.
            start = np.zeros((len(rows), rows.shape[2]))
            start[:, 0] = np.sum(counts * kinds.eta, axis=1) / np.maximum(counts.sum(axis=1), 1)
        misses = kinds.eta - kinds.start(start, prior)[1]
        weights = self.weights(kinds.eta, arms=kinds.arms)
        step, information = expected.least_squares(rows, counts * weights, misses, prior)
        variances = weights * (weights / real.weights(kinds.eta, arms=kinds.arms))
        return ExpectedFit(start + step, information, rows, kinds.eta, weights, variances)

    def limit(self, real: Family, kinds: Kinds, start: Floats) -> Floats:
        return start

    def describe_effect(self, difference: float, outcomes: Sequence[str] = ()) -> str:
        sigmas = self.dispersions if self.by_arm else [self.unit]
        shown = listed([f"{sigma:.4g}" for sigma in sigmas])
        return f"a difference in means of {difference:.4g} (σ = {shown})"
