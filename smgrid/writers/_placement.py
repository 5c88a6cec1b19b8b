"""Where a grid's cells lie: its projection, outer corner and cell size."""

from dataclasses import dataclass, replace

import numpy as np
import pyproj
import xarray as xr

from smgrid.cube._schema import pixel_dims
from smgrid.grids import _ease
from smgrid.grids._grid import EASE, LATTICES, Grid

_ROWS = ("y", "lat", "latitude", "row")
_COLUMNS = ("x", "lon", "longitude", "col", "column")


@dataclass(frozen=True)
class Placement:
    """``grid`` is in the units of ``crs``, and its rows and columns are the array's indices."""

    crs: pyproj.CRS
    grid: Grid

    @property
    def is_cylindrical(self) -> bool:
        """Whether the grid's own conversions to longitude and latitude hold."""
        return self.grid.in_degrees or self.crs.to_epsg() == _ease.EPSG

    @property
    def north_up(self) -> tuple[float, ...]:
        """GDAL's geotransform, for rows from north to south."""
        grid = self.grid
        top = max(grid.y0, grid.y0 + grid.shape[0] * grid.dy)
        return grid.x0, grid.dx, 0.0, top, 0.0, -abs(grid.dy)

    def cut(self, rows: range, cols: range) -> "Placement":
        grid = self.grid
        grid = replace(grid, x0=grid.x0 + cols.start * grid.dx, y0=grid.y0 + rows.start * grid.dy)
        return replace(self, grid=grid.window(range(len(rows)), range(len(cols))))

    def cell_at(self, lat: float, lon: float) -> tuple[int, int] | None:
        grid = self.grid
        x, y = pyproj.Transformer.from_crs(4326, self.crs, always_xy=True).transform(lon, lat)
        if grid.in_degrees:
            x = grid.x0 + (x - grid.x0) % 360
        row, col = (y - grid.y0) / grid.dy, (x - grid.x0) / grid.dx
        inside = 0 <= row < grid.shape[0] and 0 <= col < grid.shape[1]
        return (int(row), int(col)) if inside else None


def map_dims(cube: xr.Dataset) -> tuple[str, ...]:
    """The dimensions of place; on a grid, rows and then columns."""
    dims = pixel_dims(cube)
    swapped = len(dims) == 2 and (dims[0].lower() in _COLUMNS or dims[1].lower() in _ROWS)
    return dims[::-1] if swapped else dims


def mapping_name(cube: xr.Dataset) -> str | None:
    keys = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    return next((str(name) for name, v in cube.variables.items() if keys & v.attrs.keys()), None)


def placement_of(cube: xr.Dataset) -> Placement | None:
    """None for points, and for a grid that is uneven or does not say where it is."""
    dims, mapping = map_dims(cube), mapping_name(cube)
    if len(dims) != 2:
        return None
    attrs = cube[mapping].attrs if mapping else {}
    try:
        crs = pyproj.CRS.from_cf(attrs) if attrs else pyproj.CRS.from_epsg(4326)
    except (pyproj.exceptions.CRSError, KeyError):
        return None
    named = LATTICES.get(attrs.get("long_name", ""))
    stated = _stated_steps(attrs)
    if not crs.is_geographic:
        if any(dim not in cube.coords for dim in dims) or crs.axis_info[0].unit_name != "metre":
            return None
        metres = {"km": 1000.0, "kilometer": 1000.0, "kilometre": 1000.0}
        y, x = (cube[d].values * metres.get(cube[d].attrs.get("units", ""), 1.0) for d in dims)
        return _placed(crs, y, x, named, stated)

    lat, lon = (_along(cube, *each) for each in zip(dims, ("lat", "lon"), strict=True))
    if lat is None or lon is None:
        return None
    if not mapping:  # EASE-Grid 2.0 is often given by its latitudes and longitudes alone
        y, x = _ease.y_of(lat), _ease.x_of(lon)
        for lattice in EASE.values() if max(lat.size, lon.size) > 1 else ():
            on_it = lattice.positions(y, x) is not None
            if on_it and (found := _placed(pyproj.CRS.from_epsg(_ease.EPSG), y, x, lattice)):
                return found
    return _placed(crs, lat, lon, named, stated)


def _stated_steps(attrs: dict) -> tuple[float, float]:
    """The steps in y and x of GDAL's attribute, which alone gives the size of a lone cell."""
    try:
        _, dx, _, _, _, dy = map(float, str(attrs.get("GeoTransform")).split())
    except ValueError:
        return np.nan, np.nan
    return dy, dx


def _along(cube: xr.Dataset, dim: str, short: str) -> np.ndarray | None:
    long = {"lat": "latitude", "lon": "longitude"}[short]
    for name, variable in cube.variables.items():
        known = name in (short, long) or variable.attrs.get("standard_name") == long
        if known and variable.dims == (dim,):
            return variable.values.astype(float)
    return None


def _placed(
    crs: pyproj.CRS,
    y: np.ndarray,
    x: np.ndarray,
    lattice: Grid | None,
    stated: tuple[float, float] = (np.nan, np.nan),
) -> Placement | None:
    dy, dx = (
        (float(axis[-1]) - float(axis[0])) / (axis.size - 1) if axis.size > 1 else step
        for axis, step in zip((y, x), stated, strict=True)
    )
    y0, x0 = float(y[0]), float(x[0])
    if lattice and (numbers := lattice.positions(y, x)):
        # The lattice's own figures are exact, and give the size of a lone row or column.
        rows, cols = numbers
        if (np.abs(np.diff(rows)) != 1).any() or (np.diff(cols) != 1).any():
            return None
        dy, dx = lattice.dy * (-1 if rows[-1] < rows[0] else 1), lattice.dx
        y0, x0 = float(lattice.y[rows[0]]), float(lattice.x[cols[0]])
    for values, first, step in ((y, y0, dy), (x, x0, dx)):
        if not (np.abs(values - first - step * np.arange(values.size)) < 0.05 * abs(step)).all():
            return None
    if dx < 0:
        return None
    name = lattice.name if lattice else crs.name
    corner = x0 - dx / 2, y0 - dy / 2
    grid = Grid(name, crs.is_geographic, *corner, dx, dy, range(y.size), range(x.size))
    return Placement(crs, grid)
