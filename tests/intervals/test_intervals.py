"""Covariances, profiles and the bootstrap against closed forms, and the edges where none exist."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pmprofile as pmp
from tests.decay import DATA, TIMES, decay_model, quiet_fit, rhs

#: x' = slope is linear regression, for which every interval is known.
T = np.linspace(0, 4, 60)
DESIGN = np.c_[np.ones_like(T), T]
_RNG = np.random.default_rng(5)
Y = 1 + 0.5 * T + np.convolve(_RNG.normal(size=T.size), [1, 0.8, 0.5], "same") * (0.05 + 0.1 * T)
BREAD = np.linalg.inv(DESIGN.T @ DESIGN)
BEST = BREAD @ DESIGN.T @ Y
RESIDUALS = Y - DESIGN @ BEST
NAMES = ["start", "slope"]


def line(series, slope=None):
    params = {"slope": pm.Flat("slope") if slope is None else slope}
    return pmp.ProfiledODE(
        "x",
        lambda t, x, p: {"x": p.slope},
        params=params,
        initial={"x": pm.Flat("start")},
        observations=[series],
    )


def squares(scale=1.0):
    return pmp.Loss("y", lambda y, t, x, p: scale * (y - x.x) ** 2, times=T, observed=Y)


def robust(lags):
    scores = DESIGN * RESIDUALS[:, None]
    kernel = np.maximum(1 - np.abs(np.subtract.outer(np.arange(T.size), np.arange(T.size))) / (lags + 1), 0)
    return BREAD @ scores.T @ kernel @ scores @ BREAD


# The data of several tests stray from their ODEs on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The ODE misfits")


@pytest.fixture(scope="module")
def regression():
    with pm.Model() as model:
        ode = line(pmp.Observed("y", pm.Normal, mu="x", sigma=pm.HalfFlat("sigma"), times=T, observed=Y))
        pm.Deterministic("sum", model["start"] + 4 * model["slope"])
        pm.Deterministic("end", ode.at([4.0])[0, 0])
    return quiet_fit(model)


def test_three_covariances(regression):
    expected = {
        ("information", None): BREAD * np.mean(RESIDUALS**2),
        ("sandwich", None): robust(0),
        ("newey-west", 4): robust(4),
    }
    for (kind, lags), matrix in expected.items():
        np.testing.assert_allclose(
            regression.covariance(kind, lags=lags).loc[NAMES, NAMES], matrix, rtol=2e-3
        )
        np.testing.assert_allclose(
            regression.summary(cov=kind, lags=lags).loc[NAMES, "se"], np.sqrt(np.diag(matrix)), rtol=2e-3
        )
    assert regression.summary().equals(regression.summary(cov="information"))
    automatic = regression.covariance("newey-west").loc["slope", "slope"]
    assert robust(1)[1, 1] < automatic <= 1.01 * max(robust(lags)[1, 1] for lags in range(20))
    with pytest.raises(ValueError, match="must be one of"):
        regression.summary(cov="hessian")


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_a_loss_defaults_to_the_sandwich_whatever_its_scale(scale):
    with pm.Model():
        line(squares(scale))
        fit = quiet_fit()
        np.testing.assert_allclose(fit.covariance().loc[NAMES, NAMES], robust(0), rtol=2e-3)
        np.testing.assert_allclose([fit.point[name] for name in NAMES], BEST, rtol=1e-3)
        ends = pmp.profile(fit, "slope", progressbar=False).table.loc["slope", ["lower", "upper"]]
        np.testing.assert_allclose(ends, fit.summary().loc["slope", ["lower", "upper"]], rtol=1e-3)
        with pytest.raises(ValueError, match="needs all data"):
            pmp.bootstrap(fit)


def test_wald_intervals_respect_the_support():
    with pm.Model(coords={"kind": ["half", "tenth"]}):
        k, share = pm.Uniform("k", 0.45, 3), pm.Beta("share", 1, 1)
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=3.0, times=TIMES, observed=DATA)
        pmp.ProfiledODE("x", rhs, params={"k": k}, initial={"x": 5 * share}, observations=[series])
        pm.Deterministic("life", np.log([2, 10]) / k, dims="kind")
        pm.Deterministic("odds", share / (1 - share))
        pm.Deterministic("log_odds", pt.log(share / (1 - share)))
        table = quiet_fit(initvals={"k": 1}).summary(0.9)
    assert list(table.index) == ["k", "share", "life[half]", "life[tenth]", "odds", "log_odds"]
    assert list(table.columns) == ["estimate", "se", "lower", "upper"]
    ends = table[["lower", "upper"]]
    estimate, se = table.loc["log_odds", ["estimate", "se"]]
    np.testing.assert_allclose(ends.loc["log_odds"], estimate + np.array([-1, 1]) * 1.644854 * se, rtol=1e-5)
    np.testing.assert_allclose(ends.loc["odds"], np.exp(ends.loc["log_odds"]))
    np.testing.assert_allclose(ends.loc["share"], ends.loc["odds"] / (1 + ends.loc["odds"]))
    assert 0.45 < ends.loc["k", "lower"] < ends.loc["k", "upper"] < 3
    np.testing.assert_allclose(ends.loc["life[half]"], np.log(2) / ends.loc["k"][::-1], rtol=1e-5)


def test_a_deterministic_of_the_trajectory_and_delta_bands(regression):
    table = regression.summary()
    np.testing.assert_allclose(
        table.loc["end", ["estimate", "se"]], table.loc["sum", ["estimate", "se"]], rtol=3e-3
    )
    times = np.array([0, 1.7, 4, 9])
    design, found = np.c_[np.ones(4), times], pmp.bands(regression, times, ci_prob=0.8).sel(state="x")
    se = np.sqrt(np.diag(design @ BREAD @ design.T) * np.mean(RESIDUALS**2))
    np.testing.assert_allclose(found["se"], se, rtol=3e-3)
    np.testing.assert_allclose(found["upper"], design @ BEST + 1.281552 * se, rtol=1e-3)


def test_profile_intervals(regression):
    found = pmp.profile(regression, ["slope", "sum", "sigma"], progressbar=False)
    n = T.size
    bound = stats.chi2.ppf(0.95, 1)
    variance = np.mean(RESIDUALS**2)
    for name, row in {"slope": np.array([0, 1]), "sum": np.array([1, 4])}.items():
        half = np.sqrt(row @ BREAD @ row * n * variance * np.expm1(bound / n))
        np.testing.assert_allclose(
            found.table.loc[name, ["lower", "upper"]], row @ BEST + [-half, half], atol=0.005 * half
        )
    curve = found.curves["sigma"]

    def deviance(sigma):
        return n * (variance / sigma**2 - 1 - np.log(variance / sigma**2))

    np.testing.assert_allclose(curve["deviance"], deviance(curve["value"]), atol=0.01)
    np.testing.assert_allclose(deviance(found.table.loc["sigma", ["lower", "upper"]]), bound, rtol=0.01)


def test_profile_of_a_nonlinear_parameter():
    def rss(k):
        shape = np.exp(-k * TIMES)
        return DATA @ DATA - (shape @ DATA) ** 2 / (shape @ shape)

    best = optimize.minimize_scalar(rss, (0.3, 0.7))
    ends = [
        optimize.brentq(
            lambda k: TIMES.size * np.log(rss(k) / best.fun) - stats.chi2.ppf(0.9, 1), best.x, far
        )
        for far in (0.1, 1)
    ]
    table = pmp.profile(quiet_fit(decay_model()[0]), "k", ci_prob=0.9, progressbar=False).table
    np.testing.assert_allclose(table.loc["k", ["lower", "upper"]], ends, atol=3e-4)


def test_bootstrap(regression):
    found = pmp.bootstrap(regression, 150, random_seed=0, progressbar=False)
    wald, rows = regression.summary(), [*NAMES, "sum", "end"]
    assert len(found.samples) == 150
    np.testing.assert_allclose(found.table.loc[rows, "se"], wald.loc[rows, "se"], rtol=0.15)
    shift = (found.table[["lower", "upper"]] - wald[["lower", "upper"]]).div(wald["se"], axis=0)
    np.testing.assert_allclose(shift.loc[rows], 0, atol=0.5)


def test_an_estimate_on_its_bound():
    with pm.Model():
        line(
            pmp.Observed("y", pm.Normal, mu="x", sigma=2.0, times=T, observed=-Y), slope=pm.HalfFlat("slope")
        )
        with pytest.warns(pmp.ProfilingWarning) as caught:
            fit = quiet_fit()
    assert any("On the bound of its support: slope" in str(warning.message) for warning in caught)
    table = fit.summary()
    assert table.loc["slope", "estimate"] < 1e-4
    assert np.isnan(table.loc["slope", "se"])
    assert table.loc["start", "se"] == pytest.approx(2 / np.sqrt(T.size), rel=5e-3)
    variance = 4 * BREAD[1, 1]
    upper = np.sqrt(BEST[1] ** 2 + stats.chi2.ppf(0.95, 1) * variance) - BEST[1]
    np.testing.assert_allclose(
        pmp.profile(fit, "slope", progressbar=False).table.loc["slope", ["lower", "upper"]],
        [0, upper],
        rtol=0.02,
    )


def test_parameters_that_cannot_be_told_apart():
    reference = quiet_fit(decay_model()[0]).summary()
    with pm.Model():
        a, b = pm.HalfFlat("a"), pm.HalfFlat("b")
        pm.Deterministic("k", a * b)
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=pm.HalfFlat("sigma"), times=TIMES, observed=DATA)
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"x": -p.a * p.b * x.x},
            params={"a": a, "b": b},
            initial={"x": pm.Flat("x0")},
            observations=[series],
        )
        with pytest.warns(pmp.ProfilingWarning, match="do not determine a, b:"):
            fit = quiet_fit()
    table = fit.summary()
    assert np.isinf(table.loc[["a", "b"], "se"]).all()
    np.testing.assert_allclose(
        table.loc[reference.index, ["estimate", "se"]], reference[["estimate", "se"]], rtol=5e-3
    )
    assert np.isfinite(pmp.bands(fit, [2.0])["se"]).all()
    assert list(pmp.profile(fit, "a", progressbar=False).table.loc["a", ["lower", "upper"]]) == [0, np.inf]


def test_the_scale_of_a_hidden_state_cannot_be_told_from_its_rate():
    y = np.random.default_rng(0).normal(3 * (np.exp(-0.3 * TIMES) - np.exp(-2 * TIMES)), 0.03)
    with pm.Model():
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"A": -p.fast * x.A, "B": p.gain * x.A - p.slow * x.B},
            params={name: pm.HalfFlat(name) for name in ("fast", "slow", "gain")},
            initial={"A": pm.HalfFlat("A0"), "B": 0},
            observations=[pmp.Observed("y", pm.Normal, mu="B", sigma=0.03, times=TIMES, observed=y)],
        )
        with pytest.warns(pmp.ProfilingWarning, match="do not determine gain, A0:"):
            fit = quiet_fit(initvals={"fast": 3, "slow": 0.1})
    assert fit.converged
    assert np.isinf(pmp.bands(fit, [1.0])["se"]).values.tolist() == [[True, False]]


def test_a_scale_factor_cannot_be_told_from_the_initial_value():
    with pm.Model():
        scale = pm.HalfFlat("scale")
        series = pmp.Observed(
            "y", pm.Normal, mu=lambda t, x, p: scale * x.x, sigma=0.15, times=TIMES, observed=DATA
        )
        pmp.ProfiledODE(
            "x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": pm.HalfFlat("x0")}, observations=[series]
        )
        with pytest.warns(pmp.ProfilingWarning, match="do not determine scale, x0:"):
            assert quiet_fit().summary().loc["k", "se"] < 0.05


def test_a_parameter_that_runs_to_infinity():
    with pm.Model():
        series = pmp.Observed(
            "y", pm.Normal, mu="x", sigma=0.05, times=TIMES, observed=np.exp(0.3 * TIMES + 0.005 * TIMES**2)
        )
        params = {"r": pm.HalfFlat("r"), "K": pm.HalfFlat("K")}
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"x": p.r * x.x * (1 - x.x / p.K)},
            params=params,
            initial={"x": 1},
            observations=[series],
        )
        with pytest.warns(pmp.ProfilingWarning, match="do not determine K:"):
            assert np.isinf(quiet_fit().summary().loc["K", "se"])


def test_variables_that_never_reach_the_likelihood():
    with pm.Model():
        pm.Normal("stray")
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.15, times=TIMES, observed=DATA)
        pmp.ProfiledODE(
            "x",
            rhs,
            params={"k": pm.HalfFlat("k"), "idle": pm.HalfNormal("idle")},
            initial={"x": 4},
            observations=[series],
        )
        with pytest.warns(pmp.ProfilingWarning, match="does not depend on stray, idle,"):
            table = quiet_fit().summary()
    assert np.isinf(table["se"]).tolist() == [True, False, True]
