"""What the checks of a fit draw, against the numbers that they stand for."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmprofile as pmp
from pmprofile._reports.vpc import _binned
from tests.decay import DATA, TIMES, decay_model, quiet_fit, rhs


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(decay_model()[0], starts=1)


def labelled(axis, label):
    return next(line for line in axis.lines if line.get_label() == label)


def band_at(axis, time):
    corners = axis.collections[0].get_paths()[0].vertices
    return np.unique(corners[corners[:, 0] == time, 1])


def test_the_diagnostics_show_the_residuals(fit):
    by_time, by_mean, normal, lagged = pmp.plot_diagnostics(fit).axes
    mean = fit.point["x0"] * np.exp(-fit.point["k"] * TIMES)
    residuals = (DATA - mean) / fit.point["sigma"]
    np.testing.assert_allclose(by_time.lines[0].get_xydata(), np.c_[TIMES, residuals], atol=1e-4)
    np.testing.assert_allclose(by_mean.lines[0].get_xydata(), np.c_[mean, residuals], atol=1e-4)
    quantiles = stats.norm.ppf((np.arange(25) + 0.5) / 25)
    np.testing.assert_allclose(normal.lines[0].get_xydata(), np.c_[quantiles, np.sort(residuals)], atol=1e-4)
    expected = [np.mean(residuals[lag:] * residuals[:-lag]) / np.mean(residuals**2) for lag in range(1, 13)]
    np.testing.assert_allclose([bar.get_height() for bar in lagged.patches[::2]], expected, atol=1e-4)
    np.testing.assert_allclose(pmp.plot_predictions(fit).axes[0].lines[0].get_xydata().T, [mean, DATA], 1e-4)


def test_the_check_of_one_subject_is_the_spread_of_its_simulated_data(fit):
    (axis,) = pmp.plot_vpc(fit, 3000, ci_prob=0.8, random_seed=0).axes
    mean, sigma = fit.point["x0"] * np.exp(-fit.point["k"] * TIMES), fit.point["sigma"]
    np.testing.assert_allclose(labelled(axis, "simulated median").get_ydata(), mean, atol=0.1 * sigma)
    np.testing.assert_allclose(band_at(axis, 3), stats.norm.interval(0.8, mean[12], sigma), atol=0.1 * sigma)
    assert len(labelled(pmp.plot_vpc(fit, 10, bins=3).axes[0], "median").get_xdata()) == 3
    with pytest.raises(ValueError, match="needs doses"):
        pmp.plot_vpc(fit, after_dose=True)


def test_bins_are_the_planned_times_of_a_study():
    times = pmp.example_data("theophylline")["Time"].to_numpy()
    medians = [np.median(times[own]) for own in _binned(times, None)]
    np.testing.assert_allclose(medians, [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24], rtol=0.1)
    even = _binned(np.arange(120.0), 4)
    assert len(even) == 4
    np.testing.assert_array_equal(np.concatenate(even), np.arange(120))
    assert [own.size for own in _binned(np.ones(30), None)] == [30]


def test_curves_pass_through_concentrations_and_keep_a_short_peak():
    """Five subjects, of whom the last is followed for far longer than a dose lasts."""
    names, doses = list("abcde"), np.arange(1.0, 6)
    table = pd.DataFrame({"who": np.repeat(names, 4), "time": np.tile([1.1, 1.2, 1.5, 2], 5)})
    table.loc[19, "time"] = 500
    exact = 10 * doses.repeat(4) * np.exp(-2 * (table["time"] - 1))
    with pm.Model(coords={"subject": names}):
        series = pmp.Observed(
            "level", pm.Censored, dist=lambda t, x, p: pm.Normal.dist(10 * x.x, 0.1), lower=2, upper=None,
            times=table["time"], subject=table["who"], observed=exact.clip(2),
        )  # fmt: skip
        pmp.ProfiledODE(
            "pk", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": 0}, observations=[series], t0=0,
            events=[pmp.Event(np.ones(5), add={"x": doses}, subject=names)], dims="subject",
        )  # fmt: skip
        fit = quiet_fit(starts=1, lam=np.inf)
    axis = pmp.plot_trajectory(fit).axes[1]
    times, curve = labelled(axis, "c").get_data()
    np.testing.assert_allclose(curve, 30 * np.exp(-fit.point["k"] * (times - 1)) * (times > 1), atol=1e-5)
    assert curve.max() > 29
    assert not axis.collections
    axis = pmp.plot_trajectory(fit, subjects=["b", "a"]).axes[1]
    assert labelled(axis, "b").get_xdata().max() == 2
    spread = 1.96 * 20 * np.exp(-2) * fit.summary().loc["k", "se"]
    assert np.ptp(band_at(axis, 2)) == pytest.approx(2 * spread, rel=0.2)
    with pytest.raises(ValueError, match="`subjects` must be labels of 'subject'"):
        pmp.plot_trajectory(fit, subjects=["z"])
