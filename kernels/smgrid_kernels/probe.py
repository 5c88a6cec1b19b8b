"""The smoother's model for probes: rain passes a threshold and a lag, then wets the probe's soil.

docs/smoother.md has the equations. Soil moisture is scaled so that the record spans 0 to 1. As in
``two_stores``, a lane is one parameter set's place in a flat table, and the tape holds the inputs.
Stored products depend on these equations: a change to them needs a new version.
"""

import numpy as np

from smgrid_kernels.jit import fused_kernel, inlined, kernel

# The order of a parameter vector, and the rows of a table.
(
    DEPTH,
    TOP,
    BOTTOM,
    THRESHOLD,
    THRESHOLD_FALL,
    COVER_DRYING,
    LAG,
    NOISE_LAG,
    EXCHANGE,
    RECHARGE,
    DRAINAGE,
    DRYING,
    SEASON_COS,
    SEASON_SIN,
    DAY_COS,
    DAY_SIN,
    WARMTH_BIAS,
    WETTING_NOISE,
    RAIN_NOISE,
    DRYING_NOISE,
    SLOW_NOISE,
    FROST_NOISE,
    READING_NOISE,
    COUNT,
) = range(24)
LANES = COUNT + 1
# Further rows: the two stores, their covariance, and the rain that is on its way to them.
S, B, VAR_S, COV, VAR_B, COVER, SINKING, RECENT, ROWS = range(COUNT, COUNT + 9)
# The columns of a tape. KNOWN is 1 where the rain is known, and 0 elsewhere.
RAIN, KNOWN, YEAR_COS, YEAR_SIN, HOUR_COS, HOUR_SIN, WARMTH, FROST, COLUMNS = range(9)

# A fill depends on the ratios of the noises alone, so these two are fixed.
_STATE_VARIANCE = 0.01**2  # gained in a day
_UNKNOWN_RAIN_VARIANCE = 0.08**2
_MELT_MM = 3.0  # for each degree and day


@kernel
def spacing(moisture: np.ndarray, near: int, day: int, summary: np.ndarray) -> None:
    """For each pixel, three figures that tell a probe from a satellite.

    They are the shares of values that follow another within ``near`` steps and within ``day``
    steps, and the mean square change over two values divided by that over one.
    """
    for pixel in range(moisture.shape[0]):
        count = within_near = within_day = last = 0
        before = earlier = one = two = 0.0
        for t in range(moisture.shape[1]):
            value = moisture[pixel, t]
            if np.isnan(value):
                continue
            if count >= 2:
                within_near += t - last <= near
                within_day += t - last <= day
                one, two = one + (value - before) ** 2, two + (value - earlier) ** 2
            count, last, earlier, before = count + 1, t, before, value
        pairs = max(count - 2, 1)
        summary[pixel, 0], summary[pixel, 1] = within_near / pairs, within_day / pairs
        summary[pixel, 2] = two / one


@kernel
def melt(rain: np.ndarray, celsius: np.ndarray, step_days: float) -> None:
    """Hold back the rain that falls below 0 °C, and release it by degree days."""
    snow = 0.0
    for t in range(rain.size):
        if celsius[t] < 0:
            snow, rain[t] = snow + rain[t], 0.0
        elif snow > 0:
            melted = snow if np.isnan(celsius[t]) else min(snow, _MELT_MM * celsius[t] * step_days)
            snow, rain[t] = snow - melted, rain[t] + melted


@fused_kernel
def gram(rows: np.ndarray) -> np.ndarray:
    """``rows.T @ rows`` for LANES columns. BLAS would start threads, which fight the workers."""
    total = np.zeros((LANES, LANES))
    for row in rows:
        for i in range(LANES):
            for j in range(LANES):
                total[i, j] += row[i] * row[j]
    return total


@kernel
def _start(parameters: np.ndarray, step_days: float) -> np.ndarray:
    """A table with a row of ``parameters`` in each lane, and a vague first state."""
    table = np.zeros(ROWS * LANES)
    for lane in range(parameters.shape[0]):
        for row in range(COUNT):
            value = parameters[lane, row]
            if row == DEPTH:
                value = 1 / value
            elif row in (LAG, NOISE_LAG):
                value = 1 - np.exp(-step_days / value)
            elif row in (EXCHANGE, RECHARGE, COVER_DRYING):
                value = 1 - np.exp(-step_days * value)
            elif row in (DRAINAGE, DRYING):
                value *= step_days
            elif row >= WETTING_NOISE:
                value *= value
            table[row * LANES + lane] = value
        table[S * LANES + lane] = table[B * LANES + lane] = 0.4
        table[VAR_S * LANES + lane] = table[VAR_B * LANES + lane] = 0.26
        table[COV * LANES + lane] = 0.25
    return table


