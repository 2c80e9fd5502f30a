"""Noise in the dynamics: coverage, the test for misfit, speed against its peers, and real data.

python -m benchmarks.noise [PART ...] [--count N] [--data FOLDER]

The parts are coverage, alarms, gradient, fit, scaling and measles.

The peers need JAX and pypomp. FOLDER has london_measles.csv, which is `ewcitmeas` of the R package pomp.
"""

import argparse
import ctypes
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize import minimize

import pmprofile as pmp
from benchmarks.running import hardware, show, silent_fit, timed
from benchmarks.speed import logp_and_gradient, race, unconstrained
from tests.noisy import TIMES, kalman, lynx_hare_model, spring, spring_data, spring_model
from tests.oracles import gradient_and_hessian, solve

NAMES = ["s", "alpha", "beta", "gamma", "delta"]
ESTIMATE, GUESS = np.array([0.1504, 0.5579, 0.02705, 0.763, 0.0237]), np.array([0.3, 1, 0.05, 1, 0.05])


def misfits(fit):
    return any("misfits" in note for note in fit.notes)


def kalman_hits(y):
    """Whether the Kalman likelihood's own intervals hold k and c. That of k is for its log."""

    def loglik(v):
        return kalman(*spring(np.exp(v[0]), v[1], v[2]), [3, 0], TIMES, y, v[3])[0]

    best = minimize(lambda v: -loglik(v), [0, 0.2, 0.2, 0.1]).x
    se = np.sqrt(np.diag(np.linalg.inv(-gradient_and_hessian(loglik, best, np.full(4, 1e-3))[1])))
    return (np.abs(best - [0, 0.2, 0.2, 0.1]) < 1.96 * se)[:2]


def coverage(options):
    models, rows = {"with noise": spring_model(TIMES), "ODE alone": spring_model(TIMES, noisy=False)}, []
    for seed in range(options.count):
        rows.append(["Kalman", *kalman_hits(y := spring_data(seed)), np.nan])
        for name, model in models.items():
            pm.set_data({"values": y}, model=model)
            table = (fit := silent_fit(model)).summary().loc[["k", "c"]]
            rows.append(
                [
                    name,
                    *((table["lower"] < [1, 0.2]) & (table["upper"] > [1, 0.2]) & fit.converged),
                    misfits(fit),
                ]
            )
    table = pd.DataFrame(rows, columns=["likelihood", "k", "c", "warns of misfit"]).set_index("likelihood")
    show(
        f"Coverage of 95% intervals in {options.count} noisy oscillations",
        table.astype(float).groupby(level=0).mean(),
    )


def alarms(options):
    """True ODEs: an epidemic whose infected are seen on 40 days."""
    times, rows = np.arange(1.0, 41), {}
    mean = solve(lambda t, x: [-5e-4 * x[0] * x[1], 5e-4 * x[0] * x[1] - 0.2 * x[1]], [995, 5], times)[:, 1]
    families = {
        "normal": (
            pm.Normal,
            lambda: {"mu": "I", "sigma": pm.HalfFlat("sigma")},
            lambda rng: rng.normal(mean, 10),
        ),
        "log-normal": (
            pm.LogNormal,
            lambda: {"mu": lambda t, x, p: pt.log(x.I), "sigma": pm.HalfFlat("sigma")},
            lambda rng: rng.lognormal(np.log(mean), 0.2),
        ),
        "counts": (pm.Poisson, lambda: {"mu": "I"}, lambda rng: rng.poisson(mean)),
    }
    for name, (law, arguments, draw) in families.items():
        with pm.Model():
            pmp.ProfiledODE(
                "sir",
                lambda t, x, p: {
                    "S": -p.beta * x.S * x.I / 1000,
                    "I": p.beta * x.S * x.I / 1000 - p.gamma * x.I,
                },
                params={"beta": pm.LogNormal("beta", -0.7), "gamma": pm.LogNormal("gamma", -1.6)},
                initial={"S": 995, "I": 5},
                observations=[
                    pmp.Observed(
                        "y", law, **arguments(), times=times, observed=pm.Data("values", np.ceil(mean))
                    )
                ],
                t0=0,
            )
            warned = []
            for seed in range(options.count):
                pm.set_data({"values": draw(np.random.default_rng(seed)).astype(float)})
                warned.append(misfits(silent_fit(None, starts=1, lam=np.inf)))
        rows[name] = np.mean(warned)
    show(
        f"Warnings of misfit in {options.count} true ODEs", pd.Series(rows, name="share").rename_axis("data")
    )


