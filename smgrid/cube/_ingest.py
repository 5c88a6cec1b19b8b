"""``ingest``: granules, stations or time series to a cube."""

import hashlib
import math
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from smgrid._errors import SmgridError
from smgrid._locations import Location
from smgrid._tasks import run_tasks, task
from smgrid._version import __version__
from smgrid.cube import _zarr
from smgrid.cube._build import building, check_target
from smgrid.cube._gather import FAR_SECONDS, MIN_COVERAGE
from smgrid.cube._open import open_cube
from smgrid.cube._plan import Layout, Settings, Slab, plan
from smgrid.cube._point_slots import STATION_SECONDS
from smgrid.cube._points import SKIP_HINT, point_cube
from smgrid.cube._schema import provenance, recorded
from smgrid.cube._transpose import fill_cube
from smgrid.cube._write import write
from smgrid.grids._box import parse_box
from smgrid.grids._grid import parse_grid
from smgrid.grids._slots import HOUR, Duration, Moment, Slots
from smgrid.readers._choices import Choices
from smgrid.readers._image import GranuleError
from smgrid.readers._paths import Paths, expand
from smgrid.readers._registry import Catalogue, scan
from smgrid.readers._series_registry import among_granules, are_series
from smgrid.readers._smap_quality import check_quality

_MOST_FILES_A_TASK = 500
_SLOW_VALUES = 200_000_000


def ingest(
    paths: Paths,
    store: Location,
    *,
    bbox: str | Sequence[float] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    grid: str | int | None = None,
    quality: str = "paper",
    step: Duration = "12h",
    offset: Duration = "0h",
    retrieval_inputs: bool = False,
    source: Mapping[str, Location] | None = None,
    variable: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    max_distance: float = 25.0,
    skip_bad: bool = False,
    overwrite: bool = False,
) -> xr.Dataset:
    """Put soil moisture and rain, or either alone, in one cube, and open it.

    SMAP L3 and half-hourly IMERG granules make a grid. ISMN stations and CF time series make a
    cube on (location, time); given both, the series gives soil moisture and the stations give rain
    and air temperature.

    The store appears only when it is whole, and the same call resumes after an interruption.
    Granules are read in parallel on the current Dask client: see ``smgrid.cluster.connect``.

    Parameters
    ----------
    paths
        Files, folders, globs or URLs. Formats are detected from content.
    store
        A path or an fsspec URL.
    bbox
        ``"conus"``, or west, south, east and north in degrees. By default, what the soil
        moisture granules span; if they are global, what the rain spans.
    start, end
        The first and last slots to keep, as ISO dates or times in UTC. A date is taken whole.
    grid
        EASE-Grid 2.0 at ``"36km"``, ``"9km"`` or ``"3km"``. By default, the soil moisture's own.
    quality
        Which retrievals to keep: ``paper``, ``recommended`` or ``all``.
    step, offset
        Slots lie at ``offset`` after 00 UTC and every ``step`` from there. A number is hours.
    retrieval_inputs
        Also keep brightness temperature and the other inputs of the retrieval.
    source
        Where two inputs give a variable, the path of the one to use: ``{"soil_moisture": path}``.
    variable, units
        A variable's name and units in the files, where the product is unknown or they are not the
        usual ones: ``variable={"soil_moisture": "vwc"}, units={"soil_moisture": "vol%"}``.
    max_distance
        How far, in km, a location may look for another input's rain and air temperature.
    skip_bad
        Go on past files that cannot be read, and list them in the cube's attributes.
    overwrite
        Replace an existing cube, once the new one is whole.
    """
    check_quality(quality)
    slots, lattice = Slots.parse(step, offset), None if grid is None else parse_grid(grid)
    period = slots.between(start, end)
    settings = Settings(parse_box(bbox), lattice, slots, period, quality, bool(retrieval_inputs))
    choices = Choices.parse(source, variable, units)
    if not isinstance(max_distance, int | float) or not 0 <= max_distance < math.inf:
        raise SmgridError(f"--max-distance must be a number of km, not {max_distance!r}.")
    check_target(store, overwrite)
    if are_series(files := expand(paths)):
        if lattice is not None or retrieval_inputs:
            option = "--retrieval-inputs" if retrieval_inputs else "--grid"
            raise SmgridError(f"{option} is for granules, not stations or series. Leave it out.")
        cube, totals = point_cube(files, choices, settings, max_distance, skip_bad)
        write(cube, store, overwrite=overwrite)
        for message in _doubts(recorded(cube, "ingest"), totals, slots):
            warnings.warn(message, stacklevel=2)
        return open_cube(store)

    found = _catalogue(files, settings, skip_bad)
    choices.refuse_for_granules()
    layout, slabs = plan(found, settings)
    if bbox is None and layout.grid.size * len(layout.numbers) > _SLOW_VALUES:
        warnings.warn(
            f"No --bbox was given, so the cube spans {layout.grid.box}: {layout.grid.size:,} cells "
            f"by {len(layout.numbers):,} slots. That is slow; if you need less, stop and give one.",
            stacklevel=2,
        )

    # Without skip_bad, so that a run which met a broken granule can resume with it.
    job = hashlib.sha256(repr((__version__, settings, found.stamps)).encode()).hexdigest()
    with building(store, job, overwrite) as build:
        if build is not None:
            try:
                tallies = fill_cube(build, layout, slabs, settings, skip_bad)
            except GranuleError as error:
                raise SmgridError(f"{error} {SKIP_HINT} it.") from error
            totals = _add_up(tallies)
            skipped = {error.path: error.reason for error in found.bad}
            for tally in tallies:
                skipped |= tally["skipped"]
            record = _record(slabs, layout, settings, totals, skipped)
            if not record["inputs"]:
                build.discard()
                path, reason = next(iter(skipped.items()))
                raise SmgridError(f"No granule could be read. {GranuleError(path, reason)}")
            _zarr.seal(build.url("new"), provenance(ingest=record))
            rain = [slab.images[0] for slab in slabs if slab.variable == "precipitation"]
            totals["split"] = any(image.end - image.start > slots.step for image in rain)
            for message in _doubts(record, totals, slots):
                warnings.warn(message, stacklevel=2)
    return open_cube(store)


