"""The priced plan for a trial whose whole state is one number: the length ρ of its imbalance.

The imbalance is a vector, and each subject adds a step to it that depends on the arm. If the
step's direction is taken as uniform, only the vector's length matters. So one table V_k(ρ²), found
by backward induction, serves any number of covariates. If the trial ends at k subjects, the
imbalance wastes n/k times as many subjects as it would at n. With h_k the chance of that end,

    V_k = h_k (n/k) ρ² + (1 − h_k) E min_coin (E V_{k+1} + price × (largest chance − 1/arms)).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from planners.pricing.priced import back_up
from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled.jit import helper
from seqdesign_env.scenario.laws import stratified

GRID = 160
"""The number of values of ρ² at which V, the expected cost from here to the end, is kept."""


class Steps(NamedTuple):
    """A sample of Q steps, each being what one subject does to the imbalance."""

    squared: Floats  # [Q, 1] the step's squared length
    along: Floats  # [Q, arms] its part along the imbalance, under each arm


def uniform_steps(squared: Floats, arms: int, width: float) -> Steps:
    """Steps of these `squared` lengths [Q, 1], for subjects whose features have `width` dimensions.

    A uniform direction is a normal vector, scaled. Its part along the imbalance is one normal
    number for each arm, and the squared length of the rest is chi-squared.
    """
    uniforms = stratified(Streams.of_replicates(0, 1, 2), len(squared), arms + 1)[0]
    normals = ndtri(uniforms[:, 1:]) if arms > 2 else ndtri(uniforms[:, 1:2]) * [1, -1] / 2**0.5
    normals -= normals.mean(axis=1, keepdims=True)
    across = chdtri((width - 1) * (arms - 1), uniforms[:, :1]) if width > 1 else 0.0
    length2 = np.sum(normals**2, axis=1, keepdims=True) + across + 1e-300
    return Steps(squared, normals * np.sqrt(squared / length2 * arms / (arms - 1)))


class LengthTable(NamedTuple):
    """V, the expected cost from here to the end, by the number of subjects left and by ρ²."""

    grid: Floats  # [GRID] values of ρ²
    values: Floats  # [rows, GRID]
    rows: Ints  # [n] the row of `values` for 0, 1, … subjects left

    def at(self, left: Ints, squared: Floats) -> Floats:
        """[B, arms] V for the lengths `squared` [B, arms], with `left` [B] subjects to come."""
        index, fraction = _locate(self.grid, squared)
        index += GRID * self.rows.take(left, mode="clip")[:, None]
        values: Floats = _interpolate(self.values.ravel(), index, fraction)
        return values


def tabulate(steps: Steps, endings: Floats, solved: Bools, price: float, cap: float) -> LengthTable:
    """Solve for V, from the last subject back to the first.

    `endings` is h_0 to h_n. A long trial need not take every step back: a size k at which
    `solved[k]` is false shares the row of size k + 1.
    """
    squared, along = steps
    n = len(endings) - 1
    radius = 4 * np.sqrt(n * squared.mean()) * np.linspace(0, 1, GRID) ** 2
    grid = radius**2
    after = np.maximum(grid[:, None, None] + 2 * radius[:, None, None] * along + squared, 0.0)
    places = _locate(grid, after.reshape(1, -1))
    children = np.arange(after.size).reshape(after.shape)
    chances = np.full((1, len(along)), 1 / len(along))
    table = [grid]
    for size in np.flatnonzero(solved[1:n])[::-1] + 1:
        going_on = back_up(_interpolate(table[-1], *places), children, chances, price, cap)[0]
        table.append(endings[size] * grid * n / size + (1 - endings[size]) * going_on)
    return LengthTable(grid, np.array(table), np.cumsum([0, *solved[n - 1 : 0 : -1]]))


def subjects_until(marked: Bools) -> Ints:
    """For each size from 0 to n, how far off the next `marked` size is. Size n must be marked."""
    sizes, marks = np.arange(len(marked)), np.flatnonzero(marked)
    distances: Ints = marks[np.searchsorted(marks, sizes)] - sizes
    return distances


@helper
def value_at(table: LengthTable, left: int, squared: float) -> float:
    """`LengthTable.at` for one length, as kernels call it."""
    index, fraction = _locate(table.grid, squared)
    value: float = _interpolate(table.values[table.rows[left]], index, fraction)
    return value


@helper
def _locate(grid: Floats, points: Any) -> tuple[Any, Any]:
    """The interval of the grid for a point or an array of them, and how far along it each lies.

    The last interval has no end.
    """
    index = np.minimum(np.searchsorted(grid, points, "right"), len(grid) - 1) - 1
    return index, (points - grid[index]) / (grid[index + 1] - grid[index])


@helper
def _interpolate(values: Floats, index: Any, fraction: Any) -> Any:
    return (1 - fraction) * values[index] + fraction * values[index + 1]
