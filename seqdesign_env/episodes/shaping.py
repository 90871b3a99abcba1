"""An estimate of a trial's final loss, whose changes make the dense reward.

The loss of a small design is huge and noisy, so its own changes make a poor reward. Its estimate
has two parts instead. Both come from expanding log Ψ about the ideal design, which is the best one
for the assumed law of the covariates at the true coefficients.

1. An arm's sensitivity is how fast a subject on it lowers log Ψ. A subject who does not get the
   most sensitive arm wastes the difference, and no later subject can make that up.
2. What remains is the imbalance of the design so far, if the ideal design completed it. Later
   subjects can repair that, so after i of n subjects it is multiplied by (i/n)⁴.

Under limits the ideal design keeps within them, and each option's sensitivity is less its price. A
person who is declined then wastes whatever an arm was worth beyond its price.

Nothing here depends on a future subject, on a dropout or on the size at which enrolment closes.
"""

import functools
from typing import NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints, slices
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel, unchecked
from seqdesign_env.compiled.lanes import WIDTH
from seqdesign_env.model.design.criteria import Criterion, log_psi_of, new_design
from seqdesign_env.model.design.information import add_outer
from seqdesign_env.model.design.prices import within
from seqdesign_env.model.response import scalar_weight
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import (
    ALLOCATED,
    CENTRED,
    LEFT,
    Settings,
    fill_row,
    predictor,
    settings_of,
)
from seqdesign_env.trial.population import people_to_come, population_of
from seqdesign_env.trial.simulator import Simulator

URGENCY = 4  # The power of i/n by which an imbalance that can still be repaired is multiplied
_IN_TURN = np.empty((0, 0), np.int64)  # Stands for the people of trials that decline nobody
_STEPS = 40  # Of the search for the ideal design under limits


class Projection(NamedTuple):
    """The running totals behind that estimate, for B trials."""

    ideal: Floats  # [B, q, q], the information of the ideal design
    log_ideal: Floats  # [B], its log Ψ
    information: Floats  # [B, q, q], of everyone added; [B, 0, 0] if it is the simulator's own
    added: Ints  # [B], the number of subjects in these totals
    taken: Floats  # [B] Σ of the sensitivities of their arms
    best: Floats  # [B] Σ of the largest sensitivities
    sensitivities: Floats = np.empty(0)  # [B, people, arms], each read once its person has an arm
    # Under limits, [B, people + 1]: Σ of the best priced sensitivity of the first so many people
    priced: Floats = np.empty(0)
    prices: Floats = np.empty(0)  # Under limits, [B, options]


def new_projection(simulator: Simulator) -> Projection:
    """Totals to which no subject has been added yet."""
    protocol, size = simulator.protocol, len(simulator)
    problem, draws = protocol.problem, simulator.offered()
    prices = priced = np.empty((size, 0))
    if protocol.limits:
        ideal, prices = _ideal_within_limits(protocol, draws.coefficients)
    elif (even := _even_split_if_ideal(protocol)) is not None:
        ideal = even
    else:
        ideal = population_of(protocol).ideal(draws.coefficients, None).information
    ideal, prices = (np.broadcast_to(x, (size, *x.shape[1:])).copy() for x in (ideal, prices))
    n, q = protocol.people, len(protocol.terms)
    sensitivities = np.empty((size, n, len(protocol.arms)))
    for part in slices(size, n, budget=6400):  # Small parts stay in the processor's cache.
        features = problem.features(draws.covariates[part]).reshape(-1, q)
        outlook = problem.outlook(ideal[part], draws.coefficients[part], features, count=n)
        sensitivities[part] = outlook.sensitivities.reshape(sensitivities[part].shape)
    if protocol.limits:
        net = np.pad(sensitivities, [(0, 0), (0, 0), (0, int(protocol.screens))]) - prices[:, None]
        best = functools.reduce(np.maximum, np.moveaxis(net, 2, 0))
        priced = np.pad(best.cumsum(axis=1), [(0, 0), (1, 0)])
    # The simulator's information knows of dropouts, of follow-up and of terms beyond the model.
    beyond = draws.shifts.size + draws.exposures.size
    differs = beyond or protocol.schedule.dropout or protocol.family.by_subject
    return Projection(
        ideal=ideal,
        log_ideal=protocol.problem.log_psi(ideal),
        information=np.zeros_like(ideal) if differs else np.empty((size, 0, 0)),
        added=np.zeros(size, np.int64),
        taken=np.zeros(size),
        best=np.zeros(size),
        sensitivities=sensitivities,
        priced=priced,
        prices=prices,
    )


def _ideal_within_limits(protocol: TrialProtocol, beta: Floats) -> tuple[Floats, Floats]:
    """The information of the ideal design and its options' prices, for each β or once for all."""
    assert protocol.limits is not None
    beta = beta if protocol.family.weights_vary else beta[:1]
    (features, shares), size, q = people_to_come(protocol, 0), *beta.shape
    limited = within(np.tile(protocol.limits.uses, (size, 1)), np.zeros((size, q, q)))
    kinds = features[None], protocol.people * shares[None]
    ideal = protocol.problem.relax(beta, *kinds, _STEPS, limited=limited)
    return ideal.information, limited.prices


