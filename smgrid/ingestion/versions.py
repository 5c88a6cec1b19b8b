"""Which copy of a granule a cube uses: IMERG's best run, and SMAP's latest release.

A better copy takes the place of a worse one whole. So Late never fills a hole in Final, and a
retrieval that NASA has withdrawn does not come back from the older file.
"""

import os
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from smgrid.grids.grid import Grid, cells_touched, cells_under
from smgrid.grids.slots import Slots, show
from smgrid.ingestion.ledger import Ledger, Release, Window, window_of
from smgrid.readers.catalogue import Catalogue
from smgrid.readers.formats import imerg, smap_l3
from smgrid.readers.protocol import Image

_MOST_PERIODS = 6


def is_versioned(image: Image) -> bool:
    """Whether its product has versions, of which a better one can replace it."""
    plain = image.timing in ("total", "retrieval") and not image.base and not image.grid.crs
    return plain and bool(image.version and image.rank)


@lru_cache(maxsize=256)
def covers(better: frozenset[Grid], worse: Grid, target: Grid) -> bool:
    """Whether these windows have every cell of ``worse`` that the cube uses."""
    same = worse.name == target.name
    used = cells_under(worse, target) if same else cells_touched(worse, target.box)
    for part, _ in used.parts_in(worse):
        covered = np.zeros(part.shape, bool)
        for window in better:
            if (shared := window & part).size:
                covered[shared.within(part)] = True
        if not covered.all():
            return False
    return True


def on_lattice(window: Window, lattice: Grid) -> Grid:
    left, top, right, bottom = window
    return lattice.window(range(top, bottom), range(left, right))


def releases_in(found: Catalogue) -> set[Release]:
    """The daily SMAP files that were scanned, with those that no swath crosses."""
    windows = {path: window for files in found.windows.values() for path, window in files.items()}
    return {
        (name, window_of(windows[path]) if path in windows else None)
        for path in found.stamps
        if smap_l3.named_release(name := os.path.basename(path))
    }


class Releases:
    """SMAP's files by day. Their names tell, as reprocessing can move a pass or remove it."""

    def __init__(self, releases: Iterable[Release], target: Grid) -> None:
        self._target = target
        self._by_day = defaultdict(list)
        for name, window in releases:
            if named := smap_l3.named_release(name):
                self._by_day[named.day].append((named, window))

    def outdate(self, name: str, window: Window) -> bool:
        """Whether a later release takes the place of this file."""
        if not (own := smap_l3.named_release(name)):
            return False
        later = [(named, at) for named, at in self._by_day[own.day] if named.rank > own.rank]
        # A subset with no swath has no place, but its name says how it was cut.
        if any(at is None and named.cut == own.cut for named, at in later):
            return True
        windows = frozenset(on_lattice(at, own.lattice) for _, at in later if at)
        return bool(windows) and covers(windows, on_lattice(window, own.lattice), self._target)


def best_copies(
    images: list[Image], releases: Releases, target: Grid
) -> tuple[list[Image], list[Image]]:
    """The images to use, and those whose place a better copy takes."""
    ranks = {image.rank for image in images if image.timing == "total"}
    copies = defaultdict(list)
    for image in images if len(ranks) > 1 else ():
        if image.timing == "total" and is_versioned(image):
            copies[image.start].append(image)

    def is_outdated(image: Image) -> bool:
        if image.reader == smap_l3.NAME:
            return releases.outdate(os.path.basename(image.path), window_of(image.grid))
        if image.timing != "total" or len(others := copies.get(image.start, ())) < 2:
            return False
        better = frozenset(other.grid for other in others if other.rank > image.rank)
        return bool(better) and covers(better, image.grid, target)

    best: list[Image] = []
    outdated: list[Image] = []
    for image in images:
        (outdated if is_outdated(image) else best).append(image)
    return best, outdated


def runs_record(ledger: Ledger, product: str, slots: Slots) -> dict[str, Any]:
    """For a cube's ingest record: the periods of its rain that rest on each of IMERG's runs."""
    if not product.startswith("IMERG"):
        return {}
    starts, ends, ranks = ledger.periods("precipitation", slots)
    numbers = np.where(ranks > 0, ranks.astype(int), -1)  # a renamed file may not say its run
    periods = []
    for number in np.unique(numbers).tolist():
        own = numbers == number
        first, last, others = starts[own], np.maximum.accumulate(ends[own]), starts[~own]
        # A gap ends a period only if another run lies in it.
        between = np.searchsorted(others, first[1:]) > np.searchsorted(others, last[:-1])
        pairs = zip(first[np.r_[True, between]], last[np.r_[between, True]], strict=True)
        run = imerg.RUNS[number] if number >= 0 else "unknown"
        periods += [{"run": run, "start": show(start), "end": show(end)} for start, end in pairs]
    return {"rain_runs": sorted(periods, key=lambda period: period["start"])}


def runs_in_words(record: dict[str, Any]) -> list[str]:
    """A phrase for each period of an ingest record's rain."""
    periods = record.get("rain_runs", [])
    words = [f"{each['run']} from {each['start']} to {each['end']} UTC" for each in periods]
    if (more := len(words) - _MOST_PERIODS) > 1:
        words[_MOST_PERIODS:] = [f"{more:,} more periods, listed in attribute smgrid_ingest"]
    return words


def runs_warning(record: dict[str, Any]) -> str | None:
    """What to tell the user if the rain is from several runs."""
    if len({period["run"] for period in record.get("rain_runs", ())}) < 2:
        return None
    return (
        f"The rain joins runs of IMERG: {'; '.join(runs_in_words(record))}. Only Final is "
        "corrected with the month's gauges, so the amounts can shift where the run changes."
    )
