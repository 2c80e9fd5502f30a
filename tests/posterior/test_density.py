"""The sampler's own log density against PyMC's, and its charts against finite differences and quadrature."""

from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmprofile as pmp
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.rest import POSTERIOR
from pmprofile._native.releases import TESTED
from pmprofile._native.sampler import Target
from pmprofile._numerics.density import compiled_density
from pmprofile._posterior import chart as charts
from pmprofile._posterior import density as densities
from pmprofile._posterior.bending import Bent
from pmprofile._posterior.centring import Centring, find_effects
from pmprofile._posterior.chart import Chart
from pmprofile._posterior.density import density_of
from pmprofile._posterior.warmup import refitted
from tests.decay import DATA, TIMES, assert_posterior, decay_model, grid_posterior, quiet_fit, rhs

QUIET = {"random_seed": 1, "progressbar": False}


def unit_chart(model):
    coordinates = Coordinates.of(model)
    return Chart.identity(density_of(coordinates), coordinates.size)


def varied_model():
    """Two ODEs, subjects, a dose, noise that differs by row, a Loss, a Potential and another likelihood."""
    rng, who = np.random.default_rng(0), np.tile([1, 0, 2], 6)
    times = rng.uniform(0.1, 4, who.size)
    with pm.Model(coords={"subject": range(3)}) as model:
        k = pm.LogNormal("k", 0, pm.Data("spread", 0.5), dims="subject")
        share, dose, sigma = pm.Beta("share", 2, 3), pm.Gamma("dose", 3, 2), pm.HalfNormal("sigma", shape=2)
        noisy = pmp.Observed(
            "a", pm.StudentT, nu=4, mu=lambda t, x, p: x.A + p.share * x.B, sigma=sigma[who % 2],
            times=times, observed=pm.Data("values", rng.uniform(1, 3, who.size)), subject=who,
        )  # fmt: skip
        counts = pmp.Observed("b", pm.Poisson, mu="B", times=times[:7], observed=who[:7], subject=who[:7])
        pmp.ProfiledODE(
            "pair", lambda t, x, p: {"A": -p.k * x.A, "B": p.k * x.A - p.share * x.B**2},
            params={"k": k, "share": share}, initial={"A": 3, "B": dose}, observations=[noisy, counts],
            events=[pmp.Event([2.0], add={"A": dose})], t0=0, dims="subject", lam=3, knots=12,
        )  # fmt: skip
        loss = pmp.Loss("c", lambda y, t, x, p: (y - x.x) ** 2 / sigma[0], times=TIMES, observed=DATA)
        pmp.ProfiledODE(
            "one", rhs, params={"k": share}, initial={"x": 4}, observations=[loss], lam=9, knots=9
        )
        pm.Normal("assay", dose, 1, observed=[1.2, 0.7])
        pm.Potential("wall", pt.switch(dose > 2, -pt.sqrt(dose - 2), 0))
    return model


@pytest.mark.parametrize("as_graph", [False, True], ids=["direct", "graph"])
def test_the_density_is_the_models(as_graph, monkeypatch):
    model = varied_model()
    pm.set_data({"values": np.linspace(1, 2, 18), "spread": 0.7}, model=model)
    coordinates, logp = Coordinates.of(model), model.compile_logp(mode="FAST_COMPILE")
    if as_graph:
        monkeypatch.setattr(densities, "_compile", densities._Graph.of)

    def expected(z):
        parts = zip(model.value_vars, coordinates.slices, coordinates.shapes, strict=True)
        return logp({variable.name: z[own].reshape(shape) for variable, own, shape in parts})

    chart, points = unit_chart(model), np.random.default_rng(1).normal(0, 0.5, (4, coordinates.size))
    assert (chart.density.function is compiled_density()) != as_graph
    values, gradients = chart.at(points)
    np.testing.assert_allclose(values, [expected(z) for z in points], rtol=1e-9)
    steps = 1e-5 * np.eye(coordinates.size)
    slopes = [[(expected(z + step) - expected(z - step)) / 2e-5 for step in steps] for z in points]
    np.testing.assert_allclose(gradients, slopes, rtol=1e-5, atol=1e-5)


def test_a_failed_solve_has_no_density_and_a_far_tail_has_one():
    with pm.Model() as model:
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=TIMES, observed=DATA)
        params, initial = {"k": 1 / pm.Flat("life")}, {"x": 4 * pm.Beta("share", 1, 0.05)}
        pmp.ProfiledODE("x", rhs, params=params, initial=initial, observations=[series], lam=10, knots=10)
    values, gradients = unit_chart(model).at(np.array([[0.0, 1], [2, 60], [2, 80]]))
    assert np.isnan(values[0])
    assert values[2] - values[1] == pytest.approx(-0.05 * 20)
    np.testing.assert_allclose(gradients[1:, 1], -0.05)


