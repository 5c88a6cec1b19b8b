"""Product NetCDF, zipped NetCDF and Zarr: a known product, or variables that the user names."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smgrid.core.units import EXAMPLES, Conversion
from smgrid.core.variables import LIMITS, MOISTURE, measured_as
from smgrid.grids.grid import Grid
from smgrid.grids.placement import Placement
from smgrid.readers.cf import (
    BY_SMGRID,
    NETCDF,
    advise_naming,
    decode_seconds,
    is_packed,
    own_names,
    own_stamping,
    own_units,
    units_in,
)
from smgrid.readers.formats import cf_arrays as axes
from smgrid.readers.formats.cf_arrays import Array, Group, Input
from smgrid.readers.formats.cf_layouts import is_trmm_hdf4, open_grid
from smgrid.readers.formats.cf_times import Times, times_of
from smgrid.readers.problems import (
    ROUNDING_MM,
    NothingWantedError,
    UnusableError,
    check_possible,
    impossible,
)
from smgrid.readers.products import ANY_GRID, Product, has_known_title, product_named, recognise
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

NAME = "CF grid"
_WORDS = (
    "title",
    "id",
    "source",
    "product",
    "FileHeader",
    "Filename",
    "GRIB_centre",
    "Title",
    "author",
    "note2",
    "HDF_GLOBAL.FileHeader",
    "time_coverage_duration",
)
_BLOCK_VALUES = 8_000_000
_SMALL_ARRAY = 100_000  # values; such an array is read for all times at once
_LEAST_COUNTED = 0.9
# The share of a map that may be impossible, for a trusted layer and for any other. Beyond that,
# the units must be wrong.
_TOLERATED = {True: 0.5, False: 0.01}
# By how much packing or a model's arithmetic can take a value below zero.
_ROUNDING = {"precipitation": ROUNDING_MM, "soil_moisture": 1e-4}


@dataclass(frozen=True, slots=True)
class Layer:
    """Where a variable is in a file. An image's ``layer`` is this and an index along time."""

    inner: str
    name: str
    dims: tuple[str, str, str]  # time (or ''), y and x
    placement: Placement
    change: Conversion
    product: str
    trusted: bool  # a known product, in its own units


@dataclass(frozen=True)
class _File:
    """One part of an input, and what is known of it."""

    source: Input
    inner: str
    part: Group
    known: Product
    words: str
    request: Request


def _sniff(path: str, head: bytes) -> bool:
    if not (path.endswith("/") or head.startswith((*NETCDF, b"PK"))):
        return False
    with open_grid(path) as source:
        return any(axes.has_maps(source.part(name)) for name in source.names())


def _scan(source: Input, path: str, request: Request) -> tuple[Grid, list[Image]]:
    images: list[Image] = []
    held: list[str] = []
    familiar = bool(request.names)
    # An array in a group may be named with its path.
    request = replace(request, names={v: n.rpartition("/")[2] for v, n in request.names.items()})
    for inner in source.names():
        part = source.part(inner)
        maps = {name: yx for name, a in part.arrays.items() if (yx := axes.axes_of(part, a))}
        if not maps:
            raise UnusableError("it has no 1-D x and y; put it on a regular grid first")
        name = os.path.basename(inner or path.rstrip("/"))
        words = " ".join([name, *(str(part.attrs.get(key, "")) for key in _WORDS)])
        x = axes.centres(next(iter(maps.values()))[1])
        known = recognise("grid", part.arrays, words, abs(x[1] - x[0]) if x.size > 1 else None)
        if known.once_unknown and any(
            request.earlier.get(variable, "").startswith(ANY_GRID.name)
            for variable, own in ({"precipitation": "precipitation"} | dict(request.names)).items()
            if own in maps
        ):
            known = ANY_GRID
        file = _File(source, inner, part, known, words, request)
        units = {own: units_in(part.arrays[own].attrs) for own in maps}
        names = own_names(known, units, words, request.names, request.units)
        for variable, own in names.items():
            images += _images(file, variable, part.arrays[own], *maps[own])
        held += [own for own in maps if own.lower() not in ("lat", "lon")]
        familiar |= has_known_title(f"{words} {part.attrs.get('history', '')}")
        familiar |= known is not ANY_GRID
    if images:
        return images[0].grid, images
    asked = " or ".join(map(repr, request.names.values()))
    cause = f"it has no variable {asked}" if asked else "smgrid knows none of its variables"
    advice = advise_naming(cause, next(iter(request.names), "soil_moisture"), held)
    raise NothingWantedError(advice) if familiar else UnusableError(advice)


def _units(file: _File, variable: str, array: Array, edition: str) -> tuple[str, Conversion]:
    stated = file.request.units.get(variable)
    if measured_as(variable) in EXAMPLES:
        return own_units(file.known, variable, array.name, array.attrs, stated, edition)
    # Among packed amounts, flags only mark cloud, sea and the like.
    classes = array.attrs.keys() & {"flag_values", "flag_meanings"} and not is_packed(array.attrs)
    return stated or (CLASSES if classes else units_in(array.attrs)), Conversion()


