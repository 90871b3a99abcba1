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


class Support(NamedTuple):
    """All the values that a discrete law can take."""

    points: Floats  # [S, covariates]
    probabilities: Floats  # [subjects, S]


class Law(abc.ABC):
    """The law of each subject's covariates."""

    width: int
    """The number of uniforms that make one subject."""
    static: bool
    """Whether it is the same for every subject."""

    @abc.abstractmethod
    def transform(self, uniforms: Floats, subjects: Ints) -> Floats:
        """[..., T, width] uniforms → [..., T, covariates], for the T subjects listed."""

    @abc.abstractmethod
    def support(self, subjects: Ints, limit: int) -> Support | None:
        """The support, if it has at most `limit` points."""

    def sample(self, streams: Streams, subjects: int) -> Floats:
        """[B, subjects, covariates]: one trial's subjects from each stream."""
        return self.transform(streams.uniform(subjects, self.width), np.arange(subjects))


def _at(values: Floats, subjects: Ints) -> Floats:
    """A parameter has one row, or a row for each subject."""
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
        level = np.zeros(uniforms.shape, np.uint8)
        for k in range(len(self.values) - 1):
            level += uniforms >= steps[:, k]
        return self.values.take(level)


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

    def without_order(self) -> "Cohort":
        """What a planner may assume: the rows, sorted so that they tell nothing of who is next."""
        return Cohort(self.rows[np.lexsort(self.rows.T)] if self.rows.size else self.rows)


def stratified(streams: Streams, count: int, width: int) -> Floats:
    """[B, count, width] uniforms: a Latin hypercube at the midpoints of equal strata."""
    ranks = np.argsort(streams.uniform(width, count), axis=-1)
    return np.ascontiguousarray((ranks.swapaxes(1, 2) + 0.5) / count)
