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

CriterionFunction: TypeAlias = Callable[[Floats], float]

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


def evaluate(function: CriterionFunction, covariance: Floats) -> float:
    """Call the user's criterion on one covariance matrix, and check that Ψ is a positive number."""
    value = function(covariance)
    if np.ndim(value) != 0 or not 0 < value < math.inf:
        raise ValueError(f"it must return one positive, finite number, not {value!r}")
    return float(value)


def address(function: CriterionFunction, terms: int) -> int:
    """The address of a C wrapper for `function`, which a kernel can call.

    The wrapper takes a covariance matrix [terms, terms] in each lane, and writes each lane's Ψ. If
    the function raises an exception, it writes −1 in the first lane.
    """
    return ctypes.cast(_bridge(function, terms), ctypes.c_void_p).value or 0


@functools.cache  # Kernels hold only the address, so the cache also keeps the wrapper alive.
def _bridge(function: CriterionFunction, terms: int) -> Any:
    def run(source: Any, out: Any) -> None:
        matrices = np.ctypeslib.as_array(source, (terms, terms, WIDTH))
        try:
            for lane in range(WIDTH):
                padding = lane and np.array_equal(matrices[..., lane], matrices[..., lane - 1])
                out[lane] = (
                    out[lane - 1] if padding else evaluate(function, matrices[..., lane].copy())
                )
        except BaseException as error:
            _failure.error = error
            out[0] = -1.0

    return ctypes.CFUNCTYPE(None, _DOUBLES, _DOUBLES)(run)
