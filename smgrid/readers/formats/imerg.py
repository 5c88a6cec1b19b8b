"""GPM IMERG half-hourly precipitation: V05 to V07, native or subset."""

import re
from functools import lru_cache

import h5py
import numpy as np
import pandas as pd

from smgrid.core.paths import file_name
from smgrid.grids.grid import TENTH_DEGREE, Grid
from smgrid.readers.hdf5 import dataset, has, numbers, text, unpacked, window_of
from smgrid.readers.periods import granule_span, named_time
from smgrid.readers.problems import UnusableError
from smgrid.readers.protocol import Image, Reader, Request

NAME = "IMERG half-hourly"
_HALF_HOUR = 1800
_RAIN_PATHS = ("Grid/precipitation", "Grid/precipitationCal", "precipitationCal", "precipitation")
_RATES = {"mm/hr", "mm/h", "mm hr-1", "mm h-1", "mm/hour"}
_MOST_RAIN = 2000  # mm an hour; several times the world record
_UNIT_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
_PRODUCT = re.compile(r"3B-(HHR|DAY|MO)(-E|-L)?[-.]\S*?3IMERG\S*?\.V(\d\d)([A-Z]?)")
_RUNS = {"-E": (0, " Early"), "-L": (1, " Late"), None: (2, "")}
RUNS = ("Early", "Late", "Final")  # by the first number of a rank
_BLOCK_VALUES = 100_000


def _rain_path(file: h5py.File) -> str | None:
    return next((path for path in _RAIN_PATHS if has(file, path)), None)


def _product(file: h5py.File, path: str) -> re.Match[str] | None:
    """The original file's name, from ``path`` or else from the header that subsetters copy."""
    if match := _PRODUCT.search(file_name(path)):
        return match
    for name in ("FileHeader", "InputPointer", "Original_Producer_Metadata_FileHeader"):
        if match := _PRODUCT.search(text(file.id, name)):
            return match
    return None


def _version(product: re.Match[str]) -> tuple[str, tuple[int, ...]]:
    (run, run_name), number, letter = _RUNS[product[2]], int(product[3]), product[4]
    return f"V{number:02}{letter}{run_name}", (run, number, ord(letter or " "))


def version_of(words: str) -> tuple[str, tuple[int, ...]]:
    """The version and rank of the granule that is named among ``words``."""
    return _version(product) if (product := _PRODUCT.search(words)) else ("", ())


def _detect(file: h5py.File) -> bool:
    """Daily IMERG, and any other rain that has these names, is left to the reader of CF grids."""
    rain_path = _rain_path(file)
    if rain_path is None or "/" in rain_path:
        return rain_path is not None
    if product := _product(file, file.filename):
        return product[1] != "DAY"
    rain = dataset(file, rain_path)
    return rain_path.endswith("Cal") and (text(rain, "units") or text(rain, "Units")) in _RATES


def _scan(file: h5py.File, path: str, request: Request) -> tuple[Grid, list[Image]]:
    rain_path = _rain_path(file) or ""
    folder, rain = rain_path.rpartition("precip")[0], unpacked(file, rain_path)
    product = _product(file, path)
    if product and product[1] != "HHR":
        raise UnusableError("monthly or regrouped IMERG; use half-hourly or daily files")
    if (units := text(rain, "units") or text(rain, "Units")) not in _RATES:
        raise UnusableError(f"{rain_path} is in {units!r}, where half-hourly IMERG has 'mm/hr'")
    try:
        lats, lons = (numbers(dataset(file, folder + name)) for name in ("lat", "lon"))
        starts = _starts(file, folder, product, rain.rank == 2)
    except KeyError:
        raise UnusableError("the subset lacks lat, lon or time; request those too") from None

    grid, north_first = _locate(lats.tobytes(), lons.tobytes())
    lon_first = _is_lon_first(rain, len(starts), grid)
    number = 6 if rain_path.endswith("Cal") else 7
    version, rank = _version(product) if product else (f"V{number:02}", (2, number, ord(" ")))

    if any(start % _HALF_HOUR for start in starts):
        raise UnusableError("its times are not the starts of half hours")
    if not request.crop(grid).size:
        return grid, []
    layout = (rain_path, lon_first, north_first)
    return grid, [
        Image(
            path,
            NAME,
            (index, *layout),
            grid,
            start,
            start + _HALF_HOUR,
            version,
            rank,
            variable="precipitation",
            timing="total",
        )
        for index, start in enumerate(starts)
    ]


