"""A table's header: where it stands, the dialect that it shows, and what each column holds."""

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from smgrid.core.errors import option
from smgrid.core.variables import MEASURED
from smgrid.readers.dialects import DIALECTS
from smgrid.readers.formats.table_text import DAY_OF_YEAR, LABELS, Rows, Sheet, split_units, western
from smgrid.readers.problems import UnusableError
from smgrid.readers.products import ANY_TABLE, USUAL, Product, is_like, recognise

_TITLE_LINES = 200
_MORE = r"(?:_?\d.*|_.*)?"  # a depth, a sensor or units
_ZONE = r"(?:_?(?:utc|gmt|local|lst))?"
_NAMES = {
    "time": rf"(?:date|time|date_?(?:and_)?time|time_?stamp(?:_end)?|valid_time|datum){_ZONE}",
    "site": r"(?:site|station|location)(?:_?(?:id|name|code))?|stid",
    "lat": r"lat(?:itude)?(?:_(?:deg|dd|n))?",
    "lon": r"(?:long?|lng|longitude)(?:_(?:deg|dd|e))?",
    "soil_moisture": r"(?:(?:surface_|volumetric_|smap_)?soil_?(?:moist(?:ure)?|water)|moisture|"
    rf"(?:volumetric_)?water_content|vwc|vsm|swc|smc|ssm|sm|theta){_MORE}",
    "degree_of_saturation": "degree_of_saturation",
    "precipitation": rf"(?:total_|daily_)?(?:precip(?:itation)?|rain(?:fall)?|prcp|ppt){_MORE}"
    r"|p(?:_mm)?",
    "air_temperature": rf"(?:air_?temp(?:erature)?|temp_?air|t_?air|t2m){_MORE}",
}
# Columns that tell about a variable, and are not it.
_ABOUT = re.compile(
    r".*_(?:flags?|qc|qa|quality|uncertainty|err|error|sd|std|stdev|count|coverage|distance|"
    r"smoothed|min|max|depth|units?|type|cum|cumulative|accum|accumulated|ytd|rate|"
    r"intensity|duration|potential|tension|deficit|anomaly|index|probability|hours|range)(?:_.*)?"
)
_PARTS = ("year", "month", "day", "hour", "minute")
SENSOR_LABELS = ("sensor", "depth_from", "depth_to")
_LISTED = 60  # columns in a message

Candidates = list[list[int]]  # each is one column, or several joined


class Header(NamedTuple):
    sheet: Sheet
    line: int  # 0 in a DataFrame, and in a file that has no names
    names: list[str]  # a name that comes again gets .1, as in pandas
    product: Product  # the table's dialect
    above: str  # the lines above it, with tabs between their cells
    roles: dict[str, Candidates]
    written: list[str]  # the names as the file has them
    sites: list[str]  # for each column, the site that its name begins with, if any
    lacks: list[str]  # the roles for which the user has named a column that is not there

    @property
    def where(self) -> str:
        return f"line {self.line}" if self.line else "it"

    @property
    def is_usable(self) -> bool:
        return "time" in self.roles and bool(self.roles.keys() & set(MEASURED))

    def rows_below(self) -> Rows:
        return (row for row in self.sheet.rows() if row[0] > self.line)


def is_nameless(text: str) -> bool:
    """Whether a file begins with a row of a dialect that has no header."""
    first = " ".join(text.lstrip().partition("\n")[0].replace(",", " ").split())
    return any(re.fullmatch(each.nameless[0], first) for each in DIALECTS if each.nameless)


def has_dialect(text: str) -> bool:
    """Whether the start of a file shows a dialect, though its rows may come much later."""
    tabbed = re.sub(r'"?[,;\t]"?', "\t", text)
    if is_nameless(text) or any(each.is_titled(tabbed) for each in DIALECTS):
        return True
    rows = (row for line in tabbed.splitlines()[:10] for row in (line.split("\t"), line.split()))
    keys = ([split_units(name)[0] for name in row] for row in rows)
    return any(recognise("table", each, "", more=DIALECTS) is not ANY_TABLE for each in keys)


