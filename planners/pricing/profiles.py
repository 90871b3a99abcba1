"""What the balanced coin balances: a vector of features for each subject, called its profile.

A profile has three parts. Their scales come from the assumed law, so none depends on units.

1. The main effects: a 1, and the covariates' columns made uncorrelated and of variance 1. For a
   linear model, the squared imbalance of these, over n, is the number of subjects wasted.
2. Bends and products, at a lower weight, which guard against a wrong model. They are made from
   each continuous covariate's normal score (its rank, on a normal scale), so that the outliers of
   a skewed covariate do not rule them. What the main effects already explain is taken out.
3. For each factor with many levels, such as a site, an indicator of the subject's level. Only that
   one entry is stored, so a thousand levels take no longer than twenty.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.compiled.jit import helper, kernel
from seqdesign_env.scenario.laws import Cohort
from seqdesign_env.scenario.protocol import TrialProtocol

LOWER_WEIGHT = 0.7
"""The most weight that a bend or a product has in the squared imbalance. A main effect has 1."""

_OMITTED_VARIANCE = 0.045
"""The variance to allow for in all the products, and in all the bends, where the noise has 1.
Over n subjects, M such terms deserve a weight of this × n/M each, so many cannot swamp the rest.
"""
_FACTOR_VARIANCE = 0.1  # The same for the levels of one large factor
_SAMPLE = 4096
_KNOTS = 33  # Of the broken line from a covariate to its normal score
_MOST_LEVELS, _MOST_COLUMNS = 16, 100  # Past either, a factor is a large one.
_MOST_FOR_PRODUCTS = 32  # With more columns than this, only their squares are kept.


class Profiles(NamedTuple):
    """The profiles of N subjects. Each has D entries that all share, then one for each factor."""

    values: Floats  # [N, D + large factors]
    places: Ints  # [N, large factors] where those last entries lie in the whole vector


class _Recipe(NamedTuple):
    """How to make the first two parts of a profile from P columns, of which C are continuous."""

    covariates: Ints  # [P] the covariate behind each column; the continuous ones come first
    centres: Floats  # [P] a continuous covariate's mean, or the level that the column indicates
    knots: Floats  # [C, K] values of each continuous covariate, padded with infinity
    scores: Floats  # [C, K] their normal scores
    to_main: Floats  # [1 + P, 1 + P] lower triangular: from 1 and the columns to the main effects
    to_scored: Floats  # The same, with normal scores in place of the continuous columns
    pairs: Ints  # [M, 2] the scored columns whose product each further entry is; 0 is the 1
    weights: Floats  # [M] the square roots of those entries' weights
    explained: Floats  # [M, 1 + P] their regressions on the main effects


class Profiler:
    """Makes the profiles of one protocol's subjects.

    Attributes:
        sample: [N, covariates] subjects who stand for the assumed law.
        width: The length of a whole profile, with a place for every level of a large factor.
    """

    def __init__(self, protocol: TrialProtocol) -> None:
        law, n = protocol.law, protocol.subjects
        if isinstance(law, Cohort) and len(law.rows) <= _SAMPLE:
            self.sample: Floats = law.rows
        else:
            self.sample = protocol.typical_subjects(_SAMPLE)
        levels = np.array([len(item.levels) for item in protocol.covariates], np.int64)
        crowded = np.sum(levels[(levels > 2) & (levels <= _MOST_LEVELS)] - 1) > _MOST_COLUMNS
        large = levels > (2 if crowded else _MOST_LEVELS)
        self._recipe = _fit_recipe(protocol, self.sample, np.flatnonzero(~large).tolist())
        shared = len(self._recipe.to_main) + len(self._recipe.pairs)
        self._large = np.flatnonzero(large)
        *starts, self.width = np.cumsum([shared, *levels[large]]).tolist()
        self._starts = np.array(starts, np.int64)
        self._sizes = np.zeros(self.width)  # Of a large factor's entry, by its place
        for k, start in zip(self._large, starts, strict=True):
            counts = np.bincount(self.sample[:, k].astype(np.int64), minlength=levels[k])
            weight = min(1.0, _FACTOR_VARIANCE * n / levels[k])
            shares = counts / len(self.sample) + 1 / n  # A level that appears has one subject more.
            self._sizes[start : start + levels[k]] = np.sqrt(weight / shares)

    def __call__(self, covariates: Floats) -> Profiles:
        """The profiles of subjects with these `covariates` [N, covariates]."""
        values = _profiles(self._recipe, np.array(covariates, order="C"), len(self._large))
        places = np.empty((len(values), len(self._large)), np.int64)
        if places.size:
            places[:] = covariates[:, self._large] + self._starts
            values[:, -len(self._large) :] = self._sizes[places]
        return Profiles(values, places)


profiler_of = functools.lru_cache(maxsize=16)(Profiler)


def _fit_recipe(protocol: TrialProtocol, sample: Floats, chosen: list[int]) -> _Recipe:
    """The recipe for the `chosen` covariates, with its scales taken from `sample`."""
    items = protocol.covariates
    continuous = [k for k in chosen if not items[k].levels and np.ptp(sample[:, k]) > 0]
    indicators = [(k, level) for k in chosen for level in items[k].values[1:]]
    covariates = np.array(continuous + [k for k, _ in indicators], np.int64)
    centres = np.array([sample[:, k].mean() for k in continuous] + [x for _, x in indicators])
    count, width = len(continuous), len(covariates)
    raw = np.where(
        np.arange(width) < count, sample[:, covariates] - centres, sample[:, covariates] == centres
    )
    scored = raw.copy()
    knots, scores = np.full((count, _KNOTS), np.inf), np.zeros((count, _KNOTS))
    for j, k in enumerate(continuous):
        values, normal = _normal_scores(sample[:, k])
        knots[j, : len(values)] = values
        scores[j] = np.pad(normal, (0, _KNOTS - len(values)), "edge")
        scored[:, j] = np.interp(sample[:, k], values, normal)

    # Half a subject's worth of every level keeps a rare or unforeseen one from an endless weight.
    levels = np.array([len(items[k].levels) or np.inf for k in covariates])
    floor = (np.eye(width) - (covariates[:, None] == covariates) / levels) / (2 * protocol.subjects)
    to_main, to_scored = (_whitening(columns, count, floor) for columns in (raw, scored))

    first, second = np.triu_indices(width + 1)
    bends = (first == 0) & (second > 0) & (second <= count)
    products = (first > 0) & ((first == second) | (width <= _MOST_FOR_PRODUCTS))
    pairs = np.column_stack([first, second])[bends | products]
    halved = np.where(pairs[:, 0] == pairs[:, 1], 0.5, 1.0)  # A normal's square has variance 2.
    blank = np.zeros((len(pairs), width + 1))
    recipe = _Recipe(
        covariates, centres, knots, scores, to_main, to_scored, pairs, np.sqrt(halved), blank
    )
    main, further = np.split(_profiles(recipe, np.array(sample, order="C"), 0), [width + 1], axis=1)
    explained = np.linalg.lstsq(main, further, rcond=1e-9)[0]
    variances = np.var(further - main @ explained, axis=0)
    is_product = pairs[:, 0] > 0
    totals = np.where(is_product, variances[is_product].sum(), variances[~is_product].sum()) + 1e-9
    roots = np.sqrt(np.minimum(_OMITTED_VARIANCE * protocol.subjects / totals, LOWER_WEIGHT))
    kept = variances > 1e-9  # A yes/no column is its own square, for one.
    return recipe._replace(
        pairs=pairs[kept],
        weights=(recipe.weights * roots)[kept],
        explained=np.ascontiguousarray((explained * roots).T[kept]),
    )


def _normal_scores(values: Floats) -> tuple[Floats, Floats]:
    """Some of the values, spread over their range, and their normal scores. Ties share a rank."""
    distinct, counts = np.unique(values, return_counts=True)
    scores = ndtri((np.cumsum(counts) - counts / 2) / len(values))
    nearest = np.unique(np.abs(scores[:, None] - np.linspace(-3, 3, _KNOTS)).argmin(axis=0))
    return distinct[nearest], scores[nearest]


def _whitening(columns: Floats, continuous: int, floor: Floats) -> Floats:
    """The triangular matrix that takes 1 and the `columns` to 1 and uncorrelated standard ones."""
    means = columns.mean(axis=0)
    sizes = np.where(np.arange(len(means)) < continuous, columns.std(axis=0), 1.0)
    standard = (columns - means) / sizes
    matrix = np.eye(1 + len(means))
    root = np.linalg.cholesky(standard.T @ standard / len(standard) + floor)
    matrix[1:, 1:] = np.linalg.inv(root) / sizes
    matrix[1:, 0] = -matrix[1:, 1:] @ means
    return matrix


@helper
def _score(knots: Floats, scores: Floats, column: int, value: float) -> float:
    """A value's normal score, by the broken line, which is flat beyond its ends."""
    below = 0
    for k in range(1, knots.shape[1] - 1):
        below += value >= knots[column, k]
    low, high = knots[column, below], knots[column, below + 1]
    part = min(max((value - low) / (high - low), 0.0), 1.0)
    score: float = (1 - part) * scores[column, below] + part * scores[column, below + 1]
    return score


@kernel
def _profiles(recipe: _Recipe, subjects: Floats, spare: int) -> Floats:
    """[N, 1 + P + M + spare] the main effects, then the bends and products, then empty columns."""
    covariates, centres, knots, scores, to_main, to_scored, pairs, weights, explained = recipe
    width = len(to_main)
    out = np.empty((len(subjects), width + len(pairs) + spare))
    raw, scored, white = np.empty(width), np.empty(width), np.empty(width)
    raw[0] = scored[0] = 1.0
    for i in range(len(subjects)):
        for j in range(width - 1):
            value = subjects[i, covariates[j]]
            if j < len(knots):
                raw[j + 1], scored[j + 1] = value - centres[j], _score(knots, scores, j, value)
            else:
                raw[j + 1] = scored[j + 1] = value == centres[j]
        for j in range(width):
            main = other = 0.0
            for k in range(j + 1):
                main += to_main[j, k] * raw[k]
                other += to_scored[j, k] * scored[k]
            out[i, j], white[j] = main, other
        for m in range(len(pairs)):
            entry = weights[m] * white[pairs[m, 0]] * white[pairs[m, 1]]
            for k in range(width):
                entry -= explained[m, k] * out[i, k]
            out[i, width + m] = entry
    return out
