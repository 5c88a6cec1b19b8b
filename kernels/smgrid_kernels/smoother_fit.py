"""Find the smoother's most probable parameters, by damped Fisher scoring.

The filter is a serial recurrence, so the vector lanes go to parameter sets: the current one, and
one nudged in each parameter. One pass then gives every innovation's derivatives, and with them
the gradient and the Fisher information. About five passes come near the optimum.
"""

import numpy as np

from smgrid_kernels.jit import fused_kernel, inner, kernel, summing_inner
from smgrid_kernels.two_stores import (
    COLUMNS,
    COUNT,
    INNOVATION,
    LANES,
    RAIN,
    ROWS,
    VARIANCE,
    drivers,
    predict,
    record_tape,
    set_lane,
    update,
)

# The search works in prior standard deviations from the prior's centre.
_NUDGE = 0.01
_LONGEST_STEP = 1.2
_DAMPING = 3.0  # at the start
# The search ends when a step promises less log-probability than this, and takes a share of it.
_ENOUGH, _LAST_SHARE = 4.0, 0.7
# The first passes of a long record use only its start: a sixth, but a year at least.
_PARTS, _LEAST_DAYS, _ENOUGH_AT_FIRST = 6, 365, 20.0
_MOST_PASSES = 30


@fused_kernel
def score_lanes(
    table: np.ndarray, series: np.ndarray, tape: np.ndarray, slopes: np.ndarray
) -> float:
    """The negative log-likelihood in lane ``COUNT``, which has no nudge.

    ``slopes`` gets two columns for each retrieval, as in a least-squares problem: what each nudge
    does to the innovation and to its variance, and in the last row their residuals.
    """
    root_half = np.float32(np.sqrt(0.5))
    squares, logs, product, column = 0.0, 0.0, 1.0, 0
    for t in range(series.size):
        now, retrieval = drivers(tape, t), series[t]
        if now[RAIN] > 0:
            for lane in range(LANES):
                predict(table, lane, now, True)
        else:
            for lane in range(LANES):
                predict(table, lane, now, False)
        if np.isnan(retrieval):
            continue
        for lane in range(LANES):
            update(table, lane, now, retrieval)

        innovation, variance = table[INNOVATION * LANES + COUNT], table[VARIANCE * LANES + COUNT]
        per_sd = np.float32(1) / np.sqrt(variance)
        z, per_variance = innovation * per_sd, root_half * per_sd * per_sd
        for lane in range(COUNT):
            slopes[lane, column] = (table[INNOVATION * LANES + lane] - innovation) * per_sd
            slopes[lane, column + 1] = (table[VARIANCE * LANES + lane] - variance) * per_variance
        slopes[COUNT, column], slopes[COUNT, column + 1] = z, root_half * (np.float32(1) - z * z)
        column += 2
        squares += np.float64(z * z)
        product *= np.float64(variance)
        if not 1e-200 < product < 1e200:  # one logarithm for many retrievals
            logs, product = logs + np.log(product), 1.0
    return 0.5 * (squares + logs + np.log(product))


@summing_inner
def _products(slopes: np.ndarray, columns: int, products: np.ndarray) -> None:
    """The dot product of each row with itself and those above it, four at a time."""
    for j in range(COUNT + 1):
        own = slopes[j]
        for k in range(0, j + 1, 4):
            a, b, c, d = slopes[k], slopes[k + 1], slopes[k + 2], slopes[k + 3]
            with_a = with_b = with_c = with_d = np.float32(0)
            for i in range(columns):
                with_a, with_b = with_a + own[i] * a[i], with_b + own[i] * b[i]
                with_c, with_d = with_c + own[i] * c[i], with_d + own[i] * d[i]
            products[j, k], products[j, k + 1] = with_a, with_b
            products[j, k + 2], products[j, k + 3] = with_c, with_d


@inner
def _factor(information: np.ndarray, ridge: float, lower: np.ndarray) -> None:
    """Cholesky's factor of the information, given per nudge, plus ``ridge`` on the diagonal."""
    for i in range(COUNT):
        for j in range(i + 1):
            rest = information[i, j] / _NUDGE**2 + (ridge if i == j else 0.0)
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(max(rest, ridge)) if i == j else rest / lower[j, j]


