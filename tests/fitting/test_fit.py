"""`fit`: the ladder, the user's own settings, and what it says when it cannot be trusted."""

import io
from contextlib import nullcontext

import numba.core.event
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.optimize import least_squares, minimize

import pmprofile as pmp
from pmprofile._fitting import climb
from pmprofile._numerics.spline import inner
from pmprofile._reports.demo import lynx_hare_model
from tests.decay import DATA, TIMES, decay_model, quiet_fit, rhs
from tests.oracles import assert_maximum_likelihood, solve

YEARS, PELTS = np.arange(1900, 1921), pmp.example_data("lynx_hare")[["hare", "lynx"]].to_numpy()
NAMES = ["alpha", "beta", "gamma", "delta", "hare0", "lynx0", "sigma_hare", "sigma_lynx"]


def populations(v, times=YEARS):
    return solve(lambda t, x: [(v[0] - v[1] * x[1]) * x[0], (v[3] * x[0] - v[2]) * x[1]], v[4:6], times, 1900)


def test_lynx_hare(lynx_hare):
    guess = dict(zip(NAMES, [0.55, 0.028, 0.8, 0.024, 34, 5.9, 0.25, 0.25], strict=True))
    assert_maximum_likelihood(
        lynx_hare[1], lambda v: stats.lognorm.logpdf(PELTS, v[6:], scale=populations(v)).sum(), guess
    )


def test_the_ladder_rises_tenfold_until_intervals_overlap(lynx_hare):
    fit = lynx_hare[1]
    path = fit.path
    np.testing.assert_allclose(np.diff(np.log10(path["lam"])), 1)
    assert path["lam"][-1] == fit.lam
    before, last = path.isel(lam=-2), path.isel(lam=-1)
    shared = np.minimum(before.upper, last.upper) - np.maximum(before.lower, last.lower)
    assert (shared / (last.upper - last.lower) > 0.95).all()
    assert (np.diff(path["deviation"].sel(state="hare", lam=slice(0.01, None))) < 0).all()


def test_ladder_options():
    model, _ = decay_model()
    usual, chosen = quiet_fit(model), quiet_fit(model, lam_start=3e-7, lam0=1e7)
    assert chosen.lam == pytest.approx(3e7)
    assert quiet_fit(model, alpha=1e-6).lam > usual.lam
    assert chosen.path["lam"][0] == 3e-7
    assert chosen.point["k"] == pytest.approx(usual.point["k"], abs=1e-3)


def test_a_second_fit_is_the_same_compiles_nothing_and_leaves_the_first_alone(monkeypatch):
    model, _ = decay_model(as_data=True)
    first = quiet_fit(model)
    table, path, residuals = first.summary(), first.trajectory([1.0, 9.0]), first.residuals()
    pm.set_data({"values": 2 * DATA}, model=model)
    monkeypatch.setattr("pytensor.function", None)
    with numba.core.event.install_recorder("numba:run_pass") as recorder:
        assert quiet_fit(model).point["x0"] == pytest.approx(2 * first.point["x0"], rel=1e-3)
        assert first.summary().equals(table)
        assert first.trajectory([1.0, 9.0]).equals(path)
        assert first.residuals().equals(residuals)
        pm.set_data({"values": DATA}, model=model)
        assert quiet_fit(model).summary().equals(table)
    assert not recorder.buffer


def test_priors_give_the_posterior_mode():
    def minus_logp(v):
        priors = stats.lognorm.logpdf(v[0], 1) + stats.norm.logpdf(v[1], 3, 3) + stats.halfnorm.logpdf(v[2])
        return -priors - stats.norm.logpdf(DATA, v[1] * np.exp(-v[0] * TIMES), v[2]).sum()

    expected = minimize(minus_logp, [0.5, 4, 0.2], method="Nelder-Mead", tol=1e-9).x
    table = quiet_fit(decay_model()[0], priors=True).summary()
    np.testing.assert_allclose((table["estimate"] - expected) / table["se"], 0, atol=0.02)


@pytest.mark.parametrize("options", [{"lam": 3e-3}, {"lam": 1e5}, {"lam": np.inf}, {"knots": 3}], ids=str)
def test_deviation_is_the_distance_to_a_solver(options):
    model, _ = decay_model(**{"knots": 7, **options})
    with pytest.warns(pmp.ProfilingWarning) if options.get("lam", 1) < 1 else nullcontext():
        fit = quiet_fit(model)
    times = np.linspace(0, 6, 500)
    distance = np.abs(fit.trajectory(times)[:, 0] - fit.point["x0"] * np.exp(-fit.point["k"] * times)).max()
    total, lam, mesh = fit.deviation.loc["x"]
    assert 0.5 < total / distance < 2
    larger, smaller = (lam, mesh) if options.get("lam") == 3e-3 else (mesh, lam)
    assert 0.5 < larger / distance < 2
    assert smaller < 0.2 * larger
    assert fit.lam == options.get("lam", fit.lam)


