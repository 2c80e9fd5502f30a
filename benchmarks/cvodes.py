"""SUNDIALS' CVODES against the march, on Robertson's reactions. It needs Linux and `sundials4py`.

CVODES is called through its C interface with a compiled right-hand side, Jacobian and forward
sensitivities, as compiled code of this package would call it. Each side has the loosest tolerance
that keeps the log-likelihood within 0.01.
"""

import ctypes
from functools import partial

import numba
import numpy as np
import pandas as pd
import sundials4py

from benchmarks import problems
from benchmarks.running import hardware, show
from benchmarks.speed import race
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._numerics.machine import Accuracy

LIBRARY, POINTER, REAL = ctypes.CDLL(sundials4py.__file__), ctypes.c_void_p, ctypes.c_double
RATES, BDF, NORMAL, STAGGERED = (0.04, 3e7, 1e4), 2, 1, 2


def c(name, *arguments):
    function = getattr(LIBRARY, name)
    function.restype = POINTER
    return POINTER(function(*arguments))


def getter(name):
    return ctypes.CFUNCTYPE(ctypes.POINTER(REAL), ctypes.c_int64)((name, LIBRARY))


vector, matrix = getter("N_VGetArrayPointer"), getter("SUNDenseMatrix_Data")


@numba.njit(inline="always")
def spread(out, back, on):
    out[0], out[1], out[2] = -back, back - on, on


@numba.cfunc("int32(float64, int64, int64, int64)")
def rhs(t, states, out, data):
    x = vector(states)
    spread(vector(out), RATES[0] * x[0] - RATES[2] * x[1] * x[2], RATES[1] * x[1] ** 2)
    return 0


@numba.cfunc("int32(float64, int64, int64, int64, int64, int64, int64, int64)")
def jacobian(t, states, f, entries, data, first, second, third):
    x, columns = vector(states), numba.carray(matrix(entries), (3, 3))
    spread(columns[0], RATES[0], 0.0)
    spread(columns[1], -RATES[2] * x[2], 2 * RATES[1] * x[1])
    spread(columns[2], -RATES[2] * x[1], 0.0)
    return 0


@numba.cfunc("int32(int32, float64, int64, int64, int32, int64, int64, int64, int64, int64)")
def sensitivity(count, t, states, f, which, moves, out, data, first, second):
    """In the log of each rate."""
    x, s = vector(states), vector(moves)
    back = RATES[0] * (s[0] + x[0] * (which == 0))
    back -= RATES[2] * (s[1] * x[2] + x[1] * s[2] + x[1] * x[2] * (which == 2))
    spread(vector(out), back, RATES[1] * x[1] * (2 * s[1] + x[1] * (which == 1)))
    return 0


def cvodes(problem, tolerance, with_slopes):
    """A function that solves to the data's times. Its memory is set up once."""
    context, reached = POINTER(), REAL()
    c("SUNContext_Create", 0, ctypes.byref(context))
    x, floors = (c("N_VNew_Serial", ctypes.c_int64(3), context) for _ in range(2))
    values, memory = np.ctypeslib.as_array(vector(x.value), (3,)), c("CVodeCreate", BDF, context)
    np.ctypeslib.as_array(vector(floors.value), (3,))[:] = 1e-2 * tolerance * problem.scales
    dense, moves = c("SUNDenseMatrix", *[ctypes.c_int64(3)] * 2, context), c("N_VCloneVectorArray", 3, x)
    c("CVodeInit", memory, POINTER(rhs.address), REAL(0), x)
    c("CVodeSVtolerances", memory, REAL(tolerance), floors)
    c("CVodeSetLinearSolver", memory, c("SUNLinSol_Dense", x, dense, context), dense)
    c("CVodeSetJacFn", memory, POINTER(jacobian.address))
    c("N_VConstVectorArray", 3, REAL(0), moves)
    if with_slopes:
        c("CVodeSensInit1", memory, 3, STAGGERED, POINTER(sensitivity.address), moves)
        c("CVodeSensEEtolerances", memory)
    times, path, step = list(map(REAL, problem.times)), np.empty((problem.times.size, 3)), LIBRARY.CVode

    def solve():
        values[:] = 1, 0, 0
        c("CVodeReInit", memory, REAL(0), x)
        if with_slopes:
            c("CVodeSensReInit", memory, STAGGERED, moves)
        for row, time in enumerate(times):
            step(memory, time, x, ctypes.byref(reached), NORMAL)
            path[row] = values
        return path

    return solve


if __name__ == "__main__":
    problem, noise = problems.robertson(), np.array([5e-3, 3e-7, 5e-3])
    coordinates = Coordinates.of(problem.profiled()[0])
    (own,) = coordinates.arguments(np.log(RATES), coordinates.frozen.rows)
    exact = problem.exact(RATES, [1, 0, 0])

    def march(tolerance, with_slopes):
        run = partial(own.problem.machine.at_data, own.theta, own.rows if with_slopes else None)
        return lambda: run(Accuracy(tolerance, allowed=np.inf)).states

    def loosest(solver):
        tolerances = 10.0 ** np.arange(-3, -10, -0.5)
        errors = [
            abs(problem.loglik(solver(t, False)(), noise) - problem.loglik(exact, noise)) for t in tolerances
        ]
        return tolerances[np.flatnonzero(np.array(errors) > 0.01).max(initial=-1) + 1]

    solvers = {"CVODES": partial(cvodes, problem), "the march": march}
    tasks = {"path": False, "path and gradient": True}
    times = race(
        {
            (name, task): (solver(loosest(solver), slopes), [()])
            for name, solver in solvers.items()
            for task, slopes in tasks.items()
        },
        0.5,
    )
    print(hardware())
    show("Microseconds, called from Python", pd.Series(times).unstack().rename_axis("solver"))
