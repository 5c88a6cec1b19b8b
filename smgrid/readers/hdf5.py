"""Reading HDF5 and NetCDF-4 files.

These functions use h5py's low-level interface, which scans a granule in a third of the time.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product

import deflate
import h5py
import numpy as np
from h5py import h5a, h5d, h5s, h5t, h5z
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
            handle = stack.enter_context(open_binary(path)) if "://" in path else path
            # Each chunk is read once, so a chunk cache would only add a copy.
            yield stack.enter_context(h5py.File(handle, "r", locking=False, rdcc_nbytes=0))
    except UnusableError as error:
        raise GranuleError(path, str(error)) from None
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, IndexError) as error:
        raise GranuleError(path, _reason(error)) from error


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


def text(owner: h5d.DatasetID | h5py.h5f.FileID, name: str) -> str:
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
