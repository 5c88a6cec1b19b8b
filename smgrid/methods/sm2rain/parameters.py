"""SM2RAIN's parameters, and those that Do et al. (2024) publish for classes of annual rain."""

import math
import os
from collections.abc import Mapping
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, option
from smgrid.core.options import check_choice, check_number, shown
from smgrid.core.paths import Location
from smgrid.core.variables import VARIABLES, coded, described
from smgrid.cube.normalise import as_given, normalised
from smgrid.cube.schema import pixel_dims, provenance, recorded, source_of, step_days
from smgrid.ingestion.inputs import CubeLike, as_cube
from smgrid.methods.sm2rain.inputs import open_input
from smgrid.methods.tables import as_frame, is_csv

Parameters: TypeAlias = xr.Dataset | Mapping[str, float] | pd.DataFrame | Location
PARAMETERS = ("z", "a", "b", "c", "t_base", "t_pot")  # in the kernels' order
RANGE = ("moisture_min", "moisture_max")
SCORES = ("n", "rmse", "pearson", "nrmse", "pbias")
_CLASS_LIMITS = (443, 593, 657, 798, 1132)  # mm a year
RAIN_CLASSES = ("0-443", "443-593", "593-657", "657-798", "798-1132", "over 1132")
_PUBLISHED = {  # Table 2
    "z": (29.03, 36.79, 45.20, 56.44, 73.13, 90.01),
    "a": (8.59, 3.19, 2.92, 5.74, 7.38, 9.75),
    "b": (3.93, 1.38, 1.15, 2.45, 2.65, 2.64),
}
_FEWEST_DAYS = 10  # with known rain, in each calendar month


class Status(IntEnum):
    FITTED = 0
    NO_DATA = 1
    CONSTANT = 2
    NO_RAIN_DATA = 3
    ALL_FROZEN = 4
    TOO_SHORT = 5
    NO_RAIN = 6
    NEVER_RISES = 7
    NO_CLASS = 8
    EMPTY_CLASS = 9
    NO_PARAMETERS = 10


_DESCRIPTIONS = {
    "z": ("mm", "water that the soil holds over its range"),
    "a": ("mm day-1", "drainage at saturation"),
    "b": ("1", "exponent of drainage"),
    "c": ("1", "exponent of runoff"),
    "t_base": ("day", "time constant of the filter at saturation"),
    "t_pot": ("1", "exponent by which the filter's time constant grows as the soil dries"),
    "rmse": ("mm", "root-mean-square error of the sums over a window, in calibration"),
    "annual_rain": ("mm", "mean rain of a year"),
    "class_places": ("1", "places that the class was calibrated on"),
}
_STATUS = coded(Status, "whether there is a result, or why not")
_ATTRIBUTES: dict[str, dict[str, Any]] = {
    **described(_DESCRIPTIONS),
    "moisture_min": {"long_name": "soil moisture that counts as a saturation of 0"},
    "moisture_max": {"long_name": "soil moisture that counts as a saturation of 1"},
    "place_class": {"long_name": "position along the dimension class; -1 for none"},
    "precipitation": VARIABLES["precipitation"] | {"source": "SM2RAIN, from soil moisture"},
    "status": _STATUS,
    "class_status": _STATUS,
}
_ATTRIBUTES |= {f"class_{name}": _ATTRIBUTES[name] for name in PARAMETERS}


