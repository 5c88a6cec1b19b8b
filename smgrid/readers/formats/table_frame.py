"""A pandas DataFrame as a table: it gives a header and columns, as a file does."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from smgrid.readers.formats.table_header import Header, header_of
from smgrid.readers.formats.table_text import Column, Sheet

_NO_SHEET = Sheet("", lambda: iter(()))
_DATES = ("datetime64", "datetime", "date", "period")


def frame_header(frame: pd.DataFrame, given: Mapping[str, str]) -> tuple[Header, list[pd.Index]]:
    """The header, and the cells under each of its names. The index counts as columns."""
    names = [_name(label) for label in frame.columns]
    cells = [pd.Index(frame.iloc[:, i], tupleize_cols=False) for i in range(len(names))]
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    unknown = []
    for level in levels:
        name = "" if level.name is None else _name(level.name)
        if not name or name not in names:  # else set_index has kept the column too
            unknown.append(len(names))
            names.append(name)
            cells.append(level)

    # A level of the index needs no known name to be the time, or to be the site before the time.
    header = header_of(_NO_SHEET, 0, names, "", given)
    roles, names = header.roles, header.names
    taken = {index for found in roles.values() for each in found for index in each}
    for index in (index for index in reversed(unknown) if index not in taken):
        if _holds_times(cells[index], names[index]):
            role = "time"
        elif len(levels) == 2 and _holds_sites(cells[index], names[index], index == unknown[0]):
            role = "site"
        else:
            continue
        if role not in roles and role not in given:
            roles[role], names[index] = [[index]], names[index] or "index"
    return header, cells


def frame_columns(
    header: Header, cells: list[pd.Index], picked: dict[str, list[int]]
) -> dict[int, Column]:
    """The picked columns. Numbers and datetimes stay as they are, and other cells become text."""
    rows, found = np.arange(len(cells[0])), {}
    for role, indices in picked.items():
        for index in indices:
            own = cells[index]
            own = own.to_timestamp() if isinstance(own, pd.PeriodIndex) else own
            codes, distinct = own.factorize(use_na_sentinel=False)
            words: list[str] | pd.Index
            if role == "time" and len(indices) == 1 and isinstance(distinct, pd.DatetimeIndex):
                words = distinct
            elif role not in ("time", "site", "offset", "sensor") and distinct.dtype.kind in "fiu":
                words = pd.Index(_floats(distinct))
            else:
                words = [_text(cell, role) for cell in distinct]
            found[index] = Column(header.names[index], words, codes, rows, "row")
    return found


def _name(label: object) -> str:
    """A second level of labels holds units, as the second row of a file does."""
    first, *others = label if isinstance(label, tuple) else (label,)
    units = [str(each) for each in others if each and not str(each).startswith("Unnamed:")]
    return " ".join(f"{first} ({units[0].strip('()[] ')})".split() if units else str(first).split())


def _holds_times(level: pd.Index, name: str) -> bool:
    if re.search("start|begin", name.lower()):  # a row's rain must end at its time
        return False
    first = level[:1]
    return level.inferred_type in _DATES or (
        first.inferred_type == "string" and bool(re.match(r"\d{1,4}[-/.]\w+[-/.]\d", first[0]))
    )


def _holds_sites(level: pd.Index, name: str, is_first: bool) -> bool:
    """Numbers under a name may be years or depths, and those of the second level count rows."""
    return level.inferred_type in ("string", "categorical") or (is_first and not name)


def _floats(numbers: pd.Index) -> np.ndarray:
    if numbers.dtype.kind == "f" and numbers.dtype.itemsize < 8:
        # By their decimals, so that a fill value such as 999.9 is still known.
        return numbers.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float)
    return numbers.to_numpy(float, na_value=np.nan)


def _text(cell: object, role: str) -> str:
    if pd.isna(cell) is True:
        return ""
    if role == "time" and isinstance(cell, float) and cell.is_integer():
        return str(int(cell))  # one empty cell makes floats of a whole column of years
    if role == "time" and isinstance(cell, pd.Timestamp) and cell == cell.normalize():
        return str(cell if cell.tz else cell.date())  # the time of day may be in another column
    return str(cell).strip()
