"""Leaps against SciPy's matrix exponential, and their derivatives against its differences."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.linalg import expm

import pmprofile as pmp
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._numerics.machine import Accuracy
from tests.oracles import differences

T = np.array([0, 0.01, 0.4, 1, 2, 3, 5.5, 6, 8, 9.5, 14, 30])
NAMES = ["ka", "ke", "k12", "k21", "k13", "k31", "source", "dose", "lag", "duration", "start"]
USUAL = dict(zip(NAMES, [1.3, 0.2, 0.5, 0.3, 0.1, 0.02, 0.4, 5, 0.7, 2.2, 1.5], strict=True))
PERIOD = 6.0


def rates(x, p):
    """A depot, three compartments, and two totals that nothing reads."""
    second, third = p["k12"] * x[1] - p["k21"] * x[2], p["k13"] * x[1] - p["k31"] * x[3]
    central = p["source"] + p["ka"] * x[0] - p["ke"] * x[1] - second - third
    return [-p["ka"] * x[0], central, second, third, x[1], p["ke"] * x[1]][: len(x)]


def flow(x, p, inflow, time):
    """The states after a time with an infusion into the central compartment."""
    d = len(x)
    b, matrix = np.array(rates(np.zeros(d), p)), np.zeros((d + 1, d + 1))
    matrix[:d, :d], matrix[:d, d] = np.array(rates(np.eye(d), p | {"source": 0})), b + inflow * np.eye(d)[1]
    return (expm(matrix * time) @ np.r_[x, 1])[:d]


def through(x, p, changes, times):
    """`changes` are (time, dose to the depot, change of the infusion's rate, new `ke` or 0)."""
    path, now, inflow = [], 0.0, 0.0
    for time, is_change, dose, rate, ke in sorted(
        [(t, 0, 0, 0, 0) for t in times] + [(t, 1, *c) for t, *c in changes]
    ):
        x, now = flow(x, p, inflow, time - now), time
        path += [] if is_change else [x]
        x, inflow, p = x + dose * np.eye(len(x))[0], inflow + rate, p | {"ke": ke or p["ke"]}
    return np.array(path)


def doses(p, starts):
    rate = p["dose"] / p["duration"]
    return [
        change
        for t in starts
        for change in [(t + p["lag"], p["dose"], 0, 0), (t, 0, rate, 0), (t + p["duration"], 0, -rate, 0)]
    ]


def expected(kind, v):
    p = dict(zip(NAMES, v, strict=True))
    if kind == "steady":
        ends = np.array([through(x, p, doses(p, [0]), [PERIOD])[0] for x in np.eye(5, 4, -1)])
        return through(np.linalg.solve(np.eye(4) - (ends[1:] - ends[0]).T, ends[0]), p, doses(p, [0]), T)
    return through(p["start"] * np.eye(6)[2], p, [*doses(p, [0, 1, 8]), (5, 0, 0, 2 * p["ke"])], T)


@cache
def built(kind):
    with pm.Model() as model:
        v = pm.Flat("v", shape=len(NAMES))
        params = {name: v[i] for i, name in enumerate(NAMES)}
        d, timing = (4, {"times": [0], "steady": PERIOD}) if kind == "steady" else (6, {"times": [0, 1, 8]})
        if kind != "steady":
            params["ke"] = pmp.Input([0, 5], v[1] * np.array([1, 2]), interpolation="step")
        names = [f"x{k}" for k in range(d)]

        def rhs(t, x, p):
            values = rates([getattr(x, own) for own in names], {own: getattr(p, own) for own in NAMES[:7]})
            return dict(zip(names, values, strict=True))

        pmp.ProfiledODE(
            "ode", rhs, params=params, initial=dict.fromkeys(names, 0) | {"x2": params["start"]}, t0=0,
            events=[
                pmp.Event(add={"x0": "dose"}, lag="lag", **timing),
                pmp.Event(add={"x1": "dose"}, duration="duration", **timing),
            ],
            observations=[pmp.Observed("y", pm.Normal, mu="x1", sigma=1, times=T, observed=np.cos(T))],
        )  # fmt: skip
    return Coordinates.of(model)


def marched(kind, v):
    """The march, and the derivatives of its states and of the log-likelihood in v."""
    coordinates = built(kind)
    (own,) = coordinates.arguments(v, coordinates.frozen.rows)
    active = own.problem.active
    path = own.problem.machine.at_data(own.theta, own.rows, Accuracy(), (active, own.jacobian))
    return path, path.slopes, path.gradient[0, active] @ own.jacobian[0]


def compare(kind, changes, digits, slope_digits):
    v = np.array(list((USUAL | changes).values()), float)
    path, slopes, gradient = marched(kind, v)
    states = expected(kind, v)
    np.testing.assert_allclose(path.states, states, rtol=10.0**-digits, atol=10.0**-digits * 1e-2)
    wanted = differences(lambda v: expected(kind, v).ravel(), v, np.full(v.size, 1e-6)).reshape(slopes.shape)
    allowed = 10.0**-slope_digits
    np.testing.assert_allclose(slopes, wanted, atol=allowed * np.abs(wanted).max())
    pulled = (np.cos(T) - states[:, 1]) @ wanted[:, 1]
    np.testing.assert_allclose(gradient, pulled, atol=allowed * np.abs(pulled).max())
    return path


@pytest.mark.parametrize("kind", ["single", "steady"])
@pytest.mark.parametrize("changes", [{}, {"ka": 2000}, {"k12": 300, "k21": 700}, {"ka": 0.8}, {"source": 0}])
def test_a_linear_model_is_solved_to_rounding_without_steps(kind, changes):
    assert compare(kind, changes, 10, 6).work < 100


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-8, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2])
def test_two_rates_may_be_equal(gap):
    compare("single", {"k12": 0, "k13": 0, "ka": 0.2 * (1 + gap)}, 7, 6)
    compare("steady", {"k31": 0.3 * (1 + gap)}, 7, 5)


