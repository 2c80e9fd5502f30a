"""What lies between the solver's steps, or below its tolerance: it is right, or a message names the cause."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pmprofile as pmp
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from tests.oracles import solve

TIMES = np.array([2.0, 11, 20, 31])


def marched(rhs, initial, times, expected, subjects=None, sd=0.01, t0=0, **options):
    """The likelihood's point at p.a = 1, for data that are the expected values of the first state."""
    count = subjects or 1
    with pm.Model(coords={"subject": range(count)}) as model:
        who = {"subject": np.repeat(range(count), len(times))} if subjects else {}
        series = pmp.Observed(
            "y", pm.Normal, mu=lambda t, x, p: x[next(iter(x))], sigma=sd, times=np.tile(times, count),
            observed=np.tile(np.broadcast_to(expected, len(times)), count), **who,
        )  # fmt: skip
        pmp.ProfiledODE(
            "ode", rhs, params={"a": pm.Normal("a", 1)}, initial=initial, observations=[series], t0=t0,
            dims="subject" if subjects else None, **options,
        )  # fmt: skip
    coordinates = Coordinates.of(model)
    objective = Objective(coordinates, coordinates.frozen.rows)
    return objective(np.ones(1), objective.top())


def assert_path(point, expected, atol=1e-4):
    assert point.finite, point.cause
    found = point.states[0].values[:, 0].reshape(-1, np.size(expected))
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=atol)


#: Each shape of u, with its area.
PULSES = {
    "bell": (lambda u: pt.exp(-(u**2)), np.pi**0.5),
    "Lorentz": (lambda u: 1 / (1 + u**4), np.pi / 2**0.5),
    "sech": (lambda u: 1 / pt.cosh(pt.clip(u, -200, 200)) ** 2, 2),
    "box": (lambda u: pt.sigmoid(u + 3) - pt.sigmoid(u - 3), 6),
    "cusp": (lambda u: pt.exp(-abs(u)), 2),
    "triangle": (lambda u: pt.maximum(1 - abs(u), 0), 1),
    "parabola": (lambda u: pt.maximum(1 - u * u, 0), 4 / 3),
    "tanh": (lambda u: 1 - pt.tanh(u) ** 2, 2),
    "logistic": (lambda u: pt.sigmoid(u) * (1 - pt.sigmoid(u)), 1),
    "Student": (lambda u: (1 + u**2) ** -3, 3 * np.pi / 8),
    "power": (lambda u: 2.0 ** -(u**2), (np.pi / np.log(2)) ** 0.5),
    "ramps": (lambda u: pt.clip(u + 1, 0, 1) - pt.clip(u, 0, 1), 1),
}


@pytest.mark.parametrize("clock", ["time", "state"])
@pytest.mark.parametrize("name", PULSES)
def test_a_narrow_pulse_is_seen(name, clock):
    (shape, area), width = PULSES[name], 1e-4

    def rhs(t, x, p):
        return {
            "x": p.a * shape(((t if clock == "time" else x.clock) - 7.7) / width) / (area * width),
            "clock": 1,
        }

    point = marched(rhs, {"x": 0, "clock": 0}, TIMES, expected := TIMES > 7.7)
    assert_path(point, expected)


def test_a_pulse_that_rises_from_zero_at_the_start_is_seen():
    def rhs(t, x, p):
        return {"x": p.a * 1e12 * t * pt.exp(-1e6 * t)}

    assert_path(marched(rhs, {"x": 1}, TIMES, 2.0), np.full(4, 2.0))


@pytest.mark.parametrize("duration", [1e-2, 1e-6])
@pytest.mark.parametrize("power", [1, 2])
def test_an_infusion_keeps_its_amount_on_a_clock_too_coarse_for_it(duration, power):
    t0, expected = 1.7e12, 1.0 * (TIMES > 5)
    events = [pmp.Event([t0 + 5], add={"x": 1}, duration=duration)]
    point = marched(
        lambda t, x, p: {"x": -1e-8 * p.a * x.x**power}, {"x": 0}, t0 + TIMES, expected, t0=t0, events=events
    )
    assert_path(point, expected)


def test_every_pulse_of_a_train_is_seen():
    area = special.beta(0.5, 500.5) / np.pi
    point = marched(
        lambda t, x, p: {"x": p.a * pt.cos(np.pi * (t - 0.5)) ** 1000 / area}, {"x": 0}, TIMES, TIMES
    )
    assert_path(point, TIMES, 1e-3)


