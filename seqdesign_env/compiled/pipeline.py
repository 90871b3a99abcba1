"""Our changes to Numba's compiler, which make kernels smaller and quicker to compile.

They rest on Numba's private parts; docs/architecture.md says what each one gains.
"""

from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler, compiler_machinery, lowering, registry, typed_passes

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


class Compiler(compiler.CompilerBase):  # type: ignore[misc]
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


def compile_for_linking(
    function: Callable[..., Any], kinds: tuple[Any, ...], inline: bool, allocates: bool
) -> Any:
    """Compile a function for arguments of these Numba types, to be linked into kernels."""
    flags = compiler.Flags()
    flags.nrt, flags.forceinline, flags.error_model = allocates, inline, "numpy"
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
    library = _Unfinished(target.codegen(), function.__qualname__)
    return compiler.compile_extra(
        typing, target, function, kinds, None, flags, {}, library, Compiler
    )
