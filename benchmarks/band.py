"""The hand-written band factorisation beside LAPACK's."""

import numpy as np
from numba import types
from scipy.linalg.lapack import dpbtrf

from pmprofile._native import kernels as native
from pmprofile._native.lanes import LANES
from pmprofile._numerics.spline import banded

_SOURCE = """
def entry(size, width, stride, band):
    factorise(view(band, (size + stride, stride)), size, width)
"""


def contestants(size, width):
    """Both, for `race`. Each copies the same matrix and factorises the copy."""
    signature = types.void(*[types.int64] * 3, native.FLOATS)
    kernel = native.export("band", _SOURCE, signature, {"factorise": banded.factorise, "view": native.view})
    stride = -(-width // LANES) * LANES
    band = np.zeros((size + stride, stride))
    for m in range(width):
        band[: size - m, m] = 0.5**m
    lower, work = np.asfortranarray(band[:size, :width].T), np.empty_like(band)
    address = work.ctypes.data

    def ours():
        work[:] = band
        kernel.raw(size, width, stride, address)

    ours()
    np.testing.assert_allclose(work[:size, 0] ** -0.5, dpbtrf(lower, lower=1)[0][0])
    return {"pmprofile, µs": (ours, [()] * 20), "dpbtrf, µs": (lambda: dpbtrf(lower, lower=1), [()] * 20)}
