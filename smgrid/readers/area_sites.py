"""The points that a user asks for, from pairs of numbers, from text or from a table of sites."""

import os
import re
from contextlib import suppress
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smgrid.core.errors import SmgridError, option
from smgrid.grids.geometry import signed_longitude
from smgrid.readers.formats.table_columns import numbers
from smgrid.readers.formats.table_frame import frame_columns
from smgrid.readers.formats.table_header import Header, header_of
from smgrid.readers.formats.table_sites import site_names
from smgrid.readers.formats.table_text import (
    Column,
    Sheet,
    columns,
    sheets,
    split_units,
    western,
)
from smgrid.readers.problems import UnusableError, errors_of

FARTHEST = 85.04  # degrees of latitude, where EASE-Grid 2.0 ends
_TITLE_LINES = 200
_OTHER_NAMES = ("name", "id", "label", "point", "place", "code")  # if no column is known as site
_SUMMARIES = (
    "total",
    "totals",
    "grand total",
    "sum",
    "mean",
    "average",
)  # a spreadsheet's last row
_POINTS = option("points", flag="point")

Site = tuple[str, float, float]


def read_sites(points: Any) -> pd.DataFrame:
    """The name, lat and lon of each site, in the order given. A repeated site is kept once."""
    if isinstance(points, np.ndarray):
        points = points.tolist()
    alone = isinstance(points, str | os.PathLike | pd.DataFrame) or not hasattr(points, "__iter__")
    items = [points] if alone else list(points)
    if items and all(isinstance(each, Real) for each in items):
        items = [items]
    found = [site for each in items for site in _sites(each)]
    if not found:
        raise SmgridError(f"{_POINTS} is empty. Give at least one latitude and longitude.")
    sites = pd.DataFrame(found, columns=["name", "lat", "lon"]).drop_duplicates(ignore_index=True)
    for name in sites.name[sites.name.duplicated()][:1]:
        first, second = (f"{s.lat:g},{s.lon:g}" for s in sites[sites.name == name][:2].itertuples())
        raise SmgridError(
            f"The site {name!r} is both at {first} and at {second}. Give each place a name of its "
            "own."
        )
    return sites


def _sites(given: Any) -> list[Site]:
    if isinstance(given, pd.DataFrame):
        with errors_of("The table of sites"):
            return _rows(_frame_columns(given), "The table of sites")
    if isinstance(given, str | os.PathLike) and os.path.isfile(path := os.path.expanduser(given)):
        with errors_of(given):
            return _rows(_file_columns(os.fspath(path)), os.fspath(given))
    parts = given
    if isinstance(given, str):
        parts = re.split(r"\s*,\s*|\s+", given.replace("\u2212", "-").strip("()[] "))
    try:
        lat, lon = map(float, parts)
    except (TypeError, ValueError):
        raise SmgridError(
            f"The point {str(given)[:200]!r} is neither a latitude and a longitude in degrees, "
            f"as in {option('points', (42.03, -93.62), flag='point')}, nor a file of sites."
        ) from None
    if fault := _fault(lat, lon):
        raise SmgridError(f"The point {lat:g},{lon:g} {fault}.")
    return [_site("", lat, lon)]


def _site(name: str, lat: float, lon: float) -> Site:
    lon = round(float(signed_longitude(lon)), 10)
    place = f"{abs(lat):.8g}{'S' if lat < 0 else 'N'} {abs(lon):.8g}{'W' if lon < 0 else 'E'}"
    return name or place, float(lat), lon


def _fault(lat: float, lon: float) -> str:
    """Why this cannot be a place on SMAP's grid; empty if it can."""
    if abs(lat) <= FARTHEST and -180 <= lon <= 360:
        return ""
    fault = "is not a latitude from -90 to 90 and a longitude from -180 to 180"
    if FARTHEST < abs(lat) <= 90:
        fault = "lies beyond 85° of latitude, where SMAP's grid ends"
    if abs(lon) <= FARTHEST and -180 <= lat <= 360:
        fault += f". If latitude and longitude are swapped, give {lon:g},{lat:g}"
    return fault


