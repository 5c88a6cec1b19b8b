"""A comparison as a folder of files."""

from pathlib import Path

import numpy as np
import xarray as xr

from smgrid.core._files import replacing
from smgrid.writers._csv import write_csv
from smgrid.writers._results import COMPARISON, table_along

PAGE = "report.html"
FILES = (COMPARISON, "area.csv", "places.csv", PAGE)


def write_comparison(result: xr.Dataset, folder: Path) -> None:
    lead = ("product", "season") if "season" in result.dims else ("product",)
    places = place_dims(result)
    by_place = [str(name) for name, array in result.items() if places[0] in array.dims]
    table = table_along(result, (*lead, *places), by_place)
    table["best"] = np.array([*result["product"].values, ""], object)[table["best"]]
    with replacing(folder / COMPARISON) as draft:
        result.to_netcdf(draft, engine="netcdf4")
        write_csv(table_along(result, lead), folder / "area.csv")
        write_csv(table[table["count"] > 0], folder / "places.csv")


def place_dims(result: xr.Dataset) -> tuple[str, ...]:
    return ("location",) if "location" in result.dims else ("y", "x")
