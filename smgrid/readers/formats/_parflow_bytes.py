"""The bytes of a ParFlow binary file: a header, then subgrids, all big-endian."""

import struct
from typing import IO, NamedTuple

import numpy as np

from smgrid.readers._problems import UnusableError

_HEADER = struct.Struct(">3d3i3di")
_SUBGRID = struct.Struct(">9i")
_DAMAGED = "the ParFlow file is damaged"


class Header(NamedTuple):
    """Each triple is in the order z, y, x."""

    origin: tuple[float, ...]
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    subgrids: int

    @property
    def file_size(self) -> int:
        nz, ny, nx = self.shape
        return _HEADER.size + self.subgrids * _SUBGRID.size + 8 * nz * ny * nx


def header_of(head: bytes) -> Header | None:
    """The format has no signature, so a file is known by a header and a subgrid that make sense."""
    if len(head) < _HEADER.size + _SUBGRID.size:
        return None
    fields = _HEADER.unpack_from(head)
    header = Header(fields[2::-1], fields[5:2:-1], fields[8:5:-1], fields[9])
    sensible = (
        all(abs(corner) < 1e12 for corner in header.origin)
        and all(0 < count < 2**24 for count in header.shape)
        and all(0 <= step < 1e12 for step in header.spacing)
        and 0 < header.subgrids < 2**24
        and _place(head[_HEADER.size :], header) is not None
    )
    return header if sensible else None


def _place(head: bytes, header: Header) -> tuple[range, ...] | None:
    """A subgrid's layers, rows and columns; None if it is not inside the grid."""
    fields = _SUBGRID.unpack_from(head)
    starts, counts = fields[2::-1], fields[5:2:-1]
    place = tuple(range(start, start + count) for start, count in zip(starts, counts, strict=True))
    inside = all(0 <= r.start <= r.stop <= n for r, n in zip(place, header.shape, strict=True))
    return place if inside else None


def read_header(stream: IO[bytes]) -> Header:
    """The header, once the file is seen to be as long as it says: that bounds what is allocated."""
    stream.seek(0)
    if (header := header_of(stream.read(_HEADER.size + _SUBGRID.size))) is None:
        raise UnusableError(f"{_DAMAGED}: its header makes no sense")
    if (size := stream.seek(0, 2)) != header.file_size:
        raise UnusableError(
            f"the ParFlow file is cut short or damaged: it has {size:,} bytes, and its header "
            f"calls for {header.file_size:,}"
        )
    return header


def read_layers(stream: IO[bytes], header: Header, layers: range) -> np.ndarray:
    """Values on (z, y, x). Layer 0 is the bottom, and row 0 the south."""
    values = np.empty((len(layers), *header.shape[1:]))
    filled = np.zeros(values.shape, bool)
    position = _HEADER.size
    for _ in range(header.subgrids):
        stream.seek(position)
        head = stream.read(_SUBGRID.size)
        if len(head) < _SUBGRID.size or (place := _place(head, header)) is None:
            raise UnusableError(f"{_DAMAGED}: a subgrid lies outside the grid")
        z, y, x = place
        start, layer_bytes = position + _SUBGRID.size, 8 * len(y) * len(x)
        position = start + len(z) * layer_bytes
        low, high = max(z.start, layers.start), min(z.stop, layers.stop)
        if position > header.file_size:
            raise UnusableError(f"{_DAMAGED}: a subgrid runs past its end")
        if low < high:
            stream.seek(start + (low - z.start) * layer_bytes)
            block = np.frombuffer(stream.read((high - low) * layer_bytes), ">f8")
            where = np.s_[
                low - layers.start : high - layers.start, y.start : y.stop, x.start : x.stop
            ]
            values[where], filled[where] = block.reshape(high - low, len(y), len(x)), True
    if position != header.file_size or not filled.all():
        raise UnusableError(f"{_DAMAGED}: its subgrids overlap or leave gaps")
    return values