def test_a_prior_with_no_second_derivative_in_pytensor():
    with pm.Model() as model:
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=TIMES, observed=DATA)
        k = pm.VonMises("k", 0, pm.HalfFlat("kappa"))
        pmp.ProfiledODE("x", rhs, params={"k": k}, initial={"x": 4}, observations=[series])
    value, _, hessian = Coordinates.of(model).rest(np.array([0, 0.5]), POSTERIOR)
    assert value == pytest.approx(-stats.vonmises.logpdf(0.5, 1))
    np.testing.assert_allclose(hessian[1], [np.sin(0.5), np.cos(0.5)], rtol=1e-6)


@pytest.fixture(scope="module")
def fitted():
    model, _ = decay_model()
    return model, quiet_fit(model)


LEVELS, NOISE = np.array([3.1, 4.4, 3.9, 5.2, 3.5, 4.0]), np.array([0.05, 0.05, 0.1, 0.1, 1, 3])


@pytest.fixture(scope="module")
def population():
    """Each subject's initial value is a non-centred effect, which some data fix and others hardly inform."""
    with pm.Model(coords={"subject": range(LEVELS.size)}) as model:
        start = pm.Normal("mean", 4, 2) + pm.LogNormal("sd", -0.5, 0.5) * pm.Normal("u", dims="subject")
        rows = {"times": np.ones(LEVELS.size), "subject": range(LEVELS.size), "observed": LEVELS / np.e}
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=NOISE / np.e, **rows)
        pmp.ProfiledODE(
            "x", rhs, params={"k": 1}, initial={"x": start}, observations=[series], t0=0, dims="subject"
        )
    return model


def test_effects_are_matched_with_their_scales(population):
    assert find_effects(Coordinates.of(population), np.zeros(8)).scales.tolist() == [-1, -1] + [1] * 6


