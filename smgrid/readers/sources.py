"""Decide which input gives each variable. Where two could, the user must choose."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.paths import is_remote
from smgrid.core.variables import MEASURED, MOISTURE, VARIABLES, in_words
from smgrid.grids.box import Box
from smgrid.readers.catalogue import Catalogue
from smgrid.readers.choices import Choices
from smgrid.readers.files import inputs_of
from smgrid.readers.formats import table
from smgrid.readers.formats.table_text import LABELS
from smgrid.readers.problems import GranuleError, OnBad
from smgrid.readers.protocol import Request, SeriesSource, Source
from smgrid.readers.registry import reader_named, reader_of

_Source = TypeVar("_Source", bound=Source)
_TAKEN = ("x", "y", "lat", "lon", "time", "crs", "flag", "status", "acquisition_time")


def choose(
    sources: list[_Source], choices: Choices, earlier: Mapping[str, str], hint: str = ""
) -> dict[str, _Source]:
    """One source for each variable, with soil moisture in only one of its two forms.

    ``earlier`` is the products of the cube that is appended to, which need not be among the files.
    """
    for variable in {**choices.names, **choices.sources, **choices.units}:
        if variable not in earlier and not any(each.variable == variable for each in sources):
            named = f" named {choices.names[variable]!r}" if variable in choices.names else ""
            held = ", ".join(
                f"{s.variable} ({', '.join(filter(None, (s.product, s.name)))})" for s in sources
            )
            raise SmgridError(
                f"No input has {variable}{named}. They give {held or 'nothing'}.{hint}"
            )

    chosen: dict[str, _Source] = {}
    for group in dict.fromkeys(
        MOISTURE if s.variable in MOISTURE else (s.variable,) for s in sources
    ):
        asked = [v for v in group if v in choices.sources or v in choices.names] or group
        found = [each for each in sources if each.variable in asked]
        if said := [variable for variable in group if variable in choices.sources]:
            found = [
                s for v in said for s in _matching(choices.sources[v], v, found, earlier.get(v))
            ]
        elif group == MOISTURE and (alone := _given_for(found, sources, "precipitation")):
            found = alone
        else:  # a satellite or a model gives the soil moisture, and stations give the weather
            if group == MOISTURE:
                found = [s for s in found if not _is_weather_table(s, sources)] or found
            found = [s for s in found if (s.kind == "station") != (group == MOISTURE)] or found
            if group == ("precipitation",) and len(found) > 1:
                found = _given_for(found, sources, *MOISTURE) or found
        if len(found) > 1:
            what = "soil moisture" if group == MOISTURE else group[0]
            raise SmgridError(f"{len(found)} inputs give {what}. Add one of: {_options(found)}")
        chosen |= {each.variable: each for each in found}
    return chosen


def _is_weather_table(source: Source, sources: list[_Source]) -> bool:
    """A reanalysis's table with rain in it is fetched for the rain, if there is other soil."""
    is_table = isinstance(source, SeriesSource) and "time" in source.labels
    has_rain = any(s.product == source.product and s.variable == "precipitation" for s in sources)
    return is_table and source.kind == "model" and has_rain


def _given_for(found: list[_Source], sources: list[_Source], *other: str) -> list[_Source]:
    """Among series, the one source that lacks the ``other`` variable, which all the rest have.

    Its files can have been given for nothing else, as a probe's beside a reanalysis.
    """
    having = {each.product for each in sources if each.variable in other}
    alone = [each for each in found if each.product not in having]
    if len(found) < 2 or len(alone) != 1 or not isinstance(alone[0], SeriesSource):
        return []
    rest = next(each for each in found if each is not alone[0])
    ours, theirs = (next(iter(each.files)) for each in (alone[0], rest))
    if alone[0].kind != "satellite":
        warn(
            f"The {in_words(alone[0].variable)} is taken from {ours}. For that of {theirs}, add "
            f"{option('source', {rest.variable: theirs})}."
        )
    return alone


def _matching(
    wanted: str, variable: str, sources: list[_Source], earlier: str | None
) -> list[_Source]:
    """The sources of the product with that name, or else of the files at that path."""
    own, word = [each for each in sources if each.variable == variable], wanted.lower()
    named = [each for each in own if word in (each.product.lower(), each.full_name.lower())]
    if named or (earlier and word in (earlier.lower(), earlier.lower().rpartition(" on ")[0])):
        return named
    paths = _files_at(wanted)
    there = [
        replace(each, files=kept)
        for each in own
        if (kept := {path: where for path, where in each.files.items() if path in paths})
    ]
    if not there and not (earlier and (paths or not own)):
        raise SmgridError(f"{wanted} is not an input with {variable}. Use one of: {_options(own)}")
    if not there and any(each.full_name == earlier for each in own):
        warn(f"Passed over new {variable}, as it is not in {wanted}.")
    return there


def _files_at(wanted: str) -> set[str]:
    try:
        with warnings.catch_warnings(action="ignore"):  # listing the inputs has given them already
            return set(inputs_of(wanted))
    except SmgridError:
        return set()


def _options(sources: list[_Source]) -> str:
    """For each source, the option that chooses it."""
    options = []
    for each in sources:
        others = (path for other in sources if other is not each for path in other.files)
        alone = sum(other.product == each.product for other in sources) == 1
        name = _folder_of(list(each.files), others) or (each.product if alone else each.full_name)
        options.append(option("source", {each.variable: name}))
    return " | ".join(options)


