"""International Soil Moisture Network downloads: zips, folders and single ``.stm`` files."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from smgrid.core._units import conversion
from smgrid.readers._archives import Member, Shelf
from smgrid.readers._choices import Choices
from smgrid.readers._limits import check_possible
from smgrid.readers._problems import GranuleError, OnBad, UnusableError, blamed, flag
from smgrid.readers._series import Offer, Part, Place, Track, joined
from smgrid.readers.formats import _stm

NAME = "ISMN"
# By variable, its code in file names and its units.
_CODES = {
    "soil_moisture": ("sm", "m3 m-3"),
    "precipitation": ("p", "mm"),
    "air_temperature": ("ta", "degC"),
}
_FILE_NAME = re.compile(
    r"_(?P<code>[a-z]+)_(?P<top>-?\d+\.\d+)_(?P<bottom>-?\d+\.\d+)_(?:(?P<sensor>.*)_\d{8}_\d{8})?"
)
_STATIC = "_static_variables.csv"
_CLIMATE = re.compile(rb"climate classification;[^;]*;[^;]*;[^;]*;([A-E][A-Za-z]{0,2});")
_SENSORS_A_PART = 32


class _File(NamedTuple):
    member: Member
    head: _stm.Header
    code: str
    place: Place


def detect(path: str, start: bytes) -> bool:
    if start.startswith(b"PK"):
        with Shelf() as shelf:
            return any(map(_is_series, shelf.members(path)))
    return _stm.header(start) is not None or path.lower().endswith(".stm")


def offers(paths: list[str], choices: Choices, quality: str, on_bad: OnBad) -> list[Offer]:
    files = list(_files(paths, choices, on_bad))
    found = []
    for variable, (code, units) in _CODES.items():
        code, units = choices.names.get(variable, code), choices.units.get(variable, units)
        if own := [file for file in files if file.code == code]:
            places = defaultdict(list)
            for file in own:
                places[file.member.path].append(file.place)
            parts = partial(_parts, own, variable, units, quality)
            found.append(Offer(NAME, "station", variable, code, dict(places), parts))
    return found


def _is_series(member: Member) -> bool:
    name = PurePosixPath(member.inner).name
    return name.lower().endswith(".stm") and not name.startswith(".")


def _files(paths: list[str], choices: Choices, on_bad: OnBad) -> Iterator[_File]:
    with Shelf() as shelf:
        for path in paths:
            with blamed(path):
                zipped = shelf.start(Member(path), 4) == b"PK\x03\x04"
                members = shelf.members(path) if zipped else [Member(path)]
            climates = _climates(shelf, members if zipped else _beside(path))
            for member in filter(_is_series, members) if zipped else members:
                try:
                    with blamed(member):
                        file = _identify(
                            member, shelf.start(member, _stm.HEAD_BYTES), choices, climates
                        )
                except GranuleError as error:
                    on_bad(error)
                else:
                    yield file


def _beside(path: str) -> list[Member]:
    return [Member(str(each)) for each in sorted(Path(path).parent.glob(f"*{_STATIC}"))]


def _climates(shelf: Shelf, members: list[Member]) -> dict[str, str]:
    """Köppen classes by the start of a station's file names. The first listed is Peel's of 2007."""
    found = {}
    for member in (each for each in members if str(each).endswith(_STATIC)):
        with suppress(GranuleError), blamed(member):  # a label is not worth refusing the data
            if listed := _CLIMATE.search(shelf.start(member, 2**16)):
                found[_station_of(member, _STATIC)] = listed[1].decode()
    return found


def _station_of(member: Member, ending: str) -> str:
    return str(member).rpartition(ending)[0]


def _identify(member: Member, start: bytes, choices: Choices, climates: dict[str, str]) -> _File:
    if (head := _stm.header(start)) is None:
        raise UnusableError(
            "it is empty, or its first line is not ISMN's (network, station, latitude, longitude, "
            "height and depths); use the file as it was downloaded"
        )
    if not (abs(head.lat) <= 90 and abs(head.lon) <= 180):
        raise UnusableError(f"latitude {head.lat:g}, longitude {head.lon:g} is not on Earth")
    # Only the name tells the variable. It has the depths in full too, where CEOP rounds them.
    code, sensor, depths = PurePosixPath(str(member)).stem, head.sensor, head[4:6]
    if named := _FILE_NAME.search(code):
        code, sensor = named["code"], named["sensor"] or sensor
        depths = float(named["top"]), float(named["bottom"])
    elif code not in choices.names.values():
        raise UnusableError(
            "only an ISMN file's name says what it measures, and this one has been renamed; "
            "restore the name or, if it is soil moisture, add "
            + flag("variable", "soil_moisture", code)
        )
    labels = {"network": head.network, "station": head.station, "sensor": sensor}
    both = labels | {"depth_from": depths[0], "depth_to": depths[1]}
    both["climate"] = climates.get(_station_of(member, named[0]), "") if named else ""
    place = Place((head.network, head.station), tuple(both.items()), head.lat, head.lon)
    return _File(member, head, code, place)


def _parts(
    files: list[_File], variable: str, units: str, quality: str, wanted: Mapping[str, list[Place]]
) -> list[Part]:
    keys = {(path, place) for path, places in wanted.items() for place in places}
    sensors = defaultdict(list)
    for file in files:
        if (file.member.path, file.place) in keys:
            sensors[file.place.labels].append(file)
    groups = sorted(sensors.values(), key=lambda g: (g[0].place.site, g[0].place.labels[3:5], g))
    return [
        partial(_tracks, groups[first : first + _SENSORS_A_PART], variable, units, quality)
        for first in range(0, len(groups), _SENSORS_A_PART)
    ]


def _tracks(
    sensors: list[list[_File]], variable: str, units: str, quality: str, on_bad: OnBad
) -> Iterator[Track]:
    with Shelf() as shelf:
        for files in sensors:
            copies = []
            for file in files:
                try:
                    with blamed(file.member):
                        track = _track(file, shelf.read(file.member), variable, units, quality)
                    copies.append((file.member, track))
                except GranuleError as error:
                    on_bad(error)
            if copies:
                yield joined(variable, copies)


def _track(file: _File, content: bytes, variable: str, units: str, quality: str) -> Track:
    change = conversion(variable, units)
    if change is None or change.per_second or change.running:
        raise UnusableError(f"ISMN's rain is the amount in each interval, not {units!r}")
    seconds, stored, good = _stm.records(content, file.head)
    with np.errstate(over="ignore"):
        values = (stored * change.scale + change.shift).astype(np.float32)
    check_possible(variable, "it", values[good], tolerated=0.5)
    return Track(file.place, seconds, values, {} if quality == "all" else {"not flagged G": ~good})
