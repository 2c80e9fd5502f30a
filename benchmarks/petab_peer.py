"""The peer's side of `benchmarks.petab_problems`: pyPESTO with AMICI. It does not import pmprofile.

It reads a request as JSON and prints an answer, so that it can run in an environment of its own.
"""

import json
import logging
import sys
import time
from pathlib import Path

import numpy as np

#: The relative tolerances to try; 1e-8 is AMICI's default, and the last gives the reference.
TOLERANCES = [1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12]


def best_time(function, seconds=0.5):
    """The least CPU time of a call, over at least three."""
    times, end = [], time.process_time() + seconds
    while len(times) < 3 or time.process_time() < end:
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def measure(path, point, folder):
    """For each setting, the time of a gradient, the log-likelihood and its gradient in the linear values."""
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
    results = []
    for method in ("forward", "adjoint"):
        for tolerance in TOLERANCES if method == "forward" else TOLERANCES[:-1]:
            solver = objective.amici_solver
            solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))
            solver.set_relative_tolerance(tolerance)
            solver.set_absolute_tolerance(max(tolerance * 1e-8, 1e-16))
            solver.set_max_steps(1_000_000)

            def call():
                return objective(scaled[sorted(free)], sensi_orders=(0, 1))

            value, gradient = call()
            if np.isfinite(value) and np.isfinite(gradient).all():
                seconds = best_time(call, 0.2) if tolerance > TOLERANCES[-1] else np.inf
                results.append(
                    {"method": method, "tolerance": tolerance, "seconds": seconds, "llh": -value,
                     "gradient": (-gradient[order] / slopes[free]).tolist()}
                )  # fmt: skip
    return results


if __name__ == "__main__":
    logging.disable(logging.INFO)  # the debugging output would slow each call
    print(json.dumps(measure(**json.load(sys.stdin))))
