"""Ingest granules into a grid, and record the inputs and settings in its attributes."""

import os
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from hashlib import sha256
from itertools import groupby
from typing import Any

from smgrid.core.errors import SmgridError, option, spelled, warn
from smgrid.core.paths import Location
from smgrid.core.variables import MOISTURE
from smgrid.core.version import __version__
from smgrid.cube.build import building
from smgrid.cube.schema import provenance
from smgrid.cube.store import seal
from smgrid.ingestion.append import Earlier, marked
from smgrid.ingestion.ledger import Ledger, keep_totals, rank_of
from smgrid.ingestion.plan import Layout, Settings, Slab, plan, reach, wanted
from smgrid.ingestion.revision import Revision
from smgrid.ingestion.selection import select_images
from smgrid.ingestion.transpose import fill_cube
from smgrid.ingestion.versions import is_versioned, releases_in, runs_record
from smgrid.ingestion.warnings import blocked_warnings, ingest_warnings, version_warnings
from smgrid.readers.catalogue import Catalogue, stamp
from smgrid.readers.intervals import stamps_record
from smgrid.readers.problems import GranuleError, check_bad
from smgrid.readers.protocol import KEPT, Image

_SLOW_VALUES = 200_000_000


class _BetterUnreadableError(Exception):
    """Files that were chosen over others cannot be read, so the choice must be made again."""

    def __init__(self, reasons: dict[str, str]) -> None:
        self.reasons = reasons


def ingest_granules(
    files: list[str],
    store: Location,
    settings: Settings,
    *,
    skip_bad: bool,
    overwrite: bool,
    earlier: Earlier | None,
) -> None:
    unreadable: dict[str, str] = {}
    while True:
        try:
            return _ingest(files, unreadable, store, settings, skip_bad, overwrite, earlier)
        except _BetterUnreadableError as error:
            unreadable |= error.reasons
            files = [path for path in files if path not in unreadable]


def _ingest(
    files: list[str],
    unreadable: dict[str, str],
    store: Location,
    settings: Settings,
    skip_bad: bool,
    overwrite: bool,
    earlier: Earlier | None,
) -> None:
    before, ledger = (earlier.record, earlier.ledger.copy()) if earlier else ({}, Ledger())
    known = {path for path in files if ledger.has_file(stamp(path))} if earlier else set()
    chosen = select_images(files, known, settings, skip_bad, earlier)
    settings, revisions, found = chosen.settings, chosen.revisions, chosen.scanned
    found.bad += [GranuleError(path, reason) for path, reason in unreadable.items()]
    cleared = {v: sorted(each.cleared) for v, each in revisions.items() if each.cleared}
    ledger.releases |= releases_in(found)
    counted, scanned = set(known), found
    if earlier:
        counted |= _counted(ledger, found)
        for variable, revision in revisions.items():
            ledger.clear(variable, revision.cleared)
        found = _only_new(scanned := marked(found, ledger, revisions), settings)
        for message in blocked_warnings(revisions, settings.slots):
            warn(message)
        if not found.images and not cleared:
            unread = f" {len(found.bad):,} file(s) cannot be read." if found.bad else ""
            if not any(revision.blocked for revision in revisions.values()):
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
    job = repr((__version__, settings, found.stamps, before, cleared))
    with building(store, sha256(job.encode()).hexdigest(), overwrite or bool(earlier)) as build:
        if build is None:
            return
        if earlier:
            earlier.check_unchanged()
        try:
            tallies = fill_cube(build, layout, slabs, settings, skip_bad, earlier, revisions)
        except GranuleError as error:
            check_bad([error], skip_bad=False, hopeless=False)
        totals = _add_up(tallies)
        failed = {path: why for tally in tallies for path, why in tally.get("skipped", {}).items()}
        used = [image for slab in slabs for image in slab.images]
        contested = cleared.keys() | {image.variable for image in chosen.outdated}
        if failed and any(image.path in failed and image.variable in contested for image in used):
            build.discard()
            raise _BetterUnreadableError(failed)
        skipped = {error.path: error.reason for error in found.bad} | failed
        still = {p: why for p, why in before.get("skipped", {}).items() if p not in found.stamps}
        if any(each.whole for variable, each in revisions.items() if variable in MOISTURE):
            before = before | {"retrievals_kept": 0, "retrievals_removed": {}}
        record = _record(used, counted, layout, settings, totals, still | skipped, before)
        if not record["inputs"]:
            build.discard()
            path, reason = next(iter(skipped.items()))
            raise SmgridError(f"No granule could be read. {GranuleError(path, reason).text}")
        products = {variable: found.product(variable) for variable in found.grids}
        record["products"] = products | before.get("products", {})
        record["spacings"] = chosen.spacings
        meanings = ((image.variable, image.meaning) for image in used)
        record |= stamps_record([*meanings, *before.get("time_stamps", {}).items()])
        unfinished = _enter(ledger, scanned, slabs, settings, skipped, revisions)
        if chosen.running:
            keep_totals(ledger, chosen.running + chosen.kept, layout.grid, unfinished)
        record |= runs_record(ledger, record["products"].get("precipitation", ""), settings.slots)
        if earlier:
            _record_revisions(record, before, ledger, revisions)
        ledger.save(build.url("new"))
        comments = (found.comments[image.path] for image in used if image.path in found.comments)
        comment = (earlier and earlier.comment) or next(comments, "")
        seal(
            build.url("new"), provenance(ingest=record) | ({"comment": comment} if comment else {})
        )

    rain = [image for image in used if image.timing == "total"]
    totals["split"] = any(image.end - image.start > settings.slots.step for image in rain)
    messages = sorted({image.warning for image in used} - {""})
    messages += version_warnings(record, used, revisions, settings.slots)
    for message in messages + ingest_warnings(
        record | {"skipped": skipped}, totals, settings.slots
    ):
        warn(message)


