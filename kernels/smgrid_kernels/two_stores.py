"""The smoother's model: a surface store s that drains to a slow store b, and how SMAP sees it.

docs/smoother.md has the equations. Each function works on one lane of a flat table, so the fit
can run many parameter sets side by side in float32, and the final run one set in float64.
A lane is one set's place in that table. The tape is a table of the inputs of each step.
"""

import numpy as np

from smgrid_kernels.jit import kernel, step

# The order of a parameter vector, and the rows of a table.
(
    DEPTH,
    RESIDUAL,
    SATURATION,
    DRYING,
    RECHARGE,
    SLOW_DRYING,
    SEASON_COS,
    SEASON_SIN,
    SEASON_WETTING,
    RAIN_DRYING,
    RAIN_BIAS,
    FROST_BIAS,
    WARMING_BIAS,
    PASS_BIAS,
    STATE_NOISE,
    WETTING_NOISE,
    DRYING_NOISE,
    SHOWER_NOISE,
    RETRIEVAL_NOISE,
    WET_NOISE,
    RAIN_NOISE,
    FROST_NOISE,
    COUNT,
) = range(23)
LANES = 24  # a whole number of vectors, and more than COUNT
# Further rows: the two stores and their covariance, then the last innovation and its variance.
S, B, VAR_S, COV, VAR_B, INNOVATION, VARIANCE, ROWS = range(COUNT, COUNT + 8)

# The columns of a tape, which has a row for each step.
RAIN, UNKNOWN_RAIN, RAINING, COS, SIN, FROST, WARMING, PASS, COLUMNS = range(9)

_ONE = np.float32(1)
_TRACE_MM = 0.3  # in half a day: where "raining" is half true
_SOAKING_MM = 15.0  # in half a day: more than this adds little
_FEWEST_OF_A_PASS = 10


@kernel
def record_tape(
    series: np.ndarray,
    rain: np.ndarray,
    temperature: np.ndarray,
    calendar: np.ndarray,
    step_days: float,
    tape: np.ndarray,
) -> None:
    """Write what drives one pixel. ``calendar`` is (time, 3): cos, sin, and the pass as -1, 0, 1.

    Unknown rain becomes the pixel's typical rain, and the variance of that rain is added.
    """
    half_day = max(1, round(0.5 / step_days))
    per_half_day = 0.5 / (half_day * step_days)
    known, total, squares, rainy, mornings, evenings = 0, 0.0, 0.0, 0, 0, 0
    for t in range(series.size):
        if not np.isnan(rain[t]):
            felt = max(rain[t], 0.0) / (1 + rain[t] / _SOAKING_MM)
            known, total, squares = known + 1, total + felt, squares + felt * felt
            rainy += rain[t] > _TRACE_MM
        if not np.isnan(series[t]):
            mornings += calendar[t, 2] < 0
            evenings += calendar[t, 2] > 0
    # One assumed shower in ten days keeps rain possible in a short or dry record.
    count = known + 10 / step_days
    typical = (total + 5.0) / count
    rain_variance = max((squares + 25.0) / count / typical**2 - 1, 1.0) * half_day
    both_passes = min(mornings, evenings) >= _FEWEST_OF_A_PASS

    last = temperature.size - 1
    for t in range(series.size):
        recent = 0.0
        for earlier in range(max(t - half_day + 1, 0), t + 1):
            recent += np.float64(rain[earlier] if rain[earlier] > 0 else np.float32(0))
        recent *= per_half_day
        unknown = np.isnan(rain[t])
        tape[t, RAIN] = typical if unknown else max(rain[t], 0.0)
        tape[t, UNKNOWN_RAIN] = rain_variance if unknown else 0.0
        tape[t, RAINING] = rainy / count if unknown else recent / (recent + _TRACE_MM)
        tape[t, COS], tape[t, SIN] = calendar[t, 0], calendar[t, 1]
        tape[t, PASS] = calendar[t, 2] if both_passes else 0.0
        frost = (276.15 - temperature[min(t, last)]) / 6
        tape[t, FROST] = min(frost, 1.0) if frost > 0 else 0.0
        # Across a whole day, so that the daily cycle cancels.
        before, after = t - half_day, t + half_day
        warming = temperature[after] - temperature[before] if before >= 0 and after <= last else 0.0
        tape[t, WARMING] = 0.0 if np.isnan(warming) else warming * per_half_day


@kernel
def set_lane(table: np.ndarray, lane: int, parameters: np.ndarray, step_days: float) -> None:
    """Put a parameter vector in a lane, in the form that a step takes, and a vague first state."""
    for row in range(COUNT):
        value = parameters[row]
        table[row * LANES + lane] = value * value if row >= STATE_NOISE else value
    for row in (DRYING, SLOW_DRYING, STATE_NOISE, DRYING_NOISE, SHOWER_NOISE):
        table[row * LANES + lane] *= step_days
    residual, recharge = parameters[RESIDUAL], parameters[RECHARGE] * step_days
    span = max(parameters[SATURATION] - residual, 0.005)
    table[SATURATION * LANES + lane] = residual + span
    table[DEPTH * LANES + lane] = 1 / (parameters[DEPTH] * span)
    table[RECHARGE * LANES + lane] = recharge / (1 + recharge)
    table[S * LANES + lane] = table[B * LANES + lane] = residual + 0.4 * span
    table[VAR_S * LANES + lane] = 0.1 * span * span
    table[COV * LANES + lane] = table[VAR_B * LANES + lane] = 0.05 * span * span


