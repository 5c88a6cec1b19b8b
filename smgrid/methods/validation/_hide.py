"""Which retrievals cross-validation keeps from the fit."""

import math

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._options import check_choice, check_number
from smgrid.cube._blocks import by_pixel
from smgrid.cube._schema import check_range, source_of, step_days
from smgrid.parallel._mapping import map_kernel

PATTERNS = ("random", "blocks")


def hide(
    cube: xr.Dataset, pattern: str, *, seed: int, fraction: float, block_days: float
) -> xr.DataArray:
    """True at the retrievals to hide.

    Points draw one by one, by their position in the cube. A grid loses the same slots
    everywhere, or ``dct`` would see the same overpass next door.
    """
    check_choice("pattern", pattern, PATTERNS)
    check_number("seed", seed, whole=True, least=0)
    check_number("fraction", fraction, above=0, below=1)
    check_number("block_days", block_days, above=0, most=100_000)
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
    results = map_kernel(
        _hide_block,
        by_pixel(moisture, positions),
        {"hidden": (bool, "time")},
        on_grid=len(dims) > 1,
        length=length,
        seed=int(seed),
        fraction=fraction,
        source=source_of(cube),
    )
    return results["hidden"].transpose(*moisture.dims)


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
