"""Maps, series and scores on matplotlib axes. See docs/plots.md.

Each function draws on ``ax`` if it is given one, and otherwise on a new pyplot figure, which a
notebook shows. Each returns the axes, and none changes a setting of matplotlib.
"""

import datetime
import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from smgrid.core import words
from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.paths import Location, local_path
from smgrid.core.result_files import COMPARISON, VALIDATION
from smgrid.core.variables import LAYERS, layer_in_words
from smgrid.cube.schema import check_storable, check_version, recorded, source_of
from smgrid.grids.geometry import Geometry, Index
from smgrid.ingestion.inputs import CubeLike, as_cube
from smgrid.ingestion.source_cube import recorded_path
from smgrid.methods.gapfill.product import FLAGS, Status
from smgrid.plotting import maps
from smgrid.plotting.scores import draw_boxes
from smgrid.plotting.series import draw_series
from smgrid.plotting.style import label
from smgrid.reporting import pixel

__all__ = ["map", "scores", "series"]

_Time: TypeAlias = str | datetime.date | np.datetime64
_RECENT_SLOTS = 16  # one cycle of SMAP's orbit, in slots of 12 hours
_MOST_VALUES = 25_000_000  # to read at once
_DRAWN = (*LAYERS, "soil_moisture_smoothed", "soil_moisture_uncertainty", "precipitation")
_COMPARED = ("product", "method")  # the dimensions that have a box for each label
_SUBSETS = ("subset", "rain", "season", "layer")  # the first label of each is the default
_SCORE_NAMES = {"pearson": "R", "ubrmse": "ubRMSE", "mbd": "bias", "spearman": "Spearman's rho"}
_SCORE_NAMES["anomaly_pearson"] = "anomaly R"
_SCORE_NAMES |= {name: name.upper() for name in ("rmse", "nrmse", "nse", "pod", "far", "csi")}


