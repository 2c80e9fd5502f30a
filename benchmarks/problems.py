"""The speed benchmark's problems, each written once for pmprofile and its peers.

`rhs(x, p, xp)` takes and returns vectors, with `xp` the array module.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.integrate import odeint

import pmprofile as pmp
from benchmarks.oscillators import PAPER_GUESS, SYSTEMS, fitzhugh_nagumo, lotka_volterra


@dataclass(frozen=True, eq=False)
class Problem:
    """`variables()` makes the priors in a model and returns p, x0 and the noise of each observed state.

    With subjects, p and the data have a leading axis for them.
    """

    rhs: Callable
    variables: Callable
    times: np.ndarray
    observed: list
    data: np.ndarray
    logged: bool = False
    stiff: bool = False
    scales: np.ndarray | float = 1.0  # of the states, for absolute tolerances
    guess: dict = field(default_factory=dict)

    @cached_property
    def subjects(self):
        return len(self.data) if self.data.ndim == 3 else 0

    def _context(self):
        return pm.Model(coords={"subject": range(self.subjects)} if self.subjects else None)

    def profiled(self, **options):
        """The pmprofile model, and its (p, x0, noise)."""
        with self._context() as model:
            p, x0, noise = self.variables()
            who = {"subject": np.repeat(np.arange(self.subjects), self.times.size)} if self.subjects else {}
            series = [
                pmp.Observed(
                    f"y{k}",
                    pm.LogNormal if self.logged else pm.Normal,
                    mu=lambda t, x, p, k=k: pt.log(x.x[k]) if self.logged else x.x[k],
                    sigma=noise[column],
                    times=np.tile(self.times, max(1, self.subjects)),
                    observed=self.data[..., column].ravel(),
                    **who,
                )
                for column, k in enumerate(self.observed)
            ]
            pmp.ProfiledODE(
                "ode", lambda t, x, p: {"x": self.rhs(x.x, p.p, pt)}, params={"p": p}, initial={"x": x0},
                observations=series, t0=0, dims="subject" if self.subjects else None, **options,
            )  # fmt: skip
        return model, [pt.as_tensor(value).astype(float) for value in (p, x0, noise)]

    def on_solver(self, solve):
        """The same model with the states from `solve(p, x0)`."""
        with self._context() as model:
            p, x0, noise = (pt.as_tensor(value) for value in self.variables())
            mean = solve(p, x0)[..., self.observed]
            law = pm.LogNormal if self.logged else pm.Normal
            law("y", pt.log(mean) if self.logged else mean, noise, observed=self.data)
        return model

    def loglik(self, states, noise, xp=np):
        mean, y = states[..., self.observed], np.log(self.data) if self.logged else self.data
        z = (y - (xp.log(mean) if self.logged else mean)) / noise
        return xp.sum(-(z**2) / 2 - xp.log(noise) - np.log(2 * np.pi) / 2 - y * self.logged)

    def exact(self, p, x0):
        return tight(self.rhs, p, x0, self.times, self.scales)


def tight(rhs, p, x0, times, scales=1.0):
    if np.ndim(p) == 2:
        return np.array([tight(rhs, own, x0, times, scales) for own in p])
    path = odeint(
        lambda x, t: rhs(x, p, np), x0, np.r_[0, times], rtol=1e-11, atol=1e-12 * scales, mxstep=10**5
    )
    return path[1:]


def lynx_hare():
    def variables():
        priors = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}
        p = [pm.TruncatedNormal(name, *prior, lower=0) for name, prior in priors.items()]
        x0 = [pm.LogNormal(name, np.log(10), 1) for name in ("hare0", "lynx0")]
        return p, x0, [pm.LogNormal(name, -1, 1) for name in ("sigma_hare", "sigma_lynx")]

    data = pmp.example_data("lynx_hare")[["hare", "lynx"]].to_numpy()
    return Problem(
        lambda x, p, xp: xp.stack(lotka_volterra(x, 0, p)),
        variables,
        np.arange(21.0),
        [0, 1],
        data,
        logged=True,
    )


def paper(size=401):
    def variables():
        p = [pm.Normal("a"), pm.Normal("b"), pm.LogNormal("c", 1, 1)]
        return p, [pm.Normal("V0", 0, 2), pm.Normal("R0", 0, 2)], [pm.HalfNormal("sigma")] * 2

    system, times = SYSTEMS["FitzHugh-Nagumo, V and R"], np.linspace(0, 20, size)
    data = np.random.default_rng(0).normal(system.path(list(system.truth.values()), times, jit=False), 0.5)
    return Problem(
        lambda x, p, xp: xp.stack(fitzhugh_nagumo(x, 0, p)), variables, times, [0, 1], data, guess=PAPER_GUESS
    )


def robertson():
    def rhs(x, p, xp):
        back, on = p[0] * x[0] - p[2] * x[1] * x[2], p[1] * x[1] ** 2
        return xp.stack([-back, back - on, on])

    def variables():
        return (
            [pm.LogNormal(f"k{i}", np.log(k), 2) for i, k in enumerate([0.1, 1e7, 3e3])],
            [1.0, 0.0, 0.0],
            list(noise),
        )

    times, noise, scales = np.logspace(-4, 5, 40), np.array([5e-3, 3e-7, 5e-3]), np.array([1, 1e-5, 1])
    data = np.random.default_rng(0).normal(tight(rhs, [0.04, 3e7, 1e4], [1, 0, 0], times, scales), noise)
    return Problem(rhs, variables, times, [0, 1, 2], data, stiff=True, scales=scales)


def age_structured():
    """S and I in ten age groups with a full contact matrix; I is observed in each."""
    rng, ages = np.random.default_rng(0), 10
    contact = 0.1 + np.eye(ages) + 0.2 * rng.random((ages, ages))
    x0 = np.r_[np.full(ages, 0.99), np.full(ages, 0.01)]

    def rhs(x, p, xp):
        new = p[0] * x[:ages] * (contact @ x[ages:])
        return xp.concatenate([-new, new - p[1] * x[ages:]])

    def variables():
        return (
            [pm.LogNormal("beta", -1, 1), pm.LogNormal("gamma", -1, 1)],
            x0,
            [pm.HalfNormal("sigma", 0.1)] * ages,
        )

    times = np.arange(2.0, 62, 2)
    data = rng.normal(tight(rhs, [0.2, 0.2], x0, times)[:, ages:], 0.01)
    return Problem(rhs, variables, times, list(range(ages, 2 * ages)), data)


def population(subjects=200):
    """An oral dose with saturable elimination, and two random effects for each subject."""

    def rhs(x, p, xp):
        return xp.stack([-p[0] * x[0], p[0] * x[0] - p[1] * x[1] / (4 + x[1])])

    def variables():
        mean, sd = pm.Normal("mean", 0, 1, shape=2), pm.HalfNormal("sd", 0.5, shape=2)
        return (
            pt.exp(pm.Normal("effect", mean, sd, shape=(subjects, 2))),
            [10.0, 0.0],
            [pm.HalfNormal("sigma")],
        )

    rng, times = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    p = stats.lognorm(0.3, scale=[1.5, 1.2]).rvs((subjects, 2), rng)
    return Problem(rhs, variables, times, [1], rng.normal(tight(rhs, p, [10, 0], times)[..., 1:], 0.3))


#: How a flow depends on the amount that it drains.
LAWS = {
    "saturating": lambda x, half, xp: x / (half + x),
    "Hill": lambda x, half, xp: x**2 / (half**2 + x**2),
    "exponential": lambda x, half, xp: 1 - xp.exp(-x / half),
}
_TWELVE, _NOISE = np.arange(1.0, 13), 0.05


def chain(states=24, law="saturating"):
    """Each state drains into the next, at a free rate of its own. Every fourth is seen."""

    def rhs(x, p, xp):
        flows = p * LAWS[law](x, 1, xp)
        return xp.concatenate([xp.ones(1), flows[:-1]]) - flows

    def variables():
        return pm.LogNormal("k", np.log(2), 0.2, shape=states), np.ones(states), [_NOISE] * len(seen)

    rng, seen = np.random.default_rng(0), list(range(3, states, 4))
    k = rng.lognormal(np.log(2), 0.2, states)
    data = rng.normal(tight(rhs, k, np.ones(states), _TWELVE)[:, seen], _NOISE)
    return Problem(rhs, variables, _TWELVE, seen, data, guess={"k": k})


def subjects(count=150, law="saturating"):
    """An oral dose with saturable elimination, at a free rate for each subject."""

    def rhs(x, p, xp):
        return xp.stack([-x[0], x[0] - p[0] * LAWS[law](x[1], 4, xp)])

    def variables():
        return pm.LogNormal("v", np.log(2), 0.2, shape=(count, 1)), [5.0, 0.0], [_NOISE]

    rng = np.random.default_rng(0)
    v = rng.lognormal(np.log(2), 0.2, (count, 1))
    data = rng.normal(tight(rhs, v, [5, 0], _TWELVE)[..., 1:], _NOISE)
    return Problem(rhs, variables, _TWELVE, [1], data, guess={"v": v})


PROBLEMS = {
    "lynx-hare": lynx_hare,
    "FitzHugh-Nagumo": paper,
    "stiff": robertson,
    "20 states": age_structured,
    "200 subjects": population,
}
