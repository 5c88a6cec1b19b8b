"""Scan gridded files, and list the images that they hold without reading the values."""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

from smgrid.core.paths import locate, reaching, version_of
from smgrid.grids.grid import Grid
from smgrid.readers.problems import GranuleError, NothingWantedError, UnusableError
from smgrid.readers.protocol import Image, Request
from smgrid.readers.registry import detected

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
    windows: dict[tuple[str, str, str], dict[str, Grid]] = field(default_factory=dict)
    unwanted: list[GranuleError] = field(default_factory=list)  # files with nothing that is wanted
    comments: dict[str, str] = field(default_factory=dict)  # by path, of simulated files

    def extend(self, other: "Catalogue") -> None:
        self.images += other.images
        self.stamps |= other.stamps
        self.bad += other.bad
        self.unwanted += other.unwanted
        self.comments |= other.comments
        for key, files in other.windows.items():
            self.windows.setdefault(key, {}).update(files)
        for variable, grids in other.grids.items():
            self.grids[variable] = grids | self.grids.get(variable, {})

    def of(self, variable: str) -> list[Image]:
        return [image for image in self.images if image.variable == variable]

    def product(self, variable: str) -> str | None:
        """The variable's product and its grid, in words; None if it has no image."""
        image = next(iter(self.of(variable)), None)
        return f"{image.label} on {image.grid.name}" if image else None

    def extent(self, variable: str) -> Grid:
        """The window that all the variable's files span, once one product is chosen."""
        return reduce(or_, self.grids[variable])


def scan(paths: Iterable[str], request: Request) -> Catalogue:
    found = Catalogue()
    for path in paths:
        try:
            with detected(path) as (reader, file, comment):
                if reader.sources:
                    raise UnusableError(
                        f"{reader.name} data are points, which cannot join granules; give them "
                        "separately"
                    )
                try:
                    grid, images = reader.scan(file, path, request)
                except NothingWantedError as error:
                    grid, images = None, []
                    found.unwanted.append(GranuleError(path, str(error)))
                found.stamps[path] = stamp(path)
        except GranuleError as error:
            found.bad.append(error)
            continue
        if said := _SIMULATED.search(comment):
            found.comments[path] = said[0]
        given = [*dict.fromkeys((image.variable, image.label, image.grid) for image in images)]
        if not images and grid is not None and reader.variable:
            given = [(reader.variable, reader.name, grid)]
        for variable, label, own in given:
            found.windows.setdefault((variable, label, own.name), {})[path] = own
            found.grids.setdefault(variable, {}).setdefault(own, path)
        inside = {own for _, _, own in given if request.crop(own).size}
        found.images += [image for image in images if image.grid in inside]
    return found


def stamp(path: str) -> str:
    """The path with its size and time of change, or whatever else tells that it has changed."""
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