@pytest.mark.parametrize("dense", [True, False])
def test_a_chart_has_the_jacobian_and_gradient_that_it_claims(population, dense):
    rng, steps, unit = np.random.default_rng(0), 1e-5 * np.eye(8), unit_chart(population)
    centring = Centring(np.array([-1, -1] + [1] * 6), np.r_[0, 0, rng.random(6)])
    factor = rng.normal(0, 0.1, (8, 8) if dense else 8)
    chart, gaps = replace(unit, centre=4 * np.eye(8)[0], factor=factor, centring=centring), []
    for v in rng.normal(size=(3, 1, 8)):
        ((value,), (gradient,)), z = chart.at(v), chart.to_z(v)
        np.testing.assert_allclose(chart.to_v(z), v)
        slopes = (chart.at(v + steps)[0] - chart.at(v - steps)[0]) / 2e-5
        np.testing.assert_allclose(gradient, slopes, rtol=1e-3, atol=1e-3)
        jacobian = (chart.to_z(v + steps) - chart.to_z(v - steps)) / 2e-5
        gaps.append(value - unit.at(z)[0][0] - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-6


def test_a_quadratic_chart_has_the_jacobian_and_gradients_that_it_claims(population):
    rng, steps, unit = np.random.default_rng(0), 1e-5 * np.eye(8), unit_chart(population)
    k, i, j = np.indices((8, 9, 9))
    used = (j <= i) & (i <= k + 1)
    centring = Centring(np.array([-1, -1] + [1] * 6), np.r_[0, 0, rng.random(6)])
    linear = replace(unit, centre=4 * np.eye(8)[0], factor=rng.normal(0, 0.03, (8, 8)), centring=centring)
    chart, gaps = replace(linear, terms=used * rng.normal(0, 0.03, used.shape)), []
    for v in rng.normal(0, 3, (3, 1, 8)):
        (value,), (gradient,) = chart.at(v)
        slopes = (chart.at(v + steps)[0] - chart.at(v - steps)[0]) / 2e-5
        np.testing.assert_allclose(gradient, slopes, rtol=1e-3, atol=1e-3)
        volume = np.linalg.slogdet((chart.to_z(v + steps) - chart.to_z(v - steps)) / 2e-5)[1]
        gaps.append([value - unit.at(chart.to_z(v))[0][0] - volume, chart.log_jacobian(v)[0] - volume])
    np.testing.assert_allclose(gaps, np.linalg.slogdet(chart.factor)[1] * -np.ones((3, 2)), atol=1e-5)
    bent, move = Bent.of(chart.terms, v), used * rng.normal(0, 1e-6, used.shape)
    change = np.subtract(*(replace(chart, terms=chart.terms + sign * move).at(v)[0] for sign in (1, -1))) / 2
    np.testing.assert_allclose(
        bent.on_terms(linear.at(bent.u)[1], *np.nonzero(used)) @ move[used], change, 1e-3
    )


def test_a_few_draws_give_a_normal_posteriors_covariance():
    """Even if they have not spread over it. With k known, the mean a exp(-t) + b is linear in a and b."""
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        series = pmp.Observed(
            "y", pm.Normal, mu=lambda t, x, p: x.x + p.b, sigma=1, times=TIMES, observed=DATA
        )
        pmp.ProfiledODE("x", rhs, params={"k": 1, "b": b}, initial={"x": a}, observations=[series])
    design = np.c_[np.exp(-TIMES), np.ones(TIMES.size)]
    chart = replace(unit_chart(model), factor=np.eye(2))
    factor = refitted(chart, np.random.default_rng(0).uniform(0, [1, 3], (400, 2))).factor
    np.testing.assert_allclose(factor @ factor.T, np.linalg.inv(design.T @ design), rtol=0.02)


@pytest.mark.parametrize("most_dense", [600, 0], ids=["dense", "diagonal"])
@pytest.mark.filterwarnings("ignore:There (was a|were .) divergence")
def test_a_population_against_quadrature(population, most_dense, monkeypatch):
    monkeypatch.setattr(charts, "MOST_DENSE", most_dense)
    mean, sd = np.meshgrid(np.linspace(0, 8, 400), np.linspace(0.05, 4, 400))
    weights = stats.norm.pdf(LEVELS, mean[..., None], np.hypot(sd[..., None], NOISE)).prod(axis=-1)
    weights *= stats.norm.pdf(mean, 4, 2) * stats.lognorm.pdf(sd, 0.5, scale=np.exp(-0.5))
    moments = {
        name: (np.average(value, weights=weights), np.cov(value.ravel(), aweights=weights.ravel()) ** 0.5)
        for name, value in {"mean": mean, "sd": sd}.items()
    }
    tree = pmp.sample(model=population, **QUIET)
    assert_posterior(tree, moments)
    if most_dense:
        assert tree["sample_stats"]["n_steps"].mean() < 12, "partial centring should straighten the ridge"
    draw, logp = tree["posterior"].isel(chain=1, draw=7), population.compile_logp(mode="FAST_COMPILE")
    point = {"mean": draw["mean"].item(), "sd_log__": np.log(draw["sd"].item()), "u": draw["u"].to_numpy()}
    assert tree["sample_stats"]["logp"][1, 7] == pytest.approx(logp(point), abs=0.01)


def test_a_skewed_posterior_to_its_tails(fitted):
    tree = pmp.sample(fitted[1], draws=10_000, **QUIET)
    assert az.ess(tree, method="tail").to_dataset().to_dataarray().min() > 15_000
    assert_posterior(tree, grid_posterior(), 0.025, 0.025)

    k, x0, sigma = np.linspace(0.3, 0.75, 90), np.linspace(3.2, 4.9, 90), np.linspace(0.05, 0.6, 1101)
    squares = ((DATA - x0[:, None, None] * np.exp(-k[:, None] * TIMES)) ** 2).sum(axis=-1)
    prior = stats.norm.pdf(x0, 3, 3)[:, None] * stats.lognorm.pdf(k, 1)
    density = [(prior * np.exp(-squares / (2 * s * s) - s * s / 2)).sum() / s**TIMES.size for s in sigma]
    below = np.interp(tree["posterior"]["sigma"], sigma + 0.00025, np.cumsum(density) / np.sum(density))
    for tail in (0.005, 0.05):
        np.testing.assert_allclose([(below < tail).mean(), (below > 1 - tail).mean()], tail, rtol=0.3)


def test_the_draws_do_not_depend_on_the_cores(fitted):
    one, two = (pmp.sample(fitted[1], draws=300, cores=cores, **QUIET)["posterior"] for cores in (1, 2))
    assert one.to_dataset().equals(two.to_dataset())


@pytest.mark.parametrize("settings", [{"adaptation": "low_rank"}, {"step_size_adapt_method": "0.5"}])
def test_nutpies_own_settings_still_apply(fitted, settings):
    assert_posterior(pmp.sample(fitted[1], nuts=settings, **QUIET), grid_posterior())


def test_an_unknown_release_of_nutpie_gives_the_same_draws_by_its_public_interface(fitted, monkeypatch):
    usual = pmp.sample(fitted[1], draws=300, **QUIET)["posterior"].to_dataset()
    monkeypatch.setitem(TESTED, "nutpie", (0, 1))
    monkeypatch.setattr(Target, "_as_c_function", None)
    assert pmp.sample(fitted[1], draws=300, **QUIET)["posterior"].to_dataset().equals(usual)
