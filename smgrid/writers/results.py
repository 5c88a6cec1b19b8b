"""Write the results that are not cubes, and open them again.

A validation, a comparison and a proxy each become a folder with a NetCDF file and CSV tables.
The scores of a cross-validation and the parameters of SM2RAIN become one CSV table.
"""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, command
from smgrid.core.paths import Location, checked_file, checked_folder, local_path, replacing
from smgrid.core.result_files import (
    COMPARISON,
    COMPARISON_FILES,
    PROXY,
    PROXY_FILES,
    VALIDATION,
    VALIDATION_FILES,
    VALIDATION_TABLES,
    check_table_name,
)
from smgrid.cube.normalise import storable
from smgrid.cube.open import cube_or_none
from smgrid.cube.schema import check_version, is_timeless, pixel_dims, recorded
from smgrid.methods.gapfill.product import Status
from smgrid.methods.sm2rain.parameters import PARAMETERS, RANGE, SCORES
from smgrid.methods.validation.layers import layer_tables
from smgrid.methods.validation.pairs import SENSOR_NAMES, SENSOR_POSITIONS
from smgrid.stats.metrics import INDICATORS
from smgrid.writers.csv import write_csv

_RECORDS = {PROXY: "sm2rain", COMPARISON: "compare", "downscaling.nc": "downscale"}
# Each kind of result, the record in its attributes, and a dimension or variable that it has.
_KINDS = (
    ("validation", "validate", "subset"),
    ("comparison", "compare", "product"),
    ("cross-validation", "crossvalidate", "method"),
    ("proxy", "sm2rain", "proxy_n"),
    ("parameters", "sm2rain", "z"),
)
_PEAKS = ["events", "hits", "misses", "false_alarms", "pod", "far", "csi"]
_NETCDF = (".nc", ".nc4")
_FILE_SUFFIXES = (*_NETCDF, ".csv", ".tif", ".tiff", ".zarr")


def is_result(dataset: xr.Dataset, path: Location | None = None) -> bool:
    """Whether ``write_result`` writes this dataset.

    SM2RAIN's parameters are maps too. If a ``path`` is given, they count only for a table.
    """
    kind = _kind(dataset)
    if kind == "parameters" and path is not None:
        return Path(path).suffix.lower() not in ("", *_NETCDF, ".tif", ".tiff")
    return kind is not None


def _with_plain_strings(result: xr.Dataset) -> xr.Dataset:
    """Older xarray cannot write NumPy's strings of any length, which Zarr gives."""
    texts = {
        name: each.astype(object).drop_encoding()
        for name, each in result.variables.items()
        if "T" in (each.dtype.kind, getattr(each.encoding.get("dtype"), "kind", None))
    }
    return result.assign(texts)


def write_result(dataset: xr.Dataset, path: Location, *, overwrite: bool = False) -> list[Path]:
    """Write a result as its folder or its table, or as one NetCDF file if ``path`` ends in .nc.

    Returns the files that were written.
    """
    kind, result = _kind(dataset), storable(dataset)
    is_folder = os.fspath(path).endswith(("/", os.sep)) or local_path(path).is_dir()
    suffix = "" if is_folder else local_path(path).suffix.lower()
    try:
        if suffix in _NETCDF:
            with replacing(file := checked_file(path, [], overwrite)) as draft:
                _with_plain_strings(result.compute()).to_netcdf(draft, engine="netcdf4")
            return [file]
        if kind in _FOLDERS:
            names, write = _FOLDERS[kind]
            if suffix in _FILE_SUFFIXES:
                raise SmgridError(f"{path}: a {kind} has several tables. Name a folder for them.")
            write(result, folder := checked_folder(path, names, [], overwrite))
            return [folder / name for name in names if (folder / name).exists()]
        check_table_name(path)
        file = checked_file(path, [], overwrite)
        table = _parameter_table if kind == "parameters" else _score_table
        write_csv(table(result.compute()), file)
        return [file]
    except KeyError as error:
        raise SmgridError(
            f"{path}: only a whole result can be written as tables, and this one is a selection. "
            "Give the whole result, or end the name in .nc."
        ) from error


def _kind(dataset: xr.Dataset) -> str | None:
    """A map that is cut from a result keeps its attributes, so the contents are checked too."""
    for kind, record, mark in _KINDS:
        if recorded(dataset, record) and (mark in dataset.dims or mark in dataset.data_vars):
            return kind
    return None


def open_result(path: str) -> xr.Dataset | None:
    """Load a result that has its own kind of report. Returns None for anything else."""
    for name, record in _RECORDS.items():
        if (file := Path(path) if Path(path).name == name else Path(path, name)).is_file():
            try:
                result = xr.load_dataset(file, engine="netcdf4", decode_timedelta=False)
            except (OSError, ValueError) as error:
                raise SmgridError(f"{file} is damaged. Make it again.") from error
            check_version(result.attrs, str(file))
            if not recorded(result, record):
                raise SmgridError(f"{file} was not written by {command(record)}.")
            return result
    stored = cube_or_none(path)
    if stored is not None and is_timeless(stored) and recorded(stored, "sm2rain"):
        return stored.load()
    return None


