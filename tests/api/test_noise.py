"""Every public function on a model with noise in the dynamics, where a Kalman filter knows the answer."""

from dataclasses import replace

import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import norm

import pmprofile as pmp
from tests.decay import TIMES as DECAY_TIMES
from tests.decay import decay_model, quiet_fit
from tests.noisy import TIMES, is_standard_normal, kalman, spring, spring_data, spring_model, transition
from tests.oracles import assert_maximum_likelihood

Y = spring_data(0)
TRUTH = {"k": 1, "c": 0.2, "s": 0.2, "sigma": 0.1}
QUIET = {"random_seed": 1, "progressbar": False}


def filtered(values, y=Y, times=TIMES):
    return kalman(*spring(*values[:3]), [3, 0], times, y, values[3])


def estimate(fit):
    return [float(fit.point[name]) for name in TRUTH]


@pytest.fixture(scope="module")
def model():
    return spring_model(Y)


@pytest.fixture(scope="module")
def fit(model):
    return quiet_fit(model)


@pytest.fixture(scope="module")
def posterior(fit):
    return pmp.sample(fit, draws=300, **QUIET)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_fit_is_the_kalman_likelihoods_maximum(fit):
    assert_maximum_likelihood(fit, lambda values: filtered(values)[0], TRUTH)
    assert (fit.laplace_error["loglik"], fit.aic) == (0, pytest.approx(8 - 2 * fit.loglik))
    assert "with noise in the dynamics" in " ".join(repr(fit).split())
    np.testing.assert_allclose(fit.summary(cov="sandwich")["se"], fit.summary()["se"], rtol=0.35)


def test_the_plain_fit_names_the_remedy_and_the_remedy_works(fit):
    plain = spring_model(Y, noisy=False)
    with pytest.warns(pmp.ProfilingWarning, match=r"too short.*add_noise\(model, \[.*'v'.*\]\)"):
        alone = quiet_fit(plain)
    assert alone.converged
    mended = quiet_fit(pmp.add_noise(plain, ["v"]))
    assert mended.loglik == pytest.approx(fit.loglik, abs=0.01)
    assert mended.point["noise_v"] == pytest.approx(fit.point["s"], rel=0.01)
    assert [v.name for v in plain.free_RVs] == ["k", "c", "sigma"]
    with pytest.warns(pmp.ProfilingWarning, match="add_noise"):
        pmp.sample(model=plain, draws=300, **QUIET)


def test_noise_that_the_data_do_not_need_goes_to_zero():
    plain = decay_model(observed=4 * np.exp(-0.5 * DECAY_TIMES) + 0.1 * (-1) ** np.arange(25))[0]
    with pytest.warns(pmp.ProfilingWarning, match="bound of its support: noise_x"):
        noisy = quiet_fit(pmp.add_noise(plain, relative=True))
    alone = quiet_fit(plain)
    assert noisy.loglik == pytest.approx(alone.loglik, abs=0.01)
    np.testing.assert_allclose(noisy.summary().loc[alone.summary().index], alone.summary(), rtol=0.01)


def test_a_datum_at_t0_does_not_drive_the_measurement_noise_to_zero():
    """The data are too smooth for any measurement error. Given the first, they are an autoregression."""
    rng, times, y = np.random.default_rng(0), np.arange(60) * 0.1, [4.0]
    for push in rng.normal(0, 0.1, 60)[1:]:
        y.append(0.95 * y[-1] + push)
    y = np.array(y) + 0.1 * np.sin(3 * times)
    with pytest.warns(pmp.ProfilingWarning, match="no maximum|support: sigma|even with this noise") as seen:
        fit = quiet_fit(model := pmp.add_noise(decay_model(times, y)[0]), starts=2)
    assert fit.converged
    assert "has no maximum" in str(seen[0].message)

    def given_the_first(values):
        return kalman([[-values[0]]], [[values[1]]], y[:1], times[1:], y[1:], 0)[0]

    k, x0, sigma, s = (float(fit.point[v.name]) for v in model.free_RVs)
    rest = fit.loglik - norm.logpdf(y[0], x0, sigma)
    assert_maximum_likelihood(replace(fit, loglik=rest), given_the_first, {"k": 0.5, "noise_x": 0.3})
    assert fit.loglik == pytest.approx(kalman([[-k]], [[s]], [x0], times, y, sigma)[0], abs=0.01)
    assert fit.optima["loglik"][0] == pytest.approx(fit.loglik)
    upper = pmp.profile(fit, "k", progressbar=False).table.loc["k", "upper"]
    best = minimize(lambda v: -given_the_first([upper, v[0]]), [s], method="Nelder-Mead").fun
    assert 2 * (given_the_first([k, s]) + best) == pytest.approx(3.84, abs=0.1)
    assert "x0" not in pm.do(model, {"x0": 4.0}).initial_point(), "an `initval` would forbid copies"


def test_noise_in_the_wrong_state_is_still_a_misfit():
    """The decay cannot follow the oscillation, whose next datum is foretold by its last two."""
    with pytest.warns(pmp.ProfilingWarning) as seen:
        quiet_fit(pmp.add_noise(decay_model(TIMES, Y, t0=0)[0]), starts=1)
    assert any("misfits even with this noise" in str(own.message) for own in seen)


