"""A time to an event, censored at the end of follow-up."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.fields import MAX_VALUE, Number, along
from seqdesign_env.model.basis import Basis
from seqdesign_env.model.families.base import (
    LARGEST,
    CohortFit,
    Family,
    Holds,
    describe_ratio,
    regress,
)
from seqdesign_env.model.fitting.cox import cox_derivatives, from_own_stratum
from seqdesign_env.model.fitting.expected import ExpectedFit, Kinds
from seqdesign_env.model.fitting.expected_cox import (
    poisson_form,
    poisson_form_variances,
    within_strata,
)
from seqdesign_env.model.fitting.fixed_point import Prior
from seqdesign_env.model.fitting.newton import FAINT, maximise, summed
from seqdesign_env.model.fitting.sample import Sample
from seqdesign_env.model.response import (
    ANSWERED,
    LARGEST_ETA,
    LARGEST_HAZARD,
    SURVIVAL,
    TOTAL,
    Response,
)
from seqdesign_env.tables.table import Table

_SHAPES = 0.02, 50.0
_PERIODS = 48  # Into which time is cut, each with a baseline hazard of its own, for Cox's limit
_ROUNDING = 1.5e-8  # Times that differ by less than this share of the mean are tied.


class Survival(Family):
    """The cumulative hazard is e^η t^`shape`, and w is the chance of an event by `follow_up`.

    The running estimate is the Weibull fit with that shape, whose prior is centred on one expected
    event in the mean follow-up, so that the unit of time changes nothing. The analysis is Cox's.
    """

    name = "survival"
    ratio_name = "hazard ratio"
    holds = Holds.TIMES
    usual = True
    keys: ClassVar[Mapping[str, Any]] = {
        "shape": Annotated[
            Number,
            Field(
                ge=_SHAPES[0],
                le=_SHAPES[1],
                description="For a survival time: its Weibull shape. 1 is a constant hazard.",
            ),
        ],
        "follow_up": Annotated[
            Any,
            Field(
                description="For a survival time: when it is censored. Give one time, a list with "
                "one for each subject, or { first = …, last = … } for a straight line."
            ),
        ],
    }
    starter: ClassVar[Mapping[str, tuple[Any, str]]] = {
        "follow_up": (1.0, "in units of the control's mean time to the event")
    }
    parts = ("responses", "events")
    limits = ((0.0, LARGEST), (0.0, 1.0))
    pools = False
    has_mean = False
    has_baseline = True
    case = SURVIVAL
    threshold = 0.5

    def __init__(self, settings: Mapping[str, Any], prior: Prior, subjects: int | None) -> None:
        if isinstance(settings["good"], str):
            raise ValueError(
                f'response.good = "{settings["good"]}" could mean the time or the hazard; give 0 '
                "if it is good to have no event, or 1 if the event is good"
            )
        super().__init__(settings, prior, subjects)
        self._subjects = subjects
        self.shape: float = settings["shape"] or 1.0

    @functools.cached_property
    def kernel(self) -> Response:  # type: ignore[override]
        follow_up = self._settings["follow_up"]
        if (follow_up is None and not self.calendar) or self._subjects is None:
            raise ValueError(
                "response.follow_up is missing; add the time at which subjects are censored, or a "
                "[calendar] for a trial whose subjects enter over time"
            )
        limits = np.array([MAX_VALUE])
        if follow_up is not None:
            limits = along("response.follow_up", follow_up, self._subjects, 0, MAX_VALUE)
        if not limits.min() > 0:
            raise ValueError("response.follow_up must be above 0 for every subject; raise it")
        assumed = np.minimum(limits, self.calendar.assumed_follow_up()) if self.calendar else limits
        offsets = self.shape * np.log(assumed / assumed.mean()) if np.ptp(assumed) else np.empty(0)
        neutral = -self.shape * math.log(assumed.mean())
        return Response(SURVIVAL, self.shape, neutral, offsets, np.resize(limits, self._subjects))

    def exposure_offsets(self, exposures: Floats, subjects: Ints) -> Floats:
        log_hazards = self.shape * np.log(np.maximum(exposures, 1e-300)) + self.kernel.neutral
        offsets: Floats = np.maximum(log_hazards, -LARGEST_HAZARD) - self.offsets(subjects)
        return offsets

    def check_truth(self, eta: float) -> None:
        if eta - self.kernel.neutral > 0.9 * LARGEST_HAZARD:
            raise ValueError(
                f"with response.shape = {self.shape:g}, every event comes so long before the end "
                "of follow-up that the times cannot be told apart; lower response.follow_up"
            )

    def mean(self, eta: Floats) -> Floats:
        """The chance of an event within the mean follow-up."""
        return self.weights(eta)

    def events(self, responses: Floats) -> Floats:
        return np.stack([responses[..., 1], np.full(responses.shape[:-1], LARGEST)], axis=-1)

    def chance_of_good(self, eta: Floats) -> Floats:
        """The chance of the good outcome, an event or none, within the mean follow-up."""
        return self.mean(eta) if self.good_sign > 0 else 1 - self.mean(eta)

    def read(self, table: Table, columns: Sequence[str], labels: Sequence[Any]) -> Floats:
        time, event = columns
        times = table.numbers(time, missing=True)
        events = table.codes(event, labels, missing=True)
        table.refuse(
            time, times < 0, "is no survival time; give one of at least 0, or leave it blank"
        )
        table.refuse(time, ~np.isnan(times) & np.isnan(events), f"has no {event!r}; fill that in")
        table.refuse(event, np.isnan(times) & (events == 1), f"has no {time!r}; fill that in")
        return np.column_stack([_tied(times), np.where(np.isnan(times), np.nan, events)])

    def spell(self, responses: Floats, labels: Sequence[Any]) -> list[list[Any]]:
        times, events = super().spell(responses, labels)
        return [times, [None if event is None else labels[int(event)] for event in events]]

    def deviates(self, uniforms: Floats) -> Floats:
        """The log of the cumulative hazard at which the event comes."""
        return np.log(-np.log1p(-uniforms))

    def derivatives(self, rows: Floats, eta: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """Cox's score and information. A sample holds each time transformed, in the same order.

        If `counts` has a column after the event flags, that numbers each subject's stratum.
        """
        times = np.where(counts[..., ANSWERED] > 0, counts[..., TOTAL], -1.0)
        strata = counts[..., TOTAL + 2].astype(np.int64) if counts.shape[2] > TOTAL + 2 else None
        return cox_derivatives(rows, eta, times, counts[..., TOTAL + 1], strata)

    def maximum(self, basis: Basis, sample: Sample, start: Floats) -> tuple[Floats, Floats]:
        rows = basis.vectors(sample.rows)
        # A column that no event informs, or that would run off to infinity, gets a vast variance.
        floor = FAINT * np.diag(basis.ridge)
        found = maximise(self.derivatives, rows, sample.counts, precision=floor)
        return found.beta, found.information + np.diag(floor)

    def expected_fit(
        self, real: Family, kinds: Kinds, prior: Floats, start: Floats | None
    ) -> ExpectedFit:
        start, eta = kinds.start(start, prior)
        chances = self.weights(kinds.eta + kinds.offsets, kinds.places)  # Of an event
        tallies = np.stack([kinds.counts * chances, kinds.strata], axis=2)
        rows = from_own_stratum(kinds.rows, kinds.strata)
        found = maximise(poisson_form, rows, tallies, eta - kinds.eta, prior)
        rows, ratios = within_strata(rows, found.eta, tallies)
        variances = poisson_form_variances(chances, ratios)
        beta, slopes = start + found.beta, np.ones_like(eta)
        return ExpectedFit(beta, found.information, rows, chances, slopes, variances)

    def limit(self, real: Family, kinds: Kinds, start: Floats) -> Floats:
        """Time is taken as the log of the cumulative hazard at the neutral η, so it adds to η.

        It is cut into even periods, over the times at which the subjects leave the risk set.
        """
        ends = kinds.offsets + self.offsets(kinds.places)
        soon, late = np.quantile(np.minimum(self.kernel.neutral - kinds.eta, ends), [0.01, 0.99])
        edges = np.linspace(soon - np.log(20), min(late + np.log(30), ends.max()), _PERIODS)
        had_event = self.weights(kinds.eta[..., None] + np.minimum(edges, ends[..., None]))
        events = kinds.counts[..., None] * np.diff(had_event, prepend=0.0)
        tallies, ridge = np.dstack([events, kinds.strata]), 1e-13 * events.sum()
        rows = from_own_stratum(kinds.rows, kinds.strata)
        log_ratios = kinds.rows @ start[0] - kinds.eta
        return start + maximise(poisson_form, rows, tallies, log_ratios, ridge).beta

    def fit_cohort(self, rows: Floats, responses: Floats) -> CohortFit:
        """Fit a cohort by Weibull maximum likelihood, with the shape and follow-up unless given."""
        from scipy.optimize import brentq

        times, events = responses.T
        if not (events * times).any():
            raise ValueError("nobody has an event after time 0; give truth.coefficients instead")
        times = np.maximum(times, times[times > 0].min() / 2)  # A Weibull time is never 0.
        log_times = np.log(times / times.max())

        def poisson(rows: Floats, eta: Floats, counts: Floats) -> tuple[Floats, Floats]:
            hazards = np.exp(np.minimum(eta, LARGEST_ETA))
            return summed(rows, counts - hazards, hazards)

        def slope(shape: float) -> float:
            """The derivative in the shape of the log likelihood, with β at its best for it."""
            eta = rows @ regress(poisson, rows, events, shape * log_times)[0] + shape * log_times
            return float(events.sum() / shape + (events - np.exp(eta)) @ log_times)

        shape = self._settings["shape"]
        if shape is None:
            if not slope(_SHAPES[0]) > 0 > slope(_SHAPES[1]):
                raise ValueError("the times do not settle a shape; give response.shape")
            shape = float(brentq(slope, *_SHAPES, xtol=1e-11))
        beta, separated = regress(poisson, rows, events, shape * log_times)
        beta[0] -= shape * math.log(times.max())
        follow_up = self._settings["follow_up"]
        if follow_up is None:
            follow_up = _fit_follow_up(times, events, rows @ beta, shape)
        return CohortFit(beta, {"shape": shape, "follow_up": follow_up}, separated)

    def describe_effect(self, difference: float, outcomes: Sequence[str] = ()) -> str:
        return describe_ratio("a hazard ratio", difference, outcomes)

    def describe_mean(self, outcomes: Sequence[str] = ()) -> str:
        return "chance of an event during follow-up"

    def describe_good(self, outcomes: Sequence[str] = ()) -> str:
        return "an early event" if self.good_sign > 0 else "a long time without the event"


def _tied(times: Floats) -> Floats:
    """The times, with those that differ only by rounding made equal, as R's `survival` does."""
    distinct = np.unique(times[~np.isnan(times)])
    if len(distinct) < 2:
        return times
    firsts = distinct[np.append(True, np.diff(distinct) > _ROUNDING * distinct.mean())]
    return np.where(np.isnan(times), times, firsts[np.searchsorted(firsts, times, "right") - 1])


