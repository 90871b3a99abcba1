"""The "prognosis" observation: "balance", and what the responses show about omitted terms.

A term that affects the response, and that the analysis omits, biases the estimated effect as far as
the arms differ in it. The omitted terms are taken to be the model's covariate columns that
`analysis.terms` leaves out. If it leaves out none, they are those columns' squares and products.

Let h be a subject's k omitted terms, each standardised by the assumed law. Their coefficients, in
units of σ, have a normal prior with variance 1/k. The responses so far give them a posterior with
mean m and covariance V. Arm t's imbalance in them is D_t = Σ_j (1[t_j = t] − its share) h_j, so the
squared bias to expect is in proportion to D_t'(mm' + V)D_t.

After the entries of "balance" come four about the arriving subject and the posterior:

0. m'h, the part of the subject's response that the omitted terms are expected to explain
1. √(h'Vh), the standard deviation of that
2. the length of m
3. √(trace of V)

Four more follow for each arm, each through asinh: m'D_t; h'VD_t; √(D_t'VD_t); and the product of
the subject and the arm's imbalance in the columns that the analysis does have.
"""

import functools

import numpy as np
from gymnasium import spaces

from seqdesign_env.common.arrays import Array, Floats
from seqdesign_env.episodes.balance import LIMIT, balance_space, observe_balance
from seqdesign_env.scenario.history import OBSERVED, PENDING
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.trial.ledger import ALLOCATED
from seqdesign_env.trial.state import TrialState

_SHARED, _EACH = 4, 4
_MOST_OMITTED = 250
_VAGUE = 0.1  # The prior precision of the arms' effects and of the analysis's slopes
_FLAT = 1e-9  # That of the intercept, so that the response's origin does not matter


class Columns:
    """A protocol's standardised covariate columns: the analysis's own, and then the omitted ones.

    Attributes:
        adjusted: The number of columns that the analysis has. The first is the intercept.
        omitted: The number of the others.
    """

    def __init__(self, protocol: TrialProtocol) -> None:
        if protocol.family.weights_vary:
            raise ValueError('observation="prognosis" needs a normal response; use "balance"')
        self._problem = protocol.problem
        plain = np.flatnonzero(~protocol.model.of_treatment)
        has = np.isin(np.array(protocol.terms)[plain], protocol.analysis.regression.terms.names)
        self._order = np.concatenate([plain[has], plain[~has]])
        self.adjusted = int(has.sum())
        self._pairs = np.array(np.triu_indices(self.adjusted - 1 if has.all() else 0)) + 1
        self.omitted = len(plain) - self.adjusted + self._pairs.shape[1]
        if self.omitted > _MOST_OMITTED:
            raise ValueError(
                f'observation="prognosis" would learn {self.omitted:,} omitted terms, and takes at '
                f'most {_MOST_OMITTED}; use fewer covariates, or observation="balance"'
            )
        typical = protocol.typical_subjects(4096)
        features = self._problem.features(typical)[:, self._order]
        self._first = _moments(features)
        self._second = _moments(self._expanded(typical))

    def __call__(self, covariates: Floats) -> Floats:
        """Each subject's standardised columns, on the last axis in place of its covariates."""
        mean, scale = self._second
        columns: Floats = (self._expanded(covariates) - mean) * scale
        return columns

    def _expanded(self, covariates: Floats) -> Floats:
        mean, scale = self._first
        own = (self._problem.features(covariates)[..., self._order] - mean) * scale
        return np.concatenate([own, own[..., self._pairs[0]] * own[..., self._pairs[1]]], axis=-1)


columns_of = functools.lru_cache(maxsize=32)(Columns)


def _moments(columns: Floats) -> tuple[Floats, Floats]:
    """What to subtract, and to multiply by, to standardise every column but the intercept.

    A constant column, such as the square of a binary covariate, is made 0.
    """
    mean, deviation = columns.mean(axis=0), columns.std(axis=0)
    varies = deviation > 1e-9 * np.abs(mean)
    scale = varies / np.where(varies, deviation, 1.0)
    mean[0], scale[0] = 0.0, 1.0
    return mean, scale


def prognosis_space(protocol: TrialProtocol) -> spaces.Box:
    length = balance_space(protocol).shape[0] + _SHARED + _EACH * len(protocol.arms)
    return spaces.Box(-LIMIT, LIMIT, (length,), np.float32)


def observe_prognosis(state: TrialState) -> Array:
    """[B, length] observations. The trials may be at different subjects."""
    protocol, ledger = state.protocol, state.ledger
    columns, count = columns_of(protocol), ledger.tallies[:, ALLOCATED]
    seen = slice(int(count.max()) + 1)
    status, subjects = ledger.status[:, seen, None], columns(ledger.covariates[:, seen])
    arms = (ledger.treatments[:, seen, None] == np.arange(len(protocol.arms))) - protocol.shares
    arms *= (status == PENDING) | (status == OBSERVED)
    responses = ledger.responses[:, seen] / protocol.sigma
    mean, covariance = _posterior(columns, subjects, arms, responses, status == OBSERVED)

    arriving = subjects[np.arange(len(state)), np.minimum(count, protocol.subjects - 1), :, None]
    vectors = np.concatenate([subjects.swapaxes(1, 2) @ arms, arriving], axis=2)  # Each D_t, and h
    own, omitted = vectors[:, : columns.adjusted], vectors[:, columns.adjusted :]
    expected = (mean[:, None] @ omitted)[:, 0]
    products = omitted.swapaxes(1, 2) @ covariance @ omitted
    doubts = np.sqrt(np.maximum(np.einsum("bkk->bk", products), 0.0))
    overlaps = np.sum(own * own[..., -1:], axis=1)

    spread = np.sqrt(np.einsum("bkk->b", covariance))
    shared = [expected[:, -1], doubts[:, -1], np.linalg.norm(mean, axis=1), spread]
    each = np.arcsinh(np.stack([expected, products[:, -1], doubts, overlaps], axis=2))
    by_arm = each[:, :-1].reshape(len(state), -1)
    learnt = np.clip(np.column_stack([*shared, by_arm]), -LIMIT, LIMIT).astype(np.float32)
    return np.concatenate([observe_balance(state), learnt], axis=1)


def _posterior(
    columns: Columns, subjects: Floats, arms: Floats, responses: Floats, observed: Array
) -> tuple[Floats, Floats]:
    """m [B, k] and V [B, k, k], by Bayesian linear regression on the columns and the arms."""
    rows = np.concatenate([subjects, arms[..., 1:]], axis=2) * observed
    omitted = slice(columns.adjusted, columns.adjusted + columns.omitted)
    prior = np.full(rows.shape[2], _VAGUE)
    prior[0], prior[omitted] = _FLAT, columns.omitted
    covariance = np.linalg.inv(rows.swapaxes(1, 2) @ rows + np.diag(prior))
    mean = covariance @ (rows.swapaxes(1, 2) @ responses)
    return mean[:, omitted, 0], covariance[:, omitted, omitted]
