"""A fit or a comparison as a DataTree, and back. `docs/storage.md` has the format."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmprofile._intervals.covariance import Covariances
from pmprofile._intervals.estimates import Estimates, Link
from pmprofile._likelihood.fingerprint import Fingerprint, Marks, fingerprint
from pmprofile._likelihood.groups import group_of, read_group
from pmprofile._results.comparison import Comparison
from pmprofile._results.population import PopulationFit
from pmprofile._results.result import Fit, Position
from pmprofile._results.stored_curves import curve_groups, read_curve

#: Raise this when the layout changes, and make `load` convert the older ones.
FORMAT = 3


def _fingerprint_groups(known: Fingerprint) -> dict[str, xr.Dataset]:
    groups = {"fingerprint": group_of({"names": list(known.odes)}, z=known.z, rest=known.rest)}
    for index, marks in enumerate(known.odes.values()):
        arrays = dict(vars(marks))
        groups[f"fingerprint/{index}"] = group_of({"params": arrays.pop("params")}, **arrays)
    return groups


def _read_fingerprint(node: xr.DataTree) -> Fingerprint:
    own = read_group(node)
    odes = {name: Marks(**read_group(node.children[str(index)])) for index, name in enumerate(own["names"])}
    return Fingerprint(own["z"], own["rest"], odes)


def _read_optima(tree: xr.DataTree, loglik: float) -> pd.DataFrame:
    if "optima" not in tree.children:  # format 1
        return pd.DataFrame({"loglik": [loglik], "count": [1]})
    own = read_group(tree.children["optima"])
    table = pd.DataFrame(own["values"], columns=own["columns"])
    table.isetitem(1, own["values"][:, 1].astype(np.int64))  # the counts
    return table


def _standing_alone(fit: Fit) -> Fit:
    """The fit with what it needs in place of its model."""
    if fit._frozen is None:
        return fit
    own, curves = fit._position, fit._curves
    with np.errstate(all="ignore"):
        return replace(
            fit,
            _curves={
                problem.name: curves[problem.name].interpolated(problem) for problem in fit._frozen.problems
            },
            _fingerprint=fingerprint(fit._frozen, curves, own.z, own.target),
        )


def _read_population(fit: Fit, node: xr.DataTree) -> PopulationFit:
    own = read_group(node)
    link = Link(own["lower"], own["upper"])
    return PopulationFit(
        **vars(replace(fit, laplace_error=pd.Series(own["error"], ["loglik", *fit._estimates.labels]))),
        marginalized=tuple(own["marginalized"]),
        shrinkage=pd.Series(own["shrinkage"], own["effects"], name="shrinkage"),
        _effects=Estimates(own["labels"], own["value"], own["se"], link, own["status"]),
        _shrinkages=own["shares"],
    )


def _fit_groups(fit: Fit) -> dict[str, Any]:
    estimates, covariances, optimum = fit._estimates, dict(vars(fit._covariances)), fit._position
    facts = {
        "loglik": fit.loglik,
        "lam": fit.lam,
        "converged": fit.converged,
        "notes": fit.notes,
        "faults": fit._faults,
        "states": list(fit.deviation.index),
        "target": optimum.target,
        "names": optimum.names,
        "n_inner": fit._n_inner,
        "laplace_error": fit.laplace_error.iloc[0],
        "monte_carlo_error": fit.monte_carlo_error,
    }
    values = {f"v{i}": value for i, value in enumerate(fit.point.values())}
    groups = {
        "fit": group_of(
            facts, deviation=fit.deviation.to_numpy(), z=optimum.z, origin=optimum.origin, held=optimum.held
        ),
        "point": group_of({"names": list(fit.point)}, **values),
        "path": fit.path,
        "optima": group_of({"columns": list(fit.optima)}, values=fit.optima.to_numpy(dtype=float)),
        "estimates": group_of(
            {"labels": estimates.labels}, value=estimates.value, jacobian=estimates.jacobian,
            lower=estimates.link.lower, upper=estimates.link.upper, status=estimates.status,
        ),
        "covariances": group_of({"default": covariances.pop("default")}, **covariances),
    }  # fmt: skip
    for index, (name, curve) in enumerate(fit._curves.items()):
        groups |= {f"odes/{index}{path}": group for path, group in curve_groups(name, curve).items()}
    groups |= fit._own_groups()
    return groups | ({} if fit._fingerprint is None else _fingerprint_groups(fit._fingerprint))


def _read_faults(own: dict[str, Any]) -> tuple[str, ...]:
    """Older files have only the notes, of which the first is a fault if the fit did not converge."""
    if "faults" in own:
        return tuple(own["faults"])
    return tuple(note for note in own["notes"][:1] if not own["converged"] and "joint mode" not in note)


def _read_fit(tree: xr.DataTree) -> Fit:
    own, point, estimates = (
        read_group(tree.children["fit"]),
        read_group(tree.children["point"]),
        read_group(tree.children["estimates"]),
    )
    odes, marks = tree.children["odes"].children, tree.children.get("fingerprint")
    return Fit(
        {name: point[f"v{i}"] for i, name in enumerate(point["names"])},
        own["loglik"],
        own["lam"],
        own["converged"],
        tuple(own["notes"]),
        tree.children["path"].to_dataset(),
        pd.DataFrame(own["deviation"], pd.Index(own["states"], name="state"), ["total", "lam", "mesh"]),
        _read_optima(tree, own["loglik"]),
        Estimates(
            estimates["labels"], estimates["value"], estimates["jacobian"],
            Link(estimates["lower"], estimates["upper"]), estimates["status"],
        ),
        Covariances(**read_group(tree.children["covariances"])),
        dict(read_curve(odes[str(index)], own) for index in range(len(odes))),
        Position(own["z"], own["origin"], own["held"], own["target"], own["names"]),
        _fingerprint=None if marks is None else _read_fingerprint(marks),
        _faults=_read_faults(own),
        _n_inner=own.get("n_inner", 0),
        laplace_error=pd.Series({"loglik": own.get("laplace_error", 0.0)}),
        monte_carlo_error=own.get("monte_carlo_error", np.nan if "population" in tree.children else 0.0),
    )  # fmt: skip


def _table_group(table: pd.DataFrame) -> xr.Dataset:
    flat = table.reset_index()
    text = {name: list(flat[name]) for name in flat if flat[name].dtype.kind not in "fiub"}
    facts = {"columns": list(flat), "index": [name for name in table.index.names if name], **text}
    return group_of(facts, **{name: flat[name].to_numpy() for name in flat if name not in text})


def _read_table(node: xr.DataTree) -> pd.DataFrame:
    own = read_group(node)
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
        "comparison": group_of(facts),
        "table": _table_group(report.table),
        "parameters": _table_group(report.parameters),
    }
    for index, tree in enumerate(report.trees.values()):
        groups |= {f"trees/{index}{node.path}".rstrip("/"): node.to_dataset() for node in tree.subtree}
    return groups


def _read_comparison(tree: xr.DataTree) -> Comparison:
    own = read_group(tree.children["comparison"])
    trees = {
        lam: xr.DataTree.from_dict(tree.children["trees"].children[str(index)].to_dict(relative=True))
        for index, lam in enumerate(own["lams"])
    }
    return Comparison(
        _read_table(tree.children["table"]),
        _read_table(tree.children["parameters"]),
        trees,
        own["verdict"],
        own["stable_from"],
        own["ci_prob"],
    )


def as_tree(result: Fit | Comparison) -> xr.DataTree:
    kind, groups = (
        ("fit", _fit_groups(_standing_alone(result)))
        if isinstance(result, Fit)
        else ("comparison", _comparison_groups(result))
    )
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs={"pmprofile_format": FORMAT, "pmprofile_kind": kind}), **groups}
    )


def from_tree(tree: xr.DataTree) -> Fit | Comparison:
    if tree.attrs["pmprofile_kind"] == "comparison":
        return _read_comparison(tree)
    fit = _read_fit(tree)
    return _read_population(fit, tree.children["population"]) if "population" in tree.children else fit
