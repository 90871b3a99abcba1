"""Everything random about a batch of trials, drawn before they start."""

from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Array, Floats, Ints, across_arms, slices, take
from seqdesign_env.common.streams import (
    ARRIVALS,
    COVARIATES,
    DROPOUT,
    FRAILTIES,
    INITIAL,
    RESPONSES,
    SIZE,
    TRUTH,
    Streams,
)
from seqdesign_env.model.families.base import Family
from seqdesign_env.scenario.history import OBSERVED
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.trial.known_design import from_scratch
from seqdesign_env.trial.state import TrialState


class Draws(NamedTuple):
    """The random inputs of B trials. The simulator knows them, and the planners do not.

    If the trials screen, `covariates`, `shifts` and `exposures` have an entry for each person who
    may come, and `enrolled` picks out the subjects. The other arrays go by the place in the trial.
    """

    coefficients: Floats  # [B, q] the true coefficients of the design's model
    covariates: Floats  # [B, n, covariates]
    noise: Floats  # [B, n], the deviate behind each response; NaN for a dropout
    gaps: Floats  # [B, n] times between arrivals, or [B, 0] if they do not matter
    initial: Ints  # [B, n0], the initial design
    responses: Floats  # [B, n, parts] if they are fixed whatever the arm, and otherwise [B, 0, 0]
    sizes: Ints  # [B], at which enrolment closes
    shifts: Floats  # [B, n, arms] what the truth adds to the model's η, or [B, 0, 0] if nothing
    frailties: Floats  # [B, n] or [B, 0]; see `Family.frailties`
    truth: Floats  # [B, Q] the coefficients, with those of the terms that the model lacks
    # [B, n] a count's exposure, or under a calendar the time to dropout; otherwise [B, 0]
    exposures: Floats = np.empty((0, 0))
    # [B, k] the true `Family.dispersions`; or [B, 0] if the family's own kernel has them
    dispersion: Floats = np.empty((0, 0))


def enrolled(draws: Draws, people: Ints | None = None) -> Draws:
    """The draws of the `people` [B, n] who fill the places; by default, the first who come."""
    size, n = draws.noise.shape
    if draws.covariates.shape[1] == n:
        return draws
    chosen = np.arange(size)[:, None], np.arange(n) if people is None else people
    return draws._replace(
        covariates=draws.covariates[chosen],
        shifts=draws.shifts[chosen] if draws.shifts.size else draws.shifts,
        exposures=draws.exposures[chosen] if draws.exposures.size else draws.exposures,
    )


def draw_trials(scenario: Scenario, streams: Streams) -> Draws:
    """Draw the subjects, the truth and the initial design of one trial from each stream."""
    draws = draw_chances(scenario, streams)
    initial = _initial_design(scenario.protocol, draws.covariates, streams)
    return with_truth(
        scenario, draws._replace(initial=initial), draw_coefficients(scenario, streams)
    )


def draw_chances(scenario: Scenario, streams: Streams) -> Draws:
    """The same draws without the initial design, and before `with_truth` fills in the truth."""
    protocol = scenario.protocol
    n, dropout = protocol.subjects, protocol.schedule.dropout
    people = scenario.truth.law.sample(streams.child(COVARIATES), protocol.people)
    covariates = np.ascontiguousarray(people)
    noise = protocol.family.deviates(streams.child(RESPONSES).uniform(n))
    if dropout:
        noise[streams.child(DROPOUT).uniform(n) < dropout] = np.nan
    real = scenario.truth.family(protocol.family)
    as_assumed = real is protocol.family and not real.by_arm
    return Draws(
        coefficients=np.empty(0),
        covariates=covariates,
        noise=noise,
        gaps=_draw_gaps(protocol, streams),
        initial=np.empty((len(streams), 0), np.int64),
        responses=np.empty((len(streams), 0, 0)),
        sizes=draw_sizes(protocol, streams),
        shifts=np.empty(0),
        frailties=real.frailties(streams.child(FRAILTIES), n),
        truth=np.empty(0),
        exposures=_draw_exposures(scenario, streams),
        dispersion=np.tile([] if as_assumed else real.dispersions, (len(streams), 1)),
    )


def with_truth(scenario: Scenario, draws: Draws, truth: Floats) -> Draws:
    """The same subjects, responding by the scenario's model with coefficients `truth` [B, Q]."""
    protocol, terms = scenario.protocol, scenario.true_terms
    size, people, _ = draws.covariates.shape
    q = len(protocol.terms)
    shifts = np.empty((size, 0, 0))
    if scenario.truth.trend or truth[:, q:].any() or scenario.truth.spread[q:].any():
        others = terms.features(draws.covariates)[..., q:] * truth[:, None, q:]
        shifts = np.einsum("bnq,aq->bna", others, terms.coding.codes[:, q:], order="C")
        shifts += scenario.truth.drifts(people)[:, None]
    return draws._replace(coefficients=truth[:, :q].copy(), shifts=shifts, truth=truth)


