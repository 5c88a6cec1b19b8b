"""Detect stations and time series from content, and settle which input gives each variable."""

import math
import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

from smgrid.core._errors import SmgridError
from smgrid.grids._box import Box
from smgrid.readers._catalogue import is_granule
from smgrid.readers._choices import MOISTURE, WEATHER, Choices, files_at, folder_of
from smgrid.readers._problems import UNKNOWN, GranuleError, OnBad, flag
from smgrid.readers._series import Offer, Place
from smgrid.readers._series_registry import READERS, format_of
from smgrid.readers.formats import _table
from smgrid.readers.formats._header import LABELS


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
        for offer in READERS[name].offers(paths, choices, quality, on_bad)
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


def choose(offers: list[Offer], choices: Choices) -> dict[str, Offer]:
    """One offer for each variable, with soil moisture (in either form) first."""
    for variable in {**choices.names, **choices.sources, **choices.units}:
        if not any(offer.variable == variable for offer in offers):
            named = f" named {choices.names[variable]!r}" if variable in choices.names else ""
            held = ", ".join(f"{o.variable} ({o.product}, {o.name})" for o in offers)
            raise SmgridError(f"No input has {variable}{named}. They give {held or 'nothing'}.")

    chosen: dict[str, Offer] = {}
    for group in (MOISTURE, *((variable,) for variable in WEATHER)):
        rivals = [offer for offer in offers if offer.variable in group]
        if asked := [v for v in group if v in choices.sources or v in choices.names]:
            rivals = [offer for offer in rivals if offer.variable in asked]
        if said := [variable for variable in group if variable in choices.sources]:
            rivals = [o for v in said for o in _from(choices.sources[v], v, rivals)]
        elif group == MOISTURE:
            rivals = [offer for offer in rivals if offer.kind != "station"] or rivals
        else:
            rivals = [offer for offer in rivals if offer.kind == "station"] or rivals
        if len(rivals) > 1:
            what = "soil moisture" if group == MOISTURE else group[0]
            raise SmgridError(f"{len(rivals)} inputs give {what}. Add one of: {_flags(rivals)}")
        chosen |= {offer.variable: offer for offer in rivals}
    return chosen


def _from(source: str, variable: str, offers: list[Offer]) -> list[Offer]:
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
        raise SmgridError(f"{source} is not an input with {variable}. Use one of: {_flags(offers)}")
    return found


def _flags(offers: list[Offer]) -> str:
    flags = []
    for offer in offers:
        others = (path for other in offers if other is not offer for path in other.places)
        source = folder_of(list(offer.places), others) or offer.product
        flags.append(flag("source", offer.variable, source))
    return " | ".join(flags)
