"""Find the depth dZ, the slope alpha and the loss curve whose run lies closest to the retrievals.

A run is a serial recurrence, so the vector lanes go to candidates: time is the outer loop, and
``LANES`` float32 candidates are the branchless inner one. The error surface has several minima
along one valley, where the mean loss in mm matches the mean rain. So a candidate's depth is held
as an offset from the depth that gives that balance for its curve. One round spreads along the
valley, and later rounds zoom in on the best so far.

A lane is one candidate's place in a vector. The tape is a table of the inputs of each step.
"""

import numpy as np

from smgrid_kernels.jit import fused_kernel, inner, kernel

LANES = 64
# Rows of the lane table. It is one flat array with constant offsets, so that the compiler can
# see that the rows do not overlap, and keep them in registers for the whole run.
_STATE, _SQUARES, _CONSTANT, _PER_MM, _SLOPE, _BELOW_P2, _BELOW_P1 = range(0, 7 * LANES, LANES)
# Columns of the tape, which has a row for each step that can affect the score.
_RAIN, _LIMIT, _INSTEAD, _RETRIEVAL = range(4)
_UNSCORED = -2.0

# For each round, how many of the best it zooms in on, and its box as shares of the ranges of
# log dZ, alpha and the curves. Boxes overshoot, so that the bounds of alpha get tried.
_PARENTS = np.array([0, 4, 2])
_BOXES = np.array([[1.0, 1.3, 1.0], [0.26, 1.6, 0.4], [0.09, 0.8, 0.17]])
# An additive low-discrepancy sequence, built on the root of g^4 = g + 1.
_POINTS = (
    0.5 + np.arange(1, _PARENTS.size * LANES + 1)[:, None] / 1.2207440846057595 ** np.arange(1, 4)
) % 1


@fused_kernel
def score_lanes(
    lanes: np.ndarray, tape: np.ndarray, p1: np.float32, p2: np.float32, bend: np.ndarray | None
) -> None:
    """Run every lane along the tape and sum its squared errors. Moisture is above the floor.

    ``bend`` is what a curve loses in a step beyond its chord, at its knots; None if straight.
    """
    zero = np.float32(0)
    if bend is not None:
        knots_per_unit = np.float32(bend.size - 2) / (p2 - p1)
    for t in range(tape.shape[0]):
        rain, limit, instead = tape[t, _RAIN], tape[t, _LIMIT], tape[t, _INSTEAD]
        retrieval = tape[t, _RETRIEVAL]
        for lane in range(LANES):
            state = lanes[_STATE + lane]
            up_to_p1 = state if state < p1 else p1
            up_to_p2 = state if state < p2 else p2
            after = (
                lanes[_CONSTANT + lane]
                + lanes[_PER_MM + lane] * rain
                + lanes[_SLOPE + lane] * state
                + lanes[_BELOW_P2 + lane] * up_to_p2
                + lanes[_BELOW_P1 + lane] * up_to_p1
            )
            if bend is not None:
                position = (up_to_p2 - up_to_p1) * knots_per_unit
                knot = np.uint32(position)
                after -= bend[knot] + (position - np.float32(knot)) * (bend[knot + 1] - bend[knot])
            after = after if after > zero else zero
            lanes[_STATE + lane] = after if state <= limit else instead
        if retrieval > _UNSCORED:
            for lane in range(LANES):
                error = lanes[_STATE + lane] - retrieval
                lanes[_SQUARES + lane] += error * error


@inner
def _record_tape(
    series: np.ndarray,
    rain: np.ndarray,
    marks: np.ndarray,
    reset: bool,
    floor: float,
    phi: float,
    tape: np.ndarray,
) -> tuple[int, float, float]:
    """Write the tape; return its length, the mean retrieval and the mean rain of a step.

    A state above a row's limit becomes its ``_INSTEAD``. That is overflow above phi, and also a
    reset, as a limit that every state exceeds. Steps that lead only to a reset are left out.
    """
    length = kept = count = 0
    total = total_rain = 0.0
    for t in range(series.size):
        fallen = rain[t] if rain[t] > 0 else np.float32(0)
        total_rain += np.float64(fallen)
        tape[length, _RAIN], tape[length, _RETRIEVAL] = fallen, _UNSCORED
        tape[length, _LIMIT] = tape[length, _INSTEAD] = phi - floor
        length += 1
        if np.isnan(series[t]):
            continue
        if count == 0 or (reset and marks[t]):
            tape[kept, _LIMIT], tape[kept, _INSTEAD] = -1.0, max(series[t] - floor, 0.0)
            length = kept + 1
        else:
            tape[length - 1, _RETRIEVAL] = series[t] - floor
        kept = length
        count += 1
        total += series[t]
    return kept, total / count, total_rain / series.size


@inner
def _clip(value: float, low: float, high: float) -> float:
    return low if value < low else (high if value > high else value)


