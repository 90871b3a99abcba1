"""The decorators for compiled code. Everything compiles on first use and is cached on disk."""

import gc
import importlib
import inspect
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core import event

from seqdesign_env.compiled.fingerprint import COMPILED

TESTED = numba.__version__.startswith(tuple(f"0.{minor}." for minor in range(61, 69)))
"""Whether the tests have passed with this version of Numba and our use of its private parts."""

_compiler = importlib.import_module(f"seqdesign_env.compiled.{'private' if TESTED else 'public'}")

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    COMPILED.add(function)
    return cast(Function, _compiler.kernel(function, nogil=True, error_model="numpy"))


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but seqdesign's kernels cannot run as plain Python; "
        "unset that environment variable, or set it to 0"
    )


def unchecked(function: Function) -> Function:
    """Wrap a kernel so that Numba does not inspect its arguments' types at every call.

    That inspection can take longer than a small kernel itself. Every call must then pass the same
    types as the first, so use this only on arrays that this package made. An untested version of
    Numba still inspects them, but quickly.
    """
    if function is _refuse:
        return function
    dispatcher: Any = function
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return cast(Function, call)


def _for_kernels(function: Function, *, inline: bool, allocates: bool) -> Function:
    COMPILED.add(function)
    _compiler.for_kernels(function, inline, allocates)
    return function


def helper(function: Function) -> Function:
    """Compile a function that kernels call, and inline it into them.

    It is compiled without reference counting, which is faster, so it cannot allocate arrays.
    """
    return _for_kernels(function, inline=True, allocates=False)


def routine(function: Function) -> Function:
    """Like `helper`, but the function is not inlined. Large ones then compile much sooner."""
    return _for_kernels(function, inline=False, allocates=False)


def allocator(function: Function) -> Function:
    """Like `routine`, but the function may allocate arrays. Call it before a kernel's loops."""
    return _for_kernels(function, inline=False, allocates=True)


class _WhileCompiling(event.Listener):  # type: ignore[misc]
    """Rest the garbage collector while a kernel compiles.

    The compiler makes millions of objects, and the collector would go through them many times.
    """

    resting: Any = None  # The kernel whose compiling stopped the collector

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if inspect.unwrap(dispatcher.py_func) in COMPILED and gc.isenabled():
            self.resting = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.resting:
            self.resting = None
            gc.enable()


event.register("numba:compile", _WhileCompiling())
