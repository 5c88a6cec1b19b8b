"""``inspect``: what each file is taken for, without writing anything."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pandas as pd

from smgrid.core.errors import SmgridError, command, warn
from smgrid.core.paths import is_remote
from smgrid.core.units import DAY
from smgrid.core.variables import MOISTURE, attributes_of
from smgrid.cube.open import cube_or_none
from smgrid.grids.box import Box
from smgrid.grids.grid import Grid
from smgrid.ingestion.plausibility import implausible, record_of, sample_of
from smgrid.readers.catalogue import scan
from smgrid.readers.choices import Choices
from smgrid.readers.files import Paths, inputs_of
from smgrid.readers.formats import table
from smgrid.readers.formats.parflow import read_unplaced
from smgrid.readers.intervals import cadence, images_with_intervals, one_warning_each, read_part
from smgrid.readers.load import Loader
from smgrid.readers.problems import GranuleError, OnBad, impossible
from smgrid.readers.protocol import Image, Request, SeriesSource, TimeSeries
from smgrid.readers.registry import reader_of
from smgrid.readers.sources import grid_sources, series_sources

_TEXTS = ("file", "product", "variable", "read_from", "units", "zone", "stamps", "grid")
_NUMBERS = ("locations", "west", "south", "east", "north", "missing", "mean")
_COLUMNS = (*_TEXTS, "interval", "start", "end", *_NUMBERS, "warnings", "problems")
_MOST_MAPS = 8  # that are read of each variable
_MOST_ACROSS = 4000  # cells that are read along each side of a map; the world at 9 km has fewer

_Row = dict[str, Any]


def inspect(
    paths: Paths | pd.DataFrame,
    *,
    variable: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Say what each file is taken for. Nothing is written, and a file in doubt stops no other.

    Parameters
    ----------
    paths
        Files, folders, globs or URLs; or a table as a ``pandas.DataFrame``. The granules or
        stations of one format in a folder are described together, and each table alone.
    variable, units
        A variable's name and units in the files, as for ``read``.

    Returns
    -------
    pandas.DataFrame
        A row for each variable of each file, or one row for a file that cannot be read. It gives
        the ``product``, the ``variable``, what it is ``read_from`` and the ``units`` that it is
        put in; the clock's ``zone``, the usual ``interval``, how the ``stamps`` were taken, and the
        ``start`` and ``end`` in UTC; the ``grid``, the number of ``locations`` and their ``west``,
        ``south``, ``east`` and ``north``; the share ``missing`` and the ``mean`` of the rest; and
        the file's ``warnings`` and ``problems``, each a tuple of messages. See docs/inspect.md.

    Examples
    --------
    >>> import pandas as pd
    >>> days = pd.date_range("2024-05-01", periods=4)
    >>> found = smgrid.inspect(pd.DataFrame({"date": days, "VWC (%)": [25, 20, None, 15]}))
    >>> found[["variable", "units", "missing"]].values.tolist()
    [['soil_moisture', 'm3 m-3', 0.25]]
    """
    choices, rows = Choices.parse(None, variable, units), []
    entries = [paths] if isinstance(paths, str | os.PathLike | pd.DataFrame) else list(paths)
    if not entries:
        raise SmgridError("No input was given.")
    for entry in entries:
        try:
            groups = list(_groups(entry))
        except SmgridError as error:
            rows.append({"file": str(entry), "warnings": (), "problems": (str(error),)})
            continue
        for name, files, are_points in groups:
            rows += _described(name, files, are_points, choices)
    found = pd.DataFrame(rows, columns=list(_COLUMNS))
    found[list(_TEXTS)] = found[list(_TEXTS)].map(lambda text: "" if pd.isna(text) else text)
    found[list(_NUMBERS)] = found[list(_NUMBERS)].astype(float)
    found["locations"] = found["locations"].fillna(0).astype(int)
    found["interval"] = pd.to_timedelta(found["interval"].astype(float), unit="s")
    for column in ("start", "end"):
        found[column] = pd.to_datetime(found[column].astype(float).round(), unit="s")
    return found


