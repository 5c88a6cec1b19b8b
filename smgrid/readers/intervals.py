"""What a time stamp means: the interval that each value covers, in seconds since 1970 UTC.

Time bounds in a file are used as they are. Without them, a reader only says what it knows of its
stamps, in a ``Stamping``. The rules here then apply to grids, series and tables alike.

============  ====================================================================================
Mark          The value is for the interval that
============  ====================================================================================
end           ends at the stamp.
start         begins at the stamp.
middle        has the stamp at its middle.
date          begins on the stamp's UTC date. A monthly or yearly value is for that month or year.
end or month  ends at the stamp, but a monthly or yearly value is as for ``date``.
unstated      is as for ``date``, if values are daily or longer and stamped at 00 or 12 UTC. Other
              values are as for ``end or month``. This is for NetCDF of no known product.
own name      is as for ``end or month``, but daily values that go into other slots than their own
              are as for ``unstated``. This is for an amount under smgrid's name, as in a cube.
hour or sum   is the hour that ends at the stamp. But monthly values, and daily ones at 00 UTC, are
              sums, and are as for ``unstated``. This is for a grid of ERA5's amounts of rain.
row date      ends at the stamp, but daily values that go into other slots than their own begin at
              it, and a monthly value is for its month. This is for a table that has dates with
              no time of day.
row time      ends at the stamp. This is for any other table of no known dialect.
============  ====================================================================================

So daily rain dated 5 June falls on 5 June in 12-hour slots, whatever the format. A daily table or
cube that stays on its own step keeps each row's rain beside that row's soil moisture.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from smgrid.core.errors import SmgridError, option
from smgrid.core.units import DAY, EXAMPLES, HOUR
from smgrid.core.variables import WEATHER, in_words
from smgrid.grids.slots import Slots, show
from smgrid.readers.files import Member
from smgrid.readers.problems import ROUNDING_MM, OnBad, impossible
from smgrid.readers.protocol import (
    KEPT,
    STATIC,
    Image,
    Mark,
    Part,
    Stamping,
    TimeSeries,
    Timing,
    conflict,
    joined,
)

YEARS = (-5_364_662_400, 7_258_118_400)  # 1800 to 2200
_SHORTEST_MONTH = 28 * DAY
_LONGEST_SAMPLING = 6 * HOUR  # of air temperature, for its samples to make a mean
_STEADY = 6  # equal gaps in a row that show a logger's step, and not records that were lost
_DRIFT = 0.05  # the share by which a step may vary, as a day does at a clock change


class Intervals(NamedTuple):
    """Each end is a number for one stamp, and an array for several."""

    starts: Any
    ends: Any
    mark: Mark  # "end", "start", "middle" or "date"
    length: float  # the usual one


def cadence(seconds: np.ndarray) -> float:
    """The commonest time between records, or NaN if there is only one."""
    gaps, counts = np.unique(np.rint(np.diff(np.unique(seconds))), return_counts=True)
    return float(gaps[counts.argmax()]) if gaps.size else np.nan


def steps_before(seconds: np.ndarray) -> np.ndarray:
    """For times in order, the step that the record had at each, as a logger's may be changed.

    Where records were lost, the step is shorter than the gap.
    """
    gaps, usual = np.diff(seconds), cadence(seconds)
    if not gaps.size:
        return np.full(seconds.size, usual)
    firsts = np.flatnonzero(np.r_[True, ~_alike(gaps[1:], gaps[:-1])])
    counts = np.diff(firsts, append=gaps.size)
    steady = np.flatnonzero(np.repeat(counts >= _STEADY, counts) & (gaps > 0))
    # A short record may have no steady run at its usual step, or none at its other one.
    edges = [at for at, count in ((0, counts[0]), (gaps.size - 1, counts[-1])) if count >= 3]
    if gaps.size < 20 * _STEADY:
        steady = np.union1d(steady, edges).astype(int)
    if not _alike(gaps[steady], usual).any():
        steady = np.union1d(steady, np.flatnonzero(_alike(gaps, usual))).astype(int)
    if _alike(gaps[steady], usual).all():
        before = after = np.full(gaps.size, usual)
    else:
        following = np.searchsorted(steady, np.arange(gaps.size))
        before, after = (gaps[steady.take(following - back, mode="clip")] for back in (1, 0))
    steps = np.where(_alike(gaps, before) | _alike(gaps, after), gaps, after)
    return np.r_[min(steps[0], after[0]), steps]


def _alike(gaps: np.ndarray, step: np.ndarray | float) -> np.ndarray:
    return np.abs(gaps - step) <= _DRIFT * step


def without_rounding(mm: np.ndarray) -> np.ndarray:
    """Packing and differencing take dry hours a little below zero."""
    return np.where((mm < 0) & (mm > -ROUNDING_MM), np.float32(0), mm)


def intervals_of(
    stamps: Any, usual: float, timing: Timing, stamping: Stamping, slots: Slots | None = None
) -> Intervals:
    """What the stamps stand for, if they are ``usual`` seconds apart and go into ``slots``."""
    mark = _plain_mark(stamping.mark, stamps, usual, slots)
    by_month = mark == "date" and usual >= _SHORTEST_MONTH
    sampled = timing == "mean" and mark == "end" and usual <= _LONGEST_SAMPLING
    length = usual if by_month or sampled else stamping.step or usual
    if mark == "date":
        starts, ends = _calendar_span(stamps, length)
    elif mark == "start":
        starts, ends = stamps, stamps + length
    elif mark == "middle" or timing == "state":
        starts, ends = stamps - length / 2, stamps + length / 2
    else:
        starts, ends = stamps - length, stamps
    return Intervals(starts, ends, mark, length)


def spans_before(ends: np.ndarray, lengths: np.ndarray | float) -> np.ndarray:
    """No interval reaches back past the record before it. A skipped hour is unknown, not dry."""
    return np.minimum(np.diff(ends, prepend=-np.inf), np.fmax(lengths, 1))


def fills_its_step(series: TimeSeries) -> np.ndarray:
    """Which totals cover the usual step, or else all the time since the record before."""
    step = np.minimum(steps_before(series.seconds), _SHORTEST_MONTH)
    return np.asarray(series.spans) >= spans_before(series.seconds, step) * (1 - _DRIFT)


def _plain_mark(mark: Mark, stamps: Any, usual: float, slots: Slots | None) -> Mark:
    if mark in ("unstated", "own name", "end or month") and usual >= _SHORTEST_MONTH:
        return "date"
    if mark == "row date" and _are_months(stamps, usual):
        return "date"
    if mark in ("own name", "row date") and (usual != DAY or _stay_on_own_step(stamps, slots)):
        return "end"
    if mark in ("unstated", "own name"):
        return "date" if usual >= DAY and not np.any(stamps % (DAY / 2)) else "end"
    if mark == "row date":
        return "start"
    return "end" if mark in ("end or month", "row time") else mark


def _are_months(stamps: np.ndarray, usual: float) -> bool:
    """Whether dates are each month's first, middle or last day, and not four weeks apart."""
    if not _SHORTEST_MONTH <= usual <= 31 * DAY + HOUR:
        return False
    next_days = (np.rint(stamps / DAY) + 1).astype("M8[D]")
    return bool(np.ptp((next_days - next_days.astype("M8[M]")).astype(int)) <= 2)


