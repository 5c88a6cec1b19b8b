"""Ingest stations and time series into a cube on (location, time)."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.units import HOUR
from smgrid.core.variables import VARIABLES
from smgrid.cube.schema import provenance
from smgrid.grids.box import Box
from smgrid.grids.geometry import nearest
from smgrid.grids.slots import Slots, show, step_means
from smgrid.ingestion.gather import FAR_SECONDS
from smgrid.ingestion.plan import Settings
from smgrid.parallel.tasks import run_tasks, task
from smgrid.readers.choices import MOISTURE, Choices
from smgrid.readers.intervals import cadence
from smgrid.readers.problems import GranuleError, impossible
from smgrid.readers.protocol import Kind, Part, Place, SeriesSource, Track
from smgrid.readers.read import DIMS, MOST_VALUES, point_coordinates
from smgrid.readers.sources import check_placed, chosen_offers, places_of

STATION_SECONDS = HOUR // 2  # how far a station's reading may be from its slot


@dataclass
class Slotted:
    place: Place
    period: tuple[float, float] | None  # of all its values, wanted or not
    numbers: range = range(0)
    values: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))
    support: np.ndarray = field(default_factory=lambda: np.empty(0))  # a count, or a coverage
    removed: dict[str, int] = field(default_factory=dict)
    tallies: Counter[str] = field(default_factory=Counter)
    sparse: bool = False


def slotted(track: Track, variable: str, kind: Kind, slots: Slots, period: range) -> Slotted:
    present = ~np.isnan(track.values)
    if not present.any():
        return Slotted(track.place, None)
    track.failed |= impossible(variable, track.values)
    first, last = track.seconds[present][[0, -1]]
    if variable in MOISTURE:
        reach, own = slots.around(first, last), slots.nearest(track.seconds)
    else:
        spans = _spans(track)
        reach = slots.ending(first - spans[present][0], last)
        own = np.ceil((track.seconds - slots.offset) / slots.step)
    numbers = range(max(reach.start, period.start), min(reach.stop, period.stop))
    result = Slotted(track.place, (first, last), sparse=track.sparse)
    if not numbers:
        return result
    result.numbers = numbers
    wanted = (own >= numbers.start) & (own < numbers.stop)
    values, result.removed = track.screen(wanted)
    if variable in MOISTURE:
        kind = "model" if track.sparse else kind
        _moisture(result, track.seconds[wanted], values[wanted], kind, slots)
    else:
        _weather(result, track.seconds, spans, track.screen()[0], variable, slots)
    return result


def _moisture(
    result: Slotted, seconds: np.ndarray, values: np.ndarray, kind: Kind, slots: Slots
) -> None:
    """Retrievals are averaged. Of a station or a model, the value nearest the slot is taken."""
    numbers = slots.nearest(seconds)
    lag = seconds - slots.offset - numbers * slots.step
    used = good = ~np.isnan(values)
    if kind != "satellite":
        # The nearest time is chosen before screening, so that no other stands in for a bad one.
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


def _spans(track: Track) -> np.ndarray:
    """Each record stands for the usual interval before it: a skipped hour is unknown, not dry."""
    usual = np.nan_to_num(cadence(track.seconds), nan=HOUR)
    spans = np.maximum(usual, 1) if track.spans is None else np.fmax(track.spans, 1)
    return np.minimum(spans, np.diff(track.seconds, prepend=-np.inf))


def _weather(
    result: Slotted,
    seconds: np.ndarray,
    spans: np.ndarray,
    values: np.ndarray,
    variable: str,
    slots: Slots,
) -> None:
    """Rain's total, or temperature's mean, over the step that ends at each slot."""
    good, numbers = ~np.isnan(values), result.numbers
    ends, spans, values = seconds[good], spans[good], values[good].astype(float)
    rates = values / spans * slots.step if variable == "precipitation" else values
    result.values, result.support = step_means(rates, ends, spans, slots, numbers)
    used = (ends > slots.stamp(numbers.start - 1)) & (ends - spans < slots.stamp(numbers[-1]))
    result.tallies["split"] = int(np.count_nonzero(used & (spans > slots.step)))


SKIP_HINT = "--skip-bad (skip_bad=True) goes on without"
_WORDS = {"precipitation": "rain"}


def point_cube(
    files: list[str], choices: Choices, settings: Settings, max_km: float, skip_bad: bool
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The cube, in memory, and the tallies that warnings rest on."""
    chosen, bad = offered(files, choices, settings.quality, settings.box, skip_bad)
    return slotted_cube(chosen, bad, settings, max_km, skip_bad)


