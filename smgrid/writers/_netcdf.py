"""CF NetCDF: one file, or one for each UTC day."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice, product
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._files import replacing
from smgrid.cube._blocks import block_shape
from smgrid.parallel._tasks import tracker
from smgrid.writers._by_time import by_time
from smgrid.writers._cf import as_cf
from smgrid.writers._selection import Selection

_CHUNK_SIDE = 32
_CHUNK_VALUES = 65_536  # short in time, so that neither a map nor a series is slow to read
_DAILY_SIDE = 512


def write_netcdf(selection: Selection, path: Path) -> None:
    data, dims = as_cf(selection)
    block = block_shape({"time": 1} | dict(data.sizes), dims)
    chunks = {dim: min(side, _CHUNK_SIDE) for dim, side in block.items()}
    chunks["time"] = _CHUNK_VALUES // int(np.prod(list(chunks.values())))
    # Tiles hold whole chunks of the file, so none is compressed twice. A box cuts across the
    # store's blocks; at two blocks a side, each of those is read little more than twice.
    sides = {dim: 2 * side for dim, side in block.items()}
    tiles = [(name, t) for name, v in data.variables.items() for t in _tiles(v, sides)]
    with _created(path, data, chunks) as file, tracker.get()("Writing", len(tiles)) as advance:
        for name, tile in tiles:
            file[str(name)][tile or ...] = data.variables[name][tile].values
            advance()


def daily_names(selection: Selection, prefix: str) -> list[str]:
    return [f"{prefix}_{day.item():%Y%m%d}.nc" for day in _days(selection)[0]]


def write_daily(selection: Selection, paths: list[Path]) -> None:
    data, dims = as_cf(selection)
    chunks = dict.fromkeys(dims, _DAILY_SIDE) | {"time": 1}
    fixed, series = {}, {}
    for name, variable in data.variables.items():
        if "time" in variable.dims:
            slots = by_time(str(name), variable, paths[0].parent)
            series[name] = chain([next(slots)], slots)  # reading ends before writing begins
        else:
            fixed[name] = variable.values
    with tracker.get()("Writing days", len(paths)) as advance:
        for path, count in zip(paths, _days(selection)[1], strict=True):
            day = {
                name: np.stack(list(islice(slots, count)), data[name].dims.index("time"))
                for name, slots in series.items()
            }
            with _created(path, data, chunks, time=int(count)) as file:
                for name, values in (fixed | day).items():
                    file[str(name)][...] = values
            advance()


def _days(selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(selection.data["time"].values.astype("datetime64[D]"), return_counts=True)


def _tiles(variable: xr.Variable, sides: dict[str, int]) -> Iterator[tuple[slice, ...]]:
    spans = []
    for dim, size in variable.sizes.items():
        side = sides.get(str(dim), size) if "time" in variable.dims else size
        spans.append([slice(first, min(first + side, size)) for first in range(0, size, side)])
    return product(*spans)


@contextmanager
def _created(
    path: Path, data: xr.Dataset, chunks: dict[str, int], **sizes: int
) -> Iterator[netCDF4.Dataset]:
    """A file with the variables of ``data``, still empty."""
    sizes = {str(dim): sizes.get(str(dim), size) for dim, size in data.sizes.items()}
    try:
        with replacing(path) as draft, netCDF4.Dataset(draft, "w") as file:
            file.setncatts(data.attrs)
            for dim, size in sizes.items():
                file.createDimension(dim, size)
            for name, variable in data.variables.items():
                dims = tuple(map(str, variable.dims))
                options: dict = {}
                if variable.dtype.kind == "f" and name not in sizes:
                    options["fill_value"] = np.nan
                if variable.dtype.kind != "O" and len(dims) > 1:
                    shape = [min(chunks.get(dim, sizes[dim]), sizes[dim]) for dim in dims]
                    options |= {"compression": "zlib", "complevel": 1, "chunksizes": shape}
                    options["chunk_cache"] = 4 * _CHUNK_VALUES
                kind = str if variable.dtype.kind == "O" else variable.dtype.str[1:]
                file.createVariable(str(name), kind, dims, **options).setncatts(variable.attrs)
            file.set_auto_maskandscale(False)
            yield file
    except RuntimeError as error:  # how netCDF4 tells of a full disk
        raise SmgridError(f"Cannot write {path}: {error}. Is the disk full?") from error
