"""What SMAP's products share: their fields, fills and clock, and their lists of cells."""

import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import h5py
import numpy as np

from smgrid.core.paths import file_name
from smgrid.core.variables import UNIT_SPELLINGS
from smgrid.grids.grid import Grid
from smgrid.readers.hdf5 import text, unpacked
from smgrid.readers.problems import UnusableError
from smgrid.readers.products import SMAP_RULES
from smgrid.readers.protocol import Retrievals

# 2000-01-01 12:00 UTC. Subsets declare 11:58:55.816, which would put every time 64 s early.
_EPOCH = 946_728_000
_MISSION = (1_420_070_400, 2_524_608_000)  # 2015 to 2050
_PARTICLE_DENSITY = 2.65
_RELEASE = re.compile(r"_([A-Z](\d{5}))_(\d{3})")
# The first and last days on which NASA's first release has values in the wrong places.
MISPLACED = ("2026-05-14", "2026-07-28")
# What ``radiometer_retrievals`` reads at every quality.
RADIOMETER_FIELDS = ("soil_moisture", "tb_time_seconds", "bulk_density")


def check_moisture(file: h5py.File, path: str) -> None:
    units = text(unpacked(file, path), "units").lower()
    if units and units not in UNIT_SPELLINGS["m3 m-3"]:
        raise UnusableError(f"soil_moisture is in {units!r}, where SMAP has 'cm**3/cm**3'")


def time_span(stored: np.ndarray, name: str) -> tuple[float, float] | None:
    """The first and last of the stored times, in seconds since 1970; None if all are fill."""
    if not (stored := stored[stored > 0]).size:
        return None
    first, last = float(stored.min()) + _EPOCH, float(stored.max()) + _EPOCH
    if not _MISSION[0] < first <= last < _MISSION[1]:
        raise UnusableError(f"{name} is not in seconds since 2000")
    return first, last


@dataclass(frozen=True)
class Fields:
    """One window of a group's arrays, by their names without the ending that all have."""

    group: Container[str]
    ending: str
    window_of: Callable[[str], np.ndarray]  # by the full name

    def __contains__(self, name: str) -> bool:
        return name + self.ending in self.group

    def stored(self, name: str) -> np.ndarray:
        return self.window_of(name + self.ending)

    def floats(self, name: str) -> np.ndarray:
        values = self.stored(name).astype(np.float32, copy=False)
        values[values <= -9998] = np.nan  # valid_max is no limit: real retrievals exceed it
        return values

    def seconds(self, name: str) -> np.ndarray:
        stored = self.stored(name)
        return np.where(stored > 0, stored + np.float64(_EPOCH), np.nan)

    def those_of(self, names: Mapping[str, str]) -> dict[str, np.ndarray]:
        return {ours: self.floats(name) for ours, name in names.items() if name in self}

    def needed_for(self, quality: str, name: str) -> np.ndarray:
        if name not in self:
            raise UnusableError(
                f"the subset lacks {name}{self.ending}, which quality {quality!r} needs; request "
                "it too, or choose another quality"
            )
        return self.stored(name)


def radiometer_retrievals(fields: Fields, quality: str, extras: Mapping[str, str]) -> Retrievals:
    values = {"soil_moisture": fields.floats("soil_moisture")}
    if (odd := (values["soil_moisture"] > 1) | (values["soil_moisture"] < 0)).any():
        raise UnusableError(
            f"soil_moisture holds {values['soil_moisture'][odd].max():g}, which cannot be "
            "m3 m-3; it may be in percent"
        )
    if "bulk_density" in fields:
        density = fields.floats("bulk_density")
        possible = (density > 0) & (density < _PARTICLE_DENSITY)
        values["porosity"] = np.where(possible, 1 - density / _PARTICLE_DENSITY, np.nan)
    failed = {
        rule: test(fields.needed_for(quality, name)) for rule, name, test in SMAP_RULES[quality]
    }
    return Retrievals(fields.seconds("tb_time_seconds"), values | fields.those_of(extras), failed)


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
    found = _RELEASE.search(file_name(path)) or _RELEASE.search(original)
    return (found[1], (int(found[2]), int(found[3]))) if found else ("unknown release", (0, 0))
