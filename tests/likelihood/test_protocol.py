"""Nothing above `_likelihood` asks which member it holds, and the module that chooses says why."""

import ast
import logging
from dataclasses import FrozenInstanceError, dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import pmprofile as pmp
from pmprofile._likelihood.choice import MEMBERS
from pmprofile._likelihood.exact import Exact
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.sums import Sums, Term
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from tests.decay import decay_model, quiet_fit

ABOVE = ["_fitting", "_intervals", "_posterior", "_results", "_api", "_formats", "_reports"]
KINDS = {"Marginal", "MarginalStage", "PopulationFit"} | {
    kind.__name__ for own in MEMBERS.values() for kind in (own.setting, own.likelihood, own.curve)
}


def questions(source):
    """The lines that test for a member's class, or for initial values that are left to the spline."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call):
            called = ast.unparse(node.func)
            named = {own.id for own in ast.walk(node) if isinstance(own, ast.Name)}
            if called.endswith("roles.free.any") or (
                called in ("isinstance", "issubclass") and named & KINDS
            ):
                yield node.lineno


def test_nothing_above_asks_which_likelihood_it_holds():
    assert len(list(questions("isinstance(a, Exact | int); p.roles.free.any(); isinstance(a, int)"))) == 2
    files = [file for room in ABOVE for file in (Path(pmp.__file__).parent / room).rglob("*.py")]
    assert files
    assert [f"{file}:{line}" for file in files for line in questions(file.read_text())] == []


@dataclass(frozen=True, eq=False)
class Ridged(Exact):
    """The exact likelihood, with half the sum of squares of theta added."""

    def states(self, own, level):
        theta, states = own.theta.ravel(), super().states(own, level)
        sums = Sums.of(own, states, level)
        return replace(
            states, term=Term(sums.total + theta @ theta / 2, sums.on_passed + theta, sums.hessian)
        )


@pytest.fixture(scope="module")
def model():
    return decay_model()[0]


def test_a_term_of_a_member_reaches_the_value_and_the_gradient(model):
    coordinates = Coordinates.of(model)
    objective, z = Objective(coordinates, coordinates.frozen.rows), coordinates.start(None)[0] + 0.1
    (top,) = objective.top(allowed=1e-6)
    ridged = [Ridged(top.problem, top.setting)]
    plain, point = objective(z, [top]), objective(z, ridged)
    assert point.value - plain.value == pytest.approx((point.arguments[0].theta ** 2).sum() / 2)
    assert point.minus_loglik == pytest.approx(point.value)
    rises = [objective(z + h, ridged).value - objective(z - h, ridged).value for h in 1e-4 * np.eye(z.size)]
    np.testing.assert_allclose(point.gradient, np.array(rises) / 2e-4, rtol=1e-4)


def test_the_choice_says_why_and_changes_only_the_published_setting(model, caplog):
    (problem,) = Coordinates.of(model).problems
    with caplog.at_level(logging.DEBUG, "pmprofile"):
        quiet_fit(model, lam=1e4, starts=1)
    assert "A spline is needed, since λ = 10000 is given." in caplog.messages
    assert problem.setting.lam == 1e4
    with pytest.raises(FrozenInstanceError):
        problem.name = "other"
