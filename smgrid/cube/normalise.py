"""Bring a Dataset, as a user holds it, to the one form that the methods and writers see.

In that form positions are the coordinates ``lat`` and ``lon``, ``time`` is in UTC with no zone and
is the last dimension, and stacked points are a plain dimension.
"""

import pandas as pd
import xarray as xr

from smgrid.grids.geometry import position_names


def normalised(dataset: xr.Dataset) -> xr.Dataset:
    """The same values, still lazy if they were. A Dataset in that form is left as it is."""
    encoding = dataset.encoding
    dataset = storable(dataset).rename(position_names(dataset))
    dataset = dataset.set_coords([name for name in ("lat", "lon") if name in dataset.data_vars])
    if any("time" in array.dims[:-1] for array in dataset.data_vars.values()):
        dataset = dataset.transpose(..., "time")
    dataset.encoding = dict(encoding)
    return dataset


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """Under the user's own names, but without what no file can hold: a zone or a stacked index."""
    encoding = dataset.encoding
    dataset = dataset.reset_index(list(_stacked(dataset)))
    if "time" in dataset.variables and dataset["time"].ndim == 1:
        time = dataset["time"].variable
        if getattr(times := pd.Index(time.data), "tz", None) is not None:
            in_utc = times.tz_convert("UTC").tz_localize(None).as_unit("ns")
            dataset = dataset.assign_coords(time=(time.dims, in_utc.to_numpy(), time.attrs))
    dataset.encoding = dict(encoding)
    return dataset


def as_given(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """A result with the names, the order and the stacked index of its input."""
    encoding = result.encoding
    names = {new: old for old, new in position_names(given).items() if new in result.variables}
    result = result.rename(names)
    series = [array.dims for array in given.data_vars.values() if "time" in array.dims]
    order = (
        given["soil_moisture"].dims if "soil_moisture" in given else max(series or [()], key=len)
    )
    for name, array in result.data_vars.items():
        if set(array.dims) == set(order) and array.dims != order:
            result[name] = array.variable.transpose(*order)
    for dim, index in _stacked(given).items():
        if result.sizes.get(dim) == len(index) and dim not in result.indexes:
            result = result.drop_vars(index.names, errors="ignore")
            result = result.assign_coords(given[dim].reset_coords(drop=True).coords)
    result.encoding = dict(encoding)
    return result


def _stacked(dataset: xr.Dataset) -> dict[str, pd.MultiIndex]:
    indexes = {str(dim): dataset.indexes[dim] for dim in dataset.dims if dim in dataset.indexes}
    return {dim: index for dim, index in indexes.items() if isinstance(index, pd.MultiIndex)}
