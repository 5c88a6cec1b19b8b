"""``read``: granules, stations and tables as they are, in smgrid's names and units."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.limits import MOST_VALUES, check_points
from smgrid.core.paths import Location
from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import DAY_MEAN, MOISTURE, VARIABLES, attributes_of
from smgrid.grids.box import Box, parse_box
from smgrid.grids.grid import GRID_MAPPING, Grid, cells_in, cells_under, coordinates
from smgrid.readers.catalogue import scan
from smgrid.readers.choices import Choices
from smgrid.readers.files import Paths, inputs_of
from smgrid.readers.formats.parflow import read_unplaced
from smgrid.readers.intervals import (
    cadence,
    fills_its_step,
    images_with_intervals,
    one_warning_each,
    read_part,
)
from smgrid.readers.load import Loader
from smgrid.readers.problems import impossible, refuse
from smgrid.readers.products import check_quality
from smgrid.readers.protocol import Image, Place, Request, Retrievals, SeriesSource, TimeSeries
from smgrid.readers.sources import are_series, grid_sources, series_sources

DIMS = ("location", "time")
_COORDINATES = {
    "lat": {"units": "degrees_north", "standard_name": "latitude"},
    "lon": {"units": "degrees_east", "standard_name": "longitude"},
    "depth_from": {"units": "m", "long_name": "depth of the top of the sensor"},
    "depth_to": {"units": "m", "long_name": "depth of the bottom of the sensor"},
    "values_removed": {"long_name": "number of values that quality rules removed"},
}
_DIMS = ("y", "x", "time")
_NEW_OVERPASS = 3 * HOUR  # a pause in one layer's times that is longer than an orbit

Fields = dict[str, np.ndarray]


def read(
    paths: Paths | pd.DataFrame,
    *,
    bbox: str | Sequence[float] | None = None,
    quality: str = "paper",
    source: Mapping[str, Location] | None = None,
    variable: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Read the files of one product into memory, at their own places and times.

    For more than fits in memory, or for several products, use ``ingest``.

    Parameters
    ----------
    paths
        Files, folders, globs or URLs, whose formats are detected from content; or a table as a
        ``pandas.DataFrame``.
    bbox
        ``"conus"``, or west, south, east and north in degrees. By default, all that the files span.
    quality
        Which values to keep: ``paper``, ``recommended`` or ``all``. For ISMN the first two keep
        those flagged G.
    source
        Where two inputs give a variable, the path or the product to use:
        ``{"soil_moisture": path}``.
    variable, units
        A variable's name and units in the files, where the product is unknown or they are not the
        usual ones: ``variable={"soil_moisture": "vwc"}, units={"soil_moisture": "vol%"}``.
        In a grid, any other name, such as ``ndvi``, adds an ancillary map.

    Returns
    -------
    xarray.Dataset
        In smgrid's names and units, with NaN for what is missing or screened out. Soil moisture
        comes first, then rain, porosity, air temperature, retrieval inputs, ancillaries by name,
        and ``acquisition_time``. Times are UTC, and rain is stamped at the end of its interval.

        Grids are on (y, x, time). Each SMAP overpass is stamped with its median time, and
        ``acquisition_time`` gives each cell's own. A map with no time is on (y, x), and a
        projected grid has 2-D ``lat`` and ``lon``.

        Stations, series and tables are on (location, time), with one location for each soil
        moisture sensor, and every time that the files hold.

    Raises
    ------
    SmgridError
        If a file is unreadable or ambiguous, if the files are of several grids or series
        products, or if a variable would have over a billion values.

    See Also
    --------
    ingest : Put several products on one grid and even times, in a store.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"date": ["2024-05-01", "2024-05-02"], "VWC (%)": [25.0, 12.5]})
    >>> table.to_csv("probe.csv", index=False)
    >>> smgrid.read("probe.csv")["soil_moisture"].values.tolist()
    [[0.25, 0.125]]
    >>> smgrid.read(table).sizes["time"]
    2
    """
    check_quality(quality)
    box = parse_box(bbox)
    files, choices = inputs_of(paths), Choices.parse(source, variable, units)
    if are_series(files):
        return _read_series(series_sources(files, choices, quality, box, refuse), quality)
    if (bare := read_unplaced(files, choices.names, choices.units, box)) is not None:
        return bare
    return _read_grids(files, choices, quality, box)


