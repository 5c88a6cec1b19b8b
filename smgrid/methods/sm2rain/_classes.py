"""Classes of annual rain, and the parameters that Do et al. (2024) publish for them."""

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._options import check_number, shown
from smgrid.cube._schema import recorded, source_of, step_days
from smgrid.methods.sm2rain._schema import PARAMETERS, Status, labelled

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
