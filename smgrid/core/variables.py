"""The variables that smgrid knows: their names, units and CF attributes."""

from collections.abc import Mapping
from enum import IntEnum, IntFlag
from typing import Any

import numpy as np


def _attrs(units: str, long_name: str, **more: str) -> dict[str, str]:
    return {"units": units, "long_name": long_name, **more}


# Each layer's variable is the mean from the surface down to this depth, in m.
LAYERS = {"soil_moisture": 0.05, "soil_moisture_30cm": 0.3, "soil_moisture_100cm": 1.0}


def layer_in_words(variable: str) -> str:
    """The depths of one of ``LAYERS``, such as "0 to 30 cm"."""
    return f"0 to {100 * LAYERS[variable]:g} cm"


VARIABLES = {
    **{
        name: _attrs(
            "m3 m-3",
            "surface soil moisture"
            if name == "soil_moisture"
            else f"mean soil moisture from {layer_in_words(name)}",
            standard_name="volume_fraction_of_condensed_water_in_soil",
        )
        for name in LAYERS
    },
    "degree_of_saturation": _attrs(
        "%",
        "share of the soil's pores that holds water",
        standard_name="volume_fraction_of_condensed_water_in_soil_pores",
    ),
    "precipitation": _attrs(
        "mm",
        "precipitation over the step that ends at the time stamp",
        standard_name="lwe_thickness_of_precipitation_amount",
        cell_methods="time: sum",
    ),
    "porosity": _attrs("m3 m-3", "soil porosity", standard_name="soil_porosity"),
    "air_temperature": _attrs("K", "mean air temperature", standard_name="air_temperature"),
    "retrieval_count": _attrs("1", "number of retrievals averaged"),
    "precipitation_coverage": _attrs("1", "share of the step that rain granules cover"),
    "brightness_temperature": _attrs("K", "vertically polarised brightness temperature"),
    "surface_temperature": _attrs("K", "effective soil temperature"),
    "vegetation_opacity": _attrs("1", "vegetation opacity along the slant path"),
    "albedo": _attrs("1", "single-scattering albedo"),
    "roughness": _attrs("1", "soil roughness coefficient h"),
    "clay_fraction": _attrs("1", "clay fraction"),
    "incidence_angle": _attrs("degree", "incidence angle"),
    "maximum_air_temperature": _attrs("K", "highest air temperature of the day"),
    "minimum_air_temperature": _attrs("K", "lowest air temperature of the day"),
    "backscatter_vv": _attrs("1", "VV backscatter, linear"),
    "backscatter_vh": _attrs("1", "VH backscatter, linear"),
    "air_temperature_coverage": _attrs("1", "share of the step that has air temperature"),
}


# The lowest and highest values that can be true.
LIMITS = {
    **dict.fromkeys(LAYERS, (0.0, 1.0)),
    "porosity": (0.0, 1.0),
    "degree_of_saturation": (0.0, 100.0),
    "precipitation": (0.0, 10_000.0),
    "air_temperature": (150.0, 350.0),
}

# The attribute of soil moisture that is no instant's.
DAY_MEAN = {"cell_methods": "time: mean (comment: over the day that ends at the time stamp)"}

MOISTURE = ("soil_moisture", "degree_of_saturation")
WEATHER = ("precipitation", "air_temperature")  # each is for an interval, and not an instant
MEASURED = (*MOISTURE, *WEATHER)  # what stations and series can give

RETRIEVAL_INPUTS = (
    "brightness_temperature",
    "surface_temperature",
    "vegetation_opacity",
    "albedo",
    "roughness",
    "clay_fraction",
    "incidence_angle",
)

# Lower-case ways to write each unit. None needs a conversion.
UNIT_SPELLINGS = {
    "m3 m-3": {"1", "fraction"}
    | {
        form.format(unit)
        for unit in ("m", "cm")
        for form in (
            "{0}3 {0}-3",
            "{0}3/{0}3",
            "{0}^3/{0}^3",
            "{0}^3 {0}^-3",
            "{0}**3/{0}**3",
            "{0}**3 {0}**-3",
            "{0}³/{0}³",
        )
    },
    "mm": {"mm", "millimeters", "millimetres", "kg m-2", "kg/m2", "kg/m^2", "kg m**-2"},
    "K": {"k", "kelvin", "kelvins"},
}


def measured_as(variable: str) -> str:
    """The variable whose units and limits this one has."""
    extreme = variable in ("maximum_air_temperature", "minimum_air_temperature")
    return "air_temperature" if extreme else variable


def attributes_of(variable: str, units: str = "") -> dict[str, str]:
    """The CF attributes. An ancillary map keeps its own units, and classes have none."""
    own = {"units": units} if units not in ("", "class") else {}
    return VARIABLES.get(variable) or {"long_name": variable.replace("_", " "), **own}


def in_words(variable: str) -> str:
    """What a sentence calls the variable."""
    return "rain" if variable == "precipitation" else variable.replace("_", " ")


def described(table: Mapping[str, tuple[str, str]]) -> dict[str, dict[str, Any]]:
    """Each variable's attributes, from its units and its description."""
    return {name: {"units": units, "long_name": text} for name, (units, text) in table.items()}


def coded(codes: type[IntEnum] | type[IntFlag], text: str) -> dict[str, Any]:
    """The attributes of a uint8 variable that holds one of ``codes``, or any sum of flags."""
    kind = "flag_masks" if issubclass(codes, IntFlag) else "flag_values"
    meanings = " ".join(name.lower() for name in codes.__members__)
    return {"long_name": text, kind: np.array(list(codes), np.uint8), "flag_meanings": meanings}