def preset(
    annual_rain: CubeLike | float, parameters: xr.Dataset | Location | None = None
) -> xr.Dataset:
    """Choose parameters for ``estimate`` by each place's class of annual rain.

    Parameters
    ----------
    annual_rain
        A number or a map, in mm. Or a cube, a path or a table, with ``precipitation`` in every
        month of the year.
    parameters
        The result of ``calibrate(..., classes="rain")`` or its path, which may be for other
        places. By default, Table 2 of Do et al. (2024), which is for daily steps.

    Returns
    -------
    xarray.Dataset
        For each place ``z`` (mm), ``a`` (mm day-1), ``b`` and any further ones of ``parameters``,
        NaN where there is no class; and ``annual_rain``, ``place_class`` and ``status``.

    Raises
    ------
    SmgridError
        If ``annual_rain`` is none of these, or ``parameters`` are not by class of rain.

    Examples
    --------
    >>> smgrid.sm2rain.preset(800)["z"].item()
    73.13
    """
    if isinstance(annual_rain, xr.Dataset | pd.DataFrame | str | os.PathLike):
        given = open_input(annual_rain)
        return as_given(preset(annual_rain_of(normalised(given)), parameters), given)
    if not isinstance(annual_rain, xr.DataArray):
        check_number("annual_rain", annual_rain, least=0)
    annual_rain = xr.DataArray(annual_rain)
    if annual_rain.dtype.kind not in "fiu" or "time" in annual_rain.dims:
        raise SmgridError(
            f"annual_rain holds {annual_rain.dtype} on {annual_rain.dims}, but must be a number "
            "of mm, a map of them, or a cube with rain."
        )
    if parameters is None:
        table = {name: np.array(values) for name, values in _PUBLISHED.items()}
        record = {"preset": "Do et al. (2024)", "step_days": 1.0}
    else:
        parameters = (
            as_cube(parameters) if isinstance(parameters, str | os.PathLike) else parameters
        )
        if not isinstance(parameters, xr.Dataset):
            raise SmgridError(f"parameters must be what calibrate gave, not {shown(parameters)}.")
        record = recorded(parameters, "sm2rain") or {}
        if not is_by_rain(parameters):
            raise SmgridError(f"{source_of(parameters)} was not calibrated by class of rain.")
        names = [name for name in PARAMETERS if f"class_{name}" in parameters]
        table = {name: parameters[f"class_{name}"].values for name in names}
    results = by_class(rain_class(annual_rain), table) | {"annual_rain": annual_rain}
    return labelled(results, annual_rain, {}, record | {"pooled": True})


def is_by_rain(parameters: xr.Dataset) -> bool:
    """Whether the parameters were calibrated by class of annual rain."""
    return (recorded(parameters, "sm2rain") or {}).get("classes") == "rain"


def open_parameters(given: Parameters, cube: xr.Dataset) -> xr.Dataset:
    """The parameters as a normalised Dataset, checked. A table's rows are the cube's places."""
    if isinstance(given, pd.DataFrame) or is_csv(given):
        parameters = _from_table(as_frame(given), cube)
    elif isinstance(given, xr.Dataset | str | os.PathLike):
        parameters = as_cube(given)
    elif isinstance(given, Mapping):
        for name, value in given.items():
            check_choice("parameter", name, (*PARAMETERS, *RANGE))
            if not isinstance(value, xr.DataArray):
                check_number(str(name), value, least=0)
        parameters = normalised(xr.Dataset(dict(given)))
    else:
        raise SmgridError(
            "parameters must be what calibrate or preset gave, a path, a table or a dict of "
            f"numbers, not {shown(given)}."
        )
    needed = ["z", "a", "b", *["t_base"] * ("t_pot" in parameters)]
    needed += RANGE if set(RANGE) & set(parameters) else ()
    if missing := [name for name in needed if name not in parameters]:
        raise SmgridError(
            f"The parameters lack {' and '.join(missing)}; they need {', '.join(needed)}. Give "
            "what calibrate or preset gave."
        )
    for name in (name for name in PARAMETERS if name in parameters):
        if parameters[name].chunks is None and parameters[name].notnull().any():
            bound = {"least": 0} if name in ("a", "t_pot") else {"above": 0}
            check_number(name, parameters[name].min().item(), whole=False, **bound)
    return parameters


