"""What the user says about each variable: its input, its name there, and its units."""

import difflib
import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from smgrid.core.errors import SmgridError, option
from smgrid.core.paths import Location
from smgrid.core.units import EXAMPLES, Conversion, conversion
from smgrid.core.variables import LIMITS, VARIABLES
from smgrid.readers.problems import UnusableError

_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_MISTAKES = ("sm", "moisture", "rain", "rainfall", "precip", "temperature")
_SHARES = {"1": 1.0, "fraction": 1.0, "%": 0.01, "percent": 0.01, "g/kg": 0.001}
ByVariable = Mapping[str, str] | None


@dataclass(frozen=True)
class Choices:
    """By variable. These names are stored in a cube's ingest record."""

    sources: dict[str, str]
    names: dict[str, str]
    units: dict[str, str]

    @classmethod
    def parse(
        cls, source: Mapping[str, Location] | None, variable: ByVariable, units: ByVariable
    ) -> "Choices":
        choices = cls(
            _texts("source", source), _texts("variable", variable), _texts("units", units)
        )
        for name, text in choices.units.items():
            if name in EXAMPLES and conversion(name, text) is None:
                raise SmgridError(f"The units of {name} can be {EXAMPLES[name]}; not {text!r}.")
        return choices


def _texts(keyword: str, given: Mapping[str, Location] | None) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise SmgridError(f"{keyword} must be a dict such as {{'soil_moisture': ...}}: {given!r}.")
    for name in given or {}:
        # Any other name is an ancillary map's, unless it looks like a typing mistake.
        close = difflib.get_close_matches(str(name).lower(), EXAMPLES, cutoff=0.9)
        if name not in EXAMPLES and (close or name in _MISTAKES or not _NAME.fullmatch(str(name))):
            raise SmgridError(
                f"{option(keyword)}: there is no variable {name!r}; choose from "
                f"{', '.join(EXAMPLES)}, or name an ancillary map in letters, digits and "
                "underscores."
            )
    return {name: str(text) for name, text in (given or {}).items()}


def matches_name(path: str, pattern: str) -> bool:
    """Whether a glob matches the end of the path, or a whole part of the name between dots."""
    path, pattern = path.replace("\\", "/"), posixpath.normpath(pattern.replace("\\", "/"))
    name = path.rpartition("/")[2]
    tail = "/".join(path.split("/")[-pattern.count("/") - 1 :])
    parts = (tail, name.rpartition(".")[0], *name.split(".")[:-1])
    return any(part == pattern or fnmatchcase(part, pattern) for part in parts)


def units_of(variable: str, stated: Mapping[str, str], own: str = "") -> tuple[str, Conversion]:
    """The units that the variable will have, and how to get there from the user's or the file's."""
    units = stated.get(variable, own)
    if variable not in VARIABLES:
        return units, Conversion()
    ours = VARIABLES[variable]["units"]
    if variable in EXAMPLES:
        change, choices = conversion(variable, units), EXAMPLES[variable]
    elif variable == "clay_fraction":
        change = Conversion(_SHARES[units]) if units in _SHARES else None
        choices = "fraction, % or g/kg"
    else:
        change, choices = Conversion() if units == ours else None, ours
    if change is None:
        cause = f"{variable} in {units!r} is unclear" if units else f"it gives {variable} no units"
        raise UnusableError(f"{cause}; add {option('units', {variable: 'UNITS'})} ({choices})")
    return ours, change


def converted(values: np.ndarray, variable: str, change: Conversion) -> np.ndarray:
    """In the variable's units, with NaN for the fill values that simple formats do not declare."""
    with np.errstate(invalid="ignore"):
        missing = ~(np.abs(values) < 1e30) | (values == -9999)
    values = np.where(missing, np.nan, values) * change.scale + change.shift
    low, high = LIMITS.get(variable, (0, 1) if variable == "clay_fraction" else (-np.inf, np.inf))
    if (odd := (values < low - 1e-6) | (values > high + 1e-6)).any():
        raise UnusableError(
            f"{variable} comes to {values[odd][0]:g} {VARIABLES[variable]['units']}, outside "
            f"{low:g} to {high:g}; check the file, its fill value and {option('units')}"
        )
    return np.clip(values, low, high)
