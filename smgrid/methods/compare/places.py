"""Bring a field to the places of a comparison: the cells of a grid, or a set of points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from smgrid.core.errors import SmgridError, option
from smgrid.cube.blocks import map_kernel
from smgrid.grids.geometry import Geometry, same_coordinate
from smgrid.methods.validation.sampling import series_at

_LEAST_AREA = 0.5  # of a cell, as in ingest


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
    """The places of a comparison: on (y, x) for a grid, and on location for points.

    ``owner`` names the dataset that they come from.
    """

    coords: dict[str, xr.Variable]
    max_km: float
    owner: str

    @classmethod
    def of(cls, field: xr.DataArray, max_km: float, owner: str) -> "Target":
        lat, lon = (field[axis].variable.compute() for axis in ("lat", "lon"))
        if Geometry.of(field).is_rectilinear:
            names = {"lat": xr.Variable("y", lat.values), "lon": xr.Variable("x", lon.values)}
            return cls(names, max_km, owner)
        if lat.ndim == 1 and lat.dims == lon.dims:
            own = {name: c.variable for name, c in field.coords.items() if c.dims == lat.dims}
        else:
            both = xr.broadcast(xr.DataArray(lat), xr.DataArray(lon))
            own = dict(zip(("lat", "lon"), (each.variable for each in both), strict=True))
        labels = {str(name): xr.Variable("location", v.values.ravel()) for name, v in own.items()}
        return cls(labels, max_km, owner)

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(xr.Dataset(coords=self.coords))

    @property
    def dims(self) -> tuple[str, ...]:
        return self.geometry.dims

    def areas(self) -> xr.DataArray:
        """The weight of each place in the area mean."""
        ours = self.geometry
        return xr.DataArray(ours.areas() if ours.is_grid else np.ones(ours.shape), dims=self.dims)

    def is_coarser_than(self, field: xr.DataArray) -> bool:
        """Whether our cells hold four or more of the field's."""
        ours, theirs = self.geometry, Geometry.of(field)
        return ours.is_grid and theirs.is_grid and 3.99 * theirs.cell_size < ours.cell_size

    def around(self, field: xr.DataArray, name: str) -> xr.DataArray:
        """The rows and columns of a grid that ``take`` needs."""
        if not (self.geometry.is_grid and Geometry.of(field).is_rectilinear):
            return field
        across, along = self.weights(field, name)
        return window_of(field, across.values.sum(axis=0) > 0, along.values.sum(axis=0) > 0)

    def take(self, field: xr.DataArray, name: str) -> xr.DataArray:
        """On a grid, the mean by area of the known values. At points, the cell or nearest point."""
        if not self.geometry.is_grid:
            return self._at_points(field, name)
        if not (theirs := Geometry.of(field)).is_rectilinear:
            if theirs.is_grid and theirs.cell_size < self.geometry.cell_size:
                return self._binned(field, name)
            raise SmgridError(
                f"{name} is points, or a coarser projected grid, so it cannot be averaged onto the "
                f"grid of {self.owner}. Compare at its own places, with {option('onto')}."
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
        rows, columns = self.geometry.overlaps(Geometry.of(field))
        if not (rows.any() and columns.any()):
            raise SmgridError(f"{name} does not overlap the grid of {self.owner}.")
        return xr.DataArray(rows, dims=("y", "row")), xr.DataArray(columns, dims=("x", "column"))

    def cells_of(self, field: xr.DataArray, name: str) -> np.ndarray:
        """The flat position of our cell that holds each of a finer grid's centres, or -1."""
        fine = Geometry.of(field)
        cells = xr.Variable(fine.dims, self.geometry.bins(fine.lat, fine.lon))
        if (cells < 0).all():
            raise SmgridError(f"{name} does not overlap the grid of {self.owner}.")
        return cells.transpose(*field["lat"].dims, ...).values

    def reach(self, field: xr.DataArray, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Which of our rows, and columns, a grid reaches into."""
        if Geometry.of(field).is_rectilinear:
            across, along = self.weights(field, name)
            return across.values.sum(axis=1) > 0.1, along.values.sum(axis=1) > 0.1
        areas = self.areas()
        met = np.isin(np.arange(areas.size), self.cells_of(field, name)).reshape(areas.shape)
        return met.sum(axis=1) > 0, met.sum(axis=0) > 0

    def _binned(self, field: xr.DataArray, name: str) -> xr.DataArray:
        """Each fine cell counts whole, in the cell that holds its centre."""
        cells, areas, fine = self.cells_of(field, name).ravel(), self.areas(), Geometry.of(field)
        dims, bare = list(map(str, field["lat"].dims)), xr.DataArray(field.variable)
        used = np.flatnonzero(cells >= 0)
        fine_areas = xr.Variable(fine.dims, fine.areas()).transpose(*dims).values.ravel()
        shares = fine_areas[used] / areas.values.flat[cells[used]]
        weights = csr_array((shares, (cells[used], used)), shape=(areas.size, cells.size))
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
            same = all(
                same_coordinate(axis, field[axis].variable, xr.Variable(field[axis].dims, own))
                for axis, own in (("lat", lat), ("lon", lon))
            )
            if same:  # sensors can share a position, so the nearest need not be its own
                ordered = field.variable.transpose(*field["lat"].dims, ...)
                return xr.DataArray(ordered.values, dims=("location", *ordered.dims[1:]))
        series = field if "time" in field.dims else field.expand_dims("time")
        dataset = series.to_dataset(name="v")
        pixels = Geometry.of(dataset).locate(lat, lon, self.max_km)
        if not pixels.found.any():
            raise SmgridError(
                f"{name} is not within {self.max_km:g} km of any place of {self.owner}."
            )
        values = np.where(pixels.found[:, None], series_at(dataset, ["v"], pixels)["v"], np.nan)
        taken = xr.DataArray(values, dims=("location", "time"))
        return taken if "time" in field.dims else taken.isel(time=0)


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
