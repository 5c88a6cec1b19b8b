"""CSV files that are safe to open in a spreadsheet, and series as a long table."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.paths import Location, replacing
from smgrid.cube.schema import source_of
from smgrid.grids.geometry import mapping_name

_FORMULA_STARTS = ("=", "+", "-", "@")
_ROWS_AT_ONCE = 250_000
_NOT_LABELS = ("lat", "lon", "values_removed")


def write_csv(frame: pd.DataFrame, path: Location) -> None:
    """Write ``frame``, and its index if that is named. The file appears whole or not at all.

    Text that a spreadsheet would take for a formula gets a leading apostrophe.
    """
    write_csv_parts([frame], path)


def write_csv_parts(frames: Iterable[pd.DataFrame], path: Location) -> None:
    """As ``write_csv``, for a table that comes a few rows at a time."""
    with replacing(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(frames):
            named = any(name is not None for name in frame.index.names)
            table = frame.reset_index(drop=not named)
            for name, column in table.items():
                if column.dtype.kind not in "fiubMm":
                    table[name] = column.astype(object).map(_as_text)
            # With these line ends, text that holds either character is quoted.
            table.rename(columns=_as_text).to_csv(
                file, header=not number, index=False, lineterminator="\r\n"
            )


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def series_tables(dataset: xr.Dataset, static: Iterable[str] = ()) -> Iterator[pd.DataFrame]:
    """A row for each place and time, a few places at once. With no time, a row for each place.

    The columns are the variables that have time, and those named in ``static``.
    """
    if "location" not in dataset.dims:
        dataset = dataset.expand_dims("location")
    columns = [name for name, array in dataset.data_vars.items() if "time" in array.dims]
    columns.sort(key=lambda name: (name != "soil_moisture", _is_flag(dataset[name]), name))
    columns += static
    for name in columns:
        if others := set(dataset[name].dims) - {"location", "time"}:
            raise SmgridError(
                f"{source_of(dataset)}: {name} also has the dimension {others.pop()}, so it cannot "
                "be a column of a table. Leave it out, or export NetCDF."
            )
    sites, steps = _sites(dataset), dataset.sizes.get("time", 1)
    times = _iso(dataset["time"].values) if "time" in dataset.dims else None
    # Whole stored blocks are read, so that none is decoded twice.
    blocks = next((a.chunksizes["location"] for a in dataset.values() if _in_blocks(a)), None)
    edges = np.cumsum([0, *(blocks or [len(sites)])])
    count = max(1, _ROWS_AT_ONCE // steps)
    for first, stop in pairwise(edges):
        block = dataset[columns].isel(location=slice(first, stop)).compute()
        for start in range(0, stop - first, count):
            part = block.isel(location=slice(start, start + count))
            sizes = {"location": part.sizes["location"], "time": steps}
            rows = np.repeat(first + start + np.arange(sizes["location"]), steps)
            table = sites.iloc[rows].reset_index(drop=True)
            if times is not None:
                table["time"] = np.tile(times, sizes["location"])
            for name in columns:
                table[name] = _column(part[name].variable.set_dims(sizes))
            yield table


def _in_blocks(array: xr.DataArray) -> bool:
    return "time" in array.dims and "location" in array.chunksizes


def _is_flag(array: xr.DataArray | xr.Variable) -> bool:
    return "flag_meanings" in array.attrs


def _sites(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each place: its labels, then where it is."""
    sizes = {"location": dataset.sizes["location"]}
    own = {
        str(name): variable.set_dims(sizes).values
        for name, variable in dataset.variables.items()
        if set(variable.dims) <= {"location"}
        and name != mapping_name(dataset)
        and (name in dataset.coords or name in ("lat", "lon") or variable.dtype.kind in "OSTU")
    }
    names = [name for name in own if name not in _NOT_LABELS]
    names.sort(key=lambda name: (name != "location", own[name].dtype.kind in "fiu", name))
    names += [name for name in ("lat", "lon") if name in own and pd.notna(own[name]).any()]
    sites = pd.DataFrame({name: _plain(own[name]) for name in names}, range(sizes["location"]))
    labels = sites.drop(columns=["lat", "lon"], errors="ignore")
    if len(sites) > 1 and (labels.columns.empty or labels.duplicated().any()):
        sites.insert(0, "location_number" if "location" in sites else "location", sites.index)
    return sites


def _plain(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return _iso(values)
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    return values.astype(object) if values.dtype.kind in "TU" else values


def _iso(times: np.ndarray) -> np.ndarray:
    texts = np.datetime_as_string(times, "s", "UTC")
    return np.where(np.isnat(times), "", texts).astype(object)


def _column(variable: xr.Variable) -> np.ndarray:
    values = variable.values.ravel()
    if not _is_flag(variable):
        return _plain(values)
    codes, inverse = np.unique(values, return_inverse=True)
    return np.array([_words(code, variable.attrs) for code in codes], object)[inverse]


def _words(code: float, attrs: dict) -> str:
    """What a CF flag's value means, such as ``observed dry_down``."""
    if np.isnan(code):
        return ""
    meanings = attrs["flag_meanings"].split()
    masks, values = (attrs.get(key) for key in ("flag_masks", "flag_values"))
    if masks is None:
        chosen = np.atleast_1d(attrs["flag_values"]) == code
    else:
        bits = np.atleast_1d(masks).astype(np.int64) & int(code)
        chosen = bits != 0 if values is None else bits == np.atleast_1d(values)
    words = " ".join(word for word, holds in zip(meanings, chosen, strict=False) if holds)
    return words or (str(int(code)) if code else "")
