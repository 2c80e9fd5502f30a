"""The top rung: its value against closed forms and a tight solver, and its gradient against differences."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import pmprofile as pmp
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from tests.oracles import differences, solve

T = np.linspace(0.3, 12, 27)


def check(mean, point, describe, times=T, sigma=0.05, observed="x", subject=None, **series):
    """`describe(v)` gives an ODE's arguments for the vector v, and `mean(v)` the observed state's values.

    The graph's log-likelihood and gradient, and the sensitivities behind a fit's Hessian, must be right.
    """
    point = np.array(point, float)
    y = np.random.default_rng(0).normal(mean(point * 1.01), sigma)
    coords = None if subject is None else {"subject": np.unique(subject)}
    with pm.Model(coords=coords) as model:
        data = pmp.Observed(
            "y", pm.Normal, mu=observed, sigma=sigma, times=times, observed=y, subject=subject, **series
        )
        arguments = {"params": {}, "t0": 0, "dims": coords and "subject"} | describe(
            pm.Flat("v", shape=point.size)
        )
        ode = pmp.ProfiledODE("ode", arguments.pop("rhs"), observations=[data], **arguments)

    def loglik(v):
        return stats.norm.logpdf(y, mean(v), sigma).sum()

    logp = model.logp()
    function = pytensor.function(
        model.value_vars, [logp, pt.grad(logp, model.value_vars[0])], mode="FAST_COMPILE"
    )
    (value, gradient), steps = function(point), 1e-5 * np.abs(point)
    expected = differences(loglik, point, steps) * point
    assert value == pytest.approx(loglik(point), abs=0.01, rel=1e-4 * (loglik(point) < -1e4))
    np.testing.assert_allclose(gradient * point, expected, atol=1e-3 * np.abs(expected).max())
    coordinates = Coordinates.of(model)
    objective = Objective(coordinates, coordinates.frozen.rows)
    slopes = differences(mean, point, steps) * point / np.reshape(sigma, (-1, 1))
    hessian = objective(point, objective.top()).hessian * np.outer(point, point)
    np.testing.assert_allclose(hessian, slopes.T @ slopes, atol=1e-3 * np.abs(hessian).max())
    return model, ode


def decay(t, x, p):
    return {"x": -p.k * x.x}


def infused(t, starts, duration, k, amount=4.0):
    since = np.asarray(t)[:, None] - np.asarray(starts)
    entered = -np.expm1(-k * np.clip(since, 0, duration)) / (duration * k) if duration else since > 0
    return (amount * entered * np.exp(-k * np.maximum(since - duration, 0))).sum(axis=1)


def oscillator(t, x, p):
    return {"x": (p.v[0] - p.v[1] * x.y) * x.x, "y": (0.024 * x.x - 0.8) * x.y}


@pytest.mark.parametrize(("end", "count", "sigma"), [(20, 20, 3.0), (400, 50, 1.0), (20, 50_000, 0.01)])
def test_the_error_is_small_however_long_or_precise_the_data(end, count, sigma):
    times = np.linspace(0.1, end, count)

    def mean(v):
        def f(t, x):
            return (v[0] - v[1] * x[1]) * x[0], (0.024 * x[0] - 0.8) * x[1]

        return solve_ivp(f, (0, end), [v[2], 5], "DOP853", times, rtol=1e-13, atol=1e-13).y[0]

    point = np.array([0.55, 0.028, 33])
    check(
        lambda v: mean(point + (v - point) * (1 if (abs(v / point - 1) < 1e-3).all() else 1e-5)),
        point,
        lambda v: {"rhs": oscillator, "params": {"v": v}, "initial": {"x": v[2], "y": 5}},
        times,
        sigma,
    )


def test_a_cheap_march_is_accurate_however_bad_the_fit():
    with pm.Model() as model:
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=T, observed=0 * T)
        pmp.ProfiledODE(
            "ode", decay, params={"k": pm.Flat("k")}, initial={"x": 1}, t0=0, observations=[series]
        )
    found = model.compile_logp(mode="FAST_COMPILE")({"k": -0.7})
    assert found == pytest.approx(stats.norm.logpdf(np.exp(0.7 * T)).sum(), abs=0.01)


def test_rates_ten_decades_apart():
    times = np.logspace(-9, 3, 30)

    def mean(v):
        fast = -(v[0] + v[1] / 2 + np.hypot(v[0], v[1] / 2))
        slow = v[0] * v[1] / fast
        share = (-v[0] - fast) / (slow - fast)
        return share * np.exp(slow * times) + (1 - share) * np.exp(fast * times)

    def rhs(t, x, p):
        flow = p.v[0] * (x.x - x.y)
        return {"x": -flow, "y": flow - p.v[1] * x.y}

    check(
        mean,
        [1e8, 1e-2],
        lambda v: {"rhs": rhs, "params": {"v": v}, "initial": {"x": 1, "y": 0}},
        times,
        1e-3,
    )


def test_robertson_and_van_der_pol():
    def reactions(x, v):
        back, on = v[0] * x[0] - v[2] * x[1] * x[2], v[1] * x[1] ** 2
        return -back, back - on, on

    times = np.logspace(-4, 6, 30)
    check(
        lambda v: solve(lambda t, x: reactions(x, v), [1, 0, 0], times, atol=1e-20)[:, 1],
        [0.04, 3e7, 1e4],
        lambda v: {
            "rhs": lambda t, x, p: dict(zip("axc", reactions([x.a, x.x, x.c], v), strict=True)),
            "initial": {"a": 1, "x": 0, "c": 0},
        },
        times,
        1e-7,
    )
    times = np.linspace(1, 900, 40)
    check(
        lambda v: solve(lambda t, x: (x[1], v[0] * (1 - x[0] ** 2) * x[1] - x[0]), [2, 0], times)[:, 0],
        [300],
        lambda v: {
            "rhs": lambda t, x, p: {"x": x.y, "y": v[0] * (1 - x.x**2) * x.y - x.x},
            "initial": {"x": 2, "y": 0},
        },
        times,
    )


def test_a_state_that_comes_back_from_almost_nothing():
    """It falls to 1e-26 of its start, and the data see only its return."""
    times = np.linspace(19, 20, 9)
    check(
        lambda v: np.exp(v[0] * ((times - 10) ** 2 - 100) * 1.0 + v[1] * times),
        [0.6, 0.01],
        lambda v: {
            "rhs": lambda t, x, p: {"x": (2 * v[0] * (x.clock - 10) + v[1]) * x.x, "clock": 1},
            "initial": {"x": 1, "clock": 0},
        },
        times,
        1e-3,
    )


def test_the_gradient_of_states_at_rest():
    """Nothing moves, so no error limits the steps."""
    matrix = np.array([[0, 1.0], [-9, -0.1]])
    check(
        lambda v: np.array([expm(matrix * t)[0, 0] * (v[0] - 1) for t in T]),
        [1],
        lambda v: {
            "rhs": lambda t, x, p: {"x": x.y, "y": -9 * x.x - 0.1 * x.y},
            "initial": {"x": v[0] - 1, "y": 0},
        },
    )


PULSES = {
    "short": (lambda t, v: (t >= v[1]) & (t < v[1] + 1e-6), lambda v: ([v[1]], 1e-6)),
    "periodic": (lambda t, v: t % v[1] < 0.01, lambda v: (v[1] * np.arange(9), 0.01)),
    "abs": (lambda t, v: abs(t - v[1]) < 0.005, lambda v: ([v[1] - 0.005], 0.01)),
    "parabola": (lambda t, v: (t - v[1]) ** 2 < 0.005**2, lambda v: ([v[1] - 0.005], 0.01)),
    "cosine": (
        lambda t, v: pt.cos(2 * np.pi * (t / v[1] - 0.5)) > np.cos(0.002 * np.pi),
        lambda v: (v[1] * (np.arange(9) + 0.499), 0.002 * v[1]),
    ),
    "floor": (lambda t, v: pt.eq(pt.floor(100 * t / v[1]), 77), lambda v: ([0.77 * v[1]], 0.01 * v[1])),
}


@pytest.mark.parametrize("name", PULSES)
def test_no_pulse_is_stepped_over(name):
    is_on, pulses = PULSES[name]
    rate = 4 / pulses([0, 2.03])[1]
    check(
        lambda v: infused(T, *pulses(v), v[0], rate * pulses(v)[1]),
        [0.3, 2.03],
        lambda v: {
            "rhs": lambda t, x, p: {"x": pt.switch(is_on(t, v), rate, 0) - v[0] * x.x},
            "initial": {"x": 0},
        },
    )


def test_two_switches_at_one_time_each_have_their_own_gradient():
    check(
        lambda v: np.maximum(T - v[0], 0) + 3 * np.maximum(T - v[1], 0),
        [2, 2],
        lambda v: {"rhs": lambda t, x, p: {"x": (t > v[0]) + 3.0 * (t > v[1])}, "initial": {"x": 0}},
    )


def test_a_threshold_of_a_state():
    def mean(v):
        reached = np.log(4 / v[2]) / v[0]
        return np.where(reached > T, 4 * np.exp(-v[0] * T), v[2] * np.exp(-v[1] * (T - reached)))

    def describe(v):
        return {"rhs": lambda t, x, p: {"x": -pt.switch(x.x > v[2], v[0], v[1]) * x.x}, "initial": {"x": 4}}

    check(mean, [0.2, 0.7, 1.5], describe)


@pytest.mark.parametrize("inside", [lambda a, w: abs(a - 2) < w, lambda a, w: (a - 2) ** 2 < w**2])
def test_a_narrow_window_of_a_state(inside):
    def describe(v):
        def rhs(t, x, p):
            return {"a": v[0], "x": 100 * inside(x.a, v[1])}

        return {"rhs": rhs, "initial": {"a": 0, "x": 0}}

    check(lambda v: 200 * v[1] / v[0] * (v[0] * T > 2), [1.0, 0.005], describe)


def decaying(*events, rhs=decay, k=0.5):
    with pm.Model() as model:
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=[0.9, 2], observed=[0, 0])
        pmp.ProfiledODE(
            "ode", rhs, params={"k": k}, initial={"x": 0}, t0=0, observations=[series],
            events=[event() for event in events],
        )  # fmt: skip
    return model


@pytest.mark.parametrize("when", [lambda t, x, p: t % 2 == 0, lambda t, x, p: x.x == 2])
def test_a_condition_that_holds_only_for_an_instant_is_refused(when):
    with pytest.raises(ValueError, match="for equality"):
        decaying(lambda: pmp.Event(when=when, add={"x": 1}))


def test_an_event_cannot_come_before_t0():
    with pytest.raises(ValueError, match="a time before t0"):
        decaying(lambda: pmp.Event(pm.Data("tau", -1.0), add={"x": 1}))
    logp = decaying(lambda: pmp.Event(1, lag=pm.Flat("lag"), add={"x": 1})).compile_logp(mode="FAST_COMPILE")
    assert logp({"lag": -1.0}) == pytest.approx(stats.norm.logpdf(np.exp([-0.45, -1])).sum(), abs=1e-3)
    assert logp({"lag": -1.01}) == -np.inf


def test_a_time_in_float32_is_the_decimal_that_it_stands_for():
    model = decaying(lambda: pmp.Event(pytensor.shared(np.float32(0.9)), add={"x": pm.Flat("dose")}))
    found = model.compile_logp(mode="FAST_COMPILE")({"dose": 1.0})
    assert found == pytest.approx(stats.norm.logpdf([0, np.exp(-0.55)]).sum(), abs=1e-3)


def test_a_steady_dose_warns_if_rhs_has_a_longer_rhythm():
    def rhs(t, x, p):
        return {"x": -(1 + p.k * pt.sin(2 * np.pi * t / 24)) * x.x}

    decaying(lambda: pmp.Event(0, add={"x": 1}, steady=24), rhs=rhs)
    with pytest.warns(pmp.ProfilingWarning, match="does not repeat every 12"):
        decaying(lambda: pmp.Event(0, add={"x": 1}, steady=12), rhs=rhs)


def test_a_steady_dose_reaches_the_cycle_that_attracts():
    """A small population grows in spite of a drug. Its extinction is a cycle too, and is nearer."""

    def flow(x, drug, v):
        return 0.3 * x * (1 - x) - v[1] * drug * x

    def mean(v):
        def f(t, x):
            return flow(x, np.exp(-v[0] * t) / -np.expm1(-2 * v[0]), v)

        level = brentq(lambda x: solve_ivp(f, (0, 2), [x], rtol=1e-11, atol=1e-13).y[0, -1] - x, 0.1, 1)
        return solve_ivp(f, (0, 12), [level], t_eval=T, rtol=1e-11, atol=1e-13).y[0]

    def describe(v):
        return {
            "rhs": lambda t, x, p: {"drug": -v[0] * x.drug, "x": flow(x.x, x.drug, v)},
            "initial": {"drug": 0, "x": 0.001},
            "events": [pmp.Event(0, add={"drug": 1}, steady=2)],
        }

    check(mean, [0.5, 0.1], describe)


def test_events_with_formulas_and_conditions():
    def mean(v):
        """It doubles at time 1, and is put back up to three times the level whenever it falls to that."""
        first, period = np.log(8 / v[1]) / v[0], np.log(3) / v[0]
        later = 3 * v[1] * np.exp(-v[0] * ((T - first) % period))
        return np.where(first > T, np.where(T > 1, 8, 4) * np.exp(-v[0] * T), later)

    def describe(v):
        events = [
            pmp.Event(1, add={"x": lambda t, x, p: x.x}),
            pmp.Event(when=lambda t, x, p: x.x < v[1], reset={"x": lambda t, x, p: 3 * x.x}),
        ]
        return {"rhs": decay, "params": {"k": v[0]}, "initial": {"x": 4}, "events": events}

    check(mean, [0.45, 1.1], describe)


def test_lags_and_overlapping_infusions_by_subject():
    who = np.repeat([0, 1], T.size)

    def describe(v):
        event = pmp.Event([0, 1, 5], add={"x": v[1]}, lag="lag", duration=v[4])
        return {"rhs": decay, "params": {"k": v[0], "lag": v[2:4]}, "initial": {"x": 0}, "events": [event]}

    check(
        lambda v: np.concatenate([infused(T, np.array([0, 1, 5]) + lag, v[4], v[0], v[1]) for lag in v[2:4]]),
        [0.4, 3, 0.5, 1.9, 2.2], describe, np.tile(T, 2), subject=who,
    )  # fmt: skip


@pytest.mark.parametrize("fastest", [2.0, 1e6])
@pytest.mark.parametrize("leaps", [False, True])
def test_many_subjects_are_marched_side_by_side(fastest, leaps, monkeypatch):
    """More subjects than lanes, of unequal lengths. A stiff one must leave its lane."""
    monkeypatch.setattr("pmprofile._numerics.machine._leaps_pay", lambda fields: leaps)
    count = 19
    lengths, rates = 3 + np.arange(count), np.r_[np.linspace(0.9, 2, count - 1), fastest]
    starts = 0.11 * np.arange(count)[:, None] + [0, 2.5]

    def mean(v):
        curves = []
        for n, ka, begins in zip(lengths, v[0] * rates, starts + v[2], strict=True):
            slow, fast = (infused(T[:n], begins, 0, k, v[3]) for k in (v[1], ka))
            curves.append(ka / (ka - v[1]) * (slow - fast))
        return np.concatenate(curves)

    def describe(v):
        return {
            "rhs": lambda t, x, p: {"gut": -p.ka * x.gut, "x": p.ka * x.gut - p.k * x.x},
            "params": {"ka": v[0] * rates, "k": v[1]},
            "initial": {"gut": 0, "x": 0},
            "events": [
                pmp.Event(starts.ravel(), add={"gut": v[3]}, lag=v[2], subject=np.repeat(range(count), 2))
            ],
        }

    times = np.concatenate([T[:n] for n in lengths])
    model, _ = check(mean, [1, 0.3, 0.217, 3], describe, times, subject=np.repeat(range(count), lengths))
    assert Coordinates.of(model).problems[0].machine.plan.values["leap" if leaps else "together"]


def test_one_subject_that_blows_up_fails_them_all():
    with pm.Model(coords={"subject": range(10)}) as model:
        who = np.repeat(range(10), T.size)
        series = pmp.Observed(
            "y", pm.Normal, mu="x", sigma=1, times=np.tile(T, 10), observed=0 * who, subject=who
        )
        pmp.ProfiledODE(
            "ode", lambda t, x, p: {"x": p.k * x.x**2}, params={"k": pm.Flat("k", dims="subject")},
            initial={"x": 1}, t0=0, dims="subject", observations=[series],
        )  # fmt: skip
    logp, k = model.compile_logp(mode="FAST_COMPILE"), -np.linspace(0.1, 1, 10)
    assert logp({"k": np.where(np.arange(10) == 6, 1.0, k)}) == -np.inf
    assert logp({"k": k}) == pytest.approx(stats.norm.logpdf(1 / (1 - np.outer(k, T))).sum(), abs=0.01)


def test_estimated_times_and_onset():
    def describe(v):
        event = pmp.Event([v[3], v[2]], add={"x": [1.0, 2.0]})
        return {"rhs": decay, "params": {"k": v[0]}, "initial": {"x": 4}, "events": [event], "t0": v[1]}

    def mean(v):
        return 4 * np.exp(-v[0] * np.maximum(T - v[1], 0)) + infused(
            T, [v[3], v[2]], 0, v[0], np.array([1, 2.0])
        )

    check(mean, [0.4, 1.0, 3.3, 7.1], describe)


@pytest.mark.parametrize(("lag", "duration", "k"), [(0.4, 0, 0.3), (5.1, 1.3, 0.002), (0.2, 9.2, 0.3)])
def test_steady_doses(lag, duration, k):
    """From time 2 on, a history of doses every 4 replaces the dose at 0, which is still on its way."""

    def mean(v):
        history = infused(T, 2 + v[1] - 4 * np.arange(4000), duration and v[2], v[0])
        return np.where(T >= 2, history, infused(T, [v[1]], duration and v[2], v[0]))

    def describe(v):
        event = pmp.Event([0, 2], add={"x": 4}, lag=v[1], duration=duration and v[2], steady=[np.nan, 4])
        return {"rhs": decay, "params": {"k": v[0]}, "initial": {"x": 0}, "events": [event]}

    check(mean, [k, lag, duration or 1], describe, sigma=0.01 / k)


def test_steady_doses_with_saturable_elimination():
    def mean(v):
        def f(t, x):
            return -v[0] * x / (v[1] + x)

        trough = brentq(lambda x: solve(f, [x + 4], [12])[0, 0] - x, 0, 100, xtol=1e-13)
        return solve(f, [trough + 4], T)[:, 0]

    def describe(v):
        rhs = lambda t, x, p: {"x": -v[0] * x.x / (v[1] + x.x)}  # noqa: E731
        return {"rhs": rhs, "initial": {"x": 0}, "events": [pmp.Event(0, add={"x": 4}, steady=12)]}

    check(mean, [0.4, 2], describe)


def test_a_restart_ends_an_infusion_and_a_reset_does_not():
    def describe(v):
        events = [
            pmp.Event(0, add={"x": 4}, duration=9),
            pmp.Event(2, reset={"x": 0}),
            pmp.Event(5, reset="initial"),
        ]
        return {"rhs": decay, "params": {"k": v[0]}, "initial": {"x": v[1]}, "events": events}

    def mean(v):
        early = v[1] * np.exp(-v[0] * T) + infused(T, [0], 9, v[0])
        return np.select(
            [T <= 2, T <= 5], [early, infused(T, [2], 7, v[0], 4 * 7 / 9)], v[1] * np.exp(-v[0] * (T - 5))
        )

    check(mean, [0.3, 2], describe)


@pytest.mark.parametrize("guess", [(3, 0), (1, 2)], ids=["far", "at rest"])
def test_steady_states_with_a_conserved_total(guess):
    times = np.r_[0, T, np.inf]

    def mean(v):
        before, after = 3 * v[0] / (v[0] + v[2]), 3 * v[0] / (v[0] + v[1])
        return after + (before - after) * np.exp(-(v[0] + v[1]) * times)

    def describe(v):
        def rhs(t, x, p):
            return {"x": p.on * x.y - p.off * x.x, "y": p.off * x.x - p.on * x.y}

        initial = pmp.SteadyState(dict(zip("xy", guess, strict=True)), params={"off": v[2]})
        return {"rhs": rhs, "params": {"on": v[0], "off": v[1]}, "initial": initial}

    check(mean, [0.2, 0.05, 0.4], describe, times)


@pytest.mark.parametrize("interpolation", ["linear", "step"])
def test_an_estimated_input(interpolation):
    knots = np.array([0, 2.5, 6, 12])

    def mean(v):
        grid = np.union1d(knots, T)
        middle = (grid[1:] + grid[:-1]) / 2
        rate = (
            np.interp(middle, knots, v)
            if interpolation == "linear"
            else v[np.searchsorted(knots, middle) - 1]
        )
        return 4 * np.exp(-np.interp(T, grid[1:], np.cumsum(rate * np.diff(grid))))

    def describe(v):
        return {
            "rhs": decay,
            "params": {"k": pmp.Input(knots, v, interpolation=interpolation)},
            "initial": {"x": 4},
        }

    check(mean, [0.1, 0.5, -0.2, 0.1], describe)


def test_a_row_can_see_the_dose_at_its_time():
    times, after = np.array([0, 0, 2, 2.0]), np.array([False, True, False, True])
    check(
        lambda v: infused(times + 1e-13 * after, [0, 2], 0, v[0]),
        [0.3],
        lambda v: {
            "rhs": decay,
            "params": {"k": v[0]},
            "initial": {"x": 0},
            "events": [pmp.Event([0, 2], add={"x": 4})],
        },
        times,
        after_events=after,
    )


def test_an_input_may_end_at_a_row_that_sees_its_events():
    check(
        lambda v: v[0] * T**2 / 24,
        [0.3],
        lambda v: {
            "rhs": lambda t, x, p: {"x": p.gain * p.ramp},
            "params": {"gain": v[0], "ramp": pmp.Input([0, 12], [0, 1])},
            "initial": {"x": 0},
        },
        after_events=True,
    )


def test_large_matrix_products_and_rows_with_items():
    rng, n = np.random.default_rng(0), 20
    first, second, start = rng.random((n, n)) / n, rng.random((n, n)) / n, rng.random(n)
    item, scale = rng.integers(0, n, T.size), rng.uniform(1, 2, T.size)

    def describe(v):
        def rhs(t, x, p):
            return {"x": (p.v[0] * p.first - second * start) @ x.x + x.x @ p.first - p.v[1] * x.x}

        return {"rhs": rhs, "params": {"v": v, "first": first}, "initial": {"x": start}}

    def mean(v):
        matrix = v[0] * first - second * start + first.T - v[1] * np.eye(n)
        return scale * np.array([(expm(matrix * t) @ start)[i] for t, i in zip(T, item, strict=True)])

    model, _ = check(
        mean, [0.5, 0.7], describe, observed=lambda t, x, p: p.scale * x.x, item=item, params={"scale": scale}
    )
    assert Coordinates.of(model).problems[0].code.dynamics.n_terms < n * n * 2


@pytest.mark.parametrize(
    ("rhs", "options", "cause"),
    [
        (lambda t, x, p: {"x": p.k * x.x**2}, {}, "blows up"),
        (lambda t, x, p: {"x": pt.switch(x.x > 2, -p.k, p.k)}, {}, "slides along"),
        (lambda t, x, p: {"x": p.k * 1e9 * pt.cos(1e9 * t)}, {}, "too many steps"),
        (lambda t, x, p: {"x": p.k * pt.sqrt(x.x - 5)}, {}, "root, power or log"),
        (lambda t, x, p: {"x": p.k}, {"initial": pmp.SteadyState({"x": 1})}, "no steady state"),
        (
            lambda t, x, p: {"x": 0 * p.k},
            {"events": [pmp.Event(0, add={"x": 1}, steady=1)]},
            "keeps accumulating",
        ),
    ],
)
def test_a_march_that_fails_gives_minus_infinity_and_its_cause(rhs, options, cause):
    with pm.Model() as model:
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=T, observed=T)
        arguments = {"params": {"k": pm.Uniform("k", 1, 2)}, "initial": {"x": 1}, "t0": 0} | options
        pmp.ProfiledODE("ode", rhs, observations=[series], **arguments)
    assert model.compile_logp(mode="FAST_COMPILE")(model.initial_point()) == -np.inf
    coordinates = Coordinates.of(model)
    objective = Objective(coordinates, coordinates.frozen.rows)
    assert cause in objective(np.zeros(1), objective.top()).cause


def test_a_thousand_infusions_are_fitted_without_writing_a_spline():
    starts, times = np.arange(1000.0), np.linspace(0.7, 1000, 200)
    amounts = 1 + np.sin(starts) ** 2
    y = np.random.default_rng(0).normal(infused(times, starts, 0.5, 0.4, amounts), 0.01)
    with pm.Model():
        ode = pmp.ProfiledODE(
            "ode", decay, params={"k": pm.LogNormal("k")}, initial={"x": 0}, t0=0,
            events=[pmp.Event(starts, add={"x": amounts}, duration=0.5)],
            observations=[pmp.Observed("y", pm.Normal, mu="x", sigma=0.01, times=times, observed=y)],
        )  # fmt: skip
        fit = pmp.fit(progressbar=False)
    assert fit.point["k"] == pytest.approx(0.4, abs=3e-4)
    assert "program" not in vars(ode._built.problem.splines)
