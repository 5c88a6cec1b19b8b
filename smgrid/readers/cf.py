"""The CF conventions that grids and time series share: fills, packing, times and names."""

import re
import threading
from collections.abc import Collection, Mapping
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import option
from smgrid.core.units import EXAMPLES, PERCENT, Conversion, conversion
from smgrid.core.variables import MOISTURE, UNIT_SPELLINGS, VARIABLES, WEATHER, measured_as
from smgrid.readers.intervals import YEARS
from smgrid.readers.netcdf3 import check_whole
from smgrid.readers.problems import UnusableError
from smgrid.readers.products import Product
from smgrid.readers.protocol import Stamping

NETCDF = (b"\x89HDF", b"CDF")
BY_SMGRID = "smgrid_format_version"  # a global attribute of the files that smgrid writes
LIBRARY = threading.RLock()  # netCDF4 can crash when two threads use it
_BARE_FILL = -9999
_HUGE = 1e19  # fills such as 1e20 are often declared in another precision, or not at all
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
_VOLUME, _SATURATION = MOISTURE


def text(owner: Any, name: str) -> str:
    return str(owner.getncattr(name)).strip() if name in owner.ncattrs() else ""


def open_netcdf(path: str, content: bytes | None = None) -> netCDF4.Dataset:
    """The local file, or else its content, with values as stored. The caller holds LIBRARY."""
    check_whole(path, content)
    file = netCDF4.Dataset(path if content is None else "memory", memory=content)
    file.set_auto_maskandscale(False)
    return file


def unpack(variable: Any, stored: np.ndarray) -> np.ndarray:
    """Unpacked, with NaN for fill (declared, NetCDF's default or a bare -9999) and for codes."""
    stored = np.asarray(stored)
    attrs = {name: variable.getncattr(name) for name in variable.ncattrs()}
    scale, shift = float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))
    fills = [*np.ravel(attrs.get("_FillValue", [])), *np.ravel(attrs.get("missing_value", []))]
    if "_FillValue" not in attrs and stored.itemsize > 1:
        fills.append(netCDF4.default_fillvals.get(stored.dtype.str[1:], np.nan))
    marks = np.array([*map(float, fills)], stored.dtype if stored.dtype.kind == "f" else float)
    missing = np.isin(stored, marks) | ~np.isfinite(stored)
    if _is_unsigned(attrs) and stored.dtype.kind == "i":
        stored = stored.view(f"u{stored.itemsize}")
        missing |= np.isin(stored, marks)
    if not variable.name.lower().startswith("time"):  # there, -9999 can be a date
        if not is_packed(attrs):
            missing |= np.trunc(stored) == _BARE_FILL
        # Never floats by their range, which real SMAP retrievals exceed.
        missing |= np.abs(stored) > _HUGE if stored.dtype.kind == "f" else _codes(stored, attrs)
    return np.where(missing, np.nan, stored.astype(float) * scale + shift)


def is_packed(attrs: Mapping[str, Any]) -> bool:
    return (float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))) != (1, 0)


def _is_unsigned(attrs: Mapping[str, Any]) -> bool:
    return str(attrs.get("_Unsigned")).lower() == "true"