def extended_kalman(steps):
    """The lynx-hare model's log-likelihood and gradient, on the states' logs, with Runge-Kutta steps."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    logs = jnp.log(pmp.example_data("lynx_hare")[["hare", "lynx"]].to_numpy())

    def loglik(p):
        def rates(both):
            x, P = jnp.exp(both[0]), both[1:]
            J = jnp.array([[0, -p[2] * x[1]], [p[4] * x[0], 0]])
            drift = jnp.array([p[1] - p[2] * x[1], p[4] * x[0] - p[3]]) - p[0] ** 2 / 2
            return jnp.vstack([drift, J @ P + P @ J.T + p[0] ** 2 * jnp.eye(2)])

        def year(both, y):
            for _ in range(steps):
                a = rates(both) / steps
                b = rates(both + a / 2) / steps
                c = rates(both + b / 2) / steps
                both = both + (a + 2 * b + 2 * c + rates(both + c) / steps) / 6
            P, S, error = both[1:], both[1:] + 0.01 * jnp.eye(2), y - both[0]
            determinant = S[0, 0] * S[1, 1] - S[0, 1] ** 2
            inverse = jnp.array([[S[1, 1], -S[0, 1]], [-S[0, 1], S[0, 0]]]) / determinant
            term = -error @ inverse @ error / 2 - jnp.log(2 * jnp.pi * determinant**0.5) - y.sum()
            return jnp.vstack([both[0] + P @ inverse @ error, P - P @ inverse @ P]), term

        return jax.lax.scan(year, jnp.vstack([logs[0], jnp.zeros((2, 2))]), logs[1:])[1].sum()

    function = jax.jit(jax.value_and_grad(loglik))
    return lambda p: jax.block_until_ready(function(p))


def gradient(options):
    """The filter gets the fewest steps that are within 0.05 of its own limit."""
    model, points = lynx_hare_model(0.1), ESTIMATE * np.random.default_rng(0).lognormal(0, 0.05, (30, 5))
    silent_fit(model)
    limit = extended_kalman(8)(ESTIMATE)[0]
    peer = next(own for own in map(extended_kalman, range(1, 9)) if abs(own(ESTIMATE)[0] - limit) < 0.05)
    times = race(
        {
            "pmprofile": (logp_and_gradient(model), unconstrained(model, points)),
            "JAX filter": (peer, points[:, None]),
        }
    )
    show("A value and gradient of lynx-hare with noise", pd.Series(times, name="µs").rename_axis("method"))


def iterated_filtering(particles, rounds):
    """pypomp's seconds without compiling, and its estimate, from `GUESS`. It steps the states' logs."""
    import jax
    import jax.numpy as jnp
    import pypomp

    data = np.log(pmp.example_data("lynx_hare").astype(float).set_index("year")[["hare", "lynx"]])

    def rinit(theta_, key, covars, t0):
        return data.iloc[0].to_dict()

    def rproc(X_, theta_, key, covars, t, dt):
        s, a, b, c, d = (jnp.exp(theta_[name]) for name in NAMES)
        push = s * dt**0.5 * jax.random.normal(key, (2,)) - s**2 * dt / 2
        hare = X_["hare"] + (a - b * jnp.exp(X_["lynx"])) * dt / 2
        lynx = X_["lynx"] + (d * jnp.exp(hare) - c) * dt + push[1]
        return {"hare": hare + (a - b * jnp.exp(lynx)) * dt / 2 + push[0], "lynx": lynx}

    def dmeas(Y_, X_, theta_, covars, t):
        return jnp.nan_to_num(
            sum(jax.scipy.stats.norm.logpdf(Y_[k], X_[k], 0.1) for k in data), nan=-1e9, neginf=-1e9
        )

    start = dict(zip(NAMES, np.log(GUESS).tolist(), strict=True))
    model = pypomp.Pomp(
        rinit=rinit, rproc=rproc, dmeas=dmeas, ys=data[1:], t0=1900.0, nstep=4,
        theta=pypomp.PompParameters(start), statenames=list(data),
    )  # fmt: skip
    walk = pypomp.RWSigma(dict.fromkeys(NAMES, 0.04)).geometric_cooling(0.1 ** (50 / rounds))
    for _ in range(2):  # the first compiles
        started = time.process_time()
        model.mif(particles, rounds, walk, key=jax.random.key(0), theta=pypomp.PompParameters(start))
        found = model.theta.params(as_list=True)[0]
    return time.process_time() - started, np.exp([found[name] for name in NAMES])


def fit(options):
    """Iterated filtering gets more particles and rounds until it is within 0.1 of the maximum."""
    model, guess = lynx_hare_model(0.1), dict(zip(NAMES, GUESS, strict=True))
    best, function = silent_fit(model), model.compile_logp(jacobian=False)
    rows = {
        f"pmprofile, {name}": [
            min(timed(silent_fit, model, initvals=guess, starts=starts)[1] for _ in range(3)),
            0.0,
        ]
        for name, starts in {"default": None, "one start": 1}.items()
    }
    for particles, rounds in ((1000, 50), (2000, 100), (5000, 100), (10_000, 200)):
        seconds, found = iterated_filtering(particles, rounds)
        short = best.loglik - function(
            {f"{name}_log__": np.log(own) for name, own in zip(NAMES, found, strict=True)}
        )
        rows[f"pypomp, {particles} particles, {rounds} rounds"] = [seconds, float(short)]
        if short < 0.1:
            break
    show(
        "A fit of lynx-hare with noise",
        pd.DataFrame(rows, ["CPU seconds", "short of the maximum"]).T.rename_axis("method"),
    )


def _megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def scaling(options):
    """Compiled code allocates for itself, so the memory is the rise of the process's peak, on Linux."""
    rows = {}
    for size in (100, 10_000, 100_000):  # the first loads the code
        times = 0.25 * np.arange(1, size + 1)
        model = spring_model(spring_data(0, times=times), times=times)
        function, (point,) = logp_and_gradient(model), unconstrained(model, [[1.0, 0.2, 0.1, 0.2]])
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before, seconds = _megabytes("VmRSS"), min(timed(function, *point)[1] for _ in range(3))
        rows[size] = {"ms": 1e3 * seconds, "MB": _megabytes("VmHWM") - before}
    show("A value and gradient of the noisy oscillator", pd.DataFrame(rows).T[1:].rename_axis("data"))


