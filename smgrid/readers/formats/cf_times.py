"""The times of one variable of a CF grid, and the interval that each of its maps stands for."""

import math
from dataclasses import dataclass

import numpy as np

from smgrid.core.errors import option
from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import MEASURED, MOISTURE
from smgrid.readers import periods
from smgrid.readers.formats import cf_arrays as axes
from smgrid.readers.formats.cf_arrays import Array, Group
from smgrid.readers.intervals import cadence, intervals_of
from smgrid.readers.periods import Edition
from smgrid.readers.problems import UnusableError
from smgrid.readers.products import Product
from smgrid.readers.protocol import Stamping, Timing

_SHORTEST_DEKAD = 8 * DAY
_SHORTEST_MONTH = 28 * DAY


@dataclass(frozen=True)
class Times:
    known: Product
    stamps: np.ndarray | None  # None if the file tells no time
    bounds: np.ndarray | None
    header: tuple[float, float]  # the span that a granule's header states, or NaN
    edition: Edition
    monthly: bool  # whether its attributes say that its one map is for a month

    @property
    def dated(self) -> bool:
        return self.stamps is not None

    @property
    def has_periods(self) -> bool:
        return self.dated and bool(self.known.step or self.known.period)

    def checked(self) -> list[float]:
        if self.stamps is None or not _are_whole(self.stamps):
            raise UnusableError("its time is empty or has gaps")
        return self.stamps.tolist()

    def spans(self, timing: Timing) -> list[list[float]]:
        """Each stamp's start and end. They are NaN if only the spacing of all files can tell."""
        known, stamps = self.known, np.array(self.checked())
        period = known.period or self.edition.period
        if timing == "running":
            if period == "month":
                raise UnusableError("its rain is monthly, not a total since 00 UTC")
            return np.column_stack([stamps, stamps]).tolist()
        if period == "day":
            return periods.day_spans(stamps, self.edition.zone).tolist()
        if period:
            spans_of = periods.month_spans if period == "month" else periods.dekad_spans
            return spans_of(stamps).tolist()
        if self.bounds is not None and np.ptp(self.bounds[0]) > known.step:  # as in a daily edition
            bounds = self.bounds.copy()
            # CDO's bounds are the first and the last stamp, and an hour ends at each of them.
            if known.era5 and timing != "state":
                bounds[(bounds[:, 1] - bounds[:, 0] + HOUR) % DAY == 0, 0] -= HOUR
            return bounds.tolist()
        usual = cadence(stamps)
        if not known.step or (known.era5 and timing == "total"):
            return [[math.nan, math.nan]] * len(stamps)
        mark = "date" if usual >= _SHORTEST_MONTH and known.named_time else known.stamp
        found = intervals_of(stamps, usual, timing, Stamping(mark, known.step))
        spans = np.column_stack([found.starts, found.ends]) + known.day_begins
        # A file that was cut from many granules keeps the header of the first.
        if len(spans) == 1 and (np.abs(spans[0] - self.header) < known.step / 2).all():
            return [list(self.header)]
        return spans.tolist()

    def notes(self, variable: str, spans: list[list[float]], units: str | None) -> tuple[str, str]:
        """An image's ``meaning`` and ``warning``. ``units`` are the user's."""
        period, length = self.known.period or self.edition.period, spans[0][1] - spans[0][0]
        meaning = warning = ""
        if period == "day" or (self.known.day_begins and length == DAY):
            hours = (spans[0][0] - (first := self.checked()[0]) + first % DAY) / HOUR
            side = "after" if hours >= 0 else "before"
            meaning = f"the 24 h from {abs(hours):g} h {side} 00 UTC on its date"
        elif period:
            meaning = f"the {'month' if period == 'month' else 'ten days'} of its stamp"
        often = "monthly" if length >= _SHORTEST_MONTH else "10-daily"
        if variable in MOISTURE and length >= _SHORTEST_DEKAD:
            warning = (
                f"The soil moisture of {self.known.name} holds {often} means, not retrievals. In a "
                "cube, each stands at every slot of its period. To fill gaps, use daily files."
            )
        elif variable == "precipitation" and period == "month":
            warning = (
                f"The rain of {self.known.name} is monthly. Each total is for the whole month "
                "that ends at its time, and does not tell on which days it fell."
            )
            if units == "m" and self.edition.rain_units == "{}/day":
                warning += (
                    " The CDS's monthly means are metres a day, so unless you have summed them, "
                    f"leave out {option('units')}."
                )
        elif variable == "precipitation" or (variable in MEASURED and not period):
            warning = self.edition.warning if period or not units else ""
        return meaning, warning

    def retrieval_warning(self) -> str:
        if self.stamps is None:
            return ""
        long = self.bounds is not None and np.ptp(self.bounds[0]) >= _SHORTEST_MONTH
        steps = np.diff(self.stamps)
        by_month = steps.size and ((steps >= _SHORTEST_MONTH) & (steps <= 31 * DAY)).all()
        if not (long or by_month or self.monthly):
            return ""
        return (
            "The soil moisture is monthly, but each value is taken as one retrieval at its time "
            "stamp. Monthly means have no dry-downs, so use daily files to fill gaps."
        )


def times_of(
    part: Group, array: Array, time: Array | None, known: Product, words: str, variable: str
) -> Times:
    header = periods.granule_span(words) if known.named_time else (math.nan, math.nan)
    stamps, bounds, edition = None, None, Edition()
    if time is not None:
        try:
            stamps = np.rint(axes.stamps_of(time) / known.grain) * known.grain
            bounds = None if known.counted else axes.bounds_of(part, time)
        except UnusableError:
            if variable in MEASURED or known.step or {*time.dims} & {*array.dims}:
                raise  # else the map has no need of a time
    elif known.named_time:
        from_header = header[0] + (known.step / 2 if known.stamp == "middle" else 0)
        told = (periods.named_time(known.named_time, words), from_header)
        stamps = next((np.array([each]) for each in told if not math.isnan(each)), None)
    if known.era5 and stamps is not None and _are_whole(stamps):
        edition = periods.era5_edition(
            words,
            str(part.attrs.get("history", "")),
            array.attrs,
            stamps,
            rain=array.name == "tp" or array.text("GRIB_stepType") == "accum",
            bounded=bounds is not None and bool(np.ptp(bounds[0]) >= DAY - HOUR),
            land=known.cell is not None,
        )
    lone = stamps is not None and stamps.size == 1
    monthly = lone and part.attrs.get("time_coverage_duration") == "P1M"
    return Times(known, stamps, bounds, header, edition, monthly)


def _are_whole(stamps: np.ndarray) -> bool:
    return bool(stamps.size) and not np.isnan(stamps).any()
