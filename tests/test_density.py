"""The sampler's own log density against PyMC's, and its charts against finite differences and quadrature."""

import logging
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmprofile as pmp
from pmprofile._likelihood.coordinates import POSTERIOR, Coordinates
from pmprofile._numerics import transport
from pmprofile._numerics.density import compiled_density
from pmprofile._numerics.native import run
from pmprofile._posterior.chart import Chart
from pmprofile._posterior.density import density_of
from pmprofile._posterior.nuts import run_nuts
from pmprofile._results import sampling
from tests.decay import DATA, TIMES, assert_posterior, decay_model, grid_posterior, quiet_fit, rhs

QUIET = {"random_seed": 1, "progressbar": False}


def unit_chart(model, tolerance=1e-8):
    coordinates = Coordinates.of(model)
    return Chart(density_of(coordinates, tolerance), np.zeros(coordinates.size), np.ones(coordinates.size))


def varied_model(with_data):
    """Two ODEs, subjects, a dose, noise that differs by row, a Loss, a Potential and another likelihood."""
    rng, who = np.random.default_rng(0), np.tile([1, 0, 2], 6)
    times = rng.uniform(0.1, 4, who.size)
    with pm.Model(coords={"subject": range(3)}) as model:
        k = pm.LogNormal("k", 0, pm.Data("spread", 0.5) if with_data else 0.5, dims="subject")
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


@pytest.mark.parametrize("with_data", [False, True], ids=["direct", "graph"])
def test_the_density_is_the_models(with_data):
    model = varied_model(with_data)
    coordinates, logp = Coordinates.of(model), model.compile_logp(mode="FAST_COMPILE")
    unit_chart(model)
    pm.set_data({"values": np.linspace(1, 2, 18)} | ({"spread": 0.7} if with_data else {}), model=model)

    def expected(z):
        parts = zip(model.value_vars, coordinates.slices, coordinates.shapes, strict=True)
        return logp({variable.name: z[own].reshape(shape) for variable, own, shape in parts})

    chart, points = unit_chart(model), np.random.default_rng(1).normal(0, 0.5, (4, coordinates.size))
    assert (chart.density.function is compiled_density()) != with_data
    values, gradients, _ = chart.at(points)
    np.testing.assert_allclose(values, [expected(z) for z in points], rtol=1e-9)
    steps = 1e-5 * np.eye(coordinates.size)
    slopes = [[(expected(z + step) - expected(z - step)) / 2e-5 for step in steps] for z in points]
    np.testing.assert_allclose(gradients, slopes, rtol=1e-5, atol=1e-5)


def test_a_failed_solve_has_no_density_and_a_far_tail_has_one():
    with pm.Model() as model:
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=TIMES, observed=DATA)
        params, initial = {"k": 1 / pm.Flat("life")}, {"x": 4 * pm.Beta("share", 1, 0.05)}
        pmp.ProfiledODE("x", rhs, params=params, initial=initial, observations=[series], lam=10, knots=10)
    values, gradients, _ = unit_chart(model).at(np.array([[0.0, 1], [2, 60], [2, 80]]))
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


def bent_chart(fitted, size):
    """A chart with arbitrary terms, and the largest skews that are allowed."""
    model, fit = fitted
    rng, centre = (
        np.random.default_rng(0),
        [np.log(fit.point["k"]), fit.point["x0"], np.log(fit.point["sigma"])],
    )
    terms = rng.normal(0, size, (3, 4, 4))
    terms[[0, 1], [1, 2], [1, 2]] = np.array([1, -1]) * transport.MOST_SKEW
    factor = np.diag([0.04, 0.1, 0.15]) + rng.normal(0, 0.01, (3, 3))
    return replace(unit_chart(model), centre=np.array(centre), factor=factor, terms=terms)


def position(chart, v):
    out = np.empty(v.size + 1)
    run(transport.compiled_position(), v.size, out.size, v, out, chart.table.ints)
    return out


