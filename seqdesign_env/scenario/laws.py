"""Laws of the covariates. A law turns uniform numbers into subjects."""

import abc
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.fields import MAX_VALUE
from seqdesign_env.common.streams import Streams

_SCORES = np.linspace(-8, 8, 513)


class Support(NamedTuple):
    """All the values that a discrete law can take."""

    points: Floats  # [S, covariates]
    probabilities: Floats  # [subjects, S]


class Block(NamedTuple):
    """A group of covariates that is independent of the rest, as S weighted points for averaging.

    If the law changes along the trial, there are points and weights for each of P subjects.
    """

    columns: list[int]
    points: Floats  # [P or 1, S, len(columns)]
    weights: Floats  # [P or 1, S]


class Law(abc.ABC):
    """The law of each subject's covariates."""

    width: int
    """The number of uniforms that make one subject."""
    static: bool
    """Whether the law is the same for every subject of the trial."""

    @abc.abstractmethod
    def transform(self, uniforms: Floats, subjects: Ints) -> Floats:
        """[..., T, width] uniforms → [..., T, covariates], for the T subjects listed."""

    @abc.abstractmethod
    def support(self, subjects: Ints, limit: int) -> Support | None:
        """Every value that these subjects can take, or None if there are more than `limit`."""

    @abc.abstractmethod
    def blocks(self, subjects: Ints) -> list[Block]:
        """Weighted points over which to average, for the subjects at these places in the trial."""

    @abc.abstractmethod
    def extremes(self, subjects: Ints) -> list[Floats | None]:
        """Each covariate's levels, or the two ends of its range; None if that has no end."""

    def sample(self, streams: Streams, subjects: int) -> Floats:
        """[B, subjects, covariates]: one trial's subjects from each stream."""
        return self.transform(streams.uniform(subjects, self.width), np.arange(subjects))


def _at(values: Floats, subjects: Ints) -> Floats:
    """These subjects' rows of a parameter; or its one row, if it is the same for everybody."""
    return values if len(values) == 1 else values[subjects]


@dataclass(frozen=True, eq=False)
class Discrete:
    """A binary or categorical covariate."""

    values: Floats  # [levels]
    probabilities: Floats  # [1 or n, levels]

    @property
    def static(self) -> bool:
        return len(self.probabilities) == 1

    def quantile(self, uniforms: Floats, subjects: Ints) -> Floats:
        steps = np.cumsum(_at(self.probabilities, subjects), axis=1)
        if self.static and len(self.values) > 16:
            return self.values.take(np.searchsorted(steps[0, :-1], uniforms, "right"))
        level = np.zeros(uniforms.shape, np.uint8 if len(self.values) < 256 else np.uint16)
        for k in range(len(self.values) - 1):
            level += uniforms >= steps[:, k]
        return self.values.take(level)

    def quadrature(self, subjects: Ints) -> tuple[Floats, Floats]:
        """The levels, and their probabilities for these subjects, each [subjects or 1, levels]."""
        return self.values[None], _at(self.probabilities, subjects)

    def extremes(self, subjects: Ints) -> Floats | None:
        return self.values


