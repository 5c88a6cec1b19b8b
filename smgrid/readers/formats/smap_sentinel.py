"""SMAP/Sentinel-1 scenes (SPL2SMAP_S), at 3 km."""

import re

import h5py
import numpy as np

from smgrid.grids import projections
from smgrid.grids.grid import EASE, Grid
from smgrid.readers.formats.smap import (
    Cells,
    by_index,
    check_moisture,
    degrees,
    release,
    require_fields,
    time_span,
)
from smgrid.readers.hdf5 import has
from smgrid.readers.problems import UnusableError
from smgrid.readers.protocol import Image, Reader, Request, Retrievals

NAME = "SMAP/Sentinel-1"
_GROUP, _END = "Soil_Moisture_Retrieval_Data_3km", "_3km"
_MOISTURE = f"{_GROUP}/soil_moisture{_END}"
_TIME = "spacecraft_overpass_time_seconds"  # SMAP's; the radar's can be a day from it
_SCENE = re.compile(r"SMAP_L2_SM_SP_(\w+)_[A-Z]\d{5}_\d{3}")
_LATTICE = EASE["3km"]
_EXTRAS = {
    "brightness_temperature": "tb_v_disaggregated",
    "backscatter_vv": "sigma0_vv_aggregated",
    "backscatter_vh": "sigma0_vh_aggregated",
    "surface_temperature": "surface_temperature",
    "albedo": "albedo",
}


def _cells(group: h5py.Group) -> Cells:
    if f"latitude{_END}" not in group or f"longitude{_END}" not in group:
        require_fields(group, _END, "EASE_row_index", "EASE_column_index")
        return by_index(group, _END, _LATTICE)
    known, lat, lon = degrees(group, _END)
    if (found := _LATTICE.positions(projections.y_of(lat), projections.x_of(lon))) is None:
        raise UnusableError("its cells are not those of the global EASE-Grid 2.0 at 3 km")
    return Cells(known, *found)


def _scan(file: h5py.File, path: str, request: Request) -> tuple[Grid | None, list[Image]]:
    group = file[_GROUP]
    check_moisture(file, _MOISTURE)
    require_fields(group, _END, _TIME)
    if not (cells := _cells(group)).indices.size:
        return None, []
    grid = cells.hull(_LATTICE)
    fields = cells.inside(request.crop(grid)).fields(group, _END, file[_MOISTURE].shape)
    if not (span := time_span(fields.stored(_TIME), _TIME + _END)):
        return grid, []
    scene = named[1] if (named := _SCENE.search(path)) else str(grid.box)
    where = (path, NAME, (), grid, *span, *release(file, path))
    return grid, [Image(*where, variable="soil_moisture", timing="retrieval", scene=scene)]


def _load(file: h5py.File, image: Image, window: Grid, quality: str, extras: bool) -> Retrievals:
    cells = _cells(file[_GROUP]).inside(window)
    fields = cells.fields(file[_GROUP], _END, file[_MOISTURE].shape)
    moisture, inputs = fields.floats("soil_moisture"), fields.those_of(_EXTRAS)
    # Where the radar did not look, a time would hide the next scene of the same SMAP pass.
    seen = ~(np.isnan(moisture) & np.isnan(inputs.get("backscatter_vv", moisture)))
    failed = {}
    if quality != "all":
        failed["quality flag set"] = fields.needed_for(quality, "retrieval_qual_flag") != 0
    failed["outside 0 to 1"] = (moisture < 0) | (moisture > 1)
    seconds = np.where(seen, fields.seconds(_TIME), np.nan)
    values = {"soil_moisture": moisture} | (inputs if extras else {})
    return cells.spread(Retrievals(seconds, values, failed), window)


READER = Reader(
    NAME,
    _scan,
    _load,
    detect=lambda file: has(file, _MOISTURE),
    variable="soil_moisture",
    extras=tuple(_EXTRAS),
)
