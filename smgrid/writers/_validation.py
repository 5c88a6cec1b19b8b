"""A validation as tables, and as a folder of files."""

from pathlib import Path

import pandas as pd
import xarray as xr

from smgrid.core._files import replacing
from smgrid.methods.validation._sensors import NAMES, NUMBERS
from smgrid.stats._indicators import INDICATORS
from smgrid.writers._csv import write_csv

_DATASET = "validation.nc"
_TABLES = ("summary", "peak_summary", "scores", "peaks", "stations", "left_out")
FILES = (_DATASET, *(f"{table}.csv" for table in _TABLES))
_PEAKS = ["events", "hits", "misses", "false_alarms", "pod", "far", "csi"]


def write_validation(result: xr.Dataset, folder: Path) -> None:
    frames = tables(result)
    packed = {name: {"zlib": True} for name, array in result.items() if "time" in array.dims}
    # The dataset is the likeliest to fail, so it is drafted before any table is replaced.
    with replacing(folder / _DATASET) as draft:
        result.to_netcdf(draft, engine="netcdf4", encoding=packed)
        for name in _TABLES:
            write_csv(frames[name], folder / f"{name}.csv")


def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    scores = _long(result[[*INDICATORS, "note"]], "subset")
    peaks = _long(result[[*_PEAKS, "rain_source", "peak_note"]], "rain")
    own = [name for name, array in result.items() if array.dims == ("location",)]
    left_out = [*NAMES, *NUMBERS, "reason", "detail"]
    return {
        "summary": _medians(scores, "subset", list(INDICATORS), "rmse"),
        "peak_summary": _medians(peaks, "rain", _PEAKS, "csi"),
        "scores": scores,
        "peaks": peaks,
        "stations": pd.DataFrame({name: result[name].values for name in (*NAMES, *NUMBERS, *own)}),
        "left_out": pd.DataFrame({name: result[f"left_out_{name}"].values for name in left_out}),
    }


def _long(scores: xr.Dataset, split: str) -> pd.DataFrame:
    frame = scores.to_dataframe(["product", split, "location"]).reset_index()
    return frame[["product", split, *NAMES, "depth_from", "depth_to", *scores.data_vars]]


def _medians(frame: pd.DataFrame, split: str, names: list[str], counted: str) -> pd.DataFrame:
    """Over the stations where ``counted`` is defined."""
    keys = [frame["product"], frame[split]]
    groups = frame[names].where(frame[counted].notna(), axis=0).groupby(keys, sort=False)
    medians = groups.median()
    medians.insert(0, "stations", groups[counted].count())
    notes = frame.filter(like="note").iloc[:, 0].groupby(keys, sort=False)
    medians["note"] = notes.agg(lambda texts: "; ".join(texts.unique()) if all(texts) else "")
    return medians.reset_index()
