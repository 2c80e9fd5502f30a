"""The log density and its gradient for many states and for many subjects, against jitted diffrax.

python -m benchmarks.gradients [--all]

diffrax runs Tsit5 in whichever mode is faster, with the subjects as one vector, at the loosest tolerance
whose log-likelihood is within 0.05 at every point. pmprofile runs as it does by default, priors included.
"""

import argparse

import jax
import numpy as np
import pandas as pd

from benchmarks import peers, problems
from benchmarks.running import hardware, show
from benchmarks.speed import logp_and_gradient, loosest_tolerance, race, worst_error

ACCURACY, POINTS = 0.05, 8
MAIN = [(problems.chain, 24, "saturating"), (problems.subjects, 150, "saturating")]
OTHERS = [
    (problems.chain, 8, "saturating"),
    (problems.chain, 64, "Hill"),
    (problems.chain, 24, "exponential"),
    (problems.subjects, 20, "saturating"),
    (problems.subjects, 1000, "Hill"),
    (problems.subjects, 150, "exponential"),
]


def compare(problem):
    """At points within about a percent of the rates that made the data."""
    (model, (_, x0, noise)), (truth,) = problem.profiled(), problem.guess.values()
    x0, noise = x0.eval(mode="FAST_COMPILE"), noise.eval(mode="FAST_COMPILE")
    rates = truth * np.random.default_rng(0).lognormal(0, 0.01, (POINTS, *truth.shape))
    points = [(p, x0, noise) for p in rates]
    exact = np.array([problem.loglik(problem.exact(p, x0), noise) for p in rates])
    contestants = {"pmprofile": (logp_and_gradient(model), [(np.log(p).ravel(),) for p in rates])}
    row = {"error": worst_error(model, [[p] for p in rates], exact)}
    for forward in (False, True):
        function = peers.diffrax_gradient(problem, forward, False, as_one=True)
        tolerance, row["diffrax's error"] = loosest_tolerance(function, points, exact, ACCURACY)
        contestants[forward] = (
            lambda *point, f=function: jax.block_until_ready(f(*point)),
            [jax.device_put((*point, tolerance)) for point in points],
        )
    times = race(contestants, 0.5)
    ours, theirs = times.pop("pmprofile"), min(times.values())
    return row | {"µs": ours, "diffrax's µs": theirs, "ratio": theirs / ours}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="other sizes and right-hand sides too")
    cases = MAIN + OTHERS * parser.parse_args().all
    rows = {f"{make.__name__}, {size}, {law}": compare(make(size, law)) for make, size, law in cases}
    show(f"Log density and gradient on {hardware()}", pd.DataFrame(rows).T.rename_axis("problem"))
