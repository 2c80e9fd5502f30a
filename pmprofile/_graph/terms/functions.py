"""PyTensor's scalar operations, and small matrix factorisations, written as terms."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply

from pmprofile._graph.terms.scalars import Algebra, Scalar, Term

#: It takes the algebra and the arguments, and gives None if it does not serve for those.
type Rule = Callable[..., Scalar | None]

#: Whole powers up to this one are multiplied out.
_MOST_MULTIPLIED = 4
#: Operations that `code` knows by these names. The rest of that kind have the name of C's function.
_OPERATIONS: dict[type, str] = {
    ps.LT: "lt", ps.GT: "gt", ps.LE: "le", ps.GE: "ge", ps.EQ: "eq", ps.NEQ: "ne",
    ps.Abs: "fabs", ps.GammaLn: "lgamma", ps.TriGamma: "trigamma",
    ps.RoundHalfToEven: "rint", ps.RoundHalfAwayFromZero: "round",
    **{
        getattr(ps, name): name.lower().replace("arc", "a")
        for name in [
            "Exp", "Exp2", "Expm1", "Log", "Log1p", "Log10", "Log2", "Sqrt", "Sin", "Cos", "Tan", "Sinh",
            "Cosh", "Tanh", "ArcSin", "ArcCos", "ArcTan", "ArcTan2", "ArcSinh", "ArcCosh", "ArcTanh",
            "Erf", "Erfc", "Floor", "Ceil", "Trunc",
        ]
    },
}  # fmt: skip


def _power(a: Algebra, x: Scalar, n: Scalar) -> Scalar:
    if isinstance(n, Term) or n % 1 or abs(n) > _MOST_MULTIPLIED:
        return a.term("pow", x, n)
    power = a.multiply(*[x] * abs(int(n)))
    return a.divide(1.0, power) if n < 0 else power


def _log1mexp(a: Algebra, x: Scalar) -> Scalar:
    far, near = a.term("log1p", a.negate(a.term("exp", x))), a.term("log", a.negate(a.term("expm1", x)))
    return a.choose(a.term("lt", x, -math.log(2)), far, near)


#: These fold constants themselves.
_ARITHMETIC: dict[type, Rule] = {
    ps.Add: Algebra.add,
    ps.Sub: Algebra.subtract,
    ps.Mul: Algebra.multiply,
    ps.TrueDiv: Algebra.divide,
    ps.Switch: Algebra.choose,
    ps.Identity: lambda a, x: x,
    ps.Second: lambda a, x, y: y,
}
_FUNCTIONS: dict[type, Rule] = {
    **{kind: lambda a, *x, name=name: a.term(name, *x) for kind, name in _OPERATIONS.items()},
    ps.Neg: Algebra.negate,
    ps.Sqr: lambda a, x: a.multiply(x, x),
    ps.Reciprocal: lambda a, x: a.divide(1.0, x),
    ps.Pow: _power,
    ps.Cast: lambda a, x: a.term("trunc", x),
    ps.IsNan: lambda a, x: a.term("ne", x, x),
    ps.IsInf: lambda a, x: a.term("eq", a.term("fabs", x), math.inf),
    ps.Sign: lambda a, x: a.choose(a.term("gt", x, 0.0), 1.0, a.choose(a.term("lt", x, 0.0), -1.0, x)),
    ps.Sigmoid: lambda a, x: a.divide(1.0, a.add(a.term("exp", a.negate(x)), 1.0)),
    ps.Softplus: lambda a, x: a.add(
        a.term("max", x, 0.0), a.term("log1p", a.term("exp", a.negate(a.term("fabs", x))))
    ),
    ps.Log1mexp: _log1mexp,
    ps.Maximum: lambda a, *x: reduce(partial(a.term, "max"), x),
    ps.Minimum: lambda a, *x: reduce(partial(a.term, "min"), x),
    ps.Clip: lambda a, x, low, high: a.choose(
        a.term("lt", x, low), low, a.choose(a.term("gt", x, high), high, x)
    ),
    ps.PolyGamma: lambda a, n, x: a.term("trigamma", x) if n == 1.0 else None,
}
#: These serve where the result is a truth value.
_LOGIC: dict[type, Rule] = {
    ps.Add: lambda a, *x: a.term("ne", a.add(*x), 0.0),
    ps.AND: Algebra.multiply,
    ps.OR: lambda a, *x: a.term("ne", a.add(*x), 0.0),
    ps.XOR: lambda a, x, y: a.term("ne", x, y),
    ps.Invert: lambda a, x: a.term("ne", x, 1.0),
    ps.Cast: lambda a, x: a.term("ne", x, 0.0),
}


def _evaluated(node: Apply, arguments: Sequence[Scalar]) -> list[Scalar]:
    dtypes = ["float64" if "float" in variable.dtype else variable.dtype for variable in node.inputs]
    typed = [np.dtype(dtype).type(value) for dtype, value in zip(dtypes, arguments, strict=True)]
    with np.errstate(all="ignore"):
        return [float(value) for value in np.atleast_1d(node.op.impl(*typed))]


def applied(algebra: Algebra, node: Apply, arguments: Sequence[Scalar]) -> list[Scalar]:
    """The outputs of a PyTensor scalar node for these arguments."""
    kind, dtype = type(node.op), node.outputs[0].dtype
    if kind is ps.Cast and "float" in dtype:
        return list(arguments)
    if (kind not in _ARITHMETIC or dtype == "bool") and not any(
        isinstance(value, Term) for value in arguments
    ):
        return _evaluated(node, arguments)
    rule = _LOGIC[kind] if dtype == "bool" and kind in _LOGIC else _ARITHMETIC.get(kind, _FUNCTIONS.get(kind))
    result = None if rule is None else rule(algebra, *arguments)
    return algebra.borrow(node, arguments) if result is None else [result]


def cholesky(algebra: Algebra, matrix: np.ndarray) -> np.ndarray:
    """The lower factor, which has NaN if there is none."""
    factor = np.full(matrix.shape, 0.0, object)
    for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
        rest = algebra.subtract(matrix[i, j], algebra.dot(factor[i, :j], factor[j, :j]))
        factor[i, j] = algebra.term("sqrt", rest) if i == j else algebra.divide(rest, factor[j, j])
    return factor


def substituted(
    algebra: Algebra, matrix: np.ndarray, right: np.ndarray, *, lower: bool, unit: bool = False
) -> np.ndarray:
    """Solve a triangular system."""
    if not lower:
        return substituted(algebra, matrix[::-1, ::-1], right[::-1], lower=True, unit=unit)[::-1]
    result = right.reshape(len(matrix), -1).copy()
    for i, k in product(*map(range, result.shape)):
        rest = algebra.subtract(result[i, k], algebra.dot(matrix[i, :i], result[:i, k]))
        result[i, k] = rest if unit else algebra.divide(rest, matrix[i, i])
    return result.reshape(right.shape)


def eliminated(algebra: Algebra, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a small linear system, as for a mass matrix, by Gauss-Jordan with pivoting."""
    size, rows = len(matrix), np.column_stack([matrix, right])
    choose = np.frompyfunc(algebra.choose, 3, 1)
    times, minus = np.frompyfunc(algebra.multiply, 2, 1), np.frompyfunc(algebra.subtract, 2, 1)
    for k in range(size):
        for i in range(k + 1, size):
            if rows[i, k] != 0.0:
                swap = algebra.term("gt", algebra.term("fabs", rows[i, k]), algebra.term("fabs", rows[k, k]))
                rows[[k, i]] = choose(np.array(swap), rows[[i, k]], rows[[k, i]])
        pivot = np.asarray(times(rows[k], np.array(algebra.divide(1.0, rows[k, k]), object)))
        rows = np.asarray(minus(rows, np.asarray(times.outer(rows[:, k], pivot))))
        rows[k] = pivot
    return rows[:, size:].reshape(right.shape)
