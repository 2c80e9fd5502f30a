"""Data that reject a fit get a note, and data that were drawn from the model do not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmprofile as pmp
from pmprofile._fitting.misfit.notes import misfit_notes
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from tests.decay import quiet_fit, rhs
from tests.oracles import solve


def level(times):
    return 4000 * np.exp(-0.5 * times)


def scaled(function):
    return lambda t, x, p: function(x.x)


#: Each distribution's arguments, and NumPy's draw around a mean.
LAWS = {
    "normal": (pm.Normal, {"mu": "x", "sigma": 2}, lambda rng, m: rng.normal(m, 2)),
    "student": (
        pm.StudentT,
        {"mu": "x", "sigma": 2, "nu": 3},
        lambda rng, m: m + 2 * rng.standard_t(3, m.size),
    ),
    "cauchy": (pm.Cauchy, {"alpha": "x", "beta": 2}, lambda rng, m: m + 2 * rng.standard_cauchy(m.size)),
    "laplace": (pm.Laplace, {"mu": "x", "b": 2}, lambda rng, m: rng.laplace(m, 2)),
    "log-normal": (
        pm.LogNormal,
        {"mu": scaled(pt.log), "sigma": 0.02},
        lambda rng, m: rng.lognormal(np.log(m), 0.02),
    ),
    "gamma": (
        pm.Gamma,
        {"alpha": 900, "beta": scaled(lambda x: 900 / x)},
        lambda rng, m: rng.gamma(900, m / 900),
    ),
    "poisson": (pm.Poisson, {"mu": "x"}, lambda rng, m: rng.poisson(m)),
    "binomial": (
        pm.Binomial,
        {"n": 9000, "p": scaled(lambda x: x / 9000)},
        lambda rng, m: rng.binomial(9000, m / 9000),
    ),
    "censored": (
        pm.Censored,
        {"dist": scaled(lambda x: pm.Normal.dist(x, 2)), "lower": 400, "upper": None},
        lambda rng, m: np.maximum(rng.normal(m, 2), 400),
    ),
    "no draws": (
        lambda mu: pm.CustomDist.dist(mu, logp=lambda y, mu: -abs(y - mu) / 2),
        {"mu": "x"},
        lambda rng, m: rng.laplace(m, 2),
    ),
}


def notes_at_truth(law, arguments, times, sets):
    with pm.Model() as model:
        series = pmp.Observed("y", law, **arguments, times=times, observed=sets[0])
        pmp.ProfiledODE("x", rhs, params={"k": pm.Flat("k")}, initial={"x": 4000}, observations=[series])
    coordinates, notes = Coordinates.of(model), []
    for y in sets:
        objective = Objective(coordinates, [np.c_[times, y]])
        notes.append(misfit_notes(objective(np.array([0.5]), objective.top(), 0)))
    return notes


@pytest.mark.parametrize("name", LAWS)
def test_residuals_far_beyond_the_noise_in_any_distribution(name):
    (law, arguments, draw), times, rng = LAWS[name], np.linspace(0, 6, 9), np.random.default_rng(0)
    wrong = draw(rng, level(times) * (1 + 0.3 * (-1) ** np.arange(9)))
    rejected, *sound = notes_at_truth(
        law, arguments, times, [wrong, *(draw(rng, level(times)) for _ in range(20))]
    )
    assert "far beyond its noise" in rejected[0]
    assert not any("beyond its noise" in note for notes in sound for note in notes)
    assert sum(map(bool, sound)) <= 1  # the test for a pattern has false alarms, about one in a hundred


@pytest.mark.parametrize("name", ["cauchy", "poisson", "censored", "skewed"])
def test_long_tails_of_zeros_and_skew_are_no_pattern(name):
    skewed = pm.LogNormal, {"mu": scaled(pt.log), "sigma": 3}, lambda rng, m: rng.lognormal(np.log(m), 3)
    law, arguments, draw = LAWS.get(name, skewed)
    times = np.linspace(0, 40, 400)
    rng = np.random.default_rng(0)
    assert not any(notes_at_truth(law, arguments, times, [draw(rng, level(times)) for _ in range(5)]))


def test_the_note_gives_the_size_of_the_residuals():
    times = np.linspace(0, 6, 400)
    sets = [level(times) + 20 * (-1) ** np.arange(400), level(times) + 60 * (times == 6), level(times)]
    every, one, none = notes_at_truth(*LAWS["normal"][:2], times, sets)
    assert "residuals of 10 standard deviations" in every[0]
    assert "at time 6, as one of 30" in one[0]
    assert not none


@pytest.mark.parametrize("loss", [False, True])
def test_a_fit_with_no_smooth_notes_a_pattern(loss):
    times = np.linspace(0.5, 6, 60)
    y = np.random.default_rng(0).normal(level(times) + 100 * np.sin(3 * times), 10)
    with pm.Model():
        series = (
            pmp.Loss("y", lambda y, t, x, p: (y - x.x) ** 2, times=times, observed=y)
            if loss
            else pmp.Observed("y", pm.Normal, mu="x", sigma=pm.HalfFlat("sigma"), times=times, observed=y)
        )
        onset = pm.Uniform("onset", -1, 0.4)
        pmp.ProfiledODE(
            "x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": 4000}, observations=[series], t0=onset
        )
        with pytest.warns(pmp.ProfilingWarning, match="'y' have a pattern in time"):
            assert quiet_fit(starts=1).converged


@pytest.mark.parametrize("name", ["normal", "log-normal", "poisson"])
def test_false_alarms_are_rare(name):
    (law, arguments, draw), times, rng = LAWS[name], np.linspace(0, 20, 40), np.random.default_rng(0)
    assert (
        sum(map(bool, notes_at_truth(law, arguments, times, [draw(rng, level(times)) for _ in range(150)])))
        <= 3
    )


@pytest.mark.parametrize("zero", [0, 1e4])
def test_a_misfit_is_seen_wherever_the_scale_has_its_zero(zero):
    times = np.linspace(0, 6, 80)
    drift = np.cumsum(np.random.default_rng(0).normal(0, 0.03, times.size))
    with pm.Model():
        y = zero + 4 * np.exp(-0.5 * times) + np.random.default_rng(1).normal(drift, 0.01)
        series = pmp.Observed(
            "y", pm.Normal, mu=lambda t, x, p: zero + x.x, sigma=pm.HalfFlat("sigma"), times=times, observed=y
        )
        pmp.ProfiledODE("x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": 4}, observations=[series])
        with pytest.warns(pmp.ProfilingWarning, match=r"too short.*add_noise\(model, \['x'\]"):
            assert quiet_fit().converged


def test_chaos_is_named_and_noise_mends_it():
    def lorenz(x, y, z, s=10, r=28, b=8 / 3):
        return [s * (y - x), x * (r - z) - y, x * y - b * z]

    times, start = np.linspace(0, 20, 401), [-8, 7, 27]
    data = np.random.default_rng(0).normal(solve(lambda t, x: lorenz(*x), start, times), 0.5)

    def fit(**options):
        with pm.Model():
            pmp.ProfiledODE(
                "lorenz",
                lambda t, x, p: dict(zip("xyz", lorenz(x.x, x.y, x.z, p.s, p.r, p.b), strict=True)),
                params={name: pm.HalfFlat(name) for name in "srb"},
                initial=dict(zip("xyz", start, strict=True)),
                observations=[
                    pmp.Observed(f"{name}_seen", pm.Normal, mu=name, sigma=0.5, times=times, observed=own)
                    for name, own in zip("xyz", data.T, strict=True)
                ],
                **options,
            )
            return quiet_fit(starts=1)

    with pytest.warns(pmp.ProfilingWarning) as seen:
        assert not fit().converged
    assert "chaos" in str(seen[0].message)
    mended = fit(noise={"x": 0.1})
    np.testing.assert_allclose([mended.point[name] for name in "srb"], [10, 28, 8 / 3], rtol=0.02)
