"""The best design if subjects could be split between arms, and a proven bound on Ψ from it.

Give subject i the share a_it of arm t. No real design can beat the best shares, and those are easy
to find, because Ψ^(−1/m) is concave in them. Let d_it be the sensitivities (see `criteria.try_row`)
at any shares. Concavity then gives

    Ψ_best ≥ Ψ / (1 + gap)^m,   gap = Σ_i (max_t d_it − Σ_t a_it d_it) / m.

So the bound is valid wherever the iteration stops, and iterating only tightens it. The G criterion
is not smooth. But it is at least any weighted mean of the candidates' variances, and such a mean is
an L criterion, so the bound for that mean is used.

With limits, option t may be taken s_t times, and declining is one more option, whose d is 0. Each
option then has a price λ_t, and the bound holds with

    gap = (Σ_i (max_t (d_it − λ_t) − Σ_t a_it d_it) + Σ_t λ_t s_t) / m

for any prices at which no arm's is negative. `prices` finds those that just use up the limits.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, helper, kernel, routine
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, maximum, where
from seqdesign_env.model.design import prices
from seqdesign_env.model.design.criteria import (
    CONTRASTS,
    DETERMINANT,
    FUNCTION,
    LARGEST,
    PIVOTS,
    TRACE,
    Criterion,
    Design,
    arm_rows,
    log_psi,
    new_design,
    set_information,
    try_row,
)
from seqdesign_env.model.design.information import add_multiples, add_rows, dot, dots
from seqdesign_env.model.design.prices import Limited
from seqdesign_env.model.response import Response, weight_at

GAP = 1e-6
MAX_ITERATIONS = 1000
_FEW_FEATURES = 512  # With a copy in every lane, more would overflow the processor's first cache.


class Relaxed(NamedTuple):
    """The lower bound on log Ψ for each of B trials, and the split design that came nearest it."""

    log_bound: Floats  # [B]
    information: Floats  # [B, q, q], of the best shares found
    even: Floats  # [B, q, q], of equal shares, which the search starts from


class Kinds(NamedTuple):
    """S kinds of subject in each of B trials."""

    features: Floats  # [B, S, q], or [1, S, q] if the trials share their kinds and counts
    counts: Floats  # [B or 1, S], how many subjects are of each kind
    beta: Floats  # [B, q], at which their weights are taken
    weights: Floats  # [B, S, arms] in place of those weights, or `NO_WEIGHTS`


def relax(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    kinds: Kinds,
    iterations: int = MAX_ITERATIONS,
    limited: Limited | None = None,
) -> Relaxed:
    """Find the best shares of the arms for these kinds of subject, and a lower bound on log Ψ.

    With `iterations` = 1, every subject is split equally. The bound holds only for a built-in
    criterion. Given `limited`, the shares keep within its limits, and its last two arrays are
    filled in.
    """
    size, q = kinds.beta.shape
    result = Relaxed(np.empty(size), np.empty((size, q, q)), np.empty((size, q, q)))
    features = kinds.features
    shared = (features[0],) if len(features) < size and features.size > _FEW_FEATURES else ()
    _relax(criterion, response, codes, kinds, shared, iterations, limited, result)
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
) -> Lanes:
    """Copy the trials from `first` on into the lanes, and return their numbers of subjects."""
    features, counts, beta, weights = into
    if len(kinds.features) > 1 or not first:
        lanes.load(features, kinds.features, first, 1)
        lanes.load(counts, kinds.counts, first, 1)
    lanes.load(beta, kinds.beta, first, 1)
    subjects, common = lanes.of(0.0), _common_columns(codes)
    for i in range(len(counts)):
        subjects += counts[i]
        shared = dot(features, i, beta[:common])
        for arm in range(len(codes)):
            eta = shared
            for j in range(common, len(beta)):
                eta += features[i, j] * codes[arm, j] * beta[j]
            weights[i, arm] = weight_at(response, eta, i, arm)
    if kinds.weights.size:
        lanes.load(weights, kinds.weights, first, 1)
    return subjects


@helper
def _common_columns(codes: Floats) -> int:
    """The number of leading columns of the model that do not depend on the arm."""
    common: int = codes.shape[1]
    for j in range(codes.shape[1]):
        for arm in range(len(codes)):
            if codes[arm, j] != 1.0:
                common = min(common, j)
    return common


@routine
def _share(shares: LaneArray, logits: LaneArray) -> None:
    """Set each subject's `shares` of the arms to the softmax of its `logits`."""
    for i in range(len(logits)):
        top = logits[i, 0]
        for arm in range(1, logits.shape[1]):
            top = maximum(top, logits[i, arm])
        first = maximum(logits[i, 0], top - 60.0)  # The others are measured against the first arm.
        for arm in range(1, logits.shape[1]):
            shares[i, arm] = maximum(logits[i, arm], top - 60.0) - first
    for arm in range(1, logits.shape[1]):
        for i in range(len(logits)):
            shares[i, arm] = lanes.exp(shares[i, arm])
    for i in range(len(logits)):
        total = lanes.of(1.0)
        for arm in range(1, logits.shape[1]):
            total += shares[i, arm]
        shares[i, 0] = 1.0 / total
        for arm in range(1, logits.shape[1]):
            shares[i, arm] *= shares[i, 0]


