"""The Ops that give an ODE's states, and their gradients. `_numerics.states` does their work.

Each takes a *setting*, which holds all that is chosen about the solve. So they have no memory, and
their compiled code is the same for all models.
"""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import ClassVar, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op

from pmprofile._native.borrowing import Invoke, lend
from pmprofile._native.kernels import Compiled, Kernel, run
from pmprofile._numerics import states as kernels
from pmprofile._numerics.states import N_COEFS, N_SAVED
from pmprofile._types import Floats, Ints, Tensor

type Tensors = Sequence[Tensor]
type Shapes = Sequence[Sequence[Tensor | int]]
#: An Op's work, from its input arrays to its output or a tuple of them.
type Body = Callable[..., Floats | tuple[Floats, ...]]

NO_SECOND_DERIVATIVES = (
    "pmprofile has first derivatives only. For standard errors use `pmp.fit(...).covariance()`, "
    "or take finite differences of the gradient."
)


class Solvable(Protocol):
    """What the Ops know of the ODE that they belong to."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of states, stops, rows and arguments."""

    @property
    def notice(self) -> int:
        """What a graph warns of when it is compiled with the present setting."""

    def ready(self) -> object:
        """Compile what the present setting needs."""


class KernelOp(Op):
    """An Op of one ODE, whose `body` runs in Python and compiles with numba. Its first input is the setting.

    Under JAX it is a callback (see `callbacks`), for which it needs `infer_shape`.
    """

    kernel: ClassVar[Kernel]

    def __init__(self, problem: Solvable) -> None:
        self.problem, self.sizes = problem, problem.sizes

    def __str__(self) -> str:
        return f"ODE{type(self).__name__}"

    def compiled(self) -> Compiled:
        return kernels.compiled(type(self).kernel)

    def body(self, invoke: Invoke) -> Body:
        raise NotImplementedError

    def output_types(self, inputs: Tensors) -> list[Tensor]:
        raise NotImplementedError

    def make_node(self, *inputs: Tensor | Floats | Ints) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        return Apply(self, tensors, self.output_types(tensors))

    def perform(self, node: Apply, inputs: Sequence[Floats], output_storage: list[list[object]]) -> None:
        self.problem.ready()
        function = self.compiled()
        outputs = self.body(lambda arrays: run(function, *arrays))(*inputs)
        for cell, value in zip(output_storage, outputs if node.nout > 1 else [outputs], strict=True):
            cell[0] = value

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Variable]:
        raise NotImplementedError(NO_SECOND_DERIVATIVES)


def _matrix(*shape: int | None) -> Tensor:
    return pt.tensor(dtype="float64", shape=shape)


class Solve(KernelOp):
    """(setting, theta, rows) -> (states, coefs, saved): x-hat for every subject, at the data's times.

    `states` is by stop and state. It and the spline's `coefs` are NaN if any subject's solve failed.
    """

    kernel = kernels.solve

    def output_types(self, inputs: Tensors) -> list[Tensor]:
        return [_matrix(self.sizes[1], self.sizes[0]), _matrix(None, self.sizes[0]), pt.dvector()]

    def body(self, invoke: Invoke) -> Body:
        d, n_stops = self.sizes[:2]

        def solve(setting: Floats, theta: Floats, rows: Floats) -> tuple[Floats, ...]:
            states, coefs = np.empty((n_stops, d)), np.empty((int(setting[N_COEFS]), d))
            saved, own = np.empty(int(setting[N_SAVED])), np.ascontiguousarray(setting)
            invoke((own, np.ascontiguousarray(theta), np.ascontiguousarray(rows), states, coefs, saved))
            return states, coefs, saved

        return solve

    def infer_shape(self, node: Apply, input_shapes: Shapes) -> Shapes:
        n_coefs, n_saved = (node.inputs[0][field].astype("int64") for field in (N_COEFS, N_SAVED))
        return [(self.sizes[1], self.sizes[0]), (n_coefs, self.sizes[0]), (n_saved,)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        # The rows' variables only guide the march's tolerance, and the inner problem holds them.
        return [[False] * 3, [True] * 3, [False] * 3]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Variable]:
        if not isinstance(cotangents[2].type, DisconnectedType):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        none = pt.constant(np.zeros((0, 0)))
        given = [
            none if isinstance(own.type, DisconnectedType) else own.astype("float64")
            for own in cotangents[:2]
        ]
        return [
            disconnected_type(),
            PullBack(self.problem)(*inputs[:2], outputs[2], *given),
            disconnected_type(),
        ]


class Gradient(KernelOp):
    """Its first output is a gradient in theta, the second input."""

    def output_types(self, inputs: Tensors) -> list[Tensor]:
        return [inputs[1].type()]

    def infer_shape(self, node: Apply, input_shapes: Shapes) -> Shapes:
        return input_shapes[1 : 1 + node.nout]


