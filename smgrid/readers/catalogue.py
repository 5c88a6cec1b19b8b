"""Detect each file's format from its content, and catalogue what the files hold."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Any

from smgrid.core.paths import locate, reaching, version_of
from smgrid.grids.grid import Grid
from smgrid.readers.files import FileOpener, Member
from smgrid.readers.hdf5 import opened, text
from smgrid.readers.problems import UNKNOWN, GranuleError, NothingWantedError, UnusableError, blamed
from smgrid.readers.protocol import Image, Reader, Request
from smgrid.readers.registry import GRID_READERS

_HEAD_BYTES = 4096
_SIMULATED = re.compile(r"Simulated by smgrid[^;\n]*")


@dataclass
class Catalogue:
    """What a scan found. ``images`` holds only those in the crop."""

    images: list[Image] = field(default_factory=list)
    # By variable, each window that its files span, and one such file.
    grids: dict[str, dict[Grid, str]] = field(default_factory=dict)
    stamps: dict[str, str] = field(default_factory=dict)  # by path; one changes when its file does
    bad: list[GranuleError] = field(default_factory=list)
    # By variable, product and lattice: the window of each file, in the crop or not.
    offers: dict[tuple[str, str, str], dict[str, Grid]] = field(default_factory=dict)
    idle: list[GranuleError] = field(default_factory=list)  # files with nothing that is wanted
    comments: dict[str, str] = field(default_factory=dict)  # by path, of simulated files

    def extend(self, other: "Catalogue") -> None:
        self.images += other.images
        self.stamps |= other.stamps
        self.bad += other.bad
        self.idle += other.idle
        self.comments |= other.comments
        for key, files in other.offers.items():
            self.offers.setdefault(key, {}).update(files)
        for variable, grids in other.grids.items():
            self.grids[variable] = grids | self.grids.get(variable, {})

    def of(self, variable: str) -> list[Image]:
        return [image for image in self.images if image.variable == variable]

    def product(self, variable: str) -> str | None:
        """What tells the variable's product from another; None if it has no image."""
        image = next(iter(self.of(variable)), None)
        return f"{image.label} on {image.grid.name}" if image else None

    def extent(self, variable: str) -> Grid:
        """The window that all the variable's files span, once one product is chosen."""
        return reduce(or_, self.grids[variable])


def is_granule(path: str) -> bool:
    try:
        with _detected(path) as (reader, file, _):
            # A series' rain may have IMERG's name.
            return not reader.detect or text(file.id, "featureType").lower() != "timeseries"
    except GranuleError:
        return False


@contextmanager
def _detected(path: str) -> Iterator[tuple[Reader, Any, str]]:
    """The file's reader, the open file, and its words if it says that it is simulated."""
    comment, is_store = "", path.endswith("/")
    with ExitStack() as stack:
        try:
            file = None if is_store else stack.enter_context(opened(path))
        except GranuleError as error:
            if error.reason != UNKNOWN:
                raise
            file = None
        if file is not None:
            said = _SIMULATED.search(text(file.id, "FileHeader") or text(file.id, "comment"))
            comment = said[0] if said else ""
            for reader in GRID_READERS.values():
                if reader.detect and reader.detect(file):
                    yield reader, file, comment
                    return
    with blamed(path):
        with FileOpener() as shelf:
            head = b"" if is_store else shelf.start(Member(path), _HEAD_BYTES)
        for reader in GRID_READERS.values():
            if reader.sniff and reader.sniff(path, head):
                with reader.open(path) as other:
                    yield reader, other, comment
                return
        raise UnusableError(UNKNOWN if head or is_store else f"{UNKNOWN} (it is empty)")


def scan(paths: Iterable[str], request: Request) -> Catalogue:
    found = Catalogue()
    for path in paths:
        try:
            with _detected(path) as (reader, file, comment):
                try:
                    grid, images = reader.scan(file, path, request)
                except NothingWantedError as error:
                    grid, images = None, []
                    found.idle.append(GranuleError(path, str(error)))
                found.stamps[path] = stamp(path)
        except GranuleError as error:
            found.bad.append(error)
            continue
        if comment:
            found.comments[path] = comment
        offered = [*dict.fromkeys((image.variable, image.label, image.grid) for image in images)]
        if not images and grid is not None and reader.variable:
            offered = [(reader.variable, reader.name, grid)]
        for variable, label, own in offered:
            found.offers.setdefault((variable, label, own.name), {})[path] = own
            found.grids.setdefault(variable, {}).setdefault(own, path)
        inside = {own for _, _, own in offered if request.crop(own).size}
        found.images += [image for image in images if image.grid in inside]
    return found


def stamp(path: str) -> str:
    """The path, with what changes when its content does."""
    with reaching(path):
        if path.endswith("/"):  # a Zarr store
            filesystem, key = locate(path)
            listed = sorted(filesystem.find(key, detail=True).items())
            marks = [(name, version_of(details)) for name, details in listed]
            return f"{path} {hashlib.sha256(repr(marks).encode()).hexdigest()}"
        if "://" in path:
            filesystem, key = locate(path)
            return f"{path} {version_of(filesystem.info(key))}"
        stat = os.stat(path)
        return f"{path} {stat.st_size} {stat.st_mtime_ns}"
