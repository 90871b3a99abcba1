"""All that the rest of the code may ask of a response family."""

import abc
import enum
import functools
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from seqdesign_env.common.arrays import Floats, Ints, exp_finite
from seqdesign_env.common.fields import Number
from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled.jit import unchecked
from seqdesign_env.model.basis import Basis
from seqdesign_env.model.calendar import Calendar
from seqdesign_env.model.design.information import standardised, variances
from seqdesign_env.model.fitting.estimate import FLAT, refit
from seqdesign_env.model.fitting.expected import ExpectedFit, Kinds
from seqdesign_env.model.fitting.fixed_point import Prior
from seqdesign_env.model.fitting.newton import Derivatives, Maximum, maximise, summed
from seqdesign_env.model.fitting.posterior import Posterior, laplace
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.fitting.wald import Fitted, contrast
from seqdesign_env.model.response import ANSWERED, ENROLLED, Response, likelihoods, typical_weights
from seqdesign_env.tables.table import Table

LARGEST = float(np.finfo(np.float32).max)
Threshold = Annotated[
    Number,
    Field(
        description="For a normal response or a count: one on the bad side of this is a failure."
    ),
]
_SEPARATED = 1e3  # A variance this many times that under the Cauchy prior marks separation.
_SLOPE_SCALE = 2.5  # For two standard deviations of a column
_refit = unchecked(refit)


class Holds(enum.Enum):
    """The kinds of response that a table can hold. Several families may model the same kind."""

    BINARY = "binary"
    COUNTS = "counts"
    MEASUREMENTS = "measurements"
    TIMES = "times"
    """Times to an event, with a second column that says which of them are censored."""


class CohortFit(NamedTuple):
    """The model that best fits a cohort's own outcomes, to serve as a simulation's truth."""

    beta: Floats  # [q]
    settings: dict[str, Any]  # Those of the family's own keys that it settles
    separated: list[int]  # The columns whose β has no finite maximum, so that a prior holds it


def describe_ratio(kind: str, difference: float, outcomes: Sequence[str]) -> str:
    """Such as "a hazard ratio of 0.6 for Died (log -0.511)", for the last of the `outcomes`."""
    which = f" for {outcomes[-1]}" if outcomes else ""
    return f"{kind} of {exp_finite(np.array(difference)):.3g}{which} (log {difference:.3g})"


def regress(
    derivatives: Derivatives, rows: Floats, counts: Floats, offsets: Floats | float = 0.0
) -> tuple[Floats, list[int]]:
    """One cohort's β [q] by maximum likelihood, and the columns for which that is infinite.

    If there are any such columns, β comes from a fit with a weak prior instead.
    """
    standard, means, sizes = standardised(rows)
    found = maximise(derivatives, standard[None], counts[None], offsets)
    separated = []
    if not found.finite[0]:
        slopes = np.abs(found.beta[0, 1:])
        separated = (1 + np.flatnonzero(slopes >= slopes.max() / 4)).tolist()
        precision = 4 * standard.var(axis=0) / _SLOPE_SCALE**2
        found = maximise(derivatives, standard[None], counts[None], offsets, precision)
    beta = found.beta[0] / sizes
    beta[0] -= beta @ means
    return beta, separated


