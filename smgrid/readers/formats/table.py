"""Tables of one site or many: CSV, TSV and xlsx."""

import codecs
import math
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import partial
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from smgrid.core.errors import SmgridError
from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import MEASURED
from smgrid.readers.choices import MOISTURE, Choices
from smgrid.readers.files import FrameInput, Member
from smgrid.readers.formats.table_columns import Spelling, measured, numbers, seconds_of, zone_named
from smgrid.readers.formats.table_frame import frame_columns, frame_header
from smgrid.readers.formats.table_text import (
    Column,
    Header,
    columns,
    decoded,
    find_header,
    is_workbook,
    missing,
    rivalry,
    sheets,
    split_units,
    western,
)
from smgrid.readers.intervals import cadence
from smgrid.readers.problems import GranuleError, OnBad, UnusableError, blamed
from smgrid.readers.protocol import Part, Place, SeriesSource, Track, joined

_SUMS = r"(?i)(?:grand )?(?:totals?|sum|mean|average):?$"


def data_rows(
    cells: dict[int, Column], picked: dict[str, list[int]]
) -> tuple[np.ndarray, dict[int, str]]:
    """The rows that are records, and each column's cell in the row of units, if there is one."""

    def marked(column: Column, pattern: str) -> np.ndarray:
        if isinstance(column.words, pd.Index):
            return column.filled()[column.codes] & (pattern != _SUMS)
        return np.array([bool(re.match(pattern, w)) for w in column.words], bool)[column.codes]

    time = cells[picked["time"][0]]
    indices = [picked[role][0] for role in MEASURED if role in picked]
    dated = marked(time, r"(?!\D*(?:UTC|GMT))\D*\d")
    valued = np.any([marked(cells[i], r"[-+.,\u2212]?\d") for i in indices], axis=0)
    sums = np.any([marked(column, _SUMS) for column in cells.values()], 0)
    # A value with no date is kept, so that it is refused and not lost.
    kept = dated | (valued & ~sums)
    if not kept.any():
        raise UnusableError("it has no rows of data below its header")
    for index in (index for index in indices if isinstance(cells[index].words, list)):
        others = {column.name for column in cells.values()} - {cells[index].name}
        for word in (i for i, word in enumerate(cells[index].words) if word in others):
            raise UnusableError(f"{cells[index].cite(word)}; save each table as a file of its own")
    below = dict.fromkeys(cells, "")
    for row in reversed(range(min(int(kept.argmax()), 3))):
        if any(cells[i].filled()[cells[i].codes[row]] for i in indices):
            below = {index: column.text(column.codes[row]) for index, column in cells.items()}
    return np.flatnonzero(kept), below


def as_one(parts: list[Column], role: str) -> Column:
    if len(parts) == 1:
        return parts[0]
    distinct, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    rows = [[part.words[i] for part, i in zip(parts, row, strict=True)] for row in distinct.T]
    words = [_moment(row) if role == "time" else " ".join(row) for row in rows]
    name = "+".join(part.name for part in parts)
    return parts[0]._replace(name=name, words=words, codes=codes.ravel())


def _moment(cells: list[str]) -> str:
    """From a date, or a year, month and day; and then a time, or an hour and a minute."""
    count = 3 if len(cells[0]) <= 4 else 1
    clock = cells[count : count + 1] + [cell.zfill(2) for cell in cells[count + 1 :]]
    return f"{'-'.join(cells[:count])} {':'.join(clock)}".strip()


_SAME_PLACE = 0.01  # degrees


