"""Answers that owe nothing to pmprofile: a tight ODE solver, and derivatives by differences."""

from itertools import pairwise

import numpy as np
from scipy.integrate import odeint


def solve(f, x0, times, t0=0.0, jumps=None, atol=1e-12):
    """The solution of x' = f(t, x) by time and state. `jumps[t](x)` acts just after time t."""
    times, jumps = np.asarray(times, float), jumps or {}
    x, result = np.array(x0, float), np.empty((len(times), len(x0)))
    result[times == t0] = x
    for a, b in pairwise(sorted({t0, times.max(), *(t for t in jumps if t0 < t < times.max())})):
        own = (times > a) & (times <= b)
        stops, index = np.unique(np.r_[a, times[own], b], return_inverse=True)
        low, high = a + 1e-12 * (b - a), b - 1e-12 * (b - a)
        path = odeint(
            lambda x, t, low=low, high=high: f(min(max(t, low), high), x),
            jumps[a](x) if a in jumps else x, stops, rtol=1e-11, atol=atol, tcrit=[b], mxstep=100_000,
        )  # fmt: skip
        result[own], x = path[index[1:-1]], path[-1]
    return result


def differences(f, x, steps):
    """The derivative of f, with a last axis for the items of x."""
    x = np.asarray(x, float)
    steps = np.diag(np.broadcast_to(steps, x.shape))
    return np.stack([(np.asarray(f(x + h)) - f(x - h)) / (2 * h.sum()) for h in steps], axis=-1)


def gradient_and_hessian(f, x, steps):
    moves, size, centre = np.diag(steps), len(x), f(x)
    up, down = (np.array([f(x + sign * h) for h in moves]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * centre)
    for i in range(size):
        for j in range(i):
            both = f(x + moves[i] + moves[j]) + f(x - moves[i] - moves[j]) - 2 * centre
            hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    return (up - down) / (2 * steps), hessian / np.outer(steps, steps)


def assert_maximum_likelihood(fit, loglik, truth):
    """The fit is the maximum of `loglik`, whose argument has the items of the dict `truth`."""
    names = list(truth)
    table, covariance = fit.summary().loc[names], fit.covariance("information").loc[names, names]
    assert fit.converged
    x, se = table["estimate"].to_numpy(), np.sqrt(np.diag(covariance))
    steps = 0.02 * se / np.sqrt(np.diag(np.linalg.inv(covariance / np.outer(se, se))))
    gradient, hessian = gradient_and_hessian(loglik, x, steps)
    exact = np.linalg.inv(-hessian * np.outer(se, se))
    np.testing.assert_allclose(exact @ (gradient * se), 0, atol=0.1, err_msg="estimates, in standard errors")
    np.testing.assert_allclose(np.sqrt(np.diag(exact)), 1, rtol=0.05, err_msg="standard errors")
    assert abs(fit.loglik - loglik(x)) < 0.05
    assert loglik(x) > loglik(np.array(list(truth.values()), float)), "a local optimum"
