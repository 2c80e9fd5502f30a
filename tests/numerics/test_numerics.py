"""Splines and band matrices, with no model."""

import numba
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import polygamma

from pmprofile._native.borrowing import trigamma
from pmprofile._numerics.spline import banded
from pmprofile._numerics.spline.mesh import BEND, JUMP, KINK, Mesh, gauss


@numba.njit
def solve_and_invert(band, size, width, vector, inverse, product):
    if not banded.factorise(band, size, width):
        return False
    banded.substitute(band, size, width, vector)
    banded.invert(band, size, width, inverse)
    banded.multiply_out(band, size, width, product)
    return True


def to_band(matrix, width):
    stride = -(-width // 8) * 8
    band = np.zeros((len(matrix) + stride, stride))
    for m in range(min(width, len(matrix))):
        band[: len(matrix) - m, m] = np.diag(matrix, -m)
    return band


@pytest.mark.parametrize(("size", "width"), [(1, 4), (30, 4), (30, 8), (41, 9), (50, 24), (10, 20)])
def test_band_routines_match_dense_ones(size, width):
    rng = np.random.default_rng(size + width)
    root = np.tril(np.triu(rng.normal(size=(size, size)), 1 - width)) + 4 * np.eye(size)
    matrix, right = root @ root.T, rng.normal(size=size)
    band = to_band(matrix, width)
    vector = np.r_[right, np.full(band.shape[1], np.nan)]
    inverse = np.zeros_like(band)
    product = np.zeros_like(band)
    assert solve_and_invert(band, size, width, vector, inverse, product)
    np.testing.assert_allclose(vector[:size], np.linalg.solve(matrix, right), atol=1e-10)
    np.testing.assert_allclose(inverse, to_band(np.linalg.inv(matrix), width), atol=1e-10)
    np.testing.assert_allclose(product, to_band(matrix, width), atol=1e-10)
    matrix[-1, -1] = -1
    assert not solve_and_invert(to_band(matrix, width), size, width, vector, inverse, product)


def uneven(order, special=(), kinds=()):
    breaks = np.r_[1, np.sort(np.random.default_rng(order).uniform(1, 5, 9)), 5]
    return Mesh.build(breaks, np.array(special, float), np.array(kinds, int), order)


@pytest.mark.parametrize("order", [2, 3, 4, 6])
def test_spline_matches_scipy_and_survives_refinement(order):
    mesh = uneven(order)
    coefs, times = np.random.default_rng(0).normal(size=(mesh.size, 2)), np.linspace(1, 5, 37)[::-1]
    spline = BSpline(np.r_[[1] * (order - 1), mesh.breaks, [5] * (order - 1)], coefs, order - 1)
    np.testing.assert_allclose(mesh.evaluate(coefs, times), spline(times), atol=1e-12)
    values, slopes = mesh.at_nodes(coefs)
    np.testing.assert_allclose(slopes, spline(mesh.nodes, 1), atol=1e-9)
    integral = np.einsum("iqk,i,q->k", values, mesh.widths, gauss(order)[1])
    np.testing.assert_allclose(integral, spline.integrate(1, 5))
    fine = mesh.halved()
    np.testing.assert_allclose(fine.evaluate(fine.approximate(mesh, coefs), times), spline(times), atol=1e-9)


def test_special_times_set_the_smoothness_and_outlast_remeshing():
    mesh = uneven(4, [1, 2, 3, 4], [JUMP, JUMP, KINK, BEND]).redistributed(np.full(13, 0.6))
    coefs = np.random.default_rng(0).normal(size=mesh.size)
    for time, first_broken in [(2, 0), (3, 1), (4, 2)]:
        steps = [np.diff(mesh.evaluate(coefs, time + np.array([-1e-10, 1e-10]), n))[0] for n in range(3)]
        assert np.allclose(steps[:first_broken], 0, atol=1e-5)
        assert abs(steps[first_broken]) > 1e-2
    before, at, start, after = mesh.evaluate(coefs, np.array([2 - 1e-12, 2, 1, 1 + 1e-12]))
    np.testing.assert_allclose([at, start, after], [before, coefs[0], coefs[1]], atol=1e-9)


def test_trigamma():
    x = np.logspace(-3, 4, 30)
    found = np.empty((x.size, 1))
    for value, out in zip(x, found, strict=True):
        trigamma([value], out)
    np.testing.assert_allclose(found[:, 0], polygamma(1, x), rtol=1e-12)