def _timing(file: _File, variable: str, change: Conversion, dated: bool) -> Timing:
    if variable in MOISTURE:
        return "retrieval" if file.known.kind == "satellite" else "state"
    if variable == "precipitation":
        return "running" if change.running else "total"
    if variable == "air_temperature":
        return "mean"
    return "state" if dated and variable != "porosity" else "static"


def _images(file: _File, variable: str, array: Array, y: Array, x: Array) -> Iterator[Image]:
    known, part = file.known, file.part
    placement = axes.placement_of(part, array, y, x, known.cell, known.cell_height)
    time = axes.time_of(part, array)
    times = times_of(part, array, time, known, file.words, variable)
    variable = _as_reduced(variable, array, times)
    rain = variable == "precipitation"
    units, change = _units(file, variable, array, times.edition.rain_units if rain else "")
    along = time.dims[0] if time and time.dims and time.dims[0] in array.dims else ""
    timing = _timing(file, variable, change, bool(along) or times.has_periods)
    expected = (*y.dims, *x.dims, "expver", "" if timing == "static" else along)
    for dim, size in zip(array.dims, array.shape, strict=True):
        if size > 1 and dim not in expected:
            raise UnusableError(f"{array.name} has {size} values along {dim}; save one of them")

    trusted = known is not ANY_GRID and variable not in file.request.units
    layer = Layer(
        file.inner,
        array.name,
        (along, y.dims[0], x.dims[0]),
        placement,
        change,
        known.name,
        trusted,
    )
    edition = re.search(known.edition, file.words) if known.edition else None
    version, rank = known.version(file.words) if known.version else ("", ())
    image = Image(
        *(file.source.path, NAME, (layer, 0), placement.grid),
        *(*STATIC, version, rank),
        variable=variable,
        timing=timing,
        product=" ".join([known.name, *(edition.groups() if edition else ())]),
        units=units,
        stamping=own_stamping(variable, array.name, array.attrs, change, BY_SMGRID in part.attrs),
    )
    if timing == "static":
        yield image
    elif timing == "retrieval":
        yield from _retrievals(file, image, times)
    elif not times.dated:
        raise UnusableError(f"{array.name} has no time axis in units like 'days since 1970-01-01'")
    else:
        stamps, spans = times.checked(), times.spans(timing)
        ranks = _ranks(part, len(stamps), rank)
        meaning, warning = times.notes(variable, spans, file.request.units.get(variable))
        image = replace(image, meaning=meaning, warning=warning)
        if known.era5 and timing == "total" and math.isnan(spans[0][0]):
            image = replace(image, stamping=Stamping("hour or sum"))
        for index, (stamp, (start, end)) in enumerate(zip(stamps, spans, strict=True)):
            when = {"start": start, "end": end, "stamp": stamp}
            yield replace(image, layer=(layer, index), rank=ranks[index], **when)  # type: ignore[arg-type]


def _as_reduced(variable: str, array: Array, times: Times) -> str:
    """A day's highest or lowest value is not its mean."""
    statistic = times.edition.statistic
    if statistic == "mean" or variable not in (*MOISTURE, "air_temperature"):
        return variable
    if variable == "air_temperature" and statistic[:3] in ("max", "min"):
        return f"{statistic[:3]}imum_air_temperature"
    raise UnusableError(f"{array.name} is each day's {statistic}; download the daily mean")


def _ranks(part: Group, count: int, rank: tuple[int, ...]) -> list[tuple[int, ...]]:
    """ERA5's final values (expver 1) win over its preliminary ones."""
    if (expver := part.arrays.get("expver")) is None:
        return [rank] * count
    if expver.dims == ("expver",) or math.prod(expver.shape) not in (1, count):
        return [(1,)] * count
    marks = np.broadcast_to(np.ravel(expver.stored(...)), count)
    return [(1,) if str(mark).lstrip("0") == "1" else (0,) for mark in marks]


def _retrievals(file: _File, image: Image, times: Times) -> Iterator[Image]:
    layer, own = image.layer[0], file.known.acquired
    timed = file.known.acquired_in(file.part.arrays)
    if re.search(r"MIR_CLF3[DEM]", file.words):
        raise UnusableError("it is SMOS's 10-day or monthly summary; use the daily files")
    if not times.dated and not timed:
        raise UnusableError(
            f"it lacks {own[0] if own else 'a time axis'}, to tell when it was seen"
        )
    window = file.request.crop(image.grid)
    stamps: list[float | None] = [*times.checked()] if times.dated else [None]
    image = replace(image, warning=times.retrieval_warning())
    for index, stamp in enumerate(stamps):
        first = last = math.nan if stamp is None else stamp
        dated = replace(image, layer=(layer, index), stamp=stamp)
        if timed and window.size:
            seconds = _acquired(file.source, dated, window)
            if not np.isnan(seconds).all():
                first, last = float(np.nanmin(seconds)), float(np.nanmax(seconds))
        yield replace(dated, start=first, end=last)


