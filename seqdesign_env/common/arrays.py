"""Names for array types, and slicing of records that hold one row per trial."""

import functools
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]

Record = TypeVar("Record", bound=NamedTuple)

_LOWEST, _HIGHEST = np.array(-700.0), np.array(700.0)  # NumPy would convert floats at each call.


def take(record: Record, trials: Array | slice) -> Record:
    """The chosen trials of a record whose arrays all have a leading trial axis."""
    return record._make(
        take(field, trials) if isinstance(field, tuple) else field[trials]  # type: ignore[type-var]
        for field in record
    )


def put(record: Record, trials: Array, source: Record) -> None:
    """Overwrite the chosen trials of `record` with all those of `source`."""
    for field, values in zip(record, source, strict=True):
        if isinstance(field, tuple):
            put(field, trials, values)  # type: ignore[type-var]
        else:
            field[trials] = values


def slices(count: int, each: int, budget: int = 1 << 18) -> list[slice]:
    """Cut `count` items of `each` numbers into runs of about `budget` numbers."""
    step = max(1, budget // max(each, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def across_arms(operation: np.ufunc, values: Floats) -> Floats:
    """Reduce [B, arms] to [B, 1], column by column: NumPy is slow along a short last axis."""
    reduced: Floats = functools.reduce(operation, values.T)
    return reduced[:, None]


def exp_finite(logarithm: Floats) -> Floats:
    """exp, held within the doubles: a determinant of 200 terms can lie outside them."""
    values: Floats = np.exp(np.minimum(np.maximum(logarithm, _LOWEST), _HIGHEST))
    return values