def test_what_cannot_be_joined_with_noise_is_refused_by_name(model, fit):
    plain = decay_model()[0]
    for call, message in {
        (lambda: quiet_fit(model, lam=10)): "`lam`",
        (lambda: quiet_fit(model, lam="forecast")): "`lam`",
        (lambda: pmp.sample(fit, lam=10)): "`lam`",
        (lambda: pmp.compare(fit, [1, 10])): "`lams`",
        (lambda: pmp.add_noise(model)): "noise already",
        (lambda: pmp.add_noise(plain, ["z"])): "state 'z'",
        (lambda: pmp.add_noise(plain.copy())): "not a copy",
        (lambda: decay_model(noise={"x": 0.1})[1].at([1.0])): "no `ode.at`",
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_profile_and_bootstrap(fit):
    upper = pmp.profile(fit, "s", progressbar=False).table.loc["s", "upper"]
    start = np.delete(estimate(fit), 2)
    best = minimize(lambda v: -filtered(np.insert(v, 2, upper))[0], start, method="Nelder-Mead").fun
    assert 2 * (fit.loglik + best) == pytest.approx(3.84, abs=0.1)
    replicates = pmp.bootstrap(fit, 60, **QUIET)
    np.testing.assert_allclose(
        replicates.samples.std()[list(TRUTH)], fit.summary()["se"][list(TRUTH)], rtol=0.35
    )


def test_residuals_are_the_innovations(fit):
    table = fit.predictions()
    np.testing.assert_allclose(table["residual"], filtered(estimate(fit))[1], atol=0.01)
    np.testing.assert_allclose(
        (table["observed"] - table["mean"]) / (table["upper"] - table["mean"]),
        table["residual"] / 1.959964,
        atol=1e-5,
    )


def test_forecasts_are_the_filters_and_widen(fit):
    values, later = estimate(fit), np.array([30.0, 31, 35, 60])
    (x, P), found = filtered(values)[2:], pmp.bands(fit, later)
    steps = [transition(*spring(*values[:3]), ahead) for ahead in later - 30]
    np.testing.assert_allclose(found["estimate"], [F @ x for F, _ in steps], atol=2e-3)
    alone = np.sqrt([np.diag(F @ P @ F.T + Q) for F, Q in steps])
    assert (found["se"] > 0.999 * alone).all()
    np.testing.assert_allclose(found["se"], alone, rtol=0.15)
    draws = pmp.predict(fit, later, kind="mean", draws=600, random_seed=0)["y"]
    np.testing.assert_allclose(draws.std("draw")[:3], found["se"].sel(state="x")[:3], rtol=0.2)
    np.testing.assert_allclose(draws.mean("draw"), found["estimate"].sel(state="x"), atol=0.06)


def test_the_most_likely_noise_is_only_in_the_state_that_has_it(fit):
    sizes = np.abs(fit.residuals()).max("time")
    assert sizes.sel(state="x") < 1e-2 * sizes.sel(state="v")


def test_the_posterior_and_its_loo(model, fit, posterior):
    draws = np.array([posterior["posterior"][name][0, ::30] for name in TRUTH])
    (k, c, s, sigma), exact = draws, [filtered(own)[0] for own in draws.T]
    priors = np.log(s * sigma) - (np.log(k) ** 2 + c**2 + s**2 + sigma**2) / 2
    assert np.ptp(posterior["sample_stats"]["logp"][0, ::30].to_numpy() - exact - priors) < 0.01
    values, rows = estimate(fit), [0, 40, 119]
    without = [filtered(values, np.where(np.arange(Y.size) == row, np.nan, Y))[0] for row in rows]
    loo = arviz_stats.loo(posterior, pointwise=True).elpd_i[rows]
    np.testing.assert_allclose(loo, filtered(values)[0] - np.array(without), atol=0.15)
    found, expected = (
        pmp.bands(own, [10.1, 33], **more) for own, more in ((posterior, {"model": model}), (fit, {}))
    )
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.25)


def test_plain_sample_and_predictive_draws(model, posterior):
    with model:
        plain = pm.sample(300, tune=300, chains=2, cores=1, compute_convergence_checks=False, **QUIET)
    assert float(plain["posterior"]["s"].mean()) == pytest.approx(
        float(posterior["posterior"]["s"].mean()), rel=0.06
    )
    at_truth = xr.Dataset(
        {name: (("chain", "draw"), np.full((1, 400), value, float)) for name, value in TRUTH.items()}
    )
    draws = pm.sample_posterior_predictive(at_truth, model=model, **QUIET)["posterior_predictive"]["y"][0]
    assert is_standard_normal([filtered(list(TRUTH.values()), y)[1] for y in draws[:40].to_numpy()])
    prior = pm.sample_prior_predictive(5, model=model, random_seed=0)["prior_predictive"]["y"]
    assert np.isfinite(prior).all()


def test_compare_saving_and_plots(model, fit, posterior, tmp_path):
    report = pmp.compare(fit, draws=200, **QUIET)
    assert list(report.table.index) == ["with noise", "ODE alone"]
    assert report.table.loc["with noise", "elpd_diff"] > 20
    assert "prefer noise" in report.verdict
    assert list(report.parameters.loc["ODE alone"].index) == ["k", "c", "sigma"]
    for own in (report, fit):
        pmp.save(own, tmp_path / "saved.nc")
        loaded = pmp.load(tmp_path / "saved.nc")
        assert repr(loaded) == repr(own)
    xr.testing.assert_allclose(pmp.bands(loaded), pmp.bands(fit), atol=2e-3)
    again = pmp.load(tmp_path / "saved.nc", model=spring_model(Y))
    xr.testing.assert_allclose(again.trajectory([40.0]), fit.trajectory([40.0]))
    with pytest.raises(ValueError, match="is of the variables"):
        pmp.load(tmp_path / "saved.nc", model=spring_model(Y, noisy=False))
    figures = [pmp.plot_trajectory(posterior, model=model), pmp.plot_comparison(report)]
    plots = pmp.plot_trajectory, pmp.plot_diagnostics, pmp.plot_vpc, pmp.plot_residuals, pmp.plot_predictions
    assert [len(own.axes) for own in figures + [plot(fit) for plot in plots]] == [2, 4, 2, 4, 1, 2, 1]