def test_a_switch_on_a_curve_of_a_steady_state_is_followed():
    def rhs(t, x, p):
        return {"x": p.a * (pt.cos(x.angle) > 0.5), "angle": 2 * np.pi}

    assert_path(marched(rhs, {"x": 0, "angle": 0}, TIMES, TIMES / 3), TIMES / 3)


@pytest.mark.parametrize("subjects", [None, 8])
def test_a_state_that_falls_by_a_hundred_powers_of_ten_comes_back(subjects):
    times = np.array([5.0, 30, 44, 45, 46])
    expected = np.exp(times * (times - 45) / 2.2)
    point = marched(
        lambda t, x, p: {"x": p.a * x.rate * x.x, "rate": 2 / 2.2},
        {"x": 1, "rate": -45 / 2.2},
        times[:4],
        expected[:4],
        subjects,
    )
    assert_path(point, expected[:4], 1e-3)


def test_two_states_that_only_grow_together_come_back():
    def in_logs(t, x):
        return [
            0.02 - 0.02 * x[0] - 3 * x[0] * np.exp(x[2]),
            3 * x[0] * np.exp(x[2] - x[1]) - 2,
            2 * np.exp(x[1] - x[2]) - 1,
        ]

    def rhs(t, x, p):
        return {
            "S": 0.02 - 0.02 * x.S - 3 * p.a * x.S * x.I,
            "E": 3 * p.a * x.S * x.I - 2 * x.E,
            "I": 2 * x.E - x.I,
        }

    times = np.linspace(20, 200, 7)
    expected = solve(in_logs, [0.01, np.log(1e-25), np.log(1e-25)], times)[:, 0]
    assert expected[-1] < 0.9
    assert_path(marched(rhs, {"S": 0.01, "E": 1e-25, "I": 1e-25}, times, expected), expected, 1e-3)


def test_a_fall_beyond_the_range_of_numbers_says_so():
    point = marched(lambda t, x, p: {"x": p.a * x.rate * x.x, "rate": 1}, {"x": 1, "rate": -35}, [70.0], 1.0)
    assert "for its log" in point.cause


def test_a_tiny_seed_leaves_an_unstable_steady_state():
    rest = pmp.SteadyState({"x": 1e-18, "other": 5})
    point = marched(lambda t, x, p: {"x": p.a * x.x * (2 - x.x), "other": 5 - x.other}, rest, TIMES, 2.0)
    assert_path(point, np.full(4, 2.0))


def test_events_that_pile_up_say_so():
    bounce = pmp.Event(when=lambda t, x, p: x.h < 0, reset={"v": lambda t, x, p: -0.3 * x.v})
    point = marched(lambda t, x, p: {"h": x.v, "v": -p.a}, {"h": 2, "v": 0}, TIMES, 0.0, events=[bounce])
    assert "ever more often" in point.cause


def test_events_of_one_moment_act_in_the_order_listed():
    def event(when, function):
        return pmp.Event(when=lambda t, x, p: when(x.clock), reset={"x": lambda t, x, p: function(x.x)})

    events = [
        event(lambda c: 10 * c > 3, lambda x: x + 1),
        event(lambda c: c >= 0.1 + 0.2, lambda x: 3 * x),
        event(lambda c: 10 * c > 3, lambda x: x**2),
    ]
    point = marched(lambda t, x, p: {"x": 0, "clock": p.a}, {"x": 1, "clock": 0}, TIMES, 36.0, events=events)
    assert_path(point, np.full(4, 36.0))


def test_a_fast_mode_is_followed_on_a_large_clock_after_each_dose():
    start, expected = 3e9, np.where(TIMES > 15, 1.5, 0.5)
    point = marched(
        lambda t, x, p: {"A": 1e8 * p.a * (x.B - x.A), "B": 1e8 * p.a * (x.A - x.B)}, {"A": 1, "B": 0},
        start + TIMES, expected, t0=start, events=[pmp.Event(start + 15, add={"B": 2})],
    )  # fmt: skip
    assert_path(point, expected)


@pytest.mark.parametrize("level", [-2.5, -2.0, -0.5, 0.0, 1.5, 2.5])
def test_roundings_agree_with_numpy_at_whole_numbers_and_ties(level):
    def rhs(t, x, p):
        values = pt.trunc(x.level), pt.round(x.level), pt.ceil(x.level), pt.floor(x.level)
        return {"x": p.a * sum(own * 7.0**i for i, own in enumerate(values)), "level": 0}

    expected = sum(
        function(level) * 7.0**i for i, function in enumerate([np.trunc, np.round, np.ceil, np.floor])
    )
    assert_path(marched(rhs, {"x": 0, "level": level}, [1.0], expected), [expected])
