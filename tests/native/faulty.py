"""Kernels with a fault each. Run as a script in the checked mode, this prints what each call raises."""

import json

import numpy as np

from pmprofile._native.jit import Library
from pmprofile._native.kernels import (
    FloatPointer,
    Struct,
    call,
    export_function,
    floats_at,
    kernel,
    layout,
    pointer,
    record_at,
    release,
    resize,
    run,
    view,
)

HOLDER = layout("array function")
WRITER = """
define void @write(ptr %out, i64 %index) {
  %item = getelementptr double, ptr %out, i64 %index
  store double 1.0, ptr %item
  ret void
}"""
CASES = "argument", "field", "block", "moved", "view", "generated", "released", "grown", "twice", "null"
ARGUMENT, FIELD, BLOCK, MOVED, VIEW, GENERATED, RELEASED, GROWN, TWICE, NULL = range(len(CASES))


@kernel
def write(target, index):
    target[index] = 1.0


def touch(case: int, index: int, array: FloatPointer, address: int) -> None:
    """Use one item of four, in one of several ways."""
    holder, block = record_at(address, HOLDER), resize(0, 4)
    if case == ARGUMENT:
        write(array, index)
    elif case == FIELD:
        array[0] = floats_at(holder.array)[index]
    elif case == BLOCK:
        while index:  # this would never end if the fault did not end it
            write(floats_at(block), index)
            index *= floats_at(block)[index] != 1.0
    elif case == MOVED:
        write(pointer(floats_at(block), index), 0)
    elif case == VIEW:
        view(array, (2, 2))[0, index - 2] = 1.0
    elif case == GENERATED:
        call(holder.function, (floats_at(block), index))
    old = block
    if case == GROWN:
        block = resize(block, 8)
    release(block)
    if case == TWICE:
        release(block)
    elif case >= RELEASED:
        write(floats_at(0 if case == NULL else old), index)


def outcome(case, index):
    holder = Struct(HOLDER, array=np.zeros(4), function=Library(WRITER, {}).function("write"))
    try:
        run(export_function(touch), case, index, np.zeros(4), holder.address)
    except IndexError as error:
        return str(error)
    return ""


if __name__ == "__main__":
    indices = {name: (3, 4, -3, 10**9)[: 3 if name == "generated" else 4] for name in CASES}
    print(json.dumps({name: [outcome(CASES.index(name), i) for i in indices[name]] for name in CASES}))
