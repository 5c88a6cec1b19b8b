"""Calibrate SM2RAIN by least squares on sums over windows.

With the other parameters fixed, rain is linear in Z and a, whose best values within their bounds
have a closed form. That leaves a search along b, inside a compass search over any of c and the
filter's two constants.
"""

import numpy as np

from smgrid_kernels.jit import fused_kernel, inlined, kernel, summing_kernel
from smgrid_kernels.sm2rain import LEAST_RISE, rain_per_infiltration, saturate

LEAST_Z, MOST_Z, MOST_A, MOST_B = 1.0, 800.0, 2000.0, 50.0
MOST_C, LEAST_T, MOST_T, MOST_T_POT = 1000.0, 0.005, 10.0, 1.0

_GRID, _GOLDEN_STEPS = 14, 14
_GOLDEN = (3 - 5**0.5) / 2
# Rows of the work table. The first four have a column for each rise, the rest for each window.
_LOG_BEFORE, _LOG_AFTER, _WEIGHT, _POWER, _RISE, _TARGET, _END, _ROWS = range(8)


@kernel
def _collect(
    s: np.ndarray,
    rain: np.ndarray,
    demand: np.ndarray,
    c: float,
    window: int,
    step_days: float,
    work: np.ndarray,
    counts: np.ndarray,
) -> float:
    """Add one series' whole windows to ``work`` and ``counts`` (rises, windows with one, all).

    Returns the squared rain of the windows with no rise, which no parameter can change.
    """
    rises, windows, missed = counts[0], counts[1], 0.0
    logged, log_after = -1, 0.0
    for first in range(1, s.size - window + 1, window):
        target, probe = 0.0, s[first - 1]
        for t in range(first, first + window):
            target += np.float64(rain[t])
            probe += s[t]
        if np.isnan(target + probe):
            continue
        counts[2] += 1
        before, total = rises, 0.0
        for t in range(first, first + window):
            if s[t] - s[t - 1] > LEAST_RISE:
                middle = (s[t] + s[t - 1]) / 2
                share = rain_per_infiltration(middle, c)
                total += share * (s[t] - s[t - 1])
                target -= 0.0 if np.isnan(c) else share * demand[t] * middle
                work[_LOG_BEFORE, rises] = (
                    log_after if logged == t - 1 else np.log(s[t - 1] + 1e-99)
                )
                logged, log_after = t, np.log(s[t])
                work[_LOG_AFTER, rises], work[_WEIGHT, rises] = log_after, share * step_days / 2
                rises += 1
        if rises == before:
            missed += target * target
        else:
            work[_RISE, windows], work[_TARGET, windows], work[_END, windows] = total, target, rises
            windows += 1
    counts[0], counts[1] = rises, windows
    return missed


@inlined
def _exp(x: float) -> float:
    """exp of x <= 0, to 1e-12 in absolute terms, in a form that vectorises."""
    y = (x if x > -44.0 else -44.0) * (1 / 64)
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y


@fused_kernel
def drainage(
    before: np.ndarray, after: np.ndarray, weight: np.ndarray, b: float, power: np.ndarray
) -> None:
    """What each rise drains for a = 1, from the logarithms of its two ends."""
    for i in range(power.size):
        power[i] = weight[i] * (_exp(b * before[i]) + _exp(b * after[i]))


@summing_kernel
def _products(work: np.ndarray, row: int, count: int) -> tuple[float, float, float]:
    """The row's dot products with itself, the rises and the targets."""
    own = with_rise = with_target = 0.0
    for i in range(count):
        own += work[row, i] * work[row, i]
        with_rise += work[row, i] * work[_RISE, i]
        with_target += work[row, i] * work[_TARGET, i]
    return own, with_rise, with_target


@kernel
def _best_at(
    log_b: float, work: np.ndarray, counts: np.ndarray, dd: float, dy: float
) -> tuple[float, float, float, float]:
    """The least sum of squares at this b, less that of the targets; then log b, Z and a."""
    rises, windows = counts[0], counts[1]
    power = work[_POWER, :rises]
    drainage(work[_LOG_BEFORE], work[_LOG_AFTER], work[_WEIGHT], np.exp(log_b), power)
    if windows < rises:
        start = 0
        for i in range(windows):
            total, end = 0.0, int(work[_END, i])
            for rise in range(start, end):
                total += power[rise]
            power[i], start = total, end
    gg, dg, gy = _products(work, _POWER, windows)

    # The optimum is the free one if that is within bounds, and else on one of the four edges.
    best = (np.inf, log_b, np.nan, np.nan)
    for case in range(5):
        if case < 2:
            z = MOST_Z if case else LEAST_Z
            a = min(max((gy - z * dg) / (gg + 1e-300), 0.0), MOST_A)
        else:
            a = MOST_A * (case - 2)
            if case == 4:
                a = min(max((gy * dd - dy * dg) / max(gg * dd - dg * dg, 1e-300), 0.0), MOST_A)
            z = min(max((dy - a * dg) / dd, LEAST_Z), MOST_Z)
        cost = z * (z * dd - 2 * dy) + a * (a * gg + 2 * z * dg - 2 * gy)
        if cost < best[0]:
            best = (cost, log_b, z, a)
    return best