def _stay_on_own_step(daily: Any, slots: Slots | None) -> bool:
    if slots is None:
        return True
    lag = np.abs(daily - slots.offset - slots.nearest(daily) * slots.step)
    return slots.step == DAY and bool(np.all(lag <= HOUR))  # summer time moves local midnight


def _calendar_span(stamps: Any, length: float) -> tuple[Any, Any]:
    """Each stamp's month or year, if ``length`` is one. Else the interval from its date's start."""
    for unit, (shortest, longest) in {"M": (28, 31), "Y": (365, 366)}.items():
        if shortest * DAY <= length <= longest * DAY:
            whole = np.rint(stamps).astype("M8[s]").astype(f"M8[{unit}]")
            starts, ends = np.array([whole, whole + np.ones((), f"m8[{unit}]")], "M8[s]")
            return starts.astype(float), ends.astype(float)
    starts = stamps - stamps % DAY
    return starts, starts + length


def _midnight_before(ends: Any) -> Any:
    """When totals since 00 UTC began. The total at 00:00 is that of the day before."""
    return (np.ceil(ends / DAY) - 1) * DAY


def _check_running(where: str, usual: float) -> None:
    if usual >= _SHORTEST_MONTH:
        raise SmgridError(
            f"{where} is monthly, not a total since 00 UTC. If it is the CDS's monthly mean, add "
            f"{option('units', {'precipitation': 'm/day'})}. If it is each month's sum, add "
            f"{option('units', {'precipitation': 'm'})} (or mm)."
        )


