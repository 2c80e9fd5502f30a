"""Fits of stiff systems, which end at the top rung where rounding or sharp fronts defeat the spline."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmprofile as pmp
from tests.oracles import assert_maximum_likelihood, solve

SLOW, SIGMA = 0.1, 0.005


def exchange(t, x, p):
    flow = p.fast * (x.A - x.B)
    return {"A": -flow, "B": flow - p.slow * x.B}


def first_pool(t, fast, slow):
    high = (2 * fast + slow + np.hypot(2 * fast, slow)) / 2
    low = fast * slow / high
    return ((high - fast) * np.exp(-low * t) + (fast - low) * np.exp(-high * t)) / (high - low)


def fitted(fast, seed):
    """A fit, the exact log-likelihood and the truth."""
    t = np.geomspace(0.1 / fast, 100, 30)
    y = np.random.default_rng(seed).normal(first_pool(t, fast, SLOW), SIGMA)
    with pm.Model():
        observed = pmp.Observed("y", pm.Normal, mu="A", sigma=pm.HalfFlat("sigma"), times=t, observed=y)
        rates = {name: pm.HalfFlat(name) for name in ("fast", "slow")}
        pmp.ProfiledODE("x", exchange, params=rates, initial={"A": 1, "B": 0}, observations=[observed], t0=0)
        fit = pmp.fit(progressbar=False)
    truth = {"fast": fast, "slow": SLOW, "sigma": SIGMA}
    return fit, lambda v: stats.norm.logpdf(y, first_pool(t, *v[:2]), v[2]).sum(), truth


@pytest.mark.parametrize(("fast", "seed"), [(1e3, 0), (1e4, 1), (1e5, 2), (3e5, 3), (1e9, 4)])
def test_a_fast_exchange_converges(fast, seed):
    assert_maximum_likelihood(*fitted(fast, seed))


def test_van_der_pol_with_fronts_much_sharper_than_the_spacing_of_the_data():
    t = np.linspace(0, 70, 300)

    def path(v):
        return solve(lambda t, x: (x[1], v[0] * (1 - x[0] ** 2) * x[1] - x[0]), [v[1], 0], t)[:, 0]

    y = np.random.default_rng(0).normal(path([20, 2]), 0.1)
    with pm.Model():
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"x": x.v, "v": p.mu * (1 - x.x**2) * x.v - x.x},
            params={"mu": pm.HalfFlat("mu")},
            initial={"x": pm.Flat("x0"), "v": 0},
            observations=[pmp.Observed("y", pm.Normal, mu="x", sigma=0.1, times=t, observed=y)],
        )
        fit = pmp.fit(initvals={"mu": 10}, progressbar=False)
    assert_maximum_likelihood(fit, lambda v: stats.norm.logpdf(y, path(v), 0.1).sum(), {"mu": 20, "x0": 2})
