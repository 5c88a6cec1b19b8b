"""Which place gives each location its rain and air temperature, and when that is in doubt."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from smgrid.core.errors import SmgridError, option
from smgrid.core.variables import in_words
from smgrid.core.words import position
from smgrid.grids.geometry import Geometry, distance_km
from smgrid.readers.protocol import Place, SeriesSource
from smgrid.readers.sources import check_placed

MAX_KM = 25.0
_DOUBTFUL_KM = 10.0  # one place's cells in SMAP and in a reanalysis are nearer than this


class Pairing(NamedTuple):
    """How the locations of ``leading`` take the variable of ``source``."""

    source: SeriesSource
    leading: SeriesSource
    # own: from the site of the same name. only: each has one site, and a position is absent.
    rule: Literal["own", "only", "nearest"]
    max_km: float

    @classmethod
    def of(cls, source: SeriesSource, leading: SeriesSource, max_km: float) -> "Pairing":
        ours, theirs = ({place.site for place in each.places} for each in (leading, source))
        unplaced = any(math.isnan(p.lat + p.lon) for p in (*leading.places, *source.places))
        if source.product == leading.product:
            if ours <= theirs or (source.kind == "station" and ours & theirs):
                return cls(source, leading, "own", max_km)
        elif unplaced and ours & theirs:
            return cls(source, leading, "own", max_km)
        if unplaced and len(ours) == len(theirs) == 1:
            return cls(source, leading, "only", max_km)
        if source.product == leading.product and source.kind == "station":
            return cls(source, leading, "own", max_km)
        for each in (leading, source):
            check_placed(each, f"taking {in_words(source.variable)} from the nearest place")
        return cls(source, leading, "nearest", max_km)

    def in_reach(self) -> dict[str, list[Place]]:
        """The places that some location could take this variable from, inside the box or not."""
        source, places, targets = self.source, self.source.places, self.leading.places
        near = set(places)
        if self.rule == "own":
            sites = {place.site for place in targets}
            near = {place for place in places if place.site in sites}
        elif self.rule == "nearest":
            _, km = _nearest(places, targets)
            near = {place for place, far in zip(places, km, strict=True) if far <= self.max_km}
            if not near and source.variable == "precipitation":
                raise self._too_far(
                    targets[_nearest([places[km.argmin()]], targets)[0][0]], km.min()
                )
        return {path: [p for p in own if p in near] for path, own in source.files.items()}

    def match(
        self, targets: Sequence[Place], places: Sequence[Place]
    ) -> tuple[list[tuple | None], np.ndarray]:
        """For each target, the site among ``places`` that serves it, and how far that is in km."""
        if not places:
            return [None] * len(targets), np.full(len(targets), np.nan)
        if self.rule == "nearest":
            index, km = _nearest(targets, places)
            km = np.where(km <= self.max_km, km, np.nan)
            pairs = zip(index, km, strict=True)
            return [None if np.isnan(far) else places[i].site for i, far in pairs], km
        by_site = {place.site: place for place in places}
        found = [places[0] if self.rule == "only" else by_site.get(t.site) for t in targets]
        ends = [
            (target.lat, target.lon, *((place.lat, place.lon) if place else (np.nan, np.nan)))
            for target, place in zip(targets, found, strict=True)
        ]
        km = distance_km(*np.transpose(ends))
        # Two tables may each have a "Site 1".
        if self.source.variable == "precipitation" and (km > max(self.max_km, _DOUBTFUL_KM)).any():
            raise self._too_far(targets[int(np.nanargmax(km))], np.nanmax(km))
        return [place.site if place else None for place in found], km

    @property
    def is_across_files(self) -> bool:
        return self.source.files.keys().isdisjoint(self.leading.files)

    def warnings(
        self, targets: Sequence[Place], sites: list[tuple | None], km: np.ndarray
    ) -> list[str]:
        """What is doubtful in a ``match`` of the rain."""
        rain, soil = files_of(self.source.files), files_of(self.leading.files)
        messages = []
        # The tables' reader gives a lone table of weather the site of the soil moisture.
        nameless = "time" in self.source.labels and "site" not in self.source.labels
        placed = "lat" in self.source.labels and "lat" in self.leading.labels
        if self.rule == "only" or (nameless and not placed and self.is_across_files):
            messages.append(
                f"The rain of {rain} is taken to be for the site of {soil}. A position is absent, "
                "so the distance between them is not checked."
            )
        if (far := km > _DOUBTFUL_KM).any():
            worst = int(np.nanargmax(km))
            messages.append(
                f"{far.sum():,} of {km.size:,} location(s) take rain from over {_DOUBTFUL_KM:g} km "
                f"away in {rain}, and {_name(targets[worst])} from {km[worst]:.1f} km. A shower "
                "may wet one place and miss the other."
            )
        if self.rule == "nearest" and None in sites:
            messages.append(
                f"{sites.count(None):,} of {len(sites):,} locations, such as "
                f"{_name(targets[sites.index(None)])}, have no rain within {self.max_km:g} km in "
                f"{rain}. Give rain for them, or a larger {option('max_distance')}."
            )
        elif self.is_across_files and None in sites:
            station = dict(targets[sites.index(None)].labels).get("station")
            messages.append(
                f"{sites.count(None):,} of {len(sites):,} locations have no rain, as {rain} has no "
                f"site of the same name{f', such as {station}' if station else ''}."
            )
        return messages

    def _too_far(self, target: Place, km: float) -> SmgridError:
        return SmgridError(
            f"The soil moisture of {files_of(self.leading.files)} has no rain within "
            f"{self.max_km:g} km: for {_name(target)}, that of {files_of(self.source.files)} is "
            f"{km:,.1f} km away. Give rain for the same place or, if that is near enough, add "
            f"{option('max_distance', math.ceil(km))}."
        )


def check_max_distance(km: object) -> None:
    if not isinstance(km, int | float) or not 0 <= km < math.inf:
        raise SmgridError(f"{option('max_distance')} must be a number of km, not {km!r}.")


def files_of(paths: Iterable[str]) -> str:
    """What a message calls these files."""
    first, *others = paths
    return f"{first} and {len(others):,} more" if others else str(first)


def _name(place: Place) -> str:
    where, station = position(place.lat, place.lon), dict(place.labels).get("station")
    return f"{station} ({where})" if station else where


def _nearest(targets: Sequence[Place], places: Sequence[Place]) -> tuple[np.ndarray, np.ndarray]:
    """For each target, the index of the nearest place and its distance in km."""
    geometry = Geometry(["place"], [p.lat for p in places], [p.lon for p in places])
    match = geometry.locate([t.lat for t in targets], [t.lon for t in targets])
    return match.index["place"], match.distance
