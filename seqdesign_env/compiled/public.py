"""Compiling through Numba's public interface alone, for versions that `private` is not tested on.

The kernels give the same results, but they compile and run more slowly.
"""

import contextlib
import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from numba.extending import overload, register_jitable

from seqdesign_env.compiled.fingerprint import fingerprint


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function with these options, apart for each list of argument types.

    Numba's cache notices an edit only in a function's own file. But it keeps functions apart by
    name, so each name here ends in a `fingerprint`, and stale code is never found.
    """

    @functools.cache
    def compiled_for(kinds: tuple[Any, ...]) -> Any:
        twin = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        functools.update_wrapper(twin, function)
        twin.__qualname__ += f"_{fingerprint(function, kinds).hex()[:24]}"
        with contextlib.suppress(Exception):  # A damaged file, or no folder that can be written
            cached = numba.njit(twin, cache=True, **options)
            cached.compile(kinds)
            return cached
        return numba.njit(twin, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled_for(tuple(map(numba.typeof, arguments)))(*arguments)

    overload(call, options, strict=False)(lambda *kinds: function)  # For calls from other kernels
    vars(call)["compile"] = compiled_for
    return call


def for_kernels(function: Callable[..., Any], inline: bool, allocates: bool) -> None:
    """Let compiled code call a function. Here any such function may allocate arrays."""
    register_jitable(forceinline=inline, error_model="numpy")(function)
