"""Building and fitting an SEIR model with a full contact matrix, and drawing forecasts, in CPU time.

    python -m benchmarks.groups [GROUPS ...]

Run it twice: the second run has a warm cache. Peak memory is that of the process so far.
"""

import resource
import sys
import time

import numpy as np
import pymc as pm

import pmprofile as pmp
from benchmarks import problems
from benchmarks.running import hardware, silent_fit


def seir(groups):
    """Weekly counts in each group, as a Poisson series of its own, and two free rates."""
    rng, size, times = np.random.default_rng(0), 1e4, np.arange(7.0, 141, 7)
    contact = (0.5 * np.eye(groups) + rng.random((groups, groups)) / groups) / size
    start = {"S": np.full(groups, size), "E": np.zeros(groups), "I": rng.uniform(1, 5, groups)}

    def flows(S, E, I, beta, gamma):  # noqa: E741
        new = beta * S * (contact @ I)
        return -new, new - E / 4, E / 4 - gamma * I

    path = problems.tight(
        lambda x, p, xp: np.concatenate(flows(*np.split(x, 3), *p)),
        [0.4, 0.2],
        np.concatenate([*start.values()]),
        times,
    )
    counts = rng.poisson(path[:, 2 * groups :])
    with pm.Model() as model:
        series = [
            pmp.Observed(
                f"y{k}", pm.Poisson, mu=lambda t, x, p, k=k: x.I[k], times=times, observed=counts[:, k]
            )
            for k in range(groups)
        ]
        pmp.ProfiledODE(
            "seir",
            lambda t, x, p: dict(zip("SEI", flows(x.S, x.E, x.I, p.beta, p.gamma), strict=True)),
            params={"beta": pm.LogNormal("beta", -1), "gamma": pm.LogNormal("gamma", -1)},
            initial=start,
            observations=series,
            t0=0,
        )
    return model


if __name__ == "__main__":
    print(hardware())
    for groups in map(int, sys.argv[1:] or [16, 100]):
        began = time.process_time()
        model = seir(groups)
        built = time.process_time()
        fit = silent_fit(model)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{groups} groups: built in {built - began:.1f} s, "
            f"fitted in {time.process_time() - built:.1f} s, {memory:.0f} MB"
        )
        print(fit, flush=True)
    model = problems.lynx_hare().profiled()[0]
    tree = pmp.sample(model=model, draws=250, progressbar=False, random_seed=1)
    for _ in range(2):
        began = time.process_time()
        pmp.bands(tree, np.arange(21.0, 41), model=model, draws=1000)
    print(f"1,000 forecast draws of lynx-hare, 20 years ahead: {time.process_time() - began:.3f} s")
