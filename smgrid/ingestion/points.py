"""Ingest stations and time series into a cube on (location, time)."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option, spelled, warn
from smgrid.core.limits import check_points
from smgrid.core.units import HOUR
from smgrid.core.variables import MOISTURE, VARIABLES, in_words
from smgrid.cube.schema import provenance
from smgrid.grids.box import Box
from smgrid.grids.slots import Slots, show
from smgrid.ingestion.gather import FAR_SECONDS
from smgrid.ingestion.pairing import Pairing, files_of
from smgrid.ingestion.plan import Settings
from smgrid.ingestion.plausibility import implausible, record_of, sample_of
from smgrid.parallel.tasks import run_tasks, task
from smgrid.readers.choices import Choices
from smgrid.readers.intervals import one_warning_each, read_part, stamps_record
from smgrid.readers.problems import GranuleError, check_bad, impossible
from smgrid.readers.protocol import Kind, Part, Place, SeriesSource, TimeSeries
from smgrid.readers.read import DIMS, point_coordinates
from smgrid.readers.sources import series_sources

STATION_SECONDS = HOUR // 2  # how far a station's reading may be from its slot
_LACKING = 0.05  # the share of the period that another file's rain may miss without a word
_SizeCheck = Callable[[int, float], None]  # takes the cube's slots, and a location's readings


@dataclass
class Slotted:
    """One time series, put into the slots ``numbers``."""

    place: Place
    period: tuple[float, float] | None  # of all its values, wanted or not
    numbers: range = range(0)
    values: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))
    support: np.ndarray = field(default_factory=lambda: np.empty(0))  # a count, or a coverage
    removed: dict[str, int] = field(default_factory=dict)
    tallies: Counter[str] = field(default_factory=Counter)
    sparse: bool = False
    meaning: str = ""
    warning: str = ""
    readings: int = 0
    series: TimeSeries | None = None  # as it was read, if its site is in the sample for checks


def point_cube(
    files: list[str], choices: Choices, settings: Settings, max_km: float, skip_bad: bool
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The cube, in memory, and the tallies for its warnings."""
    chosen, bad = choose_sources(files, choices, settings.quality, settings.box, skip_bad)
    if (moisture := chosen.get("soil_moisture")) and moisture.kind == "satellite":
        lon = np.array([place.lon for place in moisture.places], float)
        settings = settings.for_passes(moisture.product, lon)
    return slotted_cube(chosen, bad, settings, max_km, skip_bad)


def choose_sources(
    files: list[str], choices: Choices, quality: str, box: Box | None, skip_bad: bool
) -> tuple[dict[str, SeriesSource], list[GranuleError]]:
    """What gives each variable, and the files that are skipped."""
    bad: list[GranuleError] = []
    try:
        chosen = series_sources(files, choices, quality, box, bad.append)
    except SmgridError:
        check_bad(bad, skip_bad, hopeless=len(bad) >= len(files))
        raise
    check_bad(bad, skip_bad, hopeless=False)
    return chosen, bad


def table_remedy() -> str:
    """For tables that are too large, from commands that cannot cut them."""
    return f"Give a longer {option('step')}, or split the table by site or period"


