"""``export``: choose the format, check the files that it would write, and write them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.paths import Location, check_files, local_path, writing
from smgrid.cube.schema import PERIODS, own_periods
from smgrid.grids.slots import Moment
from smgrid.ingestion.inputs import CubeLike, as_dataset
from smgrid.parallel.tasks import tracker
from smgrid.writers.csv import series_tables, write_csv_parts
from smgrid.writers.geotiff import map_names, write_maps
from smgrid.writers.netcdf import daily_names, write_daily, write_netcdf
from smgrid.writers.results import is_result, write_result
from smgrid.writers.selection import Points, Selection, select

_FORMATS = ("netcdf", "daily", "geotiff", "csv")
_SUFFIXES = {
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".csv": "csv",
    ".tif": "geotiff",
    ".tiff": "geotiff",
}
_MOST_ROWS = 50_000_000
_MOST_BYTES_AT_ONCE = 500_000_000


def export(
    dataset: CubeLike,
    path: Location,
    *,
    format: str | None = None,
    variables: str | Sequence[str] | None = None,
    bbox: str | Sequence[float] | None = None,
    points: Points | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write CF NetCDF, cloud-optimised GeoTIFF or CSV, and return the files that were written.

    Parameters
    ----------
    dataset
        A Dataset or DataArray, lazy or in memory, or a path or a table. Its times may be uneven,
        and a map needs no time. The result of a validation, a comparison or a proxy becomes a
        folder of tables; cross-validation scores and SM2RAIN parameters become one table.
    path
        A local ``.nc``, ``.csv`` or ``.tif`` file, or a folder.
    format
        ``"netcdf"`` or ``"csv"`` for one file; ``"daily"`` (a NetCDF file for each day) or
        ``"geotiff"`` (a file for each map) for a folder. By default the suffix decides.
    variables
        The default is all of them. In a CSV file it is all that have time, and ``status`` too for
        a product that was made from a table.
    bbox
        ``(west, south, east, north)`` in degrees, or ``"conus"``. It may cross the date line.
    points
        A list of ``(lat, lon)``. Each gives the cell that holds it, or the nearest point.
    start, end
        The first and the last time, in UTC. A date, a month or a year is taken whole.
    overwrite
        Replace files that exist.

    Examples
    --------
    >>> cube = smgrid.sample()
    >>> [file.name for file in smgrid.export(cube, "cube.nc")]
    ['cube.nc']
    >>> place = float(cube["lat"][0]), float(cube["lon"][0])
    >>> (table,) = smgrid.export(cube, "site.csv", variables="soil_moisture", points=[place])
    >>> table.read_text().splitlines()[0]
    'lat,lon,time,soil_moisture'
    """
    dataset = as_dataset(dataset)
    named = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables or ()))
    if is_result(dataset, None if format == "csv" else path):
        if named or any(each is not None for each in (bbox, points, start, end)):
            raise SmgridError(f"{path}: this result is written whole, so no part can be chosen.")
        if format and _format_of(path, format) != "csv" and not local_path(path).suffix:
            raise SmgridError(f"{path}: this result is written as tables, or as one .nc file.")
        return write_result(dataset, path, overwrite=overwrite)

    form, selection = _format_of(path, format), select(dataset, named, bbox, points, start, end)
    source = dataset.encoding.get("source")
    paths = _paths(selection, local_path(path), form, Path(source or "smgrid").stem)
    check_files(paths, [source], overwrite)
    if form == "csv":
        write_csv_parts(_tables(selection, named, dataset.encoding.get(PERIODS)), paths[0])
        return paths
    data = selection.data
    if source is None and data.nbytes <= _MOST_BYTES_AT_ONCE:
        data = data.compute()  # or else a method would run again for each of its variables
    selection = replace(selection, data=_without_averaged_flags(data))
    with writing(path):
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        if form == "netcdf":
            write_netcdf(selection, paths[0])
        else:
            (write_daily if form == "daily" else write_maps)(selection, paths)
    return paths


def _format_of(path: Location, asked: str | None) -> str:
    implied = _SUFFIXES.get(local_path(path).suffix.lower())
    chosen = str(asked).lower() if asked else implied
    if chosen is None:
        raise SmgridError(
            f"The name {path} gives no format. End it in .nc, .csv or .tif, or add "
            f"{option('format', 'geotiff')} or {option('format', 'daily')} for a folder of files."
        )
    if chosen not in _FORMATS:
        raise SmgridError(f"There is no format {asked!r}; choose from {', '.join(_FORMATS)}.")
    if implied not in (None, chosen):
        remedy = "Name a folder" if chosen in ("daily", "geotiff") else "Change the name"
        raise SmgridError(f"The name {path} does not fit {option('format', chosen)}. {remedy}.")
    return chosen


def _paths(selection: Selection, path: Path, form: str, prefix: str) -> list[Path]:
    if form == "daily":
        return [path / name for name in daily_names(selection, prefix)]
    if form != "geotiff":
        return [path]
    names = map_names(selection)
    if path.suffix.lower() not in _SUFFIXES:
        return [path / name for name in names]
    if len(names) > 1:
        raise SmgridError(
            f"{path} can hold one map, but there are {len(names):,}. Name a folder and add "
            f"{option('format', 'geotiff')}, or choose one map with "
            f"{option('variables', flag='variable')}, {option('start')} and {option('end')}."
        )
    return [path]


def _without_averaged_flags(data: xr.Dataset) -> xr.Dataset:
    """A mean of flags is a plain number, though xarray keeps the flags' attributes on it."""
    data = data.copy()
    for array in data.values():
        if "flag_meanings" in array.attrs and array.dtype.kind == "f" and (array % 1 > 0).any():
            array.attrs = {k: v for k, v in array.attrs.items() if not k.startswith("flag_")}
    return data


def _tables(selection: Selection, named: list[str], periods: dict | None) -> Iterator[pd.DataFrame]:
    """The rows of a CSV file. With the ``periods`` of a table, each site keeps to its own."""
    places, slots = math.prod(selection.geometry.shape), selection.data.sizes.get("time", 1)
    in_memory = all(array.chunks is None for array in selection.data.values())
    if places * slots > _MOST_ROWS and not (in_memory and selection.is_points):
        raise SmgridError(
            f"{places:,} places at {slots:,} times are more than the {_MOST_ROWS:,} rows of a CSV "
            f"file. Choose a part with {option('points', flag='pixel')}, {option('bbox')}, "
            f"{option('start')} or {option('end')}, or export NetCDF."
        )
    data = _without_averaged_flags(selection.as_points().data)
    names = named or selection.columns()
    if periods and not named and "status" in data and "status" not in names:
        names.append("status")
    if layered := [str(n) for n, a in data.items() if "time" in a.dims and n not in names]:
        warn(f"{', '.join(layered)} cannot be a column of a CSV file, and is left out.")
        data = data.drop_vars(layered)
    data.encoding = {"source": selection.source, PERIODS: periods or {}}
    inside = own_periods(data)
    if inside is not None and not _within(data["time"].values, periods or {}):
        inside = None  # the user has changed the times since the table was read
    static, done = [name for name in names if "time" not in data[name].dims], 0
    with tracker.get()("Writing", places) as advance:
        for table in series_tables(data, static):
            yield table if inside is None else table[inside.ravel()[done : done + len(table)]]
            done += len(table)
            for _ in range(len(table) // slots):
                advance()


def _within(times: np.ndarray, periods: dict) -> bool:
    ends = np.array(list(periods.values()))
    return bool(ends.min() <= times[0] and times[-1] <= ends.max())