def map(
    product: CubeLike,
    variable: str | None = None,
    *,
    time: _Time | None = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a variable as a map: cells for a grid, and dots for points. Grey is no value.

    At most 800 cells are drawn along a side. A larger grid is thinned evenly.

    Parameters
    ----------
    product
        A product or a cube: a Dataset, a DataArray, a path or a table.
    variable
        The default is ``soil_moisture``. A variable with no time, such as ``rmse``, is drawn as
        it is. Codes, such as ``status`` and ``flag``, get a legend in place of a colour bar.
    time
        A time in UTC gives the nearest slot. A day, such as ``"2020-06-01"``, gives the slot of
        that day with the most values. The default is the slot with the most values among the last
        16. The title says which slot was drawn.
    cmap, vmin, vmax
        The colours, and their limits. The default limits are the 2nd and 98th percentiles.
    ax
        The axes to draw on. The default is a new figure.

    Examples
    --------
    >>> product = smgrid.gapfill(smgrid.sample(), "linear")
    >>> ax = smgrid.plot.map(product, time="2020-06-01 12:00")
    >>> ax.get_title()
    '2020-06-01 12:00 UTC'
    """
    dataset = _opened(product)
    source, array = source_of(dataset), _variable(dataset, variable)
    if "time" in array.dims:
        array = _fullest_slot(array, time, source)
    elif time is not None:
        raise SmgridError(f"{source}: {array.name} has no time axis. Leave out {option('time')}.")
    array = array if array.ndim else array.expand_dims("location")
    geometry = _map_geometry(array, source)
    others = [dim for dim in array.dims if dim not in geometry.dims]
    values = array.squeeze(others).transpose(*geometry.dims).values.astype(float)

    if ax is None:
        ax = _new_axes(6.4, 5.6 * maps.height_over_width(geometry) + 1.3)
    name = str(array.name)
    if codes := _code_names(array, values):
        maps.draw_classes(ax, geometry, values, codes)
    else:
        low, high = maps.limits_of(values)
        limits = low if vmin is None else vmin, high if vmax is None else vmax
        if limits[0] >= limits[1]:
            raise SmgridError(f"The colours would run from {limits[0]:g} to {limits[1]:g}.")
        text = _with_units(name.replace("_", " "), array)
        scale = maps.Scale(text, cmap or maps.COLOURS.get(name, "viridis"), limits)
        maps.colour_bar(maps.draw_map(ax, geometry, values, scale), ax, values, scale)
    when = array.coords.get("time")
    if when is not None and when.ndim == 0 and when.dtype.kind == "M":
        ax.set_title(words.moment(when.values))
    else:
        ax.set_title(
            words.sentence(label(array.attrs.get("long_name", name), 70)), parse_math=False
        )
    return ax


def series(
    product: CubeLike,
    point: pixel.Point | None = None,
    *,
    cube: CubeLike | None = None,
    start: _Time | None = None,
    end: _Time | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one pixel through time: its retrievals, the fill, the uncertainty and the rain.

    A profile gets a line for each of its layers.

    Parameters
    ----------
    product
        A product, or a cube that is not filled: a Dataset, a DataArray, a path or a table. Of a
        lazy one, only the block that holds the pixel is read.
    point
        ``(lat, lon)``, or the name of a site. The default is a pixel with many values, near the
        middle. The title says which pixel was drawn.
    cube
        The cube or table that the product was made from, for the rain and the retrievals. It is
        needed only if it was in memory, or if its file has moved.
    start, end
        The first and the last day or time to draw, in UTC. Both are included.
    ax
        The axes to draw on. The default is a new figure. The rain gets a second y axis.

    Examples
    --------
    >>> cube = smgrid.sample()
    >>> product = smgrid.gapfill(cube, "linear")
    >>> ax = smgrid.plot.series(product, (41.6, -95.5), cube=cube, start="2020-05-01")
    >>> [line.get_label() for line in ax.lines]
    ['retrievals', 'gap-filled']
    """
    dataset = _series_variables(_opened(product))
    slots = _slots_between(dataset, start, end)
    geometry = pixel.geometry_of(dataset)
    if point is None:
        index = _central_pixel(dataset, geometry)
    else:
        index = pixel.pixel_at(dataset, geometry, point)
    where, source = geometry.select(index), None
    if cube is not None or "flag" in dataset:
        source = pixel.find_cube(dataset, where, cube)
    values = pixel.pixel_series(dataset, source, where).isel(time=slots)
    if source is None and "flag" in values:
        replaced = bool((values["flag"] & FLAGS["retrieval_replaced"]).any())
        if replaced or recorded_path(dataset):
            lacks = "the rain" + " and the retrievals that the method replaced" * replaced
            warn(pixel.missing_cube_message(dataset, "the figure", lacks))

    if ax is None:
        ax = _new_axes(10, 4)
    draw_series(ax, values, legend_below=True)
    if geometry.located or geometry.lat.size > 1 or pixel.site_names(dataset):
        ax.set_title(label(pixel.pixel_name(dataset, geometry, index), 70), parse_math=False)
    return ax


def scores(
    result: xr.Dataset | xr.DataArray | pd.DataFrame | Location,
    score: str | None = None,
    *,
    subset: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one score as a box for each product or method. Each dot is a station or a pixel.

    A box spans the middle half of the scores, with a bar at the median. A box of over 150 scores
    shows dots for its outliers only, and fewer than five scores get no box.

    Parameters
    ----------
    result
        What ``validate``, ``crossvalidate`` or ``compare`` returned, or the folder or file that
        it was written to. Methods are compared on the pixels that all of them scored.
    score
        A variable of the result, such as ``"pearson"``, ``"ubrmse"`` or ``"csi"``. The default is
        ``pearson`` for a validation, ``rmse`` for a cross-validation, and for a comparison the
        error that ranks the products.
    subset
        A part of the data: one of a validation's ``subset`` or ``rain``, such as
        ``"non_synchronous"``, or of a comparison's ``season``. The default is all of the data.
        For ``"layer_pearson"`` and the like it is a layer, such as ``"soil_moisture_30cm"``.
    ax
        The axes to draw on. The default is a new figure.

    Examples
    --------
    >>> result = smgrid.crossvalidate(smgrid.sample(), ["linear", "pqf"])
    >>> ax = smgrid.plot.scores(result, "pearson")
    >>> [name.get_text() for name in ax.get_yticklabels()]
    ['linear', 'pqf']
    """
    dataset = _opened_result(result)
    array, compared = _score(dataset, score)
    split = next((dim for dim in _SUBSETS if dim in array.dims), None)
    parts = array[split].values.tolist() if split else []
    if subset is not None and subset not in parts:
        choice = f"Choose from {', '.join(parts)}." if parts else "Leave it out."
        raise SmgridError(f"{array.name} has no {option('subset', subset)}. {choice}")
    if split:
        array = array.sel({split: subset or parts[0]})
    names = [str(name) for name in array[compared].values]
    rows = array.transpose(compared, ...).values.reshape(len(names), -1).astype(float)
    if compared == "method":  # as in the table that the command prints
        scored = np.isfinite(rows)
        rows = rows[:, scored[scored.any(axis=1)].all(axis=0)]

    if ax is None:
        ax = _new_axes(6.4, 1.2 + 0.5 * len(names))
    name = str(array.name)
    text = _SCORE_NAMES.get(
        name.removeprefix("layer_"), label(array.attrs.get("long_name", name), 60)
    )
    part = layer_in_words(subset or parts[0]) if split == "layer" else subset
    text = _with_units(text, array) + (f", {part.replace('_', ' ')}" if part else "")
    draw_boxes(ax, dict(zip(names, rows, strict=True)), text)
    return ax


def _new_axes(inches_wide: float, inches_high: float) -> Axes:
    import matplotlib.pyplot as plt  # only now, as it chooses a backend and keeps the figure

    axes = plt.subplots(figsize=(inches_wide, inches_high), layout="constrained")[1]
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _opened(given: CubeLike) -> xr.Dataset:
    if isinstance(given, xr.DataArray) and given.name is None:
        given = given.rename("value")
    check_storable(dataset := as_cube(given))
    return dataset


def _with_units(text: str, array: xr.DataArray) -> str:
    units = words.units(str(array.attrs.get("units", "")))
    return f"{text} ({units})" if units else text


def _period(given: _Time, keyword: str) -> tuple[np.datetime64, np.datetime64]:
    """The first and last moments of a year, a month or a day, in UTC. A time gives itself twice."""
    try:
        if not isinstance(given, str | datetime.date | np.datetime64):
            raise TypeError
        first = last = pd.Timestamp(given)
        if first.tz is not None:
            first = last = first.tz_convert("UTC").tz_localize(None)
        elif len(str(given)) <= len("2020-06-01"):
            last = pd.Period(str(given)).end_time
        return first.as_unit("ns").to_datetime64(), last.as_unit("ns").to_datetime64()
    except (AttributeError, TypeError, ValueError):
        example = option(keyword, "2020-06-01")
        raise SmgridError(f"{given!r} is not a date or a time. An example is {example}.") from None


def _record(times: np.ndarray, source: str) -> str:
    return f"{source} runs from {words.moment(times[0])} to {words.moment(times[-1])}"


# For maps


def _variable(dataset: xr.Dataset, name: str | None) -> xr.DataArray:
    names = [str(name) for name, array in dataset.items() if array.dtype.kind in "fiub"]
    usual = [each for each in ("soil_moisture", "precipitation") if each in names]
    if name is None and (usual or len(names) == 1):
        name = (usual or names)[0]
    if name not in names:
        raise SmgridError(
            f"{source_of(dataset)} has no {name or 'soil_moisture'}. Give {option('variable')} "
            f"one of {', '.join(names)}."
        )
    return dataset[name]


def _fullest_slot(array: xr.DataArray, time: _Time | None, source: str) -> xr.DataArray:
    """Of the slots that ``time`` allows, the last one with the most values, in memory."""
    times = array["time"].values
    slots = np.arange(times.size)[-_RECENT_SLOTS:]
    if time is not None:
        first, last = _period(time, "time")
        slots = np.flatnonzero((times >= first) & (times <= last))
        if not slots.size:
            slots = np.abs(times - first).argmin(keepdims=True)
            longest = max(np.diff(times), default=np.timedelta64(0, "ns"))
            if not times[0] - longest / 2 <= first <= times[-1] + longest / 2:
                raise SmgridError(f"{_record(times, source)}, so it has no slot at {time}.")
    part = array.isel(time=slice(slots[0], slots[-1] + 1))
    part = part.compute() if part.size <= _MOST_VALUES else part
    places = [dim for dim in array.dims if dim != "time"]
    counts = part.count(places).values if slots.size > 1 else np.array([part.count()])
    if time is None and not counts.any():  # the record may end in a frozen winter
        part, counts = array, array.count(places).values
    return part.isel(time=-1 - int(counts[::-1].argmax())).compute()


def _map_geometry(array: xr.DataArray, source: str) -> Geometry:
    geometry = Geometry.of(array)
    others = [str(dim) for dim in array.dims if dim not in geometry.dims and array.sizes[dim] > 1]
    if others or len(geometry.dims) > 2:
        extra = (others or geometry.dims)[0]
        raise SmgridError(
            f"{source}: {array.name} has a map for each {extra}. Select one first, as with "
            f".isel({extra}=0)."
        )
    if not (geometry.located or geometry.gridded):
        raise SmgridError(f"{source} has no lat and lon, so it cannot be drawn as a map.")
    return geometry


def _code_names(array: xr.DataArray, values: np.ndarray) -> dict[int, str]:
    """The meaning of each code on the map, by its CF attributes. It is empty for a quantity."""
    if "flag_meanings" not in array.attrs or array.dtype.kind not in "iu":
        return {}
    codes = np.unique(values).astype(int).tolist()
    if "flag_masks" not in array.attrs:
        return {code: words.status_name(array, code) for code in codes}
    masks = dict(zip(array.attrs["flag_meanings"].split(), array.attrs["flag_masks"], strict=True))
    names = (", ".join(name for name, mask in masks.items() if code & mask) for code in codes)
    return {c: name.replace("_", " ") or "no flag" for c, name in zip(codes, names, strict=True)}


# For series


def _series_variables(dataset: xr.Dataset) -> xr.Dataset:
    """Only what is drawn, so that nothing else is read."""
    source, encoding = source_of(dataset), dataset.encoding
    # A variable that is taken out of a result has only its name to tell by.
    if recorded(dataset, "drought") or all(str(name).endswith("_anomaly") for name in dataset):
        raise SmgridError(
            f"{source} holds percentiles or anomalies, not soil moisture. Draw one place with "
            "xarray's .plot(), or a map with smgrid.plot.map()."
        )
    if len(dataset.data_vars) == 1 and "precipitation" not in dataset:
        only = next(iter(dataset.data_vars))
        if dataset[only].attrs.get("units", "m3 m-3") == "m3 m-3":
            dataset = dataset.rename({only: "soil_moisture"})
    if "soil_moisture" not in dataset or "time" not in dataset["soil_moisture"].dims:
        raise SmgridError(f"{source} has no series of soil_moisture.")
    names = [*_DRAWN, "flag", "status"] if pixel.is_filled(dataset) else _DRAWN
    dataset = dataset[[name for name in names if name in dataset]]
    dataset.encoding = encoding
    check_storable(dataset)
    return pixel.with_pixel_axis(dataset)


def _slots_between(dataset: xr.Dataset, start: _Time | None, end: _Time | None) -> np.ndarray:
    times = dataset["time"].values
    first = times[0] if start is None else _period(start, "start")[0]
    last = times[-1] if end is None else _period(end, "end")[1]
    if (slots := np.flatnonzero((times >= first) & (times <= last))).size < 2:
        raise SmgridError(
            f"{_record(times, source_of(dataset))}, and has fewer than two slots from "
            f"{words.moment(first)} to {words.moment(last)}."
        )
    return slots


def _central_pixel(dataset: xr.Dataset, geometry: Geometry) -> Index:
    """The pixel with the most values near the middle. The search widens only if it finds none."""
    middle = tuple(size // 2 for size in geometry.shape)
    for reach in (2, 32, max(geometry.shape)):
        corner = [max(centre - reach, 0) for centre in middle]
        spans = (slice(low, at + reach + 1) for low, at in zip(corner, middle, strict=True))
        near = dataset.isel(dict(zip(geometry.dims, spans, strict=True)))
        counts = near["soil_moisture"].count("time")
        if "status" in near and reach < max(geometry.shape):
            counts = counts * (near["status"] == Status.FITTED)
        found = counts.transpose(*geometry.dims).values
        if found.any():
            best = np.argwhere(found == found.max()) + corner
            return tuple(best[np.abs(best - middle).sum(axis=1).argmin()].tolist())
    return middle


# For scores


def _opened_result(given: xr.Dataset | xr.DataArray | pd.DataFrame | Location) -> xr.Dataset:
    if isinstance(given, xr.Dataset):
        return given
    if isinstance(given, xr.DataArray):
        return given.to_dataset(name=given.name or "score")
    if isinstance(given, pd.DataFrame):
        return _from_table(given)
    if not isinstance(given, str | os.PathLike):
        raise SmgridError(f"Expected a result or its path, not {type(given).__name__}.")
    path = local_path(given)
    files = (each for each in (path, path / VALIDATION, path / COMPARISON) if each.is_file())
    if (file := next(files, None)) is None:
        raise SmgridError(
            f"{given}: no such file, and no folder with {VALIDATION} or {COMPARISON}."
        )
    return _read_result(file)


def _read_result(file: Path) -> xr.Dataset:
    try:
        if file.suffix.lower() == ".csv":
            return _from_table(pd.read_csv(file))
        with xr.open_dataset(file, engine="netcdf4", decode_timedelta=False) as opened:
            check_version(opened.attrs, str(file))
            return opened.drop_dims("time", errors="ignore").load()
    except (OSError, ValueError, RuntimeError) as error:
        raise SmgridError(f"{file} is damaged, or is not a NetCDF or CSV file.") from error


def _from_table(table: pd.DataFrame) -> xr.Dataset:
    """A table of scores, with a row for each method or product at each place."""
    table = table.reset_index(drop=not any(table.index.names))
    if not (keys := [name for name in (*_COMPARED, *_SUBSETS) if name in table]):
        return xr.Dataset()
    places = table.groupby(keys).cumcount().rename("place")
    dataset = table.set_index([*keys, places]).select_dtypes("number").to_xarray()
    return dataset.reindex({key: table[key].unique().tolist() for key in keys})


def _score(result: xr.Dataset, name: str | None) -> tuple[xr.DataArray, str]:
    """The score, and the dimension of the products or methods that it compares."""
    compared = next((dim for dim in _COMPARED if dim in result.dims), "")
    names = [
        str(name)
        for name, array in result.items()
        if compared in array.dims
        and array.dtype.kind in "fiu"
        and "flag_meanings" not in array.attrs
        and not {"time", "term"} & set(array.dims)
    ]
    if not names:
        raise SmgridError(
            f"{source_of(result)} has no scores by product or by method. Give the result of "
            "smgrid.validate, smgrid.crossvalidate or smgrid.compare."
        )
    usual = ["pearson"] * ("subset" in result.dims) + ["rmse"] * (compared == "method")
    name = name or next(each for each in (*usual, "ubrmse", "error_std", *names) if each in names)
    if name not in names:
        raise SmgridError(f"There is no {option('score', name)}. Choose from {', '.join(names)}.")
    return result[name], compared
