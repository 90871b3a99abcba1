"""Design criteria Ψ, smaller is better, and what one more subject does to them.

With C = I⁻¹ and the vectors a_1 … a_m as the columns of A:

    D: det C      D_A: det(A'CA)      A and L: trace(A'CA)      G: max_k a_k' C a_k

A row x of weight w changes C to C − w u u'/d, where u = Cx and d = 1 + w x'u.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, helper, kernel, routine
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, maximum
from seqdesign_env.model.callback import CriterionError
from seqdesign_env.model.information import RIDGE, Family, dot, invert, weight

DETERMINANT, CONTRASTS, TRACE, LARGEST, FUNCTION = range(5)

TIE = 1e-9
"""Values of Ψ within this relative distance are equal."""


class Criterion(NamedTuple):
    """A criterion as kernels read it."""

    kind: int
    vectors: Floats  # [m, q]
    degree: int  # Ψ(cI) = Ψ(I)/c^degree
    callback: int = 0  # The address of a FUNCTION


class Gauge(NamedTuple):
    """One design in each lane: its C, and what the criterion derives from it."""

    covariance: LaneArray  # [q, q]
    metric: LaneArray  # (A'CA)⁻¹ for D_A; a trial C for a function
    terms: LaneArray  # [3, q]: u, the pivots of I, scratch
    contrasts: LaneArray  # [3, m]: A'u, the pivots or diagonal of A'CA, scratch
    psi: LaneArray  # [2]: Ψ unless it is a determinant, scratch


@allocator
def new_gauge(criterion: Criterion) -> Gauge:
    """Room to evaluate this criterion."""
    m, q = criterion.vectors.shape
    side = q if criterion.kind == FUNCTION else min(m, q)
    return Gauge(
        lanes.matrix(q, q),
        lanes.matrix(side, side),
        lanes.matrix(3, q),
        lanes.matrix(3, m),
        lanes.vector(2),
    )


@helper
def _form(vectors: Floats, a: int, b: int, covariance: LaneArray) -> Lanes:
    """vectors[a]' C vectors[b]. Contrasts are mostly zeros."""
    total = lanes.of(0.0)
    for j in range(len(covariance)):
        if vectors[a, j] != 0.0:
            for k in range(len(covariance)):
                total += vectors[a, j] * vectors[b, k] * covariance[j, k]
    return maximum(total, 1e-300) if a == b else total


@helper
def _ask(callback: int, covariance: LaneArray, out: LaneArray) -> Lanes:
    lanes.call(callback, covariance, out)
    if lanes.pick(out[0], 0) < 0.0:
        raise CriterionError
    return out[0]


@helper
def focus(criterion: Criterion, gauge: Gauge) -> None:
    """Derive the criterion's part of the gauge from its covariance."""
    kind, vectors = criterion.kind, criterion.vectors
    if kind == CONTRASTS:
        for a in range(len(vectors)):
            for b in range(a + 1):
                gauge.metric[a, b] = _form(vectors, a, b, gauge.covariance)
        invert(gauge.metric, gauge.contrasts[1], gauge.contrasts[2])
    elif kind == FUNCTION:
        _ask(criterion.callback, gauge.covariance, gauge.psi)
    elif kind != DETERMINANT:
        psi = lanes.of(0.0)
        for a in range(len(vectors)):
            variance = gauge.contrasts[1, a] = _form(vectors, a, a, gauge.covariance)
            psi = psi + variance if kind == TRACE else maximum(psi, variance)
        gauge.psi[0] = psi


@routine
def assess(criterion: Criterion, gauge: Gauge, information: LaneArray) -> None:
    """Set the gauge to the design with this information."""
    for j in range(len(information)):
        for k in range(j):
            gauge.covariance[j, k] = information[j, k]
        gauge.covariance[j, j] = maximum(information[j, j], 0.0) + RIDGE
    invert(gauge.covariance, gauge.terms[1], gauge.terms[2])
    focus(criterion, gauge)


@routine
def log_psi(criterion: Criterion, gauge: Gauge) -> Lanes:
    """log Ψ of the design last assessed."""
    if criterion.kind > CONTRASTS:
        return math.log(gauge.psi[0])
    pivots = gauge.terms[1] if criterion.kind == DETERMINANT else gauge.contrasts[1]
    total = lanes.of(0.0)
    for k in range(len(pivots)):
        total += math.log(pivots[k])
    return -total if criterion.kind == DETERMINANT else total


@helper
def project(gauge: Gauge, rows: LaneArray, row: int, w: Lanes) -> Lanes:
    """Leave u = Cx in the gauge, and return w x'u."""
    leverage = lanes.of(0.0)
    for j in range(len(gauge.covariance)):
        u = gauge.terms[0, j] = dot(rows, row, gauge.covariance[j])
        leverage += u * rows[row, j]
    return maximum(w * leverage, 0.0)


@helper
def downdate(target: LaneArray, gauge: Gauge, factor: Lanes) -> None:
    """target = C − factor · u u'."""
    for j in range(len(target)):
        scaled = factor * gauge.terms[0, j]
        for k in range(j + 1):
            target[j, k] = target[k, j] = gauge.covariance[j, k] - scaled * gauge.terms[0, k]


