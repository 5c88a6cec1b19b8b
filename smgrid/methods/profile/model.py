"""The profile model on arrays of (pixel, time): its constants, and each pixel's parameters."""

from typing import NamedTuple

import numpy as np

from smgrid_kernels import profile_join as joining
from smgrid_kernels import profile_model as soil_model

Three = tuple[float, float, float]  # for the stores at 0-5, 5-30 and 30-100 cm
Two = tuple[float, float]  # for the lower two


class Constants(NamedTuple):
    """One set for all places, from benchmarks/profile_fit.py. docs/profile.md has the model."""

    capacity: Three  # mm
    drainage: Three  # day-1, when full
    evaporation: Three  # as a share of the potential, when full
    driest: Three  # m3 m-3, when empty
    span: Three  # m3 m-3, from empty to full
    level: float  # share of a satellite's mean correction that the lower stores take
    stretch: Two  # power of the surface's scale that a store takes
    damping: Two  # share of a store's own changes that a weight of 1 removes
    at_once: Two  # share of the surface's correction that reaches the upper two stores at once
    gain: Two  # share that reaches a store later
    delay: Three  # days that it takes
    odds: float  # of noiseless retrievals against a model with good rain
    agreement: float  # R between their changes and the model's, below which the rain is in doubt


class Pixels(NamedTuple):
    """The inputs, each with a row for each pixel. ``smoothed`` and ``flags`` are the smoother's."""

    moisture: np.ndarray
    smoothed: np.ndarray
    rain: np.ndarray
    temperature: np.ndarray
    latitude: np.ndarray
    porosity: np.ndarray
    is_probe: np.ndarray
    flags: np.ndarray


# Stored products name their version. Other constants, or another model, need a new one.
VERSION = 1
CONSTANTS = {
    1: Constants(
        capacity=(67.8, 26.4, 75.3),
        drainage=(0.03, 0.021, 0.024),
        evaporation=(1.098, 0.321, 0.275),
        driest=(0.079, 0.119, 0.168),
        span=(0.296, 0.223, 0.196),
        level=0.896,
        stretch=(0.53, 0.458),
        damping=(0.094, 0.202),
        at_once=(0.664, 0.295),
        gain=(0.21, 0.288),
        delay=(0.722, 2.965, 17.7),
        odds=1.363,
        agreement=0.066,
    )
}

# The columns of a pixel's parameters. The kernel's ``start`` comes first.
PARAMETERS = (
    *("start_top", "start_middle", "start_deep", "start_snow", "mean_rain"),
    *("mean", "model_mean_top", "model_mean_middle", "model_mean_deep", "scale", "weight"),
)
MEAN, MODEL_MEANS, SCALE, WEIGHT = 5, slice(6, 9), 9, 10
_FLOOR, _CEILING = 0.02, 0.6  # m3 m-3; the ceiling stands in for an unknown porosity
_WORST_DOUBT = 15  # so much higher are the odds if the rain explains nothing
_TINY = 1e-20
_SMALL_SPREAD = 0.015  # m3 m-3; a record that varies less than this says little about the scale


def days_of_year(first: np.datetime64, steps: int, step_days: float) -> np.ndarray:
    """For each step, and on to the end of a year if the record is shorter."""
    seconds = np.arange(max(steps, round(365.25 / step_days))) * round(step_days * 86400)
    dates = (first + seconds.astype("timedelta64[s]")).astype("datetime64[D]")
    return (dates - dates.astype("datetime64[Y]")).astype(np.int64) + 1


def estimate(
    pixels: Pixels,
    wanted: np.ndarray,
    stored: np.ndarray | None,
    days: np.ndarray,
    step_days: float,
    constants: Constants,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The layers on (layer, pixel, time), the flags and the parameters, which may be ``stored``."""
    moisture, smoothed, rain = pixels.moisture, pixels.smoothed, pixels.rain
    # The run takes the parameters as they are stored, so that they reproduce the product.
    table = np.full((len(rain), len(PARAMETERS)), np.nan if stored is None else stored, np.float32)
    stores = np.full((soil_model.STORES, *rain.shape), np.nan, np.float32)
    warmth, soil = np.empty_like(rain), np.array(constants[:5], float)
    weather = rain, pixels.temperature, pixels.latitude, days, step_days
    soil_model.simulate(*weather, soil, wanted, table, stores, warmth)
    if stored is None:
        moments = joining.compare(moisture, smoothed, stores, warmth)
        table[:, MEAN:] = match(moments, pixels.is_probe, constants)
    table[wanted & np.isnan(smoothed[:, 0]), WEIGHT] = 0
    weight = np.where(wanted, table[:, WEIGHT], np.float32(np.nan))

    floor = np.fmin(np.fmin.reduce(moisture, axis=1), _FLOOR)
    ceiling = np.where(pixels.porosity > 0, pixels.porosity, _CEILING)
    limits = np.column_stack([floor, np.fmax(ceiling, np.fmax.reduce(moisture, axis=1))])
    flags, each = pixels.flags.copy(), (terms(table, constants), weight, limits.astype(float))
    joining.join(moisture, smoothed, rain, warmth, step_days, *each, stores, flags)
    return stores, flags, table


def match(moments: np.ndarray, is_probe: np.ndarray, constants: Constants) -> np.ndarray:
    """The parameters from ``mean`` on, which tie the model to each pixel's series."""
    seen, modelled = moments[:, joining.VARIANCE], moments[:, joining.MODEL_VARIANCE]
    scale = np.sqrt((seen + _SMALL_SPREAD**2) / (modelled + _SMALL_SPREAD**2))
    change, model_change, joint = moments[:, joining.CHANGE :].T
    # Rain that is wrong does not explain the changes from one retrieval to the next.
    agreement = np.maximum(joint / np.sqrt(change * model_change + _TINY), 0)
    doubt = 1 + _WORST_DOUBT * np.exp(-((agreement / constants.agreement) ** 2))
    # Nor does it explain mere noise, which the smoother takes out of the series' variance.
    odds = constants.odds * doubt * (seen + _TINY) / (seen + change / 2 + _TINY)
    weight = odds / (1 + odds)
    return np.column_stack([moments[:, : joining.VARIANCE], scale, np.where(is_probe, 1, weight)])


def terms(table: np.ndarray, constants: Constants) -> np.ndarray:
    """For each pixel and store: the line from the model's value to ours, and its filter."""
    table = table.astype(float)
    weight = table[:, WEIGHT, None]
    scale = table[:, SCALE, None] ** np.array([1, *constants.stretch])
    scale *= 1 - weight * np.array([0, *constants.damping])
    means = table[:, MODEL_MEANS]
    shares = np.where(weight == 1, 1, [1, constants.level, constants.level])
    shift = (table[:, MEAN, None] - means[:, :1]) * shares
    offset = means + shift - scale * means
    line = np.where(weight > 0, offset, 0), np.where(weight > 0, scale, 1)
    passing = (*constants.at_once, 0), (1 - constants.at_once[0], *constants.gain), constants.delay
    return np.stack(np.broadcast_arrays(*line, *passing), -1)
