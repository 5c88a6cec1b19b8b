"""CSV files that are safe to open in a spreadsheet, and series as a long table."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.paths import Location, replacing
from smgrid.cube.schema import source_of
from smgrid.grids.geometry import mapping_name
from smgrid.methods.summaries.calendar_means import stated_bounds

_FORMULA_STARTS = ("=", "+", "-", "@")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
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
            if not number:
                file.write(_lines(table.iloc[:0].rename(columns=_as_text), header=True))
            fields = [_fields(column) for _, column in table.items()]
            if len(table) and fields[1:] and (plain := [each for each in fields if each]) == fields:
                file.write("\r\n".join(map(",".join, zip(*plain, strict=True))) + "\r\n")
                continue
            for name, column in table.items():
                if column.dtype.kind not in "fiubMm":
                    table[name] = column.astype(object).map(_as_text)
            file.write(_lines(table, header=False))


def _lines(table: pd.DataFrame, header: bool) -> str:
    # With these line ends, text that holds either character is quoted.
    return table.to_csv(header=header, index=False, lineterminator="\r\n")


def _fields(column: pd.Series) -> list[str] | None:
    """A column of numbers or of text as pandas writes it; None for any other kind.

    A long table repeats its labels and times, so each distinct value is formatted only once.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        values = column.to_numpy()
        codes, bits = pd.factorize(values.view(f"u{values.itemsize}"))  # so -0.0 is not 0.0
        numbers = bits.view(values.dtype)
        texts = np.where(np.isnan(numbers), "", numbers.astype(str)).astype(object)
        return texts[codes].tolist()
    if column.dtype.kind != "O":
        return None
    codes, labels = pd.factorize(column.to_numpy(object))
    if not all(isinstance(label, str) for label in labels):
        return None
    quoted = [_quoted(str(_as_text(label))) for label in labels]
    return np.array([*quoted, ""], object)[codes].tolist()  # a missing value has the code -1


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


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
    leading = ("soil_moisture", "soil_moisture_coverage")
    columns.sort(key=lambda name: (name not in leading, _is_flag(dataset[name]), name))
    columns += static
    for name in columns:
        if others := set(dataset[name].dims) - {"location", "time"}:
            raise SmgridError(
                f"{source_of(dataset)}: {name} also has the dimension {others.pop()}, so it cannot "
                "be a column of a table. Leave it out, or export NetCDF."
            )
    sites, steps = _sites(dataset), dataset.sizes.get("time", 1)
    times = {"time": _iso(dataset["time"].values)} if "time" in dataset.dims else {}
    if (bounds := stated_bounds(dataset)) is not None:
        times["period_end"] = _iso(bounds.transpose(..., "time").values[1])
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
            for name, texts in times.items():
                table[name] = np.tile(texts, sizes["location"])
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
