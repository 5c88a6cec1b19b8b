"""Bring series that have their own times, such as those of stations, to a product's slots."""

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.schema import check_cube, source_of
from smgrid.grids.slots import Slots
from smgrid.readers.intervals import cadence, spans_before


def in_time_order(dataset: xr.Dataset, names: list[str]) -> xr.Dataset:
    """``dataset`` sorted by time, with the units of ``names`` checked. Times may be uneven."""
    times = dataset["time"].values
    if times.dtype.kind != "M" or np.isnat(times).any():
        raise SmgridError(f"{source_of(dataset)}: time must hold UTC dates, with no time zone.")
    check_cube(dataset[[name for name in names if name in dataset]].isel(time=[0]))
    if (np.diff(times) > np.timedelta64(0)).all():
        return dataset
    ordered = np.sort(times)
    if (twice := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        raise SmgridError(
            f"{source_of(dataset)} has a time twice, {np.datetime_as_string(twice[0], 'm')}. "
            "Remove it with drop_duplicates('time')."
        )
    return dataset.isel(time=times.argsort())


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