def _write_validation(result: xr.Dataset, folder: Path) -> None:
    frames = validation_tables(result)
    packed = {name: {"zlib": True} for name, array in result.items() if "time" in array.dims}
    # The NetCDF file is the most likely to fail, so it is written before any table is replaced.
    with replacing(folder / VALIDATION) as draft:
        result.to_netcdf(draft, engine="netcdf4", encoding=packed)
        for name in VALIDATION_TABLES:
            if name in frames:
                write_csv(frames[name], folder / f"{name}.csv")
            else:
                (folder / f"{name}.csv").unlink(missing_ok=True)  # left by an earlier run


def validation_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The tables of a validation, by name."""
    names = [*INDICATORS, *{"anomaly_pearson"} & set(result)]  # an earlier release's has none
    scores = _long_table(result[[*names, "note"]], "subset")
    peaks = _long_table(result[[*_PEAKS, "rain_source", "peak_note"]], "rain")
    own = [name for name, array in result.items() if array.dims == ("location",)]
    left_out = [*SENSOR_NAMES, *SENSOR_POSITIONS, "reason", "detail"]
    return {
        "summary": _medians(scores, "subset", names, "rmse"),
        "peak_summary": _medians(peaks, "rain", _PEAKS, "csi"),
        "scores": scores,
        "peaks": peaks,
        "stations": pd.DataFrame(
            {name: result[name].values for name in (*SENSOR_NAMES, *SENSOR_POSITIONS, *own)}
        ),
        "left_out": pd.DataFrame({name: result[f"left_out_{name}"].values for name in left_out}),
        **layer_tables(result),
    }


def _long_table(scores: xr.Dataset, split: str) -> pd.DataFrame:
    frame = scores.to_dataframe(["product", split, "location"]).reset_index()
    return frame[["product", split, *SENSOR_NAMES, "depth_from", "depth_to", *scores.data_vars]]


def _medians(frame: pd.DataFrame, split: str, names: list[str], counted: str) -> pd.DataFrame:
    """The medians over the stations where the score ``counted`` is not NaN."""
    keys = [frame["product"], frame[split]]
    groups = frame[names].where(frame[counted].notna(), axis=0).groupby(keys, sort=False)
    medians = groups.median()
    medians.insert(0, "stations", groups[counted].count())
    notes = frame.filter(like="note").iloc[:, 0].groupby(keys, sort=False)
    medians["note"] = notes.agg(lambda texts: "; ".join(texts.unique()) if all(texts) else "")
    return medians.reset_index()


def _write_comparison(result: xr.Dataset, folder: Path) -> None:
    lead = ("product", "season") if "season" in result.dims else ("product",)
    places = place_dims(result)
    by_place = [str(name) for name, array in result.items() if places[0] in array.dims]
    table = _table_along(result, (*lead, *places), by_place)
    table["best"] = np.array([*result["product"].values, ""], object)[table["best"]]
    with replacing(folder / COMPARISON) as draft:
        result.to_netcdf(draft, engine="netcdf4")
        write_csv(_table_along(result, lead), folder / "area.csv")
        write_csv(table[table["count"] > 0], folder / "places.csv")


def place_dims(result: xr.Dataset) -> tuple[str, ...]:
    return ("location",) if "location" in result.dims else ("y", "x")


def _write_proxy(result: xr.Dataset, folder: Path) -> None:
    with replacing(folder / PROXY) as draft:
        result.to_netcdf(draft, engine="netcdf4")
        write_csv(_table_along(result, ("location",)), folder / "scores.csv")
        if "group" in result.dims:
            write_csv(_table_along(result, ("group", "indicator")), folder / "agreement.csv")
        else:
            (folder / "agreement.csv").unlink(missing_ok=True)  # left by an earlier run


def _score_table(scores: xr.Dataset) -> pd.DataFrame:
    places = [name for name, coordinate in scores.coords.items() if coordinate.ndim]
    table = scores.drop_vars(scores.coords.keys() - set(places)).to_dataframe(scores["n"].dims)
    table["status"] = table["status"].map({status.value: status.name.lower() for status in Status})
    first = [name for name in (*places, "status") if name in table]
    return table[first + [name for name in table if name not in first]]


def _parameter_table(parameters: xr.Dataset) -> pd.DataFrame:
    first = ("status", *PARAMETERS, *RANGE, *SCORES, *(f"holdout_{name}" for name in SCORES))
    names = [name for name in dict.fromkeys((*first, *map(str, parameters))) if name in parameters]
    return _table_along(parameters, pixel_dims(parameters), names)


def _table_along(
    result: xr.Dataset, dims: tuple[str, ...], names: Iterable[str] | None = None
) -> pd.DataFrame:
    """A row for each element of ``dims``: its coordinates, then variables, with flags in words."""
    sizes, columns = {dim: result.sizes[dim] for dim in dims}, {}
    labels = sorted(result.coords, key=lambda name: name not in dims)
    for name in (*labels, *(result.data_vars if names is None else names)):
        variable = result[name].variable
        if "grid_mapping_name" not in variable.attrs and set(variable.dims) <= set(dims):
            values = variable.set_dims(sizes).values.ravel()
            words = variable.attrs.get("flag_meanings")
            columns[name] = np.array(words.split())[values] if words else values
    return pd.DataFrame(columns)


_FOLDERS: dict[str | None, tuple[tuple[str, ...], Callable[[xr.Dataset, Path], None]]] = {
    "validation": (VALIDATION_FILES, _write_validation),
    "comparison": (COMPARISON_FILES, _write_comparison),
    "proxy": (PROXY_FILES, _write_proxy),
}
