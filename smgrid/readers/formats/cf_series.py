"""CF time-series files: a known product, or variables that the user names."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import netCDF4
import numpy as np

from smgrid.core.errors import SmgridError
from smgrid.core.paths import read_bytes
from smgrid.core.units import DAY, HOUR, Conversion
from smgrid.core.variables import MEASURED, MOISTURE
from smgrid.grids.geometry import signed_longitude
from smgrid.readers.cf import (
    BY_SMGRID,
    LIBRARY,
    NETCDF,
    advise_naming,
    decode_seconds,
    open_netcdf,
    own_names,
    own_stamping,
    own_units,
    text,
    units_in,
    unpack,
)
from smgrid.readers.files import FileOpener, Member
from smgrid.readers.formats.cf_arrays import open_input
from smgrid.readers.intervals import cadence, falls_within_a_day, joined_series, without_rounding
from smgrid.readers.problems import (
    GranuleError,
    NothingWantedError,
    OnBad,
    UnusableError,
    check_possible,
    errors_of,
)
from smgrid.readers.products import ANY_SERIES, Product, product_named, recognise
from smgrid.readers.protocol import (
    Mark,
    Part,
    Place,
    Reader,
    Request,
    SeriesSource,
    Stamping,
    TimeSeries,
)

NAME = "CF time-series"
_TITLES = ("product", "product_id", "product_name", "product_full_name", "title", "source", "id")
_EDITIONS = ("product", "product_id", "version")
_TOLERATED = 0.2  # the share of a known product's values that may be impossible
_CDS_TIME = "valid_time"
_VALUES_A_READ = 20_000_000


@contextmanager
def _opened(member: Member) -> Iterator[netCDF4.Dataset]:
    with errors_of(member.path), FileOpener() as opener:
        content = opener.read(member) if member.inner else None
        if not member.inner and "://" in member.path:
            content = read_bytes(member.path)
        with LIBRARY, open_netcdf(member.path, content) as file:
            yield file


def _members(path: str) -> list[Member]:
    """The file itself, or the NetCDF files in a zip such as the CDS sends."""
    with errors_of(path), open_input(path) as source:
        return [Member(path, inner) for inner in source.names()]


def _is_series(file: netCDF4.Dataset) -> bool:
    """It says so, or its latitude and longitude lie along one and the same dimension."""
    lat, lon = _axis(file, "latitude", "lat"), _axis(file, "longitude", "lon")
    if text(file, "featureType").lower() == "timeseries":
        return True
    return lat is not None and lon is not None and lat.dimensions == lon.dimensions and lat.ndim < 2


class _Layout:
    """Where a file's locations are, and which of its records belong to each."""

    def __init__(self, file: netCDF4.Dataset) -> None:
        self.file = file
        lat, lon = _axis(file, "latitude", "lat"), _axis(file, "longitude", "lon")
        time = file.variables.get(_CDS_TIME)  # beside it, ``time`` is when a forecast began
        time = time if time is not None and time.ndim else _axis(file, "time", "time")
        if lat is None or lon is None or lat.dimensions != lon.dimensions or lat.ndim > 1:
            raise UnusableError("a time-series file needs a lat and a lon for each location")
        if time is None or not time.ndim:
            raise UnusableError("a time-series file needs a time variable")
        self._lat, self._lon, self.time = lat, lon, time
        self._index, self._sizes = (
            next(iter(file.get_variables_by_attributes(**{mark: lambda v: v is not None})), None)
            for mark in ("instance_dimension", "sample_dimension")
        )
        bounds = file.variables.get(text(time, "bounds"))
        self.bounds = bounds.name if bounds is not None and bounds.shape == (*time.shape, 2) else ""
        ragged = self._index is not None or self._sizes is not None
        self._dims = tuple(dict.fromkeys((*(() if ragged else lat.dimensions), *time.dimensions)))

    def names(self) -> list[str]:
        """The variables with a number for each record."""
        return [
            name
            for name, each in self.file.variables.items()
            if sorted(each.dimensions) == sorted(self._dims)
            and np.dtype(each.dtype).kind in "fiu"
            and each not in (self.time, self._index)
        ]

    def places(self) -> list[Place | None]:
        """None for the unused rows that some files are padded with."""
        lat, lon = (unpack(axis, axis[...]).ravel() for axis in (self._lat, self._lon))
        known = (np.abs(lat) <= 90) & (lon >= -180) & (lon <= 360)
        lon = signed_longitude(lon)
        rows = zip(self._ids(lat.size), lat.tolist(), lon.tolist(), known, strict=True)
        return [
            Place((name, y, x), (("location_id", name),), y, x) if real else None
            for name, y, x, real in rows
        ]

    def _ids(self, count: int) -> list:
        marked = self.file.get_variables_by_attributes(cf_role="timeseries_id")
        ids = self.file.variables.get("location_id", marked[0] if marked else None)
        if ids is None:
            return list(range(count))
        values = np.asarray(ids[...])
        if values.dtype.kind == "S":
            return [b"".join(row).decode(errors="replace") for row in values.reshape(count, -1)]
        return values.ravel().tolist()

    def records(self, rows: list[int]) -> "_Records":
        count = self._lat.size
        if self._index is not None:
            owners = self._index[:]
            if ((owners >= count) & ~np.isnan(unpack(self._index, owners))).any():
                raise UnusableError(f"{self._index.name} points beyond its {count} locations")
            order = np.argsort(owners, kind="stable")
            edges = np.searchsorted(owners[order], np.arange(count + 1))
            return _Records(self, slice(None), [order[edges[i] : edges[i + 1]] for i in rows])
        if self._sizes is not None:
            sizes = np.nan_to_num(unpack(self._sizes, self._sizes[:])).astype(int)
            if sizes.size != count or (sizes < 0).any() or sizes.sum() != self.time.size:
                raise UnusableError(
                    f"{self._sizes.name} does not add up to its {self.time.size:,} records; the "
                    "file may have been cut along the wrong dimension"
                )
            edges = np.r_[0, np.cumsum(sizes)]
            span, edges = slice(edges[rows[0]], edges[rows[-1] + 1]), edges - edges[rows[0]]
            return _Records(self, span, [slice(edges[i], edges[i + 1]) for i in rows])
        if not self._lat.ndim:
            return _Records(self, slice(None), [slice(None)])
        return _Records(self, slice(rows[0], rows[-1] + 1), [row - rows[0] for row in rows])

    def block(self, name: str, span: slice, *bound: int) -> np.ndarray:
        """A variable, or one of its bounds, over a span of locations or of ragged records."""
        variable = self.file[name]
        dims = variable.dimensions[: variable.ndim - len(bound)]
        where = tuple(span if dim == self._dims[0] else slice(None) for dim in dims)
        values = unpack(variable, variable[where + bound])
        if len(dims) < len(self._dims):
            return values[None]  # one time axis for all locations
        return values if dims == self._dims else values.T


