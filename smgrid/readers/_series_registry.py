"""Detect stations and time series from content, and settle which input gives each variable."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

from smgrid._errors import SmgridError
from smgrid.grids._box import Box
from smgrid.readers import _cf_series, _ismn, _table, _uscrn
from smgrid.readers._archives import Member, Shelf, blamed
from smgrid.readers._choices import Choices, choose
from smgrid.readers._image import UNKNOWN, GranuleError, UnusableError
from smgrid.readers._load import OnBad
from smgrid.readers._registry import is_granule
from smgrid.readers._series import Offer, Place
from smgrid.readers._stm import HEAD_BYTES
from smgrid.readers._table_header import LABELS

# Each module has detect(path, first bytes) and offers(paths, choices, quality, on_bad).
# USCRN's first line would pass for ISMN's, and nearly any text for a table.
_READERS = {reader.NAME: reader for reader in (_uscrn, _ismn, _cf_series, _table)}


def format_of(path: str) -> str | None:
    with blamed(path), Shelf() as shelf:
        start = shelf.start(Member(path), HEAD_BYTES)
        found = next((name for name, each in _READERS.items() if each.detect(path, start)), None)
        if found is None and start.startswith(b"PK"):
            raise UnusableError("a zip with no ISMN .stm file in it; unzip any other kind first")
        return found


def are_series(files: list[str]) -> bool:
    """Whether the files are points. It stops at the first granule, so a large job pays little."""
    found = False
    for path in files:
        if is_granule(path):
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
) -> dict[str, Offer]:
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
    if measured != choices and formats and _table.NAME not in formats:
        raise SmgridError(f"Only a table's {', '.join(LABELS)} can be named, and none is given.")
    offers = [
        offer
        for name, paths in formats.items()
        for offer in _READERS[name].offers(paths, choices, quality, on_bad)
    ]
    if not (chosen := choose(offers, measured)):
        raise SmgridError(f"{files[0]} holds no soil moisture, rain or air temperature to read.")
    leading = next(iter(chosen.values()))
    return chosen | {leading.variable: _inside(leading, box)} if box else chosen


def _without_labels(choices: Choices) -> Choices:
    names, units = (
        {key: text for key, text in given.items() if key not in LABELS}
        for given in (choices.names, choices.units)
    )
    return replace(choices, names=names, units=units)


def check_placed(offer: Offer, purpose: str) -> None:
    for path, places in offer.places.items():
        if any(math.isnan(place.lat + place.lon) for place in places):
            raise SmgridError(
                f"{path} has a site with no latitude or longitude, which {purpose} needs. Add "
                "columns lat and lon, or name them with --variable lat=NAME --variable lon=NAME."
            )


def places_of(offer: Offer) -> list[Place]:
    return [place for places in offer.places.values() for place in places]


def _inside(offer: Offer, box: Box) -> Offer:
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
