"""Posteriors against exact and published ones, by every route, and the checks on them."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmprofile as pmp
from pmprofile._posterior import sampling
from tests.decay import DATA, TIMES, assert_posterior, decay_model, grid_posterior, quiet_fit, rhs

QUIET = {"random_seed": 1, "progressbar": False}
EXACT = grid_posterior()


@pytest.fixture(scope="module")
def fitted():
    model, _ = decay_model(as_data=True)
    return model, quiet_fit(model)


def test_lynx_hare_matches_posteriordb(lynx_hare):
    """The reference is posteriordb's hudson_lynx_hare, from 10,000 Stan draws."""
    reference = {
        "alpha": (0.54686, 0.06305),
        "beta": (0.027747, 0.004155),
        "gamma": (0.80010, 0.08937),
        "delta": (0.024086, 0.003528),
        "hare0": (34.035, 2.917),
        "lynx0": (5.9359, 0.5306),
        "sigma_hare": (0.24806, 0.04326),
        "sigma_lynx": (0.25102, 0.04359),
    }
    tree = pmp.sample(lynx_hare[1], **QUIET)
    assert_posterior(tree, reference, 0.12, 0.1)
    assert tree["profiling"].attrs["lam"] == lynx_hare[1].lam < np.inf
    assert tree["profiling"].sizes["sample"] == 4000
    assert tree["profiling"]["gap_sd"] < 0.05
    assert tree["profiling"]["pareto_k"] < 0.7
    assert tree["sample_stats"]["n_steps"].mean() < 10, "the fit's covariance should whiten the posterior"


def test_sample_without_a_fit_is_reproducible_and_follows_new_data(fitted):
    model, fit = fitted
    tree = pmp.sample(model=model, **QUIET)
    assert_posterior(tree, EXACT)
    assert tree["posterior"].to_dataset().equals(pmp.sample(model=model, **QUIET)["posterior"].to_dataset())
    np.testing.assert_array_equal(tree["observed_data"]["y"], DATA)
    other = DATA + 0.2 * np.sin(9 * TIMES)
    with model:
        pm.set_data({"values": other})
        try:
            assert_posterior(pmp.sample(fit, **QUIET), grid_posterior(other))
        finally:
            pm.set_data({"values": DATA})


def test_a_straightened_posterior_is_right_in_three_steps_a_draw():
    model = decay_model()[0]
    tree = pmp.sample(model=model, chains=2, draws=2000, random_seed=0, progressbar=False)
    assert_posterior(tree, grid_posterior(), 0.05, 0.05)
    assert tree["sample_stats"]["n_steps"].mean() < 3.5
    k, x0, sigma = (tree["posterior"][name].values[0, 0] for name in ("k", "x0", "sigma"))
    logp = model.compile_logp(mode="FAST_COMPILE")(
        {"k_log__": np.log(k), "x0": x0, "sigma_log__": np.log(sigma)}
    )
    assert tree["sample_stats"]["logp"].values[0, 0] == pytest.approx(logp, abs=1e-4)


def test_plain_sample_is_right_before_a_fit_and_after_it():
    model, _ = decay_model()
    with model:
        tree = pm.sample(chains=2, **QUIET)
        assert_posterior(tree, EXACT)
        assert pmp.check(tree)["gap_sd"] < 3e-3
        assert "profiling" in tree.children
        quiet_fit()
        assert_posterior(pm.sample(chains=2, **QUIET), EXACT)


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_pymc_own_nuts_in_two_processes(fitted, method):
    tree = pmp.sample(fitted[1], nuts_sampler="pymc", cores=2, chains=2, tune=400, mp_ctx=method, **QUIET)
    assert_posterior(tree, EXACT)


def test_a_small_lambda_is_caught_and_its_loo_is_corrected(fitted):
    model, fit = fitted
    with pytest.warns(pmp.ProfilingWarning, match="posterior would change"):
        tree = pmp.sample(fit, lam=1e-3, draws=300, **QUIET)
    assert tree["profiling"]["gap_sd"] > 1
    assert tree["profiling"].attrs["lam"] == 1e-3
    with pytest.warns(pmp.ProfilingWarning, match="posterior would change"):
        pmp.check(tree, model=model)
    with pytest.warns(pmp.ProfilingWarning, match="az.loo.* misleads"):
        naive = pm.compute_log_likelihood(tree.copy(), model=model, progressbar=False)
    assert naive["log_likelihood"]["y"].mean() > tree["log_likelihood"]["y"].mean() + 0.1


