"""``dct`` on a grid: overlapping tiles that the grid's size fixes, whatever its chunks."""

import dask.array
import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._schema import check_range, source_of
from smgrid.methods.gapfill._options import Options
from smgrid_kernels._multigrid import penalised_grid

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


def solve_tiles(cube: xr.Dataset, dims: tuple[str, str], settings: Options) -> xr.DataArray:
    """The minimum of each tile with its margin, cut back to the tile. Lazy if the cube is."""
    moisture = cube["soil_moisture"].variable.transpose(*dims, "time")
    sides = [_sides(size, settings) for size in moisture.shape[:2]]
    margins = {axis: settings.dct_margin * (len(sides[axis]) > 1) for axis in (0, 1)}
    if lazy := moisture.chunks is not None:
        tiles = moisture.data.rechunk((*sides, -1))
    else:
        tiles = dask.array.from_array(moisture.values, (*sides, -1), name=False)
    solved = tiles.map_overlap(
        _solve_tile,
        depth=margins,
        boundary="none",
        allow_rechunk=False,
        meta=np.empty((0, 0, 0), np.float32),
        smoothing=settings.dct_smoothing,
        source=source_of(cube),
    )
    return xr.DataArray(solved if lazy else solved.compute(scheduler="sync"), dims=moisture.dims)


def _sides(size: int, settings: Options) -> tuple[int, ...]:
    """A remainder that is no wider than the margin joins the last tile."""
    count = max(1, -((settings.dct_margin - size) // settings.dct_tile))
    return (settings.dct_tile,) * (count - 1) + (size - (count - 1) * settings.dct_tile,)


def _solve_tile(moisture: np.ndarray, smoothing: float, source: str) -> np.ndarray:
    moisture = np.ascontiguousarray(moisture, np.float32)
    check_range("soil_moisture", moisture, source)
    return penalised_grid(moisture, smoothing)
