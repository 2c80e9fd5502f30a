"""Compile the solver once before the test workers start, so that they share it from disk."""

from pmprofile._numerics import density, transport
from pmprofile._numerics.spline import leverage, solver

if __name__ == "__main__":
    solver.compiled_solve(4)
    solver.compiled_pull_back(4)
    leverage.compiled_leverage(4)
    density.compiled_density()
    transport.compiled_log_density()
    transport.compiled_position()
    transport.compiled_probe()
