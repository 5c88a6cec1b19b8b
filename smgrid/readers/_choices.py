"""What the user says about each variable: which input gives it, under what name, in what units."""

import difflib
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from smgrid._errors import SmgridError
from smgrid._locations import Location, is_remote
from smgrid.readers._paths import expand
from smgrid.readers._series import Offer, flag
from smgrid.readers._units import EXAMPLES, conversion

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


def choose(offers: list[Offer], choices: Choices) -> dict[str, Offer]:
    """One offer for each variable, with soil moisture (in either form) first."""
    for variable in {**choices.names, **choices.sources, **choices.units}:
        if not any(offer.variable == variable for offer in offers):
            named = f" named {choices.names[variable]!r}" if variable in choices.names else ""
            held = ", ".join(f"{o.variable} ({o.product}, {o.name})" for o in offers)
            raise SmgridError(f"No input has {variable}{named}. They give {held or 'nothing'}.")

    chosen: dict[str, Offer] = {}
    for group in (MOISTURE, *((variable,) for variable in WEATHER)):
        rivals = [offer for offer in offers if offer.variable in group]
        if asked := [v for v in group if v in choices.sources or v in choices.names]:
            rivals = [offer for offer in rivals if offer.variable in asked]
        if said := [variable for variable in group if variable in choices.sources]:
            rivals = [o for v in said for o in _from(choices.sources[v], v, rivals)]
        elif group == MOISTURE:
            rivals = [offer for offer in rivals if offer.kind != "station"] or rivals
        else:
            rivals = [offer for offer in rivals if offer.kind == "station"] or rivals
        if len(rivals) > 1:
            what = "soil moisture" if group == MOISTURE else group[0]
            raise SmgridError(f"{len(rivals)} inputs give {what}. Add one of: {_flags(rivals)}")
        chosen |= {offer.variable: offer for offer in rivals}
    return chosen


def _from(source: str, variable: str, offers: list[Offer]) -> list[Offer]:
    """The offers of the product with that name, or else of the files at that path."""
    offers = [offer for offer in offers if offer.variable == variable]
    if named := [offer for offer in offers if offer.product.lower() == source.lower()]:
        return named
    try:
        with warnings.catch_warnings(action="ignore"):
            files = set(expand(source))
    except SmgridError:
        files = set()
    found = [
        replace(offer, places=places)
        for offer in offers
        if (places := {path: each for path, each in offer.places.items() if path in files})
    ]
    if not found:
        raise SmgridError(f"{source} is not an input with {variable}. Use one of: {_flags(offers)}")
    return found


def _flags(offers: list[Offer]) -> str:
    flags = []
    for offer in offers:
        others = (path for other in offers if other is not offer for path in other.places)
        source = folder_of(list(offer.places), others) or offer.product
        flags.append(flag("source", offer.variable, source))
    return " | ".join(flags)


def folder_of(files: list[str], others: Iterable[str]) -> str | None:
    """A path that holds these files and none of the others."""
    if any(map(is_remote, files)):
        return files[0] if len(files) == 1 else None
    common = os.path.commonpath(files)
    if any(f"{other}{os.sep}".startswith(common + os.sep) for other in others):
        return None
    return common.removeprefix(os.getcwd() + os.sep)
