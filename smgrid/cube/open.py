"""Open a store or a NetCDF file as a cube, and verify that a store is whole."""

import json
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from fsspec import AbstractFileSystem
from zarr.codecs import Crc32cCodec

from smgrid.core.errors import SmgridError, TransientError
from smgrid.core.paths import (
    Location,
    is_remote,
    locate,
    reaching,
    storage_options,
    url_of,
    version_of,
)
from smgrid.cube import manifest
from smgrid.cube.blocks import block_shape
from smgrid.cube.build import is_begun
from smgrid.cube.schema import (
    LEDGER_GROUP,
    UNFINISHED_KEY,
    check_storable,
    pixel_dims,
    unfinished_error,
)
from smgrid.cube.store import open_array
from smgrid.parallel.tasks import run_tasks, task


def open_store(store: Location) -> xr.Dataset:
    """Open a cube or product lazily, in blocks of pixels with all of time.

    ``store`` is a Zarr store at a path or an fsspec URL, or a local NetCDF file. One that is
    unfinished, damaged, of a newer format, or against the schema raises ``SmgridError``.
    """
    with reaching(store):
        return _open(store)


def cube_or_none(store: Location) -> xr.Dataset | None:
    """As ``open_cube``, where another thing may stand. A failing network still raises."""
    try:
        return open_store(store)
    except SmgridError as error:
        if isinstance(error, TransientError) and is_remote(store):
            raise
        return None


def is_store(store: Location) -> bool:
    """Whether it is a Zarr store, or is named as one."""
    marked = any(Path(store, name).exists() for name in ("zarr.json", ".zgroup"))
    return marked or os.fspath(store).rstrip("/").endswith(".zarr")


def _open(store: Location) -> xr.Dataset:
    filesystem, path = locate(store)
    url = url_of(filesystem, path)
    options: dict
    if any(filesystem.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup")):
        options = {"engine": "zarr", "consolidated": False, "storage_options": storage_options(url)}
    elif is_begun(store):
        raise unfinished_error(os.fspath(store))
    elif filesystem.isfile(path) and not is_remote(url):
        options = {"engine": "netcdf4"}
    elif filesystem.isfile(path):
        raise SmgridError(
            f"{store} is a single file, and only a Zarr cube opens by URL. Download it, or make "
            "one with `smgrid ingest`."
        )
    elif filesystem.exists(path):
        raise SmgridError(f"{store} is not a cube. `smgrid ingest` makes one from granules.")
    else:
        raise SmgridError(f"{store}: no such file or folder.")

    edition = None if filesystem.isfile(path) else manifest.edition(filesystem, path)
    files = manifest.listing(filesystem, path)
    _check_files(store, filesystem, path, files)
    try:
        cube = xr.open_dataset(url, chunks=None, cache=False, decode_timedelta=False, **options)
        cube = cube.set_coords([name for name in ("lat", "lon") if name in cube])
        for name, variable in cube.variables.items():
            if name in cube.coords or variable.dtype.kind not in "fiub":
                variable.load()
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        if isinstance(error, OSError) and is_remote(url):
            raise
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise SmgridError(
            f"{store} is damaged, or is not a Zarr or NetCDF cube: {cause}."
        ) from error
    cube.encoding["source"] = url
    check_storable(cube)

    # The arrays' names change when the store does, which is how a resume can tell.
    versions = {key: version_of(files[key]) for key in sorted(files)}
    blocks, token = _blocks(cube), tokenize(path, repr(versions))
    for name, array in cube.data_vars.items():
        if array.dtype.kind in "fiub":
            variable = array.variable.copy(deep=False)
            array.variable.data = dask.array.from_array(
                _Stored(variable, url, str(name), edition),
                chunks=tuple(blocks.get(dim, -1) for dim in array.dims),
                name=f"open-{name}-{token}",
                meta=np.empty((0,) * array.ndim, array.dtype),
                inline_array=True,  # so that blocks share no task
            )
    return cube


def _check_files(store: Location, filesystem: AbstractFileSystem, path: str, files: dict) -> None:
    """Refuse a store with chunks missing. A whole variable may have been removed on purpose."""
    missing = manifest.missing_files(filesystem, path, files)
    if not missing:
        return
    if UNFINISHED_KEY.encode() in filesystem.cat_file(f"{path}/zarr.json"):
        raise unfinished_error(os.fspath(store))
    present = {key.partition("/")[0] for key in files}
    if lost := [key for key in missing if key.partition("/")[0] in present]:
        raise manifest.damage_error(store, "are missing", lost)
    if gone := sorted({key.partition("/")[0] for key in missing} - {LEDGER_GROUP}):
        warnings.warn(f"{store} has lost {', '.join(gone)} since it was written.", stacklevel=4)


class _Stored:
    """A variable on disk, whose failures name it."""

    def __init__(self, variable: xr.Variable, url: str, name: str, edition: bytes | None) -> None:
        self._variable, self._url, self._name, self._edition = variable, url, name, edition
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, key: tuple) -> np.ndarray:
        with reaching(self._url):
            try:
                values = self._variable[key].values
            except (RuntimeError, ValueError) as error:  # what codecs raise
                self._check_edition()
                raise SmgridError(
                    f"{self._url}: {self._name} is damaged ({error}). Copy or make it again."
                ) from error
            self._check_edition()
        return values

    def _check_edition(self) -> None:
        """Else a result could mix two stores, or take one that this worker cannot see as empty."""
        if self._edition and manifest.edition(*locate(self._url)) != self._edition:
            raise TransientError(
                f"{self._url} was replaced or removed after it was opened, or a worker cannot see "
                "it. Open it again."
            )