def test_the_gap_at_each_draw_is_to_the_closed_form():
    model, _ = decay_model(lam=1e3, knots=1)
    rng, logp = np.random.default_rng(0), model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")
    k, x0, sigma = rng.normal([0.5, 4, 0.15], [0.05, 0.2, 0.01], (150, 3)).T
    with pytest.warns(pmp.ProfilingWarning, match="knots are too few|too small"):
        quiet_fit(model)
    tree = az.from_dict({"posterior": {"k": k[None], "x0": x0[None], "sigma": sigma[None]}})
    with pytest.warns(pmp.ProfilingWarning, match="posterior would change"):
        gap = pmp.check(tree, model=model)["gap"]
    for i in (0, 57, 149):
        exact = stats.norm.logpdf(DATA, x0[i] * np.exp(-k[i] * TIMES), sigma[i]).sum()
        spline = logp({"k_log__": np.log(k[i]), "x0": x0[i], "sigma_log__": np.log(sigma[i])})
        assert gap[i] == pytest.approx(exact - spline, abs=0.01)


def test_a_spline_that_fails_the_check_gives_way_to_the_top_rung(fitted, monkeypatch, caplog):
    monkeypatch.setattr(sampling, "NOTICEABLE", 0)
    with caplog.at_level(logging.INFO, "pymc.pmprofile"):
        tree = pmp.sample(fitted[1], **QUIET)
    assert "Sampling again from the exact solution" in caplog.text
    assert tree["profiling"].attrs["lam"] == np.inf
    assert_posterior(tree, EXACT)


def flip_flop(prior_mean):
    """Swapping the two rates changes nothing but their prior."""
    times = np.linspace(0.25, 12, 24)
    y = np.random.default_rng(0).normal(10 * (np.exp(-0.4 * times) - np.exp(-1.6 * times)) / 1.2, 0.1)
    with pm.Model() as model:
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"gut": -p.ka * x.gut, "c": x.gut - p.ke * x.c},
            params={"ka": pm.LogNormal("ka", pm.Data("centre", prior_mean)), "ke": pm.LogNormal("ke")},
            initial={"gut": 10.0, "c": 0.0},
            observations=[pmp.Observed("y", pm.Normal, mu="c", sigma=0.1, times=times, observed=y)],
            t0=0,
        )
    return model


def test_chains_start_in_each_mode(tmp_path):
    model = flip_flop(0.5)
    with pytest.warns(pmp.ProfilingWarning, match="other optimum"):
        fit = quiet_fit(model, initvals={"ka": 0.5, "ke": 1.5})
    pmp.save(fit, tmp_path / "fit.nc")
    for given in (None, fit, pmp.load(tmp_path / "fit.nc", model=model)):
        with pytest.warns(pmp.ProfilingWarning, match="2 separate modes, and their weights are not sampled"):
            tree = pmp.sample(given, model=model, draws=300, **QUIET)
        assert (tree["posterior"]["ka"] > tree["posterior"]["ke"]).mean("draw").values.tolist() == [
            1,
            0,
            1,
            0,
        ]
        # The prior's ratio is exp(0.5 log(1.6 / 0.4)) = 2.
        np.testing.assert_allclose(tree["profiling"]["mode_share"], [2 / 3, 1 / 3], atol=0.02)
    with pytest.warns(pmp.ProfilingWarning, match="only the first 1"):
        pmp.sample(fit, draws=300, chains=1, **QUIET)
    with pytest.warns(pmp.ProfilingWarning, match="other modes than the fit's"):
        pmp.compare(fit, [np.inf], draws=100, **QUIET)


def test_a_mode_that_the_prior_rules_out_gets_no_chain_even_if_the_fit_is_there():
    with pytest.warns(pmp.ProfilingWarning, match="other optimum"):
        fit = quiet_fit(flip_flop(7.0), initvals={"ka": 0.5, "ke": 1.5})
    assert fit.point["ka"] < fit.point["ke"]
    draws = pmp.sample(fit, draws=300, **QUIET)["posterior"]
    assert (draws["ka"] > draws["ke"]).all()


def test_chains_that_have_not_converged(fitted):
    with pytest.warns(pmp.ProfilingWarning, match="have not converged"):
        pmp.sample(fitted[1], draws=100, nuts={"max_treedepth": 1, "max_step_size": 0.02}, tune=30, **QUIET)


