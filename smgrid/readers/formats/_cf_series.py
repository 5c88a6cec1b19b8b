"""CF time-series files, of a known product or with variables that the user names."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from smgrid.core._errors import SmgridError
from smgrid.core._units import Conversion
from smgrid.core._variables import MEASURED
from smgrid.readers._archives import Member
from smgrid.readers._choices import MOISTURE, WEATHER, Choices
from smgrid.readers._limits import check_possible
from smgrid.readers._meanings import own_names, own_units, units_in
from smgrid.readers._netcdf import NETCDF, text
from smgrid.readers._problems import GranuleError, OnBad, UnusableError
from smgrid.readers._products import OTHER, PRODUCTS, Product, recognise
from smgrid.readers._series import Offer, Part, Place, Track, joined
from smgrid.readers.formats._cf_layout import Layout, Records, is_series, opened
from smgrid.readers.formats._cf_weather import over_intervals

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


def offers(paths: list[str], choices: Choices, quality: str, on_bad: OnBad) -> list[Offer]:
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
        Offer(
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