def sites_of(held: dict[str, Column], path: str) -> Iterator[tuple[Place, np.ndarray]]:
    """Each site, in the order of the table, and its rows."""
    time, size = held["time"], held["time"].codes.size
    stem = "site" if isinstance(path, FrameInput) else western(PurePosixPath(path).stem)
    lat, lon = (_degrees(held.get(role), role, size) for role in ("lat", "lon"))
    if "site" in held:
        names = np.array(_site_names(held["site"], path), object)[held["site"].codes]
    elif len(np.unique((pairs := lat + 1j * lon)[~np.isnan(pairs)])) > 1:
        for row in np.flatnonzero(np.isnan(pairs))[:1]:
            raise UnusableError(
                f"{time.line_word} {time.lines[row]} has no site, or no lat and lon"
            )
        distinct, codes = np.unique(pairs, return_inverse=True)
        names = np.array([f"{stem} {p.real} {p.imag}" for p in distinct], object)[codes]
    else:
        names = np.full(size, stem, object)
    codes, distinct = pd.factorize(names)
    groups = np.split(np.argsort(codes, stable=True), np.cumsum(np.bincount(codes))[:-1])
    for name, rows in zip(distinct, groups, strict=True):
        position = []
        for role, values in (("lat", lat), ("lon", lon)):
            known = rows[~np.isnan(values[rows])]
            for row in known[np.abs(values[known] - values[known[:1]]) > _SAME_PLACE][:1]:
                raise UnusableError(
                    f"{held[role].cite(held[role].codes[row])}, but {name} began at "
                    f"{values[known[0]]:g}; give each place a name of its own"
                )
            position.append(float(values[known[0]]) if known.size else math.nan)
        yield Place(("table", name), (("station", name),), *position), rows


def _degrees(column: Column | None, role: str, size: int) -> np.ndarray:
    if column is None:
        return np.full(size, np.nan)
    values = numbers(column, role)
    low, high = (-90, 90) if role == "lat" else (-180, 360)
    for row in np.flatnonzero((values < low) | (values > high))[:1]:
        raise UnusableError(
            f"{column.cite(column.codes[row])}, which is no {role} in degrees; are they swapped?"
        )
    return np.where(values > 180, values - 360, values)


def _site_names(column: Column, path: str) -> list[str]:
    names = [unicodedata.normalize("NFC", western(word)) for word in column.words]
    if "" in names:
        raise UnusableError(f"{column.cite(names.index(''))}; name the site in every row")
    foreign = [index for index, word in enumerate(column.words) if western(word) != word]
    remedy = "save it as CSV UTF-8, or name its encoding, as in --units site=cp1251"
    for index in foreign:
        if re.search(r"[^\x00-\x7f]{3}", column.words[index]):  # so no Western language
            raise UnusableError(f"{column.cite(index)}, which is not UTF-8; {remedy}")
    if foreign:
        warnings.warn(
            f"{path}: {column.cite(foreign[0])}, read as Western Windows text. If that is wrong, "
            f"{remedy}.",
            stacklevel=2,
        )
    alike: dict[str, str] = {}
    for index, name in enumerate(names):
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if alike.setdefault(key, name) != name:
            warnings.warn(
                f"{path}: {column.cite(index)}, which is taken as another site than "
                f"{alike[key]!r}. If they are one, spell them alike.",
                stacklevel=2,
            )
            break
    return names


NAME = "table"
SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls")
_DATED_ROW = re.compile(r"^(?=.*[,;\t| ]-?\d).*\d[-/.]\w{1,3}[-/.]\d\d", re.MULTILINE)
_LOCAL = re.compile(r"(?i:local|_lst)|\b(?:[A-Z]{1,2}[SD]T|[CEW]ET)\b")
_SPARSE = 12 * HOUR


@dataclass
class _Table:
    path: str
    named: bool  # whether a column names its sites
    labels: dict[str, str]  # the columns that gave time, site, lat and lon
    names: dict[str, str] = field(default_factory=dict)  # by variable, its column and units
    tracks: dict[str, list[Track]] = field(default_factory=dict)

    @property
    def places(self) -> list[Place]:
        return [track.place for track in next(iter(self.tracks.values()))]


def detect(path: str, start: bytes) -> bool:
    if start.startswith(b"PK\x03\x04"):
        return is_workbook(path)
    if path.lower().endswith(SUFFIXES):
        return True
    text = decoded(start).replace("\r", "\n")
    return "\0" not in text and text.lstrip()[:1] not in "<{" and len(_DATED_ROW.findall(text)) > 1


