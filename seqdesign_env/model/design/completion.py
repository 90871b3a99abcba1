"""Rollout's inner loop: allocates a list of future subjects by the myopic rule, with β frozen."""

import math
from typing import NamedTuple

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import allocator, helper, kernel
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, where
from seqdesign_env.model.design import criteria
from seqdesign_env.model.design.criteria import TIE, Criterion
from seqdesign_env.model.design.information import add_row
from seqdesign_env.model.response import Response, weight

# A rank-one update of the inverse loses digits when the new row's leverage, w x'I⁻¹x, is above
# this. The information is then inverted afresh.
_STABLE = 1e3


class _Step(NamedTuple):
    """The choice for one simulated subject in each lane."""

    rows: LaneArray  # [arms + 1, q] its row on each arm, and then the row that it takes
    weights: LaneArray  # [arms]
    values: LaneArray  # [arms] Ψ with the subject on each arm, in any unit


@helper
def _first_options(first: int, options: int) -> Lanes:
    """The option that each lane gives the arriving person, for the lanes from `first` on."""
    chosen = lanes.of(0.0)
    for lane in range(WIDTH):
        chosen = lanes.put(chosen, lane, (first + lane) % options)
    return chosen


@helper
def _allocate(
    step: _Step, information: LaneArray, left: LaneArray | None, option: Lanes, i: int, spare: bool
) -> Lanes:
    """Add subject i to the information on its best arm, and return its weight there.

    Subject 0 takes the lane's first `option` instead. `left` [arms] is the supply, if any. A
    `spare` person, the first or the last, is enrolled only if the other of those two is not.
    """
    rows, arms = step.rows, len(step.weights)
    least, w, best = lanes.of(math.inf), lanes.of(0.0), lanes.of(0.0)
    for arm in range(arms):
        value = step.values[arm] if i else abs(option - arm)
        if left is not None:
            value = where(left[arm] > 0.0, value, math.inf) if i else value
        better = value < least * (1.0 - TIE)
        least = where(better, value, least)
        w = where(better, step.weights[arm], w)
        best = where(better, arm, best)
    if left is not None:
        passed = (option < arms) if i else (option >= arms)
        enrolled = where(passed, 0.0, 1.0) if spare else lanes.of(1.0)
        w *= enrolled
        for arm in range(arms):
            left[arm] -= where(abs(best - arm) < 0.5, enrolled, 0.0)
    for j in range(rows.shape[1]):
        value = rows[0, j]
        for arm in range(1, arms):
            value = where(best >= arm, rows[arm, j], value)
        rows[arms, j] = value
    add_row(information, rows, arms, w)
    return w


@kernel
def complete(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    informations: Floats,
    betas: Floats,
    features: Floats,
    supplies: Floats | None,
    out: Floats,
) -> None:
    """Find the final log Ψ of each simulated future, for each arm of the arriving subject.

    Every later subject gets the arm that minimises Ψ, and a tie goes to the first of the tied arms
    (Tackney, Woods and Shpitser, equations 20 and 21). The result is the log of their equations 22
    and 23. Each lane holds one trajectory with one arm for the arriving subject.

    `informations` [B, q, q] and `betas` [B, q] describe the trials so far. `features` [B, M, T, q]
    holds M trajectories of T subjects, the arriving subject first. The result is written to `out`
    [B, M, arms].

    `supplies` [B, arms] is how many more subjects each arm may get. If `out` has a further column,
    that is for declining the first person, so each trajectory then holds one person to spare.
    """
    (trials, count, length, q) = features.shape
    arms, options = len(codes), out.shape[2]
    design = criteria.new_design(criterion)
    step = _Step(lanes.matrix(arms + 1, q), lanes.vector(arms), lanes.vector(arms))
    information, subjects = lanes.matrix(q, q), lanes.matrix(length, q)
    left, beta, rows = lanes.vector(arms), lanes.vector(q), step.rows
    for trial in range(trials):
        lanes.copy(beta, betas[trial])
        for first in range(0, count * options, WIDTH):
            lanes.copy(information, informations[trial])
            lanes.load(subjects, features[trial], first, options)
            option = _first_options(first, options)
            if supplies is not None:
                lanes.copy(left, supplies[trial])
            for i in range(length):
                criteria.arm_rows(rows, subjects, i, codes)
                for arm in range(arms):
                    w = step.weights[arm] = weight(response, rows, arm, beta, i)
                    if i:
                        step.values[arm] = criteria.try_row(criterion, design, rows, arm, w)[0]
                if supplies is None:
                    w = _allocate(step, information, None, option, i, False)
                else:
                    spare = options > arms and (i == 0 or i == length - 1)
                    w = _allocate(step, information, left, option, i, spare)
                leverage = criteria.project(design, rows, arms, w)
                if 0 < i < length - 1 and not lanes.some(leverage > _STABLE):
                    criteria.downdate(design.covariance, design, w / (1.0 + leverage))
                    criteria.update_criterion(criterion, design)
                else:
                    criteria.set_information(criterion, design, information)
            final = criteria.log_psi(criterion, design)
            for lane in range(min(WIDTH, count * options - first)):
                out[trial].flat[first + lane] = lanes.pick(final, lane)


@kernel
def complete_together(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    informations: Floats,
    betas: Floats,
    features: Floats,
    supplies: Floats,
    out: Floats,
) -> None:
    """Do as `complete` does, for a criterion function that takes a stack of matrices.

    All the futures go in step, so that the function is called once for each subject. `features` is
    [T, B, M, q] here, and an unlimited arm has an infinite supply.
    """
    length, (arms, q), options = len(features), codes.shape, out.shape[2]
    each, groups = out.shape[1] * options, -(-out.size // WIDTH)
    design, subject = criteria.new_design(criterion), lanes.matrix(1, q)
    information = _matrices(groups, q, q)
    beta, left = lanes.matrix(groups, q), lanes.matrix(groups, arms)
    rows, tried = _matrices(groups, arms + 1, q), _matrices(groups * arms, q, q)
    weights, values = lanes.matrix(groups, arms), lanes.vector(groups * arms)
    for g in range(groups):
        lanes.load(information[g], informations, g * WIDTH, each)
        lanes.load(beta[g], betas, g * WIDTH, each)
        lanes.load(left[g], supplies, g * WIDTH, each)
    for i in range(length):
        for g in range(groups):
            own = rows[g]
            lanes.load(subject, features[i], g * WIDTH, options)
            criteria.arm_rows(own, subject, 0, codes)
            criteria.set_covariance(criterion, design, information[g], 0)
            for arm in range(arms):
                w = weights[g, arm] = weight(response, own, arm, beta[g], i)
                factor = w / (1.0 + criteria.project(design, own, arm, w))
                criteria.downdate(tried[g * arms + arm], design, factor)
        criteria.call_function(criterion.callback, tried, values, groups * arms)
        spare = options > arms and (i == 0 or i == length - 1)
        for g in range(groups):
            step = _Step(rows[g], weights[g], values[g * arms : (g + 1) * arms])
            option = _first_options(g * WIDTH, options)
            _allocate(step, information[g], left[g], option, i, spare)
    for g in range(groups):
        criteria.set_covariance(criterion, design, information[g], 0)
        lanes.copy(tried[g], design.covariance)
    criteria.call_function(criterion.callback, tried, values, groups)
    for k in range(out.size):
        out.flat[k] = math.log(lanes.pick(values[k // WIDTH], k % WIDTH))


@allocator
def _matrices(count: int, rows: int, columns: int) -> LaneArray:
    return lanes.matrix(count * rows, columns).reshape(count, rows, columns)