def _read_series(chosen: dict[str, SeriesSource], quality: str) -> xr.Dataset:
    leading = next(iter(chosen.values()))
    if len(products := {source.product for source in chosen.values()}) > 1:
        raise SmgridError(
            f"These files hold {' and '.join(sorted(products))}, at different places and times. "
            "Read each alone, or ingest them into one cube."
        )
    sites = {place.site for place in leading.places}
    by_variable = {
        variable: _series_of(source, sites, quality) for variable, source in chosen.items()
    }
    rows = by_variable[leading.variable]
    times = np.unique(np.concatenate([_axis(t) for own in by_variable.values() for t in own]))
    if not times.size:
        raise SmgridError(f"{next(iter(leading.files))} holds no records.")
    readings = sum(series.seconds.size for own in by_variable.values() for series in own)
    remedy = f"Give {option('bbox')} or fewer sites, or ingest them"
    check_points(len(rows), times.size, readings / len(rows), 1, remedy)

    variables: dict[str, Any] = {}
    for variable, own in by_variable.items():
        at_site = defaultdict(list)
        for series in own:
            at_site[series.place.site].append(series)
        values = np.full((len(rows), times.size), np.nan, np.float32)
        for row, series in zip(values, rows, strict=True):
            _fill_row(row, times, [series] if own is rows else at_site[series.place.site], variable)
        means = variable in MOISTURE and all(np.all(each.spans == DAY) for each in own)
        variables[variable] = (DIMS, values, VARIABLES[variable] | (DAY_MEAN if means else {}))
    if leading.variable in MOISTURE and any(series.stamps is not None for series in rows):
        acquired = np.full((len(rows), times.size), np.nan)
        for row, series in zip(acquired, rows, strict=True):
            seen = ~np.isnan(series.values)
            row[np.searchsorted(times, _axis(series)[seen])] = series.seconds[seen]
        variables["acquisition_time"] = (DIMS, _datetimes(acquired))
    removed = [sum(series.screen()[1].values()) for series in rows]
    coords = point_coordinates([series.place for series in rows], removed)
    return xr.Dataset(variables, coords | {"time": _datetimes(times)})


def point_coordinates(places: list[Place], removed: list[int]) -> dict[str, Any]:
    rows = [{"lat": place.lat, "lon": place.lon, **dict(place.labels)} for place in places]
    columns = {name: [row[name] for row in rows] for name in rows[0]} | {"values_removed": removed}
    if np.isnan(columns["lat"] + columns["lon"]).all():  # a table need not say where it is
        del columns["lat"], columns["lon"]
    # As objects, text is stored at variable length, the one form that Zarr 3 specifies.
    kinds = {name: object for name, values in columns.items() if isinstance(values[0], str)}
    return {
        name: ("location", np.array(values, kinds.get(name)), _COORDINATES.get(name, {}))
        for name, values in columns.items()
    }


def _datetimes(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1000).astype("datetime64[ms]").astype("datetime64[ns]")


def _series_of(source: SeriesSource, sites: set[tuple], quality: str) -> list[TimeSeries]:
    wanted = {path: [p for p in places if p.site in sites] for path, places in source.files.items()}
    found = [
        series
        for part in source.parts(wanted)
        for series in read_part(part, source.variable, refuse)
    ]
    for series in found if quality != "all" else ():
        series.failed |= impossible(source.variable, series.values)
    for warning in one_warning_each(found):
        warn(warning)
    return found


def _axis(series: TimeSeries) -> np.ndarray:
    """The file's own time axis, unless two files have put different passes on one stamp."""
    if series.stamps is None or np.unique(series.stamps).size < series.stamps.size:
        return series.seconds
    return series.stamps


def _fill_row(row: np.ndarray, times: np.ndarray, found: list[TimeSeries], variable: str) -> None:
    """The fullest instrument gives the values, and others of the same interval fill its gaps."""
    screened = [(series.screen()[0], series) for series in found]
    screened.sort(key=lambda pair: -np.count_nonzero(~np.isnan(pair[0])))
    rain = variable == "precipitation"
    for values, series in screened:
        if rain:  # a total over a part of the step is not the step's total
            values[~fills_its_step(series)] = np.nan
        fullest = screened[0][1]
        if series is fullest or not rain or cadence(series.seconds) == cadence(fullest.seconds):
            at = np.searchsorted(times, _axis(series))
            row[at] = np.where(np.isnan(row[at]), values, row[at])