def offers(paths: list[str], choices: Choices, quality: str, on_bad: OnBad) -> list[SeriesSource]:
    spelling, encoding = Spelling.parse(choices.units.get("time", "")), _encoding(choices)
    tables = []
    for path in paths:
        try:
            with blamed(path):
                tables.append(_read(path, choices, spelling, encoding, alone=len(paths) == 1))
        except GranuleError as error:
            on_bad(error)
    found = []
    for product, own in _products(tables).items():
        for variable in MEASURED:
            if having := [table for table in own if variable in table.tracks]:
                places = {table.path: table.places for table in having}
                name = " or ".join(dict.fromkeys(table.names[variable] for table in having))
                parts = partial(_parts, having, variable)
                labels = having[0].labels
                found.append(
                    SeriesSource(product, "station", variable, name, places, parts, labels)
                )
    return found


def _encoding(choices: Choices) -> str | None:
    if (name := choices.units.get("site")) is not None:
        try:
            b"a,b\n".decode(codecs.lookup(name).name, "replace")
        except (LookupError, ValueError):
            raise SmgridError(
                f"--units site= takes an encoding like cp1251, not {name!r}."
            ) from None
    return name


def _products(tables: list[_Table]) -> dict[str, list[_Table]]:
    """Tables of weather alone serve the sites of the same name, or else the nearest."""
    moist = [table for table in tables if table.tracks.keys() & set(MOISTURE)]
    sites = {place.site: place for table in moist for place in table.places}
    weather = [table for table in tables if not table.tracks.keys() & set(MOISTURE)]
    if len(sites) == len(weather) == 1 and not weather[0].named:
        (only,), (first, *others) = sites.values(), weather[0].places
        if not others and math.isnan(first.lat + only.lat):  # one site, in two files
            for (track,) in weather[0].tracks.values():
                track.place = only
    if not moist or any(place.site in sites for table in weather for place in table.places):
        return {NAME: tables}
    return {NAME: moist, "weather table": weather}


def _parts(tables: list[_Table], variable: str, wanted: Mapping[str, list[Place]]) -> list[Part]:
    sites = defaultdict(list)
    for table in tables:
        kept = {place.site for place in wanted.get(table.path, ())}
        for track in table.tracks[variable]:
            if track.place.site in kept:
                sites[track.place.site].append((Member(table.path), track))
    return [partial(_tracks, list(sites.values()), variable)]


def _tracks(sites: list[list[tuple[Member, Track]]], variable: str, _: OnBad) -> Iterator[Track]:
    for copies in sites:
        track = joined(variable, copies)
        sparse = not cadence(track.seconds[~np.isnan(track.values)]) < _SPARSE
        yield replace(track, failed=dict(track.failed), sparse=sparse)


