"""The log density that a fit leaves in the model, away from the estimate."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.oscillators import PAPER_GUESS, SYSTEMS
from pmprofile._likelihood.profiled.member import Profiled
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._model.problem.settings import _TOLERANCE_IF_EXACT
from pmprofile._numerics.spline import solver
from tests.decay import quiet_fit
from tests.oracles import differences


@pytest.fixture(scope="module", params=["FitzHugh-Nagumo, V and R", "Lotka-Volterra"])
def fitted(request):
    """A model, its fit, and its log-likelihood by the Op and by a solver, of the values in order."""
    system = SYSTEMS[request.param]
    y = system.simulate(0)
    model = system.model(y)
    fit = quiet_fit(model, initvals=PAPER_GUESS if "c" in system.truth else None)
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    logged = np.array([variable.name.endswith("_log__") for variable in model.value_vars])

    def point(values):
        z = np.where(logged, np.log(np.abs(values)), values)
        return {variable.name: value for variable, value in zip(model.value_vars, z, strict=True)}

    def exact(values):
        return stats.norm.logpdf(y, system.path(values[:-1]), values[-1]).sum()

    return model, fit, point, lambda values: logp(point(values)), exact


def asymptotic_draws(fit, count):
    return np.random.default_rng(0).multivariate_normal(fit.summary()["estimate"], fit.covariance(), count)


def test_it_is_the_exact_likelihood_over_the_posterior(fitted):
    _, fit, _, loglik, exact = fitted
    draws = asymptotic_draws(fit, 60)
    np.testing.assert_allclose([loglik(v) for v in draws], [exact(v) for v in draws], rtol=0, atol=0.05)


def test_its_gradient_is_exact_over_the_posterior(fitted):
    model, fit, point, loglik, _ = fitted
    gradient, se = model.compile_dlogp(jacobian=False, mode="FAST_COMPILE"), fit.summary()["se"].to_numpy()
    logged = np.array([name.endswith("_log__") for name in point(se)])
    for values in asymptotic_draws(fit, 20):
        expected = differences(loglik, values, 1e-4 * se) * se
        found = gradient(point(values)) / np.where(logged, values, 1) * se
        np.testing.assert_allclose(found, expected, rtol=0, atol=3e-5 * np.abs(expected).max())


def test_far_away_the_fitted_start_leads_to_no_worse_a_spline_than_a_march(fitted):
    model, fit = fitted[:2]
    coordinates = Coordinates.of(model)
    stage = Profiled.of(coordinates.problems[0], coordinates.problems[0].setting)
    for shift in np.random.default_rng(0).uniform(-1, 1, (60, len(fit.point))):
        values = fit.summary()["estimate"].to_numpy() * np.exp(shift)
        (own,) = coordinates.unpacked(coordinates.passed_at(*values)[0])
        found = stage.solve_anywhere(own.theta, own.rows)
        marched = stage.solve(own.theta, own.rows, start=solver.COLD, exact=False, tolerance=1e-7)
        assert found.status <= marched.status
        assert marched.status or found.penalty <= 1.001 * marched.penalty


def test_the_second_order_start_saves_iterations(fitted):
    model, fit = fitted[:2]
    coordinates = Coordinates.of(model)
    (problem,) = coordinates.problems
    stages = [Profiled.of(problem, problem.setting), fit._curves["ode"].stage(problem)]
    draws = [coordinates.unpacked(coordinates.passed_at(*v)[0])[0] for v in asymptotic_draws(fit, 30)]
    as_op = {"start": solver.NEAR, "tolerance": _TOLERANCE_IF_EXACT}
    curved, linear = (
        sum(stage.solve(own.theta, own.rows, **as_op).report[0, solver.ITERATIONS] for own in draws)
        for stage in stages
    )
    assert curved < 0.8 * linear