def not_running(where: str, when: float) -> SmgridError:
    """The error for a total since 00 UTC that decreases."""
    return SmgridError(
        f"{where} falls at {show(when)} UTC, so it is no total since 00 UTC. If it is the amount "
        f"in each interval, add {option('units', {'precipitation': 'm'})} (or mm)."
    )


# What the user is told


def _notes(where: str, timing: Timing, stamping: Stamping, found: Intervals) -> dict[str, Any]:
    """The ``meaning`` for the summary, and the ``warning`` if it is a guess that matters."""
    words = {"end": "end at", "start": "begin at", "date": "begin on the UTC date of"}[found.mark]
    meaning = f"the {found.length / HOUR:g} h that {words} its stamp"
    if stamping.mark == "row date" and found.mark == "start":
        meaning = "the 24 h that begin on its date"
    elif found.mark == "date" and found.length >= _SHORTEST_MONTH:
        meaning = "the month or year that holds its stamp"
    daily, warning = found.length >= DAY and timing != "state", ""
    if stamping.mark in ("unstated", "own name") and (daily or timing == "total"):
        warning = (
            f"{where} has no time bounds, so each value is taken to be for {meaning}. If that is "
            "wrong, add bounds to the files."
        )
    return {"meaning": meaning * (daily and stamping.mark != "end or month"), "warning": warning}


def _table_warning(series: TimeSeries, found: Intervals, slots: Slots | None) -> str:
    """A table's daily rain may be for the day before its stamp, or for the day after."""
    mark, stamps = series.stamping.mark, series.seconds
    dated = mark == "row date" or (mark == "row time" and not (stamps % DAY).any())
    if not dated or found.length < DAY or found.mark == "date":
        return ""
    if found.mark == "start":
        return (
            f"{series.origin}: each row's rain is taken to have fallen on its date. If it fell in "
            f"the 24 h before that date, add {option('units', {'time': 'end'})}."
        )
    if series.stamping.paired and (found.length > DAY or _stay_on_own_step(stamps, slots)):
        return ""
    return (
        f"{series.origin}: each row's rain is taken to end at 00:00 on its date. If it fell during "
        f"that date, add {option('units', {'time': 'start'})}."
    )


def one_warning_each(found: Iterable[Any]) -> list[str]:
    """Of series that have a ``meaning`` and a ``warning``, the first warning for each meaning."""
    first: dict[str, str] = {}
    for each in (each for each in found if each.warning):
        first.setdefault(each.meaning, each.warning)
    return list(first.values())


