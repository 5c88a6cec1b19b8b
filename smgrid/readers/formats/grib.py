"""ERA5, ERA5-Land and NLDAS-2 in GRIB, bare or in a zip."""

import io
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np

from smgrid.core.errors import option
from smgrid.core.extras import require
from smgrid.core.paths import open_binary
from smgrid.core.units import DAY, EXAMPLES, HOUR, Conversion, conversion
from smgrid.core.variables import LIMITS, MOISTURE
from smgrid.grids.grid import Grid
from smgrid.grids.placement import IrregularError, Placement, place
from smgrid.readers.cf import advise_naming
from smgrid.readers.files import FileOpener, Member
from smgrid.readers.formats.grib_messages import Message, messages_in
from smgrid.readers.formats.raster_files import names_in_zip
from smgrid.readers.intervals import cadence, intervals_of
from smgrid.readers.problems import (
    ROUNDING_MM,
    NothingWantedError,
    UnusableError,
    check_possible,
    impossible,
)
from smgrid.readers.products import product_named
from smgrid.readers.protocol import STATIC, Image, Reader, Request, Stamping, Timing

NAME = "GRIB"
_SUFFIXES = (".grib", ".grb", ".grib1", ".grib2", ".grb2")
_HOURLY, _MONTHLY, _MONTHLY_BY_HOUR = 1025, 1071, 1043  # ECMWF's streams oper, moda and mnth
_FILL = 9999  # GDAL's, for the cells that a bitmap leaves out
# GDAL takes far longer to open a small message than to decode it, so it is given many at once.
_BATCH_VALUES, _BATCH_MESSAGES = 2_000_000, 256
_UNITS = {"APCP": "mm", "SPFH": "kg kg-1", "PRES": "Pa", "sp": "Pa", "sd": "m", "lsm": "1"}
_UNITS |= dict.fromkeys(("t2m", "d2m", "skt", "stl1", "TMP"), "K")
_UNITS |= {f"swvl{layer}": "m3 m-3" for layer in range(1, 5)}


class _Batch(NamedTuple):
    """Messages of one parameter on one grid. An image's ``layer`` is this and an index."""

    inner: str
    name: str
    places: tuple[tuple[int, int], ...]  # each one's offset and length
    masked: bool
    placement: Placement
    change: Conversion


@dataclass
class _Input:
    path: str
    stack: ExitStack
    files: dict[str, IO[bytes]] = field(default_factory=dict)
    decoded: dict[str, tuple[tuple, np.ndarray]] = field(default_factory=dict)  # the last batches

    def file(self, inner: str) -> IO[bytes]:
        if inner not in self.files and inner:
            with FileOpener() as opener:
                self.files[inner] = io.BytesIO(opener.read(Member(self.path, inner)))
        elif inner not in self.files:
            self.files[inner] = self.stack.enter_context(open_binary(self.path))
        return self.files[inner]

    @contextmanager
    def dataset(self, inner: str, places: tuple[tuple[int, int], ...]) -> Iterator[Any]:
        """These messages as the bands of a rasterio dataset."""
        rasterio, file, content = require("rasterio", "geotiff"), self.file(inner), []
        for offset, length in places:
            file.seek(offset)
            content.append(file.read(length))
        with (
            rasterio.Env(GRIB_NORMALIZE_UNITS="NO"),  # or kelvin would become degrees Celsius
            rasterio.MemoryFile(b"".join(content), ext=".grib") as memory,
            memory.open(driver="GRIB") as dataset,
        ):
            if dataset.count != len(places):
                raise UnusableError("some of its messages cannot be decoded; request NetCDF")
            yield dataset


@contextmanager
def _open(path: str) -> Iterator[_Input]:
    with ExitStack() as stack:
        yield _Input(path, stack)


def _sniff(path: str, head: bytes) -> bool:
    if head.startswith(b"PK"):
        return bool(names_in_zip(path, _SUFFIXES))
    return head.startswith(b"GRIB") and head[7:8] in (b"", b"\1", b"\2")


def _scan(source: _Input, path: str, request: Request) -> tuple[Grid, list[Image]]:
    series: dict[tuple, list[Message]] = defaultdict(list)
    for inner in [""] if source.file("").read(2) != b"PK" else names_in_zip(path, _SUFFIXES):
        for each in messages_in(source.file(inner)):
            if each.system:
                series[inner, each.system, each.name, each.stream, each.grid].append(each)
    if not series:
        raise UnusableError(
            "it is GRIB, but not of ERA5, ERA5-Land or NLDAS-2; convert it to NetCDF with time "
            "bounds"
        )
    images: list[Image] = []
    for (inner, system, name, _, _), messages in series.items():
        # ERA5 has the names of ERA5-Land.
        usual = product_named("ERA5-Land" if system == "ERA5" else system).gives
        asked = [variable for variable, own in request.names.items() if name and own == name]
        for variable in asked or [v for v in usual if name in usual[v] and v not in request.names]:
            images += _images(source, inner, variable, messages, request)
    if not images:
        held = sorted({key[2] for key in series} - {""})
        variable = next(iter(request.names), "soil_moisture")
        raise NothingWantedError(advise_naming("it has no variable that is wanted", variable, held))
    return images[0].grid, images