def test_deviation_of_each_state_of_an_oscillator(lynx_hare):
    fit, times = lynx_hare[1], np.linspace(1900, 1920, 1000)
    distance = np.abs(fit.trajectory(times) - populations([fit.point[name] for name in NAMES], times)).max(
        "time"
    )
    assert ((0.5 * distance < fit.deviation["total"]) & (fit.deviation["total"] < 2 * distance)).all()


def test_a_small_lambda_is_honoured_with_a_warning():
    model, ode = decay_model(lam=0.01, weights=1, knots=30)
    with pytest.warns(pmp.ProfilingWarning, match="too small"):
        fit = quiet_fit(model)
    assert (fit.lam, fit.knots().size, fit.converged) == (0.01, 31, True)
    values = {variable: fit.point[variable.name] for variable in model.free_RVs}
    assert ode.criterion.eval(values, mode="FAST_COMPILE") * TIMES.size == pytest.approx(fit.loglik)
    assert 0.02 < fit.point["sigma"] < 0.15, "the noise scale must not collapse"


def test_too_few_knots_are_honoured_and_do_not_count_as_converged():
    with pytest.warns(pmp.ProfilingWarning, match="knots are too few"):
        fit = quiet_fit(lynx_hare_model(knots=YEARS[::2]))
    assert not fit.converged
    np.testing.assert_array_equal(fit.knots(), YEARS[::2])
    assert "NOT CONVERGED" in repr(fit)


def test_refinement_stops_at_the_size_limit(monkeypatch):
    monkeypatch.setattr(inner, "MAX_SIZE", 32 * 144)
    with pytest.warns(pmp.ProfilingWarning, match="stopped at its limit"):
        fit = quiet_fit(lynx_hare_model(), lam=1e4, starts=1)
    assert not fit.converged
    assert fit.knots().size <= 33
    with pytest.warns(pmp.ProfilingWarning, match="misfits"):
        fit = quiet_fit(lynx_hare_model(), starts=1)
    assert (fit.converged, fit.lam) == (True, np.inf), "by default the top rung takes over"


def test_an_initial_value_left_to_the_inner_problem():
    with pm.Model():
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=pm.HalfFlat("sigma"), times=TIMES, observed=DATA)
        pmp.ProfiledODE("x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": None}, observations=[series])
        fit = quiet_fit()
        with pytest.raises(ValueError, match="lam=inf"):
            quiet_fit(lam=np.inf)

    def profiled(v):
        shape = np.exp(-v[0] * TIMES)
        return stats.norm.logpdf(DATA, shape * (shape @ DATA) / (shape @ shape), v[1]).sum()

    assert_maximum_likelihood(fit, profiled, {"k": 0.5, "sigma": 0.15})
    assert fit.deviation.loc["x", "total"] < 0.01


def test_a_noise_scale_passed_through_params():
    with pm.Model():
        series = pmp.Observed(
            "y", pm.Normal, mu="x", sigma=lambda t, x, p: p.sigma, times=TIMES, observed=DATA
        )
        params = {"k": pm.HalfFlat("k"), "sigma": pm.HalfFlat("sigma")}
        pmp.ProfiledODE("x", rhs, params=params, initial={"x": 4}, observations=[series])
        fit = quiet_fit()
    assert_maximum_likelihood(
        fit,
        lambda v: stats.norm.logpdf(DATA, 4 * np.exp(-v[0] * TIMES), v[1]).sum(),
        {"k": 0.5, "sigma": 0.15},
    )


def test_laplace_noise():
    with pm.Model():
        series = pmp.Observed("y", pm.Laplace, mu="x", b=pm.HalfFlat("b"), times=TIMES, observed=DATA)
        pmp.ProfiledODE(
            "x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": pm.Flat("x0")}, observations=[series]
        )
        fit = quiet_fit()
    best = minimize(
        lambda v: np.abs(DATA - v[1] * np.exp(-v[0] * TIMES)).mean(),
        [0.5, 4],
        method="Nelder-Mead",
        tol=1e-10,
    )
    table = fit.summary().loc[["k", "x0", "b"]]
    assert fit.converged
    np.testing.assert_allclose((table["estimate"] - [*best.x, best.fun]) / table["se"], 0, atol=0.3)


@pytest.mark.parametrize("noise", [0.0, 1e-9, 1e-6])
def test_data_with_next_to_no_noise(noise):
    with (
        pytest.warns(pmp.ProfilingWarning, match="bound of its support: sigma")
        if noise < 1e-7
        else nullcontext()
    ):
        fit = quiet_fit(decay_model(observed=4 * np.exp(-0.5 * TIMES) + noise * np.sin(40 * TIMES))[0])
    assert fit.converged
    np.testing.assert_allclose([fit.point["k"], fit.point["x0"]], [0.5, 4], rtol=1e-5)


