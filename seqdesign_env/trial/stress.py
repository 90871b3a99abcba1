"""The stress: a truth with second-order terms that the planned analysis lacks.

The terms are the square of each continuous covariate, and the product of each two covariates.
Each term is made from centred covariates, and is then centred and scaled under the true law. The
coefficients are independent normals, drawn afresh for each trial, and together add to η a
standard deviation of 0.5 (0.5σ for a normal response).

A product with a categorical covariate is one term, with a coefficient for each level.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Bools, Floats, Ints, slices, take
from seqdesign_env.common.streams import TRUTH, Streams
from seqdesign_env.scenario.laws import layout_streams
from seqdesign_env.scenario.protocol import TrialProtocol
from seqdesign_env.scenario.scenario import Scenario
from seqdesign_env.scenario.variables import Covariate, count_strata
from seqdesign_env.trial.draws import Draws
from seqdesign_env.trial.enrolment import Enrolled, needs_rehearsal, population, rehearse
from seqdesign_env.trial.true_effects import EndlessTrial

SIZE = 0.5
"""The standard deviation that the stress adds to η, in the family's unit."""

_MOST_LEVELS = 32  # With more, a covariate's levels get this many fixed random scores instead.
_MOST_POINTS = 1 << 14  # The points of the true law that give the terms' means and variances
_POINTS_TO_AVERAGE, _POINTS_TO_FIT = 4096, 1024  # Those for a marginal and a conditional effect


def lacking(protocol: TrialProtocol) -> Bools:
    """[covariates, covariates] the squares and products that the analysis lacks, each once."""
    pairs = np.triu(np.ones((len(protocol.covariates),) * 2, np.bool_))
    np.fill_diagonal(pairs, [not item.levels for item in protocol.covariates])
    strata = protocol.analysis.strata
    pairs[np.ix_(strata, strata)] = False  # Each stratum's own baseline takes these in.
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
    shifts = np.zeros((*draws.covariates.shape[:2], len(protocol.arms)))
    effects = scenario.true_effects(draws.truth).copy()
    each = max(protocol.people, len(stress.spreads)) * len(stress.spreads)
    for part in slices(len(own), each):
        matrices = stress.draw(own[part])
        shifts[part] = stress.shifts(stress.columns(draws.covariates[part]), matrices)[..., None]
        # A shift common to the arms cancels in a linear model, unless it changes when trials stop.
        if protocol.family.weights_vary or needs_rehearsal(scenario):
            effects[part] += stress.change_in_effects(draws.truth[part], matrices)
    return _shifted(draws, shifts), effects


def _shifted(draws: Draws, shifts: Floats) -> Draws:
    return draws._replace(shifts=shifts + draws.shifts if draws.shifts.size else shifts)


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
        points, *_, weights = self._points(_MOST_POINTS)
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
        """[B, W, W] each trial's M: a random coefficient for each product of two `columns`."""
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
        """[B, m] what the matrices add to the true effects of the coefficients `truth` [B, Q].

        Both effects are taken on one sample of the true law, so most of its error cancels.
        """
        distinct, index = np.unique(truth, axis=0, return_inverse=True)
        before = self._effects(distinct, np.zeros((len(distinct), *self.spreads.shape)))
        return self._effects(truth, matrices) - before[index.ravel(), :]

    def _effects(self, truth: Floats, matrices: Floats) -> Floats:
        """[B, m] the true effects under these coefficients and matrices, on a sample of the law."""
        effects = []
        for beta, matrix, trial in zip(truth, matrices, self._trials(truth, matrices), strict=True):
            shifts = self.shifts(self.columns(trial.people.covariates), matrix[None])
            effects.append(trial.effects(trial.predictors(beta[None]) + shifts))
        return np.concatenate(effects)

    def _trials(self, truth: Floats, matrices: Floats) -> Iterator[EndlessTrial]:
        """For each of these truths, an endless trial of some of the subjects whom it enrols."""
        scenario, size = self._scenario, self._sample_size()
        if not needs_rehearsal(scenario):
            return itertools.repeat(self._planned_trial, len(truth))

        def bend(draws: Draws, owners: Ints) -> Draws:
            shifts = self.shifts(self.columns(draws.covariates), matrices[owners])
            return _shifted(draws, shifts[..., None].repeat(len(scenario.protocol.arms), axis=2))

        size = 1 << (size - 1).bit_length()  # Evenly spread points come in powers of 2.
        rehearsals = rehearse(scenario, truth, bend)
        return (EndlessTrial(scenario, population(scenario, x, size, size)) for x in rehearsals)

    @functools.cached_property
    def _planned_trial(self) -> EndlessTrial:
        return EndlessTrial(self._scenario, self._points(self._sample_size()))

    def _sample_size(self) -> int:
        protocol = self._scenario.protocol
        if protocol.analysis.marginal:
            return max(_POINTS_TO_AVERAGE, 4 * protocol.subjects)
        strata = count_strata([protocol.covariates[k] for k in protocol.analysis.strata])
        return max(_POINTS_TO_FIT, 32 * len(protocol.terms), int(min(16 * strata, _MOST_POINTS)))

    def _points(self, most: int) -> Enrolled:
        """The true law; or, if that has over `most` points, a fixed sample of so many."""
        people = population(self._scenario)
        if len(people.weights) <= most:
            return people
        levels = (np.arange(most) + layout_streams().uniform(most)[0]) / most
        chosen = take(people, np.searchsorted(np.cumsum(people.weights)[:-1], levels))
        return chosen._replace(weights=np.full(most, 1 / most))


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
