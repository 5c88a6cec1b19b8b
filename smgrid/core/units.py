"""Convert the units that a file or a user states to smgrid's own."""

import re
from typing import NamedTuple

from smgrid.core.variables import UNIT_SPELLINGS

HOUR = 3600
DAY = 86400


PERCENT = {"%", "percent", "percentage", "percentage (%)", "degree of saturation (%)"}
_CELSIUS = {"c", "°c", "degc", "deg_c", "deg c", "celsius", "degree_celsius", "degrees_celsius"}
_CELSIUS |= {"degrees c", "degrees_c", "degree_c", "degrees celsius"}
_FAHRENHEIT = {"f", "°f", "degf", "deg f", "fahrenheit"}
_TIMES = {"s": 1, "h": HOUR, "hr": HOUR, "hour": HOUR, "d": DAY, "day": DAY}
_DEPTHS = dict.fromkeys(UNIT_SPELLINGS["mm"], 1.0) | {"cm": 10.0, "m": 1000.0, "in": 25.4}
_DEPTHS |= {"0.1mm": 0.1, "0.1 mm": 0.1, "0.01in": 0.254, "0.01 in": 0.254}

EXAMPLES = {
    "soil_moisture": "m3/m3, vol% (percent by volume) or mm/100mm (kg m-2 in a 100 mm layer)",
    "porosity": "m3/m3 or vol%",
    "degree_of_saturation": "% or fraction",
    "precipitation": "mm, 0.1mm, cm, m, in, a rate such as mm/h or mm/day, or 'm since 00 UTC'",
    "air_temperature": "K, degC or degF",
}


class Conversion(NamedTuple):
    """Multiply by ``scale``, and then add ``shift``."""

    scale: float = 1.0
    shift: float = 0.0
    per_second: bool = False  # a rate, which must be multiplied by the time that it lasted
    running: bool = False  # a total since 00 UTC


def conversion(variable: str, units: str) -> Conversion | None:
    """How to convert from ``units``. None if they are unknown, or could mean two things."""
    # UDUNITS multiplies with a full stop too, as in GLEAM's m3.m-3.
    units = " ".join(re.sub(r"(?<=\w)\.(?=[a-z])", " ", units.lower()).split())
    if variable in ("soil_moisture", "porosity"):
        if layer := re.fullmatch(r"mm ?/ ?([1-9]\d{0,4}) ?mm", units):
            return Conversion(1 / int(layer[1]))
        if units in UNIT_SPELLINGS["m3 m-3"]:
            return Conversion()
        return Conversion(0.01) if units in ("vol%", "vol %", "% vol") else None
    if variable == "degree_of_saturation":
        if units in PERCENT:
            return Conversion()
        return Conversion(100) if units in ("1", "fraction") else None
    if variable == "air_temperature":
        if units in UNIT_SPELLINGS["K"]:
            return Conversion()
        if units in _FAHRENHEIT:
            return Conversion(5 / 9, 273.15 - 32 * 5 / 9)
        return Conversion(shift=273.15) if units in _CELSIUS else None
    if (depth := units.removesuffix(" since 00 utc")) in _DEPTHS:
        return Conversion(_DEPTHS[depth], running=depth != units)
    rate = re.fullmatch(r"(.+?)(?: ?/ ?([a-z]+)| ([a-z]+)(?:\*\*|\^)?-1)", units)
    if rate and rate[1] in _DEPTHS and (seconds := _TIMES.get(rate[2] or rate[3])):
        return Conversion(_DEPTHS[rate[1]] / seconds, per_second=True)
    return None
