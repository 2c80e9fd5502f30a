"""Numba's compiler without the work that kernels do not need, which halves the first wait.

Numba optimises each function and makes machine code of it, and does both again inside each caller. A
kernel is only ever called from an entry point, so here it stays plain LLVM code until that is compiled.
"""

from llvmlite.binding import Linkage, ModuleRef, create_pass_builder, create_pipeline_tuning_options

from pmprofile._native.releases import relying_on

with relying_on("numba"):
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.compiler_machinery import PassManager
    from numba.core.typed_passes import InlineOverloads, IRLegalization, NopythonRewrites
    from numba.core.untyped_passes import (
        DeadBranchPrune,
        InlineClosureLikes,
        MakeFunctionToJitFunction,
        WithLifting,
    )

#: Passes for array expressions, nested functions, `with`, optional arguments and freeing arrays, none of
#: which a kernel may have.
_IDLE = (
    InlineClosureLikes, InlineOverloads, MakeFunctionToJitFunction, NopythonRewrites, WithLifting,
    DeadBranchPrune, IRLegalization,
)  # fmt: skip


class _EntryLibrary(JITCodeLibrary):
    """An entry point's code. It is optimised once, as a whole, with all the kernels below it."""

    unrolls = True

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Once, and knowing every caller of each kernel, which shows that none of them raises.

        LLVM may then change a callee's arguments, so that must leave no symbol behind: numba's linker would
        take even an internal one for the function of that name in all code that is compiled later.
        """
        for function in self._final_module.functions:
            if not (function.is_declaration or function.name.startswith("cfunc.")):
                function.linkage = Linkage.private
        tuning = create_pipeline_tuning_options(speed_level=2)
        tuning.loop_interleaving = False  # most loops are short
        tuning.loop_vectorization = tuning.loop_unrolling = self.unrolls
        builder = create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _NoEngine:
    def set_env(self, *arguments: object) -> None:
        """Numba would write into the machine code where the function's Python objects are."""


class _KernelLibrary(_EntryLibrary):
    """A kernel's code, which is never run by itself."""

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        """Note each callee's own callees too, after it: the linker drops what nothing has asked for yet."""
        if library not in self._linking_libraries:
            super().add_linking_library(library)
            for callee in library._linking_libraries if isinstance(library, _KernelLibrary) else ():
                self.add_linking_library(callee)

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> ModuleRef:
        whole = super()._get_module_for_linking().clone()
        for callee in self._linking_libraries:
            whole.link_in(JITCodeLibrary._get_module_for_linking(callee), preserve=True)
        return whole

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> object:
        return _NoEngine() if self._finalized else self._codegen


class KernelCompiler(Compiler):
    unrolls = True

    def define_pipelines(self) -> list[PassManager]:
        state, (manager,) = self.state, super().define_pipelines()
        kind = _KernelLibrary if state.flags.no_cfunc_wrapper else _EntryLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.unrolls = self.unrolls
        state.library.enable_object_caching()
        manager.passes = [(step, text) for step, text in manager.passes if step not in _IDLE]
        manager.finalize()
        return [manager]


class PlainCompiler(KernelCompiler):
    """Unrolling and vectorising loops take half of LLVM's time."""

    unrolls = False
