"""One set of parameters for each class of places."""

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._options import shown
from smgrid.methods.sm2rain._block import Setting
from smgrid.methods.sm2rain._classes import RAIN_CLASSES, annual_rain_of, by_class, rain_class
from smgrid.methods.sm2rain._fit import Model, fit_together
from smgrid.methods.sm2rain._schema import PARAMETERS, Status

MOST_PLACES = 2000  # in a class; more would cost memory and change nothing


def classes_of(
    classes: str | xr.DataArray, cube: xr.Dataset, places: xr.DataArray
) -> tuple[xr.DataArray, list[str]]:
    """Each place's position among the labels, or -1; and the labels."""
    if isinstance(classes, str) and classes == "rain":
        position, labels = rain_class(annual_rain_of(cube)), list(RAIN_CLASSES)
    else:
        named = isinstance(classes, str) and classes in cube.variables
        given = cube[classes] if named else classes
        if not isinstance(given, xr.DataArray) or not given.sizes.items() <= places.sizes.items():
            raise SmgridError(
                "classes must be 'rain', the name of a map in the cube (such as network), or a "
                f"map of labels on {dict(places.sizes)}, not {shown(classes)}."
            )
        values = pd.Series(given.values.ravel().tolist())
        codes, found = pd.factorize(values.mask(values == ""), sort=True)
        position = xr.DataArray(codes.reshape(given.shape).astype(np.int16), dims=given.dims)
        labels = list(map(str, found))
    return xr.DataArray(position.variable.set_dims(places.sizes)), labels


def pool(
    arrays: list[xr.DataArray],
    position: xr.DataArray,
    count: int,
    skill: xr.DataArray,
    better_half: bool,
    model: Model,
    setting: Setting,
) -> dict[str, xr.DataArray]:
    """``skill`` is the R of each place's own calibration, and NaN where it has none."""
    table, used = np.full((count, len(PARAMETERS)), np.nan), np.zeros(count, np.int32)
    correlation = skill.transpose(*position.dims).values.ravel()
    for number in range(count):
        members = np.flatnonzero((position.values.ravel() == number) & ~np.isnan(correlation))
        if better_half:
            members = np.sort(members[np.argsort(-correlation[members])[: (members.size + 1) // 2]])
        if members.size:
            members = members[:: -(-members.size // MOST_PLACES)]
            series = _series_of(arrays, position, members)
            table[number] = fit_together(*series, model=model, setting=setting)
            used[number] = members.size
    columns = {name: table[:, PARAMETERS.index(name)] for name in model.names}
    status = np.where(used > 0, Status.FITTED, Status.EMPTY_CLASS).astype(np.uint8)
    own = columns | {"places": used, "status": status}
    listed = {f"class_{name}": xr.DataArray(values, dims="class") for name, values in own.items()}
    return by_class(position, columns) | listed


def _series_of(
    arrays: list[xr.DataArray], position: xr.DataArray, members: np.ndarray
) -> list[np.ndarray]:
    indices = np.unravel_index(members, position.shape) if position.ndim else ()
    chosen = {d: xr.Variable("member", i) for d, i in zip(position.dims, indices, strict=True)}
    series = []
    for array in arrays:
        (axis,) = set(array.dims) - set(position.dims)
        own = array.variable.isel(chosen, missing_dims="ignore")
        series.append(own.set_dims({"member": members.size, axis: array.sizes[axis]}).values)
    return series
