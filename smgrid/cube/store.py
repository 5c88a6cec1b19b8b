"""How a cube is laid out in Zarr."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import dask.array
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from smgrid.core.paths import locate, storage_options
from smgrid.cube import manifest
from smgrid.cube.schema import UNFINISHED_KEY, provenance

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


def create(template: xr.Dataset, url: str, blocks: Mapping[str, int]) -> None:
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
    files = manifest.listing(filesystem, path)
    for draft in [key for key in files if key.endswith(".partial")]:  # left by a killed worker
        filesystem.rm_file(f"{path}/{draft}")
        del files[draft]
    group = open_group(url, "r+")
    manifest.add_manifest(group, files, url)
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
