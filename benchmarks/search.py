"""The search on PEtab problems, in CPU time, beside pyPESTO.

    python -m benchmarks.search FOLDER [--only NAME ...] [--seconds 60] [--python PEER --builds FOLDER]

`FOLDER` has a folder for each problem. `PEER` is a Python with pyPESTO, AMICI and fides. Each side
climbs once from the nominal values, and then from random starts within the bounds for `--seconds`.
The best known optimum is the better of the two climbs from the nominal values.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import pmprofile as pmp
from benchmarks.petab_problems import problems
from benchmarks.running import hardware, show, silent_fit, timed
from pmprofile._fitting.estimation import Stopping, estimate
from pmprofile._fitting.search import Effort
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates

#: A climb has reached the best known optimum if it ends this close in log-likelihood.
REACHED = 0.1


def from_random_starts(model, seconds, best):
    """Default searches from random guesses: how often `best` is reached, and by which routes.

    Climbs that borrowed their start from an earlier optimum count only where no other got there, and once.
    """
    coordinates, rng = Coordinates.of(model), np.random.default_rng(0)
    objective = Objective(coordinates, coordinates.frozen.rows)
    hits, outcomes, spent = Counter(), [], 0.0
    while spent < seconds:
        z = rng.logistic(size=coordinates.size)
        arguments = objective, z, np.ones(z.size, bool), Stopping([np.inf]), Effort(seed=len(outcomes))
        found, took = timed(lambda arguments=arguments: estimate(*arguments))
        reached = [end for end in found.found.ends if -end.value > best - REACHED]
        hits += Counter([end.route for end in reached if not end.borrowed] or ["borrowed"] * bool(reached))
        outcomes.append(-found.outcome.climb.point.value)
        spent += took
    return {
        "hits a minute": 60 * hits.total() / spent,
        "by route": dict(hits),
        "searches that reach it": f"{sum(own > best - REACHED for own in outcomes)} of {len(outcomes)}",
        "best found, less the best known": max(outcomes) - best,
    }


def peer_climbs(path, options):
    """The peer's seconds and value for each climb. They are kept beside its builds, since they take long."""
    kept = Path(options.builds, f"{path.stem}_{options.seconds:g}.json")
    if not kept.exists():
        request = {"path": str(path), "folder": options.builds, "seconds": options.seconds}
        command = [options.python, str(Path(__file__).with_name("search_peer.py"))]
        done = subprocess.run(command, input=json.dumps(request), capture_output=True, text=True, check=True)
        kept.write_text(done.stdout.splitlines()[-1])
    return json.loads(kept.read_text())


def measure(path, options):
    model = pmp.from_petab(path)
    silent_fit(model, starts=1)  # compiles
    fit, seconds = timed(lambda: silent_fit(model, starts=1))
    row = {"llh": f"{fit.loglik:.2f}", "converged": fit.converged, "starts=1 (s)": seconds}
    if options.defaults:
        default, row["defaults (s)"] = timed(lambda: silent_fit(model))
        row["llh with defaults"] = f"{default.loglik:.2f}"
    best = fit.loglik
    if options.python:
        (row["peer's climb (s)"], nominal), *others = peer_climbs(path, options)
        best = max(best, nominal)
        hits, spent = sum(value > best - REACHED for _, value in others), sum(took for took, _ in others)
        row["peer's hits a minute"] = 60 * hits / spent if others else np.nan
        row["peer's starts that reach it"] = f"{hits} of {len(others)}"
    return row | (from_random_starts(model, options.seconds, best) if options.seconds else {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="*", default=[])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--defaults", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--python")
    parser.add_argument("--builds", default=tempfile.gettempdir())
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    print(hardware())
    for name, path in problems(options.folder, options.only).items():
        rows[name] = measure(path, options)
        print(name, rows[name], flush=True)
    show("The search", pd.DataFrame(rows).T.rename_axis("problem"))
