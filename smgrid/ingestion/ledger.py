"""The ledger: what a cube has taken in, kept in its store so that more can be appended.

An hour's rain is the difference of two totals, which may be in two files. So the ledger keeps each
total that has not yet met both its neighbours.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from smgrid.core.units import DAY
from smgrid.cube.schema import LEDGER_GROUP
from smgrid.cube.store import CODECS, open_group
from smgrid.grids.grid import Grid, cells_under
from smgrid.grids.slots import Slots
from smgrid.readers.load import SAME_PASS_SECONDS, Loader
from smgrid.readers.protocol import KEPT, Image

_COLUMNS = ("start", "end", "first_slot", "end_slot", "rank", "left", "top", "right", "bottom")
_START, _END, _FIRST_SLOT, _END_SLOT, _RANK, _LEFT, _TOP, _RIGHT, _BOTTOM = range(len(_COLUMNS))
# One more column is an index into ``origins``, or -1. It is stored apart, as older cubes lack it.
_ORIGIN = len(_COLUMNS)
_NO_IMAGES = np.empty((0, _ORIGIN + 1))

Window = tuple[int, int, int, int]  # left, top, right and bottom, on the product's lattice
Release = tuple[str, Window | None]  # the name of a daily SMAP file, and what it spans


class Origin(NamedTuple):
    """A file that images came from."""

    name: str
    product: str
    version: str


class Entry(NamedTuple):
    """An image, and a run of slots that hold it."""

    start: float
    end: float
    slots: range
    rank: float
    window: Window
    name: str  # of its file; empty in an older cube


@dataclass(frozen=True, eq=False)
class RunningTotal:
    """A map on the rain's own lattice, from this row and column."""

    row: int
    column: int
    values: np.ndarray


