"""Detect each file's format from its content, and catalogue what the files hold."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

import fsspec

from smgrid._errors import SmgridError
from smgrid.grids._grid import Grid
from smgrid.readers import _imerg, _smap_l3
from smgrid.readers._hdf5 import opened, text
from smgrid.readers._image import UNKNOWN, Crop, GranuleError, Image, UnusableError

READERS = {reader.name: reader for reader in (_imerg.READER, _smap_l3.READER)}


@dataclass
class Catalogue:
    """What a scan found. ``images`` holds only those in the crop."""

    images: list[Image] = field(default_factory=list)
    # By variable, each window that its files span, and one such file.
    grids: dict[str, dict[Grid, str]] = field(default_factory=dict)
    stamps: dict[str, str] = field(default_factory=dict)  # by path; one changes when its file does
    bad: list[GranuleError] = field(default_factory=list)

    def extend(self, other: "Catalogue") -> None:
        self.images += other.images
        self.stamps |= other.stamps
        self.bad += other.bad
        for variable, grids in other.grids.items():
            self.grids[variable] = grids | self.grids.get(variable, {})

    def of(self, variable: str) -> list[Image]:
        return [image for image in self.images if READERS[image.reader].variable == variable]

    def product(self, variable: str) -> str | None:
        """What tells the variable's product from another; None if it has no image."""
        image = next(iter(self.of(variable)), None)
        return f"{image.reader} on {image.grid.name}" if image else None

    def extent(self, variable: str) -> Grid:
        """The window that all the variable's files span; they must share a lattice."""
        lattices = {grid.name: path for grid, path in self.grids[variable].items()}
        if len(lattices) > 1:
            examples = " and ".join(f"{name} ({path})" for name, path in lattices.items())
            raise SmgridError(f"Two products give {variable}: {examples}. Give only one of them.")
        return reduce(or_, self.grids[variable])


def is_granule(path: str) -> bool:
    try:
        with opened(path) as file:
            if text(file.id, "featureType").lower() == "timeseries":
                return False  # though its rain may have IMERG's name
            return any(reader.detect(file) for reader in READERS.values())
    except GranuleError:
        return False


def scan(paths: Iterable[str], crop: Crop) -> Catalogue:
    found = Catalogue()
    for path in paths:
        try:
            with opened(path) as file:
                reader = next((each for each in READERS.values() if each.detect(file)), None)
                if reader is None:
                    raise UnusableError(UNKNOWN)
                grid, images = reader.scan(file, path, crop)
                found.stamps[path] = stamp(path)
        except GranuleError as error:
            found.bad.append(error)
            continue
        found.images += images
        if grid is not None:
            found.grids.setdefault(reader.variable, {}).setdefault(grid, path)
    return found


def stamp(path: str) -> str:
    if "://" in path:
        filesystem, key = fsspec.url_to_fs(path)
        return f"{path} {filesystem.ukey(key)}"
    stat = os.stat(path)
    return f"{path} {stat.st_size} {stat.st_mtime_ns}"
