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
    offset: Two  # m3 m-3 by which a store's mean exceeds the surface's
    stretch: Two  # power of the surface's scale that a store takes
    damping: Two  # share of a store's own changes that a weight of 1 removes
    gain: Two  # share of the surface's correction that reaches a store
    delay: Two  # days that it takes
    satellite_error: float  # m3 m-3 of slow error, which no smoother can tell from the soil
    shared_error: float  # least share of the disagreement that is put down to each side


# Stored products name their version. Other constants, or another model, need a new one.
VERSION = 1
CONSTANTS = {
    1: Constants(
        capacity=(53, 59, 145),
        drainage=(0.2, 0.1, 0.035),
        evaporation=(0.95, 0.45, 0.5),
        driest=(0.05, 0.1, 0.15),
        span=(0.33, 0.26, 0.2),
        offset=(0.035, 0.06),
        stretch=(0.7, 0.5),
        damping=(0.0, 0.0),
        gain=(0.6, 0.3),
        delay=(3, 10),
        satellite_error=0.025,
        shared_error=0.25,
    )
}

# The columns of a pixel's parameters. The kernel's ``start`` comes first.
PARAMETERS = (
    *("start_top", "start_middle", "start_deep", "start_snow", "mean_rain"),
    *("mean", "model_mean_top", "model_mean_middle", "model_mean_deep", "scale", "weight"),
)
MEAN, MODEL_MEANS, SCALE, WEIGHT = 5, slice(6, 9), 9, 10
_SMALL_SPREAD = 0.015  # m3 m-3; a record that varies less than this says little about the scale


def days_of_year(first: np.datetime64, steps: int, step_days: float) -> np.ndarray:
    """For each step, and on to the end of a year if the record is shorter."""
    seconds = np.arange(max(steps, round(365.25 / step_days))) * round(step_days * 86400)
    dates = (first + seconds.astype("timedelta64[s]")).astype("datetime64[D]")
    return (dates - dates.astype("datetime64[Y]")).astype(np.int64) + 1


def simulate(
    weather: tuple, wanted: np.ndarray, table: np.ndarray, constants: Constants
) -> tuple[np.ndarray, np.ndarray]:
    """The stores and the soil's warmth. A start that ``table`` lacks is found and put there.

    ``weather`` is rain, temperature, latitude, the days of the year and the step in days.
    """
    stores = np.full((soil_model.STORES, *weather[0].shape), np.nan, np.float32)
    warmth = np.empty(weather[0].shape, np.float32)
    soil_model.simulate(*weather, np.array(constants[:5], float), wanted, table, stores, warmth)
    return stores, warmth


def match(moments: np.ndarray, is_probe: np.ndarray, constants: Constants) -> np.ndarray:
    """The parameters from ``mean`` on, which tie the model to each pixel's series."""
    seen, modelled = moments[:, joining.VARIANCE], moments[:, joining.MODEL_VARIANCE]
    scale = np.sqrt((seen + _SMALL_SPREAD**2) / (modelled + _SMALL_SPREAD**2))
    # Two independent errors add up to the disagreement. What is not the satellite's is the
    # model's, and the best weight for the satellite is the model's share.
    disagreement = seen + scale**2 * modelled - 2 * scale * moments[:, joining.COVARIANCE]
    error = constants.satellite_error**2 + moments[:, joining.NOISE]
    least = constants.shared_error
    weight = least + (1 - 2 * least) * disagreement**2 / (disagreement**2 + error**2)
    return np.column_stack([moments[:, : joining.VARIANCE], scale, np.where(is_probe, 1, weight)])


def terms(table: np.ndarray, constants: Constants) -> np.ndarray:
    """For each pixel and store: the line from the model's value to ours, the gain and the delay."""
    table = table.astype(float)
    weight = table[:, WEIGHT, None]
    scale = table[:, SCALE, None] ** np.array([1, *constants.stretch])
    scale *= 1 - weight * np.array([0, *constants.damping])
    offset = table[:, MEAN, None] + np.array([0, *constants.offset]) - scale * table[:, MODEL_MEANS]
    line = np.where(weight > 0, offset, 0), np.where(weight > 0, scale, 1)
    return np.stack(np.broadcast_arrays(*line, (1, *constants.gain), (1, *constants.delay)), -1)
