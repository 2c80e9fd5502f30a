"""Generated code for eight subjects side by side."""

import numpy as np

from pmprofile._graph.terms.code import Module
from pmprofile._graph.terms.scalars import Algebra
from pmprofile._native.kernels import run


def test_exp_is_right_to_rounding_over_the_whole_range():
    module = Module(algebra := Algebra())
    module.add_in_lanes("f", [algebra.term("exp", algebra.term("x 0"))], {})
    function = module.code().compiled().function("f", 6)
    ends = [0, np.nan, np.inf, -np.inf, 709.78, 709.79, -745, -746]
    x = np.r_[ends, np.linspace(-760, 720, 4000), np.linspace(-1, 1, 800)].reshape(-1, 8)
    found = np.empty_like(x)
    for own, out in zip(x, found, strict=True):
        run(function, own, 0, 0, 0, out, 0)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, np.exp(x), rtol=5e-16, atol=1e-323)
