"""Cloud-optimised GeoTIFF: a file for each variable and slot."""

import re
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.extras import require
from smgrid.core.paths import replacing
from smgrid.grids.raster import Raster
from smgrid.parallel.tasks import tracker
from smgrid.writers.selection import Selection, by_time

_TAGS = ("long_name", "standard_name", "units", "flag_masks", "flag_values", "flag_meanings")
# An average in an overview would make flags that mean something else.
_OPTIONS = {"compress": "deflate", "level": 1, "predictor": "yes", "resampling": "nearest"}


def map_names(selection: Selection) -> list[str]:
    """The files, in the order of writing. Raises if the selection has no maps."""
    require("rasterio", "geotiff")
    _raster(selection)
    stamps = [re.sub("[-:Z]", "", time) for time in _times(selection)]
    if len(minutes := {stamp[:13] for stamp in stamps}) == len(stamps):
        stamps = sorted(minutes)
    names = []
    for name, variable in _maps(selection).items():
        stem = re.sub(r"[^\w-]", "_", name)
        timed = "time" in variable.dims
        names += [f"{stem}_{stamp}Z.tif" for stamp in stamps] if timed else [f"{stem}.tif"]
    if not names:
        raise SmgridError(f"None of these variables of {selection.source} is a map. Try NetCDF.")
    if len(set(names)) < len(names):
        raise SmgridError(f"Two maps of {selection.source} would have the same name. Try NetCDF.")
    return names


def write_maps(selection: Selection, paths: list[Path]) -> None:
    rasterio, raster = require("rasterio", "geotiff"), _raster(selection)
    code, shape = raster.crs.to_epsg(), selection.geometry.shape
    profile = _OPTIONS | {
        "driver": "COG",
        "height": shape[0],
        "width": shape[1],
        "crs": rasterio.CRS.from_user_input(code or raster.crs.to_wkt()),
        "transform": rasterio.Affine.from_gdal(*raster.transform),
    }
    history = {k: v for k, v in selection.data.attrs.items() if k in ("smgrid_version", "comment")}
    targets = iter(paths)
    for name, variable in _maps(selection).items():
        tags = history | {k: _text(variable.attrs[k]) for k in _TAGS if k in variable.attrs}
        times, maps = _slots(name, variable, selection, paths[0].parent)
        with rasterio.Env(), tracker.get()(f"Writing {name}", len(times)) as advance:
            for values, time in zip(maps, times, strict=True):
                bands = values.reshape(-1, *shape)
                bands = bands[:, ::-1] if raster.grid.dy > 0 else bands  # north first
                bands = bands.view(np.uint8) if bands.dtype == bool else bands
                nodata = np.nan if bands.dtype.kind == "f" else None
                layout = {"count": len(bands), "dtype": bands.dtype, "nodata": nodata}
                # Made in memory, since GDAL does not always raise when a disk is full.
                with rasterio.MemoryFile() as memory:
                    with memory.open(**profile, **layout) as image:
                        image.write(bands)
                        image.update_tags(**tags, **({"time": time} if time else {}))
                        image.descriptions = [name] * len(bands)
                        image.units = [tags.get("units", "")] * len(bands)
                    with replacing(next(targets)) as draft:
                        draft.write_bytes(memory.read())
                advance()


def _slots(
    name: str, variable: xr.Variable, selection: Selection, scratch: Path
) -> tuple[list[str], Iterable[np.ndarray]]:
    if "time" not in variable.dims:
        return [""], [variable.values]
    slots = by_time(name, variable, scratch)
    return _times(selection), chain([next(slots)], slots)  # reading ends before writing begins


def _raster(selection: Selection) -> Raster:
    if selection.is_points:
        raise SmgridError(f"A GeoTIFF needs a grid, not points. Export {selection.source} as CSV.")
    if selection.geometry.raster is None:
        raise SmgridError(
            f"{selection.source} cannot be placed on a map: a GeoTIFF needs evenly spaced lat and "
            "lon, or y and x with a grid mapping, from west to east. Export NetCDF instead."
        )
    return selection.geometry.raster


def _maps(selection: Selection) -> dict[str, xr.Variable]:
    return {
        str(name): array.variable.transpose(..., *selection.dims)
        for name, array in selection.data.data_vars.items()
        if set(selection.dims) <= set(array.dims) and array.dtype.kind in "fiub"
    }


def _times(selection: Selection) -> list[str]:
    if not selection.has_time:
        return []
    return np.datetime_as_string(selection.data["time"].values, "s", "UTC").tolist()


def _text(value: object) -> str:
    return value if isinstance(value, str) else " ".join(map(str, np.ravel(np.asarray(value))))
