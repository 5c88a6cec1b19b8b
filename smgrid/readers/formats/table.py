"""Tables of one site or many: CSV, TSV, xlsx and DataFrames.

``table_text`` and ``table_frame`` give the header and the cells, and ``table_columns`` turns cells
into times and numbers. This module makes a time series of each site's rows. A known dialect is an
entry in ``smgrid.readers.products``.
"""

import codecs
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from fnmatch import fnmatchcase
from functools import partial

import numpy as np
import pandas as pd

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.paths import file_stem
from smgrid.core.units import HOUR, Conversion
from smgrid.core.variables import MEASURED, MOISTURE, WEATHER
from smgrid.grids.geometry import signed_longitude
from smgrid.readers.files import FrameInput, Member
from smgrid.readers.formats.table_columns import (
    Clock,
    has_dates_alone,
    joined_times,
    measured,
    numbers,
    seconds_of,
    time_is,
    zone_named,
)
from smgrid.readers.formats.table_frame import frame_columns, frame_header
from smgrid.readers.formats.table_text import (
    LABELS,
    Column,
    Header,
    ambiguous,
    columns,
    decoded,
    dialect_columns,
    find_header,
    is_workbook,
    missing,
    sheets,
    split_units,
    western,
)
from smgrid.readers.intervals import cadence, with_intervals
from smgrid.readers.problems import GranuleError, OnBad, UnusableError, errors_of
from smgrid.readers.products import ANY_TABLE, FlagTest, Product
from smgrid.readers.protocol import (
    Mark,
    Part,
    Place,
    Reader,
    Request,
    SeriesSource,
    Stamping,
    TimeSeries,
    joined,
)

NAME = "table"
SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls")
_DATED_ROW = re.compile(r"^(?=.*[,;\t| ]-?\d).*\d[-/.]\w{1,3}[-/.]\d\d", re.MULTILINE)
_LOCAL = re.compile(r"(?i:local|_lst)|\b(?:[A-Z]{1,2}[SD]T|[CEW]ET)\b")
_SUMS = r"(?i)(?:grand )?(?:totals?|sum|mean|average):?$"
_CYRILLIC = option("units", {"site": "cp1251"})
_SNIFFED_BYTES = 2048
_SPARSE = 12 * HOUR
_SAME_PLACE = 0.01  # degrees


@dataclass
class _Table:
    path: str
    product: Product
    named: bool  # whether its sites have names
    labels: dict[str, str]  # the columns that gave time, site, lat and lon
    names: dict[str, str] = field(default_factory=dict)  # by variable, its column and units
    series: dict[str, list[TimeSeries]] = field(default_factory=dict)

    @property
    def places(self) -> list[Place]:
        return [each.place for each in next(iter(self.series.values()))]


def _sniff(path: str, start: bytes) -> bool:
    if start.startswith(b"PK\x03\x04"):
        return is_workbook(path)
    if path.lower().endswith(SUFFIXES):
        return True
    text = decoded(start[:_SNIFFED_BYTES]).replace("\r", "\n")
    return "\0" not in text and text.lstrip()[:1] not in "<{" and len(_DATED_ROW.findall(text)) > 1


def _sources(paths: list[str], request: Request, on_bad: OnBad) -> list[SeriesSource]:
    Clock.parse(request.units.get("time", ""))  # a wrong option is no fault of a file
    encoding, tables = _encoding(request), []
    for path in paths:
        try:
            with errors_of(path):
                tables.append(_read(path, request, encoding, alone=len(paths) == 1))
        except GranuleError as error:
            on_bad(error)
    found = []
    for product, own in _products(tables).items():
        for variable in MEASURED:
            if having := [table for table in own if variable in table.series]:
                source = SeriesSource(
                    variable,
                    product,
                    {table.path: table.places for table in having},
                    kind=having[0].product.kind,
                    name=" or ".join(dict.fromkeys(table.names[variable] for table in having)),
                    parts=partial(_parts, having, variable),
                    labels=having[0].labels,
                )
                found.append(source)
    return found


def _encoding(request: Request) -> str | None:
    if (name := request.units.get("site")) is not None:
        try:
            b"a,b\n".decode(codecs.lookup(name).name, "replace")
        except (LookupError, ValueError):
            raise SmgridError(
                f"The units of site must be an encoding, as in {_CYRILLIC}; not {name!r}."
            ) from None
    return name


def _products(tables: list[_Table]) -> dict[str, list[_Table]]:
    """Tables of weather alone serve the sites of the same name, or else the nearest."""

    def name_of(group: list[_Table]) -> str:
        return " and ".join(dict.fromkeys(table.product.name for table in group))

    moist = [table for table in tables if table.series.keys() & set(MOISTURE)]
    sites = {place.site: place for table in moist for place in table.places}
    weather = [table for table in tables if not table.series.keys() & set(MOISTURE)]
    if len(sites) == len(weather) == 1 and not weather[0].named:
        (only,), (first, *others) = sites.values(), weather[0].places
        if not others and math.isnan(first.lat + only.lat):  # one site, in two files
            for (series,) in weather[0].series.values():
                series.place = only
    if not moist or any(place.site in sites for table in weather for place in table.places):
        return {name_of(tables): tables}
    return {name_of(moist): moist, f"weather {name_of(weather)}": weather}


