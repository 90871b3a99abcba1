"""Covariates and arms: their levels, their columns in the model, and how tables spell them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.fields import MAX_ARMS
from seqdesign_env.model.terms import MAX_TERMS, Part
from seqdesign_env.scenario.spec import CovariateSpec
from seqdesign_env.tables.cells import canonical
from seqdesign_env.tables.table import Table


@dataclass(frozen=True)
class Covariate:
    """One covariate. It is stored as its own value, or as its level's index if it has labels."""

    name: str
    type: str
    levels: tuple[Any, ...] = ()

    @staticmethod
    def of(name: str, spec: CovariateSpec) -> "Covariate":
        field = f"covariates.{name}.levels"
        if spec.type == "continuous":
            if spec.levels is not None:
                raise ValueError(f"{field}: a continuous covariate has no levels; remove them")
            return Covariate(name, spec.type)
        levels = [0, 1] if spec.levels is None and spec.type == "binary" else spec.levels or []
        if spec.type == "binary" and len(levels) != 2:
            raise ValueError(f"{field} has {len(levels)} entries; give two, or use 'categorical'")
        check_labels(field, levels, MAX_TERMS)
        return Covariate(name, spec.type, tuple(levels))

    @property
    def labelled(self) -> bool:
        """Whether it enters the model as indicators of its levels after the first."""
        return self.type == "categorical" or any(isinstance(x, str | bool) for x in self.levels)

    @property
    def values(self) -> Floats:
        """How each level is stored."""
        return np.array(range(len(self.levels)) if self.labelled else self.levels, np.float64)

    def level_of(self, stored: Floats) -> Ints:
        """The index of each stored value's level."""
        return (stored if self.labelled else stored == self.levels[1]).astype(np.int64)

    def parts(self, index: int) -> list[Part]:
        if not self.labelled:
            return [Part(self.name, index)]
        return [Part(f"{self.name}[{x}]", index, k) for k, x in enumerate(self.levels) if k]

    def read(self, table: Table) -> Floats:
        if not self.levels:
            return table.numbers(self.name)
        stored: Floats = self.values[table.codes(self.name, self.levels).astype(int)]
        return stored

    def spell(self, stored: Floats) -> list[Any]:
        """The inverse of `read`."""
        return [self.levels[int(k)] for k in stored] if self.labelled else list(stored.tolist())


@dataclass(frozen=True)
class Arms:
    """The arms: every combination of the factors' levels, the last factor changing fastest."""

    factors: Mapping[str, Sequence[Any]]

    def __post_init__(self) -> None:
        count = math.prod(map(len, self.factors.values()))
        if not 2 <= count <= MAX_ARMS:
            raise ValueError(
                f"arms: there are {count}; a trial needs 2, and the limit is {MAX_ARMS}"
            )
        for factor, levels in self.factors.items():
            check_labels(f"arms.{factor}" if len(self.factors) > 1 else "arms", levels, MAX_ARMS)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple("+".join(map(str, arm)) for arm in itertools.product(*self.factors.values()))

    def parts(self, coding: str) -> dict[str, list[Part]]:
        """Two levels are coded −1 and +1 if "signed". Otherwise the first is the reference."""
        shape = [len(levels) for levels in self.factors.values()]
        result = {}
        for (name, levels), index in zip(self.factors.items(), np.indices(shape), strict=True):
            level = index.ravel()
            if len(levels) == 2:
                codes = 2.0 * level - 1 if coding == "signed" else level
                result[name] = [Part(name, codes=tuple(codes))]
            else:
                others = list(enumerate(levels))[1:]
                result[name] = [Part(f"{name}[{x}]", codes=tuple(level == k)) for k, x in others]
        return result

    def terms(self) -> list[str]:
        """The main effects and all their interactions."""
        orders = range(1, len(self.factors) + 1)
        return [
            ":".join(names) for k in orders for names in itertools.combinations(self.factors, k)
        ]

    def read(self, table: Table, column: str) -> Floats:
        """Each row's action, NaN if blank: from `column`, or from a column for each factor."""
        if table.has(column) or not all(map(table.has, self.factors)):
            return table.codes(column, self.names, missing=True)
        actions = np.zeros(len(table))
        for name, levels in self.factors.items():
            actions = actions * len(levels) + table.codes(name, levels, missing=True)
        return actions


def count_strata(covariates: Sequence[Covariate]) -> float:
    """The number of distinct subjects: infinite if a covariate is continuous."""
    sizes = [float(len(item.levels)) for item in covariates]
    return math.prod(sizes) if all(sizes) else math.inf


def check_labels(field: str, labels: Sequence[Any], limit: int) -> None:
    """Labels must be few, and differ by more than spaces and letter case."""
    if not 2 <= len(labels) <= limit:
        raise ValueError(f"{field} has {len(labels)} entries; give from 2 to {limit}")
    folded = [canonical(label) for label in labels]
    for index, label in enumerate(folded):
        if not label or label in folded[:index]:
            raise ValueError(f"{field}: {labels[index]!r} is blank or repeated; rename it")


def read_covariates(covariates: Sequence[Covariate], table: Table) -> Floats:
    """[rows, covariates] stored values."""
    stored = np.empty((len(table), len(covariates)))
    for index, covariate in enumerate(covariates):
        stored[:, index] = covariate.read(table)
    return stored
