"""Calling compiled code from Python, and handing arrays to it."""

import ctypes
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pmprofile._native import checking
from pmprofile._native.pointers import Address, Layout
from pmprofile._types import Ints

type Array = NDArray[np.generic]


class Compiled:
    """A C function of integers and addresses. `raw` calls it without the GIL, and kernels by `symbol`."""

    def __init__(self, owner: object, address: Address, n_arguments: int, symbol: str = "") -> None:
        self.owner, self.address, self.symbol = owner, address, symbol  # the owner has the code's memory
        self.raw: Callable[..., None] = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * n_arguments)(address)


def handed(array: Array) -> Address:
    """The address of a C-contiguous array that compiled code is to use."""
    if checking.ON:
        checking.watch(array)
    return array.ctypes.data


def run(function: Compiled, *arguments: Array | int) -> None:
    """Call a function without the GIL. Arrays must be C-contiguous."""
    function.raw(*[handed(own) if isinstance(own, np.ndarray) else own for own in arguments])
    if checking.ON:
        checking.raise_fault()


class Table:
    """Integers for compiled code to read, with the address in place of each array, which it keeps alive."""

    def __init__(self, items: Sequence[object]) -> None:
        self._items = [np.asarray(own, order="C") if isinstance(own, np.ndarray) else own for own in items]
        arrays = [own.ints if isinstance(own, Table) else own for own in self._items]
        self.ints: Ints = np.array([handed(a) if isinstance(a, np.ndarray) else a for a in arrays], np.int64)
        self.address = handed(self.ints)


type Field = Array | Struct | list[Struct] | Compiled | float


class Struct:
    """A record for compiled code, with the address in place of each array, which it keeps alive."""

    def __init__(self, dtype: Layout, **fields: Field) -> None:
        self.values, self._kept = np.zeros((), dtype), dict[str, object]()
        self.address = handed(self.values)
        self.set(**fields)

    def set(self, **fields: Field) -> None:
        for name, given in fields.items():
            value = np.array([own.address for own in given], np.int64) if isinstance(given, list) else given
            if isinstance(value, np.ndarray):
                value = np.ascontiguousarray(value)
                self.values[name] = handed(value)
            else:
                self.values[name] = getattr(value, "address", value)
            self._kept[name] = given, value
