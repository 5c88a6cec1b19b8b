"""The formats of stations and time series."""

from smgrid.readers._archives import Member, Shelf
from smgrid.readers._problems import UnusableError, blamed
from smgrid.readers.formats import _cf_series, _ismn, _table, _uscrn
from smgrid.readers.formats._stm import HEAD_BYTES

# Each module has detect(path, first bytes) and offers(paths, choices, quality, on_bad).
# USCRN's first line would pass for ISMN's, and nearly any text for a table.
READERS = {reader.NAME: reader for reader in (_uscrn, _ismn, _cf_series, _table)}


def format_of(path: str) -> str | None:
    with blamed(path), Shelf() as shelf:
        start = shelf.start(Member(path), HEAD_BYTES)
        found = next((name for name, each in READERS.items() if each.detect(path, start)), None)
        if found is None and start.startswith(b"PK"):
            raise UnusableError("a zip with no ISMN .stm file in it; unzip any other kind first")
        return found
