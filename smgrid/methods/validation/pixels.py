"""Which pixel of a dataset a place lies in, and the series of those pixels alone."""

import dask
import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.schema import source_of
from smgrid.grids.geometry import Match


def with_places(dataset: xr.Dataset, name: str, role: str) -> xr.Dataset:
    """``dataset``, checked to hold the series ``name``, with a dimension of places."""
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
