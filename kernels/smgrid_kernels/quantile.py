"""Exact quantile regression of one variable on another.

The check loss is convex and piecewise linear in the line, so an optimum passes through two
points. From any such line, turn it about one of its points for as long as the loss falls. When
no turn about any of its points helps, it is optimal. Each level starts from the one before.
"""

import numpy as np

from smgrid_kernels.jit import inner, kernel, summing_inner

_ON_LINE = 1e-13  # residuals below this are rounding
_FLAT = 1e-11  # so are derivatives
# The bits of infinity. Positive floats order as their bits do, and only an integer minimum
# vectorises without fastmath.
_NEVER = 0x7FF0000000000000


@summing_inner
def _residuals(
    x: np.ndarray, y: np.ndarray, pivot: int, slope: float, residual: np.ndarray
) -> tuple[int, int, float]:
    """Fill in the residuals. Count the points on the line and below it, and sum the latter's x."""
    x0, y0, on, below, total = x[pivot], y[pivot], 0, 0, 0.0
    for i in range(x.size):
        value = (y[i] - y0) - slope * (x[i] - x0)
        value = value if abs(value) > _ON_LINE else 0.0
        residual[i] = value
        on, below = on + (value == 0), below + (value < 0)
        total += x[i] if value < 0 else 0.0
    return on, below, total


@inner
def _steepest_turn(
    x: np.ndarray, on: np.ndarray, count: float, moment: float
) -> tuple[int, float, float]:
    """The point, direction and derivative of the turn that lowers the loss fastest.

    ``count`` and ``moment`` are the sums of w and w x over all points, where w is the level,
    less one below the line.
    """
    best, best_direction, best_rate = on[0], 1.0, 0.0
    for pivot in on:
        left, right = 0.0, 0.0
        for other in on:
            arm = x[other] - x[pivot]
            right += arm if arm > 0 else 0.0
            left -= arm if arm < 0 else 0.0
        torque = moment - count * x[pivot]
        if right - torque < best_rate:
            best, best_direction, best_rate = pivot, 1.0, right - torque
        if left + torque < best_rate:
            best, best_direction, best_rate = pivot, -1.0, left + torque
    return best, best_direction, best_rate


@inner
def _turn(
    x: np.ndarray,
    residual: np.ndarray,
    pivot: int,
    direction: float,
    rate: float,
    angle: np.ndarray,
    keys: np.ndarray,
) -> int:
    """The point at which the turning line stops: each one passed adds its arm to ``rate``."""
    x0, index_bits = x[pivot], 1
    while index_bits < x.size:
        index_bits = 2 * index_bits + 1
    for i in range(x.size):
        angle[i] = residual[i] / (direction * (x[i] - x0))
    # Each key carries its index in its last bits, so that one pass finds both.
    for i in range(x.size):
        keys[i] = (keys[i] & ~index_bits) | i if 0 < keys[i] < _NEVER else _NEVER
    met = -1
    while rate < 0:
        nearest = _NEVER
        for i in range(keys.size):
            nearest = keys[i] if keys[i] < nearest else nearest
        if nearest == _NEVER:
            break
        met = nearest & index_bits
        keys[met] = _NEVER
        rate += abs(x[met] - x0)
    return met


@kernel
def quantile_lines(x: np.ndarray, y: np.ndarray, levels: np.ndarray, lines: np.ndarray) -> None:
    """Put the intercept and slope for each of ``levels`` in the rows of ``lines``.

    ``x`` needs two distinct values. Tolerances suit values of order one or less.
    """
    size = x.size
    residual, on = np.empty(size), np.empty(size, np.int64)
    angle = np.empty((size + 31) // 32 * 32)  # whole vectors, with no remainder to loop over
    keys = angle.view(np.int64)
    for i in range(size, angle.size):
        angle[i] = np.inf
    pivot, met, total_x = 0, 0, 0.0
    for i in range(size):
        total_x += x[i]
        pivot = i if y[i] < y[pivot] else pivot
    for i in range(size):
        met = i if abs(x[i] - x[pivot]) > abs(x[met] - x[pivot]) else met

    slope, on_count, below_count, below_x = 0.0, 0, 0, 0.0
    for row in range(levels.size):
        level = levels[row]
        for _ in range(10 * size):  # a few turns suffice; the bound is against rounding
            if met >= 0:
                slope = (y[met] - y[pivot]) / (x[met] - x[pivot])
                on_count, below_count, below_x = _residuals(x, y, pivot, slope, residual)
                on[0], on[1] = min(pivot, met), max(pivot, met)
                if on_count != 2 or residual[met] != 0:  # seldom, so the slow loop is rare
                    on_count = 0
                    for i in range(size):
                        if residual[i] == 0:
                            on[on_count] = i
                            on_count += 1
            centre, direction, rate = _steepest_turn(
                x, on[:on_count], level * size - below_count, level * total_x - below_x
            )
            met = _turn(x, residual, centre, direction, rate, angle, keys) if rate < -_FLAT else -1
            if met < 0:
                break
            pivot = centre
        lines[row, 0] = y[pivot] - slope * x[pivot]
        lines[row, 1] = slope
