"""Take series from a dataset: at some places, and at a product's slots."""

import dask
import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.schema import check_cube, source_of
from smgrid.grids.geometry import Match
from smgrid.grids.slots import Slots
from smgrid.readers.intervals import cadence, spans_before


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


def in_time_order(dataset: xr.Dataset, names: list[str]) -> xr.Dataset:
    """``dataset`` sorted by time, with the units of ``names`` checked. Times may be uneven."""
    times = dataset["time"].values
    if times.dtype.kind != "M" or np.isnat(times).any():
        raise SmgridError(f"{source_of(dataset)}: time must hold UTC dates, with no time zone.")
    check_cube(dataset[[name for name in names if name in dataset]].isel(time=[0]))
    if (np.diff(times) > np.timedelta64(0, "s")).all():
        return dataset
    ordered = np.sort(times)
    if (twice := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        raise SmgridError(
            f"{source_of(dataset)} has a time twice, {np.datetime_as_string(twice[0], 'm')}. "
            "Remove it with drop_duplicates('time')."
        )
    return dataset.isel(time=times.argsort())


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


def values_at(
    values: np.ndarray, times: np.ndarray, slots: np.ndarray, minutes: float
) -> np.ndarray:
    """Each row's value nearest each slot, if it is within ``minutes``. A tie takes the earlier."""
    stamps, wanted = _seconds(times), _seconds(slots)
    sampled = np.full((len(values), slots.size), np.nan, np.float32)
    for row, series in zip(sampled, values, strict=True):
        if not (known := np.flatnonzero(np.isfinite(series))).size:
            continue
        own = stamps[known]
        nearest = np.searchsorted((own[1:] + own[:-1]) / 2, wanted)
        near = np.abs(own[nearest] - wanted) <= 60 * minutes
        row[near] = series[known[nearest[near]]]
    return sampled


def totals_at(rain: np.ndarray, times: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Each row's rain over the step that ends at each slot; see ``means_at``."""
    return means_at(np.maximum(rain, 0), times, slots, are_totals=True)


def means_at(
    values: np.ndarray, times: np.ndarray, slots: np.ndarray, are_totals: bool = False
) -> np.ndarray:
    """Each row's mean over the step that ends at each slot; NaN where too little is known.

    Each value covers the row's usual spacing, up to its time. A row whose values are further apart
    than the slots is NaN throughout.
    """
    stamps, (first, second) = _seconds(times), _seconds(slots[:2]).astype(int).tolist()
    steps = Slots(second - first, first)
    means = np.full((len(values), slots.size), np.nan, np.float32)
    for row, series in zip(means, values, strict=True):
        known = np.isfinite(series)
        ends, own = stamps[known], series[known].astype(float)
        if (usual := cadence(ends)) <= steps.step:
            spans = spans_before(ends, usual)
            row[:] = steps.combine(own, ends, spans, range(slots.size), are_totals)[0]
    return means


def _seconds(times: np.ndarray) -> np.ndarray:
    # Rounded, since times decoded from fractions of a day are off by microseconds.
    return np.rint((times - np.datetime64("2000-01-01")) / np.timedelta64(1, "s"))
