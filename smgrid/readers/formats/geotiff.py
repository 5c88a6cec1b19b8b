"""GeoTIFF and BIL maps: CHIRPS, PRISM, SMAP from AppEEARS, and any that the user names."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smgrid.core.errors import option
from smgrid.core.limits import MOST_CELLS
from smgrid.core.paths import file_name
from smgrid.core.units import DAY, HOUR, Conversion
from smgrid.core.variables import MEASURED, WEATHER
from smgrid.grids.grid import Grid
from smgrid.grids.placement import IrregularError, Placement, place
from smgrid.readers.choices import converted, matches_name, units_of
from smgrid.readers.files import Member
from smgrid.readers.formats.raster_files import Rasters, beside, exists, is_raster, open_raster
from smgrid.readers.formats.raster_names import (
    KnownName,
    Period,
    dated,
    known_name,
    overpass_seconds,
    period_of,
    with_digits,
)
from smgrid.readers.problems import (
    ROUNDING_MM,
    NothingWantedError,
    UnusableError,
    errors_of,
    impossible,
)
from smgrid.readers.protocol import (
    CLASSES,
    STATIC,
    Image,
    Reader,
    Request,
    Retrievals,
    Stamping,
    Timing,
)

NAME = "GeoTIFF"
_LONGEST_SIDE = 2**22  # cells
_YEAR = 365 * DAY
_RESERVED = ("x", "y", "time", "lat", "lon", "crs", "flag", "status")
_SMAP_TIME, _SMAP_EPOCH = "tb_time_seconds", 946_728_000  # seconds since 2000-01-01 12:00
_PASS_DOUBT = 1.25 * HOUR  # how far from 06:00 or 18:00 local time SMAP sees a cell


class _Band(NamedTuple):
    number: int
    period: Period | None = None  # from the file's name


class _Layer(NamedTuple):
    member: Member
    placement: Placement
    band: int
    change: Conversion


def _scan(rasters: Rasters, path: str, request: Request) -> tuple[Grid | None, list[Image]]:
    images: list[Image] = []
    unwanted = ""
    for member in rasters.members():
        file = rasters.open(member)
        bands, known = _named(file, str(member), request.names), known_name(member)
        if known is None or _is_plain_map(known, member, bands, request):
            images += _maps(file, member, bands or _unnamed(file, str(member)), request)
        elif variables := _variables(known, bands, request):
            images += [_product_image(file, member, known, each, request) for each in variables]
        elif not _serves_another(known, member):
            advice = option("variable", {"NAME": known.layer})
            unwanted = f"its layer {known.layer} is not read unless you add {advice}"
    if unwanted and not images:
        raise NothingWantedError(unwanted)
    # PRISM's zips of a year's months hold the year too, which would be counted twice.
    if any(image.product and image.end - image.start < _YEAR for image in images):
        images = [image for image in images if not image.product or image.end - image.start < _YEAR]
    return images[0].grid if images else None, images


def _placement(file: Any, known: KnownName | None = None) -> Placement:
    dx, skew_x, west, skew_y, dy, top = file.transform[:6]
    # A product's BIL is in degrees, even if its .prj file has been left behind.
    crs = file.crs.to_wkt() if file.crs else "" if known and file.driver == "EHdr" else None
    if crs is None or file.transform.is_identity:
        raise UnusableError("the map has no projection or no position; set them with gdal_edit")
    if skew_x or skew_y:
        raise UnusableError("its cells are rotated; make it north-up with gdalwarp")
    if max(file.shape) > _LONGEST_SIDE or any("complex" in kind for kind in file.dtypes):
        raise UnusableError("it is too large, or holds complex numbers")
    y, x = top + (np.arange(file.height) + 0.5) * dy, west + (np.arange(file.width) + 0.5) * dx
    try:
        return place(y, x, crs, abs(dy if file.height == 1 else dx))
    except IrregularError as error:
        raise UnusableError(str(error)) from None


def _timing(variable: str, change: Conversion) -> Timing:
    if variable == "precipitation":
        return "running" if change.running else "total"
    return "mean" if variable == "air_temperature" else "state"


# Maps of no known product


def _maps(file: Any, member: Member, bands: dict[str, _Band], request: Request) -> Iterator[Image]:
    placement = _placement(file)
    for variable, band in bands.items():
        index, period = band.number - 1, band.period or _tagged_time(file)
        if variable in MEASURED and not period:
            example = option("variable", {variable: "name_%Y%m%d.tif"})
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
        layer = _Layer(member, placement, band.number, change)
        where = (member.path, NAME, layer, placement.grid, *(period or STATIC), "", ())
        timing = _timing(variable, change) if period else "static"
        image = Image(*where, variable=variable, timing=timing, units=units, warning=warning)
        yield _over_its_interval(image, band) if variable in WEATHER else image


def _over_its_interval(image: Image, band: _Band) -> Image:
    """Rain or air temperature is for the period in its name, or else ends at its time."""
    if image.timing == "running":
        return replace(image, start=image.end, stamp=image.end)
    if image.start == image.end:  # the spacing of all the files gives the length
        stamping = Stamping("unstated" if band.period else "end or month")
        return replace(image, start=math.nan, end=math.nan, stamp=image.end, stamping=stamping)
    length = image.end - image.start
    period = "UTC day" if length == DAY else "month" if length <= 31 * DAY else "year"
    warning = (
        f"Each map of {image.variable} is taken to cover the {period} in its name, and no more. "
        "For other intervals, use NetCDF with time bounds."
    )
    return replace(image, stamp=image.end, meaning=f"the {period} in its name", warning=warning)


def _named(file: Any, path: str, names: Mapping[str, str]) -> dict[str, _Band]:
    """The bands that the user means, by FILE, FILE:BAND or a band's description."""
    bands = {}
    for variable, text in names.items():
        pattern, number = text, 0
        if numbered := re.fullmatch(r"(.+):(\d{1,5})", text):
            pattern, number = numbered[1], int(numbered[2])
        if file.descriptions.count(text) == 1:
            bands[variable] = _Band(file.descriptions.index(text) + 1)
        elif matches_name(path, with_digits(pattern)):
            if not (0 < number <= file.count or (not numbered and file.count == 1)):
                example = option("variable", {variable: f"{pattern}:1"})
                raise UnusableError(f"it has {file.count} band(s); choose one, as in {example}")
            bands[variable] = _Band(number or 1, dated(path, pattern))
    return bands


