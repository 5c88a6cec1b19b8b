"""The ledger: what a cube has taken in, kept in its store so that more can be appended.

An hour's rain is the difference of two totals, which may be in two files. So the ledger keeps each
total that has not yet met both its neighbours.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from smgrid.core.units import DAY
from smgrid.cube.schema import LEDGER_GROUP
from smgrid.cube.store import CODECS, open_group
from smgrid.grids.grid import Grid, cells_under
from smgrid.readers.load import SAME_PASS_SECONDS, Loader
from smgrid.readers.protocol import KEPT, Image

_COLUMNS = ("start", "end", "first_slot", "end_slot", "rank", "left", "top", "right", "bottom")
_START, _END, _FIRST_SLOT, _END_SLOT, _RANK, _LEFT, _TOP, _RIGHT, _BOTTOM = range(len(_COLUMNS))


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

    @classmethod
    def load(cls, url: str) -> "Ledger":
        group = open_group(url, "r", LEDGER_GROUP)
        tables = {
            name.removesuffix("_images"): np.asarray(array[:])
            for name, array in group.arrays()
            if name.endswith("_images")
        }
        running = {}
        for name, array in group.arrays():
            if name.startswith("running_") and "corner" in array.attrs:
                row, column = np.asarray(array.attrs["corner"]).tolist()
                total = RunningTotal(row, column, np.asarray(array[:]))
                running[int(name.removeprefix("running_"))] = total
        return cls(set(np.asarray(dict(group.arrays())["files"][:]).tolist()), tables, running)

    def save(self, url: str) -> None:
        group = open_group(url, "a", LEDGER_GROUP)
        create = partial(group.create_array, compressors=CODECS, overwrite=True)
        files = np.array(sorted(self.files), np.uint64)
        create("files", data=files, dimension_names=["file"])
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
                data=table,
                dimension_names=[f"{variable}_image", "column"],
                attributes={"columns": list(_COLUMNS)},
            )

    def has_file(self, stamp: str) -> bool:
        return _digest(stamp) in self.files

    def add_files(self, stamps: Iterable[str]) -> None:
        self.files |= set(map(_digest, stamps))

    def edges(self, variable: str) -> tuple[set[float], set[float]]:
        """The starts and the ends of the images that are in."""
        table = self.images.get(variable, np.empty((0, len(_COLUMNS))))
        return set(table[:, _START].tolist()), set(table[:, _END].tolist())

    def add_images(self, variable: str, used: Iterable[tuple[Image, range]]) -> None:
        rows = [
            (image.start, image.end, slots.start, slots.stop, _rank(image), *_window(image))
            for image, slots in used
        ]
        earlier = self.images.get(variable, np.empty((0, len(_COLUMNS))))
        table = np.vstack([earlier, np.reshape(rows, (-1, len(_COLUMNS)))])
        self.images[variable] = np.unique(table, axis=0)

    def mark(self, variable: str, images: list[Image]) -> tuple[list[Image], int]:
        """The images, each with the slots that hold it already; and how many are better copies.

        Intervals match if they overlap, and overpasses if their times agree.
        """
        table = self.images.get(variable)
        if table is None or not table.size:
            return images, 0
        starts = np.ascontiguousarray(table[:, _START])
        reach = (table[:, _END] - starts).max() + SAME_PASS_SECONDS
        marked, better = [], 0
        for image in images:
            low, high = np.searchsorted(starts, [image.start - reach, image.end + reach])
            near, (left, top, right, bottom) = table[low:high], _window(image)
            if image.timing != "retrieval" and image.start < image.end:
                same = (near[:, _START] < image.end) & (near[:, _END] > image.start)
            else:
                lags = np.abs(near[:, [_START, _END]] - [image.start, image.end])
                same = (lags < SAME_PASS_SECONDS).all(axis=1)
            if image.scene:
                same &= (near[:, [_LEFT, _TOP, _RIGHT, _BOTTOM]] == _window(image)).all(axis=1)
            width = np.minimum(near[:, _RIGHT], right) - np.maximum(near[:, _LEFT], left)
            height = np.minimum(near[:, _BOTTOM], bottom) - np.maximum(near[:, _TOP], top)
            if (copies := near[same & (np.minimum(width, height) > 0)]).size:
                held = range(int(copies[:, _FIRST_SLOT].min()), int(copies[:, _END_SLOT].max()))
                better += _rank(image) > copies[:, _RANK].max()
                image = replace(image, held=held)
            marked.append(image)
        return marked, better


def _digest(stamp: str) -> int:
    return int.from_bytes(hashlib.sha256(stamp.encode(errors="replace")).digest()[:8])


def _rank(image: Image) -> float:
    """The rank as one number, which sorts as the tuple does."""
    return sum(number / 1e5**place for place, number in enumerate(image.rank))


def _window(image: Image) -> tuple[int, int, int, int]:
    rows, cols = image.grid.rows, image.grid.cols
    return cols.start, rows.start, cols.stop, rows.stop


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
