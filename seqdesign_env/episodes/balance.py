"""The tasks' observation: where the arriving subject stands against each arm's imbalance.

With f the covariates' columns and w̄ the mean weight, arm t's imbalance is

    D_t = Σ_j (w_j/w̄) (1[t_j = t] − 1/arms) f_j.

Lengths and products are whitened by the mean of w f f'/w̄ that the whole trial is expected to have.
Weights and predictions are the posterior's. So the vector has the same length and scale for any
covariates, units and n, and it ranks no arm.

| entry | meaning |
|---|---|
| 0 | progress, i/n |
| 1 | 1/√(subjects left) |
| 2 | how near the trial is to its soonest end |
| 3 | the share of the subjects like this one who are still to come |
| 4 | the share of the subjects so far who are pending |
| 5 | the share of the batch that still waits |
| 6 | log of f'f over its mean |

Then seven for each arm: f'D_t, the length of D_t and the surplus of subjects, each through asinh;
f'D_t over √(subjects left); log of the subject's w/w̄; how much better the arm looks than the mean
arm, in η; and the standard deviation of that.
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
    """The columns with no arm, and with no covariate; the way from the latter to arms; E ff'."""
    model = protocol.model
    plain = np.flatnonzero(~model.of_treatment)
    arm_only = np.setdiff1d(np.arange(len(protocol.terms)), model.of_covariates)
    unmixing = np.linalg.pinv(model.coding.codes[:, arm_only])
    unmixing -= unmixing.mean(axis=1, keepdims=True)
    moments = protocol.problem.basis.ridge[np.ix_(plain, plain)] / RIDGE
    return plain, arm_only, unmixing, moments
