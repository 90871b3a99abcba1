"""The "balance" observation: how the arriving subject relates to each arm's imbalance so far.

Let f be a subject's covariate columns with the intercept, w the subject's weight in the information
and w̄ the mean weight. Arm t's imbalance is a sum over the subjects who have an arm:

    D_t = Σ_j (w_j/w̄) (1[t_j = t] − 1/arms) f_j.

So f'D_t is positive if arm t already has too many subjects like this one. Lengths and products are
whitened by the mean of w f f'/w̄ that the whole trial is expected to have. Weights and predictions
are averaged over the posterior of β. The vector therefore has the same length and scale for any
covariates, units and n. It does not say which arm is best.

The first seven entries are:

0. progress, i/n
1. 1/√(subjects left)
2. i over the smallest size at which enrolment may close, up to 1
3. the share of the subjects like this one who are still to come
4. the share of the subjects so far whose responses are pending
5. the share of the current batch that still waits for an arm
6. the logarithm of f'f over its mean

Seven more follow for each arm: asinh of f'D_t; asinh of the length of D_t; asinh of the arm's
surplus of subjects; f'D_t over √(subjects left); the logarithm of the subject's w/w̄ on that arm;
how much better the arm looks than the mean arm, in η; and the standard deviation of that lead.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.compiled.jit import kernel, routine, unchecked
from seqdesign_env.model.basis import RIDGE
from seqdesign_env.model.fitting.posterior import NODE_WEIGHTS, NODES
from seqdesign_env.model.response import Response, scalar_weight
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, RESOLVED
from seqdesign_env.trial.population import population_of
from seqdesign_env.trial.state import TrialState

LIMIT = 5.0
_SHARED, _EACH = 7, 7


def balance_space(protocol: TrialProtocol) -> spaces.Box:
    return spaces.Box(-LIMIT, LIMIT, (_SHARED + _EACH * len(protocol.arms),), np.float32)


def observe_balance(state: TrialState) -> Array:
    """[B, length] observations. The trials may be at different subjects."""
    protocol, ledger = state.protocol, state.fitted()
    basis = protocol.problem.basis
    posterior = protocol.family.posterior(basis, ledger.sample, ledger.estimate, ledger.information)
    to_come = population_of(protocol).share_to_come(ledger.arriving, ledger.tallies[:, ALLOCATED])
    out = np.empty((len(to_come), _SHARED + _EACH * len(protocol.arms)), np.float32)
    arrays = tuple(map(np.ascontiguousarray, (to_come, *posterior)))
    _observe(_layout(protocol), ledger.tallies, ledger.arriving, arrays, out)
    return out


class _Layout(NamedTuple):
    """What the kernel needs of a protocol, to read the imbalances off the information matrix."""

    plain: Ints  # [p] the model's columns that involve no arm. They make up f.
    arm_only: Ints  # The columns that involve no covariate
    unmixing: Floats  # [those, arms] turns them into 1[arm is t] − 1/arms
    moments: Floats  # [p, p] the mean of f f'
    codes: Floats  # [arms, q] what each arm multiplies the features by
    known: Ints  # [n + 1] the number of subjects whose covariates are known, at each size
    response: Response
    least: int  # The smallest size at which enrolment may close
    batch: int
    good_sign: float
    unit: float


@functools.lru_cache(maxsize=32)
def _layout(protocol: TrialProtocol) -> _Layout:
    model, family, schedule = protocol.model, protocol.family, protocol.schedule
    plain = np.flatnonzero(~model.of_treatment)
    arm_only = np.setdiff1d(np.arange(len(protocol.terms)), model.of_covariates)
    unmixing = np.linalg.pinv(model.coding.codes[:, arm_only])
    unmixing -= unmixing.mean(axis=1, keepdims=True)
    moments = protocol.problem.basis.ridge[np.ix_(plain, plain)] / RIDGE
    arrays = plain, arm_only, unmixing, moments, model.coding.codes, schedule.known
    return _Layout._make(
        [
            *(np.array(array, order="C") for array in arrays),
            family.kernel,
            int(schedule.least),
            int(protocol.spec.batch),
            float(family.good_sign),
            float(family.unit),
        ]
    )


@routine
def _deviation(covariance: Floats, row: Floats) -> float:
    """√(x'Vx), the standard deviation of x'β."""
    total = 0.0
    for j in range(len(row)):
        if row[j] != 0.0:
            for k in range(len(row)):
                total += row[j] * covariance[j, k] * row[k]
    return math.sqrt(max(total, 0.0))


@routine
def _whiten(stack: Floats) -> None:
    """Replace each vector v with L⁻¹v, where LL' is a positive definite matrix M.

    The first rows of `stack` hold M's lower triangle, and the rest hold the vectors. Cholesky's
    recurrence for a row of L is also the substitution that solves for a vector, so one loop does
    both.
    """
    for j in range(len(stack)):
        for k in range(min(j + 1, stack.shape[1])):
            value = stack[j, k]
            for i in range(k):
                value -= stack[j, i] * stack[k, i]
            if k < j:
                stack[j, k] = value / stack[k, k]
            else:  # Rounding can wipe out a pivot, if the columns are collinear.
                stack[j, j] = math.sqrt(max(value, 1e-14 * stack[j, j]))


@unchecked
@kernel
def _observe(
    layout: _Layout,
    tallies: Ints,
    arriving: Floats,
    arrays: tuple[Floats, ...],
    out: Array,
) -> None:
    """`arrays` holds the share of like subjects still to come, and then the posterior's fields."""
    to_come, means, covariances, informations = arrays
    plain, codes, n = layout.plain, layout.codes, len(layout.known) - 1
    (arms, q), p = codes.shape, len(plain)
    stack = np.empty((p + arms + 1, p))  # The expected information, each D_t, and f
    scratch = np.empty((3, max(q, out.shape[1])))
    row, values, weights = scratch[0, :q], scratch[1], scratch[2]
    for trial in range(len(out)):
        count, information = tallies[trial, ALLOCATED], informations[trial]
        left = max(n - count, 1)
        mean_weight = information[0, 0]
        for arm in range(arms):
            eta = lead = 0.0
            for j in range(q):
                row[j] = arriving[trial, j] * codes[arm, j]
                eta += row[j] * means[trial, j]
            deviation, weights[arm] = _deviation(covariances[trial], row), 0.0
            for k in range(len(NODES)):
                node = eta + NODES[k] * deviation
                weights[arm] += NODE_WEIGHTS[k] * scalar_weight(layout.response, node, count)
            mean_weight += weights[arm] / arms
            for j in range(q):
                contrast = 0.0
                for other in range(arms):
                    contrast += (codes[arm, j] - codes[other, j]) / arms
                row[j] = arriving[trial, j] * contrast / layout.unit
                lead += row[j] * means[trial, j]
            values[_SHARED + _EACH * arm + 5] = layout.good_sign * lead
            values[_SHARED + _EACH * arm + 6] = min(_deviation(covariances[trial], row), 2.0)
        mean_weight = mean_weight / (count + 1) + 1e-300

        for j in range(p):
            for k in range(j + 1):
                so_far = information[plain[j], plain[k]] / mean_weight
                stack[j, k] = (so_far + left * layout.moments[j, k]) / n
            for arm in range(arms):
                total = 0.0
                for k in range(len(layout.arm_only)):
                    column = layout.arm_only[k]
                    entry = information[max(plain[j], column), min(plain[j], column)]
                    total += entry * layout.unmixing[k, arm]
                stack[p + arm, j] = total / mean_weight
            stack[-1, j] = arriving[trial, plain[j]]
        for arm in range(arms):
            values[_SHARED + _EACH * arm + 2] = math.asinh(stack[p + arm, 0])
        _whiten(stack)

        for arm in range(arms):
            overlap = length2 = own2 = 0.0
            for j in range(p):
                overlap += stack[p + arm, j] * stack[-1, j]
                length2 += stack[p + arm, j] * stack[p + arm, j]
                own2 += stack[-1, j] * stack[-1, j]
            at = _SHARED + _EACH * arm
            values[at] = math.asinh(overlap)
            values[at + 1] = math.asinh(math.sqrt(length2))
            values[at + 3] = overlap / math.sqrt(left * p)
            values[at + 4] = math.log(max(weights[arm] / mean_weight, 1e-2))
            values[6] = math.log(max(own2 / p, 1e-2))
        values[0] = count / n
        values[1] = 1.0 / math.sqrt(left)
        values[2] = min(count / layout.least, 1.0)
        values[3] = to_come[trial]
        values[4] = (count - tallies[trial, RESOLVED]) / max(count, 1)
        values[5] = (layout.known[count] - count) / layout.batch
        for k in range(out.shape[1]):
            out[trial, k] = min(max(values[k], -LIMIT), LIMIT)
