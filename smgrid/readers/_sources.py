"""Settle which input gives each variable of a grid. Where two could, only the user may say."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace

from smgrid.core._errors import SmgridError
from smgrid.core._locations import is_remote
from smgrid.core._variables import VARIABLES
from smgrid.grids._grid import Grid
from smgrid.readers._catalogue import Catalogue
from smgrid.readers._choices import MOISTURE, Choices, files_at, folder_of
from smgrid.readers._gridded_registry import READERS
from smgrid.readers._problems import flag

Offers = dict[tuple[str, str, str], dict[str, Grid]]
_TAKEN = ("x", "y", "lat", "lon", "time", "crs", "flag", "status", "acquisition_time")


def select(
    found: Catalogue, choices: Choices, earlier: Mapping[str, str]
) -> tuple[Catalogue, dict[str, str]]:
    """The catalogue with one product for each variable, and the sources for an append to keep to.

    ``earlier`` is the products of the cube that is appended to, which need not be among the files.
    """
    _check_asked(found, choices, earlier)
    chosen: Offers = {}
    sources = {}
    for group in dict.fromkeys(MOISTURE if v in MOISTURE else (v,) for v, _, _ in found.offers):
        asked = [v for v in group if v in choices.sources or v in choices.names] or group
        rivals = {key: files for key, files in found.offers.items() if key[0] in asked}
        for variable in choices.sources.keys() & group:
            source = choices.sources[variable]
            rivals = _from(source, variable, rivals, earlier.get(variable))
            # A later file of the product is welcome anywhere, unless only its place tells.
            for key, files in rivals.items():
                place = source if is_remote(source) else os.path.abspath(source)
                sources[variable] = place if len(files) < len(found.offers[key]) else _full(key)
        if len(rivals) > 1:
            what = "soil moisture" if group == MOISTURE else group[0]
            raise SmgridError(f"{len(rivals)} inputs give {what}. Add one of: {_flags(rivals)}")
        chosen |= rivals

    images = [
        image
        for image in found.images
        if image.path in chosen.get((image.variable, image.label, image.grid.name), ())
    ]
    for variable, reader in {(image.variable, image.reader) for image in images}:
        if variable in {*choices.names, *choices.units} and not READERS[reader].named:
            raise SmgridError(f"{reader} takes no --variable or --units for {variable}.")
    grids = {key[0]: {g: path for path, g in files.items()} for key, files in chosen.items()}
    # A file that only its path ruled out is not done with: a later append may point at it.
    aside = {
        path
        for key, files in found.offers.items()
        if key in chosen or _full(key) == earlier.get(key[0])
        for path in files.keys() - chosen.get(key, {}).keys()
    }
    stamps = {path: mark for path, mark in found.stamps.items() if path not in aside}
    return replace(found, images=images, grids=grids, offers=chosen, stamps=stamps), sources


def _check_asked(found: Catalogue, choices: Choices, earlier: Mapping[str, str]) -> None:
    for name in choices.names:
        if name in _TAKEN or (name in VARIABLES and name.endswith(("_count", "_coverage"))):
            raise SmgridError(f"--variable: a cube has its own {name!r}. Choose another name.")
    if found.idle and not found.offers and not earlier:
        raise SmgridError(str(found.idle[0]))
    offered = {variable for variable, _, _ in found.offers}
    for variable in {**choices.names, **choices.sources, **choices.units}:
        if variable not in offered and variable not in earlier:
            named = f" named {choices.names[variable]!r}" if variable in choices.names else ""
            held = ", ".join(f"{name} ({label})" for name, label, _ in found.offers) or "nothing"
            more = f" {found.idle[0]}" if found.idle else ""
            raise SmgridError(f"No input has {variable}{named}. They give {held}.{more}")
    if found.idle:
        warnings.warn(
            f"Passed over {len(found.idle)} file(s) with no variable that is wanted, such as "
            f"{min(error.path for error in found.idle)}.",
            stacklevel=4,
        )


def _full(key: tuple[str, str, str]) -> str:
    return f"{key[1]} on {key[2]}"


def _from(source: str, variable: str, offers: Offers, earlier: str | None) -> Offers:
    """The offers of the product with that name, or else of the files at that path."""
    own = {key: files for key, files in offers.items() if key[0] == variable}
    word = source.lower()
    named = {key: own[key] for key in own if word in (key[1].lower(), _full(key).lower())}
    if named or (earlier and word in (earlier.lower(), earlier.lower().rpartition(" on ")[0])):
        return named
    paths = files_at(source)
    there = {
        key: kept
        for key, files in own.items()
        if (kept := {path: grid for path, grid in files.items() if path in paths})
    }
    if not there and not (earlier and (paths or not own)):
        raise SmgridError(f"{source} is not an input with {variable}. Use one of: {_flags(own)}")
    if not there and any(_full(key) == earlier for key in own):
        warnings.warn(f"Passed over new {variable}, as it is not in {source}.", stacklevel=5)
    return there


def _flags(offers: Offers) -> str:
    flags = []
    for key, files in offers.items():
        others = (path for other, paths in offers.items() if other != key for path in paths)
        alone = sum(other[1] == key[1] for other in offers) == 1
        source = folder_of(list(files), others) or (key[1] if alone else _full(key))
        flags.append(flag("source", key[0], source))
    return " | ".join(flags)