def offered(
    files: list[str], choices: Choices, quality: str, box: Box | None, skip_bad: bool
) -> tuple[dict[str, SeriesSource], list[GranuleError]]:
    """What gives each variable, and the files that are skipped."""
    bad: list[GranuleError] = []
    try:
        chosen = chosen_offers(files, choices, quality, box, bad.append)
    except SmgridError:
        _check_bad(bad, skip_bad, hopeless=len(bad) >= len(files))
        raise
    _check_bad(bad, skip_bad, hopeless=False)
    return chosen, bad


def slotted_cube(
    chosen: dict[str, SeriesSource],
    bad: list[GranuleError],
    settings: Settings,
    max_km: float,
    skip_bad: bool,
    *,
    whole_period: bool = False,
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Its time spans the soil moisture, or else the whole period of the settings."""
    leading = next(iter(chosen.values()))
    rows = _slotted(leading, leading.places, settings, bad)
    _check_bad(bad, skip_bad, hopeless=not rows)
    _check_period(leading, rows)
    # A gauge can run for decades beyond the soil moisture, which a fill would then extrapolate.
    numbers = settings.period if whole_period else _span(rows)
    if len(rows) * len(numbers) > MOST_VALUES:
        raise SmgridError(
            f"{len(rows):,} locations by {len(numbers):,} slots are too many for a point cube. "
            "Narrow it with --bbox, --start or --end."
        )

    series, matches = {}, {}
    for variable, offer in list(chosen.items())[1:]:
        places = _in_reach(offer, leading, max_km)
        found = series[variable] = _slotted(offer, places, replace(settings, period=numbers), bad)
        _check_bad(bad, skip_bad, hopeless=False)
        own = _is_own(offer, leading)
        if variable == "precipitation" and found and not own:
            _check_overlap(rows, found)
        matches[variable] = _match(rows, found, None if own else max_km)

    variables = _laid(leading.variable, [[row] for row in rows], numbers)
    for variable, (groups, _) in matches.items():
        variables |= _laid(variable, groups, numbers)
    removed = [sum(row.removed.values()) for row in rows]
    coords = point_coordinates([row.place for row in rows], removed)
    cube = xr.Dataset(variables, coords | {"time": settings.slots.times(numbers)})

    record = _record(cube, chosen, rows, settings, bad)
    for variable, (_, km) in matches.items():
        borrowed = not _is_own(chosen[variable], leading)
        record.setdefault("matched", {})[variable] = {
            "locations": int(np.count_nonzero(~np.isnan(km))),
            "max_distance_km": max_km if borrowed else None,
        }
        if borrowed and variable == "precipitation":
            attrs = {"units": "km", "long_name": "distance to where the rain was taken from"}
            cube["precipitation_distance"] = ("location", km.astype(np.float32), attrs)
    cube.attrs = provenance(ingest=record) | {"featureType": "timeSeries"}
    return cube, _totals(cube, leading, rows, series.get("precipitation", []))


def _word(variable: str) -> str:
    return _WORDS.get(variable, variable.replace("_", " "))


def _check_bad(bad: list[GranuleError], skip_bad: bool, hopeless: bool) -> None:
    if bad and (hopeless or not skip_bad):
        others = len({error.path for error in bad}) - 1
        more = f" {others} more cannot be read either." if others else ""
        hint = "" if hopeless else f" {SKIP_HINT} {'them' if others else 'it'}."
        raise SmgridError(f"{bad[0]}{more}{hint}") from None


def _slotted(
    offer: SeriesSource,
    places: Mapping[str, list[Place]],
    settings: Settings,
    bad: list[GranuleError],
) -> list[Slotted]:
    tasks = [task(_read, p, offer.variable, offer.kind, settings) for p in offer.parts(places)]
    results = run_tasks(f"Reading {_word(offer.variable)}", tasks)
    bad += [error for _, errors in results for error in errors]
    return [each for found, _ in results for each in found]


def _read(
    part: Part, variable: str, kind: Kind, settings: Settings
) -> tuple[list[Slotted], list[GranuleError]]:
    bad: list[GranuleError] = []
    slots, period = settings.slots, settings.period
    return [slotted(track, variable, kind, slots, period) for track in part(bad.append)], bad


def _positions(places: Iterable[Place]) -> np.ndarray:
    return np.array([(place.lat, place.lon) for place in places])


def _is_own(offer: SeriesSource, leading: SeriesSource) -> bool:
    """Whether each location has this variable at its own site, or else does without."""
    if offer.product != leading.product:
        return False
    ours, theirs = ({place.site for place in places_of(each)} for each in (leading, offer))
    return offer.kind == "station" or ours <= theirs


def _in_reach(offer: SeriesSource, leading: SeriesSource, max_km: float) -> dict[str, list[Place]]:
    """The places that some location could take this variable from, inside the box or not."""
    places, targets = places_of(offer), places_of(leading)
    if _is_own(offer, leading):
        sites = {place.site for place in targets}
        near = {place for place in places if place.site in sites}
    else:
        for each in (leading, offer):
            check_placed(each, f"taking {_word(offer.variable)} from the nearest place")
        _, km = nearest(_positions(places), _positions(targets))
        near = {place for place, distance in zip(places, km, strict=True) if distance <= max_km}
        if not near and offer.variable == "precipitation":
            raise SmgridError(
                f"No location of {leading.product} has rain from {offer.product} within "
                f"{max_km:g} km: the nearest is {km.min():.1f} km away. Give rain for the same "
                f"area, or add --max-distance {np.ceil(km.min()):.0f}."
            )
    return {path: [place for place in own if place in near] for path, own in offer.places.items()}


def _match(
    rows: list[Slotted], found: list[Slotted], max_km: float | None
) -> tuple[list[list[Slotted]], np.ndarray]:
    """For each location, the instruments of the nearest site (or its own), and how far that is."""
    sites = defaultdict(list)
    for each in sorted(found, key=lambda each: -np.count_nonzero(~np.isnan(each.values))):
        sites[each.place.site].append(each)
    if max_km is None or not sites:
        groups = [sites.get(row.place.site, []) for row in rows]
        return groups, np.array([0.0 if group else np.nan for group in groups])
    # A gauge with nothing in the cube's period must not hide one that has.
    live = [group for group in sites.values() if not np.isnan(group[0].values).all()]
    live = live or list(sites.values())
    index, km = nearest(_positions(r.place for r in rows), _positions(g[0].place for g in live))
    groups = [live[i] if distance <= max_km else [] for i, distance in zip(index, km, strict=True)]
    return groups, np.where(km <= max_km, km, np.nan)


def _span(series: list[Slotted]) -> range:
    spans = [each.numbers for each in series if each.numbers] or [range(0)]
    return range(min(span.start for span in spans), max(span.stop for span in spans))


def _period_of(series: list[Slotted]) -> str:
    if not (periods := [each.period for each in series if each.period]):
        return "has no values"
    first, last = min(start for start, _ in periods), max(end for _, end in periods)
    return f"runs from {show(first)} to {show(last)} UTC"


def _check_period(leading: SeriesSource, rows: list[Slotted]) -> None:
    what = _word(leading.variable)
    if not any(row.period for row in rows):
        raise SmgridError(f"{next(iter(leading.places))} holds no {what} at the locations wanted.")
    if not _span(rows):
        raise SmgridError(
            f"No {what} falls between the start and the end that were given: {leading.product} "
            f"{_period_of(rows)}."
        )


def _check_overlap(rows: list[Slotted], rain: list[Slotted]) -> None:
    if not _span(rain):
        raise SmgridError(
            f"The products do not overlap in time: soil moisture {_period_of(rows)} and rain "
            f"{_period_of(rain)}, with no wanted slot in common. Give data for the same dates."
        )


def _laid(variable: str, groups: list[list[Slotted]], numbers: range) -> dict[str, Any]:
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
    skipped = {error.path: error.reason for error in bad}
    inputs: dict[str, Any] = {}
    for product in dict.fromkeys(offer.product for offer in chosen.values()):
        offers = [offer for offer in chosen.values() if offer.product == product]
        files = {path for offer in offers for path in offer.places} - skipped.keys()
        names = sorted(map(os.path.basename, files)) or [""]
        inputs[product] = {
            "files": len(files),
            "variables": {offer.variable: offer.name for offer in offers} | {**offers[0].labels},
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
            # Limits are no rule of the chosen quality, so they are told only if they bit.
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
