"""Warnings for rain and soil moisture that cannot be what they were taken for.

A reader cannot know that a header lies, or which zone a clock was in, but the soil can: it is
wetted by rain, and soon after it. The thresholds leave real records in peace, deserts included.
docs/inspect.md gives the share of spoilt records that they catch.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from smgrid.core.errors import option
from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import LIMITS, MOISTURE
from smgrid.cube.blocks import block_shape
from smgrid.cube.schema import pixel_dims
from smgrid.grids.slots import show
from smgrid.readers.protocol import Kind, TimeSeries

_Item = TypeVar("_Item")
_MOST_SITES = 50  # a wrong unit or zone is a whole file's, so a sample shows it
_YEAR = 365 * DAY
_POROSITY = 0.45  # a usual one, to judge a degree of saturation as soil moisture

_LEAST_RAIN = 10.0  # mm a year
_MOST_RAIN = 15_000.0  # mm a year; the wettest places on Earth average about 12,000
_RECORD_EXPONENT = 0.475  # record rainfalls grow with this power of their duration
_WETTING = 0.04  # m3 m-3 from one day to the next; SMAP's stated error
_THINNEST_LAYER = 10.0  # mm of soil, in which the rain must be able to explain the wettings

_MOST_RISES = 300  # of a sensor; the largest are used
_FEWEST_RISES = 8
_FEWEST_ERRORS = 3.5  # standard errors by which a shift must beat the clock as it is
_FINE = 3 * HOUR  # records with longer intervals cannot show an error of hours
_HOURS = np.arange(-26, 27)  # by which the soil may be ahead of its rain
_PROMPT = (_HOURS >= -2) & (_HOURS <= 1)  # real probes rise most 0 to 2 h after the rain
_DEEP = 0.15  # m; below it, a probe may rightly answer hours late


class Record(NamedTuple):
    """One sensor's soil moisture and its rain, with no NaN in either."""

    name: str  # of the site, which its sensors share
    seconds: np.ndarray
    moisture: np.ndarray  # m3 m-3
    ends: np.ndarray  # of the rain's intervals
    spans: np.ndarray
    rain: np.ndarray  # mm
    kind: Kind = "satellite"
    deep: bool = False
    dated: bool = False  # whether the rain's times, and not the soil's, moved to the day's end

    def rain_between(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        total = np.cumsum(self.rain, dtype=float)
        edges = np.column_stack([self.ends - self.spans, self.ends]).ravel()
        so_far = np.column_stack([total - self.rain, total]).ravel()
        return np.maximum(np.interp(ends, edges, so_far) - np.interp(starts, edges, so_far), 0)


def sample_of(items: Sequence[_Item]) -> Sequence[_Item]:
    """As many as are checked, evenly spread."""
    return items[:: max(1, -(-len(items) // _MOST_SITES))]


def record_of(variable: str, moisture: TimeSeries, rain: TimeSeries, kind: Kind) -> Record:
    """``variable`` is the form of soil moisture, and ``rain`` must have its intervals."""
    wetness, amounts = _as_volume(variable, moisture.screen()[0]), rain.screen()[0]
    seen, known = ~np.isnan(wetness), amounts >= 0
    moved_too = moisture.origin == rain.origin and np.array_equal(moisture.seconds, rain.seconds)
    labels = dict(moisture.place.labels)
    return Record(
        str(labels.get("station", labels.get("location_id", ""))),
        *(moisture.seconds[seen], wetness[seen]),
        *(rain.seconds[known], np.asarray(rain.spans)[known], amounts[known]),
        kind,
        deep=labels.get("depth_to", 0) > _DEEP,
        dated="begin" in rain.meaning and not moved_too,
    )


def records_in(cube: xr.Dataset) -> list[Record]:
    """A sample of a cube's pixels. Of a grid, only the block in the middle is read."""
    variable = next((name for name in MOISTURE if name in cube), None)
    if not variable or "precipitation" not in cube or cube.sizes.get("time", 0) < 2:
        return []
    if set(cube[variable].dims) != set(cube["precipitation"].dims):
        return []
    dims, middle = pixel_dims(cube), {}
    for dim, side in block_shape({str(d): n for d, n in cube.sizes.items()}, dims).items():
        first = cube.sizes[dim] // 2 // side * side
        middle[dim] = slice(first, first + side)
    block = cube[[variable, "precipitation"]].isel({dim: middle[dim] for dim in dims})
    seconds = block["time"].values.astype("M8[s]").astype(float)
    wetness, rain = (
        block[name].transpose(*dims, "time").values.reshape(-1, seconds.size)
        for name in (variable, "precipitation")
    )
    spans, records = np.full(seconds.size, np.diff(seconds).min()), []
    for row in sample_of(np.flatnonzero(~np.isnan(wetness).all(axis=1)).tolist()):
        values = _as_volume(variable, wetness[row])
        seen, known = ~np.isnan(values), np.isfinite(rain[row]) & (rain[row] >= 0)
        amounts = seconds[known], spans[known], rain[row, known]
        records.append(Record(f"pixel {row}", seconds[seen], values[seen], *amounts))
    return records


def _as_volume(variable: str, values: np.ndarray) -> np.ndarray:
    low, high = LIMITS[variable]
    values = np.where((values >= low) & (values <= high), values, np.nan)
    return values if variable == "soil_moisture" else values * (_POROSITY / high)


def implausible(records: Iterable[Record], source: str, has_options: bool = True) -> list[str]:
    """The warnings. ``source`` names the rain's file; ``has_options`` if ``units`` can mend it."""
    records = [record for record in records if record.rain.size]
    units = f", and state them with {option('units', {'precipitation': 'UNITS'})}" * has_options
    messages = [
        f"{source}: {found} Check the rain's units{units}."
        for rule in (_too_little, _too_much)
        if (found := _of_enough(records, [rule(record) for record in records]))
    ]
    if found := _out_of_step([record for record in records if record.seconds.size > 1]):
        zone, mark = (option("units", {"time": word}) for word in ("ZONE", "end"))
        remedy = f" A table takes {zone}, such as UTC-6, and {mark} or start." * has_options
        messages.append(
            f"{source}: {found} Check the time zone of the rain and of the soil moisture, and "
            f"which end of its interval the rain is stamped at.{remedy}"
        )
    return messages


def _of_enough(records: list[Record], findings: list[str]) -> str:
    """One station is enough. Retrievals are noisy in deserts, so most pixels must agree."""
    hits = [(record, text) for record, text in zip(records, findings, strict=True) if text]
    if not hits or (hits[0][0].kind != "station" and 2 * len(hits) <= len(records)):
        return ""
    return _placed(hits[0][1], [record.name for record, _ in hits], records)


def _placed(text: str, names: list[str], records: list[Record]) -> str:
    if (count := len({record.name for record in records})) == 1:
        return f"{text}."
    others = f" So it is at {len(set(names))} of the {count} places that were checked."
    return f"at {names[0]}, {text}.{others * (len(set(names)) > 1)}"


# Amounts


def _years(record: Record) -> list[slice]:
    """The rain in years from its first value, and then the year up to its last."""
    ends = record.ends
    starts = [*np.arange(ends[0], ends[-1] - _YEAR, _YEAR), ends[-1] - _YEAR]
    found = (slice(*np.searchsorted(ends, [start, start + _YEAR + 1])) for start in starts)
    return [year for year in found if year.stop > year.start]


def _total(record: Record, year: slice) -> str:
    first, last = (show(seconds)[:10] for seconds in record.ends[year][[0, -1]])
    total = record.rain[year].sum(dtype=float)
    return f"the rain from {first} to {last} comes to {total:{'.2g' if total < 10 else ',.0f'}} mm"


def _too_much(record: Record) -> str:
    for year in _years(record):
        most = _MOST_RAIN * (record.spans[year].sum() / _YEAR) ** _RECORD_EXPONENT
        if record.rain[year].sum(dtype=float) > most:
            return f"{_total(record, year)}, which hardly any place on Earth has had in such a time"
    return ""


def _too_little(record: Record) -> str:
    for year in _years(record):
        rain, share = record.rain[year], record.spans[year].sum() / _YEAR
        # A dry season can pass with no rain at all, while a thaw or a farmer wets the soil.
        wet_days = np.unique(record.ends[year][rain > 0] // DAY).size
        if rain.sum() >= _LEAST_RAIN * share or (share < 0.8 and wet_days < 5):
            continue
        daily = _thinned(record.seconds, DAY)
        daily = daily[_is_gauged(record.seconds[daily], record.ends[year], record.spans[year])]
        rises = np.diff(record.moisture[daily])[np.diff(record.seconds[daily]) <= 5 * DAY]
        rises = rises[rises >= _WETTING]
        if rises.size >= 2 and rain.sum() < _THINNEST_LAYER * rises.sum():
            return (
                f"{_total(record, year)}, yet the soil is wetted {rises.size} times, which only "
                "irrigation, floods or thaws would explain"
            )
    return ""


def _is_gauged(seconds: np.ndarray, ends: np.ndarray, spans: np.ndarray) -> np.ndarray:
    at = np.minimum(np.searchsorted(ends, seconds), ends.size - 1)
    return (seconds <= ends[at]) & (seconds >= ends[at] - spans[at])


def _thinned(seconds: np.ndarray, step: float, offset: float = 0) -> np.ndarray:
    """The index of the first reading in each step."""
    return np.flatnonzero(np.diff((seconds - offset) // step, prepend=-np.inf))


# Timing


def _out_of_step(records: list[Record]) -> str:
    """Sites are judged one by one and then together, as one may have too few wettings."""
    by_hour, by_day = defaultdict(list), defaultdict(list)
    for record in records:
        gap, span = np.median(np.diff(record.seconds)), np.median(record.spans)
        if max(gap, span) <= _FINE:
            by_hour[record.name].append((_hourly_matches(record, gap), record.deep))
        elif span <= DAY and gap <= 4 * DAY:
            by_day[record.name].append((_daily_matches(record, gap, span), record.deep))
    for sites, rule in ((by_hour, _hours_out), (by_day, _day_late)):
        stations = sites if all(record.kind == "station" for record in records) else {}
        found = {name: text for name, sensors in stations.items() if (text := rule(sensors))}
        if found:
            return _placed(next(iter(found.values())), list(found), records)
        if sites and (text := rule([sensor for each in sites.values() for sensor in each])):
            return f"{text}."
    return ""


def _matches(
    record: Record, kept: np.ndarray, least: float, longest: float, shifts: np.ndarray
) -> np.ndarray:
    """On (rise, shift), how well the rain that comes so much later explains each rise of the soil.

    Square roots keep one storm from deciding.
    """
    seconds, rises = record.seconds[kept], np.diff(record.moisture[kept])
    at = np.flatnonzero((rises >= least) & (np.diff(seconds) <= longest))
    for edge in (seconds[:-1] + shifts[0], seconds[1:] + shifts[-1]):
        at = at[_is_gauged(edge[at], record.ends, record.spans)]
    at = at[np.argsort(-rises[at], stable=True)[:_MOST_RISES]]
    rain = record.rain_between(seconds[at, None] + shifts, seconds[at + 1, None] + shifts)
    return np.sqrt(rises[at, None] * rain)


def _hourly_matches(record: Record, gap: float) -> np.ndarray:
    hourly = _thinned(record.seconds, HOUR)
    return _matches(record, hourly, 0.005, 1.5 * max(gap, HOUR), _HOURS * HOUR)


def _daily_matches(record: Record, gap: float, span: float) -> np.ndarray:
    """With the rain of a day earlier, and with that of a day later."""
    kept, lead = np.arange(record.seconds.size), 0.0
    if gap < DAY / 2:
        kept = _thinned(record.seconds, DAY, record.ends[0])
    elif gap == DAY and record.kind != "satellite":
        # A day's mean may be stamped at the day's start, and so before that day's rain.
        lead = (record.ends[0] - record.seconds[0]) % DAY
        lead = lead if span == DAY and (lead or not record.dated) else DAY
    return _matches(record, kept, 0.02, 3.1 * DAY, lead + np.array([-DAY, DAY]))


def _beats(shifted: np.ndarray, as_read: np.ndarray, ratio: float) -> bool:
    """Whether one column of matches is so many times the other, and not by chance."""
    if shifted.size < _FEWEST_RISES or shifted.sum() <= ratio * as_read.sum():
        return False
    gains = shifted - as_read
    return bool(gains.mean() * np.sqrt(gains.size) > _FEWEST_ERRORS * gains.std(ddof=1))


def _hours_out(sensors: list[tuple[np.ndarray, bool]]) -> str:
    matches = np.concatenate([own for own, _ in sensors])
    profile = matches.sum(axis=0)
    best, prompt = profile.argmax(), np.flatnonzero(_PROMPT)[profile[_PROMPT].argmax()]
    if not _beats(matches[:, best], matches[:, prompt], 1.3):
        return ""
    if (hours := _HOURS[best]) > 0:
        return f"the soil is wetted about {hours} h before its rain falls"
    # Water takes hours to reach a deep probe, but never the same hours in every storm.
    sharp = profile[best] > 1.5 * profile[best + 4] if hours <= -4 else False
    if sharp and not all(deep for _, deep in sensors):
        return f"the soil is wetted about {-hours} h after its rain, which is late near the surface"
    return ""


def _day_late(sensors: list[tuple[np.ndarray, bool]]) -> str:
    earlier, later = np.concatenate([own for own, _ in sensors]).T
    # Rain comes in spells, and its day is often not the soil's, so a few rises prove little.
    ratio = 1.6 + 12 / np.sqrt(max(later.size, 1))
    return "the soil is wetted about a day before its rain falls" * _beats(later, earlier, ratio)
