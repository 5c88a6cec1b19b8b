"""Tables of one site or many: CSV, TSV, xlsx and DataFrames.

``table_text`` and ``table_frame`` give the cells, ``table_header`` what each column holds, and
``table_rows`` the records. ``table_sites``, ``table_times`` and ``table_columns`` turn cells into
places, times and numbers. This module makes a time series of each site's and each probe's rows. A
known dialect is an entry in ``smgrid.readers.dialects``.
"""

import codecs
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePath

import numpy as np
import pandas as pd

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.units import DAY, HOUR, Conversion
from smgrid.core.variables import MEASURED, MOISTURE
from smgrid.readers.files import FrameInput, Member
from smgrid.readers.formats.table_columns import Clock, measured, numbers
from smgrid.readers.formats.table_frame import frame_header
from smgrid.readers.formats.table_header import (
    Header,
    find_headers,
    has_dialect,
    missing,
    position_in,
)
from smgrid.readers.formats.table_rows import Measurement, Records, is_optional, records_of
from smgrid.readers.formats.table_sites import (
    CYRILLIC,
    by_sensor,
    depths_of,
    name_of_position,
    place_named,
    sensor_labels,
    sites_of,
    without_units,
)
from smgrid.readers.formats.table_text import (
    LABELS,
    Column,
    decoded,
    is_workbook,
    sheets,
    split_units,
)
from smgrid.readers.formats.table_times import Sites, Times, pass_times, times_of
from smgrid.readers.intervals import cadence, joined_series
from smgrid.readers.problems import GranuleError, OnBad, Problems, UnusableError, errors_of
from smgrid.readers.products import ANY_TABLE, FlagTest, Product, is_like, said_of
from smgrid.readers.protocol import Part, Place, Reader, Request, SeriesSource, Stamping, TimeSeries

NAME = "table"
SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls")
_DATED_ROW = re.compile(r"^(?=.*[,;\t| ]-?\d).*\d[-/.]\w{1,3}[-/.]\d\d", re.MULTILINE)
_SNIFFED_BYTES = 2048
_WET = 1e-5  # m of rain, well above what rounding leaves
_SPARSE = 12 * HOUR
_NO_SENSOR = {"sensor": "", "depth_from": math.nan, "depth_to": math.nan}

_Found = tuple[Header, list[pd.Index] | None]  # with a DataFrame's cells


@dataclass
class _Table:
    path: str
    product: Product
    named: bool  # whether its sites have names
    labels: dict[str, str]  # the columns that gave time, site, lat and lon
    names: dict[str, list[str]] = field(default_factory=dict)  # by variable, its columns and units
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
    if "\0" in text or text.lstrip()[:1] in "<{":
        return False
    return len(_DATED_ROW.findall(text)) > 1 or has_dialect(text)


def _sources(paths: list[str], request: Request, on_bad: OnBad) -> list[SeriesSource]:
    Clock.parse(request.units.get("time", ""))  # a wrong option is no fault of a file
    encoding, headers, tables = _encoding(request), {}, []
    for path in paths:
        try:
            with errors_of(path):
                headers[path] = _headers(path, request, encoding)
        except GranuleError as error:
            on_bad(error)
    mixed = len({own[0][0].product.name for own in headers.values()}) > 1
    for path in list(headers):
        try:
            with errors_of(path):
                tables += _read(path, headers.pop(path), request, len(paths) == 1, mixed)
        except GranuleError as error:
            on_bad(error)
    return [
        _source(product, having, variable)
        for product, own in _products(tables).items()
        for variable in MEASURED
        if (having := [table for table in own if variable in table.series])
    ]


def _source(product: str, tables: list[_Table], variable: str) -> SeriesSource:
    series = [(table.path, each) for table in tables for each in table.series[variable]]
    # Every location of a cube has the same labels.
    used = {label for _, each in series for label, _ in each.place.labels}
    blank = {"station": ""} | {label: none for label, none in _NO_SENSOR.items() if label in used}
    places: dict[str, dict[Place, None]] = defaultdict(dict)  # a site's two passes are one place
    for path, each in series:
        each.place = each.place._replace(labels=tuple((blank | dict(each.place.labels)).items()))
        places[path][each.place] = None
    names = dict.fromkeys(_listed(table.names[variable]) for table in tables)
    return SeriesSource(
        variable,
        product,
        {path: list(own) for path, own in places.items()},
        kind=tables[0].product.kind,
        name=" or ".join(names),
        parts=partial(_parts, tables, variable),
        labels=tables[0].labels,
    )


def _listed(names: list[str]) -> str:
    return " and ".join(names) if len(names) < 3 else f"{len(names)} columns from {names[0]}"


def _encoding(request: Request) -> str | None:
    if (name := request.units.get("site")) is not None:
        try:
            b"a,b\n".decode(codecs.lookup(name).name, "replace")
        except (LookupError, ValueError):
            raise SmgridError(
                f"The units of site must be an encoding, as in {CYRILLIC}; not {name!r}."
            ) from None
    return name