@inlined
def _growth(x: float) -> float:
    """(1 + x/8)^8: near exp(x), never negative, and it vectorises."""
    y = 1 + x * 0.125
    y *= y
    y *= y
    return y * y


@inlined
def _drivers(tape: np.ndarray, t: int) -> tuple:
    return (
        *(tape[t, 0], tape[t, 1], tape[t, 2], tape[t, 3]),
        *(tape[t, 4], tape[t, 5], tape[t, 6], tape[t, 7]),
    )


@inlined
def _step(
    table: np.ndarray, lane: int, now: tuple, days: float, seen: float, value: float
) -> tuple:
    """Advance a lane, and correct it with ``value`` if ``seen`` is 1.

    Returns the step's Jacobian by rows, the expected reading, the variance of s, the covariance,
    and the inverse variance of the innovation; all from before the correction.
    """
    s, b, known = table[S * LANES + lane], table[B * LANES + lane], now[KNOWN]
    level = s if s > 0 else 0.0
    level = level if level < 1.2 else 1.2
    cover = table[COVER * LANES + lane] * (1 - table[COVER_DRYING * LANES + lane])
    threshold = table[THRESHOLD * LANES + lane]
    threshold *= _growth(table[THRESHOLD_FALL * LANES + lane] * (0.5 - level))
    wetted = (cover + 0.5 * now[RAIN]) * (cover + 0.5 * now[RAIN])
    sinking = table[SINKING * LANES + lane]
    sinking += now[RAIN] * wetted / (wetted + threshold * threshold + 1e-9)
    arriving = sinking * table[LAG * LANES + lane]
    recent = table[RECENT * LANES + lane] + now[RAIN]
    lately = recent * table[NOISE_LAG * LANES + lane]
    # The tiny terms keep a long drought from reaching denormal numbers, which are slow.
    table[COVER * LANES + lane] = cover + now[RAIN] + 1e-20
    table[SINKING * LANES + lane] = sinking - arriving + 1e-20
    table[RECENT * LANES + lane] = recent - lately + 1e-20

    # Where rain is unknown, so is the balance: the soil then neither wets nor dries.
    soak = arriving * table[DEPTH * LANES + lane]
    unfilled = 1 / (1 + soak * (1 + 0.5 * soak))
    room = table[TOP * LANES + lane] - s
    wetting = (room if room > 0 else 0.0) * (1 - unfilled)
    season = table[SEASON_COS * LANES + lane] * now[YEAR_COS]
    season += table[SEASON_SIN * LANES + lane] * now[YEAR_SIN]
    drying = known * table[DRYING * LANES + lane] * _growth(season)
    drainage = known * table[DRAINAGE * LANES + lane] * (level * level) * (level * level)
    kept = 1 / (1 + drying + 3 * drainage)
    exchange = known * table[EXCHANGE * LANES + lane]
    recharge = table[RECHARGE * LANES + lane] * (1 - exchange)
    loss = (drying + drainage) * kept * (s + wetting - table[BOTTOM * LANES + lane])
    excess = s + wetting - b
    s, b = s + wetting - loss - exchange * excess, b - loss + recharge * excess

    lost = 1 - kept
    ss, sb = unfilled * (1 - lost - exchange), exchange
    bs, bb = unfilled * (recharge - lost), 1 - recharge
    falling = loss + exchange * excess
    shared = days * (table[SLOW_NOISE * LANES + lane] + (1 - known) * _UNKNOWN_RAIN_VARIANCE)
    noise = (
        days * (_STATE_VARIANCE + table[FROST_NOISE * LANES + lane] * now[FROST])
        + table[WETTING_NOISE * LANES + lane] * wetting
        + table[RAIN_NOISE * LANES + lane] * lately
        + table[DRYING_NOISE * LANES + lane] * falling * falling * (1 / days)
    )
    var_s, cov = table[VAR_S * LANES + lane], table[COV * LANES + lane]
    var_b = table[VAR_B * LANES + lane]
    with_s, with_b = ss * var_s + sb * cov, ss * cov + sb * var_b
    var_b = (bs * var_s + bb * cov) * bs + (bs * cov + bb * var_b) * bb + shared
    var_s, cov = with_s * ss + with_b * sb + noise + shared, with_s * bs + with_b * bb + shared

    mean = s + table[WARMTH_BIAS * LANES + lane] * now[WARMTH]
    mean += table[DAY_COS * LANES + lane] * now[HOUR_COS]
    mean += table[DAY_SIN * LANES + lane] * now[HOUR_SIN]
    weight = seen / (var_s + table[READING_NOISE * LANES + lane])
    table[S * LANES + lane] = s + var_s * weight * (value - mean)
    table[B * LANES + lane] = b + cov * weight * (value - mean)
    table[VAR_S * LANES + lane] = var_s - var_s * var_s * weight
    table[COV * LANES + lane] = cov - cov * var_s * weight
    table[VAR_B * LANES + lane] = var_b - cov * cov * weight
    return ss, sb, bs, bb, mean, var_s, cov, weight


