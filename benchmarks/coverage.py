"""Bias, spread and coverage over simulated data, beside exact maximum likelihood and Varah's two stages."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special
from scipy.interpolate import BSpline

import pmprofile as pmp
from benchmarks.oscillators import PAPER_GUESS, SYSTEMS, model_with
from benchmarks.running import command_line, run, show, silent_fit

BATCH = 10
#: Example 2: the log odds follow x'' = -w x - c x', on [0, 10].
SPRING = {"w": 2.0, "c": 0.2, "x0": 3.0, "v0": 0.0}


def splines(end, intervals):
    knots = np.r_[[0] * 5, np.linspace(0, end, intervals + 1), [end] * 5]
    return BSpline(knots, np.eye(knots.size - 6), 5)


def two_stage(times, y):
    """Varah's estimate for FitzHugh-Nagumo. He needs every state, so a hidden R is read from V's equation."""
    basis = splines(20, 30)
    coefs = np.linalg.lstsq(basis(times), y)[0]
    x, slope, bend = (basis(times[10:-10], n) @ coefs for n in range(3))
    V = x[:, 0]

    def residuals(p):
        if y.shape[1] == 2:
            return (slope.T - SYSTEMS["FitzHugh-Nagumo, V and R"].rhs(x.T, 0, p)).ravel()
        R = slope[:, 0] / p[2] - V + V**3 / 3
        return bend[:, 0] - p[2] * (1 - V**2) * slope[:, 0] + V - p[0] + p[1] * R

    return optimize.least_squares(residuals, [0.2, 0.2, 3]).x


def rows_of(fit, truth, exact, exact_se, staged):
    table = fit.summary().loc[list(truth)[: len(staged)]]
    return table.assign(
        truth=list(truth.values())[: len(staged)],
        exact=exact[: len(staged)],
        exact_se=exact_se[: len(staged)],
        staged=staged,
        converged=fit.converged,
    )


def fitzhugh_nagumo_batch(name, seeds):
    system, tables = SYSTEMS[name], []
    for seed in seeds:
        y = system.simulate(seed)
        fit = silent_fit(model_with(name, y), initvals=PAPER_GUESS)
        exact, se, _ = system.least_squares(y, list(system.truth.values()))
        tables.append(rows_of(fit, system.truth, exact, se, two_stage(system.times, y)))
    return pd.concat(tables)


def log_odds(v, times):
    omega = np.sqrt(complex(v[0] - v[1] ** 2 / 4))
    wave = v[2] * np.cos(omega * times) + (v[3] + v[1] * v[2] / 2) / omega * np.sin(omega * times)
    return np.exp(-v[1] * times / 2) * wave.real


def logistic_regression(y, predict, start):
    """Maximum likelihood as least squares on deviance residuals: the estimate and its se."""

    def residuals(v):
        return np.sqrt(-2 * special.log_expit((2 * y - 1) * predict(v)))

    estimate = optimize.least_squares(residuals, start, ftol=1e-12).x
    slopes, p = optimize.approx_fprime(estimate, predict), special.expit(predict(estimate))
    return estimate, np.sqrt(np.diag(np.linalg.pinv(slopes.T * p * (1 - p) @ slopes)))


def bernoulli_batch(size, seeds):
    """Each batch has its own random times."""
    times, tables = np.random.default_rng([size, seeds[0]]).uniform(0, 10, size), []
    with pm.Model() as model:
        pmp.ProfiledODE(
            "spring",
            lambda t, x, p: {"x": x.v, "v": -p.w * x.x - p.c * x.v},
            params={"w": pm.HalfFlat("w"), "c": pm.Flat("c")},
            initial={"x": pm.Flat("x0"), "v": pm.Flat("v0")},
            observations=[
                pmp.Observed(
                    "y", pm.Bernoulli, logit_p="x", times=times, observed=pm.Data("data", np.zeros(size))
                )
            ],
            t0=0,
        )
    truth, basis, grid = list(SPRING.values()), splines(10, 5), np.linspace(0.5, 9.5, 100)
    design = basis(times)
    for seed in seeds:
        y = np.random.default_rng(seed).binomial(1, special.expit(log_odds(truth, times))).astype(float)
        pm.set_data({"data": y}, model=model)
        fit = silent_fit(model, initvals={"w": 5, "c": 1})
        coefs = np.zeros(design.shape[1])
        for _ in range(8):  # Varah's first stage is a logistic regression on the splines
            p = special.expit(design @ coefs)
            coefs += np.linalg.solve(
                design.T * p * (1 - p) @ design + 1e-4 * np.eye(coefs.size), design.T @ (y - p) - 1e-4 * coefs
            )
        x, slope, bend = (basis(grid, n) @ coefs for n in range(3))
        staged = np.linalg.lstsq(-np.c_[x, slope], bend)[0]
        tables.append(
            rows_of(fit, SPRING, *logistic_regression(y, lambda v: log_odds(v, times), truth), staged)
        )
    return pd.concat(tables)


def replicates(design, count, executor=None):
    """A row for each data set and parameter. `design` is a system's name, or a Bernoulli sample size."""
    jobs = [(design, range(start, min(start + BATCH, count))) for start in range(0, count, BATCH)]
    return pd.concat(
        run(bernoulli_batch if isinstance(design, int) else fitzhugh_nagumo_batch, jobs, executor)
    )


def summarise(table):
    def one(own):
        error, exact_error = own["estimate"] - own["truth"], own["exact"] - own["truth"]
        return pd.Series(
            {
                "bias": error.mean(),
                "sd": error.std(),
                "rmse": np.sqrt((error**2).mean()),
                "mean se": own["se"].mean(),
                "coverage": own["truth"].between(own["lower"], own["upper"]).mean(),
                "ML bias": exact_error.mean(),
                "ML sd": exact_error.std(),
                "ML mean se": own["exact_se"].mean(),
                "ML coverage": (exact_error.abs() < 1.96 * own["exact_se"]).mean(),
                "Varah bias": (own["staged"] - own["truth"]).mean(),
                "Varah sd": own["staged"].std(),
                "largest gap to ML, in se": ((error - exact_error).abs() / own["exact_se"]).max(),
                "not converged": (~own["converged"]).sum(),
                "far but converged": ((error.abs() > 6 * exact_error.std()) & own["converged"]).sum(),
            }
        )

    return table.groupby(level=0, sort=False).apply(one).rename_axis("parameter")


def error_rate(summaries):
    """For each parameter, the slope of log rmse on log n."""
    rmse = pd.DataFrame({size: summary["rmse"] for size, summary in summaries.items()})
    return rmse.assign(slope=np.polyfit(np.log(list(summaries)), np.log(rmse.T), 1)[0])


if __name__ == "__main__":
    with command_line(__doc__, 500) as (count, executor):
        for name in list(SYSTEMS)[:2]:
            show(
                f"{name}: {count} data sets",
                summarise(replicates(name, count, executor)).T.rename_axis("measure"),
            )
        counts = {250: count * 2 // 5, 1000: count, 4000: count * 2 // 5}
        summaries = {size: summarise(replicates(size, own, executor)) for size, own in counts.items()}
        for size, summary in summaries.items():
            show(f"Bernoulli, n = {size}: {counts[size]} data sets", summary.T.rename_axis("measure"))
        show("Bernoulli: rmse by n", error_rate(summaries))
