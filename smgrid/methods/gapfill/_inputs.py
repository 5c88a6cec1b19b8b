"""Checks on what a method is given, as far as can be told without reading data."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._options import shown
from smgrid.cube._schema import check_cube, recorded, source_of
from smgrid.parallel._mapping import timeless


def check_inputs(cube: xr.Dataset, method: str, uses_rain: bool) -> None:
    check_cube(cube)
    source = source_of(cube)
    if recorded(cube, "gapfill"):
        raise SmgridError(f"{source} is already gap-filled. Give the cube that it was made from.")
    if "soil_moisture" not in cube:
        remedy = f"Give an input that has it, or {_naming('soil_moisture')}"
        if "degree_of_saturation" in cube:
            remedy = "Multiply its degree_of_saturation by a porosity to get one"
        raise SmgridError(f"{source} has no soil_moisture. {remedy}.")
    if uses_rain and "precipitation" not in cube:
        raise SmgridError(
            f"{source} has no precipitation, which {method} needs. Give rain with the soil "
            f"moisture, {_naming('precipitation')}, or choose linear or dct, which need no rain."
        )
    dims = set(cube["soil_moisture"].dims)
    names = ["soil_moisture", "air_temperature"] + ["precipitation", "porosity"] * uses_rain
    for name in names:
        static = name == "porosity"
        if name in cube and (("time" in cube[name].dims) == static or set(cube[name].dims) - dims):
            wanted = "but not time" if static else "time among them"
            raise SmgridError(
                f"{source}: {name} has dimensions {cube[name].dims}; it needs those of "
                f"soil_moisture, {wanted}."
            )


def _naming(variable: str) -> str:
    return f"name its column or variable with --variable {variable}=NAME when it is read"


def inputs_of(cube: xr.Dataset) -> tuple[xr.DataArray, ...]:
    """Soil moisture, rain, porosity and temperature, with NaN for an absent optional one."""
    porosity = cube.get("porosity", xr.DataArray(np.float32(np.nan)))
    return cube["soil_moisture"], cube["precipitation"], porosity, temperature_of(cube)


def temperature_of(cube: xr.Dataset) -> xr.DataArray:
    return cube["air_temperature"] if "air_temperature" in cube else timeless()


def check_earlier(product: xr.Dataset, moisture: xr.DataArray, needed: Sequence[str]) -> None:
    """Raise unless ``product`` has a status and the ``needed`` maps, for these very pixels."""
    if not isinstance(product, xr.Dataset):
        raise SmgridError(
            f"parameters must be an earlier product, not {shown(product)}; open_cube(path) gives "
            "one."
        )
    source = source_of(product)
    if missing := [name for name in (*needed, "status") if name not in product]:
        raise SmgridError(
            f"{source} has no {missing[0]}. As parameters, give a product of the same method."
        )
    status, places = product["status"], moisture.isel(time=0, drop=True)
    if dict(status.sizes) != dict(places.sizes) or not all(
        places[name].variable.broadcast_equals(status[name].variable)
        for name in places.coords.keys() & status.coords.keys()
        if places[name].ndim
    ):
        sizes = dict(status.sizes), dict(places.sizes)
        fault = "their coordinates differ" if sizes[0] == sizes[1] else "{} and {}".format(*sizes)
        raise SmgridError(
            f"{source} is for other pixels than the cube: {fault}. Select the same in both."
        )
