"""How often far starts reach the best optimum, beside SciPy's least squares on an ODE solver."""

import numpy as np
import pandas as pd

from benchmarks.oscillators import SYSTEMS, model_with
from benchmarks.running import command_line, run, show, silent_fit


def far_start(system, seed):
    """FitzHugh-Nagumo's a and b in [-1, 2] and c in [0.5, 10]; other rates up to tenfold off."""
    rng, names = np.random.default_rng([1, seed]), list(system.truth)[:-2]
    if "V0" in system.truth:
        return dict(zip(names, rng.uniform([-1, -1, 0.5], [2, 2, 10]), strict=True))
    return {name: system.truth[name] * 10 ** rng.uniform(-1, 1) for name in names}


def from_start(name, seed):
    """SciPy gets each observed initial value from the first datum, and a hidden one as pmprofile does."""
    system = SYSTEMS[name]
    y, start = system.simulate(0), far_start(system, seed)
    fit = silent_fit(model_with(name, y), initvals=start)
    initial = [*y[0], float(list(system.truth)[-1] in system.positive)][:2]
    return fit.loglik, fit.converged, system.least_squares(y, [*start.values(), *initial])[2]


def study(count, executor=None):
    rows = {}
    for name, system in SYSTEMS.items():
        ours, converged, theirs = np.array(
            run(from_start, [(name, seed) for seed in range(count)], executor)
        ).T
        best = max(system.least_squares(system.simulate(0), list(system.truth.values()))[2], theirs.max())
        reached = np.abs(ours - best) < 0.1
        rows[name] = {
            "starts": count,
            "pmprofile": reached.sum(),
            "SciPy": (theirs > best - 0.1).sum(),
            "pmprofile wrong but converged": (~reached & (converged > 0)).sum(),
        }
    return pd.DataFrame(rows).T.rename_axis("system")


if __name__ == "__main__":
    with command_line(__doc__, 100) as (count, executor):
        show("Starts that reach the best optimum", study(count, executor))
