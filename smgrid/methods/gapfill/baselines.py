"""The methods that need no rain: ``linear`` and ``dct``."""

from collections.abc import Callable
from functools import partial

import dask.array
import numpy as np
import xarray as xr
from dask.array.overlap import overlap

from smgrid.core.errors import SmgridError
from smgrid.cube.blocks import by_pixel, map_kernel, rows, shaped
from smgrid.cube.schema import check_range, source_of, step_days
from smgrid.methods.gapfill.inputs import Options, flag_frozen, temperature_of, whole_steps
from smgrid.methods.gapfill.product import Status
from smgrid_kernels.interpolation import keep_and_flag, penalised_series, straight_lines
from smgrid_kernels.multigrid import penalised_grid

_GRIDS = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"))


def grid_dims(cube: xr.Dataset) -> tuple[str, str] | None:
    """The two dimensions along which pixels are neighbours, or None for points."""
    dims = set(cube["soil_moisture"].dims) - {"time"}
    for pair in _GRIDS:
        if dims == set(pair):
            return pair
    if len(dims) > 1:
        raise SmgridError(
            f"{source_of(cube)}: dct cannot tell which of {sorted(map(str, dims))} make a grid. "
            "Give it (y, x, time), or (location, time) for points."
        )
    return None


def _solve_tiles(cube: xr.Dataset, dims: tuple[str, str], settings: Options) -> xr.DataArray:
    """Solve each tile with a margin around it, and keep the tile. Lazy if the cube is."""
    moisture = cube["soil_moisture"].variable.transpose(*dims, "time")
    sides = [_sides(size, settings) for size in moisture.shape[:2]]
    margins = {axis: settings.dct_margin * (len(sides[axis]) > 1) for axis in (0, 1)}
    if lazy := moisture.chunks is not None:
        tiles = moisture.data.rechunk((*sides, -1))
    else:
        tiles = dask.array.from_array(moisture.values, (*sides, -1), name=False)
    solved = overlap(tiles, margins, "none", allow_rechunk=False).map_blocks(
        _solve_tile,
        chunks=tiles.chunks,
        meta=np.empty((0, 0, 0), np.float32),
        sides=sides,
        settings=settings,
        source=source_of(cube),
    )
    return xr.DataArray(solved if lazy else solved.compute(scheduler="sync"), dims=moisture.dims)


def _sides(size: int, settings: Options) -> tuple[int, ...]:
    """A remainder that is no wider than the margin joins the last tile."""
    count = max(1, -((settings.dct_margin - size) // settings.dct_tile))
    return (settings.dct_tile,) * (count - 1) + (size - (count - 1) * settings.dct_tile,)


def _solve_tile(
    moisture: np.ndarray, sides: list, settings: Options, source: str, block_id: tuple[int, ...]
) -> np.ndarray:
    check_range("soil_moisture", moisture, source)
    rows, cols = (
        slice(start := settings.dct_margin * (index > 0), start + own[index])
        for own, index in zip(sides, block_id, strict=False)
    )
    tile = (rows, cols) if max(map(len, sides)) > 1 else None
    return penalised_grid(moisture, settings.dct_smoothing, tile)


def linear(
    cube: xr.Dataset, parameters: xr.Dataset | None, settings: Options
) -> dict[str, xr.DataArray]:
    return interpolated(cube, settings, _straight)


def dct(
    cube: xr.Dataset, parameters: xr.Dataset | None, settings: Options
) -> dict[str, xr.DataArray]:
    if dims := grid_dims(cube):
        return interpolated(cube, settings, _solve_tiles(cube, dims, settings))
    return interpolated(cube, settings, partial(_penalised, settings.dct_smoothing))


def _straight(moisture: np.ndarray, estimate: np.ndarray) -> None:
    # Dask names a numba function differently in each process, and a run could then not resume.
    straight_lines(moisture, estimate)


def _penalised(smoothing: float, moisture: np.ndarray, estimate: np.ndarray) -> None:
    penalised_series(moisture, smoothing, estimate)


def interpolated(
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