class _Records:
    """Some of a file's locations. Each method gives one array for each of them."""

    def __init__(self, layout: _Layout, span: slice, picks: list) -> None:
        self._layout, self._span, self._picks = layout, span, picks

    def numbers(self, name: str) -> list[np.ndarray]:
        return self._split(self._layout.block(name, self._span))

    def seconds(self, name: str, units: str = "") -> list[np.ndarray]:
        variable = self._layout.file[name]
        return self._split(decode_seconds(self._layout.block(name, self._span), variable, units))

    def bounds(self) -> list[list[np.ndarray]] | None:
        """The start and the end of each record's interval, if the file has them."""
        if not (name := self._layout.bounds):
            return None
        ends = (self._layout.block(name, self._span, end) for end in (0, 1))
        # To the minute, as bounds may end at 23:59:59.
        pairs = np.rint(decode_seconds(np.sort([*ends], axis=0), self._layout.time) / 60) * 60
        return None if (pairs[0] == pairs[1]).any() else [self._split(each) for each in pairs]

    def _split(self, block: np.ndarray) -> list[np.ndarray]:
        shared = block.ndim == 2 and len(block) == 1
        return [block[0] if shared else block[pick] for pick in self._picks]


def _axis(file: netCDF4.Dataset, standard: str, short: str) -> Any:
    named = [each for name, each in file.variables.items() if name.lower() in (standard, short)]
    return next(iter(named + file.get_variables_by_attributes(standard_name=standard)), None)


@dataclass(frozen=True)
class _Wanted:
    product: str
    variable: str
    name: str
    stated_units: str | None  # by the user
    quality: str


def _sniff(path: str, start: bytes) -> bool:
    if not start.startswith((*NETCDF, b"PK")):
        return False
    for member in _members(path)[:1]:
        with _opened(member) as file:
            return _is_series(file)
    return False


