"""International Soil Moisture Network downloads: zips, folders and single ``.stm`` files."""

import codecs
import csv
import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from smgrid.core.errors import option, warn
from smgrid.core.paths import file_name, file_stem
from smgrid.core.units import conversion
from smgrid.grids.geometry import distance_km
from smgrid.readers.files import HEAD_BYTES, FileOpener, Member
from smgrid.readers.formats.table_header import is_nameless
from smgrid.readers.formats.table_text import decoded
from smgrid.readers.intervals import YEARS
from smgrid.readers.problems import GranuleError, OnBad, UnusableError, check_possible, errors_of
from smgrid.readers.protocol import Part, Place, Reader, Request, SeriesSource, TimeSeries, joined

NAME = "ISMN"
_DATE = r"\d{4}[/-]\d\d?[/-]\d\d?"
_TIME = r"(\d\d?):([0-5]\d)(?::([0-5]\d))?"
_DECIMAL = r"[-+]?\d+\.\d*"
_NUMBER = r"[-+]?\d+\.?\d*"
_FIRST_LINE = re.compile(
    rf"(?P<times>(?:{_DATE} \S+ ){{2}})?\S+ (?P<network>\S+) (?P<station>.+?) (?P<lat>{_DECIMAL}) "
    rf"(?P<lon>{_DECIMAL}) \S+ (?P<top>{_NUMBER}) (?P<bottom>{_NUMBER})(?: (?P<rest>.*))?"
)
_MISSING = ["NaN", "nan", "NAN", "NA", "None", "null"]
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
_SAME_STATION_KM = 1.0  # a network may survey a station again, or round its position


class _Header(NamedTuple):
    network: str
    station: str
    lat: float
    lon: float
    depth_from: float
    depth_to: float
    sensor: str
    value_column: int  # 2 after a header line; further along in CEOP, which repeats the header


def _header(content: bytes) -> _Header | None:
    """From the start of a file; None if it is not ISMN's."""
    line = _plain(content[:HEAD_BYTES]).partition(b"\n")[0]
    if not (found := _FIRST_LINE.fullmatch(" ".join(_text(word) for word in line.split()))):
        return None
    lat, lon, top, bottom = (float(found[key]) for key in ("lat", "lon", "top", "bottom"))
    sensor, column = (found["rest"] or "").strip("'"), 2
    if found["times"]:
        sensor, column = "", found.string[: found.end("bottom")].count(" ") + 1
    return _Header(found["network"], found["station"], lat, lon, top, bottom, sensor, column)


def _records(content: bytes, head: _Header) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each line's time (the nominal one), its value, and whether it is flagged G."""
    body, column = _plain(content), head.value_column
    if b"\0" in body:
        raise UnusableError("it holds bytes that are not text; download it again")
    if column == 2:
        body = body.partition(b"\n")[2].lstrip()
    if not body:
        return np.empty(0), np.empty(0), np.empty(0, bool)
    # In CEOP, the station's name and the depths, which must not change.
    fixed = [6, column - 2, column - 1] if column > 2 else []
    try:
        table = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+",
            header=None,
            usecols=[0, 1, *fixed, column, column + 1],
            # Few dates, times and flags are distinct, so each is parsed once.
            dtype=dict.fromkeys([0, 1, *fixed, column + 1], "category") | {column: float},
            keep_default_na=False,
            na_values={column: _MISSING},
            quoting=csv.QUOTE_NONE,
            encoding="latin-1",
            low_memory=False,
        )
    except (ValueError, IndexError):
        raise _bad_line(body, column) from None
    seconds = _each(table[0], _days) + _each(table[1], _times_of_day)
    good = _each(table[column + 1], _goodness)
    if np.isnan(good).any() or not ((seconds > YEARS[0]) & (seconds < YEARS[1])).all():
        raise _bad_line(body, column)
    if any(table[index].nunique() > 1 for index in fixed):
        raise UnusableError("its lines are of several stations or depths; give a file for each")
    values = table[column].to_numpy()
    return seconds, np.where(np.isfinite(values) & (values > -999), values, np.nan), good == 1


