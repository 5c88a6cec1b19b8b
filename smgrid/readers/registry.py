"""The formats that smgrid reads, and which of them a file is in."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from smgrid.readers.files import HEAD_BYTES, FileOpener, FrameInput, Member
from smgrid.readers.formats import (
    cf_grid,
    cf_series,
    geotiff,
    grib,
    imerg,
    ismn,
    jaxa,
    modis,
    parflow,
    smap_l2,
    smap_l3,
    smap_sentinel,
    table,
    uscrn,
)
from smgrid.readers.hdf5 import opened, text
from smgrid.readers.problems import UNKNOWN, GranuleError, UnusableError, errors_of
from smgrid.readers.protocol import Reader

# They are tried in this order, except that all readers with ``detect`` come before the others.
READERS = [
    imerg.READER,
    smap_l2.READER,
    smap_sentinel.READER,
    smap_l3.READER,
    jaxa.READER,
    cf_grid.TRMM_READER,  # before MODIS, which takes any other HDF4 file
    modis.READER,
    geotiff.READER,
    grib.READER,
    parflow.READER,
    cf_grid.READER,
    uscrn.READER,  # before ISMN, as its first line would pass for ISMN's
    ismn.READER,
    cf_series.READER,
    table.READER,  # last, as nearly any text would pass for a table
]

# What a server sends in place of a file, to someone who is not logged in.
_WEB_PAGE = re.compile(
    rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*(<!doctype html|<(html|head|body)\b|HTTP Basic: Access)",
    re.IGNORECASE,
)


def reader_named(name: str) -> Reader:
    return next(reader for reader in READERS if reader.name == name)


def reader_of(path: str, *, points_only: bool = False) -> Reader:
    """Raises a ``GranuleError`` if no reader knows the file."""
    with detected(path, points_only=points_only) as (reader, _, _):
        return reader


@contextmanager
def detected(path: str, *, points_only: bool = False) -> Iterator[tuple[Reader, Any, str]]:
    """The file's reader, the open file, and the comment in its header if it is HDF5."""
    if isinstance(path, FrameInput):
        yield table.READER, path, ""
        return
    readers = [reader for reader in READERS if reader.sources] if points_only else READERS
    comment, is_store = "", path.endswith("/")
    with ExitStack() as stack:
        try:
            file = None if is_store or points_only else stack.enter_context(opened(path))
        except GranuleError as error:
            if error.reason != UNKNOWN:
                raise
            file = None
        if file is not None:
            comment = text(file.id, "FileHeader") or text(file.id, "comment")
            found = next((each for each in readers if each.detect and each.detect(file)), None)
            # The rain of a time series may have IMERG's name.
            if found and text(file.id, "featureType").lower() != "timeseries":
                yield found, file, comment
                return
    with errors_of(path):
        with FileOpener() as opener:
            head = b"" if is_store else opener.start(Member(path), HEAD_BYTES)
        if _WEB_PAGE.match(head):
            raise UnusableError(
                "it is a web page, such as a login form, and not data; log in to the data centre "
                "and download it again"
            )
        for reader in readers:
            if reader.sniff and reader.sniff(path, head):
                with reader.open(path) as other:
                    yield reader, other, comment
                return
        if head.startswith(b"PK"):
            raise UnusableError(
                "it is a zip with no ISMN .stm file, NetCDF grid, GRIB or raster; unzip it first"
            )
        raise UnusableError(UNKNOWN if head or is_store else f"{UNKNOWN} (it is empty)")