def _catalogue(files: list[str], settings: Settings, skip_bad: bool) -> Catalogue:
    count = min(len(files), max(16, math.ceil(len(files) / _MOST_FILES_A_TASK)))
    # Dealt out in turn, since one product's files are slower to scan than the other's.
    tasks = [task(scan, files[first::count], settings.crop) for first in range(count)]
    found = Catalogue()
    for part in run_tasks("Scanning granules", tasks):
        found.extend(part)
    if found.bad:
        first, others = among_granules(min(found.bad, key=str)), len(found.bad) - 1
        more = f" {others} more cannot be read either." if others else ""
        if len(found.bad) == len(files):
            raise SmgridError(f"{first}{more}")
        if not skip_bad:
            raise SmgridError(f"{first}{more} {SKIP_HINT} {'them' if others else 'it'}.")
    return found


def _add_up(tallies: list[dict]) -> dict[str, Any]:
    totals: Counter[str] = Counter()
    removed: Counter[str] = Counter()
    for tally in tallies:
        totals.update({key: value for key, value in tally.items() if not isinstance(value, dict)})
        removed.update(tally.get("removed", {}))
    return {**totals, "removed": dict(removed)}


def _record(
    slabs: list[Slab],
    layout: Layout,
    settings: Settings,
    totals: dict[str, Any],
    skipped: dict[str, str],
) -> dict[str, Any]:
    """The inputs, settings and tallies, small enough for attributes however many the files."""
    used: dict[str, dict[str, str]] = {}
    for slab in slabs:
        for image in slab.images:
            if image.path not in skipped:
                used.setdefault(image.reader, {})[image.path] = image.version
    inputs = {
        reader: {
            "files": len(files),
            "versions": dict(sorted(Counter(files.values()).items())),
            "first": min(map(os.path.basename, files)),
            "last": max(map(os.path.basename, files)),
        }
        for reader, files in used.items()
    }
    record = {
        "inputs": inputs,
        "skipped": dict(sorted(skipped.items())),
        "grid": layout.grid.name,
        "first_row": layout.grid.rows.start,
        "first_column": layout.grid.cols.start,
        "step_seconds": settings.slots.step,
        "offset_seconds": settings.slots.offset,
        "quality": settings.quality,
    }
    if "kept" in totals:
        record |= {"retrievals_kept": totals["kept"], "retrievals_removed": totals["removed"]}
    if "rain_known" in totals:
        record["rain_known"] = totals["rain_known"] / (layout.grid.size * len(layout.numbers))
    return record


def _doubts(record: dict[str, Any], totals: dict[str, Any], slots: Slots) -> list[str]:
    doubts = []
    if skipped := record["skipped"]:
        example = GranuleError(*next(iter(skipped.items())))
        doubts.append(f"Skipped {len(skipped)} file(s) that cannot be read, such as {example}")
    station, timed = record.get("kind") == "station", totals.get("timed", totals.get("kept"))
    if timed == 0 and station:
        doubts.append(
            "No soil moisture at a slot's time is flagged G. --quality all keeps any flag."
        )
    elif timed == 0:
        doubts.append(f"No retrieval in the box passes quality {record['quality']!r}.")
    if timed and totals["far"] > timed / 2:
        lag = math.atan2(totals["sin"], totals["cos"]) / (2 * math.pi) * slots.step
        better = round((slots.offset + lag) / HOUR) * HOUR % slots.step
        # Times on opposite sides of the slots, as morning and evening are of a day, have no best.
        alike = math.hypot(totals["sin"], totals["cos"]) > timed / 2
        far = f"retrievals are over {FAR_SECONDS // HOUR} h from their slot"
        if station:
            far = f"readings are over {STATION_SECONDS // 60} min from their slot, and are left out"
        remedy = "--step 12h" if slots.step > 12 * HOUR else "A shorter --step"
        remedy = f"--offset {better / HOUR:g}h" if alike and better != slots.offset else remedy
        doubts.append(f"{totals['far'] / timed:.0%} of {far}. {remedy} would suit them better.")
    if totals.get("rain_partial", 0) > totals.get("rain_known", 0):
        pieces = "granules" if "grid" in record else "records"
        doubts.append(
            f"Most rain is unknown (NaN), because {pieces} cover less than {MIN_COVERAGE:.0%} of "
            f"its slots. Add the missing {pieces}, or use a shorter --step."
        )
    if any(
        "degree_of_saturation" in used.get("variables", ()) for used in record["inputs"].values()
    ):
        doubts.append(
            "This product is percent of saturation, not m3 m-3, so the cube has "
            "degree_of_saturation and no soil_moisture."
        )
    if totals.get("split"):
        doubts.append("The step is shorter than the rain's own, which is split evenly among slots.")
    return doubts
