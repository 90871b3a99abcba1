"""The stress: a truth with second-order terms that the planned analysis lacks.

The terms are the square of each continuous covariate, and the product of each two covariates.
Each term is made from centred covariates, and is then centred and scaled under the true law. The
coefficients are independent normals, drawn afresh for each trial, and together add to η a
standard deviation of 0.5 (0.5σ for a normal response).

A product with a categorical covariate is one term, with a coefficient for each level.
"""

import functools

import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Bools, Floats, slices
from seqdesign_env.common.streams import TRUTH, Streams
from seqdesign_env.scenario.laws import layout_streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.scenario.true_effects import compare_means, population
from seqdesign_env.scenario.variables import Covariate
from seqdesign_env.trial.draws import Draws

SIZE = 0.5
"""The standard deviation that the stress adds to η, in the family's unit."""

_MOST_LEVELS = 32  # With more, a covariate's levels get this many fixed random scores instead.
_MOST_POINTS = 1 << 14  # Of the true law, for the terms' means and variances
_POINTS = 1 << 12  # The fewest over which the change in a marginal effect is averaged


def lacking(protocol: TrialProtocol) -> Bools:
    """[covariates, covariates] the squares and products that the analysis lacks, each once."""
    pairs = np.triu(np.ones((len(protocol.covariates),) * 2, np.bool_))
    np.fill_diagonal(pairs, [not item.levels for item in protocol.covariates])
    for parts in protocol.analysis.regression.terms.columns:
        if len(parts) == 2 and not any(part.codes for part in parts):
            pairs[tuple(sorted(part.covariate for part in parts))] = False
    return pairs


def stressed(scenario: Scenario, draws: Draws, streams: Streams) -> tuple[Draws, Floats]:
    """The same trials under the stress, and their true effects [B, m].

    `streams` are those from which `draws` were made. The stress reads a child of its own.
    """
    protocol, stress = scenario.protocol, _stress_of(scenario)
    own = streams.child(TRUTH).child(0)
    shifts = np.zeros((*draws.noise.shape, len(protocol.arms)))
    effects = scenario.true_effects(draws.truth).copy()
    each = max(protocol.subjects, len(stress.spreads)) * len(stress.spreads)
    for part in slices(len(own), each):
        matrices = stress.draw(own[part])
        shifts[part] = stress.shifts(stress.columns(draws.covariates[part]), matrices)[..., None]
        if protocol.analysis.marginal:
            effects[part] += stress.change_in_effects(draws.truth[part], matrices)
    return draws._replace(shifts=shifts + draws.shifts if draws.shifts.size else shifts), effects


class _Stress:
    """One scenario's terms. With c a subject's W `columns`, the stress adds c'Mc less its mean.

    Attributes:
        spreads: [W, W] the standard deviation of each entry of a trial's matrix M.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, protocol = scenario, scenario.protocol
        self._scores = [_scores(item) for item in protocol.covariates]
        widths = [1 if scores is None else scores.shape[1] for scores in self._scores]
        owner = np.repeat(np.arange(len(widths)), widths)  # The covariate of each column
        points, _, weights = self._points(_MOST_POINTS)
        self._centre = np.zeros(len(owner))
        raw = self.columns(points)
        self._centre = raw[0] + weights @ (raw - raw[0])  # Exact for a constant
        columns = raw - self._centre
        self._means = columns.T * weights @ columns
        member = 1.0 * (owner == np.arange(len(widths))[:, None])
        squares = columns**2 @ member.T
        second = squares.T * weights @ squares
        variances = second - member @ self._means**2 @ member.T
        terms = lacking(protocol) & (variances > 1e-9 * second)
        spreads = np.zeros(terms.shape)
        spreads[terms] = SIZE * protocol.family.unit / np.sqrt(terms.sum() * variances[terms])
        self.spreads: Floats = spreads[np.ix_(owner, owner)]

    def columns(self, covariates: Floats) -> Floats:
        """[..., W] each covariate's centred value, or the centred scores of its level."""
        blocks = [
            covariates[..., k, None] if scores is None else scores[covariates[..., k].astype(int)]
            for k, scores in enumerate(self._scores)
        ]
        columns: Floats = np.concatenate([covariates[..., :0], *blocks], axis=-1) - self._centre
        return columns

    def draw(self, streams: Streams) -> Floats:
        """[B, W, W] each trial's matrix."""
        used = self.spreads > 0
        matrices = np.zeros((len(streams), *used.shape))
        matrices[:, used] = self.spreads[used] * ndtri(streams.uniform(int(used.sum())))
        return matrices

    def shifts(self, columns: Floats, matrices: Floats) -> Floats:
        """[B, T] what the matrices add to the η of subjects with these [B, T, W] columns."""
        means = np.sum(matrices * self._means, axis=2).sum(axis=1)
        shifts: Floats = np.einsum("...w,...w->...", columns @ matrices, columns) - means[:, None]
        return shifts

    def change_in_effects(self, truth: Floats, matrices: Floats) -> Floats:
        """[B, m] what the matrices add to the marginal effects of the coefficients `truth`."""
        protocol, codes = self._scenario.protocol, self._scenario.true_terms.coding.codes
        features, columns, drifts, weights = self._sample
        changes = []
        for part in slices(len(truth), max(columns.size, len(weights) * len(codes))):
            eta = (truth[part, None] * codes) @ features.T + drifts
            both = eta, eta + self.shifts(columns, matrices[part])[:, None]
            means = (np.sum(protocol.family.mean(x) * weights, axis=2) for x in both)
            before, after = (compare_means(protocol.analysis.estimand, x) for x in means)
            changes.append(after - before)
        return np.concatenate(changes)

    @functools.cached_property
    def _sample(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Far more subjects than a trial has: their true features, columns, drifts and weights."""
        points, drifts, weights = self._points(max(_POINTS, 4 * self._scenario.protocol.subjects))
        return self._scenario.true_terms.features(points), self.columns(points), drifts, weights

    def _points(self, most: int) -> tuple[Floats, Floats, Floats]:
        """Points of the true law with their drifts and weights; a fixed sample if they are many."""
        points, drifts, weights, _ = population(self._scenario.protocol, self._scenario.truth)
        if len(weights) <= most:
            return points, drifts, weights
        levels = (np.arange(most) + layout_streams().uniform(most)[0]) / most
        chosen = np.searchsorted(np.cumsum(weights)[:-1], levels)
        return points[chosen], drifts[chosen], np.full(most, 1 / most)


_stress_of = functools.lru_cache(maxsize=4)(_Stress)


def _scores(covariate: Covariate) -> Floats | None:
    """[levels, columns] for a covariate with over two levels. Any other is its own column."""
    levels = len(covariate.levels)
    if levels <= 2:
        return None
    if levels <= _MOST_LEVELS:
        return np.eye(levels)
    scores: Floats = ndtri(layout_streams().uniform(levels, _MOST_LEVELS)[0])
    return scores
