"""Ingest granules into a grid: a new cube, or an earlier one with more in it."""

import hashlib
import math
import warnings
from dataclasses import replace

from smgrid._errors import SmgridError
from smgrid._locations import Location
from smgrid._tasks import run_tasks, task
from smgrid._version import __version__
from smgrid.cube import _zarr
from smgrid.cube._build import building
from smgrid.cube._doubts import doubts_of
from smgrid.cube._earlier import Earlier
from smgrid.cube._ledger import Ledger
from smgrid.cube._plan import Settings, Slab, plan, reach, wanted
from smgrid.cube._points import SKIP_HINT
from smgrid.cube._record import add_up, record_of
from smgrid.cube._schema import provenance
from smgrid.cube._transpose import fill_cube
from smgrid.readers._image import GranuleError, Image, Request
from smgrid.readers._registry import Catalogue, scan, stamp
from smgrid.readers._series_registry import among_granules

_MOST_FILES_A_TASK = 500
_SLOW_VALUES = 200_000_000


def ingest_granules(
    files: list[str],
    store: Location,
    settings: Settings,
    *,
    skip_bad: bool,
    overwrite: bool,
    earlier: Earlier | None,
) -> None:
    if earlier:
        files = [path for path in files if not earlier.ledger.has_file(stamp(path))]
    scanned = found = _catalogue(files, settings, skip_bad, appending=bool(earlier))
    if earlier:
        found = _only_new(scanned := earlier.mark(scanned), settings)
        if not found.images:
            unread = f" {len(found.bad):,} file(s) cannot be read." if found.bad else ""
            warnings.warn(f"No granule is new for the box of {store}.{unread}", stacklevel=3)
            return
    layout, slabs = plan(found, settings, earlier.numbers if earlier else None)
    if earlier:
        layout = replace(layout, series=earlier.series | layout.series)
    elif settings.box is None and layout.grid.size * len(layout.numbers) > _SLOW_VALUES:
        warnings.warn(
            f"No --bbox was given, so the cube spans {layout.grid.box}: {layout.grid.size:,} cells "
            f"by {len(layout.numbers):,} slots. That is slow; if you need less, stop and give one.",
            stacklevel=3,
        )

    # Without skip_bad, so that a run which met a broken granule can resume with it.
    before = earlier.record if earlier else {}
    job = hashlib.sha256(repr((__version__, settings, found.stamps, before)).encode()).hexdigest()
    with building(store, job, overwrite or bool(earlier)) as build:
        if build is None:
            return
        if earlier:
            earlier.check_unchanged()
        try:
            tallies = fill_cube(build, layout, slabs, settings, skip_bad, earlier)
        except GranuleError as error:
            raise SmgridError(f"{error} {SKIP_HINT} it.") from error
        totals = add_up(tallies)
        skipped = {error.path: error.reason for error in found.bad}
        for tally in tallies:
            skipped |= tally.get("skipped", {})
        still = {p: why for p, why in before.get("skipped", {}).items() if p not in found.stamps}
        counted = {image.path for image in scanned.images if image.held}
        fresh = [image for slab in slabs for image in slab.images if image.path not in counted]
        record = record_of(fresh, layout, settings, totals, still | skipped, before)
        if not record["inputs"]:
            build.discard()
            path, reason = next(iter(skipped.items()))
            raise SmgridError(f"No granule could be read. {GranuleError(path, reason)}")
        products = {variable: found.product(variable) for variable in found.grids}
        record["products"] = products | before.get("products", {})
        ledger = earlier.ledger if earlier else Ledger()
        _enter(ledger, scanned, slabs, settings, skipped)
        ledger.save(build.url("new"))
        _zarr.seal(build.url("new"), provenance(ingest=record))

    rain = [slab.images[0] for slab in slabs if slab.variable == "precipitation"]
    totals["split"] = any(image.end - image.start > settings.slots.step for image in rain)
    for message in doubts_of(record | {"skipped": skipped}, totals, settings.slots):
        warnings.warn(message, stacklevel=3)


def _catalogue(files: list[str], settings: Settings, skip_bad: bool, appending: bool) -> Catalogue:
    count = min(len(files), max(16, math.ceil(len(files) / _MOST_FILES_A_TASK)))
    # Dealt out in turn, since one product's files are slower to scan than the other's.
    tasks = [task(scan, files[first::count], Request(settings.crop)) for first in range(count)]
    found = Catalogue()
    for part in run_tasks("Scanning granules", tasks):
        found.extend(part)
    if found.bad:
        first, others = among_granules(min(found.bad, key=str)), len(found.bad) - 1
        more = f" {others} more cannot be read either." if others else ""
        if len(found.bad) == len(files) and not appending:
            raise SmgridError(f"{first}{more}")
        if not skip_bad:
            raise SmgridError(f"{first}{more} {SKIP_HINT} {'them' if others else 'it'}.")
    return found


def _only_new(found: Catalogue, settings: Settings) -> Catalogue:
    """Without the images that have nothing to add, and the variables that then have none."""
    new = {
        variable: [
            image
            for image in found.of(variable)
            if not _within(wanted(image, variable, settings), image.held)
        ]
        for variable in found.grids
    }
    grids = {variable: found.grids[variable] for variable, images in new.items() if images}
    return replace(found, images=[image for each in new.values() for image in each], grids=grids)


def _enter(
    ledger: Ledger, scanned: Catalogue, slabs: list[Slab], settings: Settings, skipped: dict
) -> None:
    """Enter the images that were read, and the files that have no more to give."""
    unfinished = set(skipped)
    for variable in scanned.grids:
        read: set[Image] = {i for slab in slabs if slab.variable == variable for i in slab.images}
        used = {i: wanted(i, variable, settings) for i in read if i.path not in skipped}
        ledger.add_images(variable, used.items())
        for image in scanned.of(variable):
            slots = reach(image, variable, settings.slots)
            if not (_within(slots, image.held) or _within(slots, used.get(image, range(0)))):
                unfinished.add(image.path)
    ledger.add_files(mark for path, mark in scanned.stamps.items() if path not in unfinished)


def _within(inner: range, outer: range) -> bool:
    return not inner or (inner[0] in outer and inner[-1] in outer)
