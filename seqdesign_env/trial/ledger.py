"""The record of a batch of trials, as a trialist has it, and the entries that are made in it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.compiled.jit import helper
from seqdesign_env.model.design.information import add_outer
from seqdesign_env.model.fitting.sample import Sample, count_response, count_subject
from seqdesign_env.model.response import Response, outcome, scalar_weight
from seqdesign_env.model.terms import feature
from seqdesign_env.scenario.history import LOST, OBSERVED, PENDING, WAITING
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.spec import THINNING
from seqdesign_env.trial.following import Following, new_following

ALLOCATED, RESOLVED, RESPONDED, FITTED, FAILURES, STALE = range(6)
"""The columns of `Ledger.tallies`. They count the subjects who have an arm, whose follow-up is
over, who have a response, who are in the latest fit, and who had the bad outcome. `STALE` is 1
while that fit is due but not yet made."""

LEFT = 6
"""In a trial with limits, the columns from this one on say how often each option may still be
taken."""

RAW, CENTRED = range(2)
"""In the functions below a subject's `row` is [2, q + 1]: its model row as it is, and with centred
covariates. The last place of each is spare, for a response."""


class Ledger(NamedTuple):
    """All that is known so far of B trials. What is not known yet is 0, or −1 for a treatment."""

    tallies: Ints  # [B, 6], or [B, 6 + options]
    covariates: Floats  # [B, n, covariates]
    treatments: Ints  # [B, n]
    responses: Floats  # [B, n, parts]. Under a calendar, read `TrialState.recorded` instead.
    status: Array  # [B, n]
    arriving: Floats  # [B, q], the next subject's centred features
    estimate: Floats  # [B, q]
    information: Floats  # [B, q, q], centred, at the estimate, with the pending subjects
    sample: Sample
    following: Following = Following()


class Settings(NamedTuple):
    """The part of a protocol that the ledger's kernels read."""

    factors: Ints
    codes: Floats
    origins: Floats  # [2, covariates], of the raw and of the centred rows
    centred: bool  # Whether those differ
    known: Ints
    due: Ints
    response: Response
    pooled: bool
    good_sign: float
    threshold: float
    refit_every: int
    refit_growth: float
    growth_from: int  # The number of responses from which the growth applies
    by_calendar: bool = False  # Whether a time starts at 0, and grows as the trial's clock runs


@functools.lru_cache(maxsize=32)
def settings_of(protocol: TrialProtocol) -> Settings:
    family = protocol.family
    origin = protocol.regression.basis.origin
    growth_from, growth = THINNING if protocol.thins_refits else (0, protocol.spec.refit.growth)
    return Settings(
        factors=protocol.model.coding.factors,
        codes=protocol.model.coding.codes,
        origins=np.stack([np.zeros_like(origin), origin]),
        centred=bool(origin.any()),
        known=protocol.schedule.known,
        due=protocol.schedule.due,
        response=family.kernel,
        pooled=protocol.regression.pooled,
        good_sign=family.good_sign,
        threshold=math.nan if family.threshold is None else family.threshold,
        refit_every=protocol.spec.refit.every,
        refit_growth=growth,
        growth_from=growth_from,
        by_calendar=protocol.calendar is not None,
    )


def new_ledger(protocol: TrialProtocol, size: int) -> Ledger:
    """The ledger of `size` trials that have not begun."""
    n = protocol.subjects
    q = len(protocol.terms)
    uses = protocol.limits.uses.tolist() if protocol.limits else []
    return Ledger(
        tallies=np.tile(np.array([0] * LEFT + uses, np.int64), (size, 1)),
        covariates=np.zeros((size, n, len(protocol.covariates))),
        treatments=np.full((size, n), -1, np.int64),
        responses=np.zeros((size, n, len(protocol.family.parts))),
        status=np.zeros((size, n), np.int8),
        arriving=np.zeros((size, q)),
        estimate=protocol.problem.neutral(size),
        information=np.zeros((size, q, q)),
        sample=protocol.regression.new_sample(size),
        following=new_following(protocol, size),
    )


@helper
def fill_row(settings: Settings, covariates: Floats, subject: int, arm: int, row: Floats) -> None:
    """Write the subject's model row under this arm."""
    for j in range(settings.codes.shape[1]):
        value = feature(settings.factors, settings.origins[RAW], covariates, subject, j)
        row[RAW, j] = value * settings.codes[arm, j]
        if settings.centred:
            value = feature(settings.factors, settings.origins[CENTRED], covariates, subject, j)
        row[CENTRED, j] = value * settings.codes[arm, j]


@helper
def predictor(row: Floats, beta: Floats) -> float:
    """The linear predictor x'β of a subject's row."""
    eta = 0.0
    for j in range(len(beta)):
        eta += row[RAW, j] * beta[j]
    return eta


@helper
def _count(
    settings: Settings, ledger: Ledger, trial: int, subject: int, row: Floats, times: float
) -> int:
    """Count a subject in the information `times` more times, and return its cell in the sample."""
    if times:
        eta = predictor(row, ledger.estimate[trial])
        w = scalar_weight(settings.response, eta, subject, ledger.treatments[trial, subject])
        add_outer(ledger.information[trial], row[CENTRED], times * w)
    return count_subject(ledger.sample, trial, subject, row[RAW], settings.pooled, times)


@helper
def enrol(settings: Settings, ledger: Ledger, trial: int, arm: int, row: Floats) -> int:
    """Give the next subject, whose model row is `row`, this arm. Returns its row in the sample."""
    subject = ledger.tallies[trial, ALLOCATED]
    ledger.tallies[trial, ALLOCATED] += 1
    if ledger.tallies.shape[1] > LEFT:
        ledger.tallies[trial, LEFT + arm] -= 1
    ledger.treatments[trial, subject] = arm
    ledger.status[trial, subject] = PENDING
    return _count(settings, ledger, trial, subject, row, 1.0)


@helper
def follow_up(
    settings: Settings,
    ledger: Ledger,
    trial: int,
    subject: int,
    row: Floats,
    cell: int,
    lost: bool,
    y: Floats,
) -> None:
    """Enter a pending subject's response `y`. One who is `lost` leaves the information too.

    `cell` is the index of the subject's row in the sample, or −1 if it must be looked up.
    """
    ledger.tallies[trial, RESOLVED] += 1
    if lost or cell < 0:
        cell = _count(settings, ledger, trial, subject, row, -1.0 if lost else 0.0)
    if lost:
        ledger.status[trial, subject] = LOST
        return
    ledger.status[trial, subject] = OBSERVED
    for part in range(len(y)):
        ledger.responses[trial, subject, part] = y[part]
    ledger.tallies[trial, RESPONDED] += 1
    failed = settings.good_sign * (outcome(settings.response, y) - settings.threshold) < 0.0
    ledger.tallies[trial, FAILURES] += failed
    arm = ledger.treatments[trial, subject]
    count_response(settings.response, ledger.sample, trial, cell, row[CENTRED], arm, y)


@helper
def set_arriving(settings: Settings, ledger: Ledger, trial: int) -> None:
    """Set the features of the subject who waits for an arm, or zeros if nobody does."""
    subject = ledger.tallies[trial, ALLOCATED]
    waiting = subject < ledger.status.shape[1] and ledger.status[trial, subject] == WAITING
    origin = settings.origins[CENTRED]
    for j in range(ledger.arriving.shape[1]):
        value = 0.0
        if waiting:
            value = feature(settings.factors, origin, ledger.covariates[trial], subject, j)
        ledger.arriving[trial, j] = value
