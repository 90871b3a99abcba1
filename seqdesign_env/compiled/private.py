"""Our changes to Numba's compiler, which make kernels smaller and quicker to compile.

They rest on Numba's private parts, so `jit` imports this file only for versions that are tested.
docs/architecture.md says what each change gains.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, compiler_machinery, lowering, registry, typed_passes
from numba.extending import lower_builtin, type_callable

from seqdesign_env.compiled.cache import Cache


class _Lower(lowering.Lower):  # type: ignore[misc]
    """Numba's step that generates code, changed to optimise for size.

    Our loops run only a few times each, so unrolling them slows both compiling and running.
    """

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
        inline = getattr(self.library, "inline", False)
        self.function.attributes.add("alwaysinline" if inline else "noinline")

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


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Numba's function with these options, and with our compiler and our cache."""
    dispatcher = numba.njit(function, no_cfunc_wrapper=True, pipeline_class=_Compiler, **options)
    dispatcher._cache = Cache(function)
    return dispatcher


def for_kernels(function: Callable[..., Any], inline: bool, allocates: bool) -> None:
    """Let compiled code call a function, which is compiled once for each list of argument types.

    Numba's own `register_jitable` would compile it again for each kind of caller, and each time
    all the way to machine code.
    """

    @functools.cache
    def compiled_for(kinds: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.nrt, flags.error_model = allocates, "numpy"
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
        library = _Unfinished(target.codegen(), function.__qualname__)
        library.inline = inline  # Numba would compile its `max` and `min` again for each flag.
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
