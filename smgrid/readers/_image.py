"""What a reader is, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field

import h5py
import numpy as np

from smgrid._errors import SmgridError
from smgrid.grids._grid import Grid

# Gives the part of a file's grid that is wanted, which may be empty.
Crop = Callable[[Grid], Grid]
UNKNOWN = "not a SMAP L3, half-hourly IMERG, ISMN or CF time-series file"


class GranuleError(SmgridError):
    """One file is unusable, and the others may be fine."""

    def __init__(self, path: str, reason: str) -> None:
        super().__init__(path, reason)
        self.path, self.reason = path, reason

    def __str__(self) -> str:
        return f"{self.path}: {self.reason}."


class UnusableError(Exception):
    """Raised by a reader with the reason alone; the registry adds the path."""


@dataclass(frozen=True, slots=True)
class Image:
    """Where to find one map in a granule. Times are seconds since 1970."""

    path: str
    reader: str
    layer: tuple  # the reader's own note of where in the file it is
    grid: Grid  # all that the file spans
    start: float  # the interval of a total, or the first and last acquisition in the crop
    end: float
    version: str
    rank: tuple[int, ...]  # of two copies, the higher is used
    held: range = range(0)  # the slots of the cube that have it already, in an append


@dataclass
class Retrievals:
    """One image of soil moisture. Arrays span the window that was read."""

    seconds: np.ndarray  # NaN where the cell was not observed
    fields: dict[str, np.ndarray]  # float32 with NaN, by canonical name, before screening
    failed: dict[str, np.ndarray] = field(default_factory=dict)  # a mask for each quality rule

    def screen(self, among: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
        """The retrievals that pass, and how many each rule removed from those left before it."""
        kept = among & ~np.isnan(self.fields["soil_moisture"])
        removed = {}
        for rule, failed in self.failed.items():
            removed[rule] = int(np.count_nonzero(kept & failed))
            kept &= ~failed
        return kept, removed


@dataclass(frozen=True)
class Reader:
    """A format. ``scan`` reads little; ``load`` reads one window of one image."""

    name: str
    variable: str
    detect: Callable[[h5py.File], bool]
    scan: Callable[[h5py.File, str, Crop], tuple[Grid | None, list[Image]]]
    # For rain, (file, image, window) -> mm, with NaN where it is unknown.
    # For soil moisture, (file, image, window, quality, extras) -> Retrievals.
    load: Callable
