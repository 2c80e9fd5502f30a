"""The peer's side of `benchmarks.search`: pyPESTO with AMICI and fides, on their defaults.

It reads a request as JSON and prints an answer, so that it can run in an environment of its own.
"""

import json
import logging
import sys
import time
from pathlib import Path

import numpy as np

#: Seconds. A climb that is stopped counts with the value that it had reached.
LONGEST_CLIMB = 120


def climbs(path, folder, seconds):
    """(CPU seconds, minus the objective) for a climb from the nominal values, then for random starts."""
    import petab.v1 as petab
    from pypesto import optimize
    from pypesto.petab import PetabImporter

    tables = petab.Problem.from_yaml(path)
    if petab.measurement_table_has_timepoint_specific_mappings(
        tables.measurement_df, allow_scalar_numeric_noise_parameters=True
    ):
        petab.flatten_timepoint_specific_output_overrides(tables)  # AMICI asks for this
    # pmprofile's side maximises the likelihood alone.
    tables.parameter_df = tables.parameter_df.filter(regex="^(?!objectivePrior)")
    importer = PetabImporter(tables, output_folder=str(Path(folder, Path(path).stem)), validate_petab=False)
    problem = importer.create_problem(verbose=False)
    optimizer = optimize.FidesOptimizer(verbose=logging.ERROR, options={"maxtime": LONGEST_CLIMB})
    rng = np.random.default_rng(0)

    def climb(start):
        began = time.process_time()
        try:
            value = optimizer.minimize(problem, start, "0", optimize_options=optimize.OptimizeOptions()).fval
        except Exception:  # a start at which the solver fails
            value = np.inf
        return time.process_time() - began, -float(value)

    found = [climb(np.clip(tables.x_nominal_free_scaled, problem.lb, problem.ub))]
    while sum(spent for spent, _ in found[1:]) < seconds:
        found.append(climb(rng.uniform(problem.lb, problem.ub)))
    return found


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    print(json.dumps(climbs(**json.load(sys.stdin))))
