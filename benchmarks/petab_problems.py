"""`from_petab` on a folder of PEtab problems, against their solutions and against pyPESTO with AMICI.

    python -m benchmarks.petab_problems suite FOLDER        # cases of the PEtab test suite
    python -m benchmarks.petab_problems collection FOLDER   # likelihoods, gradients, and time to the first
    python -m benchmarks.petab_problems peer FOLDER --python PEER_PYTHON

The peer's environment needs `amici[petab]` and `pypesto`. `--only NAME ...` picks problems.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit, logit

import pmprofile as pmp
from benchmarks.petab_peer import best_time
from benchmarks.running import hardware, show

FIRST_GRADIENT = """
import sys, numpy as np, pmprofile as pmp, time
start = time.process_time()
model = pmp.from_petab(sys.argv[1])
point = model.initial_point()
function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point)
function.set_extra_values({})
function(np.array(list(point.values())))
print(time.process_time() - start)
"""


def problems(folder, only):
    files = [file for file in sorted(folder.rglob("*.yaml")) if "format_version" in file.read_text()]
    named = {str(file.parent.relative_to(folder)): file for file in files}
    return {name: file for name, file in named.items() if not only or any(part in name for part in only)}


def at_start(model, graphs):
    function = model.compile_fn(
        graphs, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return function(model.initial_point())


def suite(path, options):
    """The errors of one case, as shares of its tolerances."""
    answer = yaml.safe_load(path.with_name(f"{path.stem}_solution.yaml").read_text())
    model = pmp.from_petab(path)
    llh, *priors = at_start(
        model, [model.observedlogp, *model.logp(model.free_RVs, jacobian=False, sum=False)]
    )
    priors = dict(zip([variable.name for variable in model.free_RVs], priors, strict=True))
    expected = pd.concat([pd.read_csv(path.with_name(name), sep="\t") for name in answer["simulation_files"]])
    simulated = pmp.petab_tables(model=model)[1].simulation.to_numpy()
    prior_errors = [abs(priors[name] - value) for name, value in answer.get("log_prior", {}).items()]
    errors = {
        "llh": abs(llh - answer["llh"]) / answer["tol_llh"],
        "simulations": np.abs(simulated - expected.simulation.to_numpy()).max() / answer["tol_simulations"],
        "log_prior": max(prior_errors, default=0.0) / answer["tol_llh"],
    }
    return errors | {"passed": all(error < 1 for error in errors.values())}


def likelihood(model):
    """The log-likelihood and its gradient as a function of the sampler's coordinates, and a point for it.

    The point is near the nominal one, where the gradient of a published optimum would be nearly zero.
    """
    nominal = np.array(list(model.initial_point().values()))
    function = model.logp_dlogp_function(ravel_inputs=True, tempered=True)
    function.set_extra_values({})

    def weighted(z, weight):
        function.set_weights(np.array([weight]))
        return function(z)

    def evaluate(z):
        return [whole - prior for whole, prior in zip(weighted(z, 1.0), weighted(z, 0.0), strict=True)]

    shares = np.clip(expit(nominal), 0.005, 0.995) + np.random.default_rng(0).uniform(
        -0.002, 0.002, nominal.size
    )
    return evaluate, nominal, logit(shares)


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def collection(path, options):
    command = [sys.executable, "-W", "ignore", "-c", FIRST_GRADIENT, path]
    first, again = (float(subprocess.run(command, capture_output=True, check=True).stdout) for _ in range(2))
    evaluate, nominal, z = likelihood(pmp.from_petab(path))
    steps = 1e-4 * np.eye(z.size)
    differences = np.array([evaluate(z + step)[0] - evaluate(z - step)[0] for step in steps]) / 2e-4
    return {
        "llh": f"{evaluate(nominal)[0]:.4f}",
        "gradient against differences": relative(evaluate(z)[1], differences),
        "first run (s)": first,
        "warm cache (s)": again,
    }


def peer(path, options):
    """The peer gets its fastest setting that is as accurate in value and in gradient, or else its default."""
    model = pmp.from_petab(path)
    evaluate, _, z = likelihood(model)
    timed = model.logp_dlogp_function(ravel_inputs=True)
    timed.set_extra_values({})
    values = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars, mode="FAST_COMPILE"
    )

    def linear(z):
        return np.array(values({v.name: own for v, own in zip(model.value_vars, z, strict=True)}))

    point = dict(zip([variable.name for variable in model.free_RVs], linear(z).tolist(), strict=True))
    request = json.dumps({"path": str(path), "point": point, "folder": str(options.builds)})
    seconds = best_time(lambda: timed(z))
    environment = os.environ | {"PATH": f"{Path(options.python).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [options.python, Path(__file__).with_name("petab_peer.py")]
    answer = subprocess.run(
        command, input=request, capture_output=True, text=True, check=True, env=environment
    )
    seconds = min(seconds, best_time(lambda: timed(z)))
    runs = json.loads(answer.stdout.splitlines()[-1])
    slopes = (linear(z + 1e-6) - linear(z - 1e-6)) / 2e-6
    exact = min(runs, key=lambda run: run["tolerance"])

    def errors(llh, gradient):
        return np.array([abs(llh - exact["llh"]), relative(gradient, slopes * exact["gradient"])])

    ours = errors(*evaluate(z))
    default = min(runs, key=lambda run: (run["method"] != "forward", abs(np.log(run["tolerance"] / 1e-8))))
    as_good = [run for run in runs if (errors(run["llh"], slopes * run["gradient"]) <= ours).all()]
    rival = min((run for run in as_good if run is not exact), key=lambda run: run["seconds"], default=default)
    return {
        "pmprofile (ms)": 1e3 * seconds,
        "error in llh": ours[0],
        "error in gradient": ours[1],
        "peer's default (ms)": 1e3 * default["seconds"],
        "peer's setting": f"{rival['method']}, {rival['tolerance']:g}",
        "peer (ms)": 1e3 * rival["seconds"],
        "speed-up": rival["seconds"] / seconds,
    }


def main():
    parts = {part.__name__: part for part in (suite, collection, peer)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument(
        "--builds", type=Path, default=Path("amici_models"), help="for AMICI's compiled models"
    )
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore", pmp.ProfilingWarning)
    rows, failed = {}, []
    for name, path in problems(options.folder.resolve(), options.only).items():
        try:
            rows[name] = parts[options.part](path, options)
            print(name, rows[name], file=sys.stderr, flush=True)
        except Exception as error:
            print(name, f"failed: {error!r}", file=sys.stderr, flush=True)
            failed.append(name)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("problem")
    show(hardware(), table)
    if "passed" in table:
        print(f"\n{table.passed.sum()} of {len(rows) + len(failed)} cases pass.")
    if "speed-up" in table:
        print(f"\nThe median speed-up is {table['speed-up'].median():.3g}.")
    if failed:
        sys.exit(f"These could not be run: {failed}")


if __name__ == "__main__":
    main()
