"""Where compiled code finds a model's record by its *handle*, which unlike an address can be pickled."""

import threading
import weakref

import numpy as np

from pmprofile._native.kernels import Address, ints_at, kernel, share

#: Pairs (handle, address), from the row that a handle's last bits give.
_ROWS = 1 << 16
_TABLE = np.zeros((_ROWS, 2), np.int64)
_table = share("pmprofile_records", _TABLE)
_lock = threading.Lock()


@kernel
def find(handle: int) -> Address:
    table, row = ints_at(_table()), handle % _ROWS
    for _ in range(_ROWS):
        if table[2 * row] == handle:
            break
        row = (row + 1) % _ROWS
    return table[2 * row + 1]


def register(handle: int, address: Address, owner: object) -> None:
    """For as long as the owner lives."""
    with _lock:
        rows = (handle + np.arange(_ROWS)) % _ROWS
        row = _TABLE[rows[np.argmax(_TABLE[rows, 0] == 0)]]
        row[1], row[0] = address, handle
    weakref.finalize(owner, row.fill, 0)
