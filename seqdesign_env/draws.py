"""Everything random about a batch of trials, drawn before they start."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqdesign_env.arrays import Floats, Ints
from seqdesign_env.known_design import from_scratch
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.streams import Streams

COVARIATES, RESPONSES, INITIAL, COIN, PLANNER, TRUTH, ARRIVALS, DROPOUT = range(8)
"""The labels of a replicate's streams. Each purpose has its own, so settings do not disturb it."""


class Draws(NamedTuple):
    """What the simulator knows and the planners do not."""

    coefficients: Floats  # [B, q]
    covariates: Floats  # [B, n, covariates]
    noise: Floats  # [B, n]: the deviate u, or the normal error; NaN for a dropout
    gaps: Floats  # [B, n] times between arrivals, or [B, 0] if they do not matter
    initial: Ints  # [B, n0], the initial design


def draw_trials(scenario: Scenario, streams: Streams) -> Draws:
    """One trial from each stream."""
    protocol = scenario.protocol
    n, dropout = protocol.subjects, protocol.schedule.dropout
    covariates = np.ascontiguousarray(scenario.truth.law.sample(streams.child(COVARIATES), n))
    noise = streams.child(RESPONSES).uniform(n)
    if not protocol.family.logistic:
        noise = protocol.sigma * ndtri(noise)
    if dropout:
        noise[streams.child(DROPOUT).uniform(n) < dropout] = np.nan
    return Draws(
        draw_coefficients(scenario, streams),
        covariates,
        noise,
        _draw_gaps(protocol, streams),
        initial_design(protocol, covariates, streams),
    )


def draw_coefficients(scenario: Scenario, streams: Streams) -> Floats:
    """[B, q] each trial's true coefficients."""
    return scenario.truth.draw(streams.child(TRUTH))


def _draw_gaps(protocol: TrialProtocol, streams: Streams) -> Floats:
    """The times between Poisson arrivals."""
    rate = protocol.schedule.arrival_rate
    if rate is None:
        return np.empty((len(streams), 0))
    return -np.log(streams.child(ARRIVALS).uniform(protocol.subjects)) / rate


def initial_design(protocol: TrialProtocol, covariates: Floats, streams: Streams) -> Ints:
    """The first n0 arms, by coordinate exchange at β = 0."""
    if not protocol.initial:
        return np.empty((len(streams), 0), np.int64)
    zero = np.zeros((len(streams), len(protocol.terms)))
    return from_scratch(protocol, covariates[:, : protocol.initial], zero, streams.child(INITIAL))[
        0
    ]
