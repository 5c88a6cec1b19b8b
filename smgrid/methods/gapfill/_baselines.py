"""The methods that need no rain: ``linear`` and ``dct``."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._blocks import by_pixel
from smgrid.cube._schema import check_range, source_of, step_days
from smgrid.methods.gapfill._inputs import temperature_of
from smgrid.methods.gapfill._options import Options
from smgrid.methods.gapfill._rows import flag_frozen, whole_steps
from smgrid.methods.gapfill._status import Status
from smgrid.methods.gapfill._tiles import grid_dims, solve_tiles
from smgrid.parallel._mapping import map_kernel, rows, shaped
from smgrid_kernels._interpolation import keep_and_flag, penalised_series, straight_lines


def linear(
    cube: xr.Dataset, parameters: xr.Dataset | None, settings: Options
) -> dict[str, xr.DataArray]:
    _refuse(parameters, "linear")
    return _fill(cube, settings, _straight)


def dct(
    cube: xr.Dataset, parameters: xr.Dataset | None, settings: Options
) -> dict[str, xr.DataArray]:
    _refuse(parameters, "dct")
    if dims := grid_dims(cube):
        return _fill(cube, settings, solve_tiles(cube, dims, settings))
    return _fill(cube, settings, partial(_penalised, settings.dct_smoothing))


def _straight(moisture: np.ndarray, estimate: np.ndarray) -> None:
    # A bare kernel in a graph gets a new name in each process, so its run could not resume.
    straight_lines(moisture, estimate)


def _penalised(smoothing: float, moisture: np.ndarray, estimate: np.ndarray) -> None:
    penalised_series(moisture, smoothing, estimate)


def _refuse(parameters: xr.Dataset | None, method: str) -> None:
    if parameters is not None:
        raise SmgridError(f"{method} fits nothing, so it takes no parameters. Leave them out.")


def _fill(
    cube: xr.Dataset, settings: Options, estimate: Callable | xr.DataArray
) -> dict[str, xr.DataArray]:
    """``estimate`` is a kernel that fills series, or values that are already solved."""
    solved = [estimate] if isinstance(estimate, xr.DataArray) else []
    return map_kernel(
        _fill_block,
        by_pixel(cube["soil_moisture"], temperature_of(cube), *solved),
        {"soil_moisture": (np.float32, "time"), "flag": (np.uint8, "time"), "status": (np.uint8,)},
        interpolate=None if solved else estimate,
        long_gap=whole_steps(settings.long_gap_days, step_days(cube)),
        source=source_of(cube),
    )


def _fill_block(
    moisture: np.ndarray,
    temperature: np.ndarray,
    *solved: np.ndarray,
    interpolate: Callable | None,
    long_gap: int,
    source: str,
) -> tuple[np.ndarray, ...]:
    pixels, steps = moisture.shape[:-1], moisture.shape[-1]
    moisture = rows(moisture, pixels, steps)
    check_range("soil_moisture", moisture, source)
    check_range("air_temperature", temperature, source)
    counts = np.count_nonzero(~np.isnan(moisture), axis=1)
    status = np.full(len(moisture), Status.FITTED, np.uint8)
    if interpolate:
        interpolate(moisture, estimate := np.empty_like(moisture))
        status[counts == 1] = Status.TOO_FEW_RETRIEVALS
    else:
        estimate = rows(solved[0], pixels, steps)
        status[np.isnan(estimate[:, 0])] = Status.NOT_CONVERGED
    status[counts == 0] = Status.NO_DATA

    filled, flags = np.empty_like(moisture), np.empty(moisture.shape, np.uint8)
    keep_and_flag(moisture, estimate, long_gap, filled, flags)
    flag_frozen(flags, temperature, pixels)
    return shaped(pixels, filled, flags, status)
