"""`from_petab` on a folder of PEtab problems, against their solutions and against pyPESTO with AMICI.

    python -m benchmarks.petab_problems suite FOLDER      # cases of the PEtab test suite
    python -m benchmarks.petab_problems loading FOLDER    # the time from file to first gradient
    python -m benchmarks.petab_problems gradients FOLDER --peer PYTHON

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
from pymc.model.core import ValueGradFunction
from scipy.special import expit, logit

import pmprofile as pmp
from benchmarks.petab_peer import best_time
from benchmarks.running import hardware, show

STEP = 1e-4
FIRST_GRADIENT = """
import sys, numpy as np, pmprofile as pmp, time
start = time.process_time()
model = pmp.from_petab(sys.argv[1])
point = model.initial_point()
if sys.argv[2] == "compile_logp":
    model.compile_logp()(point)
else:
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
    """The sampler's function, the log-likelihood with its gradient, the nominal point and one near it.

    At the nominal point itself the gradient of a published optimum is nearly zero.
    """
    point = model.initial_point()
    nominal = np.array(list(point.values()))
    function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point)
    priors = ValueGradFunction(
        [model.varlogp], model.value_vars, initial_point=point, ravel_inputs=True, mode="FAST_COMPILE"
    )
    for own in (function, priors):
        own.set_extra_values({})

    def evaluate(z):
        return [whole - prior for whole, prior in zip(function(z), priors(z), strict=True)]

    steps = np.random.default_rng(0).uniform(-0.002, 0.002, nominal.size)
    return function, evaluate, nominal, logit(np.clip(expit(nominal), 0.005, 0.995) + steps)


def loading(path, options):
    """From the file to the first result in a new process, twice: the second time the cache is warm."""
    command = [sys.executable, "-W", "ignore", "-c", FIRST_GRADIENT, path]
    return {
        f"{what}, {run} (s)": float(subprocess.run([*command, what], capture_output=True, check=True).stdout)
        for what in ("gradient", "compile_logp")
        for run in ("first run", "warm cache")
    }


def ask_peer(path, model, z, llh, gradient, options):
    graphs = model.replace_rvs_by_values(model.free_RVs)
    values = model.compile_fn(graphs, inputs=model.value_vars, mode="FAST_COMPILE")

    def linear(z):
        return np.array(values({v.name: own for v, own in zip(model.value_vars, z, strict=True)}))

    request = {
        "path": str(path),
        "folder": str(options.builds),
        "point": dict(zip([variable.name for variable in model.free_RVs], linear(z).tolist(), strict=True)),
        "llh": float(llh),
        "gradient": gradient.tolist(),
        "slopes": ((linear(z + 1e-5) - linear(z - 1e-5)) / 2e-5).tolist(),
    }
    # AMICI looks for its build tools on the PATH.
    environment = os.environ | {"PATH": f"{Path(options.peer).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [options.peer, Path(__file__).with_name("petab_peer.py")]
    answer = subprocess.run(
        command, input=json.dumps(request), capture_output=True, text=True, env=environment
    )
    if answer.returncode:
        raise RuntimeError(f"The peer failed: {answer.stderr[-300:]}")
    return json.loads(answer.stdout.splitlines()[-1])


def gradients(path, options):
    model = pmp.from_petab(path)
    function, evaluate, nominal, z = likelihood(model)
    llh, gradient = evaluate(z)
    differences = np.array([evaluate(z + h)[0] - evaluate(z - h)[0] for h in STEP * np.eye(z.size)]) / (
        2 * STEP
    )
    row = {
        "llh": f"{evaluate(nominal)[0]:.4f}",
        "against differences": np.linalg.norm(gradient - differences) / np.linalg.norm(differences),
        "pmprofile (ms)": 1e3 * best_time(lambda: function(z)),
    }
    if options.peer:
        row |= ask_peer(path, model, z, llh, gradient, options)
        row["speed-up"] = row["peer (ms)"] / row["pmprofile (ms)"]
    return row


def main():
    parts = {part.__name__: part for part in (suite, loading, gradients)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--peer", help="the Python that has the peer")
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
