"""SMAP's swaths and scenes, whose cells each say where on EASE-Grid 2.0 they lie."""

import re
from typing import NamedTuple

import h5py
import numpy as np

from smgrid.grids._grid import Grid
from smgrid.readers._image import Retrievals
from smgrid.readers._problems import UnusableError
from smgrid.readers.formats._smap_fields import Fields

_RELEASE = re.compile(r"_([A-Z](\d{5}))_(\d{3})")


class Cells(NamedTuple):
    """The cells that have a place: their positions in the flattened arrays, and on the lattice."""

    indices: np.ndarray
    rows: np.ndarray
    cols: np.ndarray

    def hull(self, lattice: Grid) -> Grid:
        spans = (range(int(each.min()), int(each.max()) + 1) for each in (self.rows, self.cols))
        return lattice.window(*spans)

    def inside(self, window: Grid) -> "Cells":
        kept = (self.rows >= window.rows.start) & (self.rows < window.rows.stop)
        kept &= (self.cols >= window.cols.start) & (self.cols < window.cols.stop)
        return Cells(self.indices[kept], self.rows[kept], self.cols[kept])

    def fields(self, group: h5py.Group, ending: str, shape: tuple[int, ...]) -> Fields:
        """The group's arrays, each as a list of these cells."""

        def listed(name: str) -> np.ndarray:
            if group[name].shape != shape:
                raise UnusableError(f"{name} is not the same size as the soil moisture")
            return group[name][()].ravel()[self.indices]

        return Fields(group, ending, listed)

    def spread(self, listed: Retrievals, window: Grid) -> Retrievals:
        """Maps from lists of these cells, which must be inside the window."""

        def as_map(values: np.ndarray) -> np.ndarray:
            result = np.full(window.shape, False if values.dtype == bool else np.nan, values.dtype)
            result[self.rows - window.rows.start, self.cols - window.cols.start] = values
            return result

        return Retrievals(
            as_map(listed.seconds),
            {name: as_map(values) for name, values in listed.fields.items()},
            {rule: as_map(failed) for rule, failed in listed.failed.items()},
        )


def by_index(group: h5py.Group, ending: str, lattice: Grid) -> Cells:
    rows, cols = (group[f"EASE_{axis}_index{ending}"][()].ravel() for axis in ("row", "column"))
    valid = (rows >= 0) & (rows < lattice.shape[0]) & (cols >= 0) & (cols < lattice.shape[1])
    return Cells(np.flatnonzero(valid), rows[valid].astype(int), cols[valid].astype(int))


def degrees(group: h5py.Group, ending: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions in the flattened arrays of the cells with coordinates, and those."""
    lat, lon = (group[f"{name}{ending}"][()].ravel() for name in ("latitude", "longitude"))
    known = np.flatnonzero((np.abs(lat) <= 90) & (np.abs(lon) <= 180))
    return known, lat[known], lon[known]


def require_fields(group: h5py.Group, ending: str, *names: str) -> None:
    if lacking := [name + ending for name in names if name + ending not in group]:
        raise UnusableError(f"the subset lacks {', '.join(lacking)}; request that too")


def release(file: h5py.File, path: str) -> tuple[str, tuple[int, int]]:
    """The version and the rank, from the file's name or else the name that it was made under."""
    identity = file.get("Metadata/DatasetIdentification")
    original = "" if identity is None else str(identity.attrs.get("fileName", ""))
    found = _RELEASE.search(path.rpartition("/")[2]) or _RELEASE.search(original)
    return (found[1], (int(found[2]), int(found[3]))) if found else ("unknown release", (0, 0))
