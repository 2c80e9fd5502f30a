"""A table of data, with a column for each item of a vector state."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import least_squares

import pmprofile as pmp
from tests.decay import quiet_fit, rhs

T, AGES = np.linspace(0.5, 4, 8), ["young", "adult", "old"]
RATES, START, NOISE = np.array([0.3, 0.6, 1.0]), np.array([4.0, 3, 5]), np.array([0.05, 0.1, 0.2])
MEAN = START * np.exp(-RATES * T[:, None])
Y = np.random.default_rng(0).normal(MEAN, NOISE)
GAPPED = np.where(np.eye(8, 3, -2), np.nan, Y)
FRAME = pd.DataFrame(Y, columns=AGES)
ARRAY = xr.DataArray(Y, {"age": AGES}, ("time", "age"))
SHUFFLED = ["old", "young", "adult"]


def build(observed, sigma=NOISE, dims="age", subjects=None, **options):
    with pm.Model(coords={"age": AGES, "time": T, "who": ["a", "b", "c"]}) as model:
        observed, sigma = (own() if callable(own) else own for own in (observed, sigma))
        series = pmp.Observed(
            "y", pm.Normal, mu="x", sigma=sigma, times=T, observed=observed, dims=dims, subject=subjects
        )
        params, initial = {"k": pm.Normal("k", RATES, 0.01, dims="age")}, {"x": START}
        if subjects is not None:
            options, initial = {"dims": "who"}, {"x": np.tile(START, (3, 1))}
        pmp.ProfiledODE("x", rhs, params=params, initial=initial, observations=[series], t0=0, **options)
    return model


def loglik(model):
    return model.compile_logp(model["y"], mode="FAST_COMPILE")({"k": RATES})


@pytest.mark.parametrize(
    ("observed", "sigma"),
    [
        (Y.tolist(), NOISE),
        (Y, pd.Series(NOISE, AGES)[SHUFFLED]),
        (FRAME[SHUFFLED], (0 * FRAME + NOISE)[SHUFFLED]),
        (pl.from_pandas(FRAME[SHUFFLED]), (0 * ARRAY[0] + NOISE).sel(age=SHUFFLED)),
        (ARRAY.sel(age=SHUFFLED).T, (0 * ARRAY + NOISE).sel(age=SHUFFLED).T),
        (lambda: pm.Data("values", Y), lambda: pm.Data("noise", NOISE, dims="age")),
    ],
    ids=["lists", "array", "pandas", "polars", "transposed xarray", "pm.Data"],
)
def test_columns_are_matched_by_label(observed, sigma):
    model = build(observed, sigma, ("time", "age"))
    assert model.named_vars_to_dims["y"] == ("time", "age")
    assert loglik(model) == pytest.approx(stats.norm.logpdf(Y, MEAN, NOISE).sum(), abs=0.01)


def test_other_labels_are_refused():
    with pytest.raises(ValueError, match="dimension 'age' has the labels"):
        build(FRAME.rename(columns={"old": "aged"}))
    with pytest.raises(ValueError, match=r"`sigma` has the labels.*'aged'"):
        build(FRAME, pd.Series(NOISE, ["young", "adult", "aged"]))


def test_a_variable_by_subject_is_not_taken_for_one_by_column():
    who = np.arange(8) % 3
    model = build(Y, lambda: pm.Data("noise", NOISE, dims="who"), subjects=np.array(list("abc"))[who])
    assert loglik(model) == pytest.approx(stats.norm.logpdf(Y, MEAN, NOISE[who, None]).sum(), abs=0.01)


def test_predictions_have_the_tables_dimensions():
    draws = pm.sample_prior_predictive(
        200, build(FRAME[SHUFFLED]), random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    y = draws["prior_predictive"]["y"]
    assert (y.dims[2:], list(y["age"])) == (("y_row", "age"), AGES)
    np.testing.assert_array_equal(draws["observed_data"]["y"], Y)
    standardised = (y[0] - START * np.exp(-draws["prior"]["k"].values[0, :, None] * T[:, None])) / NOISE
    np.testing.assert_allclose([standardised.mean(), standardised.std()], [0, 1], atol=0.05)


@pytest.mark.parametrize("values", [Y, GAPPED], ids=["whole", "with gaps"])
def test_a_fit_is_least_squares_and_plots_each_column(values):
    fit = quiet_fit(build(pd.DataFrame(values, columns=AGES)[SHUFFLED]))
    best = least_squares(
        lambda k: np.nan_to_num((START * np.exp(-k * T[:, None]) - values) / NOISE).ravel(), RATES
    )
    se = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    np.testing.assert_allclose(fit.summary()["estimate"], best.x, rtol=1e-3)
    np.testing.assert_allclose(fit.summary()["se"], se, rtol=0.05)
    replicates = pmp.bootstrap(fit, 30, random_seed=1, progressbar=False)
    np.testing.assert_allclose(replicates.table["se"], se, rtol=0.5)
    figure = pmp.plot_trajectory(fit)
    for axis, column in zip(figure.axes, values.T, strict=True):
        np.testing.assert_array_equal(axis.lines[1].get_ydata(), column[~np.isnan(column)])
    plt.close(figure)
