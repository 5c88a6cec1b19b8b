"""What the user says about each variable: which input gives it, under what name, in what units."""

import difflib
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from smgrid.core._errors import SmgridError
from smgrid.core._locations import Location, is_remote
from smgrid.core._units import EXAMPLES, conversion
from smgrid.readers._stores import inputs_of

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
