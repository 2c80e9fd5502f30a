"""Marginal fits, against published values and the closed form of a linear mixed model."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pmprofile as pmp
from benchmarks.population_models import effects_of, phenobarbital, theophylline
from pmprofile._likelihood.marginal.joint import Joint
from pmprofile._reports.vpc import _binned
from tests.oracles import assert_maximum_likelihood

TIMES, COUNT = np.arange(5.0), 20
EFFECTS, SHARED = ["z_Cl", "z_V"], ["log_Cl", "log_V", "sd_Cl", "sd_V", "sigma"]
DESIGN = np.c_[np.ones(5), TIMES]


def lines(sds):
    rng = np.random.default_rng(1)
    return rng.normal(rng.normal([3, 1], sds, (COUNT, 2)) @ DESIGN.T, 0.5)


def growth(y, correlated=False):
    """x = start + slope t, so the integral has a closed form. The last subject has no data."""
    with pm.Model(coords={"subject": range(COUNT + 1)}) as model:
        mean = pm.Normal("mean", 0, 10, shape=2)
        if correlated:
            chol = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(2))[0]
            own = pm.MvNormal("u", mean, chol=chol, shape=(COUNT + 1, 2))
        else:
            own = mean + pm.HalfNormal("sd", 2, shape=2) * pm.Normal("u", shape=(COUNT + 1, 2))
        series = pmp.Observed(
            "y", pm.Normal, mu="x", sigma=pm.HalfNormal("sigma"), times=np.tile(TIMES, COUNT),
            observed=pm.Data("values", y.ravel()), subject=np.repeat(range(COUNT), 5),
        )  # fmt: skip
        pmp.ProfiledODE(
            "line", lambda t, x, p: {"x": p.slope}, params={"slope": own[:, 1]}, initial={"x": own[:, 0]},
            observations=[series], t0=0, dims="subject",
        )  # fmt: skip
    return model


def exact(y, mean, factor, sigma):
    covariance = DESIGN @ factor @ factor.T @ DESIGN.T + sigma**2 * np.eye(5)
    return stats.multivariate_normal(DESIGN @ mean, covariance).logpdf(y).sum()


def marginal(model, effects="u", **options):
    return pmp.fit(model, marginalize=effects, progressbar=False, **options)


@pytest.fixture(scope="module")
def linear():
    model = growth(y := lines([1, 0.3]))
    return y, model, marginal(model)


def test_phenobarbital_has_the_exact_integrals_maximum():
    """The reference is a sum over a fine grid, on the closed form. Laplace's method gives -505.02."""
    fit = marginal(phenobarbital(), EFFECTS)
    table = fit.summary().loc[SHARED]
    assert fit.loglik == pytest.approx(-504.13, abs=0.1)
    np.testing.assert_allclose(
        (table["estimate"] - [-5.1738, 0.3659, 0.466, 0.448, 2.792]) / table["se"], 0, atol=0.05
    )
    np.testing.assert_allclose(table["se"][:2], [0.088, 0.061], rtol=0.04)
    assert fit.loglik + fit.laplace_error["loglik"] == pytest.approx(-504.15, abs=0.2)
    assert 0 < fit.monte_carlo_error < 0.1


