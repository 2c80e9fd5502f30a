"""Compile the solvers once before the test workers start, so that they share them from disk."""

from concurrent.futures import ProcessPoolExecutor

from pmprofile._numerics import density, rows, states, transport
from pmprofile._numerics.linear import sweeps
from pmprofile._numerics.march import jobs, together
from pmprofile._numerics.noise import integral, simulation
from pmprofile._numerics.spline import leverage, solver


def the_rest():
    solver.compiled_solve(4)
    solver.compiled_pull_back(4)
    leverage.compiled_leverage(4)
    rows.compiled_row_sums()
    for function in (states.solve, states.pull_back, states.predict, states.measure):
        states.compiled(function)
    integral.compiled_integrate()
    density.compiled_density()
    density.compiled_losses()
    transport.compiled_log_density()
    transport.compiled_position()


if __name__ == "__main__":
    with ProcessPoolExecutor(1) as pool:
        other = pool.submit(the_rest)
        jobs.compiled_march()
        jobs.compile_events(switching=True, steady=True)
        together.compiled_together()
        sweeps.compiled_leaps()
        simulation.compiled_simulate()
        simulation.compiled_advance()
        other.result()