def _sources(paths: list[str], request: Request, on_bad: OnBad) -> list[SeriesSource]:
    """Files that are alike in product, edition and names are one input."""
    inputs: dict[tuple[str, _Wanted], dict[str, list[Place]]] = defaultdict(dict)
    unwanted: list[GranuleError] = []
    for path in paths:
        try:
            found = [each for member in _members(path) for each in _held(member, request, unwanted)]
        except GranuleError as error:
            on_bad(error)
            continue
        for edition, wanted, places in found:
            known = inputs[edition, wanted].get(path, [])
            inputs[edition, wanted][path] = list(dict.fromkeys(known + places)) if known else places
    for each in unwanted if not inputs else ():
        on_bad(each)
    return [
        SeriesSource(
            w.variable,
            edition,
            places,
            kind=product_named(w.product).kind,
            name=w.name,
            parts=partial(_parts, w),
        )
        for (edition, w), places in inputs.items()
    ]


def _held(
    member: Member, request: Request, unwanted: list[GranuleError]
) -> list[tuple[str, _Wanted, list[Place]]]:
    """The edition, the variable and the places, for each variable that the file gives."""
    with _opened(member) as file:
        layout = _Layout(file)
        title = " ".join(text(file, key) for key in _TITLES)
        product = recognise("series", [*layout.names(), layout.time.name], title)
        places = [place for place in layout.places() if place]
        if not places:
            raise UnusableError("none of its locations has a latitude and a longitude")
        try:
            names = _names(layout, product, title, request)
        except NothingWantedError as error:
            if layout.time.name != _CDS_TIME:
                raise
            # The CDS sends each group of variables as a file, so one may hold only wind.
            unwanted.append(GranuleError(member.path, str(error)))
            return []
        edition, units = _edition(layout, product), request.units
        return [
            (edition, _Wanted(product.name, v, name, units.get(v), request.quality), places)
            for v, name in names.items()
        ]


def _edition(layout: _Layout, product: Product) -> str:
    """The product's name, with the file's own words where they may tell two editions apart."""
    own = (text(layout.file, key) for key in _EDITIONS)
    words = " ".join(word for word in own if word and _bare(word) not in _bare(product.name))
    return f"{product.name} ({words})" if words else product.name


def _bare(name: str) -> str:
    return re.sub(r"\(.*\)|\bsm$|[\W_]", "", name.lower())


def _names(layout: _Layout, product: Product, title: str, request: Request) -> dict[str, str]:
    """The file's own name for each variable that it gives."""
    held = {name: units_in(vars(layout.file[name])) for name in layout.names()}
    asked = {variable: name for variable, name in request.names.items() if variable in MEASURED}
    names = own_names(product, held, title, asked, request.units)
    if not names and (product is ANY_SERIES or request.names):
        variable, name = next(iter(request.names.items()), ("soil_moisture", None))
        cause = f"it has no variable {name!r}" if name else "smgrid does not know this product"
        raise NothingWantedError(advise_naming(cause, variable, held))
    return names


def _parts(wanted: _Wanted, places: Mapping[str, list[Place]]) -> list[Part]:
    """Files that share a location, as those of successive years do, are read together."""
    groups: list[tuple[set[Place], list[str]]] = []
    for path, own in places.items():
        shared = [group for group in groups if not group[0].isdisjoint(own)]
        groups = [group for group in groups if group[0].isdisjoint(own)]
        paths = [other for _, others in shared for other in others]
        groups.append((set(own).union(*(known for known, _ in shared)), [*paths, path]))
    return [partial(_read, wanted, paths, known) for known, paths in groups if known]


def _read(
    wanted: _Wanted, paths: list[str], places: set[Place], on_bad: OnBad
) -> Iterator[TimeSeries]:
    copies = defaultdict(list)
    for path in paths:
        try:
            found = [(m, series) for m in _members(path) for series in _series(m, wanted, places)]
        except GranuleError as error:
            on_bad(error)
            continue
        for member, series in found:
            copies[series.place].append((member, series))
    for own in copies.values():
        yield joined_series(wanted.variable, own)


def _series(member: Member, wanted: _Wanted, places: set[Place]) -> list[TimeSeries]:
    with _opened(member) as file:
        if member.inner and wanted.name not in file.variables:
            return []
        layout = _Layout(file)
        units, change = _conversion(layout, wanted, member)
        found = _load(layout, wanted, change, places)
        stamping = _stamping(layout, wanted, change, found)
    for series in found:
        series.stamping, series.change = stamping, change
        series.origin, series.label = f"{member}: {wanted.name}", f"{wanted.name} ({units})"
    return found


