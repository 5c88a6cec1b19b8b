"""What a reader is, and what it gives: images of a grid, or time series at places.

Times are seconds since 1970-01-01 00:00 UTC.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, NamedTuple

import h5py
import numpy as np

from smgrid.core.errors import SmgridError, option
from smgrid.core.units import Conversion
from smgrid.core.variables import RETRIEVAL_INPUTS
from smgrid.grids.grid import Grid
from smgrid.grids.slots import show
from smgrid.readers.files import Member
from smgrid.readers.problems import OnBad, screened

CLASSES = "class"  # the units of a map that is regridded by majority
KEPT = "kept"  # the reader of a running total that a cube has kept for its next append
STATIC = (0.0, 1.0)  # the start and end of a map that has no time
_TWO_VALUES = "two different values for one time"

# A satellite's retrievals are averaged in a slot. Models and stations are sampled at its time.
Kind = Literal["satellite", "model", "station"]
# How a map goes into slots:
#   retrieval  Each cell goes to the slot nearest its own time. Those of one slot are averaged.
#   state      It goes to every slot stamped from its start until its end, or else to the nearest.
#   total      It is in mm, and is shared among the steps that it overlaps.
#   running    It is in mm since 00 UTC, and becomes a total once all files are scanned.
#   mean       It is averaged over each step, weighted by the time that it overlaps.
#   static     It has no time.
Timing = Literal["retrieval", "state", "total", "running", "mean", "static"]
# What a time stamp marks. ``smgrid.readers.intervals`` gives the rule for each.
Mark = Literal[
    "end",
    "start",
    "middle",
    "date",
    "end or month",
    "unstated",
    "own name",
    "row date",
    "row time",
    "hour or sum",
]


class Stamping(NamedTuple):
    """What a reader knows of its time stamps, where the file gives no time bounds."""

    mark: Mark = "end"
    step: int = 0  # the seconds that each value covers; 0 for the usual spacing of the stamps
    paired: bool = False  # whether a table has soil moisture in the same rows


@dataclass(frozen=True)
class Request:
    """What the user asks of a reader. ``names`` and ``units`` are by smgrid's variable."""

    names: Mapping[str, str]
    units: Mapping[str, str]
    quality: str
    # Gives the part of a file's grid that is wanted, which may be empty.
    crop: Callable[[Grid], Grid] = lambda grid: grid
    # In an append, the cube's product for each variable.
    earlier: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Reader:
    """A file format. One of grids has ``scan`` and ``load``; one of points has ``sources``."""

    name: str
    # (file, path, request) -> all that the file spans, and its images. It reads little.
    scan: Callable[[Any, str, Request], "tuple[Grid | None, list[Image]]"] = lambda *_: (None, [])
    # For a retrieval, (file, image, window, quality, extras) -> Retrievals. For any other image,
    # (file, image, window) -> float32 in the variable's units, with NaN where it is unknown.
    load: Callable[..., Any] = lambda *_: None
    _: KW_ONLY
    # (paths, request, on_bad) -> what those files can give. A station may span several files.
    sources: Callable[[list[str], Request, OnBad], "list[SeriesSource]"] | None = None
    # An HDF5 format has ``detect``, and its file is an h5py.File. Any other has ``sniff``, which
    # is given the path and the first bytes, and its file is what ``open`` yields.
    detect: Callable[[h5py.File], bool] | None = None
    sniff: Callable[[str, bytes], bool] | None = None
    open: Callable[[str], AbstractContextManager[Any]] = nullcontext
    # For HDF5 files that can hold many times, in place of ``load``: (file, image, window) -> the
    # maps from the image's own onwards. The image's ``layer`` begins with its index along time.
    load_onwards: Callable[..., np.ndarray] | None = None
    variable: str = ""  # what a file gives even if it has no image in the crop
    named: bool = False  # whether it uses the request's names and units for a grid
    porosity: bool = True  # whether its retrievals may come with porosity
    extras: tuple[str, ...] = RETRIEVAL_INPUTS  # what ``retrieval_inputs`` keeps


