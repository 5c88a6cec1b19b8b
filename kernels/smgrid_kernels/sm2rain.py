"""SM2RAIN: rain from the rises of soil moisture (Do et al. 2024, Eq. 6 and 7).

p = (Z (s1 - s0) + dt a (s1^b + s0^b) / 2 + E s) / (1 - s^c),  where s is the mean of s0 and s1
"""

import numpy as np

from smgrid_kernels.jit import inlined, kernel

# The order of a parameter vector. The last three are NaN where the model has no such part.
Z, A, B, C, T_BASE, T_POT = range(6)
LEAST_RISE = 1e-4
_LEAST_INFILTRATION = 0.1  # guards 1 - s^c near saturation
_DRIEST = 0.01  # guards the filter's time constant


@kernel
def saturate(
    series: np.ndarray,
    low: float,
    high: float,
    t_base: float,
    t_pot: float,
    step_days: float,
    saturation: np.ndarray,
) -> None:
    """Scale to 0..1 and clip; then, unless ``t_base`` is NaN, apply Wagner's exponential filter.

    Its time constant is ``t_base`` s^-``t_pot`` days, with s the last filtered value.
    """
    scale = 1 / (np.float64(high) - np.float64(low))
    for t in range(series.size):
        s = (np.float64(series[t]) - np.float64(low)) * scale
        saturation[t] = 0.0 if s < 0 else (1.0 if s > 1 else s)
    if np.isnan(t_base):
        return
    level, weight, kept = 0.0, 0.0, np.exp(-step_days / t_base)
    for t in range(series.size):
        if t_pot > 0:
            kept = np.exp(-step_days * max(level, _DRIEST) ** t_pot / t_base)
        weight *= kept
        if not np.isnan(saturation[t]):
            weight += 1
            level += (saturation[t] - level) / weight
            saturation[t] = level


@inlined
def rain_per_infiltration(middle: float, c: float) -> float:
    return 1.0 if np.isnan(c) else 1 / max(1 - middle**c, _LEAST_INFILTRATION)


@kernel
def invert(
    moisture: np.ndarray,
    demand: np.ndarray,
    ranges: np.ndarray,
    parameters: np.ndarray,
    step_days: float,
    rain: np.ndarray,
) -> None:
    """Set the mm of every step. ``demand`` is potential evapotranspiration, read only with a c."""
    s = np.empty(moisture.shape[1])
    for pixel in range(moisture.shape[0]):
        z, a, b, c, t_base, t_pot = parameters[pixel]
        low, high = ranges[pixel, 0], ranges[pixel, 1]
        for t in range(s.size):
            rain[pixel, t] = np.nan
        if np.isnan(z + a + b) or not high > low:
            continue
        saturate(moisture[pixel], low, high, t_base, t_pot, step_days, s)
        for t in range(1, s.size):
            rise, middle = s[t] - s[t - 1], (s[t] + s[t - 1]) / 2
            evaporated = 0.0 if np.isnan(c) else demand[pixel, t] * middle
            if rise > LEAST_RISE:
                drained = step_days * a * (s[t] ** b + s[t - 1] ** b) / 2
                soaked = z * rise + drained + evaporated
                rain[pixel, t] = soaked * rain_per_infiltration(middle, c)
            elif not np.isnan(rise + evaporated):
                rain[pixel, t] = 0.0
