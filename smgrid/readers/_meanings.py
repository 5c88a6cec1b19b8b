"""Which of a CF file's variables gives each of smgrid's, and in what units."""

import re
from collections.abc import Mapping

from smgrid.core._units import EXAMPLES, PERCENT, Conversion, conversion
from smgrid.core._variables import UNIT_SPELLINGS, measured_as
from smgrid.readers._problems import UnusableError, flag
from smgrid.readers._products import Product

_VOLUME, _SATURATION = "soil_moisture", "degree_of_saturation"


def own_names(
    product: Product,
    held: Mapping[str, str],
    title: str,
    asked: Mapping[str, str],
    stated: Mapping[str, str],
) -> dict[str, str]:
    """The file's name for each variable that it gives.

    ``held`` is its variables and their units; ``asked`` and ``stated`` the user's names and units.
    """
    free = held.keys() - asked.values()
    usual = {
        variable: name
        for variable, options in product.gives.items()
        if variable not in asked and (name := next((n for n in options if n in free), None))
    }
    for name in held.keys() & product.gives.get(_SATURATION, ()):
        if name not in product.gives.get(_VOLUME, ()):
            saturation = True
        elif held[name]:
            saturation = held[name].lower() in PERCENT
        else:  # CCI's combined record is titled 'active+passive'
            records = set(re.findall("active|passive|combined", title.lower()))
            saturation = records == {"active"} or _SATURATION in {*asked, *stated}
        if saturation and asked.get(_VOLUME) == name:
            raise UnusableError(
                f"{name} is percent of saturation, not m3 m-3; leave out --variable, and it is "
                f"read as {_SATURATION}"
            )
        if usual.get(wrong := _VOLUME if saturation else _SATURATION) == name:
            del usual[wrong]
    return {variable: name for variable, name in asked.items() if name in held} | usual


def own_units(
    product: Product, variable: str, name: str, attrs: Mapping[str, object], stated: str | None
) -> tuple[str, Conversion]:
    """The user's units, or else the file's as the product means them; and their conversion."""
    own = units_in(attrs)
    usual = "%" if variable == _SATURATION and product.units else product.units.get(name, "")
    units = own or usual
    if meaning := product.meanings.get(name):
        native = PERCENT if meaning == "vol%" else UNIT_SPELLINGS["mm"]
        native = {"m"} if variable == "precipitation" else native
        if attrs.get("GRIB_stepType", "accum") not in ("accum", "instant"):
            units = f"{own}, as a mean over some period"
        elif not own or own.lower() in native:
            units = meaning
        elif variable == "precipitation":  # converted by someone, who may have left it running
            units = f"{own}, either since 00 UTC or in each interval"
    units, like = stated or units, measured_as(variable)
    if change := conversion(like, units):
        return units, change
    cause = f"is in {units!r}, which is unknown or ambiguous" if units else "has no units"
    other = f" (if it is saturation, {flag('variable', _SATURATION, name)})"
    raise UnusableError(
        f"{name} {cause}; add --units {variable}=UNITS, with {EXAMPLES[like]}"
        + (other if variable == _VOLUME else "")
    )


def units_in(attrs: Mapping[str, object]) -> str:
    return str(attrs.get("units") or attrs.get("Units") or "").strip()
