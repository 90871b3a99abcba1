"""Coordinate exchange: the best arms for a group of subjects whose covariates are all known."""

import math

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, where
from seqdesign_env.model.design.criteria import (
    TIE,
    Criterion,
    arm_rows,
    log_psi,
    new_design,
    set_information,
    try_row,
)
from seqdesign_env.model.design.information import add_row
from seqdesign_env.model.response import Response, weight

MAX_PASSES = 100


def coordinate_exchange(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    features: Floats,
    beta: Floats,
    base: Floats,
    starts: Floats,
) -> tuple[Ints, Floats]:
    """Move one subject at a time to its best arm until no move lowers Ψ. Keep the best restart.

    This is the exchange algorithm that makes the initial design in Tackney, Woods and Shpitser,
    Algorithm 1.

    The subjects' `features` [B, subjects, q] are added to the information `base` [B, q, q], with
    their weights at `beta` [B, q]. `starts` [B, restarts, subjects] holds the arms from which each
    restart begins. Returns the best arms [B, subjects] and their log Ψ [B].
    """
    arms = np.zeros(features.shape[:2], np.int64)
    values = np.empty(len(features))
    _exchange(criterion, response, codes, features, beta, base, starts, arms, values)
    return arms, values


@helper
def _count(information: LaneArray, rows: LaneArray, w: LaneArray, arm: Lanes, times: float) -> None:
    """Add a subject (`times` = 1) or remove one (−1), on the arm that each lane has chosen."""
    for t in range(len(rows)):
        add_row(information, rows, t, where(abs(arm - t) < 0.5, times * w[t], 0.0))


@kernel
def _exchange(
    criterion: Criterion,
    response: Response,
    codes: Floats,
    features: Floats,
    betas: Floats,
    base: Floats,
    starts: Floats,
    best_arms: Ints,
    best_values: Floats,
) -> None:
    """The compiled loop of `coordinate_exchange`. Each lane runs one restart."""
    trials, subjects, q = features.shape
    arms = len(codes)
    design = new_design(criterion)
    information = lanes.matrix(q, q)
    beta = lanes.vector(q)
    group = lanes.matrix(subjects, q)
    rows = lanes.matrix(arms, q)
    chosen = lanes.vector(subjects)
    weights = lanes.matrix(subjects, arms)
    for trial in range(trials):
        lanes.copy(group, features[trial])
        lanes.copy(beta, betas[trial])
        for i in range(subjects):
            arm_rows(rows, group, i, codes)
            for arm in range(arms):
                weights[i, arm] = weight(response, rows, arm, beta, i)
        best_values[trial] = math.inf
        for first in range(0, starts.shape[1], WIDTH):
            lanes.load(chosen, starts[trial], first, 1)
            lanes.copy(information, base[trial])
            for i in range(subjects):
                arm_rows(rows, group, i, codes)
                _count(information, rows, weights[i], chosen[i], 1.0)

            settled = visits = 0  # `settled` counts the subjects visited since the last move.
            while settled < subjects and visits < MAX_PASSES * subjects:
                i = visits % subjects
                arm_rows(rows, group, i, codes)
                _count(information, rows, weights[i], chosen[i], -1.0)
                set_information(criterion, design, information)
                before = best = chosen[i]
                least = lanes.of(math.inf)
                for arm in range(arms):
                    ratio = try_row(criterion, design, rows, arm, weights[i, arm])[0]
                    ratio *= where(abs(before - arm) < 0.5, 1.0 - TIE, 1.0)  # Stay on a tie.
                    best = where(ratio < least, arm, best)
                    least = lanes.minimum(ratio, least)
                chosen[i] = best
                _count(information, rows, weights[i], best, 1.0)
                settled = 1 if lanes.some(abs(best - before) > 0.5) else settled + 1
                visits += 1

            set_information(criterion, design, information)
            values = log_psi(criterion, design)
            for lane in range(WIDTH):
                if lanes.pick(values, lane) < best_values[trial] - TIE:
                    best_values[trial] = lanes.pick(values, lane)
                    for i in range(subjects):
                        best_arms[trial, i] = int(lanes.pick(chosen[i], lane))