def test_log_likelihood_and_posterior_predictive(fitted):
    model, fit = fitted
    tree = pmp.sample(fit, draws=200, **QUIET)
    draws = az.extract(tree, combined=False)
    mean = draws["x0"].values[..., None] * np.exp(-draws["k"].values[..., None] * TIMES)
    sigma = draws["sigma"].values[..., None]
    pm.compute_log_likelihood(tree, model=model, progressbar=False)
    expected = -(((DATA - mean) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(tree["log_likelihood"]["y"], expected, atol=0.03)
    noise = (
        pm.sample_posterior_predictive(tree, model=model, **QUIET)["posterior_predictive"]["y"] - mean
    ) / sigma
    np.testing.assert_allclose([noise.mean(), noise.std()], [0, 1], atol=0.03)

    times = np.array([0.3, 6, 11])
    paths = draws["x0"].values.reshape(-1, 1) * np.exp(-draws["k"].values.reshape(-1, 1) * times)
    found = pmp.bands(tree, times, ci_prob=0.8, model=model, draws=800).sel(state="x")
    np.testing.assert_allclose(
        [found["lower"], found["upper"]], np.quantile(paths, [0.1, 0.9], axis=0), rtol=5e-3
    )


@pytest.mark.filterwarnings("ignore:`find_MAP` will return:FutureWarning")
def test_find_map_advi_and_smc(fitted):
    model = fitted[0]
    mode = quiet_fit(model, priors=True)
    with model:
        found = pm.find_MAP(progressbar=False, jitter=False)
        for name, (_, sd) in EXACT.items():
            assert abs(float(found[name]) - mode.point[name]) < 0.05 * sd
        start = {name: mode.point[name] for name in EXACT}
        approximation = pm.fit(
            20_000, "advi", start=start, obj_optimizer=pm.adam(learning_rate=0.001), **QUIET
        )
        assert_posterior(approximation.sample(1000, random_seed=1), EXACT, 0.6, 0.6)
        assert_posterior(
            pm.sample_smc(1000, chains=1, cores=1, compute_convergence_checks=False, **QUIET),
            EXACT,
            0.25,
            0.2,
        )


def test_a_failed_solve_is_minus_infinity_in_the_model():
    with pm.Model() as model:
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=TIMES, observed=DATA)
        pmp.ProfiledODE(
            "x",
            rhs,
            params={"k": 1 / pm.Flat("life")},
            initial={"x": 4},
            observations=[series],
            lam=10,
            knots=10,
        )
    logp = model.compile_logp(mode="FAST_COMPILE")
    assert logp({"life": 0.0}) == -np.inf
    assert np.isfinite(logp({"life": 2.0}))


def theophylline(centred):
    data = pmp.example_data("theophylline")
    doses = data.groupby("Subject", sort=False)["Dose"].first()
    with pm.Model(coords={"subject": doses.index}) as model:
        params = {}
        # Swapping ke and ka gives the same curves. The prior of ke rules that second mode out.
        for name, prior in {"ke": (-2.5, 0.5), "ka": (0, 2), "Cl": (-3, 2)}.items():
            mean, sd = pm.Normal(f"log_{name}", *prior), pm.HalfNormal(f"sd_{name}", 1)
            effects = pm.Normal(f"u_{name}", *((mean, sd) if centred else (0, 1)), dims="subject")
            params[name] = pm.math.exp(effects if centred else mean + sd * effects)
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"gut": -p.ka * x.gut, "C": p.ka * x.gut * p.ke / p.Cl - p.ke * x.C},
            params=params,
            initial={"gut": doses, "C": 0},
            observations=[
                pmp.Observed(
                    "conc",
                    pm.Normal,
                    mu="C",
                    sigma=pm.HalfNormal("sigma"),
                    times=data.Time,
                    observed=data.conc,
                    subject=data.Subject,
                )
            ],
            dims="subject",
        )
    return model


@pytest.mark.filterwarnings("ignore:There (was a|were .) divergence")
def test_theophylline_agrees_with_nlme():
    """The values are those of R's nlme, with independent normal random effects on the logs."""
    tree = pmp.sample(model=theophylline(centred=False), chains=2, **QUIET)
    expected = {
        "log_ke": -2.455,
        "log_ka": 0.466,
        "log_Cl": -3.227,
        "sd_ka": 0.644,
        "sd_Cl": 0.167,
        "sigma": 0.709,
    }
    for name, value in expected.items():
        assert abs(tree["posterior"][name].median() - value) < 0.7 * tree["posterior"][name].std(), name
    assert tree["posterior"]["sd_ke"].median() < 0.1
    assert tree["posterior"]["u_ka"].dims == ("chain", "draw", "subject")


@pytest.mark.filterwarnings("ignore:The ODE misfits")  # as it does, in the first hour
def test_a_hierarchical_posterior_without_a_mode_says_so():
    with pytest.warns(pmp.ProfilingWarning, match="has no mode"):
        assert not quiet_fit(theophylline(centred=True), priors=True).converged