def forced(amplitude, times):
    """Decay with a forcing that the fitted model lacks."""
    exact = solve(lambda t, x: -0.5 * x + amplitude * np.sin(2 * t), [4], times)[:, 0]
    return np.random.default_rng(0).normal(exact, 0.03)


def test_forecast_error_chooses_a_small_lambda_only_for_a_wrong_ode():
    times = np.linspace(0, 10, 100)
    with pytest.warns(pmp.ProfilingWarning, match="may misfit"):
        wrong = quiet_fit(decay_model(times, forced(0.6, times))[0], lam="forecast", horizon=0.3)
    right = quiet_fit(decay_model(times, forced(0, times))[0], lam="forecast", horizon=0.3)
    assert wrong.lam == wrong.path["forecast_error"].idxmin() < 0.01 < right.lam
    residuals = wrong.residuals(times[5:-5]).sel(state="x")
    assert np.corrcoef(residuals, np.sin(2 * times[5:-5]))[0, 1] > 0.75


def test_forecasts_choose_no_small_lambda_for_a_true_ode_and_heed_starts():
    model = decay_model(as_data=True)[0]
    for seed in range(12):
        pm.set_data({"values": np.random.default_rng(seed).normal(4 * np.exp(-0.5 * TIMES), 0.15)}, model)
        fit = quiet_fit(model, lam="forecast", starts=1 + 2 * (seed == 0))
        assert fit.lam > 1
        assert fit.optima["count"].sum() == 2 + 2 * (seed == 0), "the guess takes both routes"


def test_a_ladder_that_goes_astray_on_its_loosest_rungs_returns():
    """The smooth of these data is so loose that the second rung, left alone, runs off to a = -23."""

    def rates(V, R, a, b, c):
        return c * (V - V**3 / 3 + R), -(V - a + b * R) / c

    times = np.linspace(0, 20, 401)
    y = np.random.default_rng(0).normal(solve(lambda t, x: rates(*x, 0.2, 0.2, 3), [1, -1], times)[:, 0], 0.5)
    with pm.Model():
        pmp.ProfiledODE(
            "neuron",
            lambda t, x, p: dict(zip("VR", rates(x.V, x.R, p.a, p.b, p.c), strict=True)),
            params={"a": pm.Flat("a"), "b": pm.Flat("b"), "c": pm.HalfFlat("c")},
            initial={"V": pm.Flat("V0"), "R": pm.Flat("R0")},
            observations=[
                pmp.Observed("y", pm.Normal, mu="V", sigma=pm.HalfFlat("s"), times=times, observed=y)
            ],
        )
        fit = quiet_fit(initvals={"a": 1.5, "b": 0.5, "c": 7.0}, starts=1)

    def loglik(v):
        return stats.norm.logpdf(y, solve(lambda t, x: rates(*x, *v[:3]), v[3:5], times)[:, 0], v[5]).sum()

    assert_maximum_likelihood(fit, loglik, {"a": 0.2, "b": 0.2, "c": 3, "V0": 1, "R0": -1, "s": 0.5})


def test_a_gross_misfit_is_named_and_is_no_failure_to_converge():
    times = np.linspace(0, 10, 100)
    with pytest.warns(pmp.ProfilingWarning, match="ODE misfits: .* of the pattern .* local optimum"):
        assert quiet_fit(decay_model(times, forced(4, times))[0]).converged


@pytest.mark.parametrize("rate", [-3, 3])
def test_a_spline_that_an_unstable_ode_lets_go_is_not_called_converged(rate):
    """The solution is a sin t + 0.1 (exp(rate t) - 1) / rate. A spline can drop the exponential."""
    times = np.linspace(0, 10, 60)
    y = np.random.default_rng(0).normal(np.sin(times), 0.1)
    with pm.Model():
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"x": rate * (x.x - p.a * pt.sin(t)) + p.a * pt.cos(t) + 0.1},
            params={"a": pm.Flat("a")},
            initial={"x": 0},
            observations=[pmp.Observed("y", pm.Normal, mu="x", sigma=0.1, times=times, observed=y)],
        )
        with pytest.warns(pmp.ProfilingWarning, match="not the ODE's solution" if rate > 0 else "misfits"):
            fit = quiet_fit(lam=1e4, starts=1)
    dense = np.linspace(0, 10, 500)
    solution = fit.point["a"] * np.sin(dense) + 0.1 * np.expm1(rate * dense) / rate
    assert fit.converged == (rate < 0)
    assert 0.5 < fit.deviation.loc["x", "total"] / np.abs(fit.trajectory(dense)[:, 0] - solution).max() < 2


