"""SMAP L3 radiometer soil moisture: 36 km (SPL3SMP) and 9 km (SPL3SMP_E), native or subset."""

import re
from typing import NamedTuple

import h5py
import numpy as np

from smgrid.core.paths import file_name
from smgrid.grids import projections
from smgrid.grids.grid import EASE, Grid
from smgrid.readers.formats.smap import (
    RADIOMETER_FIELDS,
    Fields,
    check_moisture,
    radiometer_retrievals,
    time_span,
)
from smgrid.readers.hdf5 import dataset, has, text, window_of
from smgrid.readers.problems import UnusableError
from smgrid.readers.products import SMAP_RULES
from smgrid.readers.protocol import Image, Reader, Request, Retrievals

NAME = "SMAP L3"
_GROUP = "Soil_Moisture_Retrieval_Data"
# The earliest releases have the morning pass alone, in a group with no suffix.
_PASSES = ((f"{_GROUP}_AM", ""), (f"{_GROUP}_PM", "_pm"), (_GROUP, ""))
_LATTICES = (EASE["9km"], EASE["36km"])
_RELEASE = re.compile(r"SMAP_L3_SM_P(_E)?_\d{8}_([A-Z](\d{5}))_(\d{3})")
# The inputs of the single-channel V algorithm. The names with no suffix are the dual-channel's.
_EXTRAS = {
    "brightness_temperature": "tb_v_corrected",
    "surface_temperature": "surface_temperature",
    "vegetation_opacity": "vegetation_opacity_scav",
    "albedo": "albedo_scav",
    "roughness": "roughness_coefficient_scav",
    "clay_fraction": "clay_fraction",
    "incidence_angle": "boresight_incidence",
}

_INDICES = ("EASE_row_index", "EASE_column_index")  # they place a subset with no coordinates


class NamedRelease(NamedTuple):
    """What the name of a file says."""

    day: str  # the product and the date
    lattice: Grid
    rank: tuple[int, int]  # the release and the counter
    cut: str  # what a subsetter added


def named_release(name: str) -> NamedRelease | None:
    if not (found := _RELEASE.search(name)):
        return None
    day, cut = name[found.start() : found.start(2)], name[found.end() :].rpartition(".")[0]
    return NamedRelease(day, _LATTICES[0 if found[1] else 1], (int(found[3]), int(found[4])), cut)


def subset_paths(retrieval_inputs: bool) -> list[str]:
    """The arrays of both passes that a subset needs, to be placed and read at every quality."""
    screened = (name for rules in SMAP_RULES.values() for _, name, _ in rules)
    extras = _EXTRAS.values() if retrieval_inputs else ()
    names = dict.fromkeys((*RADIOMETER_FIELDS, *screened, *_INDICES, *extras))
    return [f"/{group}/{name}{end}" for group, end in _PASSES[:2] for name in names]


def _passes(file: h5py.File) -> list[tuple[str, str]]:
    return [(group, end) for group, end in _PASSES if has(file, f"{group}/soil_moisture{end}")]


def _scan(file: h5py.File, path: str, request: Request) -> tuple[Grid | None, list[Image]]:
    passes = _passes(file)
    for group, end in passes:
        check_moisture(file, moisture := f"{group}/soil_moisture{end}")
        if dataset(file, moisture).rank != 2:
            raise UnusableError("its soil moisture is neither a map nor a list of cells")
        if f"{group}/tb_time_seconds{end}" not in file:
            raise UnusableError(f"the subset lacks tb_time_seconds{end}; request that too")
    release = _RELEASE.search(file_name(path)) or _RELEASE.search(text(file.id, "history"))
    grid = _locate(file, passes, release)
    if grid is None or not (window := request.crop(grid)).size:
        return grid, []

    version = release[2] if release else "unknown release"
    rank = (int(release[3]), int(release[4])) if release else (0, 0)
    images = []
    for group, end in passes:
        seconds = window_of(dataset(file, f"{group}/tb_time_seconds{end}"), *window.within(grid))
        if span := time_span(seconds, f"tb_time_seconds{end}"):
            where = (path, NAME, (group, end), grid, *span, version, rank)
            images.append(Image(*where, variable="soil_moisture", timing="retrieval"))
    return grid, images


def _locate(
    file: h5py.File, passes: list[tuple[str, str]], release: re.Match[str] | None
) -> Grid | None:
    """The file's window; None for a subset that no swath crosses and that has no coordinates."""
    shape = file["{}/soil_moisture{}".format(*passes[0])].shape
    for lattice in _LATTICES:
        if shape == lattice.shape:
            return lattice
    for names in (("y_global", "x_global"), ("y", "x")):
        axes = [file[name][()] for name in names if name in file]
        if [axis.shape for axis in axes] == [shape[:1], shape[1:]]:
            return _window(_LATTICES, axes[0], axes[1], tuple(map(np.arange, shape)), shape)

    # Older subsets are placed by their cells, whose coordinates are fill off the swath.
    for group, end in passes:
        fields = file[group]
        if f"latitude{end}" in fields and f"longitude{end}" in fields:
            lat, lon = fields[f"latitude{end}"][()], fields[f"longitude{end}"][()]
            if (places := np.nonzero((np.abs(lat) <= 90) & (np.abs(lon) <= 180)))[0].size:
                y, x = projections.y_of(lat[places]), projections.x_of(lon[places])
                return _window(_LATTICES, y, x, places, shape)
        elif release and all(name + end in fields for name in _INDICES):
            lattice = _LATTICES[0 if release[1] else 1]
            rows, cols = (fields[name + end][()] for name in _INDICES)
            places = np.nonzero((rows < lattice.shape[0]) & (cols < lattice.shape[1]))
            if places[0].size:
                y, x = lattice.y[rows[places].astype(int)], lattice.x[cols[places].astype(int)]
                return _window((lattice,), y, x, places, shape)
    if any((file[f"{group}/soil_moisture{end}"][()] >= 0).any() for group, end in passes):
        raise UnusableError("the subset has no coordinates; request latitude and longitude too")
    return None


def _window(
    lattices: tuple[Grid, ...],
    y: np.ndarray,
    x: np.ndarray,
    places: tuple[np.ndarray, ...],
    shape: tuple[int, int],
) -> Grid:
    """The window of ``shape`` that has these centres at these places in its arrays."""
    for lattice in lattices:  # no centre of one is a centre of the other
        if found := lattice.positions(y, x):
            top, left = (np.unique(found[axis] - places[axis]).tolist() for axis in (0, 1))
            if len(top) == len(left) == 1:
                rows, cols = range(top[0], top[0] + shape[0]), range(left[0], left[0] + shape[1])
                return lattice.window(rows, cols)
    raise UnusableError("its cells are not one block of the global EASE-Grid 2.0 at 9 or 36 km")


def _load(file: h5py.File, image: Image, window: Grid, quality: str, extras: bool) -> Retrievals:
    group, end = image.layer
    where = window.within(image.grid)
    fields = Fields(
        file[group], end, lambda name: window_of(dataset(file, f"{group}/{name}"), *where)
    )
    return radiometer_retrievals(fields, quality, _EXTRAS if extras else {})


READER = Reader(
    NAME, _scan, _load, detect=lambda file: bool(_passes(file)), variable="soil_moisture"
)