def test_a_chart_has_the_jacobian_and_gradients_that_it_claims(fitted):
    chart, steps = bent_chart(fitted, 0.05), 1e-5 * np.eye(3)
    for v in np.random.default_rng(0).normal(0, 2.5, (10, 3)):
        (value,), (on_v,), (on_terms,) = chart.at(v[None])
        jacobian = [(position(chart, v + step) - position(chart, v - step))[:3] / 2e-5 for step in steps]
        change = np.log(np.linalg.det(jacobian) / np.linalg.det(chart.factor))
        assert value == pytest.approx(unit_chart(fitted[0]).at(position(chart, v)[None, :3])[0][0] + change)
        slopes = (chart.at(v + steps)[0] - chart.at(v - steps)[0]) / 2e-5
        np.testing.assert_allclose(on_v, slopes, rtol=1e-4, atol=1e-4)
        for index in np.ndindex(chart.terms.shape):
            nudge = np.zeros(chart.terms.shape)
            nudge[index] = 1e-6
            above, below = (replace(chart, terms=chart.terms + d).at(v[None])[0][0] for d in (nudge, -nudge))
            assert on_terms[index] == pytest.approx((above - below) / 2e-6, rel=1e-4, abs=1e-3)


def test_a_chart_never_folds(fitted):
    chart = replace(bent_chart(fitted, 0.3), factor=np.eye(3))
    for axis in (0, 1):
        path = [position(chart, t * np.eye(3)[axis])[axis] for t in np.linspace(-40, 40, 801)]
        assert (np.diff(path) > 0).all()


def test_the_wrong_chart_gives_the_right_posterior(fitted):
    options = {"draws": 5000, "target_accept": 0.95, **QUIET}
    tree = run_nuts(Coordinates.of(fitted[0]), bent_chart(fitted, 0.05), options)
    assert_posterior(tree, grid_posterior(), 0.05, 0.05)


def test_a_skewed_posterior_to_its_tails(fitted):
    """The fitted chart's long steps must mix the spread too, and `logp` must be the model's."""
    model, fit = fitted
    tree = pmp.sample(fit, draws=20_000, **QUIET)
    assert tree["sample_stats"]["n_steps"].mean() < 3.5
    assert az.ess(tree, method="tail").to_dataset().to_dataarray().min() > 30_000
    assert_posterior(tree, grid_posterior(), 0.015, 0.015)

    k, x0, sigma = np.linspace(0.3, 0.75, 90), np.linspace(3.2, 4.9, 90), np.linspace(0.05, 0.6, 1101)
    squares = ((DATA - x0[:, None, None] * np.exp(-k[:, None] * TIMES)) ** 2).sum(axis=-1)
    prior = stats.norm.pdf(x0, 3, 3)[:, None] * stats.lognorm.pdf(k, 1)
    density = [(prior * np.exp(-squares / (2 * s * s) - s * s / 2)).sum() / s**TIMES.size for s in sigma]
    below = np.interp(tree["posterior"]["sigma"], sigma + 0.00025, np.cumsum(density) / np.sum(density))
    for tail in (0.005, 0.05):
        np.testing.assert_allclose([(below < tail).mean(), (below > 1 - tail).mean()], tail, rtol=0.2)

    draw, logp = tree["posterior"].isel(chain=0, draw=7), model.compile_logp(mode="FAST_COMPILE")
    point = {"k_log__": np.log(draw["k"].item()), "x0": draw["x0"].item()}
    point["sigma_log__"] = np.log(draw["sigma"].item())
    assert tree["sample_stats"]["logp"][0, 7] == pytest.approx(logp(point), abs=2e-3)


def test_a_chart_that_diverges_is_dropped(fitted, monkeypatch, caplog):
    monkeypatch.setattr(sampling, "straightened", lambda *arguments: bent_chart(fitted, 0.7))
    with caplog.at_level(logging.INFO, "pymc.pmprofile"):
        tree = pmp.sample(fitted[1], **QUIET)
    assert "Sampling again with shorter" in caplog.text
    assert not tree["sample_stats"]["diverging"].any()
    assert_posterior(tree, grid_posterior())


def test_the_draws_do_not_depend_on_the_cores(fitted):
    one, two = (pmp.sample(fitted[1], draws=300, cores=cores, **QUIET)["posterior"] for cores in (1, 2))
    assert one.to_dataset().equals(two.to_dataset())


@pytest.mark.parametrize("nuts", [{"adaptation": "low_rank"}, {"step_size_adapt_method": "0.5"}])
def test_nutpies_own_settings_still_apply(fitted, nuts):
    assert_posterior(pmp.sample(fitted[1], nuts=nuts, **QUIET), grid_posterior())