def find_headers(sheets: list[Sheet], given: Mapping[str, str]) -> list[Header]:
    """The last row above the numbers that names a time and a measured variable.

    There are several only where a dialect spreads its table over sheets. If there is none, the
    row that is most like one is given.
    """
    found, others = [], []
    for sheet in sheets:
        rows = _top_rows(sheet, given)
        found += [header for header in rows if header.is_usable][-1:]
        others += rows if sheet.separator != " " and not any(h.is_usable for h in rows) else []
        if found and sheet.separator:
            return found
    if found and (pattern := found[0].product.sheets):
        # The other sheets say what the lines above the header would.
        notes = "".join("\t".join(each.written) + "\n" for each in others)
        found = [each for each in found if re.match(pattern, each.sheet.name, re.I)] or found
        return [each._replace(above=each.above + notes) for each in found]
    if len(found) > 1:
        listed = " and ".join(repr(header.sheet.name) for header in found[:2])
        raise UnusableError(f"sheets {listed} both hold a table; save each as a file of its own")
    if not (others := [header for header in others if any(_likeness(header))]) and not found:
        raise UnusableError("it is empty, or has no row of column names; add one such as time,sm")
    return found or [max(others, key=_likeness)]


def _likeness(header: Header) -> tuple[int, int]:
    return len(header.roles), sum(name[:1].isalpha() for name in header.names)


def _top_rows(sheet: Sheet, given: Mapping[str, str]) -> list[Header]:
    """Each row as a header, until the numbers begin."""
    rows: list[Header] = []
    above, usable = "", False
    # With the wrong separator, quotes may not pair.
    with suppress(*[UnusableError] * bool(sheet.separator)):
        for line, cells in islice(sheet.rows(), _TITLE_LINES):
            names = [" ".join(western(cell).split()) for cell in cells]
            for row, known in (each.nameless for each in DIALECTS if each.nameless and not rows):
                if len(names) > 1 and re.fullmatch(row, " ".join(names).strip()):
                    return [header_of(sheet, 0, known.split(), "", given)]
            header = header_of(sheet, line, names, above, given)
            if usable and not header.is_usable and any(name[:1].isdigit() for name in names):
                break
            usable |= header.is_usable
            rows.append(header)
            above += "\t".join(names)[:2000] + "\n"
    return rows


def missing(header: Header, role: str, given: Mapping[str, str]) -> UnusableError:
    listed = [name[:200] for name in header.names if name]
    held = ", ".join(listed[:_LISTED]) + ", ..." * (len(listed) > _LISTED)
    what = f"is named {given[role]!r}" if role in given else f"is known as {role}"
    what += " or precipitation" * (role == "soil_moisture" and role not in given)
    return UnusableError(
        f"no column {what} ({header.where} has {held}); name one with "
        + option("variable", {role: "NAME"})
    )


def ambiguous(header: Header, role: str) -> str:
    names = ["+".join(header.names[i] for i in each) for each in header.roles[role]]
    if role == "time" and len({header.written[each[0]] for each in header.roles[role]}) == 1:
        return (
            f"{header.where} has {len(names)} columns named {names[0]!r}, which differ; if they "
            "begin tables side by side, save each as a file of its own"
        )
    flags = " | ".join(option("variable", {role: name}) for name in names[:8])
    return f"{header.where} has {len(names)} columns that may be {role}. Add one of: {flags}"


def header_of(
    sheet: Sheet, line: int, written: list[str], above: str, given: Mapping[str, str]
) -> Header:
    names, keys = written, [split_units(name)[0] for name in written]
    worded = any(key[:1].isalpha() for key in keys)  # a row of numbers shows no dialect
    product = recognise("table", keys, above, more=DIALECTS) if worded else ANY_TABLE
    if product.rename:
        names = product.rename(written, above)
        keys = [split_units(name)[0] for name in names]
    if product.adapt:
        product = product.adapt(product, keys, above)
    starts = (product.column_site and re.match(product.column_site, name) for name in written)
    sites = [found[1] if found else "" for found in starts]
    names = _numbered(names, sites)
    named = {role: _named(name, names, written, keys) for role, name in given.items()}
    lacks = [role for role, found in named.items() if not found]
    if product is not ANY_TABLE:  # the user's name may be meant for another file
        named = {role: found for role, found in named.items() if found or role not in LABELS}
    named = {
        role: found for role, found in named.items() if found or role not in position_in(given)
    }
    lacks = [role for role in lacks if role not in position_in(given)]
    roles = _roles(keys, product, named)
    if {"station", "sensor"} <= {*keys} and {"depth_from", "flag"} & {*keys}:  # smgrid's own CSV
        roles |= {role: [[keys.index(role)]] for role in SENSOR_LABELS if role in keys}
    return Header(sheet, line, names, product, above, roles, written, sites, lacks)


