"""A grid is a window of rows and columns on a global lattice of cells."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import or_
from typing import Any

import numpy as np
import pyproj

from smgrid.core.errors import SmgridError
from smgrid.grids import projections
from smgrid.grids.box import Box
from smgrid.grids.projections import box_around, extent_of, to_degrees

UNBOUNDED = range(-(2**30), 2**30)  # the rows and columns of a projected lattice
_SIDES = "Use one box for each side of the date line."


@dataclass(frozen=True, slots=True)
class Grid:
    """Cell (0, 0) has its outer corner at (x0, y0): in degrees, or else in projected units.

    The projection is EASE-Grid 2.0 unless there is a ``crs``. Then ``lat`` and ``lon`` are 2-D.
    Grids with the same name are windows of the same lattice. A window across the date line has
    columns beyond the lattice's last, so its longitudes go on rising past 180.
    """

    name: str
    in_degrees: bool
    x0: float
    y0: float
    dx: float
    dy: float
    rows: range
    cols: range
    crs: str = ""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.cols)

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.cols)

    @property
    def x(self) -> np.ndarray:
        return self.x0 + (np.arange(self.cols.start, self.cols.stop) + 0.5) * self.dx

    @property
    def y(self) -> np.ndarray:
        return self.y0 + (np.arange(self.rows.start, self.rows.stop) + 0.5) * self.dy

    @property
    def lon(self) -> np.ndarray:
        if self.crs:
            return to_degrees(self.crs, self.y, self.x)[1]
        return self.x if self.in_degrees else projections.lon_of(self.x)

    @property
    def lat(self) -> np.ndarray:
        if self.crs:
            return to_degrees(self.crs, self.y, self.x)[0]
        return self.y if self.in_degrees else projections.lat_of(self.y)

    @property
    def cell_metres(self) -> float:
        """A cell's nominal width, to tell a finer grid from a coarser."""
        return float(projections.x_of(self.dx)) if self.in_degrees else self.dx

    @property
    def lattice(self) -> "Grid":
        """The global grid that this is a window of."""
        if self.in_degrees:
            rows, cols = (90 - self.y0) / self.dy, (180 - self.x0) / self.dx - 0.5
            return self.window(range(math.ceil(rows - 1e-6)), range(math.ceil(cols - 1e-6)))
        return self.window(UNBOUNDED, UNBOUNDED) if self.crs else LATTICES[self.name]

    @property
    def box(self) -> Box:
        if self.crs:
            down = tuple(self.y0 + row * self.dy for row in (self.rows.start, self.rows.stop))
            along = tuple(self.x0 + col * self.dx for col in (self.cols.start, self.cols.stop))
            return box_around(self.crs, down, along)
        y, x = self.equal_area_edges()
        (west, east), (south, north) = projections.lon_of(x[[0, -1]]), np.sort(y[[0, -1]])
        east -= 360 * self.crosses_date_line
        return Box(west, projections.lat_of([south])[0], east, projections.lat_of([north])[0])

    @property
    def crosses_date_line(self) -> bool:
        last_centre = self.x0 + (self.cols.stop - 0.5 + 1e-6) * self.dx
        return not self.crs and last_centre > (180 if self.in_degrees else -projections.WEST)

    def turned(self, turns: int) -> "Grid":
        """The same cells, numbered as they are after this many turns east round the globe."""
        around = 360 / (self.dx if self.in_degrees else float(projections.lon_of(self.dx)))
        if abs(around - round(around)) > 0.01:
            raise SmgridError(
                f"The {self.name} grid does not meet itself at the date line. {_SIDES}"
            )
        shift = turns * round(around)
        return self.window(self.rows, range(self.cols.start + shift, self.cols.stop + shift))

    def parts_in(self, other: "Grid") -> list[tuple["Grid", tuple[slice, slice]]]:
        """The cells of ``other`` that this window holds, each part with its place in the window.

        There are two parts where the window crosses the date line.
        """
        sides = (self, self.turned(-1)) if self.crosses_date_line else (self,)
        return [(part, part.within(side)) for side in sides if (part := side & other).size]

    def span_in(self, other: "Grid") -> "Grid":
        """The smallest window of ``other`` that has all the cells that the two share."""
        parts = [part for part, _ in self.parts_in(other)]
        return reduce(or_, parts) if parts else other & self

    def equal_area_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and column edges in EASE-Grid 2.0 metres, where width times height is true area."""
        y = self.y0 + np.arange(self.rows.start, self.rows.stop + 1) * self.dy
        x = self.x0 + np.arange(self.cols.start, self.cols.stop + 1) * self.dx
        return (projections.y_of(y), projections.x_of(x)) if self.in_degrees else (y, x)

    def window(self, rows: range, cols: range) -> "Grid":
        return replace(self, rows=rows, cols=cols)

    def __and__(self, other: "Grid") -> "Grid":
        """The cells common to two windows of one lattice."""
        if self == other:
            return self
        return self.window(_common(self.rows, other.rows), _common(self.cols, other.cols))

    def __or__(self, other: "Grid") -> "Grid":
        """The smallest window that holds both."""
        return self.window(_hull(self.rows, other.rows), _hull(self.cols, other.cols))

    def within(self, outer: "Grid") -> tuple[slice, slice]:
        """Where this window lies in an array that spans ``outer``."""
        row, col = self.rows.start - outer.rows.start, self.cols.start - outer.cols.start
        return slice(row, row + len(self.rows)), slice(col, col + len(self.cols))

    def positions(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The row and column numbers of cell centres, or None if they are not this lattice's."""
        rows = (np.asarray(y, float) - self.y0) / self.dy - 0.5
        cols = (np.asarray(x, float) - self.x0) / self.dx - 0.5
        for numbers, valid in ((rows, self.rows), (cols, self.cols)):
            centred = np.abs(numbers - np.rint(numbers)) < 0.05
            if not (centred & (numbers > valid.start - 1) & (numbers < valid.stop - 0.5)).all():
                return None
        return np.rint(rows).astype(int), np.rint(cols).astype(int)


