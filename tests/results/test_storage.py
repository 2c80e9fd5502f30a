"""Saved fits: what they answer without their model, and which models they accept."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.optimize import curve_fit

import pmprofile as pmp
from tests.decay import DATA, TIMES, assert_posterior, decay_model, grid_posterior, quiet_fit, rhs
from tests.noisy import spring_model

QUIET = {"random_seed": 1, "progressbar": False}
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(decay_model()[0])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def assert_same_bands(loaded, fit, times=None):
    found, expected = (pmp.bands(own, times, inputs=True) for own in (loaded, fit))
    xr.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-6, atol=1e-9)
    xr.testing.assert_allclose(found["se"], expected["se"], rtol=1e-4, atol=1e-6)


def assert_same_fit(loaded, fit):
    for kind in ("information", "sandwich", "newey-west"):
        pd.testing.assert_frame_equal(loaded.summary(0.8, kind), fit.summary(0.8, kind))
    pd.testing.assert_frame_equal(loaded.deviation, fit.deviation)
    pd.testing.assert_frame_equal(loaded.optima, fit.optima)
    xr.testing.assert_equal(loaded.path, fit.path)
    assert_same_bands(loaded, fit)
    np.testing.assert_equal(loaded.point, fit.point)
    assert repr(loaded) == repr(fit)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_saving_and_loading(fit, tmp_path, suffix):
    path = tmp_path / f"result{suffix}"
    pmp.save(fit, path)
    pmp.save(pmp.load(path), path)
    assert_same_fit(pmp.load(path), fit)
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


def dosed_model(
    *, order="kc", gain=1.0, volume=2.0, second=3.0, late=20.0, shift=0.0, law=pm.Normal, upper=2.0, pull=0.0
):
    """A model that only the top rung can fit: it has an estimated lag. Each option changes one thing."""
    times = np.linspace(0.25, 8, 32)
    since = times[:, None] - [0.6, 3.6]
    level = (4 * np.exp(-0.5 * since) * (since > 0)).sum(axis=1) + 0.4 * (1 - np.exp(-0.5 * times))
    with pm.Model() as model:
        supply = pm.Normal("supply", 0.2, 1, shape=2)
        params = {"k": pm.LogNormal("k", -0.5), "c": pm.Data("c", 1.0), "v": volume}
        pm.Potential("pull", -pull * params["k"])
        y = np.random.default_rng(0).normal(level / 2 + shift, 0.02)
        pmp.ProfiledODE(
            "pk",
            lambda t, x, p: {"x": p.c * p.supply - gain * p.k * x.x},
            params={name: params[name] for name in order + "v"} | {"supply": pmp.Input([0, 8], supply)},
            initial={"x": 0.0},
            t0=0,
            events=[pmp.Event([0, second, late], add={"x": 4}, lag=pm.Uniform("lag", 0, upper, initval=0.6))],
            observations=[
                pmp.Observed("y", law, mu=lambda t, x, p: x.x / p.v, sigma=0.02, times=times, observed=y)
            ],
        )
    return model


@pytest.fixture(scope="module")
def dosed(tmp_path_factory):
    fit, path = quiet_fit(dosed_model(), starts=1), tmp_path_factory.mktemp("dosed") / "fit.nc"
    pmp.save(fit, path)
    return fit, path


def test_a_fit_at_the_top_rung_needs_no_model_within_its_interval(dosed):
    fit, loaded = dosed[0], pmp.load(dosed[1])
    jumps = fit.point["lag"] + np.array([0, 3])
    assert fit.lam == np.inf
    with pm.Model():
        assert_same_fit(loaded, fit)
        assert_same_bands(loaded, fit, np.r_[jumps + 1e-9, jumps, jumps - 1e-9])
    with pytest.raises(TypeError, match="without its model"):
        loaded.trajectory([9.0])
    with dosed_model():
        assert_same_bands(loaded, fit, [9.0, 25.0])
    with dosed_model(gain=2.0), pytest.raises(ValueError, match="equation of 'x'"):
        loaded.trajectory([9.0])


def test_estimated_inputs_follow_the_states(dosed):
    fit, times = dosed[0], [0, 2, 8, 11]
    shares = np.array([[1, 0], [0.75, 0.25], [0, 1], [0, 1]])
    names = ["supply[0]", "supply[1]"]
    spread = pmp.bands(fit, times, inputs=True).sel(state="supply")
    np.testing.assert_allclose(spread["estimate"], shares @ fit.point["supply"])
    np.testing.assert_allclose(
        spread["se"] ** 2, np.diag(shares @ fit.covariance().loc[names, names] @ shares.T)
    )
    assert list(fit.trajectory()["state"]) == ["x"]
    assert list(fit.trajectory(inputs=True)["state"]) == ["x", "supply"]
    assert pmp.plot_trajectory(fit).axes[1].get_title().startswith("supply")
    draws = {name: fit.point[name] * np.ones((1, 3, 1))[..., 0] for name in ("k", "lag")}
    draws = {name: (("chain", "draw"), own) for name, own in draws.items()}
    supply = np.arange(6.0).reshape(1, 3, 2)
    posterior = xr.Dataset(draws | {"supply": (("chain", "draw", "item"), supply)})
    found = pmp.bands(
        xr.DataTree.from_dict({"posterior": posterior}), times, model=dosed_model(), inputs=True
    )
    np.testing.assert_allclose(found["draws"].sel(state="supply"), supply[0] @ shares.T)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"order": "ck"}, "`params` are"),
        ({"gain": 1.001}, "equation of 'x'"),
        ({"volume": 2.1}, r"params\['v'\]"),
        ({"second": 3.01}, "solution differs"),
        ({"late": 21.0}, "solution differs"),
        ({"shift": 1e-3}, "data of 'y'"),
        ({"law": pm.LogNormal, "shift": 0.0}, "of 'y'"),
        ({"upper": 3.0}, "'lag' has other bounds"),
        ({"pull": 1.0}, "Potential"),
    ],
)
def test_another_model_is_refused_by_what_differs(dosed, change, named):
    with pytest.raises(ValueError, match=named):
        pmp.load(dosed[1], model=dosed_model(**change))


def test_a_spline_is_saved_with_its_continuation_for_subjects_that_end_early(tmp_path):
    with pm.Model(coords={"subject": [7, 3]}) as model:
        who = np.where((TIMES < 3) & (np.arange(TIMES.size) % 2), 3, 7)
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.15, times=TIMES, observed=DATA, subject=who)
        options = {"dims": "subject", "events": [pmp.Event(4.1, add={"x": 0.01})], "lam": 1e3}
        pmp.ProfiledODE(
            "x", rhs, params={"k": pm.HalfFlat("k")}, initial={"x": None}, observations=[series], **options
        )
    fit = quiet_fit(model)
    pmp.save(fit, tmp_path / "fit.nc")
    assert_same_fit(pmp.load(tmp_path / "fit.nc"), fit)
    assert_same_bands(pmp.load(tmp_path / "fit.nc", model=model), fit, [1, 5, 9])


@pytest.mark.parametrize("loaded", [False, True])
def test_a_fit_keeps_the_data_that_made_it(tmp_path, loaded):
    with pm.Model() as model:
        series = pmp.Observed(
            "y",
            pm.Normal,
            mu="x",
            sigma=pm.Data("noise", 0.15),
            times=TIMES,
            observed=pm.Data("values", DATA),
        )
        pmp.ProfiledODE(
            "x",
            rhs,
            params={"k": pm.LogNormal("k")},
            initial={"x": pm.Data("dose", 4.0)},
            observations=[series],
        )
    fit = quiet_fit(model)
    pmp.save(fit, tmp_path / "fit.nc")

    def answers(fit):
        return [
            pmp.profile(fit, progressbar=False).table.to_numpy(),
            pmp.bootstrap(fit, 4, **QUIET).samples.to_numpy(),
            pmp.bands(fit, [1.0, 9.0]).to_dataarray(),
            fit.residuals(),
            *(line.get_ydata() for line in pmp.plot_trajectory(fit).axes[0].lines),
        ]

    before = answers(fit)
    fit = pmp.load(tmp_path / "fit.nc", model=model) if loaded else quiet_fit(model)
    pm.set_data({"dose": 8.0, "values": 2 * DATA * np.exp(-TIMES / 2), "noise": 0.1}, model=model)
    for found, expected in zip(answers(fit), before, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
    with pytest.raises(ValueError, match="data of 'y' differ"):
        pmp.load(tmp_path / "fit.nc", model=model)
    refitted = curve_fit(lambda t, k: 8 * np.exp(-k * t), TIMES, model["values"].get_value())[0][0]
    for old in (fit, pmp.load(tmp_path / "fit.nc")):
        tree = pmp.sample(old, model=model, **QUIET)
        assert tree["posterior"]["k"].mean() == pytest.approx(refitted, abs=0.01)
    for found, expected in zip(answers(fit), before, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_saving_subjects_and_dates(tmp_path):
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(TIMES, "D")
    who = np.resize(["ann", "bo"], TIMES.size)
    with pm.Model(coords={"subject": ["bo", "ann"]}):
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=0.15, times=dates, observed=DATA, subject=who)
        options = {"dims": "subject", "time_unit": "D", "events": [pmp.Event(dates[5], add={"x": 0.01})]}
        pmp.ProfiledODE(
            "x",
            rhs,
            params={"k": pm.HalfFlat("k", dims="subject")},
            initial={"x": 4},
            observations=[series],
            **options,
        )
        fit = quiet_fit()
    for name in ("fit.nc", "fit.zarr"):
        pmp.save(fit, tmp_path / name)
        assert_same_fit(pmp.load(tmp_path / name, model=fit._frozen.model), fit)
    assert [line.get_label() for line in pmp.plot_trajectory(fit).axes[0].lines[::2]] == ["bo", "ann"]


def test_format_1_still_opens_and_samples():
    model, _ = decay_model()
    fit = pmp.load(STORED / "fit_format_1.nc", model=model)
    np.testing.assert_allclose(
        fit.summary()["estimate"], quiet_fit(decay_model()[0]).summary()["estimate"], rtol=1e-3
    )
    assert_posterior(pmp.sample(fit, **QUIET), grid_posterior())
    report = pmp.load(STORED / "comparison_format_1.nc")
    assert list(report.trees) == [1.0, 100.0]
    assert report.parameters.loc[(100.0, "k"), "mean"] == pytest.approx(
        report.trees[100.0]["posterior"]["k"].mean()
    )
    with pytest.raises(ValueError, match="data of 'y' differ"):
        pmp.load(STORED / "fit_format_1.nc", model=decay_model(observed=DATA + 0.01)[0])
    with pm.Model() as other:
        k, x0, sigma = pm.LogNormal("k"), pm.Normal("x0", 3, 3), pm.HalfNormal("sigma")
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=sigma, times=TIMES, observed=DATA)
        faster = lambda t, x, p: {"x": -1.01 * p.k * x.x}  # noqa: E731
        pmp.ProfiledODE("decay", faster, params={"k": k}, initial={"x": x0}, observations=[series])
    with pytest.raises(ValueError, match="log-likelihood at the estimate"):
        pmp.load(STORED / "fit_format_1.nc", model=other)
    with pytest.raises(ValueError, match="not of the ODE"):
        pmp.load(STORED / "fit_format_1.nc", model=decay_model(2 * TIMES)[0])


@pytest.mark.parametrize(("name", "writer"), [("fit.nc", "to_netcdf"), ("fit.zarr", "to_zarr")])
def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch, name, writer):
    def half_written(self, path, **options):
        if path is not None:  # netCDF is made in memory
            Path(path).write_text("half")
        raise OSError("disk full")

    pmp.save(fit, tmp_path / name)
    monkeypatch.setattr(xr.DataTree, writer, half_written)
    with pytest.raises(OSError, match="disk full"):
        pmp.save(fit, tmp_path / name)
    assert_same_fit(pmp.load(tmp_path / name), fit)
    assert [file.name for file in tmp_path.iterdir()] == [name]


def test_files_that_are_not_ours(fit, tmp_path):
    (tmp_path / "text.nc").write_text("a,b")
    xr.DataTree().to_netcdf(tmp_path / "other.nc")
    xr.DataTree(xr.Dataset(attrs={"pmprofile_format": 99})).to_netcdf(tmp_path / "newer.nc")
    for name, message in {"text.nc": "damaged", "other.nc": "not written by", "newer.nc": "Upgrade"}.items():
        with pytest.raises(ValueError, match=message):
            pmp.load(tmp_path / name)
    with pytest.raises(IsADirectoryError):
        pmp.save(fit, tmp_path)


def test_format_2_still_opens_and_knows_its_model():
    for name, model in {"fit": decay_model()[0], "exact_fit": dosed_model()}.items():
        alone, fit = (pmp.load(STORED / f"{name}_format_2.nc", model=own) for own in (None, model))
        assert_same_bands(alone, fit)
        np.testing.assert_allclose(
            alone.summary(), quiet_fit(model, starts=1).summary(), rtol=2e-3, atol=1e-4
        )
    with pytest.raises(ValueError, match="equation of 'x'"):
        pmp.load(STORED / "exact_fit_format_2.nc", model=dosed_model(gain=1.01))


def test_a_comparison_in_format_2_opens_whole(fit):
    report, lams = pmp.load(STORED / "comparison_format_2.nc"), [1e3, np.inf]
    assert list(report.trees) == list(report.table.index) == lams
    assert (report.stable_from, report.ci_prob) == (1e3, 0.9)
    assert report.verdict == "The answers are stable from λ = 1000."
    assert report.verdict in repr(report)
    assert report.table.shape == (2, 13)
    assert report.table.notna().all(axis=None)
    np.testing.assert_allclose(report.table["loglik"], fit.loglik, atol=0.05)
    for lam, tree in report.trees.items():
        assert {"posterior", "sample_stats", "observed_data", "profiling", "log_likelihood"} <= set(tree)
        np.testing.assert_allclose(
            tree["observed_data"]["y"], DATA, rtol=1e-15
        )  # exp may differ in its last bit
        own = report.parameters.loc[lam]
        np.testing.assert_allclose(own[["estimate", "se", "lower", "upper"]], fit.summary(0.9), rtol=0.01)
        np.testing.assert_allclose(own["mean"], [tree["posterior"][name].mean() for name in own.index])
    assert pmp.plot_comparison(report).axes


def test_a_file_that_has_lost_or_changed_any_part_does_not_load(fit, tmp_path):
    pmp.save(fit, store := tmp_path / "fit.zarr")
    for chunk in sorted(file for file in store.rglob("*") if file.is_file())[::15]:
        chunk.rename(aside := tmp_path / "aside")
        with pytest.raises(ValueError, match="damaged"):
            pmp.load(store)
        aside.rename(chunk)
    pmp.save(fit, path := tmp_path / "fit.nc")
    whole, place = path.read_bytes(), path.read_bytes().index(fit._covariances.inverse.tobytes())
    changed = whole[:place] + b"\0" * 8 + whole[place + 8 :]
    for content in (changed, changed[:-60] + b"\0" * 60, whole[:-48] + b"\0" * 48, whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            pmp.load(path)


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the size of files")
def test_a_full_disk_keeps_the_old_file_and_the_process(fit, tmp_path):
    import resource

    pmp.save(fit, path := tmp_path / "fit.nc")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, before[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            pmp.save(fit, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert pmp.load(path).loglik == fit.loglik


def test_format_3_still_opens_whole():
    model = spring_model(
        xr.open_dataset(STORED / "comparison_format_3.nc", group="trees/0/observed_data")["y"]
        .load()
        .to_numpy()
    )
    alone, fit = (pmp.load(STORED / "noisy_fit_format_3.nc", model=own) for own in (None, model))
    np.testing.assert_allclose(alone.summary(), quiet_fit(model).summary(), rtol=2e-3)
    xr.testing.assert_allclose(pmp.bands(alone), pmp.bands(fit), atol=2e-3)
    report = pmp.load(STORED / "comparison_format_3.nc")
    assert list(report.trees) == ["with noise", "ODE alone"]
    assert report.table.loc["with noise", "loglik"] == pytest.approx(fit.loglik)
    assert report.parameters.loc[("with noise", "s"), "mean"] == pytest.approx(
        report.trees["with noise"]["posterior"]["s"].mean().item()
    )
