"""`predict`, models with no data, and the checks of a population."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pmprofile as pmp
from tests.decay import TIMES, decay_model, quiet_fit, rhs
from tests.noisy import is_standard_normal, spring_model

COUNT, SAMPLES, LIMIT = 120, np.array([1.0, 3, 5, 7]), 1.5


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def level(k, dose, times):
    """After a dose at time 0 and another at 4, in a volume of 2."""
    return dose * (np.exp(-k * times) + (times > 4) * np.exp(-k * (times - 4))) / 2


def study(subjects, doses, observed=None, times=SAMPLES):
    with pm.Model(coords={"subject": subjects}) as model:
        log_k = pm.Normal("log_k", pm.Flat("mean"), pm.HalfFlat("sd"), dims="subject")
        series = pmp.Observed(
            "level", pm.Censored, dist=lambda t, x, p: pm.LogNormal.dist(pt.log(x.x / 2), p.sigma),
            lower=LIMIT, upper=None, observed=observed,
            times=np.tile(times, len(subjects)), subject=np.repeat(subjects, len(times)),
        )  # fmt: skip
        given = pmp.Event(
            np.tile([0, 4], len(subjects)), add={"x": np.repeat(doses, 2)}, subject=np.repeat(subjects, 2)
        )
        params = {"k": pt.exp(log_k), "sigma": pm.HalfFlat("sigma")}
        pmp.ProfiledODE(
            "pk",
            rhs,
            params=params,
            initial={"x": 0},
            observations=[series],
            events=[given],
            t0=0,
            dims="subject",
        )
    return model


@pytest.fixture(scope="module")
def population():
    """The fit, each subject's dose, and new data of the same subjects."""
    rng, doses = np.random.default_rng(0), np.resize([10.0, 30], COUNT)
    means = level(rng.lognormal(-1, 0.3, (COUNT, 1)), doses[:, None], SAMPLES)
    y, new = np.maximum(rng.lognormal(np.log(means), 0.15, (2, *means.shape)), LIMIT)
    model = study([f"s{i}" for i in range(COUNT)], doses, y.ravel())
    return quiet_fit(model, marginalize="log_k"), doses, new


def test_a_fits_draws_have_the_delta_methods_spread():
    fit = quiet_fit(decay_model()[0])
    means, bands = (
        pmp.predict(fit, [1.0, 9], kind="mean", draws=4000, random_seed=0),
        pmp.bands(fit, [1.0, 9]),
    )
    assert means["y"].dims == ("draw", "time")
    np.testing.assert_allclose(means["y"].std("draw"), bands["se"].sel(state="x"), rtol=0.08)
    data = pmp.predict(fit, draws=4000, random_seed=0)
    np.testing.assert_array_equal(data["time"], TIMES)
    expected = np.hypot(pmp.bands(fit, TIMES)["se"].sel(state="x"), fit.point["sigma"])
    np.testing.assert_allclose(data["y"].std("draw"), expected, rtol=0.08)
    xr.testing.assert_identical(data, pmp.predict(fit, draws=4000, random_seed=0))
    with pytest.raises(ValueError, match=r"GB.*at most \d+ `draws`"):
        pmp.predict(fit, np.linspace(0, 1, 10**4), draws=10**6)


def test_a_model_with_no_data_is_simulated_and_can_be_observed():
    model = decay_model(observed=None)[0]
    truth = pm.do(model, {"k": 0.5, "x0": 4.0, "sigma": 0.15})
    draws = pm.draw(truth["y"], 200, random_seed=0)
    assert is_standard_normal((draws - 4 * np.exp(-0.5 * TIMES)) / 0.15)
    with pytest.raises(ValueError, match="no data"):
        quiet_fit(model)
    assert quiet_fit(pm.observe(model, {"y": draws[0]})).loglik == pytest.approx(
        quiet_fit(decay_model(observed=draws[0])[0]).loglik, abs=0.01
    )
    with pm.Model():
        ode = pmp.ProfiledODE("x", rhs, params={"k": 0.5}, initial={"x": 4}, observations=[], t0=0)
        np.testing.assert_allclose(pm.draw(ode.at(TIMES))[:, 0], 4 * np.exp(-0.5 * TIMES), rtol=1e-6)
        with pytest.raises(ValueError, match="`t0`"):
            pmp.ProfiledODE("z", rhs, params={"k": 0.5}, initial={"x": 4}, observations=[])


