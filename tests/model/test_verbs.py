"""PyMC's verbs, with `pm.Data` or a variable in every place that takes one.

The reference is the model built with plain numbers, which `test_random_models` checks against a solver.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data

import pmprofile as pmp
from pmprofile._likelihood.objective import Objective
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from tests.decay import quiet_fit

T = np.linspace(0.5, 6, 6)
Y = np.random.default_rng(0).normal(3, 0.3, (6, 2))
QUICK = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
#: The values that go into theta, and those that go into the rows.
DYNAMIC = {
    "rate": 0.1,
    "closed": 0.2,
    "guess": [1.0, 2.0],
    "before": 0.6,
    "amounts": [1.0, 2.0],
    "times": [1.2, 3.3],
    "lags": [0.2, 0.3],
    "durations": [0.7, 0.5],
    "levels": [0.1, 0.5, 0.2],
    "kept": 0.8,
    "noise": 0.5,
}
BY_ROW = {"factors": np.linspace(0.8, 1.1, 6), "by_column": [0.5, 0.7]}
OLD = {name: np.array(value) for name, value in (DYNAMIC | BY_ROW).items()}
NEW = {name: value * 1.07 for name, value in OLD.items()}


def build(make, name="", **options):
    with pm.Model(name) as model:
        k, v = pm.Normal("k", 0.5, 0.05), {name: make(name) for name in OLD}
        first = {
            "mu": lambda t, x, p: p.factor * x.x[0],
            "sigma": v["noise"],
            "params": {"factor": v["factors"]},
        }
        pmp.ProfiledODE(
            "ode",
            lambda t, x, p: {"x": p.supply + v["closed"] - p.k * x.x + p.rate * (x.x[::-1] - x.x)},
            params={"k": k, "rate": v["rate"], "supply": pmp.Input([-2, 2, 7], v["levels"])},
            initial=pmp.SteadyState({"x": v["guess"]}, params={"supply": v["before"]}),
            events=[
                pmp.Event(
                    v["times"],
                    add={"x": v["amounts"][:, None] * np.ones(2)},
                    lag=v["lags"],
                    duration=v["durations"],
                ),
                pmp.Event(2.2, reset={"x": lambda t, x, p: v["kept"] * x.x}),
            ],
            observations=[
                pmp.Observed("first", pm.Normal, **first, times=T, observed=Y[:, 0]),
                pmp.Observed("table", pm.Normal, mu="x", sigma=v["by_column"], times=T, observed=Y),
            ],
            **{"t0": 0} | options,
        )
    return model


def with_data():
    return build(lambda name: pm.Data(name, OLD[name]))


def with_variables(prefix=""):
    return build(lambda name: pm.Normal(name, OLD[name], 0.01), prefix)


def loglik(model, **point):
    """The series' log-likelihood and its slope in k, on which the graph and a fit's objective must agree."""
    point, total = {"k": 0.5} | point, model.logp([model["first"], model["table"]])
    slope = pt.grad(total, model.rvs_to_values[model["k"]])
    values = [point[variable.name] for variable in model.value_vars]
    found = pytensor.function(model.value_vars, [total, slope], mode="FAST_COMPILE")(*values)
    if len(model.observed_RVs) == 2:
        coordinates = Coordinates.of(model)
        objective = Objective(coordinates, coordinates.frozen.rows)
        own = objective(np.hstack(values), objective.top())
        index = coordinates.flags([model["k"]])
        np.testing.assert_allclose([own.value, *own.gradient[index]], np.negative(found), rtol=1e-3)
    return found


@pytest.fixture(scope="module")
def plain():
    return build(NEW.get)


def changed(model):
    pm.set_data(NEW, model=model)
    return model


@pytest.mark.parametrize(
    "verb",
    [
        lambda: loglik(changed(with_data())),
        lambda: loglik(changed(clone_model(with_data()))),
        lambda: loglik(freeze_dims_and_data(changed(with_data()))),
        lambda: loglik(pm.do(with_data(), NEW)),
        lambda: loglik(pm.do(with_variables(), NEW)),
        lambda: loglik(pm.observe(with_variables(), NEW)),
        lambda: loglik(with_variables(), **NEW),
    ],
    ids=["set_data", "clone", "freeze", "do data", "do variables", "observe", "variables"],
)
def test_new_values_give_the_model_that_was_built_with_them(plain, verb):
    np.testing.assert_allclose(verb(), loglik(plain), rtol=1e-3)


def test_data_that_are_tied_to_a_variable_have_gradients():
    base = with_data()
    model = pm.do(base, {name: OLD[name] * (1 + 0.14 * base["k"]) for name in DYNAMIC})
    above, below = (loglik(model, k=0.5 + step)[0] for step in (1e-3, -1e-3))
    assert loglik(model)[1] == pytest.approx((above - below) / 2e-3, rel=2e-3)
    with pytest.raises(ValueError, match=r"'first', a value for each row.*now depends on a model variable"):
        quiet_fit(pm.do(base, {"factors": OLD["factors"] * base["k"]}))


def test_draws_reach_every_place_in_a_nested_model(plain):
    with pm.Model() as outer:
        with_variables("inner")
    values = {f"inner::{name}": value for name, value in (NEW | {"k": np.array(0.5)}).items()}
    arrays = {
        name: (["chain", "draw", name + "_item"][: 2 + v.ndim], v[None, None]) for name, v in values.items()
    }
    draws = xr.Dataset(arrays, {"chain": [0], "draw": [0]})
    tree = xr.DataTree.from_dict({"posterior": draws})
    pointwise = pm.compute_log_likelihood(tree, model=outer, **QUICK)["log_likelihood"]
    assert sum(own.sum() for own in pointwise.values()) == pytest.approx(loglik(plain)[0], rel=1e-3)
    expected = xr.DataTree.from_dict({"posterior": draws[["inner::k"]].rename({"inner::k": "k"})})
    found, expected = (
        pm.sample_posterior_predictive(own, model, var_names=[name], random_seed=1, **QUICK)[
            "posterior_predictive"
        ][name]
        for own, model, name in ((tree, outer, "inner::table"), (expected, plain, "table"))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_data_of_another_length_are_refused_by_name():
    model = with_data()
    logp = model.compile_logp(mode="FAST_COMPILE")
    for name in (name for name, value in OLD.items() if value.ndim):
        pm.set_data({name: np.r_[OLD[name], 4.0]}, model=model)
        with pytest.raises(ValueError, match="'first'" if name == "factors" else f"'{name}'"):
            logp({"k": 0.5})
        pm.set_data({name: OLD[name]}, model=model)


@pytest.mark.parametrize("name", ["subject", "item", "after_events", "t0"])
def test_data_that_are_read_once_must_not_change(name):
    with pm.Model(coords={"who": [0, 1]}) as model:
        given = {key: pm.Data(key, np.arange(6) % 2) for key in ("subject", "item", "after_events")}
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=T, observed=Y[:, 0], **given)
        options = {"initial": {"x": np.ones((2, 2))}, "dims": "who", "t0": pm.Data("t0", 0.0), "lam": np.inf}
        pmp.ProfiledODE(
            "x",
            lambda t, x, p: {"x": -p.k * x.x},
            params={"k": pm.Normal("k")},
            observations=[series],
            **options,
        )
        pm.set_data({name: 1 - model[name].get_value()})
        with pytest.raises(ValueError, match=f"`{name}` has changed"):
            quiet_fit()


def test_data_are_refused_where_only_numbers_will_do():
    with pm.Model():
        data = pm.Data("data", [0, 1])
    with pytest.raises(TypeError, match="Event, `subject`"):
        pmp.Event([1, 2], add={"x": 1}, subject=data)
    with pytest.raises(TypeError, match="Input, `subject`"):
        pmp.Input([1, 2], [1, 2], subject=data)
    with pytest.raises(TypeError, match="`knots`"):
        build(NEW.get, knots=data)
