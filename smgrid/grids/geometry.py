"""Where the cells of a dataset are, whether it is a grid or a set of points.

``Geometry`` answers which cell holds a place, which cells lie in a box or a polygon, and where a
cell is. The names of coordinates, longitudes from 0 to 360, the date line and distances on the
globe are all handled here.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from smgrid.core.errors import SmgridError, option
from smgrid.core.words import position
from smgrid.grids import projections
from smgrid.grids.box import Box
from smgrid.grids.grid import EASE
from smgrid.grids.raster import Raster

Index = tuple[int, ...]  # of one cell, along ``Geometry.dims``

_EARTH_KM = 6371.0088
_SPHERE = pyproj.Geod(a=6_371_008.8, f=0)
_POINT_REACH_KM = 50.0  # the footprint of a point is not known
_LONG_NAMES = {"lat": "latitude", "lon": "longitude"}
_POSITIONS = ("lat", "lon", "latitude", "longitude", "y", "x")
_SAME_DEGREES = 1e-6  # 11 cm
_ROW_NAMES = ("y", "lat", "latitude", "row")
_COLUMN_NAMES = ("x", "lon", "longitude", "col", "column")
_MAPPING_KEYS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}


@dataclass(frozen=True)
class Match:
    """For each place, the nearest cell and its centre, and whether the place belongs to it."""

    index: dict[str, np.ndarray]
    lat: np.ndarray
    lon: np.ndarray
    distance: np.ndarray  # km
    found: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Match":
        index = {dim: positions[rows] for dim, positions in self.index.items()}
        return Match(index, self.lat[rows], self.lon[rows], self.distance[rows], self.found[rows])


class Geometry:
    """The cells of a grid, or a set of points. ``Geometry.of`` makes one from a dataset.

    ``dims`` are the dimensions of place: for a grid, rows and then columns. ``lat`` and ``lon``
    are the centres. They have the shape of a map, and are NaN where the dataset gives none.
    """

    def __init__(self, dims: Sequence[str], lat: ArrayLike, lon: ArrayLike) -> None:
        self.dims = tuple(dims)
        self.lat, self.lon = np.asarray(lat, float), np.asarray(lon, float)
        self._axes: tuple[np.ndarray, np.ndarray] | None = None  # each row's lat, each column's lon
        self._dataset = xr.Dataset()

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray, dims: Sequence[str] | None = None) -> "Geometry":
        """By default ``dims`` are those of the positions, or else all of the data's but time."""
        arrays = [data] if isinstance(data, xr.DataArray) else list(data.data_vars.values())
        dataset = data.coords.to_dataset() if isinstance(data, xr.DataArray) else data
        unknown = xr.Variable((), np.nan)
        lat, lon = (dataset.variables.get(_name_of(dataset, n), unknown) for n in _LONG_NAMES)
        if dims is None:
            found = (*lat.dims, *lon.dims) or max((a.dims for a in arrays), key=len, default=())
            dims = [str(dim) for dim in dict.fromkeys(found) if dim != "time"]
        if not {*lat.dims, *lon.dims} <= set(dims):
            lat = lon = unknown
        on_axes = len(dims) == 2 and lat.ndim == lon.ndim == 1 and lat.dims != lon.dims
        if on_axes:
            dims = str(lat.dims[0]), str(lon.dims[0])
        elif len(dims) == 2 and (dims[0].lower() in _COLUMN_NAMES or dims[1].lower() in _ROW_NAMES):
            dims = dims[::-1]
        sizes = {dim: data.sizes[dim] for dim in dims}
        lat, lon = (xr.Variable(v.dims, np.asarray(v.values, float)) for v in (lat, lon))
        geometry = cls(dims, lat.set_dims(sizes).values, lon.set_dims(sizes).values)
        geometry._axes = (lat.values, lon.values) if on_axes else None
        geometry._dataset = dataset
        return geometry

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lat.shape

    @cached_property
    def located(self) -> bool:
        """Whether any cell has a position."""
        return bool((np.isfinite(self.lat) & np.isfinite(self.lon)).any())

    @cached_property
    def gridded(self) -> bool:
        """Whether it can be drawn as a mesh: all of its cells have a position, or none has."""
        whole = np.isfinite(self.lat).all() and np.isfinite(self.lon).all()
        return self.is_grid and bool(whole or not self.located)

    @property
    def is_grid(self) -> bool:
        """Whether it has two or more rows and two or more columns."""
        return len(self.dims) == 2 and min(self.shape) > 1

    @property
    def is_rectilinear(self) -> bool:
        """Whether it is a grid whose rows follow latitude and whose columns follow longitude."""
        return self.is_grid and self._axes is not None

    # Which cell holds a place

    def locate(self, lat: ArrayLike, lon: ArrayLike, max_km: float | None = None) -> Match:
        """The cell that holds each place, or the nearest point.

        Where rows and columns follow latitude and longitude, a place belongs to the cell that it
        lies in. Elsewhere it belongs to the nearest centre within ``max_km``. With no ``max_km``,
        a projected grid gives the cell that the place lies in, an uneven grid reaches as far as
        the next centre, and a point reaches 50 km.
        """
        lat, lon = (np.atleast_1d(np.asarray(each, float)) for each in (lat, lon))
        if max_km is not None or (self.is_rectilinear and self.raster):
            cells = self._cells_on_axes(lat, lon)
        else:
            cells = self.raster.cells(lat, lon) if self.raster else None
        if not cells:
            return self._nearest(lat, lon, max_km)
        rows, cols, found = cells
        centre = self.lat[rows, cols], self.lon[rows, cols]
        index = dict(zip(self.dims, (rows, cols), strict=True))
        return Match(index, *centre, distance_km(*centre, lat, lon), found)

    def cells_at(self, places: ArrayLike, source: str, keyword: str = "pixel") -> list[Index]:
        """The cell at each (lat, lon) that the user gave as ``keyword``. Raises if one has none."""
        asked = option(keyword, flag="pixel")
        if not (self.raster or self.located):
            raise SmgridError(f"{source} has no lat and lon, so {asked} cannot be used.")
        lat, lon = np.transpose(places)
        cells = self.locate(lat, lon)
        for i in np.flatnonzero(~cells.found)[:1]:
            closest = f"{cells.distance[i]:,.0f} km away, at {cells.lat[i]:.3f},{cells.lon[i]:.3f}"
            hint = f"The nearest is {closest}. " * self.located
            raise SmgridError(
                f"{source} has no pixel at {position(lat[i], lon[i])}. {hint}{asked} takes "
                "latitude first."
            )
        return [tuple(int(at[i]) for at in cells.index.values()) for i in range(lat.size)]

    def cell_at(self, lat: float, lon: float, source: str, keyword: str = "pixel") -> Index:
        return self.cells_at([(lat, lon)], source, keyword)[0]

    def bins(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """For averages: the flat index of the cell whose ``edges`` hold each place, or -1."""
        down, along = self.edges()
        row = _bin(down, np.sin(np.radians(lat)))
        col = _bin(along, (lon - along.min()) % 360 + along.min())
        return np.where((row >= 0) & (col >= 0), row * self.shape[1] + col, -1)

    def _cells_on_axes(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """Rows, columns and whether each place is inside; None if the cells have no known size."""
        if self._axes is None:
            return None
        down, along = self._axes
        y, x = projections.y_of(down), projections.x_of(signed_longitude(along))
        # The named grid first, as a 9 km centre is a 3 km centre too.
        named = self._mapping.get("long_name")
        grids = sorted(EASE.values(), key=lambda grid: grid.name != named)
        if ease := next((grid for grid in grids if grid.positions(y, x)), None):
            down, lat = y, projections.y_of(lat)
            steps = [ease.dx, float(projections.lon_of(ease.dx))]
        else:
            steps = [np.median(np.abs(np.diff(a))) for a in (down, _unwrapped(along)) if a.size > 1]
        if not steps:
            return None
        rows, inside = _along(down, lat, steps[0])
        cols, within = _along(along, lon, steps[-1], period=360)
        return rows, cols, inside & within

    def _nearest(self, lat: np.ndarray, lon: np.ndarray, max_km: float | None) -> Match:
        centres = np.column_stack([self.lat.ravel(), self.lon.ravel()])
        if not (known := np.flatnonzero(np.isfinite(centres).all(axis=1))).size:
            source = self._dataset.encoding.get("source", "the dataset")
            raise SmgridError(f"{source}: lat and lon are NaN throughout.")
        closest, distance = nearest(np.nan_to_num(np.column_stack([lat, lon])), centres[known])
        distance[np.isnan(lat + lon)] = np.nan
        index = np.unravel_index(known[closest], self.shape) if self.dims else ()
        centre = centres[known[closest], 0], centres[known[closest], 1]
        reach: Any = _POINT_REACH_KM if max_km is None else max_km
        if max_km is None and self.gridded:
            neighbours = (
                tuple(np.clip(np.add(index, step), 0, np.subtract(self.shape, 1)[:, None]))
                for step in ([[-1], [-1]], [[-1], [1]], [[1], [-1]], [[1], [1]])
            )
            reach = np.max([distance_km(*centre, self.lat[n], self.lon[n]) for n in neighbours], 0)
        cells = dict(zip(self.dims, index, strict=True))
        return Match(cells, *centre, distance, distance <= reach + 1e-3)

    # Which cells lie in a box or a polygon

    def in_box(self, box: Box) -> dict[str, np.ndarray]:
        """For ``isel``: the points in a box, or the rows and columns with centres in it.

        If the box crosses the edge of the array, the columns are put in order from west to east.
        A box that is smaller than a cell gives the cell around it, if the cells follow longitude.
        """
        if self.raster and self.raster.is_cylindrical:
            rows, cols, east = self.raster.in_box(box)
            return dict(zip(self.dims, (_span(rows), _west_to_east(cols, east)), strict=True))
        inside = np.asarray(box.holds(self.lat, self.lon))
        if len(self.dims) != 2:
            return {dim: np.flatnonzero(inside) for dim in self.dims}
        rows, cols = np.asarray(inside.any(axis=1)), np.asarray(inside.any(axis=0))
        on_meridians = (self.lon == self.lon[0]).all()
        cols = _west_to_east(cols, (self.lon[0] - box.west) % 360) if on_meridians else _span(cols)
        return dict(zip(self.dims, (_span(rows), cols), strict=True))

    def in_polygon(self, polygon: Any) -> np.ndarray:
        """A map of each cell's share in a shapely or GeoJSON polygon, which is in degrees.

        A point, or a cell whose edges do not follow latitude and longitude, has 1 if its centre
        is inside and else 0.
        """
        from smgrid.grids import polygons  # slow to import

        region = polygons.outline([polygon])
        if self.raster and self.raster.is_cylindrical:
            y, x = self.raster.grid.equal_area_edges()
            return polygons.shares(region, projections.lat_of(y), projections.lon_of(x))
        if self.is_rectilinear:
            down, along = self.edges()
            return polygons.shares(region, np.degrees(np.arcsin(down)), along)
        return polygons.holds(region, self.lat, self.lon).astype(float)

    def cut(self, index: Mapping[str, np.ndarray]) -> tuple[xr.Dataset, "Geometry"]:
        """The rows and columns that ``in_box`` gave, as a dataset and its geometry.

        Longitudes ascend across the edge of the array: 350 to 10 becomes -10 to 10, and 170 to
        -175 becomes 170 to 185.
        """
        (rows, cols), across = (index[dim] for dim in self.dims), self.dims[1]
        spans = {dim: slice(at[0], at[-1] + 1) for dim, at in index.items()}
        if (np.diff(cols) == 1).all():
            data = self._dataset.isel(spans)
        else:
            data = self._dataset.isel(spans | {across: cols})
            turns = {}
            if self.raster and across in data.coords:
                turns[across] = self.raster.turn / _metres_in(data[across])
            for name, turn in (turns | {_name_of(data, "lon"): 360.0}).items():
                if name:
                    data[name] = _ascending(data[name].variable, across, turn)
        part = Geometry.of(data, self.dims)
        if self.raster:  # exact, and it still knows the size of a lone cell
            part.raster = self.raster.window(rows, cols)
        return data, part

    # Where a cell is

    @cached_property
    def raster(self) -> Raster | None:
        """None for points, and for a grid that is uneven or does not say where it is."""
        if len(self.dims) != 2 or not self.lat.size:
            return None
        attrs, dataset = self._mapping, self._dataset
        try:
            crs = pyproj.CRS.from_cf(attrs) if attrs else pyproj.CRS.from_epsg(4326)
        except (pyproj.exceptions.CRSError, KeyError):
            return None
        if not crs.is_geographic:
            if set(self.dims) - set(dataset.coords) or crs.axis_info[0].unit_name != "metre":
                return None
            y, x = (dataset[dim].values * _metres_in(dataset[dim]) for dim in self.dims)
            return Raster.of(crs, y, x, attrs)
        if self._axes is None:
            return None
        lat, lon = self._axes
        if not attrs and self.lat.size > 1:  # EASE-Grid 2.0 is often given by lat and lon alone
            ease, y = pyproj.CRS.from_epsg(projections.EPSG), projections.y_of(lat)
            x = projections.x_of(signed_longitude(lon))
            for grid in (grid for grid in EASE.values() if grid.positions(y, x)):
                if found := Raster.of(ease, y, x, {"long_name": grid.name}):
                    return found
        return Raster.of(crs, lat, lon, attrs)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a rectilinear grid, midway between its centres: the sines of the rows' latitudes, and
        the columns' longitudes. A cell's area is in proportion to the product of its sides."""
        down, along = _midway(self.lat[:, 0]), _midway(_unwrapped(self.lon[0]))
        return np.sin(np.radians(np.clip(down, -90, 90))), along

    def areas(self) -> np.ndarray:
        """Of each cell of a grid, in the units of ``edges``."""
        if self.is_rectilinear:
            return np.outer(*(np.abs(np.diff(edges)) for edges in self.edges()))
        return _jacobian(np.sin(np.radians(self.lat)), self.lon)

    def overlaps(self, other: "Geometry") -> tuple[np.ndarray, np.ndarray]:
        """The share of each of our rows that each row of ``other`` covers, and so for columns.
        Both grids are rectilinear."""
        (down, along), (their_down, their_along) = self.edges(), other.edges()
        turns = [_shares(along, their_along + turn) for turn in (-360, 0, 360)]
        return _shares(down, their_down), np.sum(turns, axis=0)

    @property
    def cell_size(self) -> float:
        """Of a grid's typical cell, in square degrees."""
        if self._axes is None:
            return float(np.median(_jacobian(self.lat, self.lon)))
        return float(np.prod([np.median(np.abs(np.diff(axis))) for axis in self._axes]))

    @property
    def continuous_lon(self) -> np.ndarray:
        """``lon`` such that a region across the date line, or across 0, is in one piece."""
        forms = self.lon, self.lon % 360, signed_longitude(self.lon)
        spans = [np.nanmax(lon) - np.nanmin(lon) for lon in forms]
        return forms[int(np.argmin(spans))] if min(spans) < spans[0] - 1 else self.lon

    @property
    def extent(self) -> Box:
        """To the cells' outer edges where they are known, and else to the outermost centres."""
        if self.raster and self.raster.is_cylindrical:
            west, south, east, north = self.raster.grid.box
        else:
            lat, lon = self.lat, self.continuous_lon
            west, south, east, north = (f(a) for f in (np.nanmin, np.nanmax) for a in (lon, lat))
        if east - west > 359.99:
            return Box(-180, south, 180, north)
        return Box(float(signed_longitude(west)), south, float(signed_longitude(east)), north)

    def select(self, index: Index) -> dict[str, int]:
        """One cell, for ``isel``."""
        return dict(zip(self.dims, index, strict=True))

    def unravel(self, flat: int | np.integer) -> Index:
        return tuple(map(int, np.unravel_index(flat, self.shape)))

    def name(self, index: Index) -> str:
        """The cell's position in words, or its indices if it has no position."""
        if np.isfinite(self.lat[index] + self.lon[index]):
            return position(self.lat[index], self.lon[index])
        return ", ".join(f"{dim} {i}" for dim, i in self.select(index).items())

    @property
    def _mapping(self) -> dict:
        name = mapping_name(self._dataset)
        return self._dataset.variables[name].attrs if name else {}


def position_names(dataset: xr.Dataset) -> dict[str, str]:
    """The dataset's own names for ``lat`` and ``lon``, where it has others, as renames."""
    names = {_name_of(dataset, short): short for short in _LONG_NAMES if short not in dataset.dims}
    return {own: short for own, short in names.items() if own not in ("", short)}


def mapping_name(dataset: xr.Dataset) -> str | None:
    """The name of the CF grid mapping, if there is one."""
    names = (name for name, v in dataset.variables.items() if _MAPPING_KEYS & v.attrs.keys())
    return next(map(str, names), None)


def same_coordinate(name: Hashable, ours: xr.Variable, theirs: xr.Variable) -> bool:
    """Whether two coordinates of one name label the same places.

    Positions may differ by rounding: each release of PROJ gives other last digits, and a file
    may hold them in single precision. Any other label must be equal.
    """
    if name not in _POSITIONS or {ours.dtype.kind, theirs.dtype.kind} != {"f"}:
        return ours.broadcast_equals(theirs)
    if any(theirs.sizes.get(dim, size) != size for dim, size in ours.sizes.items()):
        return False
    sizes = {**ours.sizes, **theirs.sizes}
    first, second = (each.set_dims(sizes).values for each in (ours, theirs))
    precision = max(float(np.finfo(each.dtype).eps) for each in (first, second))
    return np.allclose(first, second, rtol=precision, atol=_SAME_DEGREES, equal_nan=True)


def differing_coordinates(ours: xr.DataArray, theirs: xr.DataArray) -> list[str]:
    """The names of the coordinates that both have along a dimension, and that are not the same."""
    return [
        str(name)
        for name, own in ours.coords.variables.items()
        if own.ndim
        and name in theirs.coords
        and not same_coordinate(name, own, theirs[name].variable)
    ]


def signed_longitude(lon: ArrayLike) -> np.ndarray:
    """From -180 to 180. A longitude in that range keeps its exact value."""
    lon = np.asarray(lon)
    return np.where(lon > 180, lon - 360, np.where(lon < -180, lon + 360, lon))


def distance_km(lat: ArrayLike, lon: ArrayLike, to_lat: ArrayLike, to_lon: ArrayLike) -> np.ndarray:
    """Along the great circle between each pair of places."""
    ends = np.broadcast_arrays(lon, lat, to_lon, to_lat)
    # As lists, since pyproj takes an array of one element for a scalar.
    metres = _SPHERE.inv(*(each.ravel().tolist() for each in ends))[2]
    return np.reshape(metres, ends[0].shape) / 1000


def nearest(targets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each target, the index of its point and the great-circle km. Rows are (lat, lon)."""
    from scipy.spatial import KDTree  # slow to import, and few commands need it

    chords, index = KDTree(_on_sphere(points)).query(_on_sphere(targets))
    return np.asarray(index), 2 * _EARTH_KM * np.arcsin(np.minimum(chords / 2, 1))


def _on_sphere(places: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(places).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _name_of(dataset: xr.Dataset, short: str) -> str:
    """The name of the variable that holds ``lat`` or ``lon``; empty if there is none."""
    long, variables = _LONG_NAMES[short], dataset.variables
    spelt = [name for name in variables if str(name).lower() in (short, long)]
    stated = [name for name, v in variables.items() if v.attrs.get("standard_name") == long]
    return short if short in variables else next(map(str, spelt + stated), "")


def _unwrapped(lon: np.ndarray) -> np.ndarray:
    return np.unwrap(lon, period=360)


def _metres_in(axis: xr.DataArray) -> float:
    return 1000.0 if axis.attrs.get("units") in ("km", "kilometer", "kilometre") else 1.0


def _ascending(east: xr.Variable, dim: str, turn: float) -> xr.Variable:
    """Columns that are in order from west to east, as ascending numbers that start below 180°."""
    east = east.transpose(..., dim)
    values = np.asarray(east.values)
    steps = np.diff(values, prepend=values[..., :1]) < 0
    values = values + turn * (np.cumsum(steps, axis=-1) - (values[..., :1] >= turn / 2))
    return xr.Variable(east.dims, values.astype(np.result_type(east.dtype, "f4")), east.attrs)


def _along(
    centres: np.ndarray, places: np.ndarray, width: float, period: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest centre on one axis, and whether the place is in its cell."""
    keys, sought = (centres % period, places % period) if period else (centres, places)
    order = np.argsort(keys, kind="stable")
    after = np.searchsorted(keys[order], sought)
    # In the array's order, so that a place on an edge goes to the first of the two cells.
    pairs = np.sort(order[np.array([after - 1, after]) % order.size], axis=0)
    gaps = np.abs(places - centres[pairs])
    if period:
        gaps = np.abs((gaps + period / 2) % period - period / 2)
    inside = gaps.min(axis=0) <= width * 0.5005  # float32 centres are inexact
    return np.where(gaps[1] < gaps[0], pairs[1], pairs[0]), inside


def _span(inside: np.ndarray) -> np.ndarray:
    found = np.flatnonzero(inside)
    return np.arange(found[0], found[-1] + 1) if found.size else found


def _west_to_east(inside: np.ndarray, east: np.ndarray) -> np.ndarray:
    """The columns of a box. ``east`` is how far each lies from the box's western edge."""
    if inside.all() or not (inside[0] and inside[-1]):
        return _span(inside)
    # The box holds both ends of the array. A grid may have columns at both 0° and 360°.
    found = np.flatnonzero(inside)
    return found[np.unique(east[found].round(5), return_index=True)[1]]


def _midway(centres: np.ndarray) -> np.ndarray:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _bin(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    number = np.digitize(values, edges) - 1
    return np.where(number < edges.size - 1, number, -1)


def _shares(target: np.ndarray, source: np.ndarray) -> np.ndarray:
    (low, high), (start, end) = (np.sort([e[:-1], e[1:]], axis=0) for e in (target, source))
    overlap = np.minimum(high[:, None], end) - np.maximum(low[:, None], start)
    return np.maximum(overlap, 0) / (high - low)[:, None]


def _jacobian(north: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """The area of each cell, in the units of ``north`` times degrees."""
    east = (lon - lon.flat[0] + 180) % 360
    (north_down, north_across), (east_down, east_across) = np.gradient(north), np.gradient(east)
    return np.abs(north_down * east_across - north_across * east_down)
