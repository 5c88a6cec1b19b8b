"""Tables as CSV that a spreadsheet can open without running anything."""

from collections.abc import Iterable

import pandas as pd

from smgrid.core._files import replacing
from smgrid.core._locations import Location

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(frame: pd.DataFrame, path: Location) -> None:
    """Write ``frame``, and its index if that is named. The file appears whole or not at all.

    Text that a spreadsheet would take for a formula gets a leading apostrophe.
    """
    write_csv_parts([frame], path)


def write_csv_parts(frames: Iterable[pd.DataFrame], path: Location) -> None:
    """As ``write_csv``, for a table that comes a few rows at a time."""
    with replacing(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(frames):
            named = any(name is not None for name in frame.index.names)
            table = frame.reset_index(drop=not named)
            for name, column in table.items():
                if column.dtype.kind not in "fiubMm":
                    table[name] = column.astype(object).map(_as_text)
            # With these line ends, text that holds either character is quoted.
            table.rename(columns=_as_text).to_csv(
                file, header=not number, index=False, lineterminator="\r\n"
            )


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
