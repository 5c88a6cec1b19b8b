"""Evenly spaced time slots. Times are seconds since 1970-01-01 00:00 UTC."""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from smgrid.core.errors import SmgridError
from smgrid.core.units import DAY, HOUR

MIN_COVERAGE = 0.9  # the share of a step that must be known, for the step to have a value
_PASS_HOUR = 6  # SMAP's and SMOS's, in local solar time; the other pass is 12 h later

Duration = str | float | timedelta | np.timedelta64
Moment = str | date | np.datetime64


@dataclass(frozen=True)
class Slots:
    """Slot number n is stamped ``offset + n * step``."""

    step: int
    offset: int

    @classmethod
    def parse(cls, step: Duration, offset: Duration) -> "Slots":
        seconds = parse_duration("step", step)
        if seconds < 60:
            raise SmgridError(f"The step must be a minute or more, such as 12h, not {step!r}.")
        return cls(seconds, parse_duration("offset", offset) % seconds)

    def stamp(self, number: int) -> int:
        return self.offset + number * self.step

    def times(self, numbers: range) -> np.ndarray:
        seconds = self.offset + np.arange(numbers.start, numbers.stop) * self.step
        return seconds.astype("datetime64[s]").astype("datetime64[ns]")

    def nearest(self, seconds: np.ndarray) -> np.ndarray:
        """The slot of each instant; one exactly halfway takes the later."""
        return np.floor((seconds - self.offset) / self.step + 0.5).astype(np.int64)

    def are_nearest(self, numbers: range, seconds: np.ndarray) -> np.ndarray:
        """Which instants are nearest to one of these slots."""
        earliest, end = (self.stamp(n) - self.step / 2 for n in (numbers.start, numbers.stop))
        return (seconds >= earliest) & (seconds < end)

    def around(self, first: float, last: float) -> range:
        """The slots nearest to any instant from ``first`` to ``last``."""
        low, high = self.nearest(np.array([first, last])).tolist()
        return range(low, high + 1)

    def ending(self, start: float, end: float) -> range:
        """The slots whose steps, each ending at its stamp, overlap the interval."""
        first = math.floor((start - self.offset) / self.step) + 1
        return range(first, math.ceil((end - self.offset) / self.step) + 1)

    def stamped(self, start: float, end: float) -> range:
        """The slots stamped from ``start`` until before ``end``."""
        return range(*(math.ceil((each - self.offset) / self.step) for each in (start, end)))

    def split(
        self, starts: np.ndarray, ends: np.ndarray, numbers: range
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Put intervals into the slots ``numbers``. A slot holds the step that ends at its stamp.

        Each interval is cut at the slots' stamps. For each piece, this gives the index of its
        interval, the index of its slot among ``numbers``, and its length in seconds.
        """
        first = np.floor((starts - self.offset) / self.step).astype(np.int64) + 1
        last = np.ceil((ends - self.offset) / self.step).astype(np.int64)
        first, last = np.maximum(first, numbers.start), np.minimum(last, numbers.stop - 1)
        counts = np.maximum(last - first + 1, 0)
        interval = np.repeat(np.arange(ends.size), counts)
        number = first[interval] + np.arange(interval.size) - (np.cumsum(counts) - counts)[interval]
        stamp = self.offset + number * self.step
        lasted = np.minimum(ends[interval], stamp) - np.maximum(starts[interval], stamp - self.step)
        return interval, number - numbers.start, lasted

    def combine(
        self, values: np.ndarray, ends: np.ndarray, spans: np.ndarray, numbers: range, totals: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each step's total or mean, and the share of the step that the values cover.

        A value is for the ``spans`` seconds up to its end. None overlaps another, and none is NaN.
        A step that is covered too little is NaN. Any other total is scaled up to the whole step.
        """
        values = values / spans * self.step if totals else values
        interval, slot, lasted = self.split(ends - spans, ends, numbers)
        covered = np.bincount(slot, lasted, len(numbers))
        weighted = np.bincount(slot, values[interval] * lasted, len(numbers))
        coverage = (covered / self.step).astype(np.float32)
        enough = coverage >= np.float32(MIN_COVERAGE)
        result = np.full(len(numbers), np.nan, np.float32)
        result[enough] = weighted[enough] / covered[enough]
        return result, coverage

    def between(self, start: Moment | None, end: Moment | None) -> range:
        """The slots stamped from ``start`` to ``end``. A date, month or year is taken whole."""
        first, last = -(2**40), 2**40
        earliest = -math.inf if start is None else parse_period("start", start)[0]
        latest = math.inf if end is None else parse_period("end", end)[1]
        if earliest > latest:
            raise SmgridError(f"The start, {start}, is after the end, {end}.")
        if start is not None:
            first = math.ceil((earliest - self.offset) / self.step)
        if end is not None:
            last = math.floor((latest - self.offset) / self.step)
        return range(first, last + 1)


def slots_for_passes(lon: np.ndarray, near_hours: float) -> tuple[Slots, float]:
    """12-hour slots for SMAP at these longitudes, and the most hours from a pass to its slot.

    They are at 00 and 12 UTC if no pass is further than ``near_hours`` from those.
    """
    passes, offsets = _PASS_HOUR - np.asarray(lon) / 15, np.arange(12)[:, None]
    lags = np.abs((passes - offsets + 6) % 12 - 6).max(axis=1)
    hour = 0 if lags[0] <= near_hours else int(lags.round(6).argmin())
    return Slots(12 * HOUR, hour * HOUR), float(lags[hour])


def show(seconds: float) -> str:
    """A time as messages write it: 2015-04-01 12:00."""
    return str(np.datetime64(round(seconds), "s"))[:16].replace("T", " ")


def parse_duration(what: str, value: Duration) -> int:
    """In seconds. A bare number is hours."""
    try:
        if isinstance(value, timedelta | np.timedelta64):
            return round(pd.Timedelta(value).total_seconds())
        text = str(value).strip().lower()
        text += "h" if re.fullmatch(r"[-+]?[\d.]+", text) else ""
        text += ":00" if re.fullmatch(r"\d+:\d\d", text) else ""
        return round(pd.Timedelta(re.sub(r"d$", "D", text)).total_seconds())
    except (ValueError, OverflowError):
        raise SmgridError(f"The {what} {value!r} is no duration like 12h, 30min or 1d.") from None


def parse_period(what: str, value: Moment) -> tuple[float, float]:
    """The first and last second of ``value``. Only ISO dates: 01/02/2020 is ambiguous."""
    text = str(value).strip()
    try:
        if re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
            whole = pd.Period(text)
            return whole.start_time.timestamp(), (whole + 1).start_time.timestamp() - 1
        moment = pd.Timestamp(datetime.fromisoformat(text)).timestamp()  # naive is UTC in pandas
        if re.fullmatch(r"\d{8}", text):
            return moment, moment + DAY - 1
        return moment, moment
    except ValueError:
        raise SmgridError(
            f"The {what} {value!r} is not a date like 2015-04-01 or 2015-04-01T12:00."
        ) from None
