"""`save` and `load`: a result as a netCDF file or a zarr store."""

import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from pmprofile._results.comparison import Comparison
from pmprofile._results.files import read_tree, write_netcdf, write_zarr
from pmprofile._results.result import Fit
from pmprofile._results.storage import FORMAT, as_tree, from_tree
from pmprofile._types import Model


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
    tree = as_tree(result)
    folder = Path(tempfile.mkdtemp(prefix=f".{target.name}.", dir=target.parent))
    try:
        (write_zarr if as_zarr else write_netcdf)(tree, folder / "new")
        _replace(folder / "new", target)
    finally:
        if target.exists() or not (folder / "previous").exists():
            shutil.rmtree(folder, ignore_errors=True)


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Read what `save` wrote, as a `Fit` or a `Comparison`.

    A fit's tables need no model, nor do its trajectory and bands within the data's interval. To sample,
    profile or forecast from it, give the `model` here or use it inside that model's block.

    Raises
    ------
    ValueError
        If the `model` has other equations, constants, parameters or data than the one that was fitted.
    """
    if not Path(path).exists():
        raise FileNotFoundError(f"There is no file {path}.")
    damaged = ValueError(f"{path} is damaged, or is not a netCDF file or zarr store from `pmp.save`.")
    try:
        tree = read_tree(Path(path))
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # the libraries have no common class for it
        raise damaged from error
    version = tree.attrs.get("pmprofile_format")
    if version is None:
        raise ValueError(
            f"{path} was not written by `pmp.save`. Open a posterior with `xarray.open_datatree`."
        )
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but this pmprofile reads up to {FORMAT}. Upgrade pmprofile."
        )
    try:
        result = from_tree(tree)
    except (LookupError, TypeError, ValueError) as error:  # a part is missing
        raise damaged from error
    if model is not None and isinstance(result, Fit):
        return replace(result, _frozen=result._coordinates(model))
    return result
