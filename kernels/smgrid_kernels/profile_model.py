"""A soil of three stores under a snow pack, driven by rain and evaporation.

Each store holds a relative wetness from 0 to 1. Each process is integrated over the step, so one
set of constants serves steps from an hour to a day.
"""

import numpy as np

from smgrid_kernels.jit import inlined, kernel

STORES = 3
# The rows of ``soil``, which has a column for each store.
CAPACITY, DRAINAGE, EVAPORATION, DRIEST, RANGE = range(5)
# The columns of ``start``: the stores' wetness, and then these.
SNOW, MEAN_RAIN = STORES, STORES + 1

MELT = 2.0  # mm for each degree and day
_WARMTH_DAYS = 3.0  # the soil's temperature follows the air's with this delay
_ANOMALY_DAYS = 30.0


@kernel
def radiation(latitude: float, day: float) -> float:
    """Extraterrestrial radiation in MJ m-2 day-1, by Eq. 21 of FAO paper 56."""
    phi, angle = np.radians(latitude), 2 * np.pi * day / 365
    declination = 0.409 * np.sin(angle - 1.39)
    sines, cosines = np.sin(phi) * np.sin(declination), np.cos(phi) * np.cos(declination)
    sunset = np.arccos(min(max(-sines / cosines, -1.0), 1.0))
    return 37.586 * (1 + 0.033 * np.cos(angle)) * (sunset * sines + cosines * np.sin(sunset))


@kernel
def usual_temperature(latitude: float, day: float) -> float:
    """A rough climate of lowlands, in °C. The south has more sea, and so milder seasons."""
    if np.isnan(latitude):
        return 15.0
    swing = latitude * (0.3 if latitude > 0 else 0.18)
    return 27 - 0.55 * max(abs(latitude) - 13, 0.0) + swing * np.cos(2 * np.pi * (day - 200) / 365)


@inlined
def _kept(x: float) -> float:
    """exp(-x) to within 0.02, and far closer for the small x of most steps."""
    return 1 / (1 + x * (1 + x * (0.5 + x / 6)))


@inlined
def _store(
    wetness: float, water: float, demand: float, soil: np.ndarray, k: int, step_days: float
) -> tuple[float, float]:
    """One step of store ``k``: its new wetness, and the mm that pass to the store below."""
    capacity = soil[CAPACITY, k]
    wet = 1 - (1 - wetness) * _kept(water / capacity)
    # The exact solution of ds/dt = -k s^5.
    drained = wet / np.sqrt(np.sqrt(1 + 4 * soil[DRAINAGE, k] * step_days * wet**4))
    passed = max(water - (drained - wetness) * capacity, 0.0)
    return drained * _kept(soil[EVAPORATION, k] * demand / capacity), passed


@kernel
def simulate(
    rain: np.ndarray,
    temperature: np.ndarray,
    latitude: np.ndarray,
    days: np.ndarray,
    step_days: float,
    soil: np.ndarray,
    wanted: np.ndarray,
    start: np.ndarray,
    stores: np.ndarray,
    warmth: np.ndarray,
) -> None:
    """Set ``stores`` (store, pixel, time) in m3 m-3, and the soil's ``warmth`` in °C.

    ``days`` is each step's day of the year, and goes on for a year at least. ``temperature`` is
    in K, and has one step if there is none. Where ``start`` is NaN, it is set by a run through
    the year before the record. That year has the record's own weather, as far as it goes.
    """
    steps, year = rain.shape[1], round(365.25 / step_days)
    sun, usual, tabled = np.empty(367), np.empty(367), np.inf
    for pixel in range(rain.shape[0]):
        if not wanted[pixel]:
            continue
        if latitude[pixel] != tabled:  # a grid's row has one latitude
            tabled = float(latitude[pixel])
            for day in range(367):
                sun[day], usual[day] = radiation(tabled, day), usual_temperature(tabled, day)
        state = start[pixel]
        spin_up = np.isnan(state[0])
        if spin_up:
            state[:STORES], state[SNOW], state[MEAN_RAIN] = 0.4, 0.0, np.nanmean(rain[pixel])
        for run in range(0 if spin_up else 1, 2):
            top, middle, deep = float(state[0]), float(state[1]), float(state[2])
            snow, anomaly, ground = float(state[SNOW]), 0.0, np.nan
            for t in range(steps if run else year):
                water = float(rain[pixel, t if t < steps else t % steps])
                if np.isnan(water):
                    water = float(state[MEAN_RAIN])
                air = temperature[pixel, t] - 273.15 if t < temperature.shape[1] else np.nan
                if np.isnan(air):
                    # A guess will do for evaporation and melt, but it makes no snow or frost.
                    air, ground = usual[days[t]] + anomaly, np.nan
                else:
                    anomaly += (air - usual[days[t]] - anomaly) * step_days / _ANOMALY_DAYS
                    change = (air - ground) * step_days / _WARMTH_DAYS
                    ground = air if np.isnan(ground) else ground + change
                    if air < 0:
                        snow, water = snow + water, 0.0
                melt = min(snow, MELT * max(air, 0.0) * step_days)
                snow, water = snow - melt, water + melt
                # With no latitude, the temperature stands for the season.
                light = min(max(18 + 0.85 * air, 5.0), 40.0) if np.isnan(tabled) else sun[days[t]]
                demand = light * max(air + 5, 0.0) * step_days / 245  # Oudin's formula, in mm
                top, water = _store(top, water, demand, soil, 0, step_days)
                middle, water = _store(middle, water, demand, soil, 1, step_days)
                deep, water = _store(deep, water, demand, soil, 2, step_days)
                if run:
                    stores[0, pixel, t] = soil[DRIEST, 0] + soil[RANGE, 0] * top
                    stores[1, pixel, t] = soil[DRIEST, 1] + soil[RANGE, 1] * middle
                    stores[2, pixel, t] = soil[DRIEST, 2] + soil[RANGE, 2] * deep
                    warmth[pixel, t] = ground
            if not run:
                state[0], state[1], state[2], state[SNOW] = top, middle, deep, snow
