"""The sensors that were not scored, and why."""

from collections import Counter

from smgrid.core._words import counted
from smgrid.reporting._page import Note, Part, Section, Table
from smgrid.reporting._subject import Subject

_COLUMNS = ("network", "station", "sensor", "reason", "detail")
_MOST_ROWS = 500


def left_out(subject: Subject) -> Section | None:
    if subject.stations is None or not subject.stations.validation.sizes.get("left_out"):
        return None
    validation = subject.stations.validation
    columns = (validation[f"left_out_{name}"].values.astype(str).tolist() for name in _COLUMNS)
    rows = list(zip(*columns, strict=True))
    reasons = Counter(row[3] for row in rows)
    rows.sort(key=lambda row: (reasons[row[3]], row[3]))  # so that a cut spares the rare ones
    parts: list[Part] = [
        Table("Each sensor", "", [name.title() for name in _COLUMNS], rows[:_MOST_ROWS], 5)
    ]
    if len(rows) > _MOST_ROWS:
        parts.append(Note(f"The validation's folder lists the other {len(rows) - _MOST_ROWS:,}."))
    tally = "; ".join(f"{why} ({count:,})" for why, count in reasons.most_common())
    return Section(
        "Stations left out", f"{counted(len(rows), 'sensor')} not scored: {tally}.", parts
    )