def stamps_record(meanings: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """For a cube's ingest record. It takes pairs of a variable and a ``meaning``."""
    found = defaultdict(set)
    for variable, meaning in set(meanings):
        if meaning:
            found[variable].update(meaning.split(", or "))  # an append passes a joined one again
    texts = {variable: ", or ".join(sorted(found[variable])) for variable in sorted(found)}
    return {"time_stamps": texts} if texts else {}


# Time series


def read_part(
    part: Part, variable: str, on_bad: OnBad, slots: Slots | None = None
) -> Iterator[TimeSeries]:
    """The part's series. Soil moisture is for instants, and the others have their intervals."""
    for series in part(on_bad):
        yield with_intervals(series, variable, slots) if variable in WEATHER else series


def joined_series(variable: str, copies: list[tuple[Member, TimeSeries]]) -> TimeSeries:
    """One place's records from its files, which may mean different things by a stamp or a value."""
    kinds = {(s.stamping[:2], s.spans is None, s.change and s.change[2:]) for _, s in copies}
    if variable in WEATHER and len(kinds) > 1:
        copies = [(f, with_intervals(joined(variable, [(f, s)]), variable)) for f, s in copies]
    return joined(variable, copies)


def with_intervals(series: TimeSeries, variable: str, slots: Slots | None = None) -> TimeSeries:
    """With each time at the end of its interval, no intervals overlapping, and rain in mm."""
    change, rain = series.change, variable == "precipitation"
    if change and change.running:
        return _differenced(series)
    if series.spans is None:
        series = _spanned_series(series, rain, slots)
    spans = spans_before(series.seconds, np.asarray(series.spans))
    values = series.values
    if rain and change:
        values = (values * series.spans).astype(np.float32) if change.per_second else values
        values = without_rounding(values)
        _check_amounts(series, values)
    return replace(series, values=values, spans=spans, change=None)


def _check_amounts(series: TimeSeries, mm: np.ndarray) -> None:
    """Dry days fit any units, so only the wet ones are counted."""
    (odd,) = impossible("precipitation", mm).values()
    if np.count_nonzero(huge := odd & (mm > 0)) > max(1, 0.05 * np.count_nonzero(mm > 0)):
        raise SmgridError(
            f"{series.origin.partition(': ')[0]}: {series.label} gives {mm[huge].max():,.0f} mm of "
            "rain in one interval, so those cannot be its units. State them with "
            f"{option('units', {'precipitation': 'UNITS'})}, which can be "
            f"{EXAMPLES['precipitation']}."
        )


def _spanned_series(series: TimeSeries, rain: bool, slots: Slots | None) -> TimeSeries:
    usual, stamping = cadence(series.seconds), series.stamping
    if usual < stamping.step:
        stamping = stamping._replace(step=0)
    if math.isnan(usual) and not stamping.step:
        if series.seconds.size and (stamping.mark == "start" or (rain and series.change)):
            raise SmgridError(f"{series.origin} has one time only, so its interval is unknown.")
        usual = HOUR
    timing: Timing = "total" if rain else "mean"
    found = intervals_of(series.seconds, usual, timing, stamping, slots)
    if stamping.mark == "row date" and found.mark == "date":  # local months, in the table's zone
        dates = np.rint(series.seconds / DAY) * DAY
        starts, ends = _calendar_span(dates, 30 * DAY) + (series.seconds - dates)
        found = found._replace(starts=np.fmax(starts, np.r_[np.nan, ends[:-1]]), ends=ends)
    notes = _notes(series.origin, timing, stamping, found)
    notes["warning"] += _table_warning(series, found, slots) if rain else ""
    if found.mark != "date":
        ends, lengths = found.ends, np.full(series.seconds.size, found.length)
        if not stamping.step and series.seconds.size > 1:
            if found.mark == "start":
                lengths = steps_before(-series.seconds[::-1])[::-1]
                ends = np.minimum(series.seconds + lengths, np.r_[series.seconds[1:], np.inf])
                lengths = ends - series.seconds
            elif found.mark == "end":
                lengths = steps_before(series.seconds)
        return replace(series, seconds=ends, spans=spans_before(ends, lengths), **notes)
    if (found.starts[1:] < found.ends[:-1]).any():
        raise SmgridError(
            f"{series.origin} has uneven dates, so its intervals are unknown. Add time bounds."
        )
    stamps, spans = None if rain else series.seconds, found.ends - found.starts
    return replace(series, seconds=found.ends, spans=spans, stamps=stamps, **notes)


def _differenced(series: TimeSeries) -> TimeSeries:
    """Each total since 00 UTC, less the one before it that day."""
    _check_running(series.origin, usual := cadence(series.seconds))
    midnight, earlier = _midnight_before(series.seconds), np.r_[-np.inf, series.seconds][:-1]
    before = np.where(earlier > midnight, np.r_[np.float32(0), series.values][:-1], 0)
    amounts = series.values - before
    for when in series.seconds[amounts < -ROUNDING_MM][:1]:
        raise not_running(series.origin, when)
    spans = series.seconds - np.maximum(earlier, midnight)
    amounts[spans > usual] = np.nan  # after a gap, it is unknown when the rain fell
    if usual == DAY and not (series.seconds % DAY).any():
        warning = (
            f"{series.origin} is daily, and is taken as the total of the day before its stamp. If "
            f"it is the sum for its date, add {option('units', {'precipitation': 'm'})} (or mm)."
        )
        series = replace(series, warning=warning)
    return replace(series, values=np.maximum(amounts, 0), spans=spans, change=None)


def falls_within_a_day(seconds: np.ndarray, mm: np.ndarray) -> bool:
    """If so, these are not totals since 00 UTC."""
    same_day = (np.diff(_midnight_before(seconds)) == 0) & (np.diff(seconds) > 0)
    return bool((np.diff(mm)[same_day] < -ROUNDING_MM).any())


# Images of a grid


def images_with_intervals(
    images: list[Image],
    slots: Slots | None,
    known: Mapping[str, float],
    ending: Collection[str] = (),
) -> tuple[list[Image], dict[str, float]]:
    """Images that all have a start and an end; and the spacing of each variable's stamps.

    ``slots`` are the cube's, if there is one. In an append, ``known`` is the spacings that the
    cube has met, and ``ending`` the variables whose ``own name`` stamps it has taken as ends.
    """
    done, spacings = [], dict(known)
    waiting = defaultdict(list)
    for image in images:
        if image.timing != "running" and not math.isnan(image.start):
            done.append(image)
        elif image.variable in ending and image.stamping.mark == "own name":
            waiting[image.variable].append(replace(image, stamping=Stamping("end or month")))
        elif image.timing != "retrieval":  # a retrieval with no time has no value in the crop
            waiting[image.variable].append(image)
    for variable, own in waiting.items():
        usual = known.get(variable) or cadence(np.array([image.stamp for image in own]))
        if not math.isnan(usual):
            spacings[variable] = usual
        done += _differenced_images([i for i in own if i.timing == "running"], usual, slots)
        done += [_spanned_image(i, usual, slots) for i in own if i.timing != "running"]
    for timing in ("total", "mean"):
        _check_apart([image for image in done if image.timing == timing])
    return done, spacings


def _spanned_image(image: Image, usual: float, slots: Slots | None) -> Image:
    if image.stamping.mark == "hour or sum":
        stamp = image.stamp or 0
        if not (usual >= _SHORTEST_MONTH or (usual >= DAY and not stamp % DAY)):
            return replace(image, start=stamp - HOUR, end=stamp)
        image = replace(image, stamping=Stamping("unstated"))
    if math.isnan(usual):
        if image.timing == "state" and slots:
            return replace(image, start=STATIC[0], end=STATIC[1], timing="static", stamp=None)
        daily = image.units.lower().endswith(("/day", "/d", "day-1", " d-1"))
        if image.timing == "total" and not daily:
            raise SmgridError(
                f"{image.path}: its rain has one time and no time bounds, so its interval is "
                "unknown. Give more files."
            )
        usual = DAY if daily else HOUR
    found = intervals_of(np.float64(image.stamp or 0), usual, image.timing, image.stamping, slots)
    notes = _notes(f"The {in_words(image.variable)}", image.timing, image.stamping, found)
    return replace(image, start=float(found.starts), end=float(found.ends), **notes)


def _differenced_images(totals: list[Image], usual: float, slots: Slots | None) -> list[Image]:
    """Each running total less the one before it that day, which may be in another file."""
    if totals:
        _check_running(f"{totals[0].path}: its rain", usual)
    copies = defaultdict(list)
    for image in totals:
        copies[image.end].append(image)
    amounts = []
    for earlier, end in pairwise([-math.inf, *sorted(copies)]):
        midnight = float(_midnight_before(end))
        start, base = (earlier, copies[earlier]) if earlier > midnight else (midnight, [])
        # After a gap, it is unknown when the rain fell. That does not matter within one step.
        if end - start > usual and not (slots and len(slots.ending(start, end)) == 1):
            continue
        if any(image.reader != KEPT for image in (*base, *copies[end])):
            amounts += [
                replace(image, start=start, timing="total", base=tuple(base))
                for image in copies[end]
            ]
    return amounts


def _check_apart(images: list[Image]) -> None:
    """Hours and the day that holds them would be counted twice."""
    spans = {(image.start, image.end): image for image in images}
    for first, second in pairwise(sorted(spans)):
        if second[0] < first[1]:
            what = f"for intervals that overlap at {show(second[0])} UTC"
            raise conflict(spans[first], spans[second], what)
