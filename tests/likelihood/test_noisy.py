"""The likelihood with noise in the dynamics, against Kalman and particle filters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pmprofile as pmp
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from tests.decay import decay_model, quiet_fit
from tests.noisy import euler, kalman, lynx_hare_model, particle_filter
from tests.oracles import differences

TIMES = np.round(np.cumsum(np.random.default_rng(0).uniform(0.1, 0.9, 30)), 2)
Y = np.random.default_rng(1).normal(np.cos(TIMES), 0.3)


def at(model, **values):
    """The objective and its point at these values."""
    coordinates = Coordinates.of(model)
    objective = Objective(coordinates, coordinates.frozen.rows)
    return objective, objective(coordinates.start(values)[0], objective.top())


def assert_exact_gradient(objective, point):
    stages = [stage.precise() for stage in point.stages]
    expected = differences(lambda z: objective(z, stages, 0).value, point.z, 1e-5)
    np.testing.assert_allclose(point.gradient, expected, rtol=1e-5, atol=1e-6 * np.abs(expected).max())


@pytest.fixture(scope="module")
def linear():
    """Any linear system of two states, with two shared sources and a dose."""
    with pm.Model() as model:
        A, G = pm.Flat("A", shape=(2, 2)), pm.Flat("G", shape=(2, 2))
        series = pmp.Observed("y", pm.Normal, mu="u", sigma=pm.HalfFlat("sigma"), times=TIMES, observed=Y)
        pmp.ProfiledODE(
            "linear",
            lambda t, x, p: {"u": p.A[0, 0] * x.u + p.A[0, 1] * x.v, "v": p.A[1, 0] * x.u + p.A[1, 1] * x.v},
            params={"A": A},
            initial={"u": 1, "v": pm.Flat("v0")},
            observations=[series],
            noise=[{"u": G[0, j], "v": G[1, j]} for j in range(2)],
            events=[pmp.Event(TIMES[9], add={"v": pm.Flat("dose")})],
            t0=0,
        )
    return model


CASES = {
    "noiseless position": ([[0, 1], [-1, -0.2]], [[0, 0], [0, 0.4]], 0.3),
    "unstable": ([[0.5, 1], [-1, 0.5]], [[0.3, 0], [0, 0.4]], 0.3),
    "shared source": ([[-0.3, 1], [-1, -0.2]], [[0.3, 0], [-0.5, 0]], 0.3),
    "stiff and seen": ([[-40, 40], [0, -0.1]], [[3, 0], [0, 0.4]], 0.1),
    "very stiff": ([[-1e4, 1e4], [0, -0.1]], [[30, 0], [0, 0.4]], 0.1),
    "fast oscillation": ([[-0.1, 30], [-30, -0.1]], [[0.3, 0], [0, 0.4]], 0.3),
    "no measurement noise": ([[0, 1], [-1, -0.2]], [[0.5, 0], [0, 0.4]], 1e-7),
    "no noise in the dynamics": ([[0, 1], [-1, -0.2]], [[0, 0], [0, 0]], 0.3),
}


@pytest.mark.parametrize("name", CASES)
def test_a_linear_model_has_the_kalman_filters_value_and_gradient(linear, name):
    A, G, sigma = CASES[name]
    point = at(linear, A=A, G=G, sigma=sigma, v0=0.2, dose=0.7)[1]

    def exact(z):
        A, G = z[:8].reshape(2, 2, 2)
        return -kalman(A, G, [1, z[9]], TIMES, Y, np.exp(z[8]), jumps={TIMES[9]: [0, z[10]]})[0]

    assert point.value == pytest.approx(exact(point.z), abs=0.01)
    expected = differences(exact, point.z, 1e-4)
    np.testing.assert_allclose(point.gradient, expected, atol=2e-3 * np.abs(expected).max())


def test_the_models_own_graph_has_that_value_and_gradient(linear):
    A, G, sigma = CASES["shared source"]
    values = {"A": np.array(A, float), "G": np.array(G, float), "v0": 0.2, "dose": 0.7}
    point, start = at(linear, sigma=sigma, **values)[1], values | {"sigma_log__": np.log(sigma)}
    logp = linear.logp(jacobian=False)
    outputs = [logp, *pt.grad(logp, linear.value_vars)]
    value, *slopes = linear.compile_fn(outputs, inputs=linear.value_vars)(start)
    assert value == pytest.approx(-point.value)
    np.testing.assert_allclose(
        np.concatenate([np.ravel(own) for own in slopes]), -point.gradient, rtol=1e-4, atol=1e-6
    )


def test_subjects_inputs_and_an_unknown_initial_value():
    """With a flat prior on the initial value, the likelihood is an integral of the Kalman filter's."""
    times, y = np.tile(TIMES[:8], 2), Y[:16]
    with pm.Model(coords={"subject": ["a", "b"]}) as model:
        subject, sigma = np.repeat(["a", "b"], 8), pm.HalfFlat("sigma", dims="subject")
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=sigma, times=times, observed=y, subject=subject)
        pmp.ProfiledODE(
            "ramp",
            lambda t, x, p: {"x": p.feed - p.k * x.x},
            params={"k": pm.HalfFlat("k", dims="subject"), "feed": pmp.Input([0, 10], [0, 5])},
            initial={"x": None},
            observations=[series],
            noise={"x": pm.HalfFlat("s")},
            t0=0,
            dims="subject",
        )
    objective, point = at(model, k=[0.5, 1.5], sigma=[0.3, 0.5], s=0.6)
    total = 0.0
    for k, sd, own in zip([0.5, 1.5], [0.3, 0.5], y.reshape(2, 8), strict=True):
        A, G, starts = (
            np.array([[-k, 1, 0], [0, 0, 0.5], [0, 0, 0]]),
            [[0.6], [0], [0]],
            np.linspace(-15, 15, 61),
        )
        values = [kalman(A, G, [x0, 0, 1], TIMES[:8], own, sd)[0] for x0 in starts]
        total += np.log(integrate.trapezoid(np.exp(values), starts))
    assert -point.value == pytest.approx(total, abs=0.01)
    assert_exact_gradient(objective, point)