@inner
def _rank(errors: np.ndarray, tried: int, best: np.ndarray) -> None:
    """Put the lowest of the first ``tried`` errors' positions in ``best``, in order."""
    above = -1.0
    for place in range(best.size):
        lowest = np.inf
        best[place] = best[max(place - 1, 0)]
        for trial in range(tried):
            if above < errors[trial] < lowest:
                best[place], lowest = trial, errors[trial]
        above = lowest


@kernel
def search(
    moisture: np.ndarray,
    rain: np.ndarray,
    marks: np.ndarray,
    curves: np.ndarray,
    bend: np.ndarray | None,
    reset: bool,
    step_days: float,
    floor: float,
    depth_range: tuple[float, float],
    parameters: np.ndarray,
    choice: np.ndarray,
) -> None:
    """Set dZ and alpha in ``parameters``, and the best of ``curves`` in ``choice``.

    A row of ``parameters`` is dZ, alpha, p1, p2 and phi; pixels whose p1 is NaN are skipped.
    ``bend`` is a float32 scratch array one longer than a curve, or None if curves are straight.
    """
    spare = np.empty(8 * LANES, np.float32)
    lanes = spare[(-np.int64(spare.ctypes.data) % 64) // 4 :]  # on a cache line, for wide stores
    tape = np.empty((moisture.shape[1], 4), np.float32)
    trials, errors = np.empty((_POINTS.shape[0], 3)), np.empty(_POINTS.shape[0])
    last = curves.shape[1] - 1
    balanced, best = np.empty(last + 1), np.empty(4, np.int64)
    log_low = np.log(depth_range[0])
    log_span = np.log(depth_range[1]) - log_low

    for pixel in range(moisture.shape[0]):
        _, _, p1, p2, phi = parameters[pixel]
        if np.isnan(p1):
            continue
        length, mean, mean_rain = _record_tape(
            moisture[pixel], rain[pixel], marks[pixel], reset, floor, phi, tape
        )
        knot_count = curves.shape[2]
        position = _clip((mean - p1) / (p2 - p1), 0.0, 1 - 1e-9) * (knot_count - 1)
        knot = int(position)
        for row in range(last + 1):
            low, high = curves[pixel, row, knot], curves[pixel, row, knot + 1]
            mean_loss = low + (position - knot) * (high - low) + 1e-4
            depth = (mean_rain + 1e-9) / (step_days * mean_loss)
            balanced[row] = _clip((np.log(depth) - log_low) / log_span, 0.0, 1.0)
        if bend is not None:
            low, high = curves[pixel, 0, 0], curves[pixel, 0, -1]
            for k in range(knot_count):
                chord = low + (high - low) * k / (knot_count - 1)
                bend[k] = step_days * (curves[pixel, 0, k] - chord)
            bend[knot_count] = 0.0

        best[0] = 0
        for stage in range(_PARENTS.size):
            for lane in range(LANES):
                trial = stage * LANES + lane
                point, box = _POINTS[trial], _BOXES[stage]
                if stage == 0:
                    row, share = int(point[2] * (last + 1)), point[1] * box[1]
                    reach = box[0] / 2 if last else 1.0  # with one curve, all depths are tried
                    low, high = max(balanced[row] - reach, 0.0), min(balanced[row] + reach, 1.0)
                    level = low + (high - low) * point[0]
                else:
                    parent = trials[best[lane * _PARENTS[stage] // LANES]]
                    row = int(_clip(parent[2] + (point[2] - 0.5) * box[2] * last + 0.5, 0.0, last))
                    share = parent[1] + (point[1] - 0.5) * box[1]
                    level = parent[0] + (point[0] - 0.5) * box[0]
                    level += balanced[row] - balanced[int(parent[2])]
                level, share = _clip(level, 0.0, 1.0), _clip(share, 0.0, 1.0)
                trials[trial, 0], trials[trial, 1], trials[trial, 2] = level, share, row

                # What a step loses, as slopes on the state and on its parts below p2 and p1.
                at_p1, at_p2 = curves[pixel, row, 0], curves[pixel, row, -1]
                slope_a = step_days * at_p1 / (p1 - floor) if p1 > floor else 0.0
                slope_b = step_days * (at_p2 - at_p1) / (p2 - p1)
                lanes[_STATE + lane] = lanes[_SQUARES + lane] = 0.0
                lanes[_CONSTANT + lane] = 0.0 if p1 > floor else -step_days * at_p1
                lanes[_PER_MM + lane] = np.exp(-log_low - level * log_span)
                lanes[_SLOPE + lane] = 1 - share
                lanes[_BELOW_P2 + lane] = share - slope_b
                lanes[_BELOW_P1 + lane] = slope_b - slope_a
            score_lanes(lanes, tape[:length], np.float32(p1 - floor), np.float32(p2 - floor), bend)
            for lane in range(LANES):
                errors[stage * LANES + lane] = lanes[_SQUARES + lane]
            _rank(errors, (stage + 1) * LANES, best)

        winner = trials[best[0]]
        parameters[pixel, 0] = np.exp(log_low + winner[0] * log_span)
        parameters[pixel, 1] = winner[1] / step_days
        choice[pixel] = winner[2]