def _read(
    path: str, choices: Choices, spelling: Spelling, encoding: str | None, alone: bool
) -> _Table:
    if isinstance(path, FrameInput):
        header, whole = frame_header(path.frame, choices.names)
        picked = _picked(header, choices, path, alone)
        cells = frame_columns(header, whole, picked)
    else:
        header = find_header(sheets(path, encoding), choices.names)
        picked = _picked(header, choices, path, alone)
        wanted = sorted({index for each in picked.values() for index in each})
        cells = columns(header.rows_below(), header.names, wanted, header.sheet)
    rows, below = data_rows(cells, picked)
    held = {
        role: as_one([cells[index].take(rows) for index in each], role)
        for role, each in picked.items()
    }
    held = {role: c for role, c in held.items() if role in ("time", *MEASURED) or c.filled().any()}

    clock = picked["time"][-1]
    zone = spelling.zone or _zone_in_header(header.names[clock], below[clock], path)
    seconds = seconds_of(held["time"], replace(spelling, zone=zone), path)
    labels = {role: column.name for role, column in held.items() if role not in MEASURED}
    labels["time"] += f" ({zone or 'UTC unless it names a zone'})"
    table = _Table(str(path), "site" in held, labels)
    sites = [
        (place, own[np.argsort(seconds[own], stable=True)]) for place, own in sites_of(held, path)
    ]

    for variable in (variable for variable in MEASURED if variable in held):
        column, stated = held[variable], choices.units.get(variable)
        try:
            values, change, units = measured(column, variable, stated, below[picked[variable][0]])
        except UnusableError as error:
            if not _is_optional(variable, choices) or len(picked.keys() & set(MEASURED)) == 1:
                raise
            warnings.warn(f"{path}: air temperature is left out: {error}.", stacklevel=2)
            continue
        table.names[variable], table.tracks[variable] = f"{column.name} ({units})", []
        for place, own in sites:
            _check_repeats(held["time"], seconds[own], values[own], own, column.name)
            usual = cadence(seconds[own])
            if math.isnan(usual) and (change.per_second or spelling.starts):
                raise UnusableError("a site with one row has no interval for its rain; remove it")
            scale = change.scale * (usual if change.per_second else 1)
            ends = seconds[own] + (usual if spelling.starts and variable not in MOISTURE else 0)
            converted = (values[own] * scale + change.shift).astype(np.float32)
            table.tracks[variable].append(Track(place, ends, converted))
    undated = "time" not in choices.units and not (seconds % DAY).any()
    if undated and "precipitation" in held and not held.keys() & set(MOISTURE):
        warnings.warn(
            f"{path}: each row's rain is taken to end at 00:00 on its date. If it fell during "
            "that date, add --units time=start.",
            stacklevel=2,
        )
    return table


def _zone_in_header(name: str, below: str, path: str) -> tzinfo | None:
    texts = split_units(name)[1], below.strip("()[] ")
    zone = next(filter(None, (zone_named(text.replace(" ", "")) for text in texts)), None)
    if not zone and _LOCAL.search(f"{name} {below}"):
        warnings.warn(
            f"{path}: column {name} seems to be in local time, but is taken as UTC. To convert "
            "it, add its zone, as in --units time=UTC-6.",
            stacklevel=2,
        )
    return zone


def _is_optional(variable: str, choices: Choices) -> bool:
    """Nothing needs air temperature, so doubt about it stops only a user who asked for it."""
    return variable == "air_temperature" and variable not in {**choices.names, **choices.units}


def _picked(header: Header, choices: Choices, path: str, alone: bool) -> dict[str, list[int]]:
    """The columns for each role. Among several tables, one may lack a column that is named."""
    for role in choices.names:
        if role not in header.roles and alone and role not in MEASURED:
            raise missing(header, role, choices.names)
    picked = {}
    for role, (first, *others) in header.roles.items():
        if len(first) > 1 and role not in ("time", "site"):
            raise UnusableError(f"only time and site can join columns with +, not {role}")
        if not others:
            picked[role] = first
        elif _is_optional(role, choices) and len(header.roles.keys() & set(MEASURED)) > 1:
            reason = rivalry(header, role)
            warnings.warn(f"{path}: air temperature is left out: {reason}", stacklevel=2)
        else:
            raise UnusableError(rivalry(header, role))
    return picked


def _check_repeats(
    time: Column, seconds: np.ndarray, values: np.ndarray, rows: np.ndarray, name: str
) -> None:
    known = np.flatnonzero(~np.isnan(values))
    clashes = (np.diff(seconds[known]) == 0) & (np.diff(values[known]) != 0)
    for at in np.flatnonzero(clashes)[:1]:
        first, second = rows[known[at : at + 2]]
        raise UnusableError(
            f"{time.line_word}s {time.lines[first]} and {time.lines[second]} give different {name} "
            f"for one site at {time.text(time.codes[first])!r}; remove one or, if a column tells "
            "their sites or depths apart, add --variable site=NAME (or NAME+NAME)"
        )
