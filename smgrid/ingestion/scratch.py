"""Scratch objects, which hold the maps on their way from slabs of time to tiles of pixels.

An object is a table of each region's start, end and checksum, and then the compressed regions.
Zarr would not do, as it reads a lost chunk as missing values.

Every tile needs a piece of every slab, so the pieces grow as the square of the cube. When they
would be too many, slabs are cut only into bands of tiles, and a pass between merges each band
of a run of slabs, and cuts that into tiles.
"""

import errno
import math
import struct
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import deflate
import numpy as np
from numcodecs import Blosc

from smgrid.core.errors import TransientError
from smgrid.cube.blocks import block_shape
from smgrid.cube.build import Build
from smgrid.ingestion.plan import COVERAGES, Layout, Slab

Region = tuple[slice, slice]
_CODEC = Blosc(cname="lz4", clevel=1, shuffle=Blosc.NOSHUFFLE)
_ENTRY = struct.Struct("<QQI")
_READS_AT_ONCE = 64
SLABS, MERGED = "slabs", "merged"  # folders of the scratch
_TILE_VALUES = 16_000_000  # 64 MB of float32
_MERGE_VALUES = 50_000_000
_MOST_PIECES = 100_000  # of one array; about ten times the US for six years


def held(build: Build, folder: str) -> set[str]:
    """The keys of the objects in a folder."""
    if not build.has(f"scratch/{folder}"):
        return set()
    paths = build.filesystem.ls(_path(build, folder), detail=False)
    return {f"{folder}/{path.rpartition('/')[2]}" for path in paths}


def write(build: Build, key: str, maps: np.ndarray, regions: Sequence[Region]) -> None:
    pieces = [_CODEC.encode(np.ascontiguousarray(maps[:, *region])) for region in regions]
    table, start = [], _ENTRY.size * len(pieces)
    for index, piece in enumerate(pieces):
        table.append(_ENTRY.pack(start, start + len(piece), _checksum(key, index, piece)))
        start += len(piece)
    build.check_live()
    build.filesystem.pipe_file(_path(build, key), b"".join(table + pieces))


def read(build: Build, index: int, targets: Mapping[str, np.ndarray]) -> None:
    """Fill each key's target with region number ``index`` of that object."""
    keys, lost = list(targets), []
    for first in range(0, len(keys), _READS_AT_ONCE):
        batch = keys[first : first + _READS_AT_ONCE]
        place = (index * _ENTRY.size, (index + 1) * _ENTRY.size)
        entries = {
            key: _ENTRY.unpack(entry)
            for key, entry in _ranges(build, dict.fromkeys(batch, place)).items()
        }
        spans = {
            key: (start, end)
            for key, (start, end, _) in entries.items()
            if 0 < end - start < targets[key].nbytes + 1024 and end < 2**40  # else it is damaged
        }
        pieces = _ranges(build, spans)
        for key in batch:
            if key in pieces and _checksum(key, index, pieces[key]) == entries[key][2]:
                _CODEC.decode(pieces.pop(key), targets[key])
            else:
                lost.append(key)
    if lost:
        _remove_damaged(build, lost)


def _ranges(build: Build, spans: Mapping[str, tuple[int, int]]) -> dict[str, bytes]:
    """The byte ranges that exist in full. An object store is asked for all at once."""
    paths = [_path(build, key) for key in spans]
    starts, ends = ([span[side] for span in spans.values()] for side in (0, 1))
    answers = build.filesystem.cat_ranges(paths, starts, ends, on_error="return") if paths else []
    found = {}
    for (key, (start, end)), answer in zip(spans.items(), answers, strict=True):
        if isinstance(answer, Exception):
            past_the_end = getattr(answer, "errno", None) == errno.EINVAL
            if not (isinstance(answer, FileNotFoundError) or past_the_end):
                raise answer
        elif len(answer) == end - start:
            found[key] = answer
    return found


def _remove_damaged(build: Build, keys: Iterable[str]) -> None:
    """Remove these objects and raise. The next run makes again whatever is absent."""
    paths = [_path(build, key) for key in keys]
    for path in paths:
        with suppress(FileNotFoundError):
            build.filesystem.rm_file(path)
    raise TransientError(
        f"The scratch file {paths[0]} is lost or damaged. Repeat the command to make it again; "
        "the other work is kept."
    )


def _checksum(key: str, index: int, piece: bytes) -> int:
    """It covers the piece's place too, so that a good piece in the wrong place does not pass."""
    return deflate.crc32(piece, deflate.crc32(f"{key} {index}".encode()))


def _path(build: Build, key: str) -> str:
    return f"{build.folder}/scratch/{key}"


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
    """How the maps of a cube are cut into bands and tiles."""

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
        write(build, stack.slab_key(slab), maps.astype(stack.dtype, copy=False), regions)

    def merge(self, build: Build, merge: Merge) -> None:
        stack, depth = merge.stack, merge.stack.depth
        length = min(self.run * depth, stack.length - merge.first * depth)
        maps = stack.blank(length, self.bands[merge.band])
        places = {stack.slab_key(n): maps[(n - merge.first) * depth :][:depth] for n in merge.slabs}
        read(build, merge.band, places)
        write(build, merge.key, maps, _cut(maps.shape[1:], self.tile))

    def read_tile(self, build: Build, stack: Stack, runs: Sequence[int], at: Region) -> np.ndarray:
        """All the maps of a tile, as (time, y, x). ``runs`` is where those with granules begin."""
        maps, (band, row) = stack.blank(stack.length, at), divmod(at[0].start, self.band_rows)
        across = math.ceil(self.shape[1] / self.tile[1])
        places = {}
        for first in runs:
            key = stack.merged_key(first, band) if self.run > 1 else stack.slab_key(first)
            places[key] = maps[first * stack.depth :][: self.run * stack.depth]
        read(build, row // self.tile[0] * across + at[1].start // self.tile[1], places)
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
