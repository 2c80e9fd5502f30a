"""Generated code against PyTensor, on every function and on random expressions, at awkward arguments.

For a longer run: `python -m tests.graph.test_expressions FIRST_SEED LAST_SEED`.
"""

import sys
from itertools import product

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import rewrite_graph

from pmprofile._graph.quick import stabilised
from pmprofile._graph.unrolled import unrolled

NAMES = """abs neg sign square sqrt reciprocal exp exp2 expm1 log log1p log2 log10 sin cos tan sinh cosh tanh
arcsin arccos arctan arcsinh arccosh arctanh erf erfc gammaln floor ceil trunc round sigmoid softplus log1mexp
"""
UNARY = {name: getattr(pt, name) for name in NAMES.split()} | {
    "round away": lambda a: pt.round(a, "half_away_from_zero"),
    "to integer": lambda a: pt.clip(a, -1e9, 1e9).astype("int64"),
    "to truth": lambda a: a.astype("bool"),
    **{f"power {n}": lambda a, n=n: a**n for n in (-3, -0.5, 0, 1.5, 2, 3, 7)},
}
BINARY = {
    name: getattr(pt, name)
    for name in [
        "add",
        "sub",
        "mul",
        "true_div",
        "pow",
        "maximum",
        "minimum",
        "arctan2",
        "logaddexp",
        "lt",
        "ge",
    ]
} | {
    "switch": lambda a, b: pt.switch(a > b, a, 2 * b),
    "clip": lambda a, b: pt.clip(a, -1, abs(b)),
    "logic": lambda a, b: ((a > 0) & ~(b > 1) | pt.eq(a, b)) ^ (b < 0),
    "sum of truths": lambda a, b: (a > 0) + (b > 0),
    "count of truths": lambda a, b: pt.stack([a > 0, b > 0]).sum(),
    "largest": lambda a, b: pt.stack([a, 2 * b]).max(),
}
#: These are borrowed from PyTensor's numba backend, which takes a second for each.
BORROWED = {"mod": pt.mod, "floor division": pt.floor_div}
#: Written like this, each overflows or cancels. PyTensor rewrites it.
DELICATE = {
    "logistic": lambda a, b: b / (1 + pt.exp(-a)),
    "logistic with exp above": lambda a, b: b * pt.exp(a) / (1 + pt.exp(a)),
    "softplus": lambda a, b: pt.log(1 + pt.exp(a)) + b,
    "log of logistic": lambda a, b: pt.log(pt.sigmoid(a)),
    "log of its complement": lambda a, b: pt.log(1 - pt.sigmoid(a)),
    "complement": lambda a, b: 1 - pt.sigmoid(a),
    "log1p": lambda a, b: pt.log(1 + a),
    "expm1": lambda a, b: pt.exp(a) - 1,
    "saturation": lambda a, b: b * (1 - pt.exp(-a)),
    "log1mexp": lambda a, b: pt.log(1 - pt.exp(a)),
    "log of a sum": lambda a, b: pt.log(pt.exp(a) + pt.exp(b)),
    "log of a vector's sum": lambda a, b: pt.log(pt.exp(pt.stack([a, b])).sum()),
    "log of softmax": lambda a, b: pt.log(pt.special.softmax(pt.stack([a, b]), axis=0))[0],
    "softmax": lambda a, b: pt.special.softmax(pt.stack([a, b]), axis=0)[0],
    "erfc": lambda a, b: 1 - pt.erf(a),
    "log of erfc": lambda a, b: pt.log(pt.erfc(a)),
    "log of exp": lambda a, b: pt.log(pt.exp(a)),
    "ratio of exps": lambda a, b: pt.exp(a) / pt.exp(b),
    "product of exps": lambda a, b: pt.exp(a) * pt.exp(-b),
    "cancelled factor": lambda a, b: a * b / a,
    "root of a square": lambda a, b: pt.sqrt(a**2),
    "square of a root": lambda a, b: pt.sqrt(a) ** 2,
    "exp of log": lambda a, b: pt.exp(pt.log(a)),
    "share of exps": lambda a, b: (lambda e: e / e.sum(keepdims=True))(pt.exp(pt.stack([a, b])))[0],
    "guarded root": lambda a, b: pt.switch(a > 0, pt.sqrt(a), 0) * b,
    "guarded log": lambda a, b: pt.switch(a > 0, a * pt.log(a), 0),
}
AWKWARD = [0.0, *(sign * size for sign in (1, -1) for size in (1e-150, 1e-12, 0.3, 1, 2.5, 40, 800, 1e30))]
#: All of PyTensor's rewrites, but no compiler.
REFERENCE = Mode("py", get_mode("FAST_RUN").provided_optimizer.excluding("fusion", "inplace", "cxx_only"))