@kernel
def _search_b(work: np.ndarray, counts: np.ndarray) -> tuple[float, float, float, float]:
    """The least sum of squares over the windows with a rise, and its Z, a and b."""
    dd, _, dy = _products(work, _RISE, counts[1])
    top = np.log(MOST_B)
    spacing = top / (_GRID - 1)
    best = (np.inf, 0.0, np.nan, np.nan)
    for point in range(_GRID):
        trial = _best_at(point * spacing, work, counts, dd, dy)
        best = trial if trial[0] < best[0] else best
    low, high = max(best[1] - spacing, 0.0), min(best[1] + spacing, top)
    for _ in range(_GOLDEN_STEPS):
        here = best[1]
        there = here + _GOLDEN * (high - here if high - here > here - low else low - here)
        trial = _best_at(there, work, counts, dd, dy)
        if trial[0] < best[0]:
            best = trial
            low, high = (here, high) if there > here else (low, here)
        else:
            low, high = (low, there) if there > here else (there, high)
    squares = best[0] + _products(work, _TARGET, counts[1])[0]
    return squares, best[2], best[3], min(np.exp(best[1]), MOST_B)


@kernel
def fit(
    moisture: np.ndarray,
    rain: np.ndarray,
    demand: np.ndarray,
    ranges: np.ndarray,
    groups: np.ndarray,
    free: np.ndarray,
    window: int,
    step_days: float,
    results: np.ndarray,
    windows: np.ndarray,
) -> None:
    """Fit one parameter vector to each group: the series from ``groups[g, 0]`` to ``groups[g, 1]``.

    ``free`` says which of c, t_base and t_pot the model has. A row of ``results`` gets the vector
    and its RMSE, and ``windows`` how many were whole.
    A group in which soil moisture never rises is left as it is.
    """
    steps, largest = moisture.shape[1], 1
    for group in range(len(groups)):
        largest = max(largest, groups[group, 1] - groups[group, 0])
    work, s, counts = np.empty((_ROWS, largest * steps)), np.empty(steps), np.empty(3, np.int64)
    best, trial = np.empty(3), np.empty(3)  # c, t_base and t_pot, as shares of their ranges

    for group in range(len(groups)):
        best[0], best[1], best[2] = 1.0, 0.0, 0.0  # every model except the simple one
        lowest, stride, move, moved = np.inf, 1.0, -1, False
        while stride > 0.003:
            for axis in range(3):
                trial[axis] = best[axis]
            axis = max(move, 0) // 2
            if move >= 0:
                trial[axis] = min(max(best[axis] + (stride if move % 2 else -stride), 0.0), 1.0)
            if move < 0 or (free[axis] and trial[axis] != best[axis]):
                c = MOST_C ** trial[0] if free[0] else np.nan
                t_base = LEAST_T * (MOST_T / LEAST_T) ** trial[1] if free[1] else np.nan
                t_pot = MOST_T_POT * trial[2] if free[2] else np.nan
                counts[0] = counts[1] = counts[2] = 0
                missed = 0.0
                for i in range(groups[group, 0], groups[group, 1]):
                    saturate(moisture[i], ranges[i, 0], ranges[i, 1], t_base, t_pot, step_days, s)
                    missed += _collect(s, rain[i], demand[i], c, window, step_days, work, counts)
                windows[group] = counts[2]
                squares, z, a, b = _search_b(work, counts) if counts[0] else (np.inf, 0.0, 0.0, 0.0)
                if squares + missed < lowest * (1 - 1e-7):
                    lowest, moved, best[axis] = squares + missed, True, trial[axis]
                    rmse = np.sqrt(max(lowest, 0.0) / counts[2])
                    for column, value in enumerate((z, a, b, c, t_base, t_pot, rmse)):
                        results[group, column] = value
            move = (move + 1) % 6
            if move == 0:
                # Strides shrink slowly at first, as the start lies on a plateau.
                stride = stride if moved else (stride - 0.125 if stride > 0.13 else stride / 2)
                moved = False
