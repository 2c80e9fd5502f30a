"""pmprofile against its peers, on the same work at the same accuracy."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import cache
from importlib.util import find_spec
from itertools import product

import numpy as np
import pandas as pd
import pytensor

import pmprofile as pmp
from benchmarks import band, problems
from benchmarks.oscillators import PAPER_GUESS, SYSTEMS
from benchmarks.running import hardware, show, silent_fit

#: Each method's log-likelihood must be this close to a tight solver's, at every point.
ACCURACY = 0.01
#: diffrax is never asked for more than this.
TIGHTEST = 1e-4
POINTS = 30
HAS_DIFFRAX = find_spec("diffrax") is not None


def race(contestants, seconds=1.5):
    """Microseconds per call for each (function, points), taking turns so that all meet the same load."""
    best, deadline = dict.fromkeys(contestants, np.inf), time.perf_counter() + seconds * len(contestants)
    for turn in range(1000):
        for name, (function, points) in contestants.items():
            if turn < 3 or best[name] * len(points) < 1e6:  # the slowest are spared later turns
                function(*points[-1])  # untimed, as the others have had the processor's caches
                started = time.perf_counter()
                for point in points:
                    function(*point)
                best[name] = min(best[name], (time.perf_counter() - started) / len(points) * 1e6)
        if turn >= 2 and time.perf_counter() > deadline:
            break
    return best


def logp_and_gradient(model):
    """The function that PyMC's NUTS calls, of the flat unconstrained point."""
    function = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    function.trust_input = True
    return function


def unconstrained(model, draws):
    def forward(variable):
        transform = model.rvs_to_transforms[variable]
        return (
            variable.ravel()
            if transform is None
            else transform.forward(variable, *variable.owner.inputs).ravel()
        )

    function = pytensor.function(model.free_RVs, [forward(v) for v in model.free_RVs], mode="FAST_COMPILE")
    return [(np.concatenate(function(*draw)),) for draw in draws]


@cache
def posterior(name):
    """A problem, its model, posterior draws, and their (p, x0, noise) and exact likelihoods."""
    problem = problems.PROBLEMS[name]()
    model, inputs = problem.profiled()
    options = {
        "draws": POINTS,
        "tune": 100,
        "chains": 2,
        "random_seed": 1,
        "compute_convergence_checks": False,
    }
    fit = silent_fit(model, initvals=problem.guess, starts=1)
    tree = pmp.sample(fit, progressbar=False, **options)["posterior"]
    draws = [
        [tree[v.name].values[i % 2, i] for v in model.free_RVs]
        for i in range(0, POINTS, 1 + 2 * bool(problem.subjects))
    ]
    function = pytensor.function(model.free_RVs, inputs, mode="FAST_COMPILE", on_unused_input="ignore")
    points = [[np.array(value) for value in function(*draw)] for draw in draws]
    return (
        problem,
        model,
        draws,
        points,
        np.array([problem.loglik(problem.exact(p, x0), noise) for p, x0, noise in points]),
    )


def loosest_tolerance(function, points, exact, accuracy=ACCURACY):
    """With its error. If none is accurate enough, the loosest within twice the least error."""
    errors = {}
    for tolerance in 10.0 ** np.arange(-2, -11, -0.5):
        errors[tolerance] = np.abs([float(function(*point, tolerance)[0]) for point in points] - exact).max()
        if errors[tolerance] < accuracy:
            return tolerance, errors[tolerance]
    return next(pair for pair in errors.items() if pair[1] <= 2 * np.nanmin(list(errors.values())))


def worst_error(model, draws, exact):
    (observed,) = model.replace_rvs_by_values([model.observedlogp])
    loglik = pytensor.function(model.value_vars, observed, mode="FAST_COMPILE", on_unused_input="ignore")
    ends, shapes = np.cumsum([np.size(value) for value in draws[0]])[:-1], list(map(np.shape, draws[0]))
    found = [loglik(*map(np.reshape, np.split(z, ends), shapes)) for (z,) in unconstrained(model, draws)]
    return np.abs(found - exact).max()


def gradients(name):
    """A row of the gradient table. diffrax runs at the top rung's own error, and at `ACCURACY`."""
    problem, fitted, draws, points, exact = posterior(name)
    models, flat = {"top rung": problem.profiled()[0], "after a fit": fitted}, unconstrained(fitted, draws)
    contestants = {key: (logp_and_gradient(model), flat) for key, model in models.items()}
    row = {f"{key}, error": worst_error(model, draws, exact) for key, model in models.items()}
    if HAS_DIFFRAX:
        import jax

        from benchmarks import peers

        free_initial = not np.array_equal(points[0][1], points[1][1])
        for mode in ("forward", "reverse"):
            function = peers.diffrax_gradient(problem, mode == "forward", free_initial)
            equal = max(row["top rung, error"], TIGHTEST)
            for label, accuracy in {"equal": equal, "loose": ACCURACY}.items():
                tolerance, row[f"diffrax, {label}, error"] = loosest_tolerance(
                    function, points, exact, accuracy
                )
                contestants[f"diffrax, {label}, {mode}"] = (
                    lambda *point, f=function: jax.block_until_ready(f(*point)),
                    [jax.device_put((*point, tolerance)) for point in points],
                )
        if name in ("lynx-hare", "FitzHugh-Nagumo"):
            contestants["pymc.ode"] = (logp_and_gradient(peers.pymc_ode_model(problem)), flat[:10])
    times = race(contestants, 0.7)
    for key in (*models, "diffrax, equal", "diffrax, loose", "pymc.ode"):
        row[f"{key}, µs"] = min(
            (own for label, own in times.items() if label.startswith(key)), default=np.nan
        )
    print(name, row, file=sys.stderr, flush=True)
    return row


