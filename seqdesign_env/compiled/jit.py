"""The decorators for compiled code. Everything compiles on first use and is cached on disk."""

import contextlib
import functools
import gc
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import (
    codegen,
    compiler,
    compiler_machinery,
    event,
    lowering,
    registry,
    typed_passes,
)
from numba.extending import lower_builtin, type_callable

from seqdesign_env.compiled.cache import Cache, stamp

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's passes for closures, comprehensions and whole-array arithmetic, which no kernel has
_NEEDLESS = ("inline_closure_likes", "nopython_rewrites")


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


class _Unfinished(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A helper's code. Only a kernel's copy of it ever runs, so no machine code is made for it."""

    def _optimize_final_module(self) -> None:
        """The kernel optimises it, once it is linked in."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "seqdesign_lowering", _Lower


class _Flags(compiler.Flags):  # type: ignore[misc]
    """Numba's compiler options, made quick to compare.

    Numba keeps its own functions, such as `max`, apart for each set of options, and compares the
    sets at every operator. Ours matter to those functions only by whether references are counted.
    """

    def __hash__(self) -> int:
        return hash(self.nrt)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self.nrt == other.nrt


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = _Flags(self.state.flags)

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, title)
            for step, title in pipeline.passes
            if step.name() not in _NEEDLESS
        ]
        pipeline.finalize()
        return [pipeline]


compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)(_Lowering)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk.

    It may call the helpers of its own file, and those of `seqdesign_env`. The cache would not
    notice an edit to any others.
    """
    # Numba notices an edit to the kernel's own file, but not to the helpers that it calls.
    # The cache file is named after the function, so their hash goes into that name.
    function.__qualname__ += f"_{stamp()}"
    dispatcher = numba.njit(
        function, nogil=True, no_cfunc_wrapper=True, error_model="numpy", pipeline_class=_Compiler
    )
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


def _for_kernels(function: Function, *, inline: bool, allocates: bool) -> Function:
    """Let compiled code call a function, which is compiled once for each list of argument types.

    Numba's own `register_jitable` would compile it again for each kind of caller, and each time
    all the way to machine code.
    """

    @functools.cache
    def compiled_for(kinds: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.nrt, flags.forceinline, flags.error_model = allocates, inline, "numpy"
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
        library = _Unfinished(target.codegen(), function.__qualname__)
        return compiler.compile_extra(
            typing, target, function, kinds, None, flags, {}, library, _Compiler
        )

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
    """Tell the user, once, why the first run is slow; and rest the garbage collector meanwhile.

    The compiler makes millions of objects, and the collector would go through them many times.
    """

    told = False
    resting: Any = None  # The kernel whose compiling stopped the collector

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith(("seqdesign_env.", "planners.")):
            return
        if not self.told:
            self.told = True
            print(
                "seqdesign: compiling kernels; later runs load them from a cache", file=sys.stderr
            )
        if gc.isenabled():
            self.resting = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.resting:
            self.resting = None
            gc.enable()


event.register("numba:compile", _WhileCompiling())