def _unnamed(file: Any, path: str) -> dict[str, _Band]:
    """Each band, under its description or else the file's name."""
    stem, bands = _stem(path), {}
    for number, description in enumerate(file.descriptions, 1):
        alone = file.descriptions.count(description) == 1
        name = _identifier((description or stem) + ("" if alone else f"_{number}"))
        if name in bands or name in _RESERVED:
            name += f"_{number}"
        bands[name] = _Band(number)
    return bands


def _stem(path: str) -> str:
    return file_name(path).removesuffix(".gz").rsplit(".", 1)[0]


def _identifier(text: str) -> str:
    name = re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")
    return name if name[:1].isalpha() else f"map_{name}"


def _tagged_time(file: Any) -> Period | None:
    """As ``smgrid export`` writes it."""
    try:
        instant = pd.Timestamp(datetime.fromisoformat(file.tags().get("time", ""))).timestamp()
    except ValueError:
        return None
    return instant, instant


# Products that are known by their files' names


def _is_plain_map(
    known: KnownName, member: Member, bands: dict[str, _Band], request: Request
) -> bool:
    """Whether the user gives the file a name of their own, or a cube has already taken it so."""
    taken = (request.earlier.get(name, "") for name in (*bands, _identifier(_stem(str(member)))))
    return bool(bands.keys() - known.product.gives.keys()) or any(
        product.startswith(f"{NAME} on ") for product in taken
    )


def _variables(known: KnownName, bands: dict[str, _Band], request: Request) -> list[str]:
    gives, layer = known.product.gives, known.layer.lower()
    asked = [variable for variable, name in request.names.items() if name.lower() == layer]
    usual = [v for v in gives if layer in gives[v] and (v in bands or v not in request.names)]
    return asked or usual or ([] if _is_auxiliary(known) else list(bands))


def _is_auxiliary(known: KnownName) -> bool:
    screened = (name for rules in known.product.rules.values() for _, name, _ in rules)
    return known.layer in (_SMAP_TIME, *screened)


def _serves_another(known: KnownName, member: Member) -> bool:
    """Whether it holds the flags or the times of a file of soil moisture beside it."""
    return _is_auxiliary(known) and _sister(known, member, "soil_moisture") is not None


def _sister(known: KnownName, member: Member, layer: str) -> Member | None:
    other = beside(member, known.with_part("layer", layer))
    return other if exists(other) else None


def _product_image(
    file: Any, member: Member, known: KnownName, variable: str, request: Request
) -> Image:
    if file.count != 1:
        raise UnusableError(f"it has {file.count} bands, but a file of {known.label} has one")
    placement, own = _placement(file, known), known.product.units
    usual = own.get(known.layer.lower()) or own.get(variable, "")
    units, change = units_of(variable, request.units, usual)
    start, end = period_of(known, member, file.tags().get("TIFFTAG_DOCUMENTNAME", ""))
    image = Image(
        *(member.path, NAME, _Layer(member, placement, 1, change), placement.grid, start, end),
        *(known.part("stage").lower(), known.rank),
        variable=variable,
        timing=_timing(variable, change),
        product=known.label,
        units=units,
        stamp=(start + end) / 2 if known.product.stamp == "middle" else end,
    )
    if not known.part("overpass"):
        return image
    if variable != "soil_moisture":
        seconds = float(np.median(overpass_seconds(start, known.pass_hour, image.grid.lon)))
        return replace(image, start=seconds, end=seconds, stamp=None)
    return _overpass(file, replace(image, timing="retrieval", stamp=None), known, request)


