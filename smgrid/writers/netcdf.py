"""CF 1.8 NetCDF that GDAL also reads: one file, or one for each UTC day."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import chain, islice, product
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.paths import replacing
from smgrid.core.variables import UNIT_SPELLINGS, VARIABLES
from smgrid.core.version import __version__
from smgrid.cube.blocks import block_shape
from smgrid.cube.schema import recorded
from smgrid.grids.geometry import mapping_name
from smgrid.methods.summaries.calendar_means import BOUNDS, stated_bounds
from smgrid.parallel.tasks import tracker
from smgrid.writers.selection import Selection, by_time

_EPOCH = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "standard"}
_AXES = {
    "time": {"standard_name": "time", "axis": "T"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}
# CF 1.8 has no unsigned or 64-bit integers, so they take the next type that holds them.
_WIDER = {"bool": "i1", "uint8": "i2", "uint16": "i4", "float16": "f4"}
_TOO_WIDE = ("uint32", "int64", "uint64")
# These describe the source's packing or extent, or name variables that may be left out.
_DROPPED = {"valid_min", "valid_max", "valid_range", "actual_range", "bounds", "coordinates"}
_DROPPED |= {"grid_mapping", "missing_value", "cell_measures"}
_CHUNK_SIDE = 32
_CHUNK_VALUES = 65_536  # short in time, so that neither a map nor a series is slow to read
_DAILY_SIDE = 512


def write_netcdf(selection: Selection, path: Path) -> None:
    data, dims = _as_cf(selection)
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
    if not selection.has_time:
        raise SmgridError(f"{selection.source} has no time, so it has no days. Name a .nc file.")
    return [f"{prefix}_{day.item():%Y%m%d}.nc" for day in _days(selection)[0]]


def write_daily(selection: Selection, paths: list[Path]) -> None:
    data, dims = _as_cf(selection)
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
                if variable.dtype.kind == "f" and name not in (*sizes, BOUNDS):
                    options["fill_value"] = np.nan
                if variable.dtype.kind != "O" and len(dims) > 1:
                    shape = [min(chunks.get(dim, sizes[dim]), sizes[dim]) for dim in dims]
                    options |= {"compression": "zlib", "complevel": 1, "chunksizes": shape}
                    options["chunk_cache"] = 4 * _CHUNK_VALUES
                kind = str if variable.dtype.kind == "O" else variable.dtype.str[1:]
                file.createVariable(str(name), kind, dims, **options).setncatts(variable.attrs)
            file.set_auto_maskandscale(False)
            yield file
    except RuntimeError as error:  # what netCDF4 raises when the disk is full
        raise SmgridError(f"Cannot write {path}: {error}. Is the disk full?") from error


def _as_cf(selection: Selection) -> tuple[xr.Dataset, tuple[str, ...]]:
    """The dataset as the file will hold it, and its dimensions of place. Values do not change."""
    data, dims = _with_sites(selection) if selection.is_points else _with_grid(selection)
    order = (..., *dims, "time") if selection.is_points else (..., "time", *dims)
    data = data.transpose(*order, missing_dims="ignore")
    mapping = mapping_name(data)
    variables = {
        str(name): _cf_variable(str(name), variable, data)
        for name, variable in data.variables.items()
    }
    for name, array in data.data_vars.items():
        attrs = variables[str(name)].attrs
        if mapping and not selection.is_points and set(dims) <= set(array.dims):
            attrs["grid_mapping"] = mapping
        if labels := sorted(str(label) for label in array.coords if label not in data.dims):
            attrs["coordinates"] = " ".join(labels)
    attrs = _global_attributes(data)
    if stated_bounds(data) is not None:
        variables["time"].attrs["bounds"] = BOUNDS
        variables[BOUNDS] = variables[BOUNDS].transpose("time", ...)
        variables[BOUNDS].attrs = {}  # CF gives bounds the attributes of their axis
        attrs["coordinates"] = BOUNDS  # or else xarray takes them for a variable of the cube
    coords = {name: variables.pop(str(name)) for name in data.coords}
    return xr.Dataset(variables, coords, attrs), dims


def _with_grid(selection: Selection) -> tuple[xr.Dataset, tuple[str, ...]]:
    data, dims, raster = selection.data.copy(), selection.dims, selection.geometry.raster
    data.attrs.pop("featureType", None)
    if raster is None:
        return data, dims
    grid, mapping = raster.grid, mapping_name(data) or "crs"
    names = ("lat", "lon") if grid.in_degrees else ("y", "x")
    data = data.drop_vars([*dims, *names], errors="ignore") if grid.in_degrees else data
    degrees = {
        name: data[name].variable for name in dims if name in ("lat", "lon") and name in data
    }
    data = data.drop_vars(dims, errors="ignore")
    data = data.rename_dims({old: new for old, new in zip(dims, names, strict=True) if old != new})
    for name, old, axis, centres in zip(names, dims, "YX", (grid.y, grid.x), strict=True):
        attrs = {"standard_name": f"projection_{name}_coordinate", "units": "m"}
        own = selection.data.variables.get(name)
        values = own.values if own is not None and np.allclose(own, centres) else centres
        data.coords[name] = (name, values, _AXES.get(name, attrs) | {"axis": axis})
        if old in degrees:
            data.coords[old] = (name, degrees[old].values)
    # GDAL works out the cell size from the axes, and needs these where one has a single cell.
    for_gdal = {
        "spatial_ref": raster.crs.to_wkt(),
        "GeoTransform": " ".join(repr(float(number)) for number in raster.transform),
    }
    attrs = raster.crs.to_cf() | {"long_name": grid.name} | for_gdal
    if grid.shape[1] == 1 and grid.dy > 0:  # GDAL turns every south-up grid over but this one
        data = data.isel({names[0]: slice(None, None, -1)})
    return data.assign_coords({mapping: ((), np.int32(0), attrs)}), names


def _with_sites(selection: Selection) -> tuple[xr.Dataset, tuple[str, ...]]:
    data = selection.data.copy()
    data.attrs.pop("featureType", None)
    if "location" in data.coords:
        index = data.indexes["location"]
        # A CF coordinate variable is numeric and ordered; anything else is a label.
        if not (index.dtype.kind in "fiu" and index.is_monotonic_increasing and index.is_unique):
            values = data["location"].values
            name = "location_number" if index.dtype.kind in "fiu" else "location_name"
            data = data.drop_vars("location").assign_coords({name: ("location", values)})
    if not all(name in data.coords and data[name].notnull().any() for name in ("lat", "lon")):
        return data, selection.dims
    if not selection.has_time:
        return data, selection.dims
    data.attrs["featureType"] = "timeSeries"
    if not any("cf_role" in variable.attrs for variable in data.variables.values()):
        names = ("location_name", "station", "location_id", "location_number")
        size = data.sizes["location"]
        unique = [n for n in names if n in data.coords and len(set(data[n].values.flat)) == size]
        name = unique[0] if unique else "series_number"
        if not unique:
            data.coords[name] = ("location", np.arange(size))
        data[name].attrs["cf_role"] = "timeseries_id"
    return data, selection.dims


def _cf_variable(name: str, variable: xr.Variable, data: xr.Dataset) -> xr.Variable:
    attrs = {key: value for key, value in variable.attrs.items() if key not in _DROPPED}
    if known := VARIABLES.get(name):
        units = str(attrs.get("units", known["units"])).strip().lower()
        if units in UNIT_SPELLINGS.get(known["units"], {known["units"].lower()}):
            attrs = known | attrs | {k: known[k] for k in ("units", "standard_name") if k in known}
    attrs = {"long_name": name.replace("_", " ")} | attrs | _AXES.get(name, {})
    if "time" not in variable.dims:
        attrs.pop("cell_methods", None)
    present = [n for n in attrs.pop("ancillary_variables", "").split() if n in data.variables]
    if present:
        attrs["ancillary_variables"] = " ".join(present)

    values = variable.data
    if variable.dtype.kind == "M":
        values = (variable.values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        attrs |= _EPOCH
    elif variable.dtype.kind in "OSTU":
        values = variable.values.astype(object if variable.dtype.kind in "OT" else str)
        values = np.vectorize(str, [object])(values)
    elif variable.dtype.name in _TOO_WIDE:
        values = _narrowed(values)
    else:
        values = values.astype(_WIDER.get(variable.dtype.name, variable.dtype))
    for key in attrs.keys() & {"flag_masks", "flag_values"}:
        attrs[key] = np.array(attrs[key], values.dtype)
    return xr.Variable(variable.dims, values, _storable(attrs))


def _narrowed(values: Any) -> Any:
    """Wide integers in the first of int32, float64 and text that holds them exactly."""
    largest = max(-int(values.min()), int(values.max()))
    if largest <= 2**53:
        return values.astype("i4" if largest < 2**31 - 1 else "f8")
    return np.asarray(values).astype(str).astype(object)


def _global_attributes(data: xr.Dataset) -> dict[str, Any]:
    method = (recorded(data, "gapfill") or {}).get("method")
    title = f"Soil moisture, gap-filled by smgrid ({method})" if method else "A cube from smgrid"
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} exported by smgrid {__version__}"
    history = f"{data.attrs.get('history', '')}\n{line}".strip()
    return _storable({"title": title} | data.attrs | {"Conventions": "CF-1.8", "history": history})


def _storable(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Zarr's attributes are JSON, of which NetCDF holds only text and numbers."""
    return {
        key: _attribute(value)
        for key, value in attrs.items()
        if value is not None
        and not key.startswith("_")
        and not (isinstance(value, str) and not value)
    }


def _attribute(value: Any) -> Any:
    if isinstance(value, str | np.ndarray | np.floating):
        return value
    items = value if isinstance(value, list | tuple) and value else [value]
    if all(isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in items):
        numbers = np.array(value)
        return _narrowed(numbers) if numbers.dtype.name in _TOO_WIDE else numbers
    return json.dumps(value, default=str)
