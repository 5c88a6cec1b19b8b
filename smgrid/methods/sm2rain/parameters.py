"""SM2RAIN's parameters, and those that Do et al. (2024) publish for classes of annual rain."""

from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.options import check_number, shown
from smgrid.core.variables import VARIABLES, coded, described
from smgrid.cube.schema import provenance, recorded, source_of, step_days

PARAMETERS = ("z", "a", "b", "c", "t_base", "t_pot")  # in the kernels' order
RANGE = ("moisture_min", "moisture_max")
SCORES = ("n", "rmse", "pearson", "nrmse", "pbias")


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
ATTRIBUTES: dict[str, dict[str, Any]] = {
    **described(_DESCRIPTIONS),
    "moisture_min": {"long_name": "soil moisture that counts as a saturation of 0"},
    "moisture_max": {"long_name": "soil moisture that counts as a saturation of 1"},
    "place_class": {"long_name": "position along the dimension class; -1 for none"},
    "precipitation": VARIABLES["precipitation"] | {"source": "SM2RAIN, from soil moisture"},
    "status": _STATUS,
    "class_status": _STATUS,
}
ATTRIBUTES |= {f"class_{name}": ATTRIBUTES[name] for name in PARAMETERS}


def labelled(
    results: dict[str, xr.DataArray], like: xr.DataArray, attrs: dict, record: dict[str, Any]
) -> xr.Dataset:
    """``results`` with their attributes, and with those coordinates of ``like`` that suit them."""
    dims = {dim for result in results.values() for dim in result.dims}
    coords = {name: c.variable for name, c in like.coords.items() if set(c.dims) <= dims}
    mapping = like.attrs.get("grid_mapping", like.encoding.get("grid_mapping"))
    located = {"grid_mapping": mapping} if mapping in coords else {}
    variables = {
        name: (result.dims, result.data, ATTRIBUTES.get(name, result.attrs) | located)
        for name, result in results.items()
    }
    inherited = {key: value for key, value in attrs.items() if key != "smgrid_gapfill"}
    return xr.Dataset(variables, coords, inherited | provenance(sm2rain=record))


LIMITS = (443, 593, 657, 798, 1132)  # mm a year
RAIN_CLASSES = ("0-443", "443-593", "593-657", "657-798", "798-1132", "over 1132")
_PUBLISHED = {  # Table 2
    "z": (29.03, 36.79, 45.20, 56.44, 73.13, 90.01),
    "a": (8.59, 3.19, 2.92, 5.74, 7.38, 9.75),
    "b": (3.93, 1.38, 1.15, 2.45, 2.65, 2.64),
}
_FEWEST_DAYS = 10  # with known rain, in each calendar month


def preset(
    annual_rain: xr.Dataset | xr.DataArray | float, parameters: xr.Dataset | None = None
) -> xr.Dataset:
    """Choose parameters for ``estimate`` by each place's class of annual rain.

    Parameters
    ----------
    annual_rain
        In mm: a number, a map, or a cube with ``precipitation`` in every month of the year.
    parameters
        The result of ``calibrate(..., classes="rain")``, which may be for other places. By
        default, Table 2 of Do et al. (2024), which is for daily steps.

    Returns
    -------
    xarray.Dataset
        For each place ``z`` (mm), ``a`` (mm day-1), ``b`` and any further ones of ``parameters``,
        NaN where there is no class; and ``annual_rain``, ``place_class`` and ``status``.

    Raises
    ------
    SmgridError
        If ``annual_rain`` is none of these, or ``parameters`` are not by class of rain.
    """
    if isinstance(annual_rain, xr.Dataset):
        annual_rain = annual_rain_of(annual_rain)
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
        if not isinstance(parameters, xr.Dataset):
            raise SmgridError(f"parameters must be what calibrate gave, not {shown(parameters)}.")
        record = recorded(parameters, "sm2rain") or {}
        if record.get("classes") != "rain":
            raise SmgridError(f"{source_of(parameters)} was not calibrated by class of rain.")
        names = [name for name in PARAMETERS if f"class_{name}" in parameters]
        table = {name: parameters[f"class_{name}"].values for name in names}
    results = by_class(rain_class(annual_rain), table) | {"annual_rain": annual_rain}
    return labelled(results, annual_rain, {}, record | {"pooled": True})


def annual_rain_of(cube: xr.Dataset) -> xr.DataArray:
    """The mean of each calendar month, summed; NaN unless every month is known."""
    if "precipitation" not in cube:
        raise SmgridError(
            f"{source_of(cube)} has no precipitation to tell its class of rain from. Give the "
            "annual rain: --annual-rain MM, or preset(mm) in Python."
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
    position = np.where(millimetres >= 0, np.searchsorted(LIMITS, millimetres), -1)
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
