"""Scan the files of an ingest, and choose the images that it is to read."""

import math
import os
from dataclasses import dataclass, replace

from smgrid.core.variables import MOISTURE
from smgrid.ingestion.append import Earlier
from smgrid.ingestion.ledger import Ledger, kept_totals
from smgrid.ingestion.plan import Settings, target_of, with_slots_for_passes
from smgrid.ingestion.revision import Revision, revise
from smgrid.ingestion.versions import Releases, best_copies, releases_in
from smgrid.parallel.tasks import run_tasks, task
from smgrid.readers.catalogue import Catalogue, scan
from smgrid.readers.formats.smap_l3 import named_release
from smgrid.readers.intervals import images_with_intervals
from smgrid.readers.problems import check_bad
from smgrid.readers.protocol import Image, Request
from smgrid.readers.sources import grid_sources

_MOST_FILES_A_TASK = 500


@dataclass
class Selection:
    """What is to be read."""

    settings: Settings
    scanned: Catalogue  # the best images of the files that were opened
    outdated: list[Image]
    running: list[Image]  # the running totals in those files
    kept: list[Image]  # the running totals that the cube has kept
    spacings: dict[str, float]
    revisions: dict[str, Revision]


def select_images(
    files: list[str], known: set[str], settings: Settings, skip_bad: bool, earlier: Earlier | None
) -> Selection:
    """Scan the files that are new, and the known ones that a replacement needs."""
    before, closed = earlier.record if earlier else {}, set()
    if earlier and settings.choices.names == earlier.settings.choices.names:  # else all are read
        days = {path: named.day for path in files if (named := named_release(_name(path)))}
        new_days = {day for path, day in days.items() if path not in known}
        closed = {path for path in known if days.get(path) not in new_days}
    found = _catalogue([path for path in files if path not in closed], settings, skip_bad, before)
    chosen = _select(found, settings, earlier)
    needs = {name for revision in chosen.revisions.values() for name in revision.needs}
    if again := [p for p in files if p in closed and ("" in needs or _name(p) in needs)]:
        found.extend(_catalogue(again, settings, skip_bad, before))
        return _select(found, settings, earlier)
    return chosen


def _name(path: str) -> str:
    return os.path.basename(path.rstrip("/"))


def _select(found: Catalogue, settings: Settings, earlier: Earlier | None) -> Selection:
    """One product for each variable, and the best copy of each of its images."""
    before, ledger = (earlier.record, earlier.ledger) if earlier else ({}, Ledger())
    found, sources = grid_sources(found, settings.choices, before.get("products", {}))
    # A path that told two inputs of one product apart is replaced only by another path.
    own, names = before.get("choices", {}).get("sources", {}), before.get("products", {})
    sources = sources | own | {v: s for v, s in sources.items() if v in own and s != names.get(v)}
    settings = replace(settings, choices=replace(settings.choices, sources=sources))
    settings = with_slots_for_passes(found, settings)
    running = [image for image in found.images if image.timing == "running"]
    kept = kept_totals(ledger, running[0]) if running else []
    # A cube with no note of how it took a variable's stamps took them as ends, and must go on so.
    ending = before.get("contents", {}).keys() - before.get("time_stamps", {}).keys()
    found.images, spacings = images_with_intervals(
        found.images + kept, settings.slots, before.get("spacings", {}), ending
    )
    if earlier:
        earlier.check_products(found)
    target = target_of(found, settings)
    releases = Releases(ledger.releases | releases_in(found), target)
    found.images, outdated = best_copies(found.images, releases, target)
    revisions = {}
    for variable in ledger.images.keys() & {*MOISTURE, "precipitation"}:
        worse = [image for image in outdated if image.variable == variable]
        best = found.of(variable)
        revisions[variable] = revise(ledger, variable, best, worse, releases, settings, target)
    return Selection(
        settings, found, outdated, running, kept, spacings, dict(sorted(revisions.items()))
    )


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
