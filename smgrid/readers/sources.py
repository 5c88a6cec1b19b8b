"""Decide which input gives each variable. Where two could, the user must choose."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from smgrid.core.errors import SmgridError
from smgrid.core.paths import is_remote
from smgrid.core.variables import VARIABLES
from smgrid.grids.box import Box
from smgrid.grids.grid import Grid
from smgrid.readers.catalogue import Catalogue, is_granule
from smgrid.readers.choices import MOISTURE, WEATHER, Choices, files_at, folder_of
from smgrid.readers.files import FrameInput
from smgrid.readers.formats import table
from smgrid.readers.formats.table_text import LABELS
from smgrid.readers.problems import UNKNOWN, GranuleError, OnBad, flag
from smgrid.readers.protocol import Place, SeriesSource
from smgrid.readers.registry import GRID_READERS, SERIES_READERS, format_of

Offers = dict[tuple[str, str, str], dict[str, Grid]]
_TAKEN = ("x", "y", "lat", "lon", "time", "crs", "flag", "status", "acquisition_time")


def select(
    found: Catalogue, choices: Choices, earlier: Mapping[str, str]
) -> tuple[Catalogue, dict[str, str]]:
    """The catalogue with one product for each variable, and the sources for an append to keep to.

    ``earlier`` is the products of the cube that is appended to, which need not be among the files.
    """
    _check_asked(found, choices, earlier)
    chosen: Offers = {}
    sources = {}
    for group in dict.fromkeys(MOISTURE if v in MOISTURE else (v,) for v, _, _ in found.offers):
        asked = [v for v in group if v in choices.sources or v in choices.names] or group
        rivals = {key: files for key, files in found.offers.items() if key[0] in asked}
        for variable in choices.sources.keys() & group:
            source = choices.sources[variable]
            rivals = _from(source, variable, rivals, earlier.get(variable))
            # A later file of the product is welcome anywhere, unless only its place tells.
            for key, files in rivals.items():
                place = source if is_remote(source) else os.path.abspath(source)
                sources[variable] = place if len(files) < len(found.offers[key]) else _full(key)
        if len(rivals) > 1:
            what = "soil moisture" if group == MOISTURE else group[0]
            raise SmgridError(f"{len(rivals)} inputs give {what}. Add one of: {_flags(rivals)}")
        chosen |= rivals

    images = [
        image
        for image in found.images
        if image.path in chosen.get((image.variable, image.label, image.grid.name), ())
    ]
    for variable, reader in {(image.variable, image.reader) for image in images}:
        if variable in {*choices.names, *choices.units} and not GRID_READERS[reader].named:
            raise SmgridError(f"{reader} takes no --variable or --units for {variable}.")
    grids = {key[0]: {g: path for path, g in files.items()} for key, files in chosen.items()}
    # A file that only its path ruled out is not done with: a later append may point at it.
    aside = {
        path
        for key, files in found.offers.items()
        if key in chosen or _full(key) == earlier.get(key[0])
        for path in files.keys() - chosen.get(key, {}).keys()
    }
    stamps = {path: mark for path, mark in found.stamps.items() if path not in aside}
    return replace(found, images=images, grids=grids, offers=chosen, stamps=stamps), sources


def _check_asked(found: Catalogue, choices: Choices, earlier: Mapping[str, str]) -> None:
    for name in choices.names:
        if name in _TAKEN or (name in VARIABLES and name.endswith(("_count", "_coverage"))):
            raise SmgridError(f"--variable: a cube has its own {name!r}. Choose another name.")
    if found.idle and not found.offers and not earlier:
        raise SmgridError(str(found.idle[0]))
    offered = {variable for variable, _, _ in found.offers}
    for variable in {**choices.names, **choices.sources, **choices.units}:
        if variable not in offered and variable not in earlier:
            named = f" named {choices.names[variable]!r}" if variable in choices.names else ""
            held = ", ".join(f"{name} ({label})" for name, label, _ in found.offers) or "nothing"
            more = f" {found.idle[0]}" if found.idle else ""
            raise SmgridError(f"No input has {variable}{named}. They give {held}.{more}")
    if found.idle:
        warnings.warn(
            f"Passed over {len(found.idle)} file(s) with no variable that is wanted, such as "
            f"{min(error.path for error in found.idle)}.",
            stacklevel=4,
        )


def _full(key: tuple[str, str, str]) -> str:
    return f"{key[1]} on {key[2]}"


def _from(source: str, variable: str, offers: Offers, earlier: str | None) -> Offers:
    """The offers of the product with that name, or else of the files at that path."""
    own = {key: files for key, files in offers.items() if key[0] == variable}
    word = source.lower()
    named = {key: own[key] for key in own if word in (key[1].lower(), _full(key).lower())}
    if named or (earlier and word in (earlier.lower(), earlier.lower().rpartition(" on ")[0])):
        return named
    paths = files_at(source)
    there = {
        key: kept
        for key, files in own.items()
        if (kept := {path: grid for path, grid in files.items() if path in paths})
    }
    if not there and not (earlier and (paths or not own)):
        raise SmgridError(f"{source} is not an input with {variable}. Use one of: {_flags(own)}")
    if not there and any(_full(key) == earlier for key in own):
        warnings.warn(f"Passed over new {variable}, as it is not in {source}.", stacklevel=5)
    return there


def _flags(offers: Offers) -> str:
    flags = []
    for key, files in offers.items():
        others = (path for other, paths in offers.items() if other != key for path in paths)
        alone = sum(other[1] == key[1] for other in offers) == 1
        source = folder_of(list(files), others) or (key[1] if alone else _full(key))
        flags.append(flag("source", key[0], source))
    return " | ".join(flags)


def are_series(files: list[str]) -> bool:
    """Whether the files are points. It stops at the first granule, so a large job pays little."""
    found = False
    for path in files:
        if not isinstance(path, FrameInput) and is_granule(path):
            return False
        try:
            found = found or format_of(path) is not None
        except GranuleError:
            found = found or path.lower().endswith(".zip")
    return found


def among_granules(error: GranuleError) -> GranuleError:
    """The true reason, if a file that was passed over as no granule is of stations or series."""
    with suppress(GranuleError):
        if error.reason.startswith(UNKNOWN) and (name := format_of(error.path)):
            reason = f"{name} data are points, which cannot join granules; give them separately"
            return GranuleError(error.path, reason)
    return error


def chosen_offers(
    files: list[str], choices: Choices, quality: str, box: Box | None, on_bad: OnBad
) -> dict[str, SeriesSource]:
    """By variable. The first gives the locations, and is cut to the box."""
    formats = defaultdict(list)
    for path in files:
        try:
            if (name := format_of(path)) is None:
                raise GranuleError(path, UNKNOWN)
            formats[name].append(path)
        except GranuleError as error:
            on_bad(error)
    measured = _without_labels(choices)
    if measured != choices and formats and table.NAME not in formats:
        raise SmgridError(f"Only a table's {', '.join(LABELS)} can be named, and none is given.")
    offers = [
        offer
        for name, paths in formats.items()
        for offer in SERIES_READERS[name].offers(paths, choices, quality, on_bad)
    ]
    if not (chosen := choose(offers, measured)):
        raise SmgridError(f"{files[0]} holds no soil moisture, rain or air temperature to read.")
    for doubt in filter(None, (offer.doubt for offer in chosen.values())):
        warnings.warn(doubt, stacklevel=3)
    leading = next(iter(chosen.values()))
    return chosen | {leading.variable: _inside(leading, box)} if box else chosen


def _without_labels(choices: Choices) -> Choices:
    names, units = (
        {key: text for key, text in given.items() if key not in LABELS}
        for given in (choices.names, choices.units)
    )
    return replace(choices, names=names, units=units)


def check_placed(offer: SeriesSource, purpose: str) -> None:
    for path, places in offer.places.items():
        if any(math.isnan(place.lat + place.lon) for place in places):
            raise SmgridError(
                f"{path} has a site with no latitude or longitude, which {purpose} needs. Add "
                "columns lat and lon, or name them with --variable lat=NAME --variable lon=NAME."
            )


def places_of(offer: SeriesSource) -> list[Place]:
    return [place for places in offer.places.values() for place in places]


def _inside(offer: SeriesSource, box: Box) -> SeriesSource:
    check_placed(offer, "--bbox")
    inside = {
        path: kept
        for path, places in offer.places.items()
        if (kept := [place for place in places if box.holds(place.lat, place.lon)])
    }
    if not inside:
        lat, lon = zip(*((place.lat, place.lon) for place in places_of(offer)), strict=True)
        raise SmgridError(
            f"The box {box} holds no location of {offer.product}, whose locations span "
            f"{Box(min(lon), min(lat), max(lon), max(lat))} (west,south,east,north)."
        )
    return replace(offer, places=inside)


def choose(offers: list[SeriesSource], choices: Choices) -> dict[str, SeriesSource]:
    """One offer for each variable, with soil moisture (in either form) first."""
    for variable in {**choices.names, **choices.sources, **choices.units}:
        if not any(offer.variable == variable for offer in offers):
            named = f" named {choices.names[variable]!r}" if variable in choices.names else ""
            held = ", ".join(f"{o.variable} ({o.product}, {o.name})" for o in offers)
            raise SmgridError(f"No input has {variable}{named}. They give {held or 'nothing'}.")

    chosen: dict[str, SeriesSource] = {}
    for group in (MOISTURE, *((variable,) for variable in WEATHER)):
        rivals = [offer for offer in offers if offer.variable in group]
        if asked := [v for v in group if v in choices.sources or v in choices.names]:
            rivals = [offer for offer in rivals if offer.variable in asked]
        if said := [variable for variable in group if variable in choices.sources]:
            rivals = [o for v in said for o in _series_from(choices.sources[v], v, rivals)]
        elif group == MOISTURE:
            rivals = [offer for offer in rivals if offer.kind != "station"] or rivals
        else:
            rivals = [offer for offer in rivals if offer.kind == "station"] or rivals
        if len(rivals) > 1:
            what = "soil moisture" if group == MOISTURE else group[0]
            raise SmgridError(
                f"{len(rivals)} inputs give {what}. Add one of: {_series_flags(rivals)}"
            )
        chosen |= {offer.variable: offer for offer in rivals}
    return chosen


def _series_from(source: str, variable: str, offers: list[SeriesSource]) -> list[SeriesSource]:
    """The offers of the product with that name, or else of the files at that path."""
    offers = [offer for offer in offers if offer.variable == variable]
    if named := [offer for offer in offers if offer.product.lower() == source.lower()]:
        return named
    files = files_at(source)
    found = [
        replace(offer, places=places)
        for offer in offers
        if (places := {path: each for path, each in offer.places.items() if path in files})
    ]
    if not found:
        raise SmgridError(
            f"{source} is not an input with {variable}. Use one of: {_series_flags(offers)}"
        )
    return found


def _series_flags(offers: list[SeriesSource]) -> str:
    flags = []
    for offer in offers:
        others = (path for other in offers if other is not offer for path in other.places)
        source = folder_of(list(offer.places), others) or offer.product
        flags.append(flag("source", offer.variable, source))
    return " | ".join(flags)
