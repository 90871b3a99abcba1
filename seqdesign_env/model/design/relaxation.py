"""The best design if subjects could be split between arms, and a proven bound on Ψ from it.

Give subject i the share a_it of arm t. No real design can beat the best shares, and those are easy
to find, because Ψ^(−1/m) is concave in them. Let d_it be the sensitivities (see `criteria.try_row`)
at any shares. Concavity then gives

    Ψ_best ≥ Ψ / (1 + gap)^m,   gap = Σ_i (max_t d_it − Σ_t a_it d_it) / m.

So the bound is valid wherever the iteration stops, and iterating only tightens it. The G criterion
is not smooth. But it is at least any weighted mean of the candidates' variances, and such a mean is
an L criterion, so the bound for that mean is used.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, helper, kernel, routine
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, maximum, where
from seqdesign_env.model.design.criteria import (
    CHANGE,
    DETERMINANT,
    FUNCTION,
    LARGEST,
    PIVOTS,
    Criterion,
    Design,
    arm_rows,
    log_psi,
    new_design,
    set_information,
    try_change,
    try_row,
)
from seqdesign_env.model.design.information import dot
from seqdesign_env.model.response import Response, weight

GAP = 1e-6
MAX_ITERATIONS = 1000


class Relaxed(NamedTuple):
    """The lower bound on log Ψ for each of B trials, and the split design that came nearest it."""

    log_bound: Floats  # [B]
    information: Floats  # [B, q, q], of the best shares found


class Kinds(NamedTuple):
    """S kinds of subject in each of B trials."""

    features: Floats  # [B, S, q]
    counts: Floats  # [B, S], how many subjects are of each kind
    beta: Floats  # [B, q], at which their weights are taken
    weights: Floats  # [B, S, arms] in place of those weights, or `NO_WEIGHTS`


def relax(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    kinds: Kinds,
    iterations: int = MAX_ITERATIONS,
) -> Relaxed:
    """Find the best shares of the arms for these kinds of subject, and a lower bound on log Ψ.

    With `iterations` = 1, every subject is split equally. A user's criterion function is not known
    to be convex, so its bound is NaN.
    """
    size, _, q = kinds.features.shape
    result = Relaxed(np.empty(size), np.empty((size, q, q)))
    _relax(criterion, response, codes, kinds, iterations, *result)
    if criterion.kind == FUNCTION:
        result.log_bound[:] = np.nan
    return result


@allocator
def new_kinds(kinds: Kinds, arms: int) -> tuple[LaneArray, LaneArray, LaneArray, LaneArray]:
    """Allocate room for the four arrays of `kinds`, with a trial in each lane."""
    _, strata, q = kinds.features.shape
    features, counts = lanes.matrix(strata, q), lanes.vector(strata)
    return features, counts, lanes.vector(q), lanes.matrix(strata, arms)


@routine
def load_kinds(
    response: Response,
    codes: Floats,
    kinds: Kinds,
    first: int,
    into: tuple[LaneArray, LaneArray, LaneArray, LaneArray],
    rows: LaneArray,
) -> Lanes:
    """Copy the trials from `first` on into the lanes, and return their numbers of subjects.

    `rows` [arms, q] is scratch space.
    """
    features, counts, beta, weights = into
    lanes.load(features, kinds.features, first, 1)
    lanes.load(counts, kinds.counts, first, 1)
    lanes.load(beta, kinds.beta, first, 1)
    subjects = lanes.of(0.0)
    for i in range(len(counts)):
        subjects += counts[i]
        arm_rows(rows, features, i, codes)
        for arm in range(len(codes)):
            weights[i, arm] = weight(response, rows, arm, beta, i)
    if kinds.weights.size:
        lanes.load(weights, kinds.weights, first, 1)
    return subjects


@helper
def common_columns(codes: Floats) -> int:
    """The number of leading columns of the model that do not depend on the arm."""
    common = codes.shape[1]
    for j in range(codes.shape[1]):
        for arm in range(len(codes)):
            if codes[arm, j] != 1.0:
                common = min(common, j)
    return common


@routine
def _share(shares: LaneArray, logits: LaneArray) -> None:
    """Set each subject's `shares` of the arms to the softmax of its `logits`."""
    for i in range(len(logits)):
        top, total = logits[i, 0], lanes.of(0.0)
        for arm in range(1, logits.shape[1]):
            top = maximum(top, logits[i, arm])
        for arm in range(logits.shape[1]):
            shares[i, arm] = lanes.exp(maximum(logits[i, arm] - top, -60.0))
            total += shares[i, arm]
        for arm in range(logits.shape[1]):
            shares[i, arm] /= total


@routine
def add_subject(
    information: LaneArray, rows: LaneArray, amounts: LaneArray, codes: Floats, common: int
) -> None:
    """Add a split subject to the information: the sum over the arms of amount × x x'.

    The arms' rows agree in their first `common` columns, so that block is added only once.
    """
    total = lanes.of(0.0)
    for arm in range(len(codes)):
        total += amounts[arm]
    for j in range(len(information)):
        for arm in range(len(codes) if j >= common else 1):
            if codes[arm, j] != 0.0:
                scaled = (amounts[arm] if j >= common else total) * rows[arm, j]
                for k in range(j + 1):
                    information[j, k] += scaled * rows[arm, k]


