"""The record of a batch of trials, as a trialist has it, and the entries that are made in it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.arrays import Array, Floats, Ints
from seqdesign_env.compiled.jit import helper, unchecked
from seqdesign_env.model.estimate import ANSWERED, ENROLLED, EVENTS, refit
from seqdesign_env.model.information import RIDGE, Family, scalar_weight
from seqdesign_env.model.least_squares import least_squares
from seqdesign_env.model.terms import feature
from seqdesign_env.scenario.protocol import TrialProtocol

UNSEEN, WAITING, PENDING, OBSERVED, LOST = range(5)
"""A subject's status: yet to arrive; covariates known; has an arm; has a response; dropped out."""

ALLOCATED, RESOLVED, RESPONDED, FITTED, FAILURES = range(5)
"""Tallies of subjects: with an arm; followed up; with a response; in the last fit; failed."""

_MAX_POOLED = 4096
_refit = unchecked(refit)


class Ledger(NamedTuple):
    """Entries for subjects or responses that are not known yet are 0, and −1 for a treatment."""

    tallies: Ints  # [B, 5]
    covariates: Floats  # [B, n, covariates]
    treatments: Ints  # [B, n]
    responses: Floats  # [B, n]
    status: Array  # [B, n]
    arriving: Floats  # [B, q], the next subject's features
    estimate: Floats  # [B, q]
    information: Floats  # [B, q, q], at the estimate, with the pending subjects
    # What the fit needs. Logistic: distinct rows and their counts. Normal: cross-products.
    cells: Ints  # [B], the number of rows in use
    rows: Floats  # [B, R, q]
    counts: Floats  # [B, R, 3]
    gram: Floats  # [B, q + 1, q + 1], of [X y]


class Rules(NamedTuple):
    """The part of a protocol that the ledger's kernels read."""

    factors: Ints
    codes: Floats
    known: Ints
    logistic: bool
    precision: float
    pooled: bool
    good_sign: float
    threshold: float
    refit_every: int
    refit_growth: float


@functools.lru_cache(maxsize=32)
def rules_of(protocol: TrialProtocol) -> Rules:
    threshold, schedule = protocol.threshold, protocol.spec.refit
    return Rules(
        *protocol.model.coding,
        protocol.schedule.known,
        *protocol.family,
        protocol.strata * len(protocol.arms) <= _MAX_POOLED,
        protocol.good_sign,
        math.nan if threshold is None else threshold,
        schedule.every,
        schedule.growth,
    )


def new_ledger(protocol: TrialProtocol, size: int) -> Ledger:
    """The ledger of `size` trials that have not begun."""
    n, q, logistic = protocol.subjects, len(protocol.terms), protocol.family.logistic
    rows = int(min(n, protocol.strata * len(protocol.arms)) if rules_of(protocol).pooled else n)
    rows, side = (rows, 0) if logistic else (0, q + 1)
    return Ledger(
        tallies=np.zeros((size, 5), np.int64),
        covariates=np.zeros((size, n, len(protocol.covariates))),
        treatments=np.full((size, n), -1, np.int64),
        responses=np.zeros((size, n)),
        status=np.zeros((size, n), np.int8),
        arriving=np.zeros((size, q)),
        estimate=np.zeros((size, q)),
        information=np.zeros((size, q, q)),
        cells=np.zeros(size, np.int64),
        rows=np.zeros((size, rows, q)),
        counts=np.zeros((size, rows, 3)),
        gram=np.zeros((size, side, side)),
    )


def update_estimates(protocol: TrialProtocol, ledger: Ledger, trials: Ints) -> None:
    """Fit the listed trials to their responses so far."""
    if protocol.family.logistic:
        data = ledger.rows, ledger.counts, ledger.cells
        _refit(trials, *data, protocol.prior, ledger.estimate, ledger.information)
    else:
        least_squares(trials, ledger.gram, RIDGE / protocol.family.precision, ledger.estimate)


@helper
def fill_row(rules: Rules, covariates: Floats, subject: int, arm: int, row: Floats) -> None:
    """row[:q] = the subject's model row under this arm."""
    for j in range(rules.codes.shape[1]):
        row[j] = feature(rules.factors, covariates, subject, j) * rules.codes[arm, j]


@helper
def predictor(row: Floats, beta: Floats) -> float:
    """x'β."""
    eta = 0.0
    for j in range(len(beta)):
        eta += row[j] * beta[j]
    return eta


@helper
def add_outer(matrix: Floats, row: Floats, w: float) -> None:
    """The lower triangle of matrix += w x x'."""
    for j in range(len(matrix)):
        for k in range(j + 1):
            matrix[j, k] += w * row[j] * row[k]


@helper
def find_row(rows: Floats, used: int, row: Floats) -> int:
    """The index of `row` among the first `used` rows, or `used`."""
    for cell in range(used):
        differences = 0
        for j in range(1, rows.shape[1]):
            differences += rows[cell, j] != row[j]
        if not differences:
            return cell
    return used


@helper
def _inform(
    rules: Rules, ledger: Ledger, trial: int, subject: int, row: Floats, times: float
) -> int:
    """Count a subject in the information `times` more times, and return its pooled row."""
    if times:
        eta = predictor(row, ledger.estimate[trial])
        w = scalar_weight(Family(rules.logistic, rules.precision), eta)
        add_outer(ledger.information[trial], row, times * w)
    if not rules.logistic:
        return 0
    cell = find_row(ledger.rows[trial], ledger.cells[trial], row) if rules.pooled else subject
    if cell == ledger.cells[trial]:
        ledger.cells[trial] += 1
        for j in range(ledger.rows.shape[2]):
            ledger.rows[trial, cell, j] = row[j]
    ledger.counts[trial, cell, ENROLLED] += times
    return cell


@helper
def enrol(rules: Rules, ledger: Ledger, trial: int, arm: int, row: Floats) -> None:
    """Give the next subject, whose model row is `row`, this arm."""
    subject = ledger.tallies[trial, ALLOCATED]
    ledger.tallies[trial, ALLOCATED] += 1
    ledger.treatments[trial, subject] = arm
    ledger.status[trial, subject] = PENDING
    _inform(rules, ledger, trial, subject, row, 1.0)


@helper
def resolve(rules: Rules, ledger: Ledger, trial: int, subject: int, row: Floats, y: float) -> None:
    """Enter a pending subject's response. NaN is a dropout, who leaves the information too."""
    ledger.tallies[trial, RESOLVED] += 1
    cell = _inform(rules, ledger, trial, subject, row, -1.0 if math.isnan(y) else 0.0)
    if math.isnan(y):
        ledger.status[trial, subject] = LOST
        return
    ledger.status[trial, subject] = OBSERVED
    ledger.responses[trial, subject] = y
    ledger.tallies[trial, RESPONDED] += 1
    ledger.tallies[trial, FAILURES] += rules.good_sign * (y - rules.threshold) < 0.0
    if rules.logistic:
        ledger.counts[trial, cell, ANSWERED] += 1.0
        ledger.counts[trial, cell, EVENTS] += y
    else:
        row[-1] = y
        add_outer(ledger.gram[trial], row, 1.0)


@helper
def announce(rules: Rules, ledger: Ledger, trial: int) -> None:
    """Set the features of the subject who waits for an arm, or zeros if nobody does."""
    subject = ledger.tallies[trial, ALLOCATED]
    waiting = subject < ledger.status.shape[1] and ledger.status[trial, subject] == WAITING
    for j in range(ledger.arriving.shape[1]):
        value = feature(rules.factors, ledger.covariates[trial], subject, j) if waiting else 0.0
        ledger.arriving[trial, j] = value
