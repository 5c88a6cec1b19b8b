"""``estimate``: rain from soil moisture. ``score``: that rain against measured rain."""

import math
import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.options import check_choice, check_number, shown
from smgrid.cube.blocks import by_pixel
from smgrid.cube.schema import recorded, source_of
from smgrid.methods.gapfill.inputs import check_earlier
from smgrid.methods.sm2rain.inputs import (
    Block,
    Setting,
    forcing_of,
    moisture_of,
    products_of,
    rain_in_fill,
)
from smgrid.methods.sm2rain.parameters import PARAMETERS, RANGE, SCORES, Status, labelled
from smgrid.parallel.mapping import map_kernel, shaped
from smgrid.stats.metrics import check_pair, metrics
from smgrid_kernels.sm2rain import invert

_COLUMNS = (*PARAMETERS, *RANGE, "status")


def estimate(
    cube: xr.Dataset,
    parameters: xr.Dataset | Mapping[str, float],
    *,
    own_range: bool | None = None,
    allow_circular: bool = False,
) -> xr.Dataset:
    """Estimate the rain of each step from the rise in soil moisture.

    Lazy on Dask input. Warns if the parameters were fitted on steps of another length.

    Parameters
    ----------
    cube
        ``soil_moisture`` (m3 m-3) or ``degree_of_saturation`` (%) on an even ``time``. Steps with
        an ``air_temperature`` (K) below freezing are NaN, unless the calibration kept them.
    parameters
        From ``calibrate``, for the same places; or from ``preset``; or numbers with the names and
        units that those give, such as ``{"z": 60, "a": 5, "b": 2}``.
    own_range
        Scale soil moisture by this cube's range, and not by the range stored with the
        parameters. By default, if there is none or the cube is known to be of another product.
    allow_circular
        Accept soil moisture that was filled using rain, though the result is then no evidence.

    Returns
    -------
    xarray.Dataset
        ``precipitation``, in mm over the step that ends at each stamp, and each place's ``status``.

    Raises
    ------
    SmgridError
        For parameters that are incomplete, negative or for other places; or soil moisture that
        was filled using rain.
    """
    moisture, parameters = moisture_of(cube, allow_circular), _checked(parameters)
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
        warnings.warn(
            f"The parameters are for steps of {24 * fitted:g} h, and {source_of(cube)} has "
            f"{24 * setting.step_days:g} h, so the rain will be biased.",
            stacklevel=2,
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
    return labelled(results, moisture, cube.attrs, record)


def _checked(parameters: xr.Dataset | Mapping[str, float]) -> xr.Dataset:
    if not isinstance(parameters, Mapping):
        raise SmgridError(
            "parameters must be what calibrate or preset gave, or a dict of numbers, not "
            f"{shown(parameters)}."
        )
    if not isinstance(parameters, xr.Dataset):
        for name, value in parameters.items():
            check_choice("parameter", name, (*PARAMETERS, *RANGE))
            if not isinstance(value, xr.DataArray):
                check_number(name, value, least=0)
        parameters = xr.Dataset(dict(parameters))
    needed = ["z", "a", "b", *["t_base"] * ("t_pot" in parameters)]
    needed += RANGE if set(RANGE) & set(parameters) else ()
    if missing := [name for name in needed if name not in parameters]:
        raise SmgridError(
            f"The parameters lack {' and '.join(missing)}; they need {', '.join(needed)}. Give "
            "what calibrate or preset gave."
        )
    for name in set(PARAMETERS) & set(parameters):
        if parameters[name].chunks is None and parameters[name].notnull().any():
            bound = {"least": 0} if name in ("a", "t_pot") else {"above": 0}
            check_number(name, parameters[name].min().item(), whole=False, **bound)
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
        In mm a step, on the same ``time``.
    window
        How many steps are summed.
    drop_peaks
        Leave out sums where the reference exceeds the place's highest estimate, as Do et al.
        (2024) do. That flatters the estimate.

    Returns
    -------
    xarray.Dataset
        For each place ``n``, ``rmse`` (mm a window), ``pearson``, ``nrmse`` and ``pbias`` (%), as
        ``smgrid.metrics`` defines them.

    Raises
    ------
    SmgridError
        If the arrays lack ``time`` or do not line up.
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
