"""Each private interface of numba, llvmlite and PyTensor that is relied on, and what is said if one moves.

nutpie's is tested with the sampler, in `tests/posterior/test_density.py`.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from scipy.special import erfcx

from pmprofile._native import lanes
from pmprofile._native.borrowing import compiled_node, jitted
from pmprofile._native.jit import Library
from pmprofile._native.kernels import (
    FLOATS,
    FloatPointer,
    Struct,
    call,
    copy,
    export_function,
    floats_at,
    kernel,
    layout,
    location,
    pointer,
    record_at,
    release,
    resize,
    run,
    view,
)
from pmprofile._native.options import OPTIONS, PIPELINE
from pmprofile._native.releases import TESTED, ReleaseError, relying_on
from pmprofile._numerics.spline import banded

ROOT = Path(__file__).parents[2]
HOLDER = layout("function", "factor")
DOUBLER = """
define void @double(ptr %x) {
  %old = load double, ptr %x
  %new = fmul double %old, 2.0
  store double %new, ptr %x
  ret void
}"""


@kernel
def corner(values):
    return view(values, (2, 3))[1, 0]


@kernel
def scaled_corner(values, factor):
    return factor * corner(values)


def through_memory(values: FloatPointer, address: int) -> None:
    holder, block = record_at(address, HOLDER), resize(0, 3)
    block = resize(block, 6)
    copy(floats_at(block), values, 6)
    call(holder.function, (pointer(floats_at(block), 3),))
    values[0] = scaled_corner(floats_at(block), holder.factor)
    values[1] = location(pointer(values, 5)) - location(values)
    release(block)


def test_kernels_reach_memory_records_each_other_and_generated_code():
    values, holder = (
        np.arange(6.0),
        Struct(HOLDER, function=Library(DOUBLER, {}).function("double"), factor=7.0),
    )
    run(export_function(through_memory), values, holder.address)
    assert values.tolist() == [3 * 2 * 7, 5 * 8, 2, 3, 4, 5]


def in_lanes(a: FloatPointer, b: FloatPointer, out: FloatPointer) -> None:
    x, y = lanes.get(a, 0), lanes.get(b, 0)
    lanes.put(out, 0, (x + y) * x - x / y)
    lanes.put(out, 8, lanes.where(x, y, lanes.magnitude(x), lanes.splat(2.0)))
    lanes.put(out, 16, lanes.head(lanes.larger(x, y), 3))
    out[24] = lanes.total(x)


def test_lanes_compute_as_numpy_does():
    (x, y), out = np.random.default_rng(0).normal(size=(2, 8)), np.zeros(25)
    run(export_function(in_lanes), x, y, out)
    parts = (
        (x + y) * x - x / y,
        np.where(x < y, np.abs(x), 2),
        np.maximum(x, y) * (np.arange(8) < 3),
        [x.sum()],
    )
    np.testing.assert_allclose(out, np.concatenate(parts))


def test_pytensor_lends_its_code_for_a_scalar_op():
    out = np.zeros(1)
    run(compiled_node(ps.math.erfcx(ps.float64()).owner, "erfcx"), np.array([0.7]), out)
    assert out[0] == pytest.approx(erfcx(0.7))


def test_pytensor_lends_its_code_for_a_graph():
    x, shift = pt.dvector(), pytensor.shared(np.ones(2))
    function, key = jitted(pytensor.function([x], [x * 3 + shift], mode="NUMBA"))
    assert function(np.arange(2.0), np.ones(2))[0].tolist() == [1, 4]
    assert key not in (None, jitted(pytensor.function([x], [x * 4 + shift], mode="NUMBA"))[1])


def test_an_interface_that_has_moved_names_the_untested_release(monkeypatch):
    with pytest.raises(ImportError) as plain, relying_on("numba"):
        from numba.core import gone
    assert not isinstance(plain.value, ReleaseError), "a tested release is not blamed"
    monkeypatch.setitem(TESTED, "numba", (0, 1))
    with pytest.raises(ReleaseError, match=r'not tested with numba .* "numba<0.2"'), relying_on("numba"):
        from numba.core import gone  # noqa: F401


@pytest.mark.parametrize("moved", ["", "del numba.core.ccallback.CFunc"])
def test_a_newer_numba_compiles_in_its_own_way_or_is_named(moved):
    code = f"""
import importlib.metadata as meta, numba.core.ccallback, numpy
real, meta.version = meta.version, lambda name: "0.999.0" if name == "numba" else real(name)
{moved}
from pmprofile._native import borrowing, kernels, options
kernels.run(borrowing.compiled_trigamma(), numpy.ones(1), out := numpy.zeros(1))
print(options.PIPELINE, round(out[0], 6))"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True,
        env=os.environ | {"PMPROFILE_CHECKED": "0", "PYTENSOR_FLAGS": "numba__cache=False"},
    )  # fmt: skip
    if moved:
        assert "ReleaseError: pmprofile was not tested with numba 0.999.0" in done.stderr
    else:
        assert done.stdout.split() == ["{}", f"{np.pi**2 / 6:.6f}"]


def test_an_entry_points_own_copy_of_a_kernel_serves_no_other_caller():
    """LLVM may change the arguments of that copy, and a later caller that was linked to it would crash."""

    def twice(band):
        return banded.factorise(view(band, (66, 16)), 50, 9) + banded.factorise(view(band, (66, 16)), 50, 9)

    entry = numba.cfunc(numba.int64(FLOATS), **OPTIONS, **PIPELINE)(twice)
    band = np.zeros((46, 16))
    band[:30, :2] = 2, 1
    assert numba.njit(lambda band: banded.factorise(band, 30, 12))(band)
    np.testing.assert_allclose(band[:30, 0], np.arange(1, 31) / np.arange(2, 32))
    assert not re.search(r"^define internal", entry.inspect_llvm(), re.MULTILINE)
