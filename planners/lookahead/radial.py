"""The approximate priced plan: the whole trial's imbalance, reduced to one length.

Project the trial to its end under a fair coin, and expand that design's log Ψ about the ideal
one, the relaxed optimum for the assumed law at the estimate. The first-order part is lost for
good. The rest, ρ², is the squared length of an imbalance that later subjects can repair: for a
linear model, of the whitened Σ t_j z_j. For a logistic model it includes the drift of a fair coin
away from the ideal shares.

`length_table` gives the value of each ρ², for any number of subjects left.
"""

import functools

import numpy as np

from planners.lookahead.endings import endings, expected_size
from planners.lookahead.length_table import (
    LengthTable,
    Steps,
    subjects_until,
    tabulate,
    uniform_steps,
)
from seqdesign_env.common.arrays import Floats
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.population import population_of
from seqdesign_env.trial.state import TrialState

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

    left = np.rint(population.repairs(state.features, later)).astype(np.int64)
    if may_end:
        left[:] = protocol.subjects - later
    lasting = unrepaired - excess
    if weights is not None:
        # The ideal is that of an estimate. Early on, most of an arm's lead under it will not last.
        mean = lasting.mean(axis=1, keepdims=True)
        lasting = mean + (lasting - mean) * later / expected_size(chances, later)
    values: Floats = lasting + value_table(protocol, price, cap, stop_chance).at(left, excess)
    return values


def _ideal(state: TrialState, weights: Floats | None) -> Floats:
    """The ideal design's information. It is kept for as long as the estimates stay as they are."""
    estimate, ideal = state.memory.get(_ideal, (None, None))
    if weights is not None or not np.array_equal(estimate, state.estimate):
        ideal = population_of(state.protocol).ideal(state.estimate, weights)
        state.memory[_ideal] = state.estimate.copy() if weights is None else None, ideal
    return np.asarray(ideal)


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
    return uniform_steps(squared, arms, int(width))


@functools.lru_cache(maxsize=32)
def value_table(
    protocol: TrialProtocol, price: float, cap: float, stop_chance: float = 0.0
) -> LengthTable:
    """The optimal coin's table, built once for a protocol and a price."""
    chances = endings(protocol, stop_chance)
    return tabulate(steps(protocol), chances, subjects_until(chances > 0) <= STAGES, price, cap)
