"""What a reader is, and what it gives: images of a grid, or series at places."""

import os
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, NamedTuple

import h5py
import numpy as np

from smgrid.core.errors import SmgridError
from smgrid.core.variables import RETRIEVAL_INPUTS
from smgrid.grids.grid import Grid
from smgrid.grids.slots import show
from smgrid.readers.files import Member
from smgrid.readers.problems import OnBad, flag, screened

# Gives the part of a file's grid that is wanted, which may be empty.
Crop = Callable[[Grid], Grid]
CLASSES = "class"  # the units of a map that is regridded by majority
CARRIED = "carried"  # the reader of a running total that a cube has kept for its next append

# How a map goes into slots:
#   retrieval  each cell to the slot nearest its own time, where those of a slot are averaged
#   state      to every slot stamped from its start until its end; an instant, to the nearest
#   total      mm, shared among the steps that it overlaps
#   running    mm since 00 UTC; these are made totals once all files are scanned
#   mean       averaged over each step, by the time that it overlaps
#   static     it has no time
Timing = Literal["retrieval", "state", "total", "running", "mean", "static"]
STATIC = (0.0, 1.0)  # the start and end of a static map


@dataclass(frozen=True)
class Request:
    """What a scan is told. The user's ``names`` and ``units`` are by smgrid's variable."""

    crop: Crop
    names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    quality: str = "paper"


@dataclass(frozen=True, slots=True)
class Image:
    """Where to find one map in a granule. Times are seconds since 1970."""

    path: str
    reader: str
    layer: tuple  # the reader's own note of where in the file it is
    grid: Grid  # all that the file spans
    start: float  # the interval of a total, or the first and last acquisition in the crop
    end: float
    version: str
    rank: tuple[int, ...]  # of two copies, the higher is used; with none, they must agree
    _: KW_ONLY
    variable: str
    timing: Timing
    product: str = ""  # if the reader knows several
    scene: str = ""  # if a pass has several, which overlap without being copies
    units: str = ""  # of an ancillary map
    stamp: float | None = None  # the file's own time for it, if it has a time axis
    doubt: str = ""  # a warning for the user, if this image is used
    base: tuple["Image", ...] = ()  # copies of the running total to subtract from this one
    held: range = range(0)  # the slots of the cube that have it already, in an append

    @property
    def label(self) -> str:
        return self.product or self.reader


def rivalry(first: Image, second: Image, what: str) -> SmgridError:
    """Two files of what seemed one product are at odds."""
    paths = [first.path, second.path]
    folders = [os.path.dirname(path.rstrip("/")) for path in paths]
    outer, inner = sorted(f"{folder}/" for folder in folders)
    sources = paths if inner.startswith(outer) else folders
    flags = " | ".join(f"--source {shlex.quote(f'{first.variable}={each}')}" for each in sources)
    remedy = "Mend the file." if first.path == second.path else f"Add one of: {flags}"
    return SmgridError(f"{paths[0]} and {paths[1]} give {first.variable} {what}. {remedy}")


@dataclass
class Retrievals:
    """One image of soil moisture. Arrays span the window that was read."""

    seconds: np.ndarray  # NaN where the cell was not observed
    fields: dict[str, np.ndarray]  # float32 with NaN, by canonical name, before screening
    failed: dict[str, np.ndarray] = field(default_factory=dict)  # a mask for each quality rule

    @property
    def values(self) -> np.ndarray:
        return self.fields.get("soil_moisture", next(iter(self.fields.values())))

    def screen(self, among: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
        """The retrievals that pass, and how many each rule removed from those left before it."""
        return screened(self.values, self.failed, among)


@dataclass(frozen=True)
class Reader:
    """A format. ``scan`` reads little; ``load`` reads one window of one image."""

    name: str
    # (file, path, request) -> all that the file spans, and its images.
    scan: Callable[[Any, str, Request], tuple[Grid | None, list[Image]]]
    # For a retrieval, (file, image, window, quality, extras) -> Retrievals. For any other,
    # (file, image, window) -> float32 in the variable's units, with NaN where it is unknown.
    load: Callable
    _: KW_ONLY
    # An HDF5 format has ``detect``, and its file is an h5py.File. Any other has ``sniff``, which
    # is given the path and the first bytes, and its file is what ``open`` yields.
    detect: Callable[[h5py.File], bool] | None = None
    sniff: Callable[[str, bytes], bool] | None = None
    open: Callable[[str], AbstractContextManager[Any]] = nullcontext
    variable: str = ""  # what a file gives even if it has no image in the crop
    named: bool = False  # whether it heeds the request's names and units
    porosity: bool = True  # whether its retrievals may come with one
    extras: tuple[str, ...] = RETRIEVAL_INPUTS  # what --retrieval-inputs keeps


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
class SeriesSource:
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
