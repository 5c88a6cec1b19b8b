"""GeoTIFF maps, such as elevation, soil texture and land cover."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smgrid.core.errors import option
from smgrid.core.extras import require
from smgrid.core.paths import file_name
from smgrid.core.units import DAY
from smgrid.core.variables import MEASURED
from smgrid.grids.grid import Grid
from smgrid.grids.placement import IrregularError, Placement, place
from smgrid.readers.choices import MOST_CELLS, converted, matches_name, units_of
from smgrid.readers.files import local_copy
from smgrid.readers.problems import UnusableError
from smgrid.readers.protocol import CLASSES, STATIC, Image, Reader, Request

NAME = "GeoTIFF"
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_LONGEST_SIDE = 2**22  # cells
_DIGITS = {"%Y": 4, "%j": 3, "%m": 2, "%d": 2, "%H": 2, "%M": 2}
_RESERVED = ("x", "y", "time", "lat", "lon", "crs", "flag", "status")


class _Band(NamedTuple):
    number: int
    period: tuple[float, float] | None = None  # from the file's name


@contextmanager
def _open(path: str) -> Iterator[Any]:
    rasterio = require("rasterio", "geotiff")
    # The scan refuses a file with no position. In threads, catch_warnings could hide any warning.
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    with local_copy(path) as local, closing(rasterio.open(local, driver="GTiff")) as file:
        yield file


def _scan(file: Any, path: str, request: Request) -> tuple[Grid | None, list[Image]]:
    placement, images = _placement(file), []
    for variable, band in (_named(file, path, request.names) or _unnamed(file, path)).items():
        index, period = band.number - 1, band.period or _tagged_time(file)
        if variable in ("precipitation", "air_temperature"):
            raise UnusableError(f"a GeoTIFF cannot say what time its {variable} covers; use NetCDF")
        if variable in MEASURED and not period:
            example = option("variable", {variable: "sm_%Y%m%d.tif"})
            raise UnusableError(f"its {variable} has no date; show where it is, as in {example}")
        paletted = file.colorinterp[index].name == "palette"
        own = CLASSES if paletted else file.units[index] or file.tags(band.number).get("units", "")
        units, change = units_of(variable, request.units, own)
        warning = ""
        if not units and "int" in file.dtypes[index] and file.scales[index] == 1:
            warning = (
                f"{variable} has whole numbers and no units, and is averaged onto other grids. If "
                f"they are classes, add {option('units', {variable: CLASSES})}; if not, give its "
                "units."
            )
        layer = (placement, band.number, change)
        where = (path, NAME, layer, placement.grid, *(period or STATIC), "", ())
        timing: Any = "state" if period else "static"
        images.append(Image(*where, variable=variable, timing=timing, units=units, warning=warning))
    return placement.grid, images


def _placement(file: Any) -> Placement:
    dx, skew_x, west, skew_y, dy, top = file.transform[:6]
    if file.crs is None or file.transform.is_identity:
        raise UnusableError("the TIFF has no projection or no position; set them with gdal_edit")
    if skew_x or skew_y:
        raise UnusableError("its cells are rotated; make it north-up with gdalwarp")
    if max(file.shape) > _LONGEST_SIDE or any("complex" in kind for kind in file.dtypes):
        raise UnusableError("it is too large, or holds complex numbers")
    y, x = top + (np.arange(file.height) + 0.5) * dy, west + (np.arange(file.width) + 0.5) * dx
    try:
        return place(y, x, file.crs.to_wkt(), abs(dy if file.height == 1 else dx))
    except IrregularError as error:
        raise UnusableError(str(error)) from None


def _named(file: Any, path: str, names: Mapping[str, str]) -> dict[str, _Band]:
    """The bands that the user means, by FILE, FILE:BAND or a band's description."""
    bands = {}
    for variable, text in names.items():
        pattern, number = text, 0
        if numbered := re.fullmatch(r"(.+):(\d{1,5})", text):
            pattern, number = numbered[1], int(numbered[2])
        if file.descriptions.count(text) == 1:
            bands[variable] = _Band(file.descriptions.index(text) + 1)
        elif matches_name(path, _with_digits(pattern)):
            if not (0 < number <= file.count or (not numbered and file.count == 1)):
                example = option("variable", {variable: f"{pattern}:1"})
                raise UnusableError(f"it has {file.count} band(s); choose one, as in {example}")
            bands[variable] = _Band(number or 1, _dated(path, pattern))
    return bands


def _unnamed(file: Any, path: str) -> dict[str, _Band]:
    """Each band, under its description or else the file's name."""
    stem, bands = file_name(path).rsplit(".", 1)[0], {}
    for number, description in enumerate(file.descriptions, 1):
        alone = file.descriptions.count(description) == 1
        name = _identifier((description or stem) + ("" if alone else f"_{number}"))
        if name in bands or name in _RESERVED:
            name += f"_{number}"
        bands[name] = _Band(number)
    return bands


def _identifier(text: str) -> str:
    name = re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")
    return name if name[:1].isalpha() else f"map_{name}"


def _with_digits(pattern: str) -> str:
    return re.sub("|".join(_DIGITS), lambda code: "[0-9]" * _DIGITS[code[0]], pattern)


def _dated(path: str, pattern: str) -> tuple[float, float] | None:
    """The year, month, day or instant at the pattern's % codes."""
    pattern = file_name(pattern)
    if not (codes := re.findall("|".join(_DIGITS), pattern)):
        return None
    wild = {"*": ".*?", "?": "."} | {code: rf"(\d{{{n}}})" for code, n in _DIGITS.items()}
    expression = "".join(wild.get(part) or re.escape(part) for part in re.findall("%.|.", pattern))
    found = re.search(expression, file_name(path))
    try:
        if not found or "%Y" not in codes or len(set(codes)) < len(codes):
            raise ValueError
        start = pd.Timestamp(datetime.strptime(" ".join(found.groups()), " ".join(codes)))
    except ValueError:
        raise UnusableError(f"its name has no date of the form {pattern}") from None
    if "%H" in codes:
        return start.timestamp(), start.timestamp()
    if "%d" in codes or "%j" in codes:
        return start.timestamp(), start.timestamp() + DAY
    end = start + pd.DateOffset(months=1 if "%m" in codes else 12)
    return start.timestamp(), end.timestamp()


def _tagged_time(file: Any) -> tuple[float, float] | None:
    """As ``smgrid export`` writes it."""
    try:
        instant = pd.Timestamp(datetime.fromisoformat(file.tags().get("time", ""))).timestamp()
    except ValueError:
        return None
    return instant, instant


def _load(file: Any, image: Image, window: Grid) -> np.ndarray:
    placement, band, change = image.layer
    if window.size > MOST_CELLS:
        raise UnusableError(
            f"{window.size:,} of its cells are needed, over the limit of {MOST_CELLS:,}; give a "
            "smaller box, or coarsen it with gdalwarp"
        )

    def fetch(rows: slice, cols: slice) -> np.ndarray:
        spans = ((rows.start, rows.stop), (cols.start, cols.stop))
        stored = file.read(band, window=spans, masked=True)
        with np.errstate(over="ignore"):  # a float64 fill
            values = stored.astype(np.float32).filled(np.nan)
        values[(values == -9999) | (values == -32768)] = np.nan  # fills that may be undeclared
        return values * file.scales[band - 1] + file.offsets[band - 1]

    return converted(placement.read(window, fetch), image.variable, change).astype(np.float32)


READER = Reader(
    NAME, _scan, _load, sniff=lambda _, head: head.startswith(_SIGNATURES), open=_open, named=True
)
