"""Scratch objects: a stack of maps, cut into regions that can be read singly.

An object is a table of each region's start, end and checksum, and then the compressed regions.
Zarr would not do, as it reads a lost chunk as missing values.
"""

import errno
import struct
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import deflate
import numpy as np
from numcodecs import Blosc

from smgrid.core._errors import PassingError
from smgrid.cube._build import Build

Region = tuple[slice, slice]
_CODEC = Blosc(cname="lz4", clevel=1, shuffle=Blosc.NOSHUFFLE)
_ENTRY = struct.Struct("<QQI")
_READS_AT_ONCE = 64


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
            if 0 < end - start < targets[key].nbytes + 1024 and end < 2**40  # else it is spoilt
        }
        pieces = _ranges(build, spans)
        for key in batch:
            if key in pieces and _checksum(key, index, pieces[key]) == entries[key][2]:
                _CODEC.decode(pieces.pop(key), targets[key])
            else:
                lost.append(key)
    if lost:
        _give_up(build, lost)


def _ranges(build: Build, spans: Mapping[str, tuple[int, int]]) -> dict[str, bytes]:
    """Those that exist in full. An object store is asked for all at once."""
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


def _give_up(build: Build, keys: Iterable[str]) -> None:
    """What is absent is made again by the next run."""
    paths = [_path(build, key) for key in keys]
    for path in paths:
        with suppress(FileNotFoundError):
            build.filesystem.rm_file(path)
    raise PassingError(
        f"The scratch file {paths[0]} is lost or damaged. Repeat the command to make it again; "
        "the other work is kept."
    )


def _checksum(key: str, index: int, piece: bytes) -> int:
    """Of its place too, so that a sound piece in the wrong place does not pass."""
    return deflate.crc32(piece, deflate.crc32(f"{key} {index}".encode()))


def _path(build: Build, key: str) -> str:
    return f"{build.folder}/scratch/{key}"