def _products(tables: list[_Table]) -> dict[str, list[_Table]]:
    """Each satellite or model is a product of its own, and the stations are one together."""
    others = defaultdict(list)
    for table in (table for table in tables if table.product.kind != "station"):
        others[table.product.name].append(table)
    return _stations([table for table in tables if table.product.kind == "station"]) | others


def _stations(tables: list[_Table]) -> dict[str, list[_Table]]:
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
    sensors = defaultdict(list)
    for table in tables:
        kept = {place.site for place in wanted.get(table.path, ())}
        for series in (each for each in table.series[variable] if each.place.site in kept):
            sensor = dict(series.place.labels).get("sensor") if variable in MOISTURE else ""
            sensors[series.place.site, sensor].append((Member(table.path), series))
    return [partial(_joined_sites, list(sensors.values()), variable)]


def _joined_sites(
    sites: list[list[tuple[Member, TimeSeries]]], variable: str, _: OnBad
) -> Iterator[TimeSeries]:
    for copies in sites:
        series = joined_series(variable, copies)
        sparse = not cadence(series.seconds[~np.isnan(series.values)]) < _SPARSE
        yield replace(series, failed=dict(series.failed), sparse=sparse)


def _headers(path: str, request: Request, encoding: str | None) -> list[_Found]:
    if isinstance(path, FrameInput):
        return [frame_header(path.frame, request.names)]
    return [(header, None) for header in find_headers(sheets(path, encoding), request.names)]


def _read(
    path: str, found: list[_Found], request: Request, alone: bool, mixed: bool
) -> list[_Table]:
    """The file's tables. ``mixed`` is whether files of other kinds are read with it."""
    problems, tables = Problems(path, request.units.get("time", "")), []
    for header, frame in found:
        # Among several tables, one may lack a column that is named.
        for role in (role for role in header.lacks if alone and role not in MEASURED):
            problems.faults.append(str(missing(header, role, request.names)))
        with problems.noted():
            records = records_of(header, frame, request, problems)
            tables.append(_table(header, records, request, mixed, problems))
    problems.tell()
    return tables


def _table(
    header: Header, records: Records, request: Request, mixed: bool, problems: Problems
) -> _Table:
    """Each step goes on after a fault in another, so that all are found."""
    product, path, labels = header.product, problems.path, records.labels
    above = f"{header.above}file: {PurePath(path).name}"
    stated = {**position_in(request.names), **(product.preamble(above) if product.preamble else {})}
    anchor = records.measurements[0].column
    columns = {role: column.name for role, column in labels.items()}
    _add_stated(labels, stated, anchor)
    sites: Sites = [(place_named("", math.nan, math.nan), np.arange(anchor.codes.size))]
    placed = False
    with problems.noted():
        sites, placed = list(sites_of(labels | {"": anchor}, path)), True
        sites = list(by_sensor(sites, labels)) if "sensor" in labels else sites
    if product.kind != "station" and "site" not in labels and not math.isnan(sites[0][0].lat):
        # So the parts and years of a download are one site, whatever their files are called.
        sites = [(place_named(name_of_position(*p[2:]), *p[2:]), rows) for p, rows in sites]
    times = None
    with problems.noted():
        if "time" in labels:
            times = times_of(records, sites, product, stated, mixed, problems)

    said = {role: columns.get(role, "outside the rows") for role in labels if role in LABELS}
    table = _Table(str(path), product, "site" in labels, said)
    if times:
        said["time"] += f" ({times.zone})"
        sites = [(p, rows[np.argsort(times.seconds[rows], stable=True)]) for p, rows in sites]
    for each in records.measurements:
        with problems.noted():
            try:
                values = _values(each, product, request, mixed, times, problems)
            except UnusableError as error:
                if not is_optional(each.variable, request) or len(records.measurements) == 1:
                    raise
                warn(f"{path}: air temperature is left out: {error}.")
                continue
            if times and placed:
                _add_series(table, each, values, records, sites, times)
    return table


def _add_stated(labels: dict[str, Column], stated: Mapping[str, str], anchor: Column) -> None:
    """What the lines above the header say becomes a column, unless the table has one."""
    site = labels.get("site")
    for role in ("site", "lat", "lon", "offset"):
        # A station's name is better than its number.
        numbered = role == "site" and site and len(site.words) == 1 and site.text(0).isdigit()
        if role in stated and (role not in labels or numbered):
            codes = np.zeros_like(anchor.codes)
            labels[role] = anchor._replace(name=role, words=[stated[role]], codes=codes)
        elif site and role not in labels and f"{role} of {site.text(0)}" in stated:
            words = [stated.get(f"{role} of {word}", "") for word in site.words]
            labels[role] = site._replace(name=role, words=words)


