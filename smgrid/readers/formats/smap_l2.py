"""SMAP L2 radiometer half orbits, as lists of cells: 36 km (SPL2SMP) and 9 km (SPL2SMP_E)."""

import h5py
import numpy as np

from smgrid.grids.grid import EASE, Grid
from smgrid.readers.formats.smap import (
    Cells,
    by_index,
    check_moisture,
    degrees,
    radiometer_retrievals,
    release,
    require_fields,
    time_span,
)
from smgrid.readers.hdf5 import dataset, has
from smgrid.readers.problems import UnusableError
from smgrid.readers.protocol import Image, Reader, Request, Retrievals

NAME = "SMAP L2"
_GROUP = "Soil_Moisture_Retrieval_Data"
_MOISTURE = f"{_GROUP}/soil_moisture"
_NEAR = 0.03  # degrees; a third of the smallest cell
# The inputs of the single-channel V algorithm, option 2. Unlike in L3, the albedo and roughness
# with no suffix are the single-channel's; the opacity with no suffix is not.
_EXTRAS = {
    "brightness_temperature": "tb_v_corrected",
    "surface_temperature": "surface_temperature",
    "vegetation_opacity": "vegetation_opacity_option2",
    "albedo": "albedo",
    "roughness": "roughness_coefficient",
    "clay_fraction": "clay_fraction",
    "incidence_angle": "boresight_incidence",
}


def _detect(file: h5py.File) -> bool:
    return has(file, _MOISTURE) and dataset(file, _MOISTURE).rank == 1


def _scan(file: h5py.File, path: str, request: Request) -> tuple[Grid | None, list[Image]]:
    group = file[_GROUP]
    check_moisture(file, _MOISTURE)
    places = ("EASE_row_index", "EASE_column_index", "latitude", "longitude")
    require_fields(group, "", "tb_time_seconds", *places)
    lattice, cells = _locate(group)
    if not cells.indices.size:
        return None, []
    # A whole half orbit reaches both poles, and is as good as global.
    grid = lattice if 2 * (hull := cells.hull(lattice)).size > lattice.size else hull
    fields = cells.inside(request.crop(grid)).fields(group, "", file[_MOISTURE].shape)
    if not (span := time_span(fields.stored("tb_time_seconds"), "tb_time_seconds")):
        return grid, []
    where = (path, NAME, (), grid, *span, *release(file, path))
    return grid, [Image(*where, variable="soil_moisture", timing="retrieval")]


def _locate(group: h5py.Group) -> tuple[Grid, Cells]:
    """The lattice on which the indices give the cells' own latitudes and longitudes."""
    known, lat, lon = degrees(group, "")
    for lattice in (EASE["36km"], EASE["9km"]):
        cells = by_index(group, "", lattice)
        if (
            np.array_equal(cells.indices, known)
            and (np.abs(lattice.lat[cells.rows] - lat) < _NEAR).all()
            and (np.abs(lattice.lon[cells.cols] - lon) < _NEAR).all()
        ):
            return lattice, cells
    raise UnusableError(
        "its EASE indices do not match its latitudes and longitudes on the global grid of 36 or "
        "9 km; use the file as distributed"
    )


def _load(file: h5py.File, image: Image, window: Grid, quality: str, extras: bool) -> Retrievals:
    cells = by_index(file[_GROUP], "", image.grid.lattice).inside(window)
    fields = cells.fields(file[_GROUP], "", file[_MOISTURE].shape)
    return cells.spread(radiometer_retrievals(fields, quality, _EXTRAS if extras else {}), window)


READER = Reader(NAME, _scan, _load, detect=_detect, variable="soil_moisture")
