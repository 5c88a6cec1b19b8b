"""What a reader of stations or time series gives. Times are seconds since 1970."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from smgrid.core._errors import SmgridError
from smgrid.grids._slots import show
from smgrid.readers._archives import Member
from smgrid.readers._limits import screened
from smgrid.readers._problems import OnBad, flag

# A satellite's retrievals are averaged in a slot; the others are sampled at its time.
Kind = Literal["satellite", "model", "station"]
_AT_ODDS = "two different values for one time"


class Place(NamedTuple):
    site: tuple  # shared by all the instruments of a station
    labels: tuple[tuple[str, Any], ...]  # the coordinates that name it
    lat: float
    lon: float


@dataclass
class Track:
    """One variable at one place, in canonical units, with NaN where the file has no value."""

    place: Place
    seconds: np.ndarray  # when it was measured, or when a total ended
    values: np.ndarray
    failed: dict[str, np.ndarray] = field(default_factory=dict)  # a mask for each quality rule
    stamps: np.ndarray | None = None  # the file's time axis, if that is only nominal
    spans: np.ndarray | None = None  # the seconds that each total covers, if the file tells
    sparse: bool = False  # a station's, but too seldom to be expected at a slot's own time

    def take(self, index: np.ndarray) -> "Track":
        stamps, spans = (None if a is None else a[index] for a in (self.stamps, self.spans))
        failed = {rule: mask[index] for rule, mask in self.failed.items()}
        return Track(self.place, self.seconds[index], self.values[index], failed, stamps, spans)

    def screen(self, among: np.ndarray | bool = True) -> tuple[np.ndarray, dict[str, int]]:
        """The values that pass, and how many each rule removed from those left before it."""
        kept, removed = screened(self.values, self.failed, among)
        return np.where(kept, self.values, np.float32(np.nan)), removed


# Reads some places, none of which is in another part. It can be sent to a worker.
Part = Callable[[OnBad], Iterator[Track]]


@dataclass(frozen=True)
class Offer:
    """One variable that one product can give. Nothing large is read until a part is called."""

    product: str
    kind: Kind
    variable: str
    name: str  # the files' own name for it
    places: Mapping[str, list[Place]]  # by file
    parts: Callable[[Mapping[str, list[Place]]], list[Part]]  # for a choice of those
    labels: Mapping[str, str] = field(default_factory=dict)  # a table's columns of time and place
    doubt: str = ""  # a warning for the user, if this offer is chosen


def joined(variable: str, copies: list[tuple[Member, Track]]) -> Track:
    """One place's records from its files, in time order and with each time once."""
    tracks = [track for _, track in copies]
    whole = tracks[0] if len(tracks) == 1 else _end_to_end(tracks)
    if (np.diff(whole.seconds) > 0).all():
        return whole
    passing, _ = whole.screen()
    # A daily product can rest two days on one pass, so its nominal time tells them apart.
    stamps = whole.seconds if whole.stamps is None else whole.stamps
    order = np.lexsort((np.isnan(whole.values), np.isnan(passing), stamps, whole.seconds))
    whole, passing = whole.take(order), passing[order]
    origin = np.repeat(np.arange(len(tracks)), [track.seconds.size for track in tracks])[order]
    again = (np.diff(whole.seconds) == 0) & (np.diff(stamps[order]) == 0)
    with np.errstate(invalid="ignore"):
        clash = again & (np.abs(np.diff(passing)) > 1e-6)
    for at in np.flatnonzero(clash & (np.diff(origin) != 0))[:1]:
        first, second = (copies[index][0] for index in origin[at : at + 2])
        flags = " | ".join(flag("source", variable, each.path) for each in (first, second))
        remedy = "Remove one." if first.path == second.path else f"Add one of: {flags}"
        raise SmgridError(
            f"{first} and {second} give different {variable} for one place at "
            f"{show(whole.seconds[at])} UTC. {remedy}"
        )
    if clash.any():
        at_odds = np.isin(whole.seconds, whole.seconds[:-1][clash])
        whole = replace(whole, failed=whole.failed | {_AT_ODDS: at_odds})
    return whole.take(np.r_[True, ~again])


def _end_to_end(tracks: list[Track]) -> Track:
    def stacked(name: str) -> Any:
        arrays = [getattr(track, name) for track in tracks]
        return None if any(array is None for array in arrays) else np.concatenate(arrays)

    failed = {
        rule: np.concatenate([t.failed.get(rule, np.zeros(t.values.size, bool)) for t in tracks])
        for rule in dict.fromkeys(rule for track in tracks for rule in track.failed)
    }
    seconds, values, stamps, spans = map(stacked, ("seconds", "values", "stamps", "spans"))
    return Track(tracks[0].place, seconds, values, failed, stamps, spans)
