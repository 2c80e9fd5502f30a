"""Noisy equations with independent answers: a Kalman filter, and a particle filter on small Euler steps."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

import pmprofile as pmp
from pmprofile._reports.demo import lotka_volterra

TIMES = np.arange(1, 121) * 0.25


def transition(A, G, step):
    """The mean's factor and the covariance over a step, by Van Loan's method on a short one, and doubling."""
    d, (A, G) = len(A), map(np.atleast_2d, (A, G))
    block = expm(np.block([[-A, G @ G.T], [0 * A, A.T]]) * step / 2**16)
    F = block[d:, d:].T
    Q = F @ block[:d, d:]
    for _ in range(16):
        F, Q = F @ F, F @ Q @ F.T + Q
    return F, Q


def kalman(A, G, x0, times, y, sigma, seen=None, jumps=None):
    """For dx = A x dt + G dW from time 0: the log-likelihood, innovations, and last mean and covariance."""
    x, jumps, steps = np.array(x0, float), jumps or {}, {}
    P, total, errors, c = np.zeros((x.size, x.size)), 0.0, [], np.eye(x.size)[0] if seen is None else seen
    for time, step, datum in zip(times, np.diff(times, prepend=0), y, strict=True):
        if step not in steps:
            steps[step] = transition(A, G, step)
        F, Q = steps[step]
        x, P = F @ x, F @ P @ F.T + Q
        if not np.isnan(datum):
            variance, error = c @ P @ c + sigma**2, datum - c @ x
            total -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
            errors.append(error / variance**0.5)
            x, P = x + P @ c * error / variance, P - np.outer(P @ c, P @ c) / variance
        x = x + jumps.get(time, 0)
    return total, np.array(errors), x, P


def spring(k, c, s):
    return np.array([[0, 1], [-k, -c]]), np.array([[0], [s]])


def spring_data(seed, s=0.2, times=TIMES):
    rng, x, y = np.random.default_rng(seed), np.array([3.0, 0.0]), []
    F, Q = transition(*spring(1, 0.2, s), times[0])
    for push in rng.multivariate_normal([0, 0], Q, times.size):
        x = F @ x + push
        y.append(x[0])
    return rng.normal(y, 0.1)


def spring_model(y, noisy=True, times=TIMES):
    """x' = v and v' = -k x - c v from (3, 0), with x seen. The data are "values"."""
    with pm.Model() as model:
        k, c, sigma = pm.LogNormal("k"), pm.Normal("c"), pm.HalfNormal("sigma")
        y = y if y is None else pm.Data("values", y)
        pmp.ProfiledODE(
            "spring",
            lambda t, x, p: {"x": x.v, "v": -p.k * x.x - p.c * x.v},
            params={"k": k, "c": c},
            initial={"x": 3, "v": 0},
            observations=[pmp.Observed("y", pm.Normal, mu="x", sigma=sigma, times=times, observed=y)],
            noise={"v": pm.HalfNormal("s")} if noisy else None,
            t0=0,
        )
    return model


def lynx_hare_model(sd):
    """The counts of 1900 are the initial values, and one relative noise serves both species."""
    data, names = pmp.example_data("lynx_hare"), ("hare", "lynx")
    with pm.Model() as model:
        s = pm.HalfFlat("s")
        series = [
            pmp.Observed(
                f"{name}_pelts", pm.LogNormal, mu=lambda t, x, p, name=name: pt.log(x[name]), sigma=sd,
                times=data.year[1:], observed=data[name][1:],
            )
            for name in names
        ]  # fmt: skip
        pmp.ProfiledODE(
            "population",
            lotka_volterra,
            params={name: pm.HalfFlat(name) for name in ("alpha", "beta", "gamma", "delta")},
            initial={name: data[name][0] for name in names},
            observations=series,
            noise={name: lambda t, x, p, name=name: s * x[name] for name in names},
            t0=1900,
        )
    return model


def euler(step, x, length, count, rng):
    """`step(x, dt, dW)` over a stretch of time, for states by particle along the last axis."""
    for _ in range(count):
        x = step(x, length / count, rng.normal(0, (length / count) ** 0.5, x.shape))
    return x


def particle_filter(step, density, x0, times, y, count=4000, steps=20, seed=0):
    rng, x, total = np.random.default_rng(seed), np.tile(np.array(x0, float)[:, None], count), 0.0
    for length, datum in zip(np.diff(times, prepend=0), y, strict=True):
        x = euler(step, x, length, steps, rng)
        weights = density(datum, x)
        total += logsumexp(weights) - np.log(count)
        edges = np.cumsum(np.exp(weights - logsumexp(weights)))
        x = x[:, np.minimum(np.searchsorted(edges, (np.arange(count) + rng.random()) / count), count - 1)]
    return total


def is_standard_normal(values):
    return stats.kstest(np.ravel(values), "norm").pvalue > 0.005
