"""When a table's rows were measured, by what the user, the file and its dialect say."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np

from smgrid.core.units import DAY, HOUR
from smgrid.readers.formats.table_clock import time_is
from smgrid.readers.formats.table_columns import Clock, has_dates_alone, seconds_of, zone_named
from smgrid.readers.formats.table_rows import Records
from smgrid.readers.formats.table_text import Column, split_units
from smgrid.readers.intervals import cadence
from smgrid.readers.problems import Problems, UnusableError
from smgrid.readers.products import ANY_TABLE, Product
from smgrid.readers.protocol import Mark, Place

_LOCAL = re.compile(r"(?i:local|_lst)|\b(?:[A-Z]{1,2}[SD]T|[CEW]ET)\b")
_MONTH = 28 * DAY

Sites = list[tuple[Place, np.ndarray]]  # each with its rows


class Times(NamedTuple):
    seconds: np.ndarray  # each row's stamp
    mark: Mark  # what it means for rain and air temperature
    zone: str  # in words
    spacing: float
    whole_days: bool  # whether each row sums up the day that it names


def times_of(
    records: Records,
    sites: Sites,
    product: Product,
    stated: Mapping[str, str],
    mixed: bool,
    problems: Problems,
) -> Times:
    """``stated`` is the preamble. If the files are ``mixed``, one that knows its clock keeps it."""
    time = records.labels["time"]
    offsets = _offsets(records.labels.get("offset"), sites, product)
    settled = offsets is not None or (product.kind != "station" and not product.local_time)
    # Later words win, so the user's come last.
    words = f"{stated.get('clock', '')} {'' if mixed and settled else problems.time_units}"
    clock = Clock.parse(words, dialect=product.clock)
    if product is not ANY_TABLE and re.fullmatch(r"\d{9,10}", time.text(0)) and product.title:
        clock = replace(clock, form="unix")
    if clock.zone:
        offsets = None
    elif offsets is None:
        lon = sites[0][0].lon
        likely = int(stated.get("likely", -5)) if np.isnan(lon) else round(lon / 15)
        clock = replace(clock, zone=_zone_in_header(records, likely, product, clock, problems))
    elif np.ptp(offsets) == 0:
        clock, offsets = replace(clock, zone=timezone(timedelta(seconds=offsets[0]))), None
    else:
        clock = replace(clock, zone=UTC)
    seconds = seconds_of(time, clock, problems.path, [rows for _, rows in sites])
    spacing = cadence(seconds[max((rows for _, rows in sites), key=len)])
    zone = str(clock.zone or "UTC unless it names a zone")
    if offsets is not None and "unix" not in clock.form:
        seconds, zone = seconds - offsets, "each site's own zone"

    mark: Mark
    whole_days = False
    if clock.mark:
        mark = clock.mark
    elif product is ANY_TABLE:
        mark = "row date" if has_dates_alone(time, clock) else "row time"
    elif product.stamp != "date":
        mark = product.stamp
    elif spacing >= _MONTH and not product.step and not (seconds % DAY).any():
        mark = "date"
    else:  # a day begins at its own midnight, and any shorter row ends at its stamp
        whole_days = product.step == DAY or spacing >= DAY or has_dates_alone(time, clock)
        mark = "start" if whole_days else "end"
    return Times(seconds, mark, zone, spacing, whole_days)


def pass_times(seconds: np.ndarray, solar_hour: int, lon: float) -> np.ndarray:
    """The whole hour of each UTC day that is nearest to a satellite's local solar time."""
    if np.isnan(lon):
        raise UnusableError("it has no longitude, which the time of each pass needs; add one")
    return seconds - seconds % DAY + round(solar_hour - lon / 15) % 24 * HOUR


def _offsets(column: Column | None, sites: Sites, product: Product) -> np.ndarray | None:
    """The seconds by which each row's clock is ahead of UTC, if the file or its position tells."""
    if column is not None:
        return np.array([_offset(column, word) for word in range(len(column.words))])[column.codes]
    if not product.zone or any(np.isnan(place.lon) for place, _ in sites):
        return None
    unit = 60 if product.zone == "solar" and len(sites) == 1 else HOUR  # sites share their slots
    offsets = np.zeros(sum(rows.size for _, rows in sites))
    for place, rows in sites:
        offsets[rows] = round(place.lon / 15 * HOUR / unit) * unit
    return offsets


def _offset(column: Column, word: int) -> float:
    text = column.text(word).replace(" ", "")
    if re.fullmatch(r"0|-?\d{3,5}", text) and not int(text) % 900 and abs(int(text)) < DAY:
        return float(text)
    zone = zone_named(text)
    if not zone or (offset := zone.utcoffset(None)) is None:
        raise UnusableError(f"{column.cite(word)}, which is no offset from UTC; correct it")
    return offset.total_seconds()


def _zone_in_header(
    records: Records, hours: int, product: Product, clock: Clock, problems: Problems
) -> tzinfo | None:
    """If there is none, though the times are local, the advice has ``hours`` as its example."""
    time, below = records.labels["time"], records.below_time
    texts = split_units(time.name)[1], below.strip("()[] ")
    zone = next(filter(None, (zone_named(text.replace(" ", "")) for text in texts)), None)
    local = product.local_time or product.zone or _LOCAL.search(f"{time.name} {below}")
    zoned = "unix" in clock.form or re.search(r":\d\d ?(Z|[-+]\d\d:?\d\d)$", time.text(0))
    if local and not zone and not zoned:
        cause = product.local_time if isinstance(product.local_time, str) else ""
        problems.doubts.append(
            f"column {time.name} {cause or 'seems to be in local time'}, so it is taken as UTC. "
            f"Add the zone: {time_is(f'UTC{hours:+d}')}, for example, if the clock is "
            f"{abs(hours)} h {'behind' if hours < 0 else 'ahead of'} UTC"
        )
    return zone