@dataclass
class Ledger:
    files: set[int] = field(default_factory=set)  # digests of those that are fully read
    images: dict[str, np.ndarray] = field(default_factory=dict)  # by variable, in order of start
    running: dict[int, RunningTotal] = field(default_factory=dict)  # by stamp
    origins: list[Origin] = field(default_factory=list)
    releases: set[Release] = field(default_factory=set)

    @classmethod
    def load(cls, url: str) -> "Ledger":
        group = open_group(url, "r", LEDGER_GROUP)
        arrays = dict(group.arrays())
        tables, running = {}, {}
        for name, array in arrays.items():
            if (variable := name.removesuffix("_images")) != name:
                own = arrays.get(f"{variable}_origins")
                origins = np.full(array.shape[0], -1) if own is None else np.asarray(own[:])
                tables[variable] = np.column_stack([np.asarray(array[:]), origins])
            if name.startswith("running_") and "corner" in array.attrs:
                row, column = np.asarray(array.attrs["corner"]).tolist()
                total = RunningTotal(row, column, np.asarray(array[:]))
                running[int(name.removeprefix("running_"))] = total
        names = json.loads(np.asarray(arrays["names"][:]).tobytes()) if "names" in arrays else {}
        return cls(
            set(np.asarray(arrays["files"][:]).tolist()),
            tables,
            running,
            [Origin(*each) for each in names.get("origins", ())],
            {(name, window and tuple(window)) for name, window in names.get("releases", ())},
        )

    def copy(self) -> "Ledger":
        return Ledger(
            set(self.files), dict(self.images), self.running, [*self.origins], set(self.releases)
        )

    def save(self, url: str) -> None:
        group = open_group(url, "a", LEDGER_GROUP)
        create = partial(group.create_array, compressors=CODECS, overwrite=True)
        files = np.array(sorted(self.files), np.uint64)
        create("files", data=files, dimension_names=["file"])
        names = json.dumps({"origins": self.origins, "releases": sorted(self.releases, key=str)})
        create("names", data=np.frombuffer(names.encode(), np.uint8), dimension_names=["byte"])
        for stamp, total in self.running.items():
            create(
                f"running_{stamp}",
                data=total.values,
                dimension_names=[f"row_{stamp}", f"column_{stamp}"],
                attributes={"corner": [total.row, total.column]},
            )
        for variable, table in self.images.items():
            create(
                f"{variable}_images",
                data=table[:, :_ORIGIN],
                dimension_names=[f"{variable}_image", "column"],
                attributes={"columns": list(_COLUMNS)},
            )
            origins = table[:, _ORIGIN].astype(np.int32)
            create(f"{variable}_origins", data=origins, dimension_names=[f"{variable}_image"])

    def has_file(self, stamp: str) -> bool:
        return _digest(stamp) in self.files

    def add_files(self, stamps: Iterable[str]) -> None:
        self.files |= set(map(_digest, stamps))

    def edges(self, variable: str) -> tuple[set[float], set[float]]:
        """The starts and the ends of the images that are in."""
        table = self.images.get(variable, _NO_IMAGES)
        return set(table[:, _START].tolist()), set(table[:, _END].tolist())

    def periods(self, variable: str, slots: Slots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each total's start, end and rank, in order of start. It is cut to its slots."""
        table = self.images.get(variable, _NO_IMAGES)
        stamps = slots.offset + (table[:, [_FIRST_SLOT, _END_SLOT]] - 1) * slots.step
        starts = np.maximum(table[:, _START], stamps[:, 0])
        order = np.argsort(starts, kind="stable")
        return starts[order], np.minimum(table[:, _END], stamps[:, 1])[order], table[order, _RANK]

    def entries(self, variable: str) -> list[Entry]:
        return [self._entry(row) for row in self.images.get(variable, _NO_IMAGES).tolist()]

    def files_of(self, variable: str) -> list[Origin] | None:
        """The files that the variable rests on; None if an older release read some of them."""
        table = self.images.get(variable, _NO_IMAGES)
        numbers = np.unique(table[:, _LEFT:], axis=0)[:, -1].astype(int)  # tiles may share a name
        return None if (numbers < 0).any() else [self.origins[number] for number in numbers]

    def add_images(self, variable: str, used: Iterable[tuple[Image, range]]) -> None:
        numbers = {origin: number for number, origin in enumerate(self.origins)}
        by_path, rows = {}, []
        for image, slots in used:
            if (key := (image.path, image.version)) not in by_path:
                origin = Origin(
                    os.path.basename(image.path.rstrip("/")), image.label, image.version
                )
                by_path[key] = numbers.setdefault(origin, len(numbers))
            where = (rank_of(image.rank), *window_of(image.grid), by_path[key])
            rows.append((image.start, image.end, slots.start, slots.stop, *where))
        self.origins = list(numbers)
        self._store(variable, self.images.get(variable, _NO_IMAGES), rows)

    def clear(self, variable: str, numbers: set[int]) -> None:
        """Forget what these slots hold."""
        if not numbers:
            return
        rows = []
        for row in self.images[variable].tolist():
            slots = range(int(row[_FIRST_SLOT]), int(row[_END_SLOT]))
            for gone, run in groupby(slots, numbers.__contains__):
                if not gone and (kept := list(run)):
                    rows.append((*row[:_FIRST_SLOT], kept[0], kept[-1] + 1, *row[_RANK:]))
        self._store(variable, _NO_IMAGES, rows)

    def matches(self, variable: str, images: list[Image]) -> Iterator[tuple[Image, list[Entry]]]:
        """Each image, with the copies of it that are in.

        Intervals match if they overlap, and overpasses if their times agree.
        """
        table = self.images.get(variable, _NO_IMAGES)
        reach = (table[:, _END] - table[:, _START]).max(initial=0) + SAME_PASS_SECONDS
        times = np.reshape([(image.start - reach, image.end + reach) for image in images], (-1, 2))
        bounds = np.searchsorted(table[:, _START], times).tolist()
        entry = lru_cache(maxsize=64)(lambda index: self._entry(table[index].tolist()))
        for image, (low, high) in zip(images, bounds, strict=True):
            yield image, [each for each in map(entry, range(low, high)) if _is_copy(each, image)]

    def _entry(self, row: list[float]) -> Entry:
        start, end, first, stop, rank, left, top, right, bottom, origin = row
        window = int(left), int(top), int(right), int(bottom)
        name = self.origins[int(origin)].name if origin >= 0 else ""
        return Entry(start, end, range(int(first), int(stop)), rank, window, name)

    def _store(self, variable: str, earlier: np.ndarray, rows: list[tuple]) -> None:
        table = np.vstack([earlier, np.reshape(rows, (-1, _ORIGIN + 1))])
        self.images[variable] = np.unique(table, axis=0)


def _is_copy(entry: Entry, image: Image) -> bool:
    if image.timing != "retrieval" and image.start < image.end:
        if entry.start >= image.end or entry.end <= image.start:
            return False
    elif max(abs(entry.start - image.start), abs(entry.end - image.end)) >= SAME_PASS_SECONDS:
        return False
    ours, theirs = window_of(image.grid), entry.window
    if image.scene:
        return ours == theirs
    return all(min(ours[i + 2], theirs[i + 2]) > max(ours[i], theirs[i]) for i in (0, 1))


def _digest(stamp: str) -> int:
    return int.from_bytes(hashlib.sha256(stamp.encode(errors="replace")).digest()[:8])


@lru_cache(maxsize=64)
def rank_of(rank: tuple[int, ...]) -> float:
    """The rank as one number, which sorts as the tuple does."""
    return sum(number / 1e5**place for place, number in enumerate(rank))


def window_of(grid: Grid) -> Window:
    return grid.cols.start, grid.rows.start, grid.cols.stop, grid.rows.stop


def kept_totals(ledger: Ledger, like: Image) -> list[Image]:
    """The kept totals, as images of the product of ``like``. Any copy in a file ranks higher."""
    images = []
    for stamp, total in ledger.running.items():
        height, width = total.values.shape
        rows, cols = range(total.row, total.row + height), range(total.column, total.column + width)
        where = (f"the total kept at {stamp}", KEPT, (total,), like.grid.window(rows, cols))
        images.append(
            Image(
                *where,
                *(stamp, stamp, "", (-1,)),
                variable=like.variable,
                timing="running",
                product=like.label,
                stamp=stamp,
            )
        )
    return images


def keep_totals(ledger: Ledger, totals: list[Image], target: Grid, unfinished: set[str]) -> None:
    """Keep the running totals that an append may need, as they lack a neighbour.

    Call this once the ledger has the new images. ``totals`` include those that it had kept.
    """
    starts, ends = ledger.edges("precipitation")
    loose = [
        image
        for image in totals
        if not (image.end in ends and (image.end in starts or image.end % DAY == 0))
        if image.end in starts or image.end in ends or image.path not in unfinished
    ]
    ledger.running = {}
    if not loose:
        return
    window = loose[0].grid
    for image in loose:
        window |= image.grid
    window = cells_under(window, target)
    # A file that cannot be read has stopped the ingest by now, or is to be skipped.
    with Loader(window, lambda error: None) as loader:
        for image, values in loader.maps(loose):
            total = RunningTotal(window.rows.start, window.cols.start, values)
            ledger.running[round(image.end)] = total
