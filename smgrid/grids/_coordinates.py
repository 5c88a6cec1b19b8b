"""A grid as CF coordinates."""

from typing import Any

import pyproj

from smgrid.grids import _ease
from smgrid.grids._grid import Grid

GRID_MAPPING = "crs"
_LAT = {"standard_name": "latitude", "units": "degrees_north"}
_LON = {"standard_name": "longitude", "units": "degrees_east"}


def coordinates(grid: Grid) -> dict[str, Any]:
    """``y``, ``x``, ``lat``, ``lon`` and the grid mapping, for an xarray constructor."""
    y, x = _LAT, _LON
    crs = pyproj.CRS(grid.crs or (4326 if grid.in_degrees else _ease.EPSG))
    if not grid.in_degrees:
        unit = crs.axis_info[0].unit_name.replace("metre", "m")
        y, x = ({"standard_name": f"projection_{axis}_coordinate", "units": unit} for axis in "yx")
    return {
        "y": ("y", grid.y, y | {"axis": "Y"}),
        "x": ("x", grid.x, x | {"axis": "X"}),
        "lat": (("y", "x") if grid.crs else "y", grid.lat, _LAT),
        "lon": (("y", "x") if grid.crs else "x", grid.lon, _LON),
        GRID_MAPPING: ((), 0, crs.to_cf() | {"long_name": grid.name}),
    }