def _stamping(
    layout: _Layout, wanted: _Wanted, change: Conversion, found: list[TimeSeries]
) -> Stamping:
    if (product := product_named(wanted.product)) is ANY_SERIES:
        attrs, by_smgrid = vars(layout.file[wanted.name]), BY_SMGRID in layout.file.ncattrs()
        return own_stamping(wanted.variable, wanted.name, attrs, change, by_smgrid)
    mark: Mark = "end or month" if product.stamp == "end" else product.stamp
    if not wanted.stated_units:
        return Stamping(mark, product.step)
    # A user who states the units may have resampled the product too, and so stamped it anew.
    resampled = product.step < DAY and any(cadence(each.seconds) >= DAY for each in found[:1])
    return Stamping("unstated" if resampled else mark)


def _conversion(layout: _Layout, wanted: _Wanted, member: Member) -> tuple[str, Conversion]:
    product, attrs = product_named(wanted.product), vars(layout.file[wanted.name])
    units = wanted.stated_units or _cds_rain_units(layout, wanted.name)
    try:
        return own_units(product, wanted.variable, wanted.name, attrs, units)
    except UnusableError as error:  # the file is good, so skip_bad must not pass over it
        raise SmgridError(f"{member}: {error}.") from None


def _cds_rain_units(layout: _Layout, name: str) -> str | None:
    """Whether ``tp`` is each hour's, as in the CDS's point series, or a running total.

    A cell taken out of an ERA5-Land grid has the same layout and attributes, but is running.
    """
    rain = layout.file[name]
    if (name, layout.time.name, text(rain, "units"), rain.ndim) != ("tp", _CDS_TIME, "m", 1):
        return None
    seconds = decode_seconds(unpack(layout.time, layout.time[:]), layout.time)
    if cadence(seconds) != HOUR:  # someone has summed or thinned it
        return None
    if falls_within_a_day(seconds, unpack(rain, rain[:]) * 1000):
        return "m"
    if "arco" in text(layout.file, "history"):  # the store that the point series come from
        return "m"
    return {"0.25": "m", "0.1": "m since 00 UTC"}.get(
        text(rain, "GRIB_iDirectionIncrementInDegrees")
    )


def _load(
    layout: _Layout, wanted: _Wanted, change: Conversion, places: set[Place]
) -> list[TimeSeries]:
    rows = {row: place for row, place in enumerate(layout.places()) if place and place in places}
    # Runs of locations, so that a box reads only its own part of a large file.
    run = max(1, _VALUES_A_READ * len(layout.places()) // max(layout.file[wanted.name].size, 1))
    batches = defaultdict(list)
    for row in rows:
        batches[row // run].append(row)
    found: list[TimeSeries] = []
    for batch in batches.values():
        own = [rows[row] for row in batch]
        found += _batch(layout, layout.records(batch), own, wanted, change)
    if found and not change.per_second:
        known = wanted.product != ANY_SERIES.name and wanted.stated_units is None
        values = np.concatenate([series.screen()[0] for series in found])
        values = without_rounding(values) if wanted.variable == "precipitation" else values
        check_possible(
            wanted.variable, wanted.name, values, _TOLERATED if known else _TOLERATED / 20
        )
    return found


def _batch(
    layout: _Layout, records: _Records, places: list[Place], wanted: _Wanted, change: Conversion
) -> Iterator[TimeSeries]:
    product, held = product_named(wanted.product), layout.names()
    moisture = wanted.variable in MOISTURE
    failed = {}
    for rule, name, fails in product.rules_for(wanted.quality, held) if moisture else []:
        failed[rule] = [fails(flags) for flags in records.numbers(name)]
    stamps, acquired, bounds = records.seconds(layout.time.name), None, None
    if moisture and (own := product.acquired_in(held)):
        name, units, addend = own
        acquired = records.seconds(name, units)
        if addend:
            acquired = [a + b for a, b in zip(acquired, records.numbers(addend), strict=True)]
    elif not moisture and not change.running:
        bounds = records.bounds()

    for i, (place, stored) in enumerate(zip(places, records.numbers(wanted.name), strict=True)):
        with np.errstate(over="ignore"):
            values = (stored * change.scale + change.shift).astype(np.float32)
        series = TimeSeries(
            place, stamps[i], values, {rule: masks[i] for rule, masks in failed.items()}
        )
        if acquired is not None:
            series.seconds = np.where(np.isnan(acquired[i]), stamps[i], acquired[i])
            series.stamps = stamps[i]
        if bounds is not None:
            series.seconds, series.spans = bounds[1][i], bounds[1][i] - bounds[0][i]
            series.stamps = None if wanted.variable == "precipitation" else stamps[i]
        yield series.take(~np.isnan(stamps[i] + series.seconds))


READER = Reader(NAME, sniff=_sniff, sources=_sources)