def _plain(content: bytes) -> bytes:
    """With no byte-order mark, no leading blanks, and line feeds for all line ends."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    return content.removeprefix(codecs.BOM_UTF8).replace(b"\r", b"\n").lstrip()


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _each(column: pd.Series, parse: Callable[[list[str]], np.ndarray]) -> np.ndarray:
    parsed = parse([str(word) for word in column.cat.categories])
    return np.append(parsed, np.nan)[column.cat.codes.to_numpy()]


def _days(words: list[str]) -> np.ndarray:
    dates = [word.replace("-", "/") if re.fullmatch(_DATE, word) else "" for word in words]
    parsed = pd.to_datetime(dates, format="%Y/%m/%d", errors="coerce").to_numpy("datetime64[s]")
    return (parsed - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _times_of_day(words: list[str]) -> np.ndarray:
    found = [re.fullmatch(_TIME, word) for word in words]
    seconds = np.array(
        [np.dot([*map(int, f.groups(0))], (3600, 60, 1)) if f else -1 for f in found]
    )
    return np.where((seconds >= 0) & (seconds <= 86400), seconds, np.nan)


def _goodness(flags: list[str]) -> np.ndarray:
    """NaN for what is no flag: a number there means that the columns have slipped."""
    return np.array([flag == "G" if flag[:1].isalpha() else np.nan for flag in flags], float)


def _bad_line(body: bytes, column: int) -> UnusableError:
    lines = [words for line in body.split(b"\n") if (words := line.split())]
    date, time, value, flag = (
        [words[index].decode("latin-1") if index < len(words) else "" for words in lines]
        for index in (0, 1, column, column + 1)
    )
    seconds, texts = _days(date) + _times_of_day(time), pd.Series(value)
    sound = (seconds > YEARS[0]) & (seconds < YEARS[1]) & ~np.isnan(_goodness(flag))
    sound &= (pd.to_numeric(texts, errors="coerce").notna() | texts.isin(_MISSING)).to_numpy()
    index = int(sound.argmin())
    return UnusableError(
        f"record {index + 1} lacks a YYYY/MM/DD date, a time, a number or a flag: "
        f"{_text(b' '.join(lines[index]))[:140]!r}; correct that line, or download the file again"
    )


class _File(NamedTuple):
    member: Member
    head: _Header
    code: str
    place: Place


def _sniff(path: str, start: bytes) -> bool:
    if start.startswith(b"PK"):
        with FileOpener() as opener:
            return any(map(_is_series, opener.members(path)))
    if path.lower().endswith(".stm"):
        return True
    # A row of USCRN's daily files would pass for ISMN's first line.
    return _header(start) is not None and not is_nameless(decoded(start))


def _sources(paths: list[str], request: Request, on_bad: OnBad) -> list[SeriesSource]:
    files = _told_apart(list(_files(paths, request, on_bad)))
    found = []
    for variable, (code, units) in _CODES.items():
        code, units = request.names.get(variable, code), request.units.get(variable, units)
        if own := [file for file in files if file.code == code]:
            places = defaultdict(list)
            for file in own:
                places[file.member.path].append(file.place)
            parts = partial(_parts, own, variable, units, request.quality)
            found.append(
                SeriesSource(variable, NAME, dict(places), kind="station", name=code, parts=parts)
            )
    return found


def _told_apart(files: list[_File]) -> list[_File]:
    """Stations that share a name but not a place are sites of their own."""
    places: dict[tuple, list[tuple[float, float]]] = defaultdict(list)
    sites = {}
    for name, here in dict.fromkeys((file.place.site, file.place[2:]) for file in files):
        known = places[name]
        near = (i for i, there in enumerate(known) if distance_km(*here, *there) < _SAME_STATION_KM)
        if (number := next(near, len(known))) == len(known):
            known.append(here)
        sites[name, here] = (*name, number) if number else name
    for name, (first, *others) in places.items():
        if others:
            listed = " and at ".join(f"{lat:g}, {lon:g}" for lat, lon in (first, *others))
            warn(
                f"ISMN station {' '.join(name)} is at {listed} (latitude, longitude), "
                f"{distance_km(*first, *others[0]):,.0f} km apart. Each place is taken as a "
                "station of its own."
            )
    return [
        file._replace(place=file.place._replace(site=sites[file.place.site, file.place[2:]]))
        for file in files
    ]


def _is_series(member: Member) -> bool:
    name = file_name(member.inner)
    return name.lower().endswith(".stm") and not name.startswith(".")


def _files(paths: list[str], request: Request, on_bad: OnBad) -> Iterator[_File]:
    with FileOpener() as opener:
        for path in paths:
            with errors_of(path):
                zipped = opener.start(Member(path), 4) == b"PK\x03\x04"
                members = opener.members(path) if zipped else [Member(path)]
            climates = _climates(opener, members if zipped else _beside(path))
            for member in filter(_is_series, members) if zipped else members:
                try:
                    with errors_of(member):
                        file = _identify(
                            member, opener.start(member, HEAD_BYTES), request, climates
                        )
                except GranuleError as error:
                    on_bad(error)
                else:
                    yield file


def _beside(path: str) -> list[Member]:
    return [Member(str(each)) for each in sorted(Path(path).parent.glob(f"*{_STATIC}"))]


def _climates(opener: FileOpener, members: list[Member]) -> dict[str, str]:
    """Köppen classes by the start of a station's file names. The first listed is Peel's of 2007."""
    found = {}
    for member in (each for each in members if str(each).endswith(_STATIC)):
        with suppress(GranuleError), errors_of(member):  # a label is not worth refusing the data
            if listed := _CLIMATE.search(opener.start(member, 2**16)):
                found[_station_of(member, _STATIC)] = listed[1].decode()
    return found


def _station_of(member: Member, ending: str) -> str:
    return str(member).rpartition(ending)[0]


def _identify(member: Member, start: bytes, request: Request, climates: dict[str, str]) -> _File:
    if (head := _header(start)) is None:
        raise UnusableError(
            "it is empty, or its first line is not ISMN's (network, station, latitude, longitude, "
            "height and depths); use the file as it was downloaded"
        )
    if not (abs(head.lat) <= 90 and abs(head.lon) <= 180):
        raise UnusableError(f"latitude {head.lat:g}, longitude {head.lon:g} is not on Earth")
    # Only the name tells the variable. It has the depths in full too, where CEOP rounds them.
    code, sensor, depths = file_stem(str(member)), head.sensor, head[4:6]
    if named := _FILE_NAME.search(code):
        code, sensor = named["code"], named["sensor"] or sensor
        depths = float(named["top"]), float(named["bottom"])
    elif code not in request.names.values():
        raise UnusableError(
            "only an ISMN file's name says what it measures, and this one has been renamed; "
            "restore the name or, if it is soil moisture, add "
            + option("variable", {"soil_moisture": code})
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
            sensors[file.place.site, file.place.labels].append(file)
    groups = sorted(sensors.values(), key=lambda g: (g[0].place.site, g[0].place.labels[3:5], g))
    return [
        partial(_read, groups[first : first + _SENSORS_A_PART], variable, units, quality)
        for first in range(0, len(groups), _SENSORS_A_PART)
    ]


def _read(
    sensors: list[list[_File]], variable: str, units: str, quality: str, on_bad: OnBad
) -> Iterator[TimeSeries]:
    with FileOpener() as opener:
        for files in sensors:
            copies = []
            for file in files:
                try:
                    with errors_of(file.member):
                        series = _series(file, opener.read(file.member), variable, units, quality)
                    copies.append((file.member, series))
                except GranuleError as error:
                    on_bad(error)
            if copies:
                yield joined(variable, copies)


def _series(file: _File, content: bytes, variable: str, units: str, quality: str) -> TimeSeries:
    change = conversion(variable, units)
    if change is None or change.per_second or change.running:
        raise UnusableError(f"ISMN's rain is the amount in each interval, not {units!r}")
    seconds, stored, good = _records(content, file.head)
    with np.errstate(over="ignore"):
        values = (stored * change.scale + change.shift).astype(np.float32)
    check_possible(variable, "it", values[good], tolerated=0.5)
    return TimeSeries(
        file.place, seconds, values, {} if quality == "all" else {"not flagged G": ~good}
    )


READER = Reader(NAME, sniff=_sniff, sources=_sources)
