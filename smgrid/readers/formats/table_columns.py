"""A table's columns: dates as seconds since 1970 UTC, and numbers in smgrid's units."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.units import DAY, EXAMPLES, HOUR, PERCENT, Conversion, conversion
from smgrid.core.variables import VARIABLES
from smgrid.readers.formats.table_clock import (
    check_no_clock_change,
    check_no_stray,
    time_is,
    utc_of,
)
from smgrid.readers.formats.table_text import DAY_OF_YEAR, Column, split_units
from smgrid.readers.intervals import YEARS, without_rounding
from smgrid.readers.problems import UnusableError, impossible
from smgrid.readers.protocol import Mark

# Where the year, month and day stand.
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
# Seconds in one count, and the count at the start of 1970.
_COUNTS = {"excel": (DAY, 25569), "excel-1904": (DAY, 24107), "unix": (1, 0), "unix-ms": (1e-3, 0)}
# From 2001 to 2032. Fewer or more milliseconds look like a date with no separators.
_PLAINLY_MILLISECONDS = (1e12, 1.97e12)
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, 9)
}
_OFFSET = r"(?:z|utc|gmt)|(?:utc|gmt)? ?([-+])(\d\d?)(?::?([0-5]\d))?"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{1,4}|[a-z]{3,9})[-/. ]{1,2}(\d\d?|[a-z]{3,9})[-/., ]{1,2}(\d{4}|\d\d?)"
    r"(?:(?:t|,? |_)(.+))?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _]?(\d\d.*?))?(?:[.,]0+)?")
_ORDINAL = re.compile(r"((?:18|19|20|21)\d\d)-?(\d{3})(\.\d+)?(?:[t _](.+))?")
_YEAR_MONTH = re.compile(r"(\d{4})[-/](\d\d)")
_CLOCK = re.compile(
    r"(?P<hour>\d\d??)(?::?(?P<minute>[0-5]\d)(?::?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    rf" ?(?P<half>[ap]m)? ?(?P<zone>{_OFFSET})?"
)
_MISSING = {"", "nan", "na", "n/a", "n.a.", "null", "none", "nd", "m", "missing", "nodata", "."}
_MISSING |= {"-", "--", "---", "\u2013", "\u2014", "#n/a", "#div/0!", "#value!", "#ref!", "#num!"}
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d{1,3})?")
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999)
_TOLERATED = 0.01  # the share of impossible values beyond which the units must be wrong
_ALIASES = {
    **dict.fromkeys(("pct", "perc"), "%"),
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("m3m3", "m3_m3", "m3_m_3", "cm3_cm3", "v/v", "vol/vol"), "m3/m3"),
    **dict.fromkeys(("%vol", "vol.%", "vol-%", "vol.-%", "% vwc", "%vwc", "vol_pct"), "vol%"),
}
_LENGTHS = ("mm", "cm", "m", "in", "inch", "inches")
_SUFFIXES = (*_ALIASES, *_LENGTHS, "percent", "c", "degc", "f", "degf", "k")
_DEPTH = re.compile(r"[\d.]+(?: ?- ?[\d.]+)? ?(?:[cm]?m|in)")
_HEIGHT = re.compile(r"[\d.]+ ?m")  # of a gauge; 0.1 mm is its units
_RATE = re.compile(r"_(mm|cm|in(?=_?(?:per|h))|inch|inches)_?(?:per_)?(s|h|hr|hour|d|day)(?:_?1)?$")
# 'in' may be the English word, and 'm' after a number may be minutes or a height.
_UNCLEAR = re.compile(
    r"_in_(?!(?:tot|total|sum|mm|cm|inches)$)|\d_m(?:_|$)|_(?:tenths|hundredths)|_0_0?1_?(?:mm|in)"
)
_LEAST_PRESSURE = 50  # kPa


@dataclass(frozen=True)
class Clock:
    """How a table writes its times, as the user or the dialect says."""

    form: str = ""  # a key of _ORDERS or _COUNTS
    zone: tzinfo | None = None  # of the times that name none
    mark: Mark | None = None  # whether a row's time is the "start" or the "end" of its rain
    usual_order: str = ""  # the dialect's own, which a spreadsheet may have changed

    @classmethod
    def parse(cls, text: str, dialect: str = "") -> "Clock":
        clock = cls.parse(dialect) if dialect else cls()
        if clock.form in _ORDERS:
            clock = replace(clock, form="", usual_order=clock.form)
        for word in text.replace(",", " ").split():
            if word.lower() in (*_ORDERS, *_COUNTS):
                clock = replace(clock, form=word.lower())
            elif word.lower() in ("start", "end"):
                clock = replace(clock, mark="start" if word.lower() == "start" else "end")
            elif zone := zone_named(word):
                clock = replace(clock, zone=zone)
            else:
                raise SmgridError(
                    f"The units of time can be {', '.join((*_ORDERS, *_COUNTS))}, start, end, or "
                    f"a zone such as UTC-6 or America/Chicago; not {word!r}."
                )
        return clock


def zone_named(text: str) -> tzinfo | None:
    with suppress(ValueError, KeyError, OSError):
        if found := re.fullmatch(_OFFSET, text.lower()):
            span = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
            return timezone(-span if found[1] == "-" else span)
        if re.fullmatch(r"[A-Za-z]+(/[\w+-]+)+", text):
            return ZoneInfo(text)
    return None


def seconds_of(
    column: Column, clock: Clock, path: str, sites: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Each row's time. ``sites`` has each site's rows, in the order of the table."""
    if isinstance(stamps := column.words, pd.DatetimeIndex):
        since = stamps - pd.Timestamp(0, unit="s", tz=stamps.tz and UTC)
        seconds, local = since.total_seconds().to_numpy(), np.full(len(stamps), stamps.tz is None)
    else:
        seconds, local = _text_seconds(column, clock, path)
    for index in np.flatnonzero(~((seconds > YEARS[0]) & (seconds < YEARS[1])))[:1]:
        other = option("variable", {"time": "NAME"})
        remedy = f"write it like 2024-01-31 18:00, or name another column with {other}"
        if re.fullmatch(r"\d{5}([.,]\d+)?", column.text(index)):
            remedy = f"if it is a spreadsheet's day number, add {time_is('excel')} (or excel-1904)"
        elif re.fullmatch(r"\d{9,10}(\.\d+)?", column.text(index)):
            remedy = f"if it is seconds since 1970, add {time_is('unix')}"
        elif re.fullmatch(r"\d{11,13}(\.\d+)?", column.text(index)):
            remedy = f"if it is milliseconds since 1970, add {time_is('unix-ms')}; else {remedy}"
        raise UnusableError(f"{column.cite(index)}, which is not a date; {remedy}")
    seconds = utc_of(column, np.rint(seconds), local, clock.zone or UTC, sites)
    for rows in sites:
        check_no_stray(column, seconds, rows)
        if not clock.zone and local[column.codes[rows]].all():
            check_no_clock_change(column, seconds, rows)
    return seconds