def measles_model(table):
    """SEIR by the week for 3.3 million people, with 1,000 births a week and a yearly wave of contact."""

    def rhs(t, x, p):
        new = (
            p.beta
            * (1 + p.cos * pt.cos(2 * np.pi * t / 52.18) + p.sin * pt.sin(2 * np.pi * t / 52.18))
            * x.S
            * x.I
            / 3.3e6
        )
        return {"S": 1000 - new, "E": new - 7 / 8 * x.E, "I": 7 / 8 * x.E - 7 / 5 * x.I}

    with pm.Model() as model:
        share, infected = pm.Beta("reported", 2, 2), pm.LogNormal("I0", 4.3)
        params = {"beta": pm.LogNormal("beta", 3.4), "cos": pm.Normal("cos", 0.1), "sin": pm.Normal("sin", 0)}
        series = pmp.Observed(
            "cases", pm.NegativeBinomial, mu=lambda t, x, p: share * 7 / 5 * x.I,
            alpha=pm.LogNormal("alpha", 2), times=table["date"], observed=table["reports"],
        )  # fmt: skip
        initial = {"S": pm.LogNormal("S0", 11.9), "E": 1.6 * infected, "I": infected}
        pmp.ProfiledODE("seir", rhs, params=params, initial=initial, observations=[series], time_unit="W")
    return model


def measles(options):
    model = measles_model(pd.read_csv(options.data / "london_measles.csv", parse_dates=["date"]))
    for own in (model, pmp.add_noise(model, ["E"], relative=True)):
        found, seconds = timed(silent_fit, own)
        residuals = found.predictions()["residual"]
        print(f"\n{found}\n{seconds:.1f} CPU seconds. Residuals correlate by {residuals.autocorr():.2f}.")
        print(f"Laplace's error is {found.laplace_error.iloc[0]:.2f} ± {found.monte_carlo_error:.2f}.")


PARTS = {own.__name__: own for own in (coverage, alarms, gradient, fit, scaling, measles)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(PARTS)[:-1])
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--data", type=Path, default=Path())
    chosen = parser.parse_args()
    print(hardware())
    for part in chosen.parts:
        PARTS[part](chosen)
