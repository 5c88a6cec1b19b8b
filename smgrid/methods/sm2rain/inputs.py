"""SM2RAIN's input: open a cube, fill it to daily steps, and prepare it for the kernels."""

import os
from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.options import check_choice
from smgrid.cube.blocks import rows, timeless
from smgrid.cube.normalise import as_given, normalised
from smgrid.cube.schema import (
    RAIN_IN_FILL,
    check_cube,
    check_range,
    provenance,
    recorded,
    source_of,
    step_days,
)
from smgrid.grids.geometry import Geometry, differing_coordinates
from smgrid.ingestion.inputs import CubeLike, as_dataset, takes_cube
from smgrid.ingestion.source_cube import recorded_cubes
from smgrid.methods.gapfill.gapfill import fill
from smgrid.methods.gapfill.inputs import FREEZING, temperature_of, whole_steps
from smgrid.methods.gapfill.product import ATTRIBUTES, FLAGS

_MINOR_PASS = 0.1  # a pass is ignored if it has at most this share of the other's retrievals
_LONGEST_GAP_DAYS = 5.0
_RETRIEVED = FLAGS["observed"] | FLAGS["retrieval_replaced"]


def open_input(given: CubeLike) -> xr.Dataset:
    """Open the input, under the user's own names.

    A gap-filled product that is given by its path gets the rain and the temperature of its cube.
    """
    opened = as_dataset(given)
    cube = next(recorded_cubes(opened), None) if isinstance(given, str | os.PathLike) else None
    if cube is None or "soil_moisture" not in cube:
        return opened
    product = normalised(opened)
    ours, theirs = product["soil_moisture"], cube["soil_moisture"]
    if ours.sizes != theirs.sizes or differing_coordinates(ours, theirs):
        return opened
    names = [name for name in ("precipitation", "air_temperature") if name in cube]
    return as_given(product.assign({name: cube[name].variable for name in names}), opened)


def series_of(given: xr.Dataset, method: str | None) -> xr.Dataset:
    """The normalised cube, filled to daily steps if a method is named."""
    return daily(normalised(given), method) if method else normalised(given)


@takes_cube
def daily(cube: xr.Dataset, method: str = "dct") -> xr.Dataset:
    """Fill the morning and the evening series to daily steps, each alone, and average them.

    A day ends at the evening slot, or at the only one that has retrievals. The result is lazy
    on Dask input, but the retrievals are counted at once.

    Parameters
    ----------
    cube
        A Dataset, a path or a table, with ``soil_moisture`` (m3 m-3) or ``degree_of_saturation``
        (%) in steps of 12 or 24 hours, not yet filled. Its longitude tells which slot is
        the evening's.
    method
        ``dct``, as Do et al. (2024), or ``linear``. Neither uses rain.

    Returns
    -------
    xarray.Dataset
        That variable by day, and ``flag``: ``observed`` if either pass was, or else ``filled``.
        If the cube has them, the day's ``precipitation`` (mm) and mean ``air_temperature`` (K).

    Raises
    ------
    SmgridError
        If the cube is already filled, has another step, or is under three days long.

    Examples
    --------
    >>> smgrid.sm2rain.daily(smgrid.sample(), "linear").sizes["time"]
    200
    """
    check_choice("daily fill", method, ("dct", "linear"))  # the methods that use no rain
    moisture, days = moisture_of(cube, allow_circular=True), step_days(cube)
    if recorded(cube, "gapfill"):
        raise SmgridError(f"{source_of(cube)} is already filled. Use it as it is, or its cube.")
    if days not in (0.5, 1) or cube.sizes["time"] < 3 / days:
        raise SmgridError(
            f"{source_of(cube)} has {cube.sizes['time']:,} steps of {24 * days:g} h, but the daily "
            "fill needs steps of 12 or 24 h for 3 days or more."
        )
    if relative := moisture.name == "degree_of_saturation":  # gapfill takes values from 0 to 1
        moisture = (moisture / 100).assign_attrs(units="1")
    per_day = round(1 / days)
    last, lags = _passes(cube, moisture) if per_day == 2 else (0, [0])

    def earlier(series: xr.DataArray, lag: int) -> xr.DataArray:
        return series.shift(time=lag).isel(time=slice(last, None, per_day))

    alone = (earlier(moisture, lag).to_dataset(name="soil_moisture") for lag in lags)
    fills = [fill(one, method) for one in alone]
    both = xr.Variable.concat([each["soil_moisture"].variable for each in fills], "pass")
    known = both.count("pass")
    # A day with only one of two passes is NaN, as its mean would jump. An empty pass is ignored.
    mean = (both.sum("pass") / known.where(known == known.max("time").clip(1))).astype(np.float32)
    flags = [each["flag"].variable & FLAGS["observed"] for each in fills]
    flag = xr.where(flags[0] | flags[-1], FLAGS["observed"], FLAGS["filled"]) * mean.notnull()

    result = fills[0][["soil_moisture"]].copy(data={"soil_moisture": mean.data})
    if relative:
        percent = (mean.dims, 100 * mean.data, cube["degree_of_saturation"].attrs)
        result = result.assign(degree_of_saturation=percent).drop_vars("soil_moisture")
    result["flag"] = (flag.dims, flag.data.astype(np.uint8), ATTRIBUTES["flag"])
    for name, weight in (("precipitation", 1), ("air_temperature", 1 / per_day)):
        if name in cube:
            parts = [earlier(cube[name], lag).variable for lag in range(per_day)]
            total = sum(parts[1:], parts[0]) * np.float32(weight)
            result[name] = (total.dims, total.data, cube[name].attrs)
    record = recorded(fills[0], "gapfill") | {"cube": source_of(cube)}
    result.attrs, result.encoding = cube.attrs | provenance(gapfill=record), dict(cube.encoding)
    return result


