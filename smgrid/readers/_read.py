"""``read``: granules as they are, in canonical names and units."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from smgrid._errors import SmgridError
from smgrid._locations import Location
from smgrid.grids._box import Box, parse_box
from smgrid.grids._coordinates import GRID_MAPPING, coordinates
from smgrid.grids._grid import LATTICES, Grid, cells_in
from smgrid.grids._slots import HOUR
from smgrid.readers._choices import Choices
from smgrid.readers._image import Image, Request
from smgrid.readers._load import rain_images, refuse, retrieval_images
from smgrid.readers._paths import Paths, expand
from smgrid.readers._read_series import datetimes, read_series
from smgrid.readers._registry import scan
from smgrid.readers._series_registry import among_granules, are_series, chosen_offers
from smgrid.readers._smap_quality import check_quality
from smgrid.readers._variables import VARIABLES

_DIMS = ("y", "x", "time")
_NEW_OVERPASS = 3 * HOUR  # a pause in one layer's times that is longer than an orbit


def read(
    paths: Paths,
    *,
    quality: str = "paper",
    bbox: str | Sequence[float] | None = None,
    source: Mapping[str, Location] | None = None,
    variable: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Read the files of one product into memory, at their own places and times.

    For more than fits in memory, or for several products, use ``ingest``.

    Parameters
    ----------
    paths
        Files, folders, globs or URLs.
    quality
        Which values to keep: ``paper``, ``recommended`` or ``all``. For ISMN the first two keep G.
    bbox
        ``"conus"``, or west, south, east and north in degrees.
    source, variable, units
        For stations and series, by canonical name: the input that gives the variable, its name in
        the files, and its units there. See ``ingest``.

    Returns
    -------
    Variables on (y, x, time). Rain is stamped at the end of its interval. Each SMAP overpass is
    stamped with its median time, and ``acquisition_time`` gives each cell's own.
    Stations and series are on (location, time), with one location for each ISMN soil moisture
    sensor, and every time that the files hold.
    """
    check_quality(quality)
    box = parse_box(bbox)
    files, choices = expand(paths), Choices.parse(source, variable, units)
    if are_series(files):
        return read_series(chosen_offers(files, choices, quality, box, refuse), quality)
    found = scan(files, Request(partial(_crop, box=box)))
    if found.bad:
        raise among_granules(found.bad[0])
    choices.refuse_for_granules()
    if len(found.grids) > 1:
        raise SmgridError(
            "These files hold both soil moisture and rain, on different grids. Read each alone, "
            "or ingest them into one cube."
        )
    if not found.images:
        where = f" in the box {box}" if box else ""
        raise SmgridError(f"{paths} holds no data{where}.")

    (name,) = found.grids
    window = _crop(found.extent(name), box)
    if name == "precipitation":
        maps = [
            (image.end, {name: depth}) for image, depth in rain_images(found.images, window, refuse)
        ]
    else:
        maps = sorted(_overpasses(found.images, window, quality), key=lambda pair: pair[0])
    return _dataset(maps, window)


def _crop(grid: Grid, box: Box | None) -> Grid:
    return grid & cells_in(LATTICES[grid.name], box) if box else grid


def _overpasses(
    images: list[Image], window: Grid, quality: str
) -> Iterator[tuple[float, dict[str, np.ndarray]]]:
    """One layer can hold passes from both ends of a day; each becomes a map of its own."""
    for _, image in retrieval_images(images, window, refuse, quality=quality, extras=True):
        times = np.sort(image.seconds[~np.isnan(image.seconds)])
        for group in np.split(times, np.flatnonzero(np.diff(times) > _NEW_OVERPASS) + 1):
            if not group.size:
                continue
            seen = (image.seconds >= group[0]) & (image.seconds <= group[-1])
            kept, _ = image.screen(seen)
            fields = {
                name: np.where(seen if name == "porosity" else kept, values, np.nan)
                for name, values in image.fields.items()
            }
            fields["acquisition_time"] = np.where(seen, image.seconds, np.nan)
            yield float(np.median(group)), fields


def _dataset(maps: list[tuple[float, dict[str, np.ndarray]]], window: Grid) -> xr.Dataset:
    absent = np.full(window.shape, np.nan, np.float32)
    variables: dict[str, Any] = {}
    for name in dict.fromkeys(name for _, fields in maps for name in fields):
        values = np.stack([fields.pop(name, absent) for _, fields in maps], axis=-1)
        attrs = VARIABLES.get(name, {}) | {"grid_mapping": GRID_MAPPING}
        if name == "porosity":
            variables[name] = (_DIMS[:2], np.fmax.reduce(values, axis=-1), attrs)
        else:
            dated = name == "acquisition_time"
            variables[name] = (_DIMS, datetimes(values) if dated else values, attrs)
    times = datetimes(np.array([seconds for seconds, _ in maps], float))
    return xr.Dataset(variables, coordinates(window) | {"time": times})