def position_in(given: Mapping[str, str]) -> dict[str, str]:
    """Degrees that the user gives in place of a column's name, for a table that has no position."""
    typed = {role: given.get(role, "") for role in ("lat", "lon")}
    return {role: text for role, text in typed.items() if re.fullmatch(r"-?\d+\.?\d*", text)}


def _numbered(names: list[str], sites: list[str]) -> list[str]:
    """The number goes before the units."""
    seen: Counter[tuple[str, str]] = Counter()
    distinct = []
    for name, site in zip(names, sites, strict=True):
        count = seen[name, site]
        seen[name, site] += 1
        distinct.append(
            re.sub(r"(?= ?[(\[%]|$)", f".{count}", name, count=1) if count and name else name
        )
    return distinct


def _roles(
    keys: list[str], product: Product, named: dict[str, Candidates]
) -> dict[str, Candidates]:
    """The user's names come first, then those of the dialect, and then the usual ones."""
    roles = dict(named)
    own = [role for role in product.gives if role in (*_NAMES, "position", "offset")]
    for role in (role for role in dict.fromkeys((*own, *_NAMES)) if role not in named):
        taken = {index for candidates in roles.values() for each in candidates for index in each}
        free = {i: key for i, key in enumerate(keys) if key and i not in taken}
        found = (
            _usual_columns(role, free) if name == USUAL else dialect_columns(name, free)
            for name in product.gives.get(role, (USUAL,))
        )
        roles[role] = next(filter(None, found), [])
    return {role: candidates for role, candidates in roles.items() if candidates}


def _usual_columns(role: str, keys: dict[int, str]) -> Candidates:
    pattern = _NAMES[role]
    found = [[i] for i, k in keys.items() if re.fullmatch(pattern, k) and not _ABOUT.fullmatch(k)]
    return _joined_times(found, keys) if role == "time" else found


def _named(name: str, names: list[str], written: list[str], keys: list[str]) -> Candidates:
    """By its whole name, or else without case and units. ``A+B`` joins columns."""
    exact, as_written = ([[i] for i, n in enumerate(own) if n == name] for own in (names, written))
    loose = [[i] for i, key in enumerate(keys) if key and key == split_units(name)[0]]
    if exact or as_written or "+" not in name:
        return exact or as_written or loose
    parts = [_named(part.strip(), names, written, keys) for part in name.split("+")]
    return [[part[0][0] for part in parts]] if all(len(part) == 1 for part in parts) else []


def dialect_columns(name: str, keys: Mapping[int, str], flags: bool = False) -> Candidates:
    """The candidates for one of a dialect's names, in which ``*``, ``|`` and ``+`` may be used."""
    parts = [
        [
            index
            for index, key in keys.items()
            if is_like(key, part) and (flags or key == part or not _ABOUT.fullmatch(key))
        ]
        for part in name.split("+")
    ]
    if len(parts) == 1:
        return [[index] for index in parts[0]]
    return [[part[0] for part in parts]] if all(len(part) == 1 for part in parts) else []


def _joined_times(candidates: list[list[int]], keys: dict[int, str]) -> list[list[int]]:
    """A date with a time of day beside it, or the year, month and day apart."""
    at = {re.sub(f"{_ZONE}$", "", key): index for index, key in keys.items()}
    found = sorted(re.sub(f"{_ZONE}$", "", keys[index]) for (index,) in candidates)
    if found == ["date", "time"]:
        return [[at["date"], at["time"]]]
    if found == ["date"] and "hour" in at:
        return [[at[key] for key in ("date", "hour", "minute") if key in at]]
    days = [index for key, index in at.items() if re.fullmatch(DAY_OF_YEAR, key)]
    if found in ([], ["time"]) and "year" in at and days and not {"month", "day"} <= at.keys():
        clock = ("time",) if found else ("hhmm",) if "hhmm" in at else _PARTS[3:]
        return [[at["year"], days[0], *(at[key] for key in clock if key in at)]]
    if found in ([], ["time"]) and set(_PARTS[:3]) <= at.keys():
        return [[at[key] for key in ((*_PARTS[:3], "time") if found else _PARTS) if key in at]]
    return candidates
