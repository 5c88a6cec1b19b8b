"""Weighted sums over the cells of regions and over the slots of periods. NaN counts for nothing."""

import numpy as np

from smgrid_kernels.jit import kernel


@kernel
def sum_regions(
    values: np.ndarray,
    regions: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    known: np.ndarray,
) -> None:
    """Add each cell's weighted series to its region's ``sums``, and its weight to ``known``."""
    for entry in range(cells.size):
        series, weight = values[cells[entry]], weights[entry]
        total, cover = sums[regions[entry]], known[regions[entry]]
        for t in range(series.size):
            value = np.float64(series[t])
            total[t] += weight * value if value == value else 0.0
            cover[t] += weight if value == value else 0.0


@kernel
def sum_periods(
    values: np.ndarray, starts: np.ndarray, slots: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """Period p has the entries from ``starts[p]`` to ``starts[p + 1]``, in order of time.

    An entry is a slot and a row of ``table``: the factor of its value, its share of the period,
    and the start and the end of the part of the period that is near it. ``out`` is (3, pixel,
    period): the sum, the share that has values, and the share that is near a value.
    """
    for pixel in range(values.shape[0]):
        series = values[pixel]
        for period in range(starts.size - 1):
            total = known = near = reached = 0.0
            for entry in range(starts[period], starts[period + 1]):
                value = series[slots[entry]]
                if value == value:
                    total += table[entry, 0] * value
                    known += table[entry, 1]
                    near += table[entry, 3] - max(table[entry, 2], reached)
                    reached = table[entry, 3]
            out[0, pixel, period], out[1, pixel, period] = total, known
            out[2, pixel, period] = near