def _ease_grid(km: int, size: float, rows: int, cols: int) -> Grid:
    name, north = f"EASE-Grid 2.0 {km} km", size * rows / 2 if km == 25 else projections.NORTH
    return Grid(name, False, projections.WEST, north, size, -size, range(rows), range(cols))


def degree_lattice(dy: float, dx: float, south: float = 0, west: float = 0) -> Grid:
    """It begins ``south`` and ``west`` of (-90, -180) by these shares of a cell."""
    name = f"{dx:.6g}°" if dx == dy else f"{dy:.6g}° x {dx:.6g}°"
    if south == west == 0.5:
        name += " (centred on whole steps)"
    elif south or west:
        name += f" (shifted by {south:g}, {west:g} cells)"
    return Grid(name, True, -180 - west * dx, -90 - south * dy, dx, dy, range(0), range(0)).lattice


EASE = {
    "36km": _ease_grid(36, 36032.220840584, 406, 964),
    "25km": _ease_grid(25, 25025.26, 584, 1388),  # not nested with the others
    "9km": _ease_grid(9, 9008.055210146, 1624, 3856),
    "3km": _ease_grid(3, 3002.6850700487, 4872, 11568),
    "1km": _ease_grid(1, 1000.89502334956, 14616, 34704),
}
TENTH_DEGREE = degree_lattice(0.1, 0.1)
LATTICES = {grid.name: grid for grid in (*EASE.values(), TENTH_DEGREE)}


def parse_grid(value: str | int) -> Grid:
    key = str(value).lower().replace(" ", "").removesuffix("km") + "km"
    if key not in EASE:
        raise SmgridError(f"There is no grid {value!r}; choose from {', '.join(EASE)}.")
    return EASE[key]


@lru_cache(maxsize=64)
def cells_in(grid: Grid, box: Box) -> Grid:
    """The cells whose centres are in ``box``; for a box too small for that, the one around it."""
    if grid.crs:
        return cells_around(grid, box)  # the box is no rectangle there
    rows, cols = (_centres(*ends) for ends in _fractional_edges(grid, box))
    return _clipped(grid.window(rows, cols), grid, box.crosses_date_line)


