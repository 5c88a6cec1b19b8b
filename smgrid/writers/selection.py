"""The part of a cube to export: its variables, period, and box or places."""

from dataclasses import dataclass, replace

import numpy as np
import pyproj
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.words import position
from smgrid.cube.schema import pixel_dims, source_of
from smgrid.grids import projections
from smgrid.grids.box import Box
from smgrid.grids.grid import EASE, LATTICES, Grid, cells_in
from smgrid.grids.slots import Slots, show
from smgrid.writers.places import Places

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
        return self.grid.in_degrees or self.crs.to_epsg() == projections.EPSG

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
        y, x = projections.y_of(lat), projections.x_of(lon)
        for lattice in EASE.values() if max(lat.size, lon.size) > 1 else ():
            on_it = lattice.positions(y, x) is not None
            if on_it and (found := _placed(pyproj.CRS.from_epsg(projections.EPSG), y, x, lattice)):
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


_POSITION = {"lat", "lon"}


@dataclass(frozen=True)
class Selection:
    """``dims`` are those of place: rows and columns, or ``location``."""

    data: xr.Dataset
    dims: tuple[str, ...]
    placement: Placement | None
    source: str

    @classmethod
    def whole(cls, cube: xr.Dataset) -> "Selection":
        source, mapping = source_of(cube), mapping_name(cube)
        bounds = [v.attrs["bounds"] for v in cube.variables.values() if "bounds" in v.attrs]
        cube = cube.drop_vars(bounds, errors="ignore").set_coords([mapping] if mapping else [])
        for short, long in (("lat", "latitude"), ("lon", "longitude")):
            if long in cube.variables and short not in cube.variables and short not in cube.dims:
                cube = cube.rename({long: short}).set_coords(short)
        dims = map_dims(cube)
        if len(dims) > 2:
            raise SmgridError(
                f"{source} runs along {', '.join(dims)} and time. Only grids and points can be "
                "exported: choose one layer first."
            )
        if len(dims) == 2:
            return cls(cube, dims, placement_of(cube), source)
        if not dims:
            cube = cube.expand_dims("location")
            own = [name for name in ("lat", "lon") if name in cube.coords]
            cube = cube.assign_coords({n: cube[n].variable.set_dims("location") for n in own})
        elif dims != ("location",):
            cube = cube.rename_dims({dims[0]: "location"}).drop_indexes(dims, errors="ignore")
        return cls(cube, ("location",), None, source)

    @property
    def is_grid(self) -> bool:
        return len(self.dims) == 2

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.sizes[dim] for dim in self.dims)

    def of_variables(self, names: list[str]) -> "Selection":
        held = sorted(map(str, self.data.data_vars))
        if missing := [name for name in names if name not in held]:
            raise SmgridError(
                f"{self.source} has no variable {missing[0]!r}; choose from {', '.join(held)}."
            )
        return replace(self, data=self.data.drop_vars(set(held) - set(names or held)))

    def in_period(self, start: str | None, end: str | None) -> "Selection":
        wanted = Slots(1, 0).between(start, end)
        seconds = self.data["time"].values.astype("datetime64[s]").astype(np.int64)
        first, stop = np.searchsorted(seconds, [wanted.start, wanted.stop])
        if first == stop:
            asked = " ".join(f"{k} {v}" for k, v in (("from", start), ("to", end)) if v)
            raise SmgridError(
                f"{self.source} has no time slot {asked}: it runs from {show(seconds[0].item())} "
                f"to {show(seconds[-1].item())} UTC. Change --start or --end."
            )
        return replace(self, data=self.data.isel(time=slice(first, stop)))

    def in_box(self, box: Box) -> "Selection":
        """Points in the box, or cells whose centres are; for a tiny box, the cell around it."""
        placement = self.placement
        if placement and placement.is_cylindrical and placement.grid.lon.max() <= 180:
            cells = cells_in(placement.grid, box)
            if not cells.size:
                raise self._outside(box, placement.grid.box)
            return self._window(cells.rows, cells.cols)

        places = self._places("--bbox")
        lat, lon = places.lat, np.where(places.lon > 180, places.lon - 360, places.lon)
        inside = (lat >= box.south) & (lat <= box.north) & (lon >= box.west) & (lon <= box.east)
        if not inside.any():
            extent = np.nanmin(lon), np.nanmin(lat), np.nanmax(lon), np.nanmax(lat)
            raise self._outside(box, Box(*extent))
        if self.is_grid:
            return self._window(*(range(i.min(), i.max() + 1) for i in np.nonzero(inside)))
        return self._points(np.flatnonzero(inside))

    def at(self, positions: list[tuple[float, float]]) -> "Selection":
        """The cell that holds each position, or every series of the nearest point."""
        if self.placement:
            cells = [self.placement.cell_at(*each) for each in positions]
            if None in cells:
                raise SmgridError(
                    f"{self.source} has no cell at {position(*positions[cells.index(None)])}. "
                    "--pixel takes latitude first; `smgrid info` shows the area."
                )
            return self._cells(list(dict.fromkeys(cell for cell in cells if cell)))
        places = self._places("--pixel")
        found = list(dict.fromkeys(places.nearest(*each, self.source) for each in positions))
        if self.is_grid:
            return self._cells(found)
        same = [(places.lat == places.lat[i]) & (places.lon == places.lon[i]) for i in found]
        return self._points(np.concatenate([np.flatnonzero(each) for each in same]))

    def as_points(self) -> "Selection":
        if not self.is_grid:
            return self
        return self._cells(list(np.ndindex(self.shape)))

    def _places(self, option: str) -> Places:
        sizes = dict(zip(self.dims, self.shape, strict=True))
        lat, lon = (
            self.data.variables.get(name, xr.Variable((), np.nan)).set_dims(sizes).values
            for name in ("lat", "lon")
        )
        places = Places(self.dims, lat.astype(float), lon.astype(float))
        if not places.located:
            raise SmgridError(f"{self.source} has no lat and lon, so {option} cannot be used.")
        return places

    def _outside(self, box: Box, extent: Box) -> SmgridError:
        return SmgridError(
            f"{self.source} has nothing in the box {box}: it covers {extent}. "
            "Give --bbox as west,south,east,north."
        )

    def _window(self, rows: range, cols: range) -> "Selection":
        spans = {d: slice(r.start, r.stop) for d, r in zip(self.dims, (rows, cols), strict=True)}
        placement = self.placement and self.placement.cut(rows, cols)
        return replace(self, data=self.data.isel(spans), placement=placement)

    def _points(self, indices: np.ndarray) -> "Selection":
        data = self.data
        if not any(v.dims == ("location",) for n, v in data.coords.items() if n not in _POSITION):
            # Unnamed points keep the numbers that they have in the whole cube.
            data = data.assign_coords(location=np.arange(data.sizes["location"]))
        return replace(self, data=data.isel(location=indices))

    def _cells(self, cells: list) -> "Selection":
        indices = zip(self.dims, np.transpose(cells), strict=True)
        data = self.data.isel({dim: xr.Variable("location", at) for dim, at in indices})
        of_grid = {*self.dims, mapping_name(data)}
        if {"lat", "lon"} <= data.variables.keys():
            data = data.drop_vars(of_grid - _POSITION, errors="ignore")
        return Selection(data, ("location",), None, self.source)
