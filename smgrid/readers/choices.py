"""What the user says about each variable: its input, its name there, and its units."""

import difflib
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from smgrid.core.errors import SmgridError
from smgrid.core.paths import Location, is_remote, open_binary
from smgrid.core.units import EXAMPLES, Conversion, conversion
from smgrid.core.variables import LIMITS, VARIABLES
from smgrid.readers.files import inputs_of
from smgrid.readers.problems import UnusableError, flag

MOISTURE = ("soil_moisture", "degree_of_saturation")
WEATHER = ("precipitation", "air_temperature")
_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_SLIPS = ("sm", "moisture", "rain", "rainfall", "precip", "temperature")
ByVariable = Mapping[str, str] | None


@dataclass(frozen=True)
class Choices:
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


def _texts(option: str, given: Mapping[str, Location] | None) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise SmgridError(f"{option} must be a dict such as {{'soil_moisture': ...}}: {given!r}.")
    for name in given or {}:
        # Any other name is an ancillary map's, unless it looks like a slip.
        slip = difflib.get_close_matches(str(name).lower(), EXAMPLES, cutoff=0.9)
        if name not in EXAMPLES and (slip or name in _SLIPS or not _NAME.fullmatch(str(name))):
            raise SmgridError(
                f"--{option}: there is no variable {name!r}; choose from {', '.join(EXAMPLES)}, "
                "or name an ancillary map in letters, digits and underscores."
            )
    return {name: str(text) for name, text in (given or {}).items()}


def folder_of(files: list[str], others: Iterable[str]) -> str | None:
    """A path that holds these files and none of the others."""
    if any(map(is_remote, files)):
        return files[0] if len(files) == 1 else None
    common = os.path.commonpath(files)
    if any(f"{other}{os.sep}".startswith(common + os.sep) for other in others):
        return None
    return common.removeprefix(os.getcwd() + os.sep)


def files_at(source: str) -> set[str]:
    """What a ``--source`` holds, if it is a path."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the inputs have given them already
            return set(inputs_of(source))
    except SmgridError:
        return set()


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
