"""Segment B of the loss function, for a block of pixels.

A curve is the loss (m3 m-3 a day, never negative) at evenly spaced knots from p1 to p2.
``curves`` is (pixel, candidate, knot); ``ends`` is (pixel, 2) and takes p1 and p2. Pixels with
fewer than ``min_limbs`` limbs are left as they are.
"""

import numpy as np

from smgrid_kernels.dry_downs import collect_limbs
from smgrid_kernels.jit import kernel
from smgrid_kernels.lowess import lowess
from smgrid_kernels.quantile import quantile_lines


@kernel
def quantile_curves(
    moisture: np.ndarray,
    marks: np.ndarray,
    step_days: float,
    min_limbs: int,
    levels: np.ndarray,
    ends: np.ndarray,
    curves: np.ndarray,
) -> None:
    """One straight candidate, of two knots, for each quantile level."""
    start, loss = np.empty(moisture.shape[1]), np.empty(moisture.shape[1])
    lines = np.empty((levels.size, 2))
    for pixel in range(moisture.shape[0]):
        count, p1, p2 = collect_limbs(moisture[pixel], marks[pixel], step_days, start, loss)
        if count < min_limbs:
            continue
        ends[pixel, 0], ends[pixel, 1] = p1, p2
        quantile_lines(start[:count], loss[:count], levels, lines)
        for row in range(levels.size):
            curves[pixel, row, 0] = max(lines[row, 0] + lines[row, 1] * p1, 0.0)
            curves[pixel, row, 1] = max(lines[row, 0] + lines[row, 1] * p2, 0.0)


@kernel
def lowess_curves(
    moisture: np.ndarray,
    marks: np.ndarray,
    step_days: float,
    min_limbs: int,
    span: float,
    passes: int,
    ends: np.ndarray,
    curves: np.ndarray,
) -> None:
    """A single smooth candidate."""
    start, loss = np.empty(moisture.shape[1]), np.empty(moisture.shape[1])
    knot_count = curves.shape[2]
    knots, fitted = np.empty(knot_count), np.empty(knot_count)
    for pixel in range(moisture.shape[0]):
        count, p1, p2 = collect_limbs(moisture[pixel], marks[pixel], step_days, start, loss)
        if count < min_limbs:
            continue
        ends[pixel, 0], ends[pixel, 1] = p1, p2
        for k in range(knot_count):
            knots[k] = p1 + (p2 - p1) * k / (knot_count - 1)
        lowess(start[:count], loss[:count], span, passes, knots, fitted)
        for k in range(knot_count):
            curves[pixel, 0, k] = max(fitted[k], 0.0)
