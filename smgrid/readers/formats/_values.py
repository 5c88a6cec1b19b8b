"""A table's columns of numbers, in canonical units."""

import re
import unicodedata

import numpy as np

from smgrid.core._units import EXAMPLES, PERCENT, Conversion, conversion
from smgrid.core._variables import VARIABLES
from smgrid.readers._limits import impossible
from smgrid.readers._problems import UnusableError, flag
from smgrid.readers.formats._cells import Column
from smgrid.readers.formats._header import split_units

_MISSING = {"", "nan", "na", "n/a", "n.a.", "null", "none", "nd", "m", "missing", "nodata", "."}
_MISSING |= {"-", "--", "---", "\u2013", "\u2014", "#n/a", "#div/0!", "#value!", "#ref!", "#num!"}
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d{1,3})?")
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999)
_STRAYS = 0.01  # the share of impossible values beyond which the units must be wrong
_ALIASES = {
    **dict.fromkeys(("pct", "perc"), "%"),
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("m3m3", "m3_m3", "m3_m_3", "cm3_cm3", "v/v", "vol/vol"), "m3/m3"),
    **dict.fromkeys(("%vol", "vol.%", "vol-%", "vol.-%", "% vwc", "%vwc", "vol_pct"), "vol%"),
}
_LENGTHS = ("mm", "cm", "m", "in", "inch", "inches")
_SUFFIXES = (*_ALIASES, *_LENGTHS, "percent", "c", "degc", "f", "degf", "k")
_DEPTH = re.compile(r"[\d.]+(?: ?- ?[\d.]+)? ?(?:[cm]?m|in)")
_HEIGHT = re.compile(r"[\d.]+ ?m")  # of a gauge; 0.1 mm is its units
_RATE = re.compile(r"_(mm|cm|in(?=_?(?:per|h))|inch|inches)_?(?:per_)?(s|h|hr|hour|d|day)(?:_?1)?$")
# 'in' may be the English word, and 'm' after a number may be minutes or a height.
_UNCLEAR = re.compile(
    r"_in_(?!(?:tot|total|sum|mm|cm|inches)$)|\d_m(?:_|$)|_(?:tenths|hundredths)|_0_0?1_?(?:mm|in)"
)
_LEAST_PRESSURE = 50  # kPa


def numbers(column: Column, role: str) -> np.ndarray:
    """For each row, with NaN where there is none."""
    words = [_plain(word) for word in column.words]
    points = any("." in word and word not in _MISSING for word in words)
    values = np.full(len(words), np.nan)
    for index, word in enumerate(words):
        if points and re.fullmatch(r"[1-9]\d{0,2},\d{3}", word):
            raise UnusableError(
                f"{column.cite(index)}, whose comma may mark decimals or thousands, as other rows "
                "have points; write them all alike"
            )
        if _NUMBER.fullmatch(word):
            values[index] = float(word.replace(",", "."))
        elif role == "precipitation" and word in ("t", "trace"):
            values[index] = 0
        elif word not in _MISSING:
            raise UnusableError(f"{column.cite(index)}, which is not a number; mend or empty it")
    lowest = -999 if role == "lon" else -99
    values[(values <= lowest) | np.isin(values, _NINES) | (values > 1e19)] = np.nan
    return values[column.codes]


def measured(
    column: Column, variable: str, stated: str | None, below: str
) -> tuple[np.ndarray, Conversion, str]:
    """The values as they stand, what converts them, and their units in words.

    ``stated`` is what the user says, and ``below`` the cell under the column's name.
    """
    values = numbers(column, variable)
    units = stated or _in_header(column, variable, below)
    assumed = "" if units else ", assumed"
    units = units or VARIABLES[variable]["units"]
    change = conversion(variable, units)
    if change is None:
        remedy = f"add --units {variable}=UNITS, which can be {EXAMPLES[variable]}"
        if variable == "soil_moisture" and units in PERCENT:
            remedy = f"if that is by volume, not of saturation, add --units {variable}=vol%"
        unclear = units == split_units(column.name)[0]
        cause = "has unclear units" if unclear else f"is in {units!r}"
        raise UnusableError(f"column {column.name} {cause}; {remedy}")
    if change.running:
        raise UnusableError(f"a table's rain is an amount or a rate in each row, not {units!r}")

    known = ~np.isnan(values)
    if (
        assumed
        and column.name.lower() == "p"
        and known.any()
        and np.nanmin(values) > _LEAST_PRESSURE
    ):
        raise UnusableError(
            f"column {column.name} is never under {_LEAST_PRESSURE}, so it may be pressure; rename "
            f"it or, if it is {variable}, add {flag('units', variable, 'mm')}"
        )
    (odd,) = impossible(variable, values * change.scale + change.shift).values()
    if np.count_nonzero(odd) > max(_STRAYS * np.count_nonzero(known), known.sum() > 2):
        likely = {"soil_moisture": "vol%", "air_temperature": "degC"}.get(variable)
        remedy = "empty such cells, or state the units with " + flag("units", variable, "UNITS")
        if likely and assumed:
            remedy = f"if it is in {likely}, add --units {variable}={likely}"
        cited = column.cite(column.codes[odd.argmax()])
        raise UnusableError(f"{cited}, which cannot be {variable} in {units}; {remedy}")
    if units == "vol%" and not stated and known.any() and (values[known] <= 1).all():
        raise UnusableError(
            f"{column.cite(column.codes[known.argmax()])}, and nothing above 1, though it is "
            f"marked as percent. Add one of: --units {variable}=m3/m3 | --units {variable}=vol%"
        )
    return values, change, units + assumed


def _plain(word: str) -> str:
    return unicodedata.normalize("NFKC", word).replace("\u2212", "-").lower()


def _in_header(column: Column, variable: str, below: str) -> str:
    """The units in brackets, in the row below, or at the end of the name."""
    key, bracketed = split_units(column.name)
    suffix = max((each for each in _SUFFIXES if key.endswith(f"_{each}")), key=len, default="")
    if rain := variable == "precipitation":
        suffix = _rain_units(key) or suffix
    elif suffix in _LENGTHS and re.search(rf"\d_{suffix}$", key):
        suffix = ""  # a depth or a height
    for text in (bracketed, below.strip("()[] "), suffix):
        units = _plain(text)
        units = _ALIASES.get(units, units)
        if units in PERCENT and variable == "soil_moisture" and re.search("vwc|vsm|vol", key):
            return "vol%"
        if units not in _MISSING - {"m"} and not (_HEIGHT if rain else _DEPTH).fullmatch(units):
            return units
    return ""


def _rain_units(key: str) -> str:
    """From a column's name. If they are unclear, the name itself, which no conversion takes."""
    if rate := _RATE.search(key):
        return f"{_ALIASES.get(rate[1], rate[1])}/{rate[2]}"
    if _UNCLEAR.search(key):
        return key
    return next((word for word in reversed(key.split("_")) if word in _LENGTHS), "")