def has_dates_alone(column: Column, clock: Clock) -> bool:
    """Whether no row has a time of day. In a DataFrame, a date is a midnight with no zone."""
    if isinstance(column.words, pd.DatetimeIndex):
        return column.words.tz is None and column.words.is_normalized
    if clock.form in _COUNTS:
        return "excel" in clock.form and all(word.isdigit() for word in column.words)
    return all(_is_date_alone(" ".join(_plain(word).split())) for word in column.words)


def _is_date_alone(word: str) -> bool:
    if found := _ORDINAL.fullmatch(word):
        return not (found[3] or found[4])
    found = _COMPACT.fullmatch(word) or _DATE.fullmatch(word)
    return not found[4] if found else bool(_YEAR_MONTH.fullmatch(word))


def joined_times(names: list[str], rows: list[list[str]]) -> list[str]:
    """One word for each row's cells in the columns of these names.

    The first cells are a date; a year, month and day; or a year and a day of that year. The others
    are a time, or an hour and a minute.
    """
    rows = [[re.sub(r"^(\d+)[.,]0*$", r"\1", cell) for cell in row] for row in rows]  # 2000.0
    key = split_units(names[1])[0]
    ordinal = bool(re.fullmatch(DAY_OF_YEAR, key)) or (
        not key.startswith(("mo", "mm")) and any(_number(row[1]) > 31 for row in rows)
    )
    count = 1 if any(len(row[0]) > 4 for row in rows) else 2 if ordinal else 3
    # Loggers write 00:30 as 30, and 01:00 as 100.
    hhmm = len(names) == count + 1 and any(_number(row[count]) >= 100 for row in rows)
    words = []
    for row in rows:
        date, clock = row[:count], row[count:]
        if len(date) == 2:
            day, point, fraction = date[1].replace(",", ".").partition(".")
            date[1] = day.zfill(3 if ordinal else 2) + ("" if clock else point + fraction)
        if hhmm and clock[0].isdigit():
            clock = [clock[0].zfill(4)]
        elif len(clock) == 1 and count > 1 and re.fullmatch(r"\d\d?[.,](?:5|25|75)0*", clock[0]):
            clock = [str(part) for part in divmod(round(_number(clock[0]) * 60), 60)]
        clock[1:] = [cell.zfill(2) for cell in clock[1:]]
        words.append(f"{'-'.join(date)} {':'.join(clock)}".strip())
    return words


