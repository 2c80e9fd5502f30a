"""Python's own operators on states, parameters and time do what they say, or are refused."""

import math
import threading

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace

from pmprofile._graph.tracing import trace

DATA = pytensor.shared(2.0)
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
    seen = []

    def function(a):
        other = threading.Thread(target=lambda: seen.append(a == 1))
        other.start()
        other.join()

    trace(function, "`rhs`", pt.dscalar())
    assert seen[0] is False
