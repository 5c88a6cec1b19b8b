"""Numbers, units, places and times as the page writes them."""

import math

import numpy as np
import xarray as xr

MOISTURE_UNITS = "m³ m⁻³"
MISSING = "\N{EN DASH}"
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
    """0% means none and 100% means all."""
    if not whole:
        return MISSING
    share = 100 * part / whole
    if 0 < share < 1:
        return "<1%"
    return ">99%" if 99 < share < 100 else f"{share:.0f}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def units(cf_units: str) -> str:
    """Exponents are raised, and a pure number has no units."""
    return "" if cf_units == "1" else cf_units.translate(_RAISED)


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
    """Of the finite values; NaN, with no warning, if there is none."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else math.nan


def status_name(status: xr.DataArray, value: int) -> str:
    meanings = dict(zip(np.ravel(status.flag_values), status.flag_meanings.split(), strict=True))
    return meanings.get(value, f"status {value}").replace("dry_down", "dry-down").replace("_", " ")