class Family(abc.ABC):
    """How a response depends on η = x'β, and how it is read, drawn, fitted and analysed.

    η is the linear predictor, and w a subject's weight in the information matrix. The methods
    here suit a generalised linear model. Compiled code cannot call them, so `kernel` names the case
    in `model/response.py` that does the same there.

    Args:
        settings: The scenario's `[response]`, with None for a key that it leaves out; the trial's
            "calendar" if it has one; its number of "arms"; and "estimate_dispersion".
        prior: The prior of the estimate that is kept up to date during a trial.
        subjects: n, or None while a cohort is being read.
    """

    name: str
    keys: ClassVar[Mapping[str, Any]] = {}
    """The keys of `[response]` that belong to this family, with their types."""
    holds = Holds.MEASUREMENTS
    """The kind of response that it models. This tells `seqdesign init` how to read a table."""
    usual: ClassVar[bool] = False
    """Whether `seqdesign init` chooses it for that kind of response, when the user names none."""
    starter: ClassVar[Mapping[str, tuple[Any, str]]] = {}
    """The keys of `[response]` that it needs when there is no cohort to fit them to. Each has a
    value for `seqdesign init` to write, and a comment that explains the value."""
    shrinks_cohort: ClassVar[bool] = False
    """Whether `fit_cohort` always uses the prior, which pulls the effects towards none."""
    parts: tuple[str, ...] = ("responses",)
    """The numbers that make one response, by their keys in the observation."""
    limits: tuple[tuple[float, float], ...]
    """The least and the greatest value of each part of a response."""
    weights_vary: ClassVar[bool] = True
    """Whether a subject's weight in the information depends on the coefficients β."""
    pools: bool = True
    """Whether subjects with equal rows can be fitted from the sums of their responses."""
    imagined: tuple[float, float] | None = None
    """The two responses that backward induction may imagine for a future subject, where `mean` is
    the chance of the second. If this is None, it imagines none and keeps the estimate frozen."""
    has_mean: ClassVar[bool] = True
    """Whether arms can be compared by their mean responses."""
    ratio_name: ClassVar[str | None] = None
    """What the exponential of a difference in η is called, if that is how effects are reported."""
    has_scale: ClassVar[bool] = False
    """Whether the analysis can estimate a σ."""
    assumes_variance = False
    """Whether the tests assume a variance that a term left out of the model would raise. A binary
    response's variance follows from its mean, whatever is left out."""

    variance_setting: ClassVar[str | None] = None
    """The key of `[analysis]` that estimates the variance which it would otherwise assume."""
    case: ClassVar[int]
    """The case of `model/response.py` that does in compiled code what this class does."""
    has_baseline: ClassVar[bool] = False
    """Whether the analysis has a baseline hazard in place of an intercept, as Cox's does."""
    step = 1.0
    """What one more event adds to a response that counts events."""
    draws_in_python = False
    """Whether the kernels leave each response to `draw`."""
    by_arm = False
    """Whether each arm has a variance of its own, and so a weight."""
    dispersions: Sequence[float] = ()
    """What sets the variance beside the mean: a count's dispersion, or each arm's σ."""

    kernel: Response
    unit = 1.0
    """The scale of η: σ for a normal response, and otherwise 1. Tolerances, priors and the stress
    are multiples of it, so that the response's units change nothing."""
    exposure: str | None = None
    """The table's column of follow-up times, if each response comes with one."""
    threshold: float | None = None
    """A response on the bad side of this is a failure. For a survival time it is the event flag."""

    def __init__(self, settings: Mapping[str, Any], prior: Prior, subjects: int | None) -> None:
        self._settings, self.prior = settings, prior
        self.calendar: Calendar | None = settings.get("calendar")
        self.good_sign = 1.0 if settings["good"] in (1, "high") else -1.0

    @functools.cached_property
    def by_subject(self) -> bool:
        """Whether a subject's weight depends on its place in the trial, as its follow-up may."""
        return self.kernel.offsets.size > 0

    @functools.cached_property
    def neutral_weight(self) -> float:
        """A typical subject's weight when nothing has an effect."""
        return float(self.weights(np.full(1, self.kernel.neutral))[0])

    def check_truth(self, eta: float) -> None:  # noqa: B027
        """Refuse a truth, given its η for an average subject, that cannot be simulated."""

    def offsets(self, subjects: Ints) -> Floats:
        """What the exposure of each of these subjects adds to η."""
        if not self.by_subject:
            return np.zeros(subjects.shape)
        return self.kernel.offsets.take(subjects, mode="clip")

    def exposure_offsets(self, exposures: Floats, subjects: Ints) -> Floats:
        """What these subjects' real exposures add to η in `weights`, beyond the assumed ones."""
        raise NotImplementedError(f"a {self.name} response has no exposure")

    def with_dispersions(self, dispersions: Sequence[float]) -> "Family":
        """This family with other `dispersions`."""
        raise NotImplementedError(f"a {self.name} response has no dispersion to set")

    def check_kernel(self) -> None:
        """Refuse a subclass that changes the law of a response but not its `kernel`.

        The simulator and the planners would otherwise use the parent's law without a word.
        """
        eta = self.kernel.neutral + np.linspace(-2, 2, 9)
        owners = [x for x in type(self).__mro__ if vars(x).get("case") == self.kernel.case]
        if not owners:
            raise ValueError(f"the {self.name} family has no case in the kernels; use CustomFamily")
        owner: Any = owners[-1]
        for method, at in (("mean", eta), ("weights", eta), ("variance", owner.mean(self, eta))):
            own, theirs = getattr(type(self), method), getattr(owner, method)
            if (
                own is not theirs
                and not (agree := np.isclose(own(self, at), theirs(self, at))).all()
            ):
                raise ValueError(
                    f"the {self.name} family's `{method}` disagrees with the compiled code of "
                    f"{owner.__name__}, at η = {eta[agree.argmin()]:g}; build it with CustomFamily"
                )

    def kernel_from(self, subject: int | None) -> Response:
        """`kernel`, with subjects counted from this one; or, given None, for typical subjects."""
        if not self.by_subject:
            return self.kernel
        offsets = self.kernel.offsets
        later = offsets[:0] if subject is None else offsets[min(subject, len(offsets) - 1) :]
        return self.kernel._replace(offsets=later)

    @abc.abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The expected response at each linear predictor."""

    def weights(
        self, eta: Floats, subjects: Ints | None = None, arms: Ints | None = None
    ) -> Floats:
        """The weight at each linear predictor, for these `subjects` and `arms` or typical ones."""
        if subjects is not None and self.by_subject:
            eta = eta + self.offsets(subjects)
        weights = np.array(eta, np.float64, order="C")
        typical_weights(self.kernel_from(None), weights.reshape(-1, 1))
        return weights

    def arm_weights(self, arms: Ints) -> Floats | float:
        """Each of these arms' weight over the typical one. It is 1 unless `by_arm` is set."""
        return self.kernel.table[arms] if self.by_arm else 1.0

    def events(self, responses: Floats) -> Floats | None:
        """[..., 2] the events in each of `responses` [..., parts], and how many more were possible.

        Tests need enough of both. It is None for a measurement, which has no events.
        """
        if self.holds is Holds.MEASUREMENTS:
            return None
        low, high = self.limits[0]
        return np.stack([responses[..., 0] - low, high - responses[..., 0]], axis=-1) / self.step

    def variance(self, mean: Floats) -> Floats:
        """The variance of a response with this mean. Only a family that `has_mean` needs it."""
        raise NotImplementedError(f"the {self.name} family does not give its variance")

    @abc.abstractmethod
    def chance_of_good(self, eta: Floats) -> Floats:
        """[B, arms] the chance of a good outcome, from one subject's η under each arm."""

    def read(self, table: Table, columns: Sequence[str], labels: Sequence[Any]) -> Floats:
        """[rows, parts] responses, NaN if blank. `labels` are the table's words for 0 and 1."""
        return table.numbers(columns[0], missing=True)[:, None]

    def spell(self, responses: Floats, labels: Sequence[Any]) -> list[list[Any]]:
        """The inverse of `read`: the cells of each part's column."""
        return [[None if np.isnan(x) else x for x in part] for part in responses.T.tolist()]

    def deviates(self, uniforms: Floats) -> Floats:
        """Each subject's random part of a response, in the form that `response.respond` takes."""
        return uniforms

    def draw(self, eta: Floats, deviates: Floats) -> Floats:
        """The responses of subjects with these η and deviates, if the family `draws_in_python`."""
        raise NotImplementedError(f"a {self.name} response is drawn by the kernels")

    def frailties(self, streams: Streams, subjects: int) -> Floats:
        """[B, n] a hidden random shift in each subject's η, or [B, 0] if the family has none."""
        return np.empty((len(streams), 0))

    def new_sample(self, trials: int, rows: int, terms: int) -> Sample:
        """An empty sample, with room for this many distinct rows."""
        side = 0 if self.weights_vary else terms + 1
        room = rows if self.weights_vary else 0
        return Sample(
            cells=np.zeros(trials, np.int64),
            rows=np.zeros((trials, room, terms)),
            counts=np.zeros((trials, room, 2 + len(self.parts))),
            gram=np.zeros((trials, side, side)),
            efforts=np.zeros(trials, np.int16),
        )

    def update(
        self, basis: Basis, sample: Sample, trials: Ints, beta: Floats, information: Floats
    ) -> None:
        """Refit the running estimate of the listed trials, and renew their information at it."""
        _refit(self.kernel, self.prior, basis.to_centred, sample, trials, beta, information)

    def posterior(
        self, basis: Basis, sample: Sample, estimate: Floats, information: Floats, skipped: int = 0
    ) -> Posterior:
        """The mean and covariance of the centred model's β, and the information to expect.

        A family whose weights do not vary may leave the first `skipped` terms out of the
        covariance, and must not need the `estimate` to be up to date.
        """
        return laplace(self.kernel, basis, sample, estimate)

    def fit_cohort(self, rows: Floats, responses: Floats) -> CohortFit:
        """Fit a cohort's complete rows."""
        counts = np.column_stack([np.ones((len(rows), 2)), responses])
        beta, separated = regress(self.observed, rows, counts)
        return CohortFit(beta, {}, separated)

    def fit(self, basis: Basis, sample: Sample, contrasts: Floats, estimate_scale: bool) -> Fitted:
        """The final fit of B trials: the `contrasts` [m, q] by maximum likelihood.

        Where a contrast has no finite maximum, its estimate under the Cauchy prior stands in.
        `estimate_scale` asks a family that has a σ to estimate it.
        """
        counts = sample.counts.copy()
        counts[..., ENROLLED] = counts[..., ANSWERED]
        answered = sample._replace(counts=counts)
        size, _, q = sample.rows.shape
        beta, information = np.zeros((size, q)), np.zeros((size, q, q))
        beta[:, 0] = self.kernel.neutral
        centred = basis.vectors(contrasts)
        self.update(basis, answered, np.arange(size), beta, information)
        shrunk_effects = contrast(contrasts, beta)
        shrunk_variances = variances(information, centred)

        best, information = self.maximum(basis, answered, beta)
        squared_errors = variances(information, centred)
        separated = squared_errors > _SEPARATED * shrunk_variances
        effects = np.where(separated, shrunk_effects, contrast(centred, best))
        errors = np.sqrt(np.where(separated, shrunk_variances, squared_errors))
        return Fitted(effects, errors, np.full((size, 1), np.inf), separated, best)

    def maximum(self, basis: Basis, sample: Sample, start: Floats) -> tuple[Floats, Floats]:
        """The centred model's maximum likelihood estimate and information, from near `start`."""
        size, q = start.shape
        beta, information = start.copy(), np.zeros((size, q, q))
        _refit(self.kernel, FLAT, basis.to_centred, sample, np.arange(size), beta, information)
        return basis.coefficients(beta), information

    def derivatives(self, rows: Floats, eta: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """The score [B, q] and information of the final analysis, for pooled rows [B, R, q]."""
        return summed(rows, *self.by_row(eta, counts))

    def observed(self, rows: Floats, eta: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """`derivatives`, with the log likelihood's actual curvature in place of the expected one.

        Newton's method needs it. Where the two differ much, steps by the expected one overshoot.
        """
        return self.derivatives(rows, eta, counts)

    def by_row(self, eta: Floats, counts: Floats) -> Floats:
        """[2, B, R] the slope in η of each row's log likelihood, and its expected curvature."""
        terms, flat = np.empty((eta.size, 2)), counts.reshape(-1, counts.shape[2])
        likelihoods(self.kernel, eta.flatten()[:, None], np.require(flat, None, ["C", "W"]), terms)
        return terms.T.reshape(2, *eta.shape)

    @np.errstate(divide="ignore", invalid="ignore")
    def score_slopes(self, eta: Floats) -> Floats:
        """k at each η, where the score of a response y is k (y − mean).

        With w the family's weight, the mean then has a slope of w/k in η.
        """
        variances = self.variance(self.mean(eta))  # 0 where a risk has rounded to 0 or 1
        return np.where(variances > 0, np.sqrt(self.weights(eta)) / np.sqrt(variances), 1.0)

    def expected_fit(
        self, real: "Family", kinds: Kinds, prior: Floats, start: Floats | None
    ) -> ExpectedFit:
        """The analysis of B trials, if each response were its true mean; see `fitting.expected`.

        Args:
            real: This family with the true dispersions.
            kinds: The subjects.
            prior: [q] the precision of a normal prior, centred on `start`.
            start: [B, q] coefficients near the fit, if any are known.
        """
        start, eta = kinds.start(start, prior)
        means = self.mean(kinds.eta + kinds.offsets)
        variances = real.variance(means)
        found, slopes = self._fit_means(kinds, means, variances, eta + kinds.offsets, prior)
        beta = start + found.beta
        return ExpectedFit(
            beta, found.information, kinds.rows, means, slopes, slopes**2 * variances
        )

    def _fit_means(
        self, kinds: Kinds, means: Floats, variances: Floats, eta: Floats, prior: Floats
    ) -> tuple[Maximum, Floats]:
        """The fit, from `eta`, to responses with these true moments; and its `score_slopes`."""
        tallies = np.stack([kinds.counts, kinds.counts, kinds.counts * means], axis=2)
        found = maximise(self.derivatives, kinds.rows, tallies, eta, prior)
        return found, self.score_slopes(found.eta)

    def limit(self, real: "Family", kinds: Kinds, start: Floats) -> Floats:
        """[1, q] the coefficients that one trial's analysis reaches with endless responses.

        It is slower than `expected_fit`, which approximates Cox's baseline hazard and an estimated
        dispersion. `start` [1, q] is the weighted least squares fit to the true η.
        """
        counts, eta = kinds.counts, (kinds.rows @ start[0]) + kinds.offsets
        tallies = np.stack([counts, counts, counts * self.mean(kinds.eta + kinds.offsets)], axis=2)
        return start + maximise(self.observed, kinds.rows, tallies, eta).beta

    def describe_effect(self, difference: float, outcomes: Sequence[str] = ()) -> str:
        """A difference in η between two arms, in a trialist's words.

        Args:
            difference: The second arm's η less the first's.
            outcomes: What the table calls the outcomes, from `TableSpec.outcome_names`. A ratio
                then says which outcome it is for.
        """
        return f"a difference of {difference:.3g} in the {self.name} model's linear predictor"

    def describe_mean(self, outcomes: Sequence[str] = ()) -> str:
        """What an arm's mean is, in a trialist's words. `outcomes` is as in `describe_effect`."""
        return "mean response"

    def describe_good(self, outcomes: Sequence[str] = ()) -> str:
        """The good outcome, in a trialist's words. `outcomes` is as in `describe_effect`."""
        return "a high response" if self.good_sign > 0 else "a low response"