def _number(word: str) -> float:
    return float(word.replace(",", ".")) if _NUMBER.fullmatch(word) else np.nan


def _are_milliseconds(words: list[str]) -> bool:
    low, high = _PLAINLY_MILLISECONDS
    return any(low <= _number(_ungrouped(word)) < high for word in (*words[:1], *words[-1:]))


def _ungrouped(word: str) -> str:
    """Earth Engine's charts write 1,427,846,400,000."""
    return word.replace(",", "") if word.count(",") > 1 else word


def _text_seconds(column: Column, clock: Clock, path: str) -> tuple[np.ndarray, np.ndarray]:
    """Each word's seconds, and whether it names no zone. If so, they are on the table's clock."""
    words = [" ".join(unicodedata.normalize("NFKC", w).lower().split()) for w in column.words]
    if clock.form in _COUNTS or _are_milliseconds(words):
        unit, zero = _COUNTS.get(clock.form, _COUNTS["unix-ms"])
        moments = [_counted(_ungrouped(word), unit, zero) for word in words]
    else:
        moments = _dates(column, words, clock)
    naive = [i for i, moment in enumerate(moments) if moment and moment.tzinfo is None]
    if naive and not clock.zone and any(m and m.utcoffset() for m in moments):
        warn(
            f"{path}: {column.cite(naive[0])}, with no zone though other times have one. Such "
            f"times are taken as UTC; if they are local, add the zone, as in {time_is('UTC-6')}."
        )
    seconds = [m.replace(tzinfo=m.tzinfo or UTC).timestamp() if m else np.nan for m in moments]
    return np.array(seconds), np.isin(np.arange(len(moments)), naive)


def _counted(word: str, unit: float, zero: int) -> datetime | None:
    try:
        seconds = (float(word.replace(",", ".")) - zero) * unit
        # A day number is printed with few decimals, so it is good to a minute at best.
        moment = datetime(1970, 1, 1) + timedelta(0, round(seconds / 60) * 60 if zero else seconds)
    except (ValueError, OverflowError):
        return None
    return moment if zero else moment.replace(tzinfo=UTC)


