"""Evenly spaced cells in a map projection, as a GeoTIFF needs them. See ``Geometry.raster``."""

from dataclasses import dataclass, replace

import numpy as np
import pyproj

from smgrid.grids import projections
from smgrid.grids.box import Box
from smgrid.grids.grid import LATTICES, Grid


@dataclass(frozen=True)
class Raster:
    """``grid`` is in the units of ``crs``, and its rows and columns are the array's indices.

    Columns run from west to east. Across the date line they go on past 180°.
    """

    crs: pyproj.CRS
    grid: Grid

    @classmethod
    def of(cls, crs: pyproj.CRS, y: np.ndarray, x: np.ndarray, mapping: dict) -> "Raster | None":
        """From the centres and the grid mapping's attributes; None if the centres are uneven."""
        y, x = y.astype(float), x.astype(float)
        lattice, turn = LATTICES.get(mapping.get("long_name", "")), _turn(crs.is_geographic)
        x = np.unwrap(x, period=turn) if crs.is_geographic or lattice else x
        dy, dx = (
            (axis[-1] - axis[0]) / (axis.size - 1) if axis.size > 1 else step
            for axis, step in zip((y, x), _stated_steps(mapping), strict=True)
        )
        y0, x0 = y[0], x[0]
        if lattice and (numbers := lattice.positions(y, (x + turn / 2) % turn - turn / 2)):
            # The lattice's own figures are exact, and give the size of a lone row or column.
            rows, cols = numbers
            dy, dx = lattice.dy * (-1 if rows[-1] < rows[0] else 1), lattice.dx
            y0, x0 = lattice.y[rows[0]], lattice.x[cols[0]]
            x0 += turn * np.rint((x[0] - x0) / turn)
        for centres, first, step in ((y, y0, dy), (x, x0, dx)):
            errors = np.abs(centres - first - step * np.arange(centres.size))
            if dx < 0 or not (errors < 0.05 * abs(step)).all():
                return None
        name = lattice.name if lattice else crs.name
        x0, y0, dx, dy = map(float, (x0 - dx / 2, y0 - dy / 2, dx, dy))
        return cls(crs, Grid(name, crs.is_geographic, x0, y0, dx, dy, range(y.size), range(x.size)))

    @property
    def is_cylindrical(self) -> bool:
        """Whether it is in degrees or on EASE-Grid 2.0, so that its columns follow longitude."""
        return self.grid.in_degrees or self.crs.to_epsg() == projections.EPSG

    @property
    def turn(self) -> float:
        """Once round the globe, in the units of a cylindrical grid."""
        return _turn(self.grid.in_degrees)

    @property
    def transform(self) -> tuple[float, ...]:
        """GDAL's geotransform, for rows from north to south."""
        grid = self.grid
        top = max(grid.y0, grid.y0 + grid.shape[0] * grid.dy)
        return grid.x0, grid.dx, 0.0, top, 0.0, -abs(grid.dy)

    def cells(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, ...]:
        """The row and the column nearest to each place, and whether the place is inside."""
        cells = self._numbers(lat.tolist(), lon.tolist())
        within = np.clip(np.nan_to_num(cells), 0, np.subtract(self.grid.shape, 1)[:, None])
        return *within.astype(int), (cells == within).all(axis=0)

    def in_box(self, box: Box) -> tuple[np.ndarray, ...]:
        """Of a cylindrical grid: which rows and columns have their centres in the box, and how far
        east of its edge each column is. A box too small for that gets the cell around it."""
        grid = self.grid
        margin = 1e-6 * grid.cell_metres / projections.x_of(1)  # for a centre on the box's edge
        east = (grid.lon - box.west + margin) % 360
        rows = (grid.lat >= box.south - margin) & (grid.lat <= box.north + margin)
        cols = east <= box.width + 2 * margin
        middle = self._numbers([(box.south + box.north) / 2], [box.west + box.width / 2])
        for inside, number in zip((rows, cols), middle, strict=True):
            if not inside.any():
                inside[:] = np.arange(inside.size) == number
        return rows, cols, east

    def window(self, rows: np.ndarray, cols: np.ndarray) -> "Raster | None":
        """The columns may go on from the array's last to its first. None if they leave a gap."""
        grid, turn = self.grid, self.turn
        x0, y0 = grid.x0 + int(cols[0]) * grid.dx, grid.y0 + int(rows[0]) * grid.dy
        if (np.diff(cols) != 1).any():
            if (np.abs(np.diff(cols) * grid.dx % turn / grid.dx - 1) > 0.05).any():
                return None
            x0 -= turn * (x0 + grid.dx / 2 >= turn / 2)
        window = replace(grid, x0=x0, y0=y0).window(range(rows.size), range(cols.size))
        return Raster(self.crs, window)

    def _numbers(self, lat: list[float], lon: list[float]) -> np.ndarray:
        """The rows and the columns of places, which may lie outside."""
        to_grid = pyproj.Transformer.from_crs(4326, self.crs, always_xy=True)
        grid, (x, y) = self.grid, np.array(to_grid.transform(lon, lat))
        east = (x - grid.x0) % self.turn if self.is_cylindrical else x - grid.x0
        return np.floor([(y - grid.y0) / grid.dy, east / grid.dx])


def _turn(in_degrees: bool) -> float:
    return 360.0 if in_degrees else float(projections.x_of(360))


def _stated_steps(mapping: dict) -> tuple[float, float]:
    """The steps in y and x of GDAL's attribute, which alone gives the size of a lone cell."""
    try:
        _, dx, _, _, _, dy = map(float, str(mapping.get("GeoTransform")).split())
    except ValueError:
        return np.nan, np.nan
    return dy, dx
