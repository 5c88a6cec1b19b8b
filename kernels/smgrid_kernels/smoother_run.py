"""Filter forward, then smooth back, with known parameters.

The pass back is Rauch, Tung and Striebel's in the form of de Jong (1989), which inverts no
matrix, and gives each retrieval's leave-one-out error on the way.
"""

import numpy as np

from smgrid_kernels.jit import fused_kernel, kernel
from smgrid_kernels.two_stores import (
    COLUMNS,
    COV,
    LANES,
    PASS,
    PASS_BIAS,
    ROWS,
    VAR_S,
    drivers,
    expect,
    predict,
    record_tape,
    set_lane,
    update,
)
from smgrid_kernels.water_balance import FILLED, LONG_GAP, OBSERVED, RAIN_MISSING, SATURATED


@fused_kernel
def run(
    moisture: np.ndarray,
    rain: np.ndarray,
    temperature: np.ndarray,
    calendar: np.ndarray,
    step_days: float,
    parameters: np.ndarray,
    smoothed: np.ndarray,
    deviation: np.ndarray,
    rmse: np.ndarray,
) -> None:
    """Set the smoothed value, the deviation of a retrieval about it, and the leave-one-out RMSE.

    Pixels whose parameters are NaN are skipped.
    """
    steps = moisture.shape[1]
    table, tape = np.empty(ROWS * LANES), np.empty((steps, COLUMNS), np.float32)
    forward = np.empty((steps, 8))
    for pixel in range(moisture.shape[0]):
        if np.isnan(parameters[pixel, 0]):
            continue
        series = moisture[pixel]
        record_tape(series, rain[pixel], temperature[pixel], calendar, step_days, tape)
        set_lane(table, 0, parameters[pixel], step_days)
        for t in range(steps):
            now = drivers(tape, t)
            forward[t, 0], forward[t, 1], forward[t, 2], forward[t, 3] = predict(
                table, 0, now, True
            )
            forward[t, 4], forward[t, 5] = expect(table, 0, now)
            forward[t, 6], forward[t, 7] = table[VAR_S * LANES], table[COV * LANES]
            if not np.isnan(series[t]):
                update(table, 0, now, series[t])

        # What later retrievals say of the two stores: their pull r, and its weight N.
        r_s = r_b = n_ss = n_sb = n_bb = squares = 0.0
        count = 0
        for t in range(steps - 1, -1, -1):
            ss, sb, bs, bb = forward[t, 0], forward[t, 1], forward[t, 2], forward[t, 3]
            mean, noise, var_s, cov = forward[t, 4], forward[t, 5], forward[t, 6], forward[t, 7]
            if not np.isnan(series[t]):
                weight = 1 / (var_s + noise)
                gain_s, gain_b = var_s * weight, cov * weight
                pull = (series[t] - mean) * weight - gain_s * r_s - gain_b * r_b
                of_s, of_b = n_ss * gain_s + n_sb * gain_b, n_sb * gain_s + n_bb * gain_b
                precision = weight + gain_s * of_s + gain_b * of_b
                r_s, n_ss, n_sb = r_s + pull, n_ss + precision - 2 * of_s, n_sb - of_b
                squares, count = squares + (pull / precision) ** 2, count + 1
            # A step between morning and evening comes from the sensor, so it counts as noise.
            of_pass = parameters[pixel, PASS_BIAS] * tape[t, PASS]
            smoothed[pixel, t] = mean - of_pass + var_s * r_s + cov * r_b
            learnt = var_s * (var_s * n_ss + 2 * cov * n_sb) + cov * cov * n_bb
            deviation[pixel, t] = np.sqrt(max(var_s - learnt, 0.0) + noise + of_pass * of_pass)
            r_s, r_b = ss * r_s + bs * r_b, sb * r_s + bb * r_b
            n_ss, n_sb, n_bb = (
                ss * ss * n_ss + 2 * ss * bs * n_sb + bs * bs * n_bb,
                ss * sb * n_ss + (ss * bb + bs * sb) * n_sb + bs * bb * n_bb,
                sb * sb * n_ss + 2 * sb * bb * n_sb + bb * bb * n_bb,
            )
        rmse[pixel] = np.sqrt(squares / count) if count else np.nan


@kernel
def finish(
    moisture: np.ndarray,
    rain: np.ndarray,
    limits: np.ndarray,
    long_gap: int,
    smoothed: np.ndarray,
    filled: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Hold ``smoothed`` within each pixel's limits, put the retrievals back, and flag each value.

    A value depends on rain on both sides of it, as far as the nearest retrievals.
    """
    steps = moisture.shape[1]
    for pixel in range(moisture.shape[0]):
        low, high = limits[pixel, 0], limits[pixel, 1]
        start, unknown_rain = 0, 0
        for end in range(steps + 1):
            if end < steps and np.isnan(rain[pixel, end]):
                unknown_rain = RAIN_MISSING
            if end < steps and np.isnan(moisture[pixel, end]):
                continue
            for t in range(start, min(end + 1, steps)):
                value = smoothed[pixel, t]
                since = t - start + 1 if start else (end - t if end < steps else long_gap + 1)
                flag = FILLED | unknown_rain | (LONG_GAP if since > long_gap else 0)
                if value > high:
                    value, flag = high, flag | SATURATED
                smoothed[pixel, t] = filled[pixel, t] = low if value < low else value
                flags[pixel, t] = 0 if np.isnan(value) else flag
            if end < steps:
                filled[pixel, end], flags[pixel, end] = moisture[pixel, end], OBSERVED
            start, unknown_rain = end + 1, 0
