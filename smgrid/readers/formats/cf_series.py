"""CF time-series files: a known product, or variables that the user names."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import netCDF4
import numpy as np

from smgrid.core.errors import SmgridError
from smgrid.core.paths import read_bytes
from smgrid.core.units import Conversion
from smgrid.core.variables import MEASURED
from smgrid.readers.cf import (
    LIBRARY,
    NETCDF,
    decode_seconds,
    open_netcdf,
    own_names,
    own_units,
    text,
    units_in,
    unpack,
)
from smgrid.readers.choices import MOISTURE, WEATHER, Choices
from smgrid.readers.files import Member
from smgrid.readers.intervals import (
    LONGEST_SAMPLING,
    SHORTEST_MONTH,
    cadence,
    calendar_span,
    is_by_date,
    midnight_before,
)
from smgrid.readers.problems import (
    ROUNDING_MM,
    GranuleError,
    OnBad,
    UnusableError,
    blamed,
    check_possible,
)
from smgrid.readers.products import OTHER, PRODUCTS, Product, recognise
from smgrid.readers.protocol import Part, Place, SeriesSource, Track, joined


@contextmanager
def opened(path: str) -> Iterator[netCDF4.Dataset]:
    with blamed(path), LIBRARY:
        content = read_bytes(path) if "://" in path else None
        with open_netcdf(path, content) as file:
            yield file


def is_series(file: netCDF4.Dataset) -> bool:
    """It says so, or its latitude and longitude lie along one and the same dimension."""
    lat, lon = _axis(file, "latitude", "lat"), _axis(file, "longitude", "lon")
    if text(file, "featureType").lower() == "timeseries":
        return True
    return lat is not None and lon is not None and lat.dimensions == lon.dimensions and lat.ndim < 2


class Layout:
    """Where a file's locations are, and which of its records belong to each."""

    def __init__(self, file: netCDF4.Dataset) -> None:
        self.file = file
        lat, lon = _axis(file, "latitude", "lat"), _axis(file, "longitude", "lon")
        time = _axis(file, "time", "time")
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
        lon = np.where(lon > 180, lon - 360, lon)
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

    def records(self, rows: list[int]) -> "Records":
        count = self._lat.size
        if self._index is not None:
            owners = self._index[:]
            if ((owners >= count) & ~np.isnan(unpack(self._index, owners))).any():
                raise UnusableError(f"{self._index.name} points beyond its {count} locations")
            order = np.argsort(owners, kind="stable")
            edges = np.searchsorted(owners[order], np.arange(count + 1))
            return Records(self, slice(None), [order[edges[i] : edges[i + 1]] for i in rows])
        if self._sizes is not None:
            sizes = np.nan_to_num(unpack(self._sizes, self._sizes[:])).astype(int)
            if sizes.size != count or (sizes < 0).any() or sizes.sum() != self.time.size:
                raise UnusableError(
                    f"{self._sizes.name} does not add up to its {self.time.size:,} records; the "
                    "file may have been cut along the wrong dimension"
                )
            edges = np.r_[0, np.cumsum(sizes)]
            span, edges = slice(edges[rows[0]], edges[rows[-1] + 1]), edges - edges[rows[0]]
            return Records(self, span, [slice(edges[i], edges[i + 1]) for i in rows])
        if not self._lat.ndim:
            return Records(self, slice(None), [slice(None)])
        return Records(self, slice(rows[0], rows[-1] + 1), [row - rows[0] for row in rows])

    def block(self, name: str, span: slice, *bound: int) -> np.ndarray:
        """A variable, or one of its bounds, over a span of locations or of ragged records."""
        variable = self.file[name]
        dims = variable.dimensions[: variable.ndim - len(bound)]
        where = tuple(span if dim == self._dims[0] else slice(None) for dim in dims)
        values = unpack(variable, variable[where + bound])
        if len(dims) < len(self._dims):
            return values[None]  # one time axis for all locations
        return values if dims == self._dims else values.T


class Records:
    """Some of a file's locations. Each method gives one array for each of them."""

    def __init__(self, layout: Layout, span: slice, picks: list) -> None:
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