@routine
def set_split_information(
    information: LaneArray,
    features: LaneArray,
    amounts: LaneArray,
    codes: Floats,
    totals: LaneArray,
) -> None:
    """Set the information to Σ amount × x x' over the kinds and arms, given `amounts` [S, arms].

    The arms' rows agree in their first columns, so that block is added only once for each kind.
    `totals` [S] is scratch space.
    """
    common = _common_columns(codes)
    lanes.clear(information)
    for i in range(len(features)):
        totals[i] = amounts[i, 0]
        for arm in range(1, len(codes)):
            totals[i] += amounts[i, arm]
    add_rows(information[:common], features, len(features), totals)
    for j in range(common, len(information)):
        for i in range(len(features)):
            coded = lanes.of(0.0)
            for arm in range(len(codes)):
                coded += amounts[i, arm] * codes[arm, j]
            totals[i] = coded * features[i, j]
        add_multiples(information[j, :common], features, len(features), totals)
        for k in range(common, j + 1):
            for arm in range(len(codes)):
                code, total = codes[arm, j] * codes[arm, k], lanes.of(0.0)
                for i in range(len(features) if code else 0):
                    total += amounts[i, arm] * features[i, j] * features[i, k]
                information[j, k] += code * total


@routine
def _aim(criterion: Criterion, design: Design, aims: LaneArray, mix: LaneArray) -> None:
    """Set `aims` [m, q] and `mix` [m] so that a row's sensitivity is w Σ_a mix_a (aim_a'x)².

    The aims are the rows of A'C. For D_A they are then made uncorrelated. G sets its own `mix`.
    """
    vectors = criterion.vectors
    lanes.clear(aims)
    for a in range(len(aims)):
        for j in range(len(design.covariance)):
            if vectors[a, j]:  # Contrasts are mostly zeros.
                for k in range(len(design.covariance)):
                    aims[a, k] += vectors[a, j] * design.covariance[j, k]
        if criterion.kind == TRACE:
            mix[a] = 1.0 / design.psi[0]
        elif criterion.kind == CONTRASTS:
            for b in range(a):
                overlap = mix[b] * dot(aims, a, vectors[b])
                for k in range(aims.shape[1]):
                    aims[a, k] -= overlap * aims[b, k]
            mix[a] = 1.0 / maximum(dot(aims, a, vectors[a]), 1e-300)


@routine
def _sensitivities(
    criterion: Criterion,
    design: Design,
    aims: LaneArray,
    kinds: tuple[LaneArray, LaneArray],
    codes: Floats,
    mix: LaneArray,
    scratch: tuple[LaneArray, LaneArray],
    out: LaneArray,
) -> None:
    """Set `out` [S, arms] to the sensitivities that `criteria.try_row` defines.

    For G they are those of a weighted mean of the variances, with the weights in `mix`.
    """
    (features, weights), (rows, shared) = kinds, scratch
    if criterion.kind in (DETERMINANT, FUNCTION):
        for i in range(len(features)):
            arm_rows(rows, features, i, codes)
            for arm in range(len(codes)):
                out[i, arm] = try_row(criterion, design, rows, arm, weights[i, arm])[1]
        return
    common = _common_columns(codes)
    for a in range(len(aims)):
        dots(shared, features, len(features), aims[a, :common])
        for arm in range(len(codes)):
            for i in range(len(features)):
                along = shared[i]
                for j in range(common, aims.shape[1]):
                    along += features[i, j] * codes[arm, j] * aims[a, j]
                earlier = out[i, arm] if a else lanes.of(0.0)
                out[i, arm] = earlier + weights[i, arm] * mix[a] * along * along


@routine
def _remix(design: Design, mix: LaneArray) -> Lanes:
    """For G, move the weights in `mix` towards the candidates with the largest variances.

    Returns the log of the weighted mean variance. The weights are left scaled so that their sum of
    weight × variance is 1, which is the form that `_sensitivities` needs.
    """
    total, mean = lanes.of(0.0), lanes.of(0.0)
    for a in range(len(mix)):
        mix[a] = mix[a] * design.by_contrast[PIVOTS, a] + 1e-100
        total += mix[a]
        mean += mix[a] * design.by_contrast[PIVOTS, a]
    for a in range(len(mix)):
        mix[a] /= mean
    return lanes.log(mean / total)


