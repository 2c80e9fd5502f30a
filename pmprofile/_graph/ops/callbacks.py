"""The Ops under JAX: each is a callback to its kernel, with its own `pullback` as the gradient.

This is imported when a graph is first compiled for JAX, which is optional.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pytensor.tensor as pt
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.experimental.buffer_callback import Buffer, buffer_callback
from pytensor.gradient import DisconnectedType, NullType, disconnected_type
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify

from pmprofile._graph.ops.solving import KernelOp
from pmprofile._graph.quick import quick_function

type Arrays = Sequence[jax.Array]


def _results(node: Apply, inputs: Arrays) -> list[jax.ShapeDtypeStruct]:
    """JAX must know the outputs' shapes beforehand. They follow from the inputs', and from the setting."""
    shapes = node.op.infer_shape(node, [own.shape for own in inputs])
    sizes = quick_function([], [pt.as_tensor(own, dtype="int64", ndim=1) for own in shapes])()
    return [
        jax.ShapeDtypeStruct(own.tolist(), out.dtype) for own, out in zip(sizes, node.outputs, strict=True)
    ]


def _called(node: Apply, inputs: Arrays) -> list[jax.Array]:
    passed = [i for i, variable in enumerate(node.inputs) if not isinstance(variable, Constant)]

    def perform(context: object, results: Sequence[Buffer], *arrays: Buffer) -> None:
        given, cells = dict(zip(passed, arrays, strict=True)), [[None] for _ in node.outputs]
        values = [np.asarray(given[i]) if i in given else own.data for i, own in enumerate(node.inputs)]
        node.op.perform(node, values, cells)
        for result, (value,) in zip(results, cells, strict=True):
            np.asarray(result)[...] = value

    # `jax.pure_callback` copies each array to a device and back, which costs several times a small solve.
    callback = buffer_callback(perform, _results(node, inputs), vmap_method="sequential")
    return callback(*(inputs[i] for i in passed))


def _pulled_back(node: Apply, varying: Sequence[bool], values: Arrays, cotangents: Arrays) -> tuple[Any, ...]:
    """The gradient in each input that varies, or None. `values` is the inputs and then the outputs."""
    variables = [v if v.owner is None and (i == 0 or isinstance(v, Constant)) else v.type()
                 for i, v in enumerate([*node.inputs, *node.outputs])]  # fmt: skip
    seeds = [
        disconnected_type() if isinstance(own, SymbolicZero) else output.type()
        for own, output in zip(cotangents, node.outputs, strict=True)
    ]
    found = node.op.pullback(variables[: node.nin], variables[node.nin :], seeds)
    wanted = {i: own for i, own in enumerate(found) if varying[i] and own.type != DisconnectedType()}
    for gradient in wanted.values():
        if isinstance(gradient.type, NullType):
            raise NotImplementedError(gradient.type.why_null)
    pairs = zip([*variables, *seeds], [*values, *cotangents], strict=True)
    given = {v: own for v, own in pairs if not (isinstance(v, Constant) or isinstance(own, SymbolicZero))}
    function = jax_funcify(FunctionGraph(list(given), list(wanted.values()), clone=False))
    gradients = dict(zip(wanted, function(*given.values()), strict=True))
    return tuple(gradients.get(i) for i in range(node.nin))


@jax_funcify.register(KernelOp)
def _in_jax(op: KernelOp, node: Apply, **kwargs: object) -> Callable[..., object]:
    if not jax.config.read("jax_enable_x64"):
        raise NotImplementedError('Under JAX, pmprofile needs `pytensor.config.floatX = "float64"`.')
    op.problem.ready()

    @jax.custom_vjp
    def outputs(*inputs: jax.Array) -> Arrays:
        return _called(node, inputs)

    def forward(*primals: CustomVJPPrimal) -> tuple[Arrays, tuple[Arrays, dict[int, None]]]:
        inputs = [own.value for own in primals]
        results = outputs(*inputs)
        # A dict's keys are not traced, so they can say which inputs vary.
        return results, ([*inputs, *results], {i: None for i, own in enumerate(primals) if own.perturbed})

    def backward(saved: tuple[Arrays, dict[int, None]], cotangents: Arrays) -> tuple[Any, ...]:
        return _pulled_back(node, [i in saved[1] for i in range(node.nin)], saved[0], cotangents)

    outputs.defvjp(forward, backward, symbolic_zeros=True)
    return outputs if node.nout > 1 else lambda *inputs: outputs(*inputs)[0]
