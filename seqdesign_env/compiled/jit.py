"""The decorators for compiled code. Everything compiles on first use and is cached on disk."""

import functools
import gc
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core import event
from numba.extending import lower_builtin, type_callable

from seqdesign_env.compiled.cache import Cache
from seqdesign_env.compiled.fingerprint import COMPILED
from seqdesign_env.compiled.pipeline import Compiler, compile_for_linking

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    COMPILED.add(function)
    dispatcher = numba.njit(
        function, nogil=True, no_cfunc_wrapper=True, error_model="numpy", pipeline_class=Compiler
    )
    dispatcher._cache = Cache(function)
    return cast(Function, dispatcher)


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but seqdesign's kernels cannot run as plain Python; "
        "unset that environment variable, or set it to 0"
    )


def unchecked(function: Function) -> Function:
    """Wrap a kernel so that Numba does not inspect its arguments' types at every call.

    That inspection can take longer than a small kernel itself. Every call must then pass the same
    types as the first, so use this only on arrays that this package made.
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
    """Let compiled code call a function, which is compiled once for each list of argument types.

    Numba's own `register_jitable` would compile it again for each kind of caller, and each time
    all the way to machine code.
    """
    COMPILED.add(function)

    @functools.cache
    def compiled_for(kinds: tuple[Any, ...]) -> Any:
        return compile_for_linking(function, kinds, inline, allocates)

    @functools.wraps(function)
    def signature_for(*kinds: Any) -> Any:
        return compiled_for(kinds).signature

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compiled = compiled_for(signature.args)
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, signature, values)

    type_callable(function)(lambda context: signature_for)
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(emit)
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
        if dispatcher.py_func in COMPILED and gc.isenabled():
            self.resting = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.resting:
            self.resting = None
            gc.enable()


event.register("numba:compile", _WhileCompiling())