def _from_table(table: pd.DataFrame, cube: xr.Dataset) -> xr.Dataset:
    """A row for each of the cube's places, in order; or one row with no position, for them all."""
    names = [name for name in (*PARAMETERS, *RANGE) if name in table]
    if text := [name for name in names if table[name].dtype.kind not in "fiu"]:
        raise SmgridError(f"The parameters' column {text[0]} must hold numbers.")
    labels = [name for name in ("lat", "lon", "station") if name in table]
    if len(table) == 1 and not labels:
        return xr.Dataset({name: table[name].item() for name in names})
    sizes = {dim: cube.sizes[dim] for dim in pixel_dims(cube)}
    labels = [name for name in labels if name in cube.coords]

    def agrees(name: str) -> bool:
        own = cube[name].variable.set_dims(sizes).values.ravel()
        if name == "station":
            return [*map(str, own)] == [*map(str, table[name])]
        return np.allclose(own, table[name], rtol=0, atol=1e-4, equal_nan=True)

    # A name that looks like a number does not come back from CSV as it was, so positions go first.
    placed = [name for name in labels if name != "station" and table[name].notna().any()]
    if (
        len(table) != math.prod(sizes.values())
        or not labels
        or not all(map(agrees, placed or labels))
    ):
        raise SmgridError(
            f"The table of parameters is for other pixels than {source_of(cube)}. It needs a row "
            "for each place, in the same order, with its lat and lon or its station."
        )
    dims, shape = tuple(sizes), tuple(sizes.values())
    return xr.Dataset({name: (dims, table[name].to_numpy(float).reshape(shape)) for name in names})


def annual_rain_of(cube: xr.Dataset) -> xr.DataArray:
    """The sum of the twelve calendar months' mean rain. It is NaN unless every month is known."""
    if "precipitation" not in cube:
        raise SmgridError(
            f"{source_of(cube)} has no precipitation to tell its class of rain from. Give the "
            f"annual rain in mm with {option('annual_rain')}."
        )
    rain, days = cube["precipitation"], step_days(cube)
    series, total = rain.variable.astype(float), xr.Variable((), 0.0)
    # A total that ends at a month's first midnight belongs to the month before.
    months = (cube["time"] - np.timedelta64(1, "s")).dt.month.values
    for month, length in enumerate((31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31), 1):
        own = series.isel(time=np.flatnonzero(months == month))
        known = own.count("time") * days
        total = total + length * own.sum("time") / known.where(known >= _FEWEST_DAYS)
    return rain.isel(time=0, drop=True).copy(data=total.data)


def rain_class(annual_rain: xr.DataArray) -> xr.DataArray:
    """Each place's position among ``RAIN_CLASSES``, or -1."""
    millimetres = annual_rain.values
    position = np.where(millimetres >= 0, np.searchsorted(_CLASS_LIMITS, millimetres), -1)
    return xr.DataArray(position.astype(np.int16), dims=annual_rain.dims)


def by_class(position: xr.DataArray, table: dict[str, np.ndarray]) -> dict[str, xr.DataArray]:
    """Each place's parameters, class and status."""
    maps = {
        name: position.copy(data=np.append(values, np.nan)[position.values])
        for name, values in table.items()
    }
    status = np.where(np.isnan(maps["z"]), Status.EMPTY_CLASS, Status.FITTED)
    status = np.where(position < 0, Status.NO_CLASS, status).astype(np.uint8)
    return maps | {"place_class": position, "status": position.copy(data=status)}


def labelled(
    results: dict[str, xr.DataArray], like: xr.DataArray, attrs: dict, record: dict[str, Any]
) -> xr.Dataset:
    """``results`` with their attributes, and with those coordinates of ``like`` that suit them."""
    dims = {dim for result in results.values() for dim in result.dims}
    coords = {name: c.variable for name, c in like.coords.items() if set(c.dims) <= dims}
    mapping = like.attrs.get("grid_mapping", like.encoding.get("grid_mapping"))
    located = {"grid_mapping": mapping} if mapping in coords else {}
    variables = {
        name: (result.dims, result.data, _ATTRIBUTES.get(name, result.attrs) | located)
        for name, result in results.items()
    }
    inherited = {key: value for key, value in attrs.items() if key != "smgrid_gapfill"}
    return xr.Dataset(variables, coords, inherited | provenance(sm2rain=record))
