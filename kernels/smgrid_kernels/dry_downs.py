"""Dry-downs: runs of falling retrievals with no rain between them."""

import numpy as np

from smgrid_kernels.jit import kernel

# What a slot is to a dry-down; 0 is no part of one.
RUN_START = 1
LIMB_END = 2


@kernel
def mark_dry_downs(
    moisture: np.ndarray,
    rain: np.ndarray,
    max_gap: int,
    max_rain: float,
    min_length: int,
    marks: np.ndarray,
) -> None:
    """Set ``RUN_START`` and ``LIMB_END`` in the zeroed ``marks``; arrays are (pixel, time).

    A run is ``min_length`` or more retrievals, each below the one before, at most ``max_gap``
    steps after it, and with at most ``max_rain`` mm since it. Unknown rain breaks a run.
    """
    steps = moisture.shape[1]
    slots, lengths = np.empty(steps + 1, np.int64), np.empty(steps + 1, np.int64)
    rain_limit = max_rain * (1 + 1e-6)  # 0.1 in float32 is a little over 0.1
    # Dry-downs come at random, so these loops use arithmetic where a branch would be mispredicted.
    for pixel in range(moisture.shape[0]):
        series, count = moisture[pixel], 0
        for t in range(steps):
            slots[count] = t
            count += not np.isnan(series[t])
        length = 0
        for k in range(count):
            before, now, fallen = slots[max(k - 1, 0)], slots[k], 0.0
            for t in range(before + 1, now + 1):
                fallen += rain[pixel, t]
            goes_on = (series[now] < series[before]) & (now - before <= max_gap)
            lengths[k] = length = length * (goes_on & (fallen <= rain_limit)) + 1
        in_run = False
        for k in range(count - 1, -1, -1):
            in_run |= lengths[k] >= min_length
            marks[pixel, slots[k]] = in_run * (RUN_START if lengths[k] == 1 else LIMB_END)
            in_run &= lengths[k] > 1


@kernel
def collect_limbs(
    moisture: np.ndarray, marks: np.ndarray, step_days: float, start: np.ndarray, loss: np.ndarray
) -> tuple[int, float, float]:
    """Put each limb of one series in ``start`` (its first value) and ``loss`` (its drop a day).

    Returns their number, and p1 and p2: the lowest and highest dry-down retrievals.
    """
    count, before, p1, p2 = 0, 0, np.inf, -np.inf
    for now in range(marks.size):
        if marks[now] == 0:
            continue
        if marks[now] == LIMB_END:
            high, low = np.float64(moisture[before]), np.float64(moisture[now])
            start[count] = high
            loss[count] = (high - low) / ((now - before) * step_days)
            p1 = low if low < p1 else p1
            p2 = high if high > p2 else p2
            count += 1
        before = now
    return count, p1, p2