@dataclass
class _Values:
    stored: np.ndarray  # as the file has them
    failed: dict[str, np.ndarray]  # what each quality rule removes
    change: Conversion
    units: str


def _values(
    each: Measurement,
    product: Product,
    request: Request,
    mixed: bool,
    times: Times | None,
    problems: Problems,
) -> _Values:
    variable, column = each.variable, each.column
    values = numbers(column, variable)
    values[np.isin(values, product.fills)] = np.nan
    failed = {rule: _failed(flags, fails) for rule, (flags, fails) in each.flags.items()}
    good = np.where(np.any([*failed.values()], axis=0), np.nan, values)

    key, bracketed = split_units(column.name)
    meaning, usual = (said_of(key, known) or "" for known in (product.meanings, product.units))
    unclear = None if bracketed else said_of(key, product.unclear)
    # Among files of several kinds, the user's units are for those that do not know their own.
    known = meaning or usual or (bracketed and product.kind != "station")
    given = "" if mixed and known and not unclear else request.units.get(variable, "")
    wetness = "|".join(product.gives.get("degree_of_saturation", ()))
    if variable == "soil_moisture" and not given and is_like(key, wetness):
        raise UnusableError(
            f"column {column.name} is wetness, a fraction of saturation, and not m3 m-3. It needs "
            "a porosity: multiply it by the soil's, or read it as degree_of_saturation"
        )
    if unclear and not given:
        if variable in MOISTURE or not times or times.spacing != DAY:
            raise UnusableError(f"column {column.name} {unclear}")
        problems.doubts.append(f"column {column.name} is taken as mm a day, but {unclear}")
    change, units = measured(column, good, variable, given or meaning, each.below or usual)
    if times and is_like(key, product.may_run) and _runs(values, times.seconds):
        problems.doubts.append(
            f"column {column.name} never falls within a UTC day, so it is taken as a total since "
            "00 UTC, as in ERA5-Land's grids"
        )
        change, units = change._replace(running=True), f"{units} since 00 UTC"
    return _Values(values, failed, change, units)


def _runs(rain: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether it is a total since 00 UTC. Amounts would fall in some hour after rain."""
    within = (np.diff(seconds) > 0) & (np.diff(np.ceil(seconds / DAY)) == 0)
    wet = np.flatnonzero(within & (rain[:-1] > _WET))
    return wet.size >= 12 and not (rain[wet + 1] < 0.99 * rain[wet]).any()


def _failed(flags: Column, fails: FlagTest) -> np.ndarray:
    try:
        return fails(numbers(flags, "flag"))
    except UnusableError:  # the flags are letters
        return fails(np.array(flags.words))[flags.codes]


def _add_series(
    table: _Table, each: Measurement, values: _Values, records: Records, sites: Sites, times: Times
) -> None:
    """One column, as a series for each site."""
    product, variable, name, change = table.product, each.variable, each.column.name, values.change
    key, moist = split_units(name)[0], variable in MOISTURE
    bare = name if product is ANY_TABLE else without_units(name)
    label = f"{bare} ({values.units})"
    table.names.setdefault(variable, []).append(label)
    depths = depths_of(name, product) if moist else None
    probes = sum(other.variable == variable for other in records.measurements)
    known = product is not ANY_TABLE and (depths or product.kind == "station")
    is_probe = moist and not product.passes and (probes > 1 or known)
    day_mean = moist and times.whole_days and not is_like(key, product.instants)
    paired = any(other.variable in MOISTURE for other in records.measurements)
    stamping, seconds = Stamping(times.mark, product.step, paired), times.seconds
    if day_mean:
        seconds = seconds + DAY  # the day's mean stays beside the day's rain
    elif not moist and times.mark == "middle":
        stamping, seconds = stamping._replace(mark="end"), seconds + product.step / 2

    found = table.series.setdefault(variable, [])
    for place, rows in sites:
        stored, own = values.stored[rows], seconds[rows]
        _check_repeats(records.labels["time"], own, stored, rows, name)
        if change.per_second and not product.step and math.isnan(cadence(own)):
            raise UnusableError("a site with one row has no interval for its rain; remove it")
        if moist and (hour := said_of(key, product.passes)):
            own = pass_times(own, hour, place.lon)
        place = place_named(each.site, place.lat, place.lon) if each.site else place
        if is_probe:
            place = place._replace(labels=place.labels + sensor_labels(name, depths))
        series = TimeSeries(
            place,
            own,
            (stored * change.scale + change.shift).astype(np.float32),
            {rule: mask[rows] for rule, mask in values.failed.items()},
            spans=np.full(rows.size, DAY) if day_mean else None,
            stamping=stamping,
            change=change,
            origin=table.path,
            label=label,
        )
        found.append(series)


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


READER = Reader(NAME, sniff=_sniff, sources=_sources)