@functools.lru_cache(maxsize=32)
def _even_split_if_ideal(protocol: TrialProtocol) -> Floats | None:
    """[1, q, q] the information of an even split, if that is the ideal design whatever β is.

    It is ideal if no kind of subject is more sensitive on one arm than on another, as in most
    linear models. A first reset then need not wait for the optimiser to be compiled.
    """
    problem, population = protocol.problem, population_of(protocol)
    if protocol.family.weights_vary or protocol.family.by_arm or not problem.smooth:
        return None
    kinds, codes = population.features, protocol.model.coding.codes
    moments = (kinds.T * population.after(0)) @ kinds * (codes.T @ codes / len(codes))
    even: Floats = protocol.family.neutral_weight * moments[None]
    sensitivities = problem.outlook(even, problem.neutral(1), kinds, count=len(kinds)).sensitivities
    return even if np.ptp(sensitivities, axis=1).max() <= 1e-9 * sensitivities.max() else None


def projected_loss(projection: Projection, simulator: Simulator) -> Floats:
    """[B] the estimate of each trial's final loss. It first adds any new subjects to the totals."""
    ledger, loss = simulator.state.ledger, np.empty(len(projection.added))
    subjects = ledger.tallies, ledger.covariates, ledger.treatments, simulator.hidden.information
    screened = simulator.state.screened
    plan, people = _plan(simulator.protocol), screened.people if screened else _IN_TURN
    _project(plan, subjects, people, simulator.draws.coefficients, projection, loss)
    return loss


class _Plan(NamedTuple):
    """What the kernel needs of a protocol."""

    settings: Settings  # With the weights of typical subjects
    criterion: Criterion
    least: int  # The smallest size at which enrolment may close
    uses: Ints  # Of each option in a whole trial; empty if there are no limits


@functools.lru_cache(maxsize=32)
def _plan(protocol: TrialProtocol) -> _Plan:
    settings = settings_of(protocol)._replace(response=protocol.family.kernel_from(None))
    uses = protocol.limits.uses if protocol.limits else np.empty(0, np.int64)
    return _Plan(settings, protocol.problem.criterion, int(protocol.schedule.least), uses)


@unchecked
@kernel
def _project(
    plan: _Plan,
    subjects: tuple[Ints, Floats, Ints, Floats],
    people: Ints,
    coefficients: Floats,
    projection: Projection,
    loss: Floats,
) -> None:
    """Add each trial's new subjects to the projection's totals, and write its estimated `loss`."""
    (settings, criterion, least, uses), (tallies, covariates, treatments, shared) = plan, subjects
    information = projection.information if projection.information.size else shared
    n, q, degree = treatments.shape[1], coefficients.shape[1], criterion.degree
    row, design = np.empty((2, q + 1)), new_design(criterion)
    completed, ideal = design.covariance, lanes.matrix(q, q)
    for first in range(0, len(loss), WIDTH):
        trials, left = range(first, min(first + WIDTH, len(loss))), lanes.of(1.0)
        for trial in trials:
            size = tallies[trial, ALLOCATED]
            lanes.prefetch(treatments, trial + WIDTH, size - 1)
            lanes.prefetch(projection.sensitivities, trial + WIDTH, size - 1)
            for i in range(projection.added[trial], size):
                if projection.information.size:
                    fill_row(settings, covariates[trial], i, treatments[trial, i], row)
                    eta = predictor(row, coefficients[trial])
                    w = scalar_weight(settings.response, eta, 0, treatments[trial, i])
                    add_outer(information[trial], row[CENTRED], w)
                best, person = 0.0, people[trial, i] if people.size else i
                for arm in range(len(settings.codes)):
                    best = max(best, projection.sensitivities[trial, person, arm])
                projection.best[trial] += best
                arm = treatments[trial, i]
                projection.taken[trial] += projection.sensitivities[trial, person, arm]
            if len(uses):  # The best of everybody so far, with the prices paid added back
                came, spent = 0, 0.0
                for option in range(len(uses)):
                    used = uses[option] - tallies[trial, LEFT + option]
                    came, spent = came + used, spent + used * projection.prices[trial, option]
                projection.best[trial] = projection.priced[trial, came] + spent
            projection.added[trial] = size
            left = lanes.put(left, trial - first, 1 - size / n)

        lanes.load(completed, information, first, 1)
        lanes.load(ideal, projection.ideal, first, 1)
        for j in range(q):
            for k in range(j + 1):
                completed[j, k] += left * ideal[j, k]
        log_psi = log_psi_of(criterion, design, completed)
        for trial in trials:
            size, taken = projection.added[trial], projection.taken[trial]
            soonest = max(least, size)
            urgency = (size / soonest) ** URGENCY * n / soonest
            imbalance = lanes.pick(log_psi, trial - first) - projection.log_ideal[trial]
            imbalance += taken - degree * size / n
            loss[trial] = n / degree * (projection.best[trial] - taken + urgency * imbalance)
