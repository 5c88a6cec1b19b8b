"""``estimate``: rain from soil moisture. ``score``: that rain against measured rain."""

import math
import os

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.options import check_number
from smgrid.cube.blocks import by_pixel, map_kernel, shaped
from smgrid.cube.normalise import as_given
from smgrid.cube.schema import PERIODS, recorded, source_of
from smgrid.ingestion.inputs import CubeLike
from smgrid.methods.gapfill.inputs import check_earlier
from smgrid.methods.sm2rain.inputs import (
    Block,
    Setting,
    forcing_of,
    moisture_of,
    open_input,
    products_of,
    rain_in_fill,
    series_of,
)
from smgrid.methods.sm2rain.parameters import (
    PARAMETERS,
    RANGE,
    SCORES,
    Parameters,
    Status,
    is_by_rain,
    labelled,
    open_parameters,
    preset,
)
from smgrid.stats.metrics import check_pair, metrics
from smgrid_kernels.sm2rain import invert

_COLUMNS = (*PARAMETERS, *RANGE, "status")


def estimate(
    cube: CubeLike,
    parameters: Parameters | None,
    *,
    own_range: bool | None = None,
    allow_circular: bool = False,
    annual_rain: float | None = None,
    daily: str | None = None,
) -> xr.Dataset:
    """Estimate the rain of each step from the rise in soil moisture.

    Lazy on Dask input. Warns if the parameters were fitted on steps of another length.

    Parameters
    ----------
    cube
        A Dataset, a path or a table, with ``soil_moisture`` (m3 m-3) or ``degree_of_saturation``
        (%) on even time steps. Steps with an ``air_temperature`` (K) below freezing are NaN,
        unless the calibration kept them. The path of a product brings its cube's weather too.
    parameters
        The result of ``calibrate`` for the same places or of ``preset``, its path, or its table.
        Or numbers with the same names and units, such as ``{"z": 60, "a": 5, "b": 2}``.
        None means the published set for each place's class of annual rain. The path of a
        calibration by class of rain is applied in the same way, if the cube has rain.
    own_range
        Scale soil moisture by this cube's range, and not by the range stored with the parameters.
        That is the default if none is stored, or if the cube is known to be of another product.
    allow_circular
        Accept soil moisture that was filled using rain, though the result is then no evidence.
    annual_rain
        In mm. It chooses one class of rain for all places, in place of the cube's own rain.
    daily
        ``dct`` or ``linear``: first fill a satellite's passes to daily steps, as ``daily`` does.

    Returns
    -------
    xarray.Dataset
        ``precipitation``, in mm over the step that ends at each stamp, and each place's ``status``.

    Raises
    ------
    SmgridError
        For parameters that are incomplete, negative or for other places; or soil moisture that
        was filled using rain.

    Examples
    --------
    >>> rain = smgrid.sm2rain.estimate(smgrid.sample(), None, annual_rain=800, daily="linear")
    >>> rain["precipitation"].sizes["time"], rain["precipitation"].attrs["units"]
    (200, 'mm')
    """
    given = open_input(cube)
    cube = series_of(given, daily)
    moisture = moisture_of(cube, allow_circular)
    parameters = _parameters_for(cube, parameters, annual_rain)
    record = recorded(parameters, "sm2rain") or {}
    if parameters["z"].ndim:
        status = parameters.get("status", xr.zeros_like(parameters["z"], np.uint8))
        check_earlier(parameters.assign(status=status), moisture, ())
    if own_range is None:
        products = record.get("products"), products_of(cube)
        other = all(products) and products[0] != products[1]
        other = other or record.get("variable", moisture.name) != moisture.name
        own_range = RANGE[0] not in parameters or other
    elif not own_range and RANGE[0] not in parameters:
        raise SmgridError(f"{source_of(parameters)} stores no range, so the cube's own is needed.")
    setting = Setting.of(cube, "c" in parameters, record.get("keep_frozen", False))
    if not math.isclose(fitted := record.get("step_days", setting.step_days), setting.step_days):
        warn(
            f"The parameters are for steps of {24 * fitted:g} h, and {source_of(cube)} has "
            f"{24 * setting.step_days:g} h, so the rain will be biased."
        )

    used = [name for name in _COLUMNS if name in parameters and not (own_range and name in RANGE)]
    known = {name: parameters[name].variable if name in used else np.nan for name in _COLUMNS}
    table = xr.Dataset(known).astype(float).to_dataarray("parameter")
    results = map_kernel(
        _invert,
        by_pixel(*forcing_of(cube, moisture, setting.full), table),
        {"precipitation": (np.float32, "time"), "status": (np.uint8,)},
        core=("time", "parameter"),
        setting=setting,
    )
    record |= {
        "applied_to": source_of(cube),
        "own_range": bool(own_range),
        "circular": bool(rain_in_fill(cube)) or record.get("circular", False),
    }
    results["precipitation"] = results["precipitation"].transpose(*moisture.dims)
    rain = labelled(results, moisture, cube.attrs, record)
    if PERIODS in cube.encoding and not daily:  # a table of the result keeps each site's period
        rain.encoding[PERIODS] = cube.encoding[PERIODS]
    return as_given(rain, given)


