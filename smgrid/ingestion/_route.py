"""The way from slabs to tiles: which scratch objects there are, and who writes and reads each.

Every tile needs a piece of every slab, so the pieces grow as the square of the cube. When they
would be too many, slabs are cut only into bands of tiles, and a pass between merges each band
of a run of slabs, and cuts that into tiles.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smgrid.cube._blocks import block_shape
from smgrid.cube._build import Build
from smgrid.ingestion import _scratch
from smgrid.ingestion._plan import COVERAGES, Layout, Slab
from smgrid.ingestion._scratch import Region

SLABS, MERGED = "slabs", "merged"  # folders of the scratch
_TILE_VALUES = 16_000_000  # 64 MB of float32
_MERGE_VALUES = 50_000_000
_MOST_PIECES = 100_000  # of one array; about ten times the US for six years


@dataclass(frozen=True)
class Stack:
    """The maps of one array, in order of time."""

    name: str
    length: int
    depth: int  # maps from each slab

    @property
    def dtype(self) -> type:
        return np.uint16 if self.name == "retrieval_count" else np.float32

    def slab_key(self, slab: int) -> str:
        return f"{SLABS}/{self.name}-{slab}"

    def merged_key(self, first_slab: int, band: int) -> str:
        return f"{MERGED}/{self.name}-{first_slab}-{band}"

    def blank(self, length: int, region: Region) -> np.ndarray:
        fill = 0 if self.name in ("retrieval_count", *COVERAGES.values()) else np.nan
        return np.full((length, *(side.stop - side.start for side in region)), fill, self.dtype)


def stacks_of(layout: Layout, variable: str) -> list[Stack]:
    """What each slab of the variable gives."""
    content, steps = layout.contents[variable], len(layout.numbers)
    if content.timing == "static":
        return [Stack(variable, 1, 1)]
    names = filter(None, (content.basis, variable, *content.extras))
    stacks = [Stack(name, steps, layout.slab_slots) for name in names]
    if content.timing == "retrieval" and layout.derives_porosity:
        stacks.append(Stack("porosity", math.ceil(steps / layout.slab_slots), 1))
    return stacks


def slab_number(layout: Layout, slab: Slab) -> int:
    return (slab.numbers.start - layout.numbers.start) // layout.slab_slots


@dataclass(frozen=True)
class Merge:
    """One task: a band of a run of slabs."""

    stack: Stack
    first: int
    slabs: tuple[int, ...]  # those of the run that have granules
    band: int

    @property
    def key(self) -> str:
        return self.stack.merged_key(self.first, self.band)

    @property
    def unit(self) -> str:
        return self.key.replace("/", "-")


@dataclass(frozen=True)
class Route:
    shape: tuple[int, int]
    blocks: dict[str, int]
    tile: tuple[int, int]
    band_rows: int
    run: int  # slabs that are merged; with 1 there is no such pass, and the grid is one band

    @classmethod
    def of(cls, layout: Layout) -> "Route":
        shape, steps = layout.grid.shape, len(layout.numbers)
        blocks = block_shape({"y": shape[0], "x": shape[1], "time": steps}, ("y", "x"))
        tile = _tile_shape(shape, blocks, steps)
        down, across = (math.ceil(size / side) for size, side in zip(shape, tile, strict=True))
        slabs = math.ceil(steps / layout.slab_slots)
        options = [(slabs * down * across, shape[0], 1)]
        if options[0][0] > _MOST_PIECES:
            for rows in range(tile[0], shape[0] + tile[0], tile[0]):
                run = _MERGE_VALUES // (layout.slab_slots * rows * shape[1])
                if run > 1:
                    merged = math.ceil(slabs / run) * down * across
                    options.append((slabs * math.ceil(shape[0] / rows) + merged, rows, run))
        return cls(shape, blocks, tile, *min(options)[1:])

    @property
    def bands(self) -> list[Region]:
        return _cut(self.shape, (self.band_rows, self.shape[1]))

    @property
    def tiles(self) -> list[Region]:
        return _cut(self.shape, self.tile)

    def band_of(self, tile: Region) -> int:
        return tile[0].start // self.band_rows

    def runs(self, slabs: Sequence[int]) -> dict[int, tuple[int, ...]]:
        """The slabs, by the number at which their run begins."""
        members = defaultdict(list)
        for slab in slabs:
            members[slab - slab % self.run].append(slab)
        return {first: tuple(own) for first, own in members.items()}

    def write_slab(self, build: Build, stack: Stack, slab: int, maps: np.ndarray) -> None:
        regions = self.bands if self.run > 1 else self.tiles
        _scratch.write(build, stack.slab_key(slab), maps.astype(stack.dtype, copy=False), regions)

    def merge(self, build: Build, merge: Merge) -> None:
        stack, depth = merge.stack, merge.stack.depth
        length = min(self.run * depth, stack.length - merge.first * depth)
        maps = stack.blank(length, self.bands[merge.band])
        places = {stack.slab_key(n): maps[(n - merge.first) * depth :][:depth] for n in merge.slabs}
        _scratch.read(build, merge.band, places)
        _scratch.write(build, merge.key, maps, _cut(maps.shape[1:], self.tile))

    def read_tile(self, build: Build, stack: Stack, runs: Sequence[int], at: Region) -> np.ndarray:
        """All the maps of a tile, as (time, y, x). ``runs`` is where those with granules begin."""
        maps, (band, row) = stack.blank(stack.length, at), divmod(at[0].start, self.band_rows)
        across = math.ceil(self.shape[1] / self.tile[1])
        places = {}
        for first in runs:
            key = stack.merged_key(first, band) if self.run > 1 else stack.slab_key(first)
            places[key] = maps[first * stack.depth :][: self.run * stack.depth]
        _scratch.read(build, row // self.tile[0] * across + at[1].start // self.tile[1], places)
        return maps


def _tile_shape(shape: tuple[int, int], blocks: dict[str, int], steps: int) -> tuple[int, int]:
    """Whole blocks: part of a row of them, or several rows."""
    count = max(1, _TILE_VALUES // (blocks["y"] * blocks["x"] * steps))
    in_row, rows = math.ceil(shape[1] / blocks["x"]), math.ceil(shape[0] / blocks["y"])
    across = math.ceil(in_row / math.ceil(in_row / count))
    down = max(1, min(count // in_row, rows // 4))  # leave several tasks
    return down * blocks["y"], across * blocks["x"]


def _cut(shape: tuple[int, ...], sides: tuple[int, int]) -> list[Region]:
    rows, cols = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    )
    return [(row, col) for row in rows for col in cols]