def _passes(cube: xr.Dataset, moisture: xr.DataArray) -> tuple[int, list[int]]:
    """The first slot that ends a day, and how many slots before a day's end each pass is."""
    counts = moisture.variable.count([d for d in moisture.dims if d != "time"]).values
    even, odd = counts[::2].sum(), counts[1::2].sum()
    if min(even, odd) <= _MINOR_PASS * max(even, odd):
        return int(odd > even), [0]
    places, east = Geometry.of(cube), 0.0
    if np.isfinite(places.lon).any():
        east = float(np.nanmedian(places.continuous_lon))
    else:
        warn(
            f"{source_of(cube)} has no longitude, so 0° is assumed to tell the "
            "morning pass from the evening pass. Give it a lon."
        )
    local = (cube["time"].dt.hour.values[0] + east / 15) % 24
    return int(local < 12), [0, 1]


def moisture_of(cube: xr.Dataset, allow_circular: bool) -> xr.DataArray:
    """The soil moisture or the degree of saturation, with its grid mapping."""
    check_cube(cube)
    name = next((n for n in ("soil_moisture", "degree_of_saturation") if n in cube), None)
    if name is None or "time" not in cube[name].dims:
        raise SmgridError(f"{source_of(cube)} has no series of soil_moisture.")
    if (method := rain_in_fill(cube)) and not allow_circular:
        raise SmgridError(
            f"{source_of(cube)} was filled by {method}, which uses rain, so rain estimated from it "
            "would be that rain again. Use the cube, or fill with dct or linear. To go on anyway, "
            f"give {option('allow_circular', True)}."
        )
    mapping = cube[name].attrs.get("grid_mapping")
    return (cube.set_coords(mapping) if mapping in cube.data_vars else cube)[name]


def rain_in_fill(cube: xr.Dataset) -> str | None:
    """The method, if one that uses rain has filled the soil moisture."""
    record = recorded(cube, "gapfill") or {}
    marked = cube["soil_moisture"].attrs.get(RAIN_IN_FILL) if "soil_moisture" in cube else None
    return marked or (record["method"] if record.get("uses_rain") else None)


def rain_of(cube: xr.Dataset, moisture: xr.DataArray) -> xr.DataArray:
    if "precipitation" not in cube:
        raise SmgridError(
            f"{source_of(cube)} has no precipitation to compare with. Give the cube with its rain."
        )
    rain = cube["precipitation"]
    if "time" not in rain.dims or set(rain.dims) - set(moisture.dims):
        raise SmgridError(
            f"{source_of(cube)}: precipitation has dimensions {rain.dims}; it needs those of "
            "soil_moisture."
        )
    return rain


def forcing_of(cube: xr.Dataset, moisture: xr.DataArray, full: bool) -> list[xr.DataArray]:
    """The first arguments of ``Block.of``, each with a last axis of time or of length one."""
    if full and ("air_temperature" not in cube or "lat" not in cube.variables):
        raise SmgridError(
            f"{source_of(cube)} lacks air_temperature or lat, which the full equation needs for "
            "evapotranspiration."
        )
    filled = "flag" in cube and "filled" in cube["flag"].attrs.get("flag_meanings", "").split()
    lat = timeless(cube["lat"] if full else None)
    return [moisture, temperature_of(cube), cube["flag"] if filled else timeless(), lat]


def products_of(cube: xr.Dataset) -> list[str]:
    """The names of the products that gave the soil moisture, as far as is recorded."""
    ingest = recorded(cube, "ingest") or {}
    gridded = [name for kind, name in ingest.get("products", {}).items() if _is_moisture(kind)]
    inputs = ingest.get("inputs", {}).items()
    series = [name for name, used in inputs if any(map(_is_moisture, used.get("variables", ())))]
    return sorted(gridded or series)


def _is_moisture(variable: str) -> bool:
    return variable in ("soil_moisture", "degree_of_saturation")


@dataclass(frozen=True)
class Setting:
    """The settings that all the blocks of a cube share."""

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
            longest = whole_steps(_LONGEST_GAP_DAYS, setting.step_days)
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
    """True where the retrievals before and after are too far apart, or one of them is absent."""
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