@dataclass(frozen=True, eq=False)
class Continuous:
    """A covariate that follows a distribution of `scipy.stats`."""

    distribution: str
    parameters: Mapping[str, Floats]  # Each [1 or n]

    @property
    def static(self) -> bool:
        return all(len(values) == 1 for values in self.parameters.values())

    def quantile(self, uniforms: Floats, subjects: Ints) -> Floats:
        parameters = {name: _at(values, subjects) for name, values in self.parameters.items()}
        if self.distribution == "norm" and parameters.keys() <= {"loc", "scale"}:
            # The usual case, spared the slow import of scipy.stats.
            scale = parameters.get("scale", 1.0)
            positive = np.where(scale > 0, scale, np.nan)
            values = parameters.get("loc", 0.0) + positive * ndtri(uniforms)
        else:
            import scipy.stats

            values = getattr(scipy.stats, self.distribution).ppf(uniforms, **parameters)
        clipped: Floats = np.clip(values, -MAX_VALUE, MAX_VALUE)
        return clipped

    def quadrature(self, subjects: Ints) -> tuple[Floats, Floats]:
        """Points and weights for averaging: the quantiles at an even grid of normal scores.

        If the tails are too heavy for a variance to exist, the grid stops at three deviations.
        """
        subjects = subjects[:1] if self.static else subjects
        weights = np.exp(-0.5 * _SCORES**2)
        weights /= weights.sum()
        points = self.quantile(np.tile(ndtr(_SCORES)[:, None], len(subjects)), subjects).T
        squares = weights * (points - points[:, len(_SCORES) // 2, None]) ** 2
        if not squares[:, np.abs(_SCORES) > 4.5].sum() <= 0.1 * squares.sum():
            inner = np.abs(_SCORES) < 3
            points, weights = points[:, inner], weights[inner] / weights[inner].sum()
        return points, weights[None]

    def extremes(self, subjects: Ints) -> Floats | None:
        ends = self.quantile(np.tile([[1e-300], [1.0]], len(subjects)), subjects)
        lowest = self.quantile(np.zeros(len(subjects)), subjects)
        if max(np.abs(ends).max(), np.abs(lowest).max()) >= MAX_VALUE:
            return None
        return np.array([ends.min(), ends.max()])


class Marginals(Law):
    """Covariates that are independent, apart from a Gaussian copula over the `correlated` ones."""

    def __init__(
        self, marginals: Sequence[Discrete | Continuous], correlated: Sequence[int], factor: Floats
    ) -> None:
        self.marginals = marginals
        self.correlated = list(correlated)
        self.factor = factor
        self.width = len(marginals)
        self.static = all(law.static for law in marginals)

    def transform(self, uniforms: Floats, subjects: Ints) -> Floats:
        if self.correlated:
            normals = ndtri(uniforms[..., self.correlated])
            uniforms = uniforms.copy()
            for column, weights in zip(self.correlated, self.factor, strict=True):
                mixed = sum(weight * normals[..., k] for k, weight in enumerate(weights))
                uniforms[..., column] = np.clip(ndtr(mixed), 1e-16, 1 - 1e-16)
        out = np.empty(uniforms.shape)
        for column, marginal in enumerate(self.marginals):
            out[..., column] = marginal.quantile(uniforms[..., column], subjects)
        return out

    def support(self, subjects: Ints, limit: int) -> Support | None:
        laws = [law for law in self.marginals if isinstance(law, Discrete)]
        if len(laws) < self.width or math.prod(len(law.values) for law in laws) > limit:
            return None
        probabilities = np.ones((len(subjects), 1))
        for law in laws:
            joint = probabilities[:, :, None] * _at(law.probabilities, subjects)[:, None, :]
            probabilities = joint.reshape(len(subjects), joint.shape[1] * joint.shape[2])
        points = np.array(list(itertools.product(*(law.values for law in laws))), np.float64)
        return Support(points, probabilities)

    def blocks(self, subjects: Ints) -> list[Block]:
        blocks = []
        for column, marginal in enumerate(self.marginals):
            if column not in self.correlated:
                points, weights = marginal.quadrature(subjects)
                blocks.append(Block([column], points[..., None], weights))
        if self.correlated:
            subjects = subjects[:1] if self.static else subjects
            uniforms = _balanced_uniforms(self.width, len(subjects))
            points = self.transform(uniforms, subjects).swapaxes(0, 1)[..., self.correlated]
            blocks.append(
                Block(self.correlated, points, np.full((1, len(uniforms)), 1 / len(uniforms)))
            )
        return blocks

    def extremes(self, subjects: Ints) -> list[Floats | None]:
        return [marginal.extremes(subjects) for marginal in self.marginals]


def _balanced_uniforms(width: int, subjects: int) -> Floats:
    """[S, subjects, width] uniforms whose normal scores have exactly mean 0 and covariance I."""
    half = ndtri(stratified(layout_streams(), max(4096 // subjects, 2 * width, 256), width)[0])
    scores = np.concatenate([half, -half])
    white = np.linalg.solve(np.linalg.cholesky(scores.T @ scores / len(scores)), scores.T).T
    return np.repeat(ndtr(white)[:, None], subjects, axis=1)


class Cohort(Law):
    """The rows of a table: resampled with replacement, shuffled, or replayed in order."""

    width, static = 1, True

    def __init__(self, rows: Floats, order: str = "resample") -> None:
        self.rows, self.order = rows, order
        self.points, counts = np.unique(rows, axis=0, return_counts=True)
        self.shares = counts / len(rows)

    def transform(self, uniforms: Floats, subjects: Ints) -> Floats:
        return self.rows[(uniforms[..., 0] * len(self.rows)).astype(np.int64)]

    def support(self, subjects: Ints, limit: int) -> Support | None:
        if len(self.points) > limit:
            return None
        return Support(self.points, np.tile(self.shares, (len(subjects), 1)))

    def sample(self, streams: Streams, subjects: int) -> Floats:
        if self.order == "replay":
            return np.tile(self.rows[:subjects], (len(streams), 1, 1))
        if self.order == "shuffle":
            draws = (streams[k : k + 1].uniform(len(self.rows))[0] for k in range(len(streams)))
            return np.stack([self.rows[np.argsort(keys)[:subjects]] for keys in draws])
        return super().sample(streams, subjects)

    def blocks(self, subjects: Ints) -> list[Block]:
        return [Block(list(range(self.rows.shape[1])), self.points[None], self.shares[None])]

    def extremes(self, subjects: Ints) -> list[Floats | None]:
        return [np.array([column.min(), column.max()]) for column in self.rows.T]

    def without_order(self) -> "Cohort":
        """What a planner may assume: the rows, sorted so that they tell nothing of who is next."""
        return Cohort(self.rows[np.lexsort(self.rows.T)] if self.rows.size else self.rows)


def layout_streams() -> Streams:
    """A fixed stream, for placing the points that stand for a law. No simulated trial reads it."""
    return Streams.of_replicates(0, 0, 1)


def typical_subjects(law: Law, subjects: int, count: int) -> Floats:
    """[count, covariates] fixed points, spread evenly over the law and a trial of `subjects`."""
    uniforms = stratified(layout_streams(), count, law.width)
    return law.transform(uniforms[0], np.arange(count) * subjects // count)


def stratified(streams: Streams, count: int, width: int) -> Floats:
    """[B, count, width] uniforms: a Latin hypercube at the midpoints of equal strata."""
    ranks = np.argsort(streams.uniform(width, count), axis=-1)
    return np.ascontiguousarray((ranks.swapaxes(1, 2) + 0.5) / count)