def _parts(tables: list[_Table], variable: str, wanted: Mapping[str, list[Place]]) -> list[Part]:
    sites = defaultdict(list)
    for table in tables:
        kept = {place.site for place in wanted.get(table.path, ())}
        for series in table.series[variable]:
            if series.place.site in kept:
                sites[series.place.site].append((Member(table.path), series))
    return [partial(_joined_sites, list(sites.values()), variable)]


def _joined_sites(
    sites: list[list[tuple[Member, TimeSeries]]], variable: str, _: OnBad
) -> Iterator[TimeSeries]:
    for copies in sites:
        if variable in WEATHER and len({each.stamping[:2] for _, each in copies}) > 1:
            # The files mean different things by a stamp, so each gets its intervals alone.
            copies = [(f, with_intervals(joined(variable, [(f, s)]), variable)) for f, s in copies]
        series = joined(variable, copies)
        sparse = not cadence(series.seconds[~np.isnan(series.values)]) < _SPARSE
        yield replace(series, failed=dict(series.failed), sparse=sparse)


def _read(path: str, request: Request, encoding: str | None, alone: bool) -> _Table:
    header, held, below = _held_columns(path, request, encoding, alone)
    product, time = header.product, held["time"]
    stated = product.preamble(header.above) if product.preamble else {}
    for role in sorted(stated.keys() & {"site", "lat", "lon"} - held.keys()):
        held[role] = time._replace(name=role, words=[stated[role]], codes=np.zeros_like(time.codes))

    # Later words win, so the user's come last.
    clock = Clock.parse(
        f"{product.clock} {stated.get('clock', '')} {request.units.get('time', '')}"
    )
    if not clock.zone:
        name = header.names[header.roles["time"][0][-1]]
        clock = replace(clock, zone=_zone_in_header(name, below["time"], product, path))
    seconds = seconds_of(time, clock, path)
    stamping = Stamping(
        _mark(product, clock, time), product.step, bool(held.keys() & set(MOISTURE))
    )

    labels = {role: held[role].name for role in held if role in LABELS}
    labels["time"] += f" ({clock.zone or 'UTC unless it names a zone'})"
    table = _Table(str(path), product, "site" in held, labels)
    sites = [(p, rows[np.argsort(seconds[rows], stable=True)]) for p, rows in _sites(held, path)]
    for variable in (variable for variable in MEASURED if variable in held):
        try:
            values, failed, change, units = _values(
                held, variable, below[variable], product, request
            )
        except UnusableError as error:
            if not _is_optional(variable, request) or len(held.keys() & set(MEASURED)) == 1:
                raise
            warn(f"{path}: air temperature is left out: {error}.")
            continue
        table.names[variable], table.series[variable] = f"{held[variable].name} ({units})", []
        for place, rows in sites:
            _check_repeats(time, seconds[rows], values[rows], rows, held[variable].name)
            scale = change.scale * (
                product.step or cadence(seconds[rows]) if change.per_second else 1
            )
            if math.isnan(scale):
                raise UnusableError("a site with one row has no interval for its rain; remove it")
            converted = (values[rows] * scale + change.shift).astype(np.float32)
            own = {rule: mask[rows] for rule, mask in failed.items()}
            table.series[variable].append(
                TimeSeries(
                    place, seconds[rows], converted, own, stamping=stamping, origin=table.path
                )
            )
    return table


def _held_columns(
    path: str, request: Request, encoding: str | None, alone: bool
) -> tuple[Header, dict[str, Column], dict[str, str]]:
    """The header; and by role, the rows of data and the cell in the row of units.

    A dialect's column of flags has the name of its rule as its role.
    """
    if isinstance(path, FrameInput):
        header, whole = frame_header(path.frame, request.names)
        picked = _picked(header, request, path, alone)
        cells = frame_columns(header, whole, picked)
    else:
        header = find_header(sheets(path, encoding), request.names)
        picked = _picked(header, request, path, alone)
        wanted = sorted({index for each in picked.values() for index in each})
        cells = columns(header.rows_below(), header.names, wanted, header.sheet)
    rows, below = _data_rows(cells, picked)
    held = {
        role: _as_one([cells[index].take(rows) for index in each], role)
        for role, each in picked.items()
    }
    held = {role: c for role, c in held.items() if role not in LABELS[1:] or c.filled().any()}
    return header, held, {role: below[each[-1]] for role, each in picked.items()}


