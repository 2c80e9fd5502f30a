"""One ODE's fitted curve as groups of a DataTree, and back. `docs/storage.md` has the format."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._likelihood.curve import Curve, Frame
from pmprofile._model.problem.problem import Exact, Setting
from pmprofile._model.problem.weights import Weights
from pmprofile._model.reading.clock import Clock
from pmprofile._model.reading.inputs import Table
from pmprofile._numerics.interpolant import Interpolant
from pmprofile._numerics.machine import Accuracy
from pmprofile._numerics.spline.inner import Reference
from pmprofile._numerics.spline.mesh import Mesh


def group_of(facts: dict[str, Any], **arrays: Any) -> xr.Dataset:
    """Arrays with dimensions of their own, and small facts as JSON, which every backend keeps whole."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(value))], value)
        for name, value in arrays.items()
        if value is not None
    }
    return xr.Dataset(variables, attrs={"facts": json.dumps(facts)})


def read_group(node: Any) -> dict[str, Any]:
    return {
        **json.loads(node.attrs["facts"]),
        **{name: value.to_numpy() for name, value in node.data_vars.items()},
    }


def _split(joined: Any, sizes: Sequence[int]) -> list[Any]:
    return np.split(joined, np.cumsum(sizes)[:-1])


def _weights_group(weights: Weights) -> xr.Dataset:
    sizes = [times.size for times in weights.times]
    return group_of({"sizes": sizes}, times=np.concatenate(weights.times), logs=np.vstack(weights.logs))


def _read_weights(node: Any) -> Weights:
    own = read_group(node)
    return Weights(_split(own["times"], own["sizes"]), _split(own["logs"], own["sizes"]))


def _frame_groups(frame: Frame) -> dict[str, xr.Dataset]:
    facts = {
        "states": frame.states,
        "dim": None if frame.subjects is None else frame.subjects.name,
        "clock": [frame.clock.unit, frame.clock.origin, frame.clock.zoned],
        "interval": frame.interval,
        "onset": frame.onset,
        "inputs": list(frame.inputs),
    }
    subjects = None if frame.subjects is None else frame.subjects.to_numpy()
    if subjects is not None and subjects.dtype.kind == "O":
        subjects = np.array(list(map(str, subjects)))
    groups = {"/frame": group_of(facts, subjects=subjects)}
    for index, tables in enumerate(frame.inputs.values()):
        facts = {
            "step": tables[0].step,
            "start": tables[0].start,
            "sizes": [own.times.size for own in tables],
        }
        groups[f"/frame/{index}"] = group_of(facts, times=np.concatenate([own.times for own in tables]))
    return groups


def _read_frame(node: Any, own: dict[str, Any]) -> Frame:
    inputs = {}
    for index, name in enumerate(own["inputs"]):
        table = read_group(node[f"frame/{index}"])
        inputs[name] = [
            Table(times, np.full(times.size, np.nan), table["step"], table["start"])
            for times in _split(table["times"], table["sizes"])
        ]
    subjects = None if own["dim"] is None else pd.Index(list(own["subjects"]), name=own["dim"])
    return Frame(own["states"], subjects, Clock(*own["clock"]), tuple(own["interval"]), own["onset"], inputs)


def _interpolants_group(interpolants: Sequence[Interpolant]) -> xr.Dataset:
    """Two arrays get other names, since a group shares its parent's dimensions."""
    parts = zip(*((own.breaks, own.at_breaks, own.coefs, own.resolved) for own in interpolants), strict=True)
    arrays = dict(zip(("edges", "at_edges", "pieces", "resolved"), map(np.concatenate, parts), strict=True))
    return group_of({"sizes": [own.resolved.size for own in interpolants]}, **arrays)


def _read_interpolants(node: Any) -> list[Interpolant]:
    own = read_group(node)
    by_edge = (_split(own[name], np.add(own["sizes"], 1).tolist()) for name in ("edges", "at_edges"))
    by_piece = (_split(own[name], own["sizes"]) for name in ("pieces", "resolved"))
    return list(map(Interpolant, *by_edge, *by_piece))


def curve_groups(name: str, curve: Curve) -> dict[str, xr.Dataset]:
    setting, groups = curve.setting, _frame_groups(curve.frame)
    facts: dict[str, Any] = {"name": name, "exact": setting.exact}
    arrays = {"rows": setting.rows, "theta": curve.theta, "jacobian": curve.jacobian, "slots": curve.slots}
    if curve.interpolants:
        groups["/interpolants"] = _interpolants_group(curve.interpolants)
    if isinstance(setting, Exact):
        facts |= {"tolerance": setting.accuracy.tolerance, "floor": setting.accuracy.floor}
        return {"": group_of(facts, **arrays), **groups}
    meshes, reference = setting.meshes, setting.reference
    facts |= {
        "lam": setting.lam,
        "notice": setting.notice,
        "kappa": curve.kappa,
        "order": meshes[0].order,
        "sizes": [mesh.breaks.size for mesh in meshes],
    }
    arrays |= {
        "breaks": np.concatenate([mesh.breaks for mesh in meshes]),
        "roughness": np.concatenate([mesh.roughness for mesh in meshes]),
        "inner_theta": reference.theta,
        "coefs": reference.coefs,
        "slopes": reference.slopes,
        "trusted": np.broadcast_to(reference.trusted, len(meshes)),
    }
    weights = {"/weights": setting.weights, "/natural": curve.natural or setting.weights}
    return {
        "": group_of(facts, **arrays),
        **groups,
        **{key: _weights_group(own) for key, own in weights.items()},
    }


def read_curve(node: Any, fit: dict[str, Any]) -> tuple[str, Curve]:
    own = read_group(node)
    if "frame" in node.children:
        own |= read_group(node["frame"])
    else:  # format 1
        inexact = any(
            "is too small for the spline" in note or "predicts best" in note for note in fit["notes"]
        )
        interval = float(own["breaks"].min()), float(own["breaks"].max())
        own |= {"interval": interval, "onset": False, "inputs": [], "exact": fit["converged"] and not inexact}
    setting: Setting | Exact
    if "breaks" in own:
        pairs = zip(_split(own["breaks"], own["sizes"]), _split(own["roughness"], own["sizes"]), strict=True)
        meshes = [Mesh(breaks, roughness, own["order"]) for breaks, roughness in pairs]
        reference = Reference(own["inner_theta"], own["coefs"], own.get("slopes"), own["trusted"])
        weights, natural = _read_weights(node["weights"]), _read_weights(node["natural"])
        setting = Setting(own["lam"], meshes, weights, reference, own["rows"], own["notice"], own["exact"])
    else:
        setting, natural = Exact(own["rows"], Accuracy(own["tolerance"], own["floor"])), None
    interpolants = _read_interpolants(node["interpolants"]) if "interpolants" in node.children else []
    return own["name"], Curve(
        _read_frame(node, own), setting, own["theta"], own["jacobian"], natural, own.get("kappa", 1.0),
        own.get("slots"), interpolants,
    )  # fmt: skip