@kernel
def _relax(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    kinds: Kinds,
    shared: tuple[Floats, ...],
    iterations: int,
    limited: Limited | None,
    out: Relaxed,
) -> None:
    """The compiled loop of `relax`: exponentiated gradient ascent on the shares, with momentum.

    Each lane is one trial. After a step that raises Ψ, the rate is halved and the momentum dropped.
    Features that all the trials have in common are quicker to read if `shared` holds them. With
    no limits, Numba compiles none of the code for them.
    """
    (size, q), strata = kinds.beta.shape, kinds.counts.shape[1]
    arms = options = len(codes)
    if limited is not None:
        options = limited.uses.shape[1]
        market, base = prices.new_market(options), lanes.matrix(q, q)
    degree = criterion.degree
    smooth = criterion.kind != LARGEST
    design = new_design(criterion)
    mix = lanes.vector(len(criterion.vectors))
    aims = lanes.matrix(len(criterion.vectors), q)
    totals = lanes.vector(strata)
    values = lanes.matrix(strata, options)
    loaded = new_kinds(kinds, arms)
    count, weights = loaded[1], loaded[3]
    group = (shared + loaded)[0]  # Numba cannot choose between two types of array with an `if`.
    read = group, weights
    rows = lanes.matrix(arms, q)
    information = lanes.matrix(q, q)
    kept = lanes.matrix(q, q)
    shares = lanes.matrix(strata, options)
    logits = lanes.matrix(strata, options)
    velocity = lanes.matrix(strata, options)
    for first in range(0, size, WIDTH):
        subjects = load_kinds(response, codes, kinds, first, loaded)
        lanes.clear(logits)
        lanes.clear(velocity)
        for a in range(len(mix)):
            mix[a] = 1.0
        if limited is not None:
            lanes.load(base, limited.base, first, 1)
            prices.open_market(market, limited.uses, first, arms, subjects)
            for option in range(options):
                logits[:, option] = lanes.log(market.start[option])

        rate = lanes.of(0.25 if limited is None else 1.0)
        bound = lanes.of(-math.inf)
        best = last = lanes.of(math.inf)
        moving = rate > 0.0
        for iteration in range(iterations):
            _share(shares, logits)
            for arm in range(arms):
                for i in range(strata):
                    values[i, arm] = count[i] * shares[i, arm] * weights[i, arm]
            set_split_information(information, group, values, codes, totals)
            if limited is not None:
                for index in range(q * q):
                    information.flat[index] += base.flat[index]
            if not iteration:
                lanes.store(out.even, information, first)
            set_information(criterion, design, information)
            _aim(criterion, design, aims, mix)
            value = log_psi(criterion, design)
            reached, merit = value, lanes.of(0.0)
            if limited is not None:
                reached += degree * prices.overuse(market, count, shares, arms)
                for option in range(options):
                    merit += market.prices[option] * market.excess[option]
            better = moving & (reached < best)
            best = where(better, reached, best)
            for index in range(q * q):
                kept.flat[index] = where(better, information.flat[index], kept.flat[index])
            if not smooth:
                value = _remix(design, mix)
            descended = value + merit <= last + 1e-14
            if smooth:
                rate *= where(descended, 1.1, 0.5)
            momentum = where(descended, 0.9 if smooth and iteration > 1 else 0.0, 0.0)
            last, gap = value + merit, lanes.of(0.0)

            _sensitivities(criterion, design, aims, read, codes, mix, (rows, totals), values)
            floor = 1e-3 * degree / subjects
            if limited is not None:
                steps = rate, momentum, velocity, totals
                gap = prices.charge(market, count, shares, arms, steps, values)
            for i in range(strata):
                top, mean = values[i, 0], lanes.of(0.0)
                for arm in range(options):
                    top = maximum(top, values[i, arm])
                    mean = mean + shares[i, arm] * values[i, arm]
                gap += count[i] * (top - mean)
                pace = rate / (top + floor) if limited is None else totals[i]
                for arm in range(options):
                    push = pace * (values[i, arm] - top)
                    velocity[i, arm] = momentum * velocity[i, arm] + maximum(push, -2.0)
                    logits[i, arm] += velocity[i, arm]
            proven = value - degree * lanes.log(1.0 + maximum(gap, 0.0) / degree)
            bound = where(moving, maximum(proven, bound), bound)
            if limited is not None:
                prices.keep(market, logits, moving)
            moving = moving & (best - bound > degree * GAP)
            if not lanes.some(moving):
                break

        lanes.store(out.information, kept, first)
        if limited is not None:
            lanes.store(limited.prices, market.kept[0], first)
            lanes.store(limited.leanings, market.kept[1], first)
        for lane in range(min(WIDTH, size - first)):
            out.log_bound[first + lane] = lanes.pick(bound, lane)
