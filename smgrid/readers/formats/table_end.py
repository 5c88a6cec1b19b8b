"""Whether a text table was cut short in its last cell, where 0.25 would be read as 0."""

import csv
import re
from collections.abc import Collection

from smgrid.core.errors import warn
from smgrid.readers.problems import UnusableError

_TAIL = 20_000  # characters
_ENOUGH_ROWS = 10  # to show that a program wrote the column, always in one way
_NUMBER = re.compile(r"[-+]?\d*(?:[.,](\d*))?(e[-+]?\d*)?", re.IGNORECASE)


def unended_tail(text: str) -> str:
    """The last lines, if the very last has no line end. Only then can a cell be cut."""
    return "" if text.endswith(("\n", "\r")) else text[-_TAIL:]


def check_end(path: str, tail: str, separator: str, wanted: Collection[int]) -> None:
    """Refuse a last cell that is plainly cut, and warn of one that may be.

    Many programs and people end a file with no line end, so that alone is no fault.
    """
    lines = tail.splitlines()
    rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
    if not rows or (index := len(rows[-1]) - 1) not in wanted:
        return
    last = rows[-1][index]
    if not last[-1:].strip() or lines[-1].endswith('"') or not re.match(r"[-+.]?\d", last):
        return
    cells = (row[index].strip() for row in rows[:-1] if len(row) > index)
    others = [cell for cell in cells if re.match(r"(?!-99)[-+.]?\d", cell)]
    lengths = {_length(cell) for cell in others}
    if _length(last) >= max(lengths, default=0) > 0:
        return
    said = f"it ends in {last!r} with no line end"
    if len(others) >= _ENOUGH_ROWS and len(lengths) == 1 and _length(last) < max(lengths):
        raise UnusableError(
            f"{said}, where other rows have cells like {others[-1]!r}, so it is truncated; copy it "
            "again or, if it is whole, add a line end"
        )
    warn(f"{path}: {said}, so that value may be cut short. If it is whole, add a line end.")


def _length(cell: str) -> int:
    """Of a number, what follows its point. Of a date, all of it."""
    if found := _NUMBER.fullmatch(cell):
        return len(found[1] or "") + len(found[2] or "")
    return len(cell)
