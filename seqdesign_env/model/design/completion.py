"""Rollout's inner loop: allocates a list of future subjects by the myopic rule, with β frozen."""

import math

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, where
from seqdesign_env.model.design import criteria
from seqdesign_env.model.design.criteria import TIE, Criterion
from seqdesign_env.model.design.information import add_row
from seqdesign_env.model.response import Response, weight

# A rank-one update of the inverse loses digits when the new row's leverage, w x'I⁻¹x, is above
# this. The information is then inverted afresh.
_STABLE = 1e3


@helper
def _take(taken: LaneArray, rows: LaneArray, chosen: Lanes) -> None:
    """Copy into `taken[0]` the one of `rows` [arms, q] whose arm each lane has `chosen`."""
    for j in range(rows.shape[1]):
        value = rows[0, j]
        for arm in range(1, len(rows)):
            value = where(chosen >= arm, rows[arm, j], value)
        taken[0, j] = value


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
    left = lanes.vector(arms)
    design = criteria.new_design(criterion)
    information = lanes.matrix(q, q)
    beta = lanes.vector(q)
    first_arm = lanes.vector(1)
    subjects = lanes.matrix(length, q)
    rows = lanes.matrix(arms, q)
    taken = lanes.matrix(1, q)
    for trial in range(trials):
        lanes.copy(beta, betas[trial])
        for first in range(0, count * options, WIDTH):
            lanes.copy(information, informations[trial])
            lanes.load(subjects, features[trial], first, options)
            for lane in range(WIDTH):
                lanes.place(first_arm, 0, lane, (first + lane) % options)
            if supplies is not None:
                lanes.copy(left, supplies[trial])
            for i in range(length):
                criteria.arm_rows(rows, subjects, i, codes)
                least, w, best = lanes.of(math.inf), lanes.of(0.0), lanes.of(0.0)
                for arm in range(arms):
                    w_arm = weight(response, rows, arm, beta, i)
                    if i:
                        ratio = criteria.try_row(criterion, design, rows, arm, w_arm)[0]
                        if supplies is not None:
                            ratio = where(left[arm] > 0.0, ratio, math.inf)
                    else:  # The arriving subject must take this lane's first arm.
                        ratio = abs(first_arm[0] - arm)
                    better = ratio < least * (1.0 - TIE)
                    least = where(better, ratio, least)
                    w = where(better, w_arm, w)
                    best = where(better, arm, best)
                if supplies is not None:
                    spare = (first_arm[0] < arms) if i else (first_arm[0] >= arms)
                    at_an_end = options > arms and (i == 0 or i == length - 1)
                    enrolled = where(spare, 0.0, 1.0) if at_an_end else lanes.of(1.0)
                    w *= enrolled
                    for arm in range(arms):
                        left[arm] -= where(abs(best - arm) < 0.5, enrolled, 0.0)
                _take(taken, rows, best)
                add_row(information, taken, 0, w)
                leverage = criteria.project(design, taken, 0, w)
                if 0 < i < length - 1 and not lanes.some(leverage > _STABLE):
                    criteria.downdate(design.covariance, design, w / (1.0 + leverage))
                    criteria.update_criterion(criterion, design)
                else:
                    criteria.set_information(criterion, design, information)
            final = criteria.log_psi(criterion, design)
            for lane in range(min(WIDTH, count * options - first)):
                out[trial].flat[first + lane] = lanes.pick(final, lane)
