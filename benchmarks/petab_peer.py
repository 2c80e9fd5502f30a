"""The peer's side of `benchmarks.petab_problems`: pyPESTO with AMICI. It does not import pmprofile.

It reads a request as JSON and prints an answer, so that it can run in an environment of its own.
"""

import json
import logging
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

#: Relative tolerances: those to try from the loosest on, AMICI's default, and that of the reference.
TOLERANCES, DEFAULT, EXACT = [1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10], 1e-8, 1e-12


def best_time(function, seconds=0.3):
    """The least CPU time of a call, over at least two."""
    times, end = [], time.process_time() + seconds
    while len(times) < 2 or time.process_time() < end:
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def objective_at(path, point, folder):
    """A function from a setting to the log-likelihood and its gradient in the linear values of `point`."""
    import amici.sim.sundials as sundials
    import petab.v1 as petab
    from pypesto.petab import PetabImporter

    problem = petab.Problem.from_yaml(path)
    if petab.measurement_table_has_timepoint_specific_mappings(
        problem.measurement_df, allow_scalar_numeric_noise_parameters=True
    ):
        petab.flatten_timepoint_specific_output_overrides(problem)  # AMICI asks for this
    importer = PetabImporter(problem, output_folder=str(Path(folder, Path(path).stem)), validate_petab=False)
    objective = importer.create_objective_creator().create_objective(verbose=False, guess_steadystate=False)
    table = problem.parameter_df
    values = np.array([point.get(name, row.nominalValue) for name, row in table.iterrows()])
    scaled = np.array(list(petab.map_scale(values, table.parameterScale)))
    slopes = np.select(
        [table.parameterScale == "log10", table.parameterScale == "log"], [values * np.log(10), values], 1
    )
    free = [table.index.get_loc(name) for name in point]
    # As pyPESTO's own problems do, take no derivatives in the fixed parameters.
    fixed = sorted(set(range(len(table))) - set(free))
    objective.update_from_problem(len(table), sorted(free), fixed, scaled[fixed])
    order = np.argsort(np.argsort(free))

    def evaluate(method, tolerance):
        solver = objective.amici_solver
        solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))
        solver.set_relative_tolerance(tolerance)
        solver.set_absolute_tolerance(max(tolerance * 1e-8, 1e-16))
        solver.set_max_steps(1_000_000)
        value, gradient = objective(scaled[sorted(free)], sensi_orders=(0, 1))
        return -value, -gradient[order] / slopes[free]

    return evaluate


def measure(path, point, folder, llh, gradient, slopes):
    """The errors of pmprofile's `llh` and `gradient`, and the fastest setting that has none larger.

    That gradient is in other coordinates, in which the linear values have the derivatives `slopes`.
    If no setting is as accurate, the default stands in.
    """
    evaluate = objective_at(path, point, folder)
    for tolerance in (EXACT, *TOLERANCES[::-1]):  # the solver can fail at the tightest
        exact_llh, exact = evaluate("forward", tolerance)
        if np.isfinite(exact_llh):
            break

    def errors(value, slope):
        return np.array(
            [abs(value - exact_llh), np.linalg.norm(slope - slopes * exact) / np.linalg.norm(slopes * exact)]
        )

    ours, default = errors(llh, np.array(gradient)), best_time(partial(evaluate, "forward", DEFAULT))
    default = default if np.isfinite(evaluate("forward", DEFAULT)[0]) else np.nan
    found = {}
    for method in ("forward", "adjoint"):
        for tolerance in TOLERANCES:
            start = time.process_time()
            value, slope = evaluate(method, tolerance)
            if time.process_time() - start > 2 * min(found.values(), default=np.inf):
                break
            if (errors(value, slopes * slope) <= ours).all():
                found[f"{method}, {tolerance:g}"] = best_time(partial(evaluate, method, tolerance))
                break
    setting = min(found, key=found.get, default="default")
    return {
        "error in llh": ours[0],
        "error in gradient": ours[1],
        "peer's default (ms)": 1e3 * default,
        "peer's setting": setting,
        "peer (ms)": 1e3 * found.get(setting, default),
    }


if __name__ == "__main__":
    logging.disable(logging.INFO)  # the debugging output would slow each call
    print(json.dumps(measure(**json.load(sys.stdin))))
