"""Which pixel of a dataset a place lies in, and the series of those pixels alone."""

from dataclasses import dataclass

import dask
import numpy as np
import pyproj
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.schema import source_of
from smgrid.grids import projections
from smgrid.grids.geometry import nearest
from smgrid.grids.grid import EASE, GRID_MAPPING

_SPHERE = pyproj.Geod(a=6_371_008.8, f=0)


@dataclass(frozen=True)
class Match:
    """For each place, the nearest pixel, and whether the place belongs to it."""

    index: dict[str, np.ndarray]
    lat: np.ndarray
    lon: np.ndarray
    distance: np.ndarray  # km
    found: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Match":
        index = {dim: positions[rows] for dim, positions in self.index.items()}
        return Match(index, self.lat[rows], self.lon[rows], self.distance[rows], self.found[rows])


def with_places(dataset: xr.Dataset, name: str, role: str) -> xr.Dataset:
    """``dataset``, checked to hold the series ``name``, with a dimension of places."""
    if not isinstance(dataset, xr.Dataset):
        raise SmgridError(
            f"The {role} must be an xarray.Dataset, not {type(dataset).__name__}; open_cube(path) "
            "or read(path) gives one."
        )
    label = f"{source_of(dataset)} (the {role})"
    for needed in (name, "lat", "lon"):
        if needed not in dataset.variables:
            raise SmgridError(f"{label} has no {needed}; it needs {name}, lat and lon.")
    dims = set(dataset[name].dims)
    if "time" not in dims or {*dataset["lat"].dims, *dataset["lon"].dims} != dims - {"time"}:
        raise SmgridError(
            f"{label}: {name} has dimensions {dataset[name].dims}; it needs time and those of lat "
            "and lon. Select one of any other."
        )
    if not dataset[name].size:
        raise SmgridError(f"{label} is empty.")
    for axis, limit in (("lat", 90), ("lon", 360)):
        if (odd := np.abs(dataset[axis].values) > limit).any():
            raise SmgridError(
                f"{label}: {axis} holds {dataset[axis].values[odd][0]:g}, which cannot be degrees. "
                "Are lat and lon swapped?"
            )
    if dims == {"time"}:
        place = {axis: ("location", [dataset[axis].item()]) for axis in ("lat", "lon")}
        alone = dataset.drop_vars(["lat", "lon", "location"], errors="ignore")
        placed = alone.expand_dims("location").assign_coords(place)
        placed.encoding = dataset.encoding
        return placed
    return dataset


def match(dataset: xr.Dataset, lat: np.ndarray, lon: np.ndarray, max_km: float) -> Match:
    """On a grid, the cell that holds each place; else the nearest point within ``max_km``."""
    own_lat, own_lon = (dataset[axis].variable.compute().astype(float) for axis in ("lat", "lon"))
    gridded = own_lat.ndim == own_lon.ndim == 1 and own_lat.dims != own_lon.dims
    if gridded and (cells := _cells(dataset, own_lat.values, own_lon.values, lat, lon)):
        rows, cols, found = cells
        index = {str(own_lat.dims[0]): rows, str(own_lon.dims[0]): cols}
        centre = own_lat.values[rows], own_lon.values[cols]
        return Match(index, *centre, _distance(*centre, lat, lon), found)

    lats, lons = xr.broadcast(xr.DataArray(own_lat), xr.DataArray(own_lon))
    points = np.column_stack([lats.values.ravel(), lons.values.ravel()])
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    if not known.size:
        raise SmgridError(f"{source_of(dataset)}: lat and lon are NaN throughout.")
    closest, distance = nearest(np.column_stack([lat, lon]), points[known])
    centre = tuple(points[known[closest]].T)
    positions = np.unravel_index(known[closest], lats.shape)
    index = dict(zip(map(str, lats.dims), positions, strict=True))
    return Match(index, *centre, distance, distance <= max_km + 1e-3)


def series_at(dataset: xr.Dataset, names: list[str], pixels: Match) -> dict[str, np.ndarray]:
    """(place, time) values. Only the chunks that hold these pixels are read or computed."""
    sizes = {dim: dataset.sizes[dim] for dim in pixels.index}
    positions, steps = tuple(pixels.index.values()), dataset.sizes["time"]
    series = {}
    for name in names:
        variable = dataset[name].variable
        if variable.chunks is not None and pixels.found.size:
            series[name] = variable.set_dims(sizes | {"time": steps}).data.vindex[positions]
            continue
        # One by one, as a file opened without Dask would read every row and column named.
        rows = [
            variable.isel(dict(zip(sizes, pixel, strict=True)), missing_dims="ignore").values
            for pixel in zip(*positions, strict=True)
        ]
        series[name] = np.array(rows, variable.dtype).reshape(-1, steps)
    return dask.compute(series)[0]


def _cells(
    dataset: xr.Dataset, own_lat: np.ndarray, own_lon: np.ndarray, lat: np.ndarray, lon: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Rows, columns and whether each place is inside; None if the cells' size cannot be told."""
    named = dataset[GRID_MAPPING].attrs.get("long_name") if GRID_MAPPING in dataset else None
    y = projections.y_of(own_lat)
    # The named grid first, as a 9 km centre is a 3 km centre too.
    for grid in sorted(EASE.values(), key=lambda grid: grid.name != named):
        if grid.positions(y, projections.x_of(own_lon)):
            rows, inside = _along(y, projections.y_of(lat), grid.dx)
            cols, within = _along(own_lon, lon, float(projections.lon_of(grid.dx)), period=360)
            return rows, cols, inside & within
    steps = [np.median(np.abs(np.diff(axis))) for axis in (own_lat, own_lon) if axis.size > 1]
    if not steps:
        return None
    rows, inside = _along(own_lat, lat, steps[0])
    cols, within = _along(own_lon, lon, steps[-1], period=360)
    return rows, cols, inside & within


def _along(
    centres: np.ndarray, places: np.ndarray, width: float, period: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    gaps = np.abs(places[:, None] - centres)
    if period:
        gaps = np.abs((gaps + period / 2) % period - period / 2)
    return gaps.argmin(axis=1), gaps.min(axis=1) <= width * 0.5005  # float32 centres are inexact


def _distance(
    lat: np.ndarray, lon: np.ndarray, to_lat: np.ndarray, to_lon: np.ndarray
) -> np.ndarray:
    return np.array(_SPHERE.inv(*(v.tolist() for v in (lon, lat, to_lon, to_lat)))[2]) / 1000
