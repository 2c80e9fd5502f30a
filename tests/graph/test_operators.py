"""Python's own operators on states, parameters and time do what they say, or are refused."""

import math
import operator
import threading
from functools import cache, partial

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from pytensor.tensor.variable import TensorVariable

from pmprofile._graph.tracing import trace

DATA = pytensor.shared(2.0)


def is_two(value, *, two=2):
    return value == two


class Arm:
    def __init__(self, value):
        self.value, self.is_first = value, value == 1

    @property
    def is_second(self):
        return self.value == 2

    def matches(self, number):
        return self.value == number

    __call__ = matches


class OtherArm(Arm):
    def matches(self, number):
        return 3 * super().matches(number)


PARTIAL, CACHED = partial(is_two, two=1), cache(is_two)
MEANT = [
    (lambda a, b: a == 1, 1),
    (lambda a, b: a != 1, 0),
    (lambda a, b: 2 == b, 1),  # noqa: SIM300
    (lambda a, b: np.float64(2) == b, 1),
    (lambda a, b: (np.array([0, 1, 1]) == a).sum(), 2),
    (lambda a, b: pt.floor(b / 1.5) == a, 1),
    (lambda a, b: (b % 2 == 0) & (a != b), 1),
    (lambda a, b: pt.switch(pt.stack([a, b])[1] == 2, 5, 7), 5),
    (lambda a, b: a * (DATA == 2), 1),
    (lambda a, b: sum(k * (b == k) for k in range(4)), 2),
    (lambda a, b: graph_replace(a + 1, {a: b}), 3),
    (lambda a, b: pytensor.grad(a * b**2, b), 4),
    (lambda a, b: {a: 3 * a, b: b}[a], 3),
    (lambda a, b: {"a": a}.get("b", b), 2),
    # However the user's other code is reached:
    (lambda a, b: is_two(b), 1),
    (lambda a, b: is_two(a, two=1), 1),
    (lambda a, b: is_two(*[a], **{"two": 1}), 1),
    (lambda a, b: {"test": is_two}["test"](b), 1),
    (lambda a, b: sum(map(is_two, [a, b])), 1),
    (lambda a, b: PARTIAL(a), 1),
    (lambda a, b: CACHED(b), 1),
    (lambda a, b: operator.eq(a, 1), 1),
    (lambda a, b: eval("b == 2"), 1),
    (lambda a, b: Arm(a).is_first, 1),
    (lambda a, b: Arm(b).is_second, 1),
    (lambda a, b: Arm(b)(2), 1),
    (lambda a, b: OtherArm(b).matches(2), 3),
]


@pytest.mark.parametrize(("function", "expected"), MEANT)
def test_equality_is_of_values(function, expected):
    a, b = pt.dscalars("a", "b")
    found = trace(function, "`rhs`", a, b)
    assert found.eval({a: 1, b: 2}, mode="FAST_COMPILE", on_unused_input="ignore") == expected


def matched(a):
    match a:
        case 1:
            return 2
    return 0


REFUSED = [
    (lambda a: 1 if a == 1 else 0, "pt.switch"),
    (lambda a: 1 if pt.floor(a) != 1 else 0, "pt.switch"),
    (lambda a: a > 0 and a < 1, "`&`"),
    (lambda a: not a > 0, "`~`"),
    (lambda a: 0 < a < 1, r"\(a < t\) & \(t < b\)"),
    (lambda a: max(a, 0), "pt.maximum"),
    (lambda a: any([a > 0, a < 1]), r"`\|`"),
    (lambda a: a in (1, 2), "pt.eq"),
    (lambda a: a + 1 not in [1, 2], "pt.eq"),
    (lambda a: a in range(3), "pt.eq"),
    (lambda a: a in {1, 2}, "pt.eq"),
    (lambda a: a in np.array([1, 2]), "pt.eq"),
    (lambda a: 1 in pt.stack([a, a]), "pt.eq"),
    (lambda a: np.isin(a, [1, 2]), "symbolic"),
    (lambda a: np.where(a == 1, 1, 2), "pt.switch"),
    (lambda a: {1: 2.0}.get(a, 0.0), "pt.switch"),
    (lambda a: {1: 2.0}[a], "pt.switch"),
    (lambda a: [1.0, 2.0][a], "pt.stack"),
    (lambda a: [1, 2].count(a), "pt.eq"),
    (lambda a: (a, a) == (1, 2), "pt.switch"),
    (lambda a: int(a), "pt.floor"),
    (lambda a: math.exp(a), "pt.exp"),
    (lambda a: a == "placebo", "categories as numbers"),
    (matched, "pt.switch"),
]


@pytest.mark.parametrize(("function", "spelling"), REFUSED)
def test_the_rest_is_refused_with_its_spelling(function, spelling):
    a = pt.dscalar("a")
    with pytest.raises(TypeError, match=spelling):
        trace(function, "`rhs`", a)
    assert (a == 1) is False, "PyTensor is as it was"
    assert a in {a}


def test_other_threads_keep_pytensors_equality():
    seen, a = [], pt.dscalar()
    other = threading.Thread(target=lambda: seen.append(a == 1))

    def function():
        other.start()
        other.join()

    trace(function, "`rhs`")
    assert seen[0] is False


def test_neither_pytensor_nor_the_function_is_changed():
    before, code = dict(vars(TensorVariable)), is_two.__code__
    during, _ = trace(lambda a: (dict(vars(TensorVariable)), is_two(a)), "`rhs`", pt.dscalar())
    assert during == before
    assert is_two.__code__ is code


def test_the_rest_of_python_works_as_ever():
    def function(*values, scale=2, **named):
        def halves():
            yield from (own / scale for own in values if own != 3 and own not in {5})

        try:
            with np.errstate(divide="raise"):
                np.float64(1) / 0
        except FloatingPointError as error:
            kind = type(error).__name__
        table = {is_two: "found"}
        return [*halves()], kind, table.get(is_two), table[is_two], sorted(named, key=len), sorted(locals())

    assert trace(function, "`rhs`", 1, 3, 5) == function(1, 3, 5)
