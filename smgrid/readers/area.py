"""The place that a user asks for: a box, some points or a region, and the boxes that cover it."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, option
from smgrid.core.words import counted, position
from smgrid.grids import projections
from smgrid.grids.box import Box, parse_box
from smgrid.grids.geometry import Geometry
from smgrid.grids.grid import EASE, Grid, cells_in, coordinates
from smgrid.readers.area_region import read_region
from smgrid.readers.area_sites import read_sites

LATTICE = EASE["9km"]
REQUEST_CELLS = 5_000  # at 18 bytes each, as many cells cost as much as one more request
_AROUND = len(LATTICE.cols)
_INSET = 0.1  # of a cell, so that a box touches no neighbour even when it is rounded


@dataclass(frozen=True, eq=False)
class Area:
    """``boxes`` cover the place, and share no cell.

    For points, ``sites`` has the columns name, lat and lon. For a region, ``shape`` is a shapely
    MultiPolygon in degrees, cut at the date line.
    """

    boxes: tuple[Box, ...]
    sites: pd.DataFrame | None = None
    shape: Any = None

    def __str__(self) -> str:
        if self.sites is None:
            return f"{'the box' if self.shape is None else 'a region in'} {_box_of(self)}"
        if len(self.sites) == 1:
            return position(self.sites.lat.iloc[0], self.sites.lon.iloc[0])
        return counted(len(self.sites), "site")

    @cached_property
    def window(self) -> Grid:
        """The smallest window of the 9 km grid that holds every box."""
        windows = [cells_in(LATTICE, box) for box in self.boxes]
        starts, widths = np.array([(w.cols.start, len(w.cols)) for w in windows]).T
        spans = [((starts - start) % _AROUND + widths).max() for start in starts]
        start, width = int(starts[np.argmin(spans)]), int(min(spans))
        rows = range(min(w.rows.start for w in windows), max(w.rows.stop for w in windows))
        cols = range(start, start + width) if width < _AROUND else LATTICE.cols
        return LATTICE.window(rows, cols)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For points: the row and the column of each site's cell on the global 9 km grid."""
        return _cells_of(self.sites)

    def sites_in(self, box: Box) -> np.ndarray:
        """For points: the rows of ``sites`` whose cells are in one of the boxes."""
        rows, cols = self.cells
        return np.flatnonzero(box.holds(LATTICE.lat[rows], LATTICE.lon[cols]))

    def shares(self, cells: Grid | xr.Dataset | xr.DataArray) -> np.ndarray:
        """For a region: a map of the share of each cell that lies in it, from 0 to 1."""
        data = xr.Dataset(coords=coordinates(cells)) if isinstance(cells, Grid) else cells
        return Geometry.of(data).in_polygon(self.shape)


def parse_area(bbox: Any = None, points: Any = None, region: Any = None) -> Area | None:
    """The area that one of the three gives, or None if none is given.

    The box of ``bbox`` is the user's own. The boxes of points or a region span whole cells of the
    9 km grid, so that ``cells_in`` gives exactly those cells.
    """
    named = {
        option("bbox"): bbox,
        option("points", flag="point"): points,
        option("region"): region,
    }
    if len(given := [name for name, value in named.items() if value is not None]) > 1:
        raise SmgridError(f"Give only one place, not {' and '.join(given)}.")
    if points is not None:
        sites = read_sites(points)
        rows, cols = _cells_of(sites)
        return Area(_boxes(np.column_stack([rows, rows + 1, cols, np.ones_like(cols)])), sites)
    if region is not None:
        shape = read_region(region)
        return Area(_boxes(_windows_of(shape)), shape=shape)
    box = parse_box(bbox)
    return Area((box,)) if box else None


def _box_of(area: Area) -> Box:
    return area.boxes[0] if area.shape is None else area.window.box


def _cells_of(sites: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    globe = Geometry.of(xr.Dataset(coords=coordinates(LATTICE)))
    index = globe.locate(sites.lat.to_numpy(), sites.lon.to_numpy()).index
    return index["y"], index["x"]


def _windows_of(shape: Any) -> np.ndarray:
    """The window that each part touches: its first row, last row + 1, first column and width."""
    west, south, east, north = np.array([part.bounds for part in shape.geoms]).T
    top, bottom = ((projections.y_of(lat) - LATTICE.y0) / LATTICE.dy for lat in (north, south))
    left, right = ((projections.x_of(lon) - LATTICE.x0) / LATTICE.dx for lon in (west, east))
    top, left = (np.floor(edge + 1e-6).clip(0) for edge in (top, left))
    bottom, right = np.ceil(bottom - 1e-6).clip(max=len(LATTICE.rows)), np.ceil(right - 1e-6)
    windows = np.column_stack([top, bottom, left, right.clip(max=_AROUND) - left]).astype(int)
    if not (windows := windows[(bottom > top) & (right > left)]).size:
        raise SmgridError("The region lies beyond 85° of latitude, where SMAP's grid ends.")
    return windows


def _boxes(windows: np.ndarray) -> tuple[Box, ...]:
    """Join windows while that fetches fewer extra cells than another request would cost."""
    top, bottom, left, width = np.unique(windows, axis=0).T.copy()
    live = np.ones(top.size, bool)
    waiting = deque(range(top.size))
    while waiting:
        if not live[i := waiting.popleft()]:
            continue
        j = np.flatnonzero(live)
        if not (j := j[j != i]).size:
            break
        # The joined window begins at the west of one or the other, whichever makes it narrower.
        east_of, west_of = (left[j] - left[i]) % _AROUND, (left[i] - left[j]) % _AROUND
        from_ours = np.maximum(width[i], east_of + width[j])
        from_theirs = np.maximum(width[j], west_of + width[i])
        wide = np.minimum(np.minimum(from_ours, from_theirs), _AROUND)
        high = np.maximum(bottom[i], bottom[j]) - np.minimum(top[i], top[j])
        heights = bottom[i] - top[i], bottom[j] - top[j]
        extra = wide * high - heights[0] * width[i] - heights[1] * width[j]
        extra[(high < heights[0] + heights[1]) & ((east_of < width[i]) | (west_of < width[j]))] = -1
        if extra[best := extra.argmin()] >= REQUEST_CELLS:
            continue
        other = j[best]
        start = left[i] if from_ours[best] <= from_theirs[best] else left[other]
        left[i], width[i] = start if wide[best] < _AROUND else 0, wide[best]
        top[i], bottom[i] = min(top[i], top[other]), max(bottom[i], bottom[other])
        live[other] = False
        waiting.append(i)
    return tuple(
        _box(*each) for each in sorted(np.array([top, bottom, left, width]).T[live].tolist())
    )


def _box(top: int, bottom: int, left: int, width: int) -> Box:
    north, south = projections.lat_of(
        LATTICE.y0 + LATTICE.dy * np.array([top + _INSET, bottom - _INSET])
    )
    west, east = projections.lon_of(
        LATTICE.x0 + LATTICE.dx * (np.array([left + _INSET, left + width - _INSET]) % _AROUND)
    )
    return Box(*(round(float(edge), 5) for edge in (west, south, east, north)))