def by_pytensor(function, points):
    """The value and the two slopes, by point."""
    inputs = pt.dscalars(2)
    value = function(*inputs).astype("float64")
    stable = rewrite_graph(value, include=("canonicalize", "stabilize"), clone=True)
    graphs = [value, *pt.grad(stable, inputs, disconnected_inputs="ignore")]
    with np.errstate(all="ignore"), pytensor.config.change_flags(cxx=""):
        evaluate = pytensor.function(inputs, graphs, mode=REFERENCE, on_unused_input="ignore")
        return np.array([evaluate(*point) for point in points])


def generated(function, points):
    z = pt.tensor(shape=(2,))
    code = unrolled({z: (2,)}, [stabilised(function(z[0], z[1]).astype("float64"))[None]], z)
    values, entries = code.at_each(points)
    slopes = np.zeros((len(points), 2))
    slopes[:, code.pattern[:, 1]] = entries
    return np.c_[values, slopes]


def differences(function, points, *, rough=False):
    """Where PyTensor has a number and the generated code has another.

    With `rough`, not where a change of the last digits changes PyTensor's answer.
    """
    near = [points * (1 + 1e-14 * np.array(signs)) for signs in ((1, 1), (1, -1)) if rough]
    expected, *others = np.split(by_pytensor(function, np.vstack([points, *near])), 1 + len(near))
    found, known = generated(function, points), np.isfinite(expected) & np.isfinite(expected[:, :1])
    for other in others:
        known &= np.isclose(other, expected, rtol=1e-9, atol=0)
    wrong = known & ~np.isclose(found, expected, rtol=1e-7, atol=[1e-300, 1e-12, 1e-12])
    return [
        (*points[i].tolist(), int(j), float(found[i, j]), float(expected[i, j]))
        for i, j in np.argwhere(wrong)
    ]


GRID = np.array(list(product(AWKWARD, AWKWARD)))


@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_argument(name):
    assert not differences(lambda a, b: UNARY[name](a), GRID[:: len(AWKWARD)])


@pytest.mark.parametrize("name", BINARY | BORROWED | DELICATE)
def test_functions_of_two_arguments(name):
    assert not differences((BINARY | BORROWED | DELICATE)[name], GRID)


def random_expression(rng, depth):
    """A function of two arguments, and its text."""
    if not depth or rng.random() < 0.1:
        number = float(rng.choice([-2, 0.5, 1, 3]))
        leaves = [
            (lambda a, b: a, "a"),
            (lambda a, b: b, "b"),
            (lambda a, b: a * number + 1, f"{number} a + 1"),
        ]
        return leaves[rng.choice(3, p=[0.4, 0.4, 0.2])]
    table = [UNARY, BINARY, DELICATE][rng.choice(3, p=[0.35, 0.5, 0.15])]
    name = rng.choice(list(table))
    parts, texts = zip(
        *(random_expression(rng, depth - 1) for _ in range(1 + (table is not UNARY))), strict=True
    )

    def function(a, b):
        return table[name](*(part(a, b) for part in parts)).astype("float64")

    return function, f"{name}({', '.join(texts)})"


def check_random_expression(seed):
    function, text = random_expression(np.random.default_rng(seed), 3)
    assert not (wrong := differences(function, GRID, rough=True)), f"{text}: {len(wrong)}, {wrong[:3]}"


@pytest.mark.parametrize("seed", range(12))
def test_random_expressions(seed):
    check_random_expression(seed)


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            check_random_expression(seed)
        except AssertionError as error:
            print(seed, error)
