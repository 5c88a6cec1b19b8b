"""``open_cube``: a store or a NetCDF file, checked against the schema."""

import os

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize
from fsspec import AbstractFileSystem

from smgrid._errors import SmgridError
from smgrid._locations import Location, is_remote, locate, url_of
from smgrid.cube._blocks import block_shape
from smgrid.cube._build import is_begun
from smgrid.cube._schema import check_cube, pixel_dims, unfinished_error


def open_cube(store: Location) -> xr.Dataset:
    """Open a cube or product lazily, in blocks of pixels with all of time.

    ``store`` is a Zarr store at a path or an fsspec URL, or a local NetCDF file. One that is
    unfinished, of a newer format, or against the schema raises ``SmgridError``.
    """
    filesystem, path = locate(store)
    filesystem.invalidate_cache()
    url = url_of(filesystem, path)
    options: dict
    if any(filesystem.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup")):
        options = {"engine": "zarr", "consolidated": False}
    elif is_begun(store):
        raise unfinished_error(os.fspath(store))
    elif filesystem.isfile(path) and not is_remote(url):
        options = {"engine": "netcdf4"}
    elif filesystem.exists(path):
        raise SmgridError(f"{store} is not a cube. `smgrid ingest` makes one from granules.")
    else:
        raise SmgridError(f"{store}: no such file or folder.")

    try:
        cube = xr.open_dataset(url, chunks=None, cache=False, decode_timedelta=False, **options)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise SmgridError(
            f"{store} is damaged, or is not a Zarr or NetCDF cube: {cause}."
        ) from error
    cube.encoding["source"] = url
    check_cube(cube, or_timeless=True)

    cube = cube.set_coords([name for name in ("lat", "lon") if name in cube])
    for coordinate in cube.coords.values():
        coordinate.variable.load()
    blocks, token = _blocks(cube), _content_token(filesystem, path)
    for name, array in cube.data_vars.items():
        if array.dtype.kind not in "fiub":
            array.variable.load()
            continue
        array.variable.data = dask.array.from_array(
            _Stored(array.variable.copy(deep=False), f"{url}: {name}"),
            chunks=tuple(blocks.get(dim, -1) for dim in array.dims),
            name=f"open-{name}-{token}",
            meta=np.empty((0,) * array.ndim, array.dtype),
            inline_array=True,  # so that blocks share no task
        )
    return cube


class _Stored:
    """A variable on disk, whose failures name it."""

    def __init__(self, variable: xr.Variable, label: str) -> None:
        self._variable, self._label = variable, label
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, key: tuple) -> np.ndarray:
        try:
            return self._variable[key].values
        except (RuntimeError, ValueError) as error:  # what codecs raise
            raise SmgridError(f"{self._label} is damaged ({error}). Make it again.") from error


def _blocks(cube: xr.Dataset) -> dict:
    dims = pixel_dims(cube)
    for array in cube.data_vars.values():
        stored = array.encoding.get("preferred_chunks", {})
        if "chunks" in array.encoding and stored.get("time", 0) >= cube.sizes.get("time", 0):
            return {dim: stored.get(dim, -1) for dim in dims}
    return block_shape(cube.sizes, dims)


def _content_token(filesystem: AbstractFileSystem, path: str) -> str:
    """Names the Dask arrays. It changes when the store does, which is how a resume can tell."""
    marks: tuple[str, ...] = ("size", "mtime", "ETag", "LastModified", "updated", "created")
    listing = filesystem.find(path, detail=True)
    if not is_remote(url_of(filesystem, path)):
        marks = marks[:2]
    return tokenize(repr([(key, [listing[key].get(m) for m in marks]) for key in sorted(listing)]))
