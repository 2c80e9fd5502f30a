"""All that a kernel is written with. A kernel is a function on raw pointers that numba compiles."""

from pmprofile._native.calling import Compiled, Struct, Table, run
from pmprofile._native.exporting import (
    NODES,
    apart,
    compile_apart,
    export,
    export_function,
    export_kernel,
    share,
)
from pmprofile._native.options import Kernel, inlined, kernel, merged
from pmprofile._native.pointers import (
    FLOATS,
    INTS,
    Address,
    FloatPointer,
    IntPointer,
    Record,
    address_of,
    aligned,
    at_address,
    call,
    floats_at,
    ints_at,
    layout,
    location,
    pointer,
    record_at,
    release,
    resize,
    view,
)
from pmprofile._native.references import by_reference
from pmprofile._types import Floats

__all__ = [
    "FLOATS", "INTS", "NODES", "Address", "Compiled", "FloatPointer", "IntPointer", "Kernel", "Record",
    "Struct", "Table", "address_of", "aligned", "apart", "at_address", "by_reference", "call",
    "compile_apart", "copy", "export", "export_function", "export_kernel", "fill", "floats_at", "inlined",
    "ints_at", "kernel", "layout", "location", "merged", "pointer", "record_at", "release", "resize", "run",
    "share", "view",
]  # fmt: skip


@kernel
def fill(target: FloatPointer | Floats, count: int, value: float) -> None:
    out = pointer(target, 0)
    for i in range(count):
        out[i] = value


@kernel
def copy(target: FloatPointer | Floats, source: FloatPointer | Floats, count: int) -> None:
    out, values = pointer(target, 0), pointer(source, 0)
    for i in range(count):
        out[i] = values[i]
