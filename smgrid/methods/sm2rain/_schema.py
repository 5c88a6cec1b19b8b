"""What a set of SM2RAIN parameters holds."""

from enum import IntEnum
from typing import Any

import xarray as xr

from smgrid.core._attributes import coded, described
from smgrid.core._variables import VARIABLES
from smgrid.cube._schema import provenance

PARAMETERS = ("z", "a", "b", "c", "t_base", "t_pot")  # in the kernels' order
RANGE = ("moisture_min", "moisture_max")
SCORES = ("n", "rmse", "pearson", "nrmse", "pbias")


class Status(IntEnum):
    FITTED = 0
    NO_DATA = 1
    CONSTANT = 2
    NO_RAIN_DATA = 3
    ALL_FROZEN = 4
    TOO_SHORT = 5
    NO_RAIN = 6
    NEVER_RISES = 7
    NO_CLASS = 8
    EMPTY_CLASS = 9
    NO_PARAMETERS = 10


_DESCRIPTIONS = {
    "z": ("mm", "water that the soil holds over its range"),
    "a": ("mm day-1", "drainage at saturation"),
    "b": ("1", "exponent of drainage"),
    "c": ("1", "exponent of runoff"),
    "t_base": ("day", "time constant of the filter at saturation"),
    "t_pot": ("1", "exponent by which the filter's time constant grows as the soil dries"),
    "rmse": ("mm", "root-mean-square error of the sums over a window, in calibration"),
    "annual_rain": ("mm", "mean rain of a year"),
    "class_places": ("1", "places that the class was calibrated on"),
}
_STATUS = coded(Status, "whether there is a result, or why not")
ATTRIBUTES: dict[str, dict[str, Any]] = {
    **described(_DESCRIPTIONS),
    "moisture_min": {"long_name": "soil moisture that counts as a saturation of 0"},
    "moisture_max": {"long_name": "soil moisture that counts as a saturation of 1"},
    "place_class": {"long_name": "position along the dimension class; -1 for none"},
    "precipitation": VARIABLES["precipitation"] | {"source": "SM2RAIN, from soil moisture"},
    "status": _STATUS,
    "class_status": _STATUS,
}
ATTRIBUTES |= {f"class_{name}": ATTRIBUTES[name] for name in PARAMETERS}


def labelled(
    results: dict[str, xr.DataArray], like: xr.DataArray, attrs: dict, record: dict[str, Any]
) -> xr.Dataset:
    """``results`` with their attributes, and with those coordinates of ``like`` that suit them."""
    dims = {dim for result in results.values() for dim in result.dims}
    coords = {name: c.variable for name, c in like.coords.items() if set(c.dims) <= dims}
    mapping = like.attrs.get("grid_mapping", like.encoding.get("grid_mapping"))
    located = {"grid_mapping": mapping} if mapping in coords else {}
    variables = {
        name: (result.dims, result.data, ATTRIBUTES.get(name, result.attrs) | located)
        for name, result in results.items()
    }
    inherited = {key: value for key, value in attrs.items() if key != "smgrid_gapfill"}
    return xr.Dataset(variables, coords, inherited | provenance(sm2rain=record))
