"""Bring a field to the places of a comparison: the cells of a grid, or a set of points."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from smgrid.core.errors import SmgridError
from smgrid.methods.validation.pixels import match, series_at
from smgrid.parallel.mapping import map_kernel

_LEAST_AREA = 0.5  # of a cell, as in ingest


def is_grid(field: xr.DataArray | xr.Dataset) -> bool:
    lat, lon = field["lat"], field["lon"]
    return lat.ndim == lon.ndim == 1 and lat.dims != lon.dims and min(lat.size, lon.size) > 1


def is_projected(field: xr.DataArray | xr.Dataset) -> bool:
    """Whether it is a grid whose rows and columns do not follow latitude and longitude."""
    return field["lat"].ndim == field["lon"].ndim == 2 and min(field["lat"].shape) > 1


def cell_size(field: xr.DataArray | xr.Dataset) -> float:
    """In square degrees."""
    if is_projected(field):
        return float(np.median(_jacobian(*_centres(field))))
    return float(np.prod([np.median(np.abs(np.diff(field[axis]))) for axis in ("lat", "lon")]))


def window_of(grid: xr.DataArray, rows: np.ndarray, columns: np.ndarray) -> xr.DataArray:
    """The block that holds these rows and columns, but at least two of each, to tell their size."""
    where = {}
    for axis, inside in (("lat", rows), ("lon", columns)):
        if (found := np.flatnonzero(inside)).size:
            first = min(found[0], grid[axis].size - 2)
            where[grid[axis].dims[0]] = slice(first, max(found[-1] + 1, first + 2))
    return grid.isel(where)


@dataclass(frozen=True)
class Target:
    """On (y, x) for a grid, and on location for points."""

    coords: dict[str, xr.Variable]
    max_km: float
    owner: str

    @classmethod
    def of(cls, field: xr.DataArray, max_km: float, owner: str) -> "Target":
        lat, lon = (field[axis].variable.compute() for axis in ("lat", "lon"))
        if is_grid(field):
            names = {"lat": xr.Variable("y", lat.values), "lon": xr.Variable("x", lon.values)}
            return cls(names, max_km, owner)
        if lat.ndim == 1 and lat.dims == lon.dims:
            own = {name: c.variable for name, c in field.coords.items() if c.dims == lat.dims}
        else:
            both = xr.broadcast(xr.DataArray(lat), xr.DataArray(lon))
            own = dict(zip(("lat", "lon"), (each.variable for each in both), strict=True))
        labels = {str(name): xr.Variable("location", v.values.ravel()) for name, v in own.items()}
        return cls(labels, max_km, owner)

    @property
    def dims(self) -> tuple[str, ...]:
        return ("y", "x") if self.coords["lat"].dims == ("y",) else ("location",)

    def areas(self) -> xr.DataArray:
        """The weight of each place in the area mean."""
        lat, lon = self.coords["lat"].values, self.coords["lon"].values
        if len(self.dims) == 1:
            return xr.DataArray(np.ones(lat.size), dims=self.dims)
        sides = (np.abs(np.diff(edges)) for edges in (_lat_edges(lat), _lon_edges(lon)))
        return xr.DataArray(np.outer(*sides), dims=self.dims)

    def is_coarser_than(self, field: xr.DataArray) -> bool:
        """Whether our cells hold four or more of the field's."""
        if len(self.dims) == 1 or not (is_grid(field) or is_projected(field)):
            return False
        return 3.99 * cell_size(field) < cell_size(xr.Dataset(coords=self.coords))

    def around(self, field: xr.DataArray, name: str) -> xr.DataArray:
        """Of a grid, only the rows and columns that ``take`` needs."""
        if len(self.dims) == 1 or not is_grid(field):
            return field
        across, along = self.weights(field, name)
        return window_of(field, across.values.sum(axis=0) > 0, along.values.sum(axis=0) > 0)

    def take(self, field: xr.DataArray, name: str) -> xr.DataArray:
        """On a grid, the mean by area of what is known. At points, the cell or nearest point."""
        if len(self.dims) == 1:
            return self._at_points(field, name)
        if is_projected(field) and cell_size(field) < cell_size(xr.Dataset(coords=self.coords)):
            return self._binned(field, name)
        if not is_grid(field):
            raise SmgridError(
                f"{name} is points, or a coarser projected grid, so it cannot be averaged onto the "
                f"grid of {self.owner}. Compare at its own places, with --onto."
            )
        across, along = self.weights(field, name)
        bare = _on_rows_and_columns(field)
        if all(_is_identity(each.values) for each in (across, along)):
            return bare.rename(row="y", column="x")

        def spread(values: xr.DataArray) -> xr.DataArray:
            return xr.dot(xr.dot(values, along, optimize=True), across, optimize=True)

        known = spread(bare.notnull().astype(np.float32))
        mean = spread(bare.fillna(0)) / known.where(known >= _LEAST_AREA)
        return mean.transpose("y", "x", ...).astype(field.dtype)

    def weights(self, field: xr.DataArray, name: str) -> tuple[xr.DataArray, xr.DataArray]:
        """The share of each of our rows, and columns, that each of the field's covers."""
        rows = _shares(_lat_edges(self.coords["lat"].values), _lat_edges(field["lat"].values))
        ours, theirs = _lon_edges(self.coords["lon"].values), _lon_edges(field["lon"].values)
        columns = np.sum([_shares(ours, theirs + turn) for turn in (-360, 0, 360)], axis=0)
        if not (rows.any() and columns.any()):
            raise SmgridError(f"{name} does not overlap the grid of {self.owner}.")
        return xr.DataArray(rows, dims=("y", "row")), xr.DataArray(columns, dims=("x", "column"))

    def cells_of(self, field: xr.DataArray, name: str) -> np.ndarray:
        """The flat position of our cell that holds each of a finer grid's centres, or -1."""
        lat, lon = _centres(field)
        edges = _lon_edges(self.coords["lon"].values)
        row = _bin(_lat_edges(self.coords["lat"].values), np.sin(np.radians(lat)))
        column = _bin(edges, (lon - edges.min()) % 360 + edges.min())
        if not (inside := (row >= 0) & (column >= 0)).any():
            raise SmgridError(f"{name} does not overlap the grid of {self.owner}.")
        return np.where(inside, row * (edges.size - 1) + column, -1)

    def reach(self, field: xr.DataArray, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Which of our rows, and columns, a grid reaches into."""
        if is_grid(field):
            across, along = self.weights(field, name)
            return across.values.sum(axis=1) > 0.1, along.values.sum(axis=1) > 0.1
        areas = self.areas()
        met = np.isin(np.arange(areas.size), self.cells_of(field, name)).reshape(areas.shape)
        return met.sum(axis=1) > 0, met.sum(axis=0) > 0

    def _binned(self, field: xr.DataArray, name: str) -> xr.DataArray:
        """Each fine cell counts whole, in the cell that holds its centre."""
        cells, areas, (lat, lon) = self.cells_of(field, name).ravel(), self.areas(), _centres(field)
        used = np.flatnonzero(cells >= 0)
        shares = (
            _jacobian(np.sin(np.radians(lat)), lon).ravel()[used] / areas.values.flat[cells[used]]
        )
        weights = csr_array((shares, (cells[used], used)), shape=(areas.size, cells.size))
        dims, bare = list(map(str, field["lat"].dims)), xr.DataArray(field.variable)
        if bare.chunks:
            bare = bare.chunk({dim: -1 if dim in dims else "auto" for dim in bare.dims})
        mean = map_kernel(
            _weighted_means,
            [bare],
            {"mean": (field.dtype, "cell")},
            core=dims,
            sizes={"cell": areas.size},
            weights=weights,
        )["mean"]
        return xr.DataArray(mean.variable.unstack(cell=areas.sizes)).transpose("y", "x", ...)

    def _at_points(self, field: xr.DataArray, name: str) -> xr.DataArray:
        lat, lon = self.coords["lat"].values, self.coords["lon"].values
        if field["lat"].dims == field["lon"].dims and field["lat"].ndim == 1:
            same = np.array_equal(field["lat"], lat) and np.array_equal(field["lon"], lon)
            if same:  # sensors can share a position, so the nearest need not be its own
                ordered = field.variable.transpose(*field["lat"].dims, ...)
                return xr.DataArray(ordered.values, dims=("location", *ordered.dims[1:]))
        dataset = (field if "time" in field.dims else field.expand_dims("time")).to_dataset(
            name="v"
        )
        pixels = match(dataset, lat, lon, self.max_km)
        if not pixels.found.any():
            raise SmgridError(
                f"{name} is not within {self.max_km:g} km of any place of {self.owner}."
            )
        values = np.where(pixels.found[:, None], series_at(dataset, ["v"], pixels)["v"], np.nan)
        taken = xr.DataArray(values, dims=("location", "time"))
        return taken if "time" in field.dims else taken.isel(time=0)


def _centres(field: xr.DataArray | xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    lat, lon = field["lat"].variable, field["lon"].variable
    sizes = {**lat.sizes, **lon.sizes}
    return lat.set_dims(sizes).values.astype(float), lon.set_dims(sizes).values.astype(float)


def _jacobian(north: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """The area of each cell, in the units of ``north`` times degrees."""
    east = (lon - lon.flat[0] + 180) % 360
    (north_down, north_across), (east_down, east_across) = np.gradient(north), np.gradient(east)
    return np.abs(north_down * east_across - north_across * east_down)


def _bin(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    position = np.digitize(values, edges) - 1
    return np.where(position < edges.size - 1, position, -1)


def _weighted_means(values: np.ndarray, weights: csr_array) -> np.ndarray:
    maps = values.reshape(-1, weights.shape[1])
    known = np.isfinite(maps)
    area = known @ weights.T
    means = np.where(known, maps, 0) @ weights.T / np.where(area >= _LEAST_AREA, area, np.nan)
    return means.reshape(*values.shape[:-2], -1).astype(values.dtype)


def _on_rows_and_columns(field: xr.DataArray) -> xr.DataArray:
    names = {field["lat"].dims[0]: "row", field["lon"].dims[0]: "column"}
    return xr.DataArray(field.variable).rename(names)


def _is_identity(weights: np.ndarray) -> bool:
    return len(weights) == weights.shape[1] and np.allclose(
        weights, np.eye(len(weights)), atol=1e-3
    )


def _edges(centres: np.ndarray) -> np.ndarray:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _lat_edges(lat: np.ndarray) -> np.ndarray:
    """As sines, whose differences are in proportion to area."""
    return np.sin(np.radians(np.clip(_edges(lat.astype(float)), -90, 90)))


def _lon_edges(lon: np.ndarray) -> np.ndarray:
    return _edges(np.unwrap(lon.astype(float), period=360))


def _shares(target: np.ndarray, source: np.ndarray) -> np.ndarray:
    (low, high), (start, end) = (np.sort([e[:-1], e[1:]], axis=0) for e in (target, source))
    overlap = np.minimum(high[:, None], end) - np.maximum(low[:, None], start)
    return np.maximum(overlap, 0) / (high - low)[:, None]