def test_a_linear_model_has_its_closed_form(linear):
    y, _, fit = linear
    mean, factor, sigma = fit.point["mean"], np.diag(fit.point["sd"]), fit.point["sigma"]
    best = optimize.minimize(lambda v: -exact(y, v[:2], np.diag(v[2:4]), v[4]), [3, 1, 1, 0.3, 0.5])
    np.testing.assert_allclose(fit.summary()["estimate"], best.x, atol=1e-3)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    assert fit.laplace_error.abs().max() < 0.3
    between = factor**2 + sigma**2 * np.linalg.inv(DESIGN.T @ DESIGN)
    np.testing.assert_allclose(fit.summary()["se"][:2], np.sqrt(np.diag(between) / COUNT), rtol=0.01)

    scaled = DESIGN @ factor / sigma
    conditional = np.linalg.inv(np.eye(2) + scaled.T @ scaled)
    modes = (y - DESIGN @ mean) / sigma @ scaled @ conditional
    np.testing.assert_allclose(fit.point["u"], np.vstack([modes, [0, 0]]), atol=1e-3)
    np.testing.assert_allclose(fit.shrinkage, 1 - np.sqrt((modes**2).mean(axis=0)), atol=1e-3)
    shares = fit.effects()["shrinkage"]
    np.testing.assert_allclose(shares.iloc[[0, 1, -1]], [*np.diag(conditional), 1], rtol=1e-3)
    unseen = pmp.bands(fit, [0.0])["se"].sel(subject=COUNT).item()
    assert unseen == pytest.approx(np.hypot(factor[0, 0], fit.summary()["se"].iloc[0]), rel=1e-3)


def test_correlated_centred_effects(linear):
    y = linear[0]
    fit = marginal(growth(y, correlated=True))
    start = [3, 1, 1, 0, 0.3, 0.5]
    best = optimize.minimize(lambda v: -exact(y, v[:2], np.array([[v[2], 0], v[3:5]]), v[5]), start)
    np.testing.assert_allclose(fit.point["chol"], best.x[2:5], atol=2e-3)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)


def test_intervals_storage_and_plots(linear, tmp_path):
    y, model, original = linear
    pmp.save(original, tmp_path / "fit.nc")
    fit = pmp.load(tmp_path / "fit.nc", model=model)
    assert fit.effects().equals(original.effects())
    assert repr(fit) == repr(original)
    upper = pmp.profile(fit, "sd[1]", progressbar=False).table["upper"].item()
    tied = optimize.minimize(lambda v: -exact(y, v[:2], np.diag([v[2], upper]), v[3]), [3, 1, 1, 0.5])
    assert 2 * (fit.loglik + tied.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.05)
    replicates = pmp.bootstrap(fit, 4, random_seed=0, progressbar=False).samples
    counts = np.random.default_rng(0).multinomial(COUNT, [1 / COUNT] * COUNT + [0], 4)[:, :COUNT]
    slopes = np.linalg.lstsq(DESIGN, y.T)[0][1]
    np.testing.assert_allclose(replicates["mean[1]"], counts @ slopes / COUNT, atol=5e-3)
    typical = pmp.plot_predictions(fit).axes[0].lines[0].get_xdata()
    np.testing.assert_allclose(typical, np.tile(DESIGN @ fit.point["mean"], COUNT), atol=0.08)
    medians = pmp.plot_vpc(fit, 20, random_seed=0).axes[0].lines[2].get_ydata()
    np.testing.assert_allclose(medians, np.median(y, axis=0))
    plt.close("all")


def test_a_marginal_fit_of_format_2_still_opens(linear):
    _, model, fresh = linear
    fit = pmp.load(Path(__file__).parents[1] / "stored" / "marginal_fit_format_2.nc", model=model)
    np.testing.assert_allclose(fit.summary(), fresh.summary(), rtol=0.01)
    np.testing.assert_allclose(fit.effects(), fresh.effects(), atol=0.01)
    np.testing.assert_allclose(pmp.bands(fit, [1, 9])["se"], pmp.bands(fresh, [1, 9])["se"], rtol=0.01)


@pytest.mark.filterwarnings("ignore::pmprofile.ProfilingWarning")
def test_sampling_from_a_marginal_fit(linear):
    fit = linear[2]
    draws = pmp.sample(fit, draws=200, chains=2, random_seed=0, quiet=True)["posterior"]["mean"]
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), fit.point["mean"], atol=0.08)


def test_the_joint_mode_is_a_fault(linear):
    with pytest.warns(pmp.ProfilingWarning, match=r'joint mode.*marginalize=\["u"\]'):
        assert not pmp.fit(linear[1], priors=True, lam=np.inf, starts=1, progressbar=False).converged


