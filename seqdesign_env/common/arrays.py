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

# These limits are arrays because NumPy would convert a float to one at every call.
_LOWEST, _HIGHEST = np.array(-700.0), np.array(700.0)


def take(record: Record, trials: Array | slice) -> Record:
    """Select the chosen trials from a named tuple whose arrays all have a leading trial axis.

    Consecutive trials, given as a slice, are a view. Any others are copied, since kernels take the
    arrays to be contiguous.
    """
    if isinstance(trials, slice) and trials.step not in (None, 1):
        trials = np.arange(len(record[0]))[trials]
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
    """Cut `count` items into consecutive slices, to limit the memory that a loop uses at once.

    An item holds `each` numbers. A slice holds at most `budget` numbers, but at least one item.
    """
    step = max(1, budget // max(each, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def across_arms(operation: np.ufunc, values: Floats) -> Floats:
    """Reduce [B, arms] to [B, 1] with an `operation` such as `np.minimum`.

    It goes column by column, because NumPy's own reductions are slow along a short last axis.
    """
    reduced: Floats = functools.reduce(operation, values.T)
    return reduced[:, None]


def exp_finite(logarithm: Floats) -> Floats:
    """The exponential, clipped so that it is never 0 or infinite.

    A determinant of 200 terms can lie outside the range of a double, though its log does not.
    """
    values: Floats = np.exp(np.minimum(np.maximum(logarithm, _LOWEST), _HIGHEST))
    return values
