"""A grid is a window of rows and columns on a global lattice of cells."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from smgrid._errors import SmgridError
from smgrid.grids import _ease
from smgrid.grids._box import Box


@dataclass(frozen=True, slots=True)
class Grid:
    """Cell (0, 0) has its outer corner at (x0, y0), in degrees or in EASE-Grid 2.0 metres."""

    name: str
    in_degrees: bool
    x0: float
    y0: float
    dx: float
    dy: float
    rows: range
    cols: range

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
        return self.x if self.in_degrees else _ease.lon_of(self.x)

    @property
    def lat(self) -> np.ndarray:
        return self.y if self.in_degrees else _ease.lat_of(self.y)

    @property
    def box(self) -> Box:
        y, x = self.equal_area_edges()
        (west, east), (south, north) = _ease.lon_of(x[[0, -1]]), np.sort(y[[0, -1]])
        return Box(west, _ease.lat_of([south])[0], east, _ease.lat_of([north])[0])

    def equal_area_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and column edges in EASE-Grid 2.0 metres, where width times height is true area."""
        y = self.y0 + np.arange(self.rows.start, self.rows.stop + 1) * self.dy
        x = self.x0 + np.arange(self.cols.start, self.cols.stop + 1) * self.dx
        return (_ease.y_of(y), _ease.x_of(x)) if self.in_degrees else (y, x)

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
    name = f"EASE-Grid 2.0 {km} km"
    return Grid(name, False, _ease.WEST, _ease.NORTH, size, -size, range(rows), range(cols))


EASE = {
    "36km": _ease_grid(36, 36032.220840584, 406, 964),
    "9km": _ease_grid(9, 9008.055210146, 1624, 3856),
    "3km": _ease_grid(3, 3002.6850700487, 4872, 11568),
}
TENTH_DEGREE = Grid("0.1°", True, -180.0, -90.0, 0.1, 0.1, range(1800), range(3600))
LATTICES = {grid.name: grid for grid in (*EASE.values(), TENTH_DEGREE)}


def parse_grid(value: str | int) -> Grid:
    key = str(value).lower().replace(" ", "").removesuffix("km") + "km"
    if key not in EASE:
        raise SmgridError(f"There is no grid {value!r}; choose from {', '.join(EASE)}.")
    return EASE[key]


@lru_cache(maxsize=64)
def cells_in(grid: Grid, box: Box) -> Grid:
    """The cells whose centres are in ``box``; for a box too small for that, the one around it."""
    rows, cols = (_centres(*ends) for ends in _fractional_edges(grid, box))
    return grid & grid.window(rows, cols)


@lru_cache(maxsize=64)
def cells_under(grid: Grid, other: Grid) -> Grid:
    """The cells that regridding onto ``other`` draws on."""
    if grid.name == other.name:
        return grid & other
    # One more on each side, as bilinear weights reach the next centre.
    rows, cols = (
        range(int(np.floor(low)) - 1, int(np.ceil(high)) + 1)
        for low, high in _fractional_edges(grid, other.box)
    )
    return grid & grid.window(rows, cols)


def _fractional_edges(grid: Grid, box: Box) -> tuple[np.ndarray, np.ndarray]:
    y, x = np.array([box.south, box.north]), np.array([box.west, box.east])
    if not grid.in_degrees:
        y, x = _ease.y_of(y), _ease.x_of(x)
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