def posterior_of(**values):
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset({k: (("chain", "draw"), [v]) for k, v in values.items()})}
    )


def test_a_noisy_model_with_no_data_spreads_to_its_stationary_variance():
    known = posterior_of(k=[1.0], c=[0.5], s=[0.4], sigma=[0.1])
    draws = pmp.predict(known, [30.0], model=spring_model(None), kind="mean", draws=800, random_seed=0)["y"]
    assert float(draws.std()) == pytest.approx(0.4 / np.sqrt(2 * 1.0 * 0.5), rel=0.08)


def test_draws_that_fail_are_counted_and_other_variables_are_refused():
    model, known = (
        decay_model(observed=None)[0],
        posterior_of(k=[0.5, -200, 0.5, 0.5], x0=[4.0] * 4, sigma=[0.1] * 4),
    )
    with pytest.warns(pmp.ProfilingWarning, match="In 2 of 8 draws"):
        found = pmp.predict(known, [1.0, 6], model=model, draws=8)
    assert found.attrs["failed"] == found["y"].isnull().any("time").sum() == 2
    with pytest.raises(ValueError, match=r"\['k'\].*\['rate'\]"):
        pmp.predict(posterior_of(rate=[0.5], x0=[4.0], sigma=[0.1]), model=model)


def test_residuals_and_npde_of_a_population_are_standard_normal(population):
    fit, doses, _ = population
    table = fit.predictions()
    assert 0.05 < (table["observed"] == LIMIT).mean() < 0.5
    for column in ("residual", "npde"):
        assert is_standard_normal(table[column])
        assert table[column].std() == pytest.approx(1, abs=0.07)
    typical = level(np.exp(fit.point["mean"]), doses[:, None], SAMPLES).ravel()
    np.testing.assert_allclose(table["population"][typical > 3], typical[typical > 3], rtol=0.03)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)


def test_known_subjects_keep_their_effects_and_new_ones_are_drawn(population):
    fit, _, new = population
    ends = pmp.predict(fit, draws=400, random_seed=0)["level"].quantile([0.05, 0.95], "draw").to_numpy()
    inside = ((ends[0] <= new.ravel()) & (new.ravel() <= ends[1]))[ends[0] > LIMIT]
    assert 0.86 < inside.mean() < 0.94
    regimen = study(["new", "s7"], [500.0, 200], times=np.array([2.0]))
    draws = pmp.predict(fit, [2.0], model=regimen, random_seed=0)["level"]
    assert draws.dims == ("draw", "time", "subject")
    rates = -np.log(2 * draws[:, 0].to_numpy() / [500, 200]) / 2
    np.testing.assert_allclose(
        np.median(rates, axis=0), np.exp([fit.point["mean"], fit.point["log_k"][7]]), rtol=0.06
    )
    k = np.random.default_rng(0).lognormal(fit.point["mean"], fit.point["sd"], 10**5)
    assert rates[:, 0].std() == pytest.approx(np.hypot(k.std(), fit.point["sigma"] / 2), rel=0.1)
    assert rates[:, 1].std() < 0.75 * rates[:, 0].std()
    with pytest.raises(ValueError, match=r"lacks.*'log_k'.*'k'"):
        pmp.predict(fit, model=decay_model()[0])