def _file_columns(path: str) -> dict[str, Column]:
    found: list[Header] = []
    for sheet in sheets(path, None):
        # With the wrong separator, quotes may not pair.
        with suppress(*[UnusableError] * bool(sheet.separator)):
            for line, cells in islice(sheet.rows(), _TITLE_LINES):
                names = [" ".join(western(cell).split()) for cell in cells]
                if {"lat", "lon"} <= (header := header_of(sheet, line, names, "", {})).roles.keys():
                    found.append(header)
                    break
        if found and sheet.separator:
            break
    if not found:
        raise UnusableError("no row names the columns lat and lon; add one such as site,lat,lon")
    if found[1:]:
        listed = " and ".join(repr(header.sheet.name) for header in found[:2])
        raise UnusableError(f"sheets {listed} both hold sites; save one as a file of its own")
    header, picked = found[0], _picked(found[0])
    held = columns(header.rows_below(), header.names, sorted(picked.values()), header.sheet)
    return {role: held[index] for role, index in picked.items()}


def _frame_columns(frame: pd.DataFrame) -> dict[str, Column]:
    names = [str(label) for label in frame.columns]
    cells = [pd.Index(frame.iloc[:, i]) for i in range(len(names))]
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        name = str(level.name or ("label" if level.inferred_type == "string" else ""))
        if name and name not in names:
            names.append(name)
            cells.append(level)
    header = header_of(Sheet("", lambda: iter(())), 0, names, "", {})
    if not {"lat", "lon"} <= header.roles.keys():
        raise UnusableError(f"it needs the columns lat and lon, and has {', '.join(names[:50])}")
    picked = _picked(header)
    found = frame_columns(header, cells, {role: [index] for role, index in picked.items()})
    return {role: found[index] for role, index in picked.items()}


def _picked(header: Header) -> dict[str, int]:
    picked = {}
    for role, other_way in (("lat", "s|south"), ("lon", "w|west")):
        (index, *_), *others = header.roles[role]
        if others:
            raise UnusableError(f"{header.where} has several columns that may be {role}; keep one")
        if re.search(rf"(?<![a-z])({other_way})\b", split_units(header.names[index])[1].lower()):
            raise UnusableError(
                f"the sign of column {header.names[index]} is unclear; name it {role}, and write "
                "south and west as negative numbers"
            )
        picked[role] = index
    keys = [split_units(name)[0] for name in header.names]
    labels = [each[0] for each in header.roles.get("site", [])]
    labels += [keys.index(name) for name in _OTHER_NAMES if name in keys]
    return picked | ({"site": labels[0]} if labels else {})


def _rows(held: dict[str, Column], path: str) -> list[Site]:
    filled = {role: column.filled()[column.codes] for role, column in held.items()}
    if not (rows := np.flatnonzero(np.any([*filled.values()], axis=0))).size:
        raise UnusableError("it has no sites below its header")
    held = {
        role: column.take(rows)
        for role, column in held.items()
        if role != "site" or filled[role].any()
    }
    # Both as longitudes, so that a swapped -100 is not taken for a missing value.
    lat, lon = (numbers(held[role], "lon") for role in ("lat", "lon"))
    names = [""] * rows.size
    if site := held.get("site"):
        words = site_names(site, path)
        names = [words[code] for code in site.codes]
    for row, line in enumerate(held["lat"].lines):
        where = f"{held['lat'].line_word} {line}"
        if np.isnan(lat[row] + lon[row]):
            raise UnusableError(f"{where} has no lat and lon; add them, or remove it")
        if names[row].casefold().rstrip(":") in _SUMMARIES:
            raise UnusableError(f"{where}, {names[row]}, is not a site; remove it, or rename it")
        if fault := _fault(lat[row], lon[row]):
            raise UnusableError(f"{where} has the point {lat[row]:g},{lon[row]:g}, which {fault}")
    return [_site(*each) for each in zip(names, lat, lon, strict=True)]
