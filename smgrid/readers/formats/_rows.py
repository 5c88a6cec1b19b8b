"""Which rows of a table are records, and the columns that are joined to make one."""

import re

import numpy as np

from smgrid.core._variables import MEASURED
from smgrid.readers._problems import UnusableError
from smgrid.readers.formats._cells import Column, western

_SUMS = r"(?i)(?:grand )?(?:totals?|sum|mean|average):?$"


def data_rows(
    cells: dict[int, Column], picked: dict[str, list[int]]
) -> tuple[np.ndarray, dict[int, str]]:
    """The rows that are records, and each column's cell in the row of units, if there is one."""

    def marked(column: Column, pattern: str) -> np.ndarray:
        return np.array([bool(re.match(pattern, w)) for w in column.words], bool)[column.codes]

    time = cells[picked["time"][0]]
    indices = [picked[role][0] for role in MEASURED if role in picked]
    dated = marked(time, r"(?!\D*(?:UTC|GMT))\D*\d")
    valued = np.any([marked(cells[i], r"[-+.,\u2212]?\d") for i in indices], axis=0)
    sums = np.any([marked(column, _SUMS) for column in cells.values()], 0)
    # A value with no date is kept, so that it is refused and not lost.
    kept = dated | (valued & ~sums)
    if not kept.any():
        raise UnusableError("it has no rows of data below its header")
    for index in indices:
        others = {column.name for column in cells.values()} - {cells[index].name}
        for word in (i for i, word in enumerate(cells[index].words) if word in others):
            raise UnusableError(f"{cells[index].cite(word)}; save each table as a file of its own")
    below = dict.fromkeys(cells, "")
    for row in reversed(range(min(int(kept.argmax()), 3))):
        if any(cells[i].words[cells[i].codes[row]] for i in indices):
            below = {index: western(c.words[c.codes[row]]) for index, c in cells.items()}
    return np.flatnonzero(kept), below


def as_one(parts: list[Column], role: str) -> Column:
    if len(parts) == 1:
        return parts[0]
    distinct, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    rows = [[part.words[i] for part, i in zip(parts, row, strict=True)] for row in distinct.T]
    words = [_moment(row) if role == "time" else " ".join(row) for row in rows]
    return Column("+".join(part.name for part in parts), words, codes.ravel(), parts[0].lines)


def _moment(cells: list[str]) -> str:
    """From a date, or a year, month and day; and then a time, or an hour and a minute."""
    count = 3 if len(cells[0]) <= 4 else 1
    clock = cells[count : count + 1] + [cell.zfill(2) for cell in cells[count + 1 :]]
    return f"{'-'.join(cells[:count])} {':'.join(clock)}".strip()
