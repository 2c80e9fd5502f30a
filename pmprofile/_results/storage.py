"""Saving a fit or a comparison as a DataTree, and loading it again. `docs/storage.md` has the format."""

import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._intervals.covariance import Covariances
from pmprofile._intervals.estimates import Estimates, Link
from pmprofile._likelihood.curve import Curve, Frame
from pmprofile._model.clock import Clock
from pmprofile._model.problem import Setting
from pmprofile._model.weights import Weights
from pmprofile._numerics.spline.inner import Reference
from pmprofile._numerics.spline.mesh import Mesh
from pmprofile._results.comparison import Comparison
from pmprofile._results.result import Fit, Position
from pmprofile._warnings import ignoring

#: Raise this when the layout changes, and make `load` convert the older ones.
FORMAT = 1


def _group(facts: dict[str, Any], **arrays: Any) -> xr.Dataset:
    """Arrays with dimensions of their own, and small facts as JSON, which every backend keeps whole."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(value))], value)
        for name, value in arrays.items()
        if value is not None
    }
    return xr.Dataset(variables, attrs={"facts": json.dumps(facts)})


def _read(node: Any) -> dict[str, Any]:
    return {
        **json.loads(node.attrs["facts"]),
        **{name: value.to_numpy() for name, value in node.data_vars.items()},
    }


def _split(joined: Any, sizes: Sequence[int]) -> list[Any]:
    return np.split(joined, np.cumsum(sizes)[:-1])


def _weights_group(weights: Weights) -> xr.Dataset:
    sizes = [times.size for times in weights.times]
    return _group({"sizes": sizes}, times=np.concatenate(weights.times), logs=np.vstack(weights.logs))


def _read_weights(node: Any) -> Weights:
    own = _read(node)
    return Weights(_split(own["times"], own["sizes"]), _split(own["logs"], own["sizes"]))


def _curve_groups(name: str, curve: Curve) -> dict[str, xr.Dataset]:
    setting, reference, frame = curve.setting, curve.setting.reference, curve.frame
    facts = {
        "name": name,
        "states": frame.states,
        "dim": None if frame.subjects is None else frame.subjects.name,
        "clock": [frame.clock.unit, frame.clock.origin],
        "lam": setting.lam,
        "notice": setting.notice,
        "exact": setting.exact,
        "kappa": curve.kappa,
        "order": setting.meshes[0].order,
        "sizes": [mesh.breaks.size for mesh in setting.meshes],
    }
    group = _group(
        facts,
        subjects=None
        if frame.subjects is None
        else np.array(frame.subjects.tolist() if frame.subjects.dtype.kind == "O" else frame.subjects),
        breaks=np.concatenate([mesh.breaks for mesh in setting.meshes]),
        roughness=np.concatenate([mesh.roughness for mesh in setting.meshes]),
        rows=setting.rows,
        inner_theta=reference.theta,
        coefs=reference.coefs,
        slopes=reference.slopes,
        trusted=np.broadcast_to(reference.trusted, len(setting.meshes)),
        theta=curve.theta,
        jacobian=curve.jacobian,
    )
    return {"": group, "/weights": _weights_group(setting.weights), "/natural": _weights_group(curve.natural)}


def _read_curve(node: Any) -> tuple[str, Curve]:
    own = _read(node)
    pairs = zip(_split(own["breaks"], own["sizes"]), _split(own["roughness"], own["sizes"]), strict=True)
    meshes = [Mesh(breaks, roughness, own["order"]) for breaks, roughness in pairs]
    reference = Reference(own["inner_theta"], own["coefs"], own.get("slopes"), own["trusted"])
    setting = Setting(
        own["lam"],
        meshes,
        _read_weights(node["weights"]),
        reference,
        own["rows"],
        own["notice"],
        own.get("exact", False),
    )
    subjects = None if own["dim"] is None else pd.Index(list(own["subjects"]), name=own["dim"])
    frame = Frame(
        own["states"],
        subjects,
        Clock(*own["clock"]),
        (float(own["breaks"].min()), float(own["breaks"].max())),
    )
    return own["name"], Curve(
        frame, setting, own["theta"], own["jacobian"], _read_weights(node["natural"]), own["kappa"]
    )


def _fit_groups(fit: Fit) -> dict[str, Any]:
    estimates, covariances, optimum = fit._estimates, dict(vars(fit._covariances)), fit._position
    facts = {
        "loglik": fit.loglik,
        "lam": fit.lam,
        "converged": fit.converged,
        "notes": fit.notes,
        "states": list(fit.deviation.index),
        "target": optimum.target,
        "names": optimum.names,
    }
    groups = {
        "fit": _group(
            facts, deviation=fit.deviation.to_numpy(), z=optimum.z, origin=optimum.origin, held=optimum.held
        ),
        "point": _group({"names": list(fit.point)}, **{f"v{i}": v for i, v in enumerate(fit.point.values())}),
        "path": fit.path,
        "estimates": _group(
            {"labels": estimates.labels}, value=estimates.value, jacobian=estimates.jacobian,
            lower=estimates.link.lower, upper=estimates.link.upper, status=estimates.status,
        ),
        "covariances": _group({"default": covariances.pop("default")}, **covariances),
    }  # fmt: skip
    for index, (name, curve) in enumerate(fit._curves.items()):
        groups |= {f"odes/{index}{path}": group for path, group in _curve_groups(name, curve).items()}
    return groups


def _read_fit(tree: xr.DataTree) -> Fit:
    own, point, estimates = _read(tree["fit"]), _read(tree["point"]), _read(tree["estimates"])
    return Fit(
        {name: point[f"v{i}"] for i, name in enumerate(point["names"])},
        own["loglik"],
        own["lam"],
        own["converged"],
        tuple(own["notes"]),
        tree["path"].to_dataset(),
        pd.DataFrame(own["deviation"], pd.Index(own["states"], name="state"), ["total", "lam", "mesh"]),
        pd.DataFrame({"loglik": [own["loglik"]], "count": [1]}),
        Estimates(
            estimates["labels"], estimates["value"], estimates["jacobian"],
            Link(estimates["lower"], estimates["upper"]), estimates["status"],
        ),
        Covariances(**_read(tree["covariances"])),
        dict(_read_curve(tree[f"odes/{index}"]) for index in range(len(tree["odes"].children))),
        Position(own["z"], own["origin"], own["held"], own["target"], own["names"]),
    )  # fmt: skip


def _table_group(table: pd.DataFrame) -> xr.Dataset:
    flat = table.reset_index()
    text = {name: list(flat[name]) for name in flat if flat[name].dtype.kind not in "fiub"}
    facts = {"columns": list(flat), "index": [name for name in table.index.names if name], **text}
    return _group(facts, **{name: flat[name].to_numpy() for name in flat if name not in text})


def _read_table(node: Any) -> pd.DataFrame:
    own = _read(node)
    return (
        pd.DataFrame({name: own[name] for name in own["columns"]}).set_index(own["index"])
        if own["index"]
        else pd.DataFrame()
    )


def _comparison_groups(report: Comparison) -> dict[str, Any]:
    facts = {
        "verdict": report.verdict,
        "stable_from": report.stable_from,
        "ci_prob": report.ci_prob,
        "lams": list(report.trees),
    }
    groups = {
        "comparison": _group(facts),
        "table": _table_group(report.table),
        "parameters": _table_group(report.parameters),
    }
    for index, tree in enumerate(report.trees.values()):
        groups |= {f"trees/{index}{node.path}".rstrip("/"): node.to_dataset() for node in tree.subtree}
    return groups


def _read_comparison(tree: Any) -> Comparison:
    own = _read(tree["comparison"])
    trees = {
        lam: xr.DataTree.from_dict(tree[f"trees/{index}"].to_dict(relative=True))
        for index, lam in enumerate(own["lams"])
    }
    return Comparison(
        _read_table(tree["table"]),
        _read_table(tree["parameters"]),
        trees,
        own["verdict"],
        own["stable_from"],
        own["ci_prob"],
    )


def _replace(new: Path, target: Path) -> None:
    """A file is swapped in one step. A folder is moved aside first, and put back on failure."""
    if not target.is_dir():
        os.replace(new, target)
        return
    old = new.with_name("previous")
    os.replace(target, old)
    try:
        os.replace(new, target)
    except BaseException:
        os.replace(old, target)
        raise


def save(result: Fit | Comparison, path: str | os.PathLike[str]) -> None:
    """Write a fit or a comparison as a DataTree: zarr if `path` ends in ``.zarr``, else netCDF.

    Nothing is pickled. If the write fails, whatever was at `path` stays as it was.
    """
    if not isinstance(result, Fit | Comparison):
        raise TypeError("`save` takes a `Fit` or a `Comparison`. A posterior has its own `to_netcdf`.")
    target = Path(path).resolve()
    as_zarr = target.suffix == ".zarr"
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.is_dir() and not (
        as_zarr and any((target / name).exists() for name in ("zarr.json", ".zgroup"))
    ):
        raise IsADirectoryError(f"{target} is a folder that is not a zarr store. Give the name of a file.")
    kind, groups = (
        ("fit", _fit_groups(result))
        if isinstance(result, Fit)
        else ("comparison", _comparison_groups(result))
    )
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs={"pmprofile_format": FORMAT, "pmprofile_kind": kind}), **groups}
    )
    folder = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    try:
        if as_zarr:
            with ignoring(Warning, ".*Zarr (V|format )3 specification"):
                tree.to_zarr(folder / "new", consolidated=False)
        else:
            tree.to_netcdf(folder / "new", engine="h5netcdf")
        _replace(folder / "new", target)
    finally:
        if target.exists() or not (folder / "previous").exists():
            shutil.rmtree(folder, ignore_errors=True)


def load(path: str | os.PathLike[str], *, model: Any = None) -> Any:
    """Read what `save` wrote, as a `Fit` or a `Comparison`.

    A fit's tables and trajectory need no model. To sample, profile or forecast from it, give the
    `model` here or use it inside that model's block.
    """
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no file {path}.")
    options: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if Path(path).is_dir() else {"engine": "h5netcdf"}
    )
    try:
        with xr.open_datatree(path, **options) as opened:
            tree = opened.load()
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a netCDF file or zarr store from `pmp.save`."
        ) from error
    version = tree.attrs.get("pmprofile_format")
    if version is None:
        raise ValueError(
            f"{path} was not written by `pmp.save`. Open a posterior with `xarray.open_datatree`."
        )
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but this pmprofile reads up to {FORMAT}. Upgrade pmprofile."
        )
    if tree.attrs["pmprofile_kind"] == "comparison":
        return _read_comparison(tree)
    fit = _read_fit(tree)
    if model is not None:
        fit = replace(fit, _frozen=fit._matched(model))
    return fit
