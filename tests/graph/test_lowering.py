"""The scalar code that a tensor graph becomes, and its derivatives, against PyTensor's own evaluation."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.conditional.op import ifelse

from pmprofile._graph.generated.program import build_program
from pmprofile._graph.quick import quick_function
from pmprofile._graph.terms.builder import Source
from tests.oracles import differences

MATRIX = np.arange(9.0).reshape(3, 3) / 7 - 0.4


def algebra(t, x, p):
    stacked = pt.stack([x, p * x])
    products = MATRIX @ x + x @ pt.outer(p, x) + pt.einsum("ij,j->i", MATRIX, x**2) + (stacked.T @ stacked)[1]
    return products + pt.cumsum(x * p) + x.prod() + x.mean() + pt.special.softmax(x) + pt.diag(x).sum(axis=0)


def indexing(t, x, p):
    moved = pt.concatenate([x[1:], x[:1]]) * x[::-1] + pt.roll(x, 1) * p[[2, 2, 0]] + pt.tile(x[:1], 3)
    return moved + x[[0, 0, 2]].inc(p * x) + x[1].set(t) + pt.repeat(x[2:], 3) + pt.diff(pt.join(0, x, p[:1]))


def branches(t, x, p):
    table = (
        pt.interp(t, np.array([0, 0.4, 0.9, 2]), np.array([1, 3, -1, 2.0])) + p[pt.floor(2 * t).astype(int)]
    )
    chosen = pt.switch((t > 0.5) & (x > 0.6) | (p < 0), x**2, -x) + ifelse(t < 0.7, x * p, x)
    return chosen + table * pt.clip(x, 0.4, 0.9) + pt.maximum(x, p) + x.max() + abs(x - 0.5) + t % 0.3


def functions(t, x, p):
    common = (
        pt.sigmoid(x) + pt.softplus(p * x) + pt.arctan2(x, p) + pt.erf(x) + pt.gammaln(x + p) + pt.tanh(x)
    )
    return common + x**p + pt.sqrt(x) * pt.log(x) + pt.sinh(x) + pt.logaddexp(x, p) + x**-2 + pt.cos(t * x)


def mass_matrix(t, x, p):
    return pt.linalg.solve(MATRIX.T + pt.outer(x, p) * (1 - np.eye(3)), x * p)


def program_for(function):
    t, x, p = pt.dscalar(), pt.tensor(shape=(3,)), pt.tensor(shape=(3,))
    sources = {t: Source("columns", 0), x: Source("x", 0, (3,), True), p: Source("theta", 0, (3,), True)}
    f = function(t, x, p)
    reference = quick_function([t, x, p], [f])
    return build_program(f, [], sources, 3, 1, 2), lambda *values: reference(*values)[0]


@pytest.mark.parametrize("function", [algebra, indexing, branches, functions, mass_matrix])
def test_values_and_derivatives(function):
    program, reference = program_for(function)
    rng, structure = np.random.default_rng(0), program.structure
    times, states, theta = rng.uniform(0, 1.4, 11), rng.uniform(0.2, 1.2, (11, 3)), np.array([0.7, 1.1, 0.35])
    values, slopes = program.compiled.rhs(states, times[:, None], theta)
    pushes = program.compiled.forcing(states, times[:, None], theta)
    for t, x, value, slope, push in zip(times, states, values, slopes, pushes, strict=True):
        np.testing.assert_allclose(value, reference(t, x, theta), rtol=1e-7)
        found = np.zeros((2, 3, 3))
        found[0, *structure.jacobian.T], found[1, *structure.forcing.T] = slope, push
        expected = differences(lambda v, t=t: reference(t, v[:3], v[3:]), np.r_[x, theta], 1e-6)
        np.testing.assert_allclose(np.hstack(found), expected, rtol=1e-5, atol=1e-6)


def test_structural_zeros_are_found():
    structure = program_for(lambda t, x, p: pt.stack([p[0] * x[1], x[0] * x[0], t]))[0].structure
    assert structure.jacobian.tolist() == [[0, 1], [1, 0]]
    assert structure.curvature.tolist() == [[0, 0]]
    assert structure.mixed.tolist() == [[1, 0]]


def test_an_operation_that_cannot_be_compiled_is_named():
    with pytest.raises(NotImplementedError, match="Sort"):
        program_for(lambda t, x, p: pt.sort(x))
