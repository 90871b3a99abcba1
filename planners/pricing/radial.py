"""The optimal coin's approximate plan, which reduces the whole trial's imbalance to one length.

The ideal design is the best split of the assumed law between the arms, at the current estimate.
Project the trial to its end under a fair coin, and expand that design's log Ψ about the ideal one.
The first-order part is lasting: it is lost for good. The excess, ρ², is the squared length of an
imbalance that later subjects can repair. For a linear model that imbalance is the whitened
Σ t_j z_j. For a logistic model it includes a fair coin's drift away from the ideal shares.

An arm's value is its lasting part, plus what `length_table` says that its ρ² will cost.

That expansion fails at a corner of Ψ, such as a maximum has where two variances are equal. So G is
replaced by the sum of its variances, and a user's function with corners has no lasting part.
"""

import copy
import functools
from dataclasses import replace

import numpy as np

from planners.pricing.endings import endings, expected_size
from planners.pricing.length_table import (
    LengthTable,
    Steps,
    subjects_until,
    tabulate,
    uniform_steps,
)
from seqdesign_env.common.arrays import Floats
from seqdesign_env.model.design.criteria import LARGEST, TRACE
from seqdesign_env.model.design.relaxation import Relaxed
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.population import Population, population_of
from seqdesign_env.trial.state import TrialState

STAGES = 400  # Further than this many subjects from any end, the plan stays as it is at this many.
STEP_SAMPLES = 1024  # Shared between the arms
_NUDGE = 1e-5  # For a directional derivative, which works for any criterion
_FEW_STRATA = 4
_LONG = 500  # In a longer trial than this, slight leads are better known, and add up to more.
_CORNER = 1e-4  # A fourth difference of log Ψ, 100 times what a smooth criterion has
_REPAIR = 0.05  # Subjects wasted by one repair


def approximate_values(state: TrialState, price: float, cap: float, stop_chance: float) -> Floats:
    """[B, arms] the expected final log Ψ plus the price of later coins."""
    protocol, population = state.protocol, _smoothed(state.protocol)
    problem = population.protocol.problem
    later = state.subject + 1
    weights = state.weights(population.features[None], typical=True)
    best = _ideal(state, weights)
    ideal, rest = best.information, population.fair(best, state.estimate, weights, later)
    chances = endings(protocol, stop_chance)
    may_end = chances[later:-1].any()
    if may_end:  # Subjects who may never come cause no drift.
        coming = (expected_size(chances, later) - later) / (protocol.subjects - later)
        rest = coming * rest + (1 - coming) * (1 - later / protocol.subjects) * ideal
    # The information at the end, if a fair coin allocated everyone else
    projected = state.informed().information + rest
    outlook = replace(state, protocol=population.protocol).outlook

    # Split log Ψ of that projection into a lasting part, linear in the information, and the excess.
    log_ideal, degree = problem.log_psi(ideal)[:, None], problem.degree
    linear: Floats | float = 1.0
    if not _has_corners(protocol):
        nearby = outlook(ideal + _NUDGE * projected)
        slope = np.expm1((log_ideal - nearby.log_psi[:, None]) / degree) / _NUDGE
        linear = np.maximum(slope + nearby.sensitivities / degree, 1e-12)
    unrepaired = outlook(projected).log_values()
    excess = np.maximum(unrepaired - (log_ideal - degree * np.log(linear)), 0.0)

    left = np.rint(population.repairs(state.features, later)).astype(np.int64)
    if may_end:
        left[:] = protocol.subjects - later
    lasting = unrepaired - excess
    if weights is not None:
        # The ideal is that of an estimate. Early on, most of an arm's lead under it will not last.
        mean = lasting.mean(axis=1, keepdims=True)
        lasting = mean + (lasting - mean) * later / expected_size(chances, later)
    least = repair_cost(protocol)
    if (slight := least * min(_LONG / protocol.subjects, 1.0) ** 2 - price) > 0:
        # Ignore the part of a lead that is too small to pay for the repair that it may call for.
        mean, lead = lasting.mean(axis=1, keepdims=True), np.ptp(lasting, axis=1, keepdims=True)
        lasting = mean + (lasting - mean) * (1 - slight / np.maximum(lead, slight))
    table = value_table(protocol, max(price, least), cap, stop_chance)
    values: Floats = lasting + table.at(left, excess)
    return values


