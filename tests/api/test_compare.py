"""`compare`, the honesty of its elpd, the plots, and storage."""

import warnings
from dataclasses import replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmprofile as pmp
from pmprofile._api import comparing
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._posterior import density
from tests.decay import DATA, TIMES, assert_posterior, decay_model, grid_posterior, quiet_fit, rhs

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(decay_model()[0])


@pytest.fixture(scope="module")
def report(fit):
    return pmp.compare(fit, draws=400, **QUIET)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_on_the_true_model_answers_settle_and_the_smallest_lambda_loses(fit, report):
    table = report.table
    assert fit.lam in table.index
    assert table.index[-1] == np.inf
    assert list(report.trees) == list(table.index)
    assert table["elpd"].idxmax() != table.index[0]
    assert table["deviation"].is_monotonic_decreasing or table["deviation"].iloc[-1] < 1e-3
    assert f"stable from λ = {report.stable_from:g}" in report.verdict
    assert table.index[0] < report.stable_from <= fit.lam
    assert "misfit" not in repr(report) + report._repr_html_()
    own = report.parameters.loc[fit.lam]
    pd.testing.assert_frame_equal(
        own[["estimate", "se"]], fit.summary()[["estimate", "se"]], rtol=1e-3, check_names=False
    )
    assert_posterior(report.trees[fit.lam], grid_posterior())
    draws = report.trees[fit.lam]["posterior"]["k"]
    np.testing.assert_allclose(own.loc["k", ["post_lower", "post_upper"]], np.quantile(draws, [0.025, 0.975]))
    assert 0.8 < own.loc["k", "overlap"] < 1


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:Dataset.to_array")
def test_trees_go_into_arviz_and_its_loo_is_the_honest_one(report):
    trees = {f"{lam:g}": tree for lam, tree in report.trees.items()}
    assert list(az.summary(report.trees[report.stable_from]).index) == ["k", "x0", "sigma"]
    az.plot_forest(trees, combined=True)
    ranked = az.compare(trees, round_to="none")
    np.testing.assert_allclose(ranked.loc[list(trees), "elpd"], report.table["elpd"])


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("lam", [3.0, 1e5], ids=["moderate", "large"])
def test_elpd_matches_brute_force_refits(lam):
    """For each datum, the posterior without it by quadrature, with the spline refitted as well."""
    times, y, grid = TIMES[1::2], DATA[1::2], np.linspace(0.2, 0.9, 60)

    def build(kept):
        with pm.Model() as model:
            series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.15, times=times[kept], observed=y[kept])
            # The inner criterion is a mean, so the same penalty is a larger lambda with a datum less.
            options = {
                "t0": 0,
                "weights": times.size / kept.sum(),
                "knots": np.linspace(0, 6, 13),
                "lam": lam,
            }
            ode = pmp.ProfiledODE(
                "x", rhs, params={"k": pm.LogNormal("k")}, initial={"x": 4}, observations=[series], **options
            )
        return model, model.compile_fn(
            ode.at(times)[:, 0], inputs=model.free_RVs, point_fn=False, mode="FAST_COMPILE"
        )

    expected = []
    for row in range(times.size):
        kept = np.arange(times.size) != row
        path = build(kept)[1]
        logp = np.array([stats.norm.logpdf(y, path(k), 0.15) for k in grid])
        weights = special.log_softmax(logp[:, kept].sum(axis=1) + stats.lognorm.logpdf(grid, 1))
        expected.append(special.logsumexp(weights + logp[:, row]))

    model, path = build(np.ones(times.size, bool))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too small")
        fit = quiet_fit(model)
    found = pmp.compare(fit, [lam], draws=4000, **QUIET)
    tree = found.trees[lam]
    np.testing.assert_allclose(az.loo(tree, pointwise=True).elpd_i, expected, atol=0.06)
    assert found.table.loc[lam, "elpd"] == pytest.approx(sum(expected), abs=0.15)
    in_sample = stats.norm.logpdf(y, path(fit.point["k"]), 0.15).sum()
    assert (in_sample - sum(expected) > 3) == (lam == 3)


def test_lynx_hare_is_told_that_the_ode_misfits(lynx_hare):
    model, fit = lynx_hare
    before = Coordinates.of(model).problems[0].setting
    found = pmp.compare(fit, [1e-5, fit.lam], draws=200, **QUIET)
    assert "the ODE misfits" in found.verdict
    assert "Importance sampling fails" in found.table.loc[1e-5, "note"]
    assert Coordinates.of(model).problems[0].setting is before


def test_a_failing_lambda_loses_no_other_and_the_sampler_compiles_once(fit, report, monkeypatch):
    def conclude(outcome, original=comparing.conclude):
        if outcome.climb.lam == 7:
            raise RuntimeError("out of luck")
        return original(outcome)

    monkeypatch.setattr(comparing, "conclude", conclude)
    monkeypatch.setattr(density, "_compile", None)
    with pytest.warns(pmp.ProfilingWarning, match="λ = 7 is left out.*out of luck"):
        found = pmp.compare(fit, [7, np.inf, 1e3], draws=200, **QUIET)
    assert list(found.trees) == [1e3, np.inf]
    assert found.table["elpd"].isna().tolist() == [True, False, False]
    assert [label.get_text() for label in pmp.plot_comparison(found).axes[0].get_xticklabels()] == [
        "∞",
        "$10^{3}$",
    ]


