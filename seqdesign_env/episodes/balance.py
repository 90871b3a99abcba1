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

import numpy as np
from gymnasium import spaces

from seqdesign_env.common.arrays import Array, Floats, Ints
from seqdesign_env.model.basis import RIDGE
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
    protocol, family = state.protocol, state.protocol.family
    n, arms = protocol.subjects, len(protocol.arms)
    count = state.ledger.tallies[:, ALLOCATED]
    left = np.maximum(n - count, 1)
    posterior = state.averaged()
    assert posterior.covariance is not None
    information = posterior.information
    rows, eta = state.rows(), posterior.predictors()
    weights = posterior.weights(state.features[:, None])
    weights = family.weights(eta) if weights is None else weights[:, 0]
    mean_weight = (information[:, 0, 0] + weights.mean(axis=1)) / (count + 1) + 1e-300

    plain, arm_only, unmixing, moments = _layout(protocol)
    own = information[:, plain] / mean_weight[:, None, None]
    imbalances = own[..., arm_only] @ unmixing  # [B, columns, arms]
    expected = (own[..., plain] + left[:, None, None] * moments) / n
    vectors = np.concatenate([imbalances, state.features[:, plain, None]], axis=2)
    products = vectors.swapaxes(1, 2) @ np.linalg.solve(expected, vectors)
    lengths2 = np.maximum(np.einsum("bkk->bk", products), 0.0)
    overlaps = products[:, -1, :-1]
    leads = (rows - rows.mean(axis=1, keepdims=True)) / family.unit
    doubts2 = np.maximum(np.sum(leads @ posterior.covariance * leads, axis=2), 0.0)

    batch = protocol.spec.batch
    shared = [
        count / n,
        left**-0.5,
        np.minimum(count / protocol.schedule.least, 1.0),
        population_of(protocol).share_to_come(state.features, count),
        (count - state.ledger.tallies[:, RESOLVED]) / np.maximum(count, 1),
        (protocol.schedule.known[count] - count) / batch,
        np.log(np.maximum(lengths2[:, -1] / len(plain), 1e-2)),
    ]
    each = [
        np.arcsinh(overlaps),
        np.arcsinh(np.sqrt(lengths2[:, :-1])),
        np.arcsinh(imbalances[:, 0]),
        overlaps / np.sqrt(left * len(plain))[:, None],
        np.log(np.maximum(weights / mean_weight[:, None], 1e-2)),
        family.good_sign * (eta - eta.mean(axis=1, keepdims=True)) / family.unit,
        np.minimum(np.sqrt(doubts2), 2.0),
    ]
    by_arm = np.stack(each, axis=2).reshape(len(state), arms * _EACH)
    vector: Floats = np.clip(np.column_stack([*shared, by_arm]), -LIMIT, LIMIT)
    return vector.astype(np.float32)


@functools.lru_cache(maxsize=32)
def _layout(protocol: TrialProtocol) -> tuple[Ints, Ints, Array, Floats]:
    """What `observe_balance` needs to read the imbalances off the information matrix.

    Returns the model's columns that involve no arm, which make up f; the columns that involve no
    covariate; the matrix that turns the latter into 1[arm is t] − 1/arms; and the mean of f f'.
    """
    model = protocol.model
    plain = np.flatnonzero(~model.of_treatment)
    arm_only = np.setdiff1d(np.arange(len(protocol.terms)), model.of_covariates)
    unmixing = np.linalg.pinv(model.coding.codes[:, arm_only])
    unmixing -= unmixing.mean(axis=1, keepdims=True)
    moments = protocol.problem.basis.ridge[np.ix_(plain, plain)] / RIDGE
    return plain, arm_only, unmixing, moments
