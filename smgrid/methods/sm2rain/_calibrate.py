"""``calibrate``: SM2RAIN's parameters for each place, or for each class of places."""

import warnings
from dataclasses import asdict

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._blocks import by_pixel
from smgrid.cube._schema import source_of
from smgrid.grids._slots import Moment, Slots
from smgrid.methods.sm2rain._block import Setting
from smgrid.methods.sm2rain._estimate import estimate
from smgrid.methods.sm2rain._fit import COLUMNS, Model, fit_each
from smgrid.methods.sm2rain._inputs import (
    forcing_of,
    moisture_of,
    products_of,
    rain_in_fill,
    rain_of,
)
from smgrid.methods.sm2rain._pooled import classes_of, pool
from smgrid.methods.sm2rain._schema import PARAMETERS, RANGE, labelled
from smgrid.methods.sm2rain._score import score
from smgrid.parallel._mapping import columns, map_kernel


def calibrate(
    cube: xr.Dataset,
    window: int = 1,
    *,
    equation: str = "simple",
    filter: str | None = None,
    classes: str | xr.DataArray | None = None,
    better_half: bool = False,
    until: Moment | None = None,
    keep_frozen: bool = False,
    allow_circular: bool = False,
) -> xr.Dataset:
    """Find the parameters that bring rain from soil moisture closest to the cube's own rain.

    Lazy on Dask input, except with ``classes``. docs/sm2rain.md has the equations and bounds.

    Parameters
    ----------
    cube
        ``soil_moisture`` (m3 m-3) or ``degree_of_saturation`` (%), and ``precipitation`` (mm over
        the step that ends at each stamp), on an even ``time``.
    window
        How many steps are summed before the RMSE is taken.
    equation
        ``simple``, or ``full`` with evapotranspiration and runoff, which needs ``lat`` and
        ``air_temperature`` (K).
    filter
        An exponential filter for noisy data, with a ``constant`` or a ``variable`` time constant.
    classes
        Pool places by class: ``"rain"`` for the six of annual rain in Do et al. (2024), or a map
        of labels, or its name in the cube.
    better_half
        Pool only the half of each class whose own calibrations have the highest R.
    until
        Calibrate up to this ISO date, and score the rest as ``holdout_rmse`` and so on.
    keep_frozen
        Also use steps whose ``air_temperature`` is below 0 °C.
    allow_circular
        Accept soil moisture that was filled using rain, though the result is then no evidence.

    Returns
    -------
    xarray.Dataset
        For each place ``z`` (mm), ``a`` (mm day-1), ``b``, any of ``c``, ``t_base`` (days) and
        ``t_pot``, ``status``, and ``rmse`` (mm a window). Without ``classes``, also the range
        ``moisture_min`` to ``moisture_max``; with them, ``class_z`` and so on for each class.
        With ``until`` or ``classes``, the other scores of ``score``.

    Raises
    ------
    SmgridError
        For an unsuitable input or option, or soil moisture that was filled using rain.
    """
    model, moisture = Model(window, equation, filter), moisture_of(cube, allow_circular)
    rain = rain_of(cube, moisture)
    if better_half and classes is None:
        raise SmgridError("The better half is of a class, so it needs --classes (classes=).")
    steps = _steps_until(cube, until)
    early = cube.isel(time=slice(steps))
    setting = Setting.of(early, equation == "full", keep_frozen)
    arrays = forcing_of(early, moisture.isel(time=slice(steps)), setting.full)
    arrays.append(rain.isel(time=slice(steps)))
    fit = map_kernel(
        fit_each,
        by_pixel(*arrays),
        {"table": (float, "parameter"), "range": (float, "end"), "status": (np.uint8,)},
        sizes={"parameter": COLUMNS, "end": len(RANGE)},
        model=model,
        setting=setting,
    )
    table, status = fit["table"], fit["status"]
    results = {name: table[..., PARAMETERS.index(name)] for name in model.names}
    results |= columns(fit["range"], RANGE) | {"status": status, "rmse": table[..., -1]}
    record = asdict(model) | {
        "window": int(window),
        "cube": source_of(cube),
        "products": products_of(cube),
        "variable": moisture.name,
        "step_days": setting.step_days,
        "calibrated": np.datetime_as_string(early["time"].values[[0, -1]], "m").tolist(),
        "keep_frozen": setting.keep_frozen,
        "circular": bool(rain_in_fill(cube)),
    }
    parameters = labelled(results, moisture, cube.attrs, record)

    def scores(part: xr.Dataset, first: int = 0) -> dict[str, xr.DataArray]:
        estimated = estimate(part, parameters, allow_circular=True)["precipitation"]
        later = slice(first, None)
        found = score(estimated.isel(time=later), part["precipitation"].isel(time=later), window)
        return {str(name): array for name, array in found.items()}

    if classes is not None:
        position, labels = classes_of(classes, early, status)
        skill = scores(early)["pearson"].compute()
        results = pool(arrays, position, len(labels), skill, better_half, model, setting)
        results["own_pearson"] = skill.assign_attrs(long_name="R of the place's own calibration")
        record |= {"pooled": True, "better_half": bool(better_half)}
        record["classes"] = classes if isinstance(classes, str) else "labels"
        parameters = labelled(results, moisture, cube.attrs, record)
        if not results["class_places"].any():
            warnings.warn(
                "No class has a place that can be calibrated. A class of rain needs rain in every "
                "month of the year.",
                stacklevel=2,
            )
    if classes is not None or until is not None:
        results |= scores(early)
    if until is not None:
        results |= {f"holdout_{name}": each for name, each in scores(cube, steps - 1).items()}
    parameters = labelled(results, moisture, cube.attrs, record)
    return parameters if classes is None else parameters.assign_coords({"class": labels}).compute()


def _steps_until(cube: xr.Dataset, until: Moment | None) -> int:
    times = cube["time"].values
    if until is None:
        return times.size
    seconds = times.astype("datetime64[s]").astype(np.int64)
    steps = int(np.searchsorted(seconds, Slots(1, 0).between(None, until).stop))
    if not 2 <= steps < times.size:
        first, last = np.datetime_as_string(times[[0, -1]], "D")
        raise SmgridError(f"{source_of(cube)} runs from {first} to {last}; {until} is not within.")
    return steps