@lru_cache(maxsize=64)
def cells_under(grid: Grid, other: Grid) -> Grid:
    """The cells that are needed to regrid onto ``other``."""
    if grid.name == other.name:
        return _clipped(other, grid, other.crosses_date_line)
    return cells_around(grid, other.box)


@lru_cache(maxsize=64)
def cells_around(grid: Grid, box: Box) -> Grid:
    """The cells that a box touches, and their neighbours."""
    if grid.crs and box.crosses_date_line:
        raise SmgridError(
            f"The box {box} cannot be cut from a projected grid, {grid.name}. {_SIDES}"
        )
    if grid.crs:  # a projection can be wrong far from its own region
        own = grid.box
        box = Box(*map(max, box[:2], own[:2]), *map(min, box[2:], own[2:]))
        if box.west >= box.east or box.south >= box.north:
            return grid.window(grid.rows[:0], grid.cols[:0])
    # One more on each side, as bilinear weights reach the next centre.
    rows, cols = (
        range(int(np.floor(low)) - 1, int(np.ceil(high)) + 1)
        for low, high in _fractional_edges(grid, box)
    )
    return _clipped(grid.window(rows, cols), grid, box.crosses_date_line)


def cells_touched(grid: Grid, box: Box) -> Grid:
    """The cells of a cylindrical grid that have any part in ``box``."""
    rows, cols = (
        range(math.floor(low + 1e-4), math.ceil(high - 1e-4)) or _centres(low, high)
        for low, high in _fractional_edges(grid, box)
    )
    return _clipped(grid.window(rows, cols), grid, box.crosses_date_line)


def _clipped(window: Grid, extent: Grid, across_date_line: bool) -> Grid:
    """The part of ``window`` that ``extent`` has cells for."""
    if across_date_line and (beyond := extent.turned(1) & window).size:
        return before | beyond if (before := extent & window).size else beyond
    return extent & window


def _fractional_edges(grid: Grid, box: Box) -> tuple[np.ndarray, np.ndarray]:
    y, x = (
        np.array([box.south, box.north]),
        np.array([box.west, box.east + 360 * box.crosses_date_line]),
    )
    if grid.crs:
        y, x = extent_of(grid.crs, box)
    elif not grid.in_degrees:
        y, x = projections.y_of(y), projections.x_of(x)
    return np.sort((y - grid.y0) / grid.dy), (x - grid.x0) / grid.dx


def _centres(low: float, high: float) -> range:
    inside = range(int(np.ceil(low - 0.5 - 1e-6)), int(np.floor(high - 0.5 + 1e-6)) + 1)
    middle = int(np.floor((low + high) / 2))
    return inside or range(middle, middle + 1)


def _common(first: range, second: range) -> range:
    start = max(first.start, second.start)
    return range(start, max(start, min(first.stop, second.stop)))


def _hull(first: range, second: range) -> range:
    return range(min(first.start, second.start), max(first.stop, second.stop))


GRID_MAPPING = "crs"
_LAT = {"standard_name": "latitude", "units": "degrees_north"}
_LON = {"standard_name": "longitude", "units": "degrees_east"}


def coordinates(grid: Grid) -> dict[str, Any]:
    """``y``, ``x``, ``lat``, ``lon`` and the grid mapping, for an xarray constructor."""
    y, x = _LAT, _LON
    crs = pyproj.CRS(grid.crs or (4326 if grid.in_degrees else projections.EPSG))
    if not grid.in_degrees:
        unit = crs.axis_info[0].unit_name.replace("metre", "m")
        y, x = ({"standard_name": f"projection_{axis}_coordinate", "units": unit} for axis in "yx")
    return {
        "y": ("y", grid.y, y | {"axis": "Y"}),
        "x": ("x", grid.x, x | {"axis": "X"}),
        "lat": (("y", "x") if grid.crs else "y", grid.lat, _LAT),
        "lon": (("y", "x") if grid.crs else "x", grid.lon, _LON),
        GRID_MAPPING: ((), 0, crs.to_cf() | {"long_name": grid.name}),
    }
