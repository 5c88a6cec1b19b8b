"""What makes a dataset a cube: names, units, ranges, the time axis and the format version."""

import json
from typing import Any

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.paths import FORMAT_KEY
from smgrid.core.variables import UNIT_SPELLINGS, VARIABLES
from smgrid.core.version import __version__

FORMAT_VERSION = 1
UNFINISHED_KEY = "smgrid_unfinished"
LEDGER_GROUP = "smgrid_ledger"
PERIODS = "smgrid_periods"  # in the encoding of a table's cube: each site's first and last time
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
    """A method's ``results`` as a dataset, with the coordinates and the history of ``cube``."""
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
    product = xr.Dataset(variables, coords, cube.attrs | provenance(**records))
    product.encoding = {PERIODS: cube.encoding[PERIODS]} if PERIODS in cube.encoding else {}
    return product


def own_periods(dataset: xr.Dataset) -> np.ndarray | None:
    """On (location, time), whether a slot lies between its site's first and last rows in the
    table that the dataset was made from. None if it was made from no table."""
    periods = dataset.encoding.get(PERIODS, {})
    sites = dataset["station"].values.ravel().tolist() if "station" in dataset.coords else []
    if not sites or "time" not in dataset.dims or not set(sites) <= set(periods):
        return None
    ends, times = np.array([periods[site] for site in sites]), dataset["time"].values
    return (times >= ends[:, :1]) & (times <= ends[:, 1:])


def source_of(cube: xr.Dataset) -> str:
    """What to call the cube in a message."""
    return str(cube.encoding.get("source", "the dataset"))


def pixel_dims(cube: xr.Dataset) -> tuple[str, ...]:
    """The dimensions of space: y and x, location, or the user's own."""
    arrays = list(cube.data_vars.values())
    series = [array for array in arrays if "time" in array.dims]
    placed = [cube["status"]] if is_timeless(cube) else series or arrays
    dims = [str(dim) for dim in max(placed, key=lambda v: v.ndim).dims if dim != "time"]
    return ("y", "x") if set(dims) == {"y", "x"} else tuple(dims)


def is_timeless(dataset: xr.Dataset) -> bool:
    """Whether it holds a method's parameters alone, which are stored as a cube is."""
    return "time" not in dataset.dims and "status" in dataset and FORMAT_KEY in dataset.attrs


def check_cube(cube: xr.Dataset) -> None:
    """Raise unless a method can take it, as far as can be told without reading its data."""
    check_storable(cube)
    _check_even_time(cube, source_of(cube))


def check_storable(cube: xr.Dataset) -> None:
    """As ``check_cube``, but the times may be uneven, and a map needs none."""
    source = source_of(cube)
    check_version(cube.attrs, source)
    if not cube.data_vars:
        raise SmgridError(f"{source} is not a cube: it has no variables.")
    if "time" in cube.dims:
        _check_times_ascend(cube["time"].values, source)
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


def _check_times_ascend(times: np.ndarray, source: str) -> None:
    if times.dtype.kind != "M" or not times.size or np.isnat(times).any():
        raise SmgridError(f"{source}: time must hold UTC dates of the standard calendar.")
    if (back := times[1:] <= times[:-1]).any():
        first, second = np.datetime_as_string(times[back.argmax() :][:2], "m")
        raise SmgridError(
            f"{source}: time does not ascend: {first} is followed by {second}. Sort it, and keep "
            "one value for each time."
        )


def _check_even_time(cube: xr.Dataset, source: str) -> None:
    if not any("time" in variable.dims for variable in cube.data_vars.values()):
        raise SmgridError(f"{source} is not a cube: none of its variables has a time dimension.")
    times = cube["time"].values
    gaps = np.diff(times)
    if gaps.size and (odd := gaps != np.sort(gaps)[(gaps.size - 1) // 2]).any():
        first, second = np.datetime_as_string(times[odd.argmax() :][:2], "m")
        raise SmgridError(
            f"{source}: time is uneven: {first} is followed by {second}. "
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
