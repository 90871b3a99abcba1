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
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel, routine, unchecked
from seqdesign_env.compiled.lanes import WIDTH, LaneArray, Lanes, maximum, minimum
from seqdesign_env.model.basis import RIDGE
from seqdesign_env.model.design.information import dot, quadratic_form, sweep
from seqdesign_env.model.fitting.posterior import Posterior, expected_weight
from seqdesign_env.model.response import Response, offset
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED, RESOLVED
from seqdesign_env.trial.population import population_of
from seqdesign_env.trial.state import TrialState

LIMIT = 5.0
_SHARED, _EACH = 7, 7
_BY_COUNT = np.empty(0)


def balance_space(protocol: TrialProtocol) -> spaces.Box:
    return spaces.Box(-LIMIT, LIMIT, (_SHARED + _EACH * len(protocol.arms),), np.float32)


def observe_balance(state: TrialState) -> Array:
    """[B, length] observations. The trials may be at different subjects."""
    protocol, ledger = state.protocol, state.ledger
    layout, tallies, to_come = _layout(protocol), ledger.tallies, _BY_COUNT
    if layout.drifts:
        to_come = population_of(protocol).share_to_come(ledger.arriving, tallies[:, ALLOCATED])
    out = np.empty((len(tallies), _SHARED + _EACH * len(layout.codes)), np.float32)
    _observe(layout, tallies, ledger.arriving, to_come, state.posterior(layout.common), out)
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
    typical: Response  # The same without each subject's own offset
    common: int  # The number of columns before the first that involves an arm
    drifts: bool  # Whether the law of the covariates changes during the trial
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
            family.kernel_from(None),
            int(model.of_treatment.argmax()),
            population_of(protocol).varies,
            int(schedule.least),
            int(protocol.spec.batch),
            float(family.good_sign),
            float(family.unit),
        ]
    )


@routine
def _border(
    stack: LaneArray, layout: _Layout, information: LaneArray, scale: Lanes, left: Lanes
) -> None:
    """Fill `stack` with the mean of w f f'/w̄ to expect, and below it each D_t. `scale` is 1/w̄."""
    plain, p = layout.plain, len(layout.plain)
    lanes.clear(stack)
    for j in range(p):
        for k in range(j + 1):
            total = information[plain[j], plain[k]] * scale + left * layout.moments[j, k]
            stack[j, k] = total * (1 / (len(layout.known) - 1))
        for k in range(len(layout.arm_only)):
            column = layout.arm_only[k]
            entry = information[max(plain[j], column), min(plain[j], column)] * scale
            for arm in range(len(layout.codes)):
                stack[p + arm, j] += entry * layout.unmixing[k, arm]


@unchecked
@kernel
def _observe(
    layout: _Layout,
    tallies: Ints,
    arriving: Floats,
    to_come: Floats,
    posterior: Posterior,
    out: Array,
) -> None:
    """Each lane is one trial. `to_come` is entry 3, or empty if that is just 1 − i/n."""
    codes, n = layout.codes, len(layout.known) - 1
    (arms, q), p = codes.shape, len(layout.plain)
    own = p + arms  # The row of `stack` that holds f
    stack, pivots, spare = lanes.matrix(own + 1, own + 1), lanes.vector(p), lanes.vector(own + 1)
    size = posterior.covariance.shape[1]
    covariance, information = lanes.matrix(size, size), lanes.matrix(q, q)
    features, mean, rows = lanes.vector(q), lanes.vector(q), lanes.matrix(2, q)
    values = lanes.vector(out.shape[1])
    for first in range(0, len(out), WIDTH):
        lanes.load(features, arriving, first, 1)
        lanes.load(mean, posterior.mean, first, 1)
        lanes.load(covariance, posterior.covariance, first, 1)
        lanes.load(information, posterior.information, first, 1)
        count = exposure = lanes.of(0.0)
        for lane in range(WIDTH):
            trial = min(first + lane, len(out) - 1)
            i = tallies[trial, ALLOCATED]
            count = lanes.put(count, lane, i)
            exposure = lanes.put(exposure, lane, offset(layout.response, i))
            lanes.place(values, 3, lane, to_come[trial] if len(to_come) else 1 - i / n)
            lanes.place(values, 4, lane, (i - tallies[trial, RESOLVED]) / max(i, 1))
            lanes.place(values, 5, lane, (layout.known[i] - i) / layout.batch)
        left = maximum(n - count, 1.0)
        values[0], values[1], values[2] = count / n, 1.0 / math.sqrt(left), count / layout.least
        values[2] = minimum(values[2], 1.0)

        total_weight = information[0, 0]
        for arm in range(arms):
            at = _SHARED + _EACH * arm
            for j in range(q):  # The subject's row on this arm, and its lead over the mean arm
                contrast = 0.0
                for other in range(arms):
                    contrast += codes[arm, j] - codes[other, j]
                rows[0, j] = features[j] * codes[arm, j]
                rows[1, j] = features[j] * (contrast / (arms * layout.unit))
            eta, deviation = dot(rows, 0, mean), math.sqrt(quadratic_form(covariance, rows, 0))
            values[at + 4] = expected_weight(layout.typical, eta + exposure, deviation, 0, arm)
            values[at + 5] = layout.good_sign * dot(rows, 1, mean)
            values[at + 6] = minimum(math.sqrt(quadratic_form(covariance, rows, 1)), 2.0)
            total_weight += values[at + 4] / arms
        scale = 1.0 / (total_weight / (count + 1.0) + 1e-300)

        _border(stack, layout, information, scale, left)
        for j in range(p):
            stack[own, j] = features[layout.plain[j]]
        for arm in range(arms):
            values[_SHARED + _EACH * arm + 2] = lanes.asinh(stack[p + arm, 0])
        sweep(stack, pivots, spare, p, p)  # Minus the whitened products are left in the corner.
        values[6] = lanes.log(maximum(-stack[own, own] / p, 1e-2))
        for arm in range(arms):
            at, overlap = _SHARED + _EACH * arm, -stack[own, p + arm]
            values[at] = lanes.asinh(overlap)
            values[at + 1] = lanes.asinh(math.sqrt(abs(stack[p + arm, p + arm])))
            values[at + 3] = overlap / math.sqrt(left * p)
            values[at + 4] = lanes.log(maximum(values[at + 4] * scale, 1e-2))
        for k in range(len(values)):
            values[k] = minimum(LIMIT, maximum(-LIMIT, values[k]))
        lanes.store(out, values, first)
