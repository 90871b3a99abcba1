"""All that the rest of the code may ask of a response family."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints, take
from seqdesign_env.compiled.jit import unchecked
from seqdesign_env.model.basis import Basis
from seqdesign_env.model.estimate import FLAT, Prior, fit_rows, refit
from seqdesign_env.model.information import solve, variances
from seqdesign_env.model.posterior import Posterior, laplace
from seqdesign_env.model.response import Response
from seqdesign_env.model.sample import ANSWERED, ENROLLED, TOTAL, Sample
from seqdesign_env.model.wald import Analysis, contrast
from seqdesign_env.tables.table import Table

LARGEST = float(np.finfo(np.float32).max)
_SEPARATED = 1e3  # A variance this many times that under the Cauchy prior marks separation.
_refit = unchecked(refit)


class Family(abc.ABC):
    """How a response depends on η = x'β, and how it is read, drawn, fitted and analysed.

    The defaults are those of a generalised linear model, fitted through its case in `response`.

    Args:
        settings: The scenario's `[response]`, with None for a key that it leaves out.
        prior: Of the running estimate.
    """

    name: ClassVar[str]
    keys: ClassVar[Mapping[str, Any]] = {}
    """Its own keys of `[response]`, with their types."""
    parts: ClassVar[tuple[str, ...]] = ("responses",)
    """The numbers that make one response, by their keys in the observation."""
    limits: ClassVar[tuple[tuple[float, float], ...]]
    """The range of each part."""
    weights_vary: ClassVar[bool] = True
    """Whether w depends on β."""
    pools: ClassVar[bool] = True
    """Whether subjects with equal rows can be fitted from the sums of their responses."""
    imagined: ClassVar[tuple[float, float] | None] = None
    """The two responses that lookahead may imagine; `mean` is the chance of the second. With none,
    lookahead freezes the estimate."""
    has_scale: ClassVar[bool] = False
    """Whether the analysis can estimate a σ."""

    kernel: Response
    unit = 1.0
    """A natural size for a change in η."""
    threshold: float | None = None
    """A response whose last part is on the bad side of this is a failure."""

    def __init__(self, settings: Mapping[str, Any], prior: Prior) -> None:
        self.prior = prior
        self.good_sign = 1.0 if settings["good"] in (1, "high") else -1.0

    @abc.abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The expected response at each linear predictor."""

    @abc.abstractmethod
    def weights(self, eta: Floats) -> Floats:
        """w at each linear predictor."""

    @abc.abstractmethod
    def chance_of_good(self, eta: Floats) -> Floats:
        """[B, arms] the chance of a good outcome, from one subject's η under each arm."""

    @abc.abstractmethod
    def read(self, table: Table, columns: Sequence[str], labels: Sequence[Any]) -> Floats:
        """[rows, parts] responses, NaN if blank. `labels` are the table's words for 0 and 1."""

    def spell(self, responses: Floats, labels: Sequence[Any]) -> list[list[Any]]:
        """The inverse of `read`: the cells of each part's column."""
        return [[None if np.isnan(x) else x for x in part] for part in responses.T.tolist()]

    def deviates(self, uniforms: Floats) -> Floats:
        """What `response.respond` makes a subject's response from."""
        return uniforms

    def new_sample(self, trials: int, rows: int, terms: int) -> Sample:
        """An empty sample, with room for this many distinct rows."""
        side = 0 if self.weights_vary else terms + 1
        room = rows if self.weights_vary else 0
        return Sample(
            cells=np.zeros(trials, np.int64),
            rows=np.zeros((trials, room, terms)),
            counts=np.zeros((trials, room, 2 + len(self.parts))),
            gram=np.zeros((trials, side, side)),
        )

    def update(
        self, basis: Basis, sample: Sample, trials: Ints, beta: Floats, information: Floats
    ) -> None:
        """Refit the running estimate of the listed trials, and renew their information at it."""
        _refit(self.kernel, self.prior, basis, sample, trials, beta, information)

    def posterior(
        self, basis: Basis, sample: Sample, estimate: Floats, information: Floats
    ) -> Posterior:
        """The mean and covariance of the centred model's β, and the information to expect."""
        return laplace(self.kernel, basis, sample, estimate)

    def fit_cohort(self, rows: Floats, responses: Floats) -> tuple[Floats, dict[str, float]]:
        """β for a cohort's complete rows, and any of the family's own keys that it settles."""
        return fit_rows(self.kernel, self.prior, rows, responses[:, 0]), {}

    def analyse(
        self, basis: Basis, sample: Sample, start: Floats, contrasts: Floats, estimate_scale: bool
    ) -> Analysis:
        """The final analysis, at the maximum likelihood estimate. The search begins at `start`."""
        counts = sample.counts.copy()
        counts[..., ENROLLED] = counts[..., ANSWERED]
        answered = sample._replace(counts=counts)
        size, q = start.shape
        beta = start.copy()
        information = np.zeros((size, q, q))

        def fit(prior: Prior) -> tuple[Floats, Floats]:
            refit(self.kernel, prior, basis, answered, np.arange(size), beta, information)
            return contrast(contrasts, beta), variances(information, basis.vectors(contrasts))

        shrunk_effects, shrunk_variances = fit(self.prior)
        effects, squared_errors = fit(FLAT)
        separated = squared_errors > _SEPARATED * shrunk_variances
        effects = np.where(separated, shrunk_effects, effects)
        errors = np.sqrt(np.where(separated, shrunk_variances, squared_errors))
        scores = np.full(effects.shape, np.nan)
        for k, vector in enumerate(contrasts):
            trials = separated[:, k]
            if trials.any() and not vector[0]:  # The fit cannot hold a constraint on the intercept.
                scores[trials, k] = self._score_test(basis, take(answered, trials), vector)
        return Analysis(effects, errors, np.full((size, 1), np.inf), separated, scores)

    def residuals(self, eta: Floats, counts: Floats) -> Floats:
        """The slope in η of each pooled row's log likelihood."""
        slopes: Floats = counts[..., TOTAL] - counts[..., ANSWERED] * self.mean(eta)
        return slopes

    def _score_test(self, basis: Basis, sample: Sample, vector: Floats) -> Floats:
        """[B] Rao's z = a'I⁻¹U / √(a'I⁻¹a), at the best fit with a'β = 0."""
        size, _, q = sample.rows.shape
        centred_vector = basis.vectors(vector)
        pivot = np.flatnonzero(vector)[0]  # Its coefficient follows from the others'.
        constrained = sample.rows - sample.rows[..., pivot, None] * (vector / vector[pivot])
        beta = np.zeros((size, q))
        under_null = sample._replace(rows=constrained)
        for prior in (self.prior, FLAT):
            refit(
                self.kernel, prior, basis, under_null, np.arange(size), beta, np.zeros((size, q, q))
            )
        eta = np.sum(constrained * beta[:, None, :], axis=2)
        rows = basis.vectors(sample.rows)
        weighted = rows * (sample.counts[..., ANSWERED] * self.weights(eta))[..., None]
        direction = solve(weighted.swapaxes(1, 2) @ rows, centred_vector[None, None])[:, 0]
        score = np.sum(rows * self.residuals(eta, sample.counts)[..., None], axis=1)
        variance = np.maximum(np.sum(direction * centred_vector, axis=1), 1e-300)
        z: Floats = np.sum(direction * score, axis=1) / np.sqrt(variance)
        return z

    @abc.abstractmethod
    def describe_effect(self, difference: float) -> str:
        """A difference in η between two arms, in a trialist's words."""

    def describe_good(self, labels: Sequence[Any]) -> str:
        """The good outcome, in a trialist's words."""
        return "a high response" if self.good_sign > 0 else "a low response"
