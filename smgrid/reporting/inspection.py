"""What ``inspect`` found in a file, as the lines that the command prints."""

from typing import Any

import pandas as pd

from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import in_words
from smgrid.core.words import counted, percent, position

_MOST_PROBLEMS = 10


def file_lines(rows: pd.DataFrame) -> list[tuple[str, str]]:
    """For the rows of one file. What a variable shares with the one before is said once."""
    lines = []
    said: dict[str, str] = {}
    for row in (row for row in rows.itertuples() if row.variable):
        shared = {"Product": row.product, "Place": _place(row), "Time": _time(row)}
        shared["Zone"] = row.zone
        if row.locations == 1 and said.get("Place", "").endswith(shared["Place"].split(",", 1)[1]):
            shared["Place"] = said["Place"]  # a site's probes share one gauge
        lines += [(key, text) for key, text in shared.items() if text and said.get(key) != text]
        said = shared
        lines.append((in_words(str(row.variable)).capitalize(), _values(row)))
        lines += [("", f"in the file, each value is for {row.stamps}")] if row.stamps else []
    for label, column in (("Warning", "warnings"), ("Problem", "problems")):
        texts = list(dict.fromkeys(text for each in rows[column] for text in each))
        if (more := len(texts) - _MOST_PROBLEMS) > 1:
            texts[_MOST_PROBLEMS:] = [f"{more:,} more"]
        lines += [(label, text) for text in texts]
    return lines or [("Product", "none; it holds no records")]


def _place(row: Any) -> str:
    count = f"{counted(row.locations, 'cell')} of {row.grid}"
    count = count if row.grid else counted(row.locations, "location")
    if pd.isna(row.south + row.west):
        return f"{count}, with no position"
    corners = position(row.south, row.west), position(row.north, row.east)
    if row.east - row.west > 359:
        corners = position(row.south, -180), position(row.north, 179.999)
    return f"{count}, {' to '.join(dict.fromkeys(corners))}"


def _time(row: Any) -> str:
    if pd.isna(row.start):
        return "none"
    period = " to ".join(dict.fromkeys(f"{end:%Y-%m-%d %H:%M}" for end in (row.start, row.end)))
    if pd.isna(row.interval):
        return f"{period} UTC"
    seconds = row.interval.total_seconds()
    units = (("days", DAY, 2 * DAY), ("h", HOUR, HOUR), ("min", 60, 0))
    name, size, _ = next(each for each in units if seconds >= each[2])
    return f"{period} UTC, at intervals of {seconds / size:.3g} {name}"


def _values(row: Any) -> str:
    parts = [f"from {row.read_from}"] if row.read_from else []
    if pd.notna(row.mean):
        parts.append(f"mean {row.mean:.4g} {row.units}".strip())
        if row.variable == "precipitation" and pd.notna(row.interval):
            parts[-1] += f" ({row.mean * DAY / row.interval.total_seconds():.3g} mm a day)"
    if pd.notna(row.missing):
        parts.append(f"{percent(row.missing, 1)} missing")
    return ", ".join(parts) or "no values"