def test_rates_may_be_zero_positive_or_complex():
    compare("single", {"ke": 0}, 7, 6)
    compare("single", {"ke": -0.3}, 10, 6)
    compare("single", {"k12": -0.5, "k21": 0.9, "ke": 1.2}, 3, 3)


def test_random_rates_over_six_decades():
    rng = np.random.default_rng(0)
    for _ in range(40):
        v = np.r_[10 ** rng.uniform(-3, 3, 6), list(USUAL.values())[6:]]
        np.testing.assert_allclose(marched("single", v)[0].states, expected("single", v), 1e-6, 1e-9)


def test_a_state_is_zero_until_it_is_fed_and_keeps_its_digits_as_it_falls():
    states = marched("single", np.array(list((USUAL | {"ka": 20}).values()), float))[0].states
    assert not states[USUAL["lag"] > T, 0].any()
    assert not states[0, [1, 3, 4, 5]].any()
    assert states[-1, 0] == pytest.approx(5 * np.exp(-20 * (30 - 8.7)), rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("rhs", "leaps"),
    [
        (lambda t, x, p: [-p.k * x.a, (x.a - x.b / 2) / pt.exp(p.k) + 1], True),
        (lambda t, x, p: [-pt.switch(p.k > 1, x.a, 1), x.a], True),
        (lambda t, x, p: [-p.k * x.a * x.b, x.a], False),
        (lambda t, x, p: [-p.k * x.a, 1 / x.a], False),
        (lambda t, x, p: [-p.k * x.a + t, x.a], False),
        (lambda t, x, p: [-p.k * abs(x.a), x.a], False),
        (lambda t, x, p: [x.b, -p.k * x.a], False),
    ],
)
def test_which_models_leap(rhs, leaps):
    with pm.Model():
        ode = pmp.ProfiledODE(
            "ode", lambda *own: dict(zip("ab", rhs(*own), strict=True)), params={"k": pm.Flat("k")},
            initial={"a": 1, "b": 1}, t0=0,
            observations=[pmp.Observed("y", pm.Normal, mu="a", sigma=1, times=T, observed=T)],
        )  # fmt: skip
    assert ("@linear_back" in ode._built.problem.code.dynamics.code.text) == leaps
