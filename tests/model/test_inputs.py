"""Inputs with a dead time, smooth ones, and values that are carried backwards, against SciPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import pmprofile as pmp
from tests.decay import quiet_fit
from tests.oracles import assert_maximum_likelihood, solve

KNOTS, VALUES = np.array([0, 2, 3, 5.5, 8, 12]), np.array([0.5, 2, -1, 3, 0, 1])
TIMES = np.linspace(0.3, 11.7, 30)
CURVES = {
    "linear": lambda t: np.interp(t, KNOTS, VALUES),
    "step": lambda t: VALUES[max(np.searchsorted(KNOTS, t, "right") - 1, 0)],
    "next": lambda t: VALUES[np.searchsorted(KNOTS, t)],
    "cubic": lambda t, spline=CubicSpline(KNOTS, VALUES): spline(max(t, 0)),  # noqa: B008
}


def response(kind, k, lag):
    pauses = dict.fromkeys(KNOTS + lag, lambda x: x)
    return solve(lambda t, x: CURVES[kind](t - lag) - k * x, [0.0], TIMES, jumps=pauses)[:, 0]


def tank(source, y, **options):
    series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.05, times=TIMES, observed=y)
    params = {"k": pm.HalfFlat("k"), "u": source}
    pmp.ProfiledODE(
        "tank",
        lambda t, x, p: {"x": p.u - p.k * x.x},
        params=params,
        initial={"x": 0},
        observations=[series],
        t0=0,
        **options,
    )


@pytest.mark.parametrize("estimated", [False, True], ids=["known lag", "estimated lag"])
@pytest.mark.parametrize("kind", CURVES)
def test_a_lagged_input_gives_the_maximum_likelihood(kind, estimated):
    y = np.random.default_rng(0).normal(response(kind, 0.7, 0.85), 0.05)
    with pm.Model():
        tank(
            pmp.Input(KNOTS, VALUES, interpolation=kind, lag=pm.Uniform("lag", 0, 2) if estimated else 0.85),
            y,
        )
        fit = quiet_fit()
    truth = {"k": 0.7, "lag": 0.85} if estimated else {"k": 0.7}
    assert_maximum_likelihood(
        fit, lambda v: stats.norm.logpdf(y, response(kind, *[*v, 0.85][:2]), 0.05).sum(), truth
    )


def test_an_estimated_cubic_input_is_found_and_saved(tmp_path):
    y = np.random.default_rng(0).normal(response("cubic", 0.7, 0), 0.05)
    with pm.Model():
        tank(pmp.Input(KNOTS, pm.Flat("u", shape=6), interpolation="cubic"), y)
        fit = quiet_fit()
    table = fit.summary().filter(like="u[", axis=0)
    assert (np.abs(table["estimate"] - VALUES) < 3 * table["se"]).all()
    pmp.save(fit, tmp_path / "fit.nc")
    found = pmp.load(tmp_path / "fit.nc").trajectory(TIMES, inputs=True).sel(state="u")
    np.testing.assert_allclose(found, CubicSpline(KNOTS, fit.point["u"])(TIMES), atol=1e-9)


def test_bad_inputs_are_refused():
    with pytest.raises(ValueError, match="'cubic'"):
        pmp.Input(KNOTS, VALUES, interpolation="quadratic")
    with pm.Model(), pytest.raises(ValueError, match="zero or more"):
        tank(pmp.Input(KNOTS, VALUES, lag=-1), TIMES)
    with pm.Model(), pytest.raises(ValueError, match="`lag` is a model variable"):
        tank(pmp.Input(KNOTS, VALUES, lag=pm.HalfNormal("lag")), TIMES, noise={"x": 0.1})