def _codes(stored: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Integers that stand for cloud, sea and the like: out of range, or flags among amounts."""

    def integers(name: str) -> np.ndarray:
        # A range in floats is in unpacked units, against CF.
        if (given := np.ravel(attrs.get(name, []))).dtype.kind not in "iu":
            return np.empty(0)
        return given.astype(stored.dtype) if _is_unsigned(attrs) else given

    codes = np.isin(stored, integers("flag_values") if is_packed(attrs) else [])
    for low in (*integers("valid_range")[:1], *integers("valid_min")):
        codes |= stored < low
    for high in (*integers("valid_range")[1:], *integers("valid_max")):
        codes |= stored > high
    return codes


def decode_seconds(numbers: np.ndarray, variable: Any, units: str = "") -> np.ndarray:
    """Seconds since 1970, to the millisecond.

    ``units`` are those that a product has for its times of acquisition. They are used if the
    variable names no epoch. With them, an impossible time is a fill value, as in ESA CCI.
    """
    own, calendar = text(variable, "units"), text(variable, "calendar").lower() or "standard"
    stated = own if " since " in own else units or own
    unit, _, epoch = stated.partition(" since ")
    if np.isnan(numbers).all():
        return numbers
    try:
        if not epoch or calendar not in _CALENDARS:
            raise ValueError
        # Times are linear in their numbers, so one that the file holds places them all.
        anchor = 0.0 if units else np.floor(np.nanmedian(numbers))
        sample = xr.Variable("n", [anchor], {"units": stated, "calendar": calendar})
        (when,) = xr.coders.CFDatetimeCoder().decode(sample).values
        size = pd.Timedelta(1, unit.lower().removesuffix("s") or "s").value / 1e9
        # By its label: IMERG says 'julian' of ordinary dates, and converting would add 13 days.
        when = np.datetime64(str(when), "us")
        origin = (when - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    except (ValueError, OverflowError, TypeError):
        raise UnusableError(
            f"{variable.name} is in {stated!r} ({calendar} calendar); it must be like 'days since "
            "1970-01-01', in the standard calendar"
        ) from None
    seconds = np.round(origin + (numbers - anchor) * size, 3)
    if (odd := (seconds < YEARS[0]) | (seconds > YEARS[1])).any() and not units:
        raise UnusableError(f"{variable.name} holds times before 1800 or after 2200")
    return np.where(odd, np.nan, seconds)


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
                f"{name} is percent of saturation, not m3 m-3; leave out {option('variable')}, "
                f"and it is read as {_SATURATION}"
            )
        if usual.get(wrong := _VOLUME if saturation else _SATURATION) == name:
            del usual[wrong]
    return {variable: name for variable, name in asked.items() if name in held} | usual


def own_units(
    product: Product,
    variable: str,
    name: str,
    attrs: Mapping[str, object],
    stated: str | None,
    edition_units: str = "",
) -> tuple[str, Conversion]:
    """The user's units, or else the file's as the product means them; and their conversion.

    ``edition_units`` are what the file's own, ``{}``, mean in a daily or monthly edition.
    """
    own = units_in(attrs)
    usual = "%" if variable == _SATURATION and product.units else product.units.get(name, "")
    units = own or usual
    if edition_units:
        # Whoever has converted the metres may have multiplied them by the time as well.
        change = conversion(variable, own)
        if own in ("", "m"):
            units = edition_units.format("m")
        elif edition_units != "{}" and not (change and change.per_second):
            units = f"{own}, either in all or for each day or hour"
    elif meaning := product.meanings.get(name):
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
    other = f" (if it is saturation, {option('variable', {_SATURATION: name})})"
    raise UnusableError(
        f"{name} {cause}; add {option('units', {variable: 'UNITS'})}, with {EXAMPLES[like]}"
        + (other if variable == _VOLUME else "")
    )


def units_in(attrs: Mapping[str, object]) -> str:
    return str(attrs.get("units") or attrs.get("Units") or "").strip()


def own_stamping(
    variable: str, name: str, attrs: Mapping[str, object], change: Conversion, by_smgrid: bool
) -> Stamping:
    """What can be told of a variable's stamps, if its product does not say."""
    if variable not in WEATHER or name != variable or change.per_second:
        return Stamping("unstated")
    says_so = variable == "precipitation" and attrs.get("long_name") == VARIABLES[name]["long_name"]
    return Stamping("end or month" if by_smgrid or says_so else "own name")


def advise_naming(cause: str, variable: str, held: Collection[str]) -> str:
    return (
        f"{cause}; add {option('variable', {variable: 'NAME'})} (or the like for another "
        f"variable), where NAME is one of {', '.join(held) or '(none)'}"
    )