@dataclass(frozen=True)
class Source:
    """One variable that the files of one product can give."""

    variable: str
    product: str
    files: Mapping[str, Any]  # by path, where each file has values
    _: KW_ONLY
    kind: Kind = "model"
    name: str = ""  # the files' own name for the variable
    lattice: str = ""  # the name of a gridded product's grid

    @property
    def full_name(self) -> str:
        return f"{self.product} on {self.lattice}" if self.lattice else self.product


@dataclass(frozen=True, slots=True)
class Image:
    """Where to find one map in a granule."""

    path: str
    reader: str
    layer: tuple  # the reader's own note of where in the file the map is
    grid: Grid  # all that the file spans
    # Its interval, or the first and last acquisition in the crop. If they are NaN, they are
    # worked out from ``stamp`` and ``stamping`` once all files are scanned.
    start: float
    end: float
    version: str
    rank: tuple[int, ...]  # of two copies, the higher is used; copies with no rank must agree
    _: KW_ONLY
    variable: str
    timing: Timing
    product: str = ""  # if the reader knows several
    scene: str = ""  # if a pass has several, which overlap without being copies
    units: str = ""  # of an ancillary map
    stamp: float | None = None  # the file's own time for it, if it has a time axis
    stamping: Stamping = Stamping("unstated")  # noqa: RUF009
    meaning: str = ""  # how its stamp was taken, for the summary
    warning: str = ""  # for the user, if this image is used
    base: tuple["Image", ...] = ()  # copies of the running total to subtract from this one
    held: frozenset[int] = frozenset()  # in an append, the slots of the cube that have it already

    @property
    def label(self) -> str:
        return self.product or self.reader