def test_standard_errors_on_a_sharply_curved_ridge():
    """The data show little more than the product of the rate and the plateau."""
    times = np.linspace(0.05, 1, 30)
    y = np.random.default_rng(0).normal(-10 * np.expm1(-0.03 * times), 1e-3)
    with pm.Model() as model:
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"x": p.k * (p.top - x.x)},
            params={"k": pm.HalfFlat("k"), "top": pm.Flat("top")},
            initial={"x": 0},
            observations=[pmp.Observed("y", pm.Normal, mu="x", sigma=1e-3, times=times, observed=y)],
            t0=0,
        )
    k, top = least_squares(
        lambda v: -v[1] * np.expm1(-v[0] * times) - y, [0.03, 10], gtol=1e-15, ftol=1e-15
    ).x
    slopes = np.c_[top * times * np.exp(-k * times), -np.expm1(-k * times)]
    curvature = (-top * np.expm1(-k * times) - y) @ (-times * slopes[:, 0])
    se = 1e-3 * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes + np.diag([curvature, 0]))))
    for guess in (0.001, 0.1, 1, 10):
        table = quiet_fit(model, initvals={"k": guess, "top": 1}).summary().loc[["k", "top"]]
        np.testing.assert_allclose(table["se"], se, rtol=0.01)


def test_a_start_whose_solution_blows_up():
    times = np.linspace(0, 1.2, 40)
    y = np.random.default_rng(0).normal(np.tan(times), 0.05)
    with pm.Model():
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.05, times=times, observed=y)
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"x": 1 + p.a * x.x**2},
            params={"a": pm.HalfFlat("a")},
            initial={"x": 0},
            observations=[series],
        )
        fit = quiet_fit(initvals={"a": 25})
    assert_maximum_likelihood(
        fit, lambda v: stats.norm.logpdf(y, np.tan(v[0] ** 0.5 * times) / v[0] ** 0.5, 0.05).sum(), {"a": 1}
    )
    with pytest.warns(pmp.ProfilingWarning, match="NaN from time 3.0 on, since"):
        assert np.isnan(fit.trajectory([3.0])).all()


def test_a_fit_that_cannot_start_names_the_cause():
    with pm.Model():
        series = pmp.Observed(
            "y", pm.LogNormal, mu=lambda t, x, p: pt.log(x.x), sigma=0.1, times=TIMES, observed=1 + TIMES
        )
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"x": p.k},
            params={"k": pm.HalfFlat("k")},
            initial={"x": 0},
            observations=[series],
        )
        with pytest.warns(pmp.ProfilingWarning, match="row 0 of series 'y' has zero likelihood"):
            fit = quiet_fit()
        assert not fit.converged
        assert fit.summary()["se"].isna().all()
        with pytest.raises(ValueError, match="The fit failed"):
            pmp.sample(fit)


def test_an_interrupt_leaves_the_model_usable(monkeypatch):
    model, ode = decay_model()
    pm.Deterministic("late", ode.at([5.0]), model=model)
    first, logp = quiet_fit(model), model.compile_logp(mode="FAST_COMPILE")
    before = logp(model.initial_point())

    def interrupt(self, stages, base=None, reach=None):
        for stage in stages:
            stage.problem.published.set(stage.with_setting(lam=1e-3).setting)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(climb.Climb, "gap", interrupt)
        with pytest.raises(KeyboardInterrupt):
            quiet_fit(model)
    assert logp(model.initial_point()) == before
    assert quiet_fit(model).summary().equals(first.summary())


def test_printing_and_the_progress_bar(lynx_hare, monkeypatch):
    fit = lynx_hare[1]
    for text in (repr(fit), fit._repr_html_()):
        assert "converged" in text
        assert f"{fit.point['alpha']:.4g}" in text
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", screen := io.StringIO())
    pmp.fit(decay_model()[0])
    assert "starts, best" in screen.getvalue()


def test_models_with_initval_and_transformed_copies():
    with pm.Model() as model:
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.15, times=TIMES, observed=DATA)
        pmp.ProfiledODE(
            "x", rhs, params={"k": pm.HalfFlat("k", initval=30)}, initial={"x": 4}, observations=[series]
        )
    expected = quiet_fit(model).point["k"]
    copy = pm.do(decay_model()[0], {"x0": 4.0, "sigma": 0.15})
    assert quiet_fit(copy).point["k"] == pytest.approx(expected, abs=1e-3)
    slower = pm.observe(copy, {"y": 4 * np.exp(-0.2 * TIMES)})
    assert quiet_fit(slower).point["k"] == pytest.approx(0.2, abs=1e-3)
