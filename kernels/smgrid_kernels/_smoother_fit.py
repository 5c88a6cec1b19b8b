"""Find the smoother's most probable parameters, by damped Fisher scoring.

The filter is a serial recurrence, so the vector lanes go to parameter sets: the current one, and
one nudged in each parameter. One pass then gives every innovation's derivatives, and with them
the gradient and the Fisher information. About eight passes reach the optimum.
"""

import numpy as np

from smgrid_kernels._jit import fused_kernel, kernel
from smgrid_kernels._two_stores import (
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
# After the model's rows: scaled derivatives of the innovation and its variance, then their sums.
_OF_MEAN, _OF_VARIANCE, _GRADIENT, _INFORMATION = (row * LANES for row in range(ROWS, ROWS + 4))
_SIZE = _INFORMATION + COUNT * LANES


@fused_kernel
def score_lanes(table: np.ndarray, series: np.ndarray, tape: np.ndarray) -> float:
    """The last lane's negative log-likelihood. Leaves its gradient and information in the table."""
    for index in range(_GRADIENT, _SIZE):
        table[index] = 0
    root_half = np.float32(np.sqrt(0.5))
    squares, logs, product = 0.0, 0.0, 1.0
    for t in range(series.size):
        now, retrieval = drivers(tape, t), series[t]
        for lane in range(LANES):
            predict(table, lane, now)
        if np.isnan(retrieval):
            continue
        for lane in range(LANES):
            update(table, lane, now, retrieval)

        innovation, variance = table[INNOVATION * LANES + LANES - 1], table[ROWS * LANES - 1]
        per_sd = np.float32(1) / np.sqrt(variance)
        z, per_variance = innovation * per_sd, root_half * per_sd * per_sd
        surprise = root_half * (np.float32(1) - z * z)
        for lane in range(LANES):
            of_mean = (table[INNOVATION * LANES + lane] - innovation) * per_sd
            of_variance = (table[VARIANCE * LANES + lane] - variance) * per_variance
            table[_OF_MEAN + lane], table[_OF_VARIANCE + lane] = of_mean, of_variance
            table[_GRADIENT + lane] += z * of_mean + surprise * of_variance
        for row in range(COUNT):
            of_mean, of_variance = table[_OF_MEAN + row], table[_OF_VARIANCE + row]
            for lane in range(LANES):
                table[_INFORMATION + row * LANES + lane] += (
                    of_mean * table[_OF_MEAN + lane] + of_variance * table[_OF_VARIANCE + lane]
                )
        squares += np.float64(z * z)
        product *= np.float64(variance)
        if not 1e-200 < product < 1e200:  # one logarithm for many retrievals
            logs, product = logs + np.log(product), 1.0
    return 0.5 * (squares + logs + np.log(product))


@kernel
def _factor(information: np.ndarray, ridge: float, lower: np.ndarray) -> None:
    """Cholesky's factor of ``information`` plus ``ridge`` on the diagonal."""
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
    spare = np.empty(_SIZE + 16, np.float32)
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
            cost += score_lanes(table, series, tape)

            if cost < lowest:
                gain, lowest, damping = lowest - cost, cost, damping / 2
                for j in range(COUNT):
                    best[j], gradient[j] = trial[j], trial[j] + table[_GRADIENT + j] / _NUDGE
                    for k in range(COUNT):
                        information[j, k] = table[_INFORMATION + j * LANES + k] / _NUDGE**2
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