def _parameters_for(
    cube: xr.Dataset, given: Parameters | None, annual_rain: float | None
) -> xr.Dataset:
    if given is None:
        return preset(cube if annual_rain is None else annual_rain)
    parameters = open_parameters(given, cube)
    if annual_rain is not None:
        if not is_by_rain(parameters):
            raise SmgridError(
                f"{source_of(parameters)} has no classes of rain, so drop {option('annual_rain')}."
            )
        return preset(annual_rain, parameters)
    if isinstance(given, str | os.PathLike) and is_by_rain(parameters) and "precipitation" in cube:
        return preset(cube, parameters)
    return parameters


def _invert(
    moisture: np.ndarray,
    temperature: np.ndarray,
    flag: np.ndarray,
    lat: np.ndarray,
    table: np.ndarray,
    setting: Setting,
) -> tuple[np.ndarray, ...]:
    block = Block.of(moisture, temperature, flag, lat, setting)
    table = np.broadcast_to(table, (*block.pixels, len(_COLUMNS))).reshape(-1, len(_COLUMNS))
    parameters, stored = table[:, : len(PARAMETERS)].copy(), table[:, len(PARAMETERS) : -1]
    ranges = np.where(np.isnan(stored), block.ranges, stored)
    rain = np.empty_like(block.moisture)
    invert(block.moisture, block.demand, ranges, parameters, setting.step_days, rain)
    some = ~np.isnan(rain).all(axis=1)
    np.copyto(rain, np.nan, where=block.unusable)

    status = np.where(some, Status.FITTED, Status.TOO_SHORT).astype(np.uint8)
    status[some & np.isnan(rain).all(axis=1)] = Status.ALL_FROZEN
    classless = np.isin(table[:, -1], (Status.NO_CLASS, Status.EMPTY_CLASS))
    lacking = np.isnan(parameters[:, :3]).any(axis=1)
    status[lacking] = np.where(classless, table[:, -1], Status.NO_PARAMETERS)[lacking]
    status[ranges[:, 0] == ranges[:, 1]] = Status.CONSTANT
    status[np.isnan(block.ranges[:, 0])] = Status.NO_DATA
    return shaped(block.pixels, rain, status)


def score(
    estimate: xr.DataArray, reference: xr.DataArray, window: int = 1, *, drop_peaks: bool = False
) -> xr.Dataset:
    """Score estimated rain against measured rain, on sums over windows.

    As in ``calibrate``, the first window starts at the second step, and one with a missing value
    is left out. Lazy on Dask input.

    Parameters
    ----------
    estimate, reference
        In mm a step, at the same times, which may be in any zone.
    window
        How many steps are summed.
    drop_peaks
        Leave out sums where the reference exceeds the place's highest estimate, as Do et al.
        (2024) do. That makes the estimate look better than it is.

    Returns
    -------
    xarray.Dataset
        For each place ``n``, ``rmse`` (mm a window), ``pearson``, ``nrmse`` and ``pbias`` (%), as
        ``smgrid.metrics`` defines them.

    Raises
    ------
    SmgridError
        If the arrays lack ``time`` or do not line up.

    Examples
    --------
    >>> rain = smgrid.sample()["precipitation"]
    >>> round(smgrid.sm2rain.score(rain / 2, rain, window=2)["pbias"].mean().item())
    -50
    """
    check_number("window", window, whole=True, least=1)
    check_pair(estimate, reference, ("time",))
    estimate, reference = _sums(estimate, window), _sums(reference, window)
    if drop_peaks and estimate.sizes["time"]:
        highest = estimate.fillna(0).max("time").variable
        reference = reference.where(reference.variable <= highest)
    return metrics(estimate, reference, indicators=SCORES)


def _sums(rain: xr.DataArray, window: int) -> xr.DataArray:
    end = 1 + (rain.sizes["time"] - 1) // window * window
    sums = rain.isel(time=slice(window, end, window))
    for lag in range(1, window):
        earlier = rain.variable.isel(time=slice(window - lag, end - lag, window))
        sums = sums.copy(data=sums.data + earlier.data)
    return sums
