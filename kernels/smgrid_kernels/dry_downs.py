"""Dry-downs: runs of falling retrievals with no rain between them."""

import numpy as np

from smgrid_kernels.jit import inlined, kernel

# What a slot is to a dry-down; 0 is no part of one.
RUN_START = 1
LIMB_END = 2


@inlined
def _retrieval_slots(moisture: np.ndarray, slots: np.ndarray) -> int:
    """Put the slots of one series that hold a retrieval in ``slots``, and count them."""
    count = 0
    for t in range(moisture.size):
        slots[count] = t
        count += not np.isnan(moisture[t])
    return count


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
    slots = np.empty(moisture.shape[1], np.int64)
    rain_limit = max_rain * (1 + 1e-6)  # 0.1 in float32 is a little over 0.1
    for pixel in range(moisture.shape[0]):
        series = moisture[pixel]
        count = _retrieval_slots(series, slots)
        first = 0
        for k in range(1, count + 1):
            if k < count:
                before, now = slots[k - 1], slots[k]
                if series[now] < series[before] and now - before <= max_gap:
                    fallen = 0.0
                    for t in range(before + 1, now + 1):
                        fallen += rain[pixel, t]
                    if fallen <= rain_limit:
                        continue
            if k - first >= min_length:
                marks[pixel, slots[first]] = RUN_START
                for member in range(first + 1, k):
                    marks[pixel, slots[member]] = LIMB_END
            first = k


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