def test_lynx_and_hare_from_no_guess():
    """The reference values come from another implementation, and agree with particle filters."""
    fit = quiet_fit(model := lynx_hare_model(0.1))
    table = fit.summary().loc[["alpha", "beta", "gamma", "delta", "s"]]
    se = np.array([0.064, 0.0029, 0.078, 0.0023, 0.026])
    np.testing.assert_allclose((table["estimate"] - [0.558, 0.0270, 0.763, 0.0236, 0.150]) / se, 0, atol=0.06)
    np.testing.assert_allclose(table["se"], se, rtol=0.03)
    assert fit.loglik == pytest.approx(-114.00, abs=0.05)
    assert abs(fit.laplace_error["loglik"]) < 0.1
    assert 0 < fit.monte_carlo_error < 0.1
    assert_exact_gradient(*at(model, alpha=0.4, beta=0.03, gamma=0.9, delta=0.02, s=0.3))


def epidemic_step(x, dt, dW):
    infections, recoveries = (np.maximum(own, 0) for own in (0.6 * x[0] * x[1] / 2000, 0.25 * x[1]))
    infected, recovered = infections * dt + infections**0.5 * dW[0], recoveries * dt + recoveries**0.5 * dW[1]
    return np.array([x[0] - infected, np.maximum(x[1] + infected - recovered, 1e-9)])


