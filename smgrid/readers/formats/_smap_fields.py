"""What SMAP's products have in common: their fields, their fills and their clock."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass

import h5py
import numpy as np

from smgrid.core._variables import UNIT_SPELLINGS
from smgrid.readers._hdf5 import text, unpacked
from smgrid.readers._image import Retrievals
from smgrid.readers._problems import UnusableError
from smgrid.readers._smap_quality import RULES

# 2000-01-01 12:00 UTC. Subsets declare 11:58:55.816, which would put every time 64 s early.
_EPOCH = 946_728_000
_MISSION = (1_420_070_400, 2_524_608_000)  # 2015 to 2050
_PARTICLE_DENSITY = 2.65


def check_moisture(file: h5py.File, path: str) -> None:
    if (units := text(unpacked(file, path), "units").lower()) not in {
        "",
        *UNIT_SPELLINGS["m3 m-3"],
    }:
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
    failed = {rule: test(fields.needed_for(quality, name)) for rule, name, test in RULES[quality]}
    return Retrievals(fields.seconds("tb_time_seconds"), values | fields.those_of(extras), failed)