def over_intervals(
    track: Track, variable: str, change: Conversion, where: str, *, step: int, ends: bool
) -> Track:
    """With each time at the end of its interval, and rain in mm. The rules are those of grids.

    ``step`` is the product's own, if it is known, and ``ends`` that its stamps are no dates.
    """
    usual, rain = cadence(track.seconds), variable == "precipitation"
    if change.running:
        return _amounts(track, usual, where)
    if track.spans is None:
        if rain and track.seconds.size == 1:
            raise SmgridError(f"{where} has one time only, so its interval is unknown.")
        if is_by_date(track.seconds, usual, ends):
            track = _by_date(track, usual, rain, where)
        elif step and usual > (step if rain else LONGEST_SAMPLING):  # only some of the steps
            track = replace(track, spans=np.full(track.seconds.size, float(step)))
    if not rain:
        return track
    if change.per_second:
        spans = np.minimum(np.diff(track.seconds, prepend=-np.inf), usual)
        spans = spans if track.spans is None else track.spans
        track = replace(track, values=(track.values * spans).astype(np.float32), spans=spans)
    dry = (track.values < 0) & (track.values > -ROUNDING_MM)
    return replace(track, values=np.where(dry, np.float32(0), track.values))


def _by_date(track: Track, usual: float, rain: bool, where: str) -> Track:
    starts, ends = calendar_span(track.seconds, usual)
    if (starts[1:] < ends[:-1]).any():
        raise SmgridError(
            f"{where} has uneven dates, so its intervals are unknown. Add time bounds."
        )
    return replace(track, seconds=ends, spans=ends - starts, stamps=None if rain else track.seconds)


def _amounts(track: Track, usual: float, where: str) -> Track:
    """Each total since 00 UTC, less the one before it that day."""
    if usual >= SHORTEST_MONTH:
        raise SmgridError(f"{where} is monthly, not a total since 00 UTC.")
    midnight, earlier = midnight_before(track.seconds), np.r_[-np.inf, track.seconds][:-1]
    before = np.where(earlier > midnight, np.r_[np.float32(0), track.values][:-1], 0)
    amounts = track.values - before
    if (amounts < -ROUNDING_MM).any():
        raise SmgridError(
            f"{where} falls during a day, so it is no total since 00 UTC. If it is the amount in "
            "each interval, add --units precipitation=m (or mm)."
        )
    spans = track.seconds - np.maximum(earlier, midnight)
    amounts[spans > usual] = np.nan  # after a gap, when it fell is unknown
    return replace(track, values=np.maximum(amounts, 0), spans=spans)


NAME = "CF time-series"
_TITLES = ("product", "product_id", "product_name", "product_full_name", "title", "source", "id")
_EDITIONS = ("product", "product_id", "version")
_PRODUCTS = {product.name: product for product in (*PRODUCTS, OTHER)}
_STRAY = 0.2  # the share of a known product's values that may be impossible
_NO_BOUNDS = (
    "has no time bounds, so each value is taken to end at its stamp. Daily values at 00 or 12 UTC "
    "are taken to begin on their date, unless they are amounts named precipitation. If that is "
    "wrong, add bounds to the files."
)
_VALUES_A_READ = 20_000_000


@dataclass(frozen=True)
class _Wanted:
    product: str
    variable: str
    name: str
    stated_units: str | None  # by the user
    quality: str


def detect(path: str, start: bytes) -> bool:
    if not start.startswith(NETCDF):
        return False
    with opened(path) as file:
        return is_series(file)


def offers(paths: list[str], choices: Choices, quality: str, on_bad: OnBad) -> list[SeriesSource]:
    """Files that are alike in product, edition and names are one input."""
    inputs: dict[tuple[str, _Wanted], dict[str, list[Place]]] = defaultdict(dict)
    doubts = {}
    for path in paths:
        try:
            with opened(path) as file:
                layout = Layout(file)
                title = " ".join(text(file, key) for key in _TITLES)
                product = recognise(layout.names(), title)
                edition = _edition(layout, product)
                places = [place for place in layout.places() if place]
                if not places:
                    raise UnusableError("none of its locations has a latitude and a longitude")
                for variable, name in _names(layout, product, title, choices).items():
                    units = choices.units.get(variable)
                    wanted = _Wanted(product.name, variable, name, units, quality)
                    inputs[edition, wanted][path] = places
                    if variable == "precipitation" and product is OTHER and not layout.bounds:
                        doubts[edition, wanted] = f"{path}: {name} {_NO_BOUNDS}"
        except GranuleError as error:
            on_bad(error)
    return [
        SeriesSource(
            edition,
            _PRODUCTS[w.product].kind,
            w.variable,
            w.name,
            places,
            partial(_parts, w),
            doubt=doubts.get((edition, w), ""),
        )
        for (edition, w), places in inputs.items()
    ]


def _edition(layout: Layout, product: Product) -> str:
    """The product's name, with the file's own words where they may tell two editions apart."""
    own = (text(layout.file, key) for key in _EDITIONS)
    words = " ".join(word for word in own if word and _bare(word) not in _bare(product.name))
    return f"{product.name} ({words})" if words else product.name


