"""Fits with estimated times, infusions, steady states and estimated inputs, against closed forms."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.optimize import minimize

import pmprofile as pmp
from tests.decay import quiet_fit
from tests.numerics.test_march import T, decay, infused
from tests.oracles import assert_maximum_likelihood, differences

KNOTS = np.array([0, 4.0, 12])


def varying_rate(v):
    grid = np.union1d(KNOTS, T)
    rates = np.interp((grid[1:] + grid[:-1]) / 2, KNOTS, v)
    return 4 * np.exp(-np.interp(T, grid[1:], np.cumsum(rates * np.diff(grid))))


def threshold(v):
    reached = np.log(2) / v[0]
    return np.where(reached > T, 4 * np.exp(-v[0] * T), 2 * np.exp(-v[1] * (T - reached)))


#: The truth, the closed form, and the ODE's arguments where they are not those of a decay from zero.
CASES = {
    "lag and duration": (
        [0.3, 1.1, 2.4],
        lambda v: infused(T, [v[1]], v[2], v[0]),
        lambda v: {"events": [pmp.Event(0, add={"x": 4}, lag=v[1], duration=v[2])]},
    ),
    "onset": (
        [0.3, 1.9],
        lambda v: 4 * np.exp(-v[0] * np.maximum(T - v[1], 0)),
        lambda v: {"initial": {"x": 4}, "t0": v[1]},
    ),
    "steady dose": (
        [0.3, 3.0],
        lambda v: infused(T, -6.0 * np.arange(200), 1.5, v[0], v[1]),
        lambda v: {"events": [pmp.Event(0, add={"x": v[1]}, duration=1.5, steady=6)]},
    ),
    "threshold": (
        [0.2, 0.6],
        threshold,
        lambda v: {"rhs": lambda t, x, p: {"x": -pt.switch(x.x > 2, *v) * x.x}, "initial": {"x": 4}},
    ),
    "known infusions": (
        [0.3, 3.0],
        lambda v: infused(T, [0, 1, 7], 2.5, v[0], v[1]),
        lambda v: {"events": [pmp.Event([0, 1, 7], add={"x": v[1]}, duration=2.5)]},
    ),
    "estimated input": (
        [0.1, 0.3, 0.1],
        varying_rate,
        lambda v: {"params": {"k": pmp.Input(KNOTS, v)}, "initial": {"x": 4}},
    ),
    "steady state": (
        [0.4, 1.5],
        lambda v: (0.5 + (v[1] - 0.5) * np.exp(-v[0] * T)) / v[0],
        lambda v: {
            "rhs": lambda t, x, p: {"x": p.supply - p.k * x.x},
            "params": {"k": v[0], "supply": 0.5},
            "initial": pmp.SteadyState({"x": 0}, params={"supply": v[1]}),
        },
    ),
}


def model_of(name):
    truth, mean, describe = CASES[name]
    y = np.random.default_rng(0).normal(mean(truth), 0.03)
    with pm.Model() as model:
        v = [pm.HalfFlat(f"v{i}") for i in range(len(truth))]
        arguments = {"rhs": decay, "params": {"k": v[0]}, "initial": {"x": 0}, "t0": 0} | describe(v)
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.03, times=T, observed=y)
        pmp.ProfiledODE("ode", arguments.pop("rhs"), observations=[series], **arguments)
    named = {f"v{i}": value for i, value in enumerate(truth)}
    return model, lambda v: stats.norm.logpdf(y, mean(v), 0.03).sum(), named


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_standard_errors(name):
    model, loglik, truth = model_of(name)
    assert_maximum_likelihood(quiet_fit(model), loglik, truth)


@pytest.mark.parametrize("name", ["known infusions", "estimated input", "steady state"])
def test_the_spline_has_what_fits_its_structure(name):
    model, loglik, truth = model_of(name)
    fit = quiet_fit(model, lam=1e4, starts=1)
    assert fit.lam == 1e4
    assert_maximum_likelihood(fit, loglik, truth)
    logp, point = model.logp(jacobian=False), np.log(list(truth.values()))
    function = pytensor.function(
        model.value_vars, [logp, *pt.grad(logp, model.value_vars)], mode="FAST_COMPILE"
    )
    expected = differences(lambda z: loglik(np.exp(z)), point, 1e-5)
    np.testing.assert_allclose(function(*point), [loglik(np.exp(point)), *expected], rtol=0.02, atol=0.05)


@pytest.mark.parametrize("name", ["lag and duration", "onset"])
def test_a_finite_lambda_is_refused_for_a_moving_time(name):
    with pytest.raises(ValueError, match="cannot follow a moving time"):
        quiet_fit(model_of(name)[0], lam=100)


def test_a_fit_converges_at_a_corner():
    """The sample at time 2 is below zero, and the next are high, which pins the lag to that time."""
    times = np.arange(1.0, 13)
    y = infused(times, [1.8], 2, 0.3)
    y[1] = -0.3

    def loglik(k, lag):
        return stats.norm.logpdf(y, infused(times, [lag], 2, k), 0.05).sum()

    with pm.Model():
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.05, times=times, observed=y)
        dose = pmp.Event(0, add={"x": 4}, lag=pm.HalfFlat("lag"), duration=2)
        arguments = {"params": {"k": pm.HalfFlat("k")}, "initial": {"x": 0}, "events": [dose], "t0": 0}
        pmp.ProfiledODE("ode", decay, observations=[series], **arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmp.ProfilingWarning)  # of the outlier
            fit = quiet_fit()
    best = minimize(lambda v: -loglik(*v), [0.3, 1.9], method="Nelder-Mead")
    assert best.x[1] == pytest.approx(2, abs=1e-3)
    assert fit.loglik == pytest.approx(-best.fun, abs=0.02)
    assert not any("did not converge" in note for note in fit.notes)
    assert 0.01 < fit.summary().loc["lag", "se"] < 0.1
