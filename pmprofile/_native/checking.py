"""The checked mode, in which a bad index in a kernel raises `IndexError`. Set PMPROFILE_CHECKED=1 for it.

A *block* is some memory from `resize`, or an array that Python has handed to compiled code. A table
gives the block that an address lies in. Each load and store of a kernel must lie in the same block as
the pointer that it indexes (see `instrumenting`). A fault is noted here, makes all kernels return, and
is raised once Python has control again.

A pointer that runs from one part of a block into the next is not noticed, unless it is a `view`. A model's
generated code is checked only for writing past the ends of a block from `resize`.
"""

import ctypes
import os
import weakref
from collections import deque
from functools import cache

import llvmlite.binding as llvm
import numba
import numpy as np
from numpy.typing import NDArray

ON = os.environ.get("PMPROFILE_CHECKED", "0") not in ("", "0")

#: Rows of the table. Addresses that are this many words apart share one, which can only hide a fault.
_ROWS = 1 << 24
#: Words before and after a block from `resize`, and what they hold until it is released.
_MARGIN, _UNTOUCHED = 16, 0x7FF8_0BAD_0BAD_0BAD
#: So many released blocks are held back, so that their addresses do not come into use again at once.
_HELD_BACK = 256
#: No system gives out memory below this address.
_NULL_PAGE = 1 << 16
OUTSIDE, RELEASED, NULL, SHAPE = range(4)
_CAUSES = {
    OUTSIDE: "went outside its block of memory",
    RELEASED: "used memory that was released",
    NULL: "used a null pointer",
    SHAPE: "has an index outside an array's shape",
}

#: By word of memory: the start and the end of its block. A released block has a negative end.
_table = np.zeros((_ROWS if ON else 0, 2), np.int64)
#: Its first word is 1 while a fault waits to be raised. A bad load or store goes to the others.
_flag = np.zeros(32, np.int64)
_faults: list[str] = []
_live: dict[int, NDArray[np.int64]] = {}
_released = deque[NDArray[np.int64]]()


def _mark(first: int, last: int, start: int, end: int) -> None:
    """Enter a block for the addresses from `first` up to `last`."""
    row, count = (first >> 3) % _ROWS, (last - first + 7) >> 3
    _table[row : row + count] = _table[: max(row + count - _ROWS, 0)] = start, end


def watch(array: NDArray[np.generic]) -> None:
    """Make a block of the whole array that this one is a view of, for as long as that lives."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    start = array.ctypes.data
    end, known = start + array.nbytes, _table[(start >> 3) % _ROWS]
    if known[0] <= start <= end <= known[1] or not array.flags.forc:
        return
    last = end + (_table[(end >> 3) % _ROWS, 0] != end)  # a pointer may stand just past its array
    _mark(start, last, start, end)
    weakref.finalize(array, _mark, start, last, 0, 0).atexit = False


def _note(message: str) -> None:
    _faults.append(message)
    _flag[0] = 1


def raise_fault() -> None:
    """Raise the first fault since the last call, if there was one."""
    if _faults:
        message, _flag[0] = _faults[0], 0
        _faults.clear()
        raise IndexError(message)


@ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
def _fault(cause: int, place: int) -> None:
    _note(f"The kernel at {ctypes.string_at(place).decode()} {_CAUSES[cause]}.")


def _enter(memory: NDArray[np.int64], sign: int) -> int:
    first = memory.ctypes.data
    start, last = first + 8 * _MARGIN, first + memory.nbytes
    _mark(first, last, start, sign * (last - 8 * _MARGIN))
    return start


@ctypes.CFUNCTYPE(None, ctypes.c_int64)
def _free(address: int) -> None:
    if not address:
        return
    if (memory := _live.pop(address, None)) is None:
        return _note("A kernel released memory twice, or memory that `resize` did not give.")
    if (memory[:_MARGIN] != _UNTOUCHED).any() or (memory[-_MARGIN:] != _UNTOUCHED).any():
        _note("Generated code wrote outside a block of memory.")
    _enter(memory, -1)
    _released.append(memory)
    if len(_released) > _HELD_BACK:
        oldest = _released.popleft()
        _mark(oldest.ctypes.data, oldest.ctypes.data + oldest.nbytes, 0, 0)


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
def _realloc(address: int, size: int) -> int:
    """The block always moves. What is new in it is NaN, so that reading it too early shows."""
    try:
        memory = np.full(size // 8 + 2 * _MARGIN, _UNTOUCHED)
    except (MemoryError, ValueError):
        return 0
    if address in _live:
        old = _live[address][_MARGIN:-_MARGIN][: size // 8]
        memory[_MARGIN : _MARGIN + old.size] = old
    _free(address)
    start = _enter(memory, 1)
    _live[start] = memory
    return start


@cache
def link() -> object:
    """Give the linker what checked kernels call. The result owns that code."""
    flag = _flag.ctypes.data

    @numba.cfunc("int64(int64, int64, int64, int64, CPointer(int64))")
    def check(base: int, address: int, size: int, place: int, table: NDArray[np.int64]) -> int:
        """`address` if `size` bytes there lie in the block of `base`, or no block is known."""
        row = 2 * ((base >> 3) & (_ROWS - 1))
        start, end = table[row], table[row + 1]
        unknown = not start - 8 * _MARGIN <= base < abs(end) + 8 * _MARGIN
        if (unknown or start <= address <= end - size) and (base >= _NULL_PAGE or not size):
            return address
        _fault(NULL if base < _NULL_PAGE else RELEASED if end < 0 else OUTSIDE, place)
        return flag + 8

    for name, function in {"fault": _fault, "free": _free, "realloc": _realloc}.items():
        llvm.add_symbol(f"pmprofile_{name}", ctypes.cast(function, ctypes.c_void_p).value)
    for name, address in {"check": check.address, "table": _table.ctypes.data, "flag": flag}.items():
        llvm.add_symbol(f"pmprofile_{name}", address)
    return check
