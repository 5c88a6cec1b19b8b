"""JAXA's daily AMSR2 soil moisture (L3 SMC): global maps that store no coordinates."""

import re
from collections.abc import Callable

import h5py
import numpy as np

from smgrid.core.paths import file_name
from smgrid.core.units import DAY
from smgrid.grids.grid import Grid
from smgrid.grids.placement import Placement, place
from smgrid.readers.hdf5 import has, text
from smgrid.readers.problems import UnusableError
from smgrid.readers.protocol import Image, Reader, Request, Retrievals

NAME = "JAXA AMSR2"
_VALUES, _MINUTES = "Geophysical Data", "Time Information"
_SHAPES = ((1800, 3600), (720, 1440))
_GRANULE = re.compile(r"GW1AM2_(\d{4})(\d\d)(\d\d)_01[DM]_EQ.([AD])_L3..(...)(?:..(\w)(\d{6}))?")
_CROSSING = {"A": 13.5 * 60, "D": 1.5 * 60}  # local solar time at the equator, in minutes
# Africa, from 25° S to 28° N and 15 to 30° E. Half a turn away is the open Pacific.
_SOUTH, _NORTH, _WEST, _EAST = -25, 28, 15, 30


def _scan(file: h5py.File, path: str, request: Request) -> tuple[Grid | None, list[Image]]:
    granule = _GRANULE.search(text(file.id, "GranuleID")) or _GRANULE.search(file_name(path))
    quantity = text(file.id, "GeophysicalName") or (granule[5] if granule else "")
    if quantity != "SMC" and "soil moisture" not in quantity.lower():
        raise UnusableError(
            f"a JAXA file of {quantity or 'an unnamed quantity'}; smgrid reads soil moisture (SMC)"
        )
    if _MINUTES not in file:
        raise UnusableError("a JAXA file with no times, as monthly ones are; use the daily files")
    shape = file[_MINUTES].shape[:2]
    if shape not in _SHAPES or file[_VALUES].shape not in (shape, (*shape, 1)):
        raise UnusableError("it is not JAXA's whole map at 0.1° or 0.25°, so it cannot be placed")
    if (units := text(file[_VALUES].id, "UNIT")) not in ("", "%"):
        raise UnusableError(f"its soil moisture is in {units!r}, where JAXA has '%'")
    if not granule:
        raise UnusableError("its day is unknown; give it back its name, GW1AM2_YYYYMMDD_01D_...")

    midnight = float(np.datetime64("-".join(granule.groups()[:3]), "s").astype(int))
    if (west := _west_edge(file, granule[4])) is None:
        return None, []
    step = 180 / shape[0]
    rows, cols = ((np.arange(count) + 0.5) * step for count in shape)
    placement = place(90 - rows, west + cols)
    if not (window := request.crop(placement.grid)).size:
        return placement.grid, []
    seconds = _seconds(file, placement, window, midnight)
    if np.isnan(seconds).all():
        return placement.grid, []
    version = "".join(granule.groups("")[5:]) or "unknown release"
    rank = (int(version),) if version.isdigit() else (0,)
    span = float(np.nanmin(seconds)), float(np.nanmax(seconds))
    where = (path, NAME, (placement, midnight), placement.grid, *span, version, rank)
    return placement.grid, [Image(*where, variable="soil_moisture", timing="retrieval")]


def _west_edge(file: h5py.File, direction: str) -> int | None:
    """Whether column 0 begins at 0° or at -180°, on which published readers disagree.

    None for a file with no retrievals.
    """
    per_degree = file[_MINUTES].shape[0] // 180
    band = file[_VALUES][(90 - _NORTH) * per_degree : (90 - _SOUTH) * per_degree] > 0
    land = {
        west: np.count_nonzero(band[:, (_WEST - west) * per_degree : (_EAST - west) * per_degree])
        for west in (0, -180)
    }
    for west, other in ((0, -180), (-180, 0)):
        if land[west] > 10 * (land[other] + per_degree**2):  # more than islands could give
            return west

    # With no pass over Africa, ask the clock: the wrong edge is twelve hours out in solar time.
    minutes = _stored(file[_MINUTES])(slice(None), slice(None))
    rows, cols = np.nonzero(
        (_stored(file[_VALUES])(slice(None), slice(None)) >= 0) & (minutes >= 0)
    )
    if not rows.size:
        return None
    lag = minutes[rows, cols] + 4 * cols / per_degree - _CROSSING[direction]
    agreement = np.cos(2 * np.pi * lag / 1440).mean()
    if abs(agreement) < 0.7:
        raise UnusableError("neither its coastlines nor its times tell where its longitudes begin")
    return 0 if agreement > 0 else -180


def _stored(array: h5py.Dataset) -> Callable[[slice, slice], np.ndarray]:
    def fetch(rows: slice, cols: slice) -> np.ndarray:
        values = array[rows, cols]
        return np.where(values >= 0, values, np.float32("nan")).reshape(values.shape[:2])

    return fetch


def _seconds(file: h5py.File, placement: Placement, window: Grid, midnight: float) -> np.ndarray:
    seconds = placement.read(window, _stored(file[_MINUTES])).astype(float) * 60
    if (seconds > 1.1 * DAY).any():  # the day's last half orbit may end after midnight
        raise UnusableError(f"its {_MINUTES} is not in minutes of the day")
    return seconds + midnight


def _load(file: h5py.File, image: Image, window: Grid, quality: str, extras: bool) -> Retrievals:
    placement, midnight = image.layer
    percent = float(np.ravel(file[_VALUES].attrs.get("SCALE FACTOR", 0.1))[0])
    moisture = (placement.read(window, _stored(file[_VALUES])) * (percent / 100)).astype(np.float32)
    seconds = _seconds(file, placement, window, midnight)
    return Retrievals(seconds, {"soil_moisture": moisture}, {"outside 0 to 1": moisture > 1})


READER = Reader(
    NAME,
    _scan,
    _load,
    detect=lambda file: has(file, _VALUES),
    variable="soil_moisture",
    extras=(),
    porosity=False,
)