def test_a_variance_of_zero_is_on_its_bound():
    y = lines([1, 0])
    y -= np.outer(np.linalg.lstsq(DESIGN, y.T)[0][1] - 1, TIMES - 2)  # every subject's slope is then 1
    with pytest.warns(pmp.ProfilingWarning, match=r"On the bound of its support: sd\[1\]"):
        fit = marginal(growth(y))
    assert fit.converged
    upper = pmp.profile(fit, "sd[1]", progressbar=False).table["upper"].item()
    tied = optimize.minimize(lambda v: -exact(y, v[:2], np.diag([v[2], upper]), v[3]), [3, 1, 1, 0.5])
    assert 2 * (fit.loglik + tied.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.05)


def test_a_marginal_fit_has_no_other_lambda(linear):
    with pytest.raises(ValueError, match="no other λ"):
        pmp.compare(linear[2])


def test_a_fit_does_not_take_another_model_in_silence(linear):
    _, model, fit = linear
    pmp.bands(fit, [1], model=model)
    with pytest.warns(pmp.ProfilingWarning, match="the model that was fitted"):
        pmp.bands(fit, [1], model=pm.do(model, {"mean": np.zeros(2)}))


def test_the_starts_of_a_marginal_fit_can_run_on_an_executor(linear):
    with ThreadPoolExecutor(2) as executor:
        assert marginal(linear[1], executor=executor).loglik == pytest.approx(linear[2].loglik, abs=1e-6)


def test_a_marginal_fit_with_priors(linear):
    y, model, _ = linear

    def log_posterior(v):
        priors = stats.norm.logpdf(v, 0, [10, 10, 2, 2, 1]).sum()
        return exact(y, v[:2], np.diag(v[2:4]), v[4]) + priors

    best = optimize.minimize(lambda v: -log_posterior(v), [3, 1, 1, 0.3, 0.5])
    np.testing.assert_allclose(marginal(model, priors=True).summary()["estimate"], best.x, atol=1e-3)


def test_bins_end_at_the_gaps_between_the_planned_times():
    planned = np.repeat([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24], 12)
    times = planned * np.random.default_rng(0).uniform(0.97, 1.03, planned.size)
    assert all(np.unique(planned[own]).size == 1 for own in _binned(times, None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": ["u", "mean"]}, "'mean' do not separate by subject"),
        ({"effects": "v"}, "'v'"),
        ({"lam": 10}, "exact solution"),
    ],
)
def test_bad_requests_are_refused(linear, options, message):
    with pytest.raises(ValueError, match=message):
        marginal(linear[1], **options)


def test_whitened_effects_have_the_shrinkage_of_the_effects_and_correlations_stay_in_range():
    rng = np.random.default_rng(2)
    effects = rng.multivariate_normal([3, 1], [[0.3, -0.09], [-0.09, 0.05]], COUNT)
    y = rng.normal(effects @ DESIGN.T, 0.5)
    with pm.Model(coords={"subject": range(COUNT)}) as model:
        chol = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(2))[0]
        own = pm.Deterministic("own", pm.Flat("mean", shape=2) + pm.Normal("u", shape=(COUNT, 2)) @ chol.T)
        series = pmp.Observed(
            "y",
            pm.Normal,
            mu="x",
            sigma=0.5,
            times=np.tile(TIMES, COUNT),
            observed=y.ravel(),
            subject=np.repeat(range(COUNT), 5),
        )
        pmp.ProfiledODE(
            "line", lambda t, x, p: {"x": p.slope}, params={"slope": own[:, 1]}, initial={"x": own[:, 0]},
            observations=[series], t0=0, dims="subject",
        )  # fmt: skip
    fit = marginal(model)
    deviations = (fit.point["own"] - fit.point["mean"]) / fit.point["chol_stds"]
    np.testing.assert_allclose(fit.shrinkage, 1 - np.sqrt((deviations**2).mean(axis=0)), atol=1e-3)
    row = fit.summary(0.999).loc["chol_corr[0, 1]"]
    assert row["estimate"] - 3.3 * row["se"] < -1 < row["lower"]


