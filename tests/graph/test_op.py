"""The Op: its value against a dense solution of the paper's (2.1), its gradient, and its failures."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numba.core.event
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba import types
from scipy import stats
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

import pmprofile as pmp
from pmprofile._graph.ops.solving import Solve
from pmprofile._native import exporting
from pmprofile._native import kernels as native
from tests.oracles import differences, solve

POINT = np.array([0.3, 0.1, 2.0, -1.0, 0.8, 0.4])
BREAKS = 6 * np.linspace(0, 1, 25) ** 1.2
TIMES = np.r_[0, np.random.default_rng(0).uniform(0, 6, 28), 6]


def rates(V, R, a, b, c):
    return c * (V - V**3 / 3 + R), -(V - a + b * R) / c


def exact(v, times=TIMES):
    return solve(lambda t, x: rates(*x, *v[:3]), v[3:5], times)


DATA = np.random.default_rng(1).normal(exact([0.2, 0.2, 3, -1, 1])[:, 0], 0.3)


def criterion(v, observed=DATA, **options):
    """FitzHugh-Nagumo with V observed; v is (a, b, c, V0, R0, sigma)."""
    series = pmp.Observed(
        "y", pm.Normal, mu="V", sigma=lambda t, x, p: p.sigma, times=TIMES, observed=observed
    )
    return pmp.profiled_likelihood(
        lambda t, x, p: dict(zip("VR", rates(x.V, x.R, p.a, p.b, p.c), strict=True)),
        params={"a": v[0], "b": v[1], "c": v[2], "sigma": v[5]},
        observations=[series],
        **{"initial": {"V": v[3], "R": v[4]}, "knots": BREAKS, "weights": 1, **options},
    )


def compiled(mode=None, **options):
    v = pt.dvector()
    value = criterion(v, **options)
    return pytensor.function([v], [value, pt.grad(value, v)], mode=mode)


def dense(v, lam, order=4, weights=(1, 1), free=False, points=4):
    """H_n and J at the solution of (2.1), by dense least squares."""
    knots = np.r_[[0] * (order - 1), BREAKS, [6] * (order - 1)]
    basis = BSpline(knots, np.eye(knots.size - order), order - 1)
    x, w = np.polynomial.legendre.leggauss(points)
    half = np.diff(BREAKS)[:, None] / 2
    nodes, root = (BREAKS[:-1, None] + half * (x + 1)).ravel(), np.sqrt(half * w).ravel()
    values, slopes, at_data = basis(nodes), basis(nodes, 1), basis(TIMES)

    def parts(unknown):
        coefs = np.vstack([[unknown[-1] if free else v[3], v[4]], unknown[:-1].reshape(-1, 2)])
        residual = (slopes @ coefs).T - rates(*(values @ coefs).T, *v[:3])
        return (DATA - at_data @ coefs[:, 0]) / v[5], (np.sqrt(weights)[:, None] * root * residual).ravel()

    start = np.linalg.lstsq(values, exact(v, nodes))[0][1:]
    found = least_squares(
        lambda u: np.r_[parts(u)[0] / np.sqrt(2 * TIMES.size), np.sqrt(lam) * parts(u)[1]],
        np.r_[start.ravel(), v[3]], jac="3-point", xtol=1e-14, ftol=1e-15, gtol=1e-14,
    )  # fmt: skip
    misfit, penalty = parts(found.x)
    return -np.mean(misfit**2) / 2 - np.log(v[5] * np.sqrt(2 * np.pi)), penalty @ penalty


@pytest.mark.parametrize("lam", [1e-2, 1, 1e4])
def test_value_is_that_of_a_dense_solution(lam):
    assert compiled(lam=lam)(POINT)[0] == pytest.approx(dense(POINT, lam)[0], rel=1e-7)
    assert compiled(lam=lam)(POINT)[0] == pytest.approx(dense(POINT, lam, points=12)[0], rel=1e-4)


def test_at_a_small_lambda_the_spline_keeps_in_step_with_the_data():
    """The solution at these parameters is out of step, and a start from it alone stays so."""
    times = np.linspace(0, 20, 401)
    path = exact([0.2, 0.2, 3, 1, -1], times)[:, 0]
    y = np.random.default_rng(0).normal(path, 0.5)
    a = pt.dscalar()
    value = pmp.profiled_likelihood(
        lambda t, x, p: dict(zip("VR", rates(x.V, x.R, p.a, 0.2, 7), strict=True)),
        params={"a": a},
        initial={"V": 1, "R": -1},
        observations=[pmp.Observed("y", pm.Normal, mu="V", sigma=0.5, times=times, observed=y)],
        lam=3e-3,
        knots=400,
    )
    function = pytensor.function([a], value, mode="FAST_COMPILE")
    at_truth = stats.norm.logpdf(y, path, 0.5).mean()
    assert min(function(own) for own in np.linspace(-0.6, 0.8, 8)) > at_truth - 0.25


def test_weights_by_state_and_a_free_initial_value():
    v = pt.dvector()
    value = criterion(v, lam=0.5, weights={"V": 0.2, "R": 7}, initial={"V": None, "R": v[4]})
    function = pytensor.function([v], [value, pt.grad(value, v)], mode="FAST_COMPILE")
    assert function(POINT)[0] == pytest.approx(dense(POINT, 0.5, weights=(0.2, 7), free=True)[0], rel=2e-6)
    np.testing.assert_allclose(
        function(POINT)[1], differences(lambda v: function(v)[0], POINT, 1e-5), atol=1e-7
    )


def test_another_order():
    function = compiled("FAST_COMPILE", lam=3, order=6)
    assert function(POINT)[0] == pytest.approx(dense(POINT, 3, order=6, points=6)[0], rel=1e-7)
    np.testing.assert_allclose(
        function(POINT)[1], differences(lambda v: function(v)[0], POINT, 1e-5), atol=1e-7
    )


@pytest.mark.parametrize("lam", [1e-4, 1e-1, 1e2, 1e6, 1e12, np.inf])
def test_gradient_matches_differences(lam):
    function = compiled(lam=lam)
    expected = differences(lambda v: function(v)[0], POINT, 1e-5)
    np.testing.assert_allclose(function(POINT)[1], expected, rtol=1e-5, atol=1e-8)


def test_gradient_through_events_and_inputs():
    v = pt.dvector()
    value = pmp.profiled_likelihood(
        lambda t, x, p: {"A": p.u - p.k * x.A * x.B, "B": x.A - x.B},
        params={"k": v[0], "u": pmp.Input([0, 2.5], [1, 0.2], interpolation="step")},
        initial={"A": v[1], "B": v[2]},
        observations=[
            pmp.Loss("y", lambda y, t, x, p: pt.log(pt.cosh(y - p.k * x.A - x.B)), times=TIMES, observed=DATA)
        ],
        events=[pmp.Event([0, 1], add={"A": v[3:5]}), pmp.Event(4, reset={"B": v[5]}, add={"B": v[0]})],
        lam=0.3,
        knots=20,
        weights=1,
    )
    function, point = pytensor.function([v], [value, pt.grad(value, v)], mode="FAST_COMPILE"), np.abs(POINT)
    np.testing.assert_allclose(
        function(point)[1], differences(lambda v: function(v)[0], point, 1e-5), atol=1e-8
    )


def test_the_limit_is_the_likelihood_on_the_solution():
    expected = -np.mean(((DATA - exact(POINT)[:, 0]) / POINT[5]) ** 2) / 2 - np.log(
        POINT[5] * np.sqrt(2 * np.pi)
    )
    assert compiled(lam=np.inf, knots=400)(POINT)[0] == pytest.approx(expected, rel=1e-7)
    assert compiled(lam=np.inf)(POINT)[0] == pytest.approx(compiled(lam=1e11)(POINT)[0], rel=1e-8)


def test_lemma_2():
    """H_n falls as lambda grows, and each fall lies between the two lambdas times the fall of J."""
    lams = [0.03, 0.1, 1, 30]
    functions = [compiled(lam=lam) for lam in lams]
    for point in POINT * np.random.default_rng(2).uniform(0.7, 1.3, (2, 6)):
        fall_of_h = -np.diff([function(point)[0] for function in functions])
        fall_of_j = -np.diff([dense(point, lam)[1] for lam in lams])
        assert (fall_of_j > 0).all()
        assert (lams[:-1] * fall_of_j <= fall_of_h).all()
        assert (fall_of_h <= lams[1:] * fall_of_j).all()


def test_it_is_pure_in_threads_and_after_pickling():
    function = compiled(lam=100)
    points = POINT * np.random.default_rng(0).uniform(0.5, 1.5, (20, 6))
    expected = [np.r_[*function(point)] for point in points]
    copies = [pickle.loads(cloudpickle.dumps(function)) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda own: [np.r_[*own(point)] for point in points[::-1]], copies):
            np.testing.assert_array_equal(found[::-1], expected)
    np.testing.assert_allclose(np.r_[*compiled("FAST_COMPILE", lam=100)(points[0])], expected[0], rtol=1e-9)


def test_one_solve_serves_value_and_gradient_and_new_settings_compile_nothing():
    function = compiled(lam=1)
    first = function(POINT)[0]
    assert sum(isinstance(node.op, Solve) for node in function.maker.fgraph.apply_nodes) == 1
    with numba.core.event.install_recorder("numba:run_pass") as recorder:
        second = compiled(lam=50, knots=77, observed=DATA + 0.1)(POINT)[0]
    assert second != first
    assert not recorder.buffer


def test_the_cache_key_follows_the_code(monkeypatch):
    def export(factor):
        source = f"def entry(task, n, x, columns, theta, m, out):\n    out[0] = {factor} * x[0]\n"
        return native.export("test", source, types.void(types.int64, types.int64, *[native.FLOATS] * 5), {})

    x, out = np.ones(1), np.zeros(1)
    for factor in (2, 3):
        native.run(export(factor), 0, 1, x, x, x, x, out)
        assert out[0] == factor
    before = export(2).symbol
    monkeypatch.setattr(exporting, "_source_key", lambda module: "a changed kernel")
    assert export(2).symbol != before


def test_a_new_process_compiles_nothing():
    script = (
        "import numba.core.event as e, tests.graph.test_op as t\n"
        "with e.install_recorder('numba:run_pass') as r: t.compiled(lam=2)(t.POINT)\n"
        "print(len(r.buffer))"
    )
    compiled(lam=2)(POINT)
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
        == "0\n"
    )


@pytest.mark.parametrize("change", [{2: 0.0}, {0: np.nan}, {3: np.inf}, {5: -1.0}, {1: -400.0}], ids=str)
def test_a_failed_solve_is_minus_infinity(change):
    point = POINT.copy()
    point[list(change)] = list(change.values())
    assert compiled(lam=1e4)(point)[0] == -np.inf


def test_blow_up_and_leaving_the_domain():
    v, times = pt.dvector(), np.linspace(0, 1, 20)
    value = pmp.profiled_likelihood(
        lambda t, x, p: {"x": 1 + p.a * x.x**2, "r": pt.sqrt(x.x)},
        params={"a": v[0]},
        initial={"x": v[1], "r": 0},
        observations=[pmp.Observed("y", pm.Normal, mu="x", sigma=0.1, times=times, observed=np.tan(times))],
        lam=1e6,
        knots=60,
    )
    function = pytensor.function([v], value, mode="FAST_COMPILE")
    assert function([1, 0]) == pytest.approx(-np.log(0.1 * np.sqrt(2 * np.pi)), abs=1e-4)
    assert function([9, 0]) == -np.inf
    assert function([1, -0.5]) == -np.inf


def test_default_weights_do_not_depend_on_units():
    def value(hours, grams):
        series = pmp.Observed(
            "y", pm.Normal, mu="x", sigma=0.3 * grams, times=7 + TIMES * hours, observed=DATA * grams
        )
        result = pmp.profiled_likelihood(
            lambda t, x, p: {"x": -p.k * x.x}, params={"k": 0.5 / hours}, initial={"x": grams},
            observations=[series], lam=0.01, knots=30,
        )  # fmt: skip
        return result.eval(mode="FAST_COMPILE") + np.log(grams)

    assert value(3600, 1e-5) == pytest.approx(value(1, 1), rel=1e-6)


def test_what_is_not_supported_says_so():
    v = pt.dvector()
    slope = pt.grad(criterion(v, lam=1), v)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        pt.grad(slope[0], v)
    series = pmp.Observed("y", pm.Normal, mu="x", sigma=pt.dscalar(), times=TIMES, observed=DATA)
    with pytest.raises(ValueError, match="not in `params`"):
        pmp.profiled_likelihood(
            lambda t, x, p: {"x": -p.k},
            params={"k": v[0]},
            initial={"x": 1},
            observations=[series],
            lam=1,
            knots=5,
        )
