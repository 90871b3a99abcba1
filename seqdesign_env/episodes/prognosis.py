"""The "prognosis" observation: "balance", and what the responses show about omitted terms.

A term that affects the response, and that the analysis omits, biases the estimated effect as far as
the arms differ in it. The omitted terms are taken to be the model's covariate columns that
`analysis.terms` leaves out. If it leaves out none, they are those columns' squares and products,
apart from any that the columns already make up, such as the square of a binary covariate.

Let h be a subject's k omitted terms, each standardised by the assumed law. Their coefficients, in
units of σ, have a normal prior with variance 1/k. The responses so far give them a posterior with
mean m and covariance V. Arm t's imbalance in them is D_t = Σ_j (1[t_j = t] − its share) h_j, so the
squared bias to expect is in proportion to D_t'(mm' + V)D_t.

After the entries of "balance" come four about the arriving subject and the posterior:

0. m'h, the part of the subject's response that the omitted terms are expected to explain
1. √(h'Vh), the standard deviation of that
2. the length of m
3. √(trace of V)

Four more follow for each arm, each through asinh: m'D_t; h'VD_t; √(D_t'VD_t); and the product of
the subject and the arm's imbalance in the columns that the analysis does have.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel, routine, unchecked
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, maximum, minimum
from seqdesign_env.episodes.balance import LIMIT, balance_space, observe_balance
from seqdesign_env.model.design.information import (
    add_multiples,
    add_rows,
    dot,
    dots,
    invert,
    quadratic_form,
)
from seqdesign_env.model.terms import feature, key_of
from seqdesign_env.scenario.history import OBSERVED, PENDING
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, Ledger
from seqdesign_env.trial.state import TrialState

_SHARED, _EACH = 4, 4
_MOST_OMITTED = 250
_VAGUE = 0.1  # The prior precision of the arms' effects and of the analysis's slopes
_FLAT = 1e-20  # That of the intercept, so that the response's origin does not matter
_BLOCK = 8  # The subjects that the kernel reads at a time


class Columns(NamedTuple):
    """The regression's columns: the analysis's own, the omitted ones, and those of the arms."""

    factors: Ints  # Those of the model's columns that involve no arm, as in `Coding.factors`
    origin: Floats  # [covariates]
    pairs: Ints  # [products, 2] the columns whose products come next
    means: Floats  # To standardise one of all those, subtract its mean
    scales: Floats  # and multiply by its scale.
    by_arm: Ints  # [last columns, 2] a column, and the arm whose indicator multiplies it
    adjusted: int  # The number of columns that the analysis has. The first is the intercept.
    prior: Floats  # The prior precision of every column's coefficient
    shares: Floats  # [arms]
    sigma: float


@functools.lru_cache(maxsize=32)
def columns_of(protocol: TrialProtocol) -> Columns:
    if not protocol.family.has_scale:
        raise ValueError('observation="prognosis" needs a normal response; use "balance"')
    plain = np.flatnonzero(~protocol.model.of_treatment)
    has = np.isin(np.array(protocol.terms)[plain], protocol.analysis.regression.terms.names)
    order, adjusted = np.concatenate([plain[has], plain[~has]]), int(has.sum())
    pairs = np.column_stack(np.triu_indices(adjusted - 1 if has.all() else 0)) + 1
    if (omitted := len(plain) - adjusted + len(pairs)) > _MOST_OMITTED:
        raise ValueError(
            f'observation="prognosis" would learn {omitted:,} omitted terms, and takes at '
            f'most {_MOST_OMITTED}; use fewer covariates, or observation="balance"'
        )
    features = protocol.problem.features(protocol.typical_subjects(4096))[:, order]
    means, scales = _moments(features)
    means[0], scales[0] = 0.0, 1.0  # The intercept stays as it is.
    standard = (features - means) * scales
    products = standard[:, pairs[:, 0]] * standard[:, pairs[:, 1]]
    new = (products - standard @ np.linalg.lstsq(standard, products, rcond=1e-9)[0]).std(0) > 1e-6
    means, scales = np.concatenate([(means, scales), _moments(products[:, new])], axis=1)
    by_arm = _by_arm(protocol, order)
    prior = np.full(len(means) + len(by_arm), _VAGUE)
    prior[0], prior[adjusted : len(means)] = _FLAT, len(means) - adjusted
    factors, origin = protocol.model.coding.factors[order], np.array(protocol.problem.basis.origin)
    shares, sigma = np.array(protocol.shares), float(protocol.sigma)
    pairs = np.ascontiguousarray(pairs[new])
    return Columns(factors, origin, pairs, means, scales, by_arm, adjusted, prior, shares, sigma)


def _by_arm(protocol: TrialProtocol, order: Ints) -> Ints:
    """Pair each arm but the first with the intercept, and with columns that arms interact with.

    Otherwise such an interaction would be taken as a sign of omitted terms.
    """
    crossed = {key_of(())} | {
        key_of(part for part in parts if not part.codes)
        for terms in (protocol.model, protocol.analysis.regression.terms)
        for parts in itertools.compress(terms.columns, terms.of_treatment)
    }
    chosen = [j for j, k in enumerate(order) if key_of(protocol.model.columns[k]) in crossed]
    return np.array(list(itertools.product(chosen, range(1, len(protocol.arms)))), np.int64)


def _moments(columns: Floats) -> tuple[Floats, Floats]:
    """What to subtract, and to multiply by, to standardise each column. A constant becomes 0."""
    mean, deviation = columns.mean(axis=0), columns.std(axis=0)
    varies = deviation > 1e-9 * np.abs(mean)
    return mean, varies / np.where(varies, deviation, 1.0)


def prognosis_space(protocol: TrialProtocol) -> spaces.Box:
    length = balance_space(protocol).shape[0] + _SHARED + _EACH * len(protocol.arms)
    return spaces.Box(-LIMIT, LIMIT, (length,), np.float32)


def observe_prognosis(state: TrialState) -> Array:
    """[B, length] observations. The trials may be at different subjects."""
    columns = columns_of(state.protocol)
    learnt = np.empty((len(state), _SHARED + _EACH * len(columns.shares)), np.float32)
    _learn(columns, state.ledger, learnt)
    return np.concatenate([observe_balance(state), learnt], axis=1)


@routine
def _read(
    columns: Columns, ledger: Ledger, first: int, start: int, rows: LaneArray, weights: LaneArray
) -> None:
    """Set the `rows` of the subjects from `start` on, in the trials from `first` on.

    `weights` [arms + 3, subjects] gets what each row is multiplied by in each of these sums: every
    D_t, then h, X'y and X'X.
    """
    (count, width), own, arms = rows.shape, len(columns.factors), len(columns.shares)
    last, features = ledger.status.shape[1] - 1, len(columns.means)
    lanes.clear(weights)
    for lane in range(min(WIDTH, len(ledger.status) - first)):
        trial = first + lane
        arriving = min(ledger.tallies[trial, ALLOCATED], last)
        for r in range(count):
            i = min(start + r, last)
            for j in range(own):
                value = feature(columns.factors, columns.origin, ledger.covariates[trial], i, j)
                lanes.place(rows, r * width + j, lane, value)
            status = ledger.status[trial, i] if start + r == i else -1
            for arm in range(arms if status in (PENDING, OBSERVED) else 0):
                excess = (ledger.treatments[trial, i] == arm) - columns.shares[arm]
                lanes.place(weights, arm * count + r, lane, excess)
            lanes.place(weights, arms * count + r, lane, start + r == arriving)
            if status == OBSERVED:
                response = ledger.responses[trial, i, 0] / columns.sigma
                lanes.place(weights, (arms + 1) * count + r, lane, response)
                lanes.place(weights, (arms + 2) * count + r, lane, 1.0)
    for r in range(count):
        for j in range(features):
            if j >= own:
                rows[r, j] = rows[r, columns.pairs[j - own, 0]] * rows[r, columns.pairs[j - own, 1]]
            rows[r, j] = (rows[r, j] - columns.means[j]) * columns.scales[j]
        for k in range(len(columns.by_arm)):
            rows[r, features + k] = rows[r, columns.by_arm[k, 0]] * weights[columns.by_arm[k, 1], r]


@unchecked
@kernel
def _learn(columns: Columns, ledger: Ledger, out: Array) -> None:
    """Write the entries that follow "balance". Each lane is one trial.

    m and V come from Bayesian linear regression on the columns and the arms.
    """
    width, arms, adjusted = len(columns.prior), len(columns.shares), columns.adjusted
    rows, weights = lanes.matrix(_BLOCK, width), lanes.matrix(arms + 3, _BLOCK)
    sums, covariance = lanes.matrix(arms + 2, width), lanes.matrix(width, width)
    mean, along, values = lanes.vector(width), lanes.vector(width), lanes.vector(out.shape[1])
    for first in range(0, len(out), WIDTH):
        lanes.clear(rows)
        lanes.clear(sums)
        lanes.clear(covariance)
        longest = 0
        for trial in range(first, min(first + WIDTH, len(out))):
            longest = max(longest, ledger.tallies[trial, ALLOCATED])
        for start in range(0, longest + 1, _BLOCK):
            _read(columns, ledger, first, start, rows, weights)
            for k in range(arms + 2):
                add_multiples(sums[k], rows, _BLOCK, weights[k])
            add_rows(covariance, rows, _BLOCK, weights[arms + 2])
        for j in range(width):
            covariance[j, j] += columns.prior[j]
        invert(covariance, mean, along, 0)
        dots(mean, covariance, width, sums[arms + 1])

        for arm in range(arms):
            values[_SHARED + _EACH * arm + 3] = dot(sums, arm, sums[arms, :adjusted])
        length2 = trace = lanes.of(0.0)
        for j in range(width):  # From here on, only the omitted terms count.
            if adjusted <= j < len(columns.means):
                length2, trace = length2 + mean[j] * mean[j], trace + covariance[j, j]
            else:
                for k in range(arms + 1):
                    sums[k, j] = 0.0
        dots(along, covariance, width, sums[arms])
        values[0] = dot(sums, arms, mean)
        values[1] = math.sqrt(quadratic_form(covariance, sums, arms))
        values[2], values[3] = math.sqrt(length2), math.sqrt(trace)
        for arm in range(arms):
            at = _SHARED + _EACH * arm
            values[at], values[at + 1] = dot(sums, arm, mean), dot(sums, arm, along)
            values[at + 2] = math.sqrt(quadratic_form(covariance, sums, arm))
        for k in range(len(values)):
            value = lanes.asinh(values[k]) if k >= _SHARED else values[k]
            values[k] = minimum(LIMIT, maximum(-LIMIT, value))
        lanes.store(out, values, first)