def _folder_of(files: list[str], others: Iterable[str]) -> str | None:
    """A path that holds these files and none of the others."""
    if any(map(is_remote, files)):
        return files[0] if len(files) == 1 else None
    try:
        common = os.path.commonpath(files)
    except ValueError:  # on two drives of Windows
        return None
    if any(f"{other}{os.sep}".startswith(common + os.sep) for other in others):
        return None
    return common.removeprefix(os.getcwd() + os.sep)


def are_series(files: list[str]) -> bool:
    """Whether the files are points. It stops at the first granule, so a large job pays little."""
    found = False
    for path in files:
        try:
            if not reader_of(path).sources:
                return False
            found = True
        except GranuleError:
            found = found or path.lower().endswith(".zip")
    return found


def grid_sources(
    found: Catalogue, choices: Choices, earlier: Mapping[str, str]
) -> tuple[Catalogue, dict[str, str]]:
    """The catalogue with one product for each variable, and the sources that an append must use."""
    for name in choices.names:
        if name in _TAKEN or (name in VARIABLES and name.endswith(("_count", "_coverage"))):
            raise SmgridError(
                f"A cube has its own {name!r}. Give another name to {option('variable')}."
            )
    if found.unwanted and not found.windows and not earlier:
        raise SmgridError(found.unwanted[0].text)
    sources = [Source(v, p, files, lattice=grid) for (v, p, grid), files in found.windows.items()]
    chosen = choose(sources, choices, earlier, "".join(f" {e.text}" for e in found.unwanted[:1]))
    if found.unwanted:
        warn(
            f"Passed over {len(found.unwanted)} file(s) with no variable that is wanted, such as "
            f"{min(error.path for error in found.unwanted)}."
        )
    windows = {(v, each.product, each.lattice): dict(each.files) for v, each in chosen.items()}
    images = [
        i for i in found.images if i.path in windows.get((i.variable, i.label, i.grid.name), ())
    ]
    for variable, reader in {(image.variable, image.reader) for image in images}:
        if variable in {*choices.names, *choices.units} and not reader_named(reader).named:
            raise SmgridError(
                f"{reader} takes no {option('variable')} or {option('units')} for {variable}."
            )

    for_append, unused = {}, set()
    for key, each in zip(found.windows, sources, strict=True):
        left_out = each.files.keys() - windows.get(key, {}).keys()
        # A file that only its path ruled out stays new, since a later append may point at it.
        if key in windows or each.full_name == earlier.get(each.variable):
            unused |= left_out
        # An append takes the product's files from anywhere, unless only a path told them apart.
        if key in windows and (wanted := choices.sources.get(each.variable)) is not None:
            place = wanted if is_remote(wanted) else os.path.abspath(wanted)
            for_append[each.variable] = place if left_out else each.full_name
    grids = {v: {grid: path for path, grid in each.files.items()} for v, each in chosen.items()}
    stamps = {path: mark for path, mark in found.stamps.items() if path not in unused}
    return replace(found, images=images, grids=grids, windows=windows, stamps=stamps), for_append


def series_sources(
    files: list[str], choices: Choices, quality: str, box: Box | None, on_bad: OnBad
) -> dict[str, SeriesSource]:
    """By variable, with soil moisture first. The first gives the locations, cut to the box."""
    by_reader = defaultdict(list)
    for path in files:
        try:
            by_reader[reader_of(path, points_only=True)].append(path)
        except GranuleError as error:
            on_bad(error)
    names, units = (
        {key: text for key, text in given.items() if key not in LABELS}
        for given in (choices.names, choices.units)
    )
    measured = replace(choices, names=names, units=units)
    if measured != choices and by_reader and table.READER not in by_reader:
        raise SmgridError(f"Only a table's {', '.join(LABELS)} can be named, and none is given.")
    request, sources = Request(choices.names, choices.units, quality), []
    for reader, paths in by_reader.items():
        sources += reader.sources(paths, request, on_bad) if reader.sources else []
    chosen = choose(sources, measured, {})
    if not (chosen := {name: chosen[name] for name in MEASURED if name in chosen}):
        raise SmgridError(f"{files[0]} holds no soil moisture, rain or air temperature to read.")
    used = {path for source in chosen.values() for path in source.files}
    if not choices.sources and (idle := [s for s in sources if used.isdisjoint(s.files)]):
        path = next(iter(idle[0].files))
        warn(
            f"Nothing is taken from {path}, as another input has {in_words(idle[0].variable)} too. "
            f"To use it, add {option('source', {idle[0].variable: path})}."
        )
    leading = next(iter(chosen.values()))
    return chosen | {leading.variable: _inside(leading, box)} if box else chosen


def check_placed(source: SeriesSource, purpose: str) -> None:
    for path, places in source.files.items():
        if any(math.isnan(place.lat + place.lon) for place in places):
            raise SmgridError(
                f"{path} has a site with no latitude or longitude, which {purpose} needs. Add "
                "columns lat and lon, or give their names or the degrees themselves with "
                f"{option('variable', {'lat': 'NAME', 'lon': 'NAME'})}."
            )


def _inside(source: SeriesSource, box: Box) -> SeriesSource:
    check_placed(source, option("bbox"))
    inside = {}
    for path, places in source.files.items():
        held = box.holds([place.lat for place in places], [place.lon for place in places])
        if held.any():
            inside[path] = [place for place, is_held in zip(places, held, strict=True) if is_held]
    if not inside:
        lat, lon = zip(*((place.lat, place.lon) for place in source.places), strict=True)
        raise SmgridError(
            f"The box {box} holds no location of {source.product}, whose locations span "
            f"{Box(min(lon), min(lat), max(lon), max(lat))} (west,south,east,north)."
        )
    return replace(source, files=inside)