class PullBack(Gradient):
    """The gradient from what `Solve` saved; zero where that failed."""

    kernel = kernels.pull_back

    def body(self, invoke: Invoke) -> Body:
        def pull_back(
            setting: Floats, theta: Floats, saved: Floats, on_states: Floats, on_coefs: Floats
        ) -> Floats:
            on_theta = np.zeros(theta.size)
            first = np.ascontiguousarray(setting), np.ascontiguousarray(theta), np.ascontiguousarray(saved)
            by_states, by_coefs = np.ascontiguousarray(on_states), np.ascontiguousarray(on_coefs)
            if not on_coefs.size:
                invoke((*first, by_states, 0, on_theta))
            elif on_states.size:
                invoke((*first, by_states, by_coefs, on_theta))
            else:
                invoke((*first, 0, by_coefs, on_theta))
            return on_theta

        return pull_back


def _predicting(invoke: Invoke, d: int) -> Body:
    def predict(
        setting: Floats, theta: Floats, origins: Floats, bounds: Ints, times: Floats, on: Floats
    ) -> tuple[Floats, ...]:
        states, on_theta = np.empty((times.size, d)), np.zeros(theta.size)
        first = (
            np.ascontiguousarray(setting), np.ascontiguousarray(theta), np.ascontiguousarray(origins),
            np.ascontiguousarray(bounds), np.ascontiguousarray(times), states,
        )  # fmt: skip
        if on.size:
            invoke((*first, np.ascontiguousarray(on), on_theta))
        else:
            invoke((*first, 0, 0))
        return states, on_theta

    return predict


class Predict(KernelOp):
    """(setting, theta, origins, bounds, times, cotangent) -> the exact states, and the gradient in theta.

    `bounds` splits the sorted `times` by subject. An origin that is not NaN is the time at which a
    subject starts from the initial values. With an empty cotangent the gradient is zero.
    """

    kernel = kernels.predict

    def output_types(self, inputs: Tensors) -> list[Tensor]:
        return [_matrix(inputs[4].type.shape[0], self.sizes[0]), inputs[1].type()]

    def body(self, invoke: Invoke) -> Body:
        return _predicting(invoke, self.sizes[0])

    def infer_shape(self, node: Apply, input_shapes: Shapes) -> Shapes:
        return [(input_shapes[4][0], self.sizes[0]), input_shapes[1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index in (1, 4)] * 2 for index in range(node.nin)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Variable]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError(NO_SECOND_DERIVATIVES)
        result = [disconnected_type() for _ in inputs]
        result[1] = self(*inputs[:5], cotangents[0].astype("float64"))[1]
        result[4] = grad_not_implemented(self, 4, inputs[4], "`ode.at` has no gradient in its times.")
        return result


class Measure(KernelOp):
    """(setting, theta, rows, states) -> the arguments of each row's distribution."""

    kernel = kernels.measure

    def output_types(self, inputs: Tensors) -> list[Tensor]:
        return [_matrix(*self.sizes[2:])]

    def body(self, invoke: Invoke) -> Body:
        n_rows, width = self.sizes[2:]

        def measure(setting: Floats, theta: Floats, rows: Floats, states: Floats) -> Floats:
            arguments = np.zeros((n_rows, width))
            first = np.ascontiguousarray(setting), np.ascontiguousarray(theta), np.ascontiguousarray(rows)
            invoke((*first, np.ascontiguousarray(states), arguments, 0, 0, 0))
            return arguments

        return measure

    def infer_shape(self, node: Apply, input_shapes: Shapes) -> Shapes:
        return [self.sizes[2:]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True], [True], [True]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Variable]:
        return [disconnected_type(), *MeasureBack(self.problem)(*inputs, cotangents[0].astype("float64"))]


class MeasureBack(Gradient):
    kernel = kernels.measure

    def output_types(self, inputs: Tensors) -> list[Tensor]:
        return [own.type() for own in inputs[1:4]]

    def body(self, invoke: Invoke) -> Body:
        def measure_back(
            setting: Floats, theta: Floats, rows: Floats, states: Floats, on: Floats
        ) -> tuple[Floats, ...]:
            gradients = np.zeros(theta.shape), np.zeros(rows.shape), np.zeros(states.shape)
            first = np.ascontiguousarray(setting), np.ascontiguousarray(theta), np.ascontiguousarray(rows)
            invoke((*first, np.ascontiguousarray(states), np.ascontiguousarray(on), *gradients))
            return gradients

        return measure_back


def _parts(op: KernelOp) -> tuple[Compiled, Callable[[Invoke], Body], str]:
    op.problem.ready()
    source = Path(inspect.getfile(type(op))).read_text(encoding="utf-8")
    return op.compiled(), op.body, f"{source} {op} {op.sizes}"


lend(KernelOp, _parts)