def still(y, mean, *, noise=None, times=(1.0,), law=pm.Normal):
    """A state that stays at each subject's effect u, or wanders from there."""
    with pm.Model(coords={"subject": range(len(y))}) as model:
        u = pm.Normal("u", pm.Normal("mean", 0.3), pm.HalfNormal("sd"), dims="subject")
        series = pmp.Observed(
            "y",
            law,
            mu=mean,
            sigma=0.2,
            times=np.tile(times, len(y)),
            observed=np.ravel(y),
            subject=np.repeat(range(len(y)), len(times)),
        )
        noise = noise and {"x": pm.HalfNormal("s")}
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"x": 0},
            params={},
            initial={"x": u},
            observations=[series],
            t0=0,
            dims="subject",
            noise=noise,
        )
    return model


def test_subjects_with_two_modes_are_integrated_over_both():
    """The datum is x² + x / 2, so most subjects have a second root that fits as well."""
    rng, grid = np.random.default_rng(0), np.linspace(-8, 8, 4001)[:, None]
    y = rng.normal((u := rng.normal(1, 0.8, 60)) ** 2 + u / 2, 0.2)

    def loglik(v):
        terms = stats.norm.pdf(grid, *v) * stats.norm.pdf(y, grid**2 + grid / 2, 0.2)
        return np.log(terms.sum(axis=0) * (grid[1] - grid[0])).sum()

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The search found")  # its mirror image fits as well
        fit = marginal(still(y, lambda t, x, p: x.x**2 + x.x / 2))
    assert_maximum_likelihood(fit, loglik, {"mean": 1, "sd": 0.8})


def test_random_effects_with_noise_in_the_dynamics():
    rng, times = np.random.default_rng(0), np.arange(1.0, 5)
    y = rng.normal(rng.normal(1, 0.8, (12, 1)) + rng.normal(0, 0.4, (12, 4)).cumsum(axis=1), 0.2)

    def loglik(v):
        covariance = v[1] ** 2 + v[2] ** 2 * np.minimum.outer(times, times) + 0.04 * np.eye(4)
        return stats.multivariate_normal(np.full(4, v[0]), covariance).logpdf(y).sum()

    fit = marginal(still(y, "x", noise=True, times=times))
    assert_maximum_likelihood(fit, loglik, {"mean": 1, "sd": 0.8, "s": 0.4})
    assert 0.7 < fit.predictions()["residual"].std() < 1.3
    later = pmp.predict(fit, [13.0], kind="mean", draws=200, random_seed=0)["y"].std("draw").mean()
    assert float(later) == pytest.approx(3 * fit.point["s"], rel=0.15)


def test_a_random_rate_with_noise_against_a_kalman_filter_and_quadrature():
    rng, grid = np.random.default_rng(0), np.linspace(-6, 6, 601)
    decays, x = np.exp(-rng.lognormal(-1, 0.5, 10)), [np.full(10, 5.0)]
    for _ in range(4):
        x.append(rng.normal(decays * x[-1], 0.2 * np.sqrt((decays**2 - 1) / (2 * np.log(decays)))))
    y = rng.normal(x[1:], 0.1)

    def loglik(v):
        k, mean, variance, logs = np.exp(v[0] + v[1] * grid[:, None]), 5.0, 0.0, 0.0
        for row in y:
            mean, variance = (
                np.exp(-k) * mean,
                np.exp(-2 * k) * variance - v[2] ** 2 * np.expm1(-2 * k) / (2 * k),
            )
            logs, gain = (
                logs + stats.norm.logpdf(row, mean, np.sqrt(variance + 0.01)),
                variance / (variance + 0.01),
            )
            mean, variance = mean + gain * (row - mean), (1 - gain) * variance
        return np.log(0.02 * stats.norm.pdf(grid) @ np.exp(logs)).sum()

    with pm.Model(coords={"subject": range(10)}) as model:
        k = pm.LogNormal("u", pm.Normal("mean"), pm.HalfNormal("sd"), dims="subject")
        series = pmp.Observed(
            "y", pm.Normal, mu="x", sigma=0.1, times=np.repeat([1, 2, 3, 4], 10), observed=y.ravel(),
            subject=np.tile(range(10), 4),
        )  # fmt: skip
        pmp.ProfiledODE(
            "x", lambda t, x, p: {"x": -p.k * x.x}, params={"k": k}, initial={"x": 5}, observations=[series],
            t0=0, dims="subject", noise={"x": pm.HalfNormal("s")},
        )  # fmt: skip
    assert_maximum_likelihood(marginal(model), loglik, {"mean": -1, "sd": 0.5, "s": 0.2})


