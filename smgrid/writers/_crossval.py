"""A cross-validation as a table by method and pixel."""

import pandas as pd
import xarray as xr

from smgrid.methods.gapfill._status import Status


def pixel_table(scores: xr.Dataset) -> pd.DataFrame:
    places = [name for name, coordinate in scores.coords.items() if coordinate.ndim]
    table = scores.drop_vars(scores.coords.keys() - set(places)).to_dataframe(scores["n"].dims)
    table["status"] = table["status"].map({status.value: status.name.lower() for status in Status})
    first = [name for name in (*places, "status") if name in table]
    return table[first + [name for name in table if name not in first]]