@helper
def try_row(
    criterion: Criterion, gauge: Gauge, rows: LaneArray, row: int, w: Lanes
) -> tuple[Lanes, Lanes]:
    """For one more row: Ψ after it over Ψ before it, and its sensitivity d·(1 − that ratio).

    For the smooth criteria the sensitivity is −∂ log Ψ/∂(the row's count), which for D_A is
    Atkinson's w x'CA (A'CA)⁻¹ A'Cx.
    """
    kind, vectors, contrasts = criterion.kind, criterion.vectors, gauge.contrasts
    leverage = project(gauge, rows, row, w)
    shrink = 1.0 / (1.0 + leverage)
    if kind == DETERMINANT:
        return shrink, leverage
    if kind == FUNCTION:
        downdate(gauge.metric, gauge, w * shrink)
        ratio = _ask(criterion.callback, gauge.metric, gauge.psi[1:]) / gauge.psi[0]
        return ratio, maximum(1.0 - ratio, 0.0) / shrink

    total = lanes.of(0.0)
    for a in range(len(vectors)):
        along = lanes.of(0.0)
        for j in range(vectors.shape[1]):
            along += vectors[a, j] * gauge.terms[0, j]
        contrasts[0, a] = along
        if kind == CONTRASTS:
            total += along * along * gauge.metric[a, a]
            for b in range(a):
                total += 2.0 * along * contrasts[0, b] * gauge.metric[a, b]
        elif kind == TRACE:
            total += along * along
        else:
            total = maximum(total, contrasts[1, a] - w * shrink * along * along)
    if kind == LARGEST:
        ratio = maximum(total / gauge.psi[0], shrink)
        return ratio, maximum(1.0 - ratio, 0.0) / shrink
    sensitivity = w * total if kind == CONTRASTS else w * total / gauge.psi[0]
    return maximum(1.0 - sensitivity * shrink, shrink), maximum(sensitivity, 0.0)


@helper
def arm_rows(rows: LaneArray, features: LaneArray, subject: int, codes: Floats) -> None:
    """rows[t] = the subject's model row under arm t."""
    for arm in range(len(codes)):
        for j in range(codes.shape[1]):
            rows[arm, j] = features[subject, j] * codes[arm, j]


class Outlook(NamedTuple):
    """Designs as they stand, and with one more subject on each arm."""

    log_psi: Floats  # [B]
    ratios: Floats  # [B, ..., arms], Ψ after over Ψ before
    sensitivities: Floats  # [B, ..., arms]

    def log_values(self) -> Floats:
        """[B, ..., arms] log Ψ after."""
        values: Floats = (np.log(self.ratios).T + self.log_psi).T
        return values


def outlook(
    criterion: Criterion,
    family: Family,
    information: Floats,
    beta: Floats,
    features: Floats,
    codes: Floats,
) -> Outlook:
    """Try subjects with `features` [G, ..., q] on each arm, given `information` [B, q, q] at β.

    The B designs fall into G equal runs, each with its own subjects. Usually G is B.
    """
    size, count = len(information), math.prod(features.shape[1:-1])
    log_psis, tried = np.empty(size), np.empty((2, size, count, len(codes)))
    subjects = features.reshape(len(features), count, features.shape[-1])
    _outlook(criterion, family, information, beta, subjects, codes, log_psis, tried)
    ratios, sensitivities = tried.reshape(2, size, *features.shape[1:-1], len(codes))
    return Outlook(log_psis, ratios, sensitivities)


def score(criterion: Criterion, information: Floats) -> Floats:
    """log Ψ [B] of `information` [B, q, q]."""
    nothing, nobody = np.empty((0, information.shape[1])), np.empty((1, 0, information.shape[1]))
    return outlook(criterion, Family(False, 1.0), information, nothing, nobody, nothing).log_psi


@kernel
def _outlook(
    criterion: Criterion,
    family: Family,
    information: Floats,
    betas: Floats,
    features: Floats,
    codes: Floats,
    log_psis: Floats,
    tried: Floats,
) -> None:
    (arms, q), count = codes.shape, features.shape[1]
    gauge, rows = new_gauge(criterion), lanes.matrix(arms, q)
    beta, subjects = lanes.vector(q), lanes.matrix(count, q)
    for first in range(0, len(information), WIDTH):
        filled = min(WIDTH, len(information) - first)
        lanes.load(gauge.covariance, information, first, 1)
        assess(criterion, gauge, gauge.covariance)
        value = log_psi(criterion, gauge)
        for lane in range(filled):
            log_psis[first + lane] = lanes.pick(value, lane)
        if count:
            lanes.load(beta, betas, first, 1)
            lanes.load(subjects, features, first, len(information) // len(features))
        for subject in range(count):
            arm_rows(rows, subjects, subject, codes)
            for arm in range(arms):
                w = weight(family, rows, arm, beta)
                ratio, sensitivity = try_row(criterion, gauge, rows, arm, w)
                for lane in range(filled):
                    tried[0, first + lane, subject, arm] = lanes.pick(ratio, lane)
                    tried[1, first + lane, subject, arm] = lanes.pick(sensitivity, lane)
