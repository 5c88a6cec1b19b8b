"""Series with times of their own, brought to a product's slots."""

import numpy as np
import xarray as xr

from smgrid._errors import SmgridError
from smgrid.cube._schema import check_cube, source_of

_LEAST_COVERAGE = 0.9  # as in ingest


def in_time_order(dataset: xr.Dataset, names: list[str]) -> xr.Dataset:
    """``dataset``, with the units of ``names`` checked. Its times ascend, but may be uneven."""
    times = dataset["time"].values
    if times.dtype.kind != "M" or np.isnat(times).any():
        raise SmgridError(f"{source_of(dataset)}: time must hold UTC dates, with no time zone.")
    check_cube(dataset[[name for name in names if name in dataset]].isel(time=[0]))
    if (np.diff(times) > np.timedelta64(0)).all():
        return dataset
    if np.unique(times).size < times.size:
        raise SmgridError(
            f"{source_of(dataset)} has a time twice. Remove it with drop_duplicates('time')."
        )
    return dataset.isel(time=times.argsort())


def values_at(
    values: np.ndarray, times: np.ndarray, slots: np.ndarray, minutes: float
) -> np.ndarray:
    """Each row's value nearest each slot, if it is within ``minutes``; the earlier of two."""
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
    """Each row's rain over the step that ends at each slot; NaN where too little is known.

    A value is the total over the row's usual spacing before it. A row that is coarser than the
    slots cannot say in which of them the rain fell, and is NaN throughout.
    """
    stamps, ends = _seconds(times), _seconds(slots)
    step = ends[1] - ends[0]
    edges = np.r_[ends[0] - step, ends]
    totals = np.full((len(rain), slots.size), np.nan, np.float32)
    for row, series in zip(totals, rain, strict=True):
        known = np.isfinite(series)
        own, amounts = stamps[known], np.maximum(series[known], 0).astype(float)
        if own.size < 2:
            continue
        gaps = np.diff(own)
        spacings, counts = np.unique(gaps, return_counts=True)
        if (usual := spacings[counts.argmax()]) > step:
            continue
        spans = np.minimum(np.r_[usual, gaps], usual)
        # The value that each edge cuts, and the share of it that falls before the edge.
        cut = np.minimum(np.searchsorted(own, edges, "right"), own.size - 1)
        share = np.clip(1 - (own[cut] - edges) / spans[cut], 0, 1)
        depth, covered = (
            np.diff(np.r_[0, parts.cumsum()][cut] + share * parts[cut])
            for parts in (amounts, spans)
        )
        enough = covered >= _LEAST_COVERAGE * step
        row[enough] = depth[enough] * (step / covered[enough])
    return totals


def _seconds(times: np.ndarray) -> np.ndarray:
    # Rounded, since times decoded from fractions of a day are off by microseconds.
    return np.rint((times - np.datetime64("2000-01-01")) / np.timedelta64(1, "s"))