def fresh(task, *arguments, **environment):
    command = [sys.executable, "-m", "benchmarks.fresh", task, json.dumps(arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)
    if done.returncode:
        print(f"{task}{arguments} failed: {done.stderr.splitlines()[-1]}")
        return np.nan
    return json.loads(done.stdout.splitlines()[-1])


def report_gradients():
    show(
        "Log density and gradient",
        pd.DataFrame({name: gradients(name) for name in problems.PROBLEMS}).rename_axis("measure"),
    )


def report_sampling():
    """All start at one posterior draw, which spares the peers their local optima.

    Each keeps its best of three runs, the first of which fills JAX's disk cache.
    """
    runs = []
    for name in ("lynx-hare", "FitzHugh-Nagumo"):
        problem, model, draws, points, exact = posterior(name)
        start = {v.name: float(value) for v, value in zip(model.free_RVs, draws[0], strict=True)}
        tolerance = None
        if HAS_DIFFRAX:
            from benchmarks import peers

            tolerance = loosest_tolerance(peers.diffrax_gradient(problem, True, False), points, exact)[0]
        with tempfile.TemporaryDirectory() as folder:
            cached = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
            for seed, sampler in product(range(3), ["pmprofile", *["numpyro", "nutpie"] * HAS_DIFFRAX]):
                found = fresh("sampling", name, sampler, tolerance, start, seed, **cached)
                seconds, bulk, tail = np.broadcast_to(found, 3)
                runs.append([name, sampler, seconds, bulk, tail, bulk / seconds])
    columns = [
        "problem",
        "sampler",
        "seconds",
        "smallest bulk ESS",
        "smallest tail ESS",
        "bulk ESS per second",
    ]
    table = pd.DataFrame(runs, columns=columns).sort_values(columns[-1], ascending=False)
    groups = table.groupby(columns[:2])
    best = groups.first().assign(**{"in the worst run": groups[columns[-1]].min()})
    show("Sampling in a new process, with a warm cache", best)


def report_fits():
    system, y = SYSTEMS["FitzHugh-Nagumo, V and R"], problems.paper().data
    model, start = system.model(y), [*PAPER_GUESS.values(), *y[0]]
    fits = {
        "pmprofile": lambda: silent_fit(model, initvals=PAPER_GUESS).loglik,
        "SciPy": lambda: system.least_squares(y, start, jit=False, tolerance=1.49e-8)[2],
    }
    found = {name: function() for name, function in fits.items()}
    rows = {
        f"{name}, one fit (log-likelihood {found[name]:.2f})": value / 1e6
        for name, value in race({k: (f, [()]) for k, f in fits.items()}, 10).items()
    }
    rows["first fit, warm cache"] = min(fresh("first_fit") for _ in range(3))
    rows["diffrax's JIT of its reverse-mode gradient"] = fresh("diffrax_jit") if HAS_DIFFRAX else np.nan
    rows["first fit, new model"] = fresh("first_fit", 1e-12 * (1 + time.time() % 1))
    with tempfile.TemporaryDirectory() as folder:
        rows["first fit, empty cache"] = fresh("first_fit", PYTENSOR_FLAGS=f"base_compiledir={folder}")
    show("Fitting FitzHugh-Nagumo", pd.Series(rows, name="seconds").rename_axis("measure"))


def report_scaling():
    """At fixed knots, just off the estimate."""
    cases = {
        "observations, 10,000 to 100,000": [(problems.paper(size), 200) for size in (5000, 50_000)],
        "knots, 1,000 to 10,000": [(problems.paper(), knots) for knots in (1000, 10_000)],
        "subjects, 20 to 200": [(problems.population(size), 48) for size in (20, 200)],
    }
    rows = {}
    for label, pair in cases.items():
        contestants, memory = {}, []
        for size, (problem, knots) in enumerate(pair):
            model = problem.profiled(knots=knots)[0]
            fit = silent_fit(model, initvals=problem.guess, priors=True)
            draw = [fit.point[v.name] * (1 + 1e-3) for v in model.free_RVs]
            function, points = contestants[size] = logp_and_gradient(model), unconstrained(model, [draw])
            function(*points[0])
            tracemalloc.start()
            function(*points[0])
            memory.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        times = race(contestants)
        rows[label] = {
            "µs before": times[0],
            "µs after": times[1],
            "time ratio": times[1] / times[0],
            "memory ratio": memory[1] / memory[0],
        }
    show("Ten times the size, for one gradient", pd.DataFrame(rows).T.rename_axis("size"))
    print(f"\nPeak memory of a process that fits 100,000 observations: {fresh('large_data'):.0f} MB")


def report_band():
    rows = {states: race(band.contestants(200 * states, 4 * states), 0.5) for states in (2, 5, 20)}
    show("Factorising the Hessian of 200 cubic splines", pd.DataFrame(rows).T.rename_axis("states"))


REPORTS = {
    "gradients": report_gradients,
    "sampling": report_sampling,
    "fits": report_fits,
    "scaling": report_scaling,
    "band": report_band,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {list(REPORTS)}; by default all")
    warnings.simplefilter("ignore")
    print(hardware() + ("" if HAS_DIFFRAX else "; the peers are not installed"))
    for part in parser.parse_args().parts or REPORTS:
        REPORTS[part]()
