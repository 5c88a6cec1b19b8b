"""What makes a dataset a cube: names, units, ranges, the time axis and the format version."""

import json
from typing import Any

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.variables import UNIT_SPELLINGS, VARIABLES
from smgrid.core.version import __version__

FORMAT_VERSION = 1
FORMAT_KEY = "smgrid_format_version"
UNFINISHED_KEY = "smgrid_unfinished"
RAIN_IN_FILL = "smgrid_rain_in_fill"  # on a variable, so that it goes where the values go

# The limits of what can be true, and the usual reason for a value beyond them.
_RANGES = {
    "soil_moisture": (0.0, 1.0, "If it is in percent, divide it by 100"),
    "porosity": (0.0, 1.0, "If it is in percent, divide it by 100"),
    "precipitation": (-1e-3, 10_000.0, "It must be the total of each step"),
    "air_temperature": (150.0, 350.0, "If it is in °C, add 273.15"),
}


def provenance(**records: Any) -> dict[str, Any]:
    """Global attributes. Records become JSON text, which NetCDF can hold too."""
    texts = {f"smgrid_{name}": json.dumps(record) for name, record in records.items()}
    versions = {FORMAT_KEY: FORMAT_VERSION, "smgrid_version": __version__}
    return {"Conventions": "CF-1.8", **versions, **texts}


def recorded(cube: xr.Dataset, name: str) -> Any:
    """What ``provenance`` stored under ``name``, or None."""
    return json.loads(cube.attrs.get(f"smgrid_{name}", "null"))


def product_of(
    cube: xr.Dataset,
    results: dict[str, xr.DataArray],
    attributes: dict[str, dict[str, Any]],
    **records: Any,
) -> xr.Dataset:
    """A method's ``results`` as a dataset, placed as ``cube`` is and carrying its history."""
    moisture = cube["soil_moisture"]
    mapping = moisture.attrs.get("grid_mapping", moisture.encoding.get("grid_mapping"))
    located = {"grid_mapping": mapping} if mapping in cube.variables else {}
    variables = {
        name: (result.dims, result.data, attributes[name] | located)
        for name, result in results.items()
    }
    names = [
        *moisture.coords,
        *(name for name in ("lat", "lon", mapping) if name in cube.variables),
    ]
    coords = {name: cube[name].variable for name in names}
    return xr.Dataset(variables, coords, cube.attrs | provenance(**records))


def source_of(cube: xr.Dataset) -> str:
    """What to call the cube in a message."""
    return str(cube.encoding.get("source", "the dataset"))


def pixel_dims(cube: xr.Dataset) -> tuple[str, ...]:
    """The dimensions that a series' place is given by: y and x, location, or the user's own."""
    if is_timeless(cube):
        series = [cube["status"]]
    else:
        series = [variable for variable in cube.data_vars.values() if "time" in variable.dims]
    dims = [str(dim) for dim in max(series, key=lambda v: v.ndim).dims if dim != "time"]
    return ("y", "x") if set(dims) == {"y", "x"} else tuple(dims)


def is_timeless(dataset: xr.Dataset) -> bool:
    """Whether it holds a method's parameters alone, which are stored as a cube is."""
    return "time" not in dataset.dims and "status" in dataset and FORMAT_KEY in dataset.attrs


def check_cube(cube: xr.Dataset, or_timeless: bool = False) -> None:
    """Raise unless ``cube`` follows the schema, as far as can be told without reading its data."""
    if not isinstance(cube, xr.Dataset):
        kind = type(cube).__name__
        raise SmgridError(f"Expected an xarray.Dataset, not {kind}; open_cube(path) gives one.")
    source = source_of(cube)
    check_version(cube.attrs, source)
    if not (or_timeless and is_timeless(cube)):
        _check_time(cube, source)
    for name in _RANGES.keys() & cube.data_vars.keys():
        units, expected = cube[name].attrs.get("units"), VARIABLES[name]["units"]
        if units is not None and str(units).strip().lower() not in UNIT_SPELLINGS[expected]:
            raise SmgridError(
                f"{source}: {name} is in {units!r}, but must be in {expected!r}. {_RANGES[name][2]}"
                ", and set its units attribute."
            )


def check_version(attrs: dict[Any, Any], source: str) -> None:
    if UNFINISHED_KEY in attrs:
        raise unfinished_error(source)
    version = attrs.get(FORMAT_KEY, FORMAT_VERSION)
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise SmgridError(
            f"{source} has format version {version}, newer than the {FORMAT_VERSION} that smgrid "
            f"{__version__} reads. Upgrade smgrid."
        )


def unfinished_error(source: str) -> SmgridError:
    return SmgridError(f"{source} is unfinished. Run the command that writes it again, to resume.")


def _check_time(cube: xr.Dataset, source: str) -> None:
    if not any("time" in variable.dims for variable in cube.data_vars.values()):
        raise SmgridError(f"{source} is not a cube: none of its variables has a time dimension.")
    times = cube["time"].values
    if times.dtype.kind != "M" or not times.size or np.isnat(times).any():
        raise SmgridError(f"{source}: time must hold UTC dates of the standard calendar.")
    gaps = np.diff(times)
    if gaps.size and (odd := (gaps != np.sort(gaps)[(gaps.size - 1) // 2]) | (gaps <= 0)).any():
        first, second = np.datetime_as_string(times[odd.argmax() :][:2], "m")
        raise SmgridError(
            f"{source}: time is uneven or does not ascend: {first} is followed by {second}. "
            "Put it on evenly spaced steps, with NaN where there is no value."
        )


def step_days(cube: xr.Dataset) -> float:
    times = cube["time"].values
    if times.size < 2:
        raise SmgridError(f"{source_of(cube)} has a single time step; a series is needed.")
    return float((times[1] - times[0]) / np.timedelta64(1, "D"))


def check_range(name: str, values: np.ndarray, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Raise if ``values`` cannot be in their units; else give the extremes of the last axis."""
    lowest, highest = np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)
    low, high, hint = _RANGES[name]
    if (highest > high).any():
        odd = np.nanmax(highest)
    elif (lowest < low).any():
        odd = np.nanmin(lowest)
    else:
        return lowest, highest
    hint = "Missing values must be NaN" if odd <= -90 or odd >= 9999 else hint
    units = VARIABLES[name]["units"]
    raise SmgridError(f"{source}: {name} holds {odd:.6g}, which cannot be {units}. {hint}.")