def test_a_fit_at_the_top_rung_is_compared_with_splines(fit, report):
    found = pmp.compare(quiet_fit(fit._coordinates().model, lam=np.inf), draws=100, chains=2, **QUIET)
    assert list(found.trees) == [1e-4, 1e-2, 1, 1e3, np.inf]
    for lam in (1, np.inf):
        np.testing.assert_allclose(
            found.parameters.loc[lam]["estimate"], report.parameters.loc[lam]["estimate"], rtol=0.01
        )


def test_a_model_that_can_have_no_spline():
    with pm.Model():
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.15, times=TIMES + 1, observed=DATA)
        dose = pmp.Event([0], add={"x": 5}, lag=pm.Uniform("lag", 0, 0.99))
        pmp.ProfiledODE(
            "x", rhs, params={"k": 0.5}, initial={"x": 0}, observations=[series], events=[dose], t0=0
        )
        found = pmp.compare(quiet_fit(), draws=200, **QUIET)
    assert list(found.trees) == [np.inf]
    assert "only its exact solution" in found.verdict
    assert found.parameters.loc[(np.inf, "lag"), "mean"] == pytest.approx(1 + 2 * np.log(4 / 5), abs=0.1)
    assert len(pmp.plot_comparison(found).axes) == 1


def test_a_comparison_shows_every_column_in_80(report):
    wild = replace(report, table=report.table.assign(elpd=-1.234567e12, note="A long note. " * 20))
    assert max(map(len, repr(wild).splitlines())) <= 80
    for text in (repr(report), report._repr_html_()):
        assert all(name.removesuffix("_se") in text for name in report.table.columns.drop("note"))
        assert f"{report.table['elpd'].iloc[-1]:.1f} ± {report.table['elpd_se'].iloc[-1]:.1f}" in text


def test_a_wild_small_lambda_does_not_flatten_the_plot(report):
    table = report.parameters.copy()
    table.loc[(report.table.index[0], "k"), ["estimate", "upper", "post_upper"]] = 70, np.inf, 900
    axis = pmp.plot_comparison(replace(report, parameters=table), var_names="k").axes[0]
    lower, upper = table.loc[(np.inf, "k"), ["post_lower", "post_upper"]]
    assert 1 < np.ptp(axis.get_ylim()) / (upper - lower) < 6
    assert "70" in [text.get_text() for text in axis.texts]


def test_plots_show_the_results(fit, report):
    tree = report.trees[fit.lam]
    line, dots = pmp.plot_trajectory(fit, [0, 3, 9]).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), pmp.bands(fit, [0, 3, 9])["estimate"][:, 0])
    exact = fit.point["x0"] * np.exp(-fit.point["k"] * np.array([0, 3, 9]))
    np.testing.assert_allclose(line.get_ydata(), exact, rtol=1e-4)
    np.testing.assert_allclose(dots.get_xydata(), np.c_[TIMES, DATA])
    np.testing.assert_allclose(
        pmp.plot_trajectory(tree, [0, 3], model=fit._coordinates().model).axes[0].lines[0].get_ydata(),
        line.get_ydata()[:2],
        rtol=0.03,
    )
    estimates = pmp.plot_comparison(report, var_names="x0").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(estimates, report.parameters.xs("x0", level="parameter")["estimate"])
    np.testing.assert_allclose(
        pmp.plot_deviation(fit).axes[0].lines[0].get_ydata(), fit.path["deviation"][:, 0]
    )
    np.testing.assert_allclose(pmp.plot_residuals(fit).axes[0].lines[1].get_ydata(), fit.residuals()[:, 0])
    profiles = pmp.profile(fit, "k", progressbar=False)
    np.testing.assert_allclose(
        pmp.plot_profile(profiles).axes[0].lines[0].get_ydata(), profiles.curves["k"]["deviance"]
    )
    x, density = pmp.plot_asymptotic(tree, fit).viz["asymptotic"]["x0"].item().get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(x, *fit.summary().loc["x0", ["estimate", "se"]]))


def test_a_series_on_another_scale_gets_its_own_panel():
    with pm.Model():
        series = pmp.Observed(
            "signal", pm.Normal, mu=lambda t, x, p: 50 * x.x, sigma=8, times=TIMES, observed=50 * DATA
        )
        pmp.ProfiledODE("x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": 4}, observations=[series])
        fit = quiet_fit()
    state, signal = pmp.plot_trajectory(fit, TIMES).axes
    assert (state.get_title(), signal.get_title()) == ("x (not measured directly)", "signal")
    np.testing.assert_allclose(signal.lines[1].get_ydata(), 200 * np.exp(-fit.point["k"] * TIMES), atol=1.5)


def test_saving_a_comparison(report, tmp_path):
    for path in (tmp_path / "report.nc", tmp_path / "report.zarr"):
        pmp.save(report, path)
        loaded = pmp.load(path)
        pd.testing.assert_frame_equal(loaded.table, report.table)
        pd.testing.assert_frame_equal(loaded.parameters, report.parameters)
        assert (loaded.verdict, loaded.stable_from) == (report.verdict, report.stable_from)
        for lam, tree in report.trees.items():
            xr.testing.assert_equal(loaded.trees[lam], tree)
