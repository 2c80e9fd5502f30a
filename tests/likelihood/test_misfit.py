"""Data that reject a fit get a note, and data that were drawn from the model do not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmprofile as pmp
from pmprofile._fitting.misfit import misfit_notes
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from tests.decay import quiet_fit, rhs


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
        notes.append(misfit_notes(coordinates, objective(np.array([0.5]), objective.top(), 0), patterns=True))
    return notes


@pytest.mark.parametrize("name", LAWS)
def test_residuals_far_beyond_the_noise_in_any_distribution(name):
    (law, arguments, draw), times, rng = LAWS[name], np.linspace(0, 6, 9), np.random.default_rng(0)
    wrong = draw(rng, level(times) * (1 + 0.3 * (-1) ** np.arange(9)))
    rejected, *sound = notes_at_truth(
        law, arguments, times, [wrong, *(draw(rng, level(times)) for _ in range(20))]
    )
    assert "far beyond its noise" in rejected[0]
    assert not any(sound)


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
        with pytest.warns(pmp.ProfilingWarning, match="'y' have a strong pattern in time"):
            assert quiet_fit(starts=1).converged
