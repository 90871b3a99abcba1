"""Moves draws from a normal approximation to the exact posterior, by elliptical slice sampling.

The method is that of Murray, Adams and MacKay (2010). The posterior is written as its approximation
times a weight. A step makes a fresh draw from the approximation, which spans an ellipse with the
present draw, and moves to a random point of that ellipse whose weight is above a random level.
"""

import math
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import Keys, uniform_at
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.compiled.lanes import WIDTH, LaneArray
from seqdesign_env.model.response import Response, log_likelihood

_TRIES = 40  # By then the arc has all but shrunk to the present draw, which is kept.


class Approximation(NamedTuple):
    """θ = `mean` + `root` × u in each of B trials, where θ's prior and u are standard normal.

    The number of subjects, n, is padded to a multiple of `WIDTH` with counts of 0.
    """

    mean: Floats  # [B, K]
    root: Floats  # [B, K, K]
    eta: Floats  # [B, n], each subject's η at the mean, less the neutral one
    rows: Floats  # [B, n, K], what each entry of u adds to it
    counts: Floats  # [B, n, 2 + parts]


@kernel
def correct(response: Response, law: Approximation, steps: Ints, keys: Keys, draws: Floats) -> None:
    """Move the `draws` [B, copies, K] of u by each trial's `steps`. Lanes are subjects."""
    size, copies, k = draws.shape
    blocks = law.eta.shape[1] // WIDTH
    eta, rows = lanes.vector(blocks), lanes.matrix(blocks, k)
    counts, shifts = lanes.matrix(blocks, law.counts.shape[2]), lanes.matrix(2, blocks)
    axes, thetas = np.empty((2, k + 1)), np.empty((2, k))  # The present draw, and the fresh one
    for trial in range(size):
        if not steps[trial]:
            continue
        lanes.load(eta, law.eta, trial * WIDTH, 1)
        lanes.load(rows, law.rows, trial * WIDTH, 1)
        lanes.load(counts, law.counts, trial * WIDTH, 1)
        mean, root = law.mean[trial], law.root[trial]
        for copy in range(copies):
            stream, used, weight = trial * copies + copy, 0, 0.0
            for j in range(k):
                axes[0, j] = draws[trial, copy, j]
            for step in range(steps[trial]):
                for j in range(0, k, 2):  # Box and Muller's pairs of normals
                    radius = math.sqrt(-2.0 * math.log(uniform_at(keys, stream, used)))
                    angle = math.tau * uniform_at(keys, stream, used + 1)
                    axes[1, j], axes[1, j + 1] = radius * math.cos(angle), radius * math.sin(angle)
                    used += 2
                _project(root, rows, axes, thetas, shifts)
                if not step:
                    weight = _log_weight(
                        response, eta, counts, shifts, mean, thetas, axes, 1.0, 0.0
                    )
                level = weight + math.log(uniform_at(keys, stream, used))
                angle = math.tau * uniform_at(keys, stream, used + 1)
                low, high, used = angle - math.tau, angle, used + 2
                for _ in range(_TRIES):
                    cos, sin = math.cos(angle), math.sin(angle)
                    new = _log_weight(response, eta, counts, shifts, mean, thetas, axes, cos, sin)
                    if new > level:
                        weight = new
                        for j in range(k):
                            axes[0, j] = cos * axes[0, j] + sin * axes[1, j]
                        break
                    low, high = (angle, high) if angle < 0.0 else (low, angle)
                    angle = low + (high - low) * uniform_at(keys, stream, used)
                    used += 1
            for j in range(k):
                draws[trial, copy, j] = axes[0, j]


@helper
def _project(
    root: Floats, rows: LaneArray, axes: Floats, thetas: Floats, shifts: LaneArray
) -> None:
    """Write what each of the ellipse's two `axes` adds to θ, and to each subject's η."""
    k = len(root)
    for axis in range(2):
        for i in range(k):
            total = 0.0
            for j in range(k):
                total += root[i, j] * axes[axis, j]
            thetas[axis, i] = total
        for block in range(len(rows)):
            shift = lanes.of(0.0)
            for j in range(k):
                shift += rows[block, j] * axes[axis, j]
            shifts[axis, block] = shift


@helper
def _log_weight(
    response: Response,
    eta: LaneArray,
    counts: LaneArray,
    shifts: LaneArray,
    mean: Floats,
    thetas: Floats,
    axes: Floats,
    cos: float,
    sin: float,
) -> float:
    """The log of the posterior's density over its approximation's, at a point of the ellipse."""
    sums, total = lanes.of(0.0), 0.0
    for block in range(len(eta)):
        moved = eta[block] + cos * shifts[0, block] + sin * shifts[1, block]
        sums += log_likelihood(response, moved, counts, block)
    for lane in range(WIDTH):
        total += lanes.pick(sums, lane)
    for j in range(len(mean)):
        theta = mean[j] + cos * thetas[0, j] + sin * thetas[1, j]
        total += ((cos * axes[0, j] + sin * axes[1, j]) ** 2 - theta**2) / 2
    return total
