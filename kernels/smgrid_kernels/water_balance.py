"""The water balance of Zhang et al. (2023), Eq. 5 and 6, run forward with known parameters.

s(t) = max(s(t-1) + P(t) / dZ - dt L(s(t-1)), floor),  or phi where s(t-1) > phi
"""

import numpy as np

from smgrid_kernels.jit import fused_kernel, kernel, step

# Where a run takes the retrieval as its state. Each includes those before it.
RESET_FIRST = 0
RESET_DRY_DOWNS = 1
RESET_ALL = 2

OBSERVED = 1
DRY_DOWN = 2
FILLED = 4
SATURATED = 8
RAIN_MISSING = 16
LONG_GAP = 32
FROZEN = 64
RETRIEVAL_REPLACED = 128


@step
def _positive(value: float) -> float:
    """Zero for NaN. In this form it compiles to one instruction, and no branch."""
    return value if value > 0.0 else 0.0


@step
def _advance(state: float, gain: float, shape: tuple[float, ...], curve: np.ndarray) -> float:
    """The next state. ``shape`` holds L as three ramps, already multiplied by the step."""
    floor, p1, p2, phi, step_days, offset, slope_a, slope_b, alpha = shape
    below_p1 = state if state < p1 else p1
    within = (state if state < p2 else p2) - below_p1
    # Two halves that do not wait for each other, as the recurrence is bound by latency.
    kept = state + (gain - offset) - slope_a * _positive(below_p1 - floor)
    lost = alpha * _positive(state - p2)
    if curve.size == 2:
        lost += slope_b * within
    else:
        position = within * ((curve.size - 1) / (p2 - p1))
        knot = min(int(position), curve.size - 2)
        rise = (position - knot) * (curve[knot + 1] - curve[knot])
        lost += step_days * (curve[knot] - curve[0] + rise)
    after = kept - lost if kept - lost > floor else floor
    return phi if state > phi else after


@fused_kernel
def run(
    moisture: np.ndarray,
    rain: np.ndarray,
    marks: np.ndarray,
    parameters: np.ndarray,
    curves: np.ndarray,
    resets: int,
    step_days: float,
    floor: float,
    long_gap: int,
    filled: np.ndarray,
    flags: np.ndarray,
    losses: np.ndarray,
    rmse: np.ndarray,
) -> None:
    """Fill a block of (pixel, time) series; every element of the four outputs is set.

    A row of ``parameters`` is dZ, alpha, p1, p2 and phi; where dZ is NaN the pixel just keeps
    its retrievals. ``losses`` is the water that left during each step, in mm a day. ``rmse``
    scores the run against all retrievals; for ``RESET_ALL``, where that is zero, it scores the
    ``RESET_DRY_DOWNS`` run that the fit minimised.
    """
    for pixel in range(moisture.shape[0]):
        depth, alpha, p1, p2, phi = parameters[pixel]
        series, curve = moisture[pixel], curves[pixel]
        at_p1, at_p2 = step_days * curve[0], step_days * curve[-1]
        offset, slope_a = (0.0, at_p1 / (p1 - floor)) if p1 > floor else (at_p1, 0.0)
        slope_b = (at_p2 - at_p1) / (p2 - p1)
        shape = (floor, p1, p2, phi, step_days, offset, slope_a, slope_b, step_days * alpha)
        per_mm, mm_a_day = 1 / depth, depth / step_days

        state = scored = squares = 0.0
        count = last_retrieval = unknown_rain = 0
        for t in range(series.size):
            retrieval = series[t]
            present = not np.isnan(retrieval)
            flag = DRY_DOWN if marks[pixel, t] else 0
            if count == 0 or np.isnan(depth):
                filled[pixel, t], losses[pixel, t] = retrieval, np.nan
                flags[pixel, t] = flag | OBSERVED if present else 0
                state = scored = np.float64(retrieval)
                count += present
                last_retrieval = t
                continue

            fallen = rain[pixel, t]
            unknown_rain |= RAIN_MISSING if np.isnan(fallen) else 0
            gain = _positive(np.float64(fallen)) * per_mm
            # A downpour may take the state above phi for a step, but not above pure water.
            before, state = state, _advance(state, gain, shape, curve)
            state = state if state < 1.0 else 1.0
            losses[pixel, t] = (before + gain - state) * mm_a_day
            scored = _advance(scored, gain, shape, curve)

            if present:
                count += 1
                last_retrieval = t
                if flag and resets >= RESET_DRY_DOWNS:
                    scored = np.float64(retrieval)
                squares += (scored - retrieval) * (scored - retrieval)
            if present and resets >= (RESET_DRY_DOWNS if flag else RESET_ALL):
                state, unknown_rain = np.float64(retrieval), 0
                flag |= OBSERVED
            else:
                flag |= FILLED | unknown_rain | (RETRIEVAL_REPLACED if present else 0)
                flag |= SATURATED if state > phi else 0
                flag |= LONG_GAP if t - last_retrieval > long_gap else 0
            filled[pixel, t], flags[pixel, t] = state, flag
        rmse[pixel] = np.nan if count == 0 or np.isnan(depth) else np.sqrt(squares / count)


@kernel
def mark_frozen(temperature: np.ndarray, freezing: np.float32, flags: np.ndarray) -> None:
    for pixel in range(flags.shape[0]):
        air, own = temperature[pixel], flags[pixel]
        for t in range(own.size):
            own[t] |= FROZEN if (air[t] < freezing) & (own[t] > 0) else 0