def _read_grids(files: list[str], choices: Choices, quality: str, box: Box | None) -> xr.Dataset:
    request = Request(choices.names, choices.units, quality, lambda g: _crop(g, box).span_in(g))
    found = scan(files, request)
    if found.bad:
        raise found.bad[0]
    found, _ = grid_sources(found, choices, {})
    extents = {name: found.extent(name) for name in found.grids}
    if len({extent.name for extent in extents.values()}) > 1:
        raise SmgridError(
            f"These files hold {' and '.join(sorted(extents))}, on different grids. Read each "
            "alone, or ingest them into one cube."
        )
    found.images, _ = images_with_intervals(found.images, None, {})
    if not found.images:
        where = f" in the box {box}" if box else ""
        raise SmgridError(
            f"{files[0]}{' and the rest hold' if files[1:] else ' holds'} no data{where}."
        )
    for warning in sorted({image.warning for image in found.images} - {""}):
        warn(warning)

    window = _crop(reduce(or_, extents.values()), box)
    if (count := len(found.images)) * window.size > MOST_VALUES:
        raise SmgridError(
            f"{count:,} maps of {window.size:,} cells are too many to hold in memory. Give "
            f"{option('bbox')}, or ingest them."
        )
    # By time, and by turn among the passes that share one.
    maps: dict[tuple[float, int], Fields] = defaultdict(dict)
    static: Fields = {}
    with Loader(window, refuse) as loader:
        for name in extents:
            turns: Counter[float] = Counter()
            for seconds, fields in _maps(loader, found.of(name), quality):
                if seconds is None:
                    static |= fields
                else:
                    maps[seconds, turns[seconds]] |= fields
                    turns[seconds] += 1
    own_units = {image.variable: image.units for image in found.images}
    return _dataset(dict(sorted(maps.items())), static, window, own_units)


def _crop(grid: Grid, box: Box | None) -> Grid:
    if box is None:
        return grid
    return cells_in(grid, box) if grid.crs else cells_under(grid, cells_in(grid.lattice, box))


def _maps(
    loader: Loader, images: list[Image], quality: str
) -> Iterator[tuple[float | None, Fields]]:
    if images and images[0].timing == "retrieval":
        for image, found in loader.retrievals(images, quality=quality, extras=True):
            yield from _overpasses(found, image.stamp)
        return
    for image, values in loader.maps(images):
        own = image.start if image.stamp is None else image.stamp
        seconds = {"total": image.end, "static": None}.get(image.timing, own)
        yield seconds, {image.variable: values}


def _overpasses(image: Retrievals, stamp: float | None) -> Iterator[tuple[float, Fields]]:
    """A layer with no stamp can hold passes from both ends of a day; each becomes a map."""
    times = np.sort(image.seconds[~np.isnan(image.seconds)])
    pauses = np.flatnonzero(np.diff(times) > _NEW_OVERPASS) + 1
    for group in np.split(times, pauses) if stamp is None else [times]:
        if not group.size:
            if stamp is not None:
                yield stamp, {name: np.full_like(a, np.nan) for name, a in image.fields.items()}
            continue
        seen = (image.seconds >= group[0]) & (image.seconds <= group[-1])
        kept, _ = image.screen(seen)
        fields = {
            name: np.where(seen if name == "porosity" else kept, values, np.nan)
            for name, values in image.fields.items()
        }
        fields["acquisition_time"] = np.where(seen, image.seconds, np.nan)
        yield float(np.median(group)) if stamp is None else stamp, fields


def _dataset(
    maps: dict[tuple[float, int], Fields], static: Fields, window: Grid, units: dict[str, str]
) -> xr.Dataset:
    # Tiles with one stamp make one map.
    for seconds, turn in [key for key in maps if key[1]]:
        first, later = maps[seconds, 0], maps[seconds, turn]
        if all(np.isnan(first[name] + later[name]).all() for name in later.keys() & first.keys()):
            for name, values in maps.pop((seconds, turn)).items():
                first[name] = np.fmax(first.get(name, values), values)

    def attrs(name: str) -> dict[str, str]:
        return attributes_of(name, units.get(name, "")) | {"grid_mapping": GRID_MAPPING}

    absent = np.full(window.shape, np.nan, np.float32)
    variables: dict[str, Any] = {}
    for name in dict.fromkeys(name for fields in maps.values() for name in fields):
        values = np.stack([fields.pop(name, absent) for fields in maps.values()], axis=-1)
        if name == "porosity":
            static.setdefault(name, np.fmax.reduce(values, axis=-1))
        else:
            dated = name == "acquisition_time"
            variables[name] = (_DIMS, _datetimes(values) if dated else values, attrs(name))
    times = {"time": _datetimes(np.array([seconds for seconds, _ in maps], float))}
    variables |= {name: (_DIMS[:2], values, attrs(name)) for name, values in static.items()}
    variables = {name: variables[name] for name in sorted(variables, key=_order)}
    return xr.Dataset(variables, coordinates(window) | (times if maps else {}))


def _order(name: str) -> tuple[bool, int, str]:
    """smgrid's variables in their usual order, then ancillaries by name, then the times."""
    return name == "acquisition_time", [*VARIABLES, name].index(name), name
