"""Small helpers for HDF5 and NetCDF-4 files."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import fsspec
import h5py
import numpy as np

from smgrid.readers._image import GranuleError, UnusableError


@contextmanager
def opened(path: str) -> Iterator[h5py.File]:
    """The open file. Whatever is wrong with it, here or in the caller's block, names the path."""
    try:
        with ExitStack() as stack:
            handle = stack.enter_context(fsspec.open(path)) if "://" in path else path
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
        return "not a SMAP L3 or half-hourly IMERG file (it is empty, or not HDF5 or NetCDF-4)"
    if "truncated file" in str(error):
        return "the file is truncated; download it again"
    return f"the file is damaged; download it again ({str(error).splitlines()[0]})"


def text(item: h5py.HLObject, name: str) -> str:
    """A text attribute, however it is stored, or an empty string."""
    value = item.attrs.get(name, "")
    if isinstance(value, np.ndarray):
        value = value.flat[0] if value.size else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def unpacked(dataset: h5py.Dataset) -> h5py.Dataset:
    """``dataset``, which must hold plain numbers as the archives write them."""
    if dataset.dtype.kind != "f" or "scale_factor" in dataset.attrs:
        raise UnusableError(f"{dataset.name} has been repacked; use the file as distributed")
    return dataset