@fused_kernel
def smooth_lanes(
    series: np.ndarray,
    tape: np.ndarray,
    step_days: float,
    parameters: np.ndarray,
    forward: np.ndarray,
    smoothed: np.ndarray,
) -> None:
    """Set ``smoothed`` (time, lane) for LANES rows of ``parameters``, side by side.

    ``forward`` is working space, of (time, 8 * LANES).
    """
    table = _start(parameters, step_days)
    for t in range(series.size):
        now, row = _drivers(tape, t), forward[t]
        seen, value = (0.0, 0.0) if np.isnan(series[t]) else (1.0, series[t])
        for lane in range(LANES):
            ss, sb, bs, bb, mean, var_s, cov, weight = _step(
                table, lane, now, step_days, seen, value
            )
            row[lane], row[LANES + lane], row[2 * LANES + lane] = ss, sb, bs
            row[3 * LANES + lane], row[4 * LANES + lane], row[5 * LANES + lane] = bb, mean, var_s
            row[6 * LANES + lane], row[7 * LANES + lane] = cov, weight

    pulls = np.zeros(2 * LANES)
    for t in range(series.size - 1, -1, -1):
        row, out = forward[t], smoothed[t]
        value = 0.0 if np.isnan(series[t]) else series[t]
        for lane in range(LANES):
            mean, var_s, cov = row[4 * LANES + lane], row[5 * LANES + lane], row[6 * LANES + lane]
            r_s, r_b = pulls[lane], pulls[LANES + lane]
            r_s += row[7 * LANES + lane] * (value - mean - var_s * r_s - cov * r_b)
            out[lane] = mean + var_s * r_s + cov * r_b
            pulls[lane] = row[lane] * r_s + row[2 * LANES + lane] * r_b
            pulls[LANES + lane] = row[LANES + lane] * r_s + row[3 * LANES + lane] * r_b


@fused_kernel
def smooth_one(
    series: np.ndarray,
    tape: np.ndarray,
    step_days: float,
    parameters: np.ndarray,
    results: np.ndarray,
) -> None:
    """Set three rows of ``results``: the smoothed value, its variance, and leave-one-out errors.

    ``parameters`` has one row. The pass back is de Jong's, as in ``smoother_run``.
    """
    table, forward = _start(parameters, step_days), np.empty((series.size, 8))
    for t in range(series.size):
        seen, value = (0.0, 0.0) if np.isnan(series[t]) else (1.0, series[t])
        stepped = _step(table, 0, _drivers(tape, t), step_days, seen, value)
        for column in range(8):
            forward[t, column] = stepped[column]

    r_s = r_b = n_ss = n_sb = n_bb = 0.0
    for t in range(series.size - 1, -1, -1):
        ss, sb, bs, bb, mean, var_s, cov, weight = forward[t]
        results[2, t] = np.nan
        if weight > 0:
            gain_s, gain_b = var_s * weight, cov * weight
            pull = (series[t] - mean) * weight - gain_s * r_s - gain_b * r_b
            of_s, of_b = n_ss * gain_s + n_sb * gain_b, n_sb * gain_s + n_bb * gain_b
            precision = weight + gain_s * of_s + gain_b * of_b
            r_s, n_ss, n_sb = r_s + pull, n_ss + precision - 2 * of_s, n_sb - of_b
            results[2, t] = pull / precision
        results[0, t] = mean + var_s * r_s + cov * r_b
        learnt = var_s * (var_s * n_ss + 2 * cov * n_sb) + cov * cov * n_bb
        results[1, t] = max(var_s - learnt, 0.0)
        r_s, r_b = ss * r_s + bs * r_b, sb * r_s + bb * r_b
        n_ss, n_sb, n_bb = (
            ss * ss * n_ss + 2 * ss * bs * n_sb + bs * bs * n_bb,
            ss * sb * n_ss + (ss * bb + bs * sb) * n_sb + bs * bb * n_bb,
            sb * sb * n_ss + 2 * sb * bb * n_sb + bb * bb * n_bb,
        )