def _groups(entry: Any) -> Iterator[tuple[str, list[str], bool]]:
    """The name of what is described as one, its files, and whether they are points."""
    files, by_reader = inputs_of(entry), defaultdict(list)
    for path in files:
        try:
            reader = reader_of(path)
        except GranuleError:  # reading it gives the cause
            yield _shown(path), [path], True
            continue
        by_reader[reader, path if reader is table.READER else ""].append(path)
    for (reader, _), own in by_reader.items():
        name = f"{entry} ({len(own):,} files)" if own[1:] else _shown(own[0])
        yield name, own, bool(reader.sources)


def _shown(path: str) -> str:
    return str(path) if is_remote(path) else path.removeprefix(os.getcwd() + os.sep)


def _described(name: str, files: list[str], are_points: bool, choices: Choices) -> list[_Row]:
    errors: list[SmgridError] = []
    rows: list[_Row] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            if are_points and files[0].endswith("/") and cube_or_none(files[0]) is not None:
                raise SmgridError(f"It is a cube or a product, which {command('info')} describes.")
            if len(files) == 1:
                reader_of(files[0])
            for row in (_series if are_points else _grids)(name, files, choices, errors.append):
                rows.append(row)
        except SmgridError as error:
            if rows or not errors:  # else it only says that nothing was left to read
                errors.append(error)
    said = (str(each.message) for each in caught if each.category is UserWarning)
    notes = {"warnings": (*dict.fromkeys(said),), "problems": (*dict.fromkeys(map(str, errors)),)}
    return [{"file": name, **row, **notes} for row in rows or [{}]]


# Series and tables


def _series(name: str, files: list[str], choices: Choices, on_bad: OnBad) -> Iterator[_Row]:
    chosen = series_sources(files, choices, "paper", None, on_bad)
    leading = next(iter(chosen.values()))
    sample = set(sample_of(list(dict.fromkeys(place.site for place in leading.places))))
    kept: dict[str, list[TimeSeries]] = defaultdict(list)
    for variable, source in chosen.items():
        summaries = []
        for part in source.parts(source.files):
            found = [each for each in read_part(part, variable, on_bad) if each.seconds.size]
            summaries += [_summary(each, variable) for each in found]
            kept[variable] += [each for each in found if each.place.site in sample]
        for message in one_warning_each(kept[variable]):
            warn(message)
        if summaries:
            yield _series_row(source, pd.DataFrame(summaries))
    if leading.variable in MOISTURE:
        fullest_last = sorted(kept["precipitation"], key=lambda each: each.seconds.size)
        gauges = {each.place.site: each for each in fullest_last}
        records = [
            record_of(leading.variable, each, gauges[each.place.site], leading.kind)
            for each in kept[leading.variable]
            if each.place.site in gauges
        ]
        for message in implausible(records, name):
            warn(message)


def _summary(series: TimeSeries, variable: str) -> _Row:
    series.failed = series.failed | impossible(variable, series.values)
    values, seconds = series.screen()[0], series.seconds
    step = cadence(seconds if series.stamps is None else series.stamps)
    expected = seconds.size
    if series.spans is not None:
        step = float(np.median(series.spans))
    if step > 0 and np.mean(np.abs(np.diff(seconds, append=seconds[-1] + step) - step) < 1) > 0.5:
        expected = max(expected, round((seconds[-1] - seconds[0]) / step) + 1)  # rows are left out
    return {
        "lat": series.place.lat,
        "lon": series.place.lon,
        "start": seconds[0],
        "end": seconds[-1],
        "interval": step,
        "expected": expected,
        "count": np.count_nonzero(~np.isnan(values)),
        "total": np.nansum(values, dtype=float),
        "stamps": series.meaning,
        "label": series.label,
    }


def _series_row(source: SeriesSource, each: pd.DataFrame) -> _Row:
    zone = re.search(r"\(([^()]*)\)$", source.labels.get("time", ""))
    count, intervals = each["count"].sum(), each["interval"].dropna()
    return {
        "product": source.product,
        "variable": source.variable,
        "read_from": source.name if zone else each["label"].iloc[0] or source.name,
        "units": attributes_of(source.variable)["units"],
        "zone": zone[1] if zone else "UTC",
        "stamps": ", or ".join(sorted(set(each["stamps"]) - {""})),
        "interval": intervals.mode().iloc[0] if intervals.size else np.nan,
        "start": each["start"].min(),
        "end": each["end"].max(),
        "locations": len(each),
        **Box(each["lon"].min(), each["lat"].min(), each["lon"].max(), each["lat"].max())._asdict(),
        "missing": 1 - count / each["expected"].sum(),
        "mean": each["total"].sum() / count if count else np.nan,
    }


