"""How a cube is laid out in Zarr, and the manifest that lists its chunks.

Zarr reads a lost chunk as empty cells, so only the manifest can show that one is lost.


It is needed because Zarr reads a lost chunk as empty cells, with no error. For each array it gives
the number of chunks along each axis if all are stored, or else the names of the stored ones.

It is a group of the store, and not an attribute, so that xarray does not copy it. A copy made by
xarray leaves out empty chunks, and would then seem damaged.
"""

import json
import math
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import dask.array
import numpy as np
import xarray as xr
import zarr
from fsspec import AbstractFileSystem
from zarr.codecs import BloscCodec, Crc32cCodec

from smgrid.core.errors import SmgridError, option
from smgrid.core.paths import locate, storage_options
from smgrid.cube.schema import UNFINISHED_KEY, provenance

_MANIFEST_GROUP = "smgrid_manifest"
MANIFEST_FILE = f"{_MANIFEST_GROUP}/zarr.json"
EDITION = f"{_MANIFEST_GROUP}/edition/zarr.json"  # small, since it is read again with each block


class DamageError(SmgridError):
    """A file of a finished store is missing or corrupt."""


class LostChunksError(SmgridError):
    """Something removed files from a store that was being built."""


def list_files(filesystem: AbstractFileSystem, path: str) -> dict[str, dict[str, Any]]:
    """The details of each file in a store, by its name there."""
    found = filesystem.find(path, detail=True)
    return {key[len(path) + 1 :]: details for key, details in found.items()}


def chunk_name(array: str, index: tuple[int, ...]) -> str:
    return "/".join((array, "c", *map(str, index)))


def add_manifest(group: zarr.Group, files: Mapping[str, Mapping[str, Any]], url: str) -> None:
    """A variable must have all its chunks. The arrays of inner groups may be sparse."""
    entries: dict[str, dict[str, list]] = {}
    for name, array in group.members(max_depth=None):
        if not isinstance(array, zarr.Array):
            continue
        counts = list(array.cdata_shape) if array.ndim else []
        stored = [key for key in files if key.startswith(f"{name}/c") and files[key]["size"]]
        if len(stored) == math.prod(counts):
            entries[name] = {"chunks": counts}
        elif "/" in name:
            entries[name] = {"stored": sorted(stored)}
        else:
            raise LostChunksError(
                f"Chunks of {name} were removed from {url} while it was written. Run the command "
                "again."
            )
    arrays, job = dict(sorted(entries.items())), url.split("/")[-2]
    manifest = group.create_group(_MANIFEST_GROUP, attributes={"arrays": arrays}, overwrite=True)
    manifest.create_group("edition", attributes={"job": job})


def missing_files(filesystem: AbstractFileSystem, path: str, files: Collection[str]) -> list[str]:
    """The manifest's files that are not among ``files``; none if there is no manifest."""
    if MANIFEST_FILE not in files:
        return []
    try:
        entries = json.loads(filesystem.cat_file(f"{path}/{MANIFEST_FILE}"))["attributes"]["arrays"]
        return [key for key in _expected(entries) if key not in files]
    except (ValueError, KeyError, TypeError, AttributeError):
        return [MANIFEST_FILE]


def _expected(entries: Mapping[str, Mapping[str, list]]) -> Iterator[str]:
    for name, entry in entries.items():
        yield f"{name}/zarr.json"
        if "stored" in entry:
            yield from entry["stored"]
        else:
            yield from (chunk_name(name, index) for index in np.ndindex(*entry["chunks"]))


def edition_of(filesystem: AbstractFileSystem, path: str) -> bytes | None:
    """A mark that changes when smgrid replaces the store, using other inputs or settings."""
    try:
        return filesystem.cat_file(f"{path}/{EDITION}")
    except FileNotFoundError:
        return None


def damage_error(store: object, what: str, names: list[str]) -> DamageError:
    shown = ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
    return DamageError(
        f"{store} is damaged: {len(names):,} file(s) {what} ({shown}). Copy it again, or make it "
        f"again with {option('overwrite', True)}."
    )


CODEC = BloscCodec(cname="lz4", shuffle="shuffle")
# Blosc decodes most damaged bytes to wrong values. With a checksum, any reader refuses them.
CODECS = (CODEC, Crc32cCodec())
# Left to xarray, a store that begins at midnight would count in days, and could not hold noon.
_TIME = {"units": "seconds since 1970-01-01", "calendar": "standard", "dtype": "int64"}


def open_group(url: str, mode: Literal["r", "r+", "a", "w"] = "r", path: str = "") -> zarr.Group:
    options = storage_options(url)
    return zarr.open_group(
        url, mode=mode, path=path, use_consolidated=False, storage_options=options
    )


def open_array(url: str, path: str, mode: Literal["r", "r+"] = "r") -> zarr.Array:
    return zarr.open_array(url, path=path, mode=mode, storage_options=storage_options(url))


def create_store(template: xr.Dataset, url: str, blocks: Mapping[str, int]) -> None:
    """Make an unfinished store with the template's NumPy values, and empty Dask variables."""
    # Xarray would optimise the real graphs, which takes a minute for the globe.
    blank = {
        name: array.variable.copy(data=dask.array.empty(array.shape, dtype=array.dtype, chunks=-1))
        for name, array in template.data_vars.items()
        if array.chunks
    }
    template = template.assign(blank).drop_encoding()
    template.attrs = provenance() | template.attrs | {UNFINISHED_KEY: 1}
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in template.variables.items():
        own: dict[str, Any] = {"compressors": CODECS} | (_TIME if name == "time" else {})
        if name in template.data_vars and variable.ndim:
            own["chunks"] = tuple(blocks.get(str(d), n) for d, n in variable.sizes.items())
            if variable.dtype.kind in "fiu":
                own["fill_value"] = _fill_value(variable)
        elif variable.dtype.kind == "f":
            own["_FillValue"] = None  # CF allows no gaps in coordinates
        encoding[name] = own
    with _outside_the_specification():
        template.to_zarr(
            url,
            mode="w",
            encoding=encoding,
            compute=False,
            safe_chunks=False,  # the Dask variables are not written here
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,
            storage_options=storage_options(url),
        )


def writable(url: str) -> dict[str, zarr.Array]:
    """The arrays by name. They store even empty chunks, so that a lost one is noticed."""
    arrays = open_group(url, "r+").arrays()
    return {name: array.with_config({"write_empty_chunks": True}) for name, array in arrays}


def _fill_value(variable: xr.Variable) -> float:
    """The value that an absent chunk gives. It must not look like a good status."""
    if variable.dtype.kind == "f":
        return np.nan
    return np.iinfo(variable.dtype).max if "flag_values" in variable.attrs else 0


def seal(url: str, attrs: Mapping[str, Any]) -> None:
    """Mark the store complete, with any attributes that are known only now."""
    filesystem, path = locate(url)
    files = list_files(filesystem, path)
    for draft in [key for key in files if key.endswith(".partial")]:  # left by a killed worker
        filesystem.rm_file(f"{path}/{draft}")
        del files[draft]
    group = open_group(url, "r+")
    add_manifest(group, files, url)
    kept = {key: value for key, value in group.attrs.items() if key != UNFINISHED_KEY}
    group.attrs.put(kept | dict(attrs))
    with _outside_the_specification():
        # Last, so that it is not stale. Plain xarray looks for it.
        zarr.consolidate_metadata(group.store_path)


@contextmanager
def _outside_the_specification() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        yield
