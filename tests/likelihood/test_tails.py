"""Data that allow any fast decay: the mesh that suits the estimate is too coarse for the long tail."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pmprofile as pmp
from pmprofile._api.intervals import _refit
from tests.decay import quiet_fit, rhs

TIMES, DATA, SIGMA = np.arange(7.0), np.array([4.1, 0.12, 0.01, -0.02, 0.015, 0.05, -0.01]), 0.05


@pytest.fixture(scope="module")
def fitted():
    with pm.Model() as model:
        k, x0 = pm.LogNormal("k", 0, 2), pm.Normal("x0", 3, 3)
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=SIGMA, times=TIMES, observed=DATA)
        pmp.ProfiledODE("decay", rhs, params={"k": k}, initial={"x": x0}, observations=[series])
    return model, quiet_fit(model)


def squares(k, y=DATA):
    """The scaled residual sum of squares, at the best x0 for this k."""
    shape = np.exp(-k * TIMES)
    return (y @ y - (y @ shape) ** 2 / (shape @ shape)) / SIGMA**2


def test_sampling_is_right_in_the_tail(fitted):
    model, fit = fitted
    tree = pmp.sample(fit, draws=2000, target_accept=0.99, random_seed=1, progressbar=False)
    loglik, rates = model.compile_logp(model.observed_RVs), np.array([3.5, 20, 200, 2000])
    found = [loglik({"k_log__": np.log(rate), "x0": 4.1}) for rate in rates]
    exact = stats.norm.logpdf(DATA, 4.1 * np.exp(-rates[:, None] * TIMES), SIGMA).sum(axis=1)
    np.testing.assert_allclose(found, exact, atol=0.1)
    assert tree["profiling"]["gap_sd"] < 0.05


@pytest.mark.parametrize("ci_prob", [0.95, 0.98])
def test_a_profile_follows_the_tail(fitted, ci_prob):
    least = optimize.minimize_scalar(squares, (2, 4)).fun
    upper = optimize.brentq(lambda k: squares(k) - least - stats.chi2.ppf(ci_prob, 1), 3.5, 30)
    profiles = pmp.profile(fitted[1], "k", ci_prob=ci_prob, progressbar=False)
    assert profiles.table.loc["k", "upper"] == pytest.approx(upper, rel=0.01)
    curve = profiles.curves["k"]
    np.testing.assert_allclose(curve["deviance"], [squares(k) - least for k in curve["value"]], atol=0.03)


def test_a_bootstrap_replicate_far_from_the_estimate(fitted):
    y = np.r_[4.1, 0.012, DATA[2:]]
    exact = optimize.minimize_scalar(squares, (4, 7), args=(y,)).x
    assert _refit(fitted[1], [y])[0] == pytest.approx(exact, rel=0.01)
