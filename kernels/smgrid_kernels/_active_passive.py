"""SMAP's active-passive disaggregation (Mao et al. 2019, Eq. 1).

TB(fine) = TB(coarse) + beta ((vv(fine) - vv(coarse)) + gamma (vh(coarse) - vh(fine)))
"""

import numpy as np

from smgrid_kernels._jit import kernel


@kernel
def _line(x: np.ndarray, y: np.ndarray) -> tuple[float, float, float]:
    """The least-squares slope of y on x, and their means; NaN with under three pairs."""
    count, sum_x, sum_y = 0, 0.0, 0.0
    for i in range(x.size):
        if not np.isnan(x[i] + y[i]):
            count, sum_x, sum_y = count + 1, sum_x + x[i], sum_y + y[i]
    if count < 3:
        return np.nan, np.nan, np.nan
    mean_x, mean_y, squares, products = sum_x / count, sum_y / count, 0.0, 0.0
    for i in range(x.size):
        if not np.isnan(x[i] + y[i]):
            squares += (x[i] - mean_x) ** 2
            products += (x[i] - mean_x) * (y[i] - mean_y)
    return (products / squares if squares > 1e-20 else np.nan), mean_x, mean_y


@kernel
def disaggregate(
    brightness: np.ndarray, coarse_vv: np.ndarray, vv: np.ndarray, vh: np.ndarray, fine: np.ndarray
) -> None:
    """The first two are (coarse cell, time), ending today; the rest (coarse cell, its fine ones).

    beta is the slope of TB on vv over time, and gamma that of vv on vh over today's fine cells.
    """
    for cell in range(len(vv)):
        beta = _line(coarse_vv[cell], brightness[cell])[0]
        gamma, mean_vh, mean_vv = _line(vh[cell], vv[cell])
        for i in range(vv.shape[1]):
            contrast = vv[cell, i] - mean_vv + gamma * (mean_vh - vh[cell, i])
            fine[cell, i] = brightness[cell, -1] + beta * contrast
