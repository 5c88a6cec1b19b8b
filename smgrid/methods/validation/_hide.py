"""Which retrievals cross-validation keeps from the fit."""

import math
from numbers import Integral, Real

import numpy as np
import xarray as xr

from smgrid._errors import SmgridError
from smgrid.cube._blocks import by_pixel
from smgrid.cube._schema import check_range, source_of, step_days

PATTERNS = ("random", "blocks")


def hide(
    cube: xr.Dataset, pattern: str, *, seed: int, fraction: float, block_days: float
) -> xr.DataArray:
    """True at the retrievals to hide.

    Points draw one by one, by their position in the cube. A grid loses the same slots
    everywhere, or ``dct`` would see the same overpass next door.
    """
    _check(pattern, seed, fraction, block_days)
    moisture, step = cube["soil_moisture"], step_days(cube)
    length = max(1, round(block_days / step)) if pattern == "blocks" else 1
    if fraction * math.ceil(moisture.sizes["time"] / length) < 1:
        needed = math.ceil(1 / fraction) * length * step
        raise SmgridError(
            f"{source_of(cube)} covers {moisture.sizes['time'] * step:g} days, too few to hide "
            f"{fraction:.0%} with the pattern {pattern}. Give it {needed:g} days or more."
        )
    dims = [dim for dim in moisture.dims if dim != "time"]
    positions = xr.DataArray(0)
    if len(dims) == 1:
        positions = xr.DataArray(np.arange(moisture.sizes[dims[0]]), dims=dims)
    settings = {"length": length, "seed": int(seed), "fraction": fraction}
    hidden = xr.apply_ufunc(
        _hide_block,
        *by_pixel(moisture, positions),
        kwargs={"on_grid": len(dims) > 1, "source": source_of(cube), **settings},
        input_core_dims=[["time"], []],
        output_core_dims=[["time"]],
        dask="parallelized",
        output_dtypes=[bool],
        keep_attrs=False,
    )
    return hidden.transpose(*moisture.dims)


def _check(pattern: str, seed: int, fraction: float, block_days: float) -> None:
    if pattern not in PATTERNS:
        raise SmgridError(f"There is no pattern {pattern!r}; choose from {', '.join(PATTERNS)}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise SmgridError(f"seed must be a whole number, zero or more, not {seed!r}.")
    if not isinstance(fraction, Real) or not 0 < fraction < 1:
        raise SmgridError(f"fraction must lie between 0 and 1, not {fraction!r}.")
    if not isinstance(block_days, Real) or not 0 < block_days < 1e6:
        raise SmgridError(f"block_days must be a number of days above 0, not {block_days!r}.")


def _hide_block(
    moisture: np.ndarray,
    positions: np.ndarray,
    *,
    on_grid: bool,
    length: int,
    seed: int,
    fraction: float,
    source: str,
) -> np.ndarray:
    check_range("soil_moisture", moisture, source)  # no fit will see the hidden values
    hidden = ~np.isnan(moisture)
    spans = np.arange(moisture.shape[-1]) // length

    def draw(candidates: np.ndarray, position: int) -> np.ndarray:
        order = np.random.default_rng([seed, position]).permutation(np.unique(candidates))
        return np.isin(spans, order[: round(fraction * order.size)])

    if on_grid:
        return hidden & draw(spans, 0)
    for pixel in np.ndindex(positions.shape):
        hidden[pixel] &= draw(spans[hidden[pixel]], int(positions[pixel]))
    return hidden
