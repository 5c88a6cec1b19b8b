"""Products whose files are nearly CF, brought to the form that the reader of CF grids takes."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from smgrid.readers.files import FileOpener, Member, local_copy
from smgrid.readers.formats import modis
from smgrid.readers.formats.cf_arrays import Array, Group, Input, open_input
from smgrid.readers.problems import UnusableError

_HDF4 = b"\x0e\x03\x13\x01"
_L4_LAYER = re.compile(r"(\w+_Data_)?sm_(surface|rootzone|profile)(_analysis|_forecast)?")
_NORTH, _EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
_EASE_MAPPING = "lambert_cylindrical_equal_area"


@contextmanager
def open_grid(path: str) -> Iterator[Input]:
    with open_input(path, _as_cf) as source:
        if is_trmm_hdf4(path):
            source.parts[""] = _trmm(path)
        yield source


def is_trmm_hdf4(path: str) -> bool:
    if "3B42" not in os.path.basename(path):
        return False
    with FileOpener() as opener:
        return opener.start(Member(path), len(_HDF4)) == _HDF4


def _as_cf(part: Group) -> Group:
    if any(_L4_LAYER.fullmatch(name) for name in part.arrays) and (
        part.grouped or "cell_lat" in part.arrays or "SMAP" in str(part.attrs)
    ):
        return _smap_l4(part)
    # gridMET's files of the day's highest and lowest temperature both call it air_temperature.
    if (air := part.arrays.get("air_temperature")) and (
        extreme := {air.text("standard_name"), air.text("long_name")} & {"tmmx", "tmmn"}
    ):
        others = {name: array for name, array in part.arrays.items() if array is not air}
        return Group(part.attrs, others | {name: replace(air, name=name) for name in extreme})
    return part


def _held(name: str, dims: tuple[str, ...], values: np.ndarray, attrs: dict[str, Any]) -> Array:
    return Array(name, dims, values.shape, None, attrs, values.__getitem__)


def _smap_l4(part: Group) -> Group:
    """Its x and y are metres, or degrees once regridded. A subset may have only cell_lat."""
    arrays = dict(part.arrays)
    layer = next(array for name, array in arrays.items() if _L4_LAYER.fullmatch(name))
    if all(name in arrays and len(arrays[name].dims) == 1 for name in "yx"):
        y, x = (arrays[name].numbers() for name in "yx")
    elif all(name in arrays and len(arrays[name].dims) == 2 for name in ("cell_lat", "cell_lon")):
        y, x = arrays["cell_lat"].numbers(np.s_[:, 0]), arrays["cell_lon"].numbers(np.s_[0, :])
    else:
        return part
    mapping, placed = arrays.get(layer.text("grid_mapping").lstrip("/")), {}
    if max(np.abs(y).max(initial=0), np.abs(x).max(initial=0)) <= 360:
        units = _NORTH, _EAST
    elif mapping is None or mapping.text("grid_mapping_name") in ("", _EASE_MAPPING):
        # Some releases give the Earth's axes in km, or under names that CF does not have.
        arrays["ease"] = _held("ease", (), np.zeros(()), {"crs_wkt": "EPSG:6933"})
        units, placed = ({"units": "m"}, {"units": "m"}), {"grid_mapping": "ease"}
    else:
        return part
    for name, array in arrays.items():
        dims = array.dims
        # Without dimension scales, each group has dimensions of its own.
        if array.shape[-2:] == (y.size, x.size) and not {"y", "x"} <= {*dims}:
            dims = (*dims[:-2], "y", "x")
        arrays[name] = replace(array, dims=dims, attrs={**array.attrs, **placed})
    for name, values, attrs in zip("yx", (y, x), units, strict=True):
        arrays[name] = _held(name, (name,), values, attrs)
    return replace(part, arrays=arrays)


def _trmm(path: str) -> Group:
    """A native 3B42 granule has no coordinates, only a header that gives its edges."""
    with local_copy(path) as local, modis.opened(local) as file:
        attrs = file.attributes()
        if "precipitation" not in file.datasets():
            raise UnusableError("it has no precipitation; use the file as distributed")
        with modis.selected(file, "precipitation") as array:
            rain, own = array.get(), array.attributes()
    header = dict(re.findall(r"(\w+)=([^;]*);", attrs.get("GridHeader", "")))
    west = float(header.get("WestBoundingCoordinate", -180))
    east = float(header.get("EastBoundingCoordinate", 180))
    south = float(header.get("SouthBoundingCoordinate", -50))
    north = float(header.get("NorthBoundingCoordinate", 50))
    lon, lat = np.arange(west + 0.125, east, 0.25), np.arange(south + 0.125, north, 0.25)
    if rain.shape[-2:] != (lon.size, lat.size) or rain.size != lon.size * lat.size:
        raise UnusableError(f"its rain has shape {rain.shape}, unlike the grid in its header")
    arrays = (
        _held("precipitation", ("lon", "lat"), rain.reshape(lon.size, lat.size), own),
        _held("lat", ("lat",), lat, _NORTH),
        _held("lon", ("lon",), lon, _EAST),
    )
    return Group(attrs, {array.name: array for array in arrays})