def _picked(header: Header, request: Request, path: str, alone: bool) -> dict[str, list[int]]:
    """The columns for each role. Among several tables, one may lack a column that is named."""
    for role in request.names:
        if role not in header.roles and alone and role not in MEASURED:
            raise missing(header, role, request.names)
    picked = {}
    for role, (first, *others) in header.roles.items():
        if len(first) > 1 and role not in ("time", "site"):
            raise UnusableError(f"only time and site can join columns with +, not {role}")
        if not others:
            picked[role] = first
        elif _is_optional(role, request) and len(header.roles.keys() & set(MEASURED)) > 1:
            reason = ambiguous(header, role)
            warn(f"{path}: air temperature is left out: {reason}")
        else:
            raise UnusableError(ambiguous(header, role))
    keys = [split_units(name)[0] for name in header.names]
    if picked.keys() & set(MOISTURE):
        for rule, name, _ in header.product.rules_for(request.quality, keys):
            picked[rule], *others = dialect_columns(name, keys)
            if others:
                raise UnusableError(f"several columns of flags are named like {name}; keep one")
    return picked


def _data_rows(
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


def _as_one(parts: list[Column], role: str) -> Column:
    if len(parts) == 1:
        return parts[0]
    distinct, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    rows = [[part.words[i] for part, i in zip(parts, row, strict=True)] for row in distinct.T]
    names = [part.name for part in parts]
    words = joined_times(names, rows) if role == "time" else [" ".join(row) for row in rows]
    return parts[0]._replace(name="+".join(names), words=words, codes=codes.ravel())


def _values(
    held: dict[str, Column], variable: str, below: str, product: Product, request: Request
) -> tuple[np.ndarray, dict[str, np.ndarray], Conversion, str]:
    """The values as they stand, what each quality rule removes, their conversion and units."""
    column = held[variable]
    values = numbers(column, variable)
    values[np.isin(values, product.fills)] = np.nan
    rules = product.rules.get(request.quality, []) if variable in MOISTURE else []
    failed = {rule: _failed(held[rule], fails) for rule, _, fails in rules}
    good = np.where(np.any([*failed.values()], axis=0), np.nan, values)
    key = split_units(column.name)[0]
    meaning, usual = (
        next((units for name, units in known.items() if fnmatchcase(key, name)), "")
        for known in (product.meanings, product.units)
    )
    stated = request.units.get(variable, meaning)
    return values, failed, *measured(column, good, variable, stated, below or usual)


def _failed(flags: Column, fails: FlagTest) -> np.ndarray:
    try:
        return fails(numbers(flags, "flag"))
    except UnusableError:  # the flags are letters
        return fails(np.array(flags.words))[flags.codes]


def _mark(product: Product, clock: Clock, time: Column) -> Mark:
    if clock.mark:
        return clock.mark
    if product is ANY_TABLE:
        return "row date" if has_dates_alone(time, clock) else "row time"
    # A local date begins at its own midnight, and not at that of UTC.
    return "start" if product.stamp == "date" and clock.zone not in (None, UTC) else product.stamp


def _zone_in_header(name: str, below: str, product: Product, path: str) -> tzinfo | None:
    texts = split_units(name)[1], below.strip("()[] ")
    zone = next(filter(None, (zone_named(text.replace(" ", "")) for text in texts)), None)
    if not zone and (product.local_time or _LOCAL.search(f"{name} {below}")):
        warn(
            f"{path}: column {name} seems to be in local time, but is taken as UTC. To convert "
            f"it, add its zone, as in {time_is('UTC-6')}."
        )
    return zone


def _is_optional(variable: str, request: Request) -> bool:
    """Nothing needs air temperature, so a problem with it stops only a user who asked for it."""
    return variable == "air_temperature" and variable not in {**request.names, **request.units}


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
            f"their sites or depths apart, add {option('variable', {'site': 'NAME'})} (or "
            "NAME+NAME)"
        )


def _sites(held: dict[str, Column], path: str) -> Iterator[tuple[Place, np.ndarray]]:
    """Each site, in the order of the table, and its rows."""
    time, size = held["time"], held["time"].codes.size
    stem = "site" if isinstance(path, FrameInput) else western(file_stem(path))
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
    return signed_longitude(values)


def _site_names(column: Column, path: str) -> list[str]:
    names = [unicodedata.normalize("NFC", western(word)) for word in column.words]
    if "" in names:
        raise UnusableError(f"{column.cite(names.index(''))}; name the site in every row")
    foreign = [index for index, word in enumerate(column.words) if western(word) != word]
    remedy = f"save it as CSV UTF-8, or name its encoding, as in {_CYRILLIC}"
    for index in foreign:
        if re.search(r"[^\x00-\x7f]{3}", column.words[index]):  # so no Western language
            raise UnusableError(f"{column.cite(index)}, which is not UTF-8; {remedy}")
    if foreign:
        warn(
            f"{path}: {column.cite(foreign[0])}, read as Western Windows text. If that is wrong, "
            f"{remedy}."
        )
    alike: dict[str, str] = {}
    for index, name in enumerate(names):
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if alike.setdefault(key, name) != name:
            warn(
                f"{path}: {column.cite(index)}, which is taken as another site than "
                f"{alike[key]!r}. If they are one, spell them alike."
            )
            break
    return names


READER = Reader(NAME, sniff=_sniff, sources=_sources)
