"""Interpolation along (pixel, time) series, and the flags of an interpolated product."""

import numpy as np

from smgrid_kernels.jit import inlined, kernel
from smgrid_kernels.water_balance import FILLED, LONG_GAP, OBSERVED


@kernel
def straight_lines(moisture: np.ndarray, filled: np.ndarray) -> None:
    """Join successive retrievals. Slots before the first and after the last stay NaN."""
    for pixel in range(moisture.shape[0]):
        series, last = moisture[pixel], -1
        for t in range(series.size):
            filled[pixel, t] = series[t]
            if np.isnan(series[t]):
                continue
            if last >= 0:
                start = np.float64(series[last])
                slope = (series[t] - start) / (t - last)
                for between in range(last + 1, t):
                    filled[pixel, between] = start + slope * (between - last)
            last = t


@inlined
def _add_row(
    factor: np.ndarray, t: int, a: float, b: float, c: float, y: float, weight: float
) -> None:
    """Rotate the equation a z[t] + b z[t+1] + c z[t+2] = y into the triangular ``factor``.

    Givens rotations without square roots (Gentleman 1973). A row of ``factor`` is its weight,
    the two entries right of a unit diagonal, and its right-hand side.
    """
    for i in range(t, min(t + 3, factor.shape[0])):
        total = factor[i, 0] + weight * a * a
        keep, take = 1.0, 0.0
        if total > 0:
            keep, take = factor[i, 0] / total, weight * a / total
        first, second, side = factor[i, 1], factor[i, 2], factor[i, 3]
        factor[i, 0], factor[i, 1] = total, keep * first + take * b
        factor[i, 2], factor[i, 3] = keep * second + take * c, keep * side + take * y
        a, b, c, y, weight = b - a * first, c - a * second, 0.0, y - a * side, weight * keep


@kernel
def penalised_series(moisture: np.ndarray, smoothing: float, filled: np.ndarray) -> None:
    """Minimise |z - retrievals|² + smoothing |L z|² for each series; NaN if it has under two.

    L is the second difference with reflecting ends. This is a banded QR solve, as Cholesky on
    the normal equations loses digits with the fourth power of a gap's length.
    """
    steps = moisture.shape[1]
    factor = np.empty((steps, 4))
    for pixel in range(moisture.shape[0]):
        factor[:], count = 0.0, 0
        _add_row(factor, 0, -1.0, 1.0, 0.0, 0.0, smoothing)
        for t in range(steps):
            if not np.isnan(moisture[pixel, t]):
                _add_row(factor, t, 1.0, 0.0, 0.0, np.float64(moisture[pixel, t]), 1.0)
                count += 1
            if t < steps - 1:
                inner = 1.0 if t < steps - 2 else 0.0
                _add_row(factor, t, 1.0, -1.0 - inner, inner, 0.0, smoothing)
        following = after_that = 0.0 if count > 1 else np.nan
        for t in range(steps - 1, -1, -1):
            value = factor[t, 3] - factor[t, 1] * following - factor[t, 2] * after_that
            filled[pixel, t], following, after_that = value, value, following


@kernel
def keep_and_flag(
    moisture: np.ndarray, estimate: np.ndarray, long_gap: int, filled: np.ndarray, flags: np.ndarray
) -> None:
    """The retrievals, with ``estimate`` held to 0..1 in their gaps; NaN where there are none."""
    for pixel in range(moisture.shape[0]):
        series, nearest = moisture[pixel], 0
        while nearest < series.size and np.isnan(series[nearest]):
            nearest += 1
        for t in range(series.size):
            value = estimate[pixel, t]
            if not np.isnan(series[t]):
                filled[pixel, t], flags[pixel, t], nearest = series[t], OBSERVED, t
            elif np.isnan(value) or nearest == series.size:
                filled[pixel, t], flags[pixel, t] = np.nan, 0
            else:
                filled[pixel, t] = min(max(value, 0.0), 1.0)
                flags[pixel, t] = FILLED | (LONG_GAP if abs(t - nearest) > long_gap else 0)