def _images(
    source: _Input, inner: str, variable: str, messages: list[Message], request: Request
) -> Iterator[Image]:
    first, monthly = messages[0], _is_monthly(messages[0])
    messages = sorted(messages, key=lambda each: each.valid)
    units = request.units.get(variable) or _units(first)
    change = conversion(variable, units) if variable in EXAMPLES else Conversion()
    if change is None or (monthly and change.running):
        advice = option("units", {variable: "UNITS"})
        raise UnusableError(f"{first.name} in {units!r} cannot be {variable}; check {advice}")
    timing = _timing(variable, first.name, change)
    spans = _months(messages) if monthly else _hours(messages, timing)
    placement = _placement(source, inner, first)
    size = min(_BATCH_MESSAGES, max(1, _BATCH_VALUES // placement.grid.size))
    for at in range(0, len(messages), size):
        own = messages[at : at + size]
        places, masked = tuple((m.offset, m.length) for m in own), any(m.masked for m in own)
        batch = _Batch(inner, first.name, places, masked, placement, change)
        for index, (message, (start, end)) in enumerate(zip(own, spans[at:], strict=False)):
            yield Image(
                *(source.path, NAME, (batch, index), placement.grid, start, end, ""),
                rank=(int(message.final),) if first.stream else (),
                variable=variable,
                timing=timing,
                product=first.system + " monthly" * monthly,
                units=units,
                stamp=None if timing == "static" else start if monthly else message.valid,
            )


def _is_monthly(message: Message) -> bool:
    if message.stream == _MONTHLY_BY_HOUR:
        raise UnusableError(
            "it holds monthly means for each hour of the day, which are no time series; request "
            "the hourly data, or the plain monthly means"
        )
    if message.stream not in (0, _HOURLY, _MONTHLY):
        raise UnusableError("it holds ERA5's ensemble; request the reanalysis")
    return message.stream == _MONTHLY


def _units(message: Message) -> str:
    if message.name != "tp":
        return _UNITS[message.name]
    if message.stream == _MONTHLY:
        return "m/day"
    # ERA5-Land's total runs from 00 UTC, although its step range names only the last hour.
    return "m since 00 UTC" if message.system == "ERA5-Land" else "m"


def _timing(variable: str, name: str, change: Conversion) -> Timing:
    if variable == "precipitation":
        return "running" if change.running else "total"
    if variable == "air_temperature":
        return "mean"
    return "static" if name == "lsm" or variable == "porosity" else "state"


def _hours(messages: list[Message], timing: Timing) -> list[list[float]]:
    stamps = np.array([each.valid for each in messages])
    if np.isnan(stamps).any():
        raise UnusableError("its steps are in unusual units; request NetCDF")
    if timing in ("running", "static"):
        return [[stamp, stamp] if timing == "running" else [*STATIC] for stamp in stamps.tolist()]
    found = intervals_of(stamps, cadence(stamps), timing, Stamping("end", HOUR))
    return np.column_stack([found.starts, found.ends]).tolist()


def _months(messages: list[Message]) -> list[list[float]]:
    # The forecasts for a month's rain can begin at 18 UTC on the day before it.
    stamps = np.array([each.reference + DAY for each in messages])
    found = intervals_of(stamps, 31 * DAY, "total", Stamping("date"))
    return np.column_stack([found.starts, found.ends]).tolist()


def _placement(source: _Input, inner: str, message: Message) -> Placement:
    is_regular = (
        message.grid[5:6] == b"\0" if message.edition == 1 else not any(message.grid[12:14])
    )
    if not is_regular:
        raise UnusableError(
            "its grid is not regular in latitude and longitude; request such a grid"
        )
    with source.dataset(inner, ((message.offset, message.length),)) as file:
        (dx, _, west, _, dy, top), (height, width) = file.transform[:6], file.shape
    y, x = top + (np.arange(height) + 0.5) * dy, west + (np.arange(width) + 0.5) * dx
    try:
        return place(y, x, cell=round(abs(dx if width > 1 or height == 1 else dy), 6))
    except IrregularError as error:
        raise UnusableError(str(error)) from None


def _load(source: _Input, image: Image, window: Grid) -> np.ndarray:
    batch, index = image.layer
    key = (batch.inner, batch.places[0], window)
    kept, maps = source.decoded.get(batch.name, ((), np.empty(0)))
    if kept != key:
        with source.dataset(batch.inner, batch.places) as file:
            maps = batch.placement.read(
                window, lambda y, x: file.read(window=((y.start, y.stop), (x.start, x.stop)))
            )
        if batch.masked:
            maps[maps == _FILL] = np.nan
        source.decoded[batch.name] = key, maps
    change, variable = batch.change, image.variable
    scale = change.scale * (image.end - image.start if change.per_second else 1)
    values = (maps[index] * scale + change.shift).astype(np.float32)
    if variable in LIMITS:
        rounding = 1e-4 if variable in MOISTURE else ROUNDING_MM  # by packing
        values[(values < 0) & (values > -rounding)] = 0
        check_possible(variable, batch.name, values, 0.5)
        values[next(iter(impossible(variable, values).values()))] = np.nan
    return values


READER = Reader(NAME, _scan, _load, sniff=_sniff, open=_open, named=True)
