"""The kernels that a model is likely to need, in order, so that they can be compiled on a second core."""

from pmprofile._native.ahead import expect
from pmprofile._numerics import density, states, transport
from pmprofile._numerics.noise import integral, simulation
from pmprofile._numerics.rows import compiled_row_sums
from pmprofile._numerics.spline import leverage, solver


def expect_noise() -> None:
    expect(integral.compiled_integrate)
    expect(simulation.compiled_simulate)


def expect_kernels(order: int | None, *, noisy: bool) -> None:
    """Those after the march. `order` is the spline's, or None if the model can have none."""
    if noisy:
        expect(integral.compiled_integrate)
    if order is not None:
        expect(solver.compiled_solve, order)
        expect(solver.compiled_pull_back, order)
        expect(leverage.compiled_leverage, order)
    expect(compiled_row_sums)
    expect(states.compile_for_sampling)
    expect(density.compiled_density)
    expect(transport.compiled_log_density)
    expect(transport.compiled_position)
    expect(density.compiled_losses)
    if noisy:
        expect_noise()