def _fit_follow_up(times: Floats, events: Floats, eta: Floats, shape: float) -> Any:
    """The `follow_up` that suits a cohort: the censored subjects' one time, or a straight line.

    The line has the relative spread of the censoring times' Kaplan–Meier law, and is scaled to give
    the cohort's number of events, on which a trial's power rests.
    """
    from scipy.optimize import brentq

    censored = times[events == 0]
    if not len(censored):
        return float(math.exp(min((math.log(20) - eta.min()) / shape, math.log(MAX_VALUE))))
    if np.all(censored == times.max()):
        return float(times.max())
    order = np.lexsort((1 - events, times))
    uncensored = np.cumprod(1 - (1 - events[order]) / np.arange(len(times), 0, -1))
    masses = -np.diff([1, *uncensored[:-1], 0])
    mean = masses @ times[order]
    spread = min(math.sqrt(3 * masses @ (times[order] - mean) ** 2) / mean, 0.98)
    relative = 1 + spread * np.linspace(-63 / 64, 63 / 64, 64)

    def excess(log_scale: float) -> float:
        log_hazards = eta[:, None] + shape * (np.log(mean * relative) + log_scale)
        return float(-np.expm1(-np.exp(log_hazards.clip(max=LARGEST_ETA))).mean() - events.mean())

    middle = float(mean) * math.exp(brentq(excess, -40 / shape, 40 / shape))
    return {"first": middle * (1 + spread), "last": middle * (1 - spread)}
