"""The formats that smgrid reads."""

from smgrid.readers.files import FileOpener, FrameInput, Member
from smgrid.readers.formats import (
    cf_grid,
    cf_series,
    geotiff,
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
from smgrid.readers.formats.ismn import HEAD_BYTES
from smgrid.readers.problems import UnusableError, blamed

# In the order in which they are tried, except that all HDF5 formats come before the others.
_MODULES = (imerg, smap_l2, smap_sentinel, smap_l3, jaxa, modis, geotiff, parflow, cf_grid)
GRID_READERS = {module.READER.name: module.READER for module in _MODULES}


# Each module has detect(path, first bytes) and offers(paths, choices, quality, on_bad).
# USCRN's first line would pass for ISMN's, and nearly any text for a table.
SERIES_READERS = {reader.NAME: reader for reader in (uscrn, ismn, cf_series, table)}


def format_of(path: str) -> str | None:
    if isinstance(path, FrameInput):
        return table.NAME
    with blamed(path), FileOpener() as shelf:
        start = shelf.start(Member(path), HEAD_BYTES)
        found = next(
            (name for name, each in SERIES_READERS.items() if each.detect(path, start)), None
        )
        if found is None and start.startswith(b"PK"):
            raise UnusableError("a zip with no ISMN .stm file in it; unzip any other kind first")
        return found
