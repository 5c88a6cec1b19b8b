"""For files that hold bare numbers: which variable the user means, and in what units."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fnmatch import fnmatchcase

import numpy as np

from smgrid.core._locations import open_binary
from smgrid.core._units import EXAMPLES, Conversion, conversion
from smgrid.core._variables import LIMITS, VARIABLES
from smgrid.readers._problems import UnusableError, flag

MOST_CELLS = 250_000_000  # of one map in memory
_SHARES = {"1": 1.0, "fraction": 1.0, "%": 0.01, "percent": 0.01, "g/kg": 0.001}


@contextmanager
def local_copy(path: str) -> Iterator[str]:
    """For libraries that open only local files."""
    if "://" not in path:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with open_binary(path) as remote, open(copy := os.path.join(folder, "copy"), "wb") as file:
            shutil.copyfileobj(remote, file)
        yield copy


def is_meant(path: str, pattern: str) -> bool:
    """Whether a glob matches the end of the path, or a whole part of the name between dots."""
    path, pattern = path.replace(os.sep, "/"), os.path.normpath(pattern).replace(os.sep, "/")
    name = path.rpartition("/")[2]
    tail = "/".join(path.split("/")[-pattern.count("/") - 1 :])
    parts = (tail, name.rpartition(".")[0], *name.split(".")[:-1])
    return any(part == pattern or fnmatchcase(part, pattern) for part in parts)


def identifier(text: str) -> str:
    name = re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")
    return name if name[:1].isalpha() else f"map_{name}"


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
        raise UnusableError(f"{cause}; add {flag('units', variable, 'UNITS')} ({choices})")
    return ours, change


def converted(values: np.ndarray, variable: str, change: Conversion) -> np.ndarray:
    """In the variable's units, and NaN at the fills that bare formats leave undeclared."""
    with np.errstate(invalid="ignore"):
        missing = ~(np.abs(values) < 1e30) | (values == -9999)
    values = np.where(missing, np.nan, values) * change.scale + change.shift
    low, high = LIMITS.get(variable, (0, 1) if variable == "clay_fraction" else (-np.inf, np.inf))
    if (odd := (values < low - 1e-6) | (values > high + 1e-6)).any():
        raise UnusableError(
            f"{variable} comes to {values[odd][0]:g} {VARIABLES[variable]['units']}, outside "
            f"{low:g} to {high:g}; check the file, its fill value and --units"
        )
    return np.clip(values, low, high)