def _starts(
    file: h5py.File, folder: str, product: re.Match[str] | None, one_map: bool
) -> list[int]:
    """Before V06, a granule has no time axis, and only its name and its header tell the time."""
    if one_map and not has(file, folder + "time"):
        named = named_time(r"\.(\d{8})-S(\d{6})", product[0] if product else "")
        for start in (named, granule_span(text(file.id, "FileHeader"))[0]):
            if not np.isnan(start):
                return [round(start)]
    time = dataset(file, folder + "time")
    unit, epoch = _time_units(text(time, "units") or text(time, "Units"))
    return [round(epoch + unit * stamp) for stamp in numbers(time).ravel().tolist()]


@lru_cache(maxsize=8)
def _locate(lats: bytes, lons: bytes) -> tuple[Grid, bool]:
    """The window with these centres, and whether its rows run from the north."""
    lat, lon = np.frombuffer(lats), np.frombuffer(lons)
    north_first = bool(lat[0] > lat[-1])
    found = TENTH_DEGREE.positions(lat[::-1] if north_first else lat, (lon + 180) % 360 - 180)
    if found is None or any((np.diff(axis) != 1).any() for axis in found):
        raise UnusableError("its cells are not one block of IMERG's 0.1° grid, from -180° to 180°")
    rows, cols = (range(int(axis[0]), int(axis[-1]) + 1) for axis in found)
    return TENTH_DEGREE.window(rows, cols), north_first


def _is_lon_first(rain: h5py.h5d.DatasetID, times: int, grid: Grid) -> bool:
    rows, cols = grid.shape
    if (1, *rain.shape)[-max(3, rain.rank) :] not in ((times, cols, rows), (times, rows, cols)):
        raise UnusableError(f"its rain has shape {rain.shape}, unlike its time, lon and lat")
    if rows != cols:
        return rain.shape[-2] == cols
    # A tool that transposes the array leaves DimensionNames stale, so the scales come first.
    scales = h5py.Dataset(rain).dims[rain.rank - 2]
    name = scales[0].name if len(scales) else text(rain, "DimensionNames").rpartition(",")[0]
    return not name.endswith("lat")


@lru_cache(maxsize=8)
def _time_units(units: str) -> tuple[int, float]:
    """Seconds in a unit, and the epoch. The dates are ordinary ones, though marked 'julian'."""
    unit, _, epoch = units.strip().partition(" since ")
    try:
        return _UNIT_SECONDS[unit], pd.Timestamp(epoch).timestamp()
    except (KeyError, ValueError):
        raise UnusableError(f"its time is in unknown units, {units!r}") from None


def _load_onwards(file: h5py.File, image: Image, window: Grid) -> np.ndarray:
    """A file of a few cells may hold a year, which is far quicker to read in blocks."""
    index, rain_path, lon_first, north_first = image.layer
    rows, cols = window.within(image.grid)
    if north_first:
        rows = slice(image.grid.shape[0] - rows.stop, image.grid.shape[0] - rows.start)
    rain = dataset(file, rain_path)
    times = slice(index, min(index + max(1, _BLOCK_VALUES // window.size), rain.shape[0]))
    where = (cols, rows) if lon_first else (rows, cols)
    if rain.rank == 2:
        rate = window_of(rain, *where, dtype="f4")[None]
    else:
        rate = window_of(rain, times, *where, dtype="f4")
    rate = rate.transpose(0, 2, 1) if lon_first else rate
    rate = rate[:, ::-1] if north_first else rate
    if not (rate.min() >= 0 and rate.max() <= _MOST_RAIN):
        fill = np.float32(h5py.Dataset(rain).attrs.get("_FillValue", np.nan))
        rate[(rate < 0) | (rate == fill)] = np.nan
        if (rate > _MOST_RAIN).any():
            raise UnusableError(f"{rain_path} holds {np.nanmax(rate):g}, which cannot be mm/hr")
    rate *= np.float32(0.5)
    return rate


READER = Reader(NAME, _scan, detect=_detect, load_onwards=_load_onwards, variable="precipitation")
