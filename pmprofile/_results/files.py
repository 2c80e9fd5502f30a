"""A DataTree on disk, with checksums. Zarr reads a missing chunk as zeros, and HDF5 checks no data."""

from hashlib import sha256
from pathlib import Path

import xarray as xr
import zarr

from pmprofile._warnings import ignoring

#: A netCDF file ends with this and the hash of all before it. A zarr store has the hashes as this attribute.
_MARK = "pmprofile_sha256"
_TRAILER = len(_MARK) + sha256().digest_size
_HDF5, _END_AT = b"\x89HDF\r\n\x1a\n", (40, 44, 28)
_ROOT_FILES = ("zarr.json", ".zattrs")


def _hash_of(file: Path) -> str:
    return sha256(file.read_bytes()).hexdigest()


def write_zarr(tree: xr.DataTree, folder: Path) -> None:
    with ignoring(Warning, ".*Zarr (V|format )3 specification"):
        tree.to_zarr(folder, consolidated=False)
    files = {file.relative_to(folder).as_posix(): file for file in folder.rglob("*") if file.is_file()}
    hashes = {name: _hash_of(file) for name, file in files.items() if name not in _ROOT_FILES}
    zarr.open_group(folder, mode="r+").attrs[_MARK] = hashes


def write_netcdf(tree: xr.DataTree, file: Path) -> None:
    """It is made in memory, since HDF5 may crash the process after a write that fails, as on a full disk."""
    content = bytes(tree.to_netcdf(None, engine="h5netcdf"))
    file.write_bytes(content + _MARK.encode() + sha256(content).digest())


def _has_trailer(content: bytes) -> bool:
    """Even if it is damaged. The superblock tells where the HDF5 part ends, at a place by version."""
    if content[-_TRAILER:].startswith(_MARK.encode()):
        return True
    at = _END_AT[min(content[len(_HDF5)], len(_END_AT) - 1)]
    return content.startswith(_HDF5) and int.from_bytes(content[at : at + 8], "little") + _TRAILER == len(
        content
    )


def read_tree(path: Path) -> xr.DataTree:
    """Raises whatever the libraries do for a damaged file. One with no checksums is taken on trust."""
    if path.is_dir():
        hashes = zarr.open_group(path, mode="r").attrs.get(_MARK, {})
        intact = all(_hash_of(path / name) == own for name, own in dict(hashes).items())  # type: ignore[arg-type]
    else:
        content = path.read_bytes()
        intact = not _has_trailer(content) or content.endswith(sha256(content[:-_TRAILER]).digest())
    if not intact:
        raise ValueError("its checksum differs")
    engine, options = ("zarr", {"consolidated": False}) if path.is_dir() else ("h5netcdf", None)
    with xr.open_datatree(path, engine=engine, backend_kwargs=options) as opened:
        return opened.load()