def slotted_cube(
    chosen: dict[str, SeriesSource],
    bad: list[GranuleError],
    settings: Settings,
    max_km: float,
    skip_bad: bool,
    *,
    whole_period: bool = False,
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The cube and its tallies. Its time spans the soil moisture, or else the settings' period."""
    leading = next(iter(chosen.values()))
    narrow = f"Give a longer {option('step')}, or {option('bbox')}, {option('start')} or "
    remedy = table_remedy() if whole_period else narrow + option("end")
    locations = len({place[:2] for place in leading.places})
    check = partial(check_points, variables=len(chosen), remedy=remedy)
    # The series of a few sites are kept whole, as slots hide an error of some hours.
    sites = list(dict.fromkeys(place.site for place in leading.places))
    sample = set(sample_of(sites)) if "precipitation" in list(chosen)[1:] else set()
    rows = _slotted(leading, leading.files, settings, bad, sample, partial(check, locations))
    check_bad(bad, skip_bad, hopeless=not rows)
    _check_period(leading, rows)
    # A gauge can run for decades beyond the soil moisture, which a fill would then extrapolate.
    numbers = settings.period if whole_period else _span(rows)
    check(len(rows), len(numbers), sum(row.readings for row in rows) / len(rows))

    by_variable, matches, pairings = {leading.variable: rows}, {}, {}
    for variable, source in list(chosen.items())[1:]:
        pairing = pairings[variable] = Pairing.of(source, leading, max_km)
        places, rain = pairing.in_reach(), variable == "precipitation"
        checked = [row.place for row in rows if row.series and rain]
        serving = set(pairing.match(checked, source.places)[0]) if checked else set()
        found = by_variable[variable] = _slotted(
            source, places, replace(settings, period=numbers), bad, serving
        )
        check_bad(bad, skip_bad, hopeless=False)
        if rain and found and (pairing.rule != "own" or pairing.is_across_files):
            _check_overlap(rows, found, pairing)
        matches[variable] = _match(rows, found, pairing)
    if "precipitation" in matches:
        _warn_of_implausible(rows, matches["precipitation"][0], pairings["precipitation"])

    variables = _variables(leading.variable, [[row] for row in rows], numbers)
    for variable, (groups, _) in matches.items():
        variables |= _variables(variable, groups, numbers)
    removed = [sum(row.removed.values()) for row in rows]
    coords = point_coordinates([row.place for row in rows], removed)
    cube = xr.Dataset(variables, coords | {"time": settings.slots.times(numbers)})

    record = _record(cube, chosen, rows, settings, bad)
    for variable, (groups, km) in matches.items():
        from_nearest = pairings[variable].rule == "nearest"
        record.setdefault("matched", {})[variable] = {
            "locations": sum(map(bool, groups)),
            "max_distance_km": max_km if from_nearest else None,
        }
        if from_nearest and variable == "precipitation":
            attrs = {"units": "km", "long_name": "distance to where the rain was taken from"}
            cube["precipitation_distance"] = ("location", km.astype(np.float32), attrs)
    record |= stamps_record((v, each.meaning) for v, own in by_variable.items() for each in own)
    gauges = by_variable["precipitation"] if "precipitation" in matches else []
    cube.attrs = provenance(ingest=record) | {"featureType": "timeSeries"}
    return cube, _totals(cube, leading, rows, gauges)


def _slotted(
    source: SeriesSource,
    places: Mapping[str, list[Place]],
    settings: Settings,
    bad: list[GranuleError],
    sample: Collection[tuple | None],
    check: _SizeCheck | None = None,
) -> list[Slotted]:
    job = source.variable, source.kind, settings, frozenset(sample), check
    tasks = [task(_read, part, *job) for part in source.parts(places)]
    results = run_tasks(f"Reading {in_words(source.variable)}", tasks)
    bad += [error for _, errors in results for error in errors]
    rows = [each for found, _ in results for each in found]
    for warning in one_warning_each(rows):
        warn(warning)
    return rows


def _read(
    part: Part,
    variable: str,
    kind: Kind,
    settings: Settings,
    sample: Collection[tuple | None],
    check: _SizeCheck | None,
) -> tuple[list[Slotted], list[GranuleError]]:
    bad: list[GranuleError] = []
    slots, period = settings.slots, settings.period
    found = list(read_part(part, variable, bad.append, slots))
    if check and (timed := [series.seconds for series in found if series.seconds.size]):
        # This part stands for the others, so that none of them takes the memory.
        reaches = (slots.around(seconds[0], seconds[-1]) for seconds in timed)
        longest = max(min(r.stop, period.stop) - max(r.start, period.start) for r in reaches)
        check(longest, float(np.mean([seconds.size for seconds in timed])))
    rows = [slotted(series, variable, kind, slots, period) for series in found]
    for row, series in zip(rows, found, strict=True):
        row.series = series if series.place.site in sample else None
    return rows, bad


def slotted(series: TimeSeries, variable: str, kind: Kind, slots: Slots, period: range) -> Slotted:
    present = ~np.isnan(series.values)
    if not present.any():
        return Slotted(series.place, None)
    series.failed |= impossible(variable, series.values)
    first, last = series.seconds[present][[0, -1]]
    if variable in MOISTURE:
        reach, own = slots.around(first, last), slots.nearest(series.seconds)
    else:
        spans = np.asarray(series.spans)
        reach = slots.ending(first - spans[present][0], last)
        own = np.ceil((series.seconds - slots.offset) / slots.step)
    numbers = range(max(reach.start, period.start), min(reach.stop, period.stop))
    result = Slotted(series.place, (first, last), sparse=series.sparse)
    result.readings = series.seconds.size
    result.meaning, result.warning = series.meaning, series.warning
    if not numbers:
        return result
    result.numbers = numbers
    wanted = (own >= numbers.start) & (own < numbers.stop)
    values, result.removed = series.screen(wanted)
    if variable in MOISTURE:
        kind = "model" if series.sparse else kind
        _moisture(result, series.seconds[wanted], values[wanted], kind, slots)
    else:
        _weather(result, series, variable == "precipitation", slots)
    return result


def _moisture(
    result: Slotted, seconds: np.ndarray, values: np.ndarray, kind: Kind, slots: Slots
) -> None:
    """Retrievals are averaged. Of a station or a model, the value nearest the slot is taken."""
    numbers = slots.nearest(seconds)
    lag = seconds - slots.offset - numbers * slots.step
    used = good = ~np.isnan(values)
    if kind != "satellite":
        # The nearest time is chosen before screening, so that no other replaces a bad value.
        order = np.lexsort((np.abs(lag), numbers))
        closest = np.zeros(seconds.size, bool)
        closest[order[np.unique(numbers[order], return_index=True)[1]]] = True
        good = good & closest
        used = good & (np.abs(lag) <= STATION_SECONDS) if kind == "station" else good
    index, size = numbers[used] - result.numbers.start, len(result.numbers)
    result.support = np.bincount(index, minlength=size)
    with np.errstate(invalid="ignore"):
        result.values = (np.bincount(index, values[used], size) / result.support).astype("f4")
    far = np.abs(lag[good]) > (STATION_SECONDS if kind == "station" else FAR_SECONDS)
    angle = lag[good] * (2 * np.pi / slots.step)
    tallies = {"kept": used.sum(), "timed": good.sum(), "far": far.sum()}
    tallies |= {"cos": np.cos(angle).sum(), "sin": np.sin(angle).sum()}
    result.tallies.update({key: value.item() for key, value in tallies.items()})


def _weather(result: Slotted, series: TimeSeries, rain: bool, slots: Slots) -> None:
    """The total of rain, or the mean of air temperature, over the step that ends at each slot."""
    values, numbers = series.screen()[0], result.numbers
    good = ~np.isnan(values)
    ends, spans = series.seconds[good], np.asarray(series.spans)[good]
    result.values, result.support = slots.combine(
        values[good].astype(float), ends, spans, numbers, totals=rain
    )
    used = (ends > slots.stamp(numbers.start - 1)) & (ends - spans < slots.stamp(numbers[-1]))
    result.tallies["split"] = int(np.count_nonzero(used & (spans > slots.step)))


def _match(
    rows: list[Slotted], found: list[Slotted], pairing: Pairing
) -> tuple[list[list[Slotted]], np.ndarray]:
    """For each location, the instruments of the site that serves it, and how far that is."""
    sites: dict[tuple | None, list[Slotted]] = defaultdict(list)
    for each in sorted(found, key=lambda each: -np.count_nonzero(~np.isnan(each.values))):
        sites[each.place.site].append(each)
    fullest = [group[0] for group in sites.values()]
    if pairing.rule == "nearest":  # a gauge with nothing in the period must not hide one that has
        fullest = [each for each in fullest if not np.isnan(each.values).all()] or fullest
    targets = [row.place for row in rows]
    serving, km = pairing.match(targets, [each.place for each in fullest])
    if pairing.source.variable == "precipitation":
        for message in pairing.warnings(targets, serving, km):
            warn(message)
    return [sites.get(site, []) for site in serving], km


def _warn_of_implausible(rows: list[Slotted], rain: list[list[Slotted]], pairing: Pairing) -> None:
    leading = pairing.leading
    records = [
        record_of(leading.variable, row.series, gauges[0].series, leading.kind)
        for row, gauges in zip(rows, rain, strict=True)
        if row.series and gauges and gauges[0].series
    ]
    for message in implausible(records, files_of(pairing.source.files)):
        warn(message)


def _span(series: list[Slotted]) -> range:
    spans = [each.numbers for each in series if each.numbers] or [range(0)]
    return range(min(span.start for span in spans), max(span.stop for span in spans))


def _period_of(series: list[Slotted]) -> str:
    if not (periods := [each.period for each in series if each.period]):
        return "has no values"
    first, last = min(start for start, _ in periods), max(end for _, end in periods)
    return f"runs from {show(first)} to {show(last)} UTC"


def _check_period(leading: SeriesSource, rows: list[Slotted]) -> None:
    what = in_words(leading.variable)
    if not any(row.period for row in rows):
        raise SmgridError(f"{next(iter(leading.files))} holds no {what} at the locations wanted.")
    if not _span(rows):
        raise SmgridError(
            f"No {what} falls between the start and the end that were given: {leading.product} "
            f"{_period_of(rows)}."
        )


def _check_overlap(rows: list[Slotted], rain: list[Slotted], pairing: Pairing) -> None:
    if not _span(rain):
        raise SmgridError(
            f"The products do not overlap in time: soil moisture {_period_of(rows)} and rain "
            f"{_period_of(rain)}, with no wanted slot in common. Give data for the same dates."
        )
    if (lacking := len(_span(rows)) - len(_span(rain))) > max(2, _LACKING * len(_span(rows))):
        warn(
            f"The rain of {files_of(pairing.source.files)} {_period_of(rain)}, but the soil "
            f"moisture {_period_of(rows)}, so {lacking:,} of {len(_span(rows)):,} slots have no "
            "rain. Give rain for the whole period."
        )


def _variables(variable: str, groups: list[list[Slotted]], numbers: range) -> dict[str, Any]:
    """The first of a location's instruments gives its values, and the others fill the gaps."""
    values = np.full((len(groups), len(numbers)), np.nan, np.float32)
    support = np.zeros(values.shape, np.uint16 if variable in MOISTURE else np.float32)
    for row, group in enumerate(groups):
        for each in (each for each in group if each.numbers):
            at = row, slice(each.numbers.start - numbers.start, each.numbers.stop - numbers.start)
            gaps = np.isnan(values[at])
            values[at] = np.where(gaps, each.values, values[at])
            support[at] = np.where(gaps, np.maximum(each.support, support[at]), support[at])
    arrays: dict[str, np.ndarray] = {variable: values}
    if variable != "air_temperature":
        arrays["retrieval_count" if variable in MOISTURE else "precipitation_coverage"] = support
    return {name: (DIMS, array, VARIABLES[name]) for name, array in arrays.items()}


def _record(
    cube: xr.Dataset,
    chosen: dict[str, SeriesSource],
    rows: list[Slotted],
    settings: Settings,
    bad: list[GranuleError],
) -> dict[str, Any]:
    skipped = {error.path: spelled(error.reason) for error in bad}
    inputs: dict[str, Any] = {}
    for product in dict.fromkeys(source.product for source in chosen.values()):
        sources = [source for source in chosen.values() if source.product == product]
        files = {path for source in sources for path in source.files} - skipped.keys()
        names = sorted(map(os.path.basename, files)) or [""]
        inputs[product] = {
            "files": len(files),
            "variables": {source.variable: source.name for source in sources}
            | {**sources[0].labels},
            "first": names[0],
            "last": names[-1],
        }
    leading = next(iter(chosen.values()))
    record = {
        "inputs": inputs,
        "skipped": dict(sorted(skipped.items())),
        "step_seconds": settings.slots.step,
        "offset_seconds": settings.slots.offset,
        "quality": settings.quality,
        "locations": len(rows),
    }
    if leading.variable in MOISTURE:
        removed: Counter[str] = Counter()
        for row in rows:
            removed.update(row.removed)
        record |= {
            "kind": "model" if all(row.sparse for row in rows) else leading.kind,
            "retrievals_kept": sum(row.tallies["kept"] for row in rows),
            # The limits are no rule of the chosen quality, so they show only if they removed any.
            "retrievals_removed": {r: n for r, n in removed.items() if n or "outside" not in r},
            "locations_with_values": sum(row.tallies["kept"] > 0 for row in rows),
        }
    if "precipitation" in cube:
        record["rain_known"] = float(cube["precipitation"].notnull().mean())
    return record


def _totals(
    cube: xr.Dataset, leading: SeriesSource, rows: list[Slotted], rain: list[Slotted]
) -> dict[str, Any]:
    totals: Counter[str] = Counter()
    for each in (*rows, *rain):
        totals.update(each.tallies)
    if leading.variable in MOISTURE:
        totals.setdefault("timed", 0)
    if "precipitation" in cube:
        known = cube["precipitation"].notnull()
        totals["rain_known"] = int(known.sum())
        totals["rain_partial"] = int((~known & (cube["precipitation_coverage"] > 0)).sum())
    return dict(totals)
