"""Results that are not cubes: as tables, and as the datasets that the report reads."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._open import cube_or_none
from smgrid.cube._schema import check_version, is_timeless, recorded

PROXY, COMPARISON = "proxy.nc", "comparison.nc"
_RECORDS = {PROXY: "sm2rain", COMPARISON: "compare", "downscaling.nc": "downscale"}


def table_along(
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


def open_result(path: str) -> xr.Dataset | None:
    """A result that has a page of its own, in memory; None for anything else."""
    for name, record in _RECORDS.items():
        if (file := Path(path) if Path(path).name == name else Path(path, name)).is_file():
            try:
                result = xr.load_dataset(file, engine="netcdf4", decode_timedelta=False)
            except (OSError, ValueError) as error:
                raise SmgridError(f"{file} is damaged. Make it again.") from error
            check_version(result.attrs, str(file))
            if not recorded(result, record):
                raise SmgridError(f"{file} was not written by `smgrid {record}`.")
            return result
    stored = cube_or_none(path)
    if stored is not None and is_timeless(stored) and recorded(stored, "sm2rain"):
        return stored.load()
    return None
