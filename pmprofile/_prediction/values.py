"""Draws of a model's free variables: those of a result, with new subjects drawn from the population."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.graph.replace import graph_replace

from pmprofile._graph.quick import random_function
from pmprofile._graph.unrolled import Unrolled
from pmprofile._likelihood.unconstrained.arguments import Arguments
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Floats, Model, Tensor

#: By variable, an array whose first axis runs over the draws.
type Draws = Mapping[str, Floats]
#: By variable, the labels of each of its other axes, or None for one that has none.
type Labels = Mapping[str, list[pd.Index | None]]


def labels_in(model: Model, draws: Draws) -> Labels:
    def of(name: str) -> list[pd.Index | None]:
        dims = model.named_vars_to_dims.get(name) or [None] * (draws[name].ndim - 1)
        return [
            None if (own := model.coords.get(dim)) is None else pd.Index(list(own), name=dim) for dim in dims
        ]

    return {name: of(name) for name in draws}


def with_subjects(labels: Labels, own: Coordinates, z: Floats) -> Labels:
    """A variable with no labels gets an ODE's subjects, if its i-th row acts on the i-th subject alone."""
    result = dict(labels)
    for arguments in own.arguments(z, own.frozen.rows):
        entries, count = arguments.entries, arguments.problem.count
        owners = arguments.owners[entries.rows]
        for (variable, shape), items in zip(own.free_shapes.items(), own.slices, strict=True):
            reached = (entries.columns >= items.start) & (entries.columns < items.stop)
            rows = (entries.columns[reached] - items.start) * count // (items.stop - items.start)
            unlabelled = shape[:1] == (count,) and result[variable.name][0] is None
            if unlabelled and rows.size and np.array_equal(rows, owners[reached]):
                result[variable.name] = [arguments.problem.schedule.subjects, *labels[variable.name][1:]]
    return result


def _relabelled(values: Floats, old: pd.Index, new: pd.Index | None, axis: int) -> Floats:
    """With NaN for the labels that are new."""
    if new is None or old.equals(new):
        return values
    padded = np.concatenate([values, np.full_like(values.take([0], axis), np.nan)], axis)
    return padded.take(old.get_indexer(new), axis)


def matched(target: Coordinates, draws: Draws, labels: Labels) -> dict[str, Floats]:
    """The draws in the shapes of the target's variables, with NaN for the labels that they do not know."""
    shapes = {variable.name: shape for variable, shape in target.free_shapes.items()}
    if extra := [name for name in shapes if name not in draws]:
        absent = [name for name in draws if name not in target.model.named_vars]
        raise ValueError(
            f"The model has the variables {extra}, which the result lacks"
            + f", and lacks the result's {absent}" * bool(absent)
            + ". Give both the same names, or make these `pm.Data`."
        )
    wanted = labels_in(target.model, {name: np.empty((0, *shape)) for name, shape in shapes.items()})
    subjects = {own.name: own for p in target.problems if (own := p.schedule.subjects) is not None}
    result = {}
    for name, shape in shapes.items():
        values = np.asarray(draws[name], float)
        for axis, (old, new) in enumerate(zip(labels[name], wanted[name], strict=False), 1):
            if old is not None:
                values = _relabelled(values, old, subjects.get(old.name) if new is None else new, axis)
        if values.shape[1:] != shape:
            raise ValueError(
                f"The variable {name!r} has shape {shape} in the model, but {values.shape[1:]} in the "
                "result. Give it `dims` in both, so that its items are matched by their labels."
            )
        result[name] = values
    for variable in target.frozen.free:
        _refuse_parts(variable, result[variable.name][0])
    return result


def _refuse_parts(variable: Tensor, draw: Floats) -> None:
    """New items are drawn without regard to the known ones, which is wrong if they are one random vector."""
    new, joint = np.isnan(draw), tuple(range(-(getattr(variable.owner.op, "ndim_supp", 0) or 0), 0))
    if (new.any(axis=joint) != new.all(axis=joint)).any():
        raise ValueError(
            f"The model adds items to {variable.name!r}, which depend on those that the result has. Build it "
            "from independent parts, such as a `cumsum` of normal steps, so that the new ones can be drawn."
        )


def _filler(target: Coordinates, open_: Collection[str]) -> Callable[..., list[Floats]]:
    """From the free variables to the same, with the NaN of the `open_` ones drawn given the others."""
    given = {v: pt.tensor(dtype="float64", shape=v.type.shape) for v in target.frozen.free}
    filled: dict[Tensor, Tensor] = {}
    for variable, own in given.items():
        if variable.name in open_:
            if isinstance(variable.owner.op, FlatRV | HalfFlatRV):
                raise ValueError(
                    f"{variable.name!r} has a flat prior, so there is no population to draw new subjects "
                    "from. Give it a distribution, and fit it with `marginalize` or sample it."
                )
            own = pt.where(pt.isnan(own), graph_replace(variable, filled, strict=False), own)
        filled[variable] = variable.type.filter_variable(own.astype(variable.dtype), allow_convert=True)
    return random_function(list(given.values()), target.frozen.fixed(list(filled.values())))


def arguments_of(
    target: Coordinates, draws: Draws, count: int, rng: np.random.Generator
) -> list[list[Arguments]]:
    """By ODE and draw. What is NaN in the draws is drawn from its distribution in the model."""
    arrays = [draws[variable.name] for variable in target.frozen.free]
    if open_ := tuple(name for name, own in draws.items() if np.isnan(own).any()):
        fill = target.once(("filler", open_), lambda: _filler(target, open_))
        arrays = list(
            map(np.array, zip(*(fill(rng, *own) for own in zip(*arrays, strict=True)), strict=True))
        )
    if isinstance(function := target.passed_at, Unrolled):
        passed = function.at_each(
            np.hstack([np.empty((count, 0)), *(own.reshape(count, -1) for own in arrays)])
        )[0]
    else:
        passed = np.array([function(*(own[draw] for own in arrays))[0] for draw in range(count)])
    return list(map(list, zip(*map(target.unpacked, passed), strict=True)))


def repeated(point: Mapping[str, Floats], count: int, unknown: Collection[str] = ()) -> dict[str, Floats]:
    """A point as so many draws, with NaN for the `unknown` variables."""
    return {
        name: np.broadcast_to(np.nan if name in unknown else own, (count, *np.shape(own)))
        for name, own in point.items()
    }