def _overpass(file: Any, image: Image, known: KnownName, request: Request) -> Image:
    """With the first and last time in the crop, and a warning of the layers that it lacks."""
    layer = _Layer(*image.layer)
    member, window = layer.member, request.crop(image.grid)
    rules = known.product.rules.get(request.quality, [])
    lacking = [name for _, name, _ in rules if not _sister(known, member, name)]
    notes = []
    if lacking:
        notes.append(
            f"Some SMAP GeoTIFFs have no file of {' or '.join(lacking)} beside them, so quality "
            f"{request.quality!r} is not applied in full. Request those layers too."
        )
    seconds = np.empty(0)
    if window.size:
        seconds = _acquired(image, window, _values(file, layer, window))
        seconds = seconds[~np.isnan(seconds)]
    near_midnight = np.abs(seconds % DAY - DAY / 2) > DAY / 2 - _PASS_DOUBT
    if near_midnight.any() and not _sister(known, member, _SMAP_TIME):
        notes.append(
            "SMAP passes here near 00 UTC, so a GeoTIFF's name does not tell whether at the start "
            f"or the end of its day, and some times may be a day out. Request {_SMAP_TIME} too."
        )
    start, end = (seconds.min(), seconds.max()) if seconds.size else (math.nan, math.nan)
    return replace(image, start=float(start), end=float(end), warning=" ".join(notes))


def _acquired(image: Image, window: Grid, values: np.ndarray) -> np.ndarray:
    """When each cell that has a value was seen."""
    layer = _Layer(*image.layer)
    known = known_name(member := layer.member)
    assert known is not None
    seconds = overpass_seconds(period_of(known, member, "")[0], known.pass_hour, window.lon)
    if (own := _sister_values(known, layer, _SMAP_TIME, window)) is not None:
        seconds = np.where(own > 0, own + _SMAP_EPOCH, seconds)
    return np.where(np.isnan(values), np.nan, seconds)


def _sister_values(known: KnownName, layer: _Layer, name: str, window: Grid) -> np.ndarray | None:
    if (member := _sister(known, layer.member, name)) is None:
        return None
    with errors_of(member), open_raster(member) as file:
        if _placement(file, known) != layer.placement:
            raise UnusableError("its cells are not those of the soil moisture beside it")
        return _values(file, layer, window, np.float64 if name == _SMAP_TIME else np.float32)


# Values


def _values(file: Any, layer: _Layer, window: Grid, dtype: Any = np.float32) -> np.ndarray:
    if window.size > MOST_CELLS:
        raise UnusableError(
            f"{window.size:,} of its cells are needed, over the limit of {MOST_CELLS:,}; give a "
            "smaller box, or coarsen it with gdalwarp"
        )

    def fetch(rows: slice, cols: slice) -> np.ndarray:
        spans = ((rows.start, rows.stop), (cols.start, cols.stop))
        stored = file.read(layer.band, window=spans, masked=True)
        with np.errstate(over="ignore"):  # a float64 fill
            values = stored.astype(dtype).filled(np.nan)
        values[(values == -9999) | (values == -32768)] = np.nan  # fills that may be undeclared
        return values * file.scales[layer.band - 1] + file.offsets[layer.band - 1]

    return layer.placement.read(window, fetch)


def _load(
    rasters: Rasters, image: Image, window: Grid, quality: str = "all", extras: bool = False
) -> np.ndarray | Retrievals:
    layer = _Layer(*image.layer)
    values, change = _values(rasters.open(layer.member), layer, window), layer.change
    if image.timing == "retrieval":
        return _retrievals(image, window, (values * change.scale).astype(np.float32), quality)
    if change.per_second:
        change = Conversion(change.scale * (image.end - image.start))
    if image.variable == "precipitation":
        values[(values < 0) & (values * change.scale > -ROUNDING_MM)] = 0
    return converted(values, image.variable, change).astype(np.float32)


def _retrievals(image: Image, window: Grid, values: np.ndarray, quality: str) -> Retrievals:
    layer = _Layer(*image.layer)
    known = known_name(layer.member)
    assert known is not None
    found = Retrievals(_acquired(image, window, values), {image.variable: values})
    for rule, name, fails in known.product.rules.get(quality, []):
        if (flags := _sister_values(known, layer, name, window)) is not None:
            found.failed[rule] = fails(flags)
    found.failed |= {r: odd for r, odd in impossible(image.variable, values).items() if odd.any()}
    return found


READER = Reader(
    NAME, _scan, _load, sniff=is_raster, open=Rasters, named=True, extras=(), porosity=False
)