@routine
def _aim(criterion: Criterion, design: Design, aims: LaneArray) -> None:
    """Set `aims` [m, q] to A'C, so that a row's A'Cx takes only m dot products."""
    lanes.clear(aims)
    for a in range(len(aims)):
        for j in range(len(design.covariance)):
            if criterion.vectors[a, j]:  # Contrasts are mostly zeros.
                for k in range(len(design.covariance)):
                    aims[a, k] += criterion.vectors[a, j] * design.covariance[j, k]


@helper
def _sensitivity(
    criterion: Criterion,
    design: Design,
    aims: LaneArray,
    rows: LaneArray,
    arm: int,
    w: Lanes,
    mix: LaneArray,
) -> Lanes:
    """The sensitivity of the row `rows[arm]`, as `criteria.try_row` defines it.

    For G it is the sensitivity of a weighted mean of the variances, with the weights in `mix`.
    """
    if criterion.kind in (DETERMINANT, FUNCTION):
        return try_row(criterion, design, rows, arm, w)[1]
    mixed = lanes.of(0.0)
    for a in range(len(aims)):
        along = design.by_contrast[CHANGE, a] = dot(rows, arm, aims[a])
        mixed += w * mix[a] * along * along
    if criterion.kind == LARGEST:
        return mixed
    return try_change(criterion, design, w, lanes.of(1.0))[1]


@routine
def _remix(design: Design, mix: LaneArray) -> Lanes:
    """For G, move the weights in `mix` towards the candidates with the largest variances.

    Returns the log of the weighted mean variance. The weights are left scaled so that their sum of
    weight × variance is 1, which is the form that `_sensitivity` needs.
    """
    total, mean = lanes.of(0.0), lanes.of(0.0)
    for a in range(len(mix)):
        mix[a] = mix[a] * design.by_contrast[PIVOTS, a] + 1e-100
        total += mix[a]
        mean += mix[a] * design.by_contrast[PIVOTS, a]
    for a in range(len(mix)):
        mix[a] /= mean
    return math.log(mean / total)


@kernel
def _relax(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    kinds: Kinds,
    iterations: int,
    log_bounds: Floats,
    informations: Floats,
) -> None:
    """The compiled loop of `relax`: exponentiated gradient ascent on the shares, with momentum.

    Each lane is one trial. After a step that raises Ψ, the rate is halved and the momentum dropped.
    """
    size, strata, q = kinds.features.shape
    arms = len(codes)
    degree = criterion.degree
    smooth = criterion.kind != LARGEST
    design = new_design(criterion)
    mix = lanes.vector(len(criterion.vectors))
    aims = lanes.matrix(len(criterion.vectors), q)
    amounts = lanes.vector(arms)
    loaded = new_kinds(kinds, arms)
    group, count, _, weights = loaded
    rows = lanes.matrix(arms, q)
    information = lanes.matrix(q, q)
    kept = lanes.matrix(q, q)
    shares = lanes.matrix(strata, arms)
    logits = lanes.matrix(strata, arms)
    velocity = lanes.matrix(strata, arms)
    common = common_columns(codes)
    for first in range(0, size, WIDTH):
        subjects = load_kinds(response, codes, kinds, first, loaded, rows)
        lanes.clear(logits)
        lanes.clear(velocity)
        for a in range(len(mix)):
            mix[a] = 1.0

        rate = lanes.of(0.25)
        bound = lanes.of(-math.inf)
        best = last = lanes.of(math.inf)
        moving = rate > 0.0
        for iteration in range(iterations):
            _share(shares, logits)
            lanes.clear(information)
            for i in range(strata):
                arm_rows(rows, group, i, codes)
                for arm in range(arms):
                    amounts[arm] = count[i] * shares[i, arm] * weights[i, arm]
                add_subject(information, rows, amounts, codes, common)
            set_information(criterion, design, information)
            _aim(criterion, design, aims)
            value = log_psi(criterion, design)
            better = moving & (value < best)
            best = where(better, value, best)
            for index in range(q * q):
                kept.flat[index] = where(better, information.flat[index], kept.flat[index])
            if not smooth:
                value = _remix(design, mix)
            descended = value <= last + 1e-14
            if smooth:
                rate *= where(descended, 1.1, 0.5)
            momentum = where(descended, 0.9 if smooth and iteration > 1 else 0.0, 0.0)
            last, gap = value, lanes.of(0.0)

            for i in range(strata):
                arm_rows(rows, group, i, codes)
                top, mean = lanes.of(0.0), lanes.of(0.0)
                for arm in range(arms):
                    d = _sensitivity(criterion, design, aims, rows, arm, weights[i, arm], mix)
                    top = maximum(top, d)
                    mean = mean + shares[i, arm] * d
                    shares[i, arm] = d  # The share has been used, so its place now holds d.
                gap += count[i] * (top - mean)
                for arm in range(arms):
                    push = rate * (shares[i, arm] - top) / (top + 1e-3 * degree / subjects)
                    velocity[i, arm] = momentum * velocity[i, arm] + maximum(push, -2.0)
                    logits[i, arm] += velocity[i, arm]
            proven = value - degree * math.log(1.0 + maximum(gap, 0.0) / degree)
            bound = where(moving, maximum(proven, bound), bound)
            moving = moving & (best - bound > degree * GAP)
            if not lanes.some(moving):
                break

        lanes.store(informations, kept, first)
        for lane in range(min(WIDTH, size - first)):
            log_bounds[first + lane] = lanes.pick(bound, lane)