def test_the_visual_predictive_check_by_stratum_and_time_after_dose(population):
    fit, doses, _ = population
    by = pd.Series(doses, [f"s{i}" for i in range(COUNT)], name="dose")[::-1]
    axes = pmp.plot_vpc(fit, 50, by=by, after_dose=True, log=True, random_seed=0).axes
    assert [axis.get_title() for axis in axes[::2]] == ["level, dose 10", "level, dose 30"]
    assert axes[0].get_yscale() == "log"
    table = fit.predictions().assign(dose=doses.repeat(4), since=lambda own: own["time"] % 4)
    median = next(line for line in axes[2].lines if line.get_label() == "median")
    np.testing.assert_allclose(
        median.get_xydata(), table[table["dose"] == 30].groupby("since")["observed"].median().reset_index()
    )
    shares = (table["observed"] == LIMIT)[table["dose"] == 10].groupby(table["since"]).mean()
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), shares)
    plain, corrected = (
        pmp.plot_vpc(fit, 20, corrected=own).axes[0].lines[0].get_ydata()[::4] for own in (False, True)
    )
    assert corrected.size == plain.size
    assert np.log(corrected).std() < np.log(plain).std()
    with pytest.raises(ValueError, match="`by` has 3 values"):
        pmp.plot_vpc(fit, by=[1, 2, 3])
    assert len(pmp.plot_diagnostics(fit).axes) == 4


def test_a_time_at_which_every_draw_fails_is_reported():
    known = posterior_of(k=[-200.0], x0=[4.0], sigma=[0.1])
    with pytest.warns(pmp.ProfilingWarning, match="In 3 of 3 draws"):
        found = pmp.predict(known, [0.001, 6], model=decay_model(observed=None)[0], draws=3)
    np.testing.assert_array_equal(found["y"].isnull().sum("draw"), [0, 3])
    with pytest.raises(ValueError, match="`times` is empty"):
        pmp.predict(known, [], model=decay_model(observed=None)[0])


def unlabelled(subjects, observed=None):
    """Two subjects with a start each, and a shared rate that is the sum of two values."""
    with pm.Model(coords={"subject": subjects}) as model:
        rates, starts = pm.Normal("rates", 0.25, 0.1, shape=2), pm.Normal("starts", 50, 10, shape=2)
        rows = {"times": np.tile(TIMES, 2), "subject": np.repeat(subjects, TIMES.size), "observed": observed}
        pmp.ProfiledODE(
            "x", rhs, params={"k": rates.sum()}, initial={"x": starts}, t0=0, dims="subject",
            observations=[pmp.Observed("y", pm.Normal, mu="x", sigma=0.01, **rows)],
        )  # fmt: skip
    return model


@pytest.mark.filterwarnings("ignore:The ODE misfits")
def test_only_variables_that_go_by_subject_follow_the_subjects():
    y = np.random.default_rng(0).normal(np.outer([4, 8], np.exp(-0.6 * TIMES)), 0.01)
    fit = quiet_fit(unlabelled(["a", "b"], y.ravel()), priors=True)
    with pytest.warns(pmp.ProfilingWarning, match=r"items of \['starts'\].*priors"):
        draws = pmp.predict(fit, [0, 1], model=unlabelled(["b", "c"]), kind="mean", random_seed=0)["y"]
    np.testing.assert_allclose(draws.sel(time=0).mean("draw"), [8, 50], rtol=0.03)
    np.testing.assert_allclose(draws[:, 1] / draws[:, 0], np.exp(-0.6), rtol=0.01)


def test_a_random_walk_is_not_continued_as_if_it_began_anew():
    with pm.Model(coords={"week": range(3)}) as model:
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), dims="week")
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=TIMES, observed=None)
        rate = pmp.Input([0, 3, 6], walk)
        pmp.ProfiledODE("x", rhs, params={"k": rate}, initial={"x": 4}, observations=[series])
    known = xr.Dataset({"walk": (("chain", "draw", "week"), np.ones((1, 1, 2)))}, {"week": range(2)})
    with pytest.raises(ValueError, match="adds items to 'walk'"):
        pmp.predict(xr.DataTree.from_dict({"posterior": known}), model=model)
