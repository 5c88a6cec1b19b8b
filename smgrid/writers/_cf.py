"""A selection in the types, order and attributes that CF 1.8 and GDAL expect."""

import json
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from smgrid.core._variables import UNIT_SPELLINGS, VARIABLES
from smgrid.core._version import __version__
from smgrid.cube._schema import recorded
from smgrid.writers._placement import mapping_name
from smgrid.writers._selection import Selection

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
_STALE = {"valid_min", "valid_max", "valid_range", "actual_range", "bounds", "coordinates"}
_STALE |= {"grid_mapping", "missing_value", "cell_measures"}


def as_cf(selection: Selection) -> tuple[xr.Dataset, tuple[str, ...]]:
    """The dataset to write as it stands, and its dimensions of place. Values do not change."""
    data, dims = _with_grid(selection) if selection.is_grid else _with_sites(selection)
    order = (..., "time", *dims) if selection.is_grid else (..., *dims, "time")
    data = data.transpose(*order, missing_dims="ignore")
    mapping = mapping_name(data)
    variables = {
        str(name): _mended(str(name), variable, data) for name, variable in data.variables.items()
    }
    for name, array in data.data_vars.items():
        attrs = variables[str(name)].attrs
        if mapping and selection.is_grid and set(dims) <= set(array.dims):
            attrs["grid_mapping"] = mapping
        if labels := sorted(str(label) for label in array.coords if label not in data.dims):
            attrs["coordinates"] = " ".join(labels)
    coords = {name: variables.pop(str(name)) for name in data.coords}
    return xr.Dataset(variables, coords, _global_attributes(data)), dims


def _with_grid(selection: Selection) -> tuple[xr.Dataset, tuple[str, ...]]:
    data, dims, placement = selection.data.copy(), selection.dims, selection.placement
    data.attrs.pop("featureType", None)
    if placement is None:
        return data, dims
    grid, mapping = placement.grid, mapping_name(data) or "crs"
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
        "spatial_ref": placement.crs.to_wkt(),
        "GeoTransform": " ".join(repr(float(number)) for number in placement.north_up),
    }
    attrs = placement.crs.to_cf() | {"long_name": grid.name} | for_gdal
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


def _mended(name: str, variable: xr.Variable, data: xr.Dataset) -> xr.Variable:
    attrs = {key: value for key, value in variable.attrs.items() if key not in _STALE}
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