def test_a_subject_that_cannot_be_solved_is_named():
    y = np.ones((5, 2))
    with pm.Model(coords={"subject": list("abcde")}) as model:
        params = {"k": pm.Normal("u", pm.Normal("mean"), 1, dims="subject"), "size": [1, 1, -1, 1, 1]}
        series = pmp.Observed(
            "y", pm.Normal, mu="x", times=[1, 2] * 5, observed=y.ravel(), subject=np.repeat(list("abcde"), 2)
        )
        rhs = lambda t, x, p: {"x": p.k * pm.math.log(p.size)}  # noqa: E731
        pmp.ProfiledODE(
            "x", rhs, params=params, initial={"x": 1}, observations=[series], t0=0, dims="subject"
        )
    with pytest.warns(pmp.ProfilingWarning, match="for subject c"):
        assert not marginal(model, starts=1).converged


def test_the_interval_of_a_mean_is_students(linear):
    y, _, fit = linear
    row, slopes = fit.summary().loc["mean[1]"], np.linalg.lstsq(DESIGN, y.T)[0][1]
    half = stats.t.ppf(0.975, COUNT - 1) * np.sqrt(COUNT / (COUNT - 1)) * row["se"]
    np.testing.assert_allclose(row[["lower", "upper"]], slopes.mean() + np.array([-half, half]), atol=1e-3)


def visits(counts):
    """Each visit's dose varies about the subject's own, and stays. A subject may have no visit."""
    who = np.repeat(np.arange(len(counts)), counts)
    days = np.concatenate([np.arange(float(count)) for count in counts])
    rng = np.random.default_rng(0)
    levels = rng.normal(5, 1, len(counts))[who] + rng.normal(0, 0.5, who.size)
    y = rng.normal(levels[:, None], 0.3, (who.size, 2))
    with pm.Model(coords={"subject": range(len(counts))}) as model:
        own = pm.Normal("u", pm.Flat("mean"), pm.HalfNormal("sd"), dims="subject")
        dose = own[who] + pm.HalfNormal("sd_visit") * pm.Normal("v", shape=who.size)
        series = pmp.Observed(
            "y", pm.Normal, mu="x", sigma=0.3, times=(days[:, None] + [0.3, 0.6]).ravel(), observed=y.ravel(),
            subject=np.repeat(who, 2),
        )  # fmt: skip
        pmp.ProfiledODE(
            "x", lambda t, x, p: {"x": 0}, params={}, initial={"x": 0}, observations=[series], t0=0,
            events=[pmp.Event(days, reset={"x": 0}, add={"x": dose}, subject=who)], dims="subject",
        )  # fmt: skip
    return model, np.repeat(who, 2), np.repeat(np.arange(who.size), 2), y.ravel()


def test_effects_between_occasions_whose_number_differs_by_subject():
    model, who, visit, y = visits([3, 1, 2, 0, 3, 2, 1, 3, 3, 2, 3, 3])

    def loglik(v):
        covariance = v[1] ** 2 * (who[:, None] == who) + v[2] ** 2 * (visit[:, None] == visit)
        return stats.multivariate_normal(np.full(y.size, v[0]), covariance + 0.09 * np.eye(y.size)).logpdf(y)

    assert_maximum_likelihood(marginal(model, ["u", "v"]), loglik, {"mean": 5, "sd": 1, "sd_visit": 0.5})


