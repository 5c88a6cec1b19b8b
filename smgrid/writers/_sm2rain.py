"""SM2RAIN's results as files."""

from pathlib import Path

import pandas as pd
import xarray as xr

from smgrid.core._files import replacing
from smgrid.cube._schema import pixel_dims
from smgrid.methods.sm2rain._schema import PARAMETERS, RANGE, SCORES
from smgrid.writers._csv import write_csv
from smgrid.writers._results import PROXY, table_along

FILES = (PROXY, "scores.csv", "agreement.csv")


def write_proxy(result: xr.Dataset, folder: Path) -> None:
    with replacing(folder / PROXY) as draft:
        result.to_netcdf(draft, engine="netcdf4")
        write_csv(table_along(result, ("location",)), folder / "scores.csv")
        if "group" in result.dims:
            write_csv(table_along(result, ("group", "indicator")), folder / "agreement.csv")
        else:
            (folder / "agreement.csv").unlink(missing_ok=True)  # it would be of an earlier run


def parameter_table(parameters: xr.Dataset) -> pd.DataFrame:
    first = ("status", *PARAMETERS, *RANGE, *SCORES, *(f"holdout_{name}" for name in SCORES))
    names = [name for name in dict.fromkeys((*first, *map(str, parameters))) if name in parameters]
    return table_along(parameters, pixel_dims(parameters), names)
