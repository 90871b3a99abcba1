"""The bridge by which kernels call a criterion that is written in plain Python."""

import ctypes
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.compiled.lanes import WIDTH

CriterionFunction: TypeAlias = Callable[[Floats], Any]

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_failure = threading.local()


class CriterionError(ValueError):
    """Raised in a kernel when the user's criterion function has failed.

    The function's own exception cannot pass through compiled code. The bridge stores it for the
    current thread, and this error picks it up as its cause.
    """

    def __init__(self, message: str = "") -> None:
        cause = None if message else getattr(_failure, "error", None)
        if cause is not None and not isinstance(cause, Exception):
            raise cause
        super().__init__(message or f"the criterion function failed: {cause!r}")
        self.__cause__ = cause


def evaluate(function: CriterionFunction, stacked: bool, covariances: Floats) -> Floats:
    """[N] the user's Ψ of each of `covariances` [N, q, q], checked to be a positive number."""
    if stacked:
        values = np.asarray(function(covariances), np.float64)
        if values.shape != covariances.shape[:1]:
            raise ValueError(
                f"given {len(covariances)} matrices, it must return as many numbers, not an array "
                f"of shape {values.shape}"
            )
        if not 0 < values.min() <= values.max() < math.inf:
            _checked(values[~(values > 0) | np.isinf(values)].item(0))
        return values
    values = np.empty(len(covariances))
    for k, matrix in enumerate(covariances):
        padding = k and np.array_equal(matrix, covariances[k - 1])
        values[k] = values[k - 1] if padding else _checked(function(matrix.copy()))
    return values


def _checked(value: Any) -> float:
    if np.ndim(value) != 0 or not 0 < value < math.inf:
        raise ValueError(f"it must return one positive, finite number, not {value!r}")
    return float(value)


def address(function: CriterionFunction, stacked: bool, terms: int) -> int:
    """The address of a C wrapper for `function`, which a kernel can call.

    The wrapper takes covariance matrices [terms, terms] in each lane, and writes each one's Ψ. It
    reads their number from the first place of its output, and writes −1 there if the function
    raises an exception.
    """
    return ctypes.cast(_bridge(function, stacked, terms), ctypes.c_void_p).value or 0


@functools.cache  # Kernels hold only the address, so the cache also keeps the wrapper alive.
def _bridge(function: CriterionFunction, stacked: bool, terms: int) -> Any:
    def run(source: Any, out: Any) -> None:
        try:
            count = int(out[0])
            by_lane = np.ctypeslib.as_array(source, (count, terms, terms, WIDTH))
            matrices = by_lane.transpose(0, 3, 1, 2).copy().reshape(-1, terms, terms)
            np.ctypeslib.as_array(out, (count * WIDTH,))[:] = evaluate(function, stacked, matrices)
        except BaseException as error:
            _failure.error = error
            out[0] = -1.0

    return ctypes.CFUNCTYPE(None, _DOUBLES, _DOUBLES)(run)
