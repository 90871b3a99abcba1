"""Draws a truth and a future for trials that have begun, from nothing but their history."""

import functools
import os

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import IMAGINED, TRUTH, Streams
from seqdesign_env.scenario.history import LOST, OBSERVED, UNSEEN
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.scenario.truth import Truth
from seqdesign_env.trial.belief import believed
from seqdesign_env.trial.draws import Draws, draw_chances, draw_sizes, true_predictors, with_truth
from seqdesign_env.trial.ledger import ALLOCATED, RESOLVED
from seqdesign_env.trial.resuming import present_time
from seqdesign_env.trial.simulator import Simulator
from seqdesign_env.trial.state import TrialState

_USUAL_MEMORY = 16e9  # Bytes, on a system that does not say


@functools.lru_cache(maxsize=32)
def believed_world(protocol: TrialProtocol) -> Scenario:
    """The scenario in which all that the protocol assumes is true."""
    none = np.zeros(len(protocol.terms))
    return Scenario(
        "imagined", protocol, protocol.belief or Truth(none, none, protocol.law), None, {}
    )


def imagined_simulator(state: TrialState, streams: Streams, copies: int) -> Simulator:
    """A simulator of so many `copies` of each trial, each with its own truth and future."""
    protocol, world = state.protocol, believed_world(state.protocol)
    check_fits(protocol, len(state) * copies)
    state.fitted()  # Once for all the copies
    streams = streams.child(IMAGINED).children(copies)
    truth = believed(state, streams.child(TRUTH))

    plain = TrialState(protocol, state.ledger, screened=state.screened)
    past = plain[np.repeat(np.arange(len(state)), copies)]
    draws = draw_chances(world, streams)
    _keep_the_past(past, draws, streams)
    draws = with_truth(world, draws, truth.reshape(len(past), -1))
    if protocol.calendar:
        _outlast_the_present(past, draws)
    return Simulator(protocol, draws, past=past)


def check_fits(protocol: TrialProtocol, count: int) -> None:
    """Refuse more imagined trials than half of the machine's memory can hold."""
    columns, q = len(believed_world(protocol).true_terms.names), len(protocol.terms)
    by_person = 4 * len(protocol.covariates) + 2 * (columns + len(protocol.arms)) * (columns > q)
    by_subject = 16 + 2 * (q + 4) * protocol.fits_read_every_row
    needed = (
        8 * count * (protocol.people * (by_person + 2) + protocol.subjects * by_subject + 8 * q**2)
    )
    try:
        memory: float = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        memory = _USUAL_MEMORY
    if needed > memory / 2:
        raise ValueError(
            f"{count:,} imagined trials would need about {needed / 1e9:,.0f} GB, which is over "
            f"half of this machine's {memory / 1e9:.0f} GB; make at most "
            f"{int(count * memory / 2 / needed):,} at a time, by fewer copies or a slice of the "
            f"state"
        )


def _keep_the_past(past: TrialState, draws: Draws, streams: Streams) -> None:
    """Write into fresh `draws` whatever the history has already settled."""
    protocol, ledger = past.protocol, past.ledger
    allocated, running = ledger.tallies[:, ALLOCATED], ledger.arriving[:, 0] > 0
    draws.sizes[:] = np.where(running, draw_sizes(protocol, streams, allocated), allocated)
    came, covariates = ledger.status != UNSEEN, ledger.covariates
    people = np.broadcast_to(np.arange(protocol.subjects), came.shape)
    if past.screened:
        covariates, people = past.screened
        came = np.arange(protocol.people) <= people.max(axis=1, keepdims=True)
    np.copyto(draws.covariates, covariates, where=came[..., None])

    observed = ledger.status == OBSERVED
    draws.noise[observed & np.isnan(draws.noise)] = 0.0  # Any number says that it was not lost.
    draws.noise[ledger.status == LOST] = np.nan
    if protocol.family.exposure:
        draws.exposures[observed.nonzero()[0], people[observed]] = ledger.responses[observed, 1]
    if protocol.schedule.arrival_rate:
        resolved = ledger.tallies[:, RESOLVED, None]
        _fit_arrivals(
            draws.gaps, resolved, came.sum(axis=1, keepdims=True), protocol.schedule.follow_up
        )


def _fit_arrivals(gaps: Floats, resolved: Ints, seen: Ints, follow_up: float) -> None:
    """Stretch random `gaps` [B, n] so that just the `resolved` came over a `follow_up` ago."""
    index = np.arange(gaps.shape[1])
    recent = (resolved <= index) & (index < seen)
    span = np.sum(gaps * recent, axis=1, keepdims=True) + 1e-300
    stretch = np.where(resolved > 0, follow_up / span, np.minimum(follow_up / span, 1.0))
    gaps *= np.where(recent, stretch * (1 + 1e-12), 1.0)


@np.errstate(divide="ignore")  # A subject who has just entered has a cumulative hazard of 0.
def _outlast_the_present(past: TrialState, draws: Draws) -> None:
    """Under a calendar, put each entered subject's event and dropout after its time so far.

    Both the cumulative hazard at the event and the time to dropout are exponential. So what remains
    of either has the same law as a fresh draw.
    """
    protocol, ledger = past.protocol, past.ledger
    assert protocol.calendar is not None
    so_far, had_event = np.moveaxis(past.recorded(), 2, 0)
    elapsed = present_time(past)[:, None] - protocol.calendar.entries
    stopped = so_far < np.minimum(elapsed, protocol.family.kernel.table) * (1 - 1e-9)
    dropped_out = stopped & (had_event == 0) & (ledger.treatments >= 0)
    draws.exposures[:] = so_far + np.where(dropped_out, 0.0, draws.exposures)

    eta = true_predictors(protocol, draws, protocol.problem.features(ledger.covariates))
    eta = np.take_along_axis(eta, ledger.treatments[..., None], axis=2)[..., 0]
    survived = eta + protocol.family.kernel.parameter * np.log(so_far)  # A log cumulative hazard
    np.logaddexp(survived, draws.noise, out=draws.noise)
