"""One ODE's fitted curve as groups of a DataTree, and back. `docs/storage.md` has the format."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._likelihood.choice import MEMBERS, member_of
from pmprofile._likelihood.curve import Curve, Frame
from pmprofile._likelihood.groups import group_of, read_group, split_by
from pmprofile._model.reading.clock import Clock
from pmprofile._model.reading.inputs import Table
from pmprofile._numerics.interpolant import Interpolant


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
            "interpolation": tables[0].interpolation,
            "lag": tables[0].lag,
            "start": tables[0].start,
            "sizes": [own.times.size for own in tables],
        }
        groups[f"/frame/{index}"] = group_of(facts, times=np.concatenate([own.times for own in tables]))
    return groups


def _read_frame(node: xr.DataTree, own: dict[str, Any]) -> Frame:
    inputs = {}
    for index, name in enumerate(own["inputs"]):
        table = read_group(node.children["frame"].children[str(index)])
        kind = table.get(
            "interpolation", "step" if table.get("step") else "linear"
        )  # format 2 has only those
        inputs[name] = [
            Table(times, np.full(times.size, np.nan), kind, table["start"], table.get("lag"))
            for times in split_by(table["times"], table["sizes"])
        ]
    subjects = None if own["dim"] is None else pd.Index(list(own["subjects"]), name=own["dim"])
    return Frame(own["states"], subjects, Clock(*own["clock"]), tuple(own["interval"]), own["onset"], inputs)


def _interpolants_group(interpolants: Sequence[Interpolant]) -> xr.Dataset:
    """Two arrays get other names, since a group shares its parent's dimensions."""
    parts = zip(*((own.breaks, own.at_breaks, own.coefs, own.resolved) for own in interpolants), strict=True)
    arrays = dict(zip(("edges", "at_edges", "pieces", "resolved"), map(np.concatenate, parts), strict=True))
    return group_of({"sizes": [own.resolved.size for own in interpolants]}, **arrays)


def _read_interpolants(node: xr.DataTree) -> list[Interpolant]:
    own = read_group(node)
    by_edge = (split_by(own[name], np.add(own["sizes"], 1).tolist()) for name in ("edges", "at_edges"))
    by_piece = (split_by(own[name], own["sizes"]) for name in ("pieces", "resolved"))
    return list(map(Interpolant, *by_edge, *by_piece))


def curve_groups(name: str, curve: Curve) -> dict[str, xr.Dataset]:
    groups = curve.stored() | _frame_groups(curve.frame)
    facts = {"name": name, "likelihood": member_of(curve.setting).name, "exact": curve.setting.exact}
    arrays = {
        "rows": curve.setting.rows,
        "theta": curve.theta,
        "jacobian": curve.jacobian,
        "slots": curve.slots,
    }
    groups[""] = group_of(facts | json.loads(groups[""].attrs["facts"]), **arrays).assign(
        groups[""].data_vars
    )
    if curve.interpolants:
        groups["/interpolants"] = _interpolants_group(curve.interpolants)
    return groups


def read_curve(node: xr.DataTree, fit: dict[str, Any]) -> tuple[str, Curve]:
    own = read_group(node)
    if "frame" in node.children:
        own |= read_group(node.children["frame"])
    else:  # format 1
        inexact = any(
            "is too small for the spline" in note or "predicts best" in note for note in fit["notes"]
        )
        interval = float(own["breaks"].min()), float(own["breaks"].max())
        own |= {"interval": interval, "onset": False, "inputs": [], "exact": fit["converged"] and not inexact}
    name = own.get("likelihood", "profiled" if "breaks" in own else "exact")  # older files do not say
    interpolants = (
        _read_interpolants(node.children["interpolants"]) if "interpolants" in node.children else []
    )
    return own["name"], MEMBERS[name].curve.read(
        node, own, frame=_read_frame(node, own), theta=own["theta"], jacobian=own["jacobian"],
        slots=own.get("slots"), interpolants=interpolants,
    )  # fmt: skip
