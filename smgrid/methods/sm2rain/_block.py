"""One block of pixels, made ready for the SM2RAIN kernels."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.cube._schema import check_range, recorded, source_of, step_days
from smgrid.methods.gapfill._attributes import FLAGS
from smgrid.methods.gapfill._rows import FREEZING, whole_steps
from smgrid.parallel._mapping import rows

LONGEST_GAP_DAYS = 5.0
_RETRIEVED = FLAGS["observed"] | FLAGS["retrieval_replaced"]


@dataclass(frozen=True)
class Setting:
    """What all the blocks of a cube share."""

    step_days: float
    days_of_year: np.ndarray
    full: bool
    keep_frozen: bool
    checked: bool  # whether the moisture must lie from 0 to 1
    source: str

    @classmethod
    def of(cls, cube: xr.Dataset, full: bool, keep_frozen: bool) -> "Setting":
        checked = "soil_moisture" in cube and not recorded(cube, "gapfill")
        days = cube["time"].dt.dayofyear.values
        return cls(step_days(cube), days, full, bool(keep_frozen), checked, source_of(cube))


@dataclass(frozen=True)
class Block:
    """Arrays are (pixel, time), but ``demand`` and ``unusable`` may have one step for all."""

    pixels: tuple[int, ...]
    moisture: np.ndarray
    ranges: np.ndarray  # the lowest and highest of each series
    demand: np.ndarray  # potential evapotranspiration, in mm a step
    frozen: np.ndarray
    unusable: np.ndarray

    @classmethod
    def of(
        cls,
        moisture: np.ndarray,
        temperature: np.ndarray,
        flag: np.ndarray,
        lat: np.ndarray,
        setting: Setting,
    ) -> "Block":
        pixels = moisture.shape[:-1]
        moisture, temperature, lat = (
            rows(each, pixels, each.shape[-1]) for each in (moisture, temperature, lat)
        )
        if flag.shape[-1] > 1:
            longest = whole_steps(LONGEST_GAP_DAYS, setting.step_days)
            flags = rows(flag, pixels, flag.shape[-1]).astype(np.uint8)
            moisture = np.where(_in_long_gap(flags, longest), np.float32(np.nan), moisture)
        if setting.checked:
            extremes = check_range("soil_moisture", moisture, setting.source)
        else:
            extremes = np.fmin.reduce(moisture, axis=1), np.fmax.reduce(moisture, axis=1)
        check_range("air_temperature", temperature, setting.source)
        demand = _demand(temperature, lat, setting) if setting.full else np.zeros_like(lat)
        frozen = (temperature < FREEZING) & (not setting.keep_frozen)
        ranges = np.column_stack(extremes).astype(float)
        return cls(pixels, moisture, ranges, demand, frozen, frozen | np.isnan(demand))


def _in_long_gap(flags: np.ndarray, longest: int) -> np.ndarray:
    """Filled values whose neighbouring retrievals are too far apart, or that have only one."""
    steps, seen = np.arange(flags.shape[1], dtype=np.int32), (flags & _RETRIEVED) > 0
    far = np.int32(2**29)
    before = np.maximum.accumulate(np.where(seen, steps, -far), axis=1)
    after = np.minimum.accumulate(np.where(seen, steps, far)[:, ::-1], axis=1)[:, ::-1]
    return after - before > longest


def _demand(temperature: np.ndarray, lat: np.ndarray, setting: Setting) -> np.ndarray:
    """Blaney and Criddle's formula (Do et al., Eq. 5), and never below zero."""
    declination = 0.409 * np.sin(2 * np.pi * np.arange(1, 367) / 365 - 1.39)
    daylight = np.arccos(np.clip(-np.tan(np.radians(lat)) * np.tan(declination), -1, 1))
    percent = 100 * daylight / daylight[:, :365].sum(axis=1, keepdims=True)
    today = percent[:, setting.days_of_year - 1]
    daily = -2 + 1.26 * today * (0.46 * (temperature - FREEZING) + 8.13)
    return np.ascontiguousarray(np.maximum(daily, 0) * setting.step_days, np.float32)
