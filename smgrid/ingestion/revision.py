"""Find the slots that an append must make again, because better granules have come.

A slot holds a sum or a mean, from which one granule cannot be taken out exactly. So the slot is
cleared and read afresh. That needs all of its granules, or better copies of them.
"""

import os
from collections import defaultdict
from dataclasses import dataclass, field

from smgrid.grids.grid import Grid
from smgrid.ingestion.ledger import Entry, Ledger, rank_of
from smgrid.ingestion.plan import Settings, wanted
from smgrid.ingestion.versions import Releases, covers, is_versioned, on_lattice
from smgrid.readers.protocol import Image


@dataclass
class Revision:
    """What better granules change in one variable. The sets hold slot numbers."""

    replaced: set[int] = field(default_factory=set)  # they get a better granule's values
    blocked: set[int] = field(default_factory=set)  # they would, but a granule is not at hand
    cleared: set[int] = field(default_factory=set)  # the replaced, and others that are read again
    needs: set[str] = field(default_factory=set)  # the files that it lacks; '' if one has no name
    whole: bool = False  # whether nothing of the earlier values is left


def revise(
    ledger: Ledger,
    variable: str,
    best: list[Image],
    outdated: list[Image],
    releases: Releases,
    settings: Settings,
    target: Grid,
) -> Revision:
    """``best`` and ``outdated`` are the variable's images in the files that were scanned."""
    matches = list(ledger.matches(variable, best))
    withdrawn = _withdrawn(ledger, variable, outdated, releases)
    stale = {number for entry in withdrawn for number in entry.slots}
    shared: set[int] = set()
    for image, copies in matches:
        if copies and is_versioned(image):
            stale |= _slots_outranked(image, copies, target)
            shared |= _slots_shared(image, copies)
    stale = {number for number in stale if number in settings.period}
    if not stale and not shared:
        return Revision()

    entries = ledger.entries(variable)
    filled = {number for entry in entries for number in entry.slots}
    if stale:  # Slots that only grow are read again too, since joining two sums would round.
        for image, copies in matches:
            held = {number for entry in copies for number in entry.slots}
            shared |= filled.intersection(wanted(image, settings)) - held
    shared = {number for number in shared if number in settings.period}
    # Porosity and the counts of retrievals are over all times, so they need every granule.
    everything = variable != "precipitation" and all(n in settings.period for n in filled)
    wished = filled if everything else stale | shared

    offered = defaultdict(list)
    for image, copies in matches:
        for entry in copies:
            if rank_of(image.rank) >= entry.rank:
                offered[entry].append(image)
    revision = Revision()
    absent: set[int] = set()
    for entry in entries:
        if entry in withdrawn or wished.isdisjoint(entry.slots):
            continue
        if not _stand_for(offered[entry], entry, target):
            absent.update(entry.slots)
            revision.needs.add(entry.name)
        elif not _stand_for([i for i in offered[entry] if _repeats(i, entry)], entry, target):
            # Another file of the same version may hold other cells, so it will do only at need.
            absent.update(set(entry.slots) - stale)
            revision.needs.add(entry.name)
    revision.cleared = (stale | shared) - absent if absent else wished
    revision.replaced, revision.blocked = stale - absent, stale & absent
    revision.whole = revision.cleared >= filled
    return revision


def _withdrawn(
    ledger: Ledger, variable: str, outdated: list[Image], releases: Releases
) -> set[Entry]:
    """The passes of SMAP files for whose day there is a later release."""
    if variable != "soil_moisture":
        return set()
    named = {e for e in ledger.entries(variable) if releases.outdate(e.name, e.window)}
    # An older cube has no names, but its files may still be there.
    return named | {
        entry
        for image, copies in ledger.matches(variable, outdated)
        for entry in copies
        if not entry.name and entry.rank == rank_of(image.rank)
    }


def _slots_outranked(image: Image, copies: list[Entry], target: Grid) -> set[int]:
    """The slots that hold a worse copy of the image, and none that is as good."""
    rank = rank_of(image.rank)
    slots = {number for entry in copies if entry.rank < rank for number in entry.slots}
    for number in list(slots):
        good = (entry for entry in copies if entry.rank >= rank and number in entry.slots)
        windows = frozenset(on_lattice(entry.window, image.grid) for entry in good)
        if windows and covers(windows, image.grid, target):
            slots.remove(number)
    return slots


def _slots_shared(image: Image, copies: list[Entry]) -> set[int]:
    """The slots with rain of the same version from another file, which may lack some cells."""
    equal = [entry for entry in copies if entry.rank == rank_of(image.rank)]
    if image.timing != "total" or any(_repeats(image, entry) for entry in equal):
        return set()
    return {number for entry in equal for number in entry.slots}


def _repeats(image: Image, entry: Entry) -> bool:
    """Whether the image is the entry's own, as far as is known, or is better."""
    return rank_of(image.rank) > entry.rank or entry.name in ("", os.path.basename(image.path))


def _stand_for(images: list[Image], entry: Entry, target: Grid) -> bool:
    windows = frozenset(image.grid for image in images)
    return bool(images) and covers(windows, on_lattice(entry.window, images[0].grid), target)