def draw_sizes(protocol: TrialProtocol, streams: Streams, beyond: Ints | int = 0) -> Ints:
    """[B] the sizes at which enrolment closes, given that it goes `beyond` this many subjects."""
    n = protocol.subjects
    if protocol.schedule.least >= n:
        return np.full(len(streams), n, np.int64)
    least = np.clip(np.add(beyond, 1), protocol.schedule.least, n)
    sizes: Ints = least + (streams.child(SIZE).uniform() * (n - least + 1)).astype(np.int64)
    return sizes


def same_subjects(trial: TrialState, gaps: Floats, streams: Streams, exchange: bool) -> Draws:
    """Trials with the subjects, arrivals and responses of one finished trial, for other arms.

    They keep its initial design too, unless `exchange` is set.
    """
    ledger = trial.ledger

    def repeated(array: Array) -> Array:
        return np.repeat(array, len(streams), axis=0)

    covariates = repeated(ledger.covariates)
    neutral = trial.protocol.problem.neutral(len(streams))
    initial = repeated(ledger.treatments[:, : trial.protocol.initial])
    return Draws(
        coefficients=neutral,
        covariates=covariates,
        noise=repeated(np.where(ledger.status == OBSERVED, 0.0, np.nan)),
        gaps=repeated(gaps),
        initial=_initial_design(trial.protocol, covariates, streams) if exchange else initial,
        responses=repeated(trial.recorded()),
        sizes=np.full(len(streams), trial.subject, np.int64),
        shifts=np.empty((len(streams), 0, 0)),
        frailties=np.empty((len(streams), 0)),
        truth=neutral,
        exposures=np.empty((len(streams), 0)),
        dispersion=np.empty((len(streams), 0)),
    )


def draw_coefficients(scenario: Scenario, streams: Streams) -> Floats:
    """[B, Q] each trial's true coefficients."""
    return scenario.truth.draw(streams.child(TRUTH))


def _draw_exposures(scenario: Scenario, streams: Streams) -> Floats:
    protocol, law = scenario.protocol, scenario.truth.exposures
    shape = len(streams), protocol.people
    if law is not None:  # The covariates' stream picks the same rows of the cohort again.
        return np.ascontiguousarray(law.sample(streams.child(COVARIATES), shape[1])[..., 0])
    if protocol.family.exposure:
        return np.full(shape, protocol.spec.response.mean_exposure or 1.0)
    if protocol.calendar is None:
        return np.empty((shape[0], 0))
    if not protocol.calendar.dropout_rate:
        return np.full(shape, np.inf)
    return -np.log(streams.child(DROPOUT).uniform(shape[1])) / protocol.calendar.dropout_rate


def true_predictors(protocol: TrialProtocol, draws: Draws, features: Floats) -> Floats:
    """[B, T, arms] the true η, on every arm, of the first T subjects with `features` [B, T, q]."""
    beta = protocol.problem.basis.coefficients(draws.coefficients)
    eta: Floats = np.einsum("bnq,aq->bna", features * beta[:, None], protocol.model.coding.codes)
    return eta + draws.shifts[:, : features.shape[1]] if draws.shifts.size else eta


def true_family(protocol: TrialProtocol, draws: Draws) -> Family:
    """The response family, with the dispersion or the σ that these trials really have."""
    family = protocol.family
    return (
        family.with_dispersions(draws.dispersion[0].tolist()) if draws.dispersion.size else family
    )


def regrets(protocol: TrialProtocol, draws: Draws) -> Floats:
    """[B, n, arms] how much likelier each subject is to fail on each arm than on its best one."""
    family, n = true_family(protocol, draws), protocol.subjects
    table = np.empty((len(draws.sizes), n, len(protocol.arms)))
    for part in slices(len(table), n * len(protocol.terms)):
        some = take(draws, part)
        eta = true_predictors(protocol, some, protocol.problem.features(some.covariates))
        eta += (exposure_offsets(protocol, some) + family.offsets(np.arange(n)))[..., None]
        good = family.chance_of_good(eta.reshape(-1, eta.shape[2]))
        table[part] = (across_arms(np.maximum, good) - good).reshape(eta.shape)
    return table


def exposure_offsets(protocol: TrialProtocol, draws: Draws) -> Floats:
    """[B, n] what each subject's real exposure adds to η in its weight."""
    if not draws.exposures.size:
        return np.broadcast_to(0.0, draws.covariates.shape[:2])
    return protocol.family.exposure_offsets(draws.exposures, np.arange(draws.exposures.shape[1]))


def _draw_gaps(protocol: TrialProtocol, streams: Streams) -> Floats:
    """The times between Poisson arrivals."""
    rate = protocol.schedule.arrival_rate
    if rate is None:
        return np.empty((len(streams), 0))
    return -np.log(streams.child(ARRIVALS).uniform(protocol.subjects)) / rate


def _initial_design(protocol: TrialProtocol, covariates: Floats, streams: Streams) -> Ints:
    """The first n0 arms, by coordinate exchange at β = 0, as in the paper's Algorithm 1."""
    if not protocol.initial:
        return np.empty((len(streams), 0), np.int64)
    zero = protocol.problem.neutral(len(streams))
    arms, _ = from_scratch(
        protocol, covariates[:, : protocol.initial], zero, streams.child(INITIAL)
    )
    return protocol.limits.fit_in(arms) if protocol.limits else arms