@inner
def _solve(lower: np.ndarray, x: np.ndarray) -> None:
    for i in range(COUNT):
        for k in range(i):
            x[i] -= lower[i, k] * x[k]
        x[i] /= lower[i, i]
    for i in range(COUNT - 1, -1, -1):
        for k in range(i + 1, COUNT):
            x[i] -= lower[k, i] * x[k]
        x[i] /= lower[i, i]


@inner
def _parameter(centre: float, spread: float, logarithmic: bool, x: float) -> float:
    return centre * np.exp(spread * x) if logarithmic else centre + spread * x


@kernel
def fit(
    moisture: np.ndarray,
    rain: np.ndarray,
    temperature: np.ndarray,
    calendar: np.ndarray,
    step_days: float,
    spreads: np.ndarray,
    logarithmic: np.ndarray,
    parameters: np.ndarray,
    freedom: np.ndarray,
) -> None:
    """Turn each row of ``parameters`` from the prior's centre into the fit; skip rows of NaN.

    ``freedom`` gets how many parameters the data, and not the prior, have settled.
    """
    spare = np.empty(ROWS * LANES + 16, np.float32)
    table = spare[(-np.int64(spare.ctypes.data) % 64) // 4 :]  # on a cache line
    tape = np.empty((moisture.shape[1], COLUMNS), np.float32)
    trial, best, gradient = np.empty(COUNT), np.empty(COUNT), np.empty(COUNT)
    values, step = np.empty(COUNT), np.empty(COUNT)
    information, lower = np.empty((LANES, LANES)), np.empty((COUNT, COUNT))
    slopes = np.empty((LANES, 2 * moisture.shape[1] + 16), np.float32)
    for column in range(slopes.shape[1]):
        slopes[LANES - 1, column] = 0  # a spare row, which fills the last four

    for pixel in range(moisture.shape[0]):
        centre, series = parameters[pixel], moisture[pixel]
        if np.isnan(centre[0]):
            continue
        record_tape(series, rain[pixel], temperature[pixel], calendar, step_days, tape)
        part = max(series.size // _PARTS, int(_LEAST_DAYS / step_days))
        length = part if 2 * part <= series.size else series.size
        lowest, damping = np.inf, _DAMPING
        for j in range(COUNT):
            trial[j] = 0.0
        for _ in range(_MOST_PASSES):
            cost, count = 0.0, 0
            for t in range(length):
                count += series[t] == series[t]
            for j in range(COUNT):
                values[j] = _parameter(centre[j], spreads[j], logarithmic[j], trial[j])
                cost += 0.5 * trial[j] * trial[j]
            for j in range(LANES):
                k = min(j, COUNT - 1)
                own = values[k]
                if j < COUNT:
                    values[k] = _parameter(centre[k], spreads[k], logarithmic[k], trial[k] + _NUDGE)
                set_lane(table, j, values, step_days)
                values[k] = own
            cost += score_lanes(table, series[:length], tape, slopes)

            if cost < lowest:
                lowest, damping = cost, damping / 2
                _products(slopes, 2 * count, information)
                for j in range(COUNT):
                    best[j], gradient[j] = trial[j], trial[j] + information[COUNT, j] / _NUDGE
            elif lowest == np.inf:
                break
            else:
                damping = 4 * damping + 3
            _factor(information, 1 + damping, lower)
            for j in range(COUNT):
                step[j] = -gradient[j]
            _solve(lower, step)
            longest, gain = _LONGEST_STEP, 0.0
            for j in range(COUNT):
                longest, gain = max(longest, abs(step[j])), gain - gradient[j] * step[j] / 2
            settled = gain < (_ENOUGH if length == series.size else _ENOUGH_AT_FIRST)
            share = _LONGEST_STEP / longest * (_LAST_SHARE if settled else 1.0)
            for j in range(COUNT):
                trial[j] = best[j] + share * step[j]
            if settled and length < series.size:
                length, lowest = series.size, np.inf
            elif settled:
                for j in range(COUNT):
                    best[j] = trial[j]
                break

        _factor(information, 1.0, lower)
        freedom[pixel] = COUNT
        for j in range(COUNT):
            for k in range(COUNT):
                step[k] = 1.0 if k == j else 0.0
            _solve(lower, step)
            freedom[pixel] -= step[j]
            value = _parameter(centre[j], spreads[j], logarithmic[j], best[j])
            centre[j] = value if lowest < np.inf else np.nan
