"""MODIS land tiles in HDF4, on the sinusoidal grid."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from smgrid.core.errors import option
from smgrid.core.extras import require
from smgrid.grids.grid import Grid
from smgrid.grids.placement import Placement, place
from smgrid.readers.choices import converted, units_of
from smgrid.readers.files import local_copy
from smgrid.readers.problems import NothingWantedError, UnusableError
from smgrid.readers.protocol import CLASSES, Image, Reader, Request

NAME = "MODIS"
_RADIUS = 6371007.181
_SINUSOIDAL = f"+proj=sinu +R={_RADIUS} +units=m"
_TILE = np.pi * _RADIUS / 18
_LIBRARY = threading.Lock()  # HDF4 is not safe in threads
_WORST_KEPT = {"recommended": 0, "paper": 1}  # of 0 good, 1 doubtful, 2 and 3 cloud, snow or none


class _Known(NamedTuple):
    variable: str
    pattern: str  # of the array's name
    flags: str  # the array that rates it, as a replacement for the pattern
    units: str


_KNOWN = (
    _Known("land_surface_temperature_day", r"LST_Day_\dkm", "QC_Day", "K"),
    _Known("land_surface_temperature_night", r"LST_Night_\dkm", "QC_Night", "K"),
    _Known("ndvi", r"(.+) NDVI", r"\1 pixel reliability", "1"),
    _Known("", r"(.+) EVI", r"\1 pixel reliability", "1"),
)


@contextmanager
def opened(path: str) -> Iterator[Any]:
    hdf = require("pyhdf.SD", "modis")
    with _LIBRARY:
        try:
            file = hdf.SD(path)
            try:
                yield file
            finally:
                file.end()
        except hdf.HDF4Error as error:
            raise OSError(str(error)) from None


@contextmanager
def selected(file: Any, name: str) -> Iterator[Any]:
    array = file.select(name)
    try:
        yield array
    finally:
        array.endaccess()  # now, and not whenever it is collected, outside the lock


def _scan(local: str, path: str, request: Request) -> tuple[Grid | None, list[Image]]:
    with opened(local) as file:
        attrs, shapes = file.attributes(), {name: each[1] for name, each in file.datasets().items()}
        structure, core = (str(attrs.get(f"{part}Metadata.0", "")) for part in ("Struct", "Core"))
        if "GCTP_SNSOID" not in structure:
            raise UnusableError("an HDF4 file that is not a MODIS tile on the sinusoidal grid")
        product, collection = _stated(core, "SHORTNAME"), _stated(core, "VERSIONID")
        # The last instant is 23:59:59, or that with a fraction.
        start, end = _time(core, "BEGINNING"), _time(core, "ENDING") + 1
        made = re.sub(r"\D", "", _stated(core, "PRODUCTIONDATETIME"))[:14]
        rank = (int(collection.ljust(2, "0")), int(made or 0))  # 6.1 is written 61

        images = []
        for variable, name in _chosen(list(shapes), request).items():
            if len(shapes[name]) != 2:
                raise UnusableError(f"{name} is not one map")
            with selected(file, name) as array:
                own = array.attributes()
            known = next((each for each in _KNOWN if re.fullmatch(each.pattern, name)), None)
            own_units = known.units if known else str(own.get("units", "")).strip("\0 ")
            if name.startswith(("LC_Type", "LC_Prop")) or own_units.startswith("class"):
                own_units = CLASSES
            units, change = units_of(variable, request.units, own_units)
            flags = ""
            if known and request.quality in _WORST_KEPT:
                flags = re.sub(known.pattern, known.flags, name)
                if flags not in shapes:
                    raise UnusableError(f"it lacks {flags}; request that too, or use quality 'all'")
            placement = _placement(structure, shapes[name])
            screen = (flags, _WORST_KEPT.get(request.quality))
            layer = (placement, name, _packing(product, name, own), screen, change)
            where = (path, NAME, layer, placement.grid, start, end, collection, rank)
            images.append(
                Image(*where, variable=variable, timing="state", product=product, units=units)
            )
    return images[0].grid, images


def _chosen(arrays: list[str], request: Request) -> dict[str, str]:
    """The arrays that the user names; if none, the usual ones."""
    chosen = {variable: name for variable, name in request.names.items() if name in arrays} or {
        known.variable: name
        for known in _KNOWN
        for name in arrays
        if known.variable and re.fullmatch(known.pattern, name)
    }
    if not chosen:
        raise NothingWantedError(
            f"it has no temperature or NDVI; choose with {option('variable', {'NAME': 'ARRAY'})} "
            f"from {', '.join(arrays)}"
        )
    return chosen


def _stated(core: str, name: str) -> str:
    found = re.search(rf'\bOBJECT\s*=\s*{name}\s.*?VALUE\s*=\s*"?([^"\r\n]*)', core, re.DOTALL)
    if not found:
        raise UnusableError(f"its metadata lack {name}; use the file as distributed")
    return found[1].strip()


def _time(core: str, which: str) -> float:
    day, clock = (_stated(core, f"RANGE{which}{part}") for part in ("DATE", "TIME"))
    return float(np.datetime64(f"{day}T{clock[:8]}", "s").astype(int))


def _placement(structure: str, shape: tuple[int, int]) -> Placement:
    corners = re.search(
        r"UpperLeftPointMtrs=\((.+?),(.+?)\)\s*LowerRightMtrs=\((.+?),(.+?)\)", structure
    )
    if not corners or not all(np.isfinite(edges := np.array(corners.groups(), float))):
        raise UnusableError("its metadata lack its corners; use the file as distributed")
    # Corners are rounded, so go by whole cells, or tiles would not share a lattice.
    width = (edges[2] - edges[0]) / shape[1]
    size = _TILE / round(_TILE / width) if 1 < width < _TILE else _TILE
    west, north, east, south = cells = np.rint(edges / size)
    if np.abs(edges / size - cells).max() > 0.01 or (north - south, east - west) != tuple(shape):
        raise UnusableError("its corners are not on the MODIS sinusoidal grid")
    y, x = north - 0.5 - np.arange(shape[0]), west + 0.5 + np.arange(shape[1])
    return place(y * size, x * size, _SINUSOIDAL, size)


def _packing(product: str, name: str, attrs: dict[str, Any]) -> tuple[float, float]:
    """The factor and the offset. MODIS's teams mean different things by the same attributes."""
    scale, offset = float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))
    if product[3:5] == "13" and scale >= 1 and not offset:
        return 1 / scale, 0.0
    if product[3:5] in ("11", "21") or (scale <= 1 and not offset):
        return scale, offset
    raise UnusableError(
        f"{name} has a scale_factor of {scale:g} and an add_offset of {offset:g}, which MODIS "
        "products apply in different ways; unpack it to a GeoTIFF first"
    )


def _load(local: str, image: Image, window: Grid) -> np.ndarray:
    placement, name, (scale, offset), (flags, worst), change = image.layer

    def fetch(rows: slice, cols: slice) -> np.ndarray:
        where = (rows.start, cols.start), (rows.stop - rows.start, cols.stop - cols.start)
        with opened(local) as file:
            with selected(file, name) as array:
                stored, attrs = array.get(*where), array.attributes()
            low, high = attrs.get("valid_range", (-np.inf, np.inf))
            valid = (stored >= low) & (stored <= high)
            if isinstance(fill := attrs.get("_FillValue"), int | float):  # QC's is the text "NA"
                valid &= stored != fill
            if flags:
                with selected(file, flags) as array:
                    valid &= array.get(*where) & 3 <= worst  # reliability's fill, -1, gives 3
        return np.where(valid, stored * scale + offset, np.nan)

    return converted(placement.read(window, fetch), image.variable, change).astype(np.float32)


READER = Reader(
    NAME,
    _scan,
    _load,
    sniff=lambda _, head: head.startswith(b"\x0e\x03\x13\x01"),
    open=local_copy,
    named=True,
)
