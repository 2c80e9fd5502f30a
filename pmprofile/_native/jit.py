"""Turning the LLVM code that is generated for a model into machine code.

Numba takes about a second for even the smallest function, and minutes for a large reaction network.
LLVM alone takes hundredths of a second, so a model's machine code need not be kept on disk.
"""

import ctypes
import threading
from collections.abc import Mapping
from functools import cache
from typing import Any

import llvmlite.binding as llvm

#: Optimising takes more than linear time, so functions with more instructions are compiled as they are.
MOST_OPTIMISED = 12_000
_lock = threading.Lock()


@cache
def _host() -> tuple[Any, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some platforms
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


class Function:
    """One compiled function. `raw` calls it with integers and addresses, without the GIL."""

    def __init__(self, library: "Library", address: int, n_arguments: int) -> None:
        self.library, self.address = library, address  # the library owns the memory
        self.raw = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * n_arguments)(address)


class Library:
    """The functions of one LLVM module. `imports` gives the address for each of its `@import_N` cells."""

    def __init__(self, text: str, imports: Mapping[str, int]) -> None:
        for name, address in imports.items():
            text += f"\n@{name} = internal constant ptr inttoptr (i64 {address} to ptr)"
        with _lock:
            target, cpu, features = _host()
            machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
            module = llvm.parse_assembly(text, llvm.create_context())
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
            builder.getModulePassManager().run(module, builder)
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()

    def function(self, name: str, n_arguments: int = 0) -> Function:
        """Its address is 0 if the module has no such function."""
        with _lock:
            return Function(self, self._engine.get_function_address(name), n_arguments)
