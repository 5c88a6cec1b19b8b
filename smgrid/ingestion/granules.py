"""Ingest granules into a grid, and record the inputs and settings in its attributes."""

import hashlib
import math
import os
from collections import Counter
from dataclasses import asdict, replace
from typing import Any

from smgrid.core.errors import SmgridError, option, spelled, warn
from smgrid.core.paths import Location
from smgrid.core.version import __version__
from smgrid.cube.build import building
from smgrid.cube.schema import provenance
from smgrid.cube.store import seal
from smgrid.ingestion.append import Earlier
from smgrid.ingestion.ledger import Ledger, keep_totals, kept_totals
from smgrid.ingestion.plan import Layout, Settings, Slab, plan, reach, wanted
from smgrid.ingestion.transpose import fill_cube
from smgrid.ingestion.warnings import ingest_warnings
from smgrid.parallel.tasks import run_tasks, task
from smgrid.readers.catalogue import Catalogue, scan, stamp
from smgrid.readers.intervals import images_with_intervals, stamps_record
from smgrid.readers.problems import GranuleError, check_bad
from smgrid.readers.protocol import KEPT, Image, Request
from smgrid.readers.sources import grid_sources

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
    before = earlier.record if earlier else {}
    ledger, choices = earlier.ledger if earlier else Ledger(), settings.choices
    known = {path for path in files if ledger.has_file(stamp(path))} if earlier else set()
    if earlier and choices.names == earlier.settings.choices.names:  # else they are read again
        files = [path for path in files if path not in known]
    found = _catalogue(files, settings, skip_bad, before)
    found, sources = grid_sources(found, choices, before.get("products", {}))
    # A path that told two inputs of one product apart is replaced only by another path.
    own, names = before.get("choices", {}).get("sources", {}), before.get("products", {})
    sources = sources | own | {v: s for v, s in sources.items() if v in own and s != names.get(v)}
    settings = replace(settings, choices=replace(choices, sources=sources))
    running = [image for image in found.images if image.timing == "running"]
    kept = kept_totals(ledger, running[0]) if running else []
    # A cube with no note of how it took a variable's stamps took them as ends, and must go on so.
    ending = before.get("contents", {}).keys() - before.get("time_stamps", {}).keys()
    found.images, spacings = images_with_intervals(
        found.images + kept, settings.slots, before.get("spacings", {}), ending
    )
    scanned = found
    if earlier:
        found = _only_new(scanned := earlier.mark(scanned), settings)
        if not found.images:
            unread = f" {len(found.bad):,} file(s) cannot be read." if found.bad else ""
            warn(f"No granule is new for the box of {store}.{unread}")
            return
    layout, slabs = plan(found, settings, earlier.numbers if earlier else None)
    if earlier:
        layout = replace(layout, contents=earlier.contents | layout.contents)
    elif settings.box is None and layout.grid.size * len(layout.numbers) > _SLOW_VALUES:
        warn(
            f"No box was given, so the cube spans {layout.grid.box}: {layout.grid.size:,} cells by "
            f"{len(layout.numbers):,} slots. That is slow; if you need less, stop and give "
            f"{option('bbox')}."
        )

    # Without skip_bad, so that a run which met a broken granule can resume with it.
    job = hashlib.sha256(repr((__version__, settings, found.stamps, before)).encode()).hexdigest()
    with building(store, job, overwrite or bool(earlier)) as build:
        if build is None:
            return
        if earlier:
            earlier.check_unchanged()
        try:
            tallies = fill_cube(build, layout, slabs, settings, skip_bad, earlier)
        except GranuleError as error:
            check_bad([error], skip_bad=False, hopeless=False)
        totals = _add_up(tallies)
        skipped = {error.path: error.reason for error in found.bad}
        for tally in tallies:
            skipped |= tally.get("skipped", {})
        still = {p: why for p, why in before.get("skipped", {}).items() if p not in found.stamps}
        counted = known | {image.path for image in scanned.images if image.held}
        used = [image for slab in slabs for image in slab.images]
        record = _record(used, counted, layout, settings, totals, still | skipped, before)
        if not record["inputs"]:
            build.discard()
            path, reason = next(iter(skipped.items()))
            raise SmgridError(f"No granule could be read. {GranuleError(path, reason).text}")
        products = {variable: found.product(variable) for variable in found.grids}
        record["products"] = products | before.get("products", {})
        record["spacings"] = spacings
        meanings = ((image.variable, image.meaning) for image in used)
        record |= stamps_record([*meanings, *before.get("time_stamps", {}).items()])
        unfinished = _enter(ledger, scanned, slabs, settings, skipped)
        if running:
            keep_totals(ledger, running + kept, layout.grid, unfinished)
        ledger.save(build.url("new"))
        comments = (found.comments[image.path] for image in used if image.path in found.comments)
        comment = (earlier and earlier.comment) or next(comments, "")
        seal(
            build.url("new"), provenance(ingest=record) | ({"comment": comment} if comment else {})
        )

    rain = (image for image in used if image.timing == "total")
    totals["split"] = any(image.end - image.start > settings.slots.step for image in rain)
    messages = sorted({image.warning for image in used} - {""})
    for message in messages + ingest_warnings(
        record | {"skipped": skipped}, totals, settings.slots
    ):
        warn(message)


