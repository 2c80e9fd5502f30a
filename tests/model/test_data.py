"""The forms that data come in, and what is refused."""

import datetime
import math

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pmprofile as pmp
from tests.decay import DATA, TIMES, decay_model, quiet_fit, rhs
from tests.oracles import assert_maximum_likelihood

ORDER = np.random.default_rng(0).permutation(TIMES.size)
LONGER = np.r_[TIMES, 2.2, 7]
DATES = pd.Timestamp("2024-02-27") + pd.to_timedelta(TIMES, "D")


@pytest.fixture(scope="module")
def reference():
    return quiet_fit(decay_model()[0]).summary()


def assert_same(table, reference, factors=1.0):
    table = table.div(factors, axis=0)
    np.testing.assert_allclose((table["estimate"] - reference["estimate"]) / reference["se"], 0, atol=0.02)
    np.testing.assert_allclose(table["se"], reference["se"], rtol=0.01)


FORMS = {
    "lists": (list(TIMES), list(DATA), {}),
    "pandas": (pd.Series(TIMES, ORDER), pd.Series(DATA, ORDER[::-1]), {}),
    "xarray": (xr.DataArray(TIMES), xr.DataArray(DATA), {}),
    "float32": (TIMES.astype("float32"), DATA.astype("float32"), {}),
    "unsorted": (TIMES[ORDER], DATA[ORDER], {}),
    "nan": (LONGER, np.r_[DATA, np.nan, np.nan], {}),
    "none": (LONGER, [*DATA, None, pd.NA], {}),
    "nullable": (pd.array(LONGER, "Float64"), pd.array([*DATA, pd.NA, pd.NA], "Float64"), {}),
    "masked": (LONGER, np.ma.masked_equal(np.r_[DATA, -999, -999], -999), {}),
    "dates": (DATES, DATA, {"time_unit": "D"}),
    "zoned": (pd.Series(DATES).dt.tz_localize("UTC"), DATA, {"time_unit": "24h"}),
    "datetimes": (list(DATES.to_pydatetime()), DATA, {"time_unit": "D", "t0": datetime.date(2024, 2, 27)}),
    "durations": (pd.to_timedelta(TIMES, "h"), DATA, {"time_unit": "h"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_fit(reference, form):
    times, observed, options = FORMS[form]
    model, _ = decay_model(times, observed, **options)
    assert [variable.name for variable in model.free_RVs] == ["k", "x0", "sigma"], "nothing is imputed"
    assert_same(quiet_fit(model).summary(), reference)


def test_dates_go_in_and_come_out(reference):
    fit = quiet_fit(decay_model(DATES, DATA, time_unit="D")[0])
    path = fit.trajectory(pd.to_datetime(["2024-02-28", "2024-03-08"]))
    assert path.sel(time="2024-03-08").item() == pytest.approx(
        fit.point["x0"] * np.exp(-10 * fit.point["k"]), rel=1e-2
    )


@pytest.mark.parametrize(("origin", "hours", "grams"), [(1.7e9, 3600, 1), (-50, 1e-6, 1e7), (0, 1, 1e-8)])
def test_units_and_origin_change_nothing(reference, origin, hours, grams):
    with pm.Model():
        k, x0, sigma = pm.HalfFlat("k"), pm.Flat("x0"), pm.HalfFlat("sigma")
        series = pmp.Observed(
            "y", pm.Normal, mu="x", sigma=sigma, times=origin + hours * TIMES, observed=grams * DATA
        )
        pmp.ProfiledODE("x", rhs, params={"k": k}, initial={"x": x0}, observations=[series])
        fit = quiet_fit(initvals={"k": 2 / hours})
    assert_same(fit.summary(), reference, [1 / hours, grams, grams])
    assert fit.lam == quiet_fit(decay_model()[0]).lam


def test_integers_repeats_and_series_with_their_own_times():
    first, second = np.array([3, 0, 0, 1, 3, 5, 2]), np.array([0.5, 4.0, 7.0])
    counts, levels = np.array([9, 44, 37, 22, 12, 2, 15]), np.array([29.0, 6.5, 0.7])
    with pm.Model():
        observations = [
            pmp.Observed("counts", pm.Poisson, mu="x", times=first, observed=counts),
            pmp.Observed("levels", pm.Normal, mu="x", sigma=1, times=second, observed=levels),
        ]
        pmp.ProfiledODE(
            "x",
            rhs,
            params={"k": pm.HalfFlat("k")},
            initial={"x": pm.HalfFlat("x0")},
            observations=observations,
        )
        fit = quiet_fit()

    def loglik(v):
        return (
            stats.poisson.logpmf(counts, v[1] * np.exp(-v[0] * first)).sum()
            + stats.norm.logpdf(levels, v[1] * np.exp(-v[0] * second)).sum()
        )

    assert_maximum_likelihood(fit, loglik, {"k": 0.5, "x0": 40})


def test_an_early_t0_and_no_evaluation_outside_the_interval():
    def undefined_outside(t, x, p):
        return {"x": pt.switch((t < -1) | (t > 6), np.nan, -p.k * x.x)}

    with pm.Model():
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.15, times=TIMES, observed=DATA)
        ode = pmp.ProfiledODE(
            "x",
            undefined_outside,
            params={"k": pm.HalfNormal("k")},
            initial={"x": pm.Normal("x0")},
            observations=[series],
            t0=-1,
        )
        fit = quiet_fit()
    assert_maximum_likelihood(
        fit,
        lambda v: stats.norm.logpdf(DATA, v[1] * np.exp(-v[0] * (TIMES + 1)), 0.15).sum(),
        {"k": 0.5, "x0": 6.6},
    )
    assert np.isfinite(fit.residuals()).all()
    assert np.isfinite(ode.at([-1, 6]).eval(mode="FAST_COMPILE")).all()


def changed(values, row, value):
    return [*values[:row], value, *values[row + 1 :]]


def build(distribution=pm.Normal, function=rhs, series=None, **options):
    arguments = {"mu": "x", **({} if distribution is pm.Poisson else {"sigma": 1.0})}
    observed = pmp.Observed(
        "y", distribution, **{"times": TIMES, "observed": DATA, **arguments, **(series or {})}
    )
    defaults = {"params": {"k": pm.HalfFlat("k")}, "initial": {"x": 4}, "observations": [observed]}
    return pmp.ProfiledODE("x", function, **defaults | options)


COUNTS = [1] * TIMES.size
REFUSED = [
    ({"series": {"observed": DATA[:-1]}}, "'y'.*length 24.*25 times"),
    ({"series": {"sigma": np.ones(3)}}, "'y'.*sigma.*length 3"),
    ({"series": {"sigma": changed(COUNTS, 2, np.nan)}}, "'y'.*sigma.*missing value in row 2"),
    ({"series": {"observed": changed(DATA, 4, "<0.1")}}, "'y'.*text.*row 4.*<0.1.*to_numeric"),
    ({"series": {"observed": pd.Series(DATA).astype(str)}}, "'y'.*text.*row 0"),
    ({"series": {"times": DATES.astype(str)}}, "'y'.*text.*to_datetime"),
    ({"series": {"observed": changed(DATA, 7, np.inf)}}, "'y'.*infinite value in row 7"),
    ({"series": {"times": changed(TIMES, 3, np.nan)}}, "'y'.*missing time in row 3"),
    ({"series": {"times": changed(TIMES, 3, -np.inf)}}, "'y'.*infinite time in row 3"),
    ({"series": {"observed": DATA * np.nan}}, "'y' has no values"),
    ({"series": {"observed": [], "times": []}}, "'y' has no values"),
    ({"series": {"observed": np.c_[DATA, DATA]}}, "'y'.*one column"),
    ({"series": {"times": 0 * TIMES}}, "zero length"),
    ({"series": {"times": DATES}}, "'y'.*time_unit"),
    ({"series": {"times": DATES}, "time_unit": "fortnight"}, "not a fixed length"),
    ({"series": {"times": DATES}, "time_unit": "D", "t0": 0}, "need dates too"),
    ({"t0": 0.3}, "'y'.*before t0 in row 0"),
    ({"distribution": pm.LogNormal, "series": {"observed": changed(COUNTS, 5, 0)}}, "'y'.*support in row 5"),
    ({"distribution": pm.Poisson, "series": {"observed": changed(COUNTS, 6, -1)}}, "'y'.*support in row 6"),
    ({"distribution": pm.Poisson, "series": {"observed": changed(COUNTS, 8, 1.5)}}, "'y'.*support.* row 8"),
    ({"series": {"mu": "X"}}, "'y'.*no state 'X'"),
    ({"series": {"mu": 3.0}}, "No series depends on a state"),
    ({"series": {"sd": 3.0}}, "'y'.*sd"),
    ({"series": {"subject": "a"}}, "'y'.*needs `dims="),
    ({"dims": "subject"}, "'y' needs `subject="),
    ({"dims": "subject", "series": {"subject": "z"}}, "'y'.*unknown subject in row 0"),
    ({"dims": "patient"}, "no dimension 'patient'"),
    ({"function": lambda t, x, p: {"x": -p.kk * x.x}}, "no parameter 'kk'. Did you mean 'k'"),
    ({"function": lambda t, x, p: {"x": -p.k * x["y"]}}, "no state 'y'"),
    ({"function": lambda t, x, p: {"x": 0, "z": 1}}, "no state 'z'"),
    ({"function": lambda t, x, p: {}}, r"no derivative for \['x'\]"),
    ({"function": lambda t, x, p: [x.x]}, "must return a dict"),
    ({"function": lambda t, x, p: {"x": x.x * np.ones(2)}}, r"'x' has shape \(2,\)"),
    ({"function": lambda t, x, p: {"x": 1 if t > 2 else x.x}}, "pt.switch"),
    ({"function": lambda t, x, p: {"x": 1 if x.x else 0}}, "pt.switch"),
    ({"function": lambda t, x, p: {"x": max(x.x, 0)}}, "pt.maximum"),
    ({"function": lambda t, x, p: {"x": math.exp(x.x)}}, "pt.exp"),
    ({"function": lambda t, x, p: {"x": np.interp(t, [0, 1], [0, 1])}}, "pytensor.tensor"),
    ({"initial": {"x": np.nan}}, r"initial\['x'\] is missing"),
    ({"params": {"k": "fast"}}, r"params\['k'\] must be a number"),
    ({"params": {"k": pmp.Input([1, 9], [1, 1])}}, "Input 'k' does not cover"),
    ({"params": {"k": pmp.Input([0, 3, 3, 9], [1, 1, 2, 2])}}, "two values at one time"),
    ({"events": [pmp.Event(-1, add={"x": 1})]}, "Event.*before t0"),
    ({"events": [pmp.Event(1, add={"gut": 1})]}, "no state 'gut'"),
    ({"events": [pmp.Event([1, 2], add={"x": [1, 2, 3]})]}, "length 3"),
    ({"events": [pmp.Event([1, 1], reset={"x": 0})]}, "twice"),
    ({"observations": []}, "is empty"),
    *(
        ({"knots": knots}, "`knots`")
        for knots in (0, 2.5, True, [0, 3, 3, 6], [0, 6, 3], [1, 6], [0, 5], [0, np.nan, 6])
    ),
    *(({"lam": lam}, "`lam` must be") for lam in (0, -1, np.nan, "large")),
    *(({"weights": weights}, "`weights`") for weights in (0, {}, {"y": 1}, {"x": np.inf})),
    ({"order": 1}, "`order`"),
    ({"knots": 10**12}, "too large.*limit"),
]


@pytest.mark.parametrize(("options", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refused_at_once_and_the_model_is_left_clean(options, message):
    with pm.Model(coords={"subject": ["a", "b"]}) as model:
        with pytest.raises((ValueError, TypeError), match=message):
            build(**options)
        assert not model.observed_RVs


def test_bad_arguments_of_fit():
    model, _ = decay_model(as_data=True)
    for options, message in [
        ({"initvals": {"kk": 1}}, "no variable 'kk'"),
        ({"initvals": {"k": -1}}, "'k' is outside its support"),
        ({"initvals": {"k": [1, 2]}}, "shape"),
        ({"lam": 0}, "`lam` must be"),
        ({"alpha": 2}, "`alpha`"),
        ({"horizon": 1}, "`horizon`"),
    ]:
        with pytest.raises(ValueError, match=message):
            quiet_fit(model, **options)
    pm.set_data({"values": DATA[:5]}, model=model)
    with pytest.raises(ValueError, match="not their times or number"):
        quiet_fit(model)
    with pytest.raises(ValueError, match=r"no `pmp\.ProfiledODE`"):
        quiet_fit(pm.Model())


def test_changed_times_are_not_silently_ignored():
    with pm.Model():
        build(series={"times": pm.Data("t", TIMES)})
        assert quiet_fit().converged
        pm.set_data({"t": TIMES + 1})
        with pytest.raises(ValueError, match="not their times or number"):
            quiet_fit()
