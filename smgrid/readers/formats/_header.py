"""Find a table's header, and what each column holds."""

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from smgrid.core._variables import MEASURED
from smgrid.readers._problems import UnusableError, flag
from smgrid.readers.formats._cells import Rows, Sheet, western

LABELS = ("time", "site", "lat", "lon")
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
    r"intensity|duration|potential|tension|deficit|anomaly|index|probability)(?:_.*)?"
)
_PARTS = ("year", "month", "day", "hour", "minute")
_BRACKETS = re.compile(r"(.+?)\s*(?:[(\[](.*)[)\]]|,\s*(.+)|(%))")


class Header(NamedTuple):
    sheet: Sheet
    line: int
    names: list[str]
    roles: dict[str, list[list[int]]]  # the candidates; each is one column, or several joined

    def rows_below(self) -> Rows:
        return (row for row in self.sheet.rows() if row[0] > self.line)


def split_units(name: str) -> tuple[str, str]:
    """A column's name as a lower-case key, and what it has in brackets."""
    name = " ".join(unicodedata.normalize("NFKC", name).replace("\u2212", "-").split())
    found = _BRACKETS.fullmatch(name[:200])
    bare, units = (found[1], found[2] or found[3] or found[4] or "") if found else (name, "")
    return re.sub(r"[\W_]+", "_", bare.lower()).strip("_"), units.strip()


def find_header(sheets: list[Sheet], given: Mapping[str, str]) -> Header:
    """The row that names a time and something measured, and is the last such before numbers."""
    found, nearest, best = [], None, (0, 0)
    for sheet in sheets:
        usable = None
        # With the wrong separator, quotes may not pair.
        with suppress(*[UnusableError] * bool(sheet.separator)):
            for line, cells in islice(sheet.rows(), _TITLE_LINES):
                names = [" ".join(western(cell).split()) for cell in cells]
                header = Header(sheet, line, names, _roles(names, given))
                if "time" in header.roles and header.roles.keys() & set(MEASURED):
                    usable = header
                elif usable and any(name[:1].isdigit() for name in names):
                    break
                score = len(header.roles), sum(name[:1].isalpha() for name in names)
                if score > best and sheet.separator != " ":
                    nearest, best = header, score
        found += [usable] if usable else []
        if found and sheet.separator:
            break
    if len(found) > 1:
        listed = " and ".join(repr(header.sheet.name) for header in found[:2])
        raise UnusableError(f"sheets {listed} both hold a table; save each as a file of its own")
    if found:
        return found[0]
    if nearest is None:
        raise UnusableError("it is empty, or has no row of column names; add one such as time,sm")
    raise missing(nearest, "soil_moisture" if "time" in nearest.roles else "time", given)


def missing(header: Header, role: str, given: Mapping[str, str]) -> UnusableError:
    listed = [name[:30] for name in header.names if name]
    held = ", ".join(listed[:50]) + ", ..." * (len(listed) > 50)
    what = f"is named {given[role]!r}" if role in given else f"is known as {role}"
    return UnusableError(
        f"no column {what} (line {header.line} has {held}); name one with --variable {role}=NAME"
    )


def rivalry(header: Header, role: str) -> str:
    names = ["+".join(header.names[i] for i in each) for each in header.roles[role]]
    if len(set(names)) < len(names):
        return f"line {header.line} has two columns named {names[0]!r}; rename one"
    flags = " | ".join(flag("variable", role, name) for name in names[:8])
    return f"line {header.line} has {len(names)} columns that may be {role}. Add one of: {flags}"


def _roles(names: list[str], given: Mapping[str, str]) -> dict[str, list[list[int]]]:
    keys = [split_units(name)[0] for name in names]
    roles = {role: _named(name, names, keys) for role, name in given.items()}
    taken = {index for candidates in roles.values() for each in candidates for index in each}
    free = {i: key for i, key in enumerate(keys) if key and i not in taken}
    for role, pattern in _NAMES.items():
        if role not in given:
            roles[role] = [
                [i]
                for i, key in free.items()
                if re.fullmatch(pattern, key) and not _ABOUT.fullmatch(key)
            ]
    if "time" not in given:
        roles["time"] = _joined_times(roles["time"], free)
    return {role: candidates for role, candidates in roles.items() if candidates}


def _named(name: str, names: list[str], keys: list[str]) -> list[list[int]]:
    """By its whole name, or else without case and units. ``A+B`` joins columns."""
    exact = [[i] for i, each in enumerate(names) if each == name]
    loose = [[i] for i, key in enumerate(keys) if key and key == split_units(name)[0]]
    if exact or "+" not in name:
        return exact or loose
    parts = [_named(part.strip(), names, keys) for part in name.split("+")]
    return [[part[0][0] for part in parts]] if all(len(part) == 1 for part in parts) else []


def _joined_times(candidates: list[list[int]], keys: dict[int, str]) -> list[list[int]]:
    """A date with a time of day beside it, or the year, month and day apart."""
    at = {re.sub(f"{_ZONE}$", "", key): index for index, key in keys.items()}
    found = sorted(re.sub(f"{_ZONE}$", "", keys[index]) for (index,) in candidates)
    if found == ["date", "time"]:
        return [[at["date"], at["time"]]]
    if found == ["date"] and "hour" in at:
        return [[at[key] for key in ("date", "hour", "minute") if key in at]]
    if found in ([], ["time"]) and set(_PARTS[:3]) <= at.keys():
        return [[at[key] for key in ((*_PARTS[:3], "time") if found else _PARTS) if key in at]]
    return candidates