@functools.lru_cache(maxsize=16)
def _smoothed(protocol: TrialProtocol) -> Population:
    """The population, with the problem to plan for in its own `protocol`.

    There G has become the sum of its variances, scaled so that the two agree at an even split.
    """
    problem, criterion = protocol.problem, protocol.problem.criterion
    if criterion.kind != LARGEST:
        return population_of(protocol)
    vectors = np.ascontiguousarray(np.linalg.qr(criterion.vectors, "r"))  # Fewer, with the same sum
    smooth, even = copy.copy(protocol), _even(protocol)
    smooth.problem = replace(problem, criterion=criterion._replace(kind=TRACE, vectors=vectors))
    vectors *= np.exp((problem.log_psi(even) - smooth.problem.log_psi(even)) / 2)
    return Population(smooth)


@functools.lru_cache(maxsize=16)
def _has_corners(protocol: TrialProtocol) -> bool:
    """Whether a user's function bends sharply on any of some lines through the even split."""
    problem = protocol.problem
    if problem.convex:
        return False
    root = np.linalg.cholesky(_even(protocol)[0] + problem.criterion.ridge)
    for direction in np.random.default_rng(0).normal(size=(8, *root.shape)):
        turn = (direction + direction.T) / np.linalg.norm(direction + direction.T, 2)
        line = np.eye(len(root)) + np.linspace(-0.25, 0.25, 33)[:, None, None] * turn
        log_psi = problem.log_psi(root @ line @ root.T)
        if np.abs(np.diff(log_psi, 4)).max() > _CORNER * problem.degree:
            return True
    return False


def _even(protocol: TrialProtocol) -> Floats:
    """[1, q, q] the whole trial's information at β = 0, with every subject split evenly."""
    return population_of(protocol).ideal(protocol.problem.neutral(1), None).even


def repair_cost(protocol: TrialProtocol) -> float:
    """The least that the plan charges for a later repair, in log Ψ, however low the price.

    At a price near 0 the table says that almost any imbalance can be repaired for nothing. If the
    weights depend on β, the slightest lasting lead then decides, and can send hundreds of subjects
    in a row to one arm. Undoing that is not free: the weights differ between subjects, so few can
    offset a given one. So a repair is charged a fraction of a subject. The exception is a trial of
    a few unchanging strata, where any later subject of a stratum offsets an earlier one exactly.
    """
    family = protocol.family
    alike = protocol.strata <= _FEW_STRATA and protocol.law.static and not family.by_subject
    if alike or not family.weights_vary:
        return 0.0
    return _REPAIR * protocol.problem.degree / protocol.subjects


def _ideal(state: TrialState, weights: Floats | None) -> Relaxed:
    """The ideal design. It is kept for as long as the estimates stay as they are."""
    ideal: Relaxed
    estimate, ideal = state.memory.get(_ideal, (None, None))
    if weights is not None or not np.array_equal(estimate, state.estimate):
        ideal = _smoothed(state.protocol).ideal(state.estimate, weights)
        state.memory[_ideal] = state.estimate.copy() if weights is None else None, ideal
    return ideal


@functools.lru_cache(maxsize=16)
def steps(protocol: TrialProtocol) -> Steps:
    """What typical subjects do to the imbalance.

    A step's squared length is the curvature of log Ψ, at β = 0, in the direction of the change that
    the subject's arm makes to the information. At a corner it is taken over that whole change.
    """
    arms = len(protocol.arms)
    count = max(STEP_SAMPLES // len(protocol.arms), 128, 2 * len(protocol.terms))
    features = protocol.problem.features(protocol.typical_subjects(count))
    scale = 1.0 if _has_corners(protocol) else 1e-2
    weights = protocol.family.neutral_weight * protocol.family.arm_weights(np.arange(arms)[:, None])
    rows = protocol.problem.rows(features) * np.sqrt(weights)
    taken = rows[np.arange(count), np.arange(count) % arms]
    fair = rows.swapaxes(1, 2) @ rows / arms
    change = np.ascontiguousarray(scale * (taken[:, :, None] * taken[:, None, :] - fair))
    whole = protocol.subjects * fair.mean(axis=0, keepdims=True)
    problem = _smoothed(protocol).protocol.problem
    up, down, centre = (problem.log_psi(whole + x) for x in (change, -change, 0.0))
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