@step
def _growth(x: np.float32) -> np.float32:
    """(1 + x/8)^8: near exp(x), never negative, and it vectorises."""
    y = _ONE + x * np.float32(0.125)
    y *= y
    y *= y
    return y * y


@step
def drivers(tape: np.ndarray, t: int) -> tuple:
    """A row of the tape as scalars, so that the compiler knows that no lane changes it."""
    return (
        *(tape[t, RAIN], tape[t, UNKNOWN_RAIN], tape[t, RAINING], tape[t, COS], tape[t, SIN]),
        *(tape[t, FROST], tape[t, WARMING], tape[t, PASS]),
    )


@step
def predict(table: np.ndarray, lane: int, now: tuple, wet: bool) -> tuple:
    """Advance a lane by a step; return the step's Jacobian, by rows. With no rain, ``wet`` may be
    False, which is quicker."""
    s, b = table[S * LANES + lane], table[B * LANES + lane]
    residual = table[RESIDUAL * LANES + lane]
    season = (
        table[SEASON_COS * LANES + lane] * now[COS] + table[SEASON_SIN * LANES + lane] * now[SIN]
    )
    unfilled, wetting, excess = _ONE, np.float32(0), s - b
    if wet:
        soak = now[RAIN] * table[DEPTH * LANES + lane]
        soak *= _growth(season * table[SEASON_WETTING * LANES + lane])
        unfilled = _ONE / (_ONE + soak)
        wetting = (table[SATURATION * LANES + lane] - s) * (_ONE - unfilled)
        excess = s + wetting - b

    # Implicit steps, which are stable at any rate and any length of step.
    demand = _growth(season + table[RAIN_DRYING * LANES + lane] * now[RAINING])
    kept = _ONE / (_ONE + table[DRYING * LANES + lane] * demand)
    slow_kept = _ONE / (_ONE + table[SLOW_DRYING * LANES + lane] * demand)
    recharge = table[RECHARGE * LANES + lane]
    table[S * LANES + lane] = b + kept * excess
    table[B * LANES + lane] = residual + slow_kept * (b + recharge * excess - residual)

    ss, sb = kept * unfilled, _ONE - kept
    bs, bb = slow_kept * recharge * unfilled, slow_kept * (_ONE - recharge)
    noise = table[STATE_NOISE * LANES + lane]
    if wet:
        doubt = table[WETTING_NOISE * LANES + lane] + now[UNKNOWN_RAIN]
        noise += doubt * (wetting * kept) * (wetting * kept)
    noise += table[DRYING_NOISE * LANES + lane] * excess * excess
    noise += table[SHOWER_NOISE * LANES + lane] * now[RAINING]
    var_s, cov = table[VAR_S * LANES + lane], table[COV * LANES + lane]
    var_b = table[VAR_B * LANES + lane]
    with_s, with_b = ss * var_s + sb * cov, ss * cov + sb * var_b
    table[VAR_S * LANES + lane] = with_s * ss + with_b * sb + noise
    table[COV * LANES + lane] = with_s * bs + with_b * bb
    table[VAR_B * LANES + lane] = (bs * var_s + bb * cov) * bs + (bs * cov + bb * var_b) * bb
    return ss, sb, bs, bb


@step
def expect(table: np.ndarray, lane: int, now: tuple) -> tuple:
    """The retrieval that a lane's state would give, and the variance of its noise."""
    s = table[S * LANES + lane]
    water = s - table[RESIDUAL * LANES + lane]
    mean = (
        s
        + table[RAIN_BIAS * LANES + lane] * now[RAINING]
        + table[FROST_BIAS * LANES + lane] * now[FROST] * water
        + table[WARMING_BIAS * LANES + lane] * now[WARMING]
        + table[PASS_BIAS * LANES + lane] * now[PASS]
    )
    noise = (
        table[RETRIEVAL_NOISE * LANES + lane]
        + table[WET_NOISE * LANES + lane] * water * water
        + table[RAIN_NOISE * LANES + lane] * now[RAINING] * now[RAINING]
        + table[FROST_NOISE * LANES + lane] * now[FROST] * now[FROST]
    )
    return mean, noise


@step
def update(table: np.ndarray, lane: int, now: tuple, retrieval: float) -> None:
    """Correct a lane's state with a retrieval."""
    mean, noise = expect(table, lane, now)
    var_s, cov = table[VAR_S * LANES + lane], table[COV * LANES + lane]
    innovation, weight = retrieval - mean, _ONE / (var_s + noise)
    table[INNOVATION * LANES + lane], table[VARIANCE * LANES + lane] = innovation, var_s + noise
    table[S * LANES + lane] += var_s * weight * innovation
    table[B * LANES + lane] += cov * weight * innovation
    table[VAR_S * LANES + lane] = var_s * noise * weight
    table[COV * LANES + lane] = cov * noise * weight
    table[VAR_B * LANES + lane] -= cov * cov * weight
