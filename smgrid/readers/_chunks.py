"""Read a window of an HDF5 array. Gzip chunks go to libdeflate, which is faster than zlib."""

import math
from itertools import product

import deflate
import numpy as np
from h5py import h5d, h5s, h5z
from numpy.typing import DTypeLike

_GZIP, _SHUFFLED_GZIP = [h5z.FILTER_DEFLATE], [h5z.FILTER_SHUFFLE, h5z.FILTER_DEFLATE]
_SMALLEST_CHUNK = 1000  # values; below that, our loop costs more than it saves


def window_of(array: h5d.DatasetID, *where: slice, dtype: DTypeLike | None = None) -> np.ndarray:
    """The values in slices that have a start and a stop, as ``dtype`` or else as stored."""
    if any(axis.stop > length for axis, length in zip(where, array.shape, strict=True)):
        raise ValueError("an array is smaller than its grid")
    values = np.empty([axis.stop - axis.start for axis in where], dtype or array.dtype)
    if not _inflate_into(values, array, where):
        space = array.get_space()
        space.select_hyperslab(tuple(axis.start for axis in where), values.shape)
        array.read(h5s.create_simple(values.shape), space, values)
    return values


def _inflate_into(values: np.ndarray, array: h5d.DatasetID, where: tuple[slice, ...]) -> bool:
    """False for anything unusual, which is left to HDF5 to read or to call damaged."""
    layout = array.get_create_plist()
    filters = [layout.get_filter(index)[0] for index in range(layout.get_nfilters())]
    if filters not in (_GZIP, _SHUFFLED_GZIP):
        return False
    shape, stored = layout.get_chunk(), array.dtype
    if math.prod(shape) < _SMALLEST_CHUNK:
        return False
    size = math.prod(shape) * stored.itemsize
    room = np.empty(size + size // 8 + 1024, np.uint8)  # gzip can add a little
    for pieces in product(*map(_pieces, where, shape)):
        corner, source, target = zip(*pieces, strict=True)
        try:
            skipped, packed = array.read_direct_chunk(corner, out=room)
            data = np.frombuffer(deflate.zlib_decompress(packed, size), np.uint8)
        except (OSError, RuntimeError, ValueError, deflate.DeflateError):
            return False
        if skipped or data.size != size:
            return False
        if filters == _SHUFFLED_GZIP:
            data = np.stack(list(data.reshape(stored.itemsize, -1)), axis=1)
        values[target] = data.view(stored).reshape(shape)[source]
    return True


def _pieces(wanted: slice, length: int) -> list[tuple[int, slice, slice]]:
    """Along one axis: each chunk's start, the part of it that is wanted, and where that goes."""
    pieces = []
    for start in range(wanted.start - wanted.start % length, wanted.stop, length):
        low, high = max(start, wanted.start), min(start + length, wanted.stop)
        into = slice(low - wanted.start, high - wanted.start)
        pieces.append((start, slice(low - start, high - start), into))
    return pieces