def _blocks(cube: xr.Dataset) -> dict:
    dims = pixel_dims(cube)
    for array in cube.data_vars.values():
        stored = array.encoding.get("preferred_chunks", {})
        if "chunks" in array.encoding and stored.get("time", 0) >= cube.sizes.get("time", 0):
            return {dim: stored.get(dim, -1) for dim in dims}
    return block_shape(cube.sizes, dims)


_CHUNKS_A_TASK = 16


@dataclass(frozen=True)
class Verified:
    chunks: int
    guarded: bool  # whether it has a manifest and checksums, without which little can be told


def verify_store(store: Location) -> Verified:
    """Raise, naming the files, unless every chunk is there and passes its checksum."""
    filesystem, path = locate(store)
    with reaching(store):
        files = manifest.listing(filesystem, path) if filesystem.isdir(path) else {}
        if manifest.FILE not in files:
            return _read_through(store)
        missing = manifest.missing_files(filesystem, path, files)
        spoilt, arrays = [], {}
        for key in (key for key in files if key.endswith("zarr.json")):
            try:
                node = json.loads(filesystem.cat_file(f"{path}/{key}"))
                if UNFINISHED_KEY in node.get("attributes", {}):
                    raise unfinished_error(str(store))
                if node["node_type"] == "array":
                    name = key.removesuffix("/zarr.json")
                    arrays[name] = open_array(url_of(filesystem, path), name)
            except (ValueError, KeyError, TypeError, AttributeError):
                spoilt.append(key)

        tasks, count = [], 0
        for name, array in arrays.items():
            every = np.ndindex(array.cdata_shape if array.ndim else ())
            stored = [index for index in every if manifest.chunk_name(name, index) in files]
            count += len(stored)
            for first in range(0, len(stored), _CHUNKS_A_TASK):
                tasks.append(task(_spoilt, name, array, stored[first : first + _CHUNKS_A_TASK]))
        spoilt += [key for keys in run_tasks("Verifying", tasks) for key in keys]
    if missing or spoilt:
        labelled = [f"{key} is missing" for key in missing]
        labelled += [f"{key} is corrupt" for key in spoilt]
        raise manifest.damage_error(store, "cannot be used", labelled)
    checked = (any(isinstance(c, Crc32cCodec) for c in a.compressors) for a in arrays.values())
    return Verified(count, all(checked))


def _spoilt(name: str, array: zarr.Array, indices: list[tuple[int, ...]]) -> list[str]:
    spoilt = []
    for index in indices:
        try:
            array.blocks[index] if index else array[()]
        except (RuntimeError, ValueError):  # what codecs raise
            spoilt.append(manifest.chunk_name(name, index))
    return spoilt


def _read_through(store: Location) -> Verified:
    """For a NetCDF file or another tool's store, whose own errors are all there is to go by."""
    lazy = [array.data for array in open_store(store).data_vars.values() if array.chunks]
    blocks = [block for array in lazy for block in array.to_delayed().ravel()]
    run_tasks("Verifying", [block.size for block in blocks])
    return Verified(len(blocks), False)
