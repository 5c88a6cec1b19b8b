"""What the order of a table's rows tells of its times: clock changes and mistyped dates."""

from collections.abc import Sequence
from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from smgrid.core.errors import option
from smgrid.core.units import DAY, HOUR
from smgrid.readers.formats.table_text import Column
from smgrid.readers.problems import UnusableError

# One zone for each date and hour at which many clocks go back.
_CHANGING_ZONES = (
    *("America/Chicago", "America/Mexico_City", "America/Santiago", "America/Sao_Paulo"),
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Asia/Jerusalem", "Africa/Cairo"),
    *("Australia/Sydney", "Pacific/Auckland"),
)
_STRAY_GAP = 9 * 365 * DAY  # a wrong decade; a shorter pause may be real
_FEWEST_ROWS = 5  # for one of them to stand out


def time_is(words: str) -> str:
    """The option that says how a table writes its times."""
    return option("units", {"time": words})


def utc_of(
    column: Column,
    written: np.ndarray,
    local: np.ndarray,
    zone: tzinfo,
    sites: Sequence[np.ndarray],
) -> np.ndarray:
    """Each row's UTC. ``written`` is each word's seconds, on the zone's clock where ``local``."""
    if (fixed := zone.utcoffset(None)) is not None:
        return (written - local * fixed.total_seconds())[column.codes]
    readings = np.array([written, written])
    readings[:, local] = _both_readings(written[local], zone)
    first, second = readings[:, column.codes]
    seconds = first.copy()
    for rows in sites:
        # A time in the hour that spring skips has its two readings the wrong way round.
        skipped = first[rows] > second[rows]
        for row in rows[skipped][np.isin(first[rows[skipped]], first[rows[~skipped]])][:1]:
            standard = datetime(1970, 1, 1) + timedelta(0, written[column.codes[row]] - DAY)
            raise UnusableError(
                f"{column.cite(column.codes[row])}, which the clocks of {zone} skip. If the logger "
                f"keeps standard time all year, add {time_is(_offset_name(standard, zone))}"
            )
        if (first[rows] < second[rows]).any():
            later = _second_time_round(column, rows, first, second)
            seconds[later] = second[later]
    return seconds


def _both_readings(written: np.ndarray, zone: tzinfo) -> np.ndarray:
    """The UTC of local times, before and after a clock change. Mostly the two are the same."""
    moments = written.astype("M8[s]").tolist()
    return np.array([[m.replace(tzinfo=zone, fold=f).timestamp() for m in moments] for f in (0, 1)])


def _offset_name(moment: datetime, zone: tzinfo) -> str:
    offset = f"{moment.replace(tzinfo=zone):%z}"
    return f"UTC{offset[:3]}:{offset[3:5]}".removesuffix(":00")


def _second_time_round(
    column: Column, rows: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Of one site's rows in an hour that comes twice, those that are for the later one."""
    turns = np.sign(np.diff(first[rows]))
    rows = rows[::-1] if turns.sum() < 0 else rows
    at = np.flatnonzero(first[rows] < second[rows])
    shuffled = min(np.count_nonzero(turns > 0), np.count_nonzero(turns < 0)) > 1 + rows.size / 10
    if shuffled and np.unique(first[rows[at]]).size < at.size:
        raise UnusableError(
            f"{column.cite(column.codes[rows[at[0]]])}, in the hour that comes twice at a clock "
            "change. Put the rows in order of time, or write each time with its offset from UTC"
        )
    apart = (np.diff(at) > 1) | (np.abs(np.diff(first[rows[at]])) > DAY)
    later = []
    for night in np.split(rows[at], np.flatnonzero(apart) + 1):
        steps = np.diff(first[night])
        back = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        if back.size == 1:
            later += [*night[back[0] + 1 :]]
            continue
        for time in np.unique(first[night]):  # sorted by local time, which keeps each pair's order
            same = night[first[night] == time]
            later += [*same[(same.size + 1) // 2 :]]
    return np.array(later, int)


def check_no_clock_change(column: Column, seconds: np.ndarray, rows: np.ndarray) -> None:
    """Times with no zone that repeat only when clocks go back are local, and not copies."""
    times = np.sort(seconds[rows])
    twice = np.unique(times[1:][np.diff(times) == 0])
    if not twice.size or np.ptp(twice % DAY) > 2 * HOUR or not _is_repeated_hour(twice):
        return
    row = rows[np.argmax(seconds[rows] == twice[0])]
    raise UnusableError(
        f"{column.cite(column.codes[row])}, which comes again later, as local times do at the "
        f"autumn clock change. Add {time_is('ZONE')}, where ZONE is the site's own, such as "
        "America/Chicago or Europe/Berlin"
    )


def _is_repeated_hour(written: np.ndarray) -> bool:
    try:
        zones = [ZoneInfo(name) for name in _CHANGING_ZONES]
    except ZoneInfoNotFoundError:
        return False
    return any(np.less(*_both_readings(written[:100], zone)).all() for zone in zones)


def check_no_stray(column: Column, seconds: np.ndarray, rows: np.ndarray) -> None:
    """Refuse a few of a site's rows that lie far from the rest, as a mistyped year does."""
    if rows.size < _FEWEST_ROWS:
        return
    own = seconds[rows]
    times = np.sort(own)
    gaps, few = np.diff(times), max(1 + (rows.size >= 20), rows.size // 50)
    if gaps.max() < 30 * DAY:
        return
    # The widest gap near each end parts the strays from the record.
    low, high = 1 + gaps[:few].argmax(), gaps.size - few + gaps[-few:].argmax()
    for stray, gap in ((own < times[low], gaps[low - 1]), (own > times[high], gaps[high])):
        if not stray.any() or gap < max(30 * DAY, 20 * np.median(gaps)):
            continue
        inner = np.flatnonzero(stray[1:-1] & ~stray[:-2] & ~stray[2:]) + 1
        steps = np.diff(own[~stray])
        misplaced = inner.size == stray.sum() and ((steps >= 0).all() or (steps <= 0).all())
        if misplaced or gap > max(_STRAY_GAP, times[high] - times[low]):
            raise UnusableError(
                f"{column.cite(column.codes[rows[stray.argmax()]])}, which is {gap / DAY:,.0f} "
                "days from the site's other rows; correct or remove it"
            )
