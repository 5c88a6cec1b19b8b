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


@kernel
def step_means(values: np.ndarray, steps: np.ndarray, means: np.ndarray) -> None:
    """Each row's mean of the finite values in each step. ``steps`` has one for each, in order."""
    for pixel in range(values.shape[0]):
        series, out = values[pixel], means[pixel]
        total = count = 0.0
        for t in range(series.size):
            known = abs(series[t]) < np.inf
            total += series[t] if known else 0.0
            count += 1.0 if known else 0.0
            if t == series.size - 1 or steps[t + 1] != steps[t]:
                out[steps[t]] = total / count if count else np.nan
                total = count = 0.0


@kernel
def sum_area(values: np.ndarray, others: np.ndarray, areas: np.ndarray, sums: np.ndarray) -> None:
    """Add up ``values`` by area, and those areas, where both they and ``others`` are known.

    Both are (pixel, product, time), and may have one product for all. ``sums`` is (2, product,
    time).
    """
    for pixel in range(areas.size):
        for product in range(sums.shape[1]):
            series = values[pixel, min(product, values.shape[1] - 1)]
            other = others[pixel, min(product, others.shape[1] - 1)]
            total, cover, area = sums[0, product], sums[1, product], areas[pixel]
            for t in range(series.size):
                known = (series[t] == series[t]) & (other[t] == other[t])
                total[t] += area * series[t] if known else 0.0
                cover[t] += area if known else 0.0
