"""Two pools in fast exchange, where rounding errors grow with the square of the rate."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmprofile as pmp
from tests.oracles import assert_maximum_likelihood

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


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fast", [1e3, 1e4])
def test_a_fast_exchange_converges(fast, seed):
    assert_maximum_likelihood(*fitted(fast, seed))


def test_at_the_limit_of_rounding_a_fit_is_right_or_says_that_it_is_not():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmp.ProfilingWarning)
        cases = [fitted(fast, seed) for fast in (1e5, 3e5) for seed in range(7)]
    converged = [case for case in cases if case[0].converged]
    assert converged
    for case in converged:
        assert_maximum_likelihood(*case)
    assert any("rounding errors" in note for fit, *_ in cases for note in fit.notes)