def _load(
    source: Input, image: Image, window: Grid, quality: str = "all", extras: bool = False
) -> np.ndarray | Retrievals:
    layer: Layer = image.layer[0]
    known, held = product_named(layer.product), source.part(layer.inner).arrays
    like = measured_as(image.variable)
    scale = layer.change.scale * (image.end - image.start if layer.change.per_second else 1)
    values = _map(source, image, layer.name, window) * scale + layer.change.shift
    if known.counted and f"{layer.name}_cnt" in held:
        share = _map(source, image, f"{layer.name}_cnt", window) / known.counted
        share[~(share >= _LEAST_COUNTED)] = np.nan
        # A rate is the mean of the pieces that were there, and an amount is their sum.
        values = values / (np.sign(share) if layer.change.per_second else share)
    values = values.astype(np.float32)
    if like not in LIMITS:
        return values
    values[(values < 0) & (values > -_ROUNDING.get(like, 0))] = 0
    if image.timing != "retrieval":
        check_possible(like, layer.name, values, _TOLERATED[layer.trusted])
        values[next(iter(impossible(like, values).values()))] = np.nan
        return values

    found = Retrievals(_acquired(source, image, window), {image.variable: values})
    for rule, name, fails in known.rules_for(quality, held):
        found.failed[rule] = fails(_map(source, image, name, window))
    kept, _ = found.screen(np.ones(window.shape, bool))
    check_possible(like, layer.name, values[kept], _TOLERATED[layer.trusted])
    found.failed |= {rule: odd for rule, odd in impossible(like, values).items() if odd.any()}
    return found


def _acquired(source: Input, image: Image, window: Grid) -> np.ndarray:
    """When each cell that has a value was seen: its own time, or else the file's."""
    layer: Layer = image.layer[0]
    held = source.part(layer.inner).arrays
    seen = ~np.isnan(_map(source, image, layer.name, window))
    nominal = np.where(seen, np.nan if image.stamp is None else image.stamp, np.nan)
    if (own := product_named(layer.product).acquired_in(held)) is None:
        return nominal
    name, units, addend = own
    numbers = np.where(seen, _map(source, image, name, window), np.nan)
    seconds = decode_seconds(numbers, held[name], units)
    if addend:
        seconds = seconds + _map(source, image, addend, window)
    return np.where(np.isnan(seconds), nominal, seconds)


def _map(source: Input, image: Image, name: str, window: Grid) -> np.ndarray:
    """One map, which the caller must not change. A whole chunk of times is read and kept."""
    layer, index = image.layer
    part = source.part(layer.inner)
    array, key = part.arrays[name], f"{layer.inner}/{name}"
    kept, times, block = source.blocks.get(key, (None, range(0), None))
    if kept != window or index not in times:
        times = range(index, index + 1)
        if layer.dims[0] in array.dims:
            axis = array.dims.index(layer.dims[0])
            chunk = array.chunks[axis] if array.chunks else 1
            chunk = array.shape[axis] if math.prod(array.shape) <= _SMALL_ARRAY else chunk
            count = min(chunk, max(1, _BLOCK_VALUES // window.size))
            first = index - index % chunk % count
            last = min(first + count, index - index % chunk + chunk, array.shape[axis])
            times = range(first, last)
        block = layer.placement.read(window, lambda *yx: _block(part, array, layer, times, *yx))
        source.blocks[key] = window, times, block
    return block[index - times.start]


def _block(
    part: Group, array: Array, layer: Layer, times: range, rows: slice, cols: slice
) -> np.ndarray:
    """On (time, y, x), in the file's own directions."""
    where: dict[str, Any] = dict(
        zip(layer.dims, (slice(times[0], times.stop), rows, cols), strict=True)
    )
    where["expver"] = slice(None)
    values = array.numbers(tuple(where.get(dim, 0) for dim in array.dims))
    dims = [dim for dim in array.dims if dim in where]
    values = values.transpose([dims.index(dim) for dim in ("expver", *layer.dims) if dim in dims])
    if "expver" in dims:  # the final value, or else the preliminary: never their sum
        numbered = part.arrays.get("expver")
        order = np.argsort(numbered.stored(...)) if numbered else np.arange(len(values))
        copies, values = values[order[1:]], values[order[0]]
        for copy in copies:
            values = np.where(np.isnan(values), copy, values)
    return values if values.ndim == 3 else np.broadcast_to(values, (len(times), *values.shape))


READER = Reader(
    NAME, _scan, _load, sniff=_sniff, open=open_grid, named=True, extras=(), porosity=False
)
# It only claims the files. Their images are the reader's above.
TRMM_READER = replace(READER, name="TRMM HDF4", sniff=lambda path, _: is_trmm_hdf4(path))
