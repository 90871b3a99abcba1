"""From term names such as "age" and "age:treatment" to the columns of the model.

Every column is a product of a part that depends on the covariates and a part that depends on the
arm, so a subject's row under arm t is `features(z) * codes[t]`.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats, Ints
from seqdesign_env.common.checks import unknown
from seqdesign_env.compiled.jit import helper, kernel

INTERCEPT = "intercept"
MAX_TERMS = 200
MAX_FACTORS = 5


class Part(NamedTuple):
    """One column of a covariate or of an arm factor. A model column is a product of parts."""

    name: str
    covariate: int = -1  # The covariate's index, or −1 for an arm factor
    level: int = -1  # The level that it indicates, or −1 for the covariate's own value
    codes: tuple[float, ...] = ()  # Its value on each arm, for an arm factor


Key: TypeAlias = frozenset[tuple[Part, int]]


def key_of(parts: Iterable[Part]) -> Key:
    """Identify a product of parts whatever their order, as the set of each part with its power."""
    return frozenset(Counter(parts).items())


class Coding(NamedTuple):
    """The model's columns as plain arrays, which is the form that compiled code can read."""

    factors: Ints  # [q, most parts, 2]: each part's covariate and level, padded with −1
    codes: Floats  # [arms, q]: the part of each column that depends on the arm, or 1


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns of the model, the intercept first."""

    names: tuple[str, ...]
    coding: Coding
    of_treatment: Bools  # [q], the columns that depend on the arm
    of_covariates: Ints  # The indices of the columns that depend on a covariate
    spellings: Mapping[str, int]  # Each accepted name of a column, "a:b" or "b:a", and its index
    columns: tuple[tuple[Part, ...], ...]  # The parts whose product each column is

    def vector(self, field: str, values: Mapping[str, float]) -> Floats:
        """Turn a mapping from column names to numbers into an array [q], with 0 for the others.

        `field` is the name of the setting that gave the mapping, for error messages.
        """
        result = np.zeros(len(self.names))
        seen = set()
        for name, value in values.items():
            if name not in self.spellings:
                raise ValueError(f"{field}: {unknown('term', name, self.names)}")
            if (column := self.spellings[name]) in seen:
                raise ValueError(f"{field} gives {self.names[column]!r} twice; keep one")
            seen.add(column)
            result[column] = value
        return result

    @functools.cached_property
    def keys(self) -> dict[Key, int]:
        """The index of each column, looked up by `key_of` its parts."""
        return {key_of(parts): j for j, parts in enumerate(self.columns)}

    def features(self, covariates: Floats, origin: Floats | None = None) -> Floats:
        """[..., q] the part of each column that depends on the `covariates` [..., covariates].

        The covariates are measured from `origin`, if that is given.
        """
        *batch, width = covariates.shape
        flat = np.require(covariates.reshape(math.prod(batch), width), np.float64, ["C", "W"])
        out = np.empty((len(flat), len(self.names)))
        _features(self.coding.factors, np.zeros(width) if origin is None else origin, flat, out)
        return out.reshape(*batch, len(self.names))

    def rows(self, covariates: Floats) -> Floats:
        """[..., arms, q] the model row on each arm, for these `covariates` [..., covariates]."""
        return self.features(covariates)[..., None, :] * self.coding.codes

    def rows_taken(self, covariates: Floats, arms: Ints) -> Floats:
        """[..., q] the model rows of subjects with these `covariates`, on the `arms` they got."""
        return self.features(covariates) * self.coding.codes[arms]


def expand(terms: Sequence[str], variables: Mapping[str, Sequence[Part]], arms: int) -> Terms:
    """Expand term names into the model's columns. A categorical term gives several.

    `variables` gives the columns of each covariate and arm factor, and `arms` is the number of
    arms.
    """
    columns: list[tuple[Part, ...]] = [()]
    spellings, seen = {INTERCEPT: 0}, set()
    for term in terms:
        if term == INTERCEPT:
            continue
        names = _split(term, variables)
        if (key := tuple(sorted(names))) in seen:
            raise ValueError(f"terms lists {term!r} twice; keep one")
        seen.add(key)
        width = math.prod(len(variables[name]) for name in names)
        if len(columns) + width > MAX_TERMS:
            raise ValueError(
                f"terms: with {term!r} the model passes the limit of {MAX_TERMS} columns; "
                "drop terms or merge levels"
            )
        if width == 1:
            spellings |= {":".join(order): len(columns) for order in itertools.permutations(names)}
        for parts in itertools.product(*(variables[name] for name in names)):
            labels = itertools.permutations(part.name for part in parts)
            spellings |= {":".join(order): len(columns) for order in labels}
            columns.append(parts)

    factors = np.full((len(columns), max(map(len, columns)), 2), -1, np.int64)
    codes = np.ones((arms, len(columns)))
    for j, parts in enumerate(columns):
        for k, part in enumerate(parts):
            factors[j, k] = part.covariate, part.level
            if part.codes:
                codes[:, j] *= part.codes
    of_treatment = np.array([any(part.codes for part in parts) for parts in columns])
    if not of_treatment.any():
        factor = next(name for name, parts in variables.items() if parts[0].codes)
        raise ValueError(f"terms: no term involves the arms; add {factor!r}")
    titles = tuple(":".join(part.name for part in parts) or INTERCEPT for parts in columns)
    of_covariates = np.flatnonzero((factors[..., 0] >= 0).any(axis=1)).copy()
    return Terms(
        titles, Coding(factors, codes), of_treatment, of_covariates, spellings, tuple(columns)
    )


def factors_in(term: str, variables: Container[str]) -> list[str]:
    """Split a term such as "age:treatment" into its names. A variable's own name stays whole."""
    return [term] if term in variables else [name.strip() for name in term.split(":")]


def _split(term: str, variables: Mapping[str, Sequence[Part]]) -> list[str]:
    names = factors_in(term, variables)
    for name in names:
        if name not in variables:
            raise ValueError(f"terms: {unknown('covariate or arm factor', name, variables)}")
        signed = set(variables[name][0].codes) == {-1, 1}
        # The square of a single 0/1 column is that column, which does no harm.
        if names.count(name) > 1 and (len(variables[name]) > 1 or signed):
            raise ValueError(
                f"terms: {term!r} multiplies {name!r} by itself, but its levels are labels, which "
                f"have no square. Write it once: {name!r} already gives each level its own effect"
            )
    if len(names) > MAX_FACTORS:
        raise ValueError(f"terms: {term!r} passes the limit of {MAX_FACTORS} factors in a term")
    return names


@helper
def feature(factors: Ints, origin: Floats, covariates: Floats, subject: int, column: int) -> float:
    """The part of one model column that depends on the covariates, for `covariates[subject]`."""
    product = 1.0
    for k in range(factors.shape[1]):
        covariate = factors[column, k, 0]
        level = factors[column, k, 1]
        if covariate >= 0:
            value = covariates[subject, covariate]
            product *= value - origin[covariate] if level < 0 else value == level
    return product


@kernel
def _features(factors: Ints, origin: Floats, covariates: Floats, out: Floats) -> None:
    for subject in range(len(out)):
        for column in range(out.shape[1]):
            out[subject, column] = feature(factors, origin, covariates, subject, column)
