"""Any name will do, and a random variable is either the model's own or refused."""

import numpy as np
import pymc as pm
import pytest

import pmprofile as pmp
from tests.decay import DATA, TIMES, decay_model, quiet_fit, rhs


@pytest.mark.parametrize(
    ("state", "parameter", "variable", "series"),
    [("_x", "_k", "loglik", "time"), ("S10", "c32", "a b[0]", "state"), ("a/b λ", "keys", "lam", "x")],
)
def test_odd_names(tmp_path, state, parameter, variable, series):
    with pm.Model() as model:
        pmp.ProfiledODE(
            "ode",
            lambda t, x, p: {state: -getattr(p, parameter) * getattr(x, state)},
            params={parameter: pm.LogNormal(variable)},
            initial={state: 4},
            observations=[pmp.Observed(series, pm.Normal, mu=state, sigma=0.15, times=TIMES, observed=DATA)],
        )
    pmp.save(quiet_fit(model, starts=1), tmp_path / "fit.nc")
    fit = pmp.load(tmp_path / "fit.nc", model=model)
    assert fit.point[variable] == pytest.approx(0.5, abs=0.03)
    assert fit.optima.iloc[0, ::2].tolist() == pytest.approx([fit.loglik, 0.5], abs=0.05)
    assert fit.trajectory([1.0]).sel(state=state).item() == pytest.approx(
        4 * np.exp(-fit.point[variable]), rel=1e-3
    )


@pytest.fixture(params=["of another model", "of none"])
def foreign(request):
    with pm.Model():
        return pm.LogNormal("c") if request.param == "of another model" else pm.LogNormal.dist()


PLACES = {
    "params": lambda c: {"params": {"k": c}},
    "rhs": lambda c: {"rhs": lambda t, x, p: {"x": -c * p.k * x.x}},
    "initial": lambda c: {"initial": {"x": 2 * c}},
    "event": lambda c: {"events": [pmp.Event([1.0], add={"x": 1}, lag=c)]},
    "input": lambda c: {"params": {"k": pmp.Input([0, 9], [c, c])}},
    "series": lambda c: {
        "observations": [pmp.Observed("y", pm.Normal, mu="x", sigma=c, times=TIMES, observed=DATA)]
    },
}


@pytest.mark.parametrize("place", PLACES)
def test_a_foreign_variable_in_the_ode_is_refused(foreign, place):
    with pm.Model():
        series = pmp.Observed("y", pm.Normal, mu="x", times=TIMES, observed=DATA)
        arguments = {
            "rhs": rhs,
            "params": {"k": pm.Normal("k")},
            "initial": {"x": 4},
            "observations": [series],
        }
        with pytest.raises(ValueError, match="does not belong to this model"):
            pmp.ProfiledODE("ode", **arguments | PLACES[place](foreign))


@pytest.mark.parametrize("add", [pm.Potential, pm.Deterministic])
def test_a_foreign_variable_beside_the_ode_is_refused(foreign, add):
    with decay_model()[0] as model:
        add("extra", -((model["k"] - foreign) ** 2))
    with pytest.raises(ValueError, match="does not belong to this model"):
        quiet_fit(model)