def _catalogue(files: list[str], settings: Settings, skip_bad: bool, before: dict) -> Catalogue:
    count = min(len(files), max(16, math.ceil(len(files) / _MOST_FILES_A_TASK)))
    # The tasks take files in turn, since one product's files are slower to scan than the other's.
    choices, products = settings.choices, before.get("products", {})
    request = Request(choices.names, choices.units, settings.quality, settings.crop, products)
    tasks = [task(scan, files[first::count], request) for first in range(count)]
    found = Catalogue()
    for part in run_tasks("Scanning granules", tasks):
        found.extend(part)
    hopeless = len(found.bad) == len(files) and not before
    check_bad(sorted(found.bad, key=str), skip_bad, hopeless)
    return found


def _only_new(found: Catalogue, settings: Settings) -> Catalogue:
    """Without the images that have nothing to add, and the variables that then have none."""
    new = {
        variable: [
            image
            for image in found.of(variable)
            if not _within(wanted(image, settings), image.held)
        ]
        for variable in found.grids
    }
    grids = {variable: found.grids[variable] for variable, images in new.items() if images}
    return replace(found, images=[image for each in new.values() for image in each], grids=grids)


def _enter(
    ledger: Ledger, scanned: Catalogue, slabs: list[Slab], settings: Settings, skipped: dict
) -> set[str]:
    """Enter the images that were read and the files that are fully read. Return the other files."""
    unfinished = set(skipped)
    for variable in scanned.grids:
        read: set[Image] = {i for slab in slabs if slab.variable == variable for i in slab.images}
        used = {
            image: wanted(image, settings)
            for image in read
            if not any(each.path in skipped for each in (image, *image.base))
        }
        ledger.add_images(variable, used.items())
        for image in scanned.of(variable):
            slots = reach(image, settings.slots)
            if not (_within(slots, image.held) or _within(slots, used.get(image, range(0)))):
                unfinished.add(image.path)
    ledger.add_files(mark for path, mark in scanned.stamps.items() if path not in unfinished)
    return unfinished


def _within(inner: range, outer: range) -> bool:
    return not inner or (inner[0] in outer and inner[-1] in outer)


def _add_up(tallies: list[dict]) -> dict[str, Any]:
    totals: Counter[str] = Counter()
    removed: Counter[str] = Counter()
    for tally in tallies:
        totals.update({key: value for key, value in tally.items() if not isinstance(value, dict)})
        removed.update(tally.get("removed", {}))
    for share in ("known", "partial"):
        if f"precipitation_{share}" in totals:
            totals[f"rain_{share}"] = totals[f"precipitation_{share}"]
    return {**totals, "removed": dict(removed)}


def _record(
    images: list[Image],
    counted: set[str],
    layout: Layout,
    settings: Settings,
    totals: dict[str, Any],
    skipped: dict[str, str],
    earlier: dict[str, Any],
) -> dict[str, Any]:
    """In an append, ``earlier`` is the cube's record, and ``counted`` the files that it counts."""
    record = {
        "inputs": _inputs(images, counted, skipped, earlier.get("inputs", {})),
        "skipped": {path: spelled(reason) for path, reason in sorted(skipped.items())},
        "grid": layout.grid.name,
        "lattice": [layout.grid.x0, layout.grid.y0, layout.grid.dx, layout.grid.dy],
        "first_row": layout.grid.rows.start,
        "first_column": layout.grid.cols.start,
        "box": settings.box,
        "regridded": settings.lattice is not None,
        "step_seconds": settings.slots.step,
        "offset_seconds": settings.slots.offset,
        "earliest_slot": min(settings.period.start, layout.numbers.start),
        "quality": settings.quality,
        "retrieval_inputs": settings.retrieval_inputs,
        "choices": asdict(settings.choices),
        "contents": {variable: asdict(content) for variable, content in layout.contents.items()},
    }
    if any(c.timing == "state" and c.basis for c in layout.contents.values()):
        record["kind"] = "model"
    if "kept" in totals or "retrievals_kept" in earlier:
        removed = Counter(earlier.get("retrievals_removed", {}))
        removed.update(totals["removed"])
        record["retrievals_kept"] = earlier.get("retrievals_kept", 0) + totals.get("kept", 0)
        record["retrievals_removed"] = dict(removed)
    if "rain_known" in totals:
        record["rain_known"] = totals["rain_known"] / (layout.grid.size * len(layout.numbers))
    return record


def _inputs(
    images: list[Image], counted: set[str], skipped: dict[str, str], earlier: dict[str, Any]
) -> dict[str, Any]:
    used: dict[str, dict[str, str]] = {}
    gives: dict[str, set[str]] = {}
    for image in images:
        for each in (image, *image.base):
            if each.path not in skipped and each.reader != KEPT and each.path not in counted:
                used.setdefault(image.label, {})[each.path] = each.version
        gives.setdefault(image.label, set()).add(image.variable)
    inputs = dict(earlier)
    for reader, files in used.items():
        before = earlier.get(reader, {})
        versions = Counter(files.values()) + Counter(before.get("versions", {}))
        names = [
            *(os.path.basename(path.rstrip("/")) for path in files),
            *(before[k] for k in ("first", "last") if before),
        ]
        inputs[reader] = {
            "files": versions.total(),
            "versions": dict(sorted(versions.items())),
            "first": min(names),
            "last": max(names),
        }
    for label in gives.keys() & inputs.keys():
        variables = sorted(gives[label].union(earlier.get(label, {}).get("gives", ())))
        inputs[label] = inputs[label] | {"gives": variables}
    return inputs
