"""The decorators for compiled code. Everything compiles on first use and is cached on disk."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, compiler_machinery, event, lowering, typed_passes
from numba.extending import register_jitable

from seqdesign_env.compiled.cache import Cache, stamp

Function = TypeVar("Function", bound=Callable[..., Any])


class _Lower(lowering.Lower):  # type: ignore[misc]
    """Numba's step that generates code, changed to optimise for size.

    Our loops run only a few times each, so unrolling them slows both compiling and running.
    """

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
        if not self.flags.forceinline:
            self.function.attributes.add("noinline")

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        """Make the wrapper that Python calls, with no reference counts for the arguments' arrays.

        That is safe because the caller keeps them alive. A kernel that returns an array still
        counts references.
        """
        counted = self.context.data_model_manager[self.fndesc.restype].contains_nrt_meminfo()
        self.context.subtarget(enable_nrt=counted).create_cpython_wrapper(
            self.library, self.fndesc, self.env, self.call_helper, release_gil=release_gil
        )


class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "seqdesign_lowering", _Lower


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, title)
            for step, title in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)(_Lowering)
_OPTIONS = {"error_model": "numpy", "pipeline_class": _Compiler}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk.

    It may call the helpers of its own file, and those of `seqdesign_env`. The cache would not
    notice an edit to any others.
    """
    # Numba notices an edit to the kernel's own file, but not to the helpers that it calls.
    # The cache file is named after the function, so their hash goes into that name.
    function.__qualname__ += f"_{stamp()}"
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No writable cache folder: compile in each process.
        dispatcher._cache = Cache(function)
    return cast(Function, dispatcher)


def unchecked(function: Function) -> Function:
    """Wrap a kernel so that Numba does not inspect its arguments' types at every call.

    That inspection can take longer than a small kernel itself. Every call must then pass the same
    types as the first, so use this only on arrays that this package made.
    """
    dispatcher: Any = function
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return cast(Function, call)


def helper(function: Function) -> Function:
    """Compile a function that kernels call, and inline it into them.

    It is compiled without reference counting, which is faster, so it cannot allocate arrays.
    """
    return cast(Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))


def routine(function: Function) -> Function:
    """Like `helper`, but the function is not inlined. Large ones then compile much sooner."""
    return cast(Function, register_jitable(_nrt=False, forceinline=False, **_OPTIONS)(function))


def allocator(function: Function) -> Function:
    """Like `routine`, but the function may allocate arrays. Call it before a kernel's loops."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


class _Notice(event.Listener):  # type: ignore[misc]
    """Tell the user, once, why the first run is slow."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith(("seqdesign_env.", "planners.")):
            self.given = True
            print(
                "seqdesign: compiling kernels; later runs load them from a cache", file=sys.stderr
            )

    def on_end(self, ended: Any) -> None:
        """Only the start is announced."""


event.register("numba:compile", _Notice())
