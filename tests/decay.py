"""One small model with a closed form, which many tests share so that it compiles once."""

import numpy as np
import pymc as pm

import pmprofile as pmp

TIMES = np.linspace(0, 6, 25)
DATA = np.random.default_rng(3).normal(4 * np.exp(-0.5 * TIMES), 0.15)


def rhs(t, x, p):
    return {"x": -p.k * x.x}


def decay_model(times=TIMES, observed=DATA, *, as_data=False, **options):
    """x = x0 exp(-k t) with normal noise. Returns the model and its ODE."""
    with pm.Model() as model:
        k, x0, sigma = pm.LogNormal("k"), pm.Normal("x0", 3, 3), pm.HalfNormal("sigma")
        observed = pm.Data("values", observed) if as_data else observed
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=sigma, times=times, observed=observed)
        ode = pmp.ProfiledODE(
            "decay", rhs, params={"k": k}, initial={"x": x0}, observations=[series], **options
        )
    return model, ode


def quiet_fit(model=None, **options):
    return pmp.fit(model, progressbar=False, **options)


def grid_posterior(observed=DATA):
    """The exact posterior's mean and sd of each variable, by quadrature."""
    k, x0, sigma = np.meshgrid(
        np.linspace(0.3, 0.75, 70), np.linspace(3.2, 4.9, 70), np.linspace(0.07, 0.45, 70), indexing="ij"
    )
    squares = ((observed - x0[..., :1, None] * np.exp(-k[..., :1, None] * TIMES)) ** 2).sum(axis=-1)
    logp = -squares / (2 * sigma**2) - TIMES.size * np.log(sigma)
    logp -= np.log(k) + np.log(k) ** 2 / 2 + (x0 - 3) ** 2 / 18 + sigma**2 / 2
    weights = np.exp(logp - logp.max())
    means = {
        name: np.average(value, weights=weights) for name, value in {"k": k, "x0": x0, "sigma": sigma}.items()
    }
    return {
        name: (means[name], np.sqrt(np.average((value - means[name]) ** 2, weights=weights)))
        for name, value in {"k": k, "x0": x0, "sigma": sigma}.items()
    }


def assert_posterior(tree, reference, shift=0.15, spread=0.12):
    for name, (mean, sd) in reference.items():
        draws = tree["posterior"][name]
        assert abs(float(draws.mean()) - mean) < shift * sd, name
        assert abs(float(draws.std()) / sd - 1) < spread, name
