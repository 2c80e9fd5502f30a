"""Oscillators with normal noise, as pmprofile models and for least squares on SciPy's solver."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
import pymc as pm
from scipy.integrate import odeint
from scipy.optimize import least_squares

import pmprofile as pmp


def fitzhugh_nagumo(x, t, p):
    return p[2] * (x[0] - x[0] ** 3 / 3 + x[1]), -(x[0] - p[0] + p[1] * x[1]) / p[2]


def lotka_volterra(x, t, p):
    return (p[0] - p[1] * x[1]) * x[0], (p[3] * x[0] - p[2]) * x[1]


def brusselator(x, t, p):
    return p[0] - (p[1] + 1) * x[0] + x[0] ** 2 * x[1], p[1] * x[0] - x[0] ** 2 * x[1]


jitted = cache(numba.njit)


@dataclass(frozen=True, eq=False)
class Oscillator:
    """Its unknowns are the parameters and then the two initial values; the first states are observed."""

    rhs: Callable
    truth: dict
    positive: tuple
    times: np.ndarray
    observed: int
    noise: float

    def path(self, values, times=None, *, jit=True, tolerance=1e-10):
        rhs, times = jitted(self.rhs) if jit else self.rhs, self.times if times is None else times
        return odeint(
            rhs,
            values[-2:],
            times,
            (np.asarray(values[:-2], float),),
            rtol=tolerance,
            atol=tolerance,
            mxstep=2000,
        )

    def simulate(self, seed):
        return np.random.default_rng(seed).normal(
            self.path(list(self.truth.values()))[:, : self.observed], self.noise
        )

    def model(self, y, **options):
        with pm.Model() as model:
            *params, first, second = [
                (pm.HalfFlat if name in self.positive else pm.Flat)(name) for name in self.truth
            ]
            sigma = pm.HalfFlat("sigma")
            pmp.ProfiledODE(
                "ode",
                lambda t, x, p: dict(zip("uv", self.rhs((x.u, x.v), t, params), strict=True)),
                params={},
                initial={"u": first, "v": second},
                observations=[
                    pmp.Observed(
                        state,
                        pm.Normal,
                        mu=state,
                        sigma=sigma,
                        times=self.times,
                        observed=pm.Data(f"{state}_data", column),
                    )
                    for state, column in zip("uv", y.T, strict=False)
                ],
                **options,
            )
        return model

    def least_squares(self, y, start, **options):
        """SciPy's estimates, their se and the log-likelihood. Positive unknowns are on the log scale."""
        logged = np.isin(list(self.truth), self.positive)

        def values(z):
            return np.where(logged, np.exp(z * logged), z)

        def residuals(z):
            misfit = self.path(values(z), **options)[:, : self.observed] - y
            return np.clip(np.nan_to_num(misfit.ravel(), nan=1e3), -1e3, 1e3)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = least_squares(
                residuals, np.where(logged, np.log(np.abs(start) + 1e-300), start), max_nfev=100
            )
        variance, estimate = 2 * found.cost / y.size, values(found.x)
        se = np.sqrt(np.abs(np.diag(np.linalg.pinv(found.jac.T @ found.jac))) * variance) * np.where(
            logged, estimate, 1
        )
        return estimate, se, -y.size / 2 * (np.log(2 * np.pi * variance) + 1)


_PAPER = (
    fitzhugh_nagumo,
    {"a": 0.2, "b": 0.2, "c": 3.0, "V0": 1.0, "R0": -1.0},
    ("c",),
    np.linspace(0, 20, 401),
)
_PREY = {"alpha": 1.0, "beta": 0.1, "gamma": 1.5, "delta": 0.075, "prey0": 10.0, "predator0": 5.0}
_BRUSSELATOR = {"a": 1.0, "b": 3.0, "u0": 1.0, "v0": 1.0}
SYSTEMS = {
    "FitzHugh-Nagumo, V and R": Oscillator(*_PAPER, 2, 0.5),
    "FitzHugh-Nagumo, V alone": Oscillator(*_PAPER, 1, 0.5),
    "Lotka-Volterra": Oscillator(lotka_volterra, _PREY, tuple(_PREY), np.linspace(0, 30, 121), 2, 2.0),
    "Brusselator, one state hidden": Oscillator(
        brusselator, _BRUSSELATOR, tuple(_BRUSSELATOR), np.linspace(0, 30, 150), 1, 0.2
    ),
}
#: The wrong parameters of the paper's figures.
PAPER_GUESS = {"a": 0.8, "b": -0.5, "c": 3.5}


@cache
def reusable_model(name):
    """One model for each system and process; `pm.set_data` gives it each data set."""
    return SYSTEMS[name].model(SYSTEMS[name].simulate(0))


def model_with(name, y):
    model = reusable_model(name)
    pm.set_data({f"{state}_data": column for state, column in zip("uv", y.T, strict=False)}, model=model)
    return model
