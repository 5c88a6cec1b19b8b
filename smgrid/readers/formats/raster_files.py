"""Open a GeoTIFF or a BIL raster with rasterio, be it bare, gzipped or in a zip.

GDAL reads some files that are cut short as zeros, or without their scale. Those are refused here.
"""

import gzip
import io
import os
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Any
from uuid import uuid4

import numpy as np

from smgrid.core.extras import require
from smgrid.core.paths import file_name, locate, open_binary, reaching
from smgrid.readers.files import LARGEST_FILE, FileOpener, Member, local_copy
from smgrid.readers.problems import UnusableError

_TIFF, _GZIP, _ZIP = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), b"\x1f\x8b", b"PK"
_SUFFIXES = (".tif", ".tiff", ".cog", ".bil")
# A zip with one of these is of NetCDF, of ISMN or a workbook, whatever pictures it holds.
_OF_OTHER_ZIPS = (".nc", ".nc4", ".stm", "[content_types].xml")
_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8, 18: 8}  # else 1
_CUT = "the file is damaged or truncated; download it again"


def is_raster(path: str, head: bytes) -> bool:
    name = path.lower()
    if head.startswith(_TIFF) or name.endswith(".bil"):  # which has no signature
        return True
    if head.startswith(_GZIP):
        return name.removesuffix(".gz").endswith(_SUFFIXES[:3])
    return head.startswith(_ZIP) and bool(names_in_zip(path, _SUFFIXES))


def names_in_zip(path: str, suffixes: tuple[str, ...]) -> list[str]:
    with FileOpener() as opener:
        names = [member.inner for member in opener.members(path)]
    if any(name.lower().endswith(_OF_OTHER_ZIPS) for name in names):
        return []
    return [n for n in names if n.lower().endswith(suffixes) and not file_name(n).startswith(".")]


def exists(member: Member) -> bool:
    if member.inner:
        with FileOpener() as opener:
            return member in opener.members(member.path)
    filesystem, key = locate(member.path)
    with reaching(member.path):
        return filesystem.isfile(key)


def beside(member: Member, name: str) -> Member:
    """The file of that name in the same folder."""
    own = member.inner or member.path
    other = own.removesuffix(file_name(own)) + name
    return Member(member.path, other) if member.inner else Member(other)


class Rasters(ExitStack):
    """The rasters of one input. It keeps the last one open."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self._path = path
        self._last: tuple[Member, Any] | None = None

    def members(self) -> list[Member]:
        with open_binary(self._path) as file:
            if file.read(2) != _ZIP or self._path.lower().endswith(".bil"):
                return [Member(self._path)]
        return [Member(self._path, name) for name in names_in_zip(self._path, _SUFFIXES)]

    def open(self, member: Member) -> Any:
        if self._last is None or self._last[0] != member:
            self._last = None
            self.close()
            self._last = member, self.enter_context(open_raster(member))
        return self._last[1]


@contextmanager
def open_raster(member: Member) -> Iterator[Any]:
    rasterio = require("rasterio", "geotiff")
    # The scan refuses a file with no position. In threads, catch_warnings could hide any warning.
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    with ExitStack() as stack:
        folder = uuid4().hex

        def in_memory(name: str, content: bytes) -> str:
            if not content:
                raise UnusableError(_CUT)
            memory = rasterio.MemoryFile(content, dirname=folder, filename=name)
            return stack.enter_context(memory).name

        if str(member).lower().endswith(".bil"):
            parts = _parts_of_bil(member)
            names = [in_memory(f"map.{suffix}", content) for suffix, content in parts.items()]
            file = stack.enter_context(closing(rasterio.open(names[0], driver="EHdr")))
            cells = file.count * file.height * file.width
            if len(parts["bil"]) < cells * np.dtype(file.dtypes[0]).itemsize:
                raise UnusableError(_CUT)
            yield file
            return
        if (content := _unpacked(member)) is not None:
            _check_tags(io.BytesIO(content))
            name = in_memory("map.tif", content)
        else:
            name = stack.enter_context(local_copy(member.path))
            with open(name, "rb") as stored:
                _check_tags(stored)
        yield stack.enter_context(closing(rasterio.open(name, driver="GTiff")))


def _unpacked(member: Member) -> bytes | None:
    """None for a bare file, which is read only where it is needed."""
    with FileOpener() as opener:
        if member.inner:
            return opener.read(member)
        if opener.start(member, 2) != _GZIP:
            return None
    with open_binary(member.path) as packed, gzip.open(packed) as file:
        if len(content := file.read(LARGEST_FILE + 1)) > LARGEST_FILE:
            raise UnusableError(f"it unpacks to over {LARGEST_FILE / 1e6:g} MB; gunzip it first")
    return content


def _parts_of_bil(member: Member) -> dict[str, bytes]:
    """By suffix: the values, the header, and the projection if there is one."""
    name = file_name(str(member))
    with FileOpener() as opener:
        parts = {"bil": opener.read(member)}
        for suffix in ("hdr", "prj"):
            other = beside(member, name[:-3] + (suffix.upper() if name[-1] == "L" else suffix))
            if exists(other):
                parts[suffix] = opener.read(other)
    if "hdr" not in parts:
        raise UnusableError(f"its header {name[:-3]}hdr is not beside it; keep the two together")
    for key in (b"ULXMAP", b"ULYMAP", b"XDIM", b"YDIM"):
        if not re.search(key + rb"\s+\S+\s", parts["hdr"].upper()):
            raise UnusableError(f"its .hdr file is cut short, or has no {key.decode()}")
    return parts


def _check_tags(file: IO[bytes]) -> None:
    """The first image's tags must lie within the file. GDAL itself notices missing values."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if not (head := file.read(16)).startswith(_TIFF):
        raise UnusableError("it is no TIFF, or is truncated")
    order, big = "<" if head[:2] == b"II" else ">", b"+" in head[2:4]
    count, entry = (order + form for form in (("Q", "HHQQ") if big else ("H", "HHII")))
    try:
        (start,) = struct.unpack_from(order + entry[-1], head, 8 if big else 4)
        file.seek(min(start, size))
        (tags,) = struct.unpack(count, file.read(struct.calcsize(count)))
        for _ in range(tags):
            _, kind, values, offset = struct.unpack(entry, file.read(struct.calcsize(entry)))
            length = values * _TYPE_BYTES.get(kind, 1)
            if length > (8 if big else 4) and offset + length > size:
                raise UnusableError(_CUT)
    except struct.error:
        raise UnusableError(_CUT) from None
