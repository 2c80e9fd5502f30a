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
from pmprofile._numerics.lanes import LANES
from pmprofile._numerics.native import Floats, Ints, address_of, call, run
from pmprofile._numerics.spline import solver
from pmprofile._numerics.spline.layout import N_ROWS, N_SAVED, N_SUBJECTS, N_UNKNOWNS, N_WORK
from pmprofile._numerics.spline.solver import N_REPORT, STATUS

NO_SECOND_DERIVATIVES = (
    "pmprofile has first derivatives only. For standard errors use `pmp.fit(...).covariance()`, "
    "or take finite differences of the gradient."
)


#: The head of a bundle, after the sizes of `layout`: where its three arrays start.
_INTS, _FLOATS, _GUIDE, BUNDLE_HEAD = range(N_WORK + 1, N_WORK + 5)


def bundle(rows: Floats, ints: Ints, floats: Floats, guide: Floats) -> Floats:
    """All of a setting as one array, with the rows straight after its head.

    nutpie takes over a second to compile each shared variable, in every call of `pm.sample`.
    The floats start on a cache line, so that no load of eight of them straddles two.
    """
    gap = np.zeros(-(BUNDLE_HEAD + rows.size + ints.size) % LANES)
    starts = BUNDLE_HEAD + np.cumsum([rows.size, ints.size + gap.size, floats.size])
    space = np.empty(starts[-1] + guide.size + LANES)
    out = space[-space.ctypes.data // 8 % LANES :][: space.size - LANES]
    parts = [ints[:_INTS], starts, rows.ravel(), ints.view(np.float64), gap, floats, guide]
    return np.concatenate(parts, out=out)


def unbundle(setting: Floats) -> tuple[Ints, Floats, Floats]:
    """Views of the layout's integers and floats, and of the guide."""
    _, ints, floats, guide = np.split(setting, setting[_INTS:BUNDLE_HEAD].astype(np.int64))
    return ints.view(np.int64), floats, guide


def _bodies(invoke_solve: Any, invoke_pull_back: Any, d: int) -> tuple[Any, Any]:
    """Both Ops as functions that run in Python and compile with numba."""

    def solve(theta: Floats, rows: Floats, setting: Floats) -> Any:
        own = np.ascontiguousarray(setting)
        coefs, fitted = np.empty((int(own[N_UNKNOWNS]) // d, d)), np.empty((d, int(own[N_ROWS])))
        report, saved = np.empty((int(own[N_SUBJECTS]), N_REPORT)), np.empty(int(own[N_SAVED]))
        work = np.empty(int(own[N_WORK]))
        invoke_solve((
            own[int(own[_INTS]) :], own[int(own[_FLOATS]) :], own[int(own[_GUIDE]) :],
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
        theta: Floats, setting: Floats, saved: Floats, on_fitted: Floats, on_coefs: Floats
    ) -> Floats:
        own, on_theta = np.ascontiguousarray(setting), np.zeros(theta.size)
        if not saved[-1]:
            invoke_pull_back((
                own[int(own[_INTS]) :], own[int(own[_FLOATS]) :], np.ascontiguousarray(saved),
                np.ascontiguousarray(on_coefs) if on_coefs.size else np.zeros((int(own[N_UNKNOWNS]), 1)),
                np.ascontiguousarray(on_fitted) if on_fitted.size else np.zeros((d, int(own[N_ROWS]))),
                on_theta, np.empty(int(own[N_WORK])),
            ))  # fmt: skip
        return on_theta

    return solve, pull_back


class Solve(Op):
    """(theta, rows, setting) -> (fitted, coefs, saved): x-hat for every subject.

    `fitted` is by state and datum. It and `coefs` are NaN if any subject's solve failed. The mesh,
    lambda and the start are in the setting, a `bundle`, so the Op has no memory and changing them
    compiles nothing.
    """

    def __init__(self, program: Program, order: int, n_rows: int) -> None:
        self.program, self.order, self.n_rows = program, order, n_rows

    def __str__(self) -> str:
        return "ProfiledSpline"

    def make_node(self, *inputs: Any) -> Apply:
        d = self.program.structure.n_states
        outputs = [
            pt.tensor(dtype="float64", shape=(d, self.n_rows)),
            pt.tensor(dtype="float64", shape=(None, d)),
            pt.dvector(),
        ]
        return Apply(self, [pt.as_tensor(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        function, entry = self.program.compiled.function, solver.compiled_solve(self.order)
        body = _bodies(lambda a: run(entry, function.address, *a), None, node.outputs[0].type.shape[0])
        for cell, value in zip(output_storage, body[0](*inputs), strict=True):
            cell[0] = value

    def infer_shape(self, node: Apply, input_shapes: Any) -> Any:
        sizes, d = node.inputs[2][:_INTS].astype("int64"), self.program.structure.n_states
        return [(d, self.n_rows), (sizes[N_UNKNOWNS] // d, d), (sizes[N_SAVED],)]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True, True], [True, True, False], [False, False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        if not isinstance(cotangents[2].type, DisconnectedType):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        theta, rows, setting = inputs
        given = [
            pt.constant(np.zeros((0, 0))) if isinstance(value.type, DisconnectedType) else value
            for value in cotangents[:2]
        ]
        d = self.program.structure.n_states
        return [
            PullBack(d, self.order)(theta, setting, outputs[2], *given),
            grad_not_implemented(self, 1, rows, "pmprofile has no gradient in the data."),
            disconnected_type(),
        ]


class PullBack(Op):
    """The gradient in theta, from the factor that `Solve` saved; zero where that failed."""

    __props__ = ("n_states", "order")

    def __init__(self, n_states: int, order: int) -> None:
        self.n_states, self.order = n_states, order

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        body = _bodies(None, lambda a: run(solver.compiled_pull_back(self.order), *a), self.n_states)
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
    symbols = solver.compiled_solve(op.order).symbol, op.program.compiled.function.symbol
    entry, function = map(address_of, symbols)

    @numba_njit(inline="always")
    def invoke(arrays: Any) -> None:
        call(entry(), (function(), *arrays))

    return numba_njit(_bodies(invoke, None, op.program.structure.n_states)[0]), _key(*symbols)


@register_funcify_and_cache_key(PullBack)
def _pull_back_in_numba(op: PullBack, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    symbol = solver.compiled_pull_back(op.order).symbol
    entry = address_of(symbol)

    @numba_njit(inline="always")
    def invoke(arrays: Any) -> None:
        call(entry(), arrays)

    return numba_njit(_bodies(None, invoke, op.n_states)[1]), _key(symbol, op.n_states)
