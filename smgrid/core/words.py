"""Numbers, units, places and times as text, for reports, figures and messages."""

import math
import re

import numpy as np
import xarray as xr

MOISTURE_UNITS = "m³ m⁻³"
MISSING = "\N{EN DASH}"
_EXPONENT = re.compile(r"(?<=[A-Za-z])-?\d(?!\w)")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, spec: str = ".3g") -> str:
    if not math.isfinite(value):
        return MISSING
    if spec == ".3g" and abs(value) >= 999.5:
        spec = ",.0f"
    elif spec == ".3g" and 0 < abs(value) < 1e-4:
        spec = ".6f"
    return format(value, "z" + spec).replace("-", "\N{MINUS SIGN}")


def percent(part: float, whole: float) -> str:
    """It is 0% only for none, and 100% only for all."""
    if not whole:
        return MISSING
    share = 100 * part / whole
    if 0 < share < 1:
        return "<1%"
    return ">99%" if 99 < share < 100 else f"{share:.0f}%"


def byte_size(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count / 1e3:.0f} kB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def units(cf_units: str) -> str:
    """CF units as they are printed: "m3 m-3" becomes "m³ m⁻³", and "1" becomes nothing."""
    raised = _EXPONENT.sub(lambda power: power[0].translate(_RAISED), cf_units)
    return "" if cf_units == "1" else raised


def position(lat: float, lon: float) -> str:
    lon = (lon + 180) % 360 - 180
    return f"{abs(lat):.2f}°{'S' if lat < 0 else 'N'}, {abs(lon):.2f}°{'W' if lon < 0 else 'E'}"


def moment(time: np.datetime64) -> str:
    return f"{str(np.datetime_as_string(time, 'm')).replace('T', ' ')} UTC"


def setting_rows(record: dict) -> list[tuple[str, str]]:
    return [(name.replace("_", " "), _setting(value)) for name, value in record.items()]


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        value = [f"{name}: {_setting(each)}" for name, each in value.items()]
    if isinstance(value, list):
        return ", ".join(map(_setting, value)) or "none"
    return "none" if value is None else str(value)


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def median(values: np.ndarray) -> float:
    """The median of the finite values. If there are none it is NaN, with no warning."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else math.nan


def status_name(status: xr.DataArray, value: int) -> str:
    meanings = dict(zip(np.ravel(status.flag_values), status.flag_meanings.split(), strict=True))
    return meanings.get(value, f"status {value}").replace("dry_down", "dry-down").replace("_", " ")
