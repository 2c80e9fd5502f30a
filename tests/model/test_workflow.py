"""The rest of PyMC: prior draws, dims, `ode.at`, and the model's graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmprofile as pmp
from tests.decay import DATA, TIMES, decay_model, quiet_fit, rhs
from tests.oracles import differences


def test_prior_draws_follow_the_ode_and_not_the_data():
    model, ode = decay_model(lam=1e-4, knots=3)
    with model:
        pm.Deterministic("path", ode.at([0.05, 1, 8])[:, 0])
        tree = pm.sample_prior_predictive(300, random_seed=1)
    k, x0, sigma = (tree["prior"][name].values.reshape(-1, 1) for name in ("k", "x0", "sigma"))
    np.testing.assert_allclose(tree["prior"]["path"][0], x0 * np.exp(-k * np.array([0.05, 1, 8])), atol=1e-6)
    noise = (tree["prior_predictive"]["y"][0] - x0 * np.exp(-k * TIMES)) / sigma
    np.testing.assert_allclose([noise.mean(), noise.std()], [0, 1], atol=0.04)


def test_simulating_at_fixed_values():
    model = pm.do(decay_model(lam=1e-4, knots=3)[0], {"k": 2.0, "x0": 1.0, "sigma": 1e-9})
    np.testing.assert_allclose(pm.draw(model["y"], mode="FAST_COMPILE"), np.exp(-2 * TIMES), atol=1e-6)


def test_prior_counts_from_a_state_that_dies_out():
    with pm.Model():
        series = pmp.Observed("y", pm.Poisson, mu="x", times=TIMES, observed=np.zeros(TIMES.size))
        pmp.ProfiledODE(
            "x", rhs, params={"k": pm.Uniform("k", 20, 21)}, initial={"x": 1000}, observations=[series]
        )
        y = pm.sample_prior_predictive(50, random_seed=1)["prior_predictive"]["y"][0]
    assert y[:, 0].mean() == pytest.approx(1000, abs=20)
    assert (y[:, 5:] == 0).all()


@pytest.mark.parametrize("symbolic", [False, True])
def test_at_is_differentiable_before_and_past_the_last_observation(symbolic):
    model, ode = decay_model()
    times = np.array([4.0, 0, 6, 9.5])
    path = ode.at(pm.Data("when", times, model=model) if symbolic else times)
    quiet_fit(model)
    inputs, value = [model["k"], model["x0"]], (path[:, 0] * np.arange(1, 5)).sum()
    function = model.compile_fn(
        [value, *pt.grad(value, inputs)],
        inputs=model.free_RVs,
        point_fn=False,
        on_unused_input="ignore",
        mode="FAST_COMPILE",
    )

    def exact(v):
        return v[1] * np.exp(-v[0] * times) @ np.arange(1, 5)

    expected = [exact([0.45, 4.2]), *differences(exact, [0.45, 4.2], 1e-6)]
    np.testing.assert_allclose(function(0.45, 4.2, 0.2), expected, rtol=3e-3)


def test_the_model_holds_n_times_the_criterion():
    model, ode = decay_model(lam=0.05, knots=12)
    with model:
        pm.Deterministic("H", ode.criterion)
    criterion, logp = model.compile_fn(
        [*model.replace_rvs_by_values([model["H"]]), model.observedlogp],
        inputs=model.value_vars,
        mode="FAST_COMPILE",
    )(model.initial_point())
    assert logp == pytest.approx(TIMES.size * criterion)


@pytest.mark.filterwarnings("ignore:The ODE misfits")  # the two series have the very same errors
def test_dims_and_coords():
    labels = [f"visit {i}" for i in range(TIMES.size)]
    with pm.Model(coords={"visit": labels}) as model:
        series = [
            pmp.Observed(name, pm.Normal, mu="x", sigma=0.2, times=TIMES, observed=values, dims="visit")
            for name, values in {"whole": DATA, "gappy": np.where(TIMES == 0.25, np.nan, DATA)}.items()
        ]
        ode = pmp.ProfiledODE(
            "x", rhs, params={"k": pm.HalfNormal("k")}, initial={"x": 4}, observations=series
        )
        model.add_coords({"time": [1, 2], "state": ode.states})
        pm.Deterministic("path", ode.at([1, 2]), dims=("time", "state"))
    assert model.named_vars_to_dims["whole"] == ("visit",)
    assert model.coords[model.named_vars_to_dims["gappy"][0]] == (labels[0], *labels[2:])
    assert list(quiet_fit(model).summary().index) == ["k", "path[1, x]", "path[2, x]"]


def test_graphviz_and_printing():
    model, _ = decay_model(as_data=True)
    source = pm.model_to_graphviz(model).source
    for edge in ("k -> y", "x0 -> y", "sigma -> y", "y -> values"):
        assert edge in source
    assert "values -> y" not in source
    assert "y ~ Normal" in model.str_repr()


def test_a_named_submodel():
    with pm.Model() as model, pm.Model("inner"):
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.15, times=TIMES, observed=DATA)
        pmp.ProfiledODE("x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": 4}, observations=[series])
    assert quiet_fit(model).point["inner::k"] == pytest.approx(0.5, abs=0.05)


def test_a_missing_or_wrong_model_is_named():
    with pytest.raises(TypeError, match=r"no current model.*`model=`"):
        pmp.fit()
    with pytest.raises(TypeError, match="`model` is a dict"):
        pmp.fit({"k": 1})
    with pytest.raises(TypeError, match=r"not a Model.*model=model"):
        pmp.sample(pm.Model())
