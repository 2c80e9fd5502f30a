"""Measurements that need a new process. Each prints its result as JSON; imports are not timed."""

import json
import re
import sys
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import arviz as az
import numpy as np

import pmprofile as pmp
from benchmarks import problems
from benchmarks.oscillators import PAPER_GUESS, SYSTEMS, Oscillator, fitzhugh_nagumo

DRAWS = 2000


def first_fit(salt=0.0):
    """Build and fit FitzHugh-Nagumo. Another `salt` is another model, whose code is not in the cache."""
    known = SYSTEMS["FitzHugh-Nagumo, V and R"]
    y = problems.paper().data

    def rhs(x, t, p):
        dV, dR = fitzhugh_nagumo(x, t, p)
        return dV + salt, dR

    system, started = Oscillator(rhs, known.truth, known.positive, known.times, 2, 0.5), time.perf_counter()
    assert pmp.fit(system.model(y), initvals=PAPER_GUESS, progressbar=False).converged
    return time.perf_counter() - started


def diffrax_jit():
    from benchmarks import peers

    problem, started = problems.paper(), time.perf_counter()
    point = np.array([0.2, 0.2, 3]), np.array([1.0, -1]), np.full(2, 0.5)
    peers.diffrax_gradient(problem, False, True)(*point, 1e-6)[0].block_until_ready()
    return time.perf_counter() - started


def sampling(name, sampler, tolerance, start, seed):
    """Seconds for the whole call, from building the model, and the smallest bulk and tail ESS."""
    problem = problems.PROBLEMS[name]()
    if find_spec("diffrax"):  # for pmprofile too, as SciPy imports JAX on first use if it is installed
        from benchmarks import peers
    started = time.perf_counter()
    if sampler == "pmprofile":
        options = {"draws": DRAWS, "chains": 2, "cores": 2, "random_seed": seed, "progressbar": False}
        tree = pmp.sample(model=problem.profiled()[0], initvals=start, **options)
    else:
        tree = peers.sample(problem, tolerance, start, sampler, DRAWS, seed)
    seconds = time.perf_counter() - started
    return seconds, *(
        float(az.ess(tree, method=m).to_dataset().to_dataarray().min()) for m in ("bulk", "tail")
    )


def large_data():
    """Peak memory in MB, for the whole process, of a fit and a gradient with 100,000 observations."""
    model = problems.paper(50_000).profiled()[0]
    assert pmp.fit(model, initvals=PAPER_GUESS, progressbar=False).converged
    model.compile_dlogp()(model.initial_point())
    # Linux only. The peak from `getrusage` would include that of the process that started this one.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
