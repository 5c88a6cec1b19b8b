"""What a reader is, and what it gives."""

import os
import shlex
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import h5py
import numpy as np

from smgrid.core._errors import SmgridError
from smgrid.core._variables import RETRIEVAL_INPUTS
from smgrid.grids._grid import Grid
from smgrid.readers._limits import screened

# Gives the part of a file's grid that is wanted, which may be empty.
Crop = Callable[[Grid], Grid]
CLASSES = "class"  # the units of a map that is regridded by majority
CARRIED = "carried"  # the reader of a running total that a cube has kept for its next append

# How a map goes into slots:
#   retrieval  each cell to the slot nearest its own time, where those of a slot are averaged
#   state      to every slot stamped from its start until its end; an instant, to the nearest
#   total      mm, shared among the steps that it overlaps
#   running    mm since 00 UTC; these are made totals once all files are scanned
#   mean       averaged over each step, by the time that it overlaps
#   static     it has no time
Timing = Literal["retrieval", "state", "total", "running", "mean", "static"]
STATIC = (0.0, 1.0)  # the start and end of a static map


@dataclass(frozen=True)
class Request:
    """What a scan is told. The user's ``names`` and ``units`` are by smgrid's variable."""

    crop: Crop
    names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    quality: str = "paper"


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
    rank: tuple[int, ...]  # of two copies, the higher is used; with none, they must agree
    _: KW_ONLY
    variable: str
    timing: Timing
    product: str = ""  # if the reader knows several
    scene: str = ""  # if a pass has several, which overlap without being copies
    units: str = ""  # of an ancillary map
    stamp: float | None = None  # the file's own time for it, if it has a time axis
    doubt: str = ""  # a warning for the user, if this image is used
    base: tuple["Image", ...] = ()  # copies of the running total to subtract from this one
    held: range = range(0)  # the slots of the cube that have it already, in an append

    @property
    def label(self) -> str:
        return self.product or self.reader


def rivalry(first: Image, second: Image, what: str) -> SmgridError:
    """Two files of what seemed one product are at odds."""
    paths = [first.path, second.path]
    folders = [os.path.dirname(path.rstrip("/")) for path in paths]
    outer, inner = sorted(f"{folder}/" for folder in folders)
    sources = paths if inner.startswith(outer) else folders
    flags = " | ".join(f"--source {shlex.quote(f'{first.variable}={each}')}" for each in sources)
    remedy = "Mend the file." if first.path == second.path else f"Add one of: {flags}"
    return SmgridError(f"{paths[0]} and {paths[1]} give {first.variable} {what}. {remedy}")


@dataclass
class Retrievals:
    """One image of soil moisture. Arrays span the window that was read."""

    seconds: np.ndarray  # NaN where the cell was not observed
    fields: dict[str, np.ndarray]  # float32 with NaN, by canonical name, before screening
    failed: dict[str, np.ndarray] = field(default_factory=dict)  # a mask for each quality rule

    @property
    def values(self) -> np.ndarray:
        return self.fields.get("soil_moisture", next(iter(self.fields.values())))

    def screen(self, among: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
        """The retrievals that pass, and how many each rule removed from those left before it."""
        return screened(self.values, self.failed, among)


@dataclass(frozen=True)
class Reader:
    """A format. ``scan`` reads little; ``load`` reads one window of one image."""

    name: str
    # (file, path, request) -> all that the file spans, and its images.
    scan: Callable[[Any, str, Request], tuple[Grid | None, list[Image]]]
    # For a retrieval, (file, image, window, quality, extras) -> Retrievals. For any other,
    # (file, image, window) -> float32 in the variable's units, with NaN where it is unknown.
    load: Callable
    _: KW_ONLY
    # An HDF5 format has ``detect``, and its file is an h5py.File. Any other has ``sniff``, which
    # is given the path and the first bytes, and its file is what ``open`` yields.
    detect: Callable[[h5py.File], bool] | None = None
    sniff: Callable[[str, bytes], bool] | None = None
    open: Callable[[str], AbstractContextManager[Any]] = nullcontext
    variable: str = ""  # what a file gives even if it has no image in the crop
    named: bool = False  # whether it heeds the request's names and units
    porosity: bool = True  # whether its retrievals may come with one
    extras: tuple[str, ...] = RETRIEVAL_INPUTS  # what --retrieval-inputs keeps