def _bare(name: str) -> str:
    return re.sub(r"\(.*\)|\bsm$|[\W_]", "", name.lower())


def _names(layout: Layout, product: Product, title: str, choices: Choices) -> dict[str, str]:
    """The file's own name for each variable that it gives."""
    held = {name: units_in(vars(layout.file[name])) for name in layout.names()}
    asked = {variable: name for variable, name in choices.names.items() if variable in MEASURED}
    names = own_names(product, held, title, asked, choices.units)
    if not names and (product is OTHER or choices.names):
        variable, name = next(iter(choices.names.items()), ("soil_moisture", None))
        cause = f"it has no variable {name!r}" if name else "smgrid does not know this product"
        raise UnusableError(
            f"{cause}; add --variable {variable}=NAME (or the like for another variable), where "
            f"NAME is one of {', '.join(held) or '(none)'}"
        )
    return names


def _parts(wanted: _Wanted, places: Mapping[str, list[Place]]) -> list[Part]:
    """Files that share a location, as those of successive years do, are read together."""
    groups: list[tuple[set[Place], list[str]]] = []
    for path, own in places.items():
        shared = [group for group in groups if not group[0].isdisjoint(own)]
        groups = [group for group in groups if group[0].isdisjoint(own)]
        paths = [other for _, others in shared for other in others]
        groups.append((set(own).union(*(known for known, _ in shared)), [*paths, path]))
    return [partial(_tracks, wanted, paths, known) for known, paths in groups if known]


def _tracks(
    wanted: _Wanted, paths: list[str], places: set[Place], on_bad: OnBad
) -> Iterator[Track]:
    copies = defaultdict(list)
    for path in paths:
        try:
            with opened(path) as file:
                layout = Layout(file)
                change = _conversion(layout, wanted, path)
                tracks = _load(layout, wanted, change, places)
        except GranuleError as error:
            on_bad(error)
            continue
        for track in tracks:
            copies[track.place].append((Member(path), track))
    for own in copies.values():
        track = joined(wanted.variable, own)
        if wanted.variable in WEATHER:
            # Whoever states the units may have resampled the product too.
            step = 0 if wanted.stated_units else _PRODUCTS[wanted.product].step
            where = f"{own[0][0].path}: {wanted.name}"
            ours = wanted.name == wanted.variable and not change.per_second
            ends = ours or wanted.product != OTHER.name
            track = over_intervals(track, wanted.variable, change, where, step=step, ends=ends)
        yield track


def _conversion(layout: Layout, wanted: _Wanted, path: str) -> Conversion:
    product, attrs = _PRODUCTS[wanted.product], vars(layout.file[wanted.name])
    try:
        return own_units(product, wanted.variable, wanted.name, attrs, wanted.stated_units)[1]
    except UnusableError as error:  # the file is sound, so --skip-bad must not pass over it
        raise SmgridError(f"{path}: {error}.") from None


def _load(layout: Layout, wanted: _Wanted, change: Conversion, places: set[Place]) -> list[Track]:
    rows = {row: place for row, place in enumerate(layout.places()) if place and place in places}
    # Runs of locations, so that a box reads only its own part of a large file.
    run = max(1, _VALUES_A_READ * len(layout.places()) // max(layout.file[wanted.name].size, 1))
    batches = defaultdict(list)
    for row in rows:
        batches[row // run].append(row)
    tracks: list[Track] = []
    for batch in batches.values():
        own = [rows[row] for row in batch]
        tracks += _batch(layout, layout.records(batch), own, wanted, change)
    if tracks and not change.per_second:
        known = wanted.product != OTHER.name and wanted.stated_units is None
        values = np.concatenate([track.screen()[0] for track in tracks])
        check_possible(wanted.variable, wanted.name, values, _STRAY if known else _STRAY / 20)
    return tracks


def _batch(
    layout: Layout, records: Records, places: list[Place], wanted: _Wanted, change: Conversion
) -> Iterator[Track]:
    product, held = _PRODUCTS[wanted.product], layout.names()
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
        track = Track(place, stamps[i], values, {rule: masks[i] for rule, masks in failed.items()})
        if acquired is not None:
            track.seconds = np.where(np.isnan(acquired[i]), stamps[i], acquired[i])
            track.stamps = stamps[i]
        if bounds is not None:
            track.seconds, track.spans = bounds[1][i], bounds[1][i] - bounds[0][i]
            track.stamps = None if wanted.variable == "precipitation" else stamps[i]
        yield track.take(~np.isnan(stamps[i] + track.seconds))
