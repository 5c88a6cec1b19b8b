"""Find the smoother's most probable parameters, by damped Fisher scoring.

The filter is a serial recurrence, so the vector lanes go to parameter sets: the current one, and
one nudged in each parameter. One pass then gives every innovation's derivatives, and with them
the gradient and the Fisher information. About eight passes reach the optimum.
"""

import numpy as np

from smgrid_kernels.jit import fused_kernel, kernel, summing_kernel
from smgrid_kernels.two_stores import (
    COLUMNS,
    COUNT,
    INNOVATION,
    LANES,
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
_ENOUGH = 0.05  # a gain in log-probability that is not worth another pass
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
        for lane in range(LANES):
            predict(table, lane, now)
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


@summing_kernel
def _dot(slopes: np.ndarray, first: int, second: int) -> np.float32:
    total = np.float32(0)
    for column in range(slopes.shape[1]):
        total += slopes[first, column] * slopes[second, column]
    return total


@kernel
def _factor(information: np.ndarray, ridge: float, lower: np.ndarray) -> None:
    """Cholesky's factor of ``information`` (its lower half) plus ``ridge`` on the diagonal."""
    for i in range(COUNT):
        for j in range(i + 1):
            rest = information[i, j] + (ridge if i == j else 0.0)
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(max(rest, ridge)) if i == j else rest / lower[j, j]


@kernel
def _solve(lower: np.ndarray, x: np.ndarray) -> None:
    for i in range(COUNT):
        for k in range(i):
            x[i] -= lower[i, k] * x[k]
        x[i] /= lower[i, i]
    for i in range(COUNT - 1, -1, -1):
        for k in range(i + 1, COUNT):
            x[i] -= lower[k, i] * x[k]
        x[i] /= lower[i, i]


@kernel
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
    information, lower = np.empty((COUNT, COUNT)), np.empty((COUNT, COUNT))

    for pixel in range(moisture.shape[0]):
        centre, series = parameters[pixel], moisture[pixel]
        if np.isnan(centre[0]):
            continue
        record_tape(series, rain[pixel], temperature[pixel], calendar, step_days, tape)
        count = 0
        for retrieval in series:
            count += not np.isnan(retrieval)
        slopes = np.empty((COUNT + 1, 2 * count), np.float32)
        lowest, damping = np.inf, 3.0
        for j in range(COUNT):
            trial[j] = 0.0
        for _ in range(_MOST_PASSES):
            cost = 0.0
            for j in range(COUNT):
                values[j] = _parameter(centre[j], spreads[j], logarithmic[j], trial[j])
                cost += 0.5 * trial[j] * trial[j]
            for j in range(COUNT):
                own = values[j]
                values[j] = _parameter(centre[j], spreads[j], logarithmic[j], trial[j] + _NUDGE)
                set_lane(table, j, values, step_days)
                values[j] = own
            for lane in range(COUNT, LANES):
                set_lane(table, lane, values, step_days)
            cost += score_lanes(table, series, tape, slopes)

            if cost < lowest:
                gain, lowest, damping = lowest - cost, cost, damping / 2
                for j in range(COUNT):
                    best[j], gradient[j] = trial[j], trial[j] + _dot(slopes, j, COUNT) / _NUDGE
                    for k in range(j + 1):
                        information[j, k] = _dot(slopes, j, k) / _NUDGE**2
                if gain < _ENOUGH:
                    break
            elif cost - lowest < _ENOUGH or lowest == np.inf:
                break
            else:
                damping = 4 * damping + 3
            _factor(information, 1 + damping, lower)
            for j in range(COUNT):
                step[j] = -gradient[j]
            _solve(lower, step)
            longest = _LONGEST_STEP
            for j in range(COUNT):
                longest = max(longest, abs(step[j]))
            for j in range(COUNT):
                trial[j] = best[j] + step[j] * _LONGEST_STEP / longest

        _factor(information, 1.0, lower)
        freedom[pixel] = COUNT
        for j in range(COUNT):
            for k in range(COUNT):
                step[k] = 1.0 if k == j else 0.0
            _solve(lower, step)
            freedom[pixel] -= step[j]
            value = _parameter(centre[j], spreads[j], logarithmic[j], best[j])
            centre[j] = value if lowest < np.inf else np.nan