def _dates(column: Column, words: list[str], clock: Clock) -> list[datetime | None]:
    """An order of day and month is taken only if no other fits the whole column.

    A dialect's usual order is also taken, unless the other brings the rows closer together.
    """
    plain = [_date(word, "") for word in words]
    if not (open_ := [index for index, moment in enumerate(plain) if moment is None]):
        return plain
    readings = {
        name: [_date(words[index], name) for index in open_]
        for name in ([clock.form] if clock.form else _ORDERS)
    }
    failures = {name: moments.count(None) for name, moments in readings.items()}
    first, *others = (name for name in readings if failures[name] == min(failures.values()))
    if clock.usual_order in (first, *others) and not failures[first]:
        rivals = {first, *others} - {"year-first"} | {clock.usual_order}
        if _span(readings[clock.usual_order]) == min(_span(readings[name]) for name in rivals):
            first, others = clock.usual_order, []
    for other in others if not failures[first] else ():
        for index, ours, theirs in zip(open_, readings[first], readings[other], strict=True):
            if ours != theirs:
                raise UnusableError(
                    f"{column.cite(index)}, which may be {ours:%d %B %Y} or {theirs:%d %B %Y}. "
                    f"Add one of: {time_is(first)} | {time_is(other)}"
                )
    for index, moment in zip(open_, readings[first], strict=True):
        plain[index] = moment
    return plain


def _span(moments: list[datetime | None]) -> timedelta:
    known = [moment.replace(tzinfo=None) for moment in moments if moment]
    return max(known) - min(known)


def _date(word: str, order: str) -> datetime | None:
    """None if it is no date, or needs an order and has none."""
    if word[4:5] == "-" and word[10:11] in ("", " ", "t") and word[13:14] in ("", ":"):
        with suppress(ValueError):
            return datetime.fromisoformat(word.upper())
    if found := _ORDINAL.fullmatch(word):
        return _day_of_year(found)
    if _YEAR_MONTH.fullmatch(word):
        word += "-01"
    if not (found := _COMPACT.fullmatch(word) or _DATE.fullmatch(word)):
        return None
    parts = found.groups()[:3]
    if parts[0].isalpha():
        order = "month-first"
    elif len(parts[0]) == 4:
        order = "year-first"
    elif parts[1].isalpha():
        order = "day-first"
    if not order:
        return None
    year, month, day = (parts[index] for index in _ORDERS[order])
    try:
        number = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 69 else 1900)
        date = datetime(number, _MONTHS.get(month) or int(month), int(day))
        return _at(date, found[4] or "0") if number > 999 else None
    except (ValueError, OverflowError):
        return None


def _day_of_year(found: re.Match[str]) -> datetime | None:
    """Day 1.5 is noon on 1 January."""
    year, minutes = int(found[1]), round(float(found[3] or 0) * 24 * 60)
    date = datetime(year, 1, 1) + timedelta(int(found[2]) - 1)
    return _at(date + timedelta(minutes=minutes), found[4] or "0") if date.year == year else None


def _at(date: datetime, time: str) -> datetime | None:
    if not (found := _CLOCK.fullmatch(time)):
        return None
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "pm") if hour <= 12 else 99
    second = float((found["second"] or "0").replace(",", "."))
    since = timedelta(hours=hour, minutes=int(found["minute"] or 0), seconds=second)
    zone = zone_named(found["zone"] or "")
    if since > timedelta(1) or (found["zone"] and not zone):
        return None
    return (date + since).replace(tzinfo=zone)


def numbers(column: Column, role: str) -> np.ndarray:
    """Each row's number, with NaN where there is none."""
    if isinstance(column.words, pd.Index):
        values = column.words.to_numpy(float, copy=True)
        for index in np.flatnonzero(np.isinf(values))[:1]:
            raise _not_a_number(column, index)
    else:
        values = _text_numbers(column, role)
    lowest = -999 if role == "lon" else -99
    values[(values <= lowest) | np.isin(values, _NINES) | (values > 1e19)] = np.nan
    return values[column.codes]


def _text_numbers(column: Column, role: str) -> np.ndarray:
    words = [_plain(word) for word in column.words]
    points = any("." in word and word not in _MISSING for word in words)
    values = np.full(len(words), np.nan)
    for index, word in enumerate(words):
        if points and re.fullmatch(r"[1-9]\d{0,2},\d{3}", word):
            raise UnusableError(
                f"{column.cite(index)}, whose comma may mark decimals or thousands, as other rows "
                "have points; write them all alike"
            )
        if _NUMBER.fullmatch(word):
            values[index] = float(word.replace(",", "."))
        elif role == "precipitation" and word in ("t", "trace"):
            values[index] = 0
        elif word not in _MISSING:
            raise _not_a_number(column, index)
    return values