def test_an_epidemic_with_counts_against_a_particle_filter():
    rng, times, x, y = np.random.default_rng(0), np.arange(1.0, 21), np.array([[1960.0], [40]]), []
    for _ in times:
        x = euler(epidemic_step, x, 1, 50, rng)
        y.append(rng.poisson(x[1, 0]))
    with pm.Model() as model:
        infections = lambda t, x, p: p.beta * x.S * x.I / 2000  # noqa: E731
        root = lambda t, x, p: pt.sqrt(infections(t, x, p))  # noqa: E731
        pmp.ProfiledODE(
            "sir",
            lambda t, x, p: {"S": -infections(t, x, p), "I": infections(t, x, p) - p.gamma * x.I},
            params={"beta": pm.HalfFlat("beta"), "gamma": pm.HalfFlat("gamma")},
            initial={"S": 1960, "I": 40},
            observations=[pmp.Observed("y", pm.Poisson, mu="I", times=times, observed=y)],
            noise=[{"S": lambda *a: -root(*a), "I": root}, {"I": lambda t, x, p: pt.sqrt(p.gamma * x.I)}],
            t0=0,
        )
    objective, point = at(model, beta=0.6, gamma=0.25)
    expected = particle_filter(
        epidemic_step, lambda y, x: stats.poisson.logpmf(y, x[1]), [1960, 40], times, y, steps=60
    )
    assert -point.value == pytest.approx(expected, abs=0.3)
    assert_exact_gradient(objective, point)
    table = quiet_fit(model).predictions()
    assert table["observed"].between(table["lower"], table["upper"]).mean() >= 0.85
    assert 0.6 < table["residual"].std() < 1.4


def test_a_double_well_that_is_crossed_says_that_laplace_is_poor():
    def step(x, dt, dW):
        return x + 4 * (x - x**3) * dt + 1.3 * dW

    rng, times, x, y = np.random.default_rng(0), np.arange(1.0, 31), np.ones((1, 1)), []
    for _ in times:
        x = euler(step, x, 1, 200, rng)
        y.append(rng.normal(x[0, 0], 0.2))
    with pm.Model() as model:
        pmp.ProfiledODE(
            "well",
            lambda t, x, p: {"x": p.a * (x.x - x.x**3)},
            params={"a": pm.HalfFlat("a")},
            initial={"x": 1},
            observations=[pmp.Observed("y", pm.Normal, mu="x", sigma=0.2, times=times, observed=y)],
            noise={"x": 1.3},
            t0=0,
        )
    point = at(model, a=4)[1]
    found = point.stages[0].approximation(point.arguments[0])
    expected = particle_filter(step, lambda y, x: stats.norm.logpdf(y, x[0], 0.2), [1], times, y, steps=100)
    assert abs(expected + point.value) > 1
    assert found.gain - point.value == pytest.approx(expected, abs=0.5 + 3 * found.error)
    with pytest.warns(pmp.ProfilingWarning, match="Laplace's method over the noisy paths is poor"):
        quiet_fit(model, starts=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": {"y": 0.1}}, "state 'y'"),
        ({"noise": {"x": -0.1}}, "negative"),
        ({"noise": {"x": [0.1, 0.2]}}, "shape"),
        ({"noise": {"x": 0.1}, "lam": 10}, "`lam`"),
        ({"noise": {"x": 0.1}, "events": [pmp.Event(when=lambda t, x, p: x.x < 1, add={"x": 1})]}, "`when`"),
    ],
)
def test_bad_noise_is_refused_with_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        decay_model(**options)


def test_a_state_that_noise_drives_out_of_its_domain_is_not_silent():
    with pm.Model():
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.3, times=TIMES, observed=0.2 + np.abs(Y) / 5)
        rhs = lambda t, x, p: {"x": 0.5 - p.k * pt.sqrt(x.x)}  # noqa: E731
        options = {
            "params": {"k": pm.HalfFlat("k")},
            "initial": {"x": 0.3},
            "observations": [series],
            "t0": 0,
        }
        pmp.ProfiledODE("tank", rhs, noise={"x": 0.6}, **options)
        with pytest.warns(pmp.ProfilingWarning, match="domain"):
            quiet_fit(starts=1)
