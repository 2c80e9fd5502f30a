"""pmprofile against its peers, on the same work at the same accuracy."""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
import warnings
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from io import BytesIO
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

import pmprofile as pmp
from benchmarks import band, problems, real_data
from benchmarks.oscillators import PAPER_GUESS, SYSTEMS
from benchmarks.running import hardware, show, silent_fit, timed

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
        accuracies = {"equal": max(row["top rung, error"], TIGHTEST), "loose": ACCURACY}
        for forward, as_one in product((True, False), (False, True) if problem.subjects else (False,)):
            function = peers.diffrax_gradient(problem, forward, free_initial, as_one)
            for label, accuracy in accuracies.items():
                tolerance, error = loosest_tolerance(function, points, exact, accuracy)
                row[f"diffrax, {label}, error"] = max(error, row.get(f"diffrax, {label}, error", 0))
                contestants[f"diffrax, {label}, {forward}, {as_one}"] = (
                    lambda *point, f=function: jax.block_until_ready(f(*point)),
                    [jax.device_put((*point, tolerance)) for point in points],
                )
        if name in ("lynx-hare", "FitzHugh-Nagumo"):
            contestants["pymc.ode"] = (logp_and_gradient(peers.pymc_ode_model(problem)), flat[:10])
    times = race(contestants, 0.4)
    for key in (*models, "diffrax, equal", "diffrax, loose", "pymc.ode"):
        row[f"{key}, µs"] = min(
            (own for label, own in times.items() if label.startswith(key)), default=np.nan
        )
    row["top rung, times diffrax, equal"] = row["diffrax, equal, µs"] / row["top rung, µs"]
    row["after a fit, times diffrax, loose"] = row["diffrax, loose, µs"] / row["after a fit, µs"]
    print(name, row, file=sys.stderr, flush=True)
    return row


@contextmanager
def checkout(source):
    """A folder that holds another pmprofile: `source` itself, or a copy of that git revision."""
    if source is None or (Path(source) / "pmprofile").is_dir():
        yield source and str(Path(source).resolve())
        return
    archive = subprocess.run(["git", "archive", source, "pmprofile"], capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder


def fresh(task, *arguments, package=None, **environment):
    """Run a task of `benchmarks.fresh`, with the pmprofile in the folder `package` if one is given."""
    first = f"import sys; sys.path.insert(0, {package!r}); import pmprofile; del sys.path[0]; " * bool(
        package
    )
    script = first + "import runpy; runpy.run_module('benchmarks.fresh', run_name='__main__')"
    command = [sys.executable, "-c", script, task, json.dumps(arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)
    if done.returncode:
        print(f"{task}{arguments} failed: {done.stderr.splitlines()[-1]}")
        return np.nan
    return json.loads(done.stdout.splitlines()[-1])


def report_gradients(options):
    show(
        "Log density and gradient",
        pd.DataFrame({name: gradients(name) for name in options.problems or problems.PROBLEMS}).rename_axis(
            "measure"
        ),
    )


def report_sizes(options):
    """The chain of 24 states and the 150 subjects."""
    subprocess.run([sys.executable, "-m", "benchmarks.gradients"], check=False)


def report_sampling(options):
    """All start at one posterior draw, which spares the peers their local optima.

    Each keeps its best of three runs, the first of which fills its disk cache. nutpie is the slower peer, and
    gets two.
    """
    runs = []
    for name in options.problems or ("lynx-hare", "FitzHugh-Nagumo"):
        problem, model, draws, points, exact = posterior(name)
        start = {v.name: float(value) for v, value in zip(model.free_RVs, draws[0], strict=True)}
        tolerance = None
        if HAS_DIFFRAX:
            from benchmarks import peers

            tolerance = loosest_tolerance(peers.diffrax_gradient(problem, True, False), points, exact)[0]
        with tempfile.TemporaryDirectory() as folder:
            cached = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
            samplers = {"pmprofile": ("pmprofile", None)}
            samplers |= (
                {f"pmprofile at {options.against}": ("pmprofile", options.other)} if options.other else {}
            )
            samplers |= {peer: (peer, None) for peer in ("numpyro", "nutpie") * HAS_DIFFRAX}
            for seed, (label, (sampler, package)) in product(range(3), samplers.items()):
                if (seed, sampler) == (2, "nutpie"):
                    continue
                found = fresh("sampling", name, sampler, tolerance, start, seed, package=package, **cached)
                seconds, bulk, tail = np.broadcast_to(found, 3)
                runs.append([name, label, seconds, bulk, tail, bulk / seconds])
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
    if HAS_DIFFRAX:
        best["times NumPyro"] = best[columns[-1]] / best[columns[-1]].xs("numpyro", level="sampler")
    show("Sampling in a new process, with a warm cache", best)


def report_populations(options):
    settings = {"draws": 1000, "chains": 4, "cores": 2, "random_seed": 1, "quiet": True}
    real_data.report_phenobarbital(None, **settings)
    if options.data:
        real_data.report_warfarin(options.data, **settings)


def shared_parameters(count=500):
    """Subjects that differ only in their doses, with saturable elimination and no guess."""
    rng, like = np.random.default_rng(0), problems.population(2)
    doses, times = rng.uniform(5, 20, count), like.times
    y = rng.normal([problems.tight(like.rhs, [1.5, 1.2], [dose, 0], times)[:, 1] for dose in doses], 0.3)
    with pm.Model(coords={"subject": range(count)}) as model:
        rows = {"times": np.tile(times, count), "subject": np.repeat(range(count), times.size)}
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"gut": -p.ka * x.gut, "C": p.ka * x.gut - p.Vmax * x.C / (p.Km + x.C)},
            params={name: pm.HalfFlat(name) for name in ("ka", "Vmax", "Km")},
            initial={"gut": doses, "C": 0},
            observations=[
                pmp.Observed("y", pm.Normal, mu="C", sigma=pm.HalfFlat("sigma"), observed=y.ravel(), **rows)
            ],
            t0=0,
            dims="subject",
        )
    return model


