"""`Fit.predictions`, against closed forms and data that were drawn from the model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmprofile as pmp
from tests.decay import DATA, TIMES, decay_model, quiet_fit, rhs
from tests.noisy import is_standard_normal


def of_state(function):
    return lambda t, x, p: function(x.x)


def censored(mean):
    return stats.norm(mean, 3)


#: Each distribution's arguments, and SciPy's distribution around a mean.
LAWS = {
    "log-normal": (
        pm.LogNormal,
        {"mu": of_state(pt.log), "sigma": 0.4},
        lambda m: stats.lognorm(0.4, scale=m),
    ),
    "gamma": (
        pm.Gamma,
        {"alpha": 4, "beta": of_state(lambda x: 4 / x)},
        lambda m: stats.gamma(4, scale=m / 4),
    ),
    "poisson": (pm.Poisson, {"mu": "x"}, stats.poisson),
    "censored": (
        pm.Censored,
        {"dist": of_state(lambda x: pm.Normal.dist(x, 3)), "lower": 2, "upper": 30},
        censored,
    ),
}


@pytest.mark.filterwarnings("ignore:The ODE misfits")
@pytest.mark.parametrize("name", LAWS)
def test_each_family_has_its_own_quantiles_and_normal_residuals(name):
    (law, arguments, exact), times = LAWS[name], np.linspace(0, 10, 1500)
    limits = (2, 30) if name == "censored" else (-np.inf, np.inf)
    y, new = np.clip(exact(40 * np.exp(-0.5 * times)).rvs((2, times.size), 0), *limits)
    with pm.Model():
        series = pmp.Observed("y", law, **arguments, times=times, observed=y)
        pmp.ProfiledODE("x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": 40}, observations=[series])
        fit = quiet_fit(starts=1, lam=np.inf)
    table, exact = fit.predictions(ci_prob=0.9), exact(40 * np.exp(-fit.point["k"] * times))
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, np.clip(exact.ppf([[0.05], [0.95]]), *limits), rtol=1e-4
    )
    assert is_standard_normal(table["residual"])
    pd.testing.assert_frame_equal(table, fit.predictions(ci_prob=0.9))
    np.testing.assert_allclose(table["mean"], exact.mean(), rtol=1e-4)
    if name in ("log-normal", "gamma"):
        np.testing.assert_allclose(table["residual"], stats.norm.ppf(exact.cdf(y)), atol=1e-4)
        assert 0.88 < pd.Series(new).between(table["lower"], table["upper"]).mean() < 0.92


def test_the_table_joins_back_to_the_users():
    dates = pd.Timestamp("2024-03-30", tz="Europe/Zurich") + pd.to_timedelta(TIMES, "D")
    data = pd.DataFrame({"date": dates, "level": DATA}, index=[f"r{i}" for i in range(25)]).sample(
        frac=1, random_state=0
    )
    data.iloc[3, 1] = np.nan
    fit = quiet_fit(decay_model(data["date"], data["level"], time_unit="D")[0])
    table = fit.predictions()
    assert list(table) == ["series", "subject", "time", "observed", "mean", "lower", "upper", "residual"]
    both = data.join(table, how="inner")
    assert len(both) == 24
    assert (both["date"] == both["time"]).all()
    assert (both["level"] == both["observed"]).all()
    days = (both["date"] - dates[0]) / pd.Timedelta("1D")
    np.testing.assert_allclose(both["mean"], fit.point["x0"] * np.exp(-fit.point["k"] * days), rtol=1e-5)
    np.testing.assert_allclose(both["residual"], (both["level"] - both["mean"]) / fit.point["sigma"])
    assert fit.aic == pytest.approx(2 * 3 - 2 * fit.loglik)
    assert fit.bic == pytest.approx(3 * np.log(24) - 2 * fit.loglik)


def test_a_vector_series_has_a_row_and_a_curve_for_each_item():
    y = np.random.default_rng(0).normal(4 * np.exp(-np.outer(TIMES, [0.3, 0.9])), 0.1)
    with pm.Model(coords={"tank": ["left", "right"]}):
        table = pd.DataFrame(2 * y, columns=["left", "right"])
        series = pmp.Observed(
            "y", pm.Normal, mu=of_state(lambda x: 2 * x), sigma=0.2, times=TIMES, observed=table, dims="tank"
        )
        k = pm.HalfFlat("k", dims="tank")
        pmp.ProfiledODE("x", rhs, params={"k": k}, initial={"x": [4, 4]}, observations=[series])
        fit = quiet_fit()
    exact = 8 * np.exp(-np.outer(TIMES, fit.point["k"]))
    np.testing.assert_allclose(fit.predictions().pivot(columns="item", values="mean"), exact, rtol=1e-5)
    draws = pmp.predict(fit, TIMES, kind="mean", random_seed=0)["y"]
    np.testing.assert_allclose(draws.sel(y_item="right").median("draw"), exact[:, 1], rtol=0.02)
    axis = pmp.plot_trajectory(fit, TIMES).axes[-1]
    assert axis.get_title() == "y[right]"
    np.testing.assert_allclose(axis.lines[-1].get_ydata(), exact[:, 1], rtol=1e-3)


def test_a_loss_has_no_predictions_and_no_criteria():
    with pm.Model():
        series = pmp.Loss("y", lambda y, t, x, p: (y - x.x) ** 2, times=TIMES, observed=DATA)
        pmp.ProfiledODE("x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": 4}, observations=[series])
        fit = quiet_fit()
    assert np.isnan([fit.aic, fit.bic]).all()
    with pytest.raises(ValueError, match="Loss"):
        fit.predictions()
    with pytest.raises(ValueError, match="Observed"):
        pmp.predict(fit)
