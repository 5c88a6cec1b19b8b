"""Hourly files of the US Climate Reference Network, ``CRNH0203-<year>-<station>.txt``."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from smgrid.core.paths import file_name
from smgrid.core.units import conversion
from smgrid.readers.files import HEAD_BYTES, FileOpener, Member
from smgrid.readers.formats.table_text import decoded, western
from smgrid.readers.intervals import YEARS
from smgrid.readers.problems import GranuleError, OnBad, UnusableError, check_possible, errors_of
from smgrid.readers.protocol import Part, Place, Reader, Request, SeriesSource, TimeSeries, joined

NAME = "USCRN"
_FIELDS = 38
_DEPTHS = {f"SOIL_MOISTURE_{cm}": cm / 100 for cm in (5, 10, 20, 50, 100)}
# By variable: its units, and where each of its fields stands, counting from 0.
_VARIABLES = {
    "soil_moisture": ("m3 m-3", {name: 28 + i for i, name in enumerate(_DEPTHS)}),
    "precipitation": ("mm", {"P_CALC": 12}),
    "air_temperature": ("degC", {"T_HR_AVG": 9}),
}
_START = re.compile(r"\s*(\d{5})\s+\d{8}\s+\d{4}\s+\d{8}\s+\d{4}\s+\S+\s+(\S+)\s+(\S+)\s")
_FILE_NAME = re.compile(r"CRNH\d{4}-\d{4}-([\w.-]+?)\.txt", re.IGNORECASE)

_Sensors = dict[Place, int]  # the field of each


def _sniff(path: str, start: bytes) -> bool:
    return bool(_START.match(decoded(start)) or _FILE_NAME.fullmatch(file_name(path)))


def _sources(paths: list[str], request: Request, on_bad: OnBad) -> list[SeriesSource]:
    stations: dict[str, list[tuple[str, float, float]]] = defaultdict(list)
    for path in paths:
        try:
            with errors_of(path), FileOpener() as opener:
                number, lat, lon = _identify(opener.start(Member(path), HEAD_BYTES))
            stations[number].append((path, lat, lon))
        except GranuleError as error:
            on_bad(error)

    found = []
    for variable, (units, fields) in _VARIABLES.items():
        if variable in request.names:
            fields = {n: i for n, i in fields.items() if n == request.names[variable].upper()}
        groups = [([f[0] for f in own], _sensors(n, own, fields)) for n, own in stations.items()]
        if fields and groups:
            places = {path: list(sensors) for files, sensors in groups for path in files}
            parts = partial(_parts, groups, variable, request.units.get(variable, units))
            name = next(iter(fields)) if len(fields) == 1 else "SOIL_MOISTURE_5 to _100"
            found.append(
                SeriesSource(variable, NAME, places, kind="station", name=name, parts=parts)
            )
    return found


def _identify(start: bytes) -> tuple[str, float, float]:
    if found := _START.match(decoded(start)):
        lon, lat = pd.to_numeric([western(found[2]), western(found[3])], errors="coerce")
        if abs(lat) <= 90 and abs(lon) <= 180:
            return found[1], float(lat), float(lon)
    raise UnusableError(
        "it is empty, or its first line is not USCRN's (station, dates, times, version, longitude "
        "and latitude); use the file as it was downloaded"
    )


def _sensors(
    number: str, files: list[tuple[str, float, float]], fields: dict[str, int]
) -> _Sensors:
    named = (_FILE_NAME.fullmatch(file_name(path)) for path, _, _ in files)
    station = next((found[1] for found in named if found), number)
    sensors = {}
    for name, index in fields.items():
        depth = _DEPTHS.get(name, 0.0)
        labels = {"network": NAME, "station": station, "sensor": name}
        both = labels | {"depth_from": depth, "depth_to": depth}
        sensors[Place((NAME, number), tuple(both.items()), *files[0][1:])] = index
    return sensors


def _parts(
    groups: list[tuple[list[str], _Sensors]],
    variable: str,
    units: str,
    wanted: Mapping[str, list[Place]],
) -> list[Part]:
    return [
        partial(_read, kept, sensors, variable, units)
        for files, sensors in groups
        if (kept := [path for path in files if wanted.get(path)])
    ]


def _read(
    paths: list[str], sensors: _Sensors, variable: str, units: str, on_bad: OnBad
) -> Iterator[TimeSeries]:
    copies = defaultdict(list)
    for member in map(Member, paths):
        try:
            with errors_of(member), FileOpener() as opener:
                change = conversion(variable, units)
                if change is None or change.per_second or change.running:
                    raise UnusableError(f"USCRN's rain is the amount in each hour, not {units!r}")
                seconds, stored = _records(opener.read(member), list(sensors.values()))
                values = (stored * change.scale + change.shift).astype(np.float32)
                check_possible(variable, "it", values, tolerated=0.5)
        except GranuleError as error:
            on_bad(error)
            continue
        for place, own in zip(sensors, values, strict=True):
            copies[place].append((member, TimeSeries(place, seconds, own)))
    for each in copies.values():
        yield joined(variable, each)


def _records(content: bytes, fields: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The end of each line's hour, and the fields as (field, line)."""
    text = western(decoded(content))
    lines = {n: words for n, line in enumerate(text.splitlines(), 1) if (words := line.split())}
    rows = [words if len(words) == _FIELDS else [""] * _FIELDS for words in lines.values()]
    stamps = [f"{r[1]} {r[2]}" if (len(r[1]), len(r[2])) == (8, 4) else "" for r in rows]
    times = pd.to_datetime(stamps, format="%Y%m%d %H%M", errors="coerce").to_numpy("datetime64[s]")
    seconds = (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    values = np.array([pd.to_numeric([r[i] for r in rows], errors="coerce") for i in fields], float)
    sound = (seconds > YEARS[0]) & (seconds < YEARS[1]) & (np.abs(values) < 1e6).all(axis=0)
    sound &= np.array([row[0] == rows[0][0] for row in rows], bool)
    for index in np.flatnonzero(~sound)[:1]:
        number, words = list(lines.items())[index]
        raise UnusableError(
            f"line {number} is not one of this station's hours, with {_FIELDS} fields: "
            f"{' '.join(words)[:60]!r}; correct it, or download the hourly file again"
        )
    return seconds, np.where(values > -99, values, np.nan)


READER = Reader(NAME, sniff=_sniff, sources=_sources)
