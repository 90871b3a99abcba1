"""Covariates and arms: their levels, their columns in the model, and how tables spell them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Floats, Ints
from seqdesign_env.common.fields import MAX_ARMS, MAX_LEVELS, factorial_terms
from seqdesign_env.common.warn import warn
from seqdesign_env.model.terms import Part, Terms
from seqdesign_env.scenario.spec import CovariateSpec, ScenarioSpec
from seqdesign_env.tables.cells import OWN_LEVEL, canonical, readings
from seqdesign_env.tables.table import Table, as_table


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
        check_labels(field, levels, MAX_LEVELS)
        return Covariate(name, spec.type, tuple(levels))

    @property
    def labelled(self) -> bool:
        """Whether it enters the model as indicators of its levels after the first."""
        return self.type == "categorical" or any(isinstance(x, str | bool) for x in self.levels)

    @property
    def values(self) -> Floats:
        """[levels] the number that stands for each level in the arrays of covariates."""
        return np.array(range(len(self.levels)) if self.labelled else self.levels, np.float64)

    def level_of(self, stored: Floats) -> Ints:
        """The index of each stored value's level."""
        return (stored if self.labelled else stored == self.levels[1]).astype(np.int64)

    def parts(self, index: int) -> list[Part]:
        """Its columns in the model, given its `index` among the covariates."""
        if not self.labelled:
            return [Part(self.name, index)]
        return [Part(f"{self.name}[{x}]", index, k) for k, x in enumerate(self.levels) if k]

    def read(self, table: Table, gaps: bool = False) -> Floats:
        """[rows] this covariate's column of a table, as stored numbers.

        A blank takes the level "(missing)" if there is one. Otherwise it is NaN if `gaps` is set,
        and an error if not.
        """
        if not self.levels:
            return table.numbers(self.name, gaps)
        own = OWN_LEVEL in self.levels
        codes = table.codes(self.name, self.levels, gaps or own)
        values = np.append(self.values, self.levels.index(OWN_LEVEL) if own else np.nan)
        stored: Floats = values[np.nan_to_num(codes, nan=-1).astype(int)]
        return stored

    def spell(self, stored: Floats) -> list[Any]:
        """Stored numbers as a table would spell them, which is the inverse of `read`."""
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

    def checked_ratio(self, ratio: Sequence[float] | None) -> tuple[float, ...] | None:
        """A scenario's `ratio`, with one number for each arm; or None if the arms are equal."""
        if ratio is not None and len(ratio) != len(self.names):
            raise ValueError(
                f"ratio lists {len(ratio)} numbers; give {len(self.names)}, one for each arm, in "
                f"the order {', '.join(self.names)}"
            )
        return None if ratio is None or len(set(ratio)) == 1 else tuple(ratio)

    def parts(self, coding: str) -> dict[str, list[Part]]:
        """Each factor's columns in the model.

        Under "signed" coding a factor with two levels is −1 and +1. Any other has an indicator for
        each level after the first.
        """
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
        return factorial_terms(list(self.factors))

    def actions(self, treatments: Any, labels: bool | None) -> Ints:
        """Each subject's action, from arms given as labels or as indices.

        `labels` says which of those they are. If it is None, that is judged from the values.
        """
        table = as_table({"treatments": treatments}, "history")
        found, faults = {}, {}
        for labelled, levels in ((False, range(len(self.names))), (True, self.names)):
            try:
                found[labelled] = table.codes("treatments", levels).astype(np.int64)
            except ValueError as fault:
                faults[labelled] = fault
        if labels is None:  # If only one reading works, it is that. Otherwise words are labels.
            words = any(isinstance(x, str) and not readings(x) for x in table.cells("treatments"))
            labels = next(iter(found)) if len(found) == 1 else words
            if not faults and not labels and not np.array_equal(found[False], found[True]):
                warn(
                    f"treatments are read as indices from 0, but the arms are labelled "
                    f"{', '.join(self.names)}; say which with labels=True or labels=False"
                )
        if labels in faults:
            raise faults[labels]
        return found[labels]

    def read(self, table: Table, column: str) -> Floats:
        """Each row's action, NaN if blank: from `column`, or from a column for each factor."""
        combined = table.has(column) and (len(self.factors) == 1 or column not in self.factors)
        if combined or not all(map(table.has, self.factors)):
            return table.codes(column, self.names, missing=True)
        actions = np.zeros(len(table))
        for name, levels in self.factors.items():
            actions = actions * len(levels) + table.codes(name, levels, missing=True)
        return actions


def covariates_of(spec: ScenarioSpec) -> tuple[Covariate, ...]:
    """The scenario's covariates, with their levels checked."""
    return tuple(Covariate.of(*item) for item in spec.covariates.items())


def covariates_in(terms: Terms) -> set[int]:
    """The indices of the covariates that these terms use."""
    return {part.covariate for parts in terms.columns for part in parts if not part.codes}


def count_strata(covariates: Sequence[Covariate]) -> float:
    """The number of distinct subjects: infinite if a covariate is continuous."""
    sizes = [float(len(item.levels)) for item in covariates]
    return math.prod(sizes) if all(sizes) else math.inf


def check_labels(field: str, labels: Sequence[Any], limit: int) -> None:
    """Refuse more than `limit` labels, or two that differ only in spaces and letter case."""
    if not 2 <= len(labels) <= limit:
        raise ValueError(f"{field} has {len(labels)} entries; give from 2 to {limit}")
    seen = {""}
    for label in labels:
        if canonical(label) in seen:
            raise ValueError(f"{field}: {label!r} is blank or repeated; rename it")
        seen.add(canonical(label))


def read_covariates(covariates: Sequence[Covariate], table: Table, gaps: bool = False) -> Floats:
    """[rows, covariates] a table's covariates as stored numbers; see `Covariate.read`."""
    stored = np.empty((len(table), len(covariates)))
    for index, covariate in enumerate(covariates):
        stored[:, index] = covariate.read(table, gaps)
    return stored
