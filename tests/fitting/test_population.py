"""Marginal fits, against published values and the closed form of a linear mixed model."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pmprofile as pmp
from benchmarks.population import EFFECTS, SHARED, phenobarbital
from pmprofile._reports.vpc import _binned

TIMES, COUNT = np.arange(5.0), 20
DESIGN = np.c_[np.ones(5), TIMES]


def lines(sds):
    rng = np.random.default_rng(1)
    return rng.normal(rng.normal([3, 1], sds, (COUNT, 2)) @ DESIGN.T, 0.5)


def growth(y, correlated=False):
    """x = start + slope t, so Laplace's method is exact. The last subject has no data."""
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


def test_phenobarbital_agrees_with_laplace_on_the_closed_form():
    """The exact integral's maximum is -504.13, with an sd of 0.466 for the clearance."""
    fit = marginal(phenobarbital(), EFFECTS)
    table = fit.summary().loc[SHARED]
    assert fit.loglik == pytest.approx(-505.02, abs=0.01)
    np.testing.assert_allclose(table["estimate"], [-5.1744, 0.3675, 0.448, 0.448, 2.807], atol=2e-3)
    np.testing.assert_allclose(table["se"][:2], [0.088, 0.061], rtol=0.04)
    assert fit.loglik + fit.laplace_error["loglik"] == pytest.approx(-504.15, abs=0.2)
    assert fit.laplace_error["sd_Cl"] == pytest.approx(0.2, abs=0.12)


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
