"""The approximate priced plan: the whole trial's imbalance, reduced to one length.

Project the trial to its end under a fair coin, and expand that design's log Ψ about the ideal
one, the relaxed optimum for the assumed law at the estimate. The first-order part is lost for
good. The rest, ρ², is the squared length of an imbalance that later subjects can repair: for a
linear model, of the whitened Σ t_j z_j. For a logistic model it includes the drift of a fair coin
away from the ideal shares.

Each later subject adds a step to that imbalance. Taking the step's direction as uniform leaves ρ
as the only state, so one table V_k(ρ²), by backward induction over the k subjects left, serves
any number of covariates. If the trial ends at size j, the imbalance wastes n/j times as many
subjects as it would at n. With h_j the chance of that,

    V = h_j (n/j) ρ² + (1 − h_j) E min (V after the next subject + the price of its coin).
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from planners.lookahead.endings import endings, expected_size
from planners.lookahead.priced import back_up
from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.streams import Streams
from seqdesign_env.scenario.laws import stratified
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.population import population_of
from seqdesign_env.trial.state import TrialState

GRID = 160
STAGES = 400  # With more subjects than this before it can end, the plan is that for this many.
STEP_SAMPLES = 1024  # Shared between the arms
_NUDGE = 1e-5  # For a directional derivative, which works for any criterion


def approximate_values(state: TrialState, price: float, cap: float, stop_chance: float) -> Floats:
    """[B, arms] the expected final log Ψ plus the price of later coins."""
    protocol, degree = state.protocol, state.protocol.problem.degree
    population = population_of(protocol)
    later = state.subject + 1
    weights = state.weights(population.features[None], typical=True)
    ideal = _ideal(state, weights)
    rest = population.fair(state.estimate, weights, later)
    chances = endings(protocol, stop_chance)
    may_end = chances[later:-1].any()
    if may_end:  # Subjects who may never come cause no drift.
        coming = (expected_size(chances, later) - later) / (protocol.subjects - later)
        rest = coming * rest + (1 - coming) * (1 - later / protocol.subjects) * ideal
    projected = state.information + rest

    log_ideal = protocol.problem.log_psi(ideal)
    nearby = state.outlook(ideal + _NUDGE * projected)
    slope = np.expm1((log_ideal - nearby.log_psi) / degree) / _NUDGE
    linear = np.maximum(slope[:, None] + nearby.sensitivities / degree, 1e-12)
    unrepaired = state.outlook(projected).log_values()
    excess = np.maximum(unrepaired - (log_ideal[:, None] - degree * np.log(linear)), 0.0)

    grid, table, rows = value_table(protocol, price, cap, stop_chance)
    left = np.rint(population.repairs(state.features, later)).astype(np.int64)
    if may_end:
        left[:] = protocol.subjects - later
    index, fraction = _locate(grid, excess)
    index += GRID * rows.take(left, mode="clip")[:, None]
    lasting = unrepaired - excess
    if weights is not None:
        # The ideal is that of an estimate. Early on, most of an arm's lead under it will not last.
        mean = lasting.mean(axis=1, keepdims=True)
        lasting = mean + (lasting - mean) * later / expected_size(chances, later)
    values: Floats = lasting + _interpolate(table.ravel(), index, fraction)
    return values


def _ideal(state: TrialState, weights: Floats | None) -> Floats:
    """The ideal design's information. It is kept for as long as the estimates stay as they are."""
    estimate, ideal = state.memory.get(_ideal, (None, None))
    if weights is not None or not np.array_equal(estimate, state.estimate):
        ideal = population_of(state.protocol).ideal(state.estimate, weights)
        state.memory[_ideal] = state.estimate.copy() if weights is None else None, ideal
    return np.asarray(ideal)


class Steps(NamedTuple):
    """A sample of what one subject does to the imbalance."""

    squared: Floats  # [Q, 1], the step's squared length
    along: Floats  # [Q, arms], its part along the imbalance under each arm


@functools.lru_cache(maxsize=16)
def steps(protocol: TrialProtocol) -> Steps:
    """The lengths come from the criterion's curvature at β = 0, and the directions are uniform."""
    arms = len(protocol.arms)
    count = max(STEP_SAMPLES // len(protocol.arms), 128, 2 * len(protocol.terms))
    features = protocol.problem.features(protocol.typical_subjects(count))
    scale = 1e-2
    rows = protocol.problem.rows(features) * np.sqrt(protocol.family.neutral_weight)
    taken = rows[np.arange(count), np.arange(count) % arms]
    fair = rows.swapaxes(1, 2) @ rows / arms
    change = np.ascontiguousarray(scale * (taken[:, :, None] * taken[:, None, :] - fair))
    whole = protocol.subjects * fair.mean(axis=0, keepdims=True)
    up, down, centre = (protocol.problem.log_psi(whole + x) for x in (change, -change, 0.0))
    squared = np.maximum((up + down) / 2 - centre, 1e-18)[:, None] / scale**2

    width = np.linalg.matrix_rank(features / np.maximum(np.abs(features).max(axis=0), 1e-300))
    uniforms = stratified(Streams.of_replicates(0, 1, 2), count, arms + 1)[0]
    normals = ndtri(uniforms[:, 1:]) if arms > 2 else ndtri(uniforms[:, 1:2]) * [1, -1] / 2**0.5
    normals -= normals.mean(axis=1, keepdims=True)
    across = chdtri((width - 1) * (arms - 1), uniforms[:, :1]) if width > 1 else 0.0
    length2 = np.sum(normals**2, axis=1, keepdims=True) + across + 1e-300
    return Steps(squared, normals * np.sqrt(squared / length2 * arms / (arms - 1)))


@functools.lru_cache(maxsize=32)
def value_table(
    protocol: TrialProtocol, price: float, cap: float, stop_chance: float = 0.0
) -> tuple[Floats, Floats, Ints]:
    """A grid of ρ², a table of V on it, and the table's row for 0, 1, … subjects left."""
    squared, along = steps(protocol)
    reach = 4 * np.sqrt(protocol.subjects * squared.mean())
    radius = reach * np.linspace(0, 1, GRID) ** 2
    grid = radius**2
    after = np.maximum(grid[:, None, None] + 2 * radius[:, None, None] * along + squared, 0.0)
    places = _locate(grid, after.reshape(1, -1))
    children = np.arange(after.size).reshape(GRID, -1)
    chances = np.full((1, len(along)), 1 / len(along))
    n = protocol.subjects
    table, rows = [grid], [0]
    since_ending = 0
    for size, ending in zip(
        range(n - 1, 0, -1), endings(protocol, stop_chance)[-2:0:-1], strict=True
    ):
        since_ending = 0 if ending else since_ending + 1
        if since_ending <= STAGES:
            going_on = np.empty((1, GRID))
            back_up(_interpolate(table[-1], *places), children, chances, price, cap, going_on)
            table.append(ending * grid * n / size + (1 - ending) * going_on[0])
        rows.append(len(table) - 1)
    return grid, np.array(table), np.array(rows)


def _locate(grid: Floats, points: Floats) -> tuple[Ints, Floats]:
    """Each point's interval, and how far along it lies; past the end, the last interval goes on."""
    index = np.minimum(np.searchsorted(grid, points, side="right"), len(grid) - 1) - 1
    return index, (points - grid[index]) / (grid[index + 1] - grid[index])


def _interpolate(values: Floats, index: Ints, fraction: Floats) -> Floats:
    return (1 - fraction) * values.take(index) + fraction * values.take(index + 1)
