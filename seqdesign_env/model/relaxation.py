"""The best design if subjects could be split between arms, and a proven bound from it.

Give subject i the shares a_it of the arms. φ = Ψ^(−1/m) is concave in the shares, so with d_it
the sensitivities at any shares,

    Ψ_best ≥ Ψ / (1 + gap)^m,   gap = Σ_i (max_t d_it − Σ_t a_it d_it) / m.

The bound is valid wherever the iteration stops; iterating only tightens it. G is not smooth, but
it is at least any weighted mean of the candidates' variances, which is an L criterion.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, kernel, routine
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, maximum, where
from seqdesign_env.model.criteria import (
    CHANGE,
    FUNCTION,
    LARGEST,
    NO_WEIGHTS,
    PIVOTS,
    Criterion,
    Design,
    arm_rows,
    log_psi,
    new_design,
    set_information,
    try_row,
)
from seqdesign_env.model.information import add_row
from seqdesign_env.model.response import Response, weight

GAP = 1e-6
MAX_ITERATIONS = 1000


class Relaxed(NamedTuple):
    """The result for each of B problems."""

    log_bound: Floats  # [B]
    information: Floats  # [B, q, q], of the best shares found


def relax(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    features: Floats,
    counts: Floats,
    beta: Floats,
    iterations: int = MAX_ITERATIONS,
    weights: Floats | None = None,
) -> Relaxed:
    """Share `counts` [B, S] subjects with `features` [B, S, q] between the arms, at β [B, q].

    One iteration gives equal shares. A criterion function is not known to be convex: no bound.
    `weights` [B, S, arms] replace those at β.
    """
    size, _, q = features.shape
    result = Relaxed(np.empty(size), np.empty((size, q, q)))
    given = NO_WEIGHTS if weights is None else weights
    _relax(criterion, response, codes, features, counts, beta, given, iterations, *result)
    if criterion.kind == FUNCTION:
        result.log_bound[:] = np.nan
    return result


@routine
def _share(shares: LaneArray, logits: LaneArray) -> None:
    """shares = softmax(logits), row by row."""
    for i in range(len(logits)):
        top, total = logits[i, 0], lanes.of(0.0)
        for arm in range(1, logits.shape[1]):
            top = maximum(top, logits[i, arm])
        for arm in range(logits.shape[1]):
            shares[i, arm] = lanes.exp(maximum(logits[i, arm] - top, -60.0))
            total += shares[i, arm]
        for arm in range(logits.shape[1]):
            shares[i, arm] /= total


@helper
def _sensitivity(
    criterion: Criterion, design: Design, rows: LaneArray, arm: int, w: Lanes, mix: LaneArray
) -> Lanes:
    """A row's sensitivity; for G, that of the mean variance with the weights `mix`/mean."""
    sensitivity = try_row(criterion, design, rows, arm, w)[1]
    if criterion.kind == LARGEST:
        sensitivity = lanes.of(0.0)
        for a in range(len(mix)):
            sensitivity += (
                w * mix[a] * design.by_contrast[CHANGE, a] * design.by_contrast[CHANGE, a]
            )
    return sensitivity


@routine
def _remix(design: Design, mix: LaneArray) -> Lanes:
    """Move G's weights towards the largest variances. Returns the log of the weighted mean."""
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
    features: Floats,
    counts: Floats,
    betas: Floats,
    given: Floats,
    iterations: int,
    log_bounds: Floats,
    informations: Floats,
) -> None:
    """Exponentiated gradient ascent with momentum. A step that raises Ψ loses both."""
    size, strata, q = features.shape
    arms = len(codes)
    degree = criterion.degree
    smooth = criterion.kind != LARGEST
    design = new_design(criterion)
    mix = lanes.vector(len(criterion.vectors))
    group = lanes.matrix(strata, q)
    count = lanes.vector(strata)
    beta = lanes.vector(q)
    rows = lanes.matrix(arms, q)
    information = lanes.matrix(q, q)
    kept = lanes.matrix(q, q)
    weights = lanes.matrix(strata, arms)
    shares = lanes.matrix(strata, arms)
    logits = lanes.matrix(strata, arms)
    velocity = lanes.matrix(strata, arms)
    for first in range(0, size, WIDTH):
        lanes.load(group, features, first, 1)
        lanes.load(count, counts, first, 1)
        lanes.load(beta, betas, first, 1)
        lanes.clear(logits)
        lanes.clear(velocity)
        for a in range(len(mix)):
            mix[a] = 1.0
        subjects = lanes.of(0.0)
        for i in range(strata):
            subjects += count[i]
            arm_rows(rows, group, i, codes)
            for arm in range(arms):
                weights[i, arm] = weight(response, rows, arm, beta, i)
        if given.size:
            lanes.load(weights, given, first, 1)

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
                    add_row(information, rows, arm, count[i] * shares[i, arm] * weights[i, arm])
            set_information(criterion, design, information)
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
                    d = _sensitivity(criterion, design, rows, arm, weights[i, arm], mix)
                    top = maximum(top, d)
                    mean = mean + shares[i, arm] * d
                    shares[i, arm] = d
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
