"""What a file's name and attributes say of its times, and whether it is a daily or monthly edition.

A monthly mean has the names, the units and often the stamps of the hourly product that it was made
from. Times are seconds since 1970 UTC.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from smgrid.core.errors import option
from smgrid.core.units import DAY, HOUR
from smgrid.readers.intervals import cadence
from smgrid.readers.problems import UnusableError

_SHORTEST_MONTH = 28 * DAY
_MONTHLY_STEPS = ("avgad", "avgid", "avgua", "avgas")  # ecCodes' names for means over days
_DAILY = re.compile(r"daily_reduce\(.*?how=(\w+)(?:.*?'hours': *(-?[\d.]+))?")
_SAMPLED_SUM = (
    "The CDS's daily sums add up only the hours that were asked for, and the file does not say "
    "which. If they were 3-hourly or 6-hourly, this rain is about a third or a sixth of the truth. "
    "Its daily means have no such fault."
)
_MAY_BE_MONTHLY = (
    "An ERA5 file has one time, 00 UTC on the first of a month. It is taken as hourly data, but "
    "monthly means can look the same. If it is one, put 'moda' in its name."
)


class Edition(NamedTuple):
    """How ERA5's hours were put together for a file."""

    period: Literal["", "day", "month"] = ""  # empty if they were not, or only its bounds tell
    statistic: str = "mean"
    zone: float = 0  # the seconds by which its days are ahead of UTC
    rain_units: str = ""  # with {} for the file's own
    warning: str = ""  # about its rain


def era5_edition(
    words: str,
    history: str,
    attrs: Mapping[str, Any],
    stamps: np.ndarray,
    *,
    rain: bool,
    bounded: bool,
    land: bool,
) -> Edition:
    """``attrs`` are the variable's. It is ``bounded`` if its bounds span about a day or more."""
    usual = cadence(stamps)
    on_firsts = bool((stamps - month_spans(stamps)[:, 0] < DAY).all())
    if re.search(r"(?<![a-z])mnth(?![a-z])", f"{words} {history}"):
        raise UnusableError(
            "it holds monthly means by hour of day, which are no time series; download the hourly "
            "data or the plain monthly means"
        )
    stated = re.search(r"(?<![a-z])moda(?![a-z])", f"{words} {history}")
    averaged = attrs.get("GRIB_stepType") in _MONTHLY_STEPS
    # The older CDS wrote no stream. Its packing shows that nobody has summed the values since.
    as_delivered = "grib_to_netcdf" in history and "scale_factor" in attrs and not bounded
    named = stamps.size == 1 and "monthly" in words.lower()
    if not (bounded or usual < _SHORTEST_MONTH) and (
        stated or averaged or (as_delivered and on_firsts and (named or stamps.size > 1))
    ):
        return Edition("month", rain_units="{}/day")
    if usual >= _SHORTEST_MONTH or (named and on_firsts):
        if not (bounded and _is_sum(attrs) and not land and not stated):
            unknown = "{} in a monthly file: m/day if the CDS's monthly means, or m if sums"
            on_lasts = (month_spans(stamps)[:, 1] - stamps <= DAY).all()  # as xarray may stamp them
            by_month = (on_firsts or on_lasts) and not (bounded or usual > 31 * DAY)
            return Edition("month" if by_month else "", rain_units=unknown)
    elif (daily := _DAILY.search(history)) and not bounded:
        # The CDS moves rain by an hour less, since each hour's amount is stamped at its end.
        zone = (float(daily[2] or 0) + rain) * HOUR
        units = {"sum": "{}", "mean": "{}/h"}.get(daily[1], "")
        if land or not units:  # ERA5-Land's are running totals
            units = f"{{}}, as the daily {daily[1]} of amounts that may overlap"
        return Edition("day", daily[1], zone, units, _SAMPLED_SUM * (daily[1] == "sum"))
    if bounded:
        plain = _is_sum(attrs) and not land and not stated
        return Edition(rain_units="{}" if plain else "{}, as a sum or a mean over some period")
    if land and rain and usual == DAY and not (stamps % DAY).any():
        return Edition(warning=_may_be_summed())
    lone = '"oper"' not in history and stamps.size == 1 and on_firsts and not stamps[0] % DAY
    return Edition(warning=_MAY_BE_MONTHLY * lone)


def _may_be_summed() -> str:
    return (
        "ERA5-Land's rain at 00 UTC is taken as the total of the day before, as the CDS gives it. "
        f"If you have summed each date's hours, add {option('units', {'precipitation': 'm'})}."
    )


def _is_sum(attrs: Mapping[str, Any]) -> bool:
    return bool(re.fullmatch(r"(\w*time: sum\s*)+", str(attrs.get("cell_methods", ""))))


def month_spans(stamps: np.ndarray) -> np.ndarray:
    """The start and the end of the month that holds each stamp."""
    months = np.rint(stamps).astype("M8[s]").astype("M8[M]")
    return np.column_stack([months, months + np.timedelta64(1, "M")]).astype("M8[s]").astype(float)


def dekad_spans(stamps: np.ndarray) -> np.ndarray:
    """Likewise for days 1 to 10, 11 to 20, and 21 to the month's end."""
    first, last = month_spans(stamps).T
    third = np.minimum((stamps - first) // (10 * DAY), 2)
    starts = first + third * 10 * DAY
    return np.column_stack([starts, np.where(third == 2, last, starts + 10 * DAY)])


def day_spans(stamps: np.ndarray, zone: float) -> np.ndarray:
    """Likewise for each stamp's date, in a zone that is so many seconds ahead of UTC."""
    starts = stamps - stamps % DAY - zone
    return np.column_stack([starts, starts + DAY])


def named_time(pattern: str, words: str) -> float:
    """The time in a granule's name, whose digits the pattern's groups hold; or NaN."""
    if not (found := re.search(pattern, words)):
        return math.nan
    return _seconds("{:0<14}".format("".join(found.groups(""))))


def granule_span(header: str) -> tuple[float, float]:
    """The start and the end in the header of a GPM or TRMM granule; or NaN."""
    start, stop = (
        _seconds(found[1]) if (found := re.search(rf"{key}GranuleDateTime=([\dT:.-]+)", header))
        else math.nan
        for key in ("Start", "Stop")
    )  # fmt: skip
    return start, float(np.rint(stop / 60) * 60)  # it stops at 59.999 s


def _seconds(text: str) -> float:
    try:
        return pd.Timestamp(text).timestamp()
    except ValueError:
        return math.nan