def test_with_one_occasion_only_the_sum_of_the_variances_is_known():
    model, _, _, y = visits([1] * 20)
    with pytest.warns(pmp.ProfilingWarning, match="do not determine sd, sd_visit:"):
        fit = marginal(model, ["u", "v"])
    total = fit.point["sd"] ** 2 + fit.point["sd_visit"] ** 2 + 0.09 / 2
    assert total == pytest.approx(y.reshape(-1, 2).mean(axis=1).var(), rel=0.01)


def test_counts_with_gamma_effects_are_negative_binomial():
    y = np.random.default_rng(0).negative_binomial(4, 0.2, 30)
    with pm.Model(coords={"subject": range(30)}) as model:
        mean = pm.LogNormal("mean")
        rate = pm.Gamma("u", mu=mean, sigma=mean * pm.HalfNormal("cv"), dims="subject")
        series = pmp.Observed("y", pm.Poisson, mu="x", times=np.ones(30), observed=y, subject=range(30))
        pmp.ProfiledODE(
            "x", lambda t, x, p: {"x": p.rate}, params={"rate": rate}, initial={"x": 0},
            observations=[series], t0=0, dims="subject",
        )  # fmt: skip

    def loglik(v):
        return stats.nbinom.logpmf(y, v[1] ** -2, 1 / (1 + v[0] * v[1] ** 2)).sum()

    assert_maximum_likelihood(marginal(model), loglik, {"mean": 16, "cv": 0.5})


@pytest.mark.filterwarnings("ignore:The ODE misfits")
def test_censored_theophylline_against_a_grid():
    table, grid = pmp.example_data("theophylline"), np.linspace(-4.5, 4.5, 91)
    t, dose, y = (table[name].to_numpy().reshape(12, 11, 1, 1) for name in ("Time", "Dose", "conc"))
    weights = stats.norm.pdf(grid) * (grid[1] - grid[0])

    def loglik(v):
        ke, ka, Cl = np.exp(v[0]), np.exp(v[1] + v[2] * grid[:, None]), np.exp(v[3] + v[4] * grid)
        mean = dose * ke * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t)) / Cl
        logs = -((y - mean) ** 2) / (2 * v[5] ** 2) - np.log(v[5] * np.sqrt(2 * np.pi))
        logs[y[..., 0, 0] <= 2] = special.log_ndtr((2 - mean[y[..., 0, 0] <= 2]) / v[5])
        return np.log(np.exp(logs.sum(axis=1)) @ weights @ weights).sum()

    model = theophylline(limit=2.0)
    rough = {"log_ke": -2.5, "log_ka": 0.5, "sd_ka": 0.63, "log_Cl": -3.2, "sd_Cl": 0.2, "sigma": 0.7}
    assert_maximum_likelihood(marginal(model, effects_of(model)), loglik, rough)


def test_a_value_that_cannot_be_solved_spoils_no_other(linear):
    """Subjects are solved at many values in one call, which the first failure ends."""
    y, _, fit = linear
    blocks, rng = fit._blocks(), np.random.default_rng(0)
    shared, effects = blocks.split(fit._position.z)
    joint = Joint(blocks, shared, effects, [stage.inner for stage in fit._maximised().point.stages]).steady()
    owners = np.sort(rng.integers(COUNT, size=50))
    values = rng.normal(size=(50, 2))
    lines = (fit.point["mean"] + fit.point["sd"] * values) @ DESIGN.T
    logs = stats.norm.logpdf(y[owners], lines, fit.point["sigma"]).sum(axis=1) + stats.norm.logpdf(
        values
    ).sum(1)
    values[[3, 30]], logs[[3, 30]] = np.nan, -np.inf
    np.testing.assert_allclose(joint(owners, values)[0], -logs)