def report_large(options):
    model = shared_parameters()
    fits, seconds = zip(*(timed(silent_fit, model) for _ in range(3)), strict=True)
    assert fits[0].converged
    rows = {
        "500 subjects with shared parameters, CPU seconds for the first fit": seconds[0],
        "the same, again": min(seconds),
    }
    for label, package in {
        "": None,
        **({f" at {options.against}": options.other} if options.other else {}),
    }.items():
        # A first run may have to compile, which takes memory of its own.
        peaks = [fresh("large_data", package=package) for _ in range(2)]
        rows[f"100,000 observations, peak MB of a fit and a gradient{label}"] = min(peaks)
    show("Large fits", pd.Series(rows, name="result").rename_axis("measure"))


def report_fits(options):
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


def report_scaling(options):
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


def report_band(options):
    rows = {states: race(band.contestants(200 * states, 4 * states), 0.5) for states in (2, 5, 20)}
    show("Factorising the Hessian of 200 cubic splines", pd.DataFrame(rows).T.rename_axis("states"))


REPORTS = {
    "gradients": report_gradients,
    "sizes": report_sizes,
    "sampling": report_sampling,
    "populations": report_populations,
    "fits": report_fits,
    "large": report_large,
    "scaling": report_scaling,
    "band": report_band,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {list(REPORTS)}; by default all")
    parser.add_argument(
        "--against", help="a git revision or a checkout, to time in `sampling` and `large` too"
    )
    parser.add_argument("--data", help="a folder with warfarin.csv, for `populations`")
    parser.add_argument(
        "--problems", nargs="+", choices=list(problems.PROBLEMS), help="for `gradients` and `sampling`"
    )
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware() + ("" if HAS_DIFFRAX else "; the peers are not installed"))
    with checkout(given.against) as given.other:
        for part in given.parts or REPORTS:
            started = time.perf_counter()
            REPORTS[part](given)
            print(f"\n`{part}` took {time.perf_counter() - started:.0f} s", flush=True)
