"""Turning the LLVM code that is generated for a model into machine code.

Numba takes about a second for even the smallest function, and minutes for a large reaction network.
LLVM alone takes hundredths of a second, so a model's machine code need not be kept on disk.
"""

import threading
from collections.abc import Mapping
from functools import cache

import llvmlite.binding as llvm

from pmprofile._native.calling import Compiled
from pmprofile._native.releases import relying_on

#: Optimising takes more than linear time, so functions with more instructions are compiled as they are.
MOST_OPTIMISED = 12_000
#: Looking for like terms to pack adds a fifth to the time for a module of up to so many lines.
_MOST_PACKED = 20_000
_lock = threading.Lock()


@cache
def _host() -> tuple[llvm.Target, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some platforms
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


class Library:
    """The functions of one LLVM module. `imports` gives the address for each of its `@import_N` cells.

    With `packs`, like terms of straight-line code are put into vectors.
    """

    def __init__(self, text: str, imports: Mapping[str, int], *, packs: bool = False) -> None:
        for name, address in imports.items():
            text += f"\n@{name} = internal constant ptr inttoptr (i64 {address} to ptr)"
        with _lock, relying_on("llvmlite"):
            target, cpu, features = _host()
            machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
            module = llvm.parse_assembly(text, llvm.create_context())
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            tuning = llvm.create_pipeline_tuning_options(speed_level=2)
            tuning.slp_vectorization = packs and text.count("\n") <= _MOST_PACKED
            builder = llvm.create_pass_builder(machine, tuning)
            builder.getModulePassManager().run(module, builder)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()

    def function(self, name: str, n_arguments: int = 0) -> Compiled:
        """Its address is 0 if the module has no such function."""
        with _lock:
            return Compiled(self, self._engine.get_function_address(name), n_arguments)