# Grids


def _grids(name: str, files: list[str], choices: Choices, on_bad: OnBad) -> Iterator[_Row]:
    if (bare := read_unplaced(files, choices.names, choices.units, None)) is not None:
        for variable, array in bare.items():
            units, missing = array.attrs.get("units", ""), float(array.isnull().mean())
            row = {"product": "ParFlow", "variable": variable, "units": units, "missing": missing}
            yield row | {"locations": array.shape[0] * array.shape[1], "mean": float(array.mean())}
        return
    found = scan(files, Request(choices.names, choices.units, "paper"))
    for error in found.bad:
        on_bad(error)
    if not found.windows:
        grid_sources(found, choices, {})  # it says what is lacking
        raise SmgridError(f"{name} holds no data.")
    # Several products may give one variable here, which an ingest would have to choose among.
    by_source = defaultdict(list)
    for image in found.images:
        by_source[image.variable, image.label, image.grid.name].append(image)
    for (variable, product, lattice), windows in found.windows.items():
        images, _ = images_with_intervals(by_source[variable, product, lattice], None, {})
        for message in sorted({image.warning for image in images} - {""}):
            warn(message)
        whole = reduce(or_, set(windows.values()))
        row = {"product": product, "variable": variable, "grid": lattice, "locations": whole.size}
        row |= whole.box._asdict()
        if images:
            row |= _times_of(images) | _values_of(images, on_bad)
            row["units"] = attributes_of(variable, images[0].units).get("units", "")
            row["read_from"] = _origin(images[0])
        yield row


def _origin(image: Image) -> str:
    """The file's own name and units for the variable, where the reader has noted them."""
    notes = (getattr(each, "name", each) for each in image.layer)
    name = next((each for each in notes if isinstance(each, str)), "")
    if image.timing == "retrieval" and not image.units:  # the note is of one pass's group
        return ""
    return f"{name} ({image.units})" if name and image.units else name


def _times_of(images: list[Image]) -> _Row:
    if images[0].timing == "static":
        return {}
    starts, ends = np.array([(image.start, image.end) for image in images]).T
    row: _Row = {"zone": "UTC", "start": starts.min(), "end": ends.max()}
    row["stamps"] = ", or ".join(sorted({image.meaning for image in images} - {""}))
    stamps = np.array([image.stamp for image in images if image.stamp is not None])
    if images[0].timing == "total":
        return row | {"start": ends.min(), "interval": np.median(ends - starts)}
    if stamps.size and images[0].timing != "retrieval":
        row |= {"start": stamps.min(), "end": stamps.max()}
    days = np.unique(starts // DAY) * DAY  # passes have no interval of their own
    return row | {"interval": cadence(stamps if stamps.size else days)}


def _values_of(images: list[Image], on_bad: OnBad) -> _Row:
    """From a few maps, evenly spread in time."""
    count, total, size = 0, 0.0, 0
    for image in sorted(images, key=lambda i: i.start)[:: -(-len(images) // _MOST_MAPS)]:
        with Loader(_middle(image.grid), on_bad) as loader:
            if image.timing == "retrieval":
                passes = loader.retrievals([image], quality="paper", extras=False)
                maps = [
                    np.where(each.screen(~np.isnan(each.seconds))[0], each.values, np.nan)
                    for _, each in passes
                ]
            else:
                maps = [values for _, values in loader.maps([image])]
        for values in maps:
            count, size = count + int(np.count_nonzero(~np.isnan(values))), size + values.size
            total += float(np.nansum(values, dtype=float))
    return {
        "missing": 1 - count / size if size else np.nan,
        "mean": total / count if count else np.nan,
    }


def _middle(grid: Grid) -> Grid:
    rows, cols = (
        axis[max(0, len(axis) - _MOST_ACROSS) // 2 :][:_MOST_ACROSS]
        for axis in (grid.rows, grid.cols)
    )
    return grid.window(rows, cols)