def _counted(ledger: Ledger, found: Catalogue) -> set[str]:
    """The files of which the cube has a copy that is as good."""
    return {
        image.path
        for variable in found.grids
        for image, copies in ledger.matches(variable, found.of(variable))
        if any(entry.rank >= rank_of(image.rank) or not is_versioned(image) for entry in copies)
    }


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
    ledger: Ledger,
    scanned: Catalogue,
    slabs: list[Slab],
    settings: Settings,
    skipped: dict,
    revisions: Mapping[str, Revision],
) -> set[str]:
    """Enter the images that were read and the files that are fully read. Return the other files."""
    unfinished = set(skipped)
    for variable in scanned.grids:
        # By identity, since an image is slow to hash, and a year of half hours has many.
        read = {id(i): i for slab in slabs if slab.variable == variable for i in slab.images}
        used = {
            key: wanted(image, settings)
            for key, image in read.items()
            if not skipped or not any(each.path in skipped for each in (image, *image.base))
        }
        blocked = revisions.get(variable, Revision()).blocked
        ledger.add_images(variable, _entered((read[key], slots) for key, slots in used.items()))
        for image in scanned.of(variable):
            slots = reach(image, settings.slots)
            whole = _within(slots, image.held) or _within(slots, used.get(id(image), ()))
            if not whole or not blocked.isdisjoint(slots):
                unfinished.add(image.path)
    ledger.add_files(mark for path, mark in scanned.stamps.items() if path not in unfinished)
    return unfinished


def _entered(used: Iterable[tuple[Image, range]]) -> Iterator[tuple[Image, range]]:
    """Each image with the runs of slots that it gave values to."""
    for image, slots in used:
        if not image.held:
            yield image, slots
            continue
        for held, run in groupby(slots, image.held.__contains__):
            if not held and (numbers := list(run)):
                yield image, range(numbers[0], numbers[-1] + 1)


def _within(inner: range, outer: Container[int]) -> bool:
    return all(number in outer for number in inner)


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
        left = max(0, earlier.get("retrievals_kept", 0) - totals.get("withdrawn", 0))
        record["retrievals_kept"] = left + totals.get("kept", 0)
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


def _record_revisions(
    record: dict[str, Any],
    before: dict[str, Any],
    ledger: Ledger,
    revisions: Mapping[str, Revision],
) -> None:
    """List only the files that the cube still rests on, and count the slots that were replaced."""
    for variable in revisions:
        files = ledger.files_of(variable)
        if files and all(file.version for file in files) and files[0].product in record["inputs"]:
            names = [file.name for file in files]
            versions = dict(sorted(Counter(file.version for file in files).items()))
            listed = {"files": len(files), "versions": versions}
            listed |= {"first": min(names), "last": max(names)}
            record["inputs"][files[0].product] = record["inputs"][files[0].product] | listed
    counts = Counter({variable: len(each.replaced) for variable, each in revisions.items()})
    if counts := counts + Counter(before.get("slots_replaced", {})):
        record["slots_replaced"] = dict(counts)
