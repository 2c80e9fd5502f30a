"""The profiling Op and its gradient. `_numerics.solver` states the implicit-function formula."""

from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pmprofile._graph.program import Program
from pmprofile._numerics import solver
from pmprofile._numerics.layout import N_ROWS, N_SAVED, N_SUBJECTS, N_UNKNOWNS, N_WORK
from pmprofile._numerics.native import Floats, Ints, address_of, call, run
from pmprofile._numerics.solver import N_REPORT, STATUS

NO_SECOND_DERIVATIVES = (
    "pmprofile has first derivatives only. For standard errors use `pmp.fit(...).covariance()`, "
    "or take finite differences of the gradient."
)


def _bodies(invoke_solve: Any, invoke_pull_back: Any, d: int) -> tuple[Any, Any]:
    """Both Ops as functions that run in Python and compile with numba."""

    def solve(theta: Floats, rows: Floats, ints: Ints, floats: Floats, guide: Floats) -> Any:
        coefs, fitted = np.empty((ints[N_UNKNOWNS] // d, d)), np.empty((d, ints[N_ROWS]))
        report, saved = np.empty((ints[N_SUBJECTS], N_REPORT)), np.empty(ints[N_SAVED])
        work = np.empty(ints[N_WORK])
        invoke_solve((
            np.ascontiguousarray(ints), np.ascontiguousarray(floats), np.ascontiguousarray(guide),
            np.ascontiguousarray(theta), np.ascontiguousarray(rows),
            coefs, fitted, report, saved, work, work,
        ))  # fmt: skip
        saved[-1] = 0.0
        for subject in range(len(report)):
            saved[-1] += report[subject, STATUS]
        if saved[-1]:
            coefs.fill(np.nan)
            fitted.fill(np.nan)
        return fitted, coefs, saved

    def pull_back(
        theta: Floats, ints: Ints, floats: Floats, saved: Floats, on_fitted: Floats, on_coefs: Floats
    ) -> Floats:
        on_theta = np.zeros(theta.size)
        if not saved[-1]:
            if on_coefs.size == 0:
                on_coefs = np.zeros((ints[N_UNKNOWNS], 1))
            if on_fitted.size == 0:
                on_fitted = np.zeros((d, ints[N_ROWS]))
            invoke_pull_back((
                np.ascontiguousarray(ints), np.ascontiguousarray(floats),
                np.ascontiguousarray(saved), np.ascontiguousarray(on_coefs),
                np.ascontiguousarray(on_fitted), on_theta, np.empty(ints[N_WORK]),
            ))  # fmt: skip
        return on_theta

    return solve, pull_back


class Solve(Op):
    """(theta, rows, ints, floats, guide) -> (fitted, coefs, saved): x-hat for every subject.

    `fitted` is by state and datum. It and `coefs` are NaN if any subject's solve failed. The mesh,
    lambda and the start are inputs, so the Op has no memory and changing them compiles nothing.
    """

    def __init__(self, program: Program) -> None:
        self.program = program

    def __str__(self) -> str:
        return "ProfiledSpline"

    def make_node(self, *inputs: Any) -> Apply:
        d = self.program.structure.n_states
        outputs = [pt.tensor(dtype="float64", shape=(d, None)), pt.tensor(dtype="float64", shape=(None, d)), pt.dvector()]
        return Apply(self, [pt.as_tensor(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        function, entry = self.program.compiled.function, solver.compiled_solve()
        body = _bodies(lambda a: run(entry, function.address, *a), None, node.outputs[0].type.shape[0])
        for cell, value in zip(output_storage, body[0](*inputs), strict=True):
            cell[0] = value

    def infer_shape(self, node: Apply, input_shapes: Any) -> Any:
        ints, d = node.inputs[2], self.program.structure.n_states
        return [(d, ints[N_ROWS]), (ints[N_UNKNOWNS] // d, d), (ints[N_SAVED],)]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True, True], [True, True, False], *[[False] * 3] * 3]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        if not isinstance(cotangents[2].type, DisconnectedType):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        theta, rows, ints, floats, _ = inputs
        given = [
            pt.constant(np.zeros((0, 0))) if isinstance(value.type, DisconnectedType) else value
            for value in cotangents[:2]
        ]
        d = self.program.structure.n_states
        return [
            PullBack(d)(theta, ints, floats, outputs[2], *given),
            grad_not_implemented(self, 1, rows, "pmprofile has no gradient in the data."),
            *(disconnected_type() for _ in range(3)),
        ]


class PullBack(Op):
    """The gradient in theta, from the factor that `Solve` saved; zero where that failed."""

    __props__ = ("n_states",)

    def __init__(self, n_states: int) -> None:
        self.n_states = n_states

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        body = _bodies(None, lambda a: run(solver.compiled_pull_back(), *a), self.n_states)
        output_storage[0][0] = body[1](*inputs)

    def infer_shape(self, node: Apply, input_shapes: Any) -> Any:
        return [input_shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        raise NotImplementedError(NO_SECOND_DERIVATIVES)


def _key(*symbols: Any) -> str:
    """Symbols are named by a hash of their code, so this changes whenever any code does."""
    return sha256(Path(__file__).read_bytes() + str(symbols).encode()).hexdigest()


@register_funcify_and_cache_key(Solve)
def _solve_in_numba(op: Solve, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    symbols = solver.compiled_solve().symbol, op.program.compiled.function.symbol
    entry, function = map(address_of, symbols)

    @numba_njit(inline="always")
    def invoke(arrays: Any) -> None:
        call(entry(), (function(), *arrays))

    return numba_njit(_bodies(invoke, None, op.program.structure.n_states)[0]), _key(*symbols)


@register_funcify_and_cache_key(PullBack)
def _pull_back_in_numba(op: PullBack, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    symbol = solver.compiled_pull_back().symbol
    entry = address_of(symbol)

    @numba_njit(inline="always")
    def invoke(arrays: Any) -> None:
        call(entry(), arrays)

    return numba_njit(_bodies(None, invoke, op.n_states)[1]), _key(symbol, op.n_states)
