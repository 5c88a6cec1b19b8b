"""What a cube has taken in, kept in a group of its store, so that more can be appended."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import zarr

from smgrid.grids._box import Box
from smgrid.readers._image import Image
from smgrid.readers._load import SAME_PASS_SECONDS

GROUP = "smgrid_ledger"
_COLUMNS = ("start", "end", "first_slot", "end_slot", "rank", *Box._fields)
_START, _END, _FIRST_SLOT, _END_SLOT, _RANK, _WEST, _SOUTH, _EAST, _NORTH = range(len(_COLUMNS))


@dataclass
class Ledger:
    files: set[int] = field(default_factory=set)  # digests of those with nothing more to give
    images: dict[str, np.ndarray] = field(default_factory=dict)  # by variable, in order of start

    @classmethod
    def load(cls, url: str) -> "Ledger":
        group = zarr.open_group(url, path=GROUP, mode="r", use_consolidated=False)
        tables = {
            name.removesuffix("_images"): np.asarray(array[:])
            for name, array in group.arrays()
            if name.endswith("_images")
        }
        return cls(set(np.asarray(dict(group.arrays())["files"][:]).tolist()), tables)

    def save(self, url: str) -> None:
        group = zarr.open_group(url, path=GROUP, mode="a", use_consolidated=False)
        files = np.array(sorted(self.files), np.uint64)
        group.create_array("files", data=files, dimension_names=["file"], overwrite=True)
        for variable, table in self.images.items():
            group.create_array(
                f"{variable}_images",
                data=table,
                dimension_names=[f"{variable}_image", "column"],
                attributes={"columns": list(_COLUMNS)},
                overwrite=True,
            )

    def has_file(self, stamp: str) -> bool:
        return _digest(stamp) in self.files

    def add_files(self, stamps: Iterable[str]) -> None:
        self.files |= set(map(_digest, stamps))

    def add_images(self, variable: str, used: Iterable[tuple[Image, range]]) -> None:
        boxes: dict = {}
        rows = [
            (image.start, image.end, slots.start, slots.stop, _rank(image), *_box(image, boxes))
            for image, slots in used
        ]
        earlier = self.images.get(variable, np.empty((0, len(_COLUMNS))))
        table = np.vstack([earlier, np.reshape(rows, (-1, len(_COLUMNS)))])
        self.images[variable] = np.unique(table, axis=0)

    def mark(self, variable: str, images: list[Image], totals: bool) -> tuple[list[Image], int]:
        """The images, each with the slots that hold it already; and how many are better copies.

        ``totals`` over intervals match if they overlap, and overpasses if their times agree.
        """
        table = self.images.get(variable)
        if table is None or not table.size:
            return images, 0
        starts = np.ascontiguousarray(table[:, _START])
        reach = (table[:, _END] - starts).max() + SAME_PASS_SECONDS
        marked, better = [], 0
        boxes: dict = {}
        for image in images:
            low, high = np.searchsorted(starts, [image.start - reach, image.end + reach])
            near, box = table[low:high], _box(image, boxes)
            if totals:
                same = (near[:, _START] < image.end) & (near[:, _END] > image.start)
            else:
                lags = np.abs(near[:, [_START, _END]] - [image.start, image.end])
                same = (lags < SAME_PASS_SECONDS).all(axis=1)
            width = np.minimum(near[:, _EAST], box.east) - np.maximum(near[:, _WEST], box.west)
            height = np.minimum(near[:, _NORTH], box.north) - np.maximum(near[:, _SOUTH], box.south)
            if (copies := near[same & (np.minimum(width, height) > 1e-6)]).size:
                held = range(int(copies[:, _FIRST_SLOT].min()), int(copies[:, _END_SLOT].max()))
                better += _rank(image) > copies[:, _RANK].max()
                image = replace(image, held=held)
            marked.append(image)
        return marked, better


def _digest(stamp: str) -> int:
    return int.from_bytes(hashlib.sha256(stamp.encode(errors="replace")).digest()[:8])


def _rank(image: Image) -> float:
    """One number in the order of the tuple."""
    return sum(number / 1e5**place for place, number in enumerate(image.rank))


def _box(image: Image, known: dict) -> Box:
    if image.grid not in known:
        known[image.grid] = image.grid.box
    return known[image.grid]