def _not_a_number(column: Column, word: int) -> UnusableError:
    return UnusableError(f"{column.cite(word)}, which is not a number; correct or empty it")


def measured(
    column: Column, values: np.ndarray, variable: str, stated: str | None, below: str
) -> tuple[Conversion, str]:
    """What converts the column, and its units in words. Its good ``values`` must fit them.

    ``stated`` is what the user or the dialect says, and ``below`` the cell under the column's name.
    """

    def units_are(units: str) -> str:
        return option("units", {variable: units})

    units = stated or _in_header(column, variable, below)
    assumed = "" if units else ", assumed"
    units = units or VARIABLES[variable]["units"]
    change = conversion(variable, units)
    if change is None:
        remedy = f"add {units_are('UNITS')}, which can be {EXAMPLES[variable]}"
        if variable == "soil_moisture" and units in PERCENT:
            remedy = f"if that is by volume, not of saturation, add {units_are('vol%')}"
        unclear = units == split_units(column.name)[0]
        cause = "has unclear units" if unclear else f"is in {units!r}"
        raise UnusableError(f"column {column.name} {cause}; {remedy}")
    if change.running:
        raise UnusableError(f"a table's rain is an amount or a rate in each row, not {units!r}")

    known = ~np.isnan(values)
    if (
        assumed
        and column.name.lower() == "p"
        and known.any()
        and np.nanmin(values) > _LEAST_PRESSURE
    ):
        raise UnusableError(
            f"column {column.name} is never under {_LEAST_PRESSURE}, so it may be pressure; rename "
            f"it or, if it is {variable}, add {units_are('mm')}"
        )
    converted = values * change.scale + change.shift
    if variable == "precipitation":
        converted = without_rounding(converted * (HOUR if change.per_second else 1))
    (odd,) = impossible(variable, converted).values()
    if np.count_nonzero(odd) > max(_TOLERATED * np.count_nonzero(known), known.sum() > 2):
        likely = {"soil_moisture": "vol%", "air_temperature": "degC"}.get(variable)
        remedy = "empty such cells, or state the units with " + units_are("UNITS")
        if likely and assumed:
            remedy = f"if it is in {likely}, add {units_are(likely)}"
        cited = column.cite(column.codes[odd.argmax()])
        raise UnusableError(f"{cited}, which cannot be {variable} in {units}; {remedy}")
    if units == "vol%" and not stated and known.any() and (values[known] <= 1).all():
        raise UnusableError(
            f"{column.cite(column.codes[known.argmax()])}, and nothing above 1, though it is "
            f"marked as percent. Add one of: {units_are('m3/m3')} | {units_are('vol%')}"
        )
    return change, units + assumed


def _plain(word: str) -> str:
    return unicodedata.normalize("NFKC", word).replace("\u2212", "-").lower()


def _in_header(column: Column, variable: str, below: str) -> str:
    """The units in brackets, in the row below, or at the end of the name."""
    key, bracketed = split_units(column.name)
    suffix = max((each for each in _SUFFIXES if key.endswith(f"_{each}")), key=len, default="")
    if rain := variable == "precipitation":
        suffix = _rain_units(key) or suffix
    elif suffix in _LENGTHS and re.search(rf"\d_{suffix}$", key):
        suffix = ""  # a depth or a height
    for text in (bracketed, below.strip("()[] "), suffix):
        units = _plain(text)
        units = _ALIASES.get(units, units)
        if units in PERCENT and variable == "soil_moisture" and re.search("vwc|vsm|vol", key):
            return "vol%"
        if units not in _MISSING - {"m"} and not (_HEIGHT if rain else _DEPTH).fullmatch(units):
            return units
    return ""


def _rain_units(key: str) -> str:
    """From a column's name. If they are unclear, the name itself, which no conversion takes."""
    if rate := _RATE.search(key):
        return f"{_ALIASES.get(rate[1], rate[1])}/{rate[2]}"
    if _UNCLEAR.search(key):
        return key
    return next((word for word in reversed(key.split("_")) if word in _LENGTHS), "")