@dataclass
class Retrievals:
    """One image of soil moisture. Arrays span the window that was read."""

    seconds: np.ndarray  # NaN where the cell was not observed
    fields: dict[str, np.ndarray]  # float32 with NaN, by smgrid's name, before screening
    failed: dict[str, np.ndarray] = field(default_factory=dict)  # a mask for each quality rule

    @property
    def values(self) -> np.ndarray:
        return self.fields.get("soil_moisture", next(iter(self.fields.values())))

    def screen(self, among: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
        """The retrievals that pass, and how many each rule removed from those left before it."""
        return screened(self.values, self.failed, among)


def conflict(first: Image, second: Image, what: str) -> SmgridError:
    """The error for two files that seem to be of one product, but disagree."""
    paths = [first.path, second.path]
    folders = [os.path.dirname(path.rstrip("/")) for path in paths]
    outer, inner = sorted(os.path.join(folder, "") for folder in folders)
    advice = choose_from(first.variable, paths if inner.startswith(outer) else folders)
    remedy = "Correct the file." if first.path == second.path else advice
    return SmgridError(f"{paths[0]} and {paths[1]} give {first.variable} {what}. {remedy}")


def choose_from(variable: str, paths: list[str]) -> str:
    return "Add one of: " + " | ".join(option("source", {variable: path}) for path in paths)


class Place(NamedTuple):
    site: tuple  # shared by all the instruments of a station
    labels: tuple[tuple[str, Any], ...]  # the coordinates that name it
    lat: float
    lon: float


@dataclass
class TimeSeries:
    """One variable at one place, in smgrid's units, with NaN where the file has no value.

    A reader gives rain and air temperature with ``spans`` or with a ``stamping``.
    ``intervals.read_part`` then gives every one of them its ``spans``.
    """

    place: Place
    seconds: np.ndarray  # when each value was measured, or when its interval ended
    values: np.ndarray
    failed: dict[str, np.ndarray] = field(default_factory=dict)  # a mask for each quality rule
    stamps: np.ndarray | None = None  # the file's time axis, if that is only nominal
    spans: np.ndarray | None = None  # the length of each value's interval, in seconds
    _: KW_ONLY
    stamping: Stamping = Stamping()  # noqa: RUF009
    change: Conversion | None = None  # if the rain may still be a rate or a running total
    origin: str = ""  # the file and the variable, for messages
    label: str = ""  # the file's own name and units for it, for messages
    sparse: bool = False  # whether a station reports too seldom to be expected at a slot's time
    meaning: str = ""  # how the stamps were taken, for the summary
    warning: str = ""  # for the user, if this series is used

    def take(self, index: np.ndarray) -> "TimeSeries":
        stamps, spans = (None if a is None else a[index] for a in (self.stamps, self.spans))
        failed = {rule: mask[index] for rule, mask in self.failed.items()}
        seconds, values = self.seconds[index], self.values[index]
        return replace(
            self, seconds=seconds, values=values, failed=failed, stamps=stamps, spans=spans
        )

    def screen(self, among: np.ndarray | bool = True) -> tuple[np.ndarray, dict[str, int]]:
        """The values that pass, and how many each rule removed from those left before it."""
        kept, removed = screened(self.values, self.failed, among)
        return np.where(kept, self.values, np.float32(np.nan)), removed


# Reads some places, none of which is in another part. It can be sent to a worker.
Part = Callable[[OnBad], Iterator[TimeSeries]]


@dataclass(frozen=True, kw_only=True)
class SeriesSource(Source):
    """A source whose ``files`` each have a list of places. Only a part reads the values."""

    parts: Callable[[Mapping[str, list[Place]]], list[Part]]  # for a choice of those places
    labels: Mapping[str, str] = field(default_factory=dict)  # a table's columns of time and place

    @property
    def places(self) -> list[Place]:
        return [place for places in self.files.values() for place in places]


def joined(variable: str, copies: list[tuple[Member, TimeSeries]]) -> TimeSeries:
    """One place's records from its files, in time order and with each time once."""
    pieces = [series for _, series in copies]
    whole = pieces[0] if len(pieces) == 1 else _end_to_end(pieces)
    if (np.diff(whole.seconds) > 0).all():
        return whole
    passing, _ = whole.screen()
    # A daily product can use one pass for two days, so its nominal time tells them apart.
    stamps = whole.seconds if whole.stamps is None else whole.stamps
    order = np.lexsort((np.isnan(whole.values), np.isnan(passing), stamps, whole.seconds))
    whole, passing = whole.take(order), passing[order]
    origin = np.repeat(np.arange(len(pieces)), [series.seconds.size for series in pieces])[order]
    again = (np.diff(whole.seconds) == 0) & (np.diff(stamps[order]) == 0)
    with np.errstate(invalid="ignore"):
        clash = again & (np.abs(np.diff(passing)) > 1e-6)
    for at in np.flatnonzero(clash & (np.diff(origin) != 0))[:1]:
        first, second = (copies[index][0] for index in origin[at : at + 2])
        advice = choose_from(variable, [first.path, second.path])
        remedy = "Remove one." if first.path == second.path else advice
        raise SmgridError(
            f"{first} and {second} give different {variable} for one place at "
            f"{show(whole.seconds[at])} UTC. {remedy}"
        )
    if clash.any():
        twice = np.isin(whole.seconds, whole.seconds[:-1][clash])
        whole = replace(whole, failed=whole.failed | {_TWO_VALUES: twice})
    return whole.take(np.r_[True, ~again])


def _end_to_end(pieces: list[TimeSeries]) -> TimeSeries:
    def stacked(name: str) -> Any:
        arrays = [getattr(series, name) for series in pieces]
        return None if any(array is None for array in arrays) else np.concatenate(arrays)

    failed = {
        rule: np.concatenate([s.failed.get(rule, np.zeros(s.values.size, bool)) for s in pieces])
        for rule in dict.fromkeys(rule for series in pieces for rule in series.failed)
    }
    arrays = {name: stacked(name) for name in ("seconds", "values", "stamps", "spans")}
    return replace(pieces[0], failed=failed, **arrays)
