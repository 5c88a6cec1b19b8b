"""LOWESS (Cleveland 1979): local lines with tricube weights, made robust by bisquare passes."""

import numpy as np

from smgrid_kernels.jit import kernel


@kernel
def _local_lines(
    x: np.ndarray, y: np.ndarray, trust: np.ndarray, near: int, at: np.ndarray, fitted: np.ndarray
) -> None:
    """At each of ``at``, the weighted line through the ``near`` closest points. Both ascend."""
    left = 0
    for k in range(at.size):
        centre = at[k]
        if k > 0 and centre == at[k - 1]:
            fitted[k] = fitted[k - 1]
            continue
        while left + near < x.size and centre > (x[left] + x[left + near]) / 2:
            left += 1
        radius = max(centre - x[left], x[left + near - 1] - centre)
        scale = 1 / radius if radius > 0 else 0.0
        total = sum_x = sum_y = sum_xx = sum_xy = plain_y = 0.0
        for i in range(left, left + near):
            offset = x[i] - centre
            reach = abs(offset) * scale
            closeness = 1 - reach * reach * reach
            weight = trust[i] * closeness * closeness * closeness
            total += weight
            sum_x += weight * offset
            sum_y += weight * y[i]
            sum_xx += weight * offset * offset
            sum_xy += weight * offset * y[i]
            plain_y += y[i]
        if total <= 1e-12:  # every neighbour is an outlier or on the window's rim
            fitted[k] = plain_y / near
            continue
        mean_x, mean_y = sum_x / total, sum_y / total
        spread = sum_xx / total - mean_x * mean_x
        slope = (sum_xy / total - mean_x * mean_y) / spread if spread > 1e-12 else 0.0
        fitted[k] = mean_y - slope * mean_x


@kernel
def _ascending(values: np.ndarray) -> np.ndarray:
    """A stable argsort. Quadratic, as LOWESS is, and it compiles seconds sooner than numba's."""
    order = np.empty(values.size, np.int64)
    for i in range(values.size):
        rank = 0
        for j in range(values.size):
            rank += (values[j] < values[i]) | ((values[j] == values[i]) & (j < i))
        order[rank] = i
    return order


@kernel
def lowess(
    x: np.ndarray, y: np.ndarray, span: float, passes: int, at: np.ndarray, fitted: np.ndarray
) -> None:
    """Put the smooth of ``y`` on ``x``, taken at the ascending ``at``, in ``fitted``."""
    size = x.size
    near = min(max(int(span * size + 1e-10), 2), size)
    order = _ascending(x)
    xs, ys, trust, misfit = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        xs[i], ys[i], trust[i] = x[order[i]], y[order[i]], 1.0
    for _ in range(passes):
        _local_lines(xs, ys, trust, near, xs, misfit)
        for i in range(size):
            misfit[i] = abs(ys[i] - misfit[i])
        order = _ascending(misfit)
        six_medians = 3 * (misfit[order[(size - 1) // 2]] + misfit[order[size // 2]])
        if six_medians < 1e-12:  # the fit is exact, and what is left is rounding
            break
        for i in range(size):
            trust[i] = (1 - min(misfit[i] / six_medians, 1.0) ** 2) ** 2
    _local_lines(xs, ys, trust, near, at, fitted)
