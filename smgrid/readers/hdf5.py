"""Reading HDF5 and NetCDF-4 files.

These functions use h5py's low-level interface, which scans a granule in a third of the time.
"""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from itertools import product

import deflate
import h5py
import numpy as np
from h5py import h5a, h5d, h5f, h5p, h5s, h5t, h5z
from numpy.typing import DTypeLike

from smgrid.core.paths import open_binary
from smgrid.readers.problems import UNKNOWN, GranuleError, UnusableError

_GZIP, _SHUFFLED_GZIP = [h5z.FILTER_DEFLATE], [h5z.FILTER_SHUFFLE, h5z.FILTER_DEFLATE]
_SMALLEST_CHUNK = 1000  # values; below that, our loop costs more than it saves


@contextmanager
def opened(path: str) -> Iterator[h5py.File]:
    """The open file. Any trouble with it, here or in the caller's block, is a ``GranuleError``."""
    try:
        with ExitStack() as stack:
            if "://" in path:
                handle = stack.enter_context(open_binary(path))
                yield stack.enter_context(h5py.File(handle, "r", locking=False, rdcc_nbytes=0))
            else:
                file = h5f.open(os.fsencode(path), h5f.ACC_RDONLY, _access())
                yield stack.enter_context(h5py.File(file))
    except UnusableError as error:
        raise GranuleError(path, str(error)) from None
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, IndexError) as error:
        raise GranuleError(path, _reason(error)) from error


@cache
def _access() -> h5p.PropFAID:
    """Made once, as that takes as long as opening a small file."""
    access = h5p.create(h5p.FILE_ACCESS)
    elements, slots, _, eviction = access.get_cache()
    access.set_cache(elements, slots, 0, eviction)  # each chunk is read once, so no cache
    access.set_file_locking(False, ignore_when_disabled=False)
    return access


def _reason(error: Exception) -> str:
    if isinstance(error, FileNotFoundError | PermissionError):
        return "it is gone" if isinstance(error, FileNotFoundError) else "no permission to read it"
    if "signature not found" in str(error):
        return UNKNOWN
    if "truncated file" in str(error):
        return "the file is truncated; download it again"
    return f"the file is damaged; download it again ({str(error).splitlines()[0]})"


def has(file: h5py.File, path: str) -> bool:
    """Whether a path of one or two levels exists, be it a link or not."""
    group = path.rpartition("/")[0]
    exists = file.id.links.exists
    return (not group or exists(group.encode())) and exists(path.encode())


def dataset(file: h5py.File, path: str) -> h5d.DatasetID:
    return h5d.open(file.id, path.encode())


def numbers(array: h5d.DatasetID) -> np.ndarray:
    """All of a small array, as float64."""
    values = np.empty(array.shape)
    array.read(h5s.ALL, h5s.ALL, values, h5t.NATIVE_DOUBLE)
    return values


def text(owner: h5d.DatasetID | h5f.FileID, name: str) -> str:
    """A text attribute, of fixed length or not, or an empty string."""
    if not h5a.exists(owner, name.encode()):
        return ""
    attribute = h5a.open(owner, name.encode())
    kind = attribute.get_type()
    if not isinstance(kind, h5t.TypeStringID) or not attribute.get_storage_size():
        return ""
    if kind.is_variable_str():
        values = np.empty(attribute.shape, h5py.string_dtype())
        attribute.read(values)
    else:
        values = np.empty(attribute.shape, f"S{kind.get_size()}")
        attribute.read(values, kind)
    return values.flat[0].decode(errors="replace").strip()


def unpacked(file: h5py.File, path: str) -> h5d.DatasetID:
    """A dataset that must hold plain floats, as the archives write them."""
    array = dataset(file, path)
    if not isinstance(array.get_type(), h5t.TypeFloatID) or h5a.exists(array, b"scale_factor"):
        raise UnusableError(f"{path} has been repacked; use the file as distributed")
    return array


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
    """Read gzip chunks faster than HDF5 does. False for anything unusual, which HDF5 must read."""
    layout = array.get_create_plist()
    filters = [layout.get_filter(index)[0] for index in range(layout.get_nfilters())]
    if filters not in (_GZIP, _SHUFFLED_GZIP):
        return False
    shape, stored = layout.get_chunk(), array.dtype
    if math.prod(shape) < _SMALLEST_CHUNK:
        return False
    count = math.prod(shape)
    size = count * stored.itemsize
    room = np.empty(size + size // 8 + 1024, np.uint8)  # gzip can add a little
    shuffled = filters == _SHUFFLED_GZIP
    for corner, source, target in _chunks(tuple((w.start, w.stop) for w in where), shape):
        try:
            skipped, packed = array.read_direct_chunk(corner, out=room)
            data = deflate.zlib_decompress(packed, size)
        except (OSError, RuntimeError, ValueError, deflate.DeflateError):
            return False
        if skipped or len(data) != size:
            return False
        if shuffled:
            data = np.stack(list(np.ndarray((stored.itemsize, count), np.uint8, data)), axis=1)
        values[target] = np.ndarray(shape, stored, data)[source]
    return True


@lru_cache(maxsize=16)
def _chunks(spans: tuple[tuple[int, int], ...], shape: tuple[int, ...]) -> list[tuple]:
    """Each chunk's corner, its wanted part and where that goes. A product's files all agree."""
    along = (_pieces(slice(*span), length) for span, length in zip(spans, shape, strict=True))
    return [tuple(zip(*pieces, strict=True)) for pieces in product(*along)]


def _pieces(wanted: slice, length: int) -> list[tuple[int, slice, slice]]:
    """Along one axis: each chunk's start, the part of it that is wanted, and where that goes."""
    pieces = []
    for start in range(wanted.start - wanted.start % length, wanted.stop, length):
        low, high = max(start, wanted.start), min(start + length, wanted.stop)
        into = slice(low - wanted.start, high - wanted.start)
        pieces.append((start, slice(low - start, high - start), into))
    return pieces
