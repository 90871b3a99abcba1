"""The bound on Ψ for many subjects and few contrasts, by Newton's method on the dual problem.

Take any matrix U [q, m], and let d_it = w_it |U'x_it|² for subject i on arm t. The information I of
any design, which includes the ridge R, has

    trace(U'IU) ≤ T = trace(U'RU) + Σ_i max_t d_it.

So by the Cauchy–Schwarz inequality,

    A and L:  Ψ ≥ trace(A'U)² / T,        D_A:  Ψ ≥ det(A'U)² (m/T)^m.

That is a proof for every U. The best U gives the Ψ of the best split design of `relaxation`, and it
has only q × m unknowns. A primal–dual interior point method finds it in a few dozen steps.

With limits, each option t has a price λ_t as one more unknown, and may be taken s_t times. Then
T = trace(U'RU) + Σ_i max_t (d_it − λ_t) + Σ_t λ_t s_t, for any prices at which no arm's is
negative. Declining counts as an arm on which every subject's weight is 0.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, helper, kernel, routine
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, maximum, where
from seqdesign_env.model.design import prices, relaxation
from seqdesign_env.model.design.criteria import (
    CONTRASTS,
    FUNCTION,
    TRACE,
    Criterion,
    arm_rows,
    log_criterion,
    log_psi,
    new_design,
    set_information,
)
from seqdesign_env.model.design.information import add_row, dot, invert, solve
from seqdesign_env.model.design.prices import Market
from seqdesign_env.model.design.relaxation import (
    Kinds,
    Relaxed,
    load_kinds,
    new_kinds,
    relax,
    set_split_information,
)
from seqdesign_env.model.response import Response

GAP = 1e-8
_LIMITED_GAP = 2e-7  # Rounding keeps a design about this far from meeting its limits.
_MOST_STEPS = 80
_START, _SHRINK = 0.01, 0.1  # The barrier at first, as a share of the mean d; and its fastest fall
_FEW_KINDS, _FEW_CONTRASTS = 32, 4  # Newton's method pays for more kinds, and no more contrasts.


def log_bound(
    criterion: Criterion, response: Response, codes: Floats, kinds: Kinds, uses: Floats | None
) -> Floats:
    """[B] a proven lower bound on log Ψ, for any allocation of these kinds of subject.

    `uses` [B, options] are any limits, as in `prices.Limited`. A trial's method depends on that
    trial alone, so that its bound is the same in any batch. A user's criterion function is not
    known to be convex, so its bound is NaN.
    """
    if criterion.kind == FUNCTION:
        return np.full(len(kinds.beta), np.nan)

    def part(chosen: Bools | slice) -> Kinds:
        return Kinds._make(x[chosen] if x.size else x for x in kinds)

    def relaxed(chosen: Bools | slice, iterations: int = relaxation.MAX_ITERATIONS) -> Relaxed:
        some, q = part(chosen), codes.shape[1]
        nothing = np.zeros((len(some.beta), q, q))
        limited = None if uses is None else prices.within(uses[chosen], nothing)
        return relax(criterion, response, codes, some, iterations, limited=limited)

    suits = criterion.kind in (CONTRASTS, TRACE) and len(criterion.vectors) <= _FEW_CONTRASTS
    many = np.count_nonzero(kinds.counts, axis=1) > _FEW_KINDS
    if not (suits and many.any()):
        return relaxed(slice(None)).log_bound
    bounds, _, even = relaxed(slice(None), 1)
    reached = log_criterion(criterion, even)  # The least log Ψ of any split design so far

    def unsettled() -> Bools:
        return ~(reached - bounds <= criterion.degree * relaxation.GAP)

    if (trials := many & unsettled()).any():
        found = np.empty((trials.sum(), 2))
        problem = _with_declining(codes, part(trials), None if uses is None else uses[trials])
        _solve(criterion, response, *problem, *_start(criterion, even[trials]), found)
        bounds[trials], reached[trials] = np.fmax(bounds[trials], found[:, 0]), found[:, 1]
    # Rounding can stop Newton's method short, if I is nearly singular.
    if (trials := ~many | unsettled()).any():
        slow = relaxed(trials).log_bound
        bounds[trials] = np.where(many[trials], np.fmax(bounds[trials], slow), slow)
    return bounds


def _with_declining(
    codes: Floats, kinds: Kinds, uses: Floats | None
) -> tuple[Floats, int, Kinds, Floats | None]:
    """Each option's codes, the number of arms, the kinds with each option's weight, and `uses`."""
    if uses is None or uses.shape[1] <= len(codes):
        return codes, len(codes), kinds, uses
    weights = np.pad(kinds.weights, [(0, 0), (0, 0), (0, 1)])
    return np.vstack([codes, codes[0]]), len(codes), kinds._replace(weights=weights), uses


@np.errstate(all="ignore")
def _start(criterion: Criterion, information: Floats) -> tuple[Floats, Floats, Floats]:
    """A' and U' = A'I⁻¹, each [B, m, q], with A rescaled so that this information has Ψ = 1.

    The third result [B] is exactly what that rescaling took off log Ψ.
    """
    targets = np.repeat(criterion.vectors[None], len(information), axis=0)
    aims = solve(information + criterion.ridge, targets)
    if criterion.kind == TRACE:
        psi = np.sum(aims * targets, axis=(1, 2), keepdims=True)
        return targets / np.sqrt(psi), aims / np.sqrt(psi), np.log(psi.ravel())
    taken = np.zeros(len(information))
    for a in range(targets.shape[1]):  # Gram–Schmidt, which makes A'U the identity matrix
        for b in range(a + 1):
            product = np.sum(aims[:, a] * targets[:, b], axis=1, keepdims=True)
            for x in (targets, aims):
                x[:, a] = x[:, a] - product * x[:, b] if b < a else x[:, a] / np.sqrt(product)
        taken += np.log(product.ravel())
    return targets, aims, taken


class _Point(NamedTuple):
    """Where the search stands, or a step from there."""

    aims: LaneArray  # [m, q], U'
    shares: LaneArray  # [S, arms], a_it
    slacks: LaneArray  # [S, arms], z_it. In the end it is max_t d_it − d_it, and a z = 0.
    prices: LaneArray  # [options] λ; empty if there are no limits
    unused: LaneArray  # [options] what is left of an arm's supply. In the end λ × that is 0.


class _Subject(NamedTuple):
    """Scratch space for one subject, on each arm."""

    rows: LaneArray  # [arms, q], x
    along: LaneArray  # [arms, m], U'x
    values: LaneArray  # [arms], d less any price
    ratios: LaneArray  # [arms], h = a/z
    shares: LaneArray  # [arms], what a Newton step would make a, with U held fixed
    slopes: (
        LaneArray  # [2, unknowns]: a running mean of the gradients of d, and one's distance from it
    )


@helper
def _evaluate(subject: _Subject, point: _Point, weights: LaneArray, i: int) -> Lanes:
    """Set the subject's U'x and values from its rows, and return the largest value."""
    top, aims = lanes.of(-math.inf), point.aims
    for arm in range(len(subject.rows)):
        squares = lanes.of(0.0)
        for a in range(len(aims)):
            along = subject.along[arm, a] = dot(subject.rows, arm, aims[a])
            squares += along * along
        subject.values[arm] = weights[i, arm] * squares
        if len(point.prices):
            subject.values[arm] -= point.prices[arm]
        top = maximum(top, subject.values[arm])
    return top


@helper
def _respond(subject: _Subject, point: _Point, i: int, barrier: Lanes) -> Lanes:
    """Newton's step towards a z = `barrier` and Σ a = 1, at the subject's values of d.

    It sets the subject's new shares, and returns the level d + z that is common to its arms.
    """
    total = level = lanes.of(0.0)
    for arm in range(len(subject.rows)):
        inverse = 1.0 / point.slacks[i, arm]
        subject.ratios[arm] = point.shares[i, arm] * inverse
        subject.shares[arm] = point.shares[i, arm] + barrier * inverse
        total += subject.ratios[arm]
        level += barrier * inverse + subject.ratios[arm] * subject.values[arm]
    level /= total
    for arm in range(len(subject.rows)):
        subject.shares[arm] += subject.ratios[arm] * (subject.values[arm] - level)
    return level


@routine
def _add_derivatives(
    subject: _Subject, weights: LaneArray, count: Lanes, descent: _Point, hessian: LaneArray
) -> None:
    """Add a subject's part of half the Newton system: the spread of its arms' gradients of d."""
    m, q = descent.aims.shape
    mean, distance, total = subject.slopes[0], subject.slopes[1], lanes.of(0.0)
    for arm in range(len(subject.rows)):
        share = subject.ratios[arm] / (total + subject.ratios[arm])
        amount = count * subject.shares[arm]
        for a in range(m):
            scale = weights[arm] * subject.along[arm, a]
            for j in range(q):
                slope, k = scale * subject.rows[arm, j], a * q + j
                descent.aims[a, j] -= amount * slope
                distance[k] = slope - mean[k] if arm else 0.0
                mean[k] = mean[k] + share * distance[k] if arm else slope
        for option in range(len(descent.prices)):
            slope, k = lanes.of(-0.5 * (option == arm)), m * q + option
            descent.prices[option] -= amount * slope
            distance[k] = slope - mean[k] if arm else 0.0
            mean[k] = mean[k] + share * distance[k] if arm else slope
        if arm:
            add_row(hessian, subject.slopes, 1, 2.0 * count * share * total)
        total += subject.ratios[arm]


@routine
def _add_contrasts(
    criterion: Criterion,
    targets: LaneArray,
    aims: LaneArray,
    descent: LaneArray,
    information: LaneArray,
    scratch: LaneArray,
) -> Lanes:
    """Return log trace(A'U)² or log det(A'U)², and add its part of half the Newton system.

    For D_A, the part that goes to `information` also stops U from rotating, which changes nothing.
    `scratch` is [m, q].
    """
    m, q = aims.shape
    total = lanes.of(0.0)
    if criterion.kind == TRACE:
        for a in range(m):
            total += dot(targets, a, aims[a])
            for j in range(q):
                descent[a, j] += targets[a, j]
        return lanes.log(total * total)
    # Gauss–Jordan elimination turns a copy of A' into (A'U)⁻¹A'.
    for a in range(m):
        lanes.copy(scratch[a], targets[a])
    for a in range(m):
        pivot = dot(scratch, a, aims[a])
        total += lanes.log(pivot * pivot)
        for j in range(q):
            scratch[a, j] /= pivot
        for b in range(m):
            overlap = dot(scratch, b, aims[a])
            for j in range(q if b != a else 0):
                scratch[b, j] -= overlap * scratch[a, j]
    for a in range(m):
        add_row(information, scratch, a, lanes.of(1.0))
        for j in range(q):
            descent[a, j] += scratch[a, j]
    return total


@allocator
def _new_point(m: int, q: int, strata: int, arms: int, limits: int) -> _Point:
    shares, slacks = lanes.matrix(strata, arms), lanes.matrix(strata, arms)
    return _Point(lanes.matrix(m, q), shares, slacks, lanes.vector(limits), lanes.vector(limits))


@routine
def _first_prices(
    point: _Point, market: Market, supplied: int, people: Lanes, worth: Lanes
) -> None:
    """Start the prices near their usual size, where all the enrolled are worth `worth` together."""
    places = people - market.uses[supplied] if len(market.uses) > supplied else people
    for option in range(len(point.prices)):
        point.prices[option] = worth / places * (0.1 if option < supplied else -1.0)
        point.unused[option] = market.uses[option] - 0.9 * people * market.start[option]


@kernel
def _solve(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    supplied: int,
    kinds: Kinds,
    uses: Floats | None,
    all_targets: Floats,
    all_aims: Floats,
    rescalings: Floats,
    found: Floats,
) -> None:
    """Write to `found` [B, 2] each trial's bound, and the least log Ψ of the designs on the way.

    The first `supplied` rows of `codes` are the real arms.
    """
    size, strata, q = kinds.features.shape
    arms, m, degree = len(codes), len(criterion.vectors), criterion.degree
    design, totals = new_design(criterion), lanes.vector(strata)
    loaded = new_kinds(kinds, arms)
    features, counts, _, weights = loaded
    limits = 0 if uses is None else uses.shape[1]
    unknowns, bounded, market = m * q + limits, min(limits, supplied), prices.new_market(limits)
    point, step = _new_point(m, q, strata, arms, limits), _new_point(m, q, strata, arms, limits)
    downhill = _new_point(m, q, 0, arms, limits)
    subject = _Subject(
        lanes.matrix(arms, q),
        lanes.matrix(arms, m),
        lanes.vector(arms),
        lanes.vector(arms),
        lanes.vector(arms),
        lanes.matrix(2, unknowns),
    )
    targets, descent, scratch = lanes.matrix(m, q), downhill.aims, lanes.matrix(m, q)
    information, hessian = lanes.matrix(q, q), lanes.matrix(unknowns, unknowns)
    rescaling, results = lanes.vector(1), lanes.vector(2)
    for first in range(0, size, WIDTH):
        subjects = load_kinds(response, codes, kinds, first, loaded)
        for i in range(strata if arms > supplied else 0):
            weights[i, supplied] = 0.0
        lanes.load(targets, all_targets, first, 1)
        lanes.load(point.aims, all_aims, first, 1)
        barrier = _START * degree / (subjects * arms)
        if uses is not None:
            prices.open_market(market, uses, first, supplied, subjects)
            _first_prices(point, market, supplied, subjects, lanes.of(degree))
        for i in range(strata):
            arm_rows(subject.rows, features, i, codes)
            top = _evaluate(subject, point, weights, i)
            for arm in range(arms):
                point.shares[i, arm] = market.start[arm] if limits else 1.0 / arms
                point.slacks[i, arm] = top - subject.values[arm] + barrier * arms / _START
        lanes.load(rescaling, rescalings, first, 1)
        bound, best = lanes.of(-math.inf), lanes.of(math.inf)
        moving = best > 0.0
        for _ in range(_MOST_STEPS):
            # The Newton system for U, once the shares and slacks have been eliminated from it
            lanes.clear(hessian)
            total = lanes.of(0.0)
            for a in range(m):
                for j in range(q):
                    descent[a, j] = -dot(point.aims, a, criterion.ridge[j])
                total -= dot(point.aims, a, descent[a])
            if uses is not None:
                for option in range(limits):
                    total += point.prices[option] * market.uses[option]
                    downhill.prices[option] = -0.5 * market.uses[option]
                for arm in range(bounded):
                    downhill.prices[arm] += 0.5 * barrier / point.prices[arm]
                    hessian[m * q + arm, m * q + arm] = 0.5 * point.unused[arm] / point.prices[arm]
            for i in range(strata):
                arm_rows(subject.rows, features, i, codes)
                total += counts[i] * _evaluate(subject, point, weights, i)
                _respond(subject, point, i, barrier)
                _add_derivatives(subject, weights[i], counts[i], downhill, hessian)
                for arm in range(arms):
                    step.shares[i, arm] = counts[i] * point.shares[i, arm] * weights[i, arm]
            set_split_information(information, features, step.shares, codes[:supplied], totals)

            set_information(criterion, design, information)
            value = log_psi(criterion, design)
            if uses is not None:
                value += degree * prices.overuse(market, counts, point.shares, supplied)
            proven = _add_contrasts(criterion, targets, point.aims, descent, information, scratch)
            proven += rescaling[0] - degree * lanes.log(total / degree)
            bound = where(moving & (proven > bound), proven, bound)
            best = where(moving & (value < best), value, best)
            moving = moving & (best - bound > degree * (_LIMITED_GAP if limits else GAP))
            if not lanes.some(moving):
                break

            for a in range(m):
                for j in range(q):
                    for k in range(j + 1):
                        hessian[a * q + j, a * q + k] += information[j, k] + criterion.ridge[j, k]
            invert(hessian, subject.slopes[0], subject.slopes[1], 0)
            for k in range(unknowns):
                subject.slopes[0, k] = descent.flat[k] if k < m * q else downhill.prices[k - m * q]
            for k in range(m * q):
                step.aims.flat[k] = dot(hessian, k, subject.slopes[0])
            for option in range(limits):
                step.prices[option] = dot(hessian, m * q + option, subject.slopes[0])

            # The steps of the shares and slacks, and how far they can go before one reaches 0
            fall = lanes.of(0.0)
            for arm in range(bounded):
                price, unused = point.prices[arm], point.unused[arm]
                step.unused[arm] = (barrier - unused * step.prices[arm]) / price - unused
                fall = maximum(fall, maximum(-step.prices[arm] / price, -step.unused[arm] / unused))
            for i in range(strata):
                arm_rows(subject.rows, features, i, codes)
                _evaluate(subject, point, weights, i)
                for option in range(limits):
                    subject.values[option] -= step.prices[option]
                for arm in range(arms):
                    for a in range(m):
                        change = subject.along[arm, a] * dot(subject.rows, arm, step.aims[a])
                        subject.values[arm] += 2.0 * weights[i, arm] * change
                level, present = _respond(subject, point, i, barrier), counts[i] > 0.0
                for arm in range(arms):
                    share, slack = point.shares[i, arm], point.slacks[i, arm]
                    step.shares[i, arm] = where(present, subject.shares[arm] - share, 0.0)
                    step.slacks[i, arm] = where(present, level - subject.values[arm] - slack, 0.0)
                    fall = maximum(fall, -step.shares[i, arm] / share)
                    fall = maximum(fall, -step.slacks[i, arm] / slack)
            length = where(moving, 1.0 / maximum(fall / 0.99, 1.0), 0.0)
            for k in range(m * q):
                point.aims.flat[k] += length * step.aims.flat[k]
            for option in range(limits):
                point.prices[option] += length * step.prices[option]
            products = lanes.of(0.0)
            for arm in range(bounded):
                point.unused[arm] += length * step.unused[arm]
                products += point.prices[arm] * point.unused[arm]
            for i in range(strata):
                whole = lanes.of(0.0)
                for arm in range(arms):
                    point.shares[i, arm] += length * step.shares[i, arm]
                    point.slacks[i, arm] += length * step.slacks[i, arm]
                    products += counts[i] * point.shares[i, arm] * point.slacks[i, arm]
                    whole += point.shares[i, arm]
                for arm in range(arms):
                    point.shares[i, arm] /= whole
            barrier = maximum(1.0 - length, _SHRINK) * products / (subjects * arms)
        results[0], results[1] = bound, best
        lanes.store(found, results, first)
